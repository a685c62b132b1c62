//! Turns a transaction's entries in the ledger into a line for each table.

use std::borrow::Cow;

use super::OpenWork;
use super::effects::user_table;
use super::ledger::{Effect, Entry, Table};
use crate::engines::postgres::body::xact::XlXactParsed;
use crate::engines::postgres::catalog::Names;
use crate::engines::postgres::layout::{Xid, is_later};
use crate::logs::analysis::Txn;
use crate::logs::forecast::TxnChanges;
use crate::record::{Fate, Lsn, TxnId};
use crate::rows::{Ddl, TableChange, Transaction};

/// Why a drop or a truncation is incomplete, unless the table's rows are looked for.
pub const UNCOUNTED: &str = "the WAL does not say how many rows the table held";

const BEHIND_DAMAGE: &str = "some of its records may lie in the damage before it";

/// A top-level transaction, or a subtransaction that was rolled back alone.
pub struct Summary {
    pub transaction: Transaction,
    /// Those that share its outcome. Their changes count as its own.
    pub subtransactions: Vec<Xid>,
    /// Whether it waits for COMMIT PREPARED or ROLLBACK PREPARED.
    pub is_prepared: bool,
    /// Set if replay does something that lasts before it reaches the commit: the record to stop at.
    pub takes_effect_at: Option<Lsn>,
    /// In the order of [`Table`].
    pub lines: Vec<Line>,
    /// Whether none of its changes was seen, although it may have made some.
    pub is_unseen: bool,
    /// Why some of its records may not have been seen.
    pub doubt: Option<&'static str>,
}

/// What a transaction did to one table.
#[derive(Clone, Copy)]
pub struct Line {
    pub table: Table,
    /// The inserts, updates and deletes.
    pub counts: [u64; 3],
    pub ddl: Option<Ddl>,
    /// Why changes may be missing.
    pub incomplete: Option<&'static str>,
}

impl Line {
    /// Adds up `table`'s entries, which are in the order of [`Effect`].
    #[inline]
    fn new(table: Table, entries: &[Entry]) -> Self {
        let mut line = Self { table, counts: [0; 3], ddl: None, incomplete: None };
        let [inserted, updated, deleted] = &mut line.counts;
        for &(_, effect, count) in entries {
            match effect {
                Effect::Insert => *inserted += count,
                Effect::CancelInsert => *inserted = inserted.saturating_sub(count),
                Effect::Update => *updated += count,
                Effect::Delete => *deleted += count,
                Effect::Alter => line.ddl = Some(Ddl::Alter),
                Effect::Truncate => line.ddl = Some(Ddl::Truncate),
                Effect::Create => line.ddl = Some(Ddl::Create),
                Effect::Drop => line.ddl = Some(Ddl::Drop),
                Effect::UnloggedRows => {
                    line.incomplete = Some("rows that are not logged are not counted");
                }
                Effect::LargeObject => {
                    line.incomplete = Some("it changed large objects, which walmend does not read");
                }
                Effect::Lock => {}
            }
        }
        line
    }

    #[inline]
    pub fn details(&self) -> Vec<String> {
        match self.table {
            Table::All { .. } => vec!["the whole database".into()],
            Table::Known { .. } | Table::Unnamed(_) => Vec::new(),
        }
    }
}

impl Summary {
    /// Leaves out all but its changes to definitions.
    pub fn keep_only_definitions(&mut self) {
        self.lines.retain(|it| it.ddl.is_some());
        self.lines.iter_mut().for_each(|it| it.counts = [0; 3]);
        self.is_unseen = false;
    }

    /// Its lines, with their names and in the order of those.
    pub fn named(self, names: &Names) -> TxnChanges {
        let named =
            |line @ &Line { table, counts: [inserted, updated, deleted], ddl, .. }| TableChange {
                table: Some(table.name(names, self.transaction.lsn).into_owned()),
                database: Some(table.database_name(names)),
                inserted,
                updated,
                deleted,
                ddl,
                details: line.details(),
                incomplete: line.incomplete.map(String::from),
                ..TableChange::default()
            };
        let mut tables = Vec::from_iter(self.lines.iter().map(named));
        tables.sort_by(|one, other| one.table.cmp(&other.table));
        let unseen = self.doubt.filter(|_| self.is_unseen).map(String::from);
        tables.extend(
            unseen.map(|why| TableChange { incomplete: Some(why), ..TableChange::default() }),
        );
        TxnChanges { transaction: self.transaction, tables }
    }

    /// Whether `txn` is this transaction or one of its subtransactions.
    pub fn includes(&self, txn: TxnId) -> bool {
        txn == self.transaction.id
            || Xid::try_from(txn.0).is_ok_and(|xid| self.subtransactions.contains(&xid))
    }
}

#[derive(Clone)]
pub struct Summariser<'a> {
    names: &'a Names,
    /// Every record of this and later transactions has been seen, since the start or the last hole.
    seen_whole_from: Option<Xid>,
    /// Why earlier ones may have records that were not.
    why_unseen: &'static str,
}

impl<'a> Summariser<'a> {
    pub fn new(names: &'a Names) -> Self {
        Self { names, seen_whole_from: None, why_unseen: "it may have begun before this WAL does" }
    }

    pub fn note_hole(&mut self) {
        self.seen_whole_from = None;
        self.why_unseen = BEHIND_DAMAGE;
    }

    /// The last hole is no damage, but recycled WAL that is gone.
    pub fn note_gap(&mut self) {
        self.why_unseen = "it may have begun in WAL that the server has written over";
    }

    /// No transaction from `xid` on had begun at some point since the last hole.
    pub fn note_next_xid(&mut self, xid: Xid) {
        self.seen_whole_from.get_or_insert(xid);
    }

    /// Takes `txn` out of `work`. `ending` is its commit or abort, if it has one.
    pub(super) fn sum_up(
        &self,
        txn: &Txn,
        ending: Option<&XlXactParsed<'_>>,
        work: &mut OpenWork<'_>,
    ) -> Summary {
        let (xid, effects) = (txn.id.0 as Xid, &mut work.effects);
        let entries = &mut work.entries;
        entries.clear();
        effects.ledger.take(xid, entries);
        entries.sort_unstable();
        let by_table = entries.chunk_by(|one, other| one.0 == other.0);
        let mut changes = Vec::with_capacity(entries.len());
        changes.extend(by_table.map(|entries| Line::new(entries[0].0, entries)));
        if let Some(commit) = ending.filter(|_| txn.fate == Fate::Committed) {
            self.infer_drops(commit, txn.last_lsn, &mut changes);
        }

        let doubt = match ending {
            Some(ending) if !ending.is_whole => Some("its commit record is too long to read"),
            _ => self.doubt(xid),
        };
        changes.retain(|it| it.counts != [0; 3] || it.ddl.is_some() || it.incomplete.is_some());
        for change in &mut changes {
            let uncounted =
                matches!(change.ddl, Some(Ddl::Drop | Ddl::Truncate)).then_some(UNCOUNTED);
            change.incomplete = change.incomplete.or(uncounted).or(doubt);
        }

        let flagged_at = effects.flagged_at.remove(&xid).unwrap_or(Lsn::MAX);
        let removes_folders = effects.removes_folders.remove(&xid);
        let time = ending.map(|ending| ending.xact_time.time());
        Summary {
            transaction: Transaction { id: txn.id, fate: txn.fate, lsn: txn.last_lsn, time },
            subtransactions: work.subtransactions.remove(&xid).unwrap_or_default(),
            is_prepared: txn.is_prepared && ending.is_none(),
            takes_effect_at: removes_folders.then_some(txn.first_lsn.min(flagged_at)),
            // The PREPARE, which counts as an update, may be all that is left of a transaction.
            // Damage can cut a statement in two, and leave only its records for TOAST or an index.
            is_unseen: doubt.is_some()
                && (txn.updates == 0 || txn.is_prepared || self.why_unseen == BEHIND_DAMAGE)
                && changes.is_empty(),
            lines: changes,
            doubt,
        }
    }

    /// Without the catalog's rows, a removed file is the only sign of a drop or a truncation.
    fn infer_drops(&self, commit: &XlXactParsed<'_>, lsn: Lsn, changes: &mut Vec<Line>) {
        if changes.iter().any(|change| change.ddl.is_some()) {
            return;
        }
        for table in commit.xlocators.iter().filter_map(|file| user_table(self.names, file)) {
            let index =
                changes.binary_search_by_key(&table, |it| it.table).unwrap_or_else(|index| {
                    changes.insert(index, Line::new(table, &[]));
                    index
                });
            let why = "its file was removed, but the catalog's change is not in this WAL";
            let change = &mut changes[index];
            let remains = matches!(table, Table::Known { database, oid } if self.names.exists(database, oid, lsn));
            (change.ddl, change.incomplete) =
                (Some(if remains { Ddl::Truncate } else { Ddl::Drop }), Some(why));
        }
    }

    /// Why records of transaction `xid` may not have been seen.
    fn doubt(&self, xid: Xid) -> Option<&'static str> {
        let is_whole = self.seen_whole_from.is_some_and(|first| !is_later(first, xid));
        (!is_whole).then_some(self.why_unseen)
    }
}

impl Table {
    /// A file goes by its number, and all of a database's tables by `*`.
    #[inline]
    pub fn name(self, names: &Names, lsn: Lsn) -> Cow<'_, str> {
        match self {
            Self::Known { database, oid } => names
                .of_oid(database, oid)
                .map_or_else(|| oid.to_string().into(), |it| it.name_at(lsn).into()),
            Self::Unnamed(file) => file.to_string().into(),
            Self::All { .. } => "*".into(),
        }
    }

    /// Or else its OID.
    pub fn database_name(self, names: &Names) -> String {
        let (database, _) = self.numbers();
        names.database_name(database).map_or_else(|| database.to_string(), String::from)
    }
}
