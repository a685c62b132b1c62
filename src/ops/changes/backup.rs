//! Where the changes are the difference from a backup, there is no log, and only one transaction.

use crate::advice::{FixedAdvice, advice};
use crate::error::{Error, ErrorKind, Result};
use crate::logs::Log;
use crate::record::codes::{INCOMPLETE_CHANGES, MISSING_PARENTS, PARTIAL_TRANSACTION};
use crate::record::{Code, Finding};
use crate::rows::Transaction;

const LOOK_ELSEWHERE: FixedAdvice = advice![
    "There may be more than is shown. ",
    [changes "--stale"],
    " looks for deleted rows that are still in the files, and --from-backup OLD compares the database with an older copy."
];

/// In place of advice that speaks of transactions, or that sends the user to a backup.
const ADVICE: [(Code, FixedAdvice); 2] = [
    (
        INCOMPLETE_CHANGES,
        advice![
            "There may be more than is shown. A row that cannot be read is never taken for a deleted one. If the backup is at fault, try another."
        ],
    ),
    (
        MISSING_PARENTS,
        advice![
            "If those were deleted too, add their table with --table, and leave out --contains."
        ],
    ),
];

pub fn is_against_backup(log: &dyn Log) -> bool {
    log.capabilities().rows.is_some()
        && log.catalog().given_name(Transaction::OUTSIDE_THE_LOG).is_some()
}

pub fn check_txns(log: &dyn Log, names: &[String]) -> Result<()> {
    if names.iter().all(|name| log.catalog().txn_named(name) == Some(Transaction::OUTSIDE_THE_LOG))
    {
        return Ok(());
    }
    let message = "with --from-backup there is only one transaction, which is called backup";
    Err(Error::new(ErrorKind::Usage, message, "Leave out --txn, or leave out --from-backup."))
}

/// Fits the advice of the findings that all engines share to whether a backup is, or could be, compared.
pub fn reword(log: &dyn Log, findings: &mut Vec<Finding>) {
    if !is_against_backup(log) {
        // A server's backup only lends pages to its log.
        let can_compare = log.info().driver.takes_backup && log.capabilities().forecast.is_none();
        let gaps = findings.iter_mut().filter(|it| can_compare && it.is(INCOMPLETE_CHANGES));
        return gaps.for_each(|finding| finding.advise(LOOK_ELSEWHERE));
    }
    without_transactions(findings);
}

/// Rewords `findings` for changes that are not those of a log.
pub fn without_transactions(findings: &mut Vec<Finding>) {
    // To leave out the other changes is the very purpose of a filter here.
    findings.retain(|finding| !finding.is(PARTIAL_TRANSACTION));
    for (code, advice) in ADVICE {
        findings.iter_mut().filter(|it| it.is(code)).for_each(|finding| finding.advise(advice));
    }
}
