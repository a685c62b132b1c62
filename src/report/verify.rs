//! The report of `verify`.

use serde_json::json;

use super::{Out, OutputFormat, Tone, findings};
use crate::format::{Format, LogInfo};
use crate::verify::{Status, Verdict};
use crate::{escape, words};

pub fn write(out: &mut Out, format: OutputFormat, info: &LogInfo, verdict: &Verdict) {
    if format != OutputFormat::Text {
        let document = json!({
            "file": info.path.to_string_lossy(),
            "format": info.format.name(),
            "method": info.method.name(),
            "status": verdict.status.name(),
            "records": verdict.records,
            "findings": verdict.findings,
        });
        return out.document(format, &document);
    }
    let status = match verdict.status {
        Status::Clean => out.paint(Tone::Good, "clean"),
        Status::NeedsRecovery => out.paint(Tone::Doubtful, "needs recovery"),
        Status::Damaged => out.paint(Tone::Bad, "damaged"),
    };
    out.line(format_args!(
        "{}: {status} ({}, {}, {})",
        escape::path(&info.path),
        info.format.name(),
        info.method,
        words::count(verdict.records, "record"),
    ));
    findings::write_text(out, &verdict.findings);
    if verdict.status == Status::NeedsRecovery && verdict.wrong_data_file().is_none() {
        let mut command = format!("walmend recover --dry-run {}", escape::shell_word(&info.path));
        if info.format == Format::Text {
            command += &format!(" --method {}", info.method);
        }
        out.line(format_args!("This is an ordinary crash. To see the plan: {command}"));
    }
}
