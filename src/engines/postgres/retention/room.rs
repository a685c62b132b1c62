//! The room on the disks of a data directory, and whether a start has enough.

use std::io;
use std::path::{Path, PathBuf};

use crate::disk::{ReadDisk, Space, folder_of};
use crate::engines::postgres::cluster::{Cluster, WAL_FOLDER};
use crate::engines::postgres::codes::DISK_FULL;
use crate::engines::postgres::open::WalFiles;
use crate::engines::postgres::start::{self, Question, Start};
use crate::engines::postgres::wal::files::file_name;
use crate::error::{Error, Result};
use crate::logs::Depth;

/// A start's checkpoint may run on into a new segment, and `PreallocXlogFiles` may make the next.
const SEGMENTS_TO_START: u64 = 2;
/// For the lock file, the commit log and the other small files that a start writes.
const BYTES_TO_START: u64 = 1 << 20;

#[derive(Debug)]
pub struct Room {
    /// The full path of the data directory.
    pub home: PathBuf,
    pub placement: Placement,
    /// `None` where the system does not say.
    pub wal: Option<Space>,
    /// Set only if the data directory is on another disk than its WAL.
    pub data: Option<Space>,
    pub segment_size: u64,
    /// How many segments replay reads.
    pub needed: u64,
    /// The names of the recycled segments beyond the end, which hold nothing. They are in order.
    pub spare: Vec<String>,
    /// The disk that the model of a start finds too full, which also counts what replay adds to
    /// the data files. It is asked only if no segment can be moved.
    pub refused: Option<Volume>,
}

#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub enum Volume {
    Wal,
    /// That of the data directory, where it is another.
    Data,
}

/// What `pg_wal` is.
#[derive(Debug)]
pub enum Placement {
    Folder,
    /// With the folder that it leads to.
    Link(PathBuf),
    MountPoint,
}

/// What else gives a start its room, once all that can be moved has gone.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub enum Remedy {
    /// The data directory needs the room that the spare segments take.
    MoveSpareSegments,
    MoveWalFolder,
}

impl Room {
    pub fn measure(files: &WalFiles, cluster: &Cluster, start: &Start) -> Result<Self> {
        let (wal, disk) = (&files.wal, &*files.wal.disk);
        let (of_wal, of_data) = (space(disk, &wal.folder)?, space(disk, &cluster.path)?);
        let data = of_data.filter(|_| !is_one_disk(of_wal, of_data));
        let placement = match is_link(disk, &cluster.path.join(WAL_FOLDER))? {
            true => Placement::Link(full_path(disk, &wal.folder)?),
            false if data.is_some() => Placement::MountPoint,
            false => Placement::Folder,
        };
        let first = wal.identity.segment_of(start.checked.needed_from);
        let last = wal.identity.segment_of(start.stop.reach().max(wal.last_page.unwrap_or(0)));
        let spare = wal.files().iter().filter(|(number, _)| *number > last);
        Ok(Self {
            home: full_path(disk, &cluster.path)?,
            placement,
            wal: of_wal,
            data,
            segment_size: wal.identity.segment_size,
            needed: wal.files().iter().filter(|it| (first..=last).contains(&it.0)).count() as u64,
            spare: spare.map(|(_, file)| file_name(&file.path).to_owned()).collect(),
            refused: None,
        })
    }

    pub fn ask_model(&mut self, files: &WalFiles) -> Result<()> {
        // No room helps a disk that is mounted read-only.
        if self.wal.iter().chain(&self.data).any(|it| it.is_read_only) {
            return Ok(());
        }
        let findings = start::model(files, Question::Start, Depth::Needed)?.checked.findings;
        let refusal = findings.iter().find(|it| it.is(DISK_FULL) && it.is_error());
        self.refused = refusal.map(|it| match it.file.as_ref() == Some(&files.wal.folder) {
            false if self.data.is_some() => Volume::Data,
            _ => Volume::Wal,
        });
        Ok(())
    }

    /// How many bytes a start needs on the disk of the WAL. It writes into spare segments first.
    pub fn wanted(&self) -> u64 {
        let new_segments = SEGMENTS_TO_START.saturating_sub(self.spare.len() as u64);
        new_segments * self.segment_size + if self.data.is_none() { BYTES_TO_START } else { 0 }
    }

    /// Those beyond the few that a start may write into.
    pub fn surplus(&self) -> &[String] {
        self.spare.get(SEGMENTS_TO_START as usize..).unwrap_or_default()
    }

    /// `None` if `free_bytes` on the disk of the WAL are enough.
    pub fn remedy(&self, free_bytes: u64) -> Option<Remedy> {
        let surplus = self.surplus().len() as u64 * self.segment_size;
        match self.wanted().saturating_sub(free_bytes) {
            0 => (self.refused == Some(Volume::Wal)).then_some(Remedy::MoveWalFolder),
            lacking if lacking <= surplus => Some(Remedy::MoveSpareSegments),
            _ => Some(Remedy::MoveWalFolder),
        }
    }

    /// Whether the data directory has a disk of its own, which is too full for a start.
    pub fn is_data_disk_full(&self) -> bool {
        self.refused == Some(Volume::Data)
            || self
                .data
                .is_some_and(|it| it.free_bytes < BYTES_TO_START || it.free_inodes == Some(0))
    }
}

/// Whether two places draw on the same room. Their devices would not tell: the subvolumes of one
/// file system have a device each. Others may write between the two measurements.
pub fn is_one_disk(one: Option<Space>, other: Option<Space>) -> bool {
    one.zip(other).is_some_and(|(one, other)| {
        one.total_bytes == other.total_bytes
            && one.free_bytes.abs_diff(other.free_bytes) <= one.total_bytes / 100
    })
}

pub fn space(disk: &dyn ReadDisk, path: &Path) -> Result<Option<Space>> {
    match disk.space(path) {
        Err(cause) if cause.kind() == io::ErrorKind::NotFound => Ok(None),
        space => space.map_err(|cause| Error::io("measure", path, cause)),
    }
}

pub fn is_link(disk: &dyn ReadDisk, path: &Path) -> Result<bool> {
    disk.is_symlink(path).map_err(|cause| Error::io("open", path, cause))
}

/// A path that works from any folder, and in a link. Its last part need not exist.
pub fn full_path(disk: &dyn ReadDisk, path: &Path) -> Result<PathBuf> {
    let folder = folder_of(path);
    let in_folder = |_| Ok(disk.resolve(folder)?.join(path.file_name().unwrap_or_default()));
    disk.resolve(path).or_else(in_folder).map_err(|cause| Error::io("open", folder, cause))
}
