//! What a data directory says about its WAL.

use std::path::{Path, PathBuf};

use super::control::{Control, State};
use super::interlock::Barrier;
pub use super::label::BackupLabel;
use super::label::{Manifest, Method};
use super::settings::Settings;
use super::wal::files::{SegmentName, file_name, is_file, is_folder, list_if_present};
use crate::disk::{Process, ReadDisk, Source, same_file, with_suffix};
use crate::error::Result;
use crate::record::Lsn;

pub const CONTROL: &str = "global/pg_control";
pub const LABEL: &str = "backup_label";
pub const PID_FILE: &str = "postmaster.pid";
pub const PROGRAMS: [&str; 2] = ["postgres", "postmaster"];
pub const WAL_FOLDER: &str = "pg_wal";

#[derive(Clone)]
pub struct Cluster {
    pub path: PathBuf,
    /// `None` if `pg_control` is missing or damaged.
    pub control: Option<Control>,
    /// Set in a base backup that no server has started on. It overrides `pg_control`.
    pub label: Option<BackupLabel>,
    pub has_damaged_label: bool,
    /// The label that a first start has renamed.
    pub old_label: Option<BackupLabel>,
    pub manifest: Option<Manifest>,
    pub signal: Option<Signal>,
    /// A process of a server that is running here.
    pub server: Option<u32>,
    /// Whether a [`Barrier`] has the place of `postmaster.pid`.
    pub has_barrier: bool,
    pub settings: Settings,
}

/// The file that tells the server to fetch WAL from an archive or a primary.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub enum Signal {
    Recovery,
    Standby,
}

impl Signal {
    pub fn name(self) -> &'static str {
        match self {
            Self::Recovery => "recovery.signal",
            Self::Standby => "standby.signal",
        }
    }
}

pub fn is_data_directory(disk: &dyn ReadDisk, path: &Path) -> Result<bool> {
    let (has, has_folder) =
        (|name| is_file(disk, &path.join(name)), |name| is_folder(disk, &path.join(name)));
    Ok(has(CONTROL)?
        || (has("PG_VERSION")? && has_folder("global")?)
        || (has_folder("base")? && has_folder("pg_xact")?))
}

impl Cluster {
    pub fn read(disk: &dyn ReadDisk, path: &Path) -> Result<Self> {
        let open = |name| Source::open_if_present(disk, &path.join(name));
        let mut signal = None;
        for kind in [Signal::Recovery, Signal::Standby] {
            signal = open(kind.name())?.map(|_| kind).or(signal);
        }
        let read_label =
            |name| open(name)?.map(|file| BackupLabel::read(disk, file.path())).transpose();
        let label = read_label(LABEL)?;
        let has_barrier = Barrier::find(disk, path)?.is_some();
        // `postmaster.pid` outlives a crash, and is copied with the directory, so it proves nothing.
        let pid_file = if has_barrier { None } else { open(PID_FILE)? };
        let server = pid_file.map(|file| running_server(disk, path, Some(&file)));
        Ok(Self {
            path: path.to_owned(),
            server: server.transpose()?.flatten(),
            has_barrier,
            settings: Settings::read(disk, path),
            control: open(CONTROL)?.map(|file| Control::read(&file)).transpose()?.flatten(),
            has_damaged_label: matches!(label, Some(None)),
            label: label.flatten(),
            old_label: read_label("backup_label.old")?.flatten(),
            manifest: open("backup_manifest")?
                .map(|file| Manifest::read(&file))
                .transpose()?
                .flatten(),
            signal,
        })
    }

    /// The checkpoint that a starting server reads, and where it then begins to replay.
    pub fn checkpoint_and_redo(&self) -> Option<(Lsn, Lsn)> {
        let of_label = self.label.as_ref().map(|label| (label.checkpoint, label.start));
        of_label.or(self.control.as_ref().map(|it| (it.checkpoint_lsn, it.checkpoint.redo)))
    }

    /// The timeline that crash recovery follows. A promotion is noted before its first checkpoint.
    pub fn timeline(&self) -> Option<u32> {
        self.control.as_ref().map(|it| it.checkpoint.this_timeline_id.max(it.min_recovery_timeline))
    }

    pub fn state(&self) -> Option<State> {
        self.control.as_ref().map(|control| control.state)
    }

    /// Whether this is neither a base backup nor a server that fetches WAL from elsewhere.
    pub fn is_primary(&self) -> bool {
        !self.is_backup() && self.signal.is_none()
    }

    /// Whether this is a base backup whose end no replay has reached yet.
    pub fn is_backup(&self) -> bool {
        // A crash during an exclusive backup leaves its start in `pg_control` for good.
        let has_begun = self.control.as_ref().is_some_and(|it| {
            it.backup_start != 0
                && (it.backup_end_required || it.backup_end != 0 || self.signal.is_some())
        });
        self.label.is_some() || self.has_damaged_label || has_begun
    }

    /// The start of the backup whose BACKUP_END record replay must pass. A standby writes none.
    pub fn awaited_backup(&self) -> Option<Lsn> {
        let start = match (&self.label, &self.control) {
            (Some(label), _) => Some(label.start).filter(|_| !label.is_from_standby),
            (None, Some(it)) => {
                Some(it.backup_start).filter(|&start| start != 0 && it.backup_end == 0)
            }
            (None, None) => None,
        };
        start.filter(|_| self.must_reach_consistency())
    }

    /// The LSN before which the data files do not agree with each other, as far as `pg_control` says.
    pub fn consistent_at(&self) -> Lsn {
        self.control.as_ref().map_or(0, |it| it.min_recovery_point.max(it.backup_end))
    }

    /// Whether the server gives up if its WAL ends before the data is consistent: `StartupXLOG`.
    pub fn must_reach_consistency(&self) -> bool {
        self.signal.is_some()
            || match &self.label {
                Some(label) => label.method == Method::Streamed,
                None => self.control.as_ref().is_some_and(|control| control.backup_end_required),
            }
    }

    /// The first segment that its mark in `archive_status` shows to be full. A backup of a standby
    /// has marks on all that it brings, even the last, which the standby could not fill.
    pub fn first_true_mark(&self, segment_size: u64) -> u64 {
        match (self.label.as_ref().or(self.old_label.as_ref()), self.manifest) {
            (Some(label), Some(manifest))
                if label.is_from_standby && label.start == manifest.start =>
            {
                manifest.end / segment_size + 1
            }
            (Some(label), _) if label.is_from_standby => u64::MAX,
            _ => 0,
        }
    }

    /// An unused name beside the directory, made from its own.
    pub fn beside(&self, disk: &dyn ReadDisk, suffix: &str) -> PathBuf {
        let home = disk.resolve(&self.path).unwrap_or_else(|_| self.path.clone());
        free_name(disk, with_suffix(&home, suffix))
    }

    /// Whether a starting server replays nothing, and writes on straight after the checkpoint.
    pub fn is_shut_down(&self) -> bool {
        self.state() == Some(State::ShutDown) && self.is_primary()
    }
}

/// `first`, with a number added if a folder has that name.
pub fn free_name(disk: &dyn ReadDisk, first: PathBuf) -> PathBuf {
    let further = (2..1000).map(|number| with_suffix(&first, &format!(".{number}")));
    let mut names = [first.clone()].into_iter().chain(further);
    names.find(|name| !disk.is_folder(name)).unwrap_or(first.clone())
}

/// The segments that have a mark in `archive_status`. The server makes one once a segment is full
/// and synced.
pub fn finished_segments(disk: &dyn ReadDisk, wal_folder: &Path) -> Result<Vec<SegmentName>> {
    let segment = |path: &PathBuf| match file_name(path).split_once('.')? {
        (segment, "ready" | "done") => SegmentName::parse(segment),
        _ => None,
    };
    Ok(list_if_present(disk, &wal_folder.join("archive_status"))?
        .iter()
        .filter_map(segment)
        .collect())
}

/// A process of a server that works in `directory`. Where the system hides that, `pid_file` must
/// name the process.
pub fn running_server(
    disk: &dyn ReadDisk,
    directory: &Path,
    pid_file: Option<&Source>,
) -> Result<Option<u32>> {
    let bytes = pid_file.map(|file| file.read_vec(0, 4096)).transpose()?.unwrap_or_default();
    let text = String::from_utf8_lossy(&bytes);
    let mut lines = text.lines();
    // A server in single-user mode writes its number with a minus sign.
    let postmaster = lines.next().and_then(|line| line.trim_start_matches('-').parse::<u32>().ok());
    let was_started_here =
        lines.next().is_some_and(|line| same_file(disk, line.as_ref(), directory));
    let Ok(processes) = disk.processes_named(&PROGRAMS) else {
        return Ok(postmaster.filter(|_| was_started_here));
    };
    // The postmaster's children can outlive it, and go on writing.
    let works_here = |process: &&Process| match &process.folder {
        Some(folder) => same_file(disk, folder, directory),
        None => was_started_here && postmaster == Some(process.id),
    };
    let found = processes.iter().filter(works_here).map(|process| process.id);
    Ok(found.max_by_key(|&id| Some(id) == postmaster))
}
