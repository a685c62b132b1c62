//! A row of `sqlite_schema`: type, name, table name, root page, SQL.

use super::btree::take_varint;

/// Enough of a row for the columns before its SQL, with names of any reasonable length.
pub const ROW_START: usize = 8 << 10;

pub struct Row {
    pub name: String,
    /// 0 for views, triggers and virtual tables.
    pub root: u32,
}

impl Row {
    /// Reads the row from the start of its payload.
    pub fn parse(payload: &[u8], text_encoding: u32) -> Option<Self> {
        let mut types = payload;
        let header_len = usize::try_from(take_varint(&mut types)?).ok()?;
        let mut values = payload.get(header_len..)?;
        let mut column = || {
            let kind = take_varint(&mut types)?;
            let len = match kind {
                0 | 8..=11 => 0,
                1..=4 => kind,
                5 => 6,
                6 | 7 => 8,
                _ => (kind - 12) / 2,
            };
            values.split_off(..usize::try_from(len).ok()?)
        };
        let (_, name, _, root) = (column()?, column()?, column()?, column()?);
        let root = root.iter().fold(0, |number, &byte| number << 8 | u64::from(byte));
        let encoding = match text_encoding {
            2 => encoding_rs::UTF_16LE,
            3 => encoding_rs::UTF_16BE,
            _ => encoding_rs::UTF_8,
        };
        let name = encoding.decode_without_bom_handling(name).0.into_owned();
        Some(Self { name, root: root.try_into().ok()? })
    }
}
