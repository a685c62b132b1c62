//! Steps through a history, and tells what each transaction did to each table.

use std::collections::BTreeMap;
use std::sync::Arc;

use rustc_hash::FxHashMap;

use super::diff::{Differ, Holes, Trees, Visit};
use super::edit::{EditReader, Push};
use super::events::{NamedTables, SchemaStep};
use super::history::{History, Side, States, Unknown};
use super::listed::{Context, Lister};
use super::schema::{Likeness, Schema, SchemaEdit, TablePair, pair_tables};
use super::table::Table;
use crate::engines::sqlite::database::Header;
use crate::engines::sqlite::pages::MIN_USABLE;
use crate::engines::sqlite::pages::btree::Node;
use crate::engines::sqlite::pages::record::Encoding;
use crate::engines::sqlite::pages::schema::{Dialect, SchemaRow};
use crate::error::Result;
use crate::rows::{Event, Gap, Query, SchemaChange};

const SCHEMA_ROOT: u32 = 1;

/// The unknown pages in a table's tree. A written page of no known table may lie below one.
#[derive(Clone, Copy)]
struct TableHoles {
    count: u64,
    why: Unknown,
}

/// The written pages that were not known to be part of a table.
struct Strays {
    /// Those that cannot be part of a table with rowids.
    has_index_pages: bool,
    others: Vec<u32>,
}

pub struct Replay<'h> {
    pub differ: Differ<'h>,
    /// That of the new side.
    pub schema: Arc<Schema>,
    schema_table: Table,
    /// By root page, for the tables that have any.
    holes: FxHashMap<u32, TableHoles>,
    /// The schema cookie of the new side.
    pub cookie: u32,
    pub lister: Lister,
}

impl<'h> Replay<'h> {
    /// Walks every table as it is after the first `steps` steps.
    pub fn after(history: &'h History, steps: usize, query: &Query) -> Result<Self> {
        query.progress.iter().for_each(|it| it.begin((history.steps.len() - steps) as u64));
        let mut replay = Self::of_schema(history, steps, query)?;
        for table in replay.schema.clone().tables.values() {
            let holes = replay.differ.compare(Trees::whole(table), &mut |_| Ok(()))?;
            replay.set_holes(table.row.root, None, holes);
        }
        Ok(replay)
    }

    /// Reads only the schema, as it is after the first `steps` steps.
    pub fn of_schema(history: &'h History, steps: usize, query: &Query) -> Result<Self> {
        let name = "sqlite_schema".to_owned();
        let row = SchemaRow {
            kind: "table".into(),
            table: name.clone(),
            name,
            root: SCHEMA_ROOT,
            sql: None,
        };
        let dialect = Dialect { encoding: Encoding::Utf8, has_descending_keys: true };
        let mut replay = Self {
            differ: Differ::new(States::after(history, steps, query.progress.clone())),
            schema: Arc::default(),
            schema_table: Table::new(Arc::new(row), dialect),
            holes: FxHashMap::default(),
            cookie: 0,
            lister: Lister::default(),
        };
        if steps > 0 || !history.starts_empty {
            replay.update_schema(None)?;
        }
        Ok(replay)
    }

    /// The table that has `page` among its b-tree pages on the new side.
    pub fn owner(&self, page: u32) -> Option<Arc<Table>> {
        let (_, table) = self.schema.table_at(self.differ.links.root_of(page)?)?;
        Some(table.clone())
    }

    pub fn dialect(&self) -> Dialect {
        self.schema_table.dialect
    }

    fn set_holes(&mut self, root: u32, before: Option<TableHoles>, met: Holes) {
        let count = before.map_or(0, |it| it.count).saturating_sub(met.old) + met.new;
        if let Some(why) = before.map(|it| it.why).or(met.why).filter(|_| count > 0) {
            self.holes.insert(root, TableHoles { count, why });
        }
    }

    /// Reads the new side's header and schema. Gives why some of the change may not be known.
    fn update_schema(&mut self, old_root: Option<u32>) -> Result<Option<Unknown>> {
        let (states, mut page) = (&mut self.differ.states, Vec::new());
        let header = states.read(Side::New, 1, &mut page)?.ok().and_then(|()| Header::of(&page));
        if let Some(header) = header {
            self.cookie = header.schema_cookie;
            states.usable = (page.len() - usize::from(header.reserved_bytes)).max(MIN_USABLE);
            self.schema_table.dialect = Dialect {
                encoding: Encoding::from_header(header.text_encoding),
                has_descending_keys: header.schema_format >= 4,
            };
        }
        let (dialect, mut edits) = (self.dialect(), BTreeMap::new());
        let (table, new_root) = (&self.schema_table, Some(SCHEMA_ROOT));
        let trees = Trees { table, old_root, new_root, is_same_layout: true };
        let met = self.differ.compare(trees, &mut |difference| {
            edits.extend(difference.old.map(|old| (old.rowid, SchemaEdit::Remove)));
            edits.extend(difference.new.map(|new| {
                let length = new.payload.len() as u64;
                let row = SchemaRow::parse(new.payload, length, dialect.encoding, &mut Vec::new());
                (new.rowid, SchemaEdit::Put(row.filter(|_| header.is_some()).map(Arc::new)))
            }));
            Ok(())
        })?;
        let before = self.holes.remove(&SCHEMA_ROOT);
        self.set_holes(SCHEMA_ROOT, before, met);
        if edits.is_empty() && met.why.is_none() {
            return Ok(None);
        }
        let is_half_written = self.differ.states.half_written(Side::New).is_some();
        let hole = self.holes.get(&SCHEMA_ROOT).map(|holes| holes.why);
        let hole = hole.or(is_half_written.then_some(Unknown::Unfinished));
        self.schema = Arc::new(self.schema.edited(edits, dialect, hole));
        Ok(met.why.or(self.schema.hole))
    }

    fn begin_step(&mut self, index: usize) {
        let history = self.differ.states.history;
        self.differ.states.advance(&history.steps[index]);
        self.differ.links.begin_step(self.differ.states.written_pages());
    }

    /// [`Self::update_schema`], if step `index` has written to the schema.
    fn follow_schema(&mut self, index: usize) -> Result<Option<Unknown>> {
        if index == 0 && self.differ.states.history.starts_empty {
            self.update_schema(None)
        } else if self.differ.links.is_dirty(SCHEMA_ROOT) {
            self.update_schema(Some(SCHEMA_ROOT))
        } else {
            Ok(None)
        }
    }

    /// Takes step `index`, which must be the next. `query` chooses tables; without one, only the schema
    /// is told.
    pub fn advance(&mut self, index: usize, query: Option<&Query>, push: Push<'_>) -> Result<()> {
        self.differ.states.progress.iter().try_for_each(|progress| progress.advance(1))?;
        self.begin_step(index);
        let mut strays = self.find_strays()?;
        let (old, cookie) = (self.schema.clone(), self.cookie);
        let schema_doubt = self.follow_schema(index)?;
        let (new, native) = (self.schema.clone(), Arc::new(self.schema_step(old.clone(), cookie)));
        push(Event::Schema(&SchemaChange { native: Some(native), ..SchemaChange::default() }))?;

        let mut named = self.compare_tables(&old, &strays, query, push)?;
        let Some(query) = query else { return Ok(()) };
        if !Arc::ptr_eq(&old, &new) && old.hole.or(new.hole).is_none() {
            let changes = named.object_changes(&old, &new, query);
            changes.iter().try_for_each(|change| push(Event::Schema(change)))?;
        }
        strays.others.retain(|&page| !self.differ.links.is_known(page));
        for (table, why) in self.possible_owners(&strays) {
            if query.admits_table(table.name()) {
                push(Event::Gap(&named.gap(table.name(), why)))?;
            }
        }
        let Some(why) = schema_doubt.or(new.hole.filter(|_| strays.exist())) else { return Ok(()) };
        let reason = format!("the schema is not known, because {why}");
        push(Event::Gap(&Gap { table: None, reason }))
    }

    /// As [`Self::advance`], for a replay of only the schema.
    pub fn advance_schema(&mut self, index: usize) -> Result<SchemaStep> {
        let (old, cookie) = (self.schema.clone(), self.cookie);
        self.begin_step(index);
        self.follow_schema(index)?;
        Ok(self.schema_step(old, cookie))
    }

    fn schema_step(&self, old: Arc<Schema>, old_cookie: u32) -> SchemaStep {
        let new = self.schema.clone();
        let roots = new.tables_at(old.rowids_changed(&new)).map(|(_, table)| table.row.root);
        let written_roots = roots.filter(|&root| self.differ.states.is_written(root)).collect();
        SchemaStep {
            old,
            new,
            encoding: self.dialect().encoding,
            written_roots,
            cookies: [old_cookie, self.cookie],
        }
    }

    /// Compares every table that may differ, and tells of those that `query` admits.
    fn compare_tables(
        &mut self,
        old: &Arc<Schema>,
        strays: &Strays,
        query: Option<&Query>,
        push: Push<'_>,
    ) -> Result<NamedTables> {
        let history = self.differ.states.history;
        let pairs = self.pairs_to_compare(old);
        let is_sole_table = pairs.len() == 1;
        // All are taken out first, since auto-vacuum passes root pages from table to table.
        let take_holes = |pair: &TablePair| self.holes.remove(&pair.old.as_ref()?.row.root);
        let holes_before: Vec<_> = pairs.iter().map(take_holes).collect();
        let mut named = NamedTables::default();
        for (pair, holes) in pairs.iter().zip(holes_before) {
            let wanted =
                query.filter(|query| pair.tables().any(|it| query.admits_table(it.name())));
            let Some(query) = wanted else {
                self.compare(pair, holes, &mut |_| Ok(()))?;
                continue;
            };
            // If part of the schema could not be read, a table that seems absent may still exist.
            let hidden = match (&pair.old, &pair.new) {
                (None, _) => old.hole,
                (_, None) => self.schema.hole,
                _ => None,
            };
            let listed =
                self.lister.listed(pair, Context { old, new: &self.schema, pairs: &pairs, query });
            let table = &listed.table;
            if hidden.is_none() {
                push(Event::Schema(&named.definition(pair, &listed)))?;
            }
            // Without rowids, a row can move up from below a hole without that page being written.
            let may_have_moved = strays.exist() && pair.tables().any(|table| !table.has_rowids);
            let doubt = hidden.or(holes.filter(|_| may_have_moved).map(|holes| holes.why));
            let mut reader = EditReader::new(pair, &listed, query, history, is_sole_table, doubt);
            let hole =
                self.compare(pair, holes, &mut |difference| reader.take(difference, push))?;
            if hidden.is_none() || reader.has_found_rows || self.is_written(pair) {
                named.add(table);
                if let Some(why) = reader.unknown.or(hole) {
                    push(Event::Gap(&named.gap(&table.name, why)))?;
                }
            }
        }
        Ok(named)
    }

    fn find_strays(&self) -> Result<Strays> {
        let Differ { states, links, .. } = &self.differ;
        let mut strays = Strays { has_index_pages: false, others: Vec::new() };
        if self.holes.is_empty() && self.schema.hole.is_none() {
            return Ok(strays);
        }
        let mut bytes = Vec::new();
        for page in states.written_pages().filter(|&page| !links.is_known(page)) {
            let is_read = states.read(Side::New, page, &mut bytes)?.is_ok();
            match Node::parse(page, &bytes[..states.usable]).filter(|_| is_read) {
                Some(node) if !node.is_table() => strays.has_index_pages = true,
                _ => strays.others.push(page),
            }
        }
        Ok(strays)
    }

    /// The tables that may differ, in the order of the schema.
    fn pairs_to_compare(&self, old: &Arc<Schema>) -> Vec<TablePair> {
        let Differ { states, links, .. } = &self.differ;
        let changed = old.rowids_changed(&self.schema);
        let mut pairs = pair_tables(old, &self.schema, |page| states.is_written(page));
        pairs.retain(|pair| match (&pair.old, &pair.new) {
            (Some(old), Some(new)) => old.row != new.row || links.is_dirty(old.row.root),
            _ => true,
        });
        let dirty = links.dirty_roots().filter_map(|root| old.table_at(root));
        let same = dirty.filter(|(rowid, _)| changed.binary_search(rowid).is_err());
        pairs.extend(same.map(|(_, table)| TablePair::new(Some(table), Some(table))));
        // New tables have no place in the old schema, and come last.
        pairs.sort_by_cached_key(|pair| {
            let place = pair.old.as_ref().and_then(|table| old.table_at(table.row.root));
            place.map_or(i64::MAX, |(rowid, _)| rowid)
        });
        pairs
    }

    /// Visits the differences, and updates the table's holes. Gives why pages that it met are not known.
    fn compare(
        &mut self,
        pair: &TablePair,
        holes_before: Option<TableHoles>,
        visit: Visit<'_>,
    ) -> Result<Option<Unknown>> {
        let [old_root, new_root] = [&pair.old, &pair.new].map(|it| Some(it.as_ref()?.row.root));
        let is_same_layout = pair.likeness == Likeness::Layout;
        let mut compare = |table: Option<&Arc<Table>>, old_root, new_root| match table {
            Some(table) => {
                let trees = Trees { table, old_root, new_root, is_same_layout };
                self.differ.compare(trees, visit)
            }
            None => Ok(Holes::default()),
        };
        let met = if pair.likeness == Likeness::Nothing {
            let old = compare(pair.old.as_ref(), old_root, None)?;
            let new = compare(pair.new.as_ref(), None, new_root)?;
            Holes { old: old.old, new: new.new, why: old.why.or(new.why) }
        } else {
            compare(pair.new.as_ref(), old_root, new_root)?
        };
        new_root.into_iter().for_each(|root| self.set_holes(root, holes_before, met));
        Ok(met.why)
    }

    /// Whether the step wrote a page of the new tree.
    fn is_written(&self, pair: &TablePair) -> bool {
        let Differ { states, links, .. } = &self.differ;
        let mut roots = states.written_pages().filter_map(|page| links.root_of(page));
        pair.new.as_ref().is_some_and(|table| roots.any(|root| root == table.row.root))
    }

    /// The tables below whose holes one of `strays` may lie, in the order of the schema.
    fn possible_owners(&self, strays: &Strays) -> Vec<(&Arc<Table>, Unknown)> {
        let tables = self.holes.iter().filter(|_| strays.exist());
        let mut tables: Vec<_> = tables
            .filter_map(|(&root, holes)| Some((self.schema.table_at(root)?, holes.why)))
            .filter(|((_, table), _)| !strays.others.is_empty() || !table.has_rowids)
            .collect();
        tables.sort_unstable_by_key(|&((rowid, _), _)| rowid);
        tables.into_iter().map(|((_, table), why)| (table, why)).collect()
    }
}

impl Strays {
    fn exist(&self) -> bool {
        self.has_index_pages || !self.others.is_empty()
    }
}
