//! Saving what can still be read of a damaged database, and accounting for the rest.

use std::io::Write;

use super::{Query, Row, Value};
use crate::error::Result;
use crate::record::Finding;

/// The capability of a log whose database can be read row by row.
pub trait Extract: Sync {
    /// Gives `output` the definitions and committed rows of the tables that `query` admits.
    fn extract(&self, query: &Query, output: Output<'_>) -> Result<Account>;
}

pub enum Output<'a> {
    /// SQL that builds a new database.
    Script(&'a mut (dyn Write + Send)),
    Data(&'a mut dyn FnMut(Extracted<'_>) -> Result<()>),
}

pub enum Extracted<'a> {
    Definition { kind: &'a str, name: &'a str, table: &'a str, sql: &'a str },
    Row { rowid: Option<i64>, row: &'a Row<'a>, is_assumed: bool },
}

#[derive(Debug, Default)]
pub struct Account {
    pub tables: Vec<TableAccount>,
    /// What concerns no single table. Any but a note means that something was or may be lost.
    pub findings: Vec<Finding>,
}

#[derive(Debug, Default)]
pub struct TableAccount {
    pub name: String,
    pub saved: u64,
    /// The rows that were written although they may be outdated, or have been deleted.
    pub assumed: u64,
    /// The columns that the bounds of `ranges` are values of.
    pub key: Vec<String>,
    pub ranges: Vec<KeyRange>,
    /// Why rows outside those ranges may be wrong or missing, as clauses.
    pub doubts: Vec<String>,
}

impl TableAccount {
    pub fn is_complete(&self) -> bool {
        self.ranges.is_empty() && self.doubts.is_empty()
    }
}

/// The keys between two bounds, which are not among them. `None` is no bound.
#[derive(Debug)]
pub struct KeyRange {
    pub status: RangeStatus,
    pub after: Option<Vec<Value<'static>>>,
    pub before: Option<Vec<Value<'static>>>,
    /// How many rows it had, if that is known.
    pub rows: Option<u64>,
    /// A clause with no full stop.
    pub reason: String,
}

#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub enum RangeStatus {
    Lost,
    /// Its rows were taken from elsewhere. Some may be outdated, deleted or missing.
    Assumed,
    /// Its row was written as it is, and may be damaged.
    Suspect,
}

impl RangeStatus {
    /// The name used in text and in JSON.
    pub fn name(self) -> &'static str {
        match self {
            Self::Lost => "lost",
            Self::Assumed => "assumed",
            Self::Suspect => "suspect",
        }
    }
}
