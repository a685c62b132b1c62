//! Parsed records, kept compactly out of memory.
//!
//! An element's type and place are known only once all of the text is read, so records wait here.

use std::ops::Range;

use crate::disk::{ScratchFile, scratch_file};
use crate::error::Result;
use crate::record::Kind;

/// About 3,000 small records.
const BLOCK: usize = 48 << 10;

/// A record in the spool. What `numbers` and `parts` hold depends on its kind.
#[derive(Debug, Clone, Copy)]
pub struct Spooled<'a> {
    pub kind: Kind,
    /// The first number is an index into the named elements, and `parts` are values as written.
    pub is_named: bool,
    /// The parts are old and new whatever the log's order of values.
    pub is_labelled: bool,
    pub txn: u64,
    pub numbers: [u64; 2],
    pub offset: u64,
    pub length: u32,
    pub parts: [&'a [u8]; 2],
}

impl<'a> Spooled<'a> {
    /// Takes the first record off `bytes`.
    #[inline]
    pub fn take(bytes: &mut &'a [u8]) -> Option<Self> {
        let head = *bytes.split_off_first()?;
        let mut number = || take_number(bytes);
        let (txn, numbers) = (number()?, [number()?, number()?]);
        let (offset, length, lengths) = (number()?, number()? as u32, [number()?, number()?]);
        let mut part = |side: usize| bytes.split_off(..lengths[side] as usize);
        Some(Self {
            kind: *Kind::ALL.get(usize::from(head & 15))?,
            is_named: head & 16 != 0,
            is_labelled: head & 32 != 0,
            parts: [part(0)?, part(1)?],
            txn,
            numbers,
            offset,
            length,
        })
    }
}

#[inline]
pub fn put_number(out: &mut Vec<u8>, mut number: u64) {
    while number >= 0x80 {
        out.push(number as u8 | 0x80);
        number >>= 7;
    }
    out.push(number as u8);
}

#[inline]
pub fn take_number(bytes: &mut &[u8]) -> Option<u64> {
    let mut number = 0;
    for shift in (0..64).step_by(7) {
        let byte = *bytes.split_off_first()?;
        number |= u64::from(byte & 0x7f) << shift;
        if byte < 0x80 {
            return Some(number);
        }
    }
    None
}

/// A run of whole records in the spool.
#[derive(Debug, Clone)]
pub struct Block {
    pub bytes: Range<u64>,
    /// How many records precede it.
    pub first: u64,
}

pub struct Spool {
    file: ScratchFile,
    buffer: Vec<u8>,
    pub blocks: Vec<Block>,
    pub count: u64,
    /// The count and the length of the file when the buffer was last empty.
    written: (u64, u64),
}

impl Spool {
    pub fn new() -> Self {
        Self {
            file: scratch_file(),
            buffer: Vec::new(),
            blocks: Vec::new(),
            count: 0,
            written: (0, 0),
        }
    }

    #[inline]
    pub fn push(&mut self, record: &Spooled<'_>) -> Result<()> {
        let out = &mut self.buffer;
        out.push(
            record.kind as u8 | u8::from(record.is_named) << 4 | u8::from(record.is_labelled) << 5,
        );
        let [one, two] = record.numbers;
        let [first, second] = record.parts.map(|part| part.len() as u64);
        for number in [record.txn, one, two, record.offset, record.length.into(), first, second] {
            put_number(out, number);
        }
        record.parts.iter().for_each(|part| out.extend_from_slice(part));
        self.count += 1;
        if out.len() >= BLOCK { self.flush() } else { Ok(()) }
    }

    pub fn flush(&mut self) -> Result<()> {
        let (first, start) = self.written;
        if self.count > first {
            self.file.write_all(&self.buffer, start)?;
            self.written = (self.count, start + self.buffer.len() as u64);
            self.blocks.push(Block { bytes: start..self.written.1, first });
            self.buffer.clear();
            self.buffer.shrink_to(2 * BLOCK);
        }
        Ok(())
    }

    pub fn read(&self, block: &Block) -> Result<Vec<u8>> {
        let mut bytes = vec![0; (block.bytes.end - block.bytes.start) as usize];
        self.file.read_exact(&mut bytes, block.bytes.start)?;
        Ok(bytes)
    }

    /// Splits blocks whose records will take much more room than they do here.
    pub fn split_blocks(&mut self, room: impl Fn(&Spooled<'_>) -> u64) -> Result<()> {
        const CHUNK: u64 = 256 << 10;
        for mut block in std::mem::take(&mut self.blocks) {
            let bytes = self.read(&block)?;
            let (mut rest, mut next, mut filled) = (&bytes[..], block.first, 0);
            while let Some(record) = Spooled::take(&mut rest) {
                (next, filled) = (next + 1, filled + room(&record));
                if filled >= CHUNK || rest.is_empty() {
                    let end = block.bytes.end - rest.len() as u64;
                    self.blocks.push(Block { bytes: block.bytes.start..end, first: block.first });
                    (block.bytes.start, block.first, filled) = (end, next, 0);
                }
            }
        }
        Ok(())
    }
}
