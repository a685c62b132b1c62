//! How files name each other.

use std::path::{Path, PathBuf};

use super::ReadDisk;
use crate::error::{Error, ErrorKind, Result};
use crate::escape;

/// The folder that holds `path`.
pub fn folder_of(path: &Path) -> &Path {
    path.parent().filter(|folder| !folder.as_os_str().is_empty()).unwrap_or(Path::new("."))
}

/// `path` with `suffix` added to its last part.
pub fn with_suffix(path: &Path, suffix: &str) -> PathBuf {
    let mut name = path.as_os_str().to_owned();
    name.push(suffix);
    name.into()
}

/// Whether two paths lead to the same existing file.
pub fn same_file(disk: &dyn ReadDisk, one: &Path, other: &Path) -> bool {
    matches!((disk.resolve(one), disk.resolve(other)), (Ok(one), Ok(other)) if one == other)
}

/// The name by which a file at `from` refers to `to`, so that the two can be moved together.
/// Their folders must exist; the files need not.
pub fn relative_name(disk: &dyn ReadDisk, from: &Path, to: &Path) -> Result<PathBuf> {
    let resolve = |path: &Path| {
        let folder = folder_of(path);
        disk.resolve(folder).map_err(|cause| Error::io("open", folder, cause))
    };
    let (base, target) = (resolve(from)?, resolve(to)?);
    let shared = base.components().zip(target.components()).take_while(|(a, b)| a == b).count();
    if shared == 0 && target.is_absolute() {
        let message = format!(
            "it is on another drive than {}, which has to name it by a relative path",
            escape::path(from)
        );
        let advice = "Copy the files to one drive, and work there.";
        return Err(Error::new(ErrorKind::Refused, message, advice).in_file(to));
    }
    let mut name: PathBuf = base.components().skip(shared).map(|_| "..").collect();
    name.extend(target.components().skip(shared));
    name.extend(to.file_name());
    Ok(name)
}

/// As [`relative_name`], where some of the folders that lead to `to` are yet to be made.
pub fn planned_name(disk: &dyn ReadDisk, from: &Path, to: &Path) -> Result<PathBuf> {
    match (to.parent().filter(|_| !disk.is_folder(folder_of(to))), to.file_name()) {
        (Some(folder), Some(name)) => Ok(planned_name(disk, from, folder)?.join(name)),
        _ => relative_name(disk, from, to),
    }
}
