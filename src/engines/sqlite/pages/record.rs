//! SQLite's record format: a header of serial types, then the values.

use std::borrow::Cow;

use super::btree::take_varint;

/// SQLite refuses a longer header: three bytes for each of 32,768 columns, and its own length.
const MAX_HEADER_LEN: u64 = 98307;

/// How a database stores its text.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub enum Encoding {
    Utf8,
    Utf16Le,
    Utf16Be,
}

impl Encoding {
    /// From the header's field, of which SQLite reads two bits.
    pub fn from_header(text_encoding: u32) -> Self {
        match text_encoding & 3 {
            2 => Self::Utf16Le,
            3 => Self::Utf16Be,
            _ => Self::Utf8,
        }
    }

    /// Invalid text becomes U+FFFD.
    pub fn decode(self, text: &[u8]) -> Cow<'_, str> {
        let encoding = match self {
            Self::Utf8 => encoding_rs::UTF_8,
            Self::Utf16Le => encoding_rs::UTF_16LE,
            Self::Utf16Be => encoding_rs::UTF_16BE,
        };
        encoding.decode_without_bom_handling(text).0
    }

    pub fn encode(self, text: &str) -> Vec<u8> {
        match self {
            Self::Utf8 => text.into(),
            Self::Utf16Le => text.encode_utf16().flat_map(u16::to_le_bytes).collect(),
            Self::Utf16Be => text.encode_utf16().flat_map(u16::to_be_bytes).collect(),
        }
    }

    /// The code units of `text`: bytes, or pairs of bytes.
    pub fn units(
        self,
        text: &[u8],
    ) -> impl DoubleEndedIterator<Item = u16> + ExactSizeIterator + Clone {
        text.chunks_exact(if self == Self::Utf8 { 1 } else { 2 }).map(move |unit| match self {
            Self::Utf8 => unit[0].into(),
            Self::Utf16Le => u16::from_le_bytes([unit[0], unit[1]]),
            Self::Utf16Be => u16::from_be_bytes([unit[0], unit[1]]),
        })
    }
}

/// A value as it is stored. A REAL column may hold a whole number as an integer.
#[derive(Debug, Clone, Copy, PartialEq)]
pub enum Value<'a> {
    Null,
    Integer(i64),
    /// Never NaN, which SQLite reads as NULL.
    Real(f64),
    /// In the database's encoding, and not always valid.
    Text(&'a [u8]),
    Blob(&'a [u8]),
}

/// Where one value of a record lies.
#[derive(Debug, Clone, Copy)]
pub struct Field {
    serial_type: u64,
    start: usize,
    end: usize,
}

/// A record whose header fits its payload.
#[derive(Clone, Copy)]
pub struct Record<'a> {
    bytes: &'a [u8],
    fields: &'a [Field],
}

impl<'a> Record<'a> {
    /// Parses up to `max_fields` fields of a payload of `length` bytes. `bytes` may be only its
    /// start. `fields` is space that the caller keeps from one record to the next.
    pub fn parse(
        bytes: &'a [u8],
        length: u64,
        max_fields: usize,
        fields: &'a mut Vec<Field>,
    ) -> Option<Self> {
        fields.clear();
        if length == 0 {
            return Some(Self { bytes, fields });
        }
        let mut types = bytes;
        let header_len =
            take_varint(&mut types).filter(|len| (2..=MAX_HEADER_LEN).contains(len))?;
        types = bytes.get(bytes.len() - types.len()..header_len as usize)?;
        let mut end = header_len;
        while !types.is_empty() && fields.len() < max_fields {
            let (serial_type, start) = (take_varint(&mut types)?, end);
            end = end.checked_add(stored_len(serial_type)).filter(|&end| end <= length)?;
            fields.push(Field { serial_type, start: start as usize, end: end as usize });
        }
        (end == length || !types.is_empty()).then_some(Self { bytes, fields })
    }

    /// A row that is older than an ADD COLUMN has fewer fields than its table has columns.
    pub fn field_count(&self) -> usize {
        self.fields.len()
    }

    /// The same with at most `count` fields.
    pub fn first(self, count: usize) -> Self {
        Self { fields: &self.fields[..self.fields.len().min(count)], ..self }
    }

    pub fn bytes(&self) -> &'a [u8] {
        self.bytes
    }

    pub fn serial_type(&self, field: usize) -> u64 {
        self.fields.get(field).map_or(0, |field| field.serial_type)
    }

    /// Where the value of `field` lies in the payload.
    pub fn extent(&self, field: usize) -> std::ops::Range<usize> {
        self.fields[field].start..self.fields[field].end
    }

    /// `None` if there is no such field, or if it lies beyond the bytes that were given.
    #[inline]
    pub fn value(&self, field: usize) -> Option<Value<'a>> {
        let Field { serial_type, start, end } = *self.fields.get(field)?;
        Some(match serial_type {
            0 | 10 | 11 => Value::Null,
            8 => Value::Integer(0),
            9 => Value::Integer(1),
            1..=6 => Value::Integer(integer(self.bytes.get(start..end)?)),
            7 => match f64::from_be_bytes(self.bytes.get(start..end)?.try_into().ok()?) {
                real if real.is_nan() => Value::Null,
                real => Value::Real(real),
            },
            _ if serial_type % 2 == 0 => Value::Blob(self.bytes.get(start..end)?),
            _ => Value::Text(self.bytes.get(start..end)?),
        })
    }
}

/// A copy of a record's first fields, in space that is used again.
#[derive(Default)]
pub struct RecordBuffer {
    bytes: Vec<u8>,
    fields: Vec<Field>,
}

impl RecordBuffer {
    pub fn set(&mut self, record: Record<'_>, max_fields: usize) {
        let fields = &record.fields[..record.fields.len().min(max_fields)];
        let end = fields.last().map_or(0, |field| field.end.min(record.bytes.len()));
        record.bytes[..end].clone_into(&mut self.bytes);
        fields.clone_into(&mut self.fields);
    }

    pub fn get(&self) -> Record<'_> {
        Record { bytes: &self.bytes, fields: &self.fields }
    }
}

pub fn stored_len(serial_type: u64) -> u64 {
    match serial_type {
        0..12 => [0, 1, 2, 3, 4, 6, 8, 8, 0, 0, 0, 0][serial_type as usize],
        _ => (serial_type - 12) / 2,
    }
}

/// Big-endian, in two's complement.
fn integer(bytes: &[u8]) -> i64 {
    let sign = -i64::from(bytes[0] >> 7);
    bytes.iter().fold(sign, |number, &byte| number << 8 | i64::from(byte))
}
