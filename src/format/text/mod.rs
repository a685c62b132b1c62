//! Logs in textbook notation.

use std::path::Path;
use std::sync::Arc;

use super::{Log, OpenOptions};
use crate::disk::ReadDisk;
use crate::error::{Error, ErrorKind, Result};

pub fn open(_disk: &dyn ReadDisk, path: &Path, _options: &OpenOptions) -> Result<Arc<dyn Log>> {
    Err(Error::new(ErrorKind::NotALog, "this is not a log", "Check the path.").in_file(path))
}
