//! The one applier: takes a plan's steps in bounded batches.

use super::{Op, Plan};
use crate::disk::{Target, WriteSet};
use crate::error::Result;
use crate::record::Entry;

/// A batch is written out once it takes this much memory.
const BATCH_MEMORY: usize = 128 << 20;

/// A plan's steps, merged into batches.
pub struct Batches<'a> {
    plan: &'a Plan,
    writes: WriteSet,
    /// All steps fitted one batch, which `writes` still holds.
    is_whole: bool,
}

impl<'a> Batches<'a> {
    pub fn new(plan: &'a Plan) -> Self {
        Self { plan, writes: WriteSet::default(), is_whole: false }
    }

    pub fn for_each(&mut self, mut take: impl FnMut(&WriteSet) -> Result<()> + Send) -> Result<()> {
        let (plan, writes) = (self.plan, &mut self.writes);
        if !self.is_whole {
            writes.clear();
            let mut is_whole = true;
            for op in [Op::Undo, Op::Redo] {
                plan.pass(op).for_each(|entry| {
                    if let Entry::Record(record) = entry
                        && let Some(step) = plan.step(op, &record)
                    {
                        step.add_to(writes);
                        if writes.memory() >= BATCH_MEMORY {
                            take(writes)?;
                            writes.clear();
                            is_whole = false;
                        }
                    }
                    Ok(())
                })?;
            }
            self.is_whole = is_whole;
        }
        take(writes)
    }

    /// Takes every step on `file`, without a sync.
    pub fn write_to(&mut self, file: &Target) -> Result<()> {
        self.for_each(|writes| writes.apply(file))
    }
}
