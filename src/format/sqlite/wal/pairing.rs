//! Signs that a WAL was not written for the database beside it. No identifier ties the two.

use rustc_hash::FxHashSet;

use super::Wal;
use crate::error::Result;
use crate::format::LogInfo;
use crate::format::sqlite::database::{Database, HEADER_LEN, Header, Prefix};
use crate::format::sqlite::result::Mismatch;
use crate::format::sqlite::{codes, pages, refuse_database};
use crate::words;

/// How much further than its frames explain SQLite lets a checkpoint grow the database.
const GROWTH_ALLOWED: u64 = 65536;
/// Frames compared with the database when page 1 is not there to compare.
const SAMPLED_FRAMES: usize = 64;
const TABLE_LEAF: u8 = 13;

struct Sign {
    says: String,
    /// Whether no crash can leave it. A power loss can tear a page, but not its first sector.
    is_firm: bool,
}

fn firm(says: impl Into<String>) -> Option<Sign> {
    Some(Sign { says: says.into(), is_firm: true })
}

fn weak(says: impl Into<String>) -> Option<Sign> {
    Some(Sign { says: says.into(), is_firm: false })
}

/// Compares change counters, which wrap.
fn is_after(one: u32, other: u32) -> bool {
    one.wrapping_sub(other).cast_signed() > 0
}

impl Wal {
    pub fn check_pairing(&self, info: &mut LogInfo) -> Result<()> {
        // Where frames are damaged, their absence is no sign.
        let (end, is_whole) = (self.ends.last().map_or(0, |&end| end), !self.is_damaged);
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
            refuse_database(why, self.salvaging, info)?;
        } else if is_whole {
            let absent = self.absent_pages(end);
            let absent = (absent > 0).then(|| {
                format!("neither file holds {} of the result", words::count(absent, "page"))
            });
            let signs = self.signs(&self.database)?.into_iter().map(|sign| sign.says);
            let signs: Vec<String> = absent.into_iter().chain(signs).collect();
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
        let theirs = self.database.prefix().map_or(page_size, Prefix::page_size);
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

    pub fn find_mismatch(&self, database: &Database) -> Result<Option<Mismatch>> {
        if let Some(sign) = self.signs(database)?.into_iter().find(|sign| sign.is_firm) {
            return Ok(Some(Mismatch::Firm(sign.says)));
        }
        // SQLite notes a checkpoint only once the WAL is synced, and starts a WAL over only once the
        // database holds all of it. So even after a power loss, such a WAL has nothing left to change.
        let why = if self.is_superseded {
            "the -shm file is of a later WAL, which took this one's place"
        } else if self.shm.is_some_and(|shm| shm.checkpointed as usize > self.frames.all.len()) {
            "the -shm file knows of a checkpoint beyond the end of this WAL"
        } else {
            return Ok(None);
        };
        let changes = self.applied_changes().filter(|_| self.ends.last() == Some(&self.wanted));
        let pages = changes.map_or(Ok(Vec::new()), |changes| changes.overwritten_in(database))?;
        Ok((!pages.is_empty()).then(|| {
            let pages = pages::describe(pages, || self.image_with(0..self.wanted));
            Mismatch::NewerShm(format!("{why}, so recovery may put {pages} back to older content"))
        }))
    }

    /// Whether the database counts more changes than the last page 1 before `end` does.
    pub fn is_database_past(&self, end: usize) -> Result<bool> {
        let last = self.frames.pages(0..end).rfind(|&(_, page)| page == 1);
        let theirs = last.map(|(index, _)| self.page_of(index)).transpose()?;
        let headers = self.database.header().zip(theirs.and_then(|page| Header::of(&page)));
        Ok(headers
            .is_some_and(|(ours, theirs)| is_after(ours.change_counter, theirs.change_counter)))
    }

    fn signs(&self, database: &Database) -> Result<Vec<Sign>> {
        let mut signs = Vec::new();
        if database.prefix().is_some_and(|prefix| !prefix.is_wal()) {
            signs.extend(firm("the database is not in WAL mode"));
        }
        let end = self.ends.last().map_or(0, |&end| end);
        let Some(ours) = database.header().filter(|_| !self.is_damaged) else { return Ok(signs) };
        let mut page_ones = self.frames.pages(0..end).filter(|&(_, page)| page == 1);
        signs.extend(match page_ones.next() {
            Some((first, _)) => {
                let last = page_ones.next_back().map_or(first, |(last, _)| last);
                self.compare_page_one(database, ours, first, last)?
            }
            None => self.compare_shape(database, ours, end)?,
        });
        Ok(signs)
    }

    /// The database's page 1 must lie, in time, between the one before the WAL and the WAL's last.
    fn compare_page_one(
        &self,
        database: &Database,
        ours: &Header,
        first: usize,
        last: usize,
    ) -> Result<Option<Sign>> {
        let header = &self.frames.header;
        let pages = [self.page_of(first)?, self.page_of(last)?];
        let [Some(oldest), Some(newest)] = [0, 1].map(|which| Header::of(&pages[which])) else {
            return Ok(weak("its page 1 has no database header"));
        };
        let our_page = database.page(1, header.page_size)?.unwrap_or_default();
        let schema = HEADER_LEN..(header.page_size - u32::from(ours.reserved_bytes)) as usize;
        // Auto-vacuum rewrites page numbers in the schema without counting that as a change.
        let is_comparable =
            !ours.has_pointer_maps() && our_page.get(HEADER_LEN) == Some(&TABLE_LEAF);
        let schema_differs = [oldest, newest].iter().zip(&pages).any(|(theirs, page)| {
            is_comparable
                && theirs.schema_cookie == ours.schema_cookie
                && page.get(schema.clone()) != our_page.get(schema.clone())
        });
        Ok(if is_after(ours.change_counter, newest.change_counter) {
            firm("the database has been changed since the WAL was written")
        } else if is_after(oldest.change_counter, ours.change_counter.wrapping_add(1)) {
            firm("the database lacks changes made before the WAL was begun")
        } else if ![0, newest.text_encoding].contains(&ours.text_encoding) {
            // Restoring a backup through SQLite can change it, in a commit that writes every page.
            let written: FxHashSet<u32> =
                self.frames.pages(0..self.wanted).map(|it| it.1).collect();
            let is_restore = written.len() >= self.frames.db_pages_at(self.wanted) as usize;
            (if is_restore { weak } else { firm })("their text encodings differ")
        } else if schema_differs {
            weak("their schemas differ")
        } else {
            None
        })
    }

    /// With no frame for page 1, no page was allocated or freed: sizes and kinds of pages must agree.
    fn compare_shape(
        &self,
        database: &Database,
        ours: &Header,
        end: usize,
    ) -> Result<Option<Sign>> {
        let theirs = self.frames.db_pages_at(end);
        if let Some(pages) = ours.page_count().filter(|&pages| pages != theirs) {
            return Ok(firm(format!("the WAL is for a database of {theirs} pages, not {pages}")));
        }
        let is_table = |page: &[u8]| match page.first() {
            Some(5 | 13) => Some(true),
            Some(2 | 10) => Some(false),
            _ => None,
        };
        let header = &self.frames.header;
        for (index, page) in self.frames.pages(0..end).take(SAMPLED_FRAMES) {
            let theirs = is_table(&self.page_of(index)?);
            let our_page = database.page(page, header.page_size)?.unwrap_or_default();
            let differs = theirs.zip(is_table(&our_page)).is_some_and(|(one, other)| one != other);
            if differs && !ours.has_pointer_maps() {
                return Ok(weak(format!(
                    "page {page} is of a table in one and of an index in the other"
                )));
            }
        }
        Ok(None)
    }
}
