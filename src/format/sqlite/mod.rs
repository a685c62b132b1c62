//! SQLite's rollback journal and write-ahead log.

use std::sync::Arc;

use super::{Located, Log, OpenOptions};
use crate::disk::{ReadDisk, Source};
use crate::error::{Error, ErrorKind, Result};

/// The files of a SQLite database, if `source` is one of them.
pub fn locate(
    _disk: &dyn ReadDisk,
    _source: &Source,
    _options: &OpenOptions,
) -> Result<Option<Located>> {
    Ok(None)
}

pub fn open(
    _disk: &dyn ReadDisk,
    located: &Located,
    _options: &OpenOptions,
) -> Result<Arc<dyn Log>> {
    Err(Error::new(ErrorKind::NotALog, "this is not a log", "Check the path.")
        .in_file(&located.log))
}
