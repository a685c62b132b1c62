//! Data types, and the values that their stored bytes stand for.

mod base;
pub mod compression;
mod containers;
mod datetime;
mod extensions;
mod geometry;
mod jsonb;
mod network;
mod numbers;
mod printer;
mod search;
#[cfg(test)]
mod tests;
pub mod tuple;
pub mod varlena;

use std::borrow::Cow;
use std::sync::Arc;

use binrw::BinRead;
use rustc_hash::FxHashMap;

pub use self::base::Base;
use self::printer::Printer;
use self::tuple::Storage;
use super::definition::Name;
use super::encoding::Encoding;
use super::layout::Oid;
use super::unpack::Unpacker;
use super::version::Version;
use crate::rows::Value;

/// A row of `pg_type`, with all that it refers to.
#[derive(Debug)]
pub struct Type {
    pub oid: Oid,
    pub schema: Name,
    /// `typname`, such as `int4` or `_text`.
    pub name: Name,
    pub storage: Storage,
    pub is_by_value: bool,
    /// What parts its values in the text of an array.
    pub delimiter: u8,
    pub kind: Kind,
}

#[derive(Debug)]
pub enum Kind {
    Base(Base),
    Array(Arc<Type>),
    Domain(Arc<Type>),
    /// The labels, in the database's encoding.
    Enum(FxHashMap<Oid, Vec<u8>>),
    /// With the type of its bounds.
    Range(Arc<Type>),
    /// With the type of its ranges.
    Multirange(Arc<Type>),
    /// One for each attribute. A dropped one has no type.
    Composite(Vec<(Storage, Option<Arc<Type>>)>),
}

/// What the text of a value depends on, beyond its type.
#[derive(Debug, Clone, Copy)]
pub struct Context {
    pub encoding: Encoding,
    pub version: Version,
}

impl Type {
    /// The value of `datum`, which has no header, and is neither compressed nor in a TOAST table.
    /// `None` if the bytes are no value of this type.
    pub fn value<'a>(&'a self, datum: &'a [u8], context: Context) -> Option<Value<'a>> {
        let mut value = Value::Null;
        self.read_into(&mut value, datum, context).and(Some(value))
    }

    /// As [`Self::value`]. To return a value and then move it takes longer than to read it.
    #[inline(always)]
    pub fn read_into<'a>(
        &'a self,
        value: &mut Value<'a>,
        datum: &'a [u8],
        context: Context,
    ) -> Option<()> {
        let mut own = self;
        while let Kind::Domain(base) = &own.kind {
            own = base;
        }
        let Kind::Base(base) = own.kind else { return own.print_into(value, datum, context) };
        match base {
            Base::Bool => *value = Value::Boolean(base::boolean(datum)?),
            Base::Int2 => *value = Value::Integer(whole::<i16>(datum)?.into()),
            Base::Int4 => *value = Value::Integer(whole::<i32>(datum)?.into()),
            Base::Int8 => *value = Value::Integer(whole(datum)?),
            Base::Oid => *value = Value::Integer(whole::<u32>(datum)?.into()),
            Base::Float4 => *value = Value::Real(numbers::widen(whole(datum)?)),
            Base::Float8 => *value = Value::Real(whole(datum)?),
            Base::Bytea => *value = Value::Blob(datum.into()),
            Base::Text | Base::Name | Base::Source => {
                let bytes = base.stored_text(datum)?;
                match context.encoding.decode(bytes) {
                    Some(text) if base == Base::Source => *value = own.typed(text),
                    Some(text) => *value = Value::Text(text),
                    None => *value = Value::InvalidText(bytes.into()),
                }
            }
            _ => own.print_into(value, datum, context)?,
        }
        Some(())
    }

    /// Whether it is an integer or a float, which is read as quickly as it is compared.
    #[inline]
    pub fn is_number(&self) -> bool {
        matches!(self.kind, Kind::Base(Base::Int2 | Base::Int4 | Base::Int8 | Base::Float8))
    }

    /// False if every value is [`Value::Opaque`]. Otherwise one still may be: if its text would be
    /// too long, or if an extension's type has a known name but not the layout that goes with it.
    pub fn is_printable(&self) -> bool {
        const INT2VECTOR: Oid = 22;
        const OIDVECTOR: Oid = 30;
        match &self.kind {
            Kind::Base(base) => *base != Base::Other,
            Kind::Enum(_) => true,
            // They are stored like arrays, but not written like them.
            Kind::Array(_) if matches!(self.oid, INT2VECTOR | OIDVECTOR) => false,
            Kind::Array(inner)
            | Kind::Domain(inner)
            | Kind::Range(inner)
            | Kind::Multirange(inner) => inner.is_printable(),
            Kind::Composite(fields) => {
                fields.iter().filter_map(|field| field.1.as_ref()).all(|it| it.is_printable())
            }
        }
    }

    fn print_into<'a>(
        &'a self,
        value: &mut Value<'a>,
        datum: &'a [u8],
        context: Context,
    ) -> Option<()> {
        let mut printer = Printer::new(context, datum.len());
        let printed =
            if self.is_printable() { printer.value(self, datum) } else { printer.give_up() };
        if printed.is_none() {
            return printer.has_given_up.then(|| *value = self.opaque(datum));
        }
        match (context.encoding.decode_owned(printer.text), &self.kind) {
            (Err(bytes), _) => *value = Value::InvalidText(bytes.into()),
            // NaN and the infinities are words, which SQL takes only in quotes.
            (Ok(text), Kind::Base(Base::Numeric))
                if text.ends_with(|it: char| it.is_ascii_digit()) =>
            {
                *value = Value::Decimal(text.into());
            }
            (Ok(text), Kind::Base(Base::Citext)) => *value = Value::Text(text.into()),
            (Ok(text), _) => *value = self.typed(text.into()),
        }
        Some(())
    }

    #[inline]
    fn typed<'a>(&'a self, text: Cow<'a, str>) -> Value<'a> {
        Value::Typed { type_name: self.label(), text }
    }

    fn opaque<'a>(&'a self, datum: &'a [u8]) -> Value<'a> {
        Value::Opaque { type_name: self.label(), bytes: datum.into() }
    }

    #[inline]
    fn label(&self) -> Cow<'_, str> {
        match self.schema.text.as_str() {
            "pg_catalog" => self.name.text.as_str().into(),
            schema => [schema, ".", &self.name.text].concat().into(),
        }
    }
}

/// `datum` as a `T`, if it has just that length.
#[inline(always)]
fn whole<T: for<'b> BinRead<Args<'b> = ()>>(datum: &[u8]) -> Option<T> {
    let mut rest = Unpacker(datum);
    rest.read().filter(|_| rest.0.is_empty())
}

/// For `?` in a function that gives `None` for malformed bytes.
#[inline(always)]
fn require(condition: bool) -> Option<()> {
    condition.then_some(())
}
