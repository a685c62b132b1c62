//! Lines of data in the text format of COPY, which is how every name and value enters a script.

use std::fmt::{Display, Write};

use crate::engines::postgres::definition::Name;
use crate::engines::postgres::encoding::Encoding;
use crate::escape;
use crate::rows::Value;

/// A staged row's first values have columns of their own, and the rest share an array. Otherwise the
/// two sides of a wide row would not fit in one page. `tables.sql` has the same number.
pub const OWN_COLUMNS: usize = 100;

const NULL: &str = "\\N";

pub struct Line {
    pub text: String,
    encoding: Encoding,
    is_in_array: bool,
}

impl Line {
    /// It starts like a comment. If its COPY fails and psql goes on, it is then no statement.
    pub fn new(encoding: Encoding) -> Self {
        Self { text: "--".into(), encoding, is_in_array: false }
    }

    /// Adds a field that needs no escapes.
    pub fn plain(&mut self, field: impl Display) -> &mut Self {
        let _ = write!(self.text, "\t{field}");
        self
    }

    pub fn flag(&mut self, flag: bool) -> &mut Self {
        self.plain(if flag { 't' } else { 'f' })
    }

    pub fn optional(&mut self, field: Option<impl Display>) -> &mut Self {
        match field {
            Some(field) => self.string(&field.to_string()),
            None => self.plain(NULL),
        }
    }

    pub fn string(&mut self, text: &str) -> &mut Self {
        self.text.push('\t');
        self.push_text(text);
        self
    }

    pub fn name(&mut self, name: &Name) -> &mut Self {
        self.text.push('\t');
        match self.encoding.decode(&name.bytes) {
            Some(text) => self.push_text(&text),
            None => self.push_bytes(&name.bytes),
        }
        self
    }

    /// Adds one side of a row. With each value comes whether its type is passed by value.
    pub fn values<'a>(&mut self, values: impl Iterator<Item = (&'a Value<'a>, bool)>) {
        for (place, (value, is_by_value)) in values.enumerate() {
            self.is_in_array = place >= OWN_COLUMNS;
            self.text.push_str(match place {
                ..OWN_COLUMNS => "\t",
                OWN_COLUMNS => "\t{",
                _ => ",",
            });
            self.push_value(value, is_by_value);
        }
        if std::mem::take(&mut self.is_in_array) {
            self.text.push('}');
        }
    }

    fn push_value(&mut self, value: &Value<'_>, is_by_value: bool) {
        if matches!(value, Value::Null | Value::Omitted | Value::Unknown(_)) {
            return self.text.push_str(if self.is_in_array { "NULL" } else { NULL });
        }
        self.text.extend(self.is_in_array.then_some('"'));
        match value {
            Value::Boolean(boolean) => self.text.push(if *boolean { 't' } else { 'f' }),
            Value::Integer(integer) => self.text.push_str(itoa::Buffer::new().format(*integer)),
            Value::Unsigned(integer) => self.text.push_str(itoa::Buffer::new().format(*integer)),
            Value::Real(real) => drop(write!(self.text, "{real:?}")),
            Value::Decimal(text) | Value::Text(text) | Value::Typed { text, .. } => {
                self.push_text(text);
            }
            Value::InvalidText(bytes) => self.push_bytes(bytes),
            Value::Opaque { bytes, .. } if is_by_value => {
                let datum = bytes.iter().rfold(0, |datum: i64, &byte| datum << 8 | i64::from(byte));
                self.text.push_str(itoa::Buffer::new().format(datum));
            }
            Value::Blob(bytes) | Value::Opaque { bytes, .. } => {
                self.push_bytes(b"\\x");
                self.text.extend(bytes.iter().flat_map(|&byte| hex(byte)));
            }
            Value::Null | Value::Omitted | Value::Unknown(_) => {}
        }
        self.text.extend(self.is_in_array.then_some('"'));
    }

    fn push_text(&mut self, text: &str) {
        let is_plain = |byte| matches!(byte, b' '..=b'~') & (byte != b'\\') & (byte != b'"');
        if text.bytes().fold(true, |all, byte| all & is_plain(byte)) {
            return self.text.push_str(text);
        }
        // The server takes an escaped byte as it is, so only these encodings let a character be escaped.
        let is_unconverted = matches!(self.encoding, Encoding::UTF8 | Encoding::SQL_ASCII);
        for character in text.chars() {
            match character.is_ascii() || is_unconverted && escape::is_unsafe(character) {
                true => self.push_bytes(character.encode_utf8(&mut [0; 4]).as_bytes()),
                false => self.text.push(character),
            }
        }
    }

    fn push_bytes(&mut self, bytes: &[u8]) {
        for &byte in bytes {
            if self.is_in_array && matches!(byte, b'\\' | b'"') {
                self.text.push_str("\\\\");
            }
            match byte {
                b'\\' => self.text.push_str("\\\\"),
                b'\n' => self.text.push_str("\\n"),
                b' '..=b'~' => self.text.push(byte.into()),
                _ => self.text.extend(['\\', 'x'].into_iter().chain(hex(byte))),
            }
        }
    }
}

fn hex(byte: u8) -> [char; 2] {
    [byte >> 4, byte & 15].map(|digit| b"0123456789abcdef"[usize::from(digit)].into())
}
