//! Finds records at any byte, for seeking and for picking up after damage.

use std::ops::Range;

use super::layout::{Frame, HEAD, Head, TAG_AT};
use super::realign::Filler;
use crate::error::Result;
use crate::format::BadSectorReader;
use crate::limits;
use crate::record::Lsn;

/// A record that passed its checks.
#[derive(Debug, Clone, Copy)]
pub struct Found {
    pub offset: u64,
    pub head: Head,
}

impl Found {
    pub fn lsn(&self) -> Lsn {
        self.head.lsn.0
    }

    pub fn end(&self) -> u64 {
        self.offset + self.head.record_len() as u64
    }
}

/// A buffered view of the log that checks candidates for records.
pub struct Probe<'a> {
    pub reader: &'a BadSectorReader,
    pub frame: Frame,
    /// In order. A search passes over them, however long they are.
    pub fillers: &'a [Filler],
    buffer: Vec<u8>,
    buffer_at: u64,
    read_ahead: u64,
    visited: Option<Range<u64>>,
    wasted: u64,
}

impl<'a> Probe<'a> {
    const FIRST_READ: u64 = 4 << 10;
    const LARGEST_READ: u64 = 256 << 10;

    pub fn new(reader: &'a BadSectorReader, frame: Frame, fillers: &'a [Filler]) -> Self {
        Self {
            reader,
            frame,
            fillers,
            buffer: Vec::new(),
            buffer_at: 0,
            read_ahead: Self::FIRST_READ,
            visited: None,
            wasted: 0,
        }
    }

    /// The filler that holds the byte at `offset`.
    pub fn filler_at(&self, offset: u64) -> Option<&'a Filler> {
        let index = self.fillers.partition_point(|filler| filler.bytes.end <= offset);
        self.fillers.get(index).filter(|filler| filler.bytes.start <= offset)
    }

    /// At least `len` bytes from `offset`, or all that the file has.
    fn buffered(&mut self, offset: u64, len: u64) -> Result<&[u8]> {
        let left = self.reader.size().saturating_sub(offset);
        if offset < self.buffer_at
            || offset + len.min(left) > self.buffer_at + self.buffer.len() as u64
        {
            self.buffer.resize(len.max(self.read_ahead).min(left) as usize, 0);
            self.buffer_at = offset;
            self.read_ahead = (self.read_ahead * 2).min(Self::LARGEST_READ);
            self.reader.read(&mut self.buffer, offset).inspect_err(|_| self.buffer.clear())?;
        }
        Ok(&self.buffer[(offset - self.buffer_at) as usize..])
    }

    /// `len` bytes from `offset`, or all that the file has.
    pub fn bytes(&mut self, offset: u64, len: usize) -> Result<&[u8]> {
        let bytes = self.buffered(offset, len as u64)?;
        Ok(&bytes[..len.min(bytes.len())])
    }

    pub fn head_at(&mut self, offset: u64) -> Result<Option<Head>> {
        Ok(Head::parse(self.bytes(offset, HEAD)?))
    }

    /// Whether a candidate of `len` bytes at `offset` may be checked.
    ///
    /// Real records that fail their checksum do not overlap, so they stay within this budget. It
    /// stops a crafted file, with a huge false record at every step, from taking quadratic time.
    pub fn can_afford(&mut self, offset: u64, len: usize) -> bool {
        const ALWAYS: usize = 256;
        let visited = self.visited.get_or_insert(offset..offset);
        *visited = visited.start.min(offset)..visited.end.max(offset);
        len <= ALWAYS || self.wasted <= 8 * (visited.end - visited.start + limits::IMAGE.max)
    }

    /// Counts a candidate that failed its checksum against the budget.
    pub fn charge(&mut self, len: usize) {
        self.wasted += len as u64;
    }

    /// Gives `check` the bytes of a candidate, if they are all there and the budget allows.
    pub fn check<T>(
        &mut self,
        offset: u64,
        len: usize,
        check: impl FnOnce(&[u8]) -> Option<T>,
    ) -> Result<Option<T>> {
        if offset + len as u64 > self.reader.size() || !self.can_afford(offset, len) {
            return Ok(None);
        }
        let passed = check(self.bytes(offset, len)?);
        if passed.is_none() {
            self.charge(len);
        }
        Ok(passed)
    }

    /// The record at `offset`, if it is sound and its number is one of `lsns`.
    pub fn record_at(&mut self, offset: u64, lsns: Range<Lsn>) -> Result<Option<Found>> {
        let frame = self.frame;
        match self.head_at(offset)? {
            Some(head) if lsns.contains(&head.lsn.0) && frame.admits(&head, offset) => {
                let sound = |record: &[u8]| {
                    frame.holds(record, offset, head.lsn.0).then_some(Found { offset, head })
                };
                self.check(offset, head.record_len(), sound)
            }
            _ => Ok(None),
        }
    }

    /// The first sound record that starts in `range` and is numbered `min_lsn` or higher.
    pub fn next_record(&mut self, range: Range<u64>, min_lsn: Lsn) -> Result<Option<Found>> {
        let frame = self.frame;
        let has_tag = |head: &[u8], offset| {
            u16::from_le_bytes([head[TAG_AT], head[TAG_AT + 1]]) == frame.tag(offset)
        };
        let mut from = range.start;
        while let Some(offset) = self.find(from..range.end, has_tag)? {
            let room_for = frame.first_lsn + (offset - frame.records_at) / HEAD as u64 + 1;
            if let Some(found) = self.record_at(offset, min_lsn..room_for)? {
                return Ok(Some(found));
            }
            from = offset + 1;
        }
        Ok(None)
    }

    /// The first offset in `range` where the bytes of a whole head satisfy `is_candidate`.
    pub fn find(
        &mut self,
        range: Range<u64>,
        is_candidate: impl Fn(&[u8], u64) -> bool,
    ) -> Result<Option<u64>> {
        const BLOCK: usize = 64;
        let mut from = range.start;
        while from < range.end {
            if let Some(filler) = self.filler_at(from) {
                from = filler.bytes.end;
                continue;
            }
            let bytes = self.buffered(from, HEAD as u64)?;
            if bytes.len() < HEAD {
                break;
            }
            let starts = ((bytes.len() - HEAD + 1) as u64).min(range.end - from) as usize;
            // With no early exit, the test of a whole block compiles to vector instructions.
            let mut clear = 0;
            while let Some(block) =
                bytes[clear..starts + HEAD - 1].first_chunk::<{ BLOCK + HEAD - 1 }>()
            {
                let test = |index: usize| {
                    is_candidate(&block[index..index + HEAD], from + (clear + index) as u64)
                };
                if (0..BLOCK).fold(false, |any, index| any | test(index)) {
                    break;
                }
                clear += BLOCK;
            }
            let mut heads = (clear..).zip(bytes[clear..starts + HEAD - 1].windows(HEAD));
            if let Some((index, _)) =
                heads.find(|&(index, head)| is_candidate(head, from + index as u64))
            {
                return Ok(Some(from + index as u64));
            }
            from += starts as u64;
        }
        Ok(None)
    }
}
