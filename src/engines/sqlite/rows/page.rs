//! The rows of each page, before and after the transaction that wrote it.

use std::sync::Arc;

use rustc_hash::{FxHashMap, FxHashSet};

use super::cursor::{Entry, read_overflow};
use super::history::{History, Known, PageWrite, Side, States, Unknown};
use super::replay::Replay;
use super::table::Table;
use crate::engines::sqlite::pages::btree::sound_node;
use crate::error::Result;
use crate::rows::{PageRow, PageRows, Query, VisitPage, row_text};

/// Each row's key, and the row as text.
type Listed = Vec<(Vec<u8>, String)>;

pub fn list(history: &History, query: &Query, visit: VisitPage<'_>) -> Result<()> {
    let first = history.writes.partition_point(|write| write.lsn < *query.lsns.start());
    let end = history.writes.partition_point(|write| write.lsn <= *query.lsns.end());
    if first >= end {
        return Ok(());
    }
    let step_of = |write| history.steps.partition_point(|step| step.writes.end <= write);
    let mut replay = Replay::after(history, step_of(first), query)?;
    for step in step_of(first)..=step_of(end - 1) {
        let all = &history.steps[step].writes;
        let writes = &history.writes[first.max(all.start)..end.min(all.end)];
        let old_owners: Vec<_> = writes.iter().map(|write| replay.owner(write.page)).collect();
        replay.advance(step, None, &mut |_| Ok(()))?;
        for (&PageWrite { page, lsn, .. }, old_owner) in writes.iter().zip(old_owners) {
            let mut unknown = history.start_doubt.map(|_| Unknown::UnprovenDatabase);
            let mut list = |side, table: Option<Arc<Table>>| match table {
                Some(table) => list_page(&replay.differ.states, side, page, &table, &mut unknown),
                None => Ok(Listed::new()),
            };
            let rows =
                side_by_side(list(Side::Old, old_owner)?, list(Side::New, replay.owner(page))?);
            if !rows.is_empty() {
                visit(lsn, PageRows { rows, incomplete: unknown.map(|why| why.to_string()) });
            }
        }
    }
    Ok(())
}

fn list_page(
    states: &States<'_>,
    side: Side,
    page: u32,
    table: &Table,
    unknown: &mut Option<Unknown>,
) -> Result<Listed> {
    let (mut bytes, mut listed) = (Vec::new(), Listed::new());
    let read = states.read(side, page, &mut bytes)?;
    let node = read.and_then(|()| {
        sound_node(page, &bytes[..states.usable], &mut Default::default()).ok_or(Unknown::Malformed)
    });
    *unknown = unknown.or(node.as_ref().err().copied());
    let node = node.ok().filter(|node| node.right_child().is_none() || !node.is_table());
    let mut seen = FxHashSet::default();
    for cell in node.iter().flat_map(|node| node.cells()).flatten() {
        let (mut payload, first) = (cell.local.to_vec(), cell.first_overflow.unwrap_or(0));
        let read =
            read_overflow(&mut payload, cell.length, first, states.usable, |page, buffer| {
                match states.half_written(side).is_some() {
                    true => Ok(Err(Unknown::Unfinished)),
                    false if seen.insert(page) => states.read(side, page, buffer),
                    false => Ok(Err(Unknown::Malformed)),
                }
            })?;
        let entry = Entry { rowid: cell.rowid, payload: &payload, page };
        match read.and_then(|()| text_of(table, entry)) {
            Ok(text) => listed.push((table.key(entry), text)),
            Err(why) => *unknown = unknown.or(Some(why)),
        }
    }
    Ok(listed)
}

fn text_of(table: &Table, entry: Entry<'_>) -> Known<String> {
    let mut fields = Vec::new();
    let row = table.read(entry, &mut fields)?;
    Ok(row_text(row.rowid, &table.named(&row)))
}

/// Both lists are in key order.
fn side_by_side(old: Listed, new: Listed) -> Vec<PageRow> {
    let places: FxHashMap<Vec<u8>, usize> =
        new.iter().map(|(key, _)| key.clone()).zip(0..).collect();
    let (mut rows, mut new) =
        (Vec::new(), new.into_iter().map(|(_, text)| text).enumerate().peekable());
    for (key, text) in old {
        let place = places.get(&key).copied();
        while let Some((_, added)) = new.next_if(|&(at, _)| Some(at) < place) {
            rows.push(PageRow { old: None, new: Some(added) });
        }
        let partner = new.next_if(|&(at, _)| Some(at) == place);
        rows.push(PageRow { old: Some(text), new: partner.map(|(_, text)| text) });
    }
    rows.extend(new.map(|(_, added)| PageRow { old: None, new: Some(added) }));
    rows
}
