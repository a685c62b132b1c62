//! Finds the other files of a database from any one of them.

use std::io::ErrorKind;
use std::path::{Path, PathBuf};
use std::time::Duration;

use super::database::{self, Database};
use super::files::{
    FileNames, JOURNAL, SHM, WAL, open_guess, start_if_present, start_of, start_of_guess, suffix_of,
};
use super::pages::{self, Image};
use super::{JOURNAL_DRIVER, WAL_DRIVER, codes, journal, wal};
use crate::disk::{ReadDisk, SECTOR, Source, folder_of, same_file};
use crate::error::{Error, Result};
use crate::escape;
use crate::logs::Format::{self, SqliteJournal, SqliteWal};
use crate::logs::{Input, Located, LogInfo, OpenOptions};
use crate::record::Finding;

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
    let of_database = || FileNames::of_database(disk, &real_database(disk, path)?);
    let (given, names) = if start.starts_with(database::MAGIC) {
        (None, Some(of_database()?))
    } else if let Some(format) = format_of(&start) {
        (Some(format), FileNames::of_side_file(disk, path, suffix_of(format))?)
    } else if let Some((format, names)) = side_file_by_name(disk, path)? {
        (format, Some(names))
    } else if has_log_beside(disk, source)? {
        (None, Some(of_database()?))
    } else {
        return Ok(None);
    };
    files_of(disk, names, given.map(|format| (format, path.to_owned())), options)
}

/// A database that has neither a header nor a log to be known by.
pub fn probe_headless(
    disk: &dyn ReadDisk,
    input: &Input<'_>,
    options: &OpenOptions,
) -> Result<Option<Located>> {
    // Beside another data file it would be taken for a log, which recovery removes.
    let (Input::File(file), None) = (input, &options.data) else { return Ok(None) };
    if file.size()? % SECTOR != 0 || !pages::has_btree_pages(file)? {
        return Ok(None);
    }
    let names = FileNames::standard(&real_database(disk, file.path())?);
    files_of(disk, Some(names), None, options)
}

/// Refuses a file of no known format that looks like an encrypted database.
pub fn refuse_encrypted(file: &Source) -> Result<()> {
    if file.size()? % SECTOR != 0 || !Image::of_database(file.clone())?.is_all_noise()? {
        return Ok(());
    }
    let message = "this is probably an encrypted SQLite database: it is whole pages of random bytes, with no log beside it";
    Err(Error::new(crate::error::ErrorKind::NotALog, message, codes::DECRYPT).in_file(file.path()))
}

fn files_of(
    disk: &dyn ReadDisk,
    names: Option<FileNames>,
    given: Option<(Format, PathBuf)>,
    options: &OpenOptions,
) -> Result<Option<Located>> {
    let (format, log) = match (&names, given) {
        (Some(names), given) => choose_log(disk, names, given)?,
        (None, Some(log)) => log,
        (None, None) => return Ok(None),
    };
    // Opening reports a -shm file that cannot be read. It is neither locked nor removed.
    let shm = names.as_ref().map(|names| names.side_file(SHM));
    let is_readable = |shm: &PathBuf| matches!(wal::read_shm_start(disk, shm), Ok(Some(_)));
    let mut companions = Vec::from_iter(shm.filter(is_readable));
    if format == SqliteJournal {
        companions.extend(journal::finished_super_journal(disk, &log)?);
    }
    let driver = if format == SqliteWal { &WAL_DRIVER } else { &JOURNAL_DRIVER };
    Ok(Some(Located {
        driver,
        log,
        data: options.data.clone().or(names.map(|names| names.database())),
        companions,
        compressed: None,
    }))
}

/// A hot journal comes first, then a WAL, then a cold journal. Among equals, the `given` log wins.
fn choose_log(
    disk: &dyn ReadDisk,
    names: &FileNames,
    given: Option<(Format, PathBuf)>,
) -> Result<(Format, PathBuf)> {
    if let Some((SqliteJournal, journal)) = &given
        && journal::is_hot(&start_if_present(disk, journal)?)
    {
        return Ok((SqliteJournal, journal.clone()));
    }
    let (journal, wal) = (names.side_file(JOURNAL), names.side_file(WAL));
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
    let database = names.database();
    let is_wal = Database::open(disk, Some(&database))?.prefix.is_some_and(|it| it.is_wal());
    Ok((if is_wal { SqliteWal } else { SqliteJournal }, database))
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
    let names = FileNames::of_database(disk, &real_database(disk, database)?)?;
    for suffix in [JOURNAL, WAL] {
        let log = names.side_file(suffix);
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

/// The warning about a log that was renamed with its database, where SQLite will not look for it.
pub fn renamed_log(
    disk: &dyn ReadDisk,
    names: &FileNames,
    info: &LogInfo,
) -> Result<Option<Finding>> {
    let database = names.database();
    let shown = escape::path(&database);
    if names.has_tail() {
        let says =
            format!("this log was renamed with {shown}, so SQLite would open that without it");
        return Ok((info.last_lsn > 0).then(|| codes::RENAMED_LOG.says(says).in_file(&info.path)));
    }
    let Some(renamed) = FileNames::with_tail(disk, &database)? else { return Ok(None) };
    for log in [JOURNAL, WAL].map(|suffix| renamed.side_file(suffix)) {
        if format_of(&start_of_guess(disk, &log)?).is_some() {
            let says = format!(
                "{} seems to have been renamed with {shown}, but is not read: that database has a newer log of its own",
                escape::path(&log)
            );
            return Ok(Some(codes::UNREAD_RENAMED_LOG.says(says).in_file(&log)));
        }
    }
    Ok(None)
}

/// Whether `database` was written well after `log`. Copying the two one by one leaves a short gap.
pub fn is_written_after(disk: &dyn ReadDisk, database: &Path, log: &Path) -> Result<bool> {
    const COPYING: Duration = Duration::from_secs(1);
    let modified = |path| disk.modified(path).map_err(|cause| Error::io("read", path, cause));
    let gap = modified(database)?.zip(modified(log)?).map(|(data, log)| data.duration_since(log));
    Ok(matches!(gap, Some(Ok(gap)) if gap > COPYING))
}

/// Recognises a side file that has no magic number, because it is empty, cold or damaged.
/// The `-shm` file has no format.
fn side_file_by_name(
    disk: &dyn ReadDisk,
    path: &Path,
) -> Result<Option<(Option<Format>, FileNames)>> {
    for format in [Some(SqliteWal), Some(SqliteJournal), None] {
        if let Some(names) = FileNames::of_side_file(disk, path, format.map_or(SHM, suffix_of))?
            && let Some(database) = open_guess(disk, &names.database())?
            && (database.size()? % SECTOR == 0 || start_of(&database)?.starts_with(database::MAGIC))
        {
            return Ok(Some((format, names)));
        }
    }
    Ok(None)
}

/// Whether a file with no magic is an encrypted, empty or damaged database, to judge by its log.
fn has_log_beside(disk: &dyn ReadDisk, source: &Source) -> Result<bool> {
    let database = real_database(disk, source.path())?;
    let is_whole_pages = source.size()? % SECTOR == 0;
    let names = match is_whole_pages {
        true => FileNames::of_database(disk, &database)?,
        false => FileNames::standard(&database),
    };
    for suffix in [WAL, JOURNAL] {
        let start = start_of_guess(disk, &names.side_file(suffix))?;
        if format_of(&start).is_some() || (is_whole_pages && !start.is_empty()) {
            return Ok(true);
        }
    }
    Ok(false)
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
