//! Signs that a WAL was not written for the database beside it. No identifier ties the two.

use super::Wal;
use crate::error::{Error, ErrorKind, Result};
use crate::format::LogInfo;
use crate::format::sqlite::codes;
use crate::format::sqlite::database::{HEADER_LEN, Header};
use crate::words;

/// How much further than its frames explain SQLite lets a checkpoint grow the database.
const GROWTH_ALLOWED: u64 = 65536;
/// Frames compared with the database when page 1 is not there to compare.
const SAMPLED_FRAMES: usize = 64;
const TABLE_LEAF: u8 = 13;

impl Wal {
    /// `is_whole` is false if frames are damaged, so that their absence is no sign.
    pub fn check_pairing(&self, is_whole: bool, info: &mut LogInfo) -> Result<()> {
        let end = self.ends.last().map_or(0, |&end| end);
        if end == 0 || self.database.size().is_none() {
            return Ok(());
        }
        if self.database.is_empty() && self.absent_pages(end) == 0 {
            let lost = self.commits_in_words(0..end);
            let finding = codes::LOST_COMMITS.says(format!(
                "the database file is empty, so SQLite would delete the WAL and discard {lost}; the WAL holds every page, so --salvage can rebuild it"
            ));
            if self.salvaging { &mut info.mended } else { &mut info.findings }.push(finding);
        } else if let Some(why) = self.obstacle(if is_whole { end } else { self.applied.end }) {
            if self.salvaging {
                let error = Error::new(ErrorKind::WrongDataFile, why, codes::WRONG_DATABASE.advice);
                return Err(error.in_file(&info.path));
            }
            info.findings.push(codes::WRONG_DATABASE.says(why));
        } else if is_whole {
            // A database that cannot be read is for recovery to report.
            let signs = self.signs(end).unwrap_or_default();
            if !signs.is_empty() {
                let message = format!(
                    "the WAL may belong to another database, or to another version of this one: {}",
                    signs.join("; ")
                );
                info.findings.push(codes::SUSPECT_DATABASE.says(message));
            }
        }
        Ok(())
    }

    /// Why SQLite would not apply the frames up to `end` at all.
    fn obstacle(&self, end: usize) -> Option<String> {
        let (page_size, size) = (self.frames.header.page_size, self.database.size()?);
        let pages = u64::from(self.frames.db_pages_at(end));
        let theirs = self.database.header().map_or(page_size, Header::page_size);
        if self.database.is_empty() {
            Some("the database file is empty, so SQLite would delete the WAL unread, and the WAL alone does not hold every page".into())
        } else if theirs != page_size {
            Some(format!("the WAL has pages of {page_size} bytes and the database of {theirs}"))
        } else if pages.saturating_sub(end as u64) * u64::from(page_size) > size + GROWTH_ALLOWED {
            let held = words::count(self.database.whole_pages(page_size), "page");
            Some(format!(
                "the WAL is for a database of {pages} pages, far more than its frames add to the {held} of this one"
            ))
        } else {
            None
        }
    }

    fn signs(&self, end: usize) -> Result<Vec<String>> {
        let mut signs = Vec::new();
        let absent = self.absent_pages(end);
        if absent > 0 {
            signs
                .push(format!("neither file holds {} of the result", words::count(absent, "page")));
        }
        let Some(ours) = self.database.header() else { return Ok(signs) };
        if !ours.is_wal() {
            signs.push("the database is not in WAL mode".into());
        }
        let mut page_ones = self.frames.pages(0..end).filter(|&(_, page)| page == 1);
        match page_ones.next() {
            Some((first, _)) => {
                let last = page_ones.next_back().map_or(first, |(last, _)| last);
                signs.extend(self.compare_page_one(ours, first, last)?.map(String::from));
            }
            None => signs.extend(self.compare_shape(ours, end)?),
        }
        Ok(signs)
    }

    /// The database's page 1 must lie, in time, between the one before the WAL and the WAL's last.
    fn compare_page_one(
        &self,
        ours: &Header,
        first: usize,
        last: usize,
    ) -> Result<Option<&'static str>> {
        let header = &self.frames.header;
        let pages = [header.read_page(&self.mended, first)?, header.read_page(&self.mended, last)?];
        let [Some(oldest), Some(newest)] = [0, 1].map(|which| Header::of(&pages[which])) else {
            return Ok(Some("its page 1 has no database header"));
        };
        let our_page = self.database.page(1, header.page_size)?.unwrap_or_default();
        let schema = HEADER_LEN..(header.page_size - u32::from(ours.reserved_bytes)) as usize;
        // Auto-vacuum rewrites page numbers in the schema without counting that as a change.
        let is_comparable =
            !ours.has_pointer_maps() && our_page.get(HEADER_LEN) == Some(&TABLE_LEAF);
        let schema_differs = [oldest, newest].iter().zip(&pages).any(|(theirs, page)| {
            is_comparable
                && theirs.schema_cookie == ours.schema_cookie
                && page.get(schema.clone()) != our_page.get(schema.clone())
        });
        let is_after = |one: u32, other: u32| one.wrapping_sub(other).cast_signed() > 0;
        Ok(if ![0, newest.text_encoding].contains(&ours.text_encoding) {
            Some("their text encodings differ")
        } else if schema_differs {
            Some("their schemas differ")
        } else if is_after(ours.change_counter, newest.change_counter) {
            Some("the database has been changed since the WAL was written")
        } else if is_after(oldest.change_counter, ours.change_counter.wrapping_add(1)) {
            Some("the database lacks changes made before the WAL was begun")
        } else {
            None
        })
    }

    /// With no frame for page 1, no page was allocated or freed: sizes and kinds of pages must agree.
    fn compare_shape(&self, ours: &Header, end: usize) -> Result<Option<String>> {
        let theirs = self.frames.db_pages_at(end);
        if let Some(pages) = ours.page_count().filter(|&pages| pages != theirs) {
            return Ok(Some(format!("it is for a database of {theirs} pages, not {pages}")));
        }
        let is_table = |page: &[u8]| match page.first() {
            Some(5 | 13) => Some(true),
            Some(2 | 10) => Some(false),
            _ => None,
        };
        let header = &self.frames.header;
        for (index, page) in self.frames.pages(0..end).take(SAMPLED_FRAMES) {
            let theirs = is_table(&header.read_page(&self.mended, index)?);
            let our_page = self.database.page(page, header.page_size)?.unwrap_or_default();
            let differs = theirs.zip(is_table(&our_page)).is_some_and(|(one, other)| one != other);
            if differs && !ours.has_pointer_maps() {
                return Ok(Some(format!(
                    "page {page} is of a table in one and of an index in the other"
                )));
            }
        }
        Ok(None)
    }
}
