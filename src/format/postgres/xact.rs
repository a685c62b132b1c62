//! The bodies of the records that end transactions, and of checkpoints.

use std::io::Cursor;

use binrw::BinRead;

use super::layout::{RelationFile, Timestamp, Xid, parse, take, take_u32};
use super::record::{self, WalRecord};
use super::version::Version;
use crate::record::Lsn;

const HAS_FLAGS: u8 = 0x80;
const HAS_DATABASE: u32 = 1;
const HAS_SUBTRANSACTIONS: u32 = 2;
const HAS_FILES: u32 = 4;
const HAS_INVALIDATIONS: u32 = 8;
const HAS_PREPARED_XID: u32 = 0x10;
const HAS_STATISTICS: u32 = 0x100;

/// A commit or an abort, prepared or not.
#[derive(Debug, Clone, Copy)]
pub struct Ending<'a> {
    pub is_commit: bool,
    /// For a prepared transaction this is not the xid in the record's header.
    pub xid: Xid,
    pub time: Timestamp,
    /// False if the lists could not be read to their ends.
    pub is_whole: bool,
    subtransactions: &'a [u8],
    files: &'a [u8],
}

impl<'a> Ending<'a> {
    #[inline]
    pub fn of(record: &WalRecord<'a>) -> Option<Self> {
        let is_commit = match record.header.op() {
            record::COMMIT | record::COMMIT_PREPARED => true,
            record::ABORT | record::ABORT_PREPARED => false,
            _ => return None,
        };
        let mut body = record.main_data();
        let time = Timestamp(i64::from_le_bytes(take(&mut body)?));
        let xid = record.header.xid;
        let mut ending =
            Self { is_commit, xid, time, is_whole: true, subtransactions: &[], files: &[] };
        if record.header.info & HAS_FLAGS != 0 {
            ending.is_whole = ending.read_lists(body, record.version).is_some();
        }
        Some(ending)
    }

    fn read_lists(&mut self, mut body: &'a [u8], version: Version) -> Option<()> {
        let flags = take_u32(&mut body)?;
        if flags & HAS_DATABASE != 0 {
            take::<8>(&mut body)?;
        }
        let mut list = |flag, item: usize| {
            let count = if flags & flag == 0 { 0 } else { take_u32(&mut body)? as usize };
            body.split_off(..count.checked_mul(item)?)
        };
        self.subtransactions = list(HAS_SUBTRANSACTIONS, 4)?;
        self.files = list(HAS_FILES, 12)?;
        list(HAS_STATISTICS, if version.0 >= 18 { 16 } else { 12 })?;
        list(HAS_INVALIDATIONS, 16)?;
        if flags & HAS_PREPARED_XID != 0 {
            self.xid = take_u32(&mut body)?;
        }
        Some(())
    }

    pub fn subtransactions(&self) -> impl Iterator<Item = Xid> + use<'a> {
        xids(self.subtransactions)
    }

    /// The files that go with the transaction's end.
    pub fn removed_files(&self) -> impl Iterator<Item = RelationFile> + use<'a> {
        self.files.chunks_exact(12).filter_map(parse)
    }
}

fn xids(list: &[u8]) -> impl Iterator<Item = Xid> + '_ {
    list.as_chunks().0.iter().map(|xid| Xid::from_le_bytes(*xid))
}

/// The start of a PREPARE record's body.
#[derive(BinRead)]
#[br(little, import(version: Version))]
struct PrepareHeader {
    #[br(pad_before = 8)]
    xid: Xid,
    #[br(pad_before = 4)]
    time: Timestamp,
    #[br(pad_before = 4)]
    subtransactions: u32,
    #[br(pad_before = if version.0 >= 15 { 22 } else { 14 })]
    name_length: u16,
    _origin: [u8; 16],
}

/// A record that ties subtransactions to their parent before it ends.
pub struct Family<'a> {
    pub parent: Xid,
    /// Set for a PREPARE.
    pub prepared_at: Option<Timestamp>,
    children: &'a [u8],
}

impl<'a> Family<'a> {
    pub fn of(record: &WalRecord<'a>) -> Option<Self> {
        match record.header.op() {
            record::ASSIGNMENT => {
                let mut body = record.main_data();
                let (parent, _count) = (take_u32(&mut body)?, take_u32(&mut body)?);
                Some(Self { parent, prepared_at: None, children: body })
            }
            record::PREPARE => {
                let mut body = Cursor::new(record.main_data());
                let header = PrepareHeader::read_args(&mut body, (record.version,)).ok()?;
                let start = body.position() + u64::from(header.name_length).next_multiple_of(8);
                let rest = body.into_inner().get(start as usize..)?;
                let children = rest.get(..header.subtransactions as usize * 4).unwrap_or(rest);
                Some(Self { parent: header.xid, prepared_at: Some(header.time), children })
            }
            _ => None,
        }
    }

    pub fn children(&self) -> impl Iterator<Item = Xid> + use<'a> {
        xids(self.children)
    }
}

/// The body of a checkpoint record, of which `pg_control` holds a copy.
#[derive(BinRead, Debug, Clone, Copy, PartialEq, Eq)]
#[br(little, import(version: Version))]
pub struct Checkpoint {
    /// Where replay starts.
    pub redo: Lsn,
    pub timeline: u32,
    #[br(pad_before = if version.0 >= 19 { 20 } else { 12 })]
    pub next_xid: Xid,
    #[br(pad_before = 36, pad_after = 16, map = Timestamp::from_unix_seconds)]
    pub time: Timestamp,
}

impl Checkpoint {
    pub fn size(version: Version) -> usize {
        if version.0 >= 19 { 96 } else { 88 }
    }

    pub fn of(record: &WalRecord<'_>) -> Option<Self> {
        matches!(record.header.op(), record::CHECKPOINT_SHUTDOWN | record::CHECKPOINT_ONLINE).then(
            || Self::read_args(&mut Cursor::new(record.main_data()), (record.version,)).ok(),
        )?
    }
}

/// The start of a RUNNING_XACTS record's body.
#[derive(BinRead)]
#[br(little)]
pub struct RunningXacts {
    #[br(pad_before = 12)]
    pub next_xid: Xid,
}

/// When `record` was written, if it says.
#[inline]
pub fn time_of(record: &WalRecord<'_>) -> Option<Timestamp> {
    match record.header.op() {
        record::COMMIT
        | record::ABORT
        | record::COMMIT_PREPARED
        | record::ABORT_PREPARED
        | record::RESTORE_POINT
        | record::END_OF_RECOVERY => {
            take(&mut record.main_data()).map(|time| Timestamp(i64::from_le_bytes(time)))
        }
        record::PREPARE => Family::of(record)?.prepared_at,
        _ => Checkpoint::of(record).map(|checkpoint| checkpoint.time),
    }
}
