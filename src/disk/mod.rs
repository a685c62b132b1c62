//! All file access: one small positional interface, split so that looking cannot write.
//!
//! Implementations behave like the system calls they stand for: a read or write may be short, and
//! nothing is durable until it is synced. [`Source`] and [`LockedFile`] add the retry loops and name the
//! file in errors; the rest of the crate uses those.

mod background_sync;
mod block_hashes;
mod changes;
mod checked;
mod dirty;
mod edit;
mod handle;
mod interlock;
mod new_file;
mod on_demand;
mod paths;
pub mod platform;
mod processes;
mod real;
mod scratch;
#[cfg(any(test, feature = "cli", feature = "internals"))]
// `simulate` uses part of it; its faults are for the tests.
#[cfg_attr(not(feature = "internals"), allow(dead_code, unused_imports))]
pub mod sim;
mod snapshot;
mod status;
mod view;
mod write_set;

use std::io;
use std::ops::Range;
use std::path::{Path, PathBuf};
use std::sync::Arc;
use std::time::SystemTime;

pub use background_sync::{BackgroundSync, Cache};
pub use changes::{Action, FileChange};
pub use checked::CheckedDisk;
pub use dirty::DirtyBytes;
pub use edit::{FileEdit, InPlaceEdit, Witness};
pub use handle::{LockedFile, Source};
pub use interlock::Interlock;
pub use new_file::{NewFile, is_temporary};
pub use paths::{folder_of, planned_name, relative_name, same_file, with_suffix};
pub use processes::{DeletedFile, LockHolder, Process};
pub use real::RealDisk;
pub use scratch::{ScratchFile, scratch_file};
pub use snapshot::SnapshotDisk;
pub use status::{Permissions, Space};
pub use view::View;
pub use write_set::WriteSet;

use crate::error::{Error, Result};

/// The unit that a disk writes, loses or fails to read as a whole.
pub const SECTOR: u64 = 512;

/// The range that locks a file from its start to its end, however it grows.
pub const WHOLE_FILE: Range<u64> = 0..i64::MAX as u64;

/// An open file that can only be read.
pub trait ReadFile: Send + Sync {
    /// Reads at `offset`; 0 means the end of the file.
    fn read_at(&self, buffer: &mut [u8], offset: u64) -> io::Result<usize>;

    fn size(&self) -> io::Result<u64>;

    /// Whether another handle holds a lock on any byte of the file.
    fn is_locked(&self) -> io::Result<bool> {
        Ok(false)
    }

    /// Whether another handle holds a read lock, and none a write lock, on the byte at `offset`.
    fn is_read_locked(&self, _offset: u64) -> io::Result<bool> {
        Ok(false)
    }

    /// One of the others that hold a lock on the byte at `offset`. `None` also where the system
    /// cannot tell without taking the lock.
    fn lock_holder(&self, _offset: u64) -> io::Result<Option<LockHolder>> {
        Ok(None)
    }

    /// Keeps writers' locks off `bytes` until this handle is dropped; `false` if one is held.
    fn try_lock_shared(&self, _bytes: Range<u64>) -> io::Result<bool> {
        Ok(true)
    }

    /// How many names the file has.
    fn link_count(&self) -> io::Result<u64> {
        Ok(1)
    }

    /// The first offset from `offset` on that may hold anything but zeros, to skip sparse holes.
    fn next_data(&self, offset: u64) -> u64 {
        offset
    }
}

/// An open file that can be changed.
pub trait WriteFile: ReadFile {
    fn write_at(&self, bytes: &[u8], offset: u64) -> io::Result<usize>;

    fn set_size(&self, size: u64) -> io::Result<()>;

    /// Makes the content and length durable.
    fn sync(&self) -> io::Result<()>;

    /// Drops the file's clean pages from the page cache, so that reads show what the disk holds.
    fn forget_cached(&self) {}

    /// Locks the whole file until this handle is dropped; `false` if another holds any part.
    fn try_lock(&self) -> io::Result<bool>;

    /// What [`Disk::create`] could not give the file, such as "owner 33".
    fn lost_attributes(&self) -> Vec<String> {
        Vec::new()
    }

    /// Random bytes for a new log's identity. A simulated disk gives repeatable ones.
    fn random_bytes(&self) -> [u8; 16] {
        system_random_bytes()
    }
}

fn system_random_bytes() -> [u8; 16] {
    use std::hash::{BuildHasher, RandomState};
    // The standard library seeds these hashers from the operating system.
    let word = || u128::from(RandomState::new().hash_one(std::time::SystemTime::now()));
    ((word() << 64) | word()).to_le_bytes()
}

/// A file system that can only be looked at.
pub trait ReadDisk: Send + Sync {
    fn open_read(&self, path: &Path) -> io::Result<Arc<dyn ReadFile>>;

    /// The path of an existing file or folder with every symbolic link followed.
    fn resolve(&self, path: &Path) -> io::Result<PathBuf> {
        Ok(path.to_owned())
    }

    /// The paths in `folder`, sorted.
    fn list_folder(&self, _folder: &Path) -> io::Result<Vec<PathBuf>> {
        Err(io::ErrorKind::NotADirectory.into())
    }

    fn is_folder(&self, _path: &Path) -> bool {
        false
    }

    fn is_symlink(&self, _path: &Path) -> io::Result<bool> {
        Ok(false)
    }

    /// Where the symbolic link at `path` leads, as it is written in the link.
    fn link_target(&self, _path: &Path) -> io::Result<PathBuf> {
        Err(io::ErrorKind::Unsupported.into())
    }

    /// `None` on a system or a disk that has no Unix permissions.
    fn permissions(&self, _path: &Path) -> io::Result<Option<Permissions>> {
        Ok(None)
    }

    /// The room on the file system that holds `path`. `None` on a disk that does not say.
    fn space(&self, _path: &Path) -> io::Result<Option<Space>> {
        Ok(None)
    }

    /// When the file was last written. `None` on a disk that keeps no times.
    fn modified(&self, _path: &Path) -> io::Result<Option<SystemTime>> {
        Ok(None)
    }

    /// The live processes whose program has one of these names. It fails where that cannot be told.
    fn processes_named(&self, _names: &[&str]) -> io::Result<Vec<Process>> {
        Err(io::ErrorKind::Unsupported.into())
    }

    /// The name of the program that a process runs, if the system tells.
    fn program_of(&self, _process: u32) -> Option<String> {
        None
    }

    /// A deleted file that was named as `path` with `suffix`, and that a process with a lock on
    /// `path` has open. `None` also where the system hides that.
    fn deleted_beside(&self, _path: &Path, _suffix: &str) -> Option<DeletedFile> {
        None
    }

    /// A handle on the disk that an open log can keep, to open its many files as it needs them.
    fn share(&self) -> Option<Arc<dyn ReadDisk>> {
        None
    }

    /// As [`Self::share`], for files that another program may be writing. The caller must see to
    /// it that what it relies on reads the same each time.
    fn share_unchecked(&self) -> Option<Arc<dyn ReadDisk>> {
        self.share()
    }
}

/// What a rename does when the new name is taken.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub enum IfExists {
    Replace,
    Fail,
}

/// Who may use a new file. The default leaves that to the system.
#[derive(Debug, Clone, Copy, Default)]
pub struct Access<'a> {
    /// The file or folder whose owner, group, permissions and ACL it takes. A file takes no
    /// right to execute from a folder.
    pub like: Option<&'a Path>,
    /// The other files whose bytes it holds. It is no more readable than any of them.
    pub sources: &'a [&'a Path],
}

impl<'a> Access<'a> {
    pub fn like(model: &'a Path) -> Self {
        Self { like: Some(model), sources: &[] }
    }
}

/// A file system that can be changed. Names are durable only after [`Disk::sync_folder`].
pub trait Disk: ReadDisk {
    fn open_write(&self, path: &Path) -> io::Result<Arc<dyn WriteFile>>;

    /// Creates a file that must not exist yet.
    fn create(&self, path: &Path, access: Access<'_>) -> io::Result<Arc<dyn WriteFile>>;

    fn rename(&self, from: &Path, to: &Path, if_exists: IfExists) -> io::Result<()>;

    fn remove(&self, path: &Path) -> io::Result<()>;

    /// Gives the file at `from` a second name, which must be free. Not every file system can.
    fn link(&self, _from: &Path, _to: &Path) -> io::Result<()> {
        Err(io::ErrorKind::Unsupported.into())
    }

    fn sync_folder(&self, folder: &Path) -> io::Result<()>;

    /// Creates a folder that must not exist yet. Whoever may read its model may also enter it.
    fn create_folder(&self, _folder: &Path, _access: Access<'_>) -> io::Result<()> {
        Err(io::ErrorKind::Unsupported.into())
    }

    /// Removes a folder that is empty.
    fn remove_folder(&self, _folder: &Path) -> io::Result<()> {
        Err(io::ErrorKind::Unsupported.into())
    }

    /// Creates a symbolic link at `path`, which must be free. Not every system can.
    fn create_symlink(&self, _target: &Path, _path: &Path) -> io::Result<()> {
        Err(io::ErrorKind::Unsupported.into())
    }
}

impl dyn Disk + '_ {
    /// Makes it durable that `path` was created, renamed or removed.
    pub fn sync_name(&self, path: &Path) -> Result<()> {
        let folder = folder_of(path);
        self.sync_folder(folder).map_err(|cause| Error::io("sync", folder, cause))
    }
}

impl ReadFile for Vec<u8> {
    fn read_at(&self, buffer: &mut [u8], offset: u64) -> io::Result<usize> {
        let mut rest =
            usize::try_from(offset).ok().and_then(|at| self.get(at..)).unwrap_or_default();
        io::Read::read(&mut rest, buffer)
    }

    fn size(&self) -> io::Result<u64> {
        Ok(self.len() as u64)
    }
}
