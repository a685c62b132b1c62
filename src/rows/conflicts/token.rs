//! Hashes that stand for rows, values and keys, so that large changes can be compared in little memory.

use xxhash_rust::xxh3::xxh3_64_with_seed as hash;

use crate::rows::{Key, KeyPart, Keys, Reference, Row, RowChange, Table, Value};

/// Stands for something that an undo relies on, such as a key being free.
#[derive(Debug, Clone, Copy, PartialEq, Eq, Hash)]
pub struct Token(pub u64);

/// What a token says about the thing that it was derived from.
#[derive(Debug, Clone, Copy)]
pub enum Aspect {
    /// All the values of a row.
    Values,
    /// The rows that refer to a key.
    References,
    /// That a row takes the place of another in the same transaction.
    Replacement,
    /// The rows that stand in the way of dropping a table, or its new columns.
    Contents,
    Rowid,
    Column,
    /// That an update has taken a key from the row that had it.
    Holder,
}

impl Token {
    pub fn of_table(table: &Table) -> Self {
        Self::of_sibling(table, &table.name)
    }

    /// Stands for the table called `name` in the database of `table`.
    fn of_sibling(table: &Table, name: &str) -> Self {
        let database = table.database.as_deref().unwrap_or_default();
        Self(0).and(database.as_bytes()).and(name.as_bytes())
    }

    pub fn aspect(self, aspect: Aspect) -> Self {
        self.and(&[aspect as u8])
    }

    /// Stands for no row having this key.
    pub fn vacancy(self) -> Self {
        self.aspect(Aspect::Contents)
    }

    pub fn column(self, place: usize) -> Self {
        self.aspect(Aspect::Column).and(&place.to_le_bytes())
    }

    fn and(self, bytes: &[u8]) -> Self {
        Self(hash(bytes, self.0))
    }

    pub fn and_value(self, value: &Value<'_>) -> Self {
        let tagged = |tag: u64, bytes: &[u8]| Self(self.0 ^ tag).and(bytes);
        match value {
            Value::Null => tagged(1, &[]),
            Value::Boolean(boolean) => tagged(2, &[u8::from(*boolean)]),
            Value::Integer(integer) => tagged(3, &integer.to_le_bytes()),
            Value::Unsigned(integer) => tagged(4, &integer.to_le_bytes()),
            Value::Real(real) => tagged(5, &real.to_le_bytes()),
            Value::Text(text) | Value::Decimal(text) | Value::Typed { text, .. } => {
                tagged(6, text.as_bytes())
            }
            Value::InvalidText(bytes) => tagged(6, bytes),
            Value::Blob(bytes) | Value::Opaque { bytes, .. } => tagged(7, bytes),
            Value::Omitted | Value::Unknown(_) => tagged(8, &[]),
        }
    }

    /// Values that are the same key give the same token. `None` for NULL, which equals nothing.
    fn and_key_value(self, part: KeyPart, value: &Value<'_>) -> Option<Self> {
        let this = self.column(part.column);
        Some(match value {
            Value::Null | Value::Omitted | Value::Unknown(_) => return None,
            Value::Real(real) if *real as i64 as f64 == *real => {
                return self.and_key_value(part, &Value::Integer(*real as i64));
            }
            Value::Integer(integer) if part.converts => {
                this.and_value(&Value::Text(itoa::Buffer::new().format(*integer).into()))
            }
            Value::Text(text) if part.ignores_case => {
                this.and_value(&Value::Text(text.to_ascii_lowercase().into()))
            }
            value => this.and_value(value),
        })
    }
}

/// One version of a row, with what it takes to make its tokens.
#[derive(Clone, Copy)]
pub struct Version<'a> {
    pub row: &'a Row<'a>,
    pub keys: &'a Keys,
    rowid: Option<i64>,
    table: Token,
}

impl<'a> Version<'a> {
    pub fn new(row: &'a Row<'a>, keys: &'a Keys, rowid: Option<i64>) -> Self {
        Self { row, keys, rowid, table: Token::of_table(row.table) }
    }

    /// The row before and after `change`.
    pub fn both(change: &'a RowChange<'a>) -> [Option<Self>; 2] {
        [&change.before, &change.after]
            .map(|row| Some(Self::new(row.as_ref()?, &change.table.keys, change.rowid)))
    }

    pub fn table(self) -> Token {
        self.table
    }

    pub fn key(self, key: &Key) -> Option<Token> {
        key.iter().try_fold(self.table, |token, &part| {
            token.and_key_value(part, self.row.values.get(part.column)?)
        })
    }

    pub fn declared_identity(self) -> Option<Token> {
        self.key(self.keys.identity.as_ref()?)
    }

    pub fn rowid(self) -> Option<Token> {
        Some(self.table.aspect(Aspect::Rowid).and(&self.rowid?.to_le_bytes()))
    }

    /// Stands for the original of the row that has this one's rowid in the table called `mirror`.
    pub fn original(self, mirror: &str) -> Option<Token> {
        Some(
            Token(0)
                .and(mirror.as_bytes())
                .aspect(Aspect::Replacement)
                .and(&self.rowid?.to_le_bytes()),
        )
    }

    pub fn identity(self) -> Token {
        self.declared_identity().or_else(|| self.rowid()).unwrap_or_else(|| self.content())
    }

    /// Whether only its key tells it from other rows, and `other`, the same row, has another.
    pub fn is_rekeyed_as(self, other: Self) -> bool {
        self.rowid.is_none() && self.declared_identity().is_some_and(|it| it != other.identity())
    }

    pub fn content(self) -> Token {
        self.row.values.iter().fold(self.table, Token::and_value)
    }

    /// What stays the same if only the row's key changes. `None` if the key is all that it has.
    pub fn content_without_key(self) -> Option<Token> {
        let key = self.keys.identity.as_ref().filter(|key| key.len() < self.row.values.len())?;
        let values = self.row.values.iter().enumerate();
        let others = values.filter(|(place, _)| key.iter().all(|part| part.column != *place));
        Some(others.fold(self.table, |token, (_, value)| token.and_value(value)))
    }

    /// The token of the parent's key.
    pub fn parent(self, reference: &Reference) -> Option<Token> {
        let parent = Token::of_sibling(self.row.table, &reference.parent);
        reference.key.iter().zip(&reference.columns).try_fold(parent, |token, (&part, &column)| {
            token.and_key_value(part, self.row.values.get(column)?)
        })
    }

    /// Stands for this row's `reference` having the key `parent`. Another of its references may too.
    pub fn link_to(self, reference: &Reference, parent: Token) -> Token {
        let own = self.identity().aspect(Aspect::References).and(&parent.0.to_le_bytes());
        reference.columns.iter().fold(own, |token, &place| token.column(place))
    }

    /// The unique keys that it has and `other`, the same row at another time, has not.
    pub fn own_keys(self, other: Option<Self>) -> impl Iterator<Item = (&'a Key, Token)> {
        self.keys.unique.iter().filter_map(move |key| {
            let token = self.key(key)?;
            (other.and_then(|other| other.key(key)) != Some(token)).then_some((key, token))
        })
    }

    /// As [`Self::own_keys`], for the rows that it refers to.
    pub fn own_parents(self, other: Option<Self>) -> impl Iterator<Item = (&'a Reference, Token)> {
        self.keys.references.iter().filter_map(move |reference| {
            let token = self.parent(reference)?;
            (other.and_then(|it| it.parent(reference)) != Some(token)).then_some((reference, token))
        })
    }

    /// The places of the columns in which it differs from `other`.
    pub fn changed_columns(self, other: Self) -> impl Iterator<Item = usize> {
        let pairs = self.row.values.iter().zip(&other.row.values).enumerate();
        pairs.filter(|(_, (one, other))| !one.is_same(other)).map(|(place, _)| place)
    }

    pub fn is_referenced(self, key: &Key) -> bool {
        self.keys.referrers.iter().any(|referrer| referrer.key == *key)
    }
}
