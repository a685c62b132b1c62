//! Changes to files and folders: `catalog/storage_xlog.h`, `commands/dbcommands_xlog.h`,
//! `commands/tablespace.h` and `utils/relmapper.h`.

use binrw::BinRead;

use crate::engines::postgres::layout::{Oid, RelFileLocator};
use crate::engines::postgres::version::Version;

pub const SMGR_CREATE: u8 = 0x10;
pub const SMGR_TRUNCATE: u8 = 0x20;
pub const TBLSPC_CREATE: u8 = 0x00;
pub const TBLSPC_DROP: u8 = 0x10;
/// In `pg_xact` and in `pg_commit_ts`.
pub const SLRU_ZEROPAGE: u8 = 0x00;
pub const CLOG_TRUNCATE: u8 = 0x10;
pub const RELMAP_UPDATE: u8 = 0x00;

/// 15 added a second way to create a database, and numbered it before the drop.
pub fn dbase_drop(version: Version) -> u8 {
    if version.0 >= 15 { 0x20 } else { 0x10 }
}

#[derive(BinRead, Debug, Clone, Copy)]
pub struct XlSmgrCreate {
    pub rlocator: RelFileLocator,
    pub fork_num: u32,
}

#[derive(BinRead, Debug, Clone, Copy)]
pub struct XlSmgrTruncate {
    /// The new length, in blocks.
    pub blkno: u32,
    pub rlocator: RelFileLocator,
    pub flags: u32,
}

/// The tablespaces' OIDs follow.
#[derive(BinRead, Debug, Clone, Copy)]
pub struct XlDbaseDrop {
    pub db_id: Oid,
    pub ntablespaces: u32,
}

#[derive(BinRead, Debug, Clone, Copy)]
pub struct XlTblspcDrop {
    pub ts_id: Oid,
}

#[derive(BinRead, Debug, Clone, Copy)]
pub struct XlRelmapUpdate {
    /// 0 for the map of the shared catalogs.
    pub dbid: Oid,
    pub tsid: Oid,
    pub nbytes: u32,
}

impl XlSmgrTruncate {
    /// Whether it cuts the rows' fork, and not only the maps.
    pub fn cuts_heap(&self) -> bool {
        const SMGR_TRUNCATE_HEAP: u32 = 1;
        self.flags & SMGR_TRUNCATE_HEAP != 0
    }
}
