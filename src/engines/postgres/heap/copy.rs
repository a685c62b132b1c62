//! A data directory or a base backup, as a source of pages.

use std::path::{Path, PathBuf};
use std::sync::Arc;

use rustc_hash::FxHashMap;

use super::store::PageKey;
use super::{checksum, manifest};
use crate::disk::{ReadDisk, Source};
use crate::engines::postgres::body::RecordBody;
use crate::engines::postgres::cluster::{Cluster, WAL_FOLDER, is_data_directory};
use crate::engines::postgres::control::State;
use crate::engines::postgres::data_files::{BLOCKS_PER_FILE, path_of};
use crate::engines::postgres::heap_page::{PageHeaderData, is_heap_page};
use crate::engines::postgres::layout::{PAGE, RelFileLocator, Xid};
use crate::engines::postgres::open::WalFiles;
use crate::engines::postgres::record::MAIN_FORK;
use crate::engines::postgres::slru::{CommitLog, XidStatus};
use crate::engines::postgres::version::Version;
use crate::engines::postgres::wal::files::Listing;
use crate::engines::postgres::wal::timeline::History;
use crate::engines::postgres::wal::{ReadFailures, Reader, Wal};
use crate::error::{Error, ErrorKind, Result};
use crate::record::Lsn;

/// A read can meet a running server's write halfway.
const READS_OF_A_LIVE_PAGE: usize = 4;

#[derive(Clone)]
pub struct DataCopy {
    pub home: PathBuf,
    /// Its files have every change from before this record.
    pub redo: Lsn,
    /// They have none from this record on, if that is known.
    pub end: Option<Lsn>,
    /// As of its checkpoint.
    pub next_xid: Xid,
    /// Where the WAL leaves this copy's timeline. A page from beyond that is of another history.
    pub leaves_at: Lsn,
    /// Whether its checkpoint is not the WAL's record at that place. A server has then run on it, and
    /// given out the same LSNs and xids for other changes.
    pub has_diverged: bool,
    pub is_backup: bool,
    pub is_live: bool,
    has_checksums: bool,
    /// A server that began as a backup keeps the manifest, but not the label.
    has_label: bool,
    /// The files that have been held to the manifest.
    checked: FxHashMap<RelFileLocator, Option<bool>>,
    version: Version,
    disk: Arc<dyn ReadDisk>,
    failures: Arc<ReadFailures>,
    commit_log: CommitLog,
    last_file: Option<(PageKey, Option<Source>)>,
    last_page: Option<(PageKey, Copied)>,
}

/// What a copy has of one page.
#[derive(Clone)]
pub enum Copied {
    /// With the end of the last record that changed it.
    Page(Lsn, Arc<[u8]>),
    /// It is all zeros, as one is that was never used.
    Blank,
    /// It is not there, or cannot be trusted.
    Lacking,
}

impl DataCopy {
    /// The backup that the user has named, and the data directory.
    pub fn all(files: &WalFiles) -> Result<Vec<Self>> {
        let backup = files.options.backup.as_ref().map(|home| Self::of_backup(&files.wal, home));
        let directory =
            files.data_directory.as_ref().and_then(|home| Self::of_directory(&files.wal, home));
        Ok(backup.transpose()?.into_iter().chain(directory).collect())
    }

    /// `None` if `pg_control` does not say where it stands.
    pub fn of_directory(wal: &Wal, home: &Path) -> Option<Self> {
        Self::new(wal, &wal.failures.optional(home, Cluster::read(&*wal.disk, home))?)
    }

    /// The copy that the user has named as a backup.
    fn of_backup(wal: &Wal, home: &Path) -> Result<Self> {
        let refuse = |message: &str, advice: &'static str| {
            Error::new(ErrorKind::WrongDataFile, message, advice).in_file(home)
        };
        if !is_data_directory(&*wal.disk, home)? {
            return Err(refuse(
                "this is not a base backup in the form of a data directory",
                "Unpack the backup, or restore it with its own tool, into an empty folder. Start no server there, and give --from-backup that folder. A dump from pg_dump has no pages, and cannot serve.",
            ));
        }
        let cluster = Cluster::read(&*wal.disk, home)?;
        let is_own =
            cluster.control.as_ref().is_some_and(|it| it.system_id == wal.identity.system_id);
        let copy = Self::new(wal, &cluster).filter(|_| is_own).ok_or_else(|| {
            refuse(
                "this is not a backup of the cluster that wrote the WAL",
                "Give --from-backup one of that cluster's base backups.",
            )
        })?;
        match () {
            () if cluster.label.is_some_and(|label| label.is_incremental) => Err(refuse(
                "this is an incremental backup",
                "Make a full one from it with pg_combinebackup, and give --from-backup that.",
            )),
            () if copy.redo > copy.leaves_at => Err(refuse(
                "this backup is from another timeline than the WAL",
                "Give --from-backup an earlier backup, or choose its timeline with --timeline.",
            )),
            () if copy.has_diverged => Err(refuse(
                "this backup's last checkpoint is not in the WAL, so a server seems to have run on it",
                "Unpack or restore the backup afresh, start no server there, and give --from-backup that folder.",
            )),
            () => Ok(Self { is_backup: true, ..copy }),
        }
    }

    fn new(wal: &Wal, cluster: &Cluster) -> Option<Self> {
        let ((checkpoint, redo), control) =
            (cluster.checkpoint_and_redo()?, cluster.control.as_ref()?);
        let timeline = cluster.timeline()?;
        let starts = wal.history.starts();
        let leaves_at = match starts.iter().position(|start| start.0 == timeline) {
            Some(index) => starts.get(index + 1).map_or(Lsn::MAX, |next| next.1),
            // A later timeline has all of this WAL, at least up to the fork.
            None if timeline > wal.history.timeline() => fork_in(wal, cluster, timeline),
            None if wal.history.is_known => 0,
            None => Lsn::MAX,
        };
        let end = match (&cluster.label, cluster.manifest) {
            (Some(label), Some(manifest)) if manifest.start == label.start => Some(manifest.end),
            _ => (control.state == State::ShutDown && !cluster.is_backup()).then_some(checkpoint),
        };
        Some(Self {
            home: cluster.path.clone(),
            redo,
            end,
            next_xid: control.checkpoint.next_xid,
            leaves_at,
            has_diverged: wal
                .failures
                .optional(&wal.folder, has_diverged(wal, cluster, checkpoint))?,
            is_backup: cluster.is_backup(),
            is_live: cluster.server.is_some(),
            has_checksums: control.has_data_checksums,
            has_label: cluster.label.is_some(),
            checked: FxHashMap::default(),
            version: wal.identity.version,
            disk: wal.disk.clone(),
            failures: wal.failures.clone(),
            commit_log: CommitLog::new(&cluster.path),
            last_file: None,
            last_page: None,
        })
    }

    /// What its `pg_xact` says.
    pub fn status(&mut self, xid: Xid) -> Option<XidStatus> {
        self.failures.optional(&self.home, self.commit_log.status(&*self.disk, xid))?
    }

    /// The part of `file` that holds `block`.
    fn source(&mut self, file: RelFileLocator, block: u32) -> Option<&Source> {
        let key = (file, block / BLOCKS_PER_FILE);
        self.last_file.take_if(|last| last.0 != key);
        let (_, source) = self.last_file.get_or_insert_with(|| {
            let path = path_of(&self.home, self.version, file, MAIN_FORK, block);
            (key, self.failures.optional(&path, Source::open(&*self.disk, &path)))
        });
        source.as_ref()
    }

    /// In blocks. `None` if it lacks the file.
    pub fn length(&mut self, file: RelFileLocator) -> Option<u32> {
        let (failures, mut length) = (self.failures.clone(), 0_u32);
        while let Some(source) = self.source(file, length) {
            let size = failures.optional(source.path(), source.size())?;
            let blocks = size.div_ceil(PAGE).min(BLOCKS_PER_FILE.into()) as u32;
            length = length.checked_add(blocks)?;
            if blocks < BLOCKS_PER_FILE {
                return Some(length);
            }
        }
        (length > 0).then_some(length)
    }

    /// Whether `file` is as the backup's manifest describes it. `None` if there is none.
    pub fn fits_manifest(&mut self, file: RelFileLocator) -> Option<bool> {
        let check = || {
            let path_at = |block| path_of(Path::new(""), self.version, file, MAIN_FORK, block);
            let parts = (0..=u32::MAX).step_by(BLOCKS_PER_FILE as usize).map(path_at);
            let fits = manifest::describes(&*self.disk, &self.home, parts);
            self.failures.optional(&self.home, fits).unwrap_or(Some(false))
        };
        if self.has_label { *self.checked.entry(file).or_insert_with(check) } else { None }
    }

    pub fn page(&mut self, key: PageKey) -> Copied {
        match &self.last_page {
            Some((last, page)) if *last == key => page.clone(),
            _ => {
                let page = self.read(key).unwrap_or(Copied::Lacking);
                self.last_page.insert((key, page)).1.clone()
            }
        }
    }

    fn read(&mut self, (file, block): PageKey) -> Option<Copied> {
        let source = self.source(file, block)?.clone();
        let offset = u64::from(block % BLOCKS_PER_FILE) * PAGE;
        let read = || self.failures.optional(source.path(), source.read_vec(offset, PAGE as usize));
        let mut page = read().filter(|page| page.len() == PAGE as usize)?;
        if self.is_live {
            (1..READS_OF_A_LIVE_PAGE)
                .map_while(|_| read())
                .find_map(|again| (std::mem::replace(&mut page, again) == page).then_some(()))?;
        }
        if page.iter().all(|&byte| byte == 0) {
            return Some(Copied::Blank);
        }
        let lsn = PageHeaderData::of(&page)?.pd_lsn;
        let is_sound =
            is_heap_page(&page) && (!self.has_checksums || checksum::is_sound(&page, block));
        (is_sound && lsn <= self.leaves_at).then(|| Copied::Page(lsn, page.into()))
    }
}

fn has_diverged(wal: &Wal, cluster: &Cluster, checkpoint: Lsn) -> Result<bool> {
    if wal.file(wal.identity.segment_of(checkpoint)).is_none() || Some(checkpoint) > wal.end()?.prev
    {
        return Ok(false);
    }
    let mut reader = Reader::new(wal);
    let record = if checkpoint.is_multiple_of(8) { reader.record(checkpoint, None)? } else { None };
    Ok(match (record.map(|it| it.body()), &cluster.label) {
        (Some(RecordBody::CheckpointOnline(it) | RecordBody::CheckpointShutdown(it)), label) => {
            match label {
                Some(label) => label.start != it.redo,
                None => cluster.control.as_ref().is_none_or(|control| control.checkpoint != it),
            }
        }
        _ => true,
    })
}

/// Where the history in the copy's own `pg_wal` parts from that of `wal`, or else 0.
fn fork_in(wal: &Wal, cluster: &Cluster, timeline: u32) -> Lsn {
    let folder = cluster.path.join(WAL_FOLDER);
    let history =
        Listing::read(&*wal.disk, &folder).and_then(|it| History::read(&*wal.disk, &it, timeline));
    let history = wal.failures.optional(&folder, history).filter(|history| history.is_known);
    history.map_or(0, |history| history.divergence(&wal.history))
}
