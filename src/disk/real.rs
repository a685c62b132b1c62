//! The operating system's files.

use std::fs::{self, File, OpenOptions};
use std::io;
use std::ops::Range;
use std::os::unix::fs::{FileExt, FileTypeExt, MetadataExt, OpenOptionsExt};
use std::path::{Path, PathBuf};
use std::sync::Arc;

use nix::errno::Errno;
use nix::fcntl::{FcntlArg, fcntl};
use nix::libc;

use super::attributes::Attributes;
use super::{Access, Disk, IfExists, ReadDisk, ReadFile, WriteFile};

/// The real file system.
#[derive(Debug, Clone, Copy, Default)]
pub struct RealDisk;

struct RealFile {
    file: File,
    path: PathBuf,
    lost_attributes: Vec<String>,
}

/// An exclusive lock on every byte. It is an `fcntl` lock because SQLite heeds no other kind, and
/// belongs to the open file because a classic one is dropped when any handle on the file closes.
fn whole_file_lock() -> libc::flock {
    libc::flock {
        l_type: libc::F_WRLCK as _,
        l_whence: libc::SEEK_SET as _,
        l_start: 0,
        l_len: 0,
        l_pid: 0,
    }
}

fn range_lock(kind: libc::c_int, bytes: Range<u64>) -> libc::flock {
    let (l_start, l_len) = (bytes.start as _, (bytes.end - bytes.start) as _);
    libc::flock { l_type: kind as _, l_start, l_len, ..whole_file_lock() }
}

/// Closing is not enough: a child that another thread is starting holds a copy of every descriptor
/// until it execs, and would keep the lock alive.
impl Drop for RealFile {
    fn drop(&mut self) {
        let unlock = libc::flock { l_type: libc::F_UNLCK as _, ..whole_file_lock() };
        let _ = fcntl(&self.file, FcntlArg::F_OFD_SETLK(&unlock));
    }
}

fn open(path: &Path, options: &mut OpenOptions) -> io::Result<RealFile> {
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
    Ok(RealFile { file, path: path.to_owned(), lost_attributes: Vec::new() })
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
        fcntl(&self.file, FcntlArg::F_OFD_GETLK(&mut lock))?;
        Ok(i32::from(lock.l_type) != libc::F_UNLCK)
    }

    fn is_read_locked(&self, offset: u64) -> io::Result<bool> {
        let mut lock = range_lock(libc::F_WRLCK, offset..offset + 1);
        fcntl(&self.file, FcntlArg::F_OFD_GETLK(&mut lock))?;
        Ok(i32::from(lock.l_type) == libc::F_RDLCK)
    }

    fn try_lock_shared(&self, bytes: Range<u64>) -> io::Result<bool> {
        self.set_lock(&range_lock(libc::F_RDLCK, bytes))
    }

    fn link_count(&self) -> io::Result<u64> {
        Ok(self.file.metadata()?.nlink())
    }

    fn next_data(&self, offset: u64) -> u64 {
        let Ok(from) = offset.try_into() else { return offset };
        match nix::unistd::lseek(&self.file, from, nix::unistd::Whence::SeekData) {
            Ok(data) => data as u64,
            Err(Errno::ENXIO) => u64::MAX,
            Err(_) => offset,
        }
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
        self.file.sync_data()
    }

    #[cfg(target_os = "linux")]
    fn forget_cached(&self) {
        use nix::fcntl::{PosixFadviseAdvice::POSIX_FADV_DONTNEED, posix_fadvise};
        // It is only advice, and the failed sync is the error to report.
        let _ = posix_fadvise(&self.file, 0, 0, POSIX_FADV_DONTNEED);
    }

    fn try_lock(&self) -> io::Result<bool> {
        self.set_lock(&whole_file_lock())
    }

    fn lost_attributes(&self) -> Vec<String> {
        self.lost_attributes.clone()
    }
}

impl RealFile {
    fn set_lock(&self, lock: &libc::flock) -> io::Result<bool> {
        match fcntl(&self.file, FcntlArg::F_OFD_SETLK(lock)) {
            Err(Errno::EAGAIN | Errno::EACCES) => return Ok(false),
            locked => locked?,
        };
        // A compaction may have replaced the file since it was opened; its lock then guards nothing.
        let (held, named) = (self.file.metadata()?, fs::metadata(&self.path)?);
        Ok((held.dev(), held.ino()) == (named.dev(), named.ino()))
    }
}

impl ReadDisk for RealDisk {
    fn processes_named(&self, names: &[&str]) -> io::Result<Vec<super::Process>> {
        super::processes::named(names)
    }

    fn share(&self) -> Option<Arc<dyn ReadDisk>> {
        Some(Arc::new(Self))
    }

    fn open_read(&self, path: &Path) -> io::Result<Arc<dyn ReadFile>> {
        Ok(Arc::new(open(path, &mut OpenOptions::new())?))
    }

    fn resolve(&self, path: &Path) -> io::Result<PathBuf> {
        fs::canonicalize(path)
    }

    fn list_folder(&self, folder: &Path) -> io::Result<Vec<PathBuf>> {
        let paths = fs::read_dir(folder)?.map(|entry| Ok(entry?.path()));
        let mut paths = paths.collect::<io::Result<Vec<_>>>()?;
        paths.sort();
        Ok(paths)
    }

    fn is_folder(&self, path: &Path) -> bool {
        path.is_dir()
    }
}

impl Disk for RealDisk {
    fn create_folder(&self, folder: &Path) -> io::Result<()> {
        fs::create_dir(folder)
    }

    fn open_write(&self, path: &Path) -> io::Result<Arc<dyn WriteFile>> {
        Ok(Arc::new(open(path, OpenOptions::new().write(true))?))
    }

    fn create(&self, path: &Path, access: Access<'_>) -> io::Result<Arc<dyn WriteFile>> {
        let attributes = Attributes::for_new_file(access)?;
        let mode = if attributes.is_some() { 0o600 } else { 0o666 };
        let mut created = open(path, OpenOptions::new().write(true).create_new(true).mode(mode))?;
        if let Some(attributes) = attributes {
            created.lost_attributes = attributes.apply(&created.file)?;
        }
        Ok(Arc::new(created))
    }

    fn rename(&self, from: &Path, to: &Path, if_exists: IfExists) -> io::Result<()> {
        if if_exists == IfExists::Replace {
            return fs::rename(from, to);
        }
        match fs::hard_link(from, to) {
            Ok(()) => fs::remove_file(from),
            // FAT and some network file systems have no links; there the check and the rename are two steps.
            Err(_) if fs::symlink_metadata(to).is_err() => fs::rename(from, to),
            Err(cause) => Err(cause),
        }
    }

    fn remove(&self, path: &Path) -> io::Result<()> {
        fs::remove_file(path)
    }

    fn link(&self, from: &Path, to: &Path) -> io::Result<()> {
        // A second name for a symbolic link would not keep the file behind it.
        if from.is_symlink() {
            Err(io::ErrorKind::Unsupported.into())
        } else {
            fs::hard_link(from, to)
        }
    }

    fn sync_folder(&self, folder: &Path) -> io::Result<()> {
        File::open(folder)?.sync_all()
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_lock_ends_with_its_own_handle_whoever_has_a_copy_of_the_descriptor() {
        let file = tempfile::NamedTempFile::new().unwrap();
        let is_locked = || RealDisk.open_read(file.path()).unwrap().is_locked().unwrap();
        let holder = open(file.path(), OpenOptions::new().write(true)).unwrap();
        let _inherited = holder.file.try_clone().unwrap();
        assert!(holder.try_lock().unwrap());
        assert!(is_locked() && is_locked(), "closing a reader must not end the lock");
        drop(holder);
        assert!(!is_locked());
    }
}
