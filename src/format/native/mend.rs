//! Mends, in memory, all damage that can be mended without loss, and realigns shifted records.

use std::sync::Arc;

use super::NativeLog;
use super::diagnose::Break;
use super::flip::Flip;
use super::runs::Boundary;
use crate::disk::{Change, FileEdit, Source};
use crate::error::Result;
use crate::format::{Images, Mended, Progress, Repair, Scan};
use crate::record::{Entry, Finding, Findings};

/// A mend near the end can uncover more records. The bound only keeps a crafted file in check.
const MAX_ROUNDS: usize = 64;

/// What one pass over a log finds to mend.
#[derive(Default)]
struct Round {
    flips: Vec<Flip>,
    findings: Findings,
    first_break: Option<Boundary>,
    /// Whether some break is not explained by flipped bits.
    may_be_shifted: bool,
}

impl Repair for NativeLog {
    fn mend(&self, progress: Option<Arc<Progress>>) -> Result<Mended> {
        let log = Self::read(self.reader.source().clone())?.mended(progress)?;
        Ok(Mended {
            faults: [&log.info.harmless_damage[..], &log.info.mended, &log.info.findings].concat(),
            edits: Vec::from_iter(log.repairing_edit()?),
            log: Some(Arc::new(Self::read(log.repaired())?)),
        })
    }
}

impl NativeLog {
    /// The log as it reads with flipped bits corrected and shifted records back in their places.
    /// Records that a shift destroyed read as damage.
    pub fn mended(mut self, progress: Option<Arc<Progress>>) -> Result<Self> {
        let mut mended = Findings::default();
        let mut is_aligned = false;
        for _ in 0..MAX_ROUNDS {
            self.progress = progress.clone();
            let round = self.find_breaks()?;
            let mut realigned = None;
            if let Some(start) = round.first_break.filter(|_| round.may_be_shifted && !is_aligned) {
                (realigned, is_aligned) = (self.realigned(start, &mut mended)?, true);
            }
            let (source, realignment) = match realigned {
                Some((source, realignment)) => (source, Some(realignment)),
                None if round.flips.is_empty() => break,
                None => {
                    mended.extend(round.findings.into_vec());
                    (self.with_flips(&round.flips), self.realignment.take())
                }
            };
            mended.extend(std::mem::take(&mut self.info.harmless_damage));
            self = Self::read_view(source, realignment)?;
        }
        self.info.mended = mended.into_vec();
        self.info.needs_closing |= self.is_view() || !self.info.harmless_damage.is_empty();
        Ok(self)
    }

    /// Whether it reads as something other than its file, which then cannot be patched in place.
    pub(super) fn is_view(&self) -> bool {
        !self.info.mended.is_empty() || self.realignment.is_some()
    }

    fn find_breaks(&self) -> Result<Round> {
        let mut round = Round::default();
        let mut take = |gap: &Break| {
            round.first_break.get_or_insert(gap.start());
            round.may_be_shifted |= gap.flips.is_empty();
            if !gap.flips.is_empty() {
                round.flips.extend(&gap.flips);
                round.findings.push(gap.as_damage());
            }
        };
        let mut offset = self.frame.records_at;
        Scan::new(self).images(Images::Optional).for_each(|entry| {
            match entry {
                Entry::Record(record) => offset = record.offset + u64::from(record.length),
                Entry::Damage(Finding { lsn: Some(lsn), .. }) => {
                    let (end, last_lsn) = (self.tail.end, self.tail.last_lsn);
                    let gap = Break::examine(&mut self.probe(), offset, *lsn, end, last_lsn)?;
                    offset = gap.bytes.end;
                    take(&gap);
                }
                Entry::Damage(_) => {}
            }
            Ok(())
        })?;
        self.tail.torn.iter().for_each(take);
        Ok(round)
    }

    fn with_flips(&self, flips: &[Flip]) -> Source {
        let file = self.reader.source();
        let mut view = self.header.copies_of(&self.header.fixed, file);
        let mut copied = self.frame.records_at;
        for flip in flips {
            view = view.then(file, copied..flip.offset).then_bytes(vec![flip.right_byte]);
            copied = flip.offset + 1;
        }
        view.then(file, copied..self.reader.size()).named(file.path())
    }

    /// The file as this log reads, less any torn tail and header damage. Where a shift destroyed
    /// records, the bytes stay as they were found, so the records behind stay shifted.
    fn repaired(&self) -> Source {
        let (file, end) = (self.reader.source(), self.tail.end);
        let mut view = self.header.copies_of(&self.header.fixed, file);
        let mut copied = self.frame.records_at;
        if let Some(realignment) = &self.realignment {
            for filler in realignment.fillers.iter().filter(|filler| filler.bytes.end <= end) {
                view = view.then(file, copied..filler.bytes.start);
                view = view.then(&realignment.file, filler.remnant.clone());
                copied = filler.bytes.end;
            }
        }
        view.then(file, copied..end).named(file.path())
    }

    /// The edit that makes the file [`Self::repaired`].
    fn repairing_edit(&self) -> Result<Option<FileEdit>> {
        let (path, file) = (self.info.path.clone(), self.reader.source());
        let has_tail = self.reader.size() > self.tail.end;
        if self.is_view() {
            // Not in place: a crash could garble the very byte, and leave more than one bit wrong.
            let has_work = has_tail || !self.info.mended.is_empty();
            return Ok(has_work.then(|| FileEdit::Replace { path, content: self.repaired() }));
        }
        let mut changes = self.header.restoring_changes(file)?;
        changes.extend(has_tail.then_some(Change::SetSize(self.tail.end)));
        Ok((!changes.is_empty()).then_some(FileEdit::Patch { path, changes }))
    }
}
