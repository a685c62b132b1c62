//! Decides when a tuple that no record holds may be taken from elsewhere: from a copy of its page, or
//! from before a hole.

use rustc_hash::{FxHashMap, FxHashSet};

use super::page::{Knowledge, Page};
use super::store::PageKey;
use super::{Copied, DataCopy, FileFacts, Outcome, Outcomes};
use crate::engines::postgres::heap_page::{HeapTuple, Hint, Stamp, tuples};
use crate::engines::postgres::layout::{RelFileLocator, Xid};
use crate::record::Lsn;

/// What is believed of a page across a hole.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub enum Across {
    Nothing,
    /// The tuples that were live before it, though not as certain.
    LiveTuples,
}

/// What a record says of the tuple that it needs.
#[derive(Debug, Clone, Copy)]
pub enum Wanted {
    WrittenBy(Xid),
    EndedBy(Stamp),
}

impl Wanted {
    /// A slot is refilled only after the transactions on its tuple have ended, so no other tuple in
    /// that slot has the same.
    fn is_stamped_on(self, tuple: &HeapTuple<'_>) -> bool {
        let is_multi = |stamp: Stamp| stamp.hint == Hint::Multi;
        match self {
            Self::WrittenBy(xid) => tuple.xmin.xid == xid,
            Self::EndedBy(xmax) => {
                tuple.xmax.xid == xmax.xid && is_multi(tuple.xmax) == is_multi(xmax)
            }
        }
    }
}

/// What the WAL has shown of `wal_level` since the last hole.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub enum Level {
    Unknown,
    /// A new file may be filled with no record.
    Minimal,
    LogsAllSince(Lsn),
}

pub struct Supply {
    pub copies: Vec<DataCopy>,
    pub outcomes: Outcomes,
    pub files: FxHashMap<RelFileLocator, FileFacts>,
    /// By database and number.
    pub kept_files: FxHashSet<(u32, u32)>,
    /// The first record since the last hole.
    pub unbroken_since: Option<Lsn>,
    /// Pages that no record has touched since this one may have been forgotten.
    pub forgotten_before: Lsn,
    pub level: Level,
    pub across: Across,
    /// A server that has since started on such a WAL has given its xids and LSNs out again.
    pub is_behind_damage: bool,
}

impl Supply {
    pub fn keeps(&self, file: RelFileLocator) -> bool {
        self.kept_files.contains(&(file.db_oid, file.rel_number))
    }

    /// Whether the WAL has shown so. Behind damage, a commit may be one that the server has dropped.
    #[inline]
    pub fn has_committed(&self, stamp: Stamp) -> bool {
        !self.is_behind_damage && self.outcomes.of(stamp, &mut []) == Outcome::Committed
    }

    /// Readies a page that no record has touched since the last hole.
    pub fn catch_up(&mut self, (file, block): PageKey, page: &mut Page) {
        let facts = self.files.entry(file).or_default();
        facts.length = facts.length.max(block.saturating_add(1));
        if self.across == Across::Nothing {
            return page.clear(false);
        }
        for slot in page.slots_mut().filter(|slot| slot.knowledge.is_whole()) {
            let is_live = is_live(&self.outcomes, slot.stamps());
            slot.knowledge = if is_live { Knowledge::Uncertain } else { Knowledge::Missing };
        }
    }

    /// Whether every record has been seen that changed `file` between the copy's checkpoint and `lsn`.
    pub fn is_followed_from(&self, copy: &DataCopy, file: RelFileLocator, lsn: Lsn) -> bool {
        let created_at = self.files.get(&file).and_then(|facts| facts.created_at).unwrap_or(0);
        let forgotten_before = if self.keeps(file) { 0 } else { self.forgotten_before };
        let since = self.unbroken_since.unwrap_or(Lsn::MAX).max(created_at).max(forgotten_before);
        (since..=lsn.min(copy.leaves_at)).contains(&copy.redo) && !copy.has_diverged
    }

    /// Fills `slot` from a copy of the page, if it is not certain and one can tell.
    #[inline]
    pub fn complete(&mut self, key: PageKey, slot: u16, wanted: Wanted, page: &mut Page) {
        if page.slot(slot).is_none_or(|it| it.knowledge != Knowledge::Certain) {
            self.search_copies(key, slot, wanted, page);
        }
    }

    #[cold]
    fn search_copies(&mut self, key: PageKey, slot: u16, wanted: Wanted, page: &mut Page) {
        let is_untouched = !page.is_whole && page.slot(slot).is_none();
        let (mut fallback, mut is_damaged) = (None, false);
        for index in 0..self.copies.len() {
            let Copied::Page(copied_at, bytes) = self.copies[index].page(key) else { continue };
            let Some((_, tuple)) = tuples(&bytes).find(|it| it.0 == slot) else { continue };
            let copy = &self.copies[index];
            let is_newer = copied_at > page.lsn;
            let may_differ = copy.has_diverged || (self.is_behind_damage && !copy.is_backup);
            let knowledge = match (is_newer, wanted) {
                (true, _) if wanted.is_stamped_on(&tuple) && !may_differ => Knowledge::Certain,
                (false, _)
                    if is_untouched
                        && !may_differ
                        && self.is_followed_from(copy, key.0, page.lsn) =>
                {
                    Knowledge::Certain
                }
                _ if self.across == Across::Nothing => continue,
                (true, _) if wanted.is_stamped_on(&tuple) => Knowledge::Uncertain,
                (_, Wanted::EndedBy(_))
                    if is_untouched && is_live(&self.outcomes, [tuple.xmin, tuple.xmax]) =>
                {
                    Knowledge::Uncertain
                }
                _ => continue,
            };
            if self.copies[index].fits_manifest(key.0) == Some(false) {
                is_damaged = true;
                continue;
            }
            // A newer copy's `xmax` is still to come.
            let xmax = if is_newer { Stamp::NONE } else { tuple.xmax };
            if knowledge == Knowledge::Certain {
                return page.fill(slot, knowledge, [tuple.xmin, xmax], &[tuple.tail]);
            }
            fallback.get_or_insert(([tuple.xmin, xmax], tuple.tail.to_vec()));
        }
        match (page.slot(slot).map(|it| it.knowledge), fallback) {
            (Some(Knowledge::Certain | Knowledge::Uncertain), _) => {}
            (_, Some((stamps, tail))) => page.fill(slot, Knowledge::Uncertain, stamps, &[&tail]),
            (None, None) if is_damaged => {
                page.fill(slot, Knowledge::Damaged, [Stamp::NONE; 2], &[])
            }
            (_, None) => {}
        }
    }
}

/// Whether nothing that is known rules out that the tuple is still in use.
fn is_live(outcomes: &Outcomes, [xmin, xmax]: [Stamp; 2]) -> bool {
    outcomes.of(xmin, &mut []) != Outcome::Aborted
        && outcomes.of(xmax, &mut []) != Outcome::Committed
}
