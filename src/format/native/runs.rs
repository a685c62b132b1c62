//! Finds records wherever they stand in the file, and the places that they were written for.

use std::ops::Range;

use super::layout::{HEAD, Head, LSN_AT, MAX_RECORD, kind};
use super::probe::Probe;
use crate::error::Result;
use crate::record::{Lsn, TxnId};

/// Bounds the memory that a crafted file can take.
const MAX_RUNS: usize = 1 << 18;
/// As many records as fit in the 4 GiB by which one can be out of place and still be found.
const MAX_LOST: u64 = 1 << 27;
/// After a removal, a record's last bytes can happen to equal the first of the next one.
pub const MAX_OVERLAP: u64 = 4;

/// The place between two records in the log as it was written: record `lsn` starts at `offset`.
#[derive(Debug, Clone, Copy, PartialEq, Eq, PartialOrd, Ord)]
pub struct Boundary {
    pub offset: u64,
    pub lsn: Lsn,
}

impl Boundary {
    /// The boundary behind the record of `len` bytes that starts here.
    pub fn after(self, len: usize) -> Self {
        Self { offset: self.offset + len as u64, lsn: self.lsn + 1 }
    }

    /// Whether one log can have both this boundary and, at or behind it, `later`.
    pub fn can_precede(self, later: Self) -> bool {
        let records = later.lsn.checked_sub(self.lsn);
        records.zip(later.offset.checked_sub(self.offset)).is_some_and(|(records, bytes)| {
            (records * HEAD as u64..=records.saturating_mul(MAX_RECORD)).contains(&bytes)
        })
    }
}

/// Consecutive sound records that stand together in the file.
#[derive(Debug, Clone, Copy)]
pub struct Run {
    /// Where the first one stands now.
    pub found_at: u64,
    pub start: Boundary,
    pub end: Boundary,
    /// Sixteen bits of tag now and then vouch for a torn or foreign record. This run has more.
    pub is_confirmed: bool,
}

impl Run {
    pub fn len(&self) -> u64 {
        self.end.offset - self.start.offset
    }

    /// How far behind its place it stands.
    pub fn shift(&self) -> i64 {
        self.found_at.wrapping_sub(self.start.offset) as i64
    }

    pub fn found_end(&self) -> u64 {
        self.found_at + self.len()
    }
}

#[derive(Default)]
pub struct Runs {
    pub runs: Vec<Run>,
    /// The COMMITs in the runs past [`MAX_RUNS`].
    pub excess_commits: Vec<(Lsn, TxnId)>,
}

impl Runs {
    /// The runs within `range` of the file, from record `min_lsn` on.
    pub fn find(probe: &mut Probe<'_>, range: Range<u64>, min_lsn: Lsn) -> Result<Self> {
        let plausible = min_lsn..min_lsn + probe.reader.size() / HEAD as u64 + MAX_LOST;
        let has_lsn = |head: &[u8], _| plausible.contains(&lsn_field(head));
        let (mut found, mut from) = (Self::default(), range.start);
        while let Some(at) = probe.find(from..range.end, has_lsn)? {
            from = at + 1;
            if let Some(start) = home_of(probe, at, range.end)? {
                let run = found.follow(probe, at, start, range.end)?;
                from = from.max(run.found_end().saturating_sub(MAX_OVERLAP));
                found.runs.extend((found.runs.len() < MAX_RUNS && run.len() > 0).then_some(run));
            }
        }
        Ok(found)
    }

    fn follow(
        &mut self,
        probe: &mut Probe<'_>,
        found_at: u64,
        start: Boundary,
        limit: u64,
    ) -> Result<Run> {
        const LONG: u64 = 32;
        let frame = probe.frame;
        let mut run = Run { found_at, start, end: start, is_confirmed: false };
        // Another log's records can pass for a few of ours, until one fails only its checksum.
        let ends_in_bad_checksum = loop {
            let (at, due) = (run.found_end(), run.end);
            let is_due = |head: &Head| {
                head.lsn.0 == due.lsn
                    && frame.admits(head, due.offset)
                    && at + head.record_len() as u64 <= limit
            };
            let Some(head) = probe.head_at(at)?.filter(is_due) else { break false };
            let is_intact = |record: &[u8]| frame.is_intact(record, due.offset).then_some(());
            if probe.check(at, head.record_len(), is_intact)?.is_none() {
                break true;
            }
            if self.runs.len() == MAX_RUNS && head.kind() == kind::COMMIT {
                self.excess_commits.push((due.lsn, TxnId(head.txn.0)));
            }
            run.end = due.after(head.record_len());
        };
        let records = run.end.lsn - start.lsn;
        // A torn record keeps the tag of the place where it stands.
        let ends_file = run.found_end() == probe.reader.size() && run.shift() as u16 != 0;
        run.is_confirmed = run.shift() == 0
            || records >= LONG
            || (!ends_in_bad_checksum && (records > 1 || ends_file));
        Ok(run)
    }
}

/// What the bytes of a head give as its LSN.
#[inline(always)]
pub fn lsn_field(head: &[u8]) -> Lsn {
    head[LSN_AT..].first_chunk().map_or(0, |&word| u64::from_le_bytes(word) & ((1 << 48) - 1))
}

/// The place that the record at `at` was written for, as its checksum and tag agree.
fn home_of(probe: &mut Probe<'_>, at: u64, limit: u64) -> Result<Option<Boundary>> {
    let frame = probe.frame;
    let fits =
        |head: &Head| head.is_well_formed(frame.method) && at + head.record_len() as u64 <= limit;
    let Some(head) = probe.head_at(at)?.filter(fits) else { return Ok(None) };
    probe.check(at, head.record_len(), |record| {
        let position = frame.position(at);
        let folded = head.checksum.0 as u32
            ^ frame.checksum(record, at)
            ^ position as u32
            ^ (position >> 32) as u32;
        // The checksum holds the XOR of the position's halves, so the upper one must be guessed.
        let high = frame.position(at.max(frame.records_at)) >> 32;
        let positions = [high, high.saturating_sub(1), high + 1]
            .map(|high| (high << 32) | u64::from(folded ^ high as u32));
        let mut homes = positions
            .into_iter()
            .filter(|&position| position >= frame.first_position)
            .map(|position| frame.offset(position));
        let offset = homes.find(|&home| frame.admits(&head, home))?;
        Some(Boundary { offset, lsn: head.lsn.0 })
    })
}
