//! Which bytes of a page have changed. It is a bitmap because a tree of ranges is far slower on a
//! page with many small writes.

use std::ops::Range;

const WORD: usize = u64::BITS as usize;

/// A bit for each byte. The last word is never zero.
#[derive(Clone, Default)]
pub struct DirtyBytes(Vec<u64>);

/// The bits of word `index` that stand for `byte` and those after it.
fn bits_from(byte: usize, index: usize) -> u64 {
    u64::MAX.unbounded_shl(byte.saturating_sub(index * WORD) as u32)
}

impl DirtyBytes {
    pub fn is_empty(&self) -> bool {
        self.0.is_empty()
    }

    #[inline]
    pub fn insert(&mut self, bytes: Range<usize>) {
        if bytes.is_empty() {
            return;
        }
        let (first, last) = (bytes.start / WORD, (bytes.end - 1) / WORD);
        self.0.resize(self.0.len().max(last + 1), 0);
        self.0[first] |= bits_from(bytes.start, first) & !bits_from(bytes.end, first);
        if last > first {
            self.0[first + 1..last].fill(u64::MAX);
            self.0[last] |= !bits_from(bytes.end, last);
        }
    }

    /// Forgets `byte` and those after it.
    pub fn truncate(&mut self, byte: usize) {
        self.0.truncate(byte.div_ceil(WORD));
        self.0.iter_mut().enumerate().for_each(|(index, word)| *word &= !bits_from(byte, index));
        while self.0.pop_if(|word| *word == 0).is_some() {}
    }

    /// The runs of changed bytes, in order.
    pub fn runs(&self) -> impl Iterator<Item = Range<usize>> {
        let mut end = 0;
        std::iter::from_fn(move || {
            let start = self.find(end, |word| word)?;
            end = self.find(start, |word| !word).unwrap_or(self.0.len() * WORD);
            Some(start..end)
        })
    }

    /// The first byte at or after `from` whose bit `select` sets.
    fn find(&self, from: usize, select: impl Fn(u64) -> u64) -> Option<usize> {
        self.0.iter().enumerate().skip(from / WORD).find_map(|(index, &word)| {
            let bits = select(word) & bits_from(from, index);
            (bits != 0).then(|| index * WORD + bits.trailing_zeros() as usize)
        })
    }
}
