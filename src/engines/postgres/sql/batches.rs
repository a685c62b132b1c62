//! Joins the transactions on one table into runs that change no row twice.
//!
//! Such a run is itself a net change from one state of the table to another, so the script can write
//! it with one statement for each kind of change.

use rustc_hash::FxHashMap;

use crate::rows::{Token, Value};

/// A batch with more rows than this gains nothing from growing.
const MAX_TOKENS: usize = 10_000;

#[derive(Default)]
pub struct Batches {
    /// The number of each batch's last row.
    ends: Vec<u64>,
    /// The rows of the last batch, each with a bit for each side that it is on. `None` if it is full.
    last: Option<FxHashMap<Token, u8>>,
    /// Those of the current transaction.
    current: Vec<(Token, u8)>,
}

impl Batches {
    /// Takes a row's two sides. Without a key, equal rows get in each other's way only from opposite sides.
    pub fn add(
        &mut self,
        sides: [Option<&[Value<'_>]>; 2],
        is_keyed: bool,
        is_identifying: impl Fn(usize) -> bool,
    ) {
        for (side, bit) in sides.into_iter().zip([1, 2]) {
            let Some(values) = side.filter(|_| self.current.len() < MAX_TOKENS) else { continue };
            let values = values.iter().enumerate().filter(|(place, _)| is_identifying(*place));
            let token = values.fold(Token(0), |token, (_, value)| token.and_value(value));
            self.current.push((token, if is_keyed { 3 } else { bit }));
        }
    }

    /// Ends a transaction, whose last row has the number `end`.
    pub fn end(&mut self, end: u64) {
        let current = std::mem::take(&mut self.current);
        let joined = self.last.take().filter(|last| {
            current.len() < MAX_TOKENS
                && current.iter().all(|(it, own)| last.get(it).is_none_or(|other| own | other != 3))
        });
        if joined.is_some() {
            self.ends.pop();
        }
        self.ends.push(end);
        if joined.as_ref().map_or(0, FxHashMap::len) + current.len() < MAX_TOKENS {
            let last = self.last.insert(joined.unwrap_or_default());
            current.into_iter().for_each(|(token, bits)| *last.entry(token).or_default() |= bits);
        }
    }

    /// The numbers of each batch's first and last row.
    pub fn bounds(&self) -> impl Iterator<Item = (u64, u64)> {
        let firsts = [1].into_iter().chain(self.ends.iter().map(|end| end + 1));
        firsts.zip(self.ends.iter().copied())
    }
}
