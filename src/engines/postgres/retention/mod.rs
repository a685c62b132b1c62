//! The segments before the checkpoint, who else needs each, and which of them may be moved.

mod holders;
pub mod room;

use std::collections::BTreeMap;
use std::path::{Path, PathBuf};

pub use self::holders::Holder;
use self::holders::Holders;
use self::room::{Remedy, Room};
use super::cluster::Cluster;
use super::open::WalFiles;
use super::start::{self, Question, Start};
use super::wal::files::{SegmentFile, file_name, list_if_present};
use super::wal::identity::segment_header;
use crate::advice::advice;
use crate::disk::{ReadDisk, Source, folder_of, same_file};
use crate::error::{Error, ErrorKind, Result};
use crate::logs::{Depth, MovableFile, MoveTo, OldFiles};
use crate::record::{Lsn, Severity};

/// The segments that replay no longer needs.
#[derive(Debug)]
pub struct OldSegments {
    pub checkpoint: Lsn,
    /// The oldest record that replay needs.
    pub keep_from: Lsn,
    /// Those that take room in `pg_wal`, oldest first.
    pub segments: Vec<OldSegment>,
    /// How many more are only links to files elsewhere.
    pub linked: u64,
    /// The names of those that the archiver awaits, but that are nowhere to be seen.
    pub unarchived: Vec<String>,
    pub archive: Option<Archive>,
    pub room: Room,
}

impl OldSegments {
    fn bytes(&self, counts: impl Fn(&OldSegment) -> bool) -> u64 {
        self.segments.iter().filter(|it| counts(it)).map(|it| it.size).sum()
    }

    pub fn moved_bytes(&self) -> u64 {
        self.bytes(|segment| segment.is_moved)
    }

    /// What the disk of the WAL has free after the move, or in a dry run would have.
    pub fn free_bytes_after(&self, old: &OldFiles) -> Option<u64> {
        let shares_disk = self.archive.as_ref().is_some_and(|it| it.shares_disk);
        let freed = if shares_disk { 0 } else { self.moved_bytes() };
        old.free_bytes_after.or(self.room.wal.map(|it| it.free_bytes.saturating_add(freed)))
    }

    /// What makes room if not even `--force` frees enough, or a move was wanted and frees nothing.
    pub fn remedy(&self, old: &OldFiles) -> Option<Remedy> {
        let yet_to_move = self.bytes(|it| !it.is_moved && it.is_movable(true));
        let most = self.free_bytes_after(old).map(|free| free.saturating_add(yet_to_move));
        let is_in_vain = self.archive.as_ref().is_some_and(|archive| {
            self.bytes(|it| it.is_movable(true)) == 0
                && archive.owed.values().all(Vec::is_empty)
                && self.linked == 0
        });
        most.and_then(|it| self.room.remedy(it)).or(is_in_vain.then_some(Remedy::MoveWalFolder))
    }
}

#[derive(Debug)]
pub struct OldSegment {
    pub path: PathBuf,
    pub size: u64,
    pub holders: Vec<Holder>,
    pub is_moved: bool,
}

impl OldSegment {
    pub fn is_movable(&self, force: bool) -> bool {
        self.holders.iter().all(|holder| force && holder.can_wait())
    }
}

/// The folder that segments are moved to.
#[derive(Debug)]
pub struct Archive {
    /// As the user named it.
    pub path: PathBuf,
    pub full_path: PathBuf,
    /// Whether it lies on the file system of `pg_wal`, so that a move frees nothing.
    pub shares_disk: bool,
    /// Whether `archive_command` copies segments to it, so that a move has archived them.
    pub is_servers: bool,
    /// Each name in it after the move, with those that the server must give the file to.
    pub owed: BTreeMap<String, Vec<Holder>>,
}

pub fn old_files(files: &WalFiles, to: Option<MoveTo<'_>>) -> Result<(OldFiles, OldSegments)> {
    let Some(cluster) = files.whole_cluster() else {
        let message = "only a data directory says which segments are still needed";
        let advice = advice![
            "Name the data directory. In an archive, keep all from the start of your oldest backup, which ",
            [verify],
            " shows."
        ];
        return Err(Error::new(ErrorKind::Refused, message, advice).in_file(&files.path));
    };
    let start = sound_start(files)?;
    let (wal, disk) = (&files.wal, &*files.wal.disk);
    let (checkpoint, redo) = cluster.checkpoint_and_redo().unwrap_or_default();
    let own_redo =
        cluster.control.as_ref().map_or(redo, |control| control.checkpoint.redo.max(redo));
    let holders = Holders::read(files, cluster, wal.identity.segment_of(own_redo))?;

    let (mut segments, mut movable, mut linked) = (Vec::new(), Vec::new(), 0);
    for file in files.listing.segments.iter().filter(|file| holders.is_old(file)) {
        // A running server may have removed it by now.
        let Some(content) = Source::open_if_present(disk, &file.path)? else { continue };
        if room::is_link(disk, &file.path)? {
            linked += 1;
            continue;
        }
        let (path, size) = (file.path.clone(), content.size()?);
        let mut segment = OldSegment { path, size, holders: holders.of(file), is_moved: false };
        if segment.is_movable(to.is_some_and(|to| to.force)) {
            segment.is_moved = to.is_some();
            let markers = Vec::from_iter(holders.spent_marker(file));
            movable.push(MovableFile { path: file.path.clone(), size, markers });
        }
        segments.push(segment);
    }

    let mut room = Room::measure(files, cluster, &start)?;
    if !segments.iter().any(|segment| segment.is_movable(true)) {
        room.ask_model(files)?;
    }
    let archive =
        to.map(|to| Archive::read(files, cluster, to.folder, &holders, &segments)).transpose()?;
    let mut unarchived = holders.awaited_but_absent();
    unarchived.retain(|name| archive.as_ref().is_none_or(|it| !it.is_owed(name)));
    let findings = start.checked.findings.into_iter().filter(|it| it.severity > Severity::Note);
    let facts = OldFiles {
        folder: wal.folder.clone(),
        movable,
        stale_markers: holders.stale_markers(),
        free_bytes_after: None,
        findings: findings.map(|finding| finding.into_warning()).collect(),
    };
    let keep_from = redo;
    Ok((facts, OldSegments { checkpoint, keep_from, segments, linked, unarchived, archive, room }))
}

/// Refuses if the WAL that replay needs is damaged: the old segments may be part of the cure.
fn sound_start(files: &WalFiles) -> Result<Start> {
    let start = start::model(files, Question::Wal, Depth::Needed)?;
    let needed_from = start.checked.needed_from;
    let matters =
        |lsn: Option<Lsn>| !start.can_recover() || lsn.is_none_or(|lsn| lsn >= needed_from);
    if let Some(error) = start.checked.findings.iter().find(|it| it.is_error() && matters(it.lsn)) {
        let message = format!("the WAL cannot be truncated safely: {}", error.message);
        return Err(
            Error::refusal(ErrorKind::Damaged, message, error.typed_advice()).in_file(&files.path)
        );
    }
    Ok(start)
}

impl Archive {
    /// It takes in what earlier runs have moved, so that the last run says all that is to be done.
    fn read(
        files: &WalFiles,
        cluster: &Cluster,
        path: &Path,
        holders: &Holders<'_>,
        segments: &[OldSegment],
    ) -> Result<Self> {
        let (wal, disk) = (&files.wal, &*files.wal.disk);
        let mut owed = BTreeMap::new();
        for path in list_if_present(disk, path)? {
            let file = SegmentFile::named(&path).filter(|file| holders.is_gone(file));
            let mut held_by = file.map(|file| holders.of_absent(&file)).unwrap_or_default();
            if !held_by.is_empty() {
                let header = segment_header(&Source::open(disk, &path)?)?;
                held_by.retain(|_| header.is_some_and(|it| it.system_id == wal.identity.system_id));
            }
            owed.insert(file_name(&path).to_owned(), held_by);
        }
        let moved = segments.iter().filter(|segment| segment.is_moved);
        owed.extend(moved.map(|it| (file_name(&it.path).to_owned(), it.holders.clone())));
        let existing = if disk.is_folder(path) { path } else { folder_of(path) };
        Ok(Self {
            path: path.to_owned(),
            full_path: room::full_path(disk, path)?,
            shares_disk: room::is_one_disk(
                room::space(disk, existing)?,
                room::space(disk, &wal.folder)?,
            ),
            is_servers: cluster
                .settings
                .get("archive_command")
                .is_some_and(|command| copies_to(disk, command, &cluster.path, path)),
            owed,
        })
    }

    fn is_owed(&self, name: &str) -> bool {
        self.owed.get(name).is_some_and(|holders| !holders.is_empty())
    }
}

/// Whether `command`, which the server runs in `home`, names `folder/%f`.
fn copies_to(disk: &dyn ReadDisk, command: &str, home: &Path, folder: &Path) -> bool {
    let quoted = command.split(['"', '\'']);
    let words = command.split([' ', '"', '\'', '>', ';']).chain(quoted);
    words.filter_map(|it| it.strip_suffix("/%f")).any(|it| same_file(disk, &home.join(it), folder))
}
