//! The only module that uses `serde_yaml`, which is no longer maintained.

use std::cell::Cell;
use std::fmt;
use std::io::{self, Write};

use serde::Serialize;
use serde::de::{self, DeserializeOwned, DeserializeSeed, Visitor};

use crate::error::{Error, ErrorKind, Result};
use crate::{escape, limits};

/// The parser's time for each token grows with the depth, and it refuses only after parsing it all.
const MAX_DEPTH: usize = 64;

/// Writes `value` as one document of a stream.
pub fn write_document(out: &mut dyn Write, value: &impl Serialize) -> io::Result<()> {
    out.write_all(b"---\n")?;
    let yaml = serde_yaml::to_string(value).map_err(io::Error::other)?;
    if !yaml.chars().any(|c| c != '\n' && escape::is_unsafe(c)) {
        return out.write_all(yaml.as_bytes());
    }
    // The emitter leaves some characters as they are that a terminal acts on. JSON is YAML too.
    for c in serde_json::to_string(value)?.chars() {
        if escape::is_unsafe(c) {
            write!(out, "\\u{:04x}", u32::from(c))?;
        } else {
            write!(out, "{c}")?;
        }
    }
    out.write_all(b"\n")
}

/// Deserializes one document. An error gives line and column; the caller adds the file.
pub fn parse_document<T: DeserializeOwned>(text: &str) -> Result<T> {
    parse_document_at(text, 1)
}

/// As [`parse_document`], for a document that starts on `first_line` of a longer stream.
pub fn parse_document_at<T: DeserializeOwned>(text: &str, first_line: u64) -> Result<T> {
    limits::YAML_INPUT.check(text.len() as u64)?;
    if let Some(line) = too_deep(text) {
        let line = first_line + line;
        let message = format!("line {line}: the limit of {MAX_DEPTH} nested brackets is exceeded");
        return Err(Error::new(ErrorKind::Limit, message, "Look for brackets left open."));
    }
    if text.contains('&') && text.contains('*') {
        let budget = Cell::new(Some(limits::YAML_INPUT.max));
        // Any other fault is reported below, in the terms of `T`.
        let _ = Weigher(&budget).deserialize(serde_yaml::Deserializer::from_str(text));
        if budget.get().is_none() {
            return Err(limits::YAML_INPUT
                .exceeded()
                .with_advice("Its aliases expand to more than that: use fewer."));
        }
    }
    serde_yaml::from_str(text).map_err(|fault| {
        // The parser counts lines from the start of what it is given.
        let in_place = "\n".repeat(first_line.saturating_sub(1) as usize) + text;
        let fault = serde_yaml::from_str::<T>(&in_place).err().unwrap_or(fault);
        let (line, column) = fault.location().map_or((first_line as usize, 1), |place| {
            (place.line().max(first_line as usize), place.column())
        });
        let cause = fault.to_string().replacen(&format!(" at line {line} column {column}"), "", 1);
        let cause: String = escape::text(&cause).chars().take(500).collect();
        let message = format!("line {line}, column {column}: {cause}");
        Error::new(ErrorKind::Syntax, message, "Correct the YAML there.")
    })
}

/// The line, from 0, on which brackets outside quotes and comments nest too deep.
fn too_deep(text: &str) -> Option<u64> {
    let mut depth = 0usize;
    for (number, line) in (0..).zip(text.lines()) {
        let (mut quote, mut previous) = (None, b' ');
        let mut bytes = line.bytes();
        while let Some(byte) = bytes.next() {
            match (quote, byte) {
                (Some(b'"'), b'\\') => drop(bytes.next()),
                (Some(open), _) => quote = (byte != open).then_some(open),
                (None, b'"' | b'\'') if b" \t[{,:'".contains(&previous) => quote = Some(byte),
                (None, b'#') if previous.is_ascii_whitespace() => break,
                (None, b'[' | b'{') if depth == MAX_DEPTH => return Some(number),
                (None, b'[' | b'{') => depth += 1,
                (None, b']' | b'}') => depth = depth.saturating_sub(1),
                (None, _) => {}
            }
            previous = byte;
        }
    }
    None
}

/// Walks a document with its aliases expanded, keeping nothing, until the budget is spent.
#[derive(Clone, Copy)]
struct Weigher<'a>(&'a Cell<Option<u64>>);

impl Weigher<'_> {
    fn charge<E: de::Error>(self, bytes: usize) -> Result<(), E> {
        const NODE: u64 = 16;
        self.0.set(self.0.get().and_then(|left| left.checked_sub(NODE + bytes as u64)));
        self.0.get().map(drop).ok_or_else(|| E::custom("too large"))
    }
}

impl<'de> DeserializeSeed<'de> for Weigher<'_> {
    type Value = ();

    fn deserialize<D: de::Deserializer<'de>>(self, deserializer: D) -> Result<(), D::Error> {
        deserializer.deserialize_any(self)
    }
}

macro_rules! charge_scalars {
    ($($visit:ident: $scalar:ty),*) => {$(
        fn $visit<E: de::Error>(self, _: $scalar) -> Result<(), E> {
            self.charge(0)
        }
    )*};
}

impl<'de> Visitor<'de> for Weigher<'_> {
    type Value = ();

    fn expecting(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str("any value")
    }

    charge_scalars!(visit_bool: bool, visit_i64: i64, visit_u64: u64, visit_i128: i128,
        visit_u128: u128, visit_f64: f64);

    fn visit_unit<E: de::Error>(self) -> Result<(), E> {
        self.charge(0)
    }

    fn visit_str<E: de::Error>(self, text: &str) -> Result<(), E> {
        self.charge(text.len())
    }

    fn visit_seq<A: de::SeqAccess<'de>>(self, mut items: A) -> Result<(), A::Error> {
        while items.next_element_seed(self)?.is_some() {}
        self.charge(0)
    }

    fn visit_map<A: de::MapAccess<'de>>(self, mut entries: A) -> Result<(), A::Error> {
        while entries.next_entry_seed(self, self)?.is_some() {}
        self.charge(0)
    }

    fn visit_enum<A: de::EnumAccess<'de>>(self, tagged: A) -> Result<(), A::Error> {
        de::VariantAccess::newtype_variant_seed(tagged.variant_seed(self)?.1, self)
    }
}
