//! Logs in textbook notation.

mod lines;

use std::path::Path;
use std::sync::Arc;

pub use lines::{Encoding, Line, Lines};

use super::{Log, OpenOptions};
use crate::disk::ReadDisk;
use crate::error::{Error, ErrorKind, Result};

pub fn open(_disk: &dyn ReadDisk, path: &Path, _options: &OpenOptions) -> Result<Arc<dyn Log>> {
    Err(Error::new(ErrorKind::NotALog, "this is not a log", "Check the path.").in_file(path))
}
