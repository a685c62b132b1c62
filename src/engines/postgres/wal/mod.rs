//! The WAL of one timeline and its ancestors, as one stream of bytes addressed by LSN.

mod chunks;
pub mod files;
mod gaps;
pub mod identity;
mod page;
mod read_failures;
mod reader;
mod recycled;
mod search;
pub mod segment;
pub mod timeline;

use std::collections::BTreeMap;
use std::ops::Range;
use std::path::{Path, PathBuf};
use std::sync::{Arc, Mutex};

pub use page::header_of;
pub use read_failures::ReadFailures;
pub use reader::{Attempt, Break, Cause, Item, Patches, Reader};

use self::files::{Listing, SegmentFile, SegmentName};
use self::gaps::Gaps;
use self::identity::Identity;
use self::recycled::Stretches;
use self::segment::{Fault, Reading, Segment};
use self::timeline::History;
use super::layout::{PAGE, PAGE_HEADER, PageHeader, parse};
use crate::disk::ReadDisk;
use crate::error::Result;
use crate::parallel::lock;
use crate::progress::Progress;
use crate::record::Lsn;

/// How many segments stay open. A compressed one takes memory or temporary space.
const OPEN_SEGMENTS: usize = 4;

/// A segment that one thread opens while others wait for it.
type CacheSlot = Arc<Mutex<Option<Arc<Segment>>>>;

pub struct Wal {
    pub disk: Arc<dyn ReadDisk>,
    pub identity: Identity,
    pub history: History,
    pub folder: PathBuf,
    pub progress: Option<Arc<Progress>>,
    pub failures: Arc<ReadFailures>,
    reading: Reading,
    /// The file to read for each segment number, in order.
    files: Vec<(u64, SegmentFile)>,
    /// The further finished copies of those segments, in order.
    duplicates: Vec<(u64, SegmentFile)>,
    /// Set if recycled segments are read too: those that were found when it was opened.
    recycled: Option<Stretches>,
    /// The last page that bears its own address. The files after it are waiting to be reused.
    pub last_page: Option<Lsn>,
    /// The latest used comes last.
    cache: Mutex<Vec<(u64, CacheSlot)>>,
    faults: Mutex<BTreeMap<u64, Fault>>,
    gaps: Gaps,
}

impl Wal {
    pub fn open(
        disk: Arc<dyn ReadDisk>,
        identity: Identity,
        listing: &Listing,
        timeline: u32,
        reading: Reading,
        progress: Option<Arc<Progress>>,
        failures: Arc<ReadFailures>,
    ) -> Result<Self> {
        let mut wal = Self {
            history: History::read(&*disk, listing, timeline)?,
            disk,
            identity,
            folder: listing.folder.clone(),
            progress,
            failures,
            reading,
            files: Vec::new(),
            duplicates: Vec::new(),
            recycled: None,
            last_page: None,
            cache: Mutex::default(),
            faults: Mutex::default(),
            gaps: Gaps::default(),
        };
        for file in &listing.segments {
            let number = file.name.number(identity.segment_size);
            let Some(number) = number.filter(|&it| wal.segment_name(it) == file.name) else {
                continue;
            };
            if wal.files.last().is_none_or(|last| last.0 != number) {
                wal.files.push((number, file.clone()));
            } else if !file.is_partial {
                wal.duplicates.push((number, file.clone()));
            }
        }
        wal.last_page = wal.find_last_page()?;
        Ok(wal)
    }

    /// The name of segment `number`. The one that holds a fork is read from the child's copy.
    pub fn segment_name(&self, number: u64) -> SegmentName {
        let last_byte = number * self.identity.segment_size + (self.identity.segment_size - 1);
        self.identity.segment_name(self.history.timeline_at(last_byte), number)
    }

    pub fn files(&self) -> &[(u64, SegmentFile)] {
        &self.files
    }

    pub fn file(&self, number: u64) -> Option<&SegmentFile> {
        let index = self.files.binary_search_by_key(&number, |file| file.0).ok()?;
        Some(&self.files[index].1)
    }

    /// The file that holds `lsn`, or else the folder.
    pub fn path_of(&self, lsn: Lsn) -> &Path {
        self.file(self.identity.segment_of(lsn)).map_or(&self.folder, |file| &file.path)
    }

    /// The LSNs at which records can start. It takes in one page beyond the last that is sure to
    /// be written, whose header may be all that is wrong with it.
    pub fn span(&self) -> Range<Lsn> {
        let start = self.files.first().map_or(0, |file| file.0 * self.identity.segment_size);
        // The oldest segment may have lost its front.
        let oldest = self.recycled.as_ref().and_then(Stretches::first_range_value);
        let oldest =
            oldest.map(|it| it.0.start).filter(|it| it - start < self.identity.segment_size);
        let start = oldest.unwrap_or(start);
        start..self.last_page.map_or(start, |page| page + 2 * PAGE)
    }

    pub fn segment(&self, number: u64) -> Result<Arc<Segment>> {
        let Some(file) = self.file(number) else { return Ok(Arc::default()) };
        let slot = {
            let mut cache = lock(&self.cache);
            let cached = cache.iter().position(|entry| entry.0 == number);
            let slot = cached.map(|index| cache.remove(index).1).unwrap_or_default();
            if cache.len() == OPEN_SEGMENTS {
                cache.remove(0);
            }
            cache.push((number, slot.clone()));
            slot
        };
        let mut slot = lock(&slot);
        if let Some(segment) = &*slot {
            return Ok(segment.clone());
        }
        let segment = self.open_segment(number, file)?;
        lock(&self.faults).extend(segment.fault.clone().map(|fault| (number, fault)));
        Ok(slot.insert(Arc::new(segment)).clone())
    }

    /// A file from another folder is one that the server fetches.
    fn reading_of(&self, file: &SegmentFile) -> Reading {
        match self.reading {
            Reading::AsServer(_) if !file.path.starts_with(&self.folder) => Reading::AsRestore,
            reading => reading,
        }
    }

    fn open_segment(&self, number: u64, file: &SegmentFile) -> Result<Segment> {
        let size = self.identity.segment_size;
        let open = |file| Segment::open(self, file, number * size);
        if let Some(recycled) = &self.recycled {
            if recycled.overlaps(&(number * size..(number + 1) * size)) {
                return self.assemble(number, recycled);
            }
            return match open(file)? {
                Segment { fault: Some(Fault::Vanished), .. } => {
                    Ok(Segment { fault: Some(Fault::Vanished), ..self.find_renamed(number)? })
                }
                segment => Ok(segment),
            };
        }
        if self.reading != Reading::AsRestore {
            return open(file);
        }
        if file.is_partial && self.files.last().is_some_and(|last| last.0 != number) {
            return Ok(Segment::unusable(Fault::Partial));
        }
        // A restore_command may pick any copy, and pgBackRest's refuses copies that differ.
        let segment = open(file)?;
        let first = self.duplicates.partition_point(|it| it.0 < number);
        for (_, other) in self.duplicates[first..].iter().take_while(|it| it.0 == number) {
            if !segment.is_same(&open(other)?, size)? {
                return Ok(Segment::unusable(Fault::Ambiguous(other.path.clone())));
            }
        }
        Ok(segment)
    }

    pub fn close_segments(&self) {
        lock(&self.cache).clear();
    }

    /// What is wrong with those of these segments that have been opened.
    pub fn faults_in(&self, numbers: Range<u64>) -> Vec<(u64, Fault)> {
        let faults = lock(&self.faults);
        let found = faults.range(numbers.start..numbers.end.max(numbers.start));
        found.map(|(number, fault)| (*number, fault.clone())).collect()
    }

    /// Fills `buffer`, which must lie within one segment. A missing segment reads as zeros.
    pub fn read(&self, buffer: &mut [u8], lsn: Lsn) -> Result<()> {
        let segment = self.segment(self.identity.segment_of(lsn))?;
        segment.read(buffer, lsn % self.identity.segment_size)
    }

    /// The first page from `page` on that some file should hold.
    fn next_page_on_file(&self, page: Lsn) -> Option<Lsn> {
        let size = self.identity.segment_size;
        let index = self.files.partition_point(|file| file.0 < page / size);
        self.files.get(index).map(|file| page.max(file.0 * size))
    }

    /// The last page before `page` that some file should hold.
    fn previous_page_on_file(&self, page: Lsn) -> Option<Lsn> {
        let size = self.identity.segment_size;
        let index = self.files.partition_point(|file| file.0 * size < page).checked_sub(1)?;
        Some(page.min((self.files[index].0 + 1) * size) - PAGE)
    }

    fn bears_own_address(&self, page: Lsn) -> Result<bool> {
        let mut bytes = [0; PAGE_HEADER as usize];
        self.read(&mut bytes, page)?;
        let is_own = |it: PageHeader| {
            it.address == page
                && it.magic == self.identity.version.magic()
                && !self.is_of_ancestor(page, &it)
        };
        Ok(parse(&bytes).is_some_and(is_own))
    }

    /// Reads the headers of the last segment whose first pages are written, and of the one after.
    fn find_last_page(&self) -> Result<Option<Lsn>> {
        let size = self.identity.segment_size;
        let mut last_begun = 0;
        for (index, (number, _)) in self.files.iter().enumerate().rev() {
            if self.bears_own_address(number * size)?
                || self.bears_own_address(number * size + PAGE)?
            {
                last_begun = index;
                break;
            }
        }
        for (number, _) in self.files.iter().skip(last_begun).take(2).rev() {
            for page in (0..size / PAGE).rev().map(|index| number * size + index * PAGE) {
                if self.bears_own_address(page)? {
                    return Ok(Some(page));
                }
            }
        }
        Ok(None)
    }
}
