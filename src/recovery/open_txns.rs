//! The open transactions of a forward pass, looked up for nearly every record.

use rustc_hash::FxHashMap;

use super::analysis::Txn;
use crate::record::TxnId;

const SEATS: usize = 64;

/// A map that seldom needs to hash. Those open together have nearby numbers, so most get the seat
/// that their number picks; the rest stand.
pub struct OpenTxns {
    seats: Box<[Option<Txn>; SEATS]>,
    standing: FxHashMap<TxnId, Txn>,
    len: usize,
}

#[inline(always)]
fn seat(id: TxnId) -> usize {
    id.0 as usize % SEATS
}

impl OpenTxns {
    pub fn new() -> Self {
        Self { seats: Box::new([None; SEATS]), standing: FxHashMap::default(), len: 0 }
    }

    #[inline(always)]
    pub fn len(&self) -> usize {
        self.len
    }

    #[inline(always)]
    pub fn get(&self, id: TxnId) -> Option<&Txn> {
        match &self.seats[seat(id)] {
            Some(txn) if txn.id == id => Some(txn),
            _ => self.standing.get(&id),
        }
    }

    #[inline(always)]
    pub fn get_mut(&mut self, id: TxnId) -> Option<&mut Txn> {
        match &mut self.seats[seat(id)] {
            Some(txn) if txn.id == id => Some(txn),
            _ => self.standing.get_mut(&id),
        }
    }

    /// Adds a transaction that is not open yet.
    #[inline(always)]
    pub fn insert(&mut self, txn: Txn) {
        self.len += 1;
        match &mut self.seats[seat(txn.id)] {
            free @ None => *free = Some(txn),
            Some(_) => drop(self.standing.insert(txn.id, txn)),
        }
    }

    #[inline(always)]
    pub fn remove(&mut self, id: TxnId) -> Option<Txn> {
        let seated = self.seats[seat(id)].take_if(|txn| txn.id == id);
        seated.or_else(|| self.standing.remove(&id)).inspect(|_| self.len -= 1)
    }

    /// All of them, in order of first record.
    pub fn sorted(&self) -> Vec<Txn> {
        let mut all: Vec<Txn> =
            self.seats.iter().flatten().chain(self.standing.values()).copied().collect();
        all.sort_unstable_by_key(|txn| (txn.first_lsn, txn.id));
        all
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use std::collections::BTreeSet;

    #[test]
    fn agrees_with_a_plain_set_when_numbers_share_a_seat() {
        let (mut open, mut plain) = (OpenTxns::new(), BTreeSet::new());
        let mut random = fastrand::Rng::with_seed(1);
        for _ in 0..2000 {
            let id = TxnId(random.u64(..4) * SEATS as u64 + random.u64(..2));
            assert_eq!(open.get(id).is_some(), plain.contains(&id));
            if plain.remove(&id) {
                assert_eq!(open.remove(id).map(|txn| txn.id), Some(id));
            } else {
                plain.insert(id);
                let (offset, start_unexplained) = (None, false);
                open.insert(Txn {
                    id,
                    first_lsn: 1,
                    offset,
                    last_lsn: 1,
                    lost_lsn: 0,
                    start_unexplained,
                });
            }
            assert!(
                open.sorted().iter().map(|txn| &txn.id).eq(&plain) && open.len() == plain.len()
            );
        }
    }
}
