//! Works out what a path is, and opens the WAL in it.

use std::io::ErrorKind::PermissionDenied;
use std::path::{Path, PathBuf};
use std::sync::{Arc, OnceLock};

use super::cluster::{self, Cluster, WAL_FOLDER, is_data_directory};
use super::history::Recycled;
use super::layout::{PAGE, SegmentHeader};
use super::start::timelines;
use super::wal::Wal;
use super::wal::files::{
    Listing, SegmentFile, SegmentName, file_name, folders_with_segments, is_folder,
};
use super::wal::identity::{Identity, is_surely_segment, segment_header};
use super::wal::segment::Reading;
use crate::disk::{ReadDisk, Source, folder_of, same_file};
use crate::error::{Error, ErrorKind, Result};
use crate::logs::compression::{self, Compression};
use crate::logs::{Input, OpenOptions};
use crate::record::{Finding, Lsn};
use crate::{escape, words};

#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub enum Layout {
    /// A server's `pg_wal`, with its data directory or without. It ends wherever the server stopped.
    Server,
    /// Finished segments.
    Archive,
    Segment,
}

/// The files that a path leads to.
pub struct WalFiles {
    /// As the user named it.
    pub path: PathBuf,
    pub layout: Layout,
    pub listing: Listing,
    pub wal: Wal,
    /// The data directory that these files are part of.
    pub cluster: Option<Cluster>,
    /// Where to look up names.
    pub data_directory: Option<PathBuf>,
    pub finished_segments: Vec<SegmentName>,
    /// The archive whose files the listing takes in, as `restore_command` would fetch them.
    pub fetched_from: Option<PathBuf>,
    pub options: OpenOptions,
    /// Where the cluster's WAL ends, if records from before its last start follow, and that finding.
    pub leftovers: OnceLock<Option<(Lsn, Finding)>>,
    /// Set if the WAL takes in the recycled segments.
    pub recycled: Option<Recycled>,
}

/// Whether `input` is PostgreSQL's, be it of a version that cannot be read.
pub fn is_postgres(disk: &dyn ReadDisk, input: &Input<'_>) -> Result<bool> {
    Ok(match input {
        Input::Folder(path) => {
            is_data_directory(disk, path)? || !folders_with_segments(disk, path)?.is_empty()
        }
        Input::File(file) if SegmentFile::named(file.path()).is_some() => true,
        Input::File(file) => match first_header(file).or_else(|_| first_header(file)) {
            // Another format may know the file without its first sector. If none does, that is said.
            Err(error) if error.is_bad_sector() => false,
            header => header?.is_some_and(|it| is_surely_segment(&it)),
        },
    })
}

fn first_header(file: &Source) -> Result<Option<SegmentHeader>> {
    match Compression::of(file)? {
        Some(Compression::Other(_)) => Ok(None),
        _ => segment_header(&compression::decompressed(file.clone(), PAGE)?.content),
    }
}

impl WalFiles {
    pub fn open(disk: Arc<dyn ReadDisk>, path: &Path, options: &OpenOptions) -> Result<Self> {
        let names_folder = disk.is_folder(path);
        let folder =
            if names_folder { wal_folder(&*disk, path)? } else { folder_of(path).to_owned() };
        // Of a running server, what says how far the WAL must reach is read before the WAL.
        let home = data_directory_of(&*disk, &folder, options.data.as_deref())?;
        let cluster = home.as_ref().map(|home| Cluster::read(&*disk, home)).transpose();
        let cluster = cluster.map_err(|error| match error.is_io(PermissionDenied) {
            true => error.adding_advice("If the server may not read it either, run the dry run as root, which prints the chown."),
            false => error,
        })?;
        let finished_segments = cluster::finished_segments(&*disk, &folder)?;
        let is_servers = cluster.is_some() || is_folder(&*disk, &folder.join("archive_status"))?;
        let layout = match names_folder {
            false => Layout::Segment,
            true if is_servers || file_name(&folder) == WAL_FOLDER => Layout::Server,
            true => Layout::Archive,
        };
        let listing = match layout {
            Layout::Segment => {
                Listing { folder, segments: vec![lone(&*disk, path)?], ..Listing::default() }
            }
            _ if is_folder(&*disk, &folder)? => Listing::read(&*disk, &folder)?,
            _ => Listing { folder, ..Listing::default() },
        };
        let control = cluster.as_ref().and_then(|cluster| cluster.control.as_ref());
        let identity = match control {
            Some(control) => Identity {
                version: control.version,
                system_id: control.system_id,
                segment_size: control.segment_size.into(),
            },
            None if cluster.is_some() && listing.segments.is_empty() => {
                return Err(refuse_bare(path));
            }
            None => Identity::of_files(&*disk, &listing.segments, path)?,
        };
        let own = cluster.as_ref().filter(|_| layout == Layout::Server);
        let timeline = choose_timeline(&*disk, &listing, own, options.timeline)
            .map_err(|it| it.in_file(path))?;
        if let Some(given) = &options.data {
            refuse_other_cluster(&*disk, given, &identity)?;
        }
        Ok(Self {
            path: path.to_owned(),
            layout,
            wal: Wal::open(
                disk,
                identity,
                &listing,
                timeline,
                Reading::Everything,
                options.progress.clone(),
                Arc::default(),
            )?,
            listing,
            cluster,
            data_directory: options.data.clone().or(home),
            finished_segments,
            fetched_from: None,
            options: options.clone(),
            leftovers: OnceLock::new(),
            recycled: None,
        })
    }

    /// The same directory, with a listing that takes in what is fetched from `archive`.
    pub fn with_listing(&self, listing: Listing, archive: PathBuf) -> Result<Self> {
        let options = OpenOptions { timeline: None, ..self.options.clone() };
        let mut files = Self::open(self.wal.disk.clone(), &self.path, &options)?;
        let timeline = choose_timeline(
            &*self.wal.disk,
            &listing,
            files.whole_cluster(),
            self.options.timeline,
        )?;
        (files.listing, files.fetched_from, files.options) =
            (listing, Some(archive), self.options.clone());
        files.wal.failures = self.wal.failures.clone();
        files.wal = files.wal_of(timeline, Reading::Everything)?;
        Ok(files)
    }

    /// The folder that `--archive` names, as a log of its own; `None` unless it has this cluster's WAL.
    pub fn given_archive(&self) -> Result<Option<Self>> {
        let (disk, Some(given)) = (&self.wal.disk, &self.options.archive) else { return Ok(None) };
        if !is_postgres(&**disk, &Input::Folder(given))? {
            return Ok(None);
        }
        let options = OpenOptions { archive: None, data: None, ..self.options.clone() };
        let archive = Self::open(disk.clone(), given, &options)?;
        Ok((archive.wal.identity.system_id == self.wal.identity.system_id).then_some(archive))
    }

    /// The cluster whose next start depends on all of this WAL.
    pub fn whole_cluster(&self) -> Option<&Cluster> {
        self.cluster.as_ref().filter(|_| self.layout == Layout::Server)
    }

    /// Whether another walmend command keeps the server from starting.
    pub fn is_server_kept_out(&self) -> bool {
        !self.options.locked && self.cluster.as_ref().is_some_and(|cluster| cluster.has_barrier)
    }

    /// The WAL of any timeline in the same folder.
    pub fn wal_of(&self, timeline: u32, reading: Reading) -> Result<Wal> {
        let Wal { disk, identity, progress, failures, .. } = &self.wal;
        Wal::open(
            disk.clone(),
            *identity,
            &self.listing,
            timeline,
            reading,
            progress.clone(),
            failures.clone(),
        )
    }

    /// What a restore gets of an archive's timeline.
    pub fn as_restored(&self, timeline: u32) -> Result<Wal> {
        let is_archive = self.layout == Layout::Archive;
        self.wal_of(timeline, if is_archive { Reading::AsRestore } else { Reading::Everything })
    }

    /// The timelines that a check covers: in an archive all, unless the user chose one.
    pub fn timelines_to_check(&self) -> Vec<u32> {
        match self.layout == Layout::Archive && self.options.timeline.is_none() {
            true => self.listing.timelines(),
            false => vec![self.wal.history.timeline()],
        }
    }
}

pub fn wal_folder(disk: &dyn ReadDisk, path: &Path) -> Result<PathBuf> {
    if is_data_directory(disk, path)? {
        return Ok(path.join(WAL_FOLDER));
    }
    match &folders_with_segments(disk, path)?[..] {
        [] => Ok(path.to_owned()),
        [only] => Ok(only.clone()),
        several => {
            let names = words::list(several.iter().map(|folder| escape::shell_word(folder)));
            let message = format!("it holds the WAL of {} clusters", several.len());
            Err(Error::new(ErrorKind::Usage, message, format!("Name one of them: {names}"))
                .in_file(path))
        }
    }
}

/// The data directory whose `pg_wal` is `folder`. If that is a symbolic link to another place,
/// only the user or a running server can lead back to it.
pub fn data_directory_of(
    disk: &dyn ReadDisk,
    folder: &Path,
    given: Option<&Path>,
) -> Result<Option<PathBuf>> {
    let is_home = |home: &Path| {
        let own = home.join(WAL_FOLDER);
        Ok::<_, Error>(
            (own == folder || same_file(disk, &own, folder)) && is_data_directory(disk, home)?,
        )
    };
    let real = disk.resolve(folder).unwrap_or_else(|_| folder.to_owned());
    for home in [folder_of(folder), folder_of(&real)].into_iter().chain(given) {
        if is_home(home)? {
            return Ok(Some(home.to_owned()));
        }
    }
    // Not every system lists its processes.
    let servers = disk.processes_named(&cluster::PROGRAMS).unwrap_or_default();
    for home in servers.into_iter().filter_map(|server| server.folder) {
        if is_home(&home)? {
            return Ok(Some(home));
        }
    }
    Ok(None)
}

/// One segment. If it has lost its name, its first header gives one.
fn lone(disk: &dyn ReadDisk, path: &Path) -> Result<SegmentFile> {
    if let Some(named) = SegmentFile::named(path) {
        return Ok(named);
    }
    let header = first_header(&Source::open(disk, path)?)?.unwrap_or_default();
    let size = u64::from(header.segment_size).clamp(1 << 20, 1 << 30);
    let name = SegmentName::new(header.page.timeline, header.page.address / size, size);
    Ok(SegmentFile { name, is_partial: false, path: path.to_owned() })
}

/// The timeline that the server would follow, unless the user chose one.
fn choose_timeline(
    disk: &dyn ReadDisk,
    listing: &Listing,
    cluster: Option<&Cluster>,
    chosen: Option<u32>,
) -> Result<u32> {
    let timelines = listing.timelines();
    if let Some(chosen) = chosen.filter(|chosen| !timelines.contains(chosen)) {
        let known = words::list(timelines.iter().map(u32::to_string));
        let advice = format!("Choose one of these: {known}.");
        return Err(Error::new(ErrorKind::Usage, format!("there is no timeline {chosen}"), advice));
    }
    let newest = timelines.last().copied();
    let own =
        cluster.map(|cluster| timelines::followed(disk, listing, cluster)).transpose()?.flatten();
    Ok(chosen.or(own).or(newest).unwrap_or(1).max(1))
}

/// Names from another cluster's catalogs would be wrong ones.
fn refuse_other_cluster(disk: &dyn ReadDisk, given: &Path, identity: &Identity) -> Result<()> {
    let control = Cluster::read(disk, given)?.control;
    if control.is_some_and(|control| control.system_id == identity.system_id) {
        return Ok(());
    }
    Err(Error::new(
        ErrorKind::WrongDataFile,
        "this is not a data directory of the cluster that wrote the WAL",
        "Give --data that cluster's data directory, or a base backup of it, or leave it out.",
    )
    .in_file(given))
}

/// A data directory with neither `pg_control` nor a segment does not even say whose it is.
fn refuse_bare(path: &Path) -> Error {
    Error::new(
        ErrorKind::Damaged,
        "pg_control is missing or damaged, and pg_wal has no segment, so no server can start here",
        "If a volume is not mounted, mount it. Otherwise restore a backup. With none, copy the directory, make pg_wal/archive_status and an empty global/pg_control in the copy, and try pg_resetwal -f on that: it has to guess every counter, so rows may be missing or reappear.",
    )
    .in_file(path)
}
