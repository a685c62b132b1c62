//! The five things that an engine says of a transaction.

use std::any::Any;
use std::sync::Arc;

use super::{Row, Table};
use crate::record::{Fate, Lsn, Time, TxnId};

#[derive(Debug, Clone, Copy)]
pub enum Event<'a> {
    Begin(Start),
    Schema(&'a SchemaChange),
    Row(&'a RowChange<'a>),
    Gap(&'a Gap),
    End(Transaction),
}

impl Event<'_> {
    /// The table that it concerns, if it concerns one that is known.
    pub fn table(&self) -> Option<&Arc<Table>> {
        match self {
            Self::Schema(change) => change.table.as_ref(),
            Self::Row(change) => Some(change.table),
            Self::Gap(gap) => gap.table.as_ref(),
            Self::Begin(_) | Self::End(_) => None,
        }
    }
}

/// What an engine knows of a transaction as it begins.
#[derive(Debug, Clone, Copy)]
pub enum Start {
    /// Only its first record. Its events may mix with those of others, and are held until it ends.
    #[allow(dead_code, reason = "the engines here learn each end before they have its rows")]
    At(Lsn),
    /// How it ends. No other transaction has an event before that end, so nothing need be held.
    Foretold(Transaction),
}

#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub struct Transaction {
    pub id: TxnId,
    pub fate: Fate,
    /// That of its commit or abort; of its last record if it has neither.
    pub lsn: Lsn,
    pub time: Option<Time>,
}

impl Transaction {
    /// The number of the one that stands for the net difference from a backup, or for the deletion of
    /// all stale rows. No log gives it out.
    pub const OUTSIDE_THE_LOG: TxnId = TxnId(0);
}

/// A change to a definition. Without `ddl`, it only tells the definition that the next rows have.
#[derive(Debug, Clone, Default)]
pub struct SchemaChange {
    /// `None` if it concerns the schema as a whole.
    pub table: Option<Arc<Table>>,
    pub ddl: Option<Ddl>,
    /// What was done, where `ddl` does not say it all: "drop index by_date".
    pub details: Vec<String>,
    /// The definitions in the engine's own form, which only its dialect reads.
    pub native: Option<Arc<dyn Any + Send + Sync>>,
}

/// What a transaction did to a table's definition.
#[derive(Debug, Clone, Copy, PartialEq, Eq, Hash)]
#[non_exhaustive]
pub enum Ddl {
    /// It created the table.
    Create,
    /// It renamed or redefined the table, or changed its indexes or triggers.
    Alter,
    /// It dropped the table.
    Drop,
    /// It emptied the table with TRUNCATE.
    Truncate,
}

impl Ddl {
    /// The name used in JSON.
    pub fn name(self) -> &'static str {
        match self {
            Self::Create => "create",
            Self::Alter => "alter",
            Self::Drop => "drop",
            Self::Truncate => "truncate",
        }
    }

    /// Of two things done to a table, the one that a summary names.
    pub(crate) fn weightier(one: Option<Self>, other: Option<Self>) -> Option<Self> {
        let falling = [Self::Drop, Self::Create, Self::Truncate, Self::Alter];
        falling.into_iter().find(|&ddl| [one, other].contains(&Some(ddl)))
    }
}

/// The change of one row.
#[derive(Debug, Clone, PartialEq)]
pub struct RowChange<'a> {
    /// The table that it is listed under. Each side has the definition of its own time.
    pub table: &'a Arc<Table>,
    pub op: Op,
    pub rowid: Option<i64>,
    /// `None` for an insert, if the log does not hold it, or if no values were asked for.
    pub before: Option<Row<'a>>,
    /// `None` for a delete, if the log does not hold it, or if no values were asked for.
    pub after: Option<Row<'a>>,
    /// How many rows it stands for. With values, that is 1.
    pub count: u64,
    /// Set where the engine also gives rows that rest on an assumption.
    pub is_certain: Option<bool>,
    /// Why a side that it should have is `None`, or may be wrong.
    pub why_missing: Option<&'a str>,
}

impl<'a> RowChange<'a> {
    /// `count` changes whose values are not given.
    pub fn counted(table: &'a Arc<Table>, op: Op, count: u64) -> Self {
        Self {
            table,
            op,
            rowid: None,
            before: None,
            after: None,
            count,
            is_certain: None,
            why_missing: None,
        }
    }

    /// Why one of its values is not known, if one is not.
    pub fn why_unknown(&self) -> Option<&str> {
        let in_values = || self.before.iter().chain(&self.after).find_map(Row::why_unknown);
        self.why_missing.or_else(in_values)
    }
}

/// What happened to a row.
#[derive(Debug, Clone, Copy, PartialEq, Eq, Hash)]
#[non_exhaustive]
pub enum Op {
    /// It was added.
    Insert,
    /// Its values changed.
    Update,
    /// It was removed.
    Delete,
    /// It existed. What became of it is not known.
    Found,
}

impl Op {
    /// The name used in JSON.
    pub fn name(self) -> &'static str {
        match self {
            Self::Insert => "insert",
            Self::Update => "update",
            Self::Delete => "delete",
            Self::Found => "found",
        }
    }
}

/// Changes that may have been made, and that cannot be seen.
#[derive(Debug, Clone, PartialEq, Eq)]
pub struct Gap {
    /// `None` if even the table cannot be told.
    pub table: Option<Arc<Table>>,
    /// A clause with no full stop.
    pub reason: String,
}
