//! Data types, and the values that their stored bytes stand for.

pub mod compression;
pub mod tuple;
pub mod varlena;

use std::sync::Arc;

use rustc_hash::FxHashMap;

use self::tuple::Storage;
use super::definition::Name;
use super::encoding::Encoding;
use super::layout::Oid;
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

/// How a base type is printed.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub enum Base {
    Int4,
    Text,
    /// It is known only by its bytes.
    Other,
}

impl Base {
    pub fn of(oid: Oid, _name: &[u8], _storage: Storage) -> Self {
        match oid {
            23 => Self::Int4,
            25 | 1042 | 1043 => Self::Text,
            _ => Self::Other,
        }
    }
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
        Some(match self.kind {
            Kind::Base(Base::Int4) => {
                Value::Integer(i32::from_le_bytes(datum.try_into().ok()?).into())
            }
            Kind::Base(Base::Text) => Value::Text(context.encoding.decode(datum)?),
            _ => Value::Opaque { type_name: self.name.text.as_str().into(), bytes: datum.into() },
        })
    }
}
