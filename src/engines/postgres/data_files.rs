//! The files of tables and indexes: `relpath.c` and `md.c`.

use std::path::{Path, PathBuf};

use super::catalog::on_disk::database_folders;
use super::layout::{Oid, PAGE, RelFileLocator};
use super::record::{FORKS, MAIN_FORK, VM_FORK};
use super::version::Version;
use super::wal::Wal;
use super::wal::files::{file_name, list_if_present};
use crate::disk::Source;
use crate::error::Result;

pub const DEFAULT_TABLESPACE: Oid = 1663;
pub const GLOBAL_TABLESPACE: Oid = 1664;
/// A fork goes on in a further file after each GiB.
pub const BLOCKS_PER_FILE: u32 = (1 << 30) / PAGE as u32;

/// The folder that a server of this version makes in each tablespace.
pub fn version_folder(version: Version) -> String {
    format!("PG_{}_{}", version.0, version.catalog())
}

pub fn database_folder(home: &Path, version: Version, tablespace: Oid, database: Oid) -> PathBuf {
    match tablespace {
        GLOBAL_TABLESPACE => home.join("global"),
        DEFAULT_TABLESPACE => home.join("base").join(database.to_string()),
        _ => home.join(format!("pg_tblspc/{tablespace}/{}/{database}", version_folder(version))),
    }
}

/// The tablespace that a database's folder lies in.
pub fn tablespace_of(home: &Path, folder: &Path) -> Oid {
    match folder.strip_prefix(home.join("pg_tblspc")).ok().and_then(|rest| rest.iter().next()) {
        Some(link) => link.to_str().and_then(|it| it.parse().ok()).unwrap_or_default(),
        None if folder == home.join("global") => GLOBAL_TABLESPACE,
        None => DEFAULT_TABLESPACE,
    }
}

/// The file that holds a block.
pub fn path_of(
    home: &Path,
    version: Version,
    file: RelFileLocator,
    fork: u8,
    block: u32,
) -> PathBuf {
    let mut name = file.rel_number.to_string();
    if let Some(fork) = FORKS.get(usize::from(fork)).filter(|_| fork != MAIN_FORK) {
        name = format!("{name}_{fork}");
    }
    if block >= BLOCKS_PER_FILE {
        name = format!("{name}.{}", block / BLOCKS_PER_FILE);
    }
    database_folder(home, version, file.spc_oid, file.db_oid).join(name)
}

/// One file of a relation's main fork or visibility map.
pub struct DataFile {
    pub locator: RelFileLocator,
    pub fork: u8,
    pub content: Source,
}

/// Visits the files whose pages bear true LSNs. Those of temporary and unlogged relations do not,
/// nor do free space maps.
pub fn for_each_logged_file(
    wal: &Wal,
    home: &Path,
    mut visit: impl FnMut(DataFile) -> Result<()>,
) -> Result<()> {
    for (db_oid, folder) in database_folders(wal, home) {
        let spc_oid = tablespace_of(home, &folder);
        let paths = list_if_present(&*wal.disk, &folder)?;
        for path in &paths {
            let name = file_name(path).split('.').next().unwrap_or_default();
            let (number, fork) =
                name.strip_suffix("_vm").map_or((name, MAIN_FORK), |it| (it, VM_FORK));
            let is_unlogged = paths.binary_search(&folder.join(format!("{number}_init"))).is_ok();
            if let Some(rel_number) = number.parse().ok().filter(|_| !is_unlogged) {
                let content =
                    Source::open(&*wal.disk, path)?.with_progress(wal.progress.as_ref())?;
                visit(DataFile {
                    locator: RelFileLocator { spc_oid, db_oid, rel_number },
                    fork,
                    content,
                })?;
            }
        }
    }
    Ok(())
}
