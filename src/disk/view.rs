//! A file as it would be after edits, without making them.

use std::io;
use std::ops::Range;
use std::path::Path;
use std::sync::Arc;

use super::{ReadFile, Source};

/// Ranges of other files laid end to end.
#[derive(Clone, Default)]
pub struct View {
    pieces: Vec<Piece>,
    size: u64,
    held: Vec<Source>,
}

#[derive(Clone)]
struct Piece {
    start: u64,
    source: Source,
    range: Range<u64>,
}

impl View {
    /// Appends `range` of `source`.
    pub fn then(mut self, source: &Source, range: Range<u64>) -> Self {
        if !range.is_empty() {
            let start = self.size;
            self.size += range.end - range.start;
            self.pieces.push(Piece { start, source: source.clone(), range });
        }
        self
    }

    /// Appends `bytes`.
    pub fn then_bytes(self, bytes: Vec<u8>) -> Self {
        let range = 0..bytes.len() as u64;
        self.then(&Source::new("", Arc::new(bytes)), range)
    }

    /// Keeps `files` open, and so their locks held, for as long as the view exists.
    pub fn holding(self, files: &[Source]) -> Self {
        Self { held: [&self.held, files].concat(), ..self }
    }

    /// The view as a file called `path`.
    pub fn named(self, path: &Path) -> Source {
        Source::new(path, Arc::new(self))
    }
}

impl ReadFile for View {
    fn read_at(&self, buffer: &mut [u8], offset: u64) -> io::Result<usize> {
        if offset >= self.size {
            return Ok(0);
        }
        let piece = &self.pieces[self.pieces.partition_point(|piece| piece.start <= offset) - 1];
        let from = piece.range.start + (offset - piece.start);
        let len = (piece.range.end - from).min(buffer.len() as u64) as usize;
        piece.source.file().read_at(&mut buffer[..len], from)
    }

    fn size(&self) -> io::Result<u64> {
        Ok(self.size)
    }

    fn next_data(&self, offset: u64) -> u64 {
        let first = self.pieces.partition_point(|piece| piece.start <= offset).saturating_sub(1);
        let found = self.pieces[first..].iter().find_map(|piece| {
            let from = piece.range.start + offset.saturating_sub(piece.start);
            let data = piece.source.file().next_data(from);
            (data < piece.range.end).then(|| piece.start + (data - piece.range.start))
        });
        found.unwrap_or(u64::MAX)
    }
}
