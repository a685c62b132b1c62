//! Finds records without following the chain: from a page's header, or by trying every place.

use std::ops::Range;

use super::identity::page_of;
use super::page::header_of;
use super::{Attempt, Cause, Reader};
use crate::engines::postgres::layout::{PAGE, RecordHeader};
use crate::engines::postgres::managers;
use crate::error::Result;
use crate::record::Lsn;

/// What a page's header says about the records on it.
enum Opening {
    /// The first record that starts on the page is here.
    Record(Lsn),
    /// An earlier record fills the page.
    Continuation,
    /// The header is not valid.
    Unknown,
}

impl Reader<'_> {
    fn opening(&mut self, page: Lsn) -> Result<Opening> {
        let wal = self.wal;
        let bytes = self.page(page)?;
        let continued = header_of(bytes).continued();
        let first = wal.identity.record_start(page) + u64::from(continued).next_multiple_of(8);
        Ok(match wal.is_header_valid(page, bytes, continued) {
            false => Opening::Unknown,
            true if first < page + PAGE => Opening::Record(first),
            true => Opening::Continuation,
        })
    }

    /// Whether a sound record is at `lsn`, whose predecessor lies in `prev`.
    fn has_record(&mut self, lsn: Lsn, prev: Range<Lsn>) -> Result<bool> {
        let attempt = self.attempt(lsn, None)?;
        Ok(matches!(attempt, Attempt::Sound { header, .. } if prev.contains(&header.prev)))
    }

    /// The first record of `page`, if its header leads to one. A damaged header might lead to a
    /// later record, but that one's predecessor would be on the same page.
    fn first_on_page(&mut self, page: Lsn) -> Result<Option<Lsn>> {
        Ok(match self.opening(page)? {
            Opening::Record(lsn) if self.has_record(lsn, 0..page)? => Some(lsn),
            _ => None,
        })
    }

    /// Where the WAL's first record is due.
    pub fn start(&mut self) -> Result<Lsn> {
        self.start_from(self.wal.span().start)
    }

    /// Where the first record from `page` on is due.
    pub fn start_from(&mut self, mut page: Lsn) -> Result<Lsn> {
        loop {
            match self.opening(page)? {
                Opening::Record(lsn) => return Ok(lsn),
                Opening::Unknown => return Ok(self.wal.identity.record_start(page)),
                Opening::Continuation => page += PAGE,
            }
        }
    }

    /// The latest place from which a walk passes every record of `page`.
    pub fn start_for(&mut self, page: Lsn) -> Result<Lsn> {
        let mut next = self.wal.previous_page_on_file(page + PAGE);
        let resume = self.wal.gaps.last_resume_before(page);
        let floor = resume.unwrap_or(self.wal.span().start);
        while let Some(page) = next.filter(|&page| page > floor) {
            if let Some(lsn) = self.first_on_page(page)? {
                return Ok(lsn);
            }
            next = self.wal.previous_page_on_file(page);
        }
        resume.map_or_else(|| self.start(), Ok)
    }

    /// As [`Self::start_for`], for the pages of `range`. `None` if no record can start on them.
    pub fn start_within(&mut self, range: Range<Lsn>) -> Result<Option<Lsn>> {
        if let Some(gap) = self.wal.gaps.across(range.start) {
            return Ok(gap.resume.filter(|&resume| resume < range.end));
        }
        let (mut all_continue, mut all_unwritten) = (true, true);
        for page in range.clone().step_by(PAGE as usize) {
            let opening = self.opening(page)?;
            all_continue &= matches!(opening, Opening::Continuation);
            all_unwritten &= matches!(opening, Opening::Unknown) && !self.looks_written(page)?;
            if !(all_continue || all_unwritten) || page == self.wal.span().start {
                return self.start_for(range.start).map(Some);
            }
        }
        Ok(None)
    }

    /// Whether a page with an invalid header may hold records of its own, and not zeros or old ones.
    fn looks_written(&mut self, page: Lsn) -> Result<bool> {
        let nearby = page.saturating_sub(2 * PAGE);
        let bytes = self.page(page)?;
        Ok(header_of(bytes).address == page
            || candidates(bytes, page, page, nearby).next().is_some())
    }

    /// The first sound record after the break at `lsn`.
    pub(super) fn resume_after(&mut self, lsn: Lsn, cause: Cause) -> Result<Option<Lsn>> {
        let wal = self.wal;
        if let Cause::Checksum { end } = cause {
            let next = wal.identity.record_start(end);
            if self.has_record(next, lsn..lsn + 1)? {
                return Ok(Some(next));
            }
        }
        let mut next = wal.next_page_on_file(page_of(lsn));
        while let Some(page) = next.filter(|&page| page < wal.span().end) {
            if let Some(first) = self.first_on_page(page)?.filter(|&first| first >= lsn) {
                return Ok(Some(first));
            }
            // The header of the page that caused the break may look valid, and still mislead.
            let is_trusted = cause != Cause::Page(page);
            let from = match self.opening(page)? {
                Opening::Unknown if wal.is_of_ancestor(page, &header_of(self.page(page)?)) => {
                    page + PAGE
                }
                Opening::Continuation if is_trusted => page + PAGE,
                Opening::Record(first) if is_trusted => first.max(lsn + 8),
                _ => wal.identity.record_start(page).max(lsn + 8),
            };
            // Old records, in a recycled page or in a table's data, follow ones before the break.
            for candidate in Vec::from_iter(candidates(self.page(page)?, page, from, lsn)) {
                if self.has_record(candidate, lsn..candidate)? {
                    return Ok(Some(candidate));
                }
            }
            next = wal.next_page_on_file(page + PAGE);
        }
        Ok(None)
    }

    /// Whether the server could begin to read at `lsn`. It also checks the headers of that page
    /// and of the segment's first.
    pub fn can_begin_at(&mut self, lsn: Lsn) -> Result<bool> {
        let segment_start = lsn - lsn % self.wal.identity.segment_size;
        Ok(self.wal.span().contains(&lsn)
            && lsn.is_multiple_of(8)
            && !matches!(self.opening(segment_start)?, Opening::Unknown)
            && !matches!(self.opening(page_of(lsn))?, Opening::Unknown)
            && self.record(lsn, None)?.is_some())
    }
}

/// The places on a page, from `from` on, that look like the header of a record whose predecessor
/// lies at `floor` or later.
fn candidates(bytes: &[u8], page: Lsn, from: Lsn, floor: Lsn) -> impl Iterator<Item = Lsn> {
    // After a SWITCH, most of a segment is zeros.
    let end = if bytes == [0; PAGE as usize] { from } else { page + PAGE };
    (from..end).step_by(8).filter(move |&lsn| {
        RecordHeader::parse(&bytes[(lsn - page) as usize..]).is_some_and(|header| {
            (floor..lsn).contains(&header.prev)
                && header.has_valid_length()
                && header.padding == 0
                && managers::is_valid(header.manager)
        })
    })
}
