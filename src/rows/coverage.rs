//! How far back a log reaches.

use std::path::PathBuf;

use super::{Query, Transaction};
use crate::advice::FixedAdvice;
use crate::record::codes::BEFORE_THE_LOG;
use crate::record::{Fate, Finding, Lsn, Time};

/// The commits that a log still holds, whichever of them were chosen.
#[derive(Debug, Clone, Copy, Default)]
pub struct Coverage {
    /// Whether a database was named that has no log at all.
    pub has_no_log: bool,
    pub commits: u64,
    /// The first and the last.
    pub span: Option<[Transaction; 2]>,
    /// Where older changes are. `None` if the log reaches back to the creation of its database.
    pub older: Option<FixedAdvice>,
    /// How many stretches are missing from it, although it is not damaged.
    pub gaps: u64,
    /// The first time after the last of those.
    pub unbroken_from: Option<Time>,
}

/// The copy that the user should make of a log, before its server writes over it.
#[derive(Debug, Clone)]
pub struct UrgentCopy {
    /// Whole sentences, but for the first capital.
    pub reason: &'static str,
    /// For a POSIX shell.
    pub command: String,
    /// In bytes.
    pub size: u64,
    /// Where the command puts it.
    pub copy: PathBuf,
    /// What `--data` must name when the copy is read.
    pub data: PathBuf,
}

impl Coverage {
    #[inline]
    pub(super) fn add(&mut self, transaction: &Transaction) {
        if transaction.fate == Fate::Committed {
            self.commits += 1;
            self.span.get_or_insert([*transaction; 2])[1] = *transaction;
        }
    }

    /// Warns if `query` asks about a time before the first commit, or a place before `first_lsn`.
    pub fn warning(&self, query: &Query, first_lsn: Lsn) -> Option<Finding> {
        let (older, first) = (self.older?, self.span.map(|[first, _]| first));
        // A question with only an end reaches back without limit, and wants a warning only if all of
        // it lies before the log.
        let asked = query.times.as_ref().map(|times| match *times.start() {
            i64::MIN => ("--until", *times.end()),
            since => ("--since", since),
        });
        let message = match (asked, first.and_then(|first| first.time)) {
            (Some((flag, asked)), Some(oldest)) if asked < oldest.0.cast_signed() => {
                format!("{flag} reaches before the log, whose oldest commit is from {oldest}")
            }
            (Some((flag, _)), None) => {
                format!("{flag} reaches before the log, which holds no commit")
            }
            _ if (1..first_lsn).contains(query.lsns.start()) => {
                "--from reaches before the log's first record".into()
            }
            _ if *query.lsns.end() < first_lsn => "--to lies before the log's first record".into(),
            _ => return None,
        };
        Some(BEFORE_THE_LOG.says(message).advising(older))
    }
}
