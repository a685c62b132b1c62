//! Linux's locks, syncs, holes and ACLs.

use std::ffi::OsStr;
use std::fs::{self, File};
use std::io;
use std::os::unix::fs::MetadataExt;
use std::path::Path;

use nix::errno::Errno;
use nix::fcntl::{FcntlArg, PosixFadviseAdvice, fcntl, posix_fadvise};
use nix::libc;
use nix::unistd::{Whence, lseek};
use xattr::FileExt;

use super::RealFile;
use super::attributes::{Xattrs, xattrs_of};
use crate::disk::{DeletedFile, Process, with_suffix};

pub const READ_LOCK: libc::c_short = libc::F_RDLCK as _;
pub const WRITE_LOCK: libc::c_short = libc::F_WRLCK as _;
pub const UNLOCKED: libc::c_short = libc::F_UNLCK as _;

const POSIX_ACL: &str = "system.posix_acl_access";

pub fn set_lock(file: &File, lock: &libc::flock) -> nix::Result<()> {
    fcntl(file, FcntlArg::F_OFD_SETLK(lock)).map(drop)
}

pub fn get_lock(file: &File, lock: &mut libc::flock) -> nix::Result<()> {
    fcntl(file, FcntlArg::F_OFD_GETLK(lock)).map(drop)
}

pub fn sync(open: &RealFile) -> io::Result<()> {
    open.file.sync_data()
}

pub fn sync_folder(folder: &Path) -> io::Result<()> {
    File::open(folder)?.sync_all()
}

pub fn forget_cached(open: &RealFile) {
    // It is only advice. If a write that it starts fails, the next sync says so.
    let _ = posix_fadvise(&open.file, 0, 0, PosixFadviseAdvice::POSIX_FADV_DONTNEED);
}

pub fn next_data(open: &RealFile, offset: u64) -> u64 {
    let Ok(from) = offset.try_into() else { return offset };
    match lseek(&open.file, from, Whence::SeekData) {
        Ok(data) => data as u64,
        Err(Errno::ENXIO) => u64::MAX,
        Err(_) => offset,
    }
}

/// Whether a new file takes over this extended attribute.
pub fn is_label(name: &OsStr) -> bool {
    name == "security.selinux" || name.as_encoded_bytes().starts_with(b"user.")
}

pub type Acl = Xattrs;

pub fn acl_of(path: &Path) -> io::Result<Acl> {
    xattrs_of(path, |name| name == POSIX_ACL || name == "system.nfs4_acl")
}

pub fn set_acl(open: &RealFile, acl: &Acl) -> io::Result<()> {
    acl.iter().try_for_each(|(name, value)| open.file.set_xattr(name, value))
}

pub fn remove_acl(open: &RealFile) -> io::Result<()> {
    let has_one = open.file.get_xattr(POSIX_ACL).is_ok_and(|acl| acl.is_some());
    if has_one { open.file.remove_xattr(POSIX_ACL) } else { Ok(()) }
}

/// The live processes whose program has one of these names.
pub fn processes_named(names: &[&str]) -> io::Result<Vec<Process>> {
    let describe = |entry: io::Result<fs::DirEntry>| {
        let path = entry.ok()?.path();
        let id = path.file_name()?.to_str()?.parse().ok()?;
        fs::read_to_string(path.join("comm")).ok().filter(|it| names.contains(&it.trim_end()))?;
        match fs::read_link(path.join("cwd")) {
            Ok(folder) => Some(Process { id, folder: Some(folder) }),
            Err(cause) if cause.kind() == io::ErrorKind::PermissionDenied => {
                Some(Process { id, folder: None })
            }
            Err(_) => None,
        }
    };
    Ok(fs::read_dir("/proc")?.filter_map(describe).collect())
}

pub fn program_of(process: u32) -> Option<String> {
    Some(fs::read_to_string(format!("/proc/{process}/comm")).ok()?.trim_end().to_owned())
}

/// Processes that end meanwhile, or are hidden from this user, are passed over. Names are compared
/// only within one process, because in a container it sees the files under other paths.
pub fn deleted_beside(path: &Path, suffix: &str) -> Option<DeletedFile> {
    let identity = |path: &Path| path.metadata().ok().map(|file| (file.dev(), file.ino()));
    let (wanted, suffix) = (identity(path)?, format!("{suffix} (deleted)"));
    fs::read_dir("/proc").ok()?.flatten().find_map(|entry| {
        let process = entry.file_name().to_str()?.parse().ok()?;
        let descriptors = fs::read_dir(entry.path().join("fd")).ok()?.flatten();
        let open: Vec<_> =
            descriptors.filter_map(|it| Some((fs::read_link(it.path()).ok()?, it))).collect();
        // A forked child inherits descriptors, but no lock.
        let is_locked = |descriptor: &fs::DirEntry| {
            let facts = entry.path().join("fdinfo").join(descriptor.file_name());
            fs::read_to_string(facts).is_ok_and(|facts| facts.contains(" POSIX "))
        };
        let mut deleted = open
            .iter()
            .filter(|(name, _)| name.as_os_str().as_encoded_bytes().ends_with(suffix.as_bytes()));
        let (_, descriptor) = deleted.find(|(deleted, _)| {
            let mut beside = open.iter().filter(|(name, _)| with_suffix(name, &suffix) == *deleted);
            beside.any(|(_, it)| identity(&it.path()) == Some(wanted) && is_locked(it))
        })?;
        Some(DeletedFile { process, path: descriptor.path() })
    })
}
