//! Decides which events a query admits.

use memchr::memmem::Finder;
use rustc_hash::FxHashSet;

use super::{Ddl, Event, Kind, Op, Query, Role, Row, Table, Transaction, Value};

/// It must see the events of each transaction in order.
pub struct Filter<'a> {
    query: &'a Query,
    text: Option<Finder<'a>>,
    /// The tables whose new definitions it has admitted in this transaction. Their rows go with those.
    redefined: FxHashSet<String>,
}

impl<'a> Filter<'a> {
    pub fn new(query: &'a Query) -> Self {
        Self {
            query,
            text: query.contains.as_deref().map(Finder::new),
            redefined: FxHashSet::default(),
        }
    }

    /// An event whose table is not known may concern any, so every choice of tables admits it.
    #[inline]
    pub fn admits(&mut self, transaction: &Transaction, event: &Event<'_>) -> bool {
        self.query.admits(transaction)
            && event.table().is_none_or(|table| self.admits_table(transaction, table))
            && (!self.query.chooses_rows() || self.admits_change(event))
    }

    fn admits_table(&self, transaction: &Transaction, table: &Table) -> bool {
        let mut names = [&table.name].into_iter().chain(&table.aliases);
        let picked = self.query.lines.as_ref().and_then(|lines| lines.get(&transaction.id));
        names.any(|name| self.query.admits_table(name))
            && (self.query.database.is_none() || self.query.database == table.database)
            && (table.role == Role::Implied || picked.is_none_or(|it| it.contains(&table.name)))
    }

    fn admits_change(&mut self, event: &Event<'_>) -> bool {
        match event {
            Event::Schema(change) => {
                let Some(ddl) = change.ddl else { return true };
                let deletes = matches!(ddl, Ddl::Drop | Ddl::Truncate);
                let is_wanted = self.wants(Kind::Ddl) || (deletes && self.wants(Kind::Delete));
                let is_admitted = is_wanted && self.text.is_none();
                let table = change.table.as_ref().filter(|_| is_admitted);
                self.redefined.extend(table.map(|table| table.name.clone()));
                is_admitted
            }
            Event::Row(change) => match change.table.role {
                Role::Implied => true,
                _ if self.redefined.contains(&change.table.name) => true,
                Role::Folded => false,
                Role::Own | Role::Internal => {
                    self.has_kind(change.op)
                        && self.has_text(change.before.iter().chain(&change.after))
                }
            },
            Event::Begin(_) | Event::End(_) => {
                self.redefined = FxHashSet::default();
                true
            }
            Event::Gap(_) => true,
        }
    }

    fn wants(&self, kind: Kind) -> bool {
        self.query.kinds.is_empty() || self.query.kinds.contains(&kind)
    }

    pub fn has_kind(&self, op: Op) -> bool {
        match op {
            Op::Insert => self.wants(Kind::Insert),
            Op::Update => self.wants(Kind::Update),
            Op::Delete => self.wants(Kind::Delete),
            Op::Found => self.wants(Kind::Update) || self.wants(Kind::Delete),
        }
    }

    /// Whether one of `rows` has the text that is wanted, if any is.
    pub fn has_text<'r>(&self, rows: impl IntoIterator<Item = &'r Row<'r>>) -> bool {
        let Some(text) = &self.text else { return true };
        let mut values = rows.into_iter().flat_map(|row| &row.values);
        let is_in = |bytes: &[u8]| text.find(bytes).is_some();
        values.any(|value| match value {
            Value::Text(text) | Value::Decimal(text) | Value::Typed { text, .. } => {
                is_in(text.as_bytes())
            }
            Value::Blob(bytes) | Value::InvalidText(bytes) | Value::Opaque { bytes, .. } => {
                is_in(bytes)
            }
            Value::Integer(integer) => is_in(itoa::Buffer::new().format(*integer).as_bytes()),
            Value::Boolean(_) | Value::Unsigned(_) | Value::Real(_) => {
                is_in(value.to_string().as_bytes())
            }
            Value::Null | Value::Omitted | Value::Unknown(_) => false,
        })
    }
}
