//! Where the large changes lie: over time, or over the order of commits if the log has no times.

use std::ops::RangeInclusive;

use crate::record::Time;
use crate::tui::read::ChangedTxn;

/// More than any screen has columns, so that the strip need not be built again for another width.
const SLOTS: usize = 1024;

#[derive(Default)]
pub struct Strip {
    /// `None` unless the transactions have different times.
    pub times: Option<RangeInclusive<Time>>,
    /// The most rows that one transaction changed.
    pub most_rows: u64,
    /// The place of the largest transaction in each slot.
    slots: Vec<Option<u32>>,
}

/// A dropped table counts most, since the log may not say how many rows it held.
fn weight(txn: &ChangedTxn) -> (bool, u64) {
    (txn.removes_table(), txn.row_count())
}

impl Strip {
    pub fn of(txns: &[ChangedTxn]) -> Self {
        let times = txns.iter().filter_map(|txn| txn.transaction.time);
        let (first, last) = times.fold((u64::MAX, 0), |(a, b), it| (a.min(it.0), b.max(it.0)));
        let times = (first < last).then_some(Time(first)..=Time(last));
        let mut strip = Self { times, most_rows: 0, slots: vec![None; SLOTS] };
        for (index, txn) in txns.iter().enumerate() {
            strip.most_rows = strip.most_rows.max(txn.row_count());
            let slot = strip.slot_of(txns, index);
            if strip.slots[slot].is_none_or(|held| weight(&txns[held as usize]) <= weight(txn)) {
                strip.slots[slot] = Some(index as u32);
            }
        }
        strip
    }

    /// On a scale of time, a transaction that has no time is one that lasted to the end.
    fn slot_of(&self, txns: &[ChangedTxn], index: usize) -> usize {
        let (place, last) = match &self.times {
            Some(times) => {
                let time = txns[index].transaction.time.unwrap_or(*times.end());
                (time.0 - times.start().0, times.end().0 - times.start().0)
            }
            None => (index as u64, txns.len() as u64 - 1),
        };
        (place as f64 / last.max(1) as f64 * (SLOTS - 1) as f64) as usize
    }

    /// The column, of `width`, in which the transaction at `index` lies.
    pub fn column_of(&self, txns: &[ChangedTxn], index: usize, width: usize) -> usize {
        self.slot_of(txns, index) * width / SLOTS
    }

    /// The place of the largest transaction in this column.
    pub fn largest_in(&self, txns: &[ChangedTxn], column: usize, width: usize) -> Option<usize> {
        let [start, end] = [column, column + 1].map(|it| (it * SLOTS).div_ceil(width.max(1)));
        let places = self.slots.get(start..end)?.iter().flatten().map(|&index| index as usize);
        places.max_by_key(|&index| weight(&txns[index]))
    }
}
