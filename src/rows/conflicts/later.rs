//! What the work that an undo leaves alone has done to the things that the undo relies on.

use rustc_hash::FxHashMap;

use super::token::Token;
use crate::record::{Lsn, TxnId};
use crate::rows::{Op, Transaction};

/// The changes to one token, added up. A value counts as its hash, and a key or a reference as 1.
#[derive(Debug, Clone, Copy)]
pub struct Mark {
    /// 0 if things are again as they were.
    pub sum: i64,
    /// The last transaction that changed it.
    pub txn: TxnId,
    pub lsn: Lsn,
    pub op: Op,
    /// For a key: whether the first change gave it to a row, and whether the last one did.
    pub was_free: bool,
    pub is_taken: bool,
}

#[derive(Default)]
pub struct LaterWork {
    marks: FxHashMap<Token, Mark>,
    /// The current transaction's. Only its net effect counts, since it may just have moved a row.
    pending: FxHashMap<Token, (i64, Op)>,
    /// For those of them that are references, the token that counts the new ones to the same key.
    tallies: FxHashMap<Token, Token>,
}

impl LaterWork {
    pub fn len(&self) -> usize {
        self.marks.len() + self.pending.len()
    }

    pub fn add(&mut self, token: Token, amount: i64, op: Op) {
        let (sum, seen) = self.pending.entry(token).or_insert((0, op));
        *sum = sum.wrapping_add(amount);
        *seen = if *seen == op { op } else { Op::Update };
    }

    /// As [`Self::add`], for one row's reference. Taking an older one away does not lower `tally`, or
    /// it could hide a new one.
    pub fn add_reference(&mut self, reference: Token, tally: Token, amount: i64, op: Op) {
        self.add(reference, amount, op);
        self.tallies.insert(reference, tally);
    }

    pub fn end(&mut self, &Transaction { id: txn, lsn, .. }: &Transaction) {
        for (reference, tally) in std::mem::take(&mut self.tallies) {
            let before = self.marks.get(&reference).map_or(0, |mark| mark.sum);
            let (change, op) = self.pending[&reference];
            self.add(tally, before.wrapping_add(change).max(0).wrapping_sub(before.max(0)), op);
        }
        for (token, (sum, op)) in self.pending.drain().filter(|(_, (sum, _))| *sum != 0) {
            let latest = Mark { sum, txn, lsn, op, was_free: sum > 0, is_taken: sum > 0 };
            let add = |mark: &mut Mark| {
                *mark = Mark { sum: mark.sum.wrapping_add(sum), was_free: mark.was_free, ..latest };
            };
            self.marks.entry(token).and_modify(add).or_insert(latest);
        }
        // Draining takes as long as the map is large, so one huge transaction must not leave it so.
        self.pending.shrink_to(64);
    }

    /// The mark on `token`, if the transaction that ended at `lsn`, or a later one, changed it.
    pub fn since(&self, token: Token, lsn: Lsn) -> Option<Mark> {
        self.marks.get(&token).filter(|mark| mark.lsn >= lsn).copied()
    }
}
