//! Finds where a log ends, reading no further back than its last known sync.

use super::alignment::Alignment;
use super::diagnose::Break;
use super::header::Fixed;
use super::layout::kind;
use super::probe::{Found, Probe};
use super::realign::Filler;
use crate::error::Result;
use crate::format::BadSectorReader;
use crate::format::damage::Class;
use crate::record::codes::TORN_TAIL;
use crate::record::{Finding, Lsn, TxnId};
use crate::words;

/// Where the records that count end.
#[derive(Debug, Clone)]
pub struct Tail {
    /// The offset after them. What the file holds from here on is a torn tail.
    pub end: u64,
    pub last_lsn: Lsn,
    /// The newest record known to have been synced.
    pub synced_lsn: Lsn,
    /// The break at which the log ends, if it ends at one.
    pub torn: Option<Break>,
    pub finding: Option<Finding>,
    /// The transactions whose COMMIT stands intact behind that break.
    pub dropped_commits: Vec<TxnId>,
}

impl Tail {
    pub fn find(reader: &BadSectorReader, fixed: &Fixed, fillers: &[Filler]) -> Result<Self> {
        let frame = fixed.frame();
        let (size, sealed_end) = (reader.size(), frame.offset(fixed.sealed_position));
        let mut tail = Self {
            end: size.min(sealed_end),
            last_lsn: fixed.sealed_lsn,
            synced_lsn: fixed.sealed_lsn,
            torn: None,
            finding: None,
            dropped_commits: Vec::new(),
        };
        if size > sealed_end {
            let mut probe = Probe::new(reader, frame, fillers);
            tail.move_to_last_sync(&mut probe)?;
            tail.move_to_first_tear(&mut probe)?;
        }
        Ok(tail)
    }

    /// Walks back from the end of the file to a record that later ones say was synced.
    fn move_to_last_sync(&mut self, probe: &mut Probe<'_>) -> Result<()> {
        const LARGEST_STEP: u64 = 4 << 20;
        let (mut until, mut step) = (probe.reader.size(), 16 << 10);
        while until > self.end {
            let from = until.saturating_sub(step).max(self.end);
            let first = probe.next_record(from..until, self.last_lsn + 1)?;
            let mut next = first;
            while let Some(found) = next {
                self.synced_lsn = self.synced_lsn.max(found.head.synced_lsn().unwrap_or(0));
                next = probe.next_record(found.end()..until, found.lsn() + 1)?;
            }
            if let Some(first) = first.filter(|first| first.lsn() <= self.synced_lsn) {
                (self.end, self.last_lsn) = (first.offset, first.lsn() - 1);
                break;
            }
            (until, step) = (from, (step * 2).min(LARGEST_STEP));
        }
        Ok(())
    }

    /// Walks forward, past any damage, to the end of the file or the first break that is not damage.
    fn move_to_first_tear(&mut self, probe: &mut Probe<'_>) -> Result<()> {
        let size = probe.reader.size();
        let mut open_group: Option<Found> = None;
        let mut damaged_until = None;
        while self.end < size {
            let due = self.last_lsn + 1;
            if let Some(found) = probe.record_at(self.end, due..due + 1)? {
                open_group =
                    (found.head.kind() == kind::CLOSING_ABORT).then(|| open_group.unwrap_or(found));
                (self.end, self.last_lsn) = (found.end(), due);
                continue;
            }
            let gap = Break::examine(probe, self.end, due, size, self.synced_lsn)?;
            if gap.evidence.class() != Class::Damaged {
                let until = match damaged_until {
                    Some(until) => until,
                    None => *damaged_until.insert(end_of_sure_damage(probe, &gap)?),
                };
                if self.end >= until {
                    self.end_at(probe, gap)?;
                    break;
                }
            }
            open_group = None;
            (self.end, self.last_lsn) = (gap.bytes.end, gap.lost.end - 1);
        }
        // With only some of its ABORTs, the next recovery would undo only some of the transactions
        // again, and could bring back a value that one of the others wrote.
        if let Some(first) = open_group.filter(|_| self.dropped_commits.is_empty()) {
            let aborts = words::count(self.last_lsn + 1 - first.lsn(), "closing ABORT");
            let message = format!(
                "an interrupted recovery left {aborts} without their checkpoint; they do not count"
            );
            self.finding =
                Some(TORN_TAIL.says(message).at_lsn(first.lsn()).at_bytes(first.offset..size));
            (self.end, self.last_lsn) = (first.offset, first.lsn() - 1);
        }
        Ok(())
    }

    /// Ends the log at `gap`, and counts what that gives up.
    fn end_at(&mut self, probe: &mut Probe<'_>, gap: Break) -> Result<()> {
        let (size, mut records) = (probe.reader.size(), 0);
        let mut next = probe.next_record(gap.bytes.end..size, gap.lost.start)?;
        while let Some(found) = next {
            records += 1;
            if found.head.kind() == kind::COMMIT {
                self.dropped_commits.push(TxnId(found.head.txn.0));
            }
            next = probe.next_record(found.end()..size, found.lsn() + 1)?;
        }
        self.finding = Some(gap.as_tail(size, records, self.dropped_commits.len() as u64));
        self.torn = Some(gap);
        Ok(())
    }
}

/// The end of the last shifted record or bad sector behind `gap`, or 0. Either may hide the record
/// which says that `gap` was synced, so the log must not end before them.
fn end_of_sure_damage(probe: &Probe<'_>, gap: &Break) -> Result<u64> {
    let size = probe.reader.size();
    if gap.bytes.end >= size {
        return Ok(0);
    }
    let displaced = Alignment::find(probe, gap.start(), None, None)?.displaced_until;
    let unreadable = probe.reader.unreadable_in(gap.bytes.start..size).map(|bad| bad.end);
    let filled = probe.fillers.last().map(|filler| filler.bytes.end);
    Ok(displaced.max(unreadable).max(filled).unwrap_or(0))
}
