//! The steps of the transactions that have not ended yet, as tuples. They go to disk if they are many.

use std::cmp::Reverse;
use std::collections::BinaryHeap;
use std::ops::Range;

use rustc_hash::FxHashMap;
use serde::{Deserialize, Serialize};

use crate::engines::postgres::heap::{Side, Tid};
use crate::engines::postgres::layout::{Oid, Xid};
use crate::error::Result;
use crate::record::Lsn;
use crate::rows::{Spool, garbled};

const MAX_IN_MEMORY: usize = 8 << 20;
const MAX_PART: usize = 1 << 20;

/// A database, and a table in it.
pub type TableKey = (Oid, Oid);
/// A database, a file in it, and a tuple's place there.
pub type Address = (Oid, u32, Tid);

/// The change of one row by one record.
#[derive(Debug, Clone, Copy, Serialize, Deserialize)]
pub struct Step<'a> {
    /// It comes first, so that it can be read alone.
    pub lsn: Lsn,
    pub table: TableKey,
    pub file: u32,
    /// Whether the row goes with its table, whose definition is half gone at `lsn`.
    pub is_dropped: bool,
    #[serde(borrow)]
    pub old: Option<Side<'a>>,
    pub new: Option<Side<'a>>,
}

impl<'a> Step<'a> {
    pub fn address(&self, side: &Side<'_>) -> Address {
        (self.table.0, self.file, side.tid)
    }

    #[inline]
    pub fn encode(&self, bytes: &mut Vec<u8>) -> Result<()> {
        *bytes = postcard::to_extend(self, std::mem::take(bytes)).map_err(|_| garbled())?;
        Ok(())
    }

    /// With the bytes that follow it.
    #[inline]
    pub fn decode(bytes: &'a [u8]) -> Result<(Self, &'a [u8])> {
        postcard::take_from_bytes(bytes).map_err(|_| garbled())
    }
}

/// Steps in the order of their LSNs.
#[derive(Default)]
pub struct Steps {
    /// The earlier ones, each part with the LSN of its first.
    spooled: Vec<(Lsn, Range<u64>)>,
    latest: Vec<u8>,
    /// The tuples that they ended, of those that their own transaction wrote.
    pub superseded: Vec<Address>,
}

impl Steps {
    #[inline]
    pub fn push(&mut self, step: &Step<'_>, ends_own: bool, spool: &mut Spool) -> Result<()> {
        self.superseded.extend(step.old.filter(|_| ends_own).map(|old| step.address(&old)));
        step.encode(&mut self.latest)?;
        if self.latest.len() >= MAX_PART { self.move_to(spool) } else { Ok(()) }
    }

    fn move_to(&mut self, spool: &mut Spool) -> Result<()> {
        if let Some(lsn) = first_lsn(&self.latest) {
            self.spooled.push((lsn, spool.append(&std::mem::take(&mut self.latest))?));
        }
        Ok(())
    }
}

fn first_lsn(bytes: &[u8]) -> Option<Lsn> {
    postcard::take_from_bytes(bytes).ok().map(|(lsn, _)| lsn)
}

/// The steps of each open transaction and subtransaction. Only the commit tells which belong together.
pub struct OpenSteps {
    by_xid: FxHashMap<Xid, Steps>,
    in_memory: usize,
    pub spool: Spool,
}

impl OpenSteps {
    pub fn new() -> Self {
        Self { by_xid: FxHashMap::default(), in_memory: 0, spool: Spool::new() }
    }

    #[inline]
    pub fn push(&mut self, xid: Xid, step: &Step<'_>, finds_chains: bool) -> Result<()> {
        // No transaction changes a tuple that another open one wrote.
        let ends_own =
            finds_chains && step.old.is_some_and(|old| self.by_xid.contains_key(&old.xmin));
        let steps = self
            .by_xid
            .entry(xid)
            .or_insert_with(|| Steps { latest: Vec::with_capacity(1024), ..Steps::default() });
        self.in_memory = self.in_memory.saturating_sub(if steps.latest.is_empty() {
            0
        } else {
            steps.latest.capacity()
        });
        steps.push(step, ends_own, &mut self.spool)?;
        self.in_memory += steps.latest.capacity();
        if self.in_memory > MAX_IN_MEMORY + self.by_xid.len() * size_of::<Steps>() {
            self.by_xid.values_mut().try_for_each(|steps| steps.move_to(&mut self.spool))?;
            self.in_memory = 0;
        }
        Ok(())
    }

    #[inline]
    pub fn take(&mut self, xid: Xid) -> Option<Steps> {
        let steps = self.by_xid.remove(&xid)?;
        self.in_memory -= steps.latest.capacity();
        Some(steps)
    }

    /// Lets the spool be used again, if nothing in it is needed.
    pub fn tidy(&mut self) {
        if self.by_xid.is_empty() {
            self.spool.clear();
        }
    }
}

/// Visits the steps of `all` in the order of their LSNs.
pub fn merge(
    all: Vec<Steps>,
    spool: &Spool,
    mut visit: impl FnMut(&Step<'_>) -> Result<()>,
) -> Result<()> {
    // Each part is read only when its turn comes, and is then kept with how much of it is done.
    let (mut parts, mut queue) = (Vec::new(), BinaryHeap::new());
    for Steps { spooled, latest, .. } in all {
        let last = first_lsn(&latest).map(|lsn| (lsn, 0..0, latest));
        for (lsn, range, bytes) in
            spooled.into_iter().map(|(lsn, range)| (lsn, range, Vec::new())).chain(last)
        {
            queue.push(Reverse((lsn, parts.len())));
            parts.push((range, bytes, 0));
        }
    }
    while let Some(Reverse((_, index))) = queue.pop() {
        let (range, bytes, done) = &mut parts[index];
        if bytes.is_empty() {
            spool.read(range.clone(), bytes)?;
        }
        let mut rest = &bytes[*done..];
        while !rest.is_empty() {
            let (step, after) = Step::decode(rest)?;
            if queue.peek().is_some_and(|&Reverse(next)| next < (step.lsn, index)) {
                queue.push(Reverse((step.lsn, index)));
                break;
            }
            visit(&step)?;
            rest = after;
        }
        *done = bytes.len() - rest.len();
        if rest.is_empty() {
            *bytes = Vec::new();
        }
    }
    Ok(())
}
