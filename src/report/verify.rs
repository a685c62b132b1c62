//! The report of `verify`.

use serde_json::json;

use super::worded::{TextReport, add_fields};
use super::{Mode, Out, OutputFormat, Tone, findings};
use crate::advice::command;
use crate::logs::{Log, Role};
use crate::ops::verify::{Status, Verdict};
use crate::record::Severity;
use crate::record::codes::IN_USE;
use crate::{escape, words};

pub fn write(out: &mut Out, format: OutputFormat, log: &dyn Log, verdict: &Verdict) {
    let info = log.info();
    if format != OutputFormat::Text {
        let mut document = json!({
            "file": info.path.to_string_lossy(),
            "format": info.driver.format.name(),
            "method": info.method.name(),
            "status": verdict.status.name(),
            "records": verdict.records,
            "findings": findings::document(out, &verdict.findings),
        });
        if let Some(appendix) = &verdict.appendix {
            add_fields(&mut document, appendix.fields(&(), log));
        }
        return out.document(format, &document);
    }
    let is_live = verdict.findings.iter().any(|finding| finding.is(IN_USE));
    let has_other_warning =
        verdict.findings.iter().any(|it| it.severity == Severity::Warning && !it.is(IN_USE));
    let is_mismatched = verdict.wrong_data_file().is_some();
    let status = match verdict.status {
        _ if is_mismatched => out.paint(Tone::Bad, "wrong data file"),
        Status::NeedsRecovery if is_live => out.paint(Tone::Doubtful, "in use"),
        Status::Clean if is_live && has_other_warning => out.paint(Tone::Doubtful, "in use"),
        Status::Clean => out.paint(Tone::Good, "clean"),
        Status::NeedsRecovery => out.paint(Tone::Doubtful, "needs recovery"),
        Status::Damaged => out.paint(Tone::Bad, "damaged"),
    };
    let role = match info.role {
        Role::Rescue => "rescue file, ",
        Role::Live | Role::Archive => "",
    };
    out.line(format_args!(
        "{}: {status} ({role}{}, {}, {})",
        escape::path(&info.path),
        info.driver.format.name(),
        info.method,
        words::count(verdict.records, "record"),
    ));
    findings::write_text(out, &verdict.findings);
    if let Some(appendix) = &verdict.appendix {
        appendix.write_text(&(), log, &mut TextReport { out, mode: Mode::DryRun, lists_all: true });
    }
    if verdict.status == Status::NeedsRecovery && !is_live && !is_mismatched {
        let is_ordinary = verdict.findings.iter().all(|it| it.severity == Severity::Note);
        let lead =
            if is_ordinary { "This is an ordinary crash" } else { "Read the warnings first" };
        let command = (out.complete_command)(command!(recover "--dry-run"));
        match log.capabilities().can_preview() {
            true => out.line(format_args!("{lead}. To see the plan: {command}")),
            false => out.line(format_args!("{lead}.")),
        }
    }
}
