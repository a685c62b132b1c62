//! The statements of one transaction, put in the order in which they are to run.

use std::collections::BTreeMap;
use std::fmt::Display;
use std::io::Write;
use std::ops::Range;

use super::script::unwritable;
use super::spool::Spool;
use crate::error::Result;

/// How much of a phase is gathered in memory before it goes to the spool as one block.
const BLOCK: usize = 256 << 10;

/// When a statement runs within its transaction. A dialect uses the phases that it needs.
#[derive(Debug, Clone, Copy, PartialEq, Eq, PartialOrd, Ord)]
pub enum Phase {
    /// Checks, and the removal of what would be in the way.
    Prepare,
    /// Rows that must be gone before others are written.
    Remove,
    /// New definitions for tables.
    Redefine,
    /// All other statements on rows.
    Write,
    /// What needs the rows in place.
    Finish,
}

#[derive(Default)]
struct Statements {
    /// Whether they run last to first.
    is_reversed: bool,
    /// The earlier ones, in the spool. Within a block they are already in the order in which they run.
    blocks: Vec<Range<u64>>,
    latest: Vec<u8>,
    /// Where each of `latest` starts, if they are to be reversed.
    starts: Vec<usize>,
}

impl Statements {
    fn end_block(&mut self, spool: &mut Spool) -> Result<()> {
        if self.latest.is_empty() {
            return Ok(());
        }
        if self.is_reversed {
            let mut reversed = Vec::with_capacity(self.latest.len());
            while let Some(start) = self.starts.pop() {
                reversed.extend(self.latest.drain(start..));
            }
            self.latest = reversed;
        }
        self.blocks.push(spool.append(&self.latest)?);
        self.latest.clear();
        Ok(())
    }
}

/// Where a dialect writes the statements of the current transaction.
pub struct Section {
    spool: Spool,
    reverses_rows: bool,
    /// By phase and rank.
    phases: BTreeMap<(Phase, i32), Statements>,
    is_kept: bool,
}

impl Section {
    /// With `reverses_rows`, the statements of the two phases on rows run last to first.
    pub(super) fn new(reverses_rows: bool) -> Self {
        Self { spool: Spool::default(), reverses_rows, phases: BTreeMap::new(), is_kept: false }
    }

    /// Adds one or more lines that stay together, without the last line end.
    pub fn add(&mut self, phase: Phase, statement: impl Display) -> Result<()> {
        self.add_ranked(phase, 0, statement)
    }

    /// As [`Self::add`]. Within a phase, lower ranks run first.
    pub fn add_ranked(&mut self, phase: Phase, rank: i32, statement: impl Display) -> Result<()> {
        // A transaction may have a rank for each of thousands of tables.
        let block = (32 * BLOCK / self.phases.len().max(32)).max(BLOCK / 64);
        let statements = self.phases.entry((phase, rank)).or_insert_with(|| Statements {
            is_reversed: self.reverses_rows && matches!(phase, Phase::Remove | Phase::Write),
            ..Statements::default()
        });
        statements.starts.extend(statements.is_reversed.then_some(statements.latest.len()));
        writeln!(statements.latest, "{statement}").map_err(unwritable)?;
        self.is_kept = true;
        if statements.latest.len() >= block {
            statements.end_block(&mut self.spool)?;
        }
        Ok(())
    }

    /// Counts the transaction as part of the script, although its work is done in the frame.
    pub fn keep(&mut self) {
        self.is_kept = true;
    }

    /// Ends the transaction. Gives its parts of the spool in order, unless it adds nothing.
    pub(super) fn end(&mut self) -> Result<Option<Vec<Range<u64>>>> {
        let mut parts: Vec<Range<u64>> = Vec::new();
        for mut statements in std::mem::take(&mut self.phases).into_values() {
            statements.end_block(&mut self.spool)?;
            if statements.is_reversed {
                statements.blocks.reverse();
            }
            for block in statements.blocks.drain(..) {
                match parts.last_mut().filter(|last| last.end == block.start) {
                    Some(last) => last.end = block.end,
                    None => parts.push(block),
                }
            }
        }
        parts.shrink_to_fit();
        Ok(std::mem::take(&mut self.is_kept).then_some(parts))
    }

    pub(super) fn into_spool(self) -> Spool {
        self.spool
    }
}
