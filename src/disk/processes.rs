//! The processes of this machine, for a server that takes no lock on its files.

use std::path::PathBuf;
use std::{fs, io};

#[derive(Debug, Clone, PartialEq, Eq)]
pub struct Process {
    pub id: u32,
    /// Its working directory; `None` if that is hidden from this user.
    pub folder: Option<PathBuf>,
}

/// The live processes whose program has one of these names, as Linux lists them.
pub(super) fn named(names: &[&str]) -> io::Result<Vec<Process>> {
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
