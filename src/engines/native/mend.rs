//! Mends, in memory, all damage that can be mended without loss, and realigns shifted records.

use std::sync::Arc;

use super::NativeLog;
use super::diagnose::Break;
use super::flip::Flip;
use super::layout::Boundary;
use crate::disk::{FileEdit, Source};
use crate::error::Result;
use crate::logs::{Images, Mended, Repair, Scan};
use crate::progress::Progress;
use crate::record::{Entry, Finding, Findings};

/// Mending near the end can uncover more records. Only a crafted file needs this many passes.
const MAX_PASSES: usize = 64;

/// What one pass over a log finds to mend.
#[derive(Default)]
struct Breaks {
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
            ..Mended::default()
        })
    }
}

impl NativeLog {
    /// The log as it reads with flipped bits corrected and shifted records back in their places.
    /// Records that a shift destroyed read as damage.
    pub fn mended(mut self, progress: Option<Arc<Progress>>) -> Result<Self> {
        let mut mended = Findings::default();
        let mut is_aligned = false;
        for _ in 0..MAX_PASSES {
            self.progress = progress.clone();
            let breaks = self.find_breaks()?;
            let mut realigned = None;
            if let Some(start) = breaks.first_break.filter(|_| breaks.may_be_shifted && !is_aligned)
            {
                (realigned, is_aligned) = (self.realigned(start, &mut mended)?, true);
            }
            let (source, realignment) = match realigned {
                Some((source, realignment)) => (source, Some(realignment)),
                None if breaks.flips.is_empty() => break,
                None => {
                    mended.extend(breaks.findings.into_vec());
                    (self.with_flips(&breaks.flips), self.realignment.take())
                }
            };
            mended.extend(std::mem::take(&mut self.info.harmless_damage));
            self = Self::read_view(source, realignment)?;
        }
        self.info.mended = mended.into_vec();
        self.info.needs_closing |= self.is_view() || !self.info.harmless_damage.is_empty();
        Ok(self)
    }

    /// Whether it reads from a mended view of its file. Such a file cannot be patched in place.
    pub(super) fn is_view(&self) -> bool {
        !self.info.mended.is_empty() || self.realignment.is_some()
    }

    fn find_breaks(&self) -> Result<Breaks> {
        let mut breaks = Breaks::default();
        let mut take = |gap: &Break| {
            breaks.first_break.get_or_insert(gap.start());
            breaks.may_be_shifted |= gap.flips.is_empty();
            if !gap.flips.is_empty() {
                breaks.flips.extend(&gap.flips);
                breaks.findings.push(gap.as_damage());
            }
        };
        let mut offset = self.framing.records_at;
        Scan::new(self).images(Images::Optional).for_each(|entry| {
            match entry {
                Entry::Record(record) => offset = record.offset + u64::from(record.length),
                Entry::Damage(&Finding { lsn: Some(lsn), .. }) => {
                    let gap = self.break_at(&mut self.finder(), Boundary { offset, lsn })?;
                    offset = gap.bytes.end;
                    take(&gap);
                }
                Entry::Damage(_) => {}
            }
            Ok(())
        })?;
        self.tail.torn.iter().for_each(take);
        Ok(breaks)
    }

    fn with_flips(&self, flips: &[Flip]) -> Source {
        let file = self.reader.source();
        let mut view = self.header.copies_of(&self.header.fixed, file);
        let mut copied = self.framing.records_at;
        for flip in flips {
            view = view.then(file, copied..flip.offset).then_bytes(vec![flip.right_byte]);
            copied = flip.offset + 1;
        }
        view.then(file, copied..self.reader.size()).named(file.path())
    }

    /// The file as this log reads, without a torn tail or header damage. Where a shift destroyed
    /// records, the original bytes are kept, so the later records stay shifted.
    fn repaired(&self) -> Source {
        let (file, end) = (self.reader.source(), self.tail.end);
        let mut view = self.header.copies_of(&self.header.fixed, file);
        let mut copied = self.framing.records_at;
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
        if self.is_view() {
            // Not in place: a crash during the write could garble the sector, and make the damage
            // worse.
            let has_work = self.trimming_change().is_some() || !self.info.mended.is_empty();
            return Ok(has_work.then(|| FileEdit::Replace { path, content: self.repaired() }));
        }
        let mut changes = self.header.restoring_changes(file)?;
        changes.extend(self.trimming_change());
        Ok((!changes.is_empty()).then_some(FileEdit::Patch { path, changes }))
    }
}
