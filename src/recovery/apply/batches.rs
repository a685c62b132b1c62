//! The one applier: takes a plan's steps in bounded batches.

use std::sync::mpsc;

use rustc_hash::FxHashMap;

use crate::disk::{LockedFile, WriteSet};
use crate::error::{Error, ErrorKind, Result};
use crate::format::Images;
use crate::record::{Body, Entry, Lsn};
use crate::recovery::{Effect, Op, Plan};

/// A batch is written out once it takes this much memory. It is large so that a byte which many
/// steps write is written once.
const LARGE_BATCH: usize = 128 << 20;
/// Where no byte is written twice, a batch need only merge neighbours, and stays in the cache.
const SMALL_BATCH: usize = 256 << 10;
/// A background sync starts whenever this much has been written.
const SYNC_EVERY: usize = 16 << 20;

/// A plan's steps, merged into batches.
pub struct Batches<'a> {
    plan: &'a Plan,
    /// For a log of pages, the last step that writes each. The others are passed over.
    last_writes: Option<FxHashMap<u64, (Op, Lsn)>>,
    writes: WriteSet,
    /// All steps fitted one batch, which `writes` still holds.
    is_whole: bool,
}

impl<'a> Batches<'a> {
    pub fn new(plan: &'a Plan) -> Result<Self> {
        let last_writes = plan.log().has_pages().then(|| last_writes(plan)).transpose()?;
        Ok(Self { plan, last_writes, writes: WriteSet::default(), is_whole: false })
    }

    pub fn for_each(&mut self, mut take: impl FnMut(&WriteSet) -> Result<()> + Send) -> Result<()> {
        let (plan, last_writes, writes) = (self.plan, &self.last_writes, &mut self.writes);
        let full = if last_writes.is_some() { SMALL_BATCH } else { LARGE_BATCH };
        if !self.is_whole {
            writes.clear();
            let mut is_whole = true;
            for op in [Op::Undo, Op::Redo] {
                let mut taken = 0;
                plan.pass(op).for_each(|entry| {
                    let Entry::Record(record) = entry else { return Ok(()) };
                    let Some(step) = plan.step(op, &record) else { return Ok(()) };
                    taken += 1;
                    if let (Some(last_writes), Effect::Write { offset, .. }) =
                        (last_writes, step.effect)
                        && last_writes.get(&offset) != Some(&(op, step.lsn))
                    {
                        return Ok(());
                    }
                    step.add_to(writes);
                    if writes.memory() >= full {
                        take(writes)?;
                        writes.clear();
                        is_whole = false;
                    }
                    Ok(())
                })?;
                if taken != plan.step_count(op) {
                    return Err(miscounted(plan, op, taken));
                }
            }
            self.is_whole = is_whole;
        }
        take(writes)
    }

    /// Takes every step on `file`. The caller must sync it, and will find little left to wait for:
    /// a second thread syncs while this one writes.
    pub fn write_to(&mut self, file: &LockedFile) -> Result<()> {
        std::thread::scope(|scope| {
            let (wake, woken) = mpsc::sync_channel(1);
            let sync = move || woken.iter().try_for_each(|()| file.sync());
            // If no thread can be had, the caller's sync does it all.
            let syncer = std::thread::Builder::new().spawn_scoped(scope, sync);
            let mut waiting = 0;
            let written = self.for_each(move |writes| {
                if waiting >= SYNC_EVERY {
                    waiting = 0;
                    // It is busy, or it has failed and will say so below.
                    let _ = wake.try_send(());
                }
                waiting += writes.memory();
                writes.apply(file)
            });
            let synced =
                syncer.map_or(Ok(()), |syncer| syncer.join().expect("a sync does not panic"));
            written.and(synced)
        })
    }
}

fn miscounted(plan: &Plan, op: Op, taken: u64) -> Error {
    let (planned, op) = (plan.step_count(op), op.name());
    let message =
        format!("the plan has {planned} steps to {op}, but reading the log again gave {taken}");
    let advice = "Copy all the files to a sound disk, and run the same command on the copies.";
    Error::new(ErrorKind::Io, message, advice).in_file(&plan.log().info().path)
}

fn last_writes(plan: &Plan) -> Result<FxHashMap<u64, (Op, Lsn)>> {
    let mut last = FxHashMap::default();
    for op in [Op::Undo, Op::Redo] {
        plan.pass(op).images(Images::Optional).for_each(|entry| {
            if let Entry::Record(record) = entry
                && let Body::Update(update) = record.body
                && plan.acts_on(op, &record)
            {
                last.insert(update.offset, (op, record.lsn));
            }
            Ok(())
        })?;
    }
    Ok(last)
}
