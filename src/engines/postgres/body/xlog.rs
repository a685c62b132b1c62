//! The WAL's own records: `catalog/pg_control.h` and `access/xlog_internal.h`.

use binrw::BinRead;

use crate::engines::postgres::layout::{Oid, Timestamp, Xid};
use crate::engines::postgres::version::Version;
use crate::record::Lsn;

pub const CHECKPOINT_SHUTDOWN: u8 = 0x00;
pub const CHECKPOINT_ONLINE: u8 = 0x10;
pub const SWITCH: u8 = 0x40;
pub const BACKUP_END: u8 = 0x50;
pub const RESTORE_POINT: u8 = 0x70;
pub const END_OF_RECOVERY: u8 = 0x90;

/// The body of a checkpoint record, of which `pg_control` holds a copy.
#[derive(BinRead, Debug, Clone, Copy, PartialEq, Eq)]
#[br(little, import(version: Version))]
pub struct CheckPoint {
    /// Where replay starts.
    pub redo: Lsn,
    pub this_timeline_id: u32,
    pub prev_timeline_id: u32,
    /// Later versions keep further settings after it.
    #[br(pad_size_to = if version.0 >= 19 { 16 } else { 8 })]
    pub full_page_writes: u8,
    /// The low half of `nextXid`.
    pub next_xid: Xid,
    pub next_xid_epoch: u32,
    pub next_oid: Oid,
    pub next_multi: u32,
    /// 19 widened it.
    #[br(parse_with = offset_of_version, args(version))]
    pub next_multi_offset: u64,
    pub oldest_xid: Xid,
    pub oldest_xid_db: Oid,
    pub oldest_multi: u32,
    #[br(pad_after = if version.0 >= 19 { 0 } else { 4 })]
    pub oldest_multi_db: Oid,
    #[br(map = Timestamp::from_unix_seconds)]
    pub time: Timestamp,
    pub oldest_commit_ts_xid: Xid,
    pub newest_commit_ts_xid: Xid,
    #[br(pad_after = 4)]
    pub oldest_active_xid: Xid,
}

#[binrw::parser(reader, endian)]
fn offset_of_version(version: Version) -> binrw::BinResult<u64> {
    match version.0 {
        ..=18 => u32::read_options(reader, endian, ()).map(u64::from),
        _ => u64::read_options(reader, endian, ()),
    }
}

impl CheckPoint {
    pub fn size(version: Version) -> usize {
        if version.0 >= 19 { 96 } else { 88 }
    }
}

/// The name follows.
#[derive(BinRead, Debug, Clone, Copy)]
pub struct XlRestorePoint {
    pub rp_time: Timestamp,
}

#[derive(BinRead, Debug, Clone, Copy)]
pub struct XlEndOfRecovery {
    pub end_time: Timestamp,
    pub this_timeline_id: u32,
    pub prev_timeline_id: u32,
}
