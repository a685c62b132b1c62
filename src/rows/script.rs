//! The one script writer. It decides which changes go in, and in what order; a dialect words them.
//!
//! The whole script is built before any of it is given out, so a refusal never leaves half of one.

use std::io::{self, Write};
use std::ops::Range;
use std::path::Path;
use std::sync::Arc;

use super::filter::Filter;
use super::spool::Spool;
use super::summary::{Gaps, Summaries};
use super::{
    Dialect, Direction, Event, Frame, Gap, Op, Query, RowChange, RowOrder, Rows, Section, Stream,
    Transaction, Wrote,
};
use crate::advice::advice;
use crate::error::{Error, ErrorKind, Result};
use crate::record::{Catalog, Fate, Finding};
use crate::{escape, words};

/// The statements of one transaction of the log.
struct Written {
    txn: String,
    parts: Vec<Range<u64>>,
}

/// One SQL transaction that takes back, or repeats, some of a log's changes.
pub struct Script {
    direction: Direction,
    spool: Spool,
    /// In the order in which they run.
    sections: Vec<Written>,
    frame: Frame,
    /// Why chosen changes are missing from it.
    gaps: Vec<Finding>,
    log_findings: Vec<Finding>,
    has_changes: bool,
}

impl Script {
    /// The script for the changes that `query` admits.
    pub fn new(
        rows: &dyn Rows,
        catalog: &Catalog,
        query: &Query,
        direction: Direction,
    ) -> Result<Self> {
        let is_for_undo = direction == Direction::Undo;
        let mut query = rows.refine(&Query { with_values: true, is_for_undo, ..query.clone() })?;
        let dialect = rows.dialect(&query, direction)?;
        if !query.tables.is_empty() {
            query.tables.extend(dialect.companion_tables().iter().map(|&name| name.to_owned()));
        }
        let reverses_rows = direction == Direction::Undo && dialect.row_order() == RowOrder::Steps;
        let mut builder = Builder {
            query: &query,
            filter: Filter::new(&query),
            catalog,
            direction,
            dialect,
            section: Section::new(reverses_rows),
            sections: Vec::new(),
            summaries: Summaries::default(),
            gaps: Gaps::default(),
            chosen: Chosen::Nothing,
        };
        let findings = Stream::run(rows, &query, &mut |txn, event| builder.take(txn, event))?;
        builder.finish(findings.findings)
    }

    /// Whether it has no statements. Nothing is then written.
    pub fn is_empty(&self) -> bool {
        self.sections.is_empty()
    }

    /// Whether any change was chosen, be it one that needs no SQL or one that cannot be seen.
    pub fn has_changes(&self) -> bool {
        self.has_changes
    }

    /// Whether changes that were asked for are missing from it.
    pub fn is_partial(&self) -> bool {
        !self.gaps.is_empty()
    }

    /// How many of its rows conflict with later work that the log shows.
    pub fn conflicts(&self) -> u64 {
        0
    }

    pub fn findings(&self) -> Vec<Finding> {
        [&self.gaps[..], &self.frame.findings, &self.log_findings].concat()
    }

    pub fn write_to(&self, out: &mut dyn Write) -> Result<()> {
        if self.is_empty() {
            return Ok(());
        }
        let verb = if self.direction == Direction::Undo { "Undoes" } else { "Redoes" };
        let txns = words::list(self.sections.iter().map(|section| &section.txn));
        writeln!(out, "-- {verb} {txns}.").map_err(unwritable)?;
        for gap in &self.gaps {
            writeln!(out, "-- INCOMPLETE: {}.", gap.message).map_err(unwritable)?;
        }
        out.write_all(self.frame.opening.as_bytes()).map_err(unwritable)?;
        for Written { txn, parts } in &self.sections {
            writeln!(out, "\n-- {txn}").map_err(unwritable)?;
            for part in parts.iter().cloned() {
                self.spool.for_each_piece(part, |it| out.write_all(it).map_err(unwritable))?;
            }
        }
        write!(out, "\n{}", self.frame.closing).map_err(unwritable)
    }
}

/// The most that the query has admitted so far.
#[derive(Debug, Clone, Copy, PartialEq, Eq, PartialOrd, Ord)]
enum Chosen {
    Nothing,
    /// A transaction that never committed.
    Uncommitted,
    /// A change that committed, or may have.
    Changes,
}

struct Builder<'a> {
    query: &'a Query,
    filter: Filter<'a>,
    catalog: &'a Catalog,
    direction: Direction,
    dialect: Box<dyn Dialect>,
    section: Section,
    sections: Vec<Written>,
    summaries: Summaries,
    gaps: Gaps,
    chosen: Chosen,
}

impl Builder<'_> {
    fn take(&mut self, transaction: &Transaction, event: Event<'_>) -> Result<()> {
        // A name could otherwise end the comment that it stands in.
        let name = || escape::text(&self.catalog.txn_name(transaction.id)).into_owned();
        match (self.filter.admits(transaction, &event), transaction.fate, event) {
            (true, Fate::Committed, Event::End(_)) => self.end(name()),
            (true, Fate::Committed, _) => self.write(event),
            (true, Fate::Unknown, Event::End(_)) => {
                let why = "damage hides whether the transaction committed";
                for mut summary in self.summaries.take() {
                    summary.incomplete = Some(why.into());
                    self.gaps.add(&name(), &summary);
                    self.chosen = Chosen::Changes;
                }
                Ok(())
            }
            (true, Fate::Unknown, _) => {
                self.summaries.add(&event);
                Ok(())
            }
            (true, Fate::Aborted | Fate::Unfinished, _) if !self.query.txns.is_empty() => {
                Err(never_committed(&name()))
            }
            (true, Fate::Aborted | Fate::Unfinished, _) => {
                self.chosen = self.chosen.max(Chosen::Uncommitted);
                Ok(())
            }
            (false, Fate::Committed, Event::Schema(change)) => self.dialect.pass(&name(), change),
            (false, ..) => Ok(()),
        }
    }

    fn write(&mut self, event: Event<'_>) -> Result<()> {
        self.summaries.add(&event);
        let wrote = match event {
            Event::Schema(change) => self.dialect.schema(change, &mut self.section)?,
            Event::Row(change) if is_whole(change) => {
                let (from, to) =
                    self.direction.order(change.before.as_ref(), change.after.as_ref());
                self.dialect.row(change.rowid, from, to, &mut self.section)?
            }
            Event::Row(_) => Wrote::Nothing("the log does not hold all values of some rows"),
            Event::Begin(_) | Event::Gap(_) | Event::End(_) => Wrote::All,
        };
        if let Wrote::Nothing(why) = wrote {
            let gap = Gap { table: event.table().map(Arc::clone), reason: why.into() };
            self.summaries.add(&Event::Gap(&gap));
        }
        Ok(())
    }

    fn end(&mut self, txn: String) -> Result<()> {
        let summaries = Vec::from_iter(self.summaries.take());
        self.dialect.end(&txn, &summaries, &mut self.section)?;
        for summary in &summaries {
            self.gaps.add(&txn, summary);
            self.chosen = Chosen::Changes;
        }
        self.sections.extend(self.section.end()?.map(|parts| Written { txn, parts }));
        Ok(())
    }

    fn finish(mut self, log_findings: Vec<Finding>) -> Result<Script> {
        if self.chosen == Chosen::Uncommitted {
            return Err(never_committed("this transaction"));
        }
        if self.direction == Direction::Undo {
            self.sections.reverse();
        }
        Ok(Script {
            direction: self.direction,
            frame: if self.sections.is_empty() {
                Frame::default()
            } else {
                self.dialect.frame()?
            },
            spool: self.section.into_spool(),
            sections: self.sections,
            gaps: self.gaps.into_findings(),
            log_findings,
            has_changes: self.chosen == Chosen::Changes,
        })
    }
}

/// Whether `change` has every value that is needed to make it or to take it back.
fn is_whole(change: &RowChange<'_>) -> bool {
    let has_its_sides = matches!(
        (change.op, &change.before, &change.after),
        (Op::Insert, None, Some(_)) | (Op::Update, Some(_), Some(_)) | (Op::Delete, Some(_), None)
    );
    has_its_sides && change.why_unknown().is_none()
}

fn never_committed(txn: &str) -> Error {
    let message = format!("{txn} never committed, so there is nothing to undo or redo in SQL");
    let advice = advice![
        "Recovery rolls back what it wrote. ",
        [verify],
        " says whether that is still due."
    ];
    Error::new(ErrorKind::Refused, message, advice)
}

pub(super) fn unwritable(cause: io::Error) -> Error {
    Error::io("write", Path::new("the script"), cause)
}
