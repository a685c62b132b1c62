//! The value of one column in one row.

use std::borrow::Cow;

/// A column's value, as the engine's own SELECT would give it.
#[derive(Debug, Clone, PartialEq)]
#[non_exhaustive]
pub enum Value<'a> {
    /// SQL's NULL.
    Null,
    /// True or false, where the engine has such a type.
    Boolean(bool),
    /// A signed integer.
    Integer(i64),
    /// An integer from an unsigned column.
    Unsigned(u64),
    /// A floating-point number.
    Real(f64),
    /// An exact number, in the digits that the engine prints: `-12.50`.
    Decimal(Cow<'a, str>),
    /// Text.
    Text(Cow<'a, str>),
    /// A value of another type, such as a date, as the engine prints it.
    Typed {
        /// The engine's name for the type.
        type_name: Cow<'a, str>,
        /// The text that the engine reads back as this value.
        text: Cow<'a, str>,
    },
    /// Text that is not valid in its encoding, as it is stored.
    InvalidText(Cow<'a, [u8]>),
    /// Bytes.
    Blob(Cow<'a, [u8]>),
    /// A value of a type that walmend cannot print, as the engine stores it.
    Opaque {
        /// The engine's name for the type.
        type_name: Cow<'a, str>,
        /// Its bytes, without a header and not compressed.
        bytes: Cow<'a, [u8]>,
    },
    /// A value that a script need not write: one that an update left alone, or a later column's
    /// default. No listing has one.
    #[doc(hidden)]
    Omitted,
    /// The log does not hold the value. This says why, as a clause with no full stop.
    Unknown(Cow<'a, str>),
}

impl Value<'_> {
    /// The same value, no longer tied to the reader's buffer.
    pub fn into_owned(self) -> Value<'static> {
        let owned = |text: Cow<'_, str>| Cow::Owned(text.into_owned());
        match self {
            Self::Null => Value::Null,
            Self::Boolean(boolean) => Value::Boolean(boolean),
            Self::Integer(integer) => Value::Integer(integer),
            Self::Unsigned(integer) => Value::Unsigned(integer),
            Self::Real(real) => Value::Real(real),
            Self::Decimal(digits) => Value::Decimal(owned(digits)),
            Self::Text(text) => Value::Text(owned(text)),
            Self::Typed { type_name, text } => {
                Value::Typed { type_name: owned(type_name), text: owned(text) }
            }
            Self::InvalidText(bytes) => Value::InvalidText(bytes.into_owned().into()),
            Self::Blob(bytes) => Value::Blob(bytes.into_owned().into()),
            Self::Opaque { type_name, bytes } => {
                Value::Opaque { type_name: owned(type_name), bytes: bytes.into_owned().into() }
            }
            Self::Omitted => Value::Omitted,
            Self::Unknown(reason) => Value::Unknown(owned(reason)),
        }
    }

    pub(crate) fn is_null(&self) -> bool {
        matches!(self, Self::Null)
    }

    /// Whether the two are certainly the same. Unlike `==`, it tells 0.0 from -0.0.
    pub(crate) fn is_same(&self, other: &Value<'_>) -> bool {
        match (self, other) {
            (Self::Real(left), Value::Real(right)) => left.to_bits() == right.to_bits(),
            (Self::Unknown(_), _) => false,
            _ => self == other,
        }
    }
}
