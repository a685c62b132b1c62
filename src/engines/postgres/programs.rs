//! Where the server's programs are. Debian keeps most of them off the PATH.

use std::path::{Path, PathBuf};

use super::version::Version;
use super::wal::files::is_file;
use super::wording::steps::word;
use crate::disk::{ReadDisk, Source};

/// If their folder is not known they are named bare, which loses nothing.
#[derive(Debug)]
pub struct Programs(Option<PathBuf>);

impl Programs {
    /// Those of the last start in `home`, or else Debian's for that version.
    pub fn find(disk: &dyn ReadDisk, home: &Path, version: Version) -> Self {
        let debian = PathBuf::from(format!("/usr/lib/postgresql/{}/bin", version.0));
        let mut folders = of_last_start(disk, home).into_iter().chain([debian]);
        Self(
            folders.find(|it| {
                it.is_absolute() && is_file(disk, &it.join("pg_resetwal")).unwrap_or(false)
            }),
        )
    }

    /// The first word of a command.
    pub fn word(&self, name: &str) -> String {
        self.0.as_ref().map_or(name.to_owned(), |folder| word(folder.join(name)))
    }
}

/// `CreateOptsFile` writes the program's path, and then each argument in quotes.
fn of_last_start(disk: &dyn ReadDisk, home: &Path) -> Option<PathBuf> {
    let bytes = Source::open(disk, &home.join("postmaster.opts")).ok()?.read_vec(0, 4096).ok()?;
    let text = String::from_utf8_lossy(&bytes);
    Some(Path::new(text.lines().next()?.split(" \"").next()?).parent()?.to_owned())
}
