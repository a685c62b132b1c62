//! The one applier: takes a plan's steps in bounded batches.

use rangemap::RangeSet;
use rustc_hash::FxHashMap;

use crate::disk::{BackgroundSync, LockedFile, WriteSet};
use crate::error::{Error, ErrorKind, Result};
use crate::format::Images;
use crate::record::{Body, Entry, Lsn};
use crate::recovery::{Effect, Op, Plan};
use crate::rescue::FileSaver;

/// A batch is written out once it takes this much memory. It is large so that a byte which many
/// steps write is written once.
const LARGE_BATCH: usize = 128 << 20;
/// Where no byte is written twice, a batch need only merge neighbours, and stays in the cache.
const SMALL_BATCH: usize = 256 << 10;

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

    fn for_each(&mut self, mut take: impl FnMut(&WriteSet) -> Result<()> + Send) -> Result<()> {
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

    /// Saves what the steps will overwrite or cut.
    pub fn save(&mut self, saver: &mut FileSaver<'_>) -> Result<()> {
        if self.last_writes.is_none() {
            return self.for_each(|writes| saver.batch(writes));
        }
        // A log of pages is too large to read twice, and the places of its updates are enough.
        let mut written = RangeSet::new();
        let save = |written: &mut RangeSet<u64>, saver: &mut FileSaver<'_>| {
            std::mem::take(written).into_iter().try_for_each(|range| saver.overwrite(range))
        };
        for op in [Op::Undo, Op::Redo] {
            self.plan.pass(op).images(Images::Optional).for_each(|entry| {
                let Entry::Record(record) = entry else { return Ok(()) };
                if let Body::Update(update) = record.body
                    && self.plan.acts_on(op, &record)
                {
                    written.insert(update.range());
                } else if let Some(Effect::Resize { length }) =
                    self.plan.step(op, &record).map(|it| it.effect)
                {
                    save(&mut written, saver)?;
                    saver.resize(length)?;
                }
                Ok(())
            })?;
        }
        save(&mut written, saver)
    }

    /// Takes every step on `file`, and runs `then` while the disk catches up. The caller must sync.
    pub fn write_to<T>(
        &mut self,
        file: &LockedFile,
        then: impl FnOnce() -> Result<T>,
    ) -> Result<T> {
        BackgroundSync::during(file, |syncer| {
            self.for_each(|writes| {
                writes.apply(file).map(|()| syncer.note_written(writes.memory()))
            })?;
            syncer.note_finished();
            then()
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
