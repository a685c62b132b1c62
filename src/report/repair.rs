//! The reports of `repair` and `revert`.

use std::path::Path;

use serde_json::json;

use super::{Mode, Out, OutputFormat, Tone, files, findings};
use crate::advice::command;
use crate::ops::recovery::Outcome;
use crate::ops::repair::Repair;
use crate::ops::rescue::{Reversal, Reverted};
use crate::ops::verify::Status;
use crate::record::caveats;
use crate::{escape, words};

pub fn write(out: &mut Out, format: OutputFormat, mode: Mode, repair: &Repair) {
    let caveats = [repair.doubts.clone(), caveats(&repair.outcome.changes)].concat();
    if format != OutputFormat::Text {
        let document = json!({
            "dry_run": mode == Mode::DryRun,
            "mended": repair.mended,
            "remaining": findings::document(out, &repair.remaining),
            "rescue": repair.outcome.rescue_file().map(Path::to_string_lossy),
            "status": repair.status.name(),
            "findings": findings::document(out, &caveats),
            "files": files::document(&repair.outcome.changes),
            "way_back": files::way_back_document(&repair.outcome),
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
    findings::write_text(out, &caveats);
    files::write_text(out, &repair.outcome.changes);
    files::write_way_back(out, &repair.outcome);
    match (mode, repair.status) {
        (Mode::DryRun, _) => out.line("Dry run: nothing was changed."),
        (Mode::Real, Status::Clean) => out.line("The log is clean."),
        (Mode::Real, Status::NeedsRecovery) if repair.has_forecast => out.line(format_args!(
            "{}. To see what the server will do with it: {}",
            if repair.doubts.is_empty() {
                "The log is sound"
            } else {
                "The log may still be damaged"
            },
            (out.complete_command)(command!(recover "--dry-run"))
        )),
        (Mode::Real, Status::NeedsRecovery) => out.line(format_args!(
            "The log is sound, and needs recovery: walmend recover {}",
            escape::shell_word(&repair.path)
        )),
        (Mode::Real, Status::Damaged) => {}
    }
}

pub fn write_reverted(out: &mut Out, format: OutputFormat, rescue: &Path, done: &Reversal) {
    let rest = Outcome { way_back: done.earlier.clone(), ..Outcome::default() };
    if format != OutputFormat::Text {
        let describe = |file: &Reverted| json!({ "file": file.path.to_string_lossy(), "restored": file.restored });
        let document = json!({
            "rescue": rescue.to_string_lossy(),
            "files": done.files.iter().map(describe).collect::<Vec<_>>(),
            "findings": done.findings,
            "way_back": files::way_back_document(&rest),
        });
        return out.document(format, &document);
    }
    for file in &done.files {
        let state = match (file.restored, file.was_created) {
            (true, true) => "removed, since the repair had made it",
            (true, false) => "put back, byte for byte",
            (false, _) => "already as it was",
        };
        out.line(format_args!("{}: {state}.", escape::path(&file.path)));
    }
    findings::write_text(out, &done.findings);
    let link = done.link.as_ref().map(|link| format!(" So can {}.", escape::path(link)));
    let (rescue, link) = (escape::path(rescue), link.unwrap_or_default());
    out.line(format_args!("{rescue} has done its work, and can be deleted.{link}"));
    if let Some(command) = rest.revert_command() {
        out.line(format_args!(
            "The files are as an interrupted run left them, or an earlier part of the same run. To go all the way back: {command}"
        ));
    }
}
