//! What a record says, as the server's own structs. Each is named after its C type, so
//! `XlHeapDelete` is `xl_heap_delete`, and each module names the header that it follows.

#![allow(dead_code, reason = "a struct has all the server's fields, whether or not they are used")]

pub mod heap;
pub mod multixact;
pub mod standby;
pub mod storage;
#[cfg(test)]
mod tests;
pub mod xact;
pub mod xlog;

use self::heap::{
    XlHeapConfirm, XlHeapDelete, XlHeapInplace, XlHeapInsert, XlHeapMultiInsert, XlHeapUpdate,
};
use self::multixact::{MultiXactMember, XlMultixactCreate};
use self::standby::{XlRunningXacts, XlStandbyLock};
use self::storage::{XlDbaseDrop, XlRelmapUpdate, XlSmgrCreate, XlSmgrTruncate, XlTblspcDrop};
use self::xact::{XlXactAssignment, XlXactParsed, XlXactPrepare};
use self::xlog::{CheckPoint, XlEndOfRecovery, XlParameterChange, XlRestorePoint};
use super::layout::{Oid, RecordHeader, Timestamp, Xid};
use super::managers::{
    CLOG, COMMIT_TS, DATABASE, HEAP, HEAP2, MULTIXACT, RELMAP, STANDBY, STORAGE, TABLESPACE,
    TRANSACTION, XLOG,
};
use super::slru::Slru;
use super::unpack::{List, Unpacker};
use super::version::Version;
use crate::record::Lsn;

/// A record's main data. The comments give the operations' names, as `dump` spells them.
#[derive(Debug, Clone, Copy)]
pub enum RecordBody<'a> {
    CheckpointShutdown(CheckPoint),
    CheckpointOnline(CheckPoint),
    /// No OID from this one on has been given out.
    NextOid(Oid),
    /// It ends the backup that began at this LSN.
    BackupEnd(Lsn),
    ParameterChange(XlParameterChange),
    /// The name is padded with zeros.
    RestorePoint(XlRestorePoint, &'a [u8]),
    EndOfRecovery(XlEndOfRecovery),
    /// COMMIT, ABORT, COMMIT_PREPARED or ABORT_PREPARED.
    XactEnd(XlXactParsed<'a>),
    XactPrepare {
        header: XlXactPrepare,
        subxacts: List<'a, Xid>,
    },
    XactAssignment {
        header: XlXactAssignment,
        xsub: List<'a, Xid>,
    },
    SmgrCreate(XlSmgrCreate),
    SmgrTruncate(XlSmgrTruncate),
    /// A page with this number is added.
    SlruZeroPage(Slru, u64),
    /// The statuses before this xid may go.
    ClogTruncate(Xid),
    MultiXactCreate {
        header: XlMultixactCreate,
        members: List<'a, MultiXactMember>,
    },
    /// Either way to create the database with this OID.
    DbaseCreate(Oid),
    DbaseDrop(XlDbaseDrop),
    TblspcCreate(Oid),
    TblspcDrop(XlTblspcDrop),
    /// `data` is the new content of `pg_filenode.map`.
    RelmapUpdate {
        header: XlRelmapUpdate,
        data: &'a [u8],
    },
    StandbyLocks(List<'a, XlStandbyLock>),
    RunningXacts(XlRunningXacts),
    HeapInsert(XlHeapInsert),
    HeapDelete(XlHeapDelete),
    /// UPDATE or HOT_UPDATE.
    HeapUpdate(XlHeapUpdate),
    HeapConfirm(XlHeapConfirm),
    HeapInplace(XlHeapInplace),
    /// `offsets` is empty if the record begins a new page, whose slots it fills from 1 on.
    HeapMultiInsert {
        header: XlHeapMultiInsert,
        offsets: List<'a, u16>,
    },
    /// An operation that walmend lists, but need not understand.
    Other,
    /// The main data is too short for its operation.
    Malformed,
}

impl<'a> RecordBody<'a> {
    #[inline(always)]
    pub fn decode(header: &RecordHeader, main_data: &'a [u8], version: Version) -> Self {
        Self::read(header, &mut Unpacker(main_data), version).unwrap_or(Self::Malformed)
    }

    #[inline(always)]
    fn read(record: &RecordHeader, data: &mut Unpacker<'a>, version: Version) -> Option<Self> {
        Some(match record.op() {
            (XLOG, xlog::CHECKPOINT_SHUTDOWN) => {
                Self::CheckpointShutdown(data.read_with((version,))?)
            }
            (XLOG, xlog::CHECKPOINT_ONLINE) => Self::CheckpointOnline(data.read_with((version,))?),
            (XLOG, xlog::BACKUP_END) => Self::BackupEnd(data.read()?),
            (XLOG, xlog::NEXTOID) => Self::NextOid(data.read()?),
            (XLOG, xlog::PARAMETER_CHANGE) => Self::ParameterChange(data.read()?),
            (XLOG, xlog::RESTORE_POINT) => Self::RestorePoint(data.read()?, data.0),
            (XLOG, xlog::END_OF_RECOVERY) => Self::EndOfRecovery(data.read()?),
            (
                TRANSACTION,
                xact::COMMIT | xact::ABORT | xact::COMMIT_PREPARED | xact::ABORT_PREPARED,
            ) => Self::XactEnd(XlXactParsed::read(record, data, version)?),
            (TRANSACTION, xact::PREPARE) => {
                let header: XlXactPrepare = data.read_with((version,))?;
                let _gid = data.bytes(usize::from(header.gidlen).next_multiple_of(8))?;
                Self::XactPrepare { header, subxacts: data.list(header.nsubxacts)? }
            }
            (TRANSACTION, xact::ASSIGNMENT) => {
                let header: XlXactAssignment = data.read()?;
                Self::XactAssignment { header, xsub: data.list(header.nsubxacts)? }
            }
            (STORAGE, storage::SMGR_CREATE) => Self::SmgrCreate(data.read()?),
            (STORAGE, storage::SMGR_TRUNCATE) => Self::SmgrTruncate(data.read()?),
            (DATABASE, op) if op == storage::dbase_drop(version) => Self::DbaseDrop(data.read()?),
            (DATABASE, _) => Self::DbaseCreate(data.read()?),
            (CLOG, storage::SLRU_ZEROPAGE) => {
                Self::SlruZeroPage(Slru::Xact, page_number(data, version)?)
            }
            (CLOG, storage::CLOG_TRUNCATE) => {
                page_number(data, version).and(data.read().map(Self::ClogTruncate))?
            }
            (COMMIT_TS, storage::SLRU_ZEROPAGE) => {
                Self::SlruZeroPage(Slru::CommitTs, page_number(data, version)?)
            }
            (MULTIXACT, multixact::ZERO_OFF_PAGE) => {
                Self::SlruZeroPage(Slru::MultiXactOffsets, page_number(data, version)?)
            }
            (MULTIXACT, multixact::ZERO_MEM_PAGE) => {
                Self::SlruZeroPage(Slru::MultiXactMembers, page_number(data, version)?)
            }
            (MULTIXACT, multixact::CREATE_ID) => {
                let header: XlMultixactCreate = data.read_with((version,))?;
                Self::MultiXactCreate { header, members: data.list(header.nmembers)? }
            }
            (TABLESPACE, storage::TBLSPC_CREATE) => Self::TblspcCreate(data.read()?),
            (TABLESPACE, storage::TBLSPC_DROP) => Self::TblspcDrop(data.read()?),
            (RELMAP, storage::RELMAP_UPDATE) => {
                let header: XlRelmapUpdate = data.read()?;
                Self::RelmapUpdate { header, data: data.bytes(header.nbytes as usize)? }
            }
            (STANDBY, standby::LOCK) => Self::StandbyLocks(data.counted_list()?),
            (STANDBY, standby::RUNNING_XACTS) => Self::RunningXacts(data.read()?),
            (HEAP, heap::INSERT) => Self::HeapInsert(data.read()?),
            (HEAP, heap::DELETE) => Self::HeapDelete(data.read()?),
            (HEAP, heap::UPDATE | heap::HOT_UPDATE) => Self::HeapUpdate(data.read()?),
            (HEAP, heap::CONFIRM) => Self::HeapConfirm(data.read()?),
            (HEAP, heap::INPLACE) => Self::HeapInplace(data.read()?),
            (HEAP2, heap::MULTI_INSERT) => {
                let header: XlHeapMultiInsert = data.read()?;
                let listed = if record.info & heap::INIT_PAGE == 0 { header.ntuples } else { 0 };
                Self::HeapMultiInsert { header, offsets: data.list(listed.into())? }
            }
            _ => Self::Other,
        })
    }

    /// When the record was written, if it says.
    #[inline]
    pub fn time(&self) -> Option<Timestamp> {
        match self {
            Self::XactEnd(end) => Some(end.xact_time),
            Self::XactPrepare { header, .. } => Some(header.prepared_at),
            Self::CheckpointShutdown(it) | Self::CheckpointOnline(it) => Some(it.time),
            Self::RestorePoint(point, _) => Some(point.rp_time),
            Self::EndOfRecovery(end) => Some(end.end_time),
            _ => None,
        }
    }
}

/// 17 widened the numbers of the pages in `pg_xact` and its like.
fn page_number(data: &mut Unpacker<'_>, version: Version) -> Option<u64> {
    if version.0 >= 17 { data.read() } else { data.read::<u32>().map(u64::from) }
}
