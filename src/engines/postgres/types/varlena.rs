//! Values of variable length: `varatt.h`.

use std::borrow::Cow;

use binrw::BinRead;

use super::compression;
use crate::engines::postgres::layout::Oid;
use crate::engines::postgres::unpack::Unpacker;

const VARTAG_ONDISK: u8 = 18;
const SIZE_MASK: u32 = (1 << 30) - 1;

/// A column's bytes, as its tuple has them.
#[derive(Debug, Clone, Copy, PartialEq, Eq, Hash)]
pub enum Datum<'a> {
    /// Without any header.
    Plain(&'a [u8]),
    /// What [`decompress`] takes.
    Compressed(&'a [u8]),
    External(VarattExternal),
}

/// A pointer to a value in a TOAST table.
#[derive(BinRead, Debug, Clone, Copy, PartialEq, Eq, Hash)]
pub struct VarattExternal {
    /// With a header of 4 bytes.
    pub va_rawsize: u32,
    pub va_extinfo: u32,
    pub va_valueid: Oid,
    pub va_toastrelid: Oid,
}

impl VarattExternal {
    /// How many bytes its chunks have in all.
    pub fn stored_size(&self) -> usize {
        (self.va_extinfo & SIZE_MASK) as usize
    }

    pub fn is_compressed(&self) -> bool {
        self.stored_size() + 4 < self.va_rawsize as usize
    }
}

impl<'a> Datum<'a> {
    /// The value of variable length at the start of `bytes`, and how many bytes it takes.
    #[inline]
    pub fn read(bytes: &'a [u8]) -> Option<(Self, usize)> {
        let first = *bytes.first()?;
        if first == 1 {
            let ([_, tag], pointer) = bytes.split_first_chunk()?;
            let pointer = Unpacker(pointer).read().filter(|_| *tag == VARTAG_ONDISK)?;
            return Some((Self::External(pointer), VARTAG_ONDISK.into()));
        }
        if first & 1 == 1 {
            let length = usize::from(first >> 1);
            return Some((Self::Plain(bytes.get(1..length)?), length));
        }
        let length = (u32::from_le_bytes(*bytes.first_chunk()?) >> 2) as usize;
        let content = bytes.get(4..length)?;
        Some((
            if first & 2 == 0 { Self::Plain(content) } else { Self::Compressed(content) },
            length,
        ))
    }

    /// `None` if it is in a TOAST table, or cannot be decompressed.
    #[inline]
    pub fn inline(self) -> Option<Cow<'a, [u8]>> {
        match self {
            Self::Plain(bytes) => Some(bytes.into()),
            Self::Compressed(bytes) => decompress(bytes).map(Cow::Owned),
            Self::External(_) => None,
        }
    }
}

/// `stored` opens with the raw size and the method. `None` if the rest does not give just that size.
pub fn decompress(stored: &[u8]) -> Option<Vec<u8>> {
    let (header, input) = stored.split_first_chunk()?;
    let header = u32::from_le_bytes(*header);
    let size = (header & SIZE_MASK) as usize;
    let raw = match header >> 30 {
        0 => compression::pglz(input, size),
        1 => compression::lz4(input, size),
        _ => None,
    };
    raw.filter(|raw| raw.len() == size)
}
