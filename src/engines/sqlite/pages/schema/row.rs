//! A row of `sqlite_schema`: type, name, table name, root page, SQL.

use super::sql::MAX_SQL_LEN;
use crate::engines::sqlite::pages::record::{Encoding, Field, Record, Value};

const KINDS: [&str; 4] = ["table", "index", "view", "trigger"];

#[derive(Debug, Clone, PartialEq, Eq)]
pub struct SchemaRow {
    /// "table", "index", "view" or "trigger".
    pub kind: String,
    pub name: String,
    pub table: String,
    /// 0 for views, triggers and virtual tables.
    pub root: u32,
    /// Empty for an automatic index. `None` if it is too long to parse.
    pub sql: Option<String>,
}

impl SchemaRow {
    /// The arguments are those of [`Record::parse`].
    pub fn parse(
        payload: &[u8],
        length: u64,
        encoding: Encoding,
        fields: &mut Vec<Field>,
    ) -> Option<Self> {
        Self::of(Record::parse(payload, length, 5, fields)?, encoding)
    }

    pub fn of(record: Record<'_>, encoding: Encoding) -> Option<Self> {
        let text = |value| match value {
            Value::Null => Some(String::new()),
            // SQLite reads these as C strings.
            Value::Text(text) | Value::Blob(text) => {
                encoding.decode(text).split('\0').next().map(String::from)
            }
            Value::Integer(_) | Value::Real(_) => None,
        };
        let Value::Integer(root) = record.value(3)? else { return None };
        let sql = match record.value(4) {
            None if record.field_count() == 4 => Some(String::new()),
            None => None,
            Some(sql) => Some(text(sql)?).filter(|sql| sql.len() <= MAX_SQL_LEN),
        };
        let [kind, name, table] = [0, 1, 2].map(|field| text(record.value(field)?));
        Some(Self { kind: kind?, name: name?, table: table?, root: root.try_into().ok()?, sql })
    }

    /// Whether a record that starts with `local` may be a row of the schema.
    pub fn may_begin(local: &[u8], length: u64, encoding: Encoding) -> bool {
        let mut fields = Vec::new();
        let record =
            Record::parse(local, length, 6, &mut fields).filter(|it| it.field_count() == 5);
        let is_kind = |text| KINDS.contains(&&*encoding.decode(text));
        matches!(record.and_then(|it| it.value(0)), Some(Value::Text(text)) if is_kind(text))
    }

    /// Whether it looks like a row that SQLite wrote.
    pub fn is_plausible(&self) -> bool {
        let is_create =
            |sql: &str| sql.get(..6).is_some_and(|it| it.eq_ignore_ascii_case("create"));
        KINDS.iter().any(|kind| self.is(kind))
            && self.sql.as_deref().is_none_or(|sql| sql.is_empty() || is_create(sql))
    }

    pub fn is(&self, kind: &str) -> bool {
        self.kind.eq_ignore_ascii_case(kind)
    }

    pub fn has_tree(&self) -> bool {
        self.root != 0 && !self.is("trigger")
    }

    pub fn is_virtual_table(&self) -> bool {
        self.is("table") && !self.has_tree()
    }

    /// For an index, the name of its table.
    pub fn indexed_table(&self) -> Option<&str> {
        self.is("index").then_some(&self.table)
    }
}
