//! The rows of a catalog's pages.

use std::io::Cursor;

use binrw::BinRead;

use crate::format::postgres::layout::{PAGE, Xid, parse, take_u32};
use crate::format::postgres::version::Version;

pub const PG_ATTRIBUTE: u32 = 1249;
pub const PG_CLASS: u32 = 1259;
pub const PG_DATABASE: u32 = 1262;
pub const PG_NAMESPACE: u32 = 2615;
/// initdb's objects are numbered below this.
pub const FIRST_USER_OID: u32 = 16384;

const MAP_MAGIC: u32 = 0x592717;
const IN_USE: u32 = 1;
const XMIN_COMMITTED: u16 = 0x100;
const XMIN_ABORTED: u16 = 0x200;
const XMAX_ABORTED: u16 = 0x800;
const XMAX_ONLY_LOCKS: u16 = 0x80;

/// The start of a data page.
#[derive(BinRead)]
#[br(little)]
pub struct DataPageHeader {
    lsn_high: u32,
    lsn_low: u32,
    #[br(pad_before = 4)]
    lower: u16,
    upper: u16,
    #[br(pad_before = 2)]
    size_and_version: u16,
}

impl DataPageHeader {
    const SIZE: usize = 24;

    /// `None` for a page that is new or makes no sense.
    pub fn of(page: &[u8]) -> Option<Self> {
        parse::<Self>(page).filter(|it| {
            it.size_and_version == PAGE as u16 | 4
                && (Self::SIZE as u16..=it.upper.min(PAGE as u16)).contains(&it.lower)
        })
    }

    /// The end of the last record that changed the page.
    pub fn lsn(&self) -> u64 {
        u64::from(self.lsn_high) << 32 | u64::from(self.lsn_low)
    }
}

#[derive(BinRead)]
#[br(little)]
struct TupleHeader {
    xmin: Xid,
    xmax: Xid,
    #[br(pad_before = 12)]
    flags: u16,
    data_offset: u8,
}

/// One version of a row.
#[derive(Debug, Clone)]
pub struct Row {
    /// The transaction that wrote it.
    pub xmin: Xid,
    pub is_aborted: bool,
    pub is_deleted: bool,
    pub data: Vec<u8>,
}

/// Every row version on `page`, with its slot.
pub fn rows(page: &[u8]) -> impl Iterator<Item = (u16, Row)> + '_ {
    let end = DataPageHeader::of(page).map_or(0, |header| header.lower.into());
    let pointers = page.get(DataPageHeader::SIZE..end).unwrap_or_default().as_chunks().0;
    pointers.iter().zip(1..).filter_map(|(pointer, slot)| {
        let pointer = u32::from_le_bytes(*pointer);
        let tuple = page.get((pointer & 0x7FFF) as usize..)?.get(..(pointer >> 17) as usize)?;
        let header: TupleHeader = parse(tuple).filter(|_| pointer >> 15 & 3 == IN_USE)?;
        let row = Row {
            xmin: header.xmin,
            // Both bits together mean that the row is frozen.
            is_aborted: header.flags & (XMIN_COMMITTED | XMIN_ABORTED) == XMIN_ABORTED,
            is_deleted: header.xmax != 0 && header.flags & (XMAX_ABORTED | XMAX_ONLY_LOCKS) == 0,
            data: tuple.get(header.data_offset.into()..)?.to_vec(),
        };
        Some((slot, row))
    })
}

/// How the rows of `pg_class`, `pg_namespace` and `pg_database` all begin.
#[derive(BinRead, Debug, Clone, PartialEq, Eq, Hash)]
#[br(little)]
pub struct Named {
    pub oid: u32,
    #[br(map = |name: [u8; 64]| until_nul(&name))]
    pub name: String,
}

pub fn until_nul(bytes: &[u8]) -> String {
    String::from_utf8_lossy(bytes.split(|&byte| byte == 0).next().unwrap_or_default()).into_owned()
}

/// A row of `pg_class`.
#[derive(BinRead, Debug, Clone, PartialEq, Eq, Hash)]
#[br(little, import(version: Version))]
pub struct Class {
    pub named: Named,
    pub schema: u32,
    /// 0 if it has no file, or if `pg_filenode.map` says which.
    #[br(pad_before = 16)]
    pub file: u32,
    pub tablespace: u32,
    #[br(pad_before = if version.0 >= 18 { 22 } else { 18 })]
    pub persistence: u8,
    pub kind: u8,
}

impl Class {
    pub fn of(row: &Row, version: Version) -> Option<Self> {
        Self::read_args(&mut Cursor::new(&row.data), (version,)).ok()
    }

    /// Whether it is a user's table, partitioned table or materialised view.
    pub fn is_user_table(&self) -> bool {
        self.named.oid >= FIRST_USER_OID && b"rpm".contains(&self.kind) && self.persistence != b't'
    }

    pub fn is_unlogged(&self) -> bool {
        self.persistence == b'u'
    }

    /// VACUUM FULL and ALTER TABLE build a table's new file under another row, named after its OID.
    pub fn rebuilt_table(&self) -> Option<u32> {
        self.named.name.strip_prefix("pg_temp_")?.parse().ok()
    }
}

/// The pairs of OID and file number in the content of a `pg_filenode.map`.
pub fn file_map(mut bytes: &[u8]) -> Vec<(u32, u32)> {
    let is_map = take_u32(&mut bytes) == Some(MAP_MAGIC);
    let count = take_u32(&mut bytes).filter(|_| is_map).unwrap_or(0);
    (0..count).map_while(|_| take_u32(&mut bytes).zip(take_u32(&mut bytes))).collect()
}
