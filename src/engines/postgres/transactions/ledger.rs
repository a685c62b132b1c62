//! What each open transaction has done to each table.
//!
//! It is one flat map, with no allocation for each transaction, because a loop with an exception
//! handler makes a subtransaction for every row.

use std::collections::BTreeMap;
use std::ops::RangeInclusive;

use rustc_hash::FxHashMap;

use crate::engines::postgres::layout::{RelFileLocator, Xid};
use crate::rows::Ddl;

#[derive(Debug, Clone, Copy, PartialEq, Eq, PartialOrd, Ord, Hash)]
pub enum Table {
    Known {
        database: u32,
        oid: u32,
    },
    /// A file whose table is not known.
    Unnamed(RelFileLocator),
    /// Every table of the database.
    All {
        database: u32,
    },
}

impl Table {
    /// Its database and its OID, if it is one known table.
    pub fn key(self) -> Option<(u32, u32)> {
        matches!(self, Self::Known { .. }).then(|| self.numbers())
    }

    /// Its database, and a number that tells it from the others there.
    pub fn numbers(self) -> (u32, u32) {
        match self {
            Self::Known { database, oid } => (database, oid),
            Self::Unnamed(file) => (file.db_oid, file.rel_number),
            Self::All { database } => (database, 0),
        }
    }
}

/// Stands for a [`Table`] in four bytes.
#[derive(Debug, Clone, Copy, PartialEq, Eq, PartialOrd, Ord)]
pub struct TableIndex(u32);

/// What a record did to a table. Of two kinds of DDL, the later here is the one to report.
#[derive(Debug, Clone, Copy, PartialEq, Eq, PartialOrd, Ord)]
pub enum Effect {
    Insert,
    /// ON CONFLICT met a rival, and took its own insert back.
    CancelInsert,
    Update,
    Delete,
    Alter,
    Truncate,
    Create,
    Drop,
    /// The table may have got rows that the WAL does not show.
    UnloggedRows,
    /// A large object's data was written or deleted.
    LargeObject,
    /// An ACCESS EXCLUSIVE lock.
    Lock,
}

impl From<Ddl> for Effect {
    fn from(ddl: Ddl) -> Self {
        match ddl {
            Ddl::Alter => Self::Alter,
            Ddl::Truncate => Self::Truncate,
            Ddl::Create => Self::Create,
            Ddl::Drop => Self::Drop,
        }
    }
}

type Key = (Xid, Effect, TableIndex);
/// With how often it was done.
pub type Entry = (Table, Effect, u64);

#[derive(Clone, Default)]
pub struct Ledger {
    counts: BTreeMap<Key, u64>,
    /// What is yet to be added to `counts`. Most transactions end before they get there.
    recent: Vec<(Key, u64)>,
    tables: Vec<Table>,
    indexes: FxHashMap<Table, TableIndex>,
}

impl Ledger {
    pub fn index_of(&mut self, table: Table) -> TableIndex {
        *self.indexes.entry(table).or_insert_with(|| {
            self.tables.push(table);
            TableIndex(self.tables.len() as u32 - 1)
        })
    }

    #[inline]
    pub fn add(&mut self, xid: Xid, effect: Effect, table: TableIndex, count: u64) {
        const MAX_RECENT: usize = 32;
        let key = (xid, effect, table);
        if let Some((_, sum)) = self.recent.iter_mut().rev().find(|it| it.0 == key) {
            return *sum += count;
        }
        if self.recent.len() == MAX_RECENT {
            self.settle();
        }
        self.recent.push((key, count));
    }

    fn settle(&mut self) {
        for (key, count) in self.recent.drain(..) {
            *self.counts.entry(key).or_default() += count;
        }
    }

    pub fn note(&mut self, xid: Xid, effect: Effect, table: Table) {
        let table = self.index_of(table);
        self.add(xid, effect, table, 1);
    }

    /// Credits `parent` with all that `child` did.
    pub fn merge(&mut self, child: Xid, parent: Xid) {
        self.settle();
        let keys = keys(child, Effect::Insert..=Effect::Lock);
        while let Some(((_, effect, table), count)) =
            { self.counts.extract_if(keys.clone(), |_, _| true).next() }
        {
            self.add(parent, effect, table, count);
        }
    }

    /// Moves all that `xid` did to `taken`. An effect on a table may come twice.
    #[inline]
    pub fn take(&mut self, xid: Xid, taken: &mut Vec<Entry>) {
        self.extract(keys(xid, Effect::Insert..=Effect::Lock), taken);
    }

    pub fn take_locks(&mut self, xid: Xid) -> Vec<Table> {
        let mut taken = Vec::new();
        self.extract(keys(xid, Effect::Lock..=Effect::Lock), &mut taken);
        taken.into_iter().map(|(table, ..)| table).collect()
    }

    #[inline]
    fn extract(&mut self, keys: RangeInclusive<Key>, taken: &mut Vec<Entry>) {
        let mut take = |((_, effect, table), count): (Key, u64)| {
            taken.push((self.tables[table.0 as usize], effect, count));
        };
        self.recent.extract_if(.., |it| keys.contains(&it.0)).for_each(&mut take);
        if !self.counts.is_empty() {
            self.counts.extract_if(keys, |_, _| true).for_each(take);
        }
    }
}

fn keys(xid: Xid, effects: RangeInclusive<Effect>) -> RangeInclusive<Key> {
    (xid, *effects.start(), TableIndex(0))..=(xid, *effects.end(), TableIndex(u32::MAX))
}
