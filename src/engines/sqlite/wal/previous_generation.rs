//! Compares the database with what is left of the WAL's previous generation.
//!
//! SQLite restarts a WAL only once the database holds all of it. So the last version of a page in
//! the previous generation is that page's content at the start of this one.

use rustc_hash::{FxHashMap, FxHashSet};

use super::Wal;
use super::layout::FrameHeader;
use crate::error::Result;

impl Wal {
    /// Whether the database differs from the previous generation in a page not among `overwritten`.
    pub fn contradicts_previous_generation(&self, overwritten: &[u32]) -> Result<bool> {
        let header = &self.frames.header;
        let overwritten: FxHashSet<u32> = overwritten.iter().copied().collect();
        let smallest = self.smallest_size();
        for (page, frame) in self.last_frames_of_previous_generation()? {
            if page > smallest || overwritten.contains(&page) {
                continue;
            }
            let logged = self.original.read_vec(header.page_at(frame), header.page_size.into())?;
            match self.database.holds(page, &logged) {
                Ok(false) => return Ok(true),
                Err(error) if !error.is_bad_sector() => return Err(error),
                _ => {}
            }
        }
        Ok(false)
    }

    /// The pages that this generation has not written and the previous one has, with their offsets.
    pub fn copies_in_previous_generation(&self) -> Result<Vec<(u32, u64)>> {
        let written = &self.frames.all[..self.committed_end()];
        // A frame that has lost its page number could have been checkpointed over any page.
        if self.is_superseded || written.iter().any(|frame| !frame.state.is_known()) {
            return Ok(Vec::new());
        }
        let (mut frames, smallest) =
            (self.last_frames_of_previous_generation()?, self.smallest_size());
        written.iter().for_each(|frame| _ = frames.remove(&{ frame.page }));
        frames.retain(|&page, _| written.is_empty() || page <= smallest);
        let mut copies = Vec::from_iter(
            frames.into_iter().map(|(page, frame)| (page, self.frames.header.page_at(frame))),
        );
        copies.sort_unstable();
        Ok(copies)
    }

    /// Each page's last committed frame. Empty unless that generation's end is certainly there.
    fn last_frames_of_previous_generation(&self) -> Result<FxHashMap<u32, usize>> {
        let (header, count) = (&self.frames.header, self.frames.all.len());
        let mut committed = FxHashMap::default();
        // `journal_size_limit` cuts the file, most likely inside a frame.
        if header.frame_at(count) != self.original.size() {
            return Ok(committed);
        }
        let (checksummer, salt) = (header.checksummer(), header.salts[0].wrapping_sub(1));
        let (mut pending, mut previous) = (Vec::new(), None::<FrameHeader>);
        let (mut has_broken, mut size) = (false, 0);
        for index in self.committed_end()..count {
            let bytes = header.read_frame(&self.original, index)?;
            let head = FrameHeader::of(&bytes);
            let Some(before) = previous else {
                // The first frame has no checksum before it to be checked against.
                previous = (head.salts[0] == salt).then_some(head);
                continue;
            };
            has_broken |= head.salts != before.salts
                || head.checksum != checksummer.checksum(before.checksum, &bytes);
            if has_broken && head.salts[0] == salt && head.db_pages != 0 {
                return Ok(FxHashMap::default());
            } else if !has_broken {
                pending.push((head.page, index));
                if head.db_pages != 0 {
                    committed.extend(pending.drain(..));
                    size = head.db_pages;
                }
            }
            previous = Some(head);
        }
        committed.retain(|&page, _| (1..=size).contains(&page));
        Ok(committed)
    }
}
