//! What the script writer asks of an engine.

use super::conflicts::Ties;
use super::{Premise, Row, RowChange, SchemaChange, Section, TableChange};
use crate::error::Result;
use crate::record::Finding;

/// Which way a script goes.
#[derive(Debug, Clone, Copy, PartialEq, Eq, Hash)]
#[non_exhaustive]
pub enum Direction {
    /// It takes the changes back, newest first.
    Undo,
    /// It makes them again, oldest first.
    Redo,
}

impl Direction {
    /// Of the things before and after a change: what the script starts from, and what it leads to.
    pub(crate) fn order<T>(self, old: T, new: T) -> (T, T) {
        if self == Self::Redo { (old, new) } else { (new, old) }
    }
}

/// What the order of a transaction's rows means.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub enum RowOrder {
    /// They are the steps that it took, and a row may change twice. An undo takes the last first.
    Steps,
    /// Each is a row's net change, so they can run in any order.
    Net,
}

/// An engine's SQL. It is told of the committed transactions in commit order, whichever way the
/// script goes. An error from it refuses the whole script.
pub trait Dialect: Send {
    /// Writes the statement for one row. It must overwrite no later work.
    fn row(&mut self, edit: &Edit<'_>, section: &mut Section) -> Result<Wrote>;

    /// Takes a row that is skipped because of a conflict, in place of [`Self::row`].
    fn leave(&mut self, _edit: &Edit<'_>, _section: &mut Section) -> Result<()> {
        Ok(())
    }

    /// Writes a check that runs before all transactions. It is called before any other method.
    fn premise(&mut self, _premise: &Premise<'_>, _section: &mut Section) -> Result<()> {
        Ok(())
    }

    /// Takes in a definition, and writes what a change to it needs.
    fn schema(&mut self, change: &SchemaChange, _section: &mut Section) -> Result<Wrote> {
        Ok(match change.ddl {
            Some(_) => Wrote::Nothing("the script cannot change definitions"),
            None => Wrote::All,
        })
    }

    /// Ends the chosen transaction called `txn`.
    fn end(&mut self, _txn: &str, _summaries: &[TableChange], _: &mut Section) -> Result<()> {
        Ok(())
    }

    /// Learns of a change in `txn` that the script leaves as it is.
    fn pass(&mut self, _txn: &str, _change: &SchemaChange) -> Result<()> {
        Ok(())
    }

    /// What makes the statements one transaction. It is called once, last.
    fn frame(&mut self) -> Result<Frame>;

    fn row_order(&self) -> RowOrder {
        RowOrder::Steps
    }

    /// The tables that it needs to see whichever are chosen, because their rows belong to others.
    fn companion_tables(&self) -> &[&str] {
        &[]
    }
}

/// What a script has to do to one row: turn `from` into `to`. Every value is known.
pub struct Edit<'a> {
    pub change: &'a RowChange<'a>,
    pub from: Option<&'a Row<'a>>,
    pub to: Option<&'a Row<'a>>,
    pub ties: Ties,
}

/// What a dialect made of a change.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
#[must_use]
pub enum Wrote {
    /// All that the change needs, which may be nothing.
    All,
    /// The script lacks the change. This says why, as a clause with no full stop.
    Nothing(&'static str),
}

/// The whole lines that stand before and after the transactions' statements.
#[derive(Debug, Clone, Default)]
pub struct Frame {
    pub opening: String,
    pub closing: String,
    /// What it takes to run the script.
    pub findings: Vec<Finding>,
    /// The later changes to definitions that will stop it: the transaction, and a clause.
    pub conflicts: Vec<(String, String)>,
}
