//! Freezes a database that is in use, by the read locks that SQLite's own readers take.
//!
//! While they are held, other processes read and commit as usual. But no checkpoint writes to the
//! database and the WAL is not restarted, so neither changes up to the last commit.

use std::ops::Range;
use std::path::Path;
use std::time::{Duration, Instant};

use super::layout::Header;
use super::shm::{self, Shm};
use crate::disk::{ReadDisk, Source, View, WHOLE_FILE};
use crate::engines::sqlite::files::{FileNames, SHM, WAL};
use crate::error::Result;
use crate::logs::{Format, Located};

/// In the database. The last connection to close needs these to itself to delete the WAL.
pub const SHARED_BYTES: Range<u64> = 0x4000_0002..0x4000_0200;
/// In the `-shm` file. A checkpoint needs the first reader's slot to itself to copy pages.
pub const FIRST_READER: Range<u64> = 123..124;
/// A restart of the WAL needs all the other slots, so any one stops it.
const LAST_READER: Range<u64> = 127..128;
/// Every connection read-locks this byte. One that finds it free rebuilds the `-shm` file, which
/// after a crash may be out of date. So walmend never locks it.
const CONNECTED_BYTE: u64 = 128;

/// How long to wait for a checkpoint to end.
const MAX_WAIT: Duration = Duration::from_secs(30);

/// The database, the WAL and the `-shm` file as of the last commit. `None` if no process has the
/// database open in WAL mode, one keeps it to itself, or its WAL has been deleted.
pub fn take_snapshot(disk: &dyn ReadDisk, located: &Located) -> Result<Option<Vec<Source>>> {
    let Some(names) = live_database(disk, located)? else { return Ok(None) };
    let Some(database) = Source::open_if_present(disk, &names.database())? else { return Ok(None) };
    if !database.try_lock_shared(SHARED_BYTES)? {
        return Ok(None);
    }
    // These are opened after the lock is taken, because until then SQLite may delete and recreate
    // them.
    let [wal, index] = [WAL, SHM].map(|it| Source::open_if_present(disk, &names.side_file(it)));
    let (Some(wal), Some(index)) = (wal?, index?) else { return Ok(None) };
    // A later connection may have made a new WAL, which lacks the commits.
    if disk.deleted_beside(database.path(), WAL).is_some() {
        return Ok(None);
    }
    let deadline = Instant::now() + MAX_WAIT;
    while index.is_read_locked(CONNECTED_BYTE)? && Instant::now() < deadline {
        if index.try_lock_shared(LAST_READER)? && index.try_lock_shared(FIRST_READER)? {
            let index_start = shm::start_of(&index)?;
            // A commit may be changing the header, which then fails its checksum.
            if let Some(shm) = Shm::parse(&index_start) {
                let locks = [database.clone(), index.clone()];
                let view = || View::default().holding(&locks);
                return Ok(Some(vec![
                    view().then(&database, 0..database.size()?).named(database.path()),
                    view().then(&wal, 0..committed_length(&shm)).named(wal.path()),
                    view().then_bytes(index_start).named(index.path()),
                ]));
            }
        }
        std::thread::sleep(Duration::from_millis(1));
    }
    Ok(None)
}

/// Frames after the last commit may still be overwritten. With no commit, so may the header.
fn committed_length(shm: &Shm) -> u64 {
    let header = Header { page_size: shm.page_size(), ..Header::default() };
    if shm.committed == 0 { 0 } else { header.frame_at(shm.committed as usize) }
}

/// The files of the located WAL, if another process is connected to them through the `-shm` file.
pub fn live_database(disk: &dyn ReadDisk, located: &Located) -> Result<Option<FileNames>> {
    // A `-shm` file that cannot be read is not among the companions.
    let index = located.companions.first().filter(|_| located.driver.format == Format::SqliteWal);
    match index.map(|index| Source::open_if_present(disk, index)).transpose()?.flatten() {
        Some(index) if index.is_read_locked(CONNECTED_BYTE)? => {
            FileNames::of_located(disk, located)
        }
        _ => Ok(None),
    }
}

/// The bytes to lock in a file of a database that is not in use.
pub fn bytes_to_lock(path: &Path) -> Range<u64> {
    if path.as_os_str().as_encoded_bytes().ends_with(SHM.as_bytes()) {
        0..CONNECTED_BYTE
    } else {
        WHOLE_FILE
    }
}
