//! The text of one value, as it is built. Each family of types adds its methods in a file of its own.

use std::fmt;

use super::{Context, Kind, Type, require, whole};

/// From `00` to `99`.
static PAIRS: [[u8; 2]; 100] = {
    let (mut pairs, mut number) = ([[0; 2]; 100], 0);
    while number < 100 {
        pairs[number as usize] = [b'0' + number / 10, b'0' + number % 10];
        number += 1;
    }
    pairs
};

/// Its methods give `None` if the bytes are malformed, or if it has given up.
pub struct Printer {
    /// In the database's encoding. In each of those, a byte below 0x80 is always a character of ASCII.
    pub text: Vec<u8>,
    pub context: Context,
    /// Whether the value may be sound, but must be left as bytes.
    pub has_given_up: bool,
    limit: usize,
}

impl Printer {
    pub fn new(context: Context, datum_length: usize) -> Self {
        // A numeric of 6 bytes can have 131,072 digits, and each level of nesting doubles the quotes
        // within it. The server itself prints no more than 1 GiB.
        let limit = datum_length.saturating_mul(48).saturating_add(16 << 20).min(1 << 30);
        Self { text: Vec::with_capacity(datum_length + 32), context, has_given_up: false, limit }
    }

    pub fn value(&mut self, of: &Type, datum: &[u8]) -> Option<()> {
        match &of.kind {
            Kind::Base(base) => self.base(*base, datum)?,
            Kind::Domain(base) => self.value(base, datum)?,
            Kind::Enum(labels) => self.push(labels.get(&whole(datum)?)?),
            Kind::Array(element) => self.array(element, datum)?,
            Kind::Range(bound) => self.range(of.oid, bound, datum)?,
            Kind::Multirange(range) => self.multirange(of.oid, range, datum)?,
            Kind::Composite(fields) => self.composite(of.oid, fields, datum)?,
        }
        self.check_length()
    }

    pub fn check_length(&mut self) -> Option<()> {
        require(self.text.len() <= self.limit).or_else(|| self.give_up())
    }

    pub fn give_up(&mut self) -> Option<()> {
        self.has_given_up = true;
        None
    }

    #[inline(always)]
    pub fn push(&mut self, text: impl AsRef<[u8]>) {
        self.text.extend_from_slice(text.as_ref());
    }

    /// For `write!`, which then cannot fail.
    pub fn write_fmt(&mut self, arguments: fmt::Arguments<'_>) {
        self.push(fmt::format(arguments));
    }

    /// Opens the item at `index` in a list.
    #[inline]
    pub fn separate(&mut self, index: usize, separator: impl AsRef<[u8]>) {
        if index > 0 {
            self.push(separator);
        }
    }

    #[inline]
    pub fn integer(&mut self, number: impl itoa::Integer) {
        self.push(itoa::Buffer::new().format(number));
    }

    /// With zeros ahead, if it has fewer digits than `WIDTH`, which is 2, 4 or 6.
    #[inline(always)]
    pub fn padded<const WIDTH: usize>(&mut self, number: u64) {
        if number >= 10_u64.pow(WIDTH as u32) {
            return self.integer(number);
        }
        for scale in [10_000, 100, 1].into_iter().skip(3 - WIDTH / 2) {
            self.push(PAIRS[(number as u32 / scale % 100) as usize]);
        }
    }

    pub fn hex(&mut self, bytes: &[u8]) {
        let digit = |nibble: u8| b"0123456789abcdef"[usize::from(nibble)];
        self.text.extend(bytes.iter().flat_map(|byte| [digit(byte >> 4), digit(byte & 15)]));
    }

    /// Writes `text` between two of `quote`.
    pub fn quoted(&mut self, text: &[u8], quote: u8, escape: Escape) -> Option<()> {
        self.text.push(quote);
        for &byte in text {
            require(byte != 0)?;
            if byte == quote || byte == b'\\' {
                self.text.push(if escape == Escape::Doubling { byte } else { b'\\' });
            }
            self.text.push(byte);
        }
        self.text.push(quote);
        self.check_length()
    }
}

/// How a quote or a backslash is written between quotes.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub enum Escape {
    Backslash,
    Doubling,
}
