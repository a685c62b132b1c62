//! Finds the other files of a database from any one of them.

use std::ffi::OsStr;
use std::os::unix::ffi::OsStrExt;
use std::path::{Path, PathBuf};

use super::database::{self, Database};
use super::{journal, wal};
use crate::disk::{ReadDisk, SECTOR, Source, folder_of, with_suffix};
use crate::error::Result;
use crate::format::{Format, Located, Medium, OpenOptions};

pub const WAL: &str = "-wal";
pub const SHM: &str = "-shm";
pub const JOURNAL: &str = "-journal";

/// The files of a SQLite database, if `source` is one of them.
///
/// A hot journal comes before a WAL, as it does for SQLite. With no log at all, the database stands
/// in for it.
pub fn locate(
    disk: &dyn ReadDisk,
    source: &Source,
    options: &OpenOptions,
) -> Result<Option<Located>> {
    let path = source.path();
    let start = start_of(source)?;
    let format = format_of(&start);
    let (log, database) = if start.starts_with(database::MAGIC) {
        (None, Some(real_database(disk, path)))
    } else if let Some(format) = format {
        (Some((format, path.to_owned())), without_suffix(path, suffix_of(format)))
    } else if let Some(database) = database_by_name(disk, path)? {
        let named = [Format::SqliteWal, Format::SqliteJournal]
            .into_iter()
            .find(|&format| without_suffix(path, suffix_of(format)).is_some());
        (named.map(|format| (format, path.to_owned())), Some(database))
    } else if has_log_beside(disk, source)? {
        (None, Some(real_database(disk, path)))
    } else {
        return Ok(None);
    };

    let (format, log) = match (&database, log) {
        (Some(database), given) => choose_log(disk, database, given)?,
        (None, Some(log)) => log,
        (None, None) => return Ok(None),
    };
    let mut companions = Vec::new();
    if let Some(shm) = database.as_ref().map(|database| with_suffix(database, SHM)) {
        companions.extend(Source::open_if_present(disk, &shm)?.map(|_| shm));
    }
    if format == Format::SqliteJournal {
        companions.extend(journal::finished_super_journal(disk, &log)?);
    }
    Ok(Some(Located { format, log, data: options.data.clone().or(database), companions }))
}

/// The log that SQLite would deal with first, unless the user gave one that it may not yield to.
fn choose_log(
    disk: &dyn ReadDisk,
    database: &Path,
    given: Option<(Format, PathBuf)>,
) -> Result<(Format, PathBuf)> {
    if let Some((Format::SqliteJournal, journal)) = &given
        && journal::is_hot(&start_if_present(disk, journal)?)
    {
        return Ok((Format::SqliteJournal, journal.clone()));
    }
    let (journal, wal) = (with_suffix(database, JOURNAL), with_suffix(database, WAL));
    let journal_start = start_if_present(disk, &journal)?;
    if journal::is_hot(&journal_start) {
        return Ok((Format::SqliteJournal, journal));
    }
    if let Some(wal @ (Format::SqliteWal, _)) = given {
        return Ok(wal);
    }
    if !start_if_present(disk, &wal)?.is_empty() {
        return Ok((Format::SqliteWal, wal));
    }
    if !journal_start.is_empty() {
        return Ok((Format::SqliteJournal, journal));
    }
    let is_wal = Database::open(disk, Some(database))?.header().is_some_and(|it| it.is_wal());
    Ok((if is_wal { Format::SqliteWal } else { Format::SqliteJournal }, database.to_owned()))
}

/// Whether `source`, the located log, is only the database standing in for one.
pub fn has_no_log(source: &Source, located: &Located) -> Result<bool> {
    Ok(located.data.as_ref() == Some(&located.log)
        || start_of(source)?.starts_with(database::MAGIC))
}

pub fn is_in_use(disk: &dyn ReadDisk, located: &Located) -> bool {
    let mut files = located.data.iter().chain(&located.companions);
    files.any(|path| Source::open(disk, path).is_ok_and(|file| file.is_locked()))
}

/// `path` without `suffix`, if it ends so and a file name is left.
pub fn without_suffix(path: &Path, suffix: &str) -> Option<PathBuf> {
    let stem = path.as_os_str().as_bytes().strip_suffix(suffix.as_bytes())?;
    (!stem.is_empty() && !stem.ends_with(b"/")).then(|| OsStr::from_bytes(stem).into())
}

/// The first bytes of the file; none if it is absent.
pub fn start_if_present(disk: &dyn ReadDisk, path: &Path) -> Result<Vec<u8>> {
    Source::open_if_present(disk, path)?.map_or(Ok(Vec::new()), |source| start_of(&source))
}

fn start_of(source: &Source) -> Result<Vec<u8>> {
    Medium::new(source.clone())?.read_vec(0, database::MAGIC.len() as u64)
}

fn format_of(start: &[u8]) -> Option<Format> {
    let journal = journal::has_magic(start).then_some(Format::SqliteJournal);
    wal::has_magic(start).then_some(Format::SqliteWal).or(journal)
}

fn suffix_of(format: Format) -> &'static str {
    if format == Format::SqliteWal { WAL } else { JOURNAL }
}

/// The database of a side file that its content does not give away: it is empty, cold or damaged.
fn database_by_name(disk: &dyn ReadDisk, path: &Path) -> Result<Option<PathBuf>> {
    let database = [WAL, JOURNAL, SHM].into_iter().find_map(|suffix| without_suffix(path, suffix));
    let Some(Ok(source)) = database.map(|database| Source::open(disk, &database)) else {
        return Ok(None);
    };
    let fits = source.size()? % SECTOR == 0 || start_of(&source)?.starts_with(database::MAGIC);
    Ok(fits.then(|| source.path().to_owned()))
}

/// Whether a file with no magic is an encrypted, empty or damaged database, to judge by its log.
fn has_log_beside(disk: &dyn ReadDisk, source: &Source) -> Result<bool> {
    let database = real_database(disk, source.path());
    let is_whole_pages = source.size()? % SECTOR == 0;
    Ok([WAL, JOURNAL].into_iter().any(|suffix| {
        let start = start_if_present(disk, &with_suffix(&database, suffix)).unwrap_or_default();
        format_of(&start).is_some() || (is_whole_pages && !start.is_empty())
    }))
}

/// SQLite follows a symbolic link, and keeps its side files beside the real database.
fn real_database(disk: &dyn ReadDisk, path: &Path) -> PathBuf {
    let in_place = disk.resolve(folder_of(path)).ok().zip(path.file_name());
    match (disk.resolve(path), in_place) {
        (Ok(real), Some((folder, name))) if real != path && real != folder.join(name) => real,
        _ => path.to_owned(),
    }
}
