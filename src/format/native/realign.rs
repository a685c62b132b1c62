//! A view of a shifted log in which every surviving record is back in its place.

use std::io;
use std::ops::Range;
use std::path::Path;
use std::sync::Arc;

use rangemap::RangeSet;

use super::alignment::Alignment;
use super::runs::Boundary;
use super::{NativeLog, codes, diagnose, shift};
use crate::disk::{ReadFile, Source, View};
use crate::error::Result;
use crate::format::LogInfo;
use crate::record::{Finding, Findings, Lsn, TxnId};

/// Zeros that stand for destroyed records in a realigned view. They are never written to a file.
#[derive(Clone)]
pub struct Filler {
    pub bytes: Range<u64>,
    /// What the file holds in their place, which has another length.
    pub remnant: Range<u64>,
}

/// What a realigned view does not show of its file.
#[derive(Clone)]
pub struct Realignment {
    /// The file that the remnants are in.
    pub file: Source,
    pub fillers: Vec<Filler>,
    /// Bad sectors among the bytes that are left out.
    unreadable: Vec<Finding>,
    excess_commits: Vec<(Lsn, TxnId)>,
}

impl Realignment {
    /// Adds to `info` what reading the view cannot find.
    pub fn report(&self, info: &mut LogInfo) {
        info.findings.extend(self.unreadable.iter().cloned());
        let mut dropped = self.excess_commits.clone();
        dropped.retain(|(lsn, _)| *lsn > info.last_lsn);
        dropped.sort_unstable();
        dropped.dedup();
        info.dropped_commits.extend(dropped.into_iter().map(|(_, txn)| txn));
    }
}

struct Zeros;

impl ReadFile for Zeros {
    fn read_at(&self, buffer: &mut [u8], _: u64) -> io::Result<usize> {
        buffer.fill(0);
        Ok(buffer.len())
    }

    fn size(&self) -> io::Result<u64> {
        Ok(u64::MAX)
    }
}

impl NativeLog {
    /// The file realigned from the break at `start` on, if any record behind that is out of place.
    /// What costs no record is added to `mended`.
    pub(super) fn realigned(
        &self,
        start: Boundary,
        mended: &mut Findings,
    ) -> Result<Option<(Source, Realignment)>> {
        let (fixed, size) = (&self.header.fixed, self.reader.size());
        let sealed = Boundary {
            offset: self.frame.offset(fixed.sealed_position),
            lsn: fixed.sealed_lsn + 1,
        };
        let alignment = Alignment::find(&self.probe(), start, None, Some(sealed))?;
        if alignment.first_shift().is_none() {
            return Ok(None);
        }
        let in_file = |(home, &shift): (&Range<u64>, &i64)| {
            home.start.wrapping_add_signed(shift)..home.end.wrapping_add_signed(shift)
        };
        let used: RangeSet<u64> = alignment.shifts.iter().map(in_file).collect();
        // Without its path, which each piece of the view would copy.
        let file = View::default().then(self.reader.source(), 0..size).named(Path::new(""));
        let zeros = Source::new("", Arc::new(Zeros));
        let mut view =
            self.header.copies_of(fixed, &file).then(&file, self.frame.records_at..start.offset);
        let (mut fillers, mut left_out) = (Vec::new(), RangeSet::new());
        // How far the view has come, in the log as it was written and in the file.
        let (mut written, mut read) = (start.offset, start.offset);
        for (home, shift) in alignment.shifts.iter() {
            let (found, gap) = (in_file((home, shift)), written..home.start);
            let lsn = alignment.boundary_at(written).lsn;
            let unused = used.gaps(&(read..size.max(read))).next().filter(|it| it.start == read);
            let (remnant, gap_end) = (unused.unwrap_or(read..read), read + (gap.end - gap.start));
            if !gap.is_empty() && (found.start == gap_end || remnant.end == gap_end) {
                view = view.then(&file, read..gap_end);
            } else if !gap.is_empty() {
                view = view.then(&zeros, gap.clone());
                left_out.extend((!remnant.is_empty()).then(|| remnant.clone()));
                fillers.push(Filler { bytes: gap, remnant });
            } else if found.start > read {
                left_out.insert(read..found.start);
                mended.push(shift::extra_bytes(read..found.start).at_lsn(lsn));
            } else if found.start < read {
                let message = format!("the records from LSN {lsn} on stand too early in the file");
                mended
                    .push(codes::SHIFTED_RECORDS.says(message).at_lsn(lsn).at_bytes(found.clone()));
            }
            view = view.then(&file, found.clone());
            (written, read) = (home.end, found.end);
        }
        // What follows the last record is judged as any tail is.
        if used.last().is_some_and(|last| last.end > read) && alignment.last_copy_end > read {
            left_out.insert(read..alignment.last_copy_end);
            read = alignment.last_copy_end;
        }
        let view = view.then(&file, read..size).named(&self.info.path);

        let mut unreadable = Findings::default();
        let bad_sectors = left_out.into_iter().filter_map(|bytes| self.reader.unreadable_in(bytes));
        unreadable.extend(bad_sectors.map(|bad| diagnose::unreadable(bad, "they are left out")));
        let (unreadable, excess_commits) = (unreadable.into_vec(), alignment.excess_commits);
        Ok(Some((view, Realignment { file, fillers, unreadable, excess_commits })))
    }
}
