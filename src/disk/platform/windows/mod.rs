//! Windows: names, renames and removals.

mod attributes;
mod calls;
mod file;

use std::ffi::OsString;
use std::fs::{self, OpenOptions};
use std::io;
use std::os::windows::ffi::{OsStrExt, OsStringExt};
use std::os::windows::fs::{MetadataExt, OpenOptionsExt};
use std::path::{Component, Path, PathBuf, Prefix};
use std::time::UNIX_EPOCH;

use windows_sys::Win32::Foundation::{
    ERROR_CRC, ERROR_DATA_CHECKSUM_ERROR, ERROR_DEVICE_HARDWARE_ERROR, ERROR_DISK_FULL,
    ERROR_INVALID_FUNCTION, ERROR_IO_DEVICE, ERROR_NOT_SUPPORTED, ERROR_READ_FAULT,
    ERROR_SECTOR_NOT_FOUND, ERROR_SHARING_VIOLATION,
};
use windows_sys::Win32::Storage::FileSystem::{FILE_ADD_FILE, FILE_FLAG_BACKUP_SEMANTICS};

pub use self::file::RealFile;
use self::file::wait_out;
use super::{cannot_flush, windows_names};
use crate::disk::new_file::TEMPORARY;
use crate::disk::{Access, DeletedFile, Permissions, Process, Space, folder_of, with_suffix};
use crate::error::{Error, ErrorKind};

pub const BAD_SECTOR_CODES: [i32; 6] = [
    ERROR_CRC as _,
    ERROR_SECTOR_NOT_FOUND as _,
    ERROR_READ_FAULT as _,
    ERROR_DATA_CHECKSUM_ERROR as _,
    ERROR_DEVICE_HARDWARE_ERROR as _,
    ERROR_IO_DEVICE as _,
];
pub const DISK_FULL_CODE: i32 = ERROR_DISK_FULL as _;
pub const TEMP_VARIABLE: &str = "TMP";

fn has_code(cause: &io::Error, code: u32) -> bool {
    cause.raw_os_error() == Some(code.cast_signed())
}

fn is_unsupported(cause: &io::Error) -> bool {
    has_code(cause, ERROR_INVALID_FUNCTION) || has_code(cause, ERROR_NOT_SUPPORTED)
}

/// It gives `C:\a` rather than `\\?\C:\a`, because the result is shown to people.
pub fn resolve(path: &Path) -> io::Result<PathBuf> {
    let real = fs::canonicalize(path)?;
    let Some(Component::Prefix(prefix)) = real.components().next() else { return Ok(real) };
    Ok(match prefix.kind() {
        Prefix::VerbatimDisk(_) => {
            path_from_bytes(&real.as_os_str().as_encoded_bytes()[r"\\?\".len()..])
        }
        _ => real,
    })
}

/// `to` is open, since that is its lock. Closing it first would let another program in.
pub fn replace(from: &Path, to: &Path) -> io::Result<()> {
    wait_out(ERROR_SHARING_VIOLATION, || fs::rename(from, to)).map_err(|cause| {
        if cause.kind() != io::ErrorKind::PermissionDenied && !is_unsupported(&cause) {
            return cause;
        }
        let message = format!("this drive cannot replace the file while it is locked: {cause}");
        let advice = "That takes a local NTFS drive and Windows 10 version 1809 or later. Copy the files to one, and work there.";
        Error::new(ErrorKind::Refused, message, advice).in_file(to).into()
    })
}

pub fn rename_new(from: &Path, to: &Path) -> io::Result<()> {
    // Only the canonical form of a path may be longer than 260 characters.
    let in_full = |path: &Path| {
        Ok::<_, io::Error>(
            folder_of(path).canonicalize()?.join(path.file_name().unwrap_or_default()),
        )
    };
    let (from, to) = (in_full(from)?, in_full(to)?);
    wait_out(ERROR_SHARING_VIOLATION, || calls::move_file(&from, &to))
}

/// Outside NTFS, a deleted file keeps its name until its last handle closes, so a sync of the folder
/// would not make the removal durable. A rename frees the name at once.
pub fn remove(path: &Path) -> io::Result<()> {
    let aside = with_suffix(path, &format!(".{:08x}{TEMPORARY}", fastrand::u32(..)));
    rename_new(path, &aside)?;
    wait_out(ERROR_SHARING_VIOLATION, || fs::remove_file(&aside))
}

pub fn sync_folder(folder: &Path) -> io::Result<()> {
    let mut options = OpenOptions::new();
    options.access_mode(FILE_ADD_FILE).custom_flags(FILE_FLAG_BACKUP_SEMANTICS);
    flush(&options.open(folder)?, folder)
}

fn flush(file: &fs::File, path: &Path) -> io::Result<()> {
    file.sync_all()
        .map_err(|cause| if is_unsupported(&cause) { cannot_flush(path, &cause) } else { cause })
}

pub fn processes_named(names: &[&str]) -> io::Result<Vec<Process>> {
    let mut all = calls::processes()?;
    all.retain(|(_, file)| names.iter().any(|it| file.eq_ignore_ascii_case(&format!("{it}.exe"))));
    Ok(all.into_iter().map(|(id, _)| Process { id, folder: None }).collect())
}

/// Windows does not say who holds a lock, so there is no process to name.
pub fn program_of(_process: u32) -> Option<String> {
    None
}

/// SQLite opens its files so that they cannot be deleted.
pub fn deleted_beside(_path: &Path, _suffix: &str) -> Option<DeletedFile> {
    None
}

pub fn permissions(_path: &Path) -> io::Result<Option<Permissions>> {
    Ok(None)
}

pub fn space(path: &Path) -> io::Result<Option<Space>> {
    let (free_bytes, total_bytes) = calls::free_and_total_bytes(path)?;
    Ok(Some(Space { free_bytes, total_bytes, free_inodes: None, is_read_only: false }))
}

/// By its name alone: asking about a pipe would use up a connection to it.
pub fn is_pipe(path: &Path) -> bool {
    let Some(Component::Prefix(prefix)) = path.components().next() else { return false };
    matches!(prefix.kind(), Prefix::DeviceNS(device) if device.eq_ignore_ascii_case("pipe"))
}

/// Windows only tells when the next write fails.
pub fn is_stdout_closed() -> bool {
    false
}

pub type Stamp = (u64, u64, u64);

/// Windows may not update a file's time until its writer closes it. So a stamp also ages in a second.
pub fn stamp(path: &Path) -> Option<Stamp> {
    let file = path.metadata().ok()?;
    Some((file.len(), file.last_write_time(), UNIX_EPOCH.elapsed().unwrap_or_default().as_secs()))
}

pub fn path_from_bytes(bytes: &[u8]) -> PathBuf {
    OsString::from_wide(&windows_names::from_bytes(bytes)).into()
}

pub fn path_to_stored(path: &Path) -> Vec<u8> {
    windows_names::to_stored(path.as_os_str().encode_wide())
}

pub fn path_from_stored(stored: &[u8]) -> PathBuf {
    OsString::from_wide(&windows_names::from_stored(stored)).into()
}

pub fn quote(path: &Path) -> String {
    windows_names::quote(&path.as_os_str().encode_wide().collect::<Vec<_>>())
}

/// Ordinary users may not create one.
pub fn create_symlink(_target: &Path, _path: &Path) -> io::Result<()> {
    Err(io::ErrorKind::Unsupported.into())
}

/// A new folder inherits the ACL of the one that holds it.
pub fn create_folder(folder: &Path, _access: Access<'_>) -> io::Result<()> {
    fs::create_dir(folder)
}
