//! Rows on pages that no longer count, and that neither the first state nor the last one holds.

mod owner;

use std::ops::RangeInclusive;
use std::rc::Rc;

use rustc_hash::{FxHashMap, FxHashSet};
use xxhash_rust::xxh3::xxh3_128_with_seed;

use self::owner::Owners;
use super::cursor::{Entry, read_overflow, sound_node};
use super::history::{History, Location, Unknown};
use super::replay::Replay;
use super::table::{Table, decoded, parse};
use crate::error::Result;
use crate::format::changes::{Field, Query, StaleRow, VisitStale};
use crate::format::sqlite::codes;
use crate::format::sqlite::pages::record::Encoding;
use crate::record::Finding;
use crate::words;

/// SQLite's highest limit on the columns of a table.
const MAX_FIELDS: usize = 32767;

/// A page image in a part of the log that no longer counts.
#[derive(Debug, Clone, Copy)]
pub struct StalePage {
    pub page: u32,
    pub offset: u64,
    pub source: &'static str,
    /// Images with the same number were written one after the other, with none lost in between.
    pub run: u32,
    /// Where the images of its transaction end.
    pub end: u64,
}

/// What a stale b-tree page holds.
#[derive(Default)]
struct Content {
    has_rowids: bool,
    children: Vec<u32>,
    /// The rowid and payload of each whole row.
    rows: Vec<(i64, Vec<u8>)>,
    /// The [`fingerprint`] of what the page itself holds of each other row.
    cut_rows: Vec<u128>,
}

impl Content {
    fn rowids(&self) -> Option<RangeInclusive<i64>> {
        Some(self.rows.first()?.0..=self.rows.last()?.0)
    }
}

struct Reader<'a> {
    history: &'a History,
    usable: usize,
    /// The run, page number and offset of every image, sorted.
    images: Vec<(u32, u32, u64)>,
}

impl Reader<'_> {
    /// `None` unless it is a sound b-tree page.
    fn content(&self, stale: &StalePage) -> Result<Option<Content>> {
        let mut bytes = vec![0; self.history.page_size as usize];
        let is_read =
            self.history.read(stale.page, Location::Log(stale.offset), &mut bytes)?.is_ok();
        let node = sound_node(stale.page, &bytes[..self.usable], &mut Default::default());
        let Some(node) = node.filter(|_| is_read) else { return Ok(None) };
        let mut content = Content { has_rowids: node.is_table(), ..Content::default() };
        content.children.extend(node.right_child());
        let mut seen = FxHashSet::default();
        for cell in node.cells().flatten() {
            content.children.extend(cell.left_child);
            if cell.left_child.is_some() && node.is_table() {
                continue;
            }
            let (mut payload, first) = (cell.local.to_vec(), cell.first_overflow.unwrap_or(0));
            let read =
                read_overflow(&mut payload, cell.length, first, self.usable, |page, buffer| {
                    buffer.resize(bytes.len(), 0);
                    let offset = self.image_for(stale, page).filter(|_| seen.insert(page));
                    let location =
                        offset.map_or(Location::Unknown(Unknown::Malformed), Location::Log);
                    self.history.read(page, location, buffer)
                })?;
            match read {
                Ok(()) => content.rows.push((cell.rowid, payload)),
                Err(_) => content.cut_rows.push(fingerprint(cell.rowid, &cell.local[..PREFIX])),
            }
        }
        Ok(Some(content))
    }

    /// The image of `page` as the transaction of `stale` left it. The database's copy may be newer.
    fn image_for(&self, stale: &StalePage, page: u32) -> Option<u64> {
        let end = self.images.partition_point(|&image| image < (stale.run, page, stale.end));
        let &(run, number, offset) = self.images[..end].last()?;
        ((run, number) == (stale.run, page)).then_some(offset)
    }
}

/// A row that overflows keeps at least this many bytes on its own page.
const PREFIX: usize = 35;

fn fingerprint(rowid: i64, payload: &[u8]) -> u128 {
    xxh3_128_with_seed(payload, rowid.cast_unsigned())
}

pub fn list(
    history: &History,
    pages: &[StalePage],
    query: &Query,
    visit: VisitStale<'_>,
) -> Result<Vec<Finding>> {
    if pages.is_empty() {
        return Ok(Vec::new());
    }
    let mut states = vec![Replay::after(history, history.steps.len(), query)?];
    if !history.steps.is_empty() {
        states.push(Replay::after(history, 0, query)?);
    }
    let dialect = states[0].dialect();
    let mut images: Vec<_> = pages.iter().map(|it| (it.run, it.page, it.offset)).collect();
    images.sort_unstable();
    let reader = Reader { history, usable: states[0].differ.states.usable, images };

    // Each row that is still to be listed, with the table that holds it now, if one does.
    let mut rows: FxHashMap<u128, Option<Rc<Table>>> = FxHashMap::default();
    let mut cut_rows = FxHashSet::<u128>::default();
    let mut owners = Owners::new(states.iter().map(|state| &*state.schema), dialect);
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
            owners.note_present_row(table, entry);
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
        // With no owner, a page without rowids is far more likely to be an index's.
        if table.map_or(!content.has_rowids, |table| !query.admits_table(table.name())) {
            continue;
        }
        for row @ (rowid, payload) in &content.rows {
            let name = table.map(|table| Rc::as_ptr(&table.row));
            if holder(row).is_none() && listed.insert((name, fingerprint(*rowid, payload))) {
                let entry = Entry { rowid: *rowid, payload, page: stale.page, record: None };
                visit_row(stale, table.map(Rc::as_ref), entry, dialect.encoding, visit)?;
            }
        }
    }
    let cut = words::count(cut_rows.len() as u64, "stale row");
    let says = format!("left out: {cut} whose overflow pages are no longer in the log");
    Ok(Vec::from_iter((!cut_rows.is_empty()).then(|| codes::CUT_STALE_ROWS.says(says))))
}

fn visit_row(
    stale: &StalePage,
    table: Option<&Table>,
    entry: Entry<'_>,
    encoding: Encoding,
    visit: VisitStale<'_>,
) -> Result<()> {
    let (mut fields, StalePage { source, offset, .. }) = (Vec::new(), *stale);
    if let Some(table) = table
        && let Ok(row) = table.read(entry, &mut fields)
    {
        let (rowid, row) = (row.rowid, table.named(&row));
        return visit(&StaleRow { table: Some(table.name()), rowid, row, source, offset });
    }
    let Some(record) = parse(entry.payload, MAX_FIELDS, &mut fields) else { return Ok(()) };
    let places: Vec<String> = (1..=record.field_count()).map(|place| place.to_string()).collect();
    let field = |(field, column): (usize, _)| {
        Some(Field { column, value: decoded(record.value(field)?, encoding), is_key: false })
    };
    let row = places.iter().map(String::as_str).enumerate().filter_map(field).collect();
    let rowid = table.is_none_or(|table| table.has_rowids).then_some(entry.rowid);
    visit(&StaleRow { table: None, rowid, row, source, offset })
}
