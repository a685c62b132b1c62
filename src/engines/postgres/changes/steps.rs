//! The steps of the transactions that have not ended yet, as tuples. They go to disk if they are many.

use std::cmp::Reverse;
use std::collections::BinaryHeap;
use std::ops::Range;
use std::sync::{Arc, Mutex};

use rustc_hash::FxHashMap;

use crate::engines::postgres::heap::{Knowledge, Side, Tid};
use crate::engines::postgres::layout::{Oid, Xid};
use crate::error::Result;
use crate::parallel::lock;
use crate::record::Lsn;
use crate::rows::{Spool, garbled};

const MAX_IN_MEMORY: usize = 8 << 20;
const MAX_PART: usize = 1 << 20;

/// A database, and a table in it.
pub type TableKey = (Oid, Oid);
/// A database, a file in it, and a tuple's place there.
pub type Address = (Oid, u32, Tid);

/// The change of one row by one record.
#[derive(Debug, Clone, Copy)]
pub struct Step<'a> {
    pub lsn: Lsn,
    pub table: TableKey,
    pub file: u32,
    /// Whether the row goes with its table, whose definition is half gone at `lsn`.
    pub is_dropped: bool,
    pub old: Option<Side<'a>>,
    pub new: Option<Side<'a>>,
}

impl<'a> Step<'a> {
    pub fn address(&self, side: &Side<'_>) -> Address {
        (self.table.0, self.file, side.tid)
    }

    /// By hand, since serde would take a tenth of a listing's time.
    #[inline]
    pub fn encode(&self, bytes: &mut Vec<u8>) {
        let flags = u32::from(self.is_dropped)
            | u32::from(self.old.is_some()) << 1
            | u32::from(self.new.is_some()) << 2;
        let words = [
            self.lsn as u32,
            (self.lsn >> 32) as u32,
            self.table.0,
            self.table.1,
            self.file,
            flags,
        ];
        bytes.extend_from_slice(words.map(u32::to_le_bytes).as_flattened());
        for Side { tid: (block, slot), knowledge, xmin, tail } in
            [self.old, self.new].into_iter().flatten()
        {
            let words = [block, u32::from(slot) << 8 | knowledge as u32, xmin, tail.len() as u32];
            bytes.extend_from_slice(words.map(u32::to_le_bytes).as_flattened());
            bytes.extend_from_slice(tail);
        }
    }

    /// Takes it from the start of `bytes`.
    #[inline]
    pub fn decode(bytes: &mut &'a [u8]) -> Result<Self> {
        #[inline(always)]
        fn words<const N: usize>(bytes: &mut &[u8]) -> Option<[u32; N]> {
            let (words, _) = bytes.split_off(..N * 4)?.as_chunks();
            Some(std::array::from_fn(|index| u32::from_le_bytes(words[index])))
        }
        let mut read = || {
            let [low, high, database, table, file, flags] = words(bytes)?;
            let mut side = |flag: u32| {
                if flags & flag == 0 {
                    return Some(None);
                }
                let [block, slot, xmin, length] = words(bytes)?;
                let (knowledge, tail) = (
                    *Knowledge::ALL.get(slot as usize & 0xFF)?,
                    bytes.split_off(..length as usize)?,
                );
                Some(Some(Side { tid: (block, (slot >> 8) as u16), knowledge, xmin, tail }))
            };
            let (lsn, old, new) = (u64::from(high) << 32 | u64::from(low), side(2)?, side(4)?);
            Some(Self { lsn, table: (database, table), file, is_dropped: flags & 1 != 0, old, new })
        };
        read().ok_or_else(garbled)
    }
}

/// The thread that replays adds to it while another reads. It goes when its last part has been read.
pub type SharedSpool = Arc<Mutex<Spool>>;

/// Steps in the order of their LSNs.
#[derive(Default)]
pub struct Steps {
    /// The earlier ones, each part with the LSN of its first.
    spooled: Vec<(Lsn, SharedSpool, Range<u64>)>,
    latest: Vec<u8>,
    /// The tuples that they ended, of those that their own transaction wrote.
    pub superseded: Vec<Address>,
}

impl Steps {
    #[inline]
    pub fn push(&mut self, step: &Step<'_>, ends_own: bool, spool: &SharedSpool) -> Result<()> {
        self.superseded.extend(step.old.filter(|_| ends_own).map(|old| step.address(&old)));
        step.encode(&mut self.latest);
        if self.latest.len() >= MAX_PART { self.move_to(spool) } else { Ok(()) }
    }

    /// All that it holds, if that is only steps in memory.
    #[inline]
    pub fn as_bytes(&self) -> Option<&[u8]> {
        (self.spooled.is_empty() && self.superseded.is_empty()).then_some(&self.latest)
    }

    #[inline]
    pub fn from_bytes(bytes: &[u8]) -> Self {
        Self { latest: bytes.to_vec(), ..Self::default() }
    }

    /// In bytes.
    pub fn size(&self) -> usize {
        self.latest.capacity() + self.spooled.len() * MAX_PART
    }

    fn move_to(&mut self, spool: &SharedSpool) -> Result<()> {
        if let Some(lsn) = first_lsn(&self.latest) {
            let range = lock(spool).append(&std::mem::take(&mut self.latest))?;
            // A loop can make a million subtransactions, each with one part.
            self.spooled.reserve_exact(usize::from(self.spooled.is_empty()));
            self.spooled.push((lsn, spool.clone(), range));
        }
        Ok(())
    }
}

fn first_lsn(bytes: &[u8]) -> Option<Lsn> {
    bytes.first_chunk().copied().map(Lsn::from_le_bytes)
}

/// The steps of each open transaction and subtransaction. Only the commit tells which belong together.
#[derive(Default)]
pub struct OpenSteps {
    by_xid: FxHashMap<Xid, Steps>,
    in_memory: usize,
    pub spool: SharedSpool,
}

impl OpenSteps {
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
        steps.push(step, ends_own, &self.spool)?;
        self.in_memory += steps.latest.capacity();
        if self.in_memory > MAX_IN_MEMORY + self.by_xid.len() * size_of::<Steps>() {
            self.by_xid.values_mut().try_for_each(|steps| steps.move_to(&self.spool))?;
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

    /// Begins a new spool, if no open transaction has anything in the present one.
    #[inline]
    pub fn tidy(&mut self) {
        if self.by_xid.is_empty() && Arc::strong_count(&self.spool) > 1 {
            *self = Self::default();
        }
    }
}

/// Visits the steps of `all` in the order of their LSNs.
#[inline]
pub fn merge(all: &mut Vec<Steps>, mut visit: impl FnMut(&Step<'_>) -> Result<()>) -> Result<()> {
    if let [Steps { spooled, latest, .. }] = &all[..]
        && spooled.is_empty()
    {
        let mut rest = &latest[..];
        while !rest.is_empty() {
            visit(&Step::decode(&mut rest)?)?;
        }
        return Ok(());
    }
    // Each part is read only when its turn comes, and is then kept with how much of it is done.
    let (mut parts, mut queue) = (Vec::new(), BinaryHeap::new());
    for Steps { spooled, latest, .. } in all.drain(..) {
        let last = first_lsn(&latest).map(|lsn| (lsn, None, latest));
        let earlier =
            spooled.into_iter().map(|(lsn, spool, range)| (lsn, Some((spool, range)), Vec::new()));
        for (lsn, place, bytes) in earlier.chain(last) {
            queue.push(Reverse((lsn, parts.len())));
            parts.push((place, bytes, 0));
        }
    }
    while let Some(Reverse((_, index))) = queue.pop() {
        let (place, bytes, done) = &mut parts[index];
        place.take().map_or(Ok(()), |(spool, range)| lock(&spool).read(range, bytes))?;
        let mut rest = &bytes[*done..];
        while let Some(lsn) = first_lsn(rest) {
            if queue.peek().is_some_and(|&Reverse(next)| next < (lsn, index)) {
                queue.push(Reverse((lsn, index)));
                break;
            }
            visit(&Step::decode(&mut rest)?)?;
        }
        *done = bytes.len() - rest.len();
        if rest.is_empty() {
            *bytes = Vec::new();
        }
    }
    Ok(())
}
