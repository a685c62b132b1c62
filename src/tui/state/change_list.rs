//! The transactions that one pass over the changes has found so far, their order and the cursor.

use std::cmp::Reverse;

use super::scroll::Scroll;
use super::strip::Strip;
use crate::disk::{ScratchFile, scratch_file};
use crate::record::{Lsn, TxnId};
use crate::tui::read::ChangedTxn;

#[derive(Debug, Clone, Copy, PartialEq, Eq, Default)]
pub enum Order {
    #[default]
    Newest,
    Largest,
}

/// How far the pass has come.
#[derive(Debug, Clone, PartialEq, Eq, Default)]
pub enum Pass {
    #[default]
    NotStarted,
    Running,
    Done,
    /// It failed or was stopped. This says why, in whole sentences.
    Cut(String),
}

pub struct ChangeList {
    pub pass: Pass,
    /// In the order in which they ended.
    pub txns: Vec<ChangedTxn>,
    /// How many older ones were dropped to bound memory.
    pub dropped: u64,
    /// Holds their rows.
    pub scratch: ScratchFile,
    pub strip: Strip,
    pub scroll: Scroll,
    order: Order,
    /// Places in `txns`, the largest first. Empty unless that is the order.
    by_size: Vec<u32>,
    /// A place in `txns`. Without one the cursor stays on the top line, whatever comes to be there.
    cursor: Option<usize>,
}

impl ChangeList {
    const MAX_TXNS: usize = 1_000_000;

    pub fn new(order: Order) -> Self {
        Self {
            pass: Pass::NotStarted,
            txns: Vec::new(),
            dropped: 0,
            scratch: scratch_file(),
            strip: Strip::default(),
            scroll: Scroll::default(),
            order,
            by_size: Vec::new(),
            cursor: None,
        }
    }

    pub fn order(&self) -> Order {
        self.order
    }

    /// Also takes the cursor to the top.
    pub fn set_order(&mut self, order: Order) {
        (self.order, self.cursor) = (order, None);
        self.by_size = Vec::new();
        self.sort();
    }

    fn size_key(&self, index: u32) -> impl Ord + use<> {
        Reverse((self.txns[index as usize].size(), index))
    }

    fn sort(&mut self) {
        if self.order == Order::Largest {
            let mut by_size = std::mem::take(&mut self.by_size);
            by_size.extend(by_size.len() as u32..self.txns.len() as u32);
            // A stable sort merges the new ones into the sorted run in about linear time.
            by_size.sort_by_key(|&index| self.size_key(index));
            self.by_size = by_size;
        }
    }

    /// Adds later transactions. The selected one keeps its line on the screen.
    pub fn extend(&mut self, batch: Vec<ChangedTxn>) {
        let line = self.cursor_rank().saturating_sub(self.scroll.top());
        if self.txns.len() + batch.len() > Self::MAX_TXNS {
            let count = batch.len().max(Self::MAX_TXNS / 10).min(self.txns.len());
            self.txns.drain(..count);
            self.dropped += count as u64;
            self.cursor = self.cursor.and_then(|index| index.checked_sub(count));
            self.by_size.clear();
        }
        self.txns.extend(batch);
        self.sort();
        self.strip = Strip::of(&self.txns);
        self.scroll.set(self.cursor_rank().saturating_sub(line));
    }

    /// The place in `txns` of the line that has `rank` lines above it.
    pub fn index_at(&self, rank: usize) -> Option<usize> {
        match self.order {
            Order::Newest => self.txns.len().checked_sub(rank.checked_add(1)?),
            Order::Largest => self.by_size.get(rank).map(|&index| index as usize),
        }
    }

    /// How many lines lie above the cursor.
    pub fn cursor_rank(&self) -> usize {
        self.cursor.map_or(0, |index| match self.order {
            Order::Newest => self.txns.len() - 1 - index,
            Order::Largest => {
                let key = self.size_key(index as u32);
                self.by_size.partition_point(|&other| self.size_key(other) < key)
            }
        })
    }

    pub fn selected_index(&self) -> Option<usize> {
        self.cursor.or_else(|| self.index_at(0))
    }

    pub fn selected(&self) -> Option<&ChangedTxn> {
        self.txns.get(self.selected_index()?)
    }

    /// Whether the selection may still change by itself.
    pub fn is_unsettled(&self) -> bool {
        self.cursor.is_none() && self.pass == Pass::Running
    }

    pub fn select(&mut self, index: Option<usize>) {
        self.cursor = index.filter(|&index| index < self.txns.len());
    }

    pub fn select_rank(&mut self, rank: usize) {
        self.select(self.index_at(rank.min(self.txns.len().saturating_sub(1))));
    }

    /// The place of transaction `id`, which ends at or after `lsn`.
    pub fn find(&self, id: TxnId, lsn: Lsn) -> Option<usize> {
        // Only those that never ended are out of the order of their LSNs.
        let near = self.txns.partition_point(|it| it.transaction.lsn < lsn);
        let is_it = |&index: &usize| {
            let transaction = &self.txns[index].transaction;
            transaction.id == id && transaction.lsn >= lsn
        };
        (near..self.txns.len()).chain(0..near).find(is_it)
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::record::Fate;
    use crate::rows::Transaction;

    fn batch(numbers: std::ops::Range<u64>) -> Vec<ChangedTxn> {
        let txn = |lsn| Transaction { id: TxnId(lsn), fate: Fate::Committed, lsn, time: None };
        numbers.map(txn).map(ChangedTxn::new).collect()
    }

    #[test]
    fn the_cursor_follows_the_newest_until_it_is_moved() {
        let mut list = ChangeList::new(Order::Newest);
        list.extend(batch(0..10));
        list.extend(batch(10..20));
        assert_eq!(list.selected().unwrap().transaction.lsn, 19);
        list.select_rank(2);
        list.extend(batch(20..30));
        assert_eq!(list.selected().unwrap().transaction.lsn, 17);
        assert_eq!((list.cursor_rank(), list.scroll.top()), (12, 10));
    }

    #[test]
    fn memory_is_bounded_by_dropping_the_oldest() {
        assert!(size_of::<ChangedTxn>() + size_of::<u32>() <= 120);
        let (mut list, most) = (ChangeList::new(Order::Largest), ChangeList::MAX_TXNS as u64);
        list.extend(batch(0..most));
        list.select_rank(5);
        list.extend(batch(most..most + 3));
        assert!(list.dropped > 0 && list.txns.len() as u64 + list.dropped == most + 3);
        assert_eq!((list.selected().unwrap().transaction.lsn, list.cursor_rank()), (most - 6, 8));
    }
}
