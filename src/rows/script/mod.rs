//! The one script writer. It decides which changes go in, and in what order; a dialect words them.
//!
//! The whole script is built before any of it is given out, so a refusal never leaves half of one.

mod builder;

use std::io::{self, Write};
use std::ops::Range;
use std::path::Path;

use self::builder::Builder;
use super::conflicts::{Conflicts, Judge, Survey};
use super::listing::pick_lines;
use super::spool::Spool;
use super::{Coverage, Direction, Frame, Query, Rows};
use crate::error::{Error, Result};
use crate::record::{Catalog, Finding, Lsn, Severity};
use crate::words;

/// A row in conflict can hold back others, which may have been written already. After this many fresh
/// starts, the script finds the rest when it runs.
const MAX_ROUNDS: usize = 8;

/// The statements of one transaction of the log.
struct Written {
    txn: String,
    parts: Vec<Range<u64>>,
}

/// One SQL transaction that takes back, or repeats, some of a log's changes.
pub struct Script {
    direction: Direction,
    spool: Spool,
    /// The checks that come before all sections.
    premises: Vec<Range<u64>>,
    /// In the order in which they run.
    sections: Vec<Written>,
    frame: Frame,
    /// Why chosen changes are missing from it.
    gaps: Vec<Finding>,
    conflicts: Conflicts,
    other_findings: Vec<Finding>,
    has_changes: bool,
    /// Where the oldest transaction with a chosen change ends.
    pub first_lsn: Option<Lsn>,
    pub coverage: Coverage,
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
        let query = Query {
            with_values: true,
            is_for_script: true,
            folds: true,
            is_for_undo,
            ..query.clone()
        };
        let (mut query, mut findings) = (rows.refine(&query)?, Vec::new());
        if query.chooses_rows() || query.chooses_by_size() {
            let listed;
            (query, listed) = pick_lines(rows, catalog, &query)?;
            findings = listed.findings;
        }
        let mut dialect = rows.dialect(&query, direction)?;
        let chosen = query.clone();
        if !query.tables.is_empty() {
            query.tables.extend(dialect.companion_tables().iter().map(|&name| name.to_owned()));
        }
        let mut survey = if is_for_undo { Survey::of(rows, &query)? } else { Survey::default() };
        survey.count_references(rows, &query)?;
        let mut judge = Judge::new(survey);
        let mut round = 1;
        loop {
            let mut script =
                Builder::new(&query, catalog, direction, dialect, &mut judge).run(rows)?;
            if !std::mem::take(&mut judge.has_learnt) || round == MAX_ROUNDS {
                findings.retain(|it| {
                    it.severity > Severity::Note
                        && !script.gaps.contains(it)
                        && !script.other_findings.contains(it)
                });
                script.other_findings.extend(findings);
                return Ok(script);
            }
            (dialect, round) = (rows.dialect(&chosen, direction)?, round + 1);
        }
    }

    /// Adds reasons why chosen changes may be missing from it.
    pub fn add_gaps(&mut self, gaps: Vec<Finding>) {
        self.gaps.extend(gaps);
    }

    /// Whether it has no statements. Nothing is then written.
    pub fn is_empty(&self) -> bool {
        self.sections.is_empty()
    }

    /// Whether any change was chosen, be it one that needs no SQL or one that cannot be seen.
    pub fn has_changes(&self) -> bool {
        self.has_changes
    }

    /// Whether changes that were asked for are missing from it, because they cannot be seen.
    pub fn is_partial(&self) -> bool {
        !self.gaps.is_empty()
    }

    /// How many of its rows and definitions conflict with later work that the log shows.
    pub fn conflicts(&self) -> u64 {
        self.conflicts.count
    }

    pub fn findings(&self) -> Vec<Finding> {
        let conflicts = self.conflicts.findings();
        [&self.gaps[..], &self.other_findings, &self.frame.findings, &conflicts].concat()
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
        self.conflicts.write_comments(out)?;
        out.write_all(self.frame.opening.as_bytes()).map_err(unwritable)?;
        self.write_parts(&self.premises, out)?;
        for Written { txn, parts } in &self.sections {
            writeln!(out, "\n-- {txn}").map_err(unwritable)?;
            self.write_parts(parts, out)?;
        }
        write!(out, "\n{}", self.frame.closing).map_err(unwritable)
    }

    fn write_parts(&self, parts: &[Range<u64>], out: &mut dyn Write) -> Result<()> {
        parts.iter().try_for_each(|part| {
            self.spool.for_each_piece(part.clone(), |it| out.write_all(it).map_err(unwritable))
        })
    }
}

pub(super) fn unwritable(cause: io::Error) -> Error {
    Error::io("write", Path::new("the script"), cause)
}
