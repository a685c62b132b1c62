//! Compares the chosen tables one by one, and tells what differs.

use std::sync::Arc;

use super::columns::ColumnMap;
use super::pairing::{Identity, Paired, walk};
use super::reuse::Reuse;
use super::schemas::View;
use crate::engines::sqlite::rows::codes::{PAIRED_BY_CONTENT, REFITTED_ROWS};
use crate::engines::sqlite::rows::diff::{Differ, Difference, Holes};
use crate::engines::sqlite::rows::edit::{EditReader, Push};
use crate::engines::sqlite::rows::events::NamedTables;
use crate::engines::sqlite::rows::full_text::{Content, FullText};
use crate::engines::sqlite::rows::history::Unknown;
use crate::engines::sqlite::rows::listed::{Context, Listed, Lister};
use crate::engines::sqlite::rows::schema::{Schema, TablePair};
use crate::engines::sqlite::rows::sql::SEQUENCE;
use crate::engines::sqlite::rows::table::Table;
use crate::error::Result;
use crate::record::Finding;
use crate::rows::{Event, Filter, Gap, Query, Restore, RowChange, SchemaChange, Value};

const SIDES: [&str; 2] = ["the backup", "the database"];

pub struct TableReader<'a> {
    differ: Differ<'a>,
    view: &'a View,
    query: &'a Query,
    pub lister: Lister,
    named: NamedTables,
    findings: Vec<Finding>,
}

impl<'a> TableReader<'a> {
    pub fn new(differ: Differ<'a>, view: &'a View, query: &'a Query) -> Self {
        let (lister, named, findings) = Default::default();
        Self { differ, view, query, lister, named, findings }
    }

    pub fn run(mut self, push: Push<'_>) -> Result<Vec<Finding>> {
        let (View { step, pairs, sources, holes, .. }, query) = (self.view, self.query);
        push(Event::Schema(&SchemaChange { native: Some(step.clone()), ..Default::default() }))?;
        query.progress.iter().for_each(|progress| progress.begin(pairs.len() as u64));
        for (pair, source) in pairs.iter().zip(sources) {
            query.progress.iter().try_for_each(|progress| progress.advance(1))?;
            let stored = TablePair::new(source.as_ref(), pair.new.as_ref());
            // If part of a schema could not be read, a table that seems absent may still exist.
            let is_hidden =
                |(table, hole): (&Option<_>, &Option<_>)| table.is_none() && hole.is_some();
            let is_hidden = [&stored.old, &stored.new].into_iter().zip(holes).any(is_hidden);
            if !is_hidden && stored.tables().any(|table| self.is_wanted(table)) {
                self.compare(pair, &stored, push)?;
            }
        }
        if *holes == [None; 2] {
            let changes = self.named.object_changes(&step.old, &step.new, query);
            changes.iter().try_for_each(|change| push(Event::Schema(change)))?;
        }
        for (side, why) in SIDES.iter().zip(holes).filter_map(|(side, &why)| Some((side, why?))) {
            let reason = format!("the schema of {side} is not known, because {why}");
            push(Event::Gap(&Gap { table: None, reason }))?;
        }
        Ok(self.findings)
    }

    /// Of the tables that were not chosen, only one that refers to a chosen one can be in an undo's way.
    fn is_wanted(&self, table: &Table) -> bool {
        let mut parents = table.definition.iter().flat_map(|it| &it.foreign_keys);
        self.query.admits_table(table.name())
            || (self.query.with_later_work && parents.any(|it| self.query.admits_table(&it.parent)))
    }

    /// `pair` is the table as it is listed, and `stored` as the two files have it.
    fn compare(&mut self, pair: &TablePair, stored: &TablePair, push: Push<'_>) -> Result<()> {
        let (View { step, pairs, backup, .. }, query) = (self.view, self.query);
        let context = Context { old: &step.old, new: &step.new, pairs, query };
        let mut listed = self.lister.listed(pair, context);
        let map =
            stored.old.as_deref().zip(stored.new.as_deref()).map(|it| ColumnMap::new(it.into()));
        let identity = map.as_ref().filter(|_| !self.needs_rowids(pair, &listed));
        let identity = identity.and_then(|map| Identity::of(stored, map, [backup, &step.new]));
        let paired = identity.map(|it| it.pair(&mut self.differ, stored)).transpose()?.flatten();
        let table = Arc::make_mut(&mut listed.table);
        if table.name == pair.name() {
            table.aliases = stored.listed_as().aliases;
        }
        table.keys.highest_rowid = paired.as_ref().and_then(|paired| paired.tops[1]);
        push(Event::Schema(&self.named.definition(pair, &listed)))?;
        self.named.add(&listed.table);

        let refit = map.as_ref().filter(|_| pair.ddl().is_none() && stored.ddl().is_some());
        let history = self.differ.states.history;
        let mut reader = EditReader::new(pair, &listed, query, history, true, None);
        let (mut fields, mut unknown, mut has_old_rows) = (Default::default(), None, false);
        let filter = Filter::new(query);
        let keeps_counters = query.is_for_undo && query.chooses_rows() && pair.name() == SEQUENCE;
        let mut push_row = |event: Event<'_>| match event {
            Event::Row(change) if keeps_counters && has_risen(change) => Ok(()),
            _ => push(event),
        };
        let reuse = Reuse::new(stored);
        let mut take = |difference: Difference<'_>| {
            reuse.take(difference);
            let Some(map) = refit else { return reader.take(difference, &mut push_row) };
            match map.change(difference, &listed.table, query, &mut fields) {
                Ok(Some(change)) => {
                    has_old_rows |= difference.old.is_some() && filter.has_kind(change.op);
                    return push_row(Event::Row(&change));
                }
                Ok(None) => {}
                Err(why) => unknown = unknown.or(Some(why)),
            }
            Ok(())
        };
        let is_by_content = paired.as_ref().is_some_and(|paired| paired.is_by_content);
        let holes = match paired {
            None => walk(&mut self.differ, stored, &mut |_| reuse.keep(), &mut take)?,
            Some(Paired { matched, holes, mut tops, .. }) => {
                matched.visit([holes.old == 0, holes.new == 0], &mut |difference| {
                    let is_redo = query.is_for_script && !query.is_for_undo;
                    take(if is_redo { aimed_at_backup(difference, &mut tops) } else { difference })
                })?;
                holes
            }
        };
        if let Some(reason) = reason_for(holes, reader.unknown.or(unknown)) {
            push(Event::Gap(&Gap { table: Some(listed.table.clone()), reason }))?;
        }
        let (name, is_chosen) =
            (pair.name(), stored.tables().any(|it| query.admits_table(it.name())));
        self.findings.extend(reuse.warning(name).filter(|_| is_chosen));
        if is_chosen && is_by_content {
            self.findings.push(PAIRED_BY_CONTENT.says(format!(
                "{name} has no key and its rows seem to have new rowids, so they are compared by content"
            )));
        }
        let assumed =
            refit.filter(|_| is_chosen && has_old_rows).map(|it| it.assumptions().join("; "));
        self.findings.extend(assumed.filter(|it| !it.is_empty()).map(|assumed| {
            REFITTED_ROWS.says(format!("{name} has other columns than in the backup: {assumed}"))
        }));
        Ok(())
    }

    /// Whether a script has to give each row the very rowid that it has on the other side.
    fn needs_rowids(&self, pair: &TablePair, listed: &Listed) -> bool {
        let (query, keys) = (self.query, &listed.table.keys);
        let is_exact = pair.ddl().is_some() || keys.restore == Restore::Exactly;
        let are_rowids_used = || {
            keys.restore == Restore::ValuesAndRowids
                || !keys.mirrors.is_empty()
                || is_indexed_content(&self.view.backup, pair.name())
        };
        let is_whole = !query.chooses_rows();
        query.is_for_script && (is_exact || (is_whole && (!query.is_for_undo || are_rowids_used())))
    }
}

fn is_indexed_content(schema: &Schema, table: &str) -> bool {
    let content = Content::External(table.to_ascii_lowercase());
    schema.shadow_tables.virtual_tables().filter_map(FullText::of).any(|it| it.content == content)
}

/// An undo that leaves later rows in place must not let AUTOINCREMENT give their ids out again.
fn has_risen(counter: &RowChange<'_>) -> bool {
    let [before, after] =
        [&counter.before, &counter.after].map(|row| match row.as_ref()?.values[..] {
            [_, Value::Integer(value)] => Some(value),
            _ => None,
        });
    after >= before
}

/// A redo finds a row by its rowid in the backup, and a new row needs one that is free there.
fn aimed_at_backup<'a>(
    mut difference: Difference<'a>,
    tops: &mut [Option<i64>; 2],
) -> Difference<'a> {
    match (difference.old, &mut difference.new) {
        (Some(old), Some(new)) => new.rowid = old.rowid,
        (None, Some(new)) if Some(new.rowid) <= tops[0] => {
            new.rowid = tops[0].max(tops[1]).unwrap_or(0).saturating_add(1);
            tops[1] = Some(new.rowid);
        }
        _ => {}
    }
    difference
}

/// Why differences may be missing. `unread` is why rows that were found could not be read.
fn reason_for(holes: Holes, unread: Option<Unknown>) -> Option<String> {
    let Some(why) = holes.why else { return unread.map(|why| why.to_string()) };
    let files = match (holes.old, holes.new) {
        (_, 0) => SIDES[0],
        (0, _) => SIDES[1],
        _ => "both files",
    };
    Some(format!("in {files}, {why}"))
}
