//! WAL-G's list of backups.
//!
//! The segments lie in `PREFIX/wal_005`. Each finished backup has a sentinel in
//! `PREFIX/basebackups_005`, and is named after its first segment.

use std::path::Path;

use serde::Deserialize;

use super::backups::{Backup, Inventory, Tool, is_label, read_description, undescribed};
use crate::engines::postgres::wal::Wal;
use crate::engines::postgres::wal::files::{SegmentName, file_name, is_folder, list};
use crate::error::Result;
use crate::record::Lsn;

#[derive(Deserialize)]
struct Sentinel {
    #[serde(rename = "LSN")]
    start: Lsn,
    #[serde(rename = "FinishLSN")]
    stop: Lsn,
    #[serde(rename = "SystemIdentifier")]
    system_id: Option<u64>,
}

/// `None` unless `folder` is WAL-G's, with its backups beside it.
pub fn inventory(wal: &Wal, folder: &Path) -> Result<Option<Inventory>> {
    let (disk, home) = (&*wal.disk, folder.with_file_name("basebackups_005"));
    let Some(prefix) = folder.parent() else { return Ok(None) };
    if file_name(folder) != "wal_005" || !is_folder(disk, &home)? {
        return Ok(None);
    }
    let mut inventory = Inventory::of_tool(Tool::WalG { prefix: prefix.to_owned() });
    for file in list(disk, &home)? {
        let Some(label) = file_name(&file).strip_suffix("_backup_stop_sentinel.json") else {
            continue;
        };
        let first =
            label.split('_').nth(1).and_then(SegmentName::parse).filter(|_| is_label(label));
        let bytes = read_description(disk, &file)?.unwrap_or_default();
        match first.zip(serde_json::from_slice::<Sentinel>(&bytes).ok()) {
            Some((_, it)) if it.system_id.is_some_and(|id| id != wal.identity.system_id) => {}
            Some((first, Sentinel { start, stop, .. })) => {
                let label = label.to_owned();
                inventory.backups.push(Backup {
                    file,
                    label,
                    timeline: first.timeline,
                    start,
                    stop,
                });
            }
            None => inventory.findings.push(undescribed(&file)),
        }
    }
    Ok(Some(inventory))
}
