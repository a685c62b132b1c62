//! The report of `truncate` on a log of many files.

use serde_json::json;

use super::{Mode, Out, OutputFormat, findings};
use crate::format::LogInfo;
use crate::format::engine::{Holder, OldFile};
use crate::old_files::Clearance;
use crate::{escape, words};

pub fn write(out: &mut Out, format: OutputFormat, mode: Mode, info: &LogInfo, done: &Clearance) {
    if format != OutputFormat::Text {
        return out.document(format, &document(out, mode, done));
    }
    let old = &done.old;
    findings::write_text(out, &old.findings);
    out.line(format_args!(
        "{}: recovery needs the log from LSN {} on. Before that: {}.",
        escape::path(&old.folder),
        info.lsn(old.keep_from),
        amount(old.files.iter()),
    ));
    for run in old.files.chunk_by(|one, next| one.holders == next.holders) {
        let name =
            |file: &OldFile| escape::path(file.path.file_name().unwrap_or_default().as_ref());
        let names = match run {
            [first, .., last] => format!("{} to {}", name(first), name(last)),
            _ => name(&run[0]),
        };
        let holders = words::list(run[0].holders.iter().map(holder_name));
        let state =
            if holders.is_empty() { "free".to_owned() } else { format!("held by {holders}") };
        out.line(format_args!("  {names}  {}, {state}", amount(run.iter())));
    }
    let mut advice = Vec::new();
    for holder in old.files.iter().flat_map(|file| &file.holders) {
        if !advice.contains(&holder.advice) {
            advice.push(holder.advice);
            out.line(format_args!("{}: {}", holder.kind, holder.advice));
        }
    }
    match (&done.archive, done.free().count()) {
        (_, 0) => out.line("Nothing can be moved."),
        (Some(archive), _) => {
            let (moved, archive) = (mode.choose("Would move", "Moved"), escape::path(archive));
            out.line(format_args!("{moved} {} to {archive}.", amount(done.free())));
            out.line("Keep them while any backup or standby may need them. To take this back, move them back.");
        }
        (None, _) => out.line(format_args!(
            "Nothing was changed. With the server stopped, this moves the free ones: {}",
            (out.complete_command)("walmend truncate --compact --archive DIR")
        )),
    }
    if mode == Mode::DryRun && done.archive.is_some() {
        out.line("Dry run: nothing was changed.");
    }
}

fn holder_name(holder: &Holder) -> String {
    match &holder.name {
        Some(name) => format!("{} {}", holder.kind, escape::text(name)),
        None => format!("the {}", holder.kind),
    }
}

fn amount<'a>(files: impl Iterator<Item = &'a OldFile>) -> String {
    let (count, bytes) = files.fold((0, 0), |(count, bytes), file| (count + 1, bytes + file.size));
    format!("{} ({})", words::count(count, "segment"), indicatif::BinaryBytes(bytes))
}

fn document(out: &Out, mode: Mode, done: &Clearance) -> serde_json::Value {
    let is_moved = |file: &OldFile| done.archive.is_some() && file.holders.is_empty();
    let holder = |holder: &Holder| json!({ "kind": holder.kind, "name": holder.name });
    let segments = done.old.files.iter().map(|file| {
        json!({
            "file": file.path.to_string_lossy(),
            "size": file.size,
            "held_by": Vec::from_iter(file.holders.iter().map(holder)),
            "moved": is_moved(file),
        })
    });
    json!({
        "dry_run": mode == Mode::DryRun,
        "keep_from": done.old.keep_from,
        "checkpoint": done.old.checkpoint,
        "segments": Vec::from_iter(segments),
        "bytes_reclaimed": done.old.files.iter().filter(|it| is_moved(it)).map(|it| it.size).sum::<u64>(),
        "archive": done.archive.as_deref().map(std::path::Path::to_string_lossy),
        "findings": findings::document(out, &done.old.findings),
    })
}
