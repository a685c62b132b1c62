//! Works out, for a stretch of a log, where in the file each surviving record stands.
//!
//! The file may hold a record several times, and out of order. So every run of records is found
//! first, and the runs are then laid over the places that they were written for.

use std::cmp::Reverse;
use std::collections::BTreeMap;
use std::ops::Range;

use rangemap::RangeMap;

use super::probe::{Found, Probe};
use super::rejoin;
use super::runs::{Boundary, MAX_OVERLAP, Run, Runs};
use crate::error::Result;
use crate::record::{Lsn, TxnId};

/// A record's place is 32 bits of its checksum, so few false ones fall this close to a known place.
const NEAR: u64 = 1 << 20;
/// How many copies of its neighbours a split record is looked for beside.
const MAX_COPIES: usize = 4;

pub struct Alignment {
    start: Boundary,
    /// The bytes of the log as it was written, each with how far behind its place it stands.
    pub shifts: RangeMap<u64, i64>,
    /// The LSN at each end of those stretches.
    boundaries: BTreeMap<u64, Lsn>,
    /// The end of the last bytes that are out of place as no power loss leaves them.
    pub displaced_until: Option<u64>,
    /// Where in the file the last copy of the last whole record ends.
    pub last_copy_end: u64,
    /// COMMITs that were found when there was no room left to place them.
    pub excess_commits: Vec<(Lsn, TxnId)>,
}

impl Alignment {
    /// Aligns the records from `start` to the sound record `next`, or else to the end of the file.
    /// Nothing is placed that contradicts `sealed`.
    pub fn find(
        probe: &Probe<'_>,
        start: Boundary,
        next: Option<Found>,
        sealed: Option<Boundary>,
    ) -> Result<Self> {
        // The search has a budget of its own, so that the reader's is not spent on it.
        let probe = &mut Probe::new(probe.reader, probe.frame, probe.fillers);
        // A removal from the header pulls the first records into it.
        let is_first = start.offset == probe.frame.records_at;
        let from = if is_first { 0 } else { start.offset - MAX_OVERLAP };
        let limit = next.map_or(probe.reader.size(), |next| next.offset);
        let Runs { mut runs, excess_commits } = Runs::find(probe, from..limit, start.lsn)?;
        if let Some(next) = next {
            let start = Boundary { offset: next.offset, lsn: next.lsn() };
            let end = start.after(next.head.record_len());
            runs.retain(|run| run.start.offset < next.offset);
            runs.push(Run { found_at: next.offset, start, end, is_confirmed: true });
        }
        let known = [start].into_iter().chain(sealed.filter(|&end| start.can_precede(end)));
        let mut alignment = Self {
            start,
            shifts: RangeMap::new(),
            boundaries: known.map(|boundary| (boundary.offset, boundary.lsn)).collect(),
            displaced_until: None,
            last_copy_end: 0,
            excess_commits,
        };
        alignment.place_runs(probe, &mut runs)?;
        let copies = runs.iter().filter(|run| run.end.offset == alignment.end());
        alignment.last_copy_end = copies.map(Run::found_end).max().unwrap_or(0);
        alignment.rejoin_split_records(probe, &runs, next.is_none())?;
        Ok(alignment)
    }

    /// Where the last record that was placed ends.
    pub fn end(&self) -> u64 {
        self.shifts.last_range_value().map_or(self.start.offset, |(bytes, _)| bytes.end)
    }

    /// The stretches before that end for which no record was found.
    pub fn gaps(&self) -> Vec<Range<u64>> {
        self.shifts.gaps(&(self.start.offset..self.end())).collect()
    }

    /// The first bytes that are out of place, and by how much.
    pub fn first_shift(&self) -> Option<(u64, i64)> {
        let mut shifts = self.shifts.iter().map(|(bytes, shift)| (bytes.start, *shift));
        shifts.find(|(_, shift)| *shift != 0)
    }

    /// The boundary at `offset`, or the last known one before it.
    pub fn boundary_at(&self, offset: u64) -> Boundary {
        let before = self.boundaries.range(..=offset).next_back();
        before.map_or(self.start, |(&offset, &lsn)| Boundary { offset, lsn })
    }

    fn boundary_after(&self, offset: u64) -> Option<Boundary> {
        let after = self.boundaries.range(offset + 1..).next();
        after.map(|(&offset, &lsn)| Boundary { offset, lsn })
    }

    fn admits(&self, boundary: Boundary) -> bool {
        self.boundary_at(boundary.offset).can_precede(boundary)
            && self.boundary_after(boundary.offset).is_none_or(|next| boundary.can_precede(next))
    }

    /// Where runs disagree, one in its place counts first, and then the longer.
    fn place_runs(&mut self, probe: &Probe<'_>, runs: &mut [Run]) -> Result<()> {
        runs.sort_by_key(|run| (run.shift() != 0, Reverse(run.len())));
        runs.iter().filter(|run| run.is_confirmed).try_for_each(|run| self.place(probe, run))?;
        runs.sort_by_key(|run| run.start);
        for run in runs.iter().filter(|run| !run.is_confirmed) {
            let (start, end) = (run.start.offset, run.end.offset);
            let is_near = start.abs_diff(self.boundary_at(start).offset) <= NEAR
                || self.boundary_after(start).is_some_and(|next| next.offset <= end + NEAR);
            if is_near {
                self.place(probe, run)?;
            }
        }
        Ok(())
    }

    /// Takes from `run` what is still missing, unless any of it contradicts what is placed.
    fn place(&mut self, probe: &Probe<'_>, run: &Run) -> Result<()> {
        let home = run.start.offset..run.end.offset;
        let missing: Vec<_> = self.shifts.gaps(&home).collect();
        if missing.is_empty() || !self.admits(run.start) || !self.admits(run.end) {
            return Ok(());
        }
        for (placed, &shift) in self.shifts.overlapping(&home) {
            let shared = placed.start.max(home.start)..placed.end.min(home.end);
            if !are_equal(probe, shared, [shift, run.shift()])? {
                return Ok(());
            }
        }
        missing.into_iter().for_each(|bytes| self.shifts.insert(bytes, run.shift()));
        self.boundaries.extend([run.start, run.end].map(|at| (at.offset, at.lsn)));
        self.displaced_until = self.displaced_until.max((run.shift() != 0).then_some(home.end));
        Ok(())
    }

    /// `runs` are in order of their starts.
    fn rejoin_split_records(
        &mut self,
        probe: &mut Probe<'_>,
        runs: &[Run],
        is_open_ended: bool,
    ) -> Result<()> {
        let starts: Vec<_> = runs.iter().map(|run| (run.start, run.found_at)).collect();
        let mut ends: Vec<_> = runs.iter().map(|run| (run.end, run.found_end())).collect();
        ends.push((self.start, self.start.offset));
        ends.sort_unstable();
        let copies = |sorted: &[(Boundary, u64)], wanted: Boundary| -> Vec<u64> {
            let from = sorted[sorted.partition_point(|(at, _)| *at < wanted)..].iter();
            from.take_while(|(at, _)| *at == wanted).take(MAX_COPIES).map(|copy| copy.1).collect()
        };
        let open_end = is_open_ended.then(|| self.end()..u64::MAX);
        for gap in self.gaps().into_iter().chain(open_end) {
            let limits = match gap.end {
                u64::MAX => vec![probe.reader.size()],
                end => copies(&starts, self.boundary_at(end)),
            };
            let mut due = self.boundary_at(gap.start);
            let mut fronts = copies(&ends, due);
            'records: while due.offset < gap.end {
                let windows = fronts.iter().flat_map(|&at| limits.iter().map(move |&end| at..end));
                // Bytes that fill their gap exactly were overwritten, not added to.
                let has_changed = |window: &Range<u64>| {
                    !window.is_empty() && window.end - window.start != gap.end - due.offset
                };
                for window in windows.filter(has_changed).collect::<Vec<_>>() {
                    let halves = rejoin::find(probe, due, window)?;
                    if let Some(halves) = halves.filter(|it| self.admits(due.after(it.len))) {
                        due = self.place_halves(due, halves);
                        fronts = vec![halves.back + halves.len as u64];
                        continue 'records;
                    }
                }
                break;
            }
        }
        Ok(())
    }

    fn place_halves(&mut self, due: Boundary, halves: rejoin::Halves) -> Boundary {
        let (split, end) = (due.offset + halves.split as u64, due.after(halves.len));
        for (bytes, at) in [(due.offset..split, halves.front), (split..end.offset, halves.back)] {
            if !bytes.is_empty() {
                self.shifts.insert(bytes, at.wrapping_sub(due.offset) as i64);
            }
        }
        self.boundaries.insert(end.offset, end.lsn);
        self.displaced_until =
            self.displaced_until.max((!halves.could_be_torn).then_some(end.offset));
        end
    }
}

/// Whether the file holds the same for `bytes` at both `shifts`.
fn are_equal(probe: &Probe<'_>, bytes: Range<u64>, shifts: [i64; 2]) -> Result<bool> {
    const PIECE: u64 = 256 << 10;
    for offset in bytes.clone().step_by(PIECE as usize) {
        let len = PIECE.min(bytes.end - offset);
        let [one, other] =
            shifts.map(|shift| probe.reader.read_vec(offset.wrapping_add_signed(shift), len));
        if one? != other? {
            return Ok(false);
        }
    }
    Ok(true)
}
