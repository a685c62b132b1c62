//! The chosen changes, as rows and as a summary for each transaction and table.

use std::cmp::Reverse;
use std::collections::BTreeMap;
use std::sync::Arc;

use super::filter::Filter;
use super::query::Lines;
use super::summary::{Gaps, Harm, Summaries};
use super::{Coverage, Event, Query, Role, RowChange, Rows, Stream, TableChange, Transaction};
use crate::error::Result;
use crate::record::{Catalog, Fate, Finding};

/// A transaction's rows come first, if their values were asked for, and then its summaries.
#[derive(Debug, Clone, Copy)]
pub enum Change<'a> {
    Row(&'a RowChange<'a>),
    Table(&'a TableChange),
}

/// What is known once the whole log has been read.
#[derive(Debug, Clone, Default)]
pub struct Listed {
    /// What could not be seen.
    pub findings: Vec<Finding>,
    pub coverage: Coverage,
}

/// Visits the changes that `query` admits, in the order in which their transactions ended. The lines
/// of [`Query::top`] come biggest first, unless their rows are wanted. It stops at the first error
/// of `visit`.
pub fn list(
    rows: &dyn Rows,
    catalog: &Catalog,
    query: &Query,
    visit: impl FnMut(&Transaction, Change<'_>) -> Result<()> + Send,
) -> Result<Listed> {
    let query = &rows.refine(query)?;
    if !(query.with_values && query.chooses_by_size()) {
        return read(rows, catalog, query, visit);
    }
    // A line's size is known only after its last row.
    let (picked, listed) = pick_lines(rows, catalog, query)?;
    read(rows, catalog, &picked, visit).map(|_| listed)
}

/// `query` with the lines that it admits spelt out.
pub(super) fn pick_lines(
    rows: &dyn Rows,
    catalog: &Catalog,
    query: &Query,
) -> Result<(Query, Listed)> {
    let mut lines = Lines::default();
    let counting =
        Query { with_values: false, is_for_script: false, is_for_undo: false, ..query.clone() };
    let listed = read(rows, catalog, &counting, |transaction, change| {
        if let Change::Table(summary) = change {
            lines.entry(transaction.id).or_default().extend(summary.table.clone());
        }
        Ok(())
    })?;
    Ok((Query { lines: Some(Arc::new(lines)), top: None, min_rows: 0, ..query.clone() }, listed))
}

fn read(
    rows: &dyn Rows,
    catalog: &Catalog,
    query: &Query,
    mut visit: impl FnMut(&Transaction, Change<'_>) -> Result<()> + Send,
) -> Result<Listed> {
    let (mut summaries, mut gaps) = (Summaries::default(), Gaps::default());
    let (mut filter, mut top) = (Filter::new(query), query.top.map(Top::new));
    let fed = Query { with_values: query.with_values || query.contains.is_some(), ..query.clone() };
    let mut listed = Stream::run(rows, &fed, &mut |transaction, event| {
        if !filter.admits(transaction, &event) {
            return Ok(());
        }
        summaries.add(&event);
        match event {
            Event::Row(change) if query.with_values => match change.table.role {
                Role::Own | Role::Internal => visit(transaction, Change::Row(change)),
                Role::Folded | Role::Implied => Ok(()),
            },
            Event::End(_) => summaries.take().try_for_each(|summary| {
                // A line that is left out as small may be large in the part that cannot be seen.
                if summary.incomplete.is_some() {
                    gaps.add(&catalog.txn_name(transaction.id), summary);
                }
                match &mut top {
                    _ if !summary.may_have(query.min_rows) => {}
                    Some(top) => top.add(transaction, summary),
                    None => visit(transaction, Change::Table(summary))?,
                }
                Ok(())
            }),
            _ => Ok(()),
        }
    })?;
    for (transaction, summary) in top.iter().flat_map(|top| top.lines.values().rev()) {
        visit(transaction, Change::Table(summary))?;
    }
    listed.findings.extend(gaps.into_findings());
    Ok(listed)
}

/// Whether it took effect, what it destroyed, and its place in the log: of equals, the first wins.
type Rank = (bool, Harm, Reverse<u64>);

/// The lines that have destroyed most so far.
struct Top {
    wanted: usize,
    seen: u64,
    lines: BTreeMap<Rank, (Transaction, TableChange)>,
}

impl Top {
    fn new(wanted: usize) -> Self {
        Self { wanted, seen: 0, lines: BTreeMap::new() }
    }

    fn add(&mut self, transaction: &Transaction, summary: &TableChange) {
        self.seen += 1;
        let took_effect = matches!(transaction.fate, Fate::Committed | Fate::Unknown);
        let rank = (took_effect, summary.harm(), Reverse(self.seen));
        if self.lines.len() >= self.wanted {
            let Some(least) = self.lines.first_entry().filter(|it| *it.key() < rank) else {
                return;
            };
            least.remove();
        }
        self.lines.insert(rank, (*transaction, summary.clone()));
    }
}
