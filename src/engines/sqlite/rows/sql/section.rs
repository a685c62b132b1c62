//! The statements for one transaction.

use std::collections::BTreeSet;
use std::sync::Arc;

use rustc_hash::FxHashSet;

use super::ddl::{Counter, DdlWriter, Rebuild, check_names};
use super::definitions::Reliance;
use super::edits::{TableEdits, Written};
use super::{SEQUENCE, SqliteDialect, TriggerChanges, refusal_with};
use crate::engines::sqlite::pages::schema::SchemaRow;
use crate::engines::sqlite::rows::events::SchemaStep;
use crate::engines::sqlite::rows::listed::is_internal;
use crate::engines::sqlite::rows::schema::{Schema, TablePair};
use crate::engines::sqlite::rows::table::Table;
use crate::error::Result;
use crate::rows::{self, Direction, Edit, Phase, Query, Restore, Role, Row, Section, Value, Wrote};

const UNDEFINED: Wrote = Wrote::Nothing("the table's definition is not known");

/// What is known so far of the transaction whose events are arriving.
pub struct Pending {
    pub step: Arc<SchemaStep>,
    /// The last table whose definition was chosen. A row of any other cannot be written.
    pub current: Option<TableEdits>,
    /// How many tables it has turned to.
    tables: usize,
    /// The names under which changes to definitions were chosen.
    pub named: Vec<String>,
    /// The tables that were created, dropped or redefined.
    redefined: Vec<Arc<TablePair>>,
    /// The tables that rows are written to or deleted from.
    written: Vec<Arc<Table>>,
    /// Those of them whose rows must all come back exactly.
    pub exact: Vec<Arc<Table>>,
    /// The tables that rows are deleted from.
    emptied: Vec<Arc<Table>>,
    counters_from: Vec<Counter>,
    counters_to: Vec<Counter>,
}

impl Pending {
    pub fn new(step: Arc<SchemaStep>) -> Self {
        Self {
            step,
            current: None,
            tables: 0,
            named: Vec::new(),
            exact: Vec::new(),
            redefined: Vec::new(),
            written: Vec::new(),
            emptied: Vec::new(),
            counters_from: Vec::new(),
            counters_to: Vec::new(),
        }
    }

    /// The next rows are those of `pair`.
    pub fn turn_to(
        &mut self,
        pair: Arc<TablePair>,
        listed: &Arc<rows::Table>,
        direction: Direction,
    ) {
        if pair.ddl().is_some() && !is_internal(pair.name()) {
            self.redefined.push(pair.clone());
        }
        self.tables += 1;
        self.current = Some(TableEdits::new(pair, listed.clone(), direction, self.tables));
    }

    pub fn redefined_tables(&self) -> impl Iterator<Item = &Arc<Table>> {
        self.redefined.iter().flat_map(|pair| pair.tables())
    }

    /// `query`, narrowed to what was picked of this transaction. Other tables keep their counters.
    pub fn narrow(&mut self, query: &Query) -> Query {
        let mut tables = std::mem::take(&mut self.named);
        tables.extend(self.redefined_tables().map(|table| table.name().to_owned()));
        let is_picked = |it: &Counter| {
            let mut written = self.written.iter().map(|table| table.name());
            tables.contains(&it.table) || written.any(|name| name == it.table) || self.tables == 1
        };
        self.counters_from.retain(is_picked);
        self.counters_to.retain(is_picked);
        // An empty list would admit every table.
        tables.push(SEQUENCE.into());
        Query { tables, ..query.clone() }
    }

    /// Drops, creates and rebuilds its tables. All go before any comes, since they may swap names.
    fn redefine(&self, direction: Direction, ddl: &mut DdlWriter<'_>) -> Result<()> {
        let pairs = self.redefined.iter().enumerate().map(|(number, pair)| {
            let (from, to) = direction.order(pair.old.as_deref(), pair.new.as_deref());
            let rebuild = |(from, to)| Rebuild { from, to, likeness: pair.likeness, number };
            (from, to, from.zip(to).map(rebuild))
        });
        for (from, _, rebuild) in pairs.clone() {
            match rebuild {
                Some(rebuild) => ddl.begin_rebuild(&rebuild)?,
                None => from.iter().try_for_each(|from| ddl.drop_empty_table(from))?,
            }
        }
        for (_, to, rebuild) in pairs {
            match rebuild {
                Some(rebuild) => ddl.end_rebuild(&rebuild)?,
                None => to.iter().try_for_each(|to| ddl.create(&to.row))?,
            }
        }
        Ok(())
    }
}

impl SqliteDialect {
    pub(super) fn write_row(&mut self, edit: &Edit<'_>, section: &mut Section) -> Result<Wrote> {
        let Some(pending) = &mut self.pending else { return Ok(UNDEFINED) };
        let is_for_it = |edits: &&mut TableEdits| Arc::ptr_eq(&edits.listed, edit.change.table);
        let Some(edits) = pending.current.as_mut().filter(is_for_it) else {
            if !self.query.chooses_rows() {
                return Ok(UNDEFINED);
            }
            let why = format!(
                "the rows of {} changed together with its definition",
                edit.change.table.name
            );
            return Err(refusal_with(why, "Add --op ddl, or leave out --op and --contains."));
        };
        if edits.pair.name() == SEQUENCE {
            let [from, to] = [edit.from, edit.to].map(|row| counter(edit.change.rowid?, row?));
            let is_wanted = |it: &Counter| {
                self.query.admits_table(&it.table) || self.query.admits_table(SEQUENCE)
            };
            if from.iter().chain(&to).any(is_wanted) {
                pending.counters_from.extend(from);
                pending.counters_to.extend(to);
            }
        }
        if is_internal(edits.pair.name()) {
            return Ok(Wrote::All);
        } else if edits.listed.role == Role::Implied {
            if self.query.lines.is_none()
                && self.indexed.note_index(&edits.listed.name, &pending.step.old)
            {
                section.keep();
            }
            return Ok(Wrote::All);
        }
        let had_writers = edits.writers.each_ref().map(Option::is_some);
        let written = edits.write(edit, &pending.step.old, &mut self.out, section)?;
        for (writer, _) in edits.writers.iter().zip(had_writers).filter(|(_, had)| !had) {
            let Some(table) = writer.as_ref().map(|writer| &writer.table) else { continue };
            self.touched.insert(table.name().to_ascii_lowercase());
            self.definitions.rely_on(table.name(), Reliance::Columns);
            pending.written.push(table.clone());
            pending.exact.extend((edits.restore() == Restore::Exactly).then(|| table.clone()));
        }
        let Some(writer) = edits.writers.iter().flatten().next() else { return Ok(Wrote::All) };
        match (written, edit.from, edit.to) {
            (Written::UpdatedInPlace, Some(from), Some(to)) => {
                self.indexed.note_columns(&writer.table, writer.changed_names(from, to));
            }
            _ => self.indexed.note_rows(&writer.table),
        }
        if written == Written::Removed
            && !pending.emptied.last().is_some_and(|it| Arc::ptr_eq(it, &writer.table))
        {
            self.definitions.rely_on(writer.table.name(), Reliance::Statement);
            pending.emptied.push(writer.table.clone());
        }
        Ok(Wrote::All)
    }

    /// Adds the statements on the schema, and the checks, around those on rows.
    pub(super) fn write_definitions(
        &mut self,
        txn: &str,
        pending: &Pending,
        query: &Query,
        section: &mut Section,
    ) -> Result<()> {
        let (from, to) = self.direction.order(&*pending.step.old, &*pending.step.new);
        let mut removed = objects(from, to, &pending.redefined, query);
        let mut added = objects(to, from, &pending.redefined, query);
        let with_owners = removed.iter().chain(&added).filter(|row| !row.is("index"));
        let tables = pending.redefined_tables().map(|table| table.name());
        let touched = tables.chain(with_owners.map(|row| row.table.as_str()));
        self.touched.extend(touched.map(str::to_ascii_lowercase));
        pending.redefined_tables().try_for_each(|table| check_names(table))?;
        pending
            .redefined_tables()
            .for_each(|it| self.definitions.rely_on(it.name(), Reliance::Everything));
        let unchecked = self.tables_to_check(pending, from, &added);
        let [removed_triggers, added_triggers] = [&mut removed, &mut added]
            .map(|rows| Vec::from_iter(rows.extract_if(.., |row| row.is("trigger"))));
        if !removed_triggers.is_empty() || !added_triggers.is_empty() {
            let (removed, added) = (removed_triggers, added_triggers);
            self.triggers.push(TriggerChanges { txn: txn.into(), removed, added });
            section.keep();
        }

        let mut ddl = DdlWriter { out: &mut self.out, encoding: pending.step.encoding };
        let mut end = |phase, ddl: &mut DdlWriter<'_>| {
            ddl.out.take().strip_suffix('\n').map_or(Ok(()), |lines| section.add(phase, lines))
        };
        unchecked.iter().try_for_each(|table| ddl.check_table(table))?;
        removed.iter().try_for_each(|row| ddl.drop(row))?;
        pending.emptied.iter().for_each(|table| ddl.check_columns(table));
        pending.counters_from.iter().for_each(|it| ddl.remove_counter(&it.table, it.value));
        end(Phase::Prepare, &mut ddl)?;

        pending.redefine(self.direction, &mut ddl)?;
        end(Phase::Redefine, &mut ddl)?;

        added.iter().try_for_each(|row| ddl.create(row))?;
        // The inserts have made counters of their own, whose rowids the right ones may need.
        pending.counters_to.iter().for_each(|it| ddl.remove_counter(&it.table, it.value));
        pending.counters_to.iter().for_each(|counter| ddl.add_counter(counter));
        end(Phase::Finish, &mut ddl)
    }

    /// The tables that get rows or objects, and whose definitions the script has yet to check.
    fn tables_to_check(
        &mut self,
        pending: &Pending,
        from: &Schema,
        added: &[Arc<SchemaRow>],
    ) -> Vec<Arc<Table>> {
        let owners = BTreeSet::from_iter(added.iter().flat_map(|row| from.rowids_on(&row.table)));
        let mut tables = pending.written.clone();
        tables.extend(from.tables_at(owners).map(|(_, table)| table.clone()));
        // A table that is redefined is checked as it is dropped.
        let redefined = FxHashSet::from_iter(pending.redefined_tables().map(Arc::as_ptr));
        tables.retain(|table| !redefined.contains(&Arc::as_ptr(table)));
        // One check serves all sections, as long as none in between redefines a table.
        if redefined.is_empty() {
            tables.retain(|it| self.checked.insert((it.row.name.clone(), it.row.sql.clone())));
        } else {
            self.checked.clear();
        }
        tables
    }
}

/// The wanted objects of `schema` that `other` lacks, and the indexes of tables that are made anew.
fn objects(
    schema: &Schema,
    other: &Schema,
    redefined: &[Arc<TablePair>],
    query: &Query,
) -> Vec<Arc<SchemaRow>> {
    if std::ptr::eq(schema, other) {
        return Vec::new();
    }
    let is_on_redefined = |row: &SchemaRow| {
        redefined
            .iter()
            .flat_map(|pair| pair.tables())
            .any(|table| table.name().eq_ignore_ascii_case(&row.table))
    };
    // If part of the other schema could not be read, an object that it seems to lack may still be in it.
    let lacking = schema.objects_not_in(other).filter(|_| other.hole.is_none());
    let lacking: FxHashSet<_> = lacking.map(Arc::as_ptr).collect();
    let is_chosen = |row: &&Arc<SchemaRow>| match is_on_redefined(row) {
        true => row.is("index") || lacking.contains(&Arc::as_ptr(row)),
        false => query.admits_table(&row.table) && lacking.contains(&Arc::as_ptr(row)),
    };
    let tables = redefined.iter().flat_map(|pair| pair.tables());
    let mut rowids = BTreeSet::from_iter(tables.flat_map(|table| schema.rowids_on(table.name())));
    rowids.extend(schema.rowids_changed(other));
    schema.objects_at(rowids).filter(is_chosen).cloned().collect()
}

fn counter(rowid: i64, row: &Row<'_>) -> Option<Counter> {
    let [Value::Text(table), Value::Integer(value)] = &row.values[..] else { return None };
    Some(Counter { rowid, table: table.to_string(), value: *value })
}
