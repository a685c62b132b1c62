//! The folder that `--archive` names, and the copies of this WAL in it.

use std::collections::{BTreeMap, VecDeque};
use std::path::Path;
use std::sync::{Arc, Mutex};

use xxhash_rust::xxh3::xxh3_64;

use super::draft::Draft;
use super::gaps::Gap;
use super::proof::{self, Obstacle, Stretch, Trial};
use super::review::CopyReport;
use crate::disk::{ReadDisk, same_file};
use crate::engines::postgres::layout::PAGE;
use crate::engines::postgres::open::{Layout, WalFiles, wal_folder};
use crate::engines::postgres::wal::files::{Listing, SegmentFile};
use crate::engines::postgres::wal::identity::{Identity, page_of};
use crate::engines::postgres::wal::segment::Reading;
use crate::engines::postgres::wal::timeline::History;
use crate::engines::postgres::wal::{ReadFailures, Reader, Wal, header_of};
use crate::error::{Error, ErrorKind, Result};
use crate::parallel::lock;
use crate::record::{Finding, Lsn};

/// Copies are read, and their reads compared, in blocks of this size.
const BLOCK: u64 = 32 * PAGE;
const CACHED_BLOCKS: usize = 8;
/// How many files with one segment's name are tried.
const MAX_DUPLICATES: usize = 3;

pub struct Archive {
    pub disk: Arc<dyn ReadDisk>,
    pub listing: Listing,
    /// Whether most of its segments are another cluster's.
    pub is_foreign: bool,
    pub report: CopyReport,
    failures: Arc<ReadFailures>,
    /// For each timeline: the first file of each name, then the second, and so on.
    copies: BTreeMap<u32, Vec<Arc<Copies>>>,
}

impl Archive {
    /// `None` if the user named none.
    pub fn open(files: &WalFiles) -> Result<Option<Self>> {
        let Some(path) = &files.options.archive else { return Ok(None) };
        let disk = files.wal.disk.share_unchecked().unwrap_or_else(|| files.wal.disk.clone());
        let refuse = |message| {
            let advice = "Give --archive the folder of a WAL archive, or a standby's pg_wal.";
            Err(Error::new(ErrorKind::Usage, message, advice).in_file(path))
        };
        disk.resolve(path).map_err(|cause| Error::io("open", path, cause))?;
        if !disk.is_folder(path) {
            return refuse("this is not a folder");
        }
        let folder = wal_folder(&*disk, path)?;
        if files.layout != Layout::Segment && same_file(&*disk, &folder, &files.wal.folder) {
            return refuse("this holds the WAL itself, not copies of it");
        }
        let (listing, mut report) = (Listing::read(&*disk, &folder)?, CopyReport::new(path));
        let owner = match Identity::of_files(&*disk, &listing.segments, path) {
            Err(error) if error.kind() != ErrorKind::Io => None,
            identity => Some(identity?.system_id),
        };
        let foreign = owner.filter(|&id| id != files.wal.identity.system_id);
        match (owner, foreign) {
            (None, _) => report.warn("it holds no segment that walmend can read".into()),
            (_, Some(id)) => {
                report.warn(format!("it holds the WAL of another cluster (system identifier {id})"))
            }
            _ => {}
        }
        let (is_foreign, (failures, copies)) = (foreign.is_some(), Default::default());
        Ok(Some(Self { disk, listing, is_foreign, report, failures, copies }))
    }

    pub fn into_report(mut self) -> CopyReport {
        self.report.add_warnings(self.failures.findings(&[]));
        self.report
    }

    /// Adds to `draft` what the copies can put in the `gaps` of `wal`, and gives the faults mended.
    pub fn fill(
        &mut self,
        files: &WalFiles,
        wal: &Wal,
        gaps: &[Gap],
        draft: &mut Draft,
    ) -> Result<Vec<Finding>> {
        if gaps.is_empty() {
            return Ok(Vec::new());
        }
        let own = History::read(&*self.disk, &self.listing, wal.history.timeline())?;
        if own.is_known && wal.history.is_known && own.starts() != wal.history.starts() {
            gaps.iter().for_each(|gap| self.report.refuse(wal, gap, &Obstacle::OtherHistory, None));
            return Ok(Vec::new());
        }
        for (index, copies) in self.copies(files, wal, draft)?.iter().enumerate() {
            let (mut trial, mut faults) =
                (Trial::new(files, wal, copies, gaps, draft)?, Vec::new());
            for gap in gaps {
                match trial.follow(gap)? {
                    Ok(stretch) => {
                        take(wal, copies, gap, &stretch, draft)?;
                        faults.push(self.report.accept(files, wal, gap, &stretch));
                    }
                    Err(why) if index == 0 => {
                        self.report.refuse(wal, gap, &why, copies.last_record)
                    }
                    Err(_) => {}
                }
            }
            if !faults.is_empty() {
                return Ok(faults);
            }
        }
        Ok(Vec::new())
    }

    /// The copies are read along the local history, which the archive need not have.
    fn copies(&mut self, files: &WalFiles, wal: &Wal, draft: &Draft) -> Result<Vec<Arc<Copies>>> {
        let timeline = wal.history.timeline();
        if let Some(known) = self.copies.get(&timeline) {
            return Ok(known.clone());
        }
        let by_name = || self.listing.segments.chunk_by(|one, next| one.name == next.name);
        let mut all = Vec::new();
        for rank in 0..by_name().map(<[_]>::len).max().unwrap_or(1).min(MAX_DUPLICATES) {
            let chosen = |same: &[SegmentFile]| same[rank.min(same.len() - 1)].clone();
            let listing = Listing {
                folder: self.listing.folder.clone(),
                segments: by_name().map(chosen).collect(),
                histories: files.listing.histories.clone(),
                ..Listing::default()
            };
            let (disk, failures) = (draft.over(self.disk.clone()), self.failures.clone());
            let wal = Wal::open(
                disk,
                wal.identity,
                &listing,
                timeline,
                Reading::Everything,
                None,
                failures,
            )?;
            all.push(Arc::new(Copies::new(wal)?));
        }
        self.copies.insert(timeline, all.clone());
        Ok(all)
    }

    pub fn history_file(&self, timeline: u32) -> Option<&Path> {
        let file = self.listing.histories.iter().find(|history| history.0 == timeline);
        file.map(|history| history.1.as_path())
    }
}

fn take(
    wal: &Wal,
    copies: &Arc<Copies>,
    gap: &Gap,
    stretch: &Stretch,
    draft: &mut Draft,
) -> Result<()> {
    draft.ensure_folder(wal)?;
    for lsns in proof::pieces(&copies.wal, gap.from..stretch.end) {
        draft.copy(wal, copies, lsns)?;
    }
    // The rest of a recycled page is old records, which would now look like a torn one.
    let page = page_of(stretch.end);
    if gap.resume.is_none()
        && page < stretch.end
        && wal.file(wal.identity.segment_of(page)).is_some()
        && let header = header_of(Reader::new(wal).page(page)?)
        && header.address > 0
        && wal.is_unwritten(page, &header)
    {
        draft.erase(wal, stretch.end..page + PAGE)?;
    }
    Ok(())
}

type Block = Arc<Vec<u8>>;

/// One copy of each of a timeline's segments, as of one moment. A running standby may write on,
/// but whatever was read once reads the same again, or the read fails.
pub struct Copies {
    pub wal: Wal,
    pub last_record: Option<Lsn>,
    /// The last block that was written, which may still be growing.
    last_block: (u64, Block),
    hashes: Mutex<BTreeMap<u64, u64>>,
    /// The latest comes last.
    cache: Mutex<VecDeque<(u64, Block)>>,
}

impl Copies {
    fn new(wal: Wal) -> Result<Self> {
        // The end is found first, so that the blocks hold all the records up to it.
        let (end, last_page) = (wal.end()?, wal.last_page.unwrap_or(0));
        let number = end.lsn.clamp(last_page, last_page + 2 * PAGE) / BLOCK;
        let (last_record, last_block) = (end.prev, (number, read_block(&wal, number)?));
        Ok(Self { wal, last_record, last_block, hashes: Mutex::default(), cache: Mutex::default() })
    }

    /// Copies the WAL from `lsn` on into `buffer`, but only from pages that bear their own address.
    /// That leaves out what is unwritten, and what a recycled segment still holds.
    pub fn lay_over(&self, mut buffer: &mut [u8], mut lsn: Lsn) -> Result<()> {
        while !buffer.is_empty() && lsn / BLOCK <= self.last_block.0 {
            let (page, block) = (page_of(lsn), self.block(lsn / BLOCK)?);
            let bytes = &block[(page % BLOCK) as usize..][..PAGE as usize];
            let (part, rest) = buffer.split_at_mut(buffer.len().min((page + PAGE - lsn) as usize));
            if header_of(bytes).address == page {
                part.copy_from_slice(&bytes[(lsn - page) as usize..][..part.len()]);
            }
            (buffer, lsn) = (rest, page + PAGE);
        }
        Ok(())
    }

    fn block(&self, number: u64) -> Result<Block> {
        let cached =
            lock(&self.cache).iter().chain([&self.last_block]).find(|it| it.0 == number).cloned();
        if let Some((_, block)) = cached {
            return Ok(block);
        }
        let block = read_block(&self.wal, number)?;
        let hash = xxh3_64(&block);
        if *lock(&self.hashes).entry(number).or_insert(hash) != hash {
            return Err(changed(self.wal.path_of(number * BLOCK)));
        }
        let mut cache = lock(&self.cache);
        if cache.len() == CACHED_BLOCKS {
            cache.pop_front();
        }
        cache.push_back((number, block.clone()));
        Ok(block)
    }
}

fn read_block(wal: &Wal, number: u64) -> Result<Block> {
    let mut bytes = vec![0; BLOCK as usize];
    wal.read(&mut bytes, number * BLOCK).map(|()| Arc::new(bytes))
}

fn changed(path: &Path) -> Error {
    let advice = "A running standby may have recycled it, or its disk is failing. Copy the segments to another folder, and give that to --archive.";
    Error::new(ErrorKind::Io, "this copy read differently the second time", advice).in_file(path)
}
