//! The steps after `truncate`: handing on what it moved, and making the room that it could not.

use std::path::{Path, PathBuf};

use super::steps::{Step, quoted, word};
use crate::engines::postgres::cluster::WAL_FOLDER;
use crate::engines::postgres::retention::room::{Placement, Remedy, Room};
use crate::engines::postgres::retention::{Archive, Holder, OldSegments};
use crate::logs::OldFiles;
use crate::words;

pub fn steps(segments: &OldSegments, old: &OldFiles) -> Vec<Step> {
    let (room, archive) = (&segments.room, segments.archive.as_ref());
    let mut steps =
        archive.map(|it| handing_on(it, &room.home.join(WAL_FOLDER))).unwrap_or_default();
    if room.is_data_disk_full() {
        steps.push(Step::new(
            "The data directory's own disk is full, and moving WAL frees nothing there. Enlarge it, or move the server's old log files or other programs' files off it. Of the server's other files, only those in base/pgsql_tmp may be deleted.",
            [],
        ));
    }
    let other_disk = archive.filter(|it| !it.shares_disk).map(|it| it.full_path.as_path());
    steps.extend(segments.remedy(old).map(|remedy| match remedy {
        Remedy::MoveSpareSegments => moving_spare_segments(room, other_disk),
        Remedy::MoveWalFolder => moving_wal_folder(room, other_disk),
    }));
    steps
}

/// The server reads a segment through a link, and `RemoveXlogFile` removes a link in place of
/// recycling it. So links hand the files on to every holder, in order, and take no room.
fn handing_on(archive: &Archive, wal: &Path) -> Vec<Step> {
    let (folder, wal) = (word(&archive.full_path), word(wal));
    let link = format!(r#"ln -s {folder}/"$f" {wal}/"#);
    let mark = |suffix| format!(r#"{wal}/archive_status/"$f".{suffix}"#);
    let (ready, done) = (mark("ready"), mark("done"));
    let action = |holders: &[Holder]| match holders {
        [] => None,
        [Holder::Archiver] if archive.is_servers => Some(format!("touch {done} && rm -f {ready}")),
        [Holder::Archiver, ..] if archive.is_servers => {
            Some(format!("{link} && touch {done} && rm -f {ready}"))
        }
        // A start in the meantime drops the marks of absent files.
        [Holder::Archiver, ..] => Some(format!("{link} && touch {ready}")),
        _ => Some(link.clone()),
    };
    let names = Vec::from_iter(archive.owed.iter().map(|(name, holders)| (name, action(holders))));
    let commands = names.chunk_by(|one, next| one.1 == next.1).filter_map(|run| {
        Some(for_each_name(&folder, run.first()?.0, run.last()?.0, run[0].1.as_ref()?))
    });
    let commands = Vec::from_iter(commands);
    if commands.is_empty() {
        return Vec::new();
    }
    let is_awaited = archive.owed.values().flatten().any(|it| *it == Holder::Archiver);
    let archiving = match (is_awaited, archive.is_servers) {
        (false, _) => "",
        (true, true) => {
            " The folder is the server's own archive, so the archiver's segments are marked as done."
        }
        (true, false) => {
            " archive_command must follow links: plain cp does, but cp -a and rsync need -L."
        }
    };
    let text = format!(
        "Hand on the held segments before you start the server. Otherwise the archive gets a gap, and a slot's standby or subscriber cannot catch up. The server reads them through links, which it removes as it is done with them: keep the folder until none is left in pg_wal.{archiving}"
    );
    vec![Step::new(text, commands)]
}

/// Runs `action` with `$f` as each name in `folder` from `first` to `last`. There may be thousands.
fn for_each_name(folder: &str, first: &str, last: &str, action: &str) -> String {
    let range = quoted(&format!(r#"$0 >= "{first}" && $0 <= "{last}""#));
    format!("ls {folder} | awk {range} | while read -r f; do {action}; done")
}

/// The folder on another disk, and a sentence about it if the user has yet to choose it.
fn chosen(other_disk: Option<&Path>) -> (PathBuf, &'static str) {
    match other_disk {
        Some(folder) => (folder.to_owned(), ""),
        None => ("DIR".into(), " DIR is the full path of a folder on another disk."),
    }
}

fn moving_spare_segments(room: &Room, other_disk: Option<&Path>) -> Step {
    let ((folder, which), surplus) = (chosen(other_disk), room.surplus());
    let (wal, to) = (word(room.home.join(WAL_FOLDER)), word(folder.join("spare")));
    let text = format!(
        "With the server stopped, make room by moving {} away. They hold nothing, and can be deleted once the server runs.{which}",
        words::count(surplus.len() as u64, "spare segment")
    );
    let action = format!(r#"mv {wal}/"$f" {to}/"#);
    let moves = surplus.first().zip(surplus.last());
    let moves = moves.map(|(first, last)| for_each_name(&wal, first, last, &action));
    Step::new(text, [format!("mkdir -p {to}")].into_iter().chain(moves))
}

fn moving_wal_folder(room: &Room, other_disk: Option<&Path>) -> Step {
    let (folder, which) = chosen(other_disk);
    let (wal, new) = (word(room.home.join(WAL_FOLDER)), word(folder.join(WAL_FOLDER)));
    let aside = word(room.home.join("pg_wal.moved"));
    let (removal, also) = match &room.placement {
        // The rename fails on a mount point, before anything is deleted.
        Placement::Folder => (format!("mv {wal} {aside} && rm -r {aside}"), ""),
        Placement::Link(old) if room.data.is_none() => {
            (format!("rm {wal} && rm -r {}", word(old)), "")
        }
        Placement::Link(_) => (format!("rm {wal}"), " The old folder is left as it is."),
        Placement::MountPoint => (
            format!("umount {wal} && rmdir {wal}"),
            " It is a mount point, so do this as root, and see that it is not mounted again.",
        ),
    };
    let text = format!(
        "Only a start frees the segments that recovery needs. To give it room, enlarge the disk, or, with the server stopped, put pg_wal on another disk behind a link.{also}{which}"
    );
    // One line, so that nothing is removed unless the copy is whole.
    let copy = format!("mkdir {new} && cp -a {wal}/. {new} && sync && diff -r {wal} {new}");
    let commands = [
        format!("mkdir -p {}", word(&folder)),
        format!("{copy} && {removal} && ln -s {new} {wal}"),
    ];
    Step::new(text, commands)
}
