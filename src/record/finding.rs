//! What a check found, as a value that callers judge.

use std::fmt;
use std::ops::Range;
use std::path::{Path, PathBuf};

use super::{Lsn, LsnNotation, Record};
use crate::advice::FixedAdvice;
use crate::{escape, words};

/// How much a finding matters.
#[derive(Debug, Clone, Copy, PartialEq, Eq, PartialOrd, Ord, Hash)]
#[non_exhaustive]
pub enum Severity {
    /// Ordinary, such as the traces of a crash.
    Note,
    /// Suspicious, but recovery is still well defined.
    Warning,
    /// Damage, or a broken rule of the log's method.
    Error,
}

impl Severity {
    /// The name used in JSON.
    pub fn name(self) -> &'static str {
        match self {
            Self::Note => "note",
            Self::Warning => "warning",
            Self::Error => "error",
        }
    }
}

/// A kind of finding. Each format defines its own beside its reader; `docs/findings.md` lists all.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub struct Code {
    pub name: &'static str,
    pub severity: Severity,
    pub advice: FixedAdvice,
}

impl Code {
    pub const fn note(name: &'static str, advice: FixedAdvice) -> Self {
        Self { name, severity: Severity::Note, advice }
    }

    pub const fn warning(name: &'static str, advice: FixedAdvice) -> Self {
        Self { name, severity: Severity::Warning, advice }
    }

    pub const fn error(name: &'static str, advice: FixedAdvice) -> Self {
        Self { name, severity: Severity::Error, advice }
    }

    /// A finding of this kind. `message` is a clause with no full stop, and is escaped here.
    pub fn says(self, message: impl AsRef<str>) -> Finding {
        Finding {
            code: self.name,
            severity: self.severity,
            file: None,
            lsn: None,
            last_lsn: None,
            offset: None,
            length: None,
            transactions: Vec::new(),
            message: escape::text(message.as_ref()).into_owned(),
            advice: self.advice.text,
            typed_advice: self.advice,
            cure: None,
            lost_records: 0,
            lsn_notation: LsnNotation::Decimal,
        }
    }
}

/// Something that a check found in a log, with its place and what to do about it.
#[derive(Debug, Clone, PartialEq, Eq)]
#[non_exhaustive]
pub struct Finding {
    /// A stable name for the kind of finding, such as `torn-tail`.
    pub code: &'static str,
    /// How much it matters.
    pub severity: Severity,
    /// The file that it is about. Every finding that the library gives out has one.
    pub file: Option<PathBuf>,
    /// The record concerned, or the first one lost.
    pub lsn: Option<Lsn>,
    /// The last record lost, where damage cost a known number of them.
    pub last_lsn: Option<Lsn>,
    /// Where in the log file the bytes concerned start.
    pub offset: Option<u64>,
    /// How many bytes are concerned.
    pub length: Option<u64>,
    /// The names of the transactions affected.
    pub transactions: Vec<String>,
    /// What was found. It is safe to show in a terminal.
    pub message: String,
    /// What to do next.
    pub advice: &'static str,
    pub(crate) typed_advice: FixedAdvice,
    /// Set if the data file that recovery gives is malformed: the advice for once it is written.
    pub(crate) cure: Option<&'static FixedAdvice>,
    /// How many records the damage is known to have destroyed.
    pub(crate) lost_records: u64,
    pub(crate) lsn_notation: LsnNotation,
}

impl Finding {
    /// Names the file that the finding is about, unless it already names one.
    pub(crate) fn in_file(mut self, path: &Path) -> Self {
        self.file.get_or_insert_with(|| path.to_owned());
        self
    }

    pub(crate) fn at_lsn(mut self, lsn: Lsn) -> Self {
        self.lsn = Some(lsn);
        self
    }

    pub(crate) fn at_record(self, record: &Record<'_>) -> Self {
        self.at_lsn(record.lsn).at_bytes(record.offset..record.offset + u64::from(record.length))
    }

    pub(crate) fn at_bytes(mut self, bytes: Range<u64>) -> Self {
        self.offset = Some(bytes.start);
        self.length = Some(bytes.end.saturating_sub(bytes.start));
        self
    }

    /// Places the finding on `lost`, in a log with dense LSNs. It is empty if the extent is unknown.
    pub(crate) fn losing(mut self, lost: Range<Lsn>) -> Self {
        self.last_lsn = (!lost.is_empty()).then(|| lost.end - 1);
        self.lost_records = lost.end.saturating_sub(lost.start);
        self.at_lsn(lost.start)
    }

    pub(crate) fn affecting(mut self, names: impl IntoIterator<Item = impl Into<String>>) -> Self {
        self.transactions.extend(names.into_iter().map(Into::into));
        self
    }

    /// The same finding, with advice that fits the situation better.
    pub(crate) fn advising(mut self, advice: FixedAdvice) -> Self {
        self.advise(advice);
        self
    }

    pub(crate) fn advise(&mut self, advice: FixedAdvice) {
        (self.advice, self.typed_advice) = (advice.text, advice);
    }

    /// Its advice in parts. The public field has the last word, since anyone may set it.
    pub(crate) fn typed_advice(&self) -> FixedAdvice {
        match self.typed_advice {
            typed if typed.text == self.advice => typed,
            _ => FixedAdvice::plain(self.advice),
        }
    }

    /// The same finding with one more clause.
    pub(crate) fn adding(mut self, clause: impl AsRef<str>) -> Self {
        self.message = format!("{}; {}", self.message, escape::text(clause.as_ref()));
        self
    }

    /// The same finding, for a command that it does not stop.
    pub(crate) fn into_warning(self) -> Self {
        Self { severity: self.severity.min(Severity::Warning), ..self }
    }

    pub(crate) fn is(&self, code: Code) -> bool {
        self.code == code.name
    }

    /// Whether it is damage or a broken rule.
    pub fn is_error(&self) -> bool {
        self.severity == Severity::Error
    }

    /// "FILE: `label` at PLACE: MESSAGE.", less the parts that it does not have.
    pub(crate) fn sentence(&self, label: &str) -> String {
        let file = self.file.as_ref().map(|file| escape::path(file) + ": ").unwrap_or_default();
        let place = self.place();
        let at = if place.is_empty() { "" } else { " at " };
        format!("{file}{label}{at}{place}: {}.", self.message)
    }

    /// Its LSNs and bytes in words; empty if it has no place.
    pub(crate) fn place(&self) -> String {
        let lsns = self.lsn.map(|lsn| self.lsn_notation.range(lsn, self.last_lsn.unwrap_or(lsn)));
        let bytes = self.offset.map(|offset| match self.length {
            Some(length) if length > 1 => format!("bytes {offset} to {}", offset + length - 1),
            _ => format!("byte {offset}"),
        });
        lsns.into_iter().chain(bytes).collect::<Vec<_>>().join(", ")
    }
}

impl fmt::Display for Finding {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        let label = format!("{}[{}]", self.severity.name(), self.code);
        write!(f, "{} {}", self.sentence(&label), self.advice)
    }
}

/// Collects findings in bounded memory: past a cap for each code it only counts them.
#[derive(Debug, Clone, Default)]
pub struct Findings {
    kept: Vec<Finding>,
    counts: Vec<(Code, u64)>,
}

impl Findings {
    const KEPT_PER_CODE: u64 = 1000;

    pub fn push(&mut self, finding: Finding) {
        let code =
            Code { name: finding.code, severity: finding.severity, advice: finding.typed_advice() };
        self.push_with(code, || finding);
    }

    /// As [`Self::push`], but builds the finding only if it will be kept.
    pub fn push_with(&mut self, code: Code, build: impl FnOnce() -> Finding) {
        let index =
            self.counts.iter().position(|(seen, _)| seen.name == code.name).unwrap_or_else(|| {
                self.counts.push((code, 0));
                self.counts.len() - 1
            });
        self.counts[index].1 += 1;
        if self.counts[index].1 <= Self::KEPT_PER_CODE {
            self.kept.push(build());
        }
    }

    /// The findings kept, then one more for each code that overflowed, saying by how many.
    pub fn into_vec(mut self) -> Vec<Finding> {
        for (code, count) in self.counts {
            if count > Self::KEPT_PER_CODE {
                let more = words::count(count - Self::KEPT_PER_CODE, "more finding");
                let first = self.kept.iter().find(|kept| kept.is(code));
                let file = first.and_then(|first| first.file.clone());
                self.kept.push(Finding {
                    file,
                    ..code.says(format!("{more} of this kind, not listed"))
                });
            }
        }
        self.kept
    }
}

impl Extend<Finding> for Findings {
    fn extend<I: IntoIterator<Item = Finding>>(&mut self, findings: I) {
        for finding in findings {
            self.push(finding);
        }
    }
}
