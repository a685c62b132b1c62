//! Records that stand where a segment would, behind no header.
//!
//! Either the header is destroyed, or they are left from an earlier transaction in a journal that is
//! reused. Playing those would undo part of a commit, so every sign of age counts against them.

use rustc_hash::FxHashSet;

use super::layout::{Header, WORD};
use super::segments::Segments;
use crate::disk::SECTOR;
use crate::error::Result;
use crate::format::BadSectorReader;
use crate::format::sqlite::database::Database;

pub enum Headless {
    /// A whole segment, some of whose pages the database has changed: its header had been synced.
    Synced {
        count: u32,
        nonce: u32,
    },
    Unexplained,
}

impl Segments {
    /// `found` is what stands at `at` in place of a header. `None` if nothing behind it matters.
    pub fn find_headless(
        &self,
        reader: &BadSectorReader,
        database: &Database,
        at: u64,
        found: &Header,
    ) -> Result<Option<Headless>> {
        let sizes = self.header;
        let (start, len) = (at + sizes.sector(), sizes.record_len());
        let Some(first) = sizes.read_record(reader, start)? else { return Ok(None) };
        let nonce = first.nonce();
        // A header that is not synced, or is an earlier transaction's, lacks only its magic.
        let is_header = found.nonce == nonce || found.has_valid_sizes();
        // Old records with no header before them follow one of their own kind.
        let before = start.checked_sub(len).map(|at| sizes.read_record(reader, at));
        let before = before.transpose()?.flatten();
        if is_header
            || before.is_some_and(|it| it.checksum.wrapping_sub(nonce) <= sizes.checksum_range())
        {
            return Ok(None);
        }

        let mut saved: FxHashSet<u32> = self.pages.iter().map(|page| page.number).collect();
        let (mut end, mut count, mut has_changed) = (start, 0, false);
        while let Some(record) = sizes.read_record(reader, end)?
            && record.nonce() == nonce
            && (1..=sizes.original_pages).contains(&record.page)
        {
            // A transaction saves a page once.
            if !saved.insert(record.page) {
                return Ok(None);
            }
            has_changed = has_changed || self.differs(reader, database, record.page, end)?;
            (end, count) = (end + len, count + 1);
        }
        let next = Header::read(reader, end.next_multiple_of(sizes.sector()))?;
        let is_whole = sizes.is_continued_by(&next) || end == reader.size();
        // Any bytes make one record, under some nonce.
        if count < 2 {
            return Ok(None);
        }
        let is_overlaid = ends_in_a_record(&reader.read_vec(at, sizes.sector())?);
        let is_likely = is_whole && has_changed && !is_overlaid;
        Ok(match (self.is_header_due(reader, database)?, is_likely) {
            (true, true) => Some(Headless::Synced { count, nonce }),
            (false, false) => None,
            _ => Some(Headless::Unexplained),
        })
    }

    /// Whether SQLite must have written a header after the last segment read. It does before a cache
    /// spill changes that segment's pages, but not before a commit does, which begins with page 1.
    fn is_header_due(&self, reader: &BadSectorReader, database: &Database) -> Result<bool> {
        let last_segment = self.list.last().map_or(0, |segment| segment.first);
        let mut has_spilled = false;
        for (index, page) in self.pages.iter().enumerate() {
            if (page.number == 1 || (index >= last_segment && !has_spilled))
                && self.differs(reader, database, page.number, self.record_at(index))?
            {
                if page.number == 1 {
                    return Ok(false);
                }
                has_spilled = true;
            }
        }
        Ok(has_spilled)
    }

    /// Whether the database's `page` is not the one in the record at `at`.
    fn differs(
        &self,
        reader: &BadSectorReader,
        database: &Database,
        page: u32,
        at: u64,
    ) -> Result<bool> {
        let image = reader.read_vec(at + WORD, self.header.page_size.into())?;
        Ok(database.page(page, self.header.page_size)?.is_some_and(|now| now != image))
    }
}

/// Whether a header's place looks as if another transaction's last record had run into it: zeros
/// follow from a multiple of 8 bytes on. A disk destroys whole sectors.
fn ends_in_a_record(place: &[u8]) -> bool {
    let used = place.iter().rposition(|&byte| byte != 0).map_or(0, |last| last + 1);
    !used.next_multiple_of(8).is_multiple_of(SECTOR as usize)
}
