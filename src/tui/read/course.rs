//! A plan laid out as numbered stops, so that any one can be reached without passing the others.

use std::ops::{Range, RangeInclusive};
use std::sync::Arc;

use super::Origin;
use crate::error::{Error, Result};
use crate::escape;
use crate::format::Log;
use crate::record::{Body, Lsn, Record, TxnId};
use crate::recovery::{self, Op, Plan};

/// The parts of a recovery, in order.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub enum Phase {
    Start,
    Analysis,
    Pass(Op),
    Abort,
    Done,
}

impl Phase {
    pub const ALL: [Self; 6] = [
        Self::Start,
        Self::Analysis,
        Self::Pass(Op::Undo),
        Self::Pass(Op::Redo),
        Self::Abort,
        Self::Done,
    ];

    pub fn name(self) -> &'static str {
        match self {
            Self::Start => "crash",
            Self::Analysis => "analysis",
            Self::Pass(op) => op.name(),
            Self::Abort => "abort",
            Self::Done => "done",
        }
    }
}

/// One place where the cursor rests.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub struct Stop {
    pub phase: Phase,
    /// How many stops of the phase precede it.
    pub index: u64,
    /// The record looked at, in the phases that read the log.
    pub lsn: Option<Lsn>,
}

pub struct Course {
    pub plan: Plan,
    /// Why `recover` would not carry the plan out.
    pub refusal: Option<Error>,
    /// The stops of each of [`Phase::ALL`].
    stops: [Range<u64>; 6],
}

impl Course {
    /// Plans as `recover` does, or as if the log ended at `crash_at`.
    pub fn new(log: Arc<dyn Log>, origin: &Origin, crash_at: Option<Lsn>) -> Result<Self> {
        let request = origin.request(crash_at);
        let plan = recovery::prepare(&*origin.disk, log, &request)?;
        let refusal = recovery::refusal(&plan, &request);
        let mut course = Self { plan, refusal, stops: Default::default() };
        let mut end = 0;
        course.stops = Phase::ALL.map(|phase| {
            let count = match (phase, course.lsns(phase)) {
                (_, Some(lsns)) => (lsns.end() + 1).saturating_sub(*lsns.start()),
                (Phase::Abort, None) => course.plan.aborts().len() as u64,
                (_, None) => 1,
            };
            end += count;
            end - count..end
        });
        Ok(course)
    }

    /// The records that `phase` reads, if it reads any.
    pub fn lsns(&self, phase: Phase) -> Option<RangeInclusive<Lsn>> {
        match phase {
            Phase::Analysis => Some(self.plan.scan_from()..=self.plan.last_lsn()),
            Phase::Pass(op) => Some(self.plan.span(op)),
            _ => None,
        }
    }

    pub fn stops(&self, phase: Phase) -> Range<u64> {
        self.stops[Phase::ALL.iter().position(|&known| known == phase).unwrap_or(0)].clone()
    }

    /// The number of the last stop.
    pub fn last(&self) -> u64 {
        self.stops(Phase::Done).start
    }

    pub fn stop(&self, number: u64) -> Stop {
        let mut phases = Phase::ALL.into_iter();
        let phase =
            phases.find(|&phase| self.stops(phase).contains(&number)).unwrap_or(Phase::Done);
        let index = number - self.stops(phase).start;
        let lsn = self.lsns(phase).map(|lsns| match phase {
            Phase::Pass(Op::Undo) => lsns.end() - index,
            _ => lsns.start() + index,
        });
        Stop { phase, index, lsn }
    }

    /// The number of the stop at which `phase` looks at `lsn`, if it does.
    pub fn number(&self, phase: Phase, lsn: Lsn) -> Option<u64> {
        let lsns = self.lsns(phase).filter(|lsns| lsns.contains(&lsn))?;
        let index =
            if phase == Phase::Pass(Op::Undo) { lsns.end() - lsn } else { lsn - lsns.start() };
        Some(self.stops(phase).start + index)
    }

    /// The pass that writes for `record`, and the number of the stop at which it does.
    pub fn write_of(&self, record: &Record<'_>) -> Option<(Op, u64)> {
        let op = [Op::Undo, Op::Redo].into_iter().find(|&op| self.plan.acts_on(op, record))?;
        Some((op, self.number(Phase::Pass(op), record.lsn)?))
    }

    /// The transaction whose ABORT is appended at `stop`.
    pub fn aborted_at(&self, stop: Stop) -> Option<TxnId> {
        self.plan.aborts().get(stop.index as usize).copied().filter(|_| stop.phase == Phase::Abort)
    }

    /// The plan's sentence on what `phase` makes of `record`, escaped.
    pub fn explain(&self, phase: Phase, record: &Record<'_>) -> String {
        let op = if let Phase::Pass(op) = phase { Some(op) } else { None };
        escape::text(&self.plan.explain(op, record)).into_owned()
    }

    /// Why the change in `record` is undone, redone or skipped, if it is one that a pass reads.
    pub fn explain_change(&self, record: &Record<'_>) -> Option<String> {
        let is_change = matches!(record.body, Body::Update(_) | Body::Resize(_));
        let passes = [Op::Undo, Op::Redo]
            .into_iter()
            .filter(|&op| is_change && self.plan.span(op).contains(&record.lsn));
        let op = passes.max_by_key(|&op| self.plan.acts_on(op, record))?;
        Some(self.explain(Phase::Pass(op), record))
    }
}
