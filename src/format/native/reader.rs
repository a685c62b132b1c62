//! Decodes a native log chunk by chunk.
//!
//! Chunk `n` holds the records that start in the `n`th stretch of the file, and any damage between
//! its last record and the next sound one.

use super::NativeLog;
use super::diagnose::{self, Break};
use super::layout::{Frame, HEAD, Head};
use super::probe::Probe;
use crate::error::{Error, ErrorKind, Result};
use crate::format::{Chunk, Slot};
use crate::record::Lsn;

/// Small enough that a chunk and its slots stay in a core's own cache.
pub const CHUNK: u64 = 256 << 10;
/// Read past a chunk's end, so that one read usually has the record that straddles it.
const SLACK: u64 = 1 << 10;

/// The record that is due next.
#[derive(Clone, Copy)]
struct Due {
    offset: u64,
    lsn: Lsn,
}

enum Stop {
    /// The record due is sound and belongs to a later chunk.
    ChunkEnd,
    /// The buffer ends inside the record due, which is this long if it is sound.
    Needs(usize),
    /// The record due is not sound; this many bytes were checksummed to learn so.
    Unsound(usize),
}

impl NativeLog {
    pub(super) fn probe(&self) -> Probe<'_> {
        Probe::new(
            &self.reader,
            self.frame,
            self.realignment.as_ref().map_or(&[], |it| &it.fillers),
        )
    }

    fn chunk_start(&self, index: u64) -> u64 {
        (self.frame.records_at + index * CHUNK).min(self.tail.end)
    }

    pub(super) fn chunks(&self) -> u64 {
        (self.tail.end - self.frame.records_at).div_ceil(CHUNK).max(1)
    }

    pub(super) fn bisect(&self, lsn: Lsn) -> Result<u64> {
        let (mut low, mut high) = (0, self.chunks());
        while high - low > 1 {
            let middle = low + (high - low) / 2;
            match self.probe().next_record(
                self.chunk_start(middle)..self.chunk_start(high),
                self.frame.first_lsn,
            )? {
                Some(found) if found.lsn() <= lsn => {
                    low = (found.offset - self.frame.records_at) / CHUNK
                }
                _ => high = middle,
            }
        }
        Ok(low)
    }

    pub(super) fn decode_chunk(&self, index: u64, chunk: &mut Chunk) -> Result<()> {
        let (start, stop, end) =
            (self.chunk_start(index), self.chunk_start(index + 1), self.tail.end);
        let mut probe = self.probe();
        let mut due = Due { offset: start, lsn: self.frame.first_lsn };
        if index > 0 {
            let Some(first) = probe.next_record(start..stop, due.lsn)? else { return Ok(()) };
            due = Due { offset: first.offset, lsn: first.lsn() };
        }
        let base = due.offset;
        self.reader.read(chunk.buffer(((stop + SLACK).min(end) - base) as usize), base)?;

        while due.offset < end || due.lsn <= self.tail.last_lsn {
            let is_sound = if due.offset >= stop {
                due.offset < end && probe.record_at(due.offset, due.lsn..due.lsn + 1)?.is_some()
            } else {
                let stopped = decode_run(&self.frame, chunk, base, stop, &mut due);
                self.refuse_past_the_end(due)?;
                match stopped {
                    Stop::ChunkEnd => continue,
                    Stop::Needs(len)
                        if due.offset + len as u64 <= end && probe.can_afford(due.offset, len) =>
                    {
                        let read_to = base + chunk.bytes().len() as u64;
                        self.reader.read(
                            chunk.buffer((due.offset + len as u64 - read_to) as usize),
                            read_to,
                        )?;
                        continue;
                    }
                    Stop::Needs(_) => false,
                    Stop::Unsound(checked) => {
                        probe.charge(checked);
                        false
                    }
                }
            };
            if is_sound {
                break;
            }
            let gap = Break::examine(&mut probe, due.offset, due.lsn, end, self.tail.last_lsn)?;
            chunk.push_damage(gap.as_damage());
            due = Due { offset: gap.bytes.end, lsn: gap.lost.end };
            if !probe.can_afford(due.offset, usize::MAX) && due.offset < stop {
                // Only a crafted file gets here: give the rest of the chunk up, rather than hours to it.
                let gap =
                    Break::examine(&mut probe, stop.min(end), due.lsn, end, self.tail.last_lsn)?;
                chunk.push_damage(gap.as_damage().at_bytes(due.offset..gap.bytes.end));
                break;
            }
        }
        // The noise that stands for a last, short piece of a sector can happen to be right.
        let ends_in_record = chunk.parts().1.last().is_some_and(|slot| slot.kind().is_some());
        if due.offset == end
            && ends_in_record
            && let Some(bad) = self.reader.unreadable_in(end - 1..end)
        {
            chunk.push_damage(diagnose::unreadable(bad, "the log ends in them").at_lsn(due.lsn));
        }
        Ok(())
    }

    /// Only a faulty writer leaves sound records that its own header does not count.
    fn refuse_past_the_end(&self, due: Due) -> Result<()> {
        if due.lsn <= self.tail.last_lsn + 1 {
            return Ok(());
        }
        let message = format!(
            "the header passes its checksum, but ends the log at LSN {}, before its records end",
            self.tail.last_lsn
        );
        Err(Error::new(ErrorKind::Damaged, message, "Check the program that wrote the log.")
            .in_file(&self.info.path))
    }
}

/// Decodes sound records from the chunk's buffer, which starts at file offset `base`.
#[inline(never)]
fn decode_run(frame: &Frame, chunk: &mut Chunk, base: u64, stop: u64, due: &mut Due) -> Stop {
    /// Few enough that little is decoded in vain behind a bad checksum.
    const BATCH: u64 = 64;
    let (bytes, slots, actives) = chunk.parts();
    loop {
        let (Due { mut offset, mut lsn }, unchecked) = (*due, slots.len());
        // Heads first, then their checksums: a loop with no call in it keeps its state in registers.
        let stopped = loop {
            if offset >= stop {
                break Some(Stop::ChunkEnd);
            }
            if lsn == due.lsn + BATCH {
                break None;
            }
            let at = (offset - base) as usize;
            let Some(head) = Head::parse_inline(&bytes[at..]) else {
                break Some(Stop::Needs(HEAD));
            };
            if head.lsn.0 != lsn || !frame.admits(&head, offset) {
                break Some(Stop::Unsound(0));
            }
            let Some(body) = bytes[at + HEAD..].get(..head.body_len()) else {
                break Some(Stop::Needs(head.record_len()));
            };
            slots.push(head.to_slot(offset, frame.method, body, at + HEAD, actives));
            offset += head.record_len() as u64;
            lsn += 1;
        };
        let is_unsound = |slot: &Slot| {
            !frame.is_intact(
                &bytes[(slot.offset - base) as usize..][..slot.length as usize],
                slot.offset,
            )
        };
        if let Some(sound) = slots[unchecked..].iter().position(is_unsound) {
            let bad = slots[unchecked + sound];
            slots.truncate(unchecked + sound);
            *due = Due { offset: bad.offset, lsn: bad.lsn };
            return Stop::Unsound(bad.length as usize);
        }
        *due = Due { offset, lsn };
        if let Some(stopped) = stopped {
            return stopped;
        }
    }
}
