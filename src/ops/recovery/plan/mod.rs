//! The one planner: what recovery would do, worked out without writing.

pub mod advice;
mod before_txn;
mod data_check;
mod explain;
mod implied_data;
mod lists;
mod overwritten;
mod request;
mod rules;
mod salvage;
mod step;
mod step_count;

use std::fmt;
use std::ops::{ControlFlow, RangeInclusive};
use std::sync::Arc;

pub use data_check::{DataCheck, DataComparison};
pub use implied_data::{implied_data, write_implied_data};
pub use request::{find_data, missing_data, prepare, refusal, refuse_unless_live};
pub use rules::{Goal, Rules};
pub use salvage::Loss;
pub use step::{Effect, Op, Step};

use self::step_count::StepCount;
use crate::advice::advice;
use crate::disk::Source;
use crate::error::{Error, ErrorKind, Result};
use crate::logs::analysis::{Analysis, Checkpoints, Fate};
use crate::logs::{Log, Request, Scan};
use crate::record::codes::{TORN_OR_DAMAGED, WRONG_DATA_FILE};
use crate::record::{Catalog, Entry, Finding, Lsn, Method, Record, TxnId};

/// What to plan for.
#[derive(Clone, Default)]
pub struct PlanOptions {
    /// Plan as if the log ended at this record.
    pub crash_at: Option<Lsn>,
    /// Plan for the state that was committed at this record.
    pub to: Option<Lsn>,
    /// `data` is an old copy, of which checkpoints and END records say nothing.
    pub from_backup: bool,
    /// Go on past errors.
    pub salvage: bool,
    /// The data file, to be checked against the log.
    pub data: Option<Source>,
    pub data_check: DataCheck,
}

/// What recovery would do. Its steps stay in the log and are read when asked for, so a plan takes
/// memory only for the transactions open or aborted since the checkpoint.
pub struct Plan {
    log: Arc<dyn Log>,
    rules: Rules,
    analysis: Analysis,
    data: Option<Source>,
    aborts: Vec<TxnId>,
    steps: [u64; 2],
    findings: Vec<Finding>,
    loss: Option<Loss>,
    /// A salvage passed errors that must not stay in the log.
    is_salvaged: bool,
}

impl Plan {
    pub(crate) fn new(log: Arc<dyn Log>, options: &PlanOptions) -> Result<Self> {
        let info = log.info();
        if !log.capabilities().can_plan() {
            return Err(info.refuse(Request::Recover));
        }
        let chosen = options.to.or(options.crash_at);
        let until = chosen.map_or(Ok(info.last_lsn), |lsn| within(&*log, lsn))?;
        let goal = match options.to {
            _ if options.from_backup => Goal::Backup,
            Some(_) => Goal::Rewind,
            None => Goal::Crash,
        };
        // Damage of unknown extent can follow the last record.
        let read_to = chosen.unwrap_or(Lsn::MAX);
        let (mut analysis, mut rules) = analyse(&*log, goal, until, read_to, options.salvage)?;
        if options.salvage {
            salvage::keep_overwritten_txns(&*log, &analysis, &mut rules)?;
        }
        let counted = StepCount::take(&*log, &rules)?;

        // Findings after a chosen crash point do not concern the plan.
        let is_reached = |finding: &&Finding| {
            chosen.is_none() || goal != Goal::Crash || finding.lsn.is_none_or(|lsn| lsn <= until)
        };
        let mut findings: Vec<Finding> = info.findings.iter().filter(is_reached).cloned().collect();
        findings.extend(info.harmless_damage.iter().map(|damage| damage.clone().into_warning()));
        findings.extend(rules.check_beginnings(&*log, &analysis));
        findings.extend(analysis.tracked.findings.iter().cloned());
        // Under redo, records lost in a doubtful tail may already have reached the data file.
        let tear = findings.iter().filter(|it| it.is(TORN_OR_DAMAGED) && !info.method.undoes());
        let newest_loss = analysis.tracked.damage.iter().chain(tear).filter_map(|it| it.lsn).max();
        let has_old_damage = !analysis.tracked.damage.is_empty();
        findings.extend(analysis.tracked.damage.drain(..).map(|damage| {
            if damage.last_lsn.is_none_or(|last| last >= rules.scan_from) {
                return damage;
            }
            let advice = if options.salvage {
                advice!["A salvage starts the log afresh, which drops its history. To keep that, leave out --salvage."]
            } else {
                advice!["Once recovered, ", [truncate "--compact"], " removes them."]
            };
            damage.adding("recovery does not need these records").into_warning().advising(advice)
        }));
        findings.extend(counted.findings);

        let has_errors = findings.iter().any(Finding::is_error);
        // A plan that damage blocks has no result.
        let has_result = options.crash_at.is_none() && (options.salvage || !has_errors);
        if has_result
            && let Some((check, data)) = log.capabilities().check_result.zip(options.data.as_ref())
        {
            findings.extend(check.check_result(data)?);
        }
        let has_errors = findings.iter().any(Finding::is_error);
        if let Some(data) = &options.data {
            let check = match options.data_check {
                _ if options.crash_at.is_some() => DataCheck::Skip,
                // The lost records may explain the data file's values, so a mismatch would prove
                // nothing.
                _ if has_errors => DataCheck::Skip,
                check => check,
            };
            let (log, reach) = (&*log, counted.reach);
            findings.extend(
                DataComparison { log, rules: &rules, analysis: &analysis, data, reach }
                    .run(check)?,
            );
        }
        findings.sort_by_key(|finding| finding.lsn);
        let mut findings = log.attributed(findings);

        let is_in_doubt = has_errors || findings.iter().any(|it| it.is(TORN_OR_DAMAGED));
        let mut loss = None;
        if options.salvage && is_in_doubt {
            let loss = loss.insert(Loss::assess(&*log, &analysis, &rules)?);
            if let Some((data, newest_loss)) = options.data.as_ref().zip(newest_loss) {
                loss.overwritten = overwritten::find(&*log, &rules, data, newest_loss)?;
            }
        } else {
            advice::subordinate(&mut findings);
        }
        let is_open =
            |id: &TxnId| goal == Goal::Crash && rules.discarded.get(id) == Some(&Fate::Unfinished);
        Ok(Self {
            aborts: analysis
                .tracked
                .unfinished
                .iter()
                .rev()
                .map(|txn| txn.id)
                .filter(is_open)
                .collect(),
            data: options.data.clone(),
            steps: counted.steps,
            loss,
            is_salvaged: options.salvage && (has_errors || has_old_damage),
            findings,
            rules,
            analysis,
            log,
        })
    }

    pub(crate) fn log(&self) -> &Arc<dyn Log> {
        &self.log
    }

    /// The file that the steps start from, if there is one.
    pub(crate) fn data(&self) -> Option<&Source> {
        self.data.as_ref()
    }

    /// The names that the log gives to byte ranges and transactions.
    pub fn catalog(&self) -> &Catalog {
        self.log.catalog()
    }

    /// The log's method.
    pub fn method(&self) -> Method {
        self.rules.method
    }

    /// The start of the last complete checkpoint.
    pub fn checkpoint(&self) -> Option<Lsn> {
        self.analysis.checkpoint.as_ref().map(|checkpoint| checkpoint.lsn)
    }

    /// The oldest record that recovery needs.
    pub fn scan_from(&self) -> Lsn {
        self.rules.scan_from
    }

    /// The oldest record that truncation keeps.
    pub fn keep_from(&self) -> Lsn {
        self.rules.keep_from
    }

    /// The last record that counts.
    pub fn last_lsn(&self) -> Lsn {
        self.rules.until
    }

    /// The transactions that get an ABORT, latest started first.
    pub fn aborts(&self) -> &[TxnId] {
        &self.aborts
    }

    /// How many steps the pass `op` takes.
    pub fn step_count(&self, op: Op) -> u64 {
        self.steps[op as usize]
    }

    /// What planning found, in order of LSN.
    pub fn findings(&self) -> &[Finding] {
        &self.findings
    }

    pub(super) fn add_findings(&mut self, findings: Vec<Finding>) {
        self.findings.extend(self.log.attributed(findings));
    }

    /// Whether the data file that it gives is known to be malformed.
    pub(crate) fn is_malformed(&self) -> bool {
        self.findings.iter().any(|finding| finding.cure.is_some())
    }

    /// What a salvage gives up, if it had to go past an error.
    pub fn loss(&self) -> Option<&Loss> {
        self.loss.as_ref()
    }

    /// The damage that a salvage put right without loss.
    pub fn mended(&self) -> &[Finding] {
        &self.log.info().mended
    }

    pub(crate) fn is_salvaged(&self) -> bool {
        self.is_salvaged
    }

    /// Whether the result is not the crashed data file's own, and so belongs in a new file.
    pub(crate) fn needs_output(&self) -> bool {
        self.rules.goal != Goal::Crash || self.rebuilds_data()
    }

    /// Whether the data file is missing, and the log holds all of it.
    pub(crate) fn rebuilds_data(&self) -> bool {
        let capabilities = self.log.capabilities();
        capabilities.recover.is_some() && capabilities.embedded_data.is_some()
    }

    /// Whether it is for a crash that did not happen.
    pub(crate) fn is_what_if(&self) -> bool {
        !self.needs_output() && self.rules.until < self.log.info().last_lsn
    }

    /// Whether the pass `op` undoes or redoes `record`.
    #[inline(always)]
    pub(crate) fn acts_on(&self, op: Op, record: &Record<'_>) -> bool {
        self.rules.acts_on(op, record)
    }

    /// Whether recovery would write anything.
    pub fn has_work(&self) -> bool {
        self.steps != [0, 0]
            || !self.aborts.is_empty()
            || self.is_salvaged
            || (self.log.info().needs_closing && self.rules.until == self.log.info().last_lsn)
    }

    /// Whether an error in the log stops recovery. Only a salvage goes on then.
    pub fn is_blocked(&self) -> bool {
        self.loss.is_none() && self.findings.iter().any(Finding::is_error)
    }

    /// The evidence that the data file is not the log's own, if there is any.
    pub fn wrong_data_file(&self) -> Option<&Finding> {
        self.findings.iter().find(|finding| finding.is(WRONG_DATA_FILE))
    }

    /// The records that the pass `op` reads; empty if there is no such pass.
    pub(crate) fn span(&self, op: Op) -> RangeInclusive<Lsn> {
        self.rules.span(op)
    }

    /// What the pass `op` does with `record`, which must have been read with its images.
    #[inline(always)]
    pub(crate) fn step<'a>(&self, op: Op, record: &Record<'a>) -> Option<Step<'a>> {
        self.rules.step(op, record)
    }

    /// A scan of the pass `op`, in its direction.
    pub(crate) fn pass(&self, op: Op) -> Scan<'_> {
        let (first, last) =
            if self.step_count(op) == 0 { (1, 0) } else { self.span(op).into_inner() };
        let scan = Scan::new(&*self.log).from(first).to(last);
        if op == Op::Undo { scan.backward() } else { scan }
    }

    /// Visits every step in order, until `visit` breaks.
    ///
    /// # Errors
    /// If the log cannot be read.
    pub fn for_each_step(&self, mut visit: impl FnMut(Step<'_>) -> ControlFlow<()>) -> Result<()> {
        let mut flow = ControlFlow::Continue(());
        for op in [Op::Undo, Op::Redo] {
            if flow.is_continue() {
                self.pass(op).run_here(|entry| {
                    if let Entry::Record(record) = entry
                        && let Some(step) = self.step(op, &record)
                    {
                        flow = visit(step);
                    }
                    Ok(flow)
                })?;
            }
        }
        Ok(())
    }
}

impl fmt::Debug for Plan {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        let mut plan = f.debug_struct("Plan");
        plan.field("scan_from", &self.scan_from()).field("steps", &self.steps);
        plan.field("aborts", &self.aborts).field("findings", &self.findings).finish_non_exhaustive()
    }
}

fn within(log: &dyn Log, lsn: Lsn) -> Result<Lsn> {
    let info = log.info();
    if (info.first_lsn - 1..=info.last_lsn).contains(&lsn) {
        return Ok(lsn);
    }
    let (lsn, holds) = (info.lsn(lsn), info.records_up_to(info.last_lsn));
    let message = format!("there is no LSN {lsn}: the log holds {holds}");
    Err(Error::new(
        ErrorKind::Refused,
        message,
        advice!["Choose one that ", [dump "--all"], " shows."],
    )
    .in_file(&info.path))
}

/// Analyses from the last complete checkpoint, and again from further back if that is needed.
fn analyse(
    log: &dyn Log,
    goal: Goal,
    until: Lsn,
    read_to: Lsn,
    whole: bool,
) -> Result<(Analysis, Rules)> {
    let checkpoints =
        if goal == Goal::Backup { Checkpoints::Ignored } else { Checkpoints::Trusted };
    let mut from = log.info().first_lsn;
    if !whole && goal != Goal::Backup {
        from = Analysis::starting_point(log, from, read_to)?.unwrap_or(from);
    }
    loop {
        let analysis = Analysis::between(log, from, read_to, checkpoints)?;
        let rules = Rules::new(log, &analysis, goal, until);
        if rules.analyse_from >= from {
            return Ok((analysis, rules));
        }
        from = rules.analyse_from;
    }
}
