//! Frames as records: each transaction is a START, an update for each frame, a RESIZE and a COMMIT.

use std::ops::Range;

use super::Wal;
use super::checksum::FRAME_HEADER_LEN;
use super::frames::State;
use super::owners::FrameOwners;
use crate::disk::Source;
use crate::engines::sqlite::database::{Database, offset_of};
use crate::engines::sqlite::listing::{Listing, Mismatch, OwnerAt};
use crate::engines::sqlite::pages::Image;
use crate::engines::sqlite::read::items_per_chunk;
use crate::engines::sqlite::rows::{History, StalePage};
use crate::error::Result;
use crate::logs::{Chunk, Images, LogInfo, Slot};
use crate::record::{Finding, Kind, Lsn, TxnId};

/// The records of a transaction that have no frame: START, RESIZE and COMMIT.
const IMPLIED: u64 = 3;

impl Wal {
    /// How many transactions end at or before frame `index`.
    pub fn commits_before(&self, index: usize) -> usize {
        self.commit_ends.partition_point(|&end| end <= index)
    }

    pub fn lsn_of(&self, index: usize) -> Lsn {
        index as u64 + 2 + IMPLIED * self.commits_before(index) as u64
    }

    /// The LSN of the last record among the first `frames` frames.
    pub fn last_lsn_of(&self, frames: usize) -> Lsn {
        let commits = self.commit_ends.binary_search(&frames).is_ok();
        frames.checked_sub(1).map_or(0, |last| self.lsn_of(last) + if commits { 2 } else { 0 })
    }

    /// The end of the last of the first `commits` transactions; 0 for none.
    pub fn end_of(&self, commits: usize) -> usize {
        commits.checked_sub(1).map_or(0, |last| self.commit_ends[last])
    }

    /// The end of the last transaction whose COMMIT is at or before `lsn`.
    pub fn end_by(&self, lsn: Lsn) -> usize {
        let (mut at_least, mut at_most) = (0, self.commit_ends.len());
        while at_least < at_most {
            let commits = (at_least + at_most).div_ceil(2);
            match self.end_of(commits) as u64 + IMPLIED * commits as u64 <= lsn {
                true => at_least = commits,
                false => at_most = commits - 1,
            }
        }
        self.end_of(at_least)
    }

    /// The frame of the update at `lsn`, or the nearest frame of the same transaction.
    fn frame_near(&self, lsn: Lsn) -> usize {
        let end = self.end_by(lsn.saturating_sub(1));
        let next_end =
            self.commit_ends.get(self.commits_before(end)).map_or(self.listed_end, |&end| end);
        let into_transaction = lsn.saturating_sub(self.last_lsn_of(end) + 2);
        let index = (end as u64).saturating_add(into_transaction);
        index.min(next_end.saturating_sub(1) as u64) as usize
    }

    /// The end of the state that [`Listing::image`] gives.
    pub fn image_end(&self) -> usize {
        if self.salvaging { self.applied.end } else { self.wanted_end }
    }

    /// The names of the transactions with a frame in `frames`.
    pub fn names(&self, frames: Range<usize>) -> impl Iterator<Item = String> + use<> {
        const MAX_NAMES: usize = 1000;
        let last = self.commits_before(frames.end.saturating_sub(1)) + 1;
        let numbers =
            (self.commits_before(frames.start) + 1..=last).map(|number| format!("T{number}"));
        numbers.take(if frames.is_empty() { 0 } else { MAX_NAMES })
    }

    /// The database with the pages of `frames` laid over it.
    pub fn image_with(&self, frames: Range<usize>) -> Image {
        let header = &self.frames.header;
        let page_count = match self.frames.db_pages_at(frames.end) {
            0 => self.database.whole_pages(header.page_size).try_into().unwrap_or(u32::MAX),
            pages => pages,
        };
        let logged = self.frames.pages(frames).map(|(index, page)| (page, header.page_at(index)));
        Image::new(&self.database, &self.mended, header.page_size, page_count, logged.collect())
    }

    fn is_applied(&self, index: usize) -> bool {
        let frame = self.frames.all[index];
        self.applied.contains(&index)
            && frame.state.is_known()
            && frame.page <= self.frames.db_pages_at(self.applied.end)
    }

    /// Reads `frames` into `buffer`, except the pages that opening has reported as unreadable.
    fn read_images(&self, frames: Range<usize>, buffer: &mut [u8]) -> Result<()> {
        let header = &self.frames.header;
        if self.original.unreadable_in(header.bytes_of(frames.clone())).is_none() {
            return self.source().read_exact(buffer, header.frame_at(frames.start));
        }
        for (index, frame) in frames.zip(buffer.chunks_mut(header.frame_len() as usize)) {
            let is_shown = self.salvaging || self.frames.all[index].state.is_valid();
            if is_shown && !self.is_unreadable(index) {
                self.source().read_exact(&mut frame[FRAME_HEADER_LEN..], header.page_at(index))?;
            }
        }
        Ok(())
    }

    fn frames_per_chunk(&self) -> usize {
        items_per_chunk(self.frames.header.frame_len())
    }

    fn length_at(&self, end: usize) -> u64 {
        u64::from(self.frames.db_pages_at(end)) * u64::from(self.frames.header.page_size)
    }

    /// The database's length in bytes after the first `commits` transactions.
    fn length_after(&self, commits: usize) -> u64 {
        match commits.checked_sub(1) {
            Some(last) => self.length_at(self.commit_ends[last]),
            None => self.database.size().unwrap_or_else(|| self.length_at(self.commit_ends[0])),
        }
    }

    /// The frames from `first` on, within `limit`, that one damage entry stands for.
    fn damaged_run(&self, first: usize, limit: usize) -> Range<usize> {
        let all = &self.frames.all;
        let state = all[first].state;
        let goes_on = |&index: &usize| {
            state != State::Mended && all[index].state == state && !all[index - 1].commits()
        };
        first..first + 1 + (first + 1..limit).take_while(goes_on).count()
    }
}

impl Listing for Wal {
    fn page_size(&self) -> u32 {
        self.frames.header.page_size
    }

    fn chunk_count(&self) -> u64 {
        self.listed_end.div_ceil(self.frames_per_chunk()) as u64
    }

    fn chunk_of(&self, lsn: Lsn) -> u64 {
        (self.frame_near(lsn) / self.frames_per_chunk()) as u64
    }

    fn read_chunk(&self, index: u64, images: Images, chunk: &mut Chunk) -> Result<()> {
        let header = &self.frames.header;
        let first = index as usize * self.frames_per_chunk();
        let limit = self.listed_end.min(first + self.frames_per_chunk());
        let base = header.frame_at(first);
        if images == Images::Needed {
            self.read_images(first..limit, chunk.buffer((header.frame_at(limit) - base) as usize))?;
        }
        let mut commits = self.commits_before(first);
        let mut index = first;
        while index < limit {
            let (frame, offset) = (self.frames.all[index], header.frame_at(index));
            let lsn = index as u64 + 2 + IMPLIED * commits as u64;
            let txn = TxnId(commits as u64 + 1);
            let implied = |lsn, offset| Slot::new(lsn, txn, offset, 0);
            if index == self.end_of(commits) {
                chunk.push_slot(implied(lsn - 1, offset).marker(Kind::Start));
            }
            let mut run = index..index + 1;
            let slot = Slot::new(lsn, txn, offset, header.frame_len() as u32);
            if !frame.state.is_valid() && !self.salvaging {
                run = self.damaged_run(index, limit);
                chunk.push_damage(self.damage(run.clone()));
            } else if frame.page == 0 || self.is_unreadable(index) {
                chunk.push_slot(slot.other(0, 0..0));
            } else {
                let image_at = (offset - base) as usize + FRAME_HEADER_LEN;
                chunk.push_slot(
                    slot.update(offset_of(frame.page, header.page_size), header.page_size)
                        .with_images(image_at, false, images == Images::Needed)
                        .inert_if(!self.is_applied(index) && commits < self.commit_ends.len()),
                );
            }
            index = run.end;
            if self.commit_ends.get(commits) == Some(&index) {
                let (lsn, offset) = (lsn + run.len() as u64, header.frame_at(index));
                let resize =
                    implied(lsn, offset).resize(self.length_after(commits), self.length_at(index));
                // Cutting the file at an earlier commit would destroy pages that come back later.
                chunk.push_slot(resize.inert_if(index != self.applied.end));
                chunk.push_slot(implied(lsn + 1, offset).marker(Kind::Commit));
                commits += 1;
            }
        }
        Ok(())
    }

    fn source(&self) -> &Source {
        if self.salvaging { &self.mended } else { self.original.source() }
    }

    fn image(&self) -> Image {
        self.image_with(0..self.image_end())
    }

    fn owner_at(&self, page: u32, lsn: Lsn) -> OwnerAt<'_> {
        if lsn > self.last_lsn_of(self.image_end()) {
            return OwnerAt::AsInImage;
        }
        let index = self.frame_near(lsn);
        if self.frames.all.get(index).is_none_or(|frame| { frame.page } != page) {
            return OwnerAt::AsInImage;
        }
        // Owners' names are optional, so a page that cannot be read only leaves them unknown.
        let owners = self.owners.get_or_init(|| FrameOwners::find(self).ok());
        owners.as_ref().map_or(OwnerAt::Unknown, |owners| owners.of(index))
    }

    fn holds_every_page(&self) -> bool {
        self.wanted_end > 0 && self.absent_pages(self.wanted_end) == 0
    }

    /// Opening has already chosen the frames up to `until`.
    fn result(&self, database: &Database, _until: Option<Lsn>) -> Option<Image> {
        let (header, size) = (&self.frames.header, self.frames.db_pages_at(self.applied.end));
        let pages = self.frames.pages(self.applied.clone()).filter(|it| self.is_applied(it.0));
        let pages = pages.map(|(index, page)| (page, header.page_at(index))).collect();
        (size > 0).then(|| Image::new(database, self.source(), header.page_size, size, pages))
    }

    fn mismatch(&self, database: &Database) -> Result<Option<Mismatch>> {
        self.find_mismatch(database)
    }

    fn history(&self, info: &LogInfo) -> Result<History> {
        self.commit_history(info)
    }

    fn stale_pages(&self) -> Result<Vec<StalePage>> {
        self.stale_frames()
    }

    fn spare_pages(&self) -> Result<Vec<(u32, u64)>> {
        self.copies_in_previous_generation()
    }

    fn check_rewind(&self, lsn: Lsn) -> Result<Vec<Finding>> {
        self.check_rewind_to(lsn)
    }
}
