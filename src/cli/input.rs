//! Opens the log of a command that only reads.

use std::path::Path;
use std::sync::Arc;

use crate::disk::RealDisk;
use crate::error::Result;
use crate::format::{self, Log, OpenOptions};

/// Opens the log at `path`, or on standard input if `path` is `-`.
pub fn open(path: &Path, options: &OpenOptions) -> Result<Arc<dyn Log>> {
    format::open(&RealDisk, path, options)
}
