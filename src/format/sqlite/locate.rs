//! Finds the other files of a database from any one of them.

use std::ffi::OsStr;
use std::io::ErrorKind;
use std::os::unix::ffi::OsStrExt;
use std::path::{Path, PathBuf};

use super::database::{self, Database};
use super::{JOURNAL_DRIVER, WAL_DRIVER, journal, wal};
use crate::disk::{ReadDisk, SECTOR, Source, folder_of, same_file, with_suffix};
use crate::error::{Error, Result};
use crate::format::{BadSectorReader, Format, Input, Located, LogInfo, OpenOptions};

pub const WAL: &str = "-wal";
pub const SHM: &str = "-shm";
pub const JOURNAL: &str = "-journal";

/// The files of a SQLite database, if `input` is one of them.
///
/// A hot journal comes before a WAL, as it does for SQLite. With no log at all, the database stands
/// in for it.
pub fn probe(
    disk: &dyn ReadDisk,
    input: &Input<'_>,
    options: &OpenOptions,
) -> Result<Option<Located>> {
    let Input::File(source) = input else { return Ok(None) };
    let path = source.path();
    let start = start_of(source)?;
    let format = format_of(&start);
    let (log, database) = if start.starts_with(database::MAGIC) {
        (None, Some(real_database(disk, path)?))
    } else if let Some(format) = format {
        (Some((format, path.to_owned())), without_suffix(path, suffix_of(format)))
    } else if let Some(database) = database_by_name(disk, path)? {
        let named = [Format::SqliteWal, Format::SqliteJournal]
            .into_iter()
            .find(|&format| without_suffix(path, suffix_of(format)).is_some());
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
    if format == Format::SqliteJournal {
        companions.extend(journal::finished_super_journal(disk, &log)?);
    }
    let driver = if format == Format::SqliteWal { &WAL_DRIVER } else { &JOURNAL_DRIVER };
    Ok(Some(Located { driver, log, data: options.data.clone().or(database), companions }))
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
    let is_wal = Database::open(disk, Some(database))?.prefix().is_some_and(|it| it.is_wal());
    Ok((if is_wal { Format::SqliteWal } else { Format::SqliteJournal }, database.to_owned()))
}

/// Whether `source`, the located log, is only the database standing in for one.
pub fn has_no_log(source: &Source, located: &Located) -> Result<bool> {
    Ok(located.data.as_ref() == Some(&located.log)
        || start_of(source)?.starts_with(database::MAGIC))
}

/// Where the database's logs are, or would appear.
pub fn side_files(located: &Located) -> Vec<PathBuf> {
    let database = without_suffix(&located.log, suffix_of(located.driver.format));
    let database = database.as_ref().unwrap_or(&located.log);
    [WAL, JOURNAL].map(|suffix| with_suffix(database, suffix)).into()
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

/// Whether the data file is one that SQLite would not pair with this log.
pub fn is_other_database(disk: &dyn ReadDisk, located: &Located) -> bool {
    let own = without_suffix(&located.log, suffix_of(located.driver.format));
    let own = own.as_ref().unwrap_or(&located.log);
    located.data.as_ref().is_some_and(|data| data != own && !same_file(disk, data, own))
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

/// `path` without `suffix`, if it ends so and a file name is left.
pub fn without_suffix(path: &Path, suffix: &str) -> Option<PathBuf> {
    let stem = path.as_os_str().as_bytes().strip_suffix(suffix.as_bytes())?;
    (!stem.is_empty() && !stem.ends_with(b"/")).then(|| OsStr::from_bytes(stem).into())
}

/// The first bytes of the file; none if it is absent.
pub fn start_if_present(disk: &dyn ReadDisk, path: &Path) -> Result<Vec<u8>> {
    Source::open_if_present(disk, path)?.map_or(Ok(Vec::new()), |source| start_of(&source))
}

/// A first sector that stays unreadable gives noise, which matches no magic number and makes a
/// journal hot. Opening that file then reports the sector. A failure that passes is an error here.
fn start_of(source: &Source) -> Result<Vec<u8>> {
    source.read_vec(0, database::MAGIC.len()).or_else(|error| {
        let reader = BadSectorReader::new(source.clone())?;
        let noise = reader.read_vec(0, database::MAGIC.len() as u64)?;
        reader.unreadable_in(0..1).map(|_| noise).ok_or(error)
    })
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
