//! The rows that a page holds, and the search for a value among a log's pages and commits.

use std::collections::BTreeSet;
use std::sync::Arc;

use super::filter::Pattern;
use crate::error::Result;
use crate::logs::Log;
use crate::ops::changes;
use crate::progress::Progress;
use crate::record::Lsn;
use crate::rows::{Change, PageRow, PageRows, Query, RowChange, Rows, row_text};
use crate::words::shorten;

/// The log's own way to list rows, if it has one.
pub fn row_lister(log: &dyn Log) -> Option<&dyn Rows> {
    log.capabilities().rows.filter(|rows| rows.has_values())
}

fn rows_query(progress: &Arc<Progress>) -> Query {
    Query { with_values: true, progress: Some(progress.clone()), ..Query::default() }
}

/// Whether any column matches, changed or not.
fn matches_change(pattern: &Pattern, change: &RowChange<'_>) -> bool {
    change.before.iter().chain(&change.after).any(|row| pattern.is_in(&row_text(change.rowid, row)))
}

fn matches_page_row(pattern: &Pattern, row: &PageRow) -> bool {
    row.old.iter().chain(&row.new).any(|text| pattern.is_in(text))
}

/// The rows on the page that record `lsn` writes: first those that match the search, then those that
/// changed. Finding the page's table may take a walk over the whole database.
pub fn rows_on_page(
    log: &dyn Log,
    lsn: Lsn,
    search: Option<&Pattern>,
    progress: &Arc<Progress>,
) -> Result<PageRows> {
    const MAX_CHARACTERS: usize = 2000;
    let mut page = PageRows::default();
    let Some(lister) = row_lister(log) else { return Ok(page) };
    let query = Query { lsns: lsn..=lsn, ..rows_query(progress) };
    lister.list_page_rows(&query, &mut |_, rows| page = rows)?;
    page.rows.sort_by_cached_key(|row| {
        (!search.is_some_and(|it| matches_page_row(it, row)), row.old == row.new)
    });
    for PageRow { old, new } in &mut page.rows {
        let is_changed = old != new;
        old.iter_mut().chain(new.iter_mut()).for_each(|text| shorten(text, MAX_CHARACTERS));
        if is_changed && old == new {
            new.iter_mut().for_each(|text| text.push_str(" (it differs further on)"));
        }
    }
    Ok(page)
}

/// The records that write a page, or commit a change, with a row that matches.
pub fn records_with_rows(
    log: &dyn Log,
    pattern: &Pattern,
    progress: &Arc<Progress>,
) -> Result<BTreeSet<Lsn>> {
    let (query, mut records) = (rows_query(progress), BTreeSet::new());
    let Some(lister) = row_lister(log) else { return Ok(records) };
    lister.list_page_rows(&query, &mut |lsn, page| {
        records.extend(page.rows.iter().any(|row| matches_page_row(pattern, row)).then_some(lsn));
    })?;
    changes::list(log, &query, |transaction, change| {
        let is_match = matches!(change, Change::Row(row) if matches_change(pattern, row));
        records.extend(is_match.then_some(transaction.lsn));
        Ok(())
    })?;
    Ok(records)
}
