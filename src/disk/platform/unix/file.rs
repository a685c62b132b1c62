//! An open file, and its locks.

use std::fs::{self, File, OpenOptions};
use std::io;
use std::ops::Range;
use std::os::unix::fs::{FileExt, FileTypeExt, MetadataExt, OpenOptionsExt};
use std::path::{Path, PathBuf};

use nix::errno::Errno;
use nix::libc;

use super::attributes::Attributes;
use super::os;
use crate::disk::{Access, LockHolder, ReadFile, WriteFile};

pub struct RealFile {
    pub(super) file: File,
    pub(super) path: PathBuf,
    lost_attributes: Vec<String>,
}

/// An exclusive lock on every byte. It is an `fcntl` lock because SQLite heeds no other kind, and
/// belongs to the open file because a classic one is dropped when any handle on the file closes.
fn whole_file_lock() -> libc::flock {
    libc::flock {
        l_type: os::WRITE_LOCK,
        l_whence: libc::SEEK_SET as _,
        l_start: 0,
        l_len: 0,
        l_pid: 0,
    }
}

fn range_lock(kind: libc::c_short, bytes: Range<u64>) -> libc::flock {
    let (l_start, l_len) = (bytes.start as _, (bytes.end - bytes.start) as _);
    libc::flock { l_type: kind, l_start, l_len, ..whole_file_lock() }
}

/// Closing is not enough: a child that another thread is starting holds a copy of every descriptor
/// until it execs, and would keep the lock alive.
impl Drop for RealFile {
    fn drop(&mut self) {
        let unlock = libc::flock { l_type: os::UNLOCKED, ..whole_file_lock() };
        let _ = os::set_lock(&self.file, &unlock);
    }
}

impl RealFile {
    pub fn open_read(path: &Path) -> io::Result<Self> {
        Self::open(path, &mut OpenOptions::new())
    }

    pub fn open_write(path: &Path) -> io::Result<Self> {
        Self::open(path, OpenOptions::new().write(true))
    }

    pub fn create(path: &Path, access: Access<'_>) -> io::Result<Self> {
        let attributes = Attributes::for_new_file(access)?;
        let mode = if attributes.is_some() { 0o600 } else { 0o666 };
        let mut created =
            Self::open(path, OpenOptions::new().write(true).create_new(true).mode(mode))?;
        if let Some(attributes) = attributes {
            created.lost_attributes = attributes.apply(&created)?;
        }
        Ok(created)
    }

    /// A handle for setting a folder's attributes. It follows no link, since root may be at work
    /// where another user can put one.
    pub(super) fn open_folder(path: &Path) -> io::Result<Self> {
        let flags = libc::O_DIRECTORY | libc::O_NOFOLLOW;
        let file = OpenOptions::new().read(true).custom_flags(flags).open(path)?;
        Ok(Self { file, path: path.to_owned(), lost_attributes: Vec::new() })
    }

    fn open(path: &Path, options: &mut OpenOptions) -> io::Result<Self> {
        // Without O_NONBLOCK, opening a named pipe waits for a writer.
        let file = options.read(true).custom_flags(libc::O_NONBLOCK).open(path)?;
        let kind = file.metadata()?.file_type();
        if kind.is_dir() {
            return Err(io::ErrorKind::IsADirectory.into());
        }
        if !kind.is_file() {
            let what = if kind.is_fifo() { "it is a pipe" } else { "it is not an ordinary file" };
            return Err(io::Error::new(io::ErrorKind::InvalidInput, what));
        }
        Ok(Self { file, path: path.to_owned(), lost_attributes: Vec::new() })
    }

    fn set_lock(&self, lock: &libc::flock) -> io::Result<bool> {
        match os::set_lock(&self.file, lock) {
            Err(Errno::EAGAIN | Errno::EACCES) => return Ok(false),
            locked => locked?,
        };
        // A compaction may have replaced the file since it was opened; its lock then guards nothing.
        let (held, named) = (self.file.metadata()?, fs::metadata(&self.path)?);
        Ok((held.dev(), held.ino()) == (named.dev(), named.ino()))
    }
}

impl ReadFile for RealFile {
    fn read_at(&self, buffer: &mut [u8], offset: u64) -> io::Result<usize> {
        self.file.read_at(buffer, offset)
    }

    fn size(&self) -> io::Result<u64> {
        Ok(self.file.metadata()?.len())
    }

    fn is_locked(&self) -> io::Result<bool> {
        let mut lock = whole_file_lock();
        os::get_lock(&self.file, &mut lock)?;
        Ok(lock.l_type != os::UNLOCKED)
    }

    fn is_read_locked(&self, offset: u64) -> io::Result<bool> {
        let mut lock = range_lock(os::WRITE_LOCK, offset..offset + 1);
        os::get_lock(&self.file, &mut lock)?;
        Ok(lock.l_type == os::READ_LOCK)
    }

    fn lock_holder(&self, offset: u64) -> io::Result<Option<LockHolder>> {
        let mut lock = range_lock(os::WRITE_LOCK, offset..offset + 1);
        os::get_lock(&self.file, &mut lock)?;
        Ok((lock.l_type != os::UNLOCKED).then_some(match lock.l_pid {
            -1 => LockHolder::OpenFile,
            id => LockHolder::Process((id > 0).then_some(id.cast_unsigned())),
        }))
    }

    fn try_lock_shared(&self, bytes: Range<u64>) -> io::Result<bool> {
        self.set_lock(&range_lock(os::READ_LOCK, bytes))
    }

    fn link_count(&self) -> io::Result<u64> {
        Ok(self.file.metadata()?.nlink())
    }

    fn next_data(&self, offset: u64) -> u64 {
        os::next_data(self, offset)
    }
}

impl WriteFile for RealFile {
    fn write_at(&self, bytes: &[u8], offset: u64) -> io::Result<usize> {
        self.file.write_at(bytes, offset)
    }

    fn set_size(&self, size: u64) -> io::Result<()> {
        self.file.set_len(size)
    }

    fn sync(&self) -> io::Result<()> {
        os::sync(self)
    }

    fn forget_cached(&self) {
        os::forget_cached(self);
    }

    fn try_lock(&self) -> io::Result<bool> {
        self.set_lock(&whole_file_lock())
    }

    fn lost_attributes(&self) -> Vec<String> {
        self.lost_attributes.clone()
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::disk::{ReadDisk, RealDisk};

    #[test]
    fn a_lock_ends_with_its_own_handle_whoever_has_a_copy_of_the_descriptor() {
        let file = tempfile::NamedTempFile::new().unwrap();
        let is_locked = || RealDisk.open_read(file.path()).unwrap().is_locked().unwrap();
        let holder = RealFile::open_write(file.path()).unwrap();
        let _inherited = holder.file.try_clone().unwrap();
        assert!(holder.try_lock().unwrap());
        assert!(is_locked() && is_locked(), "closing a reader must not end the lock");
        drop(holder);
        assert!(!is_locked());
    }
}
