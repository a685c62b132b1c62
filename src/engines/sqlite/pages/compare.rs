//! The order in which SQLite sorts values.

use std::cmp::Ordering;

use xxhash_rust::xxh3::{xxh3_64, xxh3_64_with_seed};

use super::record::{Encoding, Value};

#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub enum Collation {
    Binary,
    NoCase,
    RTrim,
    /// One that the application defines, known only by a hash of its name.
    Custom(u64),
}

impl Collation {
    pub fn named(name: &str) -> Self {
        match name.to_ascii_uppercase().as_str() {
            "BINARY" => Self::Binary,
            "NOCASE" => Self::NoCase,
            "RTRIM" => Self::RTrim,
            other => Self::Custom(xxh3_64(other.as_bytes())),
        }
    }
}

/// `None` if the order depends on code in the application.
pub fn compare(
    left: Value<'_>,
    right: Value<'_>,
    collation: Collation,
    encoding: Encoding,
) -> Option<Ordering> {
    use Value::{Blob, Integer, Null, Real, Text};
    let class = |value| match value {
        Null => 0,
        Integer(_) | Real(_) => 1,
        Text(_) => 2,
        Blob(_) => 3,
    };
    match (left, right) {
        (Integer(left), Integer(right)) => Some(left.cmp(&right)),
        (Real(left), Real(right)) => left.partial_cmp(&right),
        (Integer(left), Real(right)) => integer_with_real(left, right),
        (Real(left), Integer(right)) => integer_with_real(right, left).map(Ordering::reverse),
        (Blob(left), Blob(right)) => Some(left.cmp(right)),
        (Text(left), Text(right)) => match collation {
            Collation::Binary => Some(left.cmp(right)),
            _ if left == right => Some(Ordering::Equal),
            Collation::NoCase => without_case(left, right, encoding),
            Collation::RTrim => without_trailing_spaces(left, right, encoding),
            Collation::Custom(_) => None,
        },
        _ => Some(class(left).cmp(&class(right))),
    }
}

/// Adds `value` to `hash`, alike for values that a unique index takes for the same. `None` for NULL,
/// which is never the same as another.
pub fn hash_as_key(
    hash: u64,
    value: Value<'_>,
    collation: Collation,
    encoding: Encoding,
) -> Option<u64> {
    let add =
        |kind: u64, bytes: &[u8]| xxh3_64_with_seed(bytes, hash.wrapping_mul(5).wrapping_add(kind));
    Some(match (value, collation) {
        (Value::Null, _) => return None,
        (Value::Integer(integer), _) => add(1, &integer.to_le_bytes()),
        (Value::Real(real), _) if real as i64 as f64 == real => {
            add(1, &(real as i64).to_le_bytes())
        }
        (Value::Real(real), _) => add(2, &real.to_le_bytes()),
        (Value::Text(text), Collation::NoCase) => {
            add(3, encoding.decode(text).to_ascii_lowercase().as_bytes())
        }
        (Value::Text(text), Collation::RTrim) => {
            add(3, encoding.decode(text).trim_end_matches(' ').as_bytes())
        }
        (Value::Text(text), _) => add(3, text),
        (Value::Blob(blob), _) => add(4, blob),
    })
}

/// Exact, even where the integer has more digits than a float holds.
fn integer_with_real(integer: i64, real: f64) -> Option<Ordering> {
    Some(i128::from(integer).cmp(&(real as i128)).then(real.trunc().partial_cmp(&real)?))
}

/// Applications often replace NOCASE with one that knows Unicode, so only ASCII decides.
fn without_case(left: &[u8], right: &[u8], encoding: Encoding) -> Option<Ordering> {
    let folded =
        |unit| u8::try_from(unit).ok().filter(u8::is_ascii).map(|it| it.to_ascii_lowercase());
    for (left, right) in encoding.units(left).zip(encoding.units(right)) {
        if left == right && left == 0 {
            // SQLite stops at a NUL, and compares lengths in UTF-8.
            return None;
        } else if left != right && folded(left)? != folded(right)? {
            return Some(folded(left)?.cmp(&folded(right)?));
        }
    }
    Some(encoding.units(left).len().cmp(&encoding.units(right).len()))
}

/// SQLite compares these as UTF-8, which sorts like UTF-16 except for surrogates.
fn without_trailing_spaces(left: &[u8], right: &[u8], encoding: Encoding) -> Option<Ordering> {
    let [left, right] = [left, right].map(|text| {
        let units = encoding.units(text);
        let len = units.clone().rposition(|unit| unit != 0x20).map_or(0, |last| last + 1);
        units.take(len)
    });
    let has_surrogate = left.clone().chain(right.clone()).any(|it| (0xd800..0xe000).contains(&it));
    (!has_surrogate).then(|| left.cmp(right))
}
