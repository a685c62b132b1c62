//! A set of finished transactions that stays small however long the log is.

use std::ops::Range;

use rangemap::RangeSet;

use super::TxnId;

/// Transaction numbers: the newest as bits, and older ones as runs. Writers number transactions
/// densely and finish them roughly in order, so there are few runs.
///
/// Past a fixed number of runs it forgets the lowest. It may then miss a member, but never invents one.
#[derive(Debug, Clone, Default)]
pub struct TxnSet {
    /// Bit `n` stands for number `base + n`.
    recent: u128,
    base: u64,
    older: RangeSet<u64>,
    /// A copy of the highest run in `older`, which answers most questions about them.
    last_run: Range<u64>,
}

impl TxnSet {
    const MAX_RUNS: usize = 400_000;
    const WINDOW: u64 = u128::BITS as u64;

    #[inline]
    pub fn insert(&mut self, TxnId(number): TxnId) {
        match number.checked_sub(self.base) {
            Some(bit @ ..Self::WINDOW) => self.recent |= 1 << bit,
            Some(_) => self.slide_to(number),
            None => self.add_run(number..number + 1),
        }
    }

    /// Moves the window so that `number` is in its middle, and inserts that.
    #[inline(never)]
    fn slide_to(&mut self, number: u64) {
        let base = number - Self::WINDOW / 2;
        while self.recent != 0 && self.base < base {
            let (ones, zeros) = (self.recent.trailing_ones(), self.recent.trailing_zeros());
            let step = u64::from(ones.max(zeros)).min(base - self.base);
            if ones > 0 {
                self.add_run(self.base..self.base + step);
            }
            self.recent = self.recent.unbounded_shr(step as u32);
            self.base += step;
        }
        self.base = base;
        self.recent |= 1 << (number - base);
    }

    fn add_run(&mut self, run: Range<u64>) {
        self.older.insert(run);
        if let Some(lowest) = self.older.first().filter(|_| self.older.len() > Self::MAX_RUNS) {
            self.older.remove(lowest.clone());
        }
        self.last_run = self.older.last().cloned().unwrap_or_default();
    }

    #[inline]
    pub fn contains(&self, TxnId(number): TxnId) -> bool {
        match number.checked_sub(self.base) {
            Some(bit) => bit < Self::WINDOW && (self.recent >> bit) & 1 == 1,
            None => self.last_run.contains(&number) || self.older.contains(&number),
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use std::collections::BTreeSet;

    #[test]
    fn agrees_with_a_plain_set_and_merges_runs() {
        for seed in 0..50 {
            let mut numbers: Vec<u64> = (0..400).chain(0..20).collect();
            let mut random = fastrand::Rng::with_seed(seed);
            numbers.chunks_mut(1 + 10 * seed as usize).for_each(|part| random.shuffle(part));
            let (mut set, mut plain) = (TxnSet::default(), BTreeSet::new());
            for number in numbers {
                set.insert(TxnId(number));
                plain.insert(number);
                assert!(
                    (0..402).all(|n| set.contains(TxnId(n)) == plain.contains(&n)),
                    "seed {seed}"
                );
            }
            assert_eq!(Vec::from_iter(set.older), vec![0..set.base; 1]);
        }
    }
}
