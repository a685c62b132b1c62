//! The old records in recycled segments. The server only renames such a file, and later overwrites
//! it from the front, so every page that is left still says where it belongs.

use std::io::ErrorKind::NotFound;
use std::ops::Range;
use std::path::{Path, PathBuf};

use rangemap::RangeMap;

use super::Wal;
use super::files::{Listing, SegmentFile};
use super::identity::page_of;
use super::segment::Segment;
use crate::disk::{Source, View};
use crate::engines::postgres::body::RecordBody;
use crate::engines::postgres::layout::{PAGE, SEGMENT_HEADER, SegmentHeader, parse};
use crate::engines::postgres::record::WalRecord;
use crate::error::Result;
use crate::logs::BadSectorReader;
use crate::record::Lsn;

/// The file that holds each stretch of old WAL. A stretch lies at its usual offset in a segment.
pub type Stretches = RangeMap<Lsn, PathBuf>;

impl Wal {
    /// What `files` hold of the segments before `limit` that have no file of their own.
    pub fn find_recycled<'a>(
        &self,
        files: impl IntoIterator<Item = &'a SegmentFile>,
        limit: Lsn,
    ) -> Result<Stretches> {
        let is_wanted =
            |number| number < self.identity.segment_of(limit) && self.file(number).is_none();
        self.stretches_in(files, is_wanted)
    }

    /// The same WAL, with `recycled` in their places.
    pub fn with_recycled(&self, recycled: Stretches) -> Self {
        let size = self.identity.segment_size;
        let mut files = self.files.clone();
        for (lsns, path) in recycled.iter() {
            let name = self.segment_name(lsns.start / size);
            let file = SegmentFile { name, is_partial: false, path: path.clone() };
            files.push((lsns.start / size, file));
        }
        files.sort_by_key(|file| file.0);
        files.dedup_by_key(|file| file.0);
        Self {
            disk: self.disk.clone(),
            history: self.history.clone(),
            folder: self.folder.clone(),
            progress: self.progress.clone(),
            failures: self.failures.clone(),
            files,
            duplicates: self.duplicates.clone(),
            recycled: Some(recycled),
            cache: Default::default(),
            faults: Default::default(),
            gaps: Default::default(),
            ..*self
        }
    }

    /// Segment `number`, after a running server has renamed it.
    pub(super) fn find_renamed(&self, number: u64) -> Result<Segment> {
        let listing = Listing::read(&*self.disk, &self.folder)?;
        self.assemble(number, &self.stretches_in(&listing.segments, |it| it == number)?)
    }

    /// Segment `number`, with zeros wherever `stretches` have nothing.
    pub(super) fn assemble(&self, number: u64, stretches: &Stretches) -> Result<Segment> {
        let size = self.identity.segment_size;
        let (start, mut view, mut filled) = (number * size, View::default(), 0);
        for (lsns, path) in stretches.overlapping(start..start + size) {
            let Some(file) = self.open_if_there(path)? else { continue };
            let bytes = lsns.start - start..lsns.end - start;
            view = view.then_bytes(vec![0; (bytes.start - filled) as usize]);
            (filled, view) = (bytes.end, view.then(&file, bytes));
        }
        let content = BadSectorReader::new(view.named(self.path_of(start)))?;
        Ok(Segment { content: Some(content), ..Segment::default() })
    }

    fn open_if_there(&self, path: &Path) -> Result<Option<Source>> {
        match Source::open(&*self.disk, path) {
            Err(error) if error.is_io(NotFound) => Ok(None),
            opened => Ok(Some(self.failures.watch(&opened?))),
        }
    }

    fn stretches_in<'a>(
        &self,
        files: impl IntoIterator<Item = &'a SegmentFile>,
        is_wanted: impl Fn(u64) -> bool,
    ) -> Result<Stretches> {
        let (size, mut stretches) = (self.identity.segment_size, Stretches::new());
        for file in files {
            let Some(number) = file.name.number(size) else { continue };
            let Some(source) = self.open_if_there(&file.path)? else { continue };
            let pages = self.old_pages(&BadSectorReader::new(source)?, number * size)?;
            let mut own = Stretches::new();
            for pages in pages.chunk_by(|one, next| one.lsn / size == next.lsn / size) {
                if is_wanted(pages[0].lsn / size) {
                    own.extend(self.trusted(pages).map(|lsns| (lsns, file.path.clone())));
                }
            }
            stretches.extend(own);
        }
        Ok(stretches)
    }

    /// The pages of this cluster in `file` that belong before `start`, where its name puts it.
    fn old_pages(&self, file: &BadSectorReader, start: Lsn) -> Result<Vec<OldPage>> {
        let size = self.identity.segment_size;
        let read = |offset| {
            let mut bytes = [0; SEGMENT_HEADER as usize];
            file.read(&mut bytes, offset)?;
            Ok::<_, crate::Error>((parse::<SegmentHeader>(&bytes).unwrap_or_default(), bytes))
        };
        let mut pages = Vec::new();
        if read(0)?.0.system_id != self.identity.system_id
            || read(size - PAGE)?.0.page.address == start + size - PAGE
        {
            return Ok(pages);
        }
        for offset in (0..size.min(file.size())).step_by(PAGE as usize) {
            let (SegmentHeader { page, .. }, bytes) = read(offset)?;
            let (lsn, timeline) = (page.address, page.timeline);
            if lsn < start && lsn % size == offset && page.magic == self.identity.version.magic() {
                let is_valid = self.is_header_valid(lsn, &bytes, page.continued());
                let timeline = self.child_on_page(file, lsn)?.unwrap_or(timeline);
                pages.push(OldPage { lsn, timeline, is_valid });
            }
        }
        Ok(pages)
    }

    /// The last timeline of this history whose first record `file` has on `page`.
    fn child_on_page(&self, file: &BadSectorReader, page: Lsn) -> Result<Option<u32>> {
        let forks = self.history.starts().iter().skip(1).filter(|start| page_of(start.1) == page);
        for &(child, fork) in forks.rev() {
            let lsn = self.identity.record_start(fork);
            let bytes = file.read_vec(lsn % self.identity.segment_size, page + PAGE - lsn)?;
            let record = WalRecord::new(lsn, &bytes, self.identity.version);
            let record = record.filter(|it| it.header.has_valid_length()).and_then(|it| {
                Some(WalRecord { bytes: bytes.get(..it.header.length as usize)?, ..it })
            });
            let timeline = record.and_then(|record| match record.body() {
                RecordBody::EndOfRecovery(it) => Some(it.this_timeline_id),
                RecordBody::CheckpointShutdown(it) => Some(it.this_timeline_id),
                _ => None,
            });
            if timeline == Some(child) {
                return Ok(timeline);
            }
        }
        Ok(None)
    }

    /// The bytes that are of this timeline's history, in one file's pages of one segment. The page
    /// that holds a fork has the parent's header in every branch, so its records or the later
    /// pages must say whose it is.
    fn trusted<'a>(&'a self, pages: &'a [OldPage]) -> impl Iterator<Item = Range<Lsn>> + 'a {
        let end_of = |page: &OldPage| self.history.end_of(page.timeline);
        let end = match pages.iter().find(|page| end_of(page).is_none()) {
            Some(of_other_branch) => of_other_branch.lsn.saturating_sub(PAGE),
            None => Lsn::MAX,
        };
        let end = end.min(pages.iter().filter_map(end_of).max().unwrap_or(0));
        let valid = pages.iter().filter(move |page| page.is_valid && page.lsn < end);
        valid.map(move |page| page.lsn..end.min(page.lsn + PAGE))
    }
}

struct OldPage {
    lsn: Lsn,
    /// That of its last record, as far as is known.
    timeline: u32,
    is_valid: bool,
}
