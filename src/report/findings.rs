//! Findings, the same in every report.

use serde::ser::{Serialize, SerializeMap, Serializer};
use serde_json::{Value, json};

use super::{Out, Tone};
use crate::record::{Finding, Severity};

impl Serialize for Finding {
    fn serialize<S: Serializer>(&self, serializer: S) -> Result<S::Ok, S::Error> {
        let mut map = serializer.serialize_map(None)?;
        map.serialize_entry("code", self.code)?;
        map.serialize_entry("severity", self.severity.name())?;
        if let Some(file) = &self.file {
            map.serialize_entry("file", &file.to_string_lossy())?;
        }
        let place = [
            ("lsn", self.lsn),
            ("last_lsn", self.last_lsn),
            ("offset", self.offset),
            ("length", self.length),
        ];
        for (name, number) in place {
            if let Some(number) = number {
                map.serialize_entry(name, &number)?;
            }
        }
        if !self.transactions.is_empty() {
            map.serialize_entry("transactions", &self.transactions)?;
        }
        map.serialize_entry("message", &self.message)?;
        map.serialize_entry("advice", self.advice)?;
        map.end()
    }
}

/// Lists `findings` as text, giving a piece of advice once for a run of findings that share it.
pub fn write_text(out: &mut Out, findings: &[Finding]) {
    for run in findings.chunk_by(|one, next| one.advice == next.advice) {
        for finding in run {
            let tone = match finding.severity {
                Severity::Error => Tone::Bad,
                Severity::Warning => Tone::Doubtful,
                Severity::Note => Tone::Strong,
            };
            let label = out.paint(tone, format!("{}[{}]", finding.severity.name(), finding.code));
            out.line(finding.sentence(&label));
        }
        out.line(format_args!("  {}", out.advice(run[0].typed_advice())));
    }
}

/// Writes `findings` to standard error, for a command whose output is a list of something else.
pub fn note_all(out: &mut Out, findings: &[Finding]) {
    findings.chunks(1).for_each(|one| note_runs(out, one));
}

/// As [`note_all`], giving a piece of advice once for a run of findings that share it.
pub fn note_runs(out: &mut Out, findings: &[Finding]) {
    for (place, finding) in findings.iter().enumerate() {
        let label = format!("{}[{}]", finding.severity.name(), finding.code);
        let advice = match findings.get(place + 1).is_some_and(|next| next.advice == finding.advice)
        {
            true => String::new(),
            false => format!(" {}", out.advice(finding.typed_advice())),
        };
        out.note(format_args!("{}{advice}", finding.sentence(&label)));
    }
}

/// `findings` for JSON or YAML, with the same advice as in text.
pub fn document(out: &Out, findings: &[Finding]) -> Value {
    let describe = |finding: &Finding| {
        let mut described = json!(finding);
        described["advice"] = out.advice(finding.typed_advice()).into();
        described
    };
    findings.iter().map(describe).collect()
}

/// Lists faults that need nothing more, so without their advice.
pub fn write_mended(out: &mut Out, findings: &[Finding]) {
    for finding in findings {
        out.line(format_args!("  {}", finding.sentence(finding.code)));
    }
}
