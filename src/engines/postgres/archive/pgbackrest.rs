//! pgBackRest's list of backups.
//!
//! The segments lie in `REPOSITORY/archive/STANZA/VERSION-ID`, and the list is
//! `REPOSITORY/backup/STANZA/backup.info`.

use std::path::Path;

use serde::Deserialize;
use sha1::{Digest, Sha1};

use super::backups::{Backup, Inventory, Tool, is_label, read_description};
use crate::advice::{FixedAdvice, advice};
use crate::disk::ReadDisk;
use crate::engines::postgres::codes::{DAMAGED_BACKUP_LIST, UNUSABLE_BACKUP};
use crate::engines::postgres::layout::Position;
use crate::engines::postgres::wal::Wal;
use crate::engines::postgres::wal::files::{SegmentName, file_name, is_file, is_folder};
use crate::engines::postgres::wal::segment::is_sha1;
use crate::error::Result;
use crate::record::Finding;

const INCOMPLETE: FixedAdvice = advice![
    "pgBackRest cannot restore it. Copy what it lacks from another copy of the repository."
];

/// A line of the section `backup:current`.
#[derive(Deserialize)]
#[serde(rename_all = "kebab-case")]
struct Entry {
    db_id: u32,
    /// A backup of a stopped server needs no WAL, and has none of these.
    backup_archive_start: Option<String>,
    backup_lsn_start: Option<String>,
    backup_lsn_stop: Option<String>,
    /// The earlier backups that hold some of its files.
    backup_reference: Option<Vec<String>>,
}

/// The repository's own list, if `folder` is in one. Otherwise `known`, from the `.backup` files.
pub fn inventory(wal: &Wal, folder: &Path, mut known: Inventory) -> Result<Inventory> {
    let (disk, parents) = (&*wal.disk, Vec::from_iter(folder.ancestors().skip(1).take(3)));
    let id = file_name(folder).rsplit_once('-').and_then(|(_, id)| id.parse::<u32>().ok());
    let (&[archive, archives, repository], Some(id)) = (&parents[..], id) else { return Ok(known) };
    if file_name(archives) != "archive" {
        return Ok(known);
    }
    let stanza = file_name(archive).to_owned();
    let home = repository.join("backup").join(&stanza);
    if !is_folder(disk, &home)? {
        let message = "the repository's backups are not here, so those named may have expired";
        let finding = DAMAGED_BACKUP_LIST.says(message).in_file(&home).into_warning();
        known.findings.extend(is_file(disk, &archive.join("archive.info"))?.then_some(finding));
        return Ok(known);
    }
    let mut inventory =
        Inventory::of_tool(Tool::PgBackRest { repository: repository.to_owned(), stanza });
    // `archive-get` reads this one.
    read_info(disk, &archive.join("archive.info"), &mut inventory.findings)?;
    let file = home.join("backup.info");
    let info = read_info(disk, &file, &mut inventory.findings)?;
    for (label, value) in info.iter().flat_map(|info| info.section("backup:current")) {
        let entry = serde_json::from_str::<Entry>(value).ok().filter(|_| is_label(label));
        if entry.as_ref().is_some_and(|it| it.db_id != id || it.backup_archive_start.is_none()) {
            continue;
        }
        let backup = entry.as_ref().and_then(|it| it.backup(wal, &file, label, &known.backups));
        let problem = match (backup, entry) {
            (Some(backup), Some(entry)) => match missing_part(disk, &home, label, &entry)? {
                Some(part) => format!("backup `{label}` is listed, but `{part}` has no manifest"),
                None => {
                    inventory.backups.push(backup);
                    continue;
                }
            },
            _ => format!("the list does not say which WAL backup `{label}` needs"),
        };
        inventory.findings.push(UNUSABLE_BACKUP.says(problem).in_file(&file).advising(INCOMPLETE));
    }
    Ok(inventory)
}

impl Entry {
    fn backup(&self, wal: &Wal, file: &Path, label: &str, known: &[Backup]) -> Option<Backup> {
        let first = SegmentName::parse(self.backup_archive_start.as_deref()?)?;
        let lsn = |text: &Option<String>| Position::parse(text.as_deref()?);
        // Older releases list only segments. Each backup begins in a segment of its own.
        let of_history_file = || {
            let identity = &wal.identity;
            let name =
                |it: &Backup| identity.segment_name(it.timeline, identity.segment_of(it.start));
            known.iter().find(|it| name(it) == first).map(|it| (it.start, it.stop))
        };
        let listed = lsn(&self.backup_lsn_start).zip(lsn(&self.backup_lsn_stop));
        let (start, stop) = listed.or_else(of_history_file)?;
        let (file, label) = (file.to_owned(), label.to_owned());
        Some(Backup { file, label, timeline: first.timeline, start, stop })
    }
}

/// The backup, or one that it builds on, which has gone from the repository.
fn missing_part<'a>(
    disk: &dyn ReadDisk,
    home: &Path,
    label: &'a str,
    entry: &'a Entry,
) -> Result<Option<&'a str>> {
    for part in entry.backup_reference.iter().flatten().map(String::as_str).chain([label]) {
        let has = |name| is_file(disk, &home.join(part).join(name));
        if !is_label(part) || !(has("backup.manifest")? || has("backup.manifest.copy")?) {
            return Ok(Some(part));
        }
    }
    Ok(None)
}

/// Reads `path`, or else its `.copy`, as pgBackRest's `infoLoad` does.
fn read_info(
    disk: &dyn ReadDisk,
    path: &Path,
    findings: &mut Vec<Finding>,
) -> Result<Option<Info>> {
    let read = |path: &Path| {
        let bytes = read_description(disk, path)?;
        Result::Ok(
            bytes.ok_or("is missing").and_then(|it| Info::parse(&it).ok_or("fails its checksum")),
        )
    };
    let why = match read(path)? {
        Ok(info) => return Ok(Some(info)),
        Err(why) => why,
    };
    let copy = read(&path.with_extension("info.copy"))?;
    let finding = DAMAGED_BACKUP_LIST.says(format!("the file {why}")).in_file(path);
    findings.push(match copy {
        Ok(_) => finding.adding("pgBackRest will use its .copy").into_warning(),
        Err(why) => finding.adding(format!("its .copy {why}, so pgBackRest can restore nothing")),
    });
    Ok(copy.ok())
}

/// An info file: sections of `key=JSON` lines.
struct Info(Vec<(String, Vec<(String, String)>)>);

impl Info {
    /// `None` unless the checksum is right.
    fn parse(bytes: &[u8]) -> Option<Self> {
        let (mut info, mut section, mut checksum) = (Self(Vec::new()), None, None);
        for line in str::from_utf8(bytes).ok()?.lines().map(str::trim).filter(|it| !it.is_empty()) {
            if let Some(name) = line.strip_prefix('[') {
                section = Some(name.strip_suffix(']')?);
                continue;
            }
            let (section, (key, value)) = (section?, line.split_once('=')?);
            if (section, key) == ("backrest", "backrest-checksum") {
                checksum = Some(value.trim_matches('"'));
                continue;
            }
            if info.0.last().is_none_or(|last| last.0 != section) {
                info.0.push((section.to_owned(), Vec::new()));
            }
            info.0.last_mut()?.1.push((key.to_owned(), value.to_owned()));
        }
        is_sha1(Sha1::new_with_prefix(info.as_json()), checksum?).then_some(info)
    }

    /// The checksum covers the content as one JSON object, in the file's order and with no spaces.
    fn as_json(&self) -> String {
        let object = |members: Vec<String>| format!("{{{}}}", members.join(","));
        let member = |name: &str, value: &str| format!("{}:{value}", serde_json::json!(name));
        let sections = self.0.iter().map(|(name, lines)| {
            member(name, &object(lines.iter().map(|(key, value)| member(key, value)).collect()))
        });
        object(sections.collect())
    }

    fn section(&self, name: &str) -> impl Iterator<Item = &(String, String)> {
        self.0.iter().filter(move |section| section.0 == name).flat_map(|section| &section.1)
    }
}
