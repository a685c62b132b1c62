//! The base backups that an archive knows of, and the tool that keeps them.

use std::path::{Path, PathBuf};

use super::{barman, pgbackrest, walg};
use crate::disk::{ReadDisk, Source};
use crate::engines::postgres::cluster::BackupLabel;
use crate::engines::postgres::codes::UNUSABLE_BACKUP;
use crate::engines::postgres::open::{Layout, WalFiles};
use crate::engines::postgres::wal::Wal;
use crate::error::{Error, ErrorKind, Result};
use crate::record::{Finding, Lsn};

/// No tool's description of its backups is longer.
const MAX_DESCRIPTION: u64 = 64 << 20;

#[derive(Debug, Clone, PartialEq, Eq)]
pub struct Backup {
    /// The file that describes it.
    pub file: PathBuf,
    /// The name by which its tool restores it.
    pub label: String,
    pub timeline: u32,
    pub start: Lsn,
    /// It is consistent once it has been rolled forward to here.
    pub stop: Lsn,
}

/// What restores the backups. Each path is absolute.
#[derive(Debug, Clone, Default, PartialEq, Eq)]
pub enum Tool {
    /// The user, with a backup that lies somewhere else.
    #[default]
    None,
    PgBackRest {
        repository: PathBuf,
        stanza: String,
    },
    WalG {
        prefix: PathBuf,
    },
    Barman {
        server: String,
    },
}

#[derive(Debug, Default)]
pub struct Inventory {
    pub tool: Tool,
    /// Oldest first.
    pub backups: Vec<Backup>,
    /// Whether these come from a tool's own list, so that they exist and no others do. A `.backup`
    /// file outlives its backup, and a backup of a standby leaves none.
    pub is_exact: bool,
    pub findings: Vec<Finding>,
}

impl Inventory {
    pub fn read(files: &WalFiles) -> Result<Self> {
        let mut inventory = Self::default();
        for path in &files.listing.backups {
            match Backup::of_history_file(&*files.wal.disk, path)? {
                Some(backup) => inventory.backups.push(backup),
                None => inventory.findings.push(undescribed(path)),
            }
        }
        if files.layout == Layout::Archive {
            let (wal, folder) = (&files.wal, &absolute_folder(&files.wal)?);
            inventory = pgbackrest::inventory(wal, folder, inventory)?;
            inventory = walg::inventory(wal, folder)?.unwrap_or(inventory);
            inventory = barman::inventory(wal, folder)?.unwrap_or(inventory);
        }
        inventory.backups.sort_by_key(|backup| (backup.start, backup.timeline));
        Ok(inventory)
    }

    /// An empty list that is `tool`'s own.
    pub(super) fn of_tool(tool: Tool) -> Self {
        Self { tool, is_exact: true, ..Self::default() }
    }
}

impl Backup {
    /// `None` if the `.backup` file does not describe a finished backup.
    fn of_history_file(disk: &dyn ReadDisk, file: &Path) -> Result<Option<Self>> {
        let label = match BackupLabel::read(disk, file) {
            Err(error) if error.kind() == ErrorKind::Unsupported => None,
            label => label?,
        };
        Ok(label.and_then(|BackupLabel { name, timeline, start, stop, .. }| {
            Some(Self { file: file.to_owned(), label: name, timeline, start, stop: stop? })
        }))
    }
}

pub(super) fn undescribed(file: &Path) -> Finding {
    UNUSABLE_BACKUP.says("the file does not describe a backup").in_file(file)
}

/// The folder of the segments, as a server in another directory must name it.
pub(super) fn absolute_folder(wal: &Wal) -> Result<PathBuf> {
    let named = std::path::absolute(&wal.folder);
    // A link keeps its name, since the tool's other folders lie beside the link.
    let folder =
        named.and_then(|named| match named.components().any(|it| it.as_os_str() == "..") {
            true => wal.disk.resolve(&named),
            false => Ok(named),
        });
    folder.map_err(|cause| Error::io("find", &wal.folder, cause))
}

/// The bytes of a file in which a tool describes backups; `None` if it is absent. One that is too
/// long is cut, and so fails to parse.
pub(super) fn read_description(disk: &dyn ReadDisk, path: &Path) -> Result<Option<Vec<u8>>> {
    let read = |file: Source| file.read_vec(0, file.size()?.min(MAX_DESCRIPTION) as usize);
    Source::open_if_present(disk, path)?.map(read).transpose()
}

/// Whether a tool could have given a backup this name. It becomes part of paths and commands.
pub(super) fn is_label(text: &str) -> bool {
    text.starts_with(|it: char| it.is_ascii_alphanumeric())
        && text.bytes().all(|it| it.is_ascii_alphanumeric() || b"-_".contains(&it))
}
