//! The reports of `repair` and `revert`.

use std::path::Path;

use serde_json::json;

use super::{Mode, Out, OutputFormat, Tone, findings};
use crate::repair::Repair;
use crate::rescue::Reverted;
use crate::verify::Status;
use crate::{escape, words};

pub fn write(out: &mut Out, format: OutputFormat, mode: Mode, repair: &Repair) {
    if format != OutputFormat::Text {
        let document = json!({
            "dry_run": mode == Mode::DryRun,
            "mended": repair.mended,
            "remaining": repair.remaining,
            "rescue": repair.rescue.as_deref().map(Path::to_string_lossy),
            "status": repair.status.name(),
        });
        return out.document(format, &document);
    }
    let file = escape::path(&repair.path);
    if repair.mended.is_empty() {
        out.line(format_args!("{file}: there is nothing that can be mended without loss."));
    } else {
        let mended = out.paint(Tone::Good, mode.choose("would mend", "mended"));
        out.line(format_args!(
            "{file}: {mended} {}.",
            words::count(repair.mended.len() as u64, "fault")
        ));
        findings::write_mended(out, &repair.mended);
    }
    if !repair.remaining.is_empty() {
        out.line(out.paint(Tone::Bad, "Beyond repair:"));
        findings::write_text(out, &repair.remaining);
    }
    write_way_back(out, repair.rescue.as_deref());
    match (mode, repair.status) {
        (Mode::DryRun, _) => out.line("Dry run: nothing was changed."),
        (Mode::Real, Status::Clean) => out.line("The log is clean."),
        (Mode::Real, Status::NeedsRecovery) => out.line(format_args!(
            "The log is sound, and needs recovery: walmend recover {}",
            escape::shell_word(&repair.path)
        )),
        (Mode::Real, Status::Damaged) => {}
    }
}

pub fn write_way_back(out: &mut Out, rescue: Option<&Path>) {
    if let Some(rescue) = rescue {
        out.line(format_args!(
            "To put everything back: walmend revert {}",
            escape::shell_word(rescue)
        ));
    }
}

pub fn write_reverted(out: &mut Out, format: OutputFormat, rescue: &Path, files: &[Reverted]) {
    if format != OutputFormat::Text {
        let describe = |file: &Reverted| json!({ "file": file.path.to_string_lossy(), "restored": file.restored });
        let files: Vec<_> = files.iter().map(describe).collect();
        return out
            .document(format, &json!({ "rescue": rescue.to_string_lossy(), "files": files }));
    }
    for file in files {
        let state = if file.restored { "put back, byte for byte" } else { "already as it was" };
        out.line(format_args!("{}: {state}.", escape::path(&file.path)));
    }
    out.line(format_args!("{} has done its work, and can be deleted.", escape::path(rescue)));
}
