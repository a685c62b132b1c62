//! The base types that can be printed, and the output function of each.

use super::printer::Printer;
use super::tuple::Storage;
use super::{require, whole};
use crate::engines::postgres::layout::Oid;
use crate::engines::postgres::unpack::Unpacker;
use crate::engines::postgres::version::Version;

const FIRST_NORMAL_OID: Oid = 16384;
const NAMEDATALEN: usize = 64;

/// How a base type is printed.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub enum Base {
    Bool,
    Int2,
    Int4,
    Int8,
    Oid,
    Float4,
    Float8,
    Numeric,
    Bytea,
    /// `text`, `varchar` and `bpchar`.
    Text,
    Name,
    /// `"char"`.
    Char,
    /// `json` and `xml`, which are stored as they were written.
    Source,
    Jsonb,
    Uuid,
    Date,
    Time,
    TimeTz,
    Timestamp,
    TimestampTz,
    Interval,
    Inet,
    Cidr,
    MacAddr,
    MacAddr8,
    /// `bit` and `varbit`.
    Bit,
    Point,
    Line,
    Lseg,
    Box,
    Path,
    Polygon,
    Circle,
    TsVector,
    TsQuery,
    /// `xid` and `cid`.
    Xid,
    Xid8,
    Tid,
    Lsn,
    Citext,
    Hstore,
    Vector,
    /// It is known only by its bytes. So are `money`, whose text depends on `lc_monetary`, and the
    /// `reg` types, whose text is the name of something else.
    Other,
}

impl Base {
    /// The OIDs are those of `pg_type.dat`. An extension's types have no fixed ones.
    pub fn of(oid: Oid, name: &[u8], storage: Storage) -> Self {
        match oid {
            16 => Self::Bool,
            17 => Self::Bytea,
            18 => Self::Char,
            19 => Self::Name,
            20 => Self::Int8,
            21 => Self::Int2,
            23 => Self::Int4,
            25 | 1042 | 1043 => Self::Text,
            26 => Self::Oid,
            27 => Self::Tid,
            28 | 29 => Self::Xid,
            114 | 142 => Self::Source,
            600 => Self::Point,
            601 => Self::Lseg,
            602 => Self::Path,
            603 => Self::Box,
            604 => Self::Polygon,
            628 => Self::Line,
            650 => Self::Cidr,
            700 => Self::Float4,
            701 => Self::Float8,
            718 => Self::Circle,
            774 => Self::MacAddr8,
            829 => Self::MacAddr,
            869 => Self::Inet,
            1082 => Self::Date,
            1083 => Self::Time,
            1114 => Self::Timestamp,
            1184 => Self::TimestampTz,
            1186 => Self::Interval,
            1266 => Self::TimeTz,
            1560 | 1562 => Self::Bit,
            1700 => Self::Numeric,
            2950 => Self::Uuid,
            3220 => Self::Lsn,
            3614 => Self::TsVector,
            3615 => Self::TsQuery,
            3802 => Self::Jsonb,
            5069 => Self::Xid8,
            FIRST_NORMAL_OID.. if storage == Storage::new(-1, b'i') => match name {
                b"citext" => Self::Citext,
                b"hstore" => Self::Hstore,
                b"vector" => Self::Vector,
                _ => Self::Other,
            },
            _ => Self::Other,
        }
    }

    /// The text in `datum`, for a type that is stored as text. No text holds a zero byte.
    #[inline]
    pub(super) fn stored_text(self, datum: &[u8]) -> Option<&[u8]> {
        match (self, memchr::memchr(0, datum)) {
            (Self::Name, end) => datum.get(..end?).filter(|_| datum.len() == NAMEDATALEN),
            (_, zero) => zero.is_none().then_some(datum),
        }
    }
}

pub fn boolean(datum: &[u8]) -> Option<bool> {
    whole::<u8>(datum).filter(|&byte| byte <= 1).map(|byte| byte == 1)
}

impl Printer {
    pub fn base(&mut self, base: Base, datum: &[u8]) -> Option<()> {
        match base {
            Base::Bool => self.push(if boolean(datum)? { "t" } else { "f" }),
            Base::Int2 => self.integer(whole::<i16>(datum)?),
            Base::Int4 => self.integer(whole::<i32>(datum)?),
            Base::Int8 => self.integer(whole::<i64>(datum)?),
            Base::Oid | Base::Xid => self.integer(whole::<u32>(datum)?),
            Base::Xid8 => self.integer(whole::<u64>(datum)?),
            Base::Float4 => self.float(whole::<f32>(datum)?),
            Base::Float8 => self.float(whole::<f64>(datum)?),
            Base::Numeric => self.numeric(datum)?,
            Base::Bytea => {
                self.push("\\x");
                self.hex(datum);
            }
            Base::Text | Base::Name | Base::Source => self.push(base.stored_text(datum)?),
            Base::Char => match whole::<u8>(datum)? {
                0 => {}
                byte @ 0x80.. if self.context.version >= Version(15) => write!(self, "\\{byte:o}"),
                // Older versions print the bare byte, which may be no character.
                byte if !self.context.encoding.has_character(byte) => self.give_up()?,
                byte => self.push([byte]),
            },
            Base::Jsonb => self.jsonb(datum)?,
            Base::Uuid => self.hex_groups(datum, &[4, 2, 2, 2, 6], "-")?,
            Base::Date => self.date(whole(datum)?)?,
            Base::Time => self.time(whole(datum)?)?,
            Base::TimeTz => self.time_with_zone(whole(datum)?)?,
            Base::Timestamp => self.timestamp(whole(datum)?, "")?,
            Base::TimestampTz => self.timestamp(whole(datum)?, "+00")?,
            Base::Interval => self.interval(whole(datum)?),
            Base::Inet | Base::Cidr => self.network(base, datum)?,
            Base::MacAddr => self.hex_groups(datum, &[1; 6], ":")?,
            Base::MacAddr8 => self.hex_groups(datum, &[1; 8], ":")?,
            Base::Bit => self.bits(datum)?,
            Base::Point => self.shape("(#,#)", datum)?,
            Base::Line => self.shape("{#,#,#}", datum)?,
            Base::Lseg => self.shape("[(#,#),(#,#)]", datum)?,
            Base::Box => self.shape("(#,#),(#,#)", datum)?,
            Base::Circle => self.shape("<(#,#),#>", datum)?,
            Base::Path => self.path(datum)?,
            Base::Polygon => self.polygon(datum)?,
            Base::TsVector => self.tsvector(datum)?,
            Base::TsQuery => self.tsquery(datum)?,
            Base::Tid => {
                let [high, low, slot] = whole::<[u16; 3]>(datum)?.map(u32::from);
                write!(self, "({},{slot})", high << 16 | low);
            }
            Base::Lsn => {
                let [low, high] = whole::<[u32; 2]>(datum)?;
                let width = if self.context.version >= Version(19) { 8 } else { 1 };
                write!(self, "{high:X}/{low:0width$X}");
            }
            // Another extension may have a type of the same name.
            Base::Citext => self.citext(datum).or_else(|| self.give_up())?,
            Base::Hstore => self.hstore(datum).or_else(|| self.give_up())?,
            Base::Vector => self.vector(datum).or_else(|| self.give_up())?,
            Base::Other => self.give_up()?,
        }
        Some(())
    }

    fn hex_groups(&mut self, mut datum: &[u8], lengths: &[usize], separator: &str) -> Option<()> {
        for (index, &length) in lengths.iter().enumerate() {
            self.separate(index, separator);
            self.hex(datum.split_off(..length)?);
        }
        require(datum.is_empty())
    }

    fn bits(&mut self, datum: &[u8]) -> Option<()> {
        let mut rest = Unpacker(datum);
        let count = rest.read::<u32>()? as usize;
        require(rest.0.len() == count.div_ceil(8))?;
        self.text.extend((0..count).map(|bit| b'0' + (rest.0[bit / 8] >> (7 - bit % 8) & 1)));
        Some(())
    }
}
