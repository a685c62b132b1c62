//! Which changes are wanted.

use std::ops::RangeInclusive;
use std::sync::Arc;

use rustc_hash::FxHashMap;

use super::Transaction;
use crate::progress::Progress;
use crate::record::{Lsn, TxnId};

/// An empty list admits everything.
#[derive(Debug, Clone)]
pub struct Query {
    pub txns: Vec<TxnId>,
    pub tables: Vec<String>,
    pub database: Option<String>,
    /// Whether a table's name, the first argument, is meant by one of `tables`.
    pub is_called: fn(&str, &str) -> bool,
    /// Bounds [`Transaction::lsn`].
    pub lsns: RangeInclusive<Lsn>,
    /// Bounds [`Transaction::time`], in milliseconds since 1970.
    pub times: Option<RangeInclusive<i64>>,
    pub kinds: Vec<Kind>,
    /// Text that one of a row's values must contain, before or after its change.
    pub contains: Option<String>,
    /// How many rows a line must have. A line is what one transaction did to one table.
    pub min_rows: u64,
    /// How many lines are wanted, of those that destroyed most.
    pub top: Option<usize>,
    /// The tables of each transaction that are left, once the lines have been picked.
    pub lines: Option<Arc<Lines>>,
    /// Whether the parts of a table, such as its counter, are listed under that table.
    pub folds: bool,
    pub with_values: bool,
    /// Asks for the rows as the engine's dialect takes them.
    pub is_for_script: bool,
    /// Whether a script takes in the rows that are not certain.
    pub with_uncertain: bool,
    /// An undo runs on the latest schema, so it also needs the schema changes of the transactions after
    /// those chosen. And it can destroy rows, so an engine may hold back what it is not sure of.
    pub is_for_undo: bool,
    /// Asks for every row of every table, from the first chosen transaction to the end of the log.
    pub with_later_work: bool,
    /// Set by the engine if the changes are those of [`Transaction::OUTSIDE_THE_LOG`].
    pub is_outside_the_log: bool,
    pub on_conflict: OnConflict,
    /// Where work other than a scan of the log reports, and learns of cancellation.
    pub progress: Option<Arc<Progress>>,
}

pub type Lines = FxHashMap<TxnId, Vec<String>>;

/// A kind of change.
#[derive(Debug, Clone, Copy, PartialEq, Eq, Hash)]
#[non_exhaustive]
pub enum Kind {
    /// Rows that were added.
    Insert,
    /// Rows whose values changed.
    Update,
    /// Rows that were removed, also by dropping or truncating their table.
    Delete,
    /// A change to a table's definition, with the rows that it brought or took.
    Ddl,
}

/// What an undo does about a row that later work has changed. Neither choice overwrites that row.
#[derive(Debug, Clone, Copy, Default, PartialEq, Eq, Hash)]
#[non_exhaustive]
pub enum OnConflict {
    /// It changes nothing at all.
    #[default]
    Fail,
    /// It leaves that row as it is, and restores the others.
    Skip,
}

impl Default for Query {
    fn default() -> Self {
        Self {
            txns: Vec::new(),
            tables: Vec::new(),
            is_called: |name, wanted| name == wanted,
            lsns: 0..=Lsn::MAX,
            times: None,
            kinds: Vec::new(),
            contains: None,
            min_rows: 0,
            top: None,
            lines: None,
            folds: false,
            with_values: false,
            database: None,
            is_for_script: false,
            with_uncertain: false,
            is_for_undo: false,
            with_later_work: false,
            is_outside_the_log: false,
            on_conflict: OnConflict::Fail,
            progress: None,
        }
    }
}

impl Query {
    pub fn admits(&self, transaction: &Transaction) -> bool {
        let is_timely = |times: &RangeInclusive<i64>| {
            transaction.time.is_some_and(|time| times.contains(&time.0.cast_signed()))
        };
        (self.txns.is_empty() || self.txns.contains(&transaction.id))
            && self.lsns.contains(&transaction.lsn)
            && self.times.as_ref().is_none_or(is_timely)
            && self.lines.as_ref().is_none_or(|lines| lines.contains_key(&transaction.id))
    }

    pub fn admits_table(&self, name: &str) -> bool {
        self.tables.is_empty() || self.tables.iter().any(|wanted| (self.is_called)(name, wanted))
    }

    /// Whether it may choose only some of what a transaction did to a table.
    pub fn chooses_rows(&self) -> bool {
        !self.kinds.is_empty() || self.contains.is_some()
    }

    /// Whether a line's size decides if it is wanted.
    pub fn chooses_by_size(&self) -> bool {
        self.min_rows > 0 || self.top.is_some()
    }
}
