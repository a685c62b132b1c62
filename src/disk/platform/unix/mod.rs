//! What Linux and macOS share.

mod attributes;
mod file;
mod folder;
#[cfg_attr(target_os = "linux", path = "linux.rs")]
#[cfg_attr(target_os = "macos", path = "macos.rs")]
mod os;

use std::ffi::OsStr;
use std::os::fd::AsFd;
use std::os::unix::ffi::OsStrExt;
use std::os::unix::fs::{FileTypeExt, MetadataExt};
use std::path::{Path, PathBuf};
use std::{fs, io};

use nix::libc;
use nix::poll::{PollFd, PollFlags, PollTimeout, poll};
use nix::sys::statvfs::{FsFlags, statvfs};

pub use self::file::RealFile;
pub use self::folder::create_folder;
pub use self::os::{deleted_beside, processes_named, program_of, sync_folder};
use crate::disk::{Permissions, Space};
use crate::escape;

pub const BAD_SECTOR_CODES: [i32; 1] = [libc::EIO];
pub const DISK_FULL_CODE: i32 = libc::ENOSPC;
/// The environment variable that names the folder for temporary files.
pub const TEMP_VARIABLE: &str = "TMPDIR";

pub fn resolve(path: &Path) -> io::Result<PathBuf> {
    fs::canonicalize(path)
}

pub fn replace(from: &Path, to: &Path) -> io::Result<()> {
    fs::rename(from, to)
}

/// Renames a file, unless `to` exists.
pub fn rename_new(from: &Path, to: &Path) -> io::Result<()> {
    match fs::hard_link(from, to) {
        // Another command may have cleared the old name away already.
        Ok(()) => {
            fs::remove_file(from).or_else(|cause| if from.exists() { Err(cause) } else { Ok(()) })
        }
        // FAT and some network file systems have no links; there the check and the rename are two steps.
        Err(_) if fs::symlink_metadata(to).is_err() => fs::rename(from, to),
        Err(cause) => Err(cause),
    }
}

pub fn remove(path: &Path) -> io::Result<()> {
    fs::remove_file(path)
}

pub fn create_symlink(target: &Path, path: &Path) -> io::Result<()> {
    std::os::unix::fs::symlink(target, path)
}

pub fn permissions(path: &Path) -> io::Result<Option<Permissions>> {
    path.metadata().map(|file| Some(Permissions { owner: file.uid(), mode: file.mode() & 0o7777 }))
}

#[allow(clippy::useless_conversion, reason = "the counts are narrower on macOS")]
pub fn space(path: &Path) -> io::Result<Option<Space>> {
    let it = statvfs(path)?;
    let bytes = |blocks| u64::from(blocks).saturating_mul(it.fragment_size().into());
    // Some network and user-space file systems give zeros for all that they do not count.
    Ok((it.blocks() > 0).then(|| Space {
        free_bytes: bytes(it.blocks_available()),
        total_bytes: bytes(it.blocks()),
        free_inodes: (it.files() > 0).then(|| it.files_available().into()),
        is_read_only: it.flags().contains(FsFlags::ST_RDONLY),
    }))
}

pub fn is_pipe(path: &Path) -> bool {
    path.metadata().is_ok_and(|file| file.file_type().is_fifo())
}

/// Whether the reader of standard output is known to have gone.
pub fn is_stdout_closed() -> bool {
    let stdout = io::stdout();
    let mut polled = [PollFd::new(stdout.as_fd(), PollFlags::POLLOUT)];
    let events = poll(&mut polled, PollTimeout::ZERO).ok().and(polled[0].revents());
    events.is_some_and(|events| events.intersects(PollFlags::POLLERR | PollFlags::POLLHUP))
}

/// A value that differs once a file has been written or replaced.
pub type Stamp = (u64, u64, i64, i64);

pub fn stamp(path: &Path) -> Option<Stamp> {
    let file = path.metadata().ok()?;
    Some((file.ino(), file.len(), file.ctime(), file.ctime_nsec()))
}

/// A path as another program on this system wrote it, or part of `OsStr::as_encoded_bytes`.
pub fn path_from_bytes(bytes: &[u8]) -> PathBuf {
    OsStr::from_bytes(bytes).into()
}

/// A path as walmend's files hold it on every system: the bytes of its parts, with `/` between them.
pub fn path_to_stored(path: &Path) -> Vec<u8> {
    path.as_os_str().as_bytes().to_vec()
}

pub fn path_from_stored(stored: &[u8]) -> PathBuf {
    path_from_bytes(stored)
}

/// `path` as one word for a POSIX shell.
pub fn quote(path: &Path) -> String {
    let bytes = path.as_os_str().as_bytes();
    let is_plain = |byte: &u8| byte.is_ascii_alphanumeric() || b"_-+=.,/:@%".contains(byte);
    match path.to_str().filter(|name| !name.chars().any(escape::is_unsafe)) {
        Some(name) if bytes.iter().all(is_plain) => name.to_owned(),
        Some(name) => format!("'{}'", name.replace('\'', r"'\''")),
        None => format!("$'{}'", bytes.escape_ascii()),
    }
}

/// On macOS, `ENOTSUP` is a code of its own, and has no `ErrorKind`.
fn is_unsupported(cause: &io::Error) -> bool {
    cause.kind() == io::ErrorKind::Unsupported || cause.raw_os_error() == Some(libc::ENOTSUP)
}
