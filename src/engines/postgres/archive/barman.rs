//! Barman's list of backups.
//!
//! The segments lie in `SERVER/wals`. Each backup is described by `SERVER/meta/ID-backup.info`, or
//! in older releases and in the cloud by `SERVER/base/ID/backup.info`.

use std::path::Path;

use super::backups::{Backup, Inventory, Tool, is_label, read_description, undescribed};
use crate::engines::postgres::layout::Position;
use crate::engines::postgres::wal::Wal;
use crate::engines::postgres::wal::files::{file_name, is_file, is_folder, list};
use crate::error::Result;

/// `None` unless `folder` is Barman's, with its backups beside it.
pub fn inventory(wal: &Wal, folder: &Path) -> Result<Option<Inventory>> {
    let (disk, home) = (&*wal.disk, folder.with_file_name("base"));
    if file_name(folder) != "wals" || !is_folder(disk, &home)? {
        return Ok(None);
    }
    let (mut inventory, mut server) = (Inventory::of_tool(Tool::None), None);
    for backup in list(disk, &home)? {
        let label = file_name(&backup);
        if !is_label(label) || !is_folder(disk, &backup)? {
            continue;
        }
        let newer = folder.with_file_name("meta").join(format!("{label}-backup.info"));
        let file = if is_file(disk, &newer)? { newer } else { backup.join("backup.info") };
        let bytes = read_description(disk, &file)?.unwrap_or_default();
        let text = String::from_utf8_lossy(&bytes);
        if matches!(value(&text, "status"), Some(status) if status != "DONE") {
            continue;
        }
        server =
            value(&text, "server_name").filter(|it| is_label(it)).map(str::to_owned).or(server);
        match parse(&text, &file, label) {
            Some(backup) => inventory.backups.push(backup),
            None => inventory.findings.push(undescribed(&file)),
        }
    }
    // A copy of a bucket has no index of its segments, and `barman recover` cannot use it.
    if let Some(server) = server
        && is_file(disk, &folder.join("xlog.db"))?
    {
        inventory.tool = Tool::Barman { server };
    }
    Ok(Some(inventory))
}

fn value<'a>(text: &'a str, key: &str) -> Option<&'a str> {
    let mut pairs = text.lines().filter_map(|line| line.split_once('='));
    pairs.find(|pair| pair.0.trim() == key).map(|pair| pair.1.trim())
}

fn parse(text: &str, file: &Path, label: &str) -> Option<Backup> {
    Some(Backup {
        file: file.to_owned(),
        label: label.to_owned(),
        timeline: value(text, "timeline")?.parse().ok()?,
        start: Position::parse(value(text, "begin_xlog")?)?,
        stop: Position::parse(value(text, "end_xlog")?)?,
    })
}
