//! Pairs the rows of two sides by a key that they do not arrive in the order of.
//!
//! The rows go to a spool, and only their places and the hashes of their keys are sorted. So memory
//! follows neither the number of rows, nor their size, nor how many share a key.

use std::cmp::Ordering;

use xxhash_rust::xxh3::{xxh3_64, xxh3_128};

use super::cursor::Entry;
use super::diff::{Difference, Visit};
use super::history::Side;
use super::sorter::{Sorted, Sorter};
use crate::error::Result;
use crate::rows::{Spool, garbled};

/// A row's rowid, and where its page number and payload start and end in the spool.
type Place = [u64; 3];
const ABSENT: Place = [u64::MAX; 3];

/// With this bit flipped, unsigned order is that of the signed number.
const SIGN: u64 = 1 << 63;

fn rowid_of(place: Place) -> i64 {
    (place[0] ^ SIGN).cast_signed()
}

#[derive(Default)]
pub struct Unmatched {
    payloads: Spool,
    /// For each row: two words of its key's hash, its place, and the hash of its payload.
    sides: [Sorter<6>; 2],
}

impl Unmatched {
    pub fn add(&mut self, side: Side, key: &[u8], entry: Entry<'_>) -> Result<()> {
        let start = self.payloads.append(&entry.page.to_le_bytes())?.start;
        let (key, end) = (xxh3_128(key), self.payloads.append(entry.payload)?.end);
        let (rowid, content) = (entry.rowid.cast_unsigned() ^ SIGN, xxh3_64(entry.payload));
        let record = [(key >> 64) as u64, key as u64, rowid, start, end, content];
        self.sides[side as usize].add(record)
    }

    /// Rows that share a key are paired in the order of their rowids, which `note` is told. With
    /// `is_same_layout`, two with the same payload are no difference.
    pub fn pair(
        self,
        is_same_layout: bool,
        note: &mut dyn FnMut([i64; 2]) -> Result<()>,
    ) -> Result<Matched> {
        let [old, new] = self.sides;
        let (mut old, mut new, mut pairs) = (old.finish()?, new.finish()?, Sorter::default());
        loop {
            let order = match (old.peek(), new.peek()) {
                (None, None) => break,
                (Some(old), Some(new)) => old[..2].cmp(&new[..2]),
                (Some(_), None) => Ordering::Less,
                (None, Some(_)) => Ordering::Greater,
            };
            let old = if order.is_le() { old.pop()? } else { None };
            let new = if order.is_ge() { new.pop()? } else { None };
            let [from, to] = [old, new].map(|it| it.map_or(ABSENT, |it| [it[2], it[3], it[4]]));
            if let Some((old, new)) = old.zip(new) {
                note([from, to].map(rowid_of))?;
                if is_same_layout && old[5] == new[5] {
                    continue;
                }
            }
            let first = if old.is_some() { from[0] } else { to[0] };
            pairs.add([first, from[0], from[1], from[2], to[0], to[1], to[2]])?;
        }
        Ok(Matched { payloads: self.payloads, pairs: pairs.finish()? })
    }
}

pub struct Matched {
    payloads: Spool,
    /// For each difference: the rowid that it is listed by, its old place, and its new one.
    pairs: Sorted<7>,
}

impl Matched {
    /// `is_whole` says for each side whether all its rows could be read.
    pub fn visit(mut self, is_whole: [bool; 2], visit: Visit<'_>) -> Result<()> {
        let mut buffers = [Vec::new(), Vec::new()];
        while let Some(pair) = self.pairs.pop()? {
            let places = [1, 4].map(|at| [pair[at], pair[at + 1], pair[at + 2]]);
            let mut difference = Difference { old: None, new: None, is_certain: true };
            let entries = [&mut difference.old, &mut difference.new];
            for (side, (entry, payload)) in entries.into_iter().zip(&mut buffers).enumerate() {
                let place = places[side];
                if place == ABSENT {
                    difference.is_certain = is_whole[side];
                    continue;
                }
                payload.clear();
                self.payloads.read(place[1]..place[2], payload)?;
                let (page, payload) = payload.split_first_chunk().ok_or_else(garbled)?;
                *entry = Some(Entry {
                    rowid: rowid_of(place),
                    payload,
                    page: u32::from_le_bytes(*page),
                });
            }
            visit(difference)?;
        }
        Ok(())
    }
}
