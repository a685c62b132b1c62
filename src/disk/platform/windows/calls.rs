//! The system calls that the standard library lacks.

#![expect(unsafe_code, reason = "std locks only whole files, and has none of the rest")]

use std::ffi::OsStr;
use std::fs::File;
use std::ops::Range;
use std::os::windows::ffi::OsStrExt;
use std::os::windows::io::{AsRawHandle, HandleOrInvalid, OwnedHandle};
use std::path::Path;
use std::ptr::{null, null_mut};
use std::{io, slice};

use windows_sys::Win32::Foundation::{ERROR_LOCK_VIOLATION, LocalFree};
use windows_sys::Win32::Security::Authorization::{
    ConvertSecurityDescriptorToStringSecurityDescriptorW as descriptor_to_text,
    ConvertStringSecurityDescriptorToSecurityDescriptorW as text_to_descriptor, SDDL_REVISION_1,
};
use windows_sys::Win32::Security::{GetKernelObjectSecurity, SetKernelObjectSecurity};
use windows_sys::Win32::Storage::FileSystem::{
    GetDiskFreeSpaceExW, LOCKFILE_EXCLUSIVE_LOCK, LOCKFILE_FAIL_IMMEDIATELY, LockFileEx,
    MOVEFILE_WRITE_THROUGH, MoveFileExW,
};
use windows_sys::Win32::System::Diagnostics::ToolHelp::{
    CreateToolhelp32Snapshot, PROCESSENTRY32W, Process32FirstW, Process32NextW, TH32CS_SNAPPROCESS,
};
use windows_sys::Win32::System::IO::{DeviceIoControl, OVERLAPPED, OVERLAPPED_0_0};
use windows_sys::Win32::System::Ioctl::FSCTL_SET_SPARSE;

use super::has_code;

#[derive(Clone, Copy)]
pub enum Lock {
    Shared,
    Exclusive,
}

fn check(succeeded: i32) -> io::Result<()> {
    if succeeded == 0 { Err(io::Error::last_os_error()) } else { Ok(()) }
}

fn terminated(text: impl AsRef<OsStr>) -> Vec<u16> {
    text.as_ref().encode_wide().chain([0]).collect()
}

/// Locks `bytes` until `file` is closed; `false` if another lock is in the way.
pub fn try_lock(file: &File, lock: Lock, bytes: Range<u64>) -> io::Result<bool> {
    let flags = match lock {
        Lock::Shared => LOCKFILE_FAIL_IMMEDIATELY,
        Lock::Exclusive => LOCKFILE_FAIL_IMMEDIATELY | LOCKFILE_EXCLUSIVE_LOCK,
    };
    let halves = |number: u64| (number as u32, (number >> 32) as u32);
    let (mut start, (low, high)) = (OVERLAPPED::default(), halves(bytes.start));
    start.Anonymous.Anonymous = OVERLAPPED_0_0 { Offset: low, OffsetHigh: high };
    let (low, high) = halves(bytes.end - bytes.start);
    // SAFETY: the handle is open and synchronous, so `start` is not used after the call.
    match check(unsafe { LockFileEx(file.as_raw_handle(), flags, 0, low, high, &mut start) }) {
        Err(cause) if has_code(&cause, ERROR_LOCK_VIOLATION) => Ok(false),
        locked => locked.map(|()| true),
    }
}

/// Renames a file, unless `to` exists.
pub fn move_file(from: &Path, to: &Path) -> io::Result<()> {
    let (from, to) = (terminated(from), terminated(to));
    // SAFETY: both strings end in a zero, and outlive the call.
    check(unsafe { MoveFileExW(from.as_ptr(), to.as_ptr(), MOVEFILE_WRITE_THROUGH) })
}

pub fn make_sparse(file: &File) -> io::Result<()> {
    let (file, code, mut returned) = (file.as_raw_handle(), FSCTL_SET_SPARSE, 0);
    // SAFETY: the handle is open and synchronous, and this request takes no buffers.
    check(unsafe {
        DeviceIoControl(file, code, null(), 0, null_mut(), 0, &mut returned, null_mut())
    })
}

/// One `part` of the file's security descriptor, as SDDL.
pub fn security(file: &File, part: u32) -> io::Result<String> {
    // An ACL is at most 64 KiB. The descriptor must be aligned to four bytes.
    let mut buffer = vec![0u32; 17 << 10];
    let size = size_of_val(&buffer[..]) as u32;
    let (descriptor, mut text, mut len) = (buffer.as_mut_ptr().cast(), null_mut(), 0);
    // SAFETY: the first call writes a descriptor of at most `size` bytes. The second allocates
    // `len` units at `text`, which are copied before they are freed.
    let text = unsafe {
        check(GetKernelObjectSecurity(file.as_raw_handle(), part, descriptor, size, &mut 0))?;
        check(descriptor_to_text(descriptor, SDDL_REVISION_1, part, &mut text, &mut len))?;
        let copy = String::from_utf16_lossy(slice::from_raw_parts(text, len as usize));
        LocalFree(text.cast());
        copy
    };
    Ok(text.split('\0').next().unwrap_or_default().to_owned())
}

/// Sets one `part` exactly as given, with nothing inherited from the folder.
pub fn set_security(file: &File, part: u32, sddl: &str) -> io::Result<()> {
    let (text, mut descriptor) = (terminated(sddl), null_mut());
    // SAFETY: `text` ends in a zero. The first call allocates a descriptor, freed after its use.
    unsafe {
        check(text_to_descriptor(text.as_ptr(), SDDL_REVISION_1, &mut descriptor, null_mut()))?;
        let set = check(SetKernelObjectSecurity(file.as_raw_handle(), part, descriptor));
        LocalFree(descriptor);
        set
    }
}

/// The number of each live process, and the file name of its program.
pub fn processes() -> io::Result<Vec<(u32, String)>> {
    // SAFETY: the call gives a new handle or the invalid one.
    let list = unsafe {
        HandleOrInvalid::from_raw_handle(CreateToolhelp32Snapshot(TH32CS_SNAPPROCESS, 0))
    };
    let list = OwnedHandle::try_from(list).map_err(|_| io::Error::last_os_error())?;
    let mut entry =
        PROCESSENTRY32W { dwSize: size_of::<PROCESSENTRY32W>() as u32, ..Default::default() };
    // SAFETY: the handle is open, and `entry` has the size that it states.
    check(unsafe { Process32FirstW(list.as_raw_handle(), &mut entry) })?;
    let mut processes = Vec::new();
    loop {
        let name = entry.szExeFile.split(|&unit| unit == 0).next().unwrap_or_default();
        processes.push((entry.th32ProcessID, String::from_utf16_lossy(name)));
        // SAFETY: as above.
        if unsafe { Process32NextW(list.as_raw_handle(), &mut entry) } == 0 {
            return Ok(processes);
        }
    }
}

/// The room that this user has on the volume of `folder`.
pub fn free_and_total_bytes(folder: &Path) -> io::Result<(u64, u64)> {
    let (folder, mut free, mut total) = (terminated(folder), 0, 0);
    // SAFETY: the name ends in NUL, and the call writes only to the two numbers.
    check(unsafe { GetDiskFreeSpaceExW(folder.as_ptr(), &mut free, &mut total, null_mut()) })?;
    Ok((free, total))
}
