//! Which pages of the database may no longer be as they were when the WAL began.
//!
//! A checkpoint leaves a page equal to one of its frames. So does a commit that writes a page back
//! unchanged, which is common when a b-tree is balanced. Such a page counts as overwritten unless
//! the `-shm` file or the other pages rule a checkpoint out.

use rustc_hash::FxHashMap;

use super::Wal;
use super::frames::Frame;
use crate::error::Result;

/// Stands for the frame after a page's last.
const NEVER: usize = usize::MAX;

/// A frame that the database's copy of its page equals, or that is damaged and might have.
struct Match {
    page: u32,
    frame: usize,
    /// Whether the page had no other content in the WAL before.
    is_first: bool,
}

/// The frames of a WAL, each compared with the database.
struct Comparison {
    matches: Vec<Match>,
    /// For each frame, the next one of the same page.
    next: Vec<usize>,
    /// The pages that equal none of their frames, each with its last frame. No checkpoint copied them.
    uncopied: FxHashMap<u32, usize>,
}

impl Wal {
    /// `None` if any page may be.
    pub fn overwritten_pages(&self) -> Result<Option<Vec<u32>>> {
        let all = &self.frames.all;
        let committed = self.committed_end();
        let end = all.iter().rposition(Frame::commits).map_or(0, |last| last + 1).max(committed);
        let (checkpointed, attempted) =
            self.shm.map_or((0, 0), |shm| (shm.checkpointed as usize, shm.attempted as usize));
        let limit = checkpointed.max(attempted);
        if limit > all.len() {
            return Ok(None);
        }
        // A checkpoint passes over the pages beyond the database's size.
        let smallest =
            self.commit_ends.iter().map(|&end| self.frames.db_pages_at(end)).min().unwrap_or(0);
        let mut comparison = self.compare_with_database(end, smallest)?;

        // After a power loss the -shm file can be from just before a checkpoint. A page that such a
        // checkpoint would have copied, and that it did not, says otherwise.
        let is_current = self.shm.is_some_and(|shm| shm.committed as usize == committed);
        let is_confirmed = is_current && comparison.uncopied.values().any(|&last| last >= limit);
        if is_confirmed || (self.is_snapshot && self.shm.is_some()) {
            comparison.matches.retain(|it| it.frame < limit);
        }
        if checkpointed == 0 && self.are_coincidences(&comparison, limit) {
            return Ok(Some(Vec::new()));
        }
        if all[..end].iter().any(|frame| frame.page == 0) {
            return Ok(None);
        }
        let mut pages: Vec<u32> = comparison.matches.iter().map(|it| it.page).collect();
        // A checkpoint that was interrupted may have torn the page that it was writing.
        let may_be_torn =
            |last: &usize| !self.is_snapshot && (checkpointed..attempted).contains(last);
        pages.extend(comparison.uncopied.iter().filter(|it| may_be_torn(it.1)).map(|it| it.0));
        // One checkpoint can cut the file, and the next extend it with zeros.
        let page_size = self.frames.header.page_size;
        for page in (smallest..=u32::MAX)
            .skip(1)
            .take_while(|&it| u64::from(it) <= self.database.whole_pages(page_size))
        {
            let is_blank = |bytes: Vec<u8>| bytes.iter().all(|&byte| byte == 0);
            pages
                .extend(self.database.page(page, page_size)?.is_some_and(is_blank).then_some(page));
        }
        Ok(Some(pages))
    }

    /// Compares the first `end` frames. Only the pages up to `smallest` can count as uncopied.
    fn compare_with_database(&self, end: usize, smallest: u32) -> Result<Comparison> {
        let mut frames: Vec<_> =
            self.frames.pages(0..end).map(|(frame, page)| (page, frame)).collect();
        frames.extend(self.frames.other_pages.range(..end).map(|(&frame, &page)| (page, frame)));
        frames.sort_unstable();
        let mut comparison = Comparison {
            matches: Vec::new(),
            next: vec![NEVER; end],
            uncopied: FxHashMap::default(),
        };
        for frames in frames.chunk_by(|one, other| one.0 == other.0) {
            let (page, last) = frames[frames.len() - 1];
            frames.windows(2).for_each(|pair| comparison.next[pair[0].1] = pair[1].1);
            let copy = match self.database.page(page, self.frames.header.page_size) {
                Err(error) if error.is_bad_sector() => continue,
                copy => copy?,
            };
            let (earlier_matches, mut is_first) = (comparison.matches.len(), true);
            for &(_, frame) in frames.iter().filter(|_| copy.is_some()) {
                if !self.frames.all[frame].state.is_known() {
                    comparison.matches.push(Match { page, frame, is_first: true });
                } else if Some(self.page_of(frame)?) == copy {
                    comparison.matches.push(Match { page, frame, is_first });
                } else {
                    is_first = false;
                }
            }
            let found = &comparison.matches[earlier_matches..];
            if found.is_empty() && page <= smallest {
                comparison.uncopied.insert(page, last);
            }
        }
        Ok(comparison)
    }

    /// Whether every match is a page that was written back unchanged. The `-shm` file knows of
    /// checkpoints up to frame `limit`.
    ///
    /// A checkpoint copies, in ascending order, each page whose newest frame it reaches. So it did
    /// not copy a match if a lower page, no newer and not rewritten any sooner, is uncopied.
    fn are_coincidences(&self, comparison: &Comparison, limit: usize) -> bool {
        let Comparison { matches, next, uncopied } = comparison;
        let old_size = self.database.header.and_then(|header| header.page_count());
        let commit_of = |frame: usize| self.commits_before(frame) + usize::from(frame == NEVER);
        let witnesses = self.frames.pages(0..next.len()).filter(|it| uncopied.contains_key(&it.1));
        let mut witnesses: Vec<_> = witnesses.map(|(frame, page)| (page, frame)).collect();
        witnesses.sort_unstable();
        matches.iter().all(|&Match { page, frame, is_first }| {
            let (written, rewritten) = (commit_of(frame), commit_of(next[frame]));
            let mut lower = witnesses.iter().take_while(|witness| witness.0 < page);
            is_first
                && frame >= limit
                && Some(page) <= old_size
                && lower.any(|&(_, other)| {
                    commit_of(other) <= written
                        && commit_of(next[other]) >= rewritten.max(written + 1)
                })
        })
    }
}
