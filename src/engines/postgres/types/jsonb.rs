//! `jsonb`: `jsonb.h` and `JsonbToCString`.

use super::printer::Printer;
use super::require;
use super::varlena::Datum;
use crate::engines::postgres::unpack::Unpacker;

/// Of a container's count, and of an entry's length or offset.
const MASK: u32 = 0x0FFF_FFFF;
const JENTRY_HAS_OFF: u32 = 1 << 31;

const JENTRY_ISSTRING: u32 = 0;
const JENTRY_ISNUMERIC: u32 = 1;
const JENTRY_ISBOOL_FALSE: u32 = 2;
const JENTRY_ISBOOL_TRUE: u32 = 3;
const JENTRY_ISNULL: u32 = 4;
const JENTRY_ISCONTAINER: u32 = 5;

/// The keys or the values of a container that are still to be read.
#[derive(Clone, Copy)]
struct Children<'a> {
    entries: &'a [[u8; 4]],
    data: &'a [u8],
    at: usize,
}

impl<'a> Children<'a> {
    /// The next one's kind and bytes.
    fn next(&mut self) -> Option<(u32, &'a [u8])> {
        let entry = u32::from_le_bytes(*self.entries.split_off_first()?);
        let (kind, mut start) = (entry >> 28 & 7, self.at);
        self.at = (entry & MASK) as usize + if entry & JENTRY_HAS_OFF == 0 { start } else { 0 };
        if matches!(kind, JENTRY_ISNUMERIC | JENTRY_ISCONTAINER) {
            start = start.next_multiple_of(4);
        }
        Some((kind, self.data.get(start..self.at)?))
    }
}

struct Container<'a> {
    /// `None` in an array.
    keys: Option<Children<'a>>,
    values: Children<'a>,
    written: usize,
    closing: &'static str,
}

impl Printer {
    pub fn jsonb(&mut self, datum: &[u8]) -> Option<()> {
        // A document can be nested too deeply for recursion.
        let mut open = vec![self.open_container(datum)?];
        while let Some(container) = open.last_mut() {
            if container.values.entries.is_empty() {
                require(container.values.at == container.values.data.len())?;
                self.push(container.closing);
                open.pop();
                continue;
            }
            self.separate(container.written, ", ");
            container.written += 1;
            if let Some(keys) = &mut container.keys {
                let (JENTRY_ISSTRING, key) = keys.next()? else { return None };
                self.json_string(key)?;
                self.push(": ");
            }
            match container.values.next()? {
                (JENTRY_ISSTRING, text) => self.json_string(text)?,
                (JENTRY_ISNUMERIC, number) => self.numeric(&Datum::read(number)?.0.inline()?)?,
                (JENTRY_ISBOOL_FALSE, []) => self.push("false"),
                (JENTRY_ISBOOL_TRUE, []) => self.push("true"),
                (JENTRY_ISNULL, []) => self.push("null"),
                (JENTRY_ISCONTAINER, inner) => open.push(self.open_container(inner)?),
                _ => return None,
            }
            self.check_length()?;
        }
        Some(())
    }

    fn open_container<'a>(&mut self, bytes: &'a [u8]) -> Option<Container<'a>> {
        let mut rest = Unpacker(bytes);
        let header: u32 = rest.read()?;
        let count = (header & MASK) as usize;
        let (opening, closing, key_count) = match header >> 28 {
            0b010 => ("{", "}", count),
            0b100 => ("[", "]", 0),
            // A lone scalar is stored as an array of one.
            0b101 if count == 1 && !is_container(rest) => ("", "", 0),
            _ => return None,
        };
        let (entries, _) = rest.bytes((key_count + count) * 4)?.as_chunks();
        let keys = Children { entries, data: rest.0, at: 0 };
        let mut values = keys;
        for _ in 0..key_count {
            values.next()?;
        }
        self.push(opening);
        Some(Container { keys: (key_count > 0).then_some(keys), values, written: 0, closing })
    }

    /// `escape_json`.
    fn json_string(&mut self, text: &[u8]) -> Option<()> {
        self.push("\"");
        for &byte in text {
            match byte {
                0 => return None,
                8 => self.push("\\b"),
                12 => self.push("\\f"),
                b'\n' => self.push("\\n"),
                b'\r' => self.push("\\r"),
                b'\t' => self.push("\\t"),
                b'"' | b'\\' => self.push([b'\\', byte]),
                1..b' ' => write!(self, "\\u{byte:04x}"),
                _ => self.text.push(byte),
            }
        }
        self.push("\"");
        Some(())
    }
}

fn is_container(mut entries: Unpacker<'_>) -> bool {
    entries.read().is_some_and(|entry: u32| entry >> 28 & 7 == JENTRY_ISCONTAINER)
}
