//! The report of `truncate`.

use serde_json::{Value, json};

use super::{making_room, steps};
use crate::advice::command;
use crate::disk::Space;
use crate::engines::postgres::layout::Position;
use crate::engines::postgres::retention::{Holder, OldSegment, OldSegments};
use crate::logs::wording::{Text, Wording};
use crate::logs::{Log, OldFiles};
use crate::{escape, words};

impl Wording<OldFiles> for OldSegments {
    fn write_text(&self, old: &OldFiles, _: &dyn Log, out: &mut dyn Text) {
        self.why_nothing_is_freed(out).inspect(|line| out.line(line));
        out.findings(&old.findings);
        self.write_listing(old, out);
        self.write_move(old, out);
        let steps = making_room::steps(self, old);
        if !steps.is_empty() {
            let when =
                if out.is_dry_run() && self.moved_bytes() > 0 { "After the move" } else { "Next" };
            out.line(&format!("{when}, as the server's user:"));
            steps::write_text(&steps, out);
        }
        if out.is_dry_run() && self.archive.is_some() {
            out.line("Dry run: nothing was changed.");
        }
    }

    fn fields(&self, old: &OldFiles, _: &dyn Log) -> Value {
        let holder = |holder: &Holder| json!({ "kind": kind(holder), "name": name(holder) });
        let segments = self.segments.iter().map(|segment| {
            json!({
                "file": segment.path.to_string_lossy(),
                "size": segment.size,
                "held_by": Vec::from_iter(segment.holders.iter().map(holder)),
                "moved": segment.is_moved,
            })
        });
        let space = self.room.wal.map(|space| {
            json!({
                "total_bytes": space.total_bytes,
                "free_bytes": space.free_bytes,
                "free_bytes_after": self.free_bytes_after(old),
                "bytes_to_start": self.room.wanted(),
                "data_free_bytes": self.room.data.map(|it| it.free_bytes),
            })
        });
        json!({
            "keep_from": self.keep_from,
            "checkpoint": self.checkpoint,
            "segments": Vec::from_iter(segments),
            "bytes_reclaimed": self.moved_bytes(),
            "archive": self.archive.as_ref().map(|it| it.path.to_string_lossy()),
            "archive_on_same_disk": self.archive.as_ref().is_some_and(|it| it.shares_disk),
            "space": space,
            "spare_segments": self.room.spare.len(),
            "unarchived": self.unarchived,
            "steps": steps::document(&making_room::steps(self, old)),
        })
    }
}

impl OldSegments {
    fn why_nothing_is_freed(&self, out: &dyn Text) -> Option<String> {
        let can_move = |force| self.segments.iter().any(|it| it.is_movable(force));
        let why = match &self.archive {
            Some(archive) if self.moved_bytes() > 0 && archive.shares_disk => {
                format!("{} is on the same file system as the WAL", escape::path(&archive.path))
            }
            _ if self.moved_bytes() > 0 || can_move(false) => return None,
            _ if can_move(true) => "every old segment is held".to_owned(),
            _ => "recovery needs every written segment".to_owned(),
        };
        let nothing = match &self.archive {
            Some(_) if out.is_dry_run() => "Nothing would be freed",
            Some(_) => "Nothing was freed",
            None if can_move(true) => "Nothing can be moved without --force",
            None => "Nothing can be moved",
        };
        Some(format!("{}: {why}.", out.alarming(nothing)))
    }

    fn write_listing(&self, old: &OldFiles, out: &mut dyn Text) {
        let (folder, room) = (escape::path(&old.folder), &self.room);
        if let Some(space) = room.wal {
            let wanted = out.size(room.wanted());
            out.line(&format!(
                "{folder}: {}. A start needs {wanted}, and what replay adds to the tables.",
                free_of(space, out)
            ));
        }
        if let Some(space) = room.data {
            out.line(&format!("The data directory is on another disk: {}.", free_of(space, out)));
        }
        out.line(&format!(
            "{folder}: recovery needs the log from LSN {} on, in {}. Before that: {}.",
            Position(self.keep_from),
            words::count(room.needed, "segment"),
            amount(&self.segments, out),
        ));
        for run in self.segments.chunk_by(|one, next| one.holders == next.holders) {
            out.line(&run_line(run, out));
        }
        if self.linked > 0 {
            let links = words::count(self.linked, "link");
            out.line(&format!("It also has {links} to moved segments, which take no room."));
        }
        if !room.spare.is_empty() {
            let spare = words::count(room.spare.len() as u64, "spare segment");
            out.line(&format!("Beyond the end it has {spare}, which the server will write into."));
        }
        if !self.unarchived.is_empty() {
            out.line(&format!(
                "{}: the archiver awaits {}, which pg_wal lacks, and will pass over them. If walmend moved them, run that command again: it says how to hand them on. Otherwise take a new base backup once the server runs.",
                out.alarming("The archive will have a gap"),
                words::list(&self.unarchived)
            ));
        }
        let mut advised = Vec::new();
        for holder in self.segments.iter().flat_map(|segment| &segment.holders) {
            if !advised.contains(&kind(holder)) {
                advised.push(kind(holder));
                out.line(&format!("{}: {}", kind(holder), how_to_free(holder)));
            }
        }
    }

    fn write_move(&self, old: &OldFiles, out: &mut dyn Text) {
        if let Some(archive) = self.archive.as_ref().filter(|_| self.moved_bytes() > 0) {
            let (moved, leaves) =
                if out.is_dry_run() { ("Would move", "would leave") } else { ("Moved", "leaves") };
            let amount = amount(self.segments.iter().filter(|it| it.is_moved), out);
            let left = self
                .free_bytes_after(old)
                .map(|it| format!(" That {leaves} {} free.", out.size(it)));
            let (to, left) = (escape::path(&archive.path), left.unwrap_or_default());
            out.line(&format!("{moved} {amount} to {to}.{left}"));
            out.line("Keep them while any backup or standby may need them. To take this back, move them back.");
        } else if self.archive.is_none() && !old.movable.is_empty() {
            out.line(&format!(
                "Nothing was changed. With the server stopped, this moves the free ones: {}",
                out.command(command!(truncate "--compact" "--archive" "DIR"))
            ));
        }
        let held = || self.segments.iter().filter(|it| !it.is_moved && !it.is_movable(false));
        if held().any(|it| it.is_movable(true)) {
            let command = match self.archive {
                Some(_) => command!(truncate "--force"),
                None => command!(truncate "--compact" "--archive" "DIR" "--force"),
            };
            out.line(&format!(
                "With the server stopped, this moves the held {} too, and says how to hand them on: {}",
                amount(held().filter(|it| it.is_movable(true)), out),
                out.command(command)
            ));
        }
    }
}

fn free_of(space: Space, out: &dyn Text) -> String {
    let (free, total) = (out.size(space.free_bytes), out.size(space.total_bytes));
    let inodes = if space.free_inodes == Some(0) { ", and no inode" } else { "" };
    format!("{free} free of {total}{inodes}")
}

/// One line for neighbours that have the same holders.
fn run_line(run: &[OldSegment], out: &dyn Text) -> String {
    let file = |it: &OldSegment| escape::path(it.path.file_name().unwrap_or_default().as_ref());
    let files = match run {
        [first, .., last] => format!("{} to {}", file(first), file(last)),
        _ => file(&run[0]),
    };
    let holders = words::list(run[0].holders.iter().map(|holder| match name(holder) {
        Some(name) => format!("{} {}", kind(holder), escape::text(name)),
        None => format!("the {}", kind(holder)),
    }));
    let state = if holders.is_empty() { "free".to_owned() } else { format!("held by {holders}") };
    format!("  {files}  {}, {state}", amount(run, out))
}

fn amount<'a>(segments: impl IntoIterator<Item = &'a OldSegment>, out: &dyn Text) -> String {
    let (count, bytes) =
        segments.into_iter().fold((0, 0), |(count, bytes), it| (count + 1, bytes + it.size));
    format!("{} ({})", words::count(count, "segment"), out.size(bytes))
}

fn kind(holder: &Holder) -> &'static str {
    match holder {
        Holder::Archiver => "archiver",
        Holder::Slot(_) => "slot",
        Holder::Backup(_) => "backup",
        Holder::Summarizer => "summarizer",
    }
}

fn name(holder: &Holder) -> Option<&str> {
    match holder {
        Holder::Slot(name) | Holder::Backup(name) => Some(name),
        Holder::Archiver | Holder::Summarizer => None,
    }
}

fn how_to_free(holder: &Holder) -> &'static str {
    match holder {
        Holder::Archiver => {
            "The server's log says why archiving fails. Mend that, in postgresql.conf or at the archive, or the disk will fill again."
        }
        Holder::Slot(_) => {
            "Its standby or subscriber must catch up, or the disk will fill again. If that is gone for good, drop the slot: with the server stopped, delete its folder in pg_replslot."
        }
        Holder::Backup(_) => {
            "This directory is a base backup, which needs them to become consistent. Not even --force moves them."
        }
        Holder::Summarizer => {
            "The server reads them for incremental backups, and lets go of them once it runs again."
        }
    }
}
