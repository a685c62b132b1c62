//! Finds the rows of one transaction that take over what others of its rows gave up.

use rustc_hash::{FxHashMap, FxHashSet};

use super::token::{Aspect, Token, Version};
use crate::record::Lsn;

/// Most large transactions only delete, or only insert. So no more than this many of their rows are
/// kept, until a pass has shown that one does both to the same table.
const MAX_ON_SPECULATION: usize = 50_000;

/// The version of a row that the undo takes away, or the one that it writes.
#[derive(Debug, Clone, Copy)]
pub enum Side {
    From,
    To,
}

#[derive(Default)]
pub struct Exchanges {
    /// The tables in which a transaction passed a unique value from one updated row to another.
    pub trades: FxHashSet<(Lsn, Token)>,
    /// The rows that a transaction deleted and inserted again, perhaps under another key.
    pub replaced: FxHashSet<Token>,
    /// The large transactions that are known to delete from a table and insert into it.
    mixed: FxHashSet<Lsn>,
    pub needs_another_pass: bool,
    current: [Gathered; 2],
}

/// One side of the current transaction.
#[derive(Default)]
struct Gathered {
    /// The unique values of its updates, each with its table.
    keys: FxHashMap<Token, Token>,
    /// Its inserts or deletes, and their tables.
    rows: FxHashSet<Token>,
    tables: FxHashSet<Token>,
    is_cut: bool,
}

impl Exchanges {
    /// What another pass starts from.
    pub fn again(self) -> Self {
        Self { mixed: self.mixed, ..Self::default() }
    }

    /// `other` is the row's other version, if it has two. `room` is how many tokens may be kept.
    pub fn add(
        &mut self,
        side: Side,
        this: Version<'_>,
        other: Option<Version<'_>>,
        lsn: Lsn,
        room: usize,
    ) {
        let gathered = &mut self.current[side as usize];
        if other.is_none() {
            gathered.tables.insert(this.table());
            let room = if self.mixed.contains(&lsn) { room } else { MAX_ON_SPECULATION };
            match gathered.rows.len() < room {
                true => gathered.rows.extend(replacement_tokens(this)),
                false => gathered.is_cut = true,
            }
        } else if gathered.keys.len() < room / 2 {
            gathered.keys.extend(this.own_keys(other).map(|(_, token)| (token, this.table())));
        } else {
            // To take it for granted only makes the script longer.
            self.trades.insert((lsn, this.table()));
        }
    }

    pub fn end(&mut self, lsn: Lsn) {
        let [from, to] = std::mem::take(&mut self.current);
        let traded = from.keys.iter().filter(|(key, _)| to.keys.contains_key(key));
        self.trades.extend(traded.map(|(_, &table)| (lsn, table)));
        self.replaced.extend(from.rows.intersection(&to.rows));
        if (from.is_cut || to.is_cut) && !from.tables.is_disjoint(&to.tables) {
            self.needs_another_pass |= self.mixed.insert(lsn);
        }
    }
}

/// The tokens that a deleted row shares with an inserted one that is really the same row.
pub fn replacement_tokens(version: Version<'_>) -> impl Iterator<Item = Token> {
    let shared = [version.declared_identity(), version.content_without_key()];
    shared.into_iter().flatten().map(|token| token.aspect(Aspect::Replacement))
}
