//! The only module that uses `serde_yaml`, which is no longer maintained.

mod list;
mod nodes;

use std::cell::Cell;
use std::fmt;
use std::io::{self, Write};

use serde::Serialize;
use serde::de::{self, DeserializeOwned, DeserializeSeed, Visitor};

pub use self::list::take_list;
use crate::error::{Error, ErrorKind, Result};
use crate::{escape, limits};

/// The parser gets slower with depth, and applies its own limit only after parsing everything.
const MAX_DEPTH: usize = 64;

/// Writes `value` as one document of a stream.
pub fn write_document(out: &mut dyn Write, value: &impl Serialize) -> io::Result<()> {
    out.write_all(b"---\n")?;
    let yaml = serde_yaml::to_string(value).map_err(io::Error::other)?;
    if !yaml.chars().any(|c| c != '\n' && escape::is_unsafe(c)) {
        return out.write_all(yaml.as_bytes());
    }
    // The emitter does not escape every character that a terminal acts on. JSON is valid YAML, so
    // use it.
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
    parse_within(text, first_line, AliasBudget { bytes: limits::YAML_INPUT.max, per_node: 48 })
}

/// Whether `text` may have more nodes than a document is allowed.
pub fn has_too_many_nodes(text: &str) -> bool {
    nodes::upper_bound(text) > limits::YAML_NODES.max
}

/// How large a document may be with its aliases expanded. Each node counts `per_node` plus its
/// text.
#[derive(Clone, Copy)]
struct AliasBudget {
    bytes: u64,
    per_node: u64,
}

fn parse_within<T: DeserializeOwned>(
    text: &str,
    first_line: u64,
    aliases: AliasBudget,
) -> Result<T> {
    limits::YAML_INPUT.check(text.len() as u64)?;
    if let Some(line) = too_deep(text) {
        let line = first_line + line;
        let message = format!("line {line}: the limit of {MAX_DEPTH} nested brackets is exceeded");
        return Err(Error::new(ErrorKind::Limit, message, "Look for brackets left open."));
    }
    if has_too_many_nodes(text) {
        let limit = limits::YAML_NODES.exceeded();
        let message = format!("line {first_line}: {}", limit.message());
        return Err(Error::new(ErrorKind::Limit, message, limit.advice()));
    }
    if text.contains('&') && text.contains('*') {
        // The nodes written out in the text are not charged, so `&` and `*` inside quotes do no
        // harm.
        let own_nodes = nodes::upper_bound(text) * aliases.per_node;
        let left = Cell::new(Some(aliases.bytes + own_nodes));
        let counter = SizeCounter { left: &left, per_node: aliases.per_node };
        // Any other fault is reported below, in the terms of `T`.
        let _ = counter.deserialize(serde_yaml::Deserializer::from_str(text));
        if left.get().is_none() {
            let advice = "Its aliases expand to too much: use fewer.";
            return Err(limits::YAML_INPUT.exceeded().with_advice(advice));
        }
    }
    serde_yaml::from_str(text).map_err(|fault| located(&fault, first_line))
}

/// The parser's complaint, with its lines counted from `first_line`.
fn located(fault: &serde_yaml::Error, first_line: u64) -> Error {
    let (line, column) = fault.location().map_or((1, 1), |place| (place.line(), place.column()));
    // The message may quote a value of many megabytes. The write fails once the buffer is full.
    let mut start = [0; 4000];
    let _ = write!(&mut start[..], "{fault}");
    let start = String::from_utf8_lossy(&start);
    let cause =
        start.trim_end_matches('\0').replacen(&format!(" at line {line} column {column}"), "", 1);
    let in_stream = |line: u64| first_line + line.saturating_sub(1);
    // As in "while parsing a flow sequence at line 2 column 9".
    let context = cause.rsplit_once(" at line ").and_then(|(what, place)| {
        let (line, column) = place.split_once(" column ")?;
        let line = in_stream(line.parse::<u32>().ok()?.into());
        Some(format!("{what} at line {line} column {column}"))
    });
    let cause: String = escape::text(&context.unwrap_or(cause)).chars().take(500).collect();
    let message = format!("line {}, column {column}: {cause}", in_stream(line as u64));
    Error::syntax(message, "Correct the YAML there.")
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
struct SizeCounter<'a> {
    left: &'a Cell<Option<u64>>,
    per_node: u64,
}

impl SizeCounter<'_> {
    fn charge<E: de::Error>(self, bytes: usize) -> Result<(), E> {
        let cost = self.per_node + bytes as u64;
        self.left.set(self.left.get().and_then(|left| left.checked_sub(cost)));
        self.left.get().map(drop).ok_or_else(|| E::custom("too large"))
    }
}

impl<'de> DeserializeSeed<'de> for SizeCounter<'_> {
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

impl<'de> Visitor<'de> for SizeCounter<'_> {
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
