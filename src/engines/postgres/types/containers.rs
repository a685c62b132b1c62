//! Arrays, composites, ranges and multiranges.
//!
//! Within them, alignment counts from a header of 4 bytes, whatever header the value was stored with.

use std::sync::Arc;

use binrw::BinRead;

use super::printer::{Escape, Printer};
use super::tuple::{Columns, Storage};
use super::{Kind, Type, require};
use crate::engines::postgres::layout::Oid;
use crate::engines::postgres::unpack::Unpacker;

const HEADER: usize = 4;
const MAXDIM: u32 = 6;

const RANGE_EMPTY: u8 = 0x01;
const RANGE_LB_INC: u8 = 0x02;
const RANGE_UB_INC: u8 = 0x04;
const RANGE_LB_INF: u8 = 0x08;
const RANGE_UB_INF: u8 = 0x10;

#[derive(BinRead)]
struct ArrayType {
    ndim: u32,
    /// 0 if there is no bitmap of NULLs.
    dataoffset: u32,
    elemtype: Oid,
}

/// The start of a composite, which is a whole tuple.
#[derive(BinRead)]
struct DatumTupleFields {
    #[br(pad_before = 4, pad_after = 6)]
    datum_typeid: Oid,
}

/// What is left of `datum` from the first aligned place in its end, `rest`.
fn aligned<'a>(datum: &'a [u8], rest: &[u8], alignment: u8) -> Option<&'a [u8]> {
    let at = HEADER + datum.len() - rest.len();
    datum.get(at.next_multiple_of(alignment.into()) - HEADER..)
}

impl Printer {
    /// `array_out`.
    pub fn array(&mut self, element: &Type, datum: &[u8]) -> Option<()> {
        let mut rest = Unpacker(datum);
        let ArrayType { ndim, dataoffset, elemtype } = rest.read()?;
        require(ndim <= MAXDIM && elemtype == element.oid)?;
        let (sizes, lower_bounds) = (rest.list::<u32>(ndim)?, rest.list::<i32>(ndim)?);
        let count = sizes.iter().try_fold(ndim.min(1), u32::checked_mul)? as usize;
        if count == 0 {
            self.push("{}");
            return require(rest.0.is_empty());
        }
        let present = if dataoffset == 0 { None } else { Some(rest.bytes(count.div_ceil(8))?) };
        let data = aligned(datum, rest.0, 8)?;
        require(dataoffset == 0 || dataoffset as usize == HEADER + datum.len() - data.len())?;
        if lower_bounds.iter().any(|lower| lower != 1) {
            for (size, lower) in sizes.iter().zip(lower_bounds.iter()) {
                write!(self, "[{lower}:{}]", lower.checked_add_unsigned(size - 1)?);
            }
            self.push("=");
        }
        // How many elements one pair of braces holds, in each dimension.
        let strides =
            Vec::from_iter(sizes.iter().scan(count, |stride, size| {
                Some(std::mem::replace(stride, *stride / size as usize))
            }));
        let braces = |index: usize| strides.iter().filter(move |&&it| index.is_multiple_of(it));
        let mut at = 0;
        for index in 0..count {
            self.separate(index, [element.delimiter]);
            self.text.extend(braces(index).map(|_| b'{'));
            if present.is_some_and(|bitmap| bitmap[index / 8] >> (index % 8) & 1 == 0) {
                self.push("NULL");
            } else {
                let (start, before) = (self.text.len(), at);
                self.value(element, &element.storage.read(data, &mut at)?.inline()?)?;
                require(at > before)?;
                at = at.next_multiple_of(element.storage.alignment.into());
                if self.text[start..].eq_ignore_ascii_case(b"NULL")
                    || self.needs_quotes(start, &[b'{', b'}', element.delimiter])
                {
                    self.quote_from(start, Escape::Backslash)?;
                }
            }
            self.text.extend(braces(index + 1).map(|_| b'}'));
        }
        require(at >= data.len())
    }

    /// `record_out`.
    pub fn composite(
        &mut self,
        oid: Oid,
        fields: &[(Storage, Option<Arc<Type>>)],
        datum: &[u8],
    ) -> Option<()> {
        let mut rest = Unpacker(datum);
        let DatumTupleFields { datum_typeid } = rest.read()?;
        let mut columns = Columns::of(rest.0)?;
        require(datum_typeid == oid && columns.count <= fields.len())?;
        self.push("(");
        let mut written = 0;
        for (index, (storage, of)) in fields.iter().enumerate() {
            // An attribute that was added after the value was stored is NULL.
            let field = if index < columns.count { columns.next(*storage)? } else { None };
            let Some(of) = of else { continue };
            self.separate(written, ",");
            written += 1;
            if let Some(field) = field {
                self.field(of, &field.inline()?, b"(),")?;
            }
        }
        self.push(")");
        require(columns.is_at_end())
    }

    pub fn range(&mut self, oid: Oid, bound: &Type, datum: &[u8]) -> Option<()> {
        let mut rest = Unpacker(datum);
        require(rest.read::<Oid>()? == oid)?;
        let (&flags, bounds) = rest.0.split_last()?;
        require(self.bounds(bound, flags, bounds)? == bounds.len())
    }

    pub fn multirange(&mut self, oid: Oid, range: &Type, datum: &[u8]) -> Option<()> {
        let Kind::Range(bound) = &range.kind else { return self.give_up() };
        let mut rest = Unpacker(datum);
        require(rest.read::<Oid>()? == oid)?;
        let count: u32 = rest.read()?;
        // The offsets serve only to find a range without reading those ahead of it.
        rest.list::<u32>(count.saturating_sub(1))?;
        let all_flags = rest.bytes(count as usize)?;
        let mut data = aligned(datum, rest.0, bound.storage.alignment)?;
        self.push("{");
        for (index, &flags) in all_flags.iter().enumerate() {
            self.separate(index, ",");
            let length = self.bounds(bound, flags, data)?;
            data = aligned(datum, &data[length..], bound.storage.alignment)?;
        }
        self.push("}");
        require(data.is_empty())
    }

    /// `range_deparse`. Says how many bytes of `data` the bounds take.
    fn bounds(&mut self, of: &Type, flags: u8, data: &[u8]) -> Option<usize> {
        require(flags < RANGE_UB_INF << 1)?;
        if flags & RANGE_EMPTY != 0 {
            self.push("empty");
            return Some(0);
        }
        let mut at = 0;
        self.push(if flags & RANGE_LB_INC == 0 { "(" } else { "[" });
        for (index, infinite) in [RANGE_LB_INF, RANGE_UB_INF].into_iter().enumerate() {
            self.separate(index, ",");
            if flags & infinite == 0 {
                self.field(of, &of.storage.read(data, &mut at)?.inline()?, b"()[],")?;
            }
        }
        self.push(if flags & RANGE_UB_INC == 0 { ")" } else { "]" });
        Some(at)
    }

    fn field(&mut self, of: &Type, datum: &[u8], punctuation: &[u8]) -> Option<()> {
        let start = self.text.len();
        self.value(of, datum)?;
        if self.needs_quotes(start, punctuation) {
            self.quote_from(start, Escape::Doubling)?;
        }
        Some(())
    }

    fn needs_quotes(&self, start: usize, punctuation: &[u8]) -> bool {
        let is_special =
            |byte| matches!(byte, &(b'"' | b'\\' | b' ' | 9..=13)) || punctuation.contains(byte);
        self.text.len() == start || self.text[start..].iter().any(is_special)
    }

    fn quote_from(&mut self, start: usize, escape: Escape) -> Option<()> {
        let text = self.text[start..].to_vec();
        self.text.truncate(start);
        self.quoted(&text, b'"', escape)
    }
}
