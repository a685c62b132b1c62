//! Rows on pages that no longer count, and that neither the first state nor the last one holds.

mod owner;
mod reader;

use std::sync::Arc;

use rustc_hash::{FxHashMap, FxHashSet};

pub use reader::{Origin, StalePage};

use self::owner::Owners;
use self::reader::{PREFIX, Reader, fingerprint};
use super::cursor::Entry;
use super::definitions::with_shadow_tables;
use super::history::History;
use super::replay::Replay;
use super::table::{Table, decoded, parse};
use crate::engines::sqlite::codes;
use crate::engines::sqlite::pages::record::Encoding;
use crate::error::Result;
use crate::record::Finding;
use crate::rows::{self, Column, Query, StaleRow, VisitStale};
use crate::words;

/// SQLite's highest limit on the columns of a table.
const MAX_FIELDS: usize = 32767;

pub fn list(
    history: &History,
    pages: &[StalePage],
    query: &Query,
    visit: VisitStale<'_>,
) -> Result<Vec<Finding>> {
    if pages.is_empty() {
        return Ok(Vec::new());
    }
    let query = &with_shadow_tables(history, 0..history.steps.len(), query)?;
    let mut states = vec![Replay::after(history, history.steps.len(), query)?];
    if !history.steps.is_empty() {
        states.push(Replay::after(history, 0, query)?);
    }
    let dialect = states[0].dialect();
    let reader = Reader::new(history, pages, states[0].differ.states.usable);

    // Each row that is still to be listed, with the table that holds it now, if one does.
    let mut rows: FxHashMap<u128, Option<Arc<Table>>> = FxHashMap::default();
    let mut cut_rows = FxHashSet::<u128>::default();
    let moves_roots = history.database.header.is_some_and(|header| header.has_pointer_maps());
    let mut owners = Owners::new(states.iter().map(|state| &*state.schema), dialect, moves_roots);
    for stale in pages {
        let Some(content) = reader.content(stale)? else { continue };
        rows.extend(
            content.rows.iter().map(|(rowid, payload)| (fingerprint(*rowid, payload), None)),
        );
        cut_rows.extend(content.cut_rows.iter().filter(|_| content.has_rowids));
        owners.note_stale_page(stale, &content);
    }
    for state in &mut states {
        state.for_each_row(&mut |table, entry| {
            if let Some(holder) = rows.get_mut(&fingerprint(entry.rowid, entry.payload)) {
                holder.get_or_insert_with(|| table.clone());
            }
            entry
                .payload
                .get(..PREFIX)
                .map(|start| cut_rows.remove(&fingerprint(entry.rowid, start)));
        })?;
    }

    let mut listed = FxHashSet::default();
    for stale in pages {
        let Some(content) = reader.content(stale)?.filter(|it| !owners.is_of_schema(it)) else {
            continue;
        };
        let holder =
            |(rowid, payload): &(i64, Vec<u8>)| rows.get(&fingerprint(*rowid, payload))?.as_ref();
        let table = owners.of(stale, &content, content.rows.iter().find_map(holder));
        // If its owner is unknown, a page without rowids most likely belongs to an index.
        if table.map_or(!content.has_rowids, |table| !query.admits_table(table.name())) {
            continue;
        }
        for row @ (rowid, payload) in &content.rows {
            let name = table.map(|table| Arc::as_ptr(&table.row));
            if holder(row).is_none() && listed.insert((name, fingerprint(*rowid, payload))) {
                let entry = Entry { rowid: *rowid, payload, page: stale.page };
                visit_row(stale, table.map(Arc::as_ref), entry, dialect.encoding, visit)?;
            }
        }
    }
    let count = words::count(cut_rows.len() as u64, "stale row");
    let says = format!("left out: {count} whose overflow pages are gone, or may be another row's");
    let cut = (!cut_rows.is_empty()).then(|| codes::CUT_STALE_ROWS.says(says));
    let is_inferred = listed.iter().any(|(table, _)| table.is_some());
    let says = "a stale page does not name its table, so that is inferred";
    Ok(is_inferred.then(|| codes::INFERRED_TABLES.says(says)).into_iter().chain(cut).collect())
}

fn visit_row(
    stale: &StalePage,
    table: Option<&Table>,
    entry: Entry<'_>,
    encoding: Encoding,
    visit: VisitStale<'_>,
) -> Result<()> {
    let (mut fields, source, offset) = (Vec::new(), stale.origin.name(), stale.offset);
    if let Some(table) = table
        && let Ok(row) = table.read(entry, &mut fields)
    {
        let (rowid, row) = (row.rowid, table.named(&row));
        return visit(&StaleRow { table: Some(table.name()), rowid, row, source, offset });
    }
    let Some(record) = parse(entry.payload, MAX_FIELDS, &mut fields) else { return Ok(()) };
    let values = (0..record.field_count()).map_while(|field| record.value(field));
    let values = Vec::from_iter(values.map(|value| decoded(value, encoding)));
    let numbered = |place: usize| Column { name: place.to_string(), is_key: false };
    let columns = (1..=values.len()).map(numbered).collect();
    let row = rows::Row { table: &Arc::new(rows::Table { columns, ..Default::default() }), values };
    let rowid = table.is_none_or(|table| table.has_rowids).then_some(entry.rowid);
    visit(&StaleRow { table: None, rowid, row, source, offset })
}
