//! Mends, in memory, all damage that can be mended without loss.

use std::sync::Arc;

use super::NativeLog;
use super::diagnose::Break;
use super::flip::Flip;
use super::shift::Shift;
use crate::disk::{Change, FileEdit, Source};
use crate::error::Result;
use crate::format::{Images, Scan, Watch};
use crate::record::{Entry, Finding, Findings, Lsn};

/// Each round uncovers what one repeated block hid. The bound only keeps a crafted file in check.
const MAX_ROUNDS: usize = 64;

/// What one pass over a log can mend.
#[derive(Default)]
struct Round {
    flips: Vec<Flip>,
    extra: Option<std::ops::Range<u64>>,
}

impl NativeLog {
    /// The log as it reads with flipped bits corrected and repeated blocks dropped.
    pub fn mended(mut self, watch: Option<Arc<Watch>>) -> Result<Self> {
        let mut mended = Findings::default();
        let mut from = 0;
        for _ in 0..MAX_ROUNDS {
            self.watch = watch.clone();
            let Some((source, resume)) = self.mend_round(from, &mut mended)? else { break };
            if !self.info.harmless_damage.is_empty() {
                mended.extend(std::mem::take(&mut self.info.harmless_damage));
            }
            (self, from) = (Self::read(source)?, resume);
        }
        self.info.mended = mended.into_vec();
        self.info.needs_closing |=
            !self.info.mended.is_empty() || !self.info.harmless_damage.is_empty();
        Ok(self)
    }

    /// The file after one round of mends from `from` on, and the LSN to look at next.
    fn mend_round(&self, from: Lsn, mended: &mut Findings) -> Result<Option<(Source, Lsn)>> {
        let mut round = Round::default();
        let mut resume = from;
        let mut take = |gap: &Break| {
            match &gap.shift {
                Some(Shift::Extra(extra)) => round.extra = Some(extra.clone()),
                _ if gap.flips.is_empty() => return,
                _ => round.flips.extend(&gap.flips),
            }
            resume = gap.lost.start;
            mended.push(gap.as_damage());
        };
        let mut expected = None;
        Scan::new(self).from(from.saturating_sub(1)).images(Images::Optional).for_each(
            |entry| {
                match entry {
                    Entry::Record(record) => {
                        expected = Some(record.offset + u64::from(record.length))
                    }
                    Entry::Damage(Finding { lsn: Some(lsn), .. }) => {
                        let offset = expected.unwrap_or(self.frame.records_at);
                        let gap = Break::examine(
                            &mut self.probe(),
                            offset,
                            *lsn,
                            self.tail.end,
                            self.tail.last_lsn,
                        )?;
                        expected = Some(gap.bytes.end);
                        take(&gap);
                    }
                    Entry::Damage(_) => {}
                }
                Ok(())
            },
        )?;
        self.tail.torn.iter().for_each(take);
        Ok((!round.flips.is_empty() || round.extra.is_some())
            .then(|| (self.with_mends(&round), resume)))
    }

    fn with_mends(&self, round: &Round) -> Source {
        let file = self.medium.source();
        let mut view = self.header.copies_of(&self.header.fixed, file);
        let mut copied = self.frame.records_at;
        for flip in &round.flips {
            view = view.then(file, copied..flip.offset).then_bytes(vec![flip.right_byte]);
            copied = flip.offset + 1;
        }
        if let Some(extra) = &round.extra {
            view = view.then(file, copied..extra.start);
            copied = extra.end;
        }
        view.then(file, copied..self.medium.size()).named(file.path())
    }

    /// The file as this log reads, less any torn tail and header damage.
    pub fn repaired(&self) -> Source {
        self.file_with(&self.header.fixed, self.frame.records_at..self.tail.end, Vec::new())
    }

    /// The edit that makes the file [`Self::repaired`].
    pub fn repairing_edit(&self) -> Result<Option<FileEdit>> {
        let (path, file) = (self.info.path.clone(), self.medium.source());
        if !self.info.mended.is_empty() {
            // Not in place: a crash could garble the very byte, and leave more than one bit wrong.
            return Ok(Some(FileEdit::Replace { path, content: self.repaired() }));
        }
        let mut changes = self.header.restoring_changes(file)?;
        changes
            .extend((self.medium.size() > self.tail.end).then_some(Change::SetSize(self.tail.end)));
        Ok((!changes.is_empty()).then_some(FileEdit::Patch { path, changes }))
    }
}
