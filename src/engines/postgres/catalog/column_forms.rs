//! The rows of the catalogs that describe columns, types and keys: `catalog/pg_attribute.h` and its
//! like. A field that is not needed is stepped over.

use binrw::BinRead;

use super::forms::NameData;
use crate::engines::postgres::heap_page::HeapTuple;
use crate::engines::postgres::layout::Oid;
use crate::engines::postgres::types::tuple::{Columns, Storage};
use crate::engines::postgres::types::varlena::Datum;
use crate::engines::postgres::unpack::Unpacker;
use crate::engines::postgres::version::Version;

const INT2: Storage = Storage { length: 2, alignment: 2 };
const VARLENA: Storage = Storage { length: -1, alignment: 4 };
const WIDE_VARLENA: Storage = Storage { length: -1, alignment: 8 };

fn is_set(flag: u8) -> bool {
    flag != 0
}

/// The elements of an array of one dimension and with no NULL.
fn elements(array: Datum<'_>) -> Option<Vec<u8>> {
    const HEADER: usize = 20;
    Some(array.inline()?.get(HEADER..)?.to_vec())
}

fn column_numbers(array: Datum<'_>) -> Option<Vec<i16>> {
    Some(elements(array)?.as_chunks().0.iter().map(|&it| i16::from_le_bytes(it)).collect())
}

#[derive(BinRead, Debug, Clone)]
#[br(import(version: Version))]
pub struct FormDataPgAttribute {
    pub attrelid: Oid,
    pub attname: NameData,
    pub atttypid: Oid,
    #[br(pad_before = if version.0 <= 15 { 4 } else { 0 })]
    pub attlen: i16,
    pub attnum: i16,
    #[br(pad_before = match version.0 { ..=15 => 8, 16 | 17 => 4, _ => 0 })]
    pub atttypmod: i32,
    #[br(pad_before = match version.0 { ..=13 => 2, 14 | 15 => 1, _ => 3 })]
    pub attalign: u8,
    #[br(pad_before = if version.0 <= 13 { 0 } else { 2 }, map = is_set)]
    pub attnotnull: bool,
    #[br(map = is_set)]
    pub atthasdef: bool,
    #[br(map = is_set)]
    atthasmissing: bool,
    pub attidentity: u8,
    /// `s` if it is stored, `v` if it is virtual, or 0.
    pub attgenerated: u8,
    #[br(map = is_set)]
    pub attisdropped: bool,
    /// Its value in the tuples that were written before it was added, without a header.
    #[br(ignore)]
    pub attmissingval: Option<Vec<u8>>,
}

impl FormDataPgAttribute {
    pub fn of(tuple: &HeapTuple<'_>, version: Version) -> Option<Self> {
        let mut form: Self = Unpacker(tuple.columns()).read_with((version,))?;
        if form.atthasmissing && !form.attisdropped {
            let (count, end, between): (_, _, &[Storage]) = match version.0 {
                ..=13 => (21, 112, &[VARLENA; 3]),
                14 | 15 => (22, 112, &[VARLENA; 3]),
                16 => (22, 108, &[WIDE_VARLENA, VARLENA, VARLENA]),
                17 => (21, 104, &[INT2, WIDE_VARLENA, VARLENA, VARLENA]),
                _ => (20, 100, &[INT2, WIDE_VARLENA, VARLENA, VARLENA]),
            };
            let mut columns = Columns::of(tuple.tail)?.after(count, end);
            between.iter().try_for_each(|&storage| columns.next(storage).map(drop))?;
            let array = elements(columns.next(WIDE_VARLENA)??)?;
            form.attmissingval = Some(form.storage().read(&array, &mut 0)?.inline()?.into_owned());
        }
        Some(form)
    }

    pub fn storage(&self) -> Storage {
        Storage::new(self.attlen, self.attalign)
    }

    /// Whether SELECT gives it from what is stored.
    pub fn is_stored(&self) -> bool {
        !self.attisdropped && self.attgenerated != b'v'
    }
}

#[derive(BinRead, Debug, Clone)]
#[br(import(version: Version))]
pub struct FormDataPgType {
    pub oid: Oid,
    pub typname: NameData,
    pub typnamespace: Oid,
    #[br(pad_before = 4)]
    pub typlen: i16,
    #[br(map = is_set)]
    pub typbyval: bool,
    pub typtype: u8,
    #[br(pad_before = 3)]
    pub typdelim: u8,
    pub typrelid: Oid,
    #[br(pad_before = if version.0 <= 13 { 0 } else { 4 })]
    pub typelem: Oid,
    #[br(pad_before = 32)]
    pub typalign: u8,
    #[br(pad_before = 3)]
    pub typbasetype: Oid,
}

#[derive(BinRead, Debug, Clone)]
pub struct FormDataPgEnum {
    pub oid: Oid,
    pub enumtypid: Oid,
    #[br(pad_before = 4)]
    pub enumlabel: NameData,
}

#[derive(BinRead, Debug, Clone, Copy)]
#[br(import(version: Version))]
pub struct FormDataPgRange {
    pub rngtypid: Oid,
    pub rngsubtype: Oid,
    #[br(if(version.0 >= 14))]
    pub rngmultitypid: Oid,
}

#[derive(BinRead, Debug, Clone)]
#[br(import(version: Version))]
pub struct FormDataPgIndex {
    pub indexrelid: Oid,
    pub indrelid: Oid,
    #[br(pad_before = 2)]
    indnkeyatts: u16,
    #[br(map = is_set)]
    indisunique: bool,
    #[br(pad_before = if version.0 <= 14 { 0 } else { 1 }, map = is_set)]
    pub indisprimary: bool,
    #[br(map = is_set)]
    indisexclusion: bool,
    #[br(pad_before = 2, map = is_set)]
    indisvalid: bool,
    /// The columns that no two rows share. Empty for any other index, such as a partial one.
    #[br(ignore)]
    pub unique_columns: Vec<i16>,
}

impl FormDataPgIndex {
    pub fn of(tuple: &HeapTuple<'_>, version: Version) -> Option<Self> {
        let mut form: Self = Unpacker(tuple.columns()).read_with((version,))?;
        let mut columns = Columns::of(tuple.tail)?.after(if version.0 <= 14 { 14 } else { 15 }, 24);
        let [indkey, _, _, _, indexprs, indpred] = std::array::from_fn(|_| columns.next(VARLENA));
        let is_plain = indexprs?.is_none() && indpred?.is_none();
        if is_plain && form.indisunique && form.indisvalid && !form.indisexclusion {
            form.unique_columns = column_numbers(indkey??)?;
            form.unique_columns.truncate(form.indnkeyatts.into());
        }
        Some(form)
    }
}

/// A row of `pg_constraint` that is a foreign key.
#[derive(BinRead, Debug, Clone)]
#[br(import(version: Version))]
pub struct ForeignKey {
    pub oid: Oid,
    #[br(pad_before = 68)]
    contype: u8,
    #[br(pad_before = if version.0 <= 17 { 3 } else { 7 })]
    pub conrelid: Oid,
    #[br(pad_before = 12)]
    pub confrelid: Oid,
    #[br(ignore)]
    pub conkey: Vec<i16>,
    #[br(ignore)]
    pub confkey: Vec<i16>,
}

impl ForeignKey {
    pub fn of(tuple: &HeapTuple<'_>, version: Version) -> Option<Self> {
        let form = Unpacker(tuple.columns())
            .read_with::<Self>((version,))
            .filter(|it| it.contype == b'f')?;
        let (count, end) = match version.0 {
            ..=15 => (18, 105),
            16 | 17 => (18, 103),
            _ => (20, 108),
        };
        let mut columns = Columns::of(tuple.tail)?.after(count, end);
        let mut numbers = || column_numbers(columns.next(VARLENA)??);
        Some(Self { conkey: numbers()?, confkey: numbers()?, ..form })
    }
}
