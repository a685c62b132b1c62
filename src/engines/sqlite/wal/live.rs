//! What goes wrong with a WAL while its application runs: it is deleted, or it grows and grows.

use std::path::{Path, PathBuf};
use std::time::Duration;

use super::layout::Header;
use super::shm::{self, Shm};
use super::snapshot::{FIRST_READER, SHARED_BYTES};
use crate::disk::{DeletedFile, LockHolder, ReadDisk, Source, folder_of, with_suffix};
use crate::engines::sqlite::codes::{
    COPYABLE_WAL, DELETED_WAL, LARGE_WAL, MISSING_WAL, PINNED_WAL,
};
use crate::engines::sqlite::files::{FileNames, SHM, WAL};
use crate::engines::sqlite::locate::is_in_use;
use crate::error::Result;
use crate::logs::{Format, Located, Request};
use crate::record::Finding;
use crate::record::codes::IN_USE;
use crate::{escape, words};

/// By default SQLite checkpoints a WAL of this many frames, and then reuses it.
const CHECKPOINT_FRAMES: u32 = 1000;
const LARGE_FRAMES: usize = 2 * CHECKPOINT_FRAMES as usize;
/// A connection that is just opening has its lock a moment before it has made the WAL.
const TIME_TO_OPEN: Duration = Duration::from_millis(50);

/// Adds to the `findings` of a database in use what is wrong with its WAL.
pub fn add_live_trouble(
    disk: &dyn ReadDisk,
    located: &Located,
    findings: &mut Vec<Finding>,
) -> Result<()> {
    let Some(trouble) = trouble(disk, located)? else { return Ok(()) };
    if trouble.is(DELETED_WAL) {
        // Their own advice is to copy the files or take a snapshot, and both would lack the commits.
        let misleading = findings.iter_mut().filter(|it| it.is(IN_USE) || it.is(MISSING_WAL));
        misleading.for_each(|finding| finding.advise(trouble.typed_advice()));
    }
    findings.push(trouble);
    Ok(())
}

/// What matters more to `request` than that the database is in use.
pub fn obstacle(
    disk: &dyn ReadDisk,
    located: &Located,
    request: Request,
) -> Result<Option<Finding>> {
    if located.driver.format != Format::SqliteWal || !is_in_use(disk, located)? {
        return Ok(None);
    }
    let trouble = trouble(disk, located)?;
    let says = "another process has the database open, so only SQLite can shrink its WAL";
    Ok(match request {
        Request::Truncate => trouble.or_else(|| Some(LARGE_WAL.says(says))),
        _ => trouble.filter(|it| it.is(DELETED_WAL)),
    })
}

fn trouble(disk: &dyn ReadDisk, located: &Located) -> Result<Option<Finding>> {
    let names = FileNames::of_located(disk, located)?;
    let Some(names) = names.filter(|_| located.driver.format == Format::SqliteWal) else {
        return Ok(None);
    };
    // A `-shm` file that cannot be read is not among the companions.
    let found = match deleted(disk, &names)? {
        None if located.companions.contains(&names.side_file(SHM)) => overgrown(disk, &names)?,
        deleted => deleted,
    };
    Ok(found.map(|finding| finding.in_file(&names.side_file(WAL))))
}

fn deleted(disk: &dyn ReadDisk, names: &FileNames) -> Result<Option<Finding>> {
    let Some(database) = Source::open_if_present(disk, &names.database())? else { return Ok(None) };
    if let Some(file) = disk.deleted_beside(database.path(), WAL) {
        let holder = describe(disk, LockHolder::Process(Some(file.process)));
        let copy = copy_commands(disk, database.path(), &file);
        let says = format!(
            "the WAL was deleted while {holder} has it open; to save its commits, copy it with `{copy}`"
        );
        return Ok(Some(COPYABLE_WAL.says(says)));
    }
    let holder_without_wal = || -> Result<_> {
        let holder = sqlite_lock(&database, SHARED_BYTES.start)?;
        let is_gone = Source::open_if_present(disk, &names.side_file(WAL))?.is_none();
        Ok(holder.filter(|_| is_gone))
    };
    let Some(holder) = holder_without_wal()? else { return Ok(None) };
    std::thread::sleep(TIME_TO_OPEN);
    Ok((holder_without_wal()? == Some(holder)).then(|| {
        let holder = describe(disk, holder);
        DELETED_WAL.says(format!("the WAL was deleted or moved while {holder} has it open"))
    }))
}

/// The database comes first: a checkpoint between the two copies then does no harm.
fn copy_commands(disk: &dyn ReadDisk, database: &Path, wal: &DeletedFile) -> String {
    let mut folders = (1..).map(|it| folder_of(database).join(format!("saved-wal.{it}")));
    let folder: PathBuf = folders.find(|it| !disk.is_folder(it)).unwrap_or_default();
    let copy = folder.join(database.file_name().unwrap_or_default());
    let [folder, database, wal, wal_copy, copy] =
        [&folder, database, &wal.path, &with_suffix(&copy, WAL), &copy].map(escape::shell_word);
    format!("mkdir {folder} && cp {database} {copy} && cp {wal} {wal_copy}")
}

fn overgrown(disk: &dyn ReadDisk, names: &FileNames) -> Result<Option<Finding>> {
    let [wal, index] = [WAL, SHM].map(|it| Source::open_if_present(disk, &names.side_file(it)));
    let (Some(wal), Some(index)) = (wal?, index?) else { return Ok(None) };
    let Some(shm) = Shm::parse(&shm::start_of(&index)?) else { return Ok(None) };
    let (size, mut readers) = (wal.size()?, Vec::new());
    // Readers in the first slot use the database alone, so no further frame may be copied into it.
    let marks = [shm.checkpointed].into_iter().chain(shm.read_marks.into_iter().skip(1));
    for (byte, mark) in (FIRST_READER.start..).zip(marks) {
        // A mark stays behind when its reader ends. Only the lock shows that one is there.
        let behind = shm.committed.saturating_sub(mark);
        if behind > CHECKPOINT_FRAMES
            && index.is_read_locked(byte)?
            && let Some(holder) = sqlite_lock(&index, byte)?
        {
            let (holder, frames) = (describe(disk, holder), words::count(behind.into(), "frame"));
            readers.push(format!("{holder} has a read transaction open from {frames} ago"));
        }
    }
    let grown = format!("the WAL has grown to {:.1} MiB", size as f64 / f64::from(1 << 20));
    let header = Header { page_size: shm.page_size(), ..Header::default() };
    Ok(match readers.join(", and ") {
        readers if readers.is_empty() => {
            (size > header.frame_at(LARGE_FRAMES)).then(|| LARGE_WAL.says(grown))
        }
        readers => Some(
            PINNED_WAL.says(format!("{grown}, and no checkpoint can pass a reader: {readers}")),
        ),
    })
}

/// Who holds the byte at `offset`, unless that is a snapshot of walmend's.
fn sqlite_lock(file: &Source, offset: u64) -> Result<Option<LockHolder>> {
    Ok(file.lock_holder(offset)?.filter(|&holder| holder != LockHolder::OpenFile))
}

/// "process 4711 (python3)".
fn describe(disk: &dyn ReadDisk, holder: LockHolder) -> String {
    let LockHolder::Process(Some(id)) = holder else { return "another process".into() };
    let program = disk.program_of(id).map(|name| format!(" ({name})"));
    format!("process {id}{}", program.unwrap_or_default())
}
