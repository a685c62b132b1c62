//! The table of a WAL's frames, from one pass over all of them.

use std::collections::BTreeMap;
use std::ops::Range;

use super::checksum::Sums;
use super::layout::{FrameHeader, HEADER, Header};
use super::mend::Mend;
use super::shm::Shm;
use crate::error::Result;
use crate::format::sqlite::read::for_each_item;
use crate::format::{BadSectorReader, Progress};

/// The most copies of a commit frame that it takes to fill a sector.
const MAX_PADDING: usize = 65536 / 512;

#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub enum State {
    /// It has the header's salts and chains to the frame before it.
    Sound,
    /// A sound copy of the commit frame before it, written to fill a sector.
    Padding,
    /// Not sound, but the checksum proves what it held. [`Frames::mends`] says how.
    Mended,
    /// It has the header's salts and fails its checksum.
    Broken,
    /// It has a page number, and zeros where its salts and checksum were to be filled in.
    Zeroed,
    /// From an earlier use of the file, or destroyed. Its page number means nothing.
    Foreign,
}

impl State {
    pub fn is_sound(self) -> bool {
        matches!(self, Self::Sound | Self::Padding)
    }

    /// Whether what the frame held is known.
    pub fn is_known(self) -> bool {
        self.is_sound() || self == Self::Mended
    }
}

/// A frame, in nine bytes: the table is all that grows with the WAL.
#[derive(Debug, Clone, Copy)]
#[repr(Rust, packed)]
pub struct Frame {
    /// 0 if unknown.
    pub page: u32,
    /// The database's size in pages if the frame commits, else 0.
    pub db_pages: u32,
    pub state: State,
}

impl Frame {
    pub fn commits(&self) -> bool {
        self.db_pages != 0
    }
}

/// Frames are indexed from 0. An "end" is the index after a commit frame.
pub struct Frames {
    pub header: Header,
    pub all: Vec<Frame>,
    pub mends: BTreeMap<usize, Mend>,
    /// For a broken frame whose page number could itself be the damage, the number it would have had.
    pub other_pages: BTreeMap<usize, u32>,
}

/// What the next frame is checked against.
struct Previous {
    stored: Sums,
    recomputed: Sums,
    share: Sums,
    head: FrameHeader,
    state: State,
}

impl Frames {
    pub fn read(
        reader: &BadSectorReader,
        header: Header,
        progress: Option<&Progress>,
    ) -> Result<Self> {
        let count = header.whole_frames(reader.size());
        let summer = header.summer();
        let (mut all, mut mends) = (Vec::<Frame>::new(), BTreeMap::new());
        let mut previous = Previous {
            stored: header.sums,
            recomputed: header.sums,
            share: Sums::default(),
            head: FrameHeader::default(),
            state: State::Sound,
        };
        let classify = |(head, share): (FrameHeader, Sums)| {
            let recomputed = summer.chain(previous.stored, share);
            let chains = head.page != 0 && head.sums == recomputed;
            let is_current = head.salts == header.salts;
            // Chaining to what the previous checksum should be proves both frames' content.
            let vouches = is_current
                && !chains
                && head.page != 0
                && previous.head.page != 0
                && head.sums == summer.chain(previous.recomputed, share);
            if let Some(last) = all.last_mut().filter(|_| vouches) {
                let FrameHeader { page, db_pages, .. } = previous.head;
                *last = Frame { page, db_pages, state: State::Mended };
                let is_one_bit = previous.stored.bits_from(previous.recomputed) == 1;
                mends.insert(all.len() - 1, Mend::Header { is_one_bit });
            }
            let state = if is_current && (chains || vouches) {
                let repeats = head.db_pages != 0 && share == previous.share;
                if repeats { State::Padding } else { State::Sound }
            } else if is_current {
                State::Broken
            } else if chains && previous.state.is_known() {
                let wrong = [0, 1].map(|it| (head.salts[it] ^ header.salts[it]).count_ones());
                mends.insert(all.len(), Mend::Header { is_one_bit: wrong[0] + wrong[1] == 1 });
                State::Mended
            } else if head.page != 0 && head.salts == [0, 0] && head.sums == Sums::default() {
                State::Zeroed
            } else {
                State::Foreign
            };
            let named = if state == State::Foreign { FrameHeader::default() } else { head };
            all.push(Frame { page: named.page, db_pages: named.db_pages, state });
            let recomputed = if vouches { head.sums } else { recomputed };
            previous = Previous { stored: head.sums, recomputed, share, head, state };
        };
        progress.inspect(|progress| progress.begin(count * header.frame_len()));
        let parse = |frame: &[u8]| (FrameHeader::of(frame), summer.share(frame));
        let bytes = header.bytes_of(0..count as usize);
        for_each_item(reader, bytes, header.frame_len(), progress, parse, classify)?;
        Ok(Self { header, all, mends, other_pages: BTreeMap::new() })
    }

    /// The first frame from `from` on that fails `test`, or the number of frames.
    pub fn run_from(&self, from: usize, test: impl Fn(State) -> bool) -> usize {
        from + self.all[from..].iter().take_while(|frame| test(frame.state)).count()
    }

    /// The end of the last commit before frame `limit` whose commit frame passes `test`; 0 if none.
    pub fn last_end(&self, limit: usize, test: impl Fn(State) -> bool) -> usize {
        let last = self.all[..limit].iter().rposition(|frame| frame.commits() && test(frame.state));
        last.map_or(0, |index| index + 1)
    }

    /// Whether the frames from `from` on show one commit, and no transaction that was begun after it.
    pub fn is_last_transaction(&self, from: usize) -> bool {
        let has_padding = self.all.iter().any(|frame| frame.state == State::Padding);
        // The last copy of a commit frame reaches past the sector that is synced.
        let is_torn_copy = has_padding
            && matches!(self.all.get(from.wrapping_sub(1)..from + 1),
                Some(&[before, torn]) if before.commits() && { before.page } == { torn.page });
        let from = from + usize::from(is_torn_copy);
        let Some(commit) = (from..self.all.len()).find(|&index| self.all[index].commits()) else {
            return true;
        };
        let (page, is_padded) = (self.all[commit].page, has_padding || commit > from);
        // Next to a frame that is not sound, a copy of the commit frame cannot be known for one.
        let is_copy = |pair: &&[Frame]| {
            let is_other = pair[0].state.is_sound() && pair[1].state == State::Sound;
            let is_alike = pair[1].commits() && pair[1].page == page;
            is_padded && !is_other && (is_alike || pair[1].state == State::Foreign)
        };
        let end = commit + 1 + self.all[commit..].windows(2).take_while(is_copy).count();
        let is_continued = self.all[end - 1].state.is_sound()
            && self.all.get(end).is_some_and(|next| next.state.is_sound());
        !is_continued && !self.all[end..].iter().any(Frame::commits)
    }

    /// The end of the last sound commit, if all that the `-shm` file knows beyond it is padding.
    pub fn end_before_padding(&self, reader: &BadSectorReader, shm: &Shm) -> Result<Option<usize>> {
        let end = self.last_end(self.run_from(0, State::is_sound), State::is_sound);
        let copies = (shm.committed as usize).saturating_sub(end);
        if end == 0 || !(1..=MAX_PADDING).contains(&copies) {
            return Ok(None);
        }
        let (frame, summer) = (self.header.read_frame(reader, end - 1)?, self.header.summer());
        let share = summer.share(&frame);
        let sums = (0..copies).fold(FrameHeader::of(&frame).sums, |it, _| summer.chain(it, share));
        Ok((sums == shm.last_sums).then_some(end))
    }

    /// The database's size in pages at `end`; 0 before any commit.
    pub fn db_pages_at(&self, end: usize) -> u32 {
        end.checked_sub(1).map_or(0, |last| self.all[last].db_pages)
    }

    /// The page numbers that are known in `frames`, each with its frame.
    pub fn pages(&self, frames: Range<usize>) -> impl DoubleEndedIterator<Item = (usize, u32)> {
        frames.map(|index| (index, self.all[index].page)).filter(|&(_, page)| page != 0)
    }
}
