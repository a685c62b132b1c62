//! The rows of the catalogs, from `catalog/pg_class.h` and its like, and the file that maps them.

use std::fmt;

use binrw::{BinRead, binread};

use crate::engines::postgres::encoding::Encoding;
use crate::engines::postgres::heap_page::HeapTuple;
use crate::engines::postgres::layout::Oid;
use crate::engines::postgres::unpack::Unpacker;
use crate::engines::postgres::version::Version;

pub const PG_TABLESPACE: Oid = 1213;
pub const PG_TYPE: Oid = 1247;
pub const PG_ATTRIBUTE: Oid = 1249;
pub const PG_CLASS: Oid = 1259;
pub const PG_DATABASE: Oid = 1262;
pub const PG_CONSTRAINT: Oid = 2606;
pub const PG_INDEX: Oid = 2610;
pub const PG_INHERITS: Oid = 2611;
pub const PG_LARGEOBJECT: Oid = 2613;
pub const PG_NAMESPACE: Oid = 2615;
pub const PG_ENUM: Oid = 3501;
pub const PG_RANGE: Oid = 3541;
/// The catalogs that are followed, and whose files `pg_filenode.map` gives.
pub const MAPPED_CATALOGS: [Oid; 4] = [PG_TYPE, PG_ATTRIBUTE, PG_CLASS, PG_DATABASE];
/// The others that are followed. `pg_class` gives their files.
pub const PLAIN_CATALOGS: [Oid; 6] =
    [PG_CONSTRAINT, PG_INDEX, PG_INHERITS, PG_NAMESPACE, PG_ENUM, PG_RANGE];
/// initdb's objects are numbered below this.
pub const FIRST_USER_OID: Oid = 16384;

const RELMAPPER_FILEMAGIC: u32 = 0x592717;

/// A name, in its database's encoding.
#[derive(BinRead, Debug, Clone, PartialEq, Eq, Hash)]
#[br(map = |padded: [u8; 64]| Self(padded.split(|&byte| byte == 0).next().unwrap_or_default().into()))]
pub struct NameData(pub Box<[u8]>);

impl fmt::Display for NameData {
    /// For where the encoding is not known.
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str(&Encoding::SQL_ASCII.show(&self.0))
    }
}

/// How `FormData_pg_namespace` and `FormData_pg_database` both begin.
#[derive(BinRead)]
pub struct OidAndName {
    pub oid: Oid,
    pub name: NameData,
}

impl OidAndName {
    pub fn of(tuple: &HeapTuple<'_>) -> Option<Self> {
        Unpacker(tuple.columns()).read()
    }
}

/// The start of a row of `pg_database`.
#[derive(BinRead, Debug, Clone)]
pub struct FormDataPgDatabase {
    pub oid: Oid,
    pub datname: NameData,
    #[br(pad_before = 4, map = Encoding)]
    pub encoding: Encoding,
}

/// Whether a row of `pg_database` is that of one whose DROP DATABASE was interrupted.
pub fn is_invalid_database(tuple: &HeapTuple<'_>, version: Version) -> bool {
    const DATCONNLIMIT_INVALID_DB: i32 = -2;
    // Before 15, the names of two locales come before `datconnlimit`.
    let at = if version.0 < 15 { 208 } else { 80 };
    tuple.columns().get(at..at + 4) == Some(&DATCONNLIMIT_INVALID_DB.to_le_bytes())
}

/// A row of `pg_class`, up to `relrewrite`.
#[binread]
#[derive(Debug, Clone, PartialEq, Eq, Hash)]
#[br(import(version: Version))]
pub struct FormDataPgClass {
    pub oid: Oid,
    pub relname: NameData,
    pub relnamespace: Oid,
    #[br(temp)]
    _reltype: Oid,
    #[br(temp)]
    _reloftype: Oid,
    #[br(temp)]
    _relowner: Oid,
    #[br(temp)]
    _relam: Oid,
    /// 0 if it has no file, or if `pg_filenode.map` says which.
    pub relfilenode: u32,
    pub reltablespace: Oid,
    #[br(temp)]
    _relpages: i32,
    #[br(temp)]
    _reltuples: f32,
    #[br(temp)]
    _relallvisible: i32,
    #[br(temp, if(version.0 >= 18))]
    _relallfrozen: i32,
    pub reltoastrelid: Oid,
    #[br(temp)]
    _relhasindex: u8,
    #[br(temp)]
    _relisshared: u8,
    pub relpersistence: u8,
    pub relkind: u8,
    pub relnatts: i16,
    #[br(temp)]
    _relchecks: i16,
    #[br(temp)]
    _relhasrules: u8,
    #[br(temp)]
    _relhastriggers: u8,
    /// Set with the first child. ANALYZE clears it once there is none.
    pub relhassubclass: u8,
    #[br(temp)]
    _relrowsecurity: u8,
    #[br(temp)]
    _relforcerowsecurity: u8,
    #[br(temp)]
    _relispopulated: u8,
    #[br(temp)]
    _relreplident: u8,
    pub relispartition: u8,
    pub relrewrite: Oid,
}

impl FormDataPgClass {
    pub fn of(tuple: &HeapTuple<'_>, version: Version) -> Option<Self> {
        Unpacker(tuple.columns()).read_with((version,))
    }

    /// Whether it is a user's table, partitioned table or materialised view.
    pub fn is_user_table(&self) -> bool {
        self.oid >= FIRST_USER_OID && b"rpm".contains(&self.relkind) && !self.is_temporary()
    }

    pub fn is_temporary(&self) -> bool {
        self.relpersistence == b't'
    }

    pub fn is_unlogged(&self) -> bool {
        self.relpersistence == b'u'
    }

    /// VACUUM FULL and ALTER TABLE build a table's new file under another row.
    pub fn rebuilt_table(&self) -> Option<Oid> {
        Some(self.relrewrite).filter(|&oid| oid != 0 && self.relkind != b't')
    }
}

/// The start of a row of `pg_inherits`, which links both partitions and heirs to their parents.
#[derive(BinRead, Debug, Clone, Copy)]
pub struct FormDataPgInherits {
    pub inhrelid: Oid,
    pub inhparent: Oid,
}

/// The file of a catalog that `pg_class` cannot give, such as its own.
#[derive(BinRead, Debug, Clone, Copy)]
pub struct RelMapping {
    pub mapoid: Oid,
    pub mapfilenumber: u32,
}

/// The start of `pg_filenode.map`. The mappings follow.
#[derive(BinRead)]
struct RelMapFile {
    magic: u32,
    num_mappings: u32,
}

/// The mappings in the content of a `pg_filenode.map`; none if it makes no sense.
pub fn rel_mappings(content: &[u8]) -> Vec<RelMapping> {
    let mut content = Unpacker(content);
    let file = content.read::<RelMapFile>().filter(|file| file.magic == RELMAPPER_FILEMAGIC);
    let mappings = file.and_then(|file| content.list(file.num_mappings));
    mappings.map(|list| list.iter().collect()).unwrap_or_default()
}

/// Whether `content` passes `read_relmap_file`.
pub fn is_sound_map(content: &[u8], version: Version) -> bool {
    let (checksum_at, size) = if version.0 < 16 { (504, 512) } else { (520, 524) };
    content.len() >= size
        && !rel_mappings(content).is_empty()
        && content[checksum_at..][..4]
            == crc_fast::crc32_iscsi(&content[..checksum_at]).to_le_bytes()
}
