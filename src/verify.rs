//! Checks every byte and the order of every record of a log. It cannot write.

use crate::disk::Source;
use crate::error::Result;
use crate::format::{Format, Images, Log, Role, Scan, go_on_if};
use crate::record::{Entry, Finding, Findings, Lsn};
use crate::recovery::codes::{NEEDS_REDO, UNFINISHED, WRONG_DATA_FILE};
use crate::recovery::{
    Analysis, Checkpoints, Comparison, DataCheck, ElementCheck, Goal, Op, Script, Tracker, advice,
    missing_data,
};

/// The verdict on a log.
#[derive(Debug, Clone, Copy, PartialEq, Eq, Hash)]
#[non_exhaustive]
pub enum Status {
    /// There is nothing to recover.
    Clean,
    /// An ordinary crash: there is work to undo, redo or abort, or a torn tail.
    NeedsRecovery,
    /// The log is damaged, or breaks its method's rules.
    Damaged,
}

impl Status {
    /// The name used in JSON.
    pub fn name(self) -> &'static str {
        match self {
            Self::Clean => "clean",
            Self::NeedsRecovery => "needs-recovery",
            Self::Damaged => "damaged",
        }
    }
}

/// How far the checks reach that need state for each element.
#[derive(Debug, Clone, Copy, PartialEq, Eq, Default)]
#[non_exhaustive]
pub enum Depth {
    /// Over what recovery would read.
    #[default]
    Needed,
    /// Over the whole log.
    Everything,
}

/// What checking a whole log found.
#[derive(Debug, Clone)]
#[non_exhaustive]
pub struct Verdict {
    /// What it comes to.
    pub status: Status,
    /// How many records are sound.
    pub records: u64,
    /// The oldest record that recovery needs.
    pub scan_from: Lsn,
    /// In order of LSN.
    pub findings: Vec<Finding>,
}

impl Verdict {
    /// The evidence that the data file is not the log's own, if there is any.
    pub fn wrong_data_file(&self) -> Option<&Finding> {
        self.findings.iter().find(|finding| finding.is(WRONG_DATA_FILE))
    }
}

/// Checks `log`, and `data` against it.
pub fn verify(log: &dyn Log, data: Option<&Source>, depth: Depth) -> Result<Verdict> {
    let info = log.info();
    let (mut analysis, elements) = read_through(log, depth)?;
    let script = Script::new(log, &analysis, Goal::Crash, info.last_lsn);
    let mut findings = [&info.harmless_damage[..], &info.findings].concat();
    findings.append(&mut analysis.damage);
    findings.append(&mut analysis.findings);
    findings.extend(match elements {
        Some(findings) => findings,
        None => check_elements(log, script.scan_from)?,
    });

    let mut pending = Vec::new();
    if info.role == Role::Live {
        findings.extend(script.check_beginnings(log, &analysis));
        pending = pending_work(log, &analysis, &script)?;
    }
    let has_work = !pending.is_empty() || (info.role == Role::Live && info.needs_closing);
    if let Some(data) = data.filter(|_| !findings.iter().any(Finding::is_error)) {
        findings.extend(log.check_result(data)?);
    }
    let is_damaged = findings.iter().any(Finding::is_error);
    if info.format == Format::Text {
        let advice = "`walmend recover --dry-run` shows what recovery would do.";
        pending.iter_mut().for_each(|note| note.advice = advice);
    }
    findings.extend(missing_data(log, data).filter(|_| info.role == Role::Live));
    findings.extend(pending);
    if let Some(data) = data.filter(|_| has_work && !is_damaged) {
        let comparison = Comparison { log, script: &script, analysis: &analysis, data, reach: 0 };
        findings.extend(comparison.run(DataCheck::Full)?);
    }
    findings.sort_by_key(|finding| finding.lsn);
    advice::subordinate(&mut findings);
    let findings = log.with_files(findings);
    let status = match (is_damaged, has_work) {
        (true, _) => Status::Damaged,
        (false, true) => Status::NeedsRecovery,
        (false, false) => Status::Clean,
    };
    Ok(Verdict { status, records: analysis.records, scan_from: script.scan_from, findings })
}

/// Analyses the whole log. Until a checkpoint shows that recovery may not need all of it, the same
/// pass also checks elements; if it did so to the end, it gives what that found.
fn read_through(log: &dyn Log, depth: Depth) -> Result<(Analysis, Option<Vec<Finding>>)> {
    let info = log.info();
    let mut tracker = Tracker::new(log, info.first_lsn, Checkpoints::Trusted);
    let has_elements = info.has_elements() && info.role != Role::Rescue;
    // A glance at the last sixteenth can spare the check of all that precedes a lone checkpoint.
    let recent = info.last_lsn - (info.last_lsn + 1 - info.first_lsn) / 16;
    let checks_now = has_elements
        && (depth == Depth::Everything
            || Analysis::starting_point(log, recent, Lsn::MAX)?.is_none());
    let mut elements = checks_now.then(|| ElementCheck::new(log.catalog()));
    let images = if checks_now { Images::Needed } else { Images::Optional };
    Scan::new(log).images(images).for_each_chunk(|entries| {
        tracker.visit(&entries)?;
        elements.take_if(|_| depth == Depth::Needed && tracker.has_checkpoint());
        elements.iter_mut().for_each(|check| check.visit(&entries));
        Ok(())
    })?;
    let found = if has_elements { elements.map(ElementCheck::finish) } else { Some(Vec::new()) };
    Ok((tracker.finish(), found))
}

fn check_elements(log: &dyn Log, first: Lsn) -> Result<Vec<Finding>> {
    let mut check = ElementCheck::new(log.catalog());
    Scan::new(log).from(first).for_each_chunk(|entries| {
        check.visit(&entries);
        Ok(())
    })?;
    Ok(check.finish())
}

/// A note for each unfinished transaction, and one for the first record to redo.
fn pending_work(log: &dyn Log, analysis: &Analysis, script: &Script) -> Result<Vec<Finding>> {
    let mut notes = Findings::default();
    for txn in &analysis.unfinished {
        notes.push_with(UNFINISHED, || {
            let name = log.catalog().txn_name(txn.id);
            let note = UNFINISHED.says(format!("{name} has neither COMMIT nor ABORT"));
            Finding { offset: txn.offset, ..note.at_lsn(txn.first_lsn).affecting([name]) }
        });
    }
    let (first, last) = script.span(Op::Redo).into_inner();
    Scan::new(log).from(first).to(last).images(Images::Optional).run(|entry| match entry {
        Entry::Record(record) if script.acts_on(Op::Redo, &record) => {
            let message = "committed changes from here on may not be in the data file yet";
            notes.push(NEEDS_REDO.says(message).at_record(&record));
            go_on_if(false)
        }
        _ => go_on_if(true),
    })?;
    Ok(notes.into_vec())
}
