//! macOS's locks, syncs, holes and ACLs.

use std::ffi::OsStr;
use std::fs::File;
use std::io;
use std::os::fd::AsRawFd;
use std::os::unix::fs::MetadataExt;
use std::path::Path;

use nix::errno::Errno;
use nix::fcntl::{FcntlArg, fcntl};
use nix::libc;
pub use nix::libc::{F_RDLCK as READ_LOCK, F_UNLCK as UNLOCKED, F_WRLCK as WRITE_LOCK};

use super::RealFile;
use crate::disk::platform::cannot_flush;
use crate::disk::platform::zeros::skip_zero_block;
use crate::disk::{DeletedFile, Process};

pub fn set_lock(file: &File, lock: &libc::flock) -> nix::Result<()> {
    lock_call(file, libc::F_OFD_SETLK, &mut { *lock })
}

pub fn get_lock(file: &File, lock: &mut libc::flock) -> nix::Result<()> {
    lock_call(file, libc::F_OFD_GETLK, lock)
}

#[expect(unsafe_code, reason = "neither nix nor rustix wraps open-file locks on macOS")]
fn lock_call(file: &File, command: libc::c_int, lock: &mut libc::flock) -> nix::Result<()> {
    // SAFETY: the descriptor is open, and both commands take a pointer to one `flock`.
    Errno::result(unsafe { libc::fcntl(file.as_raw_fd(), command, &raw mut *lock) }).map(drop)
}

pub fn sync(open: &RealFile) -> io::Result<()> {
    flush(&open.file, &open.path)
}

pub fn sync_folder(folder: &Path) -> io::Result<()> {
    flush(&File::open(folder)?, folder)
}

/// `fsync` stops at the drive's cache, so it is no substitute where this is not supported.
fn flush(file: &File, path: &Path) -> io::Result<()> {
    loop {
        return match fcntl(file, FcntlArg::F_FULLFSYNC) {
            Err(Errno::EINTR) => continue,
            Err(code @ (Errno::ENOTSUP | Errno::EOPNOTSUPP | Errno::ENOTTY | Errno::EINVAL)) => {
                Err(cannot_flush(path, &code.into()))
            }
            flushed => flushed.map(drop).map_err(Into::into),
        };
    }
}

/// macOS has no call for it.
pub fn forget_cached(_: &RealFile) {}

/// `SEEK_DATA` is not used: if it ever passed over data, a copy would lose it.
pub fn next_data(open: &RealFile, offset: u64) -> u64 {
    let is_sparse = open.file.metadata().is_ok_and(|file| file.blocks() * 512 < file.len());
    if is_sparse { skip_zero_block(open, offset) } else { offset }
}

/// Whether a new file takes over this extended attribute. Most of Apple's describe the old content.
pub fn is_label(name: &OsStr) -> bool {
    let name = name.as_encoded_bytes();
    !name.starts_with(b"com.apple.") || name.starts_with(b"com.apple.metadata:")
}

pub type Acl = Vec<exacl::AclEntry>;

pub fn acl_of(path: &Path) -> io::Result<Acl> {
    exacl::getfacl(path, None)
}

pub fn set_acl(open: &RealFile, acl: &Acl) -> io::Result<()> {
    exacl::setfacl(&[&open.path], acl, None)
}

pub fn remove_acl(open: &RealFile) -> io::Result<()> {
    if acl_of(&open.path)?.is_empty() { Ok(()) } else { set_acl(open, &Acl::new()) }
}

/// The live processes whose program has one of these names.
#[expect(unsafe_code, reason = "neither nix nor rustix lists processes")]
pub fn processes_named(names: &[&str]) -> io::Result<Vec<Process>> {
    // Process numbers are below 100,000.
    let mut ids: Vec<libc::pid_t> = vec![0; 100_000];
    // SAFETY: the call writes at most the given number of bytes.
    let count =
        unsafe { libc::proc_listallpids(ids.as_mut_ptr().cast(), size_of_val(&ids[..]) as _) };
    ids.truncate(Errno::result(count)? as usize);
    ids.retain(|&id| program_of(id.cast_unsigned()).is_some_and(|it| names.contains(&it.as_str())));
    Ok(ids.into_iter().map(|id| Process { id: id.cast_unsigned(), folder: None }).collect())
}

#[expect(unsafe_code, reason = "neither nix nor rustix names a process")]
pub fn program_of(process: u32) -> Option<String> {
    let (id, mut path) = (process.cast_signed(), [0u8; libc::PROC_PIDPATHINFO_MAXSIZE as usize]);
    // SAFETY: the call writes at most the given number of bytes.
    let len = unsafe { libc::proc_pidpath(id, path.as_mut_ptr().cast(), path.len() as u32) };
    let path = super::path_from_bytes(path.get(..len as usize)?);
    Some(path.file_name()?.to_string_lossy().into_owned())
}

/// macOS has no path to another process's open file.
pub fn deleted_beside(_path: &Path, _suffix: &str) -> Option<DeletedFile> {
    None
}
