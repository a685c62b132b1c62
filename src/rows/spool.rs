//! Bytes that are kept until their order is known, on disk if they are many.

use std::ops::Range;

use crate::disk::{ScratchFile, scratch_file};
use crate::error::{Error, ErrorKind, Result};

const BUFFER: usize = 256 << 10;

pub struct Spool {
    file: ScratchFile,
    /// How much is in the file. The buffer holds what follows.
    stored: u64,
    buffer: Vec<u8>,
}

impl Default for Spool {
    fn default() -> Self {
        Self { file: scratch_file(), stored: 0, buffer: Vec::new() }
    }
}

impl Spool {
    /// Gives the place from which `bytes` can be read back.
    pub fn append(&mut self, bytes: &[u8]) -> Result<Range<u64>> {
        let start = self.stored + self.buffer.len() as u64;
        if self.buffer.len() + bytes.len() < BUFFER {
            self.buffer.extend_from_slice(bytes);
        } else {
            self.file.write_all(&self.buffer, self.stored)?;
            self.file.write_all(bytes, start)?;
            self.stored = start + bytes.len() as u64;
            self.buffer.clear();
        }
        Ok(start..start + bytes.len() as u64)
    }

    pub fn for_each_piece(
        &self,
        part: Range<u64>,
        mut visit: impl FnMut(&[u8]) -> Result<()>,
    ) -> Result<()> {
        let in_file = part.start.min(self.stored)..part.end.min(self.stored);
        self.file.for_each_piece(in_file, |_, piece| visit(piece))?;
        let [start, end] = [part.start, part.end].map(|at| at.saturating_sub(self.stored) as usize);
        visit(&self.buffer[start..end])
    }

    /// Adds the bytes at `part` to `bytes`.
    pub fn read(&self, part: Range<u64>, bytes: &mut Vec<u8>) -> Result<()> {
        let (start, in_file) = (bytes.len(), part.end.min(self.stored).saturating_sub(part.start));
        bytes.resize(start + in_file as usize, 0);
        self.file.read_exact(&mut bytes[start..], part.start)?;
        let [start, end] = [part.start, part.end].map(|at| at.saturating_sub(self.stored) as usize);
        bytes.extend_from_slice(&self.buffer[start..end]);
        Ok(())
    }

    /// Forgets everything, so that the space is used again.
    pub fn clear(&mut self) {
        self.stored = 0;
        self.buffer.clear();
    }
}

pub fn garbled() -> Error {
    let message = "a temporary file did not give back the rows that were written to it";
    Error::new(ErrorKind::Io, message, "Check the disk that holds the temporary folder.")
}
