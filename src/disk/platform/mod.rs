//! All that differs between Linux, macOS and Windows. Each gives the same items.

#[cfg(unix)]
mod unix;
#[cfg(windows)]
mod windows;
#[cfg(any(windows, test))]
mod windows_names;
#[cfg(any(not(target_os = "linux"), test))]
mod zeros;

#[cfg(unix)]
pub use unix::*;
#[cfg(windows)]
pub use windows::*;

#[cfg(not(any(target_os = "linux", target_os = "macos", windows)))]
compile_error!("walmend knows the locks and syncs of Linux, macOS and Windows only");

/// Whether `processes_named` can give the folder that a process works in.
pub const SEES_WORKING_FOLDERS: bool = cfg!(target_os = "linux");

/// The refusal for a file system that cannot make `path` durable.
#[cfg(not(target_os = "linux"))]
fn cannot_flush(path: &std::path::Path, cause: &std::io::Error) -> std::io::Error {
    use crate::error::{Error, ErrorKind};
    let message = format!("its file system cannot promise that changes reach the disk: {cause}");
    let advice = "Copy the data file and all its log files to a local disk, and work there.";
    Error::new(ErrorKind::Refused, message, advice).in_file(path).into()
}
