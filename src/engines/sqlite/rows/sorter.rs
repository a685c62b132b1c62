//! Sorts more records than fit in memory: sorted runs go to a spool, and are then merged.

use std::cmp::Reverse;
use std::collections::BinaryHeap;
use std::ops::Range;

use crate::error::Result;
use crate::rows::Spool;

/// How many records are sorted in memory.
const RUN: usize = 1 << 16;
/// How many records of each run are in memory during the merge.
const BLOCK: usize = 128;
const WORD: usize = size_of::<u64>();

#[derive(Default)]
pub struct Sorter<const N: usize> {
    latest: Vec<[u64; N]>,
    runs: Vec<Run>,
    spool: Spool,
}

struct Run {
    unread: Range<u64>,
    block: Vec<u8>,
    /// How much of `block` has been taken.
    taken: usize,
}

impl<const N: usize> Sorter<N> {
    pub fn add(&mut self, record: [u64; N]) -> Result<()> {
        self.latest.push(record);
        if self.latest.len() < RUN { Ok(()) } else { self.end_run() }
    }

    fn end_run(&mut self) -> Result<()> {
        self.latest.sort_unstable();
        let words = Vec::from_iter(self.latest.drain(..).flatten().map(u64::to_le_bytes));
        let unread = self.spool.append(words.as_flattened())?;
        self.runs.push(Run { unread, block: Vec::new(), taken: 0 });
        Ok(())
    }

    pub fn finish(mut self) -> Result<Sorted<N>> {
        self.end_run()?;
        let mut sorted = Sorted { fronts: BinaryHeap::new(), runs: self.runs, spool: self.spool };
        (0..sorted.runs.len()).try_for_each(|run| sorted.advance(run))?;
        Ok(sorted)
    }
}

pub struct Sorted<const N: usize> {
    /// The least record of each run that has any left.
    fronts: BinaryHeap<Reverse<([u64; N], usize)>>,
    runs: Vec<Run>,
    spool: Spool,
}

impl<const N: usize> Sorted<N> {
    pub fn peek(&self) -> Option<[u64; N]> {
        self.fronts.peek().map(|&Reverse((record, _))| record)
    }

    /// Takes the least record.
    pub fn pop(&mut self) -> Result<Option<[u64; N]>> {
        let Some(Reverse((record, run))) = self.fronts.pop() else { return Ok(None) };
        self.advance(run).map(|()| Some(record))
    }

    fn advance(&mut self, number: usize) -> Result<()> {
        let Run { unread, block, taken } = &mut self.runs[number];
        if *taken == block.len() {
            let end = unread.end.min(unread.start + (BLOCK * N * WORD) as u64);
            block.clear();
            self.spool.read(unread.start..end, block)?;
            (unread.start, *taken) = (end, 0);
        }
        if let Some(words) = block[*taken..].as_chunks::<WORD>().0.first_chunk::<N>() {
            self.fronts.push(Reverse((words.map(u64::from_le_bytes), number)));
            *taken += N * WORD;
        }
        Ok(())
    }
}
