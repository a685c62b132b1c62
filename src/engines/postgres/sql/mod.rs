//! PostgreSQL's SQL, for psql.

use super::version::Version;
use crate::error::{Error, ErrorKind, Result};
use crate::rows::{Dialect, Direction, Query};

/// The cluster that wrote the WAL.
#[derive(Debug, Clone, Copy)]
pub struct Origin {
    pub system_id: u64,
    pub version: Version,
}

pub fn dialect(_: Origin, _: &Query, _: Direction) -> Result<Box<dyn Dialect>> {
    let message = "this log's changes cannot be written as SQL";
    Err(Error::new(ErrorKind::Unsupported, message, "Leave out --sql."))
}
