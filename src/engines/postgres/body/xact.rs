//! The records that prepare and end transactions: `access/xact.h`.

use binrw::BinRead;

use crate::engines::postgres::layout::{Oid, RecordHeader, RelFileLocator, Timestamp, Xid};
use crate::engines::postgres::unpack::{List, Unpacker};
use crate::engines::postgres::version::Version;

pub const COMMIT: u8 = 0x00;
pub const PREPARE: u8 = 0x10;
pub const ABORT: u8 = 0x20;
pub const COMMIT_PREPARED: u8 = 0x30;
pub const ABORT_PREPARED: u8 = 0x40;
pub const ASSIGNMENT: u8 = 0x50;
/// A flag beside the operation: [`XlXactXinfo`] follows the time.
const HAS_INFO: u8 = 0x80;

const XINFO_HAS_DBINFO: u32 = 1 << 0;
const XINFO_HAS_SUBXACTS: u32 = 1 << 1;
const XINFO_HAS_RELFILELOCATORS: u32 = 1 << 2;
const XINFO_HAS_INVALS: u32 = 1 << 3;
const XINFO_HAS_TWOPHASE: u32 = 1 << 4;
const XINFO_HAS_DROPPED_STATS: u32 = 1 << 8;

/// The fixed part of a commit. `xl_xact_abort` has the same.
#[derive(BinRead)]
struct XlXactCommit {
    xact_time: Timestamp,
}

/// Says which further parts follow.
#[derive(BinRead)]
struct XlXactXinfo {
    xinfo: u32,
}

#[derive(BinRead)]
struct XlXactDbinfo {
    db_id: Oid,
    ts_id: Oid,
}

#[derive(BinRead)]
struct XlXactTwophase {
    xid: Xid,
}

// These are only stepped over. 18 widened a statistics item's object from 4 bytes to 8.
type XlXactStatsItemBefore18 = [u8; 12];
type XlXactStatsItem = [u8; 16];
type SharedInvalidationMessage = [u8; 16];

/// A commit or an abort with its parts, like `xl_xact_parsed_commit` and `xl_xact_parsed_abort`.
#[derive(Debug, Clone, Copy)]
pub struct XlXactParsed<'a> {
    pub is_commit: bool,
    /// For a prepared transaction this is not the xid in the record's header.
    pub xid: Xid,
    pub xact_time: Timestamp,
    pub subxacts: List<'a, Xid>,
    /// The files that are removed with the transaction's end.
    pub xlocators: List<'a, RelFileLocator>,
    /// Whether it tells the server's caches to forget something, as every change to a catalog does.
    pub has_invalidations: bool,
    /// False if the parts could not be read to their end.
    pub is_whole: bool,
}

impl<'a> XlXactParsed<'a> {
    #[inline(always)]
    pub(super) fn read(
        record: &RecordHeader,
        data: &mut Unpacker<'a>,
        version: Version,
    ) -> Option<Self> {
        let mut parsed = Self {
            is_commit: matches!(record.op(), (_, COMMIT | COMMIT_PREPARED)),
            xid: record.xid,
            xact_time: data.read::<XlXactCommit>()?.xact_time,
            subxacts: List::EMPTY,
            xlocators: List::EMPTY,
            has_invalidations: false,
            is_whole: true,
        };
        if record.info & HAS_INFO != 0 {
            parsed.is_whole = parsed.read_parts(data, version).is_some();
        }
        Some(parsed)
    }

    fn read_parts(&mut self, data: &mut Unpacker<'a>, version: Version) -> Option<()> {
        let XlXactXinfo { xinfo } = data.read()?;
        let has = |part| xinfo & part != 0;
        self.has_invalidations = has(XINFO_HAS_INVALS);
        if has(XINFO_HAS_DBINFO) {
            data.read::<XlXactDbinfo>()?;
        }
        if has(XINFO_HAS_SUBXACTS) {
            self.subxacts = data.counted_list()?;
        }
        if has(XINFO_HAS_RELFILELOCATORS) {
            self.xlocators = data.counted_list()?;
        }
        if has(XINFO_HAS_DROPPED_STATS) && version.0 < 18 {
            data.counted_list::<XlXactStatsItemBefore18>()?;
        } else if has(XINFO_HAS_DROPPED_STATS) {
            data.counted_list::<XlXactStatsItem>()?;
        }
        if has(XINFO_HAS_INVALS) {
            data.counted_list::<SharedInvalidationMessage>()?;
        }
        if has(XINFO_HAS_TWOPHASE) {
            self.xid = data.read::<XlXactTwophase>()?.xid;
        }
        Some(())
    }
}

/// The transaction's name follows, padded to 8 bytes, and then its subtransactions.
#[binrw::binread]
#[derive(Debug, Clone, Copy)]
#[br(import(version: Version))]
pub struct XlXactPrepare {
    #[br(temp)]
    _magic: u32,
    #[br(temp)]
    _total_len: u32,
    pub xid: Xid,
    pub database: Oid,
    pub prepared_at: Timestamp,
    pub owner: Oid,
    pub nsubxacts: u32,
    #[br(temp)]
    _ncommitrels: u32,
    #[br(temp)]
    _nabortrels: u32,
    #[br(temp, if(version.0 >= 15))]
    _ncommitstats: u32,
    #[br(temp, if(version.0 >= 15))]
    _nabortstats: u32,
    #[br(temp)]
    _ninvalmsgs: u32,
    #[br(temp, pad_after = 1)]
    _initfileinval: u8,
    pub gidlen: u16,
    #[br(temp)]
    _origin_lsn: u64,
    #[br(temp)]
    _origin_timestamp: Timestamp,
}

/// Names the top-level transaction of the subtransactions that follow.
#[derive(BinRead, Debug, Clone, Copy)]
pub struct XlXactAssignment {
    pub xtop: Xid,
    pub nsubxacts: u32,
}
