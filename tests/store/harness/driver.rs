//! Gives a store seeded work, holding every answer to the model.

use std::path::Path;
use std::sync::Arc;

use fastrand::Rng;
use walmend::disk::Disk;
use walmend::disk::sim::SimDisk;
use walmend::store::OnDisk;
use walmend::{Checkpoint, ErrorKind, Method, Options, Result, Store, Transaction, Trigger};

use super::model::{Model, Timeline};
use super::{DATA, LOG};
use crate::rig::seen_by;

const LANES: usize = 3;
pub const LARGEST_FILE: usize = 2500;

/// One process's life: open or create, work, then close or not.
pub struct Session {
    pub method: Method,
    pub seed: u64,
    pub operations: usize,
}

impl Session {
    /// Runs on `disk`, a front for `sim`, until the work is done or a call fails.
    pub fn run(&self, disk: Arc<dyn Disk>, sim: &SimDisk, timeline: &mut Timeline) -> Result<()> {
        let mut rng = Rng::with_seed(self.seed);
        let store =
            opener(disk, &mut rng).open_or_create(LOG.as_ref(), Path::new(DATA), self.method)?;
        timeline.opened = Some(sim.steps());
        let found = seen_by(&store.begin()?)?;
        assert!(timeline.allowed(0).contains(&found), "the store opened to no committed state");
        timeline.begin_commit(found.clone(), sim.steps());
        timeline.acknowledge(sim.steps());

        let model = Model::new(found);
        let mut driver =
            Driver { store: &store, lanes: Default::default(), model, rng, sim, timeline };
        if let Err(error) = (0..self.operations).try_for_each(|_| driver.operate()) {
            assert_stopped(&store, sim);
            return Err(error);
        }
        let (closes, committed) = (driver.rng.u8(..3) == 0, driver.model.committed.clone());
        drop(driver);
        if closes {
            store.close()?;
            assert_eq!(sim.get(DATA), Some(committed), "a closed store's data file is incomplete");
        }
        Ok(())
    }
}

/// Sizes so small that a short workload steals, spills, checkpoints and compacts by itself.
fn opener(disk: Arc<dyn Disk>, rng: &mut Rng) -> OnDisk {
    let page = [64, 512, 700][rng.usize(..3)];
    let trigger = |rng: &mut Rng| match rng.u8(..4) {
        0 => Trigger::Manual,
        _ => Trigger::LogBytes(rng.u64(200..4000)),
    };
    let options = Options::new()
        .pool_size(page * rng.usize(1..8))
        .log_buffer_size([0, 600, 1 << 20][rng.usize(..3)])
        .checkpoints(trigger(rng))
        .compaction(trigger(rng));
    OnDisk::new(disk, options).page_size(page)
}

/// After a failed step, nothing more may reach the disk.
fn assert_stopped(store: &Store, sim: &SimDisk) {
    let steps = sim.steps();
    match store.begin() {
        Ok(_) => assert!(!sim.has_failed_step(), "the store went on after a failed step"),
        Err(error) => {
            let rest = [store.flush(), store.compact(), store.checkpoint(Checkpoint::NonQuiescent)];
            let mut kinds = rest.into_iter().map(Result::unwrap_err).chain([error]);
            assert!(kinds.all(|error| error.kind() == ErrorKind::Poisoned));
            assert_eq!(sim.steps(), steps);
        }
    }
}

struct Driver<'a> {
    store: &'a Store,
    lanes: [Option<Transaction<'a>>; LANES],
    model: Model,
    rng: Rng,
    sim: &'a SimDisk,
    timeline: &'a mut Timeline,
}

/// Whether the call went through. It must be refused exactly when the model sees a conflict.
fn went_through(result: Result<()>, conflicts: bool) -> Result<bool> {
    match result {
        Err(error) if error.kind() != ErrorKind::Conflict => Err(error),
        result => {
            assert_eq!(result.is_err(), conflicts, "{result:?}");
            Ok(!conflicts)
        }
    }
}

impl<'a> Driver<'a> {
    fn operate(&mut self) -> Result<()> {
        let lane = self.rng.usize(..LANES);
        let mut txn = match self.lanes[lane].take() {
            Some(txn) => txn,
            None => self.store.begin()?,
        };
        let view = self.model.view(lane);
        assert_eq!(txn.size()?, view.len() as u64);
        match self.rng.u8(..100) {
            0..17 => return self.commit(lane, txn),
            17..23 => {
                self.model.abort(lane);
                return if self.rng.bool() { txn.abort() } else { Ok(()) };
            }
            23..31 => self.upkeep()?,
            31..39 => self.resize(lane, &mut txn, view.len())?,
            _ if view.is_empty() => self.resize(lane, &mut txn, 0)?,
            39..49 => self.read(lane, &mut txn, &view)?,
            _ => self.write(lane, &mut txn, view.len())?,
        }
        self.lanes[lane] = Some(txn);
        Ok(())
    }

    fn commit(&mut self, lane: usize, txn: Transaction<'a>) -> Result<()> {
        self.timeline.begin_commit(self.model.view(lane), self.sim.steps());
        txn.commit()?;
        self.timeline.acknowledge(self.sim.steps());
        self.model.commit(lane);
        Ok(())
    }

    fn upkeep(&mut self) -> Result<()> {
        match self.rng.u8(..6) {
            0 => self.store.flush(),
            1 => self.store.compact(),
            2 => {
                let result = self.store.checkpoint(Checkpoint::Quiescent);
                went_through(result, self.model.has_changes()).map(drop)
            }
            _ => self.store.checkpoint(Checkpoint::NonQuiescent),
        }
    }

    /// Mostly short ranges, often at the same few places, and some that span sectors.
    fn range(&mut self, size: usize) -> std::ops::Range<usize> {
        let start = self.rng.usize(..size);
        let start = if self.rng.bool() { start / 500 * 500 } else { start };
        let longest = if self.rng.u8(..6) == 0 { 1100 } else { 40 };
        start..size.min(start + self.rng.usize(1..=longest))
    }

    fn read(&mut self, lane: usize, txn: &mut Transaction<'a>, view: &[u8]) -> Result<()> {
        let (range, holds) = (self.range(view.len()), self.rng.u8(..4) == 0);
        let (offset, mut bytes) = (range.start as u64, vec![7; range.len()]);
        let result = if holds {
            txn.read_for_update(offset, &mut bytes)
        } else {
            txn.read(offset, &mut bytes)
        };
        if went_through(result, self.model.conflicts(lane, &range))? {
            assert_eq!(bytes, view[range.clone()]);
            self.model.hold(lane, if holds { range } else { 0..0 });
        }
        Ok(())
    }

    fn write(&mut self, lane: usize, txn: &mut Transaction<'a>, size: usize) -> Result<()> {
        let range = self.range(size);
        let mut bytes = vec![0; range.len()];
        match self.rng.u8(..8) {
            0 => {}
            // A small integer: losing its sector may change a single bit.
            1 => bytes[0] = 1 << self.rng.u8(..8),
            _ => self.rng.fill(&mut bytes),
        }
        if went_through(txn.write(range.start as u64, &bytes), self.model.conflicts(lane, &range))?
        {
            self.model.write(lane, range.start, bytes);
        }
        Ok(())
    }

    fn resize(&mut self, lane: usize, txn: &mut Transaction<'a>, old: usize) -> Result<()> {
        let size = match self.rng.u8(..12) {
            0 => 0,
            1..5 => self.rng.usize(old.saturating_sub(100)..old + 100),
            _ => self.rng.usize(..LARGEST_FILE),
        };
        let conflicts = self.model.conflicts(lane, &(old.min(size)..usize::MAX));
        if went_through(txn.resize(size as u64), conflicts)? {
            self.model.resize(lane, size);
        }
        Ok(())
    }
}
