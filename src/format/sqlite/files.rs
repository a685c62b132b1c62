//! The names of a database's side files, and their first bytes.

use std::path::{Path, PathBuf, is_separator};

use super::database;
use crate::disk::platform::path_from_bytes;
use crate::disk::{ReadDisk, Source};
use crate::error::Result;
use crate::format::{BadSectorReader, Format};

pub const WAL: &str = "-wal";
pub const SHM: &str = "-shm";
pub const JOURNAL: &str = "-journal";

/// The database that SQLite pairs with `log`, if that has the name of a log of `format`.
pub fn database_of(log: &Path, format: Format) -> Option<PathBuf> {
    without_suffix(log, if format == Format::SqliteWal { WAL } else { JOURNAL })
}

/// `path` without `suffix`, if it ends so and a file name is left.
pub fn without_suffix(path: &Path, suffix: &str) -> Option<PathBuf> {
    let stem = path.as_os_str().as_encoded_bytes().strip_suffix(suffix.as_bytes())?;
    (!is_separator(char::from(*stem.last()?))).then(|| path_from_bytes(stem))
}

/// The first bytes of the file; none if it is absent.
pub fn start_if_present(disk: &dyn ReadDisk, path: &Path) -> Result<Vec<u8>> {
    Source::open_if_present(disk, path)?.map_or(Ok(Vec::new()), |source| start_of(&source))
}

/// The first bytes of the file. A bad first sector gives noise, which matches no magic number and
/// makes a journal hot, so that opening reports it. A read that fails only once is an error here.
pub fn start_of(source: &Source) -> Result<Vec<u8>> {
    source.read_vec(0, database::MAGIC.len()).or_else(|error| {
        let reader = BadSectorReader::new(source.clone())?;
        let noise = reader.read_vec(0, database::MAGIC.len() as u64)?;
        reader.unreadable_in(0..1).map(|_| noise).ok_or(error)
    })
}
