//! Opens the older copy of a database that `--from-backup` names.

use std::path::Path;

use super::database::Database;
use super::{SqliteLog, locate};
use crate::disk::{ReadDisk, Source, same_file};
use crate::error::{Error, ErrorKind, Result};
use crate::logs::{Input, OpenOptions};
use crate::record::Catalog;
use crate::rows::Transaction;

const NAME_A_COPY: &str = "Name an older copy of the database file. Unpack it first if it is compressed, and load it with `sqlite3 old.db < FILE` if it is SQL text.";

/// Names the one transaction that stands for all that has changed since the backup.
pub fn catalog() -> Result<Catalog> {
    let mut catalog = Catalog::default();
    catalog.add_transaction(Transaction::OUTSIDE_THE_LOG, "backup").map(|()| catalog)
}

/// A log beside the backup counts as part of it.
pub fn open(disk: &dyn ReadDisk, path: &Path, of: &SqliteLog) -> Result<SqliteLog> {
    let refuse = |kind, message| Err(Error::new(kind, message, NAME_A_COPY).in_file(path));
    let options = OpenOptions { progress: of.options.progress.clone(), ..OpenOptions::default() };
    let located = match disk.is_folder(path) {
        true => None,
        false => locate::probe(disk, &Input::File(Source::open(disk, path)?), &options)?,
    };
    let Some(located) = located else {
        return refuse(ErrorKind::NotALog, "this backup is not a SQLite database");
    };
    if located.data.iter().zip(&of.info.data_path).any(|(old, new)| same_file(disk, old, new)) {
        return refuse(ErrorKind::Usage, "this is the database itself, and not a backup of it");
    }
    SqliteLog::open(disk, &located, &options, Database::open(disk, located.data.as_deref())?)
}
