//! Who keeps the server from removing an old segment: `KeepLogSeg` and `XLogArchiveCheckDone`.

use std::collections::BTreeSet;
use std::path::{Path, PathBuf};

use crate::engines::postgres::cluster::Cluster;
use crate::engines::postgres::open::WalFiles;
use crate::engines::postgres::state_files;
use crate::engines::postgres::wal::files::{SegmentFile, file_name, list_if_present};
use crate::error::Result;
use crate::record::Lsn;

/// Who else still needs a segment.
#[derive(Debug, Clone, PartialEq, Eq)]
pub enum Holder {
    Archiver,
    Slot(String),
    /// The directory is the base backup with this label.
    Backup(String),
    Summarizer,
}

impl Holder {
    /// Whether the server starts without the segment. The others read it only once it runs.
    pub fn can_wait(&self) -> bool {
        match self {
            Self::Archiver | Self::Slot(_) | Self::Summarizer => true,
            Self::Backup(_) => false,
        }
    }
}

pub struct Holders<'a> {
    files: &'a WalFiles,
    /// The number of the segment in which replay begins.
    first_needed: u64,
    /// Those who need all the WAL from some LSN on.
    claims: Vec<(Lsn, Holder)>,
    status_folder: PathBuf,
    /// The names in `pg_wal`, and those with each mark in `archive_status`.
    present: BTreeSet<&'a str>,
    ready: BTreeSet<String>,
    done: BTreeSet<String>,
}

impl<'a> Holders<'a> {
    pub fn read(files: &'a WalFiles, cluster: &Cluster, first_needed: u64) -> Result<Self> {
        let status_folder = files.wal.folder.join("archive_status");
        let marks = list_if_present(&*files.wal.disk, &status_folder)?;
        let marked = |suffix| {
            let names = marks.iter().filter_map(|path| file_name(path).strip_suffix(suffix));
            names.map(str::to_owned).collect()
        };
        Ok(Self {
            files,
            first_needed,
            claims: claims(files, cluster)?,
            status_folder,
            present: files.listing.segments.iter().map(|file| file_name(&file.path)).collect(),
            ready: marked(".ready"),
            done: marked(".done"),
        })
    }

    fn number(&self, file: &SegmentFile) -> u64 {
        file.name.number(self.files.wal.identity.segment_size).unwrap_or(u64::MAX)
    }

    pub fn is_old(&self, file: &SegmentFile) -> bool {
        self.number(file) < self.first_needed
    }

    /// Whether the server may once have had a file of this name, which `pg_wal` now lacks.
    pub fn is_gone(&self, file: &SegmentFile) -> bool {
        let name = file_name(&file.path);
        self.is_old(file)
            && file.name.timeline <= self.files.wal.history.timeline()
            && name.strip_suffix(".partial").unwrap_or(name) == file.name.to_string()
            && !self.present.contains(name)
    }

    /// The holders of a file in `pg_wal`.
    pub fn of(&self, file: &SegmentFile) -> Vec<Holder> {
        let name = file_name(&file.path);
        // A crash can come between a segment's end and its mark.
        let lacks_mark = !self.done.contains(name) && !self.files.finished_segments.is_empty();
        self.with_claims(self.ready.contains(name) || lacks_mark, file)
    }

    /// The holders of a file that has left `pg_wal`.
    pub fn of_absent(&self, file: &SegmentFile) -> Vec<Holder> {
        self.with_claims(self.ready.contains(file_name(&file.path)), file)
    }

    fn with_claims(&self, is_awaited: bool, file: &SegmentFile) -> Vec<Holder> {
        let (identity, number) = (self.files.wal.identity, self.number(file));
        let claims = self.claims.iter().filter(|(from, _)| identity.segment_of(*from) <= number);
        let archiver = is_awaited.then_some(Holder::Archiver);
        archiver.into_iter().chain(claims.map(|(_, holder)| holder.clone())).collect()
    }

    /// The mark that goes when `file` goes. A held file keeps its own, since it may come back, and
    /// the server would then archive it a second time.
    pub fn spent_marker(&self, file: &SegmentFile) -> Option<PathBuf> {
        let name = file_name(&file.path);
        (self.done.contains(name) && self.of_absent(file).is_empty())
            .then(|| self.status_folder.join(format!("{name}.done")))
    }

    fn gone<'b>(&'b self, names: &'b BTreeSet<String>) -> impl Iterator<Item = SegmentFile> + 'b {
        let files = names.iter().filter_map(|name| SegmentFile::named(Path::new(name)));
        files.filter(|file| self.is_gone(file))
    }

    /// The marks that have outlived their files. The server never removes a `.done` alone.
    pub fn stale_markers(&self) -> Vec<PathBuf> {
        self.gone(&self.done).filter_map(|file| self.spent_marker(&file)).collect()
    }

    /// `pgarch_ArchiverCopyLoop` drops the marks of these, and goes on with the next segment.
    pub fn awaited_but_absent(&self) -> Vec<String> {
        self.gone(&self.ready).map(|file| file_name(&file.path).to_owned()).collect()
    }
}

fn claims(files: &WalFiles, cluster: &Cluster) -> Result<Vec<(Lsn, Holder)>> {
    let (disk, mut claims) = (&*files.wal.disk, Vec::new());
    for slot in
        state_files::slots(disk, &cluster.path)?.iter().filter(|it| it.restart_lsn != Some(0))
    {
        let name = file_name(&slot.folder).to_owned();
        // A slot that cannot be read may need anything.
        claims.push((slot.restart_lsn.unwrap_or(0), Holder::Slot(name)));
    }
    claims.extend(
        cluster.label.as_ref().map(|label| (label.start, Holder::Backup(label.name.clone()))),
    );
    // A summary's name ends with the LSN up to which it goes.
    let summaries = list_if_present(disk, &files.wal.folder.join("summaries"))?;
    let end_of =
        |name: &str| Lsn::from_str_radix(name.strip_suffix(".summary")?.get(24..)?, 16).ok();
    let summarised = summaries.iter().filter_map(|path| end_of(file_name(path))).max();
    claims.extend(summarised.map(|end| (end, Holder::Summarizer)));
    Ok(claims)
}
