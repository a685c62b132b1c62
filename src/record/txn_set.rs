//! A set of finished transactions that stays small however long the log is.

use std::collections::BTreeMap;

use super::TxnId;

/// Transaction numbers kept as runs. Writers number them densely, so there are few runs.
///
/// Past a fixed number of runs it forgets the lowest. It may then miss a member, but never invents one.
#[derive(Debug, Clone, Default)]
pub struct TxnSet {
    /// The highest run, end exclusive. Nearly every insert extends it.
    top: (u64, u64),
    below: BTreeMap<u64, u64>,
}

impl TxnSet {
    const MAX_RUNS: usize = 400_000;

    #[inline]
    pub fn insert(&mut self, TxnId(number): TxnId) {
        if number == self.top.1 {
            self.top.1 += 1;
        } else {
            self.insert_apart(number);
        }
    }

    fn insert_apart(&mut self, number: u64) {
        if number > self.top.1 {
            let (start, end) = std::mem::replace(&mut self.top, (number, number + 1));
            self.below.insert(start, end);
        } else if !self.contains(TxnId(number)) {
            let before = self.below.range(..=number).next_back().filter(|(_, end)| **end == number);
            let start = before.map_or(number, |(start, _)| *start);
            if number + 1 == self.top.0 {
                self.below.remove(&start);
                self.top.0 = start;
            } else {
                let end = self.below.remove(&(number + 1)).unwrap_or(number + 1);
                self.below.insert(start, end);
            }
        }
        if self.below.len() > Self::MAX_RUNS {
            self.below.pop_first();
        }
    }

    #[inline]
    pub fn contains(&self, TxnId(number): TxnId) -> bool {
        if number >= self.top.0 {
            return number < self.top.1;
        }
        self.below.range(..=number).next_back().is_some_and(|(_, end)| number < *end)
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use std::collections::BTreeSet;

    #[test]
    fn agrees_with_a_plain_set_and_merges_runs() {
        for seed in 0..50 {
            let mut numbers: Vec<u64> = (0..60).chain(0..20).collect();
            fastrand::Rng::with_seed(seed).shuffle(&mut numbers);
            let (mut set, mut plain) = (TxnSet::default(), BTreeSet::new());
            for number in numbers {
                set.insert(TxnId(number));
                plain.insert(number);
                assert!(
                    (0..62).all(|n| set.contains(TxnId(n)) == plain.contains(&n)),
                    "seed {seed}"
                );
            }
            assert_eq!((set.top, set.below.len()), ((0, 60), 0));
        }
    }
}
