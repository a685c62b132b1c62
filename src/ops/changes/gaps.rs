//! Warns of the stretches that are missing from the old part of a log.

use crate::error::Result;
use crate::logs::{Images, Log, Scan, go_on_if};
use crate::ops::inspect::last_stamp;
use crate::record::codes::HISTORY_GAP;
use crate::record::{Entry, Finding, Lsn, Time};
use crate::rows::{Coverage, Query};

/// Adds the gaps to `coverage`, and warns of each that lies within what `query` asks about. A question
/// with no start reaches back to its first answer, at `first_lsn`. A transaction that is chosen by name
/// has been found, and says for itself what it lacks.
pub fn report(
    log: &dyn Log,
    query: &Query,
    first_lsn: Lsn,
    coverage: &mut Coverage,
) -> Result<Vec<Finding>> {
    let has_start =
        *query.lsns.start() > 0 || query.times.as_ref().is_some_and(|it| *it.start() > i64::MIN);
    let start = if has_start { *query.lsns.start() } else { first_lsn };
    let mut warnings = Vec::new();
    // One large transaction can span hundreds of gaps, so no stretch is searched twice.
    let (mut before, mut searched_to, mut next) = (None, 0, (0, None));
    for gap in log.capabilities().rows.map(|rows| rows.gaps()).unwrap_or_default() {
        (before, searched_to) = (last_stamp(log, searched_to, gap.start)?.or(before), gap.start);
        if next.0 < gap.end {
            next = next_stamp(log, gap.end)?;
        }
        let (_, after) = next;
        (coverage.gaps, coverage.unbroken_from) = (coverage.gaps + 1, after);
        if !query.txns.is_empty() || gap.start > *query.lsns.end() || gap.end <= start {
            continue;
        }
        let is_apart = query.times.as_ref().is_some_and(|times| {
            before.is_some_and(|it| it.0.cast_signed() > *times.end())
                || after.is_some_and(|it| it.0.cast_signed() < *times.start())
        });
        let when = match (before, after) {
            _ if is_apart => continue,
            (Some(before), Some(after)) => format!("between {before} and {after}"),
            (None, Some(after)) => format!("before {after}"),
            (Some(before), None) => format!("after {before}"),
            (None, None) => "here".into(),
        };
        let message = format!("part of the old log is gone, so commits {when} may be missing");
        let warning = HISTORY_GAP.says(message).at_lsn(gap.start);
        warnings.push(Finding { last_lsn: Some(gap.end - 1), ..warning });
    }
    Ok(warnings)
}

/// That of the first transaction to end from `first` on, with its LSN, which is the highest if none does.
fn next_stamp(log: &dyn Log, first: Lsn) -> Result<(Lsn, Option<Time>)> {
    let mut found = (Lsn::MAX, None);
    Scan::new(log).from(first).images(Images::Optional).run(|entry| {
        // A checkpoint bears the time at which it began, which may lie before the gap.
        if let Entry::Record(record) = entry
            && record.time.is_some()
            && record.body.txn().is_some()
        {
            found = (record.lsn, record.time);
        }
        go_on_if(found.1.is_none())
    })?;
    Ok(found)
}
