//! A table as its catalogs define it at one place in the WAL.

use std::sync::Arc;

use super::encoding::Encoding;
use super::layout::{Oid, Xid};
use super::types::Type;

/// The name of something in a catalog.
#[derive(Debug, Clone, Default, PartialEq, Eq)]
pub struct Name {
    /// In the database's encoding.
    pub bytes: Vec<u8>,
    /// As [`Encoding::show`] gives it.
    pub text: String,
}

impl Name {
    pub fn new(bytes: &[u8], encoding: Encoding) -> Self {
        Self { bytes: bytes.to_vec(), text: encoding.show(bytes) }
    }
}

#[derive(Debug, Clone, PartialEq, Eq)]
pub struct Database {
    pub oid: Oid,
    /// `None` if `pg_database` does not have it.
    pub name: Option<String>,
    pub encoding: Encoding,
}

#[derive(Debug, Clone)]
pub struct Definition {
    pub database: Arc<Database>,
    pub oid: Oid,
    pub schema: Name,
    pub name: Name,
    /// `r` for a table, `p` for a partitioned one, `m` for a materialised view.
    pub relkind: u8,
    pub is_unlogged: bool,
    pub is_partition: bool,
    /// In the order of their numbers, without those that are dropped or virtual.
    pub columns: Vec<Attribute>,
    /// Places in `columns`, in the order of the index. Empty if there is no such key.
    pub primary_key: Vec<usize>,
}

#[derive(Debug, Clone)]
pub struct Attribute {
    /// `attnum`, which a column keeps when it is renamed or retyped.
    pub number: i16,
    pub name: Name,
    pub data_type: Arc<Type>,
    /// `atttypmod`, or -1.
    pub type_modifier: i32,
    pub is_not_null: bool,
    pub has_default: bool,
    /// `a` for GENERATED ALWAYS AS IDENTITY, `d` for BY DEFAULT, or 0.
    pub identity: u8,
    /// Whether it is a stored generated column.
    pub is_generated: bool,
}

/// What the dialect is told of a table, ahead of a transaction's rows of that table.
#[derive(Debug, Clone)]
pub struct Definitions {
    /// What the script will find, and so what the rows' values follow. For a redo, that is the table
    /// as the transaction left it. For an undo, it is the latest; or the last, if it was dropped.
    pub target: Arc<Definition>,
    /// Before the transaction. `None` if that created the table, or if the catalogs do not tell.
    pub before: Option<Arc<Definition>>,
    /// After the transaction. `None` if that dropped the table.
    pub after: Option<Arc<Definition>>,
    /// The transaction's own xid, and the newest of its subtransactions'.
    pub xids: [Xid; 2],
}

/// The oldest and the newest of `xids`, which may have wrapped around.
pub fn xid_range(xids: impl IntoIterator<Item = Xid>) -> Option<[Xid; 2]> {
    let precedes = |one: Xid, other: Xid| one.wrapping_sub(other).cast_signed() < 0;
    xids.into_iter().map(|xid| [xid; 2]).reduce(|[oldest, newest], [xid, _]| {
        [
            if precedes(xid, oldest) { xid } else { oldest },
            if precedes(newest, xid) { xid } else { newest },
        ]
    })
}

impl Definition {
    /// As listings give it: `public.orders`.
    pub fn qualified_name(&self) -> String {
        format!("{}.{}", self.schema.text, self.name.text)
    }
}
