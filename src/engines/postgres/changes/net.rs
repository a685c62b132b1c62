//! Joins the steps that one transaction took on one row, for a script.

use std::ops::Range;

use rustc_hash::FxHashMap;

use super::steps::{Address, Step, Steps, merge};
use crate::error::Result;
use crate::rows::Spool;

/// Visits the first and the last step of each row's chain, which are the same for most rows. Only the
/// first's old tuple and the last's new one count.
pub fn for_each_chain(
    all: &mut Vec<Steps>,
    mut visit: impl FnMut(&Step<'_>, &Step<'_>) -> Result<()>,
) -> Result<()> {
    // A file that is truncated in place gives its places out again, so one can come twice.
    let mut superseded = FxHashMap::<Address, u32>::default();
    for address in all.iter_mut().flat_map(|steps| std::mem::take(&mut steps.superseded)) {
        *superseded.entry(address).or_default() += 1;
    }
    if superseded.is_empty() {
        return merge(all, |step| visit(step, step));
    }
    // The first step of each chain that goes on, by the place of the chain's latest tuple.
    let mut firsts = FxHashMap::<Address, Range<u64>>::default();
    let (mut waiting, mut bytes) = (Spool::default(), Vec::new());
    merge(all, |step| {
        let first = step.old.and_then(|old| firsts.remove(&step.address(&old)));
        let next = step.new.map(|new| step.address(&new));
        let count = next.and_then(|it| superseded.get_mut(&it)).filter(|count| **count > 0);
        bytes.clear();
        match (first, next.zip(count)) {
            (None, None) => visit(step, step),
            (Some(first), None) => {
                waiting.read(first, &mut bytes)?;
                visit(&Step::decode(&mut &bytes[..])?, step)
            }
            (first, Some((next, count))) => {
                *count -= 1;
                let spool_it = || {
                    Step { new: None, ..*step }.encode(&mut bytes);
                    waiting.append(&bytes)
                };
                firsts.insert(next, first.map_or_else(spool_it, Ok)?);
                Ok(())
            }
        }
    })
}
