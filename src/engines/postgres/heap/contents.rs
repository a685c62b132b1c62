//! The live rows of a file that a TRUNCATE or a DROP discards. Neither logs any row.

use super::page::{Knowledge, Page};
use super::supply::Level;
use super::{Copied, Heap, Outcome, Side};
use crate::engines::postgres::heap_page::{HeapTuple, Stamp, slots};
use crate::engines::postgres::layout::RelFileLocator;
use crate::error::Result;
use crate::record::Lsn;

/// Why a file may have had more rows than were found.
#[derive(Debug, Clone, Copy, PartialEq, Eq, PartialOrd, Ord)]
pub enum Shortfall {
    /// Nothing tells whether some tuples were live.
    Outcomes,
    /// Some of its pages or tuples cannot be read.
    Pages,
    /// The backup's file is not as its manifest says.
    Manifest,
    /// A backup was given, but the WAL does not lead from it to here.
    Unconnected,
    /// Its pages are not all in the WAL, and no backup was given.
    NoBackup,
}

impl Heap {
    /// Visits the live rows of `file`. The transaction that discards it has an exclusive lock, and has
    /// either committed just now, at `lsn`, or has made the file itself.
    pub fn contents(
        &mut self,
        file: RelFileLocator,
        lsn: Lsn,
        is_committed: bool,
        visit: &mut dyn FnMut(Side<'_>) -> Result<()>,
    ) -> Result<Option<Shortfall>> {
        let facts = self.supply.files.get(&file);
        let (created_at, cut_to) =
            (facts.and_then(|it| it.created_at), facts.and_then(|it| it.cut_to));
        let is_created =
            matches!(self.supply.level, Level::LogsAllSince(since) if Some(since) <= created_at);
        let base = self.base_of(file, lsn);
        let fits_manifest = base.and_then(|(copy, _)| self.supply.copies[copy].fits_manifest(file));
        let mut is_behind_blank = false;
        let mut shortfall = match base {
            _ if is_created => None,
            Some(_) => (fits_manifest == Some(false)).then_some(Shortfall::Manifest),
            None if self.supply.copies.iter().any(|it| it.is_backup) => {
                Some(Shortfall::Unconnected)
            }
            None => Some(Shortfall::NoBackup),
        };
        let in_base = base.map_or(0, |(_, length)| length.min(cut_to.unwrap_or(u32::MAX)));
        let beyond = self.blocks(file, in_base);
        let since = self.supply.unbroken_since.unwrap_or(Lsn::MAX);
        for block in (0..in_base).chain(beyond) {
            let mut page = match self.pages.contains((file, block)) {
                true => self.pages.with((file, block), |page| page.clone())?,
                false => Page::default(),
            };
            if page.lsn < since {
                page.clear(false);
            }
            if let Some((copy, _)) = base.filter(|_| !page.is_whole && block < in_base) {
                let copy = &mut self.supply.copies[copy];
                match copy.page((file, block)) {
                    Copied::Page(_, bytes) => {
                        add_untouched(&mut page, &bytes);
                        // Unused pages are nearly always a file's last.
                        page.is_damaged |= is_behind_blank && fits_manifest.is_none();
                    }
                    // pg_basebackup fills a file with zeros if it shrinks meanwhile.
                    Copied::Blank if copy.end.is_some_and(|end| end <= lsn) => {
                        is_behind_blank = true
                    }
                    Copied::Blank | Copied::Lacking => page.is_damaged = true,
                }
            } else if !page.is_whole && shortfall.is_none() {
                page.is_damaged = true;
            }
            shortfall = shortfall.max(page.is_damaged.then_some(Shortfall::Pages));
            for (slot, knowledge, tuple) in page.tuples() {
                match (self.is_live(&tuple, is_committed), knowledge) {
                    (Some(false), Knowledge::Certain) => {}
                    (Some(true), Knowledge::Certain) => visit(Side {
                        tid: (block, slot),
                        knowledge,
                        xmin: tuple.xmin.xid,
                        tail: tuple.tail,
                    })?,
                    (None, Knowledge::Certain) => {
                        shortfall = shortfall.max(Some(Shortfall::Outcomes))
                    }
                    _ if self.supply.outcomes.of(tuple.xmax, &mut []) == Outcome::Committed => {}
                    _ => shortfall = shortfall.max(Some(Shortfall::Pages)),
                }
            }
        }
        Ok(shortfall)
    }

    /// The copy that has the file from before `lsn`, and the file's length there.
    fn base_of(&mut self, file: RelFileLocator, lsn: Lsn) -> Option<(usize, u32)> {
        (0..self.supply.copies.len()).find_map(|index| {
            let is_followed = self.supply.is_followed_from(&self.supply.copies[index], file, lsn);
            let copy = &mut self.supply.copies[index];
            // The commit cuts the file to nothing, also while it is being copied.
            let was_whole = |length: &u32| *length > 0 || copy.end.is_some_and(|end| end <= lsn);
            let length = (is_followed && copy.is_backup).then(|| copy.clone().length(file))??;
            Some((index, Some(length).filter(was_whole)?))
        })
    }

    /// `None` if that cannot be told.
    fn is_live(&mut self, tuple: &HeapTuple<'_>, is_committed: bool) -> Option<bool> {
        let supply = &mut self.supply;
        let since = supply.unbroken_since.unwrap_or(Lsn::MAX);
        // Every commit from before a checkpoint is in that checkpoint's `pg_xact`.
        let has_all_commits = supply.copies.iter().any(|copy| copy.redo >= since);
        let mut took_effect = |stamp: Stamp| match supply.outcomes.of(stamp, &mut supply.copies) {
            Outcome::Committed => Some(true),
            Outcome::Aborted => Some(false),
            Outcome::Unfinished | Outcome::Unknown if !is_committed => Some(true),
            Outcome::Unfinished if has_all_commits => Some(false),
            Outcome::Unfinished | Outcome::Unknown => None,
        };
        match (took_effect(tuple.xmin), took_effect(tuple.xmax)) {
            (Some(false), _) | (_, Some(true)) => Some(false),
            (Some(true), Some(false)) => Some(true),
            (None, _) | (_, None) => None,
        }
    }
}

/// Adds the tuples of an older copy in the slots that no record has touched since.
fn add_untouched(page: &mut Page, copy: &[u8]) {
    for (slot, tuple) in slots(copy) {
        match tuple {
            _ if page.slot(slot).is_some() => {}
            Some(it) => page.fill(slot, Knowledge::Certain, [it.xmin, it.xmax], &[it.tail]),
            None => page.is_damaged = true,
        }
    }
}
