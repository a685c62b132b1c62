//! Tells lost commits from the leftovers of an ordinary crash, and says what was found.

use std::ops::Range;

use super::Wal;
use super::frames::{Frame, Mend, State};
use super::layout::HEADER_LEN;
use super::shm::Shm;
use crate::error::Result;
use crate::format::damage::{Class, Evidence, Shape};
use crate::format::sqlite::read::unreadable_from;
use crate::format::sqlite::{codes, pages};
use crate::format::{BadSectorReader, LogInfo};
use crate::record::codes::{TORN_OR_DAMAGED, TORN_TAIL, UNREADABLE};
use crate::record::{Finding, Lsn};
use crate::words;

/// The finding for a file in which neither a header nor a frame can be made out.
pub fn headerless(reader: &BadSectorReader, shm: Option<&Shm>, salvaging: bool) -> Finding {
    let pending = shm.map_or(0, Shm::pending);
    if let Some(bytes) = reader.unreadable_in(0..reader.size()) {
        return UNREADABLE.says("the start of the WAL cannot be read").at_bytes(bytes);
    }
    let finding = if pending > 0 {
        let frames = words::count(pending, "committed frame");
        (if salvaging { codes::NOT_SALVAGED } else { codes::LOST_COMMITS }).says(format!(
            "the WAL has no header and no frames, though the -shm file knows of {frames} not yet in the database"
        ))
    } else if reader.size() <= HEADER_LEN {
        TORN_TAIL.says("the WAL ends before its header is complete, so it holds no commit")
    } else {
        TORN_OR_DAMAGED.says("the WAL has no header and no frame that can be made out, so it is ignored: either it never reached the disk or it was destroyed")
    };
    finding.at_bytes(0..reader.size())
}

impl Wal {
    /// Decides which frames are listed and applied, and adds the findings.
    pub fn diagnose(
        &mut self,
        header_is_valid: bool,
        until: Option<Lsn>,
        info: &mut LogInfo,
    ) -> Result<()> {
        let count = self.frames.all.len();
        let first_bad = if header_is_valid { self.frames.run_from(0, State::is_valid) } else { 0 };
        let first_bad = self.shifts.first().map_or(first_bad, |shift| shift.frame.min(first_bad));
        let sqlite_end = self.frames.last_end(first_bad, State::is_valid);
        let published = self.shm.map_or(0, |shm| shm.committed as usize);
        let proven = self.frames.last_end(count, State::is_valid);
        let mendable =
            self.frames.last_end(self.frames.run_from(0, State::is_known), State::is_known);

        // The last transaction's sectors reach the disk in any order, so a commit frame behind a
        // hole does not prove by itself that the hole had been synced.
        let synced = published > sqlite_end
            || (proven > sqlite_end
                && (!header_is_valid
                    || !self.frames.is_last_transaction(first_bad)
                    || self.is_checkpointed(sqlite_end..proven)?
                    || self.is_database_past(sqlite_end)?));
        let evidence = self.evidence(first_bad, synced, mendable > sqlite_end);
        let is_damaged = evidence.class() == Class::Damaged;
        (self.is_damaged, self.sqlite_end) = (is_damaged, sqlite_end);
        let end = if is_damaged {
            self.frames.last_end(count, State::is_known).max(self.mark_published(published))
        } else if self.salvaging {
            mendable
        } else {
            sqlite_end
        };
        self.commit_ends = self.find_ends(end);
        // Whether committed frames have been cut off the end of the file.
        let is_cut = is_damaged && published > count;
        self.listed_end = match (is_cut, header_is_valid || is_damaged) {
            (true, _) => count,
            (false, true) => self.frames.run_from(end, State::is_valid),
            (false, false) => end,
        };
        self.wanted_end = until.map_or(end, |lsn| self.end_by(lsn));
        self.applied = 0..sqlite_end.min(self.wanted_end);

        // Damage behind the commit that is asked for costs nothing.
        let stops_early =
            until.is_some_and(|lsn| lsn < self.lsn_of(self.wanted_end.max(first_bad)));
        let is_unharmed = self.wanted_end <= sqlite_end && stops_early && header_is_valid;
        let is_cut = is_cut && self.wanted_end == end && !stops_early;
        let mendable_faults = if self.salvaging { &mut info.mended } else { &mut info.findings };
        if !header_is_valid {
            let says = "the WAL's header is damaged, so SQLite would ignore every frame";
            let code = if is_damaged { codes::DAMAGED_HEADER } else { TORN_OR_DAMAGED };
            mendable_faults.push(code.says(says).at_bytes(0..HEADER_LEN));
        }
        if !is_unharmed {
            mendable_faults.extend(self.shifts.iter().map(|shift| shift.finding.clone()));
        }
        if !is_unharmed && (self.wanted_end > sqlite_end || is_cut) {
            let salvage = self.plan_salvage()?;
            if self.salvaging {
                self.apply_salvage(&salvage, is_cut, info);
            } else {
                let (frame, lost) = (first_bad + 1, self.lost_in_words(sqlite_end, is_cut));
                let outlook = salvage.outlook(self);
                let finding = codes::LOST_COMMITS.says(format!(
                    "SQLite would stop at frame {frame} and, with no error, discard {lost}; {outlook}"
                ));
                info.findings.push(self.on_commits_after(sqlite_end, finding));
            }
        }
        if !is_unharmed && !is_cut && self.listed_end >= end {
            info.findings.extend(self.tail(mendable > end));
        }
        if self.salvaging && !is_unharmed {
            self.report_loss(stops_early, is_cut, info)?;
        }
        let unreadable = self.unreported_sectors(info);
        info.findings.extend(unreadable.map(|it| if is_unharmed { it.into_warning() } else { it }));
        Ok(())
    }

    /// The finding for unreadable sectors that no frame's own finding covers.
    fn unreported_sectors(&self, info: &LogInfo) -> Option<Finding> {
        if info.findings.iter().any(|finding| finding.is(UNREADABLE)) {
            return None;
        }
        let is_reported = match self.salvaging {
            true => info.mended.iter().any(|finding| finding.is(UNREADABLE)),
            false => (0..self.listed_end).any(|index| self.is_unreadable(index)),
        };
        let from = if is_reported { self.frames.header.frame_at(self.listed_end) } else { 0 };
        unreadable_from(&self.original, from)
    }

    /// What is known about the first frame that SQLite would reject.
    fn evidence(&self, first_bad: usize, synced: bool, commit_is_mendable: bool) -> Evidence {
        let rest = &self.frames.all[first_bad..];
        let bytes = self.frames.header.bytes_of(first_bad..first_bad + 1);
        // In a reused WAL, one wrong bit may be an unwritten sector that holds an older version.
        let is_fresh = self.frames.header.checkpoint_sequence == 0
            && rest.iter().all(|frame| frame.state.is_known());
        let shape = match (rest.first().map(|frame| frame.state), self.frames.mends.get(&first_bad))
        {
            _ if self.original.unreadable_in(bytes).is_some() => Shape::Unreadable,
            _ if !self.shifts.is_empty() => Shape::Displaced,
            (
                _,
                Some(Mend::Header { is_one_bit: true } | Mend::Bit { in_blank_sector: false, .. }),
            ) if commit_is_mendable && is_fresh => Shape::FlippedBit,
            (_, Some(Mend::Bit { .. })) => Shape::FlippedBitAtSectorEdge,
            (None, _) => Shape::CutShort,
            (Some(State::Zeroed), _) => Shape::Zeros,
            (Some(State::Stale), _) => Shape::Garbage,
            _ => Shape::BadChecksum,
        };
        Evidence { synced, shape, records_follow: rest.iter().any(|it| it.state.is_valid()) }
    }

    /// Marks the commit that the `-shm` file names, in case its frame no longer says so. Gives its end.
    fn mark_published(&mut self, published: usize) -> usize {
        let db_pages = self.shm.map_or(0, |shm| shm.db_pages);
        match published.checked_sub(1).and_then(|last| self.frames.all.get_mut(last)) {
            Some(frame) if !frame.state.is_known() && db_pages != 0 => {
                frame.db_pages = db_pages;
                published
            }
            _ => 0,
        }
    }

    fn find_ends(&self, limit: usize) -> Vec<usize> {
        let frames = &self.frames.all[..limit];
        let is_padded = |end: usize| frames.get(end).is_some_and(|it| it.state == State::Padding);
        (1..=limit).filter(|&end| frames[end - 1].commits() && !is_padded(end)).collect()
    }

    /// "16 commits, T5 to T20, which changed 3 pages (orders 2, schema 1)", for the frames given.
    pub fn commits_in_words(&self, frames: Range<usize>) -> String {
        let (first, last) =
            (self.commits_before(frames.start) + 1, self.commits_before(frames.end));
        let hides_more = self.frames.all[frames.clone()].iter().any(|frame| frame.page == 0);
        let at_least = if hides_more { "at least " } else { "" };
        let count = words::count((last + 1 - first) as u64, "commit");
        let names =
            if first == last { format!("T{first}") } else { format!("T{first} to T{last}") };
        let changed = self.frames.pages(frames.clone()).map(|(_, page)| page);
        let changed = pages::describe(changed, || self.image_with(0..frames.end));
        format!("{at_least}{count}, {names}, which changed {at_least}{changed}")
    }

    /// What is lost of the wanted commits after `kept_end`, and of those cut off the end of the file.
    pub fn lost_in_words(&self, kept_end: usize, is_cut: bool) -> String {
        let present =
            (kept_end < self.wanted_end).then(|| self.commits_in_words(kept_end..self.wanted_end));
        let missing = self.shm.filter(|_| is_cut).map(|shm| {
            let frames = words::count(u64::from(shm.committed) - self.frames.all.len() as u64, "frame");
            format!("at least 1 commit in the {frames} that the -shm file knows of beyond the end of the file")
        });
        present.into_iter().chain(missing).collect::<Vec<_>>().join(", and ")
    }

    /// Places `finding` on the wanted transactions after `kept_end`.
    pub fn on_commits_after(&self, kept_end: usize, finding: Finding) -> Finding {
        let lost = self.last_lsn_of(kept_end) + 1..self.last_lsn_of(self.wanted_end) + 1;
        let bytes = self.frames.header.bytes_of(kept_end..self.wanted_end.max(kept_end));
        finding.losing(lost).at_bytes(bytes).affecting(self.names(kept_end..self.wanted_end))
    }

    /// The finding for `frames`, which are all in one state other than valid.
    pub fn damage(&self, frames: Range<usize>) -> Finding {
        let bytes = self.frames.header.bytes_of(frames.clone());
        let Frame { page, state, .. } = self.frames.all[frames.start];
        let which = match (frames.len(), page) {
            (1, 0) => format!("frame {}", frames.end),
            (1, _) => format!("frame {} (page {page})", frames.end),
            _ => format!("each of frames {} to {}", frames.start + 1, frames.end),
        };
        let (code, fault) = match (self.frames.mends.get(&frames.start), state) {
            _ if self.original.unreadable_in(bytes.clone()).is_some() => {
                (UNREADABLE, "has a sector that cannot be read".into())
            }
            (Some(Mend::Bit { offset, .. }), _) => {
                (codes::FLIPPED_BIT, format!("has one flipped bit, in byte {offset}"))
            }
            (Some(Mend::Header { .. }), _) => (
                codes::DAMAGED_RECORDS,
                "has a damaged salt or checksum, but its page is intact".into(),
            ),
            (Some(Mend::Copied(_)), _) => {
                (codes::DAMAGED_RECORDS, "is damaged, but the database has an intact copy".into())
            }
            (None, State::Zeroed) => {
                (codes::ZEROED_FRAMES, "has zeros for its salts and checksum".into())
            }
            (None, State::Stale) => (codes::DAMAGED_RECORDS, "has lost its header".into()),
            (None, _) => (codes::DAMAGED_RECORDS, "fails its checksum".into()),
        };
        let lsn = self.lsn_of(frames.start);
        let finding = code.says(format!("{which} {fault}")).at_bytes(bytes);
        finding.losing(lsn..lsn + frames.len() as u64).affecting(self.names(frames))
    }

    /// The finding for what follows the listed frames, unless that is only an earlier generation.
    fn tail(&self, commit_is_mendable: bool) -> Option<Finding> {
        let (rest, header) = (&self.frames.all[self.listed_end..], &self.frames.header);
        let bytes = header.frame_at(self.listed_end)..self.original.size();
        let number = self.listed_end + 1;
        let first_frame = bytes.start..bytes.end.min(header.frame_at(number));
        if let Some(bytes) = self.original.unreadable_in(first_frame) {
            let message = format!("frame {number} cannot be read, and may have held a commit");
            return Some(UNREADABLE.says(message).at_bytes(bytes));
        }
        // A rollback leaves failing frames behind too, but never one with a commit mark.
        let has_mark = rest.iter().any(|frame| frame.commits() && frame.state != State::Zeroed);
        let finding = if has_mark {
            let mend = if commit_is_mendable { "; --salvage can mend and keep it" } else { "" };
            TORN_OR_DAMAGED.says(format!(
                "frame {number} fails its checksum, so the last transaction does not count: either the crash tore it, or it was damaged later{mend}"
            ))
        } else if rest.iter().any(|frame| frame.state != State::Stale) {
            TORN_TAIL.says(format!("from frame {number} on, the WAL holds only the remains of transactions that never committed"))
        } else if rest.is_empty() && !bytes.is_empty() {
            TORN_TAIL.says(format!("the file ends inside frame {number}"))
        } else {
            return None;
        };
        Some(finding.at_bytes(bytes))
    }
}
