//! Names for byte ranges and transactions.

use std::borrow::Cow;
use std::fmt;
use std::ops::Range;

use super::TxnId;
use crate::error::{Error, ErrorKind, Result};
use crate::{escape, limits};

/// How an element's bytes are read.
#[derive(Debug, Clone, Copy, PartialEq, Eq, Hash)]
#[non_exhaustive]
pub enum ValueType {
    /// Eight bytes: a signed little-endian integer.
    Integer,
    /// UTF-8, padded with zero bytes.
    Text,
    /// Bytes with no further meaning.
    Bytes,
}

impl ValueType {
    /// The name used in JSON and YAML.
    pub fn name(self) -> &'static str {
        match self {
            Self::Integer => "integer",
            Self::Text => "text",
            Self::Bytes => "bytes",
        }
    }

    /// Reads `bytes` as this type, or as plain bytes if they are not one.
    #[inline]
    pub fn read(self, bytes: &[u8]) -> Value<'_> {
        let typed = match self {
            Self::Integer => {
                bytes.try_into().ok().map(|word| Value::Integer(i64::from_le_bytes(word)))
            }
            Self::Text => {
                std::str::from_utf8(bytes).ok().map(|text| Value::Text(text.trim_end_matches('\0')))
            }
            Self::Bytes => None,
        };
        typed.unwrap_or(Value::Bytes(bytes))
    }
}

/// An image read as its element's type. It displays unquoted and unescaped.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
#[non_exhaustive]
pub enum Value<'a> {
    /// A whole number.
    Integer(i64),
    /// Text, without its padding.
    Text(&'a str),
    /// Anything else, shown as `0x00ff`.
    Bytes(&'a [u8]),
}

impl Value<'_> {
    /// A short form that is safe in a terminal, for sentences and tables.
    pub(crate) fn brief(&self) -> String {
        const SHOWN: usize = 12;
        match *self {
            Self::Bytes(bytes) if bytes.len() > SHOWN + 4 => {
                format!("{}… ({} bytes)", Value::Bytes(&bytes[..SHOWN]), bytes.len())
            }
            Self::Text("") => "\"\"".to_owned(),
            Self::Text(text) => match text.char_indices().nth(4 * SHOWN) {
                Some((cut, _)) => format!("{}…", escape::text(&text[..cut])),
                None => escape::text(text).into_owned(),
            },
            short => short.to_string(),
        }
    }
}

impl fmt::Display for Value<'_> {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        match self {
            Self::Integer(number) => write!(f, "{number}"),
            Self::Text(text) => f.write_str(text),
            Self::Bytes(bytes) => write!(f, "0x{}", faster_hex::hex_string(bytes)),
        }
    }
}

/// A named byte range of the data file.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
#[non_exhaustive]
pub struct Element<'a> {
    /// Its name, exactly as the log holds it: escape it before showing it in a terminal.
    pub name: &'a str,
    /// Where it starts in the data file.
    pub offset: u64,
    /// Its length in bytes.
    pub length: u32,
    /// How its bytes are read.
    pub value_type: ValueType,
}

/// The names that a log gives to byte ranges and transactions.
#[derive(Debug, Clone, Default)]
pub struct Catalog {
    // One buffer for all names: a million small strings would triple the memory.
    names: String,
    elements: Vec<StoredElement>,
    transactions: Vec<(TxnId, Range<u32>)>,
    /// Transaction 7 reads `7`, and not `T7`.
    has_plain_numbers: bool,
}

#[derive(Debug, Clone)]
struct StoredElement {
    offset: u64,
    name: u32,
    length: u32,
    name_length: u8,
    value_type: ValueType,
}

impl Catalog {
    /// An empty catalog, for a log whose transactions go by their numbers alone.
    pub(crate) fn of_plain_numbers() -> Self {
        Self { has_plain_numbers: true, ..Self::default() }
    }

    fn txn_prefix(&self) -> &'static str {
        if self.has_plain_numbers { "" } else { "T" }
    }

    /// Adds an element, which must lie after all earlier ones. Names are the caller's to keep unique.
    pub(crate) fn add_element(
        &mut self,
        name: &str,
        offset: u64,
        length: u32,
        value_type: ValueType,
    ) -> Result<()> {
        limits::IMAGE.check(length.into())?;
        limits::DATA_LENGTH.check(offset.saturating_add(length.into()))?;
        if offset < self.data_length() || length == 0 {
            return Err(misplaced(
                "element",
                name,
                "is empty, or overlaps or precedes the one before it",
            ));
        }
        let stored = self.store(name)?;
        let name_length = stored.len() as u8;
        self.elements.push(StoredElement {
            offset,
            name: stored.start,
            length,
            name_length,
            value_type,
        });
        Ok(())
    }

    /// Names a transaction, whose number must be higher than all named so far.
    pub(crate) fn add_transaction(&mut self, txn: TxnId, name: &str) -> Result<()> {
        limits::TRANSACTION_NUMBER.check(txn.0)?;
        if self.transactions.last().is_some_and(|(last, _)| *last >= txn) {
            return Err(misplaced("transaction", name, "is not numbered above the one before it"));
        }
        let stored = self.store(name)?;
        self.transactions.push((txn, stored));
        Ok(())
    }

    fn store(&mut self, name: &str) -> Result<Range<u32>> {
        limits::NAME.check(name.len() as u64)?;
        limits::CATALOG.check((self.elements.len() + self.transactions.len()) as u64 + 1)?;
        let start = self.names.len() as u32;
        self.names.push_str(name);
        Ok(start..self.names.len() as u32)
    }

    fn name(&self, range: Range<u32>) -> &str {
        &self.names[range.start as usize..range.end as usize]
    }

    fn view(&self, stored: &StoredElement) -> Element<'_> {
        let name = self.name(stored.name..stored.name + u32::from(stored.name_length));
        Element {
            name,
            offset: stored.offset,
            length: stored.length,
            value_type: stored.value_type,
        }
    }

    /// Every element, in order of offset.
    pub fn elements(&self) -> impl ExactSizeIterator<Item = Element<'_>> {
        self.elements.iter().map(|stored| self.view(stored))
    }

    /// Every named transaction, in order of number.
    pub fn transactions(&self) -> impl ExactSizeIterator<Item = (TxnId, &str)> {
        self.transactions.iter().map(|(txn, name)| (*txn, self.name(name.clone())))
    }

    /// Where the last element ends.
    pub(crate) fn data_length(&self) -> u64 {
        self.elements.last().map_or(0, |last| last.offset + u64::from(last.length))
    }

    /// The element that covers exactly this range.
    #[inline]
    pub fn element_at(&self, offset: u64, length: u32) -> Option<Element<'_>> {
        // Elements of one size are the common case, and need no search.
        let first = self.elements.first()?;
        let guess =
            usize::try_from(offset.checked_sub(first.offset)? / u64::from(first.length)).ok()?;
        let stored = match self.elements.get(guess) {
            Some(stored) if stored.offset == offset => stored,
            _ => {
                &self.elements
                    [self.elements.binary_search_by_key(&offset, |stored| stored.offset).ok()?]
            }
        };
        (stored.length == length).then(|| self.view(stored))
    }

    /// The element called `name`. It searches the whole catalog.
    pub fn element_named(&self, name: &str) -> Option<Element<'_>> {
        self.elements().find(|element| element.name == name)
    }

    /// The name that the catalog gives to `txn`, if any.
    #[inline]
    pub(crate) fn given_name(&self, txn: TxnId) -> Option<&str> {
        let index = self.transactions.binary_search_by_key(&txn, |(id, _)| *id).ok()?;
        Some(self.name(self.transactions[index].1.clone()))
    }

    /// The transaction's name, such as `T7`, exactly as the log holds it.
    pub fn txn_name(&self, txn: TxnId) -> Cow<'_, str> {
        self.given_name(txn).map_or_else(
            || [self.txn_prefix(), itoa::Buffer::new().format(txn.0)].concat().into(),
            Cow::Borrowed,
        )
    }

    /// The transaction called `name`.
    pub fn txn_named(&self, name: &str) -> Option<TxnId> {
        let given = self.transactions().find(|(_, given)| *given == name).map(|(txn, _)| txn);
        given.or_else(|| {
            let txn = TxnId(name.strip_prefix(self.txn_prefix())?.parse().ok()?);
            (self.txn_name(txn) == name).then_some(txn)
        })
    }

    /// The name of a byte range: its element's, else `@offset`.
    pub fn range_name(&self, offset: u64, length: u32) -> Cow<'_, str> {
        self.element_at(offset, length)
            .map_or_else(|| format!("@{offset}").into(), |element| element.name.into())
    }

    /// `image`, the content of the data file at `offset`, read as the element there.
    pub fn value<'a>(&self, offset: u64, image: &'a [u8]) -> Value<'a> {
        let element = self.element_at(offset, image.len() as u32);
        element.map_or(ValueType::Bytes, |element| element.value_type).read(image)
    }
}

impl PartialEq for Catalog {
    fn eq(&self, other: &Self) -> bool {
        self.elements().eq(other.elements()) && self.transactions().eq(other.transactions())
    }
}

fn misplaced(what: &str, name: &str, fault: &str) -> Error {
    let message = format!("the catalog's {what} {} {fault}", escape::text(name));
    Error::new(
        ErrorKind::Syntax,
        message,
        "Correct the catalog, or leave it out to have one built.",
    )
}
