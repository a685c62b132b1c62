//! What a data directory says about its WAL.

use std::path::{Path, PathBuf};

use super::control::{Control, State};
use super::interlock::Barrier;
use super::layout::Position;
use super::settings::Settings;
use super::wal::files::{SegmentName, file_name, is_file, is_folder, list_if_present};
use super::wal::timeline::read_text;
use crate::disk::{Process, ReadDisk, Source, same_file};
use crate::error::{Error, ErrorKind, Result};
use crate::record::Lsn;

pub const CONTROL: &str = "global/pg_control";
pub const PID_FILE: &str = "postmaster.pid";
pub const PROGRAMS: [&str; 2] = ["postgres", "postmaster"];
pub const WAL_FOLDER: &str = "pg_wal";

pub struct Cluster {
    pub path: PathBuf,
    /// `None` if `pg_control` is missing or damaged.
    pub control: Option<Control>,
    /// Set in a base backup that no server has started on. It overrides `pg_control`.
    pub label: Option<BackupLabel>,
    /// The file that tells the server to fetch WAL from an archive or a primary.
    pub signal: Option<&'static str>,
    /// A process of a server that is running here.
    pub server: Option<u32>,
    /// Whether a [`Barrier`] has the place of `postmaster.pid`.
    pub has_barrier: bool,
    pub settings: Settings,
}

/// A `backup_label`, or the `.backup` file that an archive keeps of it.
#[derive(Debug, Clone)]
pub struct BackupLabel {
    pub start: Lsn,
    pub checkpoint: Lsn,
    pub timeline: u32,
    /// Only the archived file has it.
    pub stop: Option<Lsn>,
    pub name: String,
    /// Whether the server will not open before it has replayed the backup's BACKUP_END record.
    pub needs_end_record: bool,
}

impl BackupLabel {
    /// `None` if the file is damaged.
    pub fn read(disk: &dyn ReadDisk, path: &Path) -> Result<Option<Self>> {
        Ok(read_text(disk, path)?.and_then(|text| Self::parse(&text)))
    }

    fn parse(text: &str) -> Option<Self> {
        let value =
            |key: &str| text.lines().find_map(|it| it.strip_prefix(key)?.strip_prefix(": "));
        let lsn = |key| Position::parse(value(key)?.split(' ').next()?);
        Some(Self {
            start: lsn("START WAL LOCATION")?,
            checkpoint: lsn("CHECKPOINT LOCATION")?,
            timeline: value("START TIMELINE")?.trim().parse().ok()?,
            stop: lsn("STOP WAL LOCATION"),
            name: value("LABEL").unwrap_or_default().to_owned(),
            needs_end_record: value("BACKUP METHOD") == Some("streamed")
                && value("BACKUP FROM") != Some("standby"),
        })
    }
}

pub fn is_data_directory(disk: &dyn ReadDisk, path: &Path) -> Result<bool> {
    let has = |name| is_file(disk, &path.join(name));
    Ok(has(CONTROL)? || (has("PG_VERSION")? && is_folder(disk, &path.join("global"))?))
}

impl Cluster {
    pub fn read(disk: &dyn ReadDisk, path: &Path) -> Result<Self> {
        let open = |name| Source::open_if_present(disk, &path.join(name));
        let mut signal = None;
        for name in ["recovery.signal", "standby.signal"] {
            signal = open(name)?.map(|_| name).or(signal);
        }
        let label = open("backup_label")?.map(|file| {
            BackupLabel::read(disk, file.path())?.ok_or_else(|| {
                Error::new(
                    ErrorKind::Damaged,
                    "the backup's label is damaged, so no server can start here",
                    "Restore the file from the backup. Do not delete it: the server would then open with corrupt data.",
                )
                .in_file(file.path())
            })
        });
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
            label: label.transpose()?,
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
        self.label.is_none() && self.signal.is_none()
    }

    /// Whether a starting server replays nothing, and writes on straight after the checkpoint.
    pub fn is_shut_down(&self) -> bool {
        self.state() == Some(State::ShutDown) && self.is_primary()
    }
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
