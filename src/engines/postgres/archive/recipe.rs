//! Everything that the commands for one restore depend on.

use std::collections::{BTreeMap, BTreeSet};
use std::path::{Path, PathBuf};

use super::Archive;
use super::backups::{Backup, Tool, absolute_folder};
use crate::disk::Source;
use crate::engines::postgres::layout::Position;
use crate::engines::postgres::version::Version;
use crate::engines::postgres::wal::Wal;
use crate::engines::postgres::wal::files::{SegmentFile, SegmentName, file_name};
use crate::error::Result;
use crate::logs::compression::Compression;
use crate::record::Lsn;

/// Where a restore is told to stop.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub enum Target {
    /// Nowhere, so that it also takes what is archived in the meantime.
    End,
    /// Before this record.
    Before(Lsn),
    /// After this record, which is the last before some damage.
    After(Lsn),
}

/// A pattern for the names of some of an archive's files.
#[derive(Debug, Clone, PartialEq, Eq, PartialOrd, Ord)]
pub struct Naming {
    /// Whether the file lies in a folder named after its first 16 digits.
    pub is_in_subfolder: bool,
    /// What follows the name that the server asks for, with `*` for a checksum. It needs no quotes.
    pub suffix: String,
}

/// The unfinished last segment, which no `restore_command` asks for by its name.
#[derive(Debug)]
pub struct Partial {
    pub name: SegmentName,
    pub path: PathBuf,
    pub compression: Option<Compression>,
    pub full_size: u64,
}

#[derive(Debug)]
pub struct Recipe {
    pub version: Version,
    pub tool: Tool,
    /// `None` if the archive knows of none that will do.
    pub backup: Option<Backup>,
    /// The value for `recovery_target_timeline`.
    pub timeline: String,
    pub target: Target,
    /// Absolute.
    pub folder: PathBuf,
    /// How the files that the restore asks for are named, and compressed under each such name.
    pub storage: BTreeMap<Naming, BTreeSet<Compression>>,
    pub partial: Option<Partial>,
    /// The `pg_wal` of the broken server, which has what it had not yet archived.
    pub own_wal: Option<PathBuf>,
    /// Whether the WAL raises or lowers settings that a hot standby must match.
    pub changes_parameters: bool,
}

impl Recipe {
    /// For a replay of the main timeline from `start`, which needs the WAL up to `last_byte`.
    pub fn new(
        archive: &Archive<'_>,
        backup: Option<&Backup>,
        (start, last_byte): (Lsn, Lsn),
        target: Target,
    ) -> Result<Self> {
        let (branch, listing) = (archive.main(), &archive.files.listing);
        let (wal, size) = (&branch.wal, branch.wal.identity.segment_size);
        let (folder, tool) = (absolute_folder(wal)?, archive.inventory.tool.clone());
        let numbers = start / size..=last_byte / size;
        let needed = wal.files().iter().filter(|it| numbers.contains(&it.0)).map(|it| &it.1);
        let (unfinished, finished): (Vec<&SegmentFile>, Vec<_>) =
            needed.partition(|it| it.is_partial);
        let partial = match unfinished.last() {
            Some(file) => Some(Partial {
                name: file.name,
                path: folder.join(file.path.strip_prefix(&wal.folder).unwrap_or(&file.path)),
                compression: compression_of(wal, &file.path)?,
                full_size: size,
            }),
            None => None,
        };
        let tool = if backup.is_some() { tool } else { Tool::None };
        let mut storage = BTreeMap::<_, BTreeSet<_>>::new();
        if tool == Tool::None {
            let segments = finished.iter().map(|file| (&file.path, file.name.to_string()));
            let histories =
                listing.histories.iter().map(|it| (&it.1, format!("{:08X}.history", it.0)));
            for (path, name) in segments.chain(histories) {
                if let Some(naming) = Naming::of(path, &name, &wal.folder) {
                    storage.entry(naming).or_default().extend(compression_of(wal, path)?);
                }
            }
        }
        Ok(Self {
            version: wal.identity.version,
            tool,
            backup: backup.cloned(),
            timeline: timeline_setting(archive, (target != Target::End).then_some(last_byte)),
            target,
            folder,
            storage,
            partial,
            own_wal: None,
            changes_parameters: branch.last_parameter_change >= Some(start),
        })
    }
}

impl Target {
    /// The lines for `postgresql.conf`.
    pub fn settings(self, timeline: &str) -> Vec<(&'static str, String)> {
        let timeline = ("recovery_target_timeline", timeline.to_owned());
        let (lsn, inclusive) = match self {
            Self::End => return vec![timeline],
            Self::Before(lsn) => (lsn, "off"),
            Self::After(lsn) => (lsn, "on"),
        };
        vec![
            ("recovery_target_lsn", Position(lsn).to_string()),
            ("recovery_target_inclusive", inclusive.to_owned()),
            timeline,
            // While paused, a transaction that is left out would still hold its locks.
            ("recovery_target_action", "promote".to_owned()),
        ]
    }
}

/// The oldest timeline along which a server gets the main one's WAL up to `last_byte`, or all of it.
pub fn timeline_setting(archive: &Archive<'_>, last_byte: Option<Lsn>) -> String {
    let wal = &archive.main().wal;
    // At a failover, only the new timeline's copy of the segment reaches the archive.
    let of_file = last_byte.map(|lsn| wal.segment_name(wal.identity.segment_of(lsn)).timeline);
    archive.setting_for(of_file.into_iter().chain([wal.history.timeline()]))
}

impl Naming {
    /// The listing has only files whose suffixes are known words and checksums.
    fn of(path: &Path, name: &str, folder: &Path) -> Option<Self> {
        let suffix = file_name(path).strip_prefix(name)?;
        let checksum = suffix.split(['.', '-']).find(|part| part.len() == 40);
        Some(Self {
            is_in_subfolder: path.parent() != Some(folder),
            suffix: checksum.map_or(suffix.to_owned(), |checksum| suffix.replace(checksum, "*")),
        })
    }
}

/// Of a file that the check has read. One that it could not read lies beyond the target.
fn compression_of(wal: &Wal, path: &Path) -> Result<Option<Compression>> {
    let compression = match Source::open(&*wal.disk, path).and_then(|it| Compression::of(&it)) {
        Err(error) if error.is_bad_sector() => None,
        sniffed => sniffed?,
    };
    Ok(compression.filter(|it| !matches!(it, Compression::Other(_))))
}
