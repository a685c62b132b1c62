//! The folders that a server opens, and does not make again.

use std::path::PathBuf;

use crate::disk::ReadDisk;
use crate::engines::postgres::cluster::Cluster;
use crate::engines::postgres::wal::files::is_folder;
use crate::error::Result;

/// Those that are usually empty, so that a careless copy leaves them out. Parents come first.
const USUALLY_EMPTY: [&str; 14] = [
    "pg_commit_ts",
    "pg_dynshmem",
    "pg_logical",
    "pg_logical/mappings",
    "pg_logical/snapshots",
    "pg_notify",
    "pg_replslot",
    "pg_serial",
    "pg_snapshots",
    "pg_stat",
    "pg_stat_tmp",
    "pg_subtrans",
    "pg_tblspc",
    "pg_twophase",
];

/// The missing folders that can be made again, empty. Parents come first.
pub fn missing(disk: &dyn ReadDisk, cluster: &Cluster) -> Result<Vec<PathBuf>> {
    let mut missing = Vec::new();
    for folder in USUALLY_EMPTY.map(|name| cluster.path.join(name)) {
        if !is_folder(disk, &folder)? {
            missing.push(folder);
        }
    }
    Ok(missing)
}
