//! Finds the other files of a database from any one of them.

use std::io::ErrorKind;
use std::path::{Path, PathBuf};

use super::database::{self, Database};
use super::files::{JOURNAL, SHM, WAL, database_of, start_if_present, start_of, without_suffix};
use super::{JOURNAL_DRIVER, WAL_DRIVER, journal, wal};
use crate::disk::{ReadDisk, SECTOR, Source, folder_of, same_file, with_suffix};
use crate::error::{Error, Result};
use crate::format::Format::{self, SqliteJournal, SqliteWal};
use crate::format::{Input, Located, LogInfo, OpenOptions};

/// The files of a SQLite database, if `input` is one of them.
/// If it has no log, the database is given as the log.
pub fn probe(
    disk: &dyn ReadDisk,
    input: &Input<'_>,
    options: &OpenOptions,
) -> Result<Option<Located>> {
    let Input::File(source) = input else { return Ok(None) };
    let path = source.path();
    let start = start_of(source)?;
    let (log, database) = if start.starts_with(database::MAGIC) {
        (None, Some(real_database(disk, path)?))
    } else if let Some(format) = format_of(&start) {
        (Some((format, path.to_owned())), database_of(path, format))
    } else if let Some(database) = database_by_name(disk, path)? {
        let mut formats = [SqliteWal, SqliteJournal].into_iter();
        let named = formats.find(|&format| database_of(path, format).is_some());
        (named.map(|format| (format, path.to_owned())), Some(database))
    } else if has_log_beside(disk, source)? {
        (None, Some(real_database(disk, path)?))
    } else {
        return Ok(None);
    };

    let (format, log) = match (&database, log) {
        (Some(database), given) => choose_log(disk, database, given)?,
        (None, Some(log)) => log,
        (None, None) => return Ok(None),
    };
    // Opening reports a -shm file that cannot be read. It is neither locked nor removed.
    let shm = database.as_ref().map(|database| with_suffix(database, SHM));
    let is_readable = |shm: &PathBuf| matches!(wal::read_shm_start(disk, shm), Ok(Some(_)));
    let mut companions = Vec::from_iter(shm.filter(is_readable));
    if format == SqliteJournal {
        companions.extend(journal::finished_super_journal(disk, &log)?);
    }
    let driver = if format == SqliteWal { &WAL_DRIVER } else { &JOURNAL_DRIVER };
    Ok(Some(Located {
        driver,
        log,
        data: options.data.clone().or(database),
        companions,
        compressed: None,
    }))
}

/// A hot journal comes first, then a WAL, then a cold journal. Among equals, the `given` log wins.
fn choose_log(
    disk: &dyn ReadDisk,
    database: &Path,
    given: Option<(Format, PathBuf)>,
) -> Result<(Format, PathBuf)> {
    if let Some((SqliteJournal, journal)) = &given
        && journal::is_hot(&start_if_present(disk, journal)?)
    {
        return Ok((SqliteJournal, journal.clone()));
    }
    let (journal, wal) = (with_suffix(database, JOURNAL), with_suffix(database, WAL));
    let journal_start = start_if_present(disk, &journal)?;
    if journal::is_hot(&journal_start) {
        return Ok((SqliteJournal, journal));
    }
    if let Some(wal @ (SqliteWal, _)) = given {
        return Ok(wal);
    }
    if !start_if_present(disk, &wal)?.is_empty() {
        return Ok((SqliteWal, wal));
    }
    if !journal_start.is_empty() {
        return Ok((SqliteJournal, journal));
    }
    let is_wal = Database::open(disk, Some(database))?.prefix.is_some_and(|it| it.is_wal());
    Ok((if is_wal { SqliteWal } else { SqliteJournal }, database.to_owned()))
}

/// Whether `source`, the located log, is only the database standing in for one.
pub fn has_no_log(source: &Source, located: &Located) -> Result<bool> {
    Ok(located.data.as_ref() == Some(&located.log)
        || start_of(source)?.starts_with(database::MAGIC))
}

pub fn is_in_use(disk: &dyn ReadDisk, located: &Located) -> Result<bool> {
    for path in located.data.iter().chain(&located.companions) {
        if let Some(file) = Source::open_if_present(disk, path)?
            && file.is_locked()?
        {
            return Ok(true);
        }
    }
    Ok(false)
}

/// A hot journal or a WAL beside `database` that is not among the logs being read.
pub fn other_log(disk: &dyn ReadDisk, database: &Path, info: &LogInfo) -> Result<Option<PathBuf>> {
    let database = real_database(disk, database)?;
    for suffix in [JOURNAL, WAL] {
        let log = with_suffix(&database, suffix);
        let start = start_if_present(disk, &log)?;
        let counts = if suffix == WAL { !start.is_empty() } else { journal::is_hot(&start) };
        let mut ours = info.next_log.iter().chain([&info.path]);
        if counts && !ours.any(|ours| same_file(disk, ours, &log)) {
            return Ok(Some(log));
        }
    }
    Ok(None)
}

fn format_of(start: &[u8]) -> Option<Format> {
    let journal = journal::has_magic(start).then_some(SqliteJournal);
    wal::has_magic(start).then_some(SqliteWal).or(journal)
}

/// The database of a side file that has no magic number, because it is empty, cold or damaged.
fn database_by_name(disk: &dyn ReadDisk, path: &Path) -> Result<Option<PathBuf>> {
    let database = [WAL, JOURNAL, SHM].into_iter().find_map(|suffix| without_suffix(path, suffix));
    let source = match database.map(|database| Source::open(disk, &database)) {
        Some(Err(error)) if is_no_file(&error) => return Ok(None),
        Some(source) => source?,
        None => return Ok(None),
    };
    let fits = source.size()? % SECTOR == 0 || start_of(&source)?.starts_with(database::MAGIC);
    Ok(fits.then(|| source.path().to_owned()))
}

/// Whether a file with no magic is an encrypted, empty or damaged database, to judge by its log.
fn has_log_beside(disk: &dyn ReadDisk, source: &Source) -> Result<bool> {
    let database = real_database(disk, source.path())?;
    let is_whole_pages = source.size()? % SECTOR == 0;
    for suffix in [WAL, JOURNAL] {
        let start = match start_if_present(disk, &with_suffix(&database, suffix)) {
            Err(error) if is_no_file(&error) => continue,
            start => start?,
        };
        if format_of(&start).is_some() || (is_whole_pages && !start.is_empty()) {
            return Ok(true);
        }
    }
    Ok(false)
}

/// Whether a name that was only guessed turns out not to be that of an ordinary file.
fn is_no_file(error: &Error) -> bool {
    use ErrorKind::*;
    let kinds = [NotFound, IsADirectory, NotADirectory, InvalidInput, InvalidFilename];
    kinds.into_iter().any(|kind| error.is_io(kind))
}

/// SQLite follows a symbolic link, and keeps its side files beside the real database.
fn real_database(disk: &dyn ReadDisk, path: &Path) -> Result<PathBuf> {
    let resolve = |path: &Path| match disk.resolve(path) {
        // Standard input has a name that leads nowhere.
        Err(cause) if cause.kind() == ErrorKind::NotFound => Ok(None),
        real => real.map(Some).map_err(|cause| Error::io("open", path, cause)),
    };
    let Some(real) = resolve(path)?.filter(|real| real != path) else { return Ok(path.to_owned()) };
    let in_place = resolve(folder_of(path))?.zip(path.file_name());
    let is_link = in_place.is_some_and(|(folder, name)| real != folder.join(name));
    Ok(if is_link { real } else { path.to_owned() })
}
