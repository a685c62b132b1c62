//! The WAL's own records: `catalog/pg_control.h` and `access/xlog_internal.h`.

use binrw::BinRead;

use crate::engines::postgres::layout::{Oid, Timestamp, Xid};
use crate::engines::postgres::version::Version;
use crate::record::Lsn;

pub const CHECKPOINT_SHUTDOWN: u8 = 0x00;
pub const CHECKPOINT_ONLINE: u8 = 0x10;
pub const NEXTOID: u8 = 0x30;
pub const SWITCH: u8 = 0x40;
pub const BACKUP_END: u8 = 0x50;
pub const PARAMETER_CHANGE: u8 = 0x60;
pub const RESTORE_POINT: u8 = 0x70;
pub const END_OF_RECOVERY: u8 = 0x90;
pub const FPI_FOR_HINT: u8 = 0xA0;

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
pub fn offset_of_version(version: Version) -> binrw::BinResult<u64> {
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

/// The settings that a standby must match. `pg_control` holds them too.
#[derive(BinRead, Debug, Clone, Copy, Default)]
pub struct XlParameterChange {
    pub max_connections: u32,
    pub max_worker_processes: u32,
    pub max_wal_senders: u32,
    pub max_prepared_xacts: u32,
    pub max_locks_per_xact: u32,
    /// 0 is `minimal`.
    pub wal_level: u32,
    pub wal_log_hints: u8,
    pub track_commit_timestamp: u8,
}

impl XlParameterChange {
    /// The settings of which a hot standby needs at least as much.
    pub fn limits(&self) -> [u32; 5] {
        [
            self.max_connections,
            self.max_worker_processes,
            self.max_wal_senders,
            self.max_prepared_xacts,
            self.max_locks_per_xact,
        ]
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
