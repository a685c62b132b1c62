//! What each transaction did to each table.

mod ddl;

use std::collections::BTreeMap;

use rustc_hash::FxHashMap;

use self::ddl::weightier;
use crate::error::Result;
use crate::format::changes::{Ddl, TableChange, Transaction};
use crate::format::postgres::catalog::rows::FIRST_USER_OID;
use crate::format::postgres::catalog::{Definition, Names};
use crate::format::postgres::layout::{RelationFile, Xid, is_later, parse, take_u16};
use crate::format::postgres::open::WalFiles;
use crate::format::postgres::record::{self, WalRecord};
use crate::format::postgres::wal::{Break, Item};
use crate::format::postgres::xact::{Checkpoint, Ending, Family, RunningXacts};
use crate::record::{Fate, Lsn, TxnId};

/// A delete that only takes back a speculative insert, after ON CONFLICT met a rival.
const TAKES_BACK_INSERT: u8 = 8;

/// A transaction, with its subtransactions folded in.
pub struct Summary {
    pub transaction: Transaction,
    pub subtransactions: Vec<Xid>,
    /// Whether it waits for COMMIT PREPARED or ROLLBACK PREPARED.
    pub is_prepared: bool,
    /// Set if replay does something that lasts before it reaches the commit: the record to stop at.
    pub takes_effect_at: Option<Lsn>,
    pub tables: Vec<TableChange>,
}

pub enum Event {
    Ended(Summary),
    Break(Break),
}

/// A table by database and OID, or a file whose table is not known.
#[derive(Debug, Clone, Copy, PartialEq, Eq, PartialOrd, Ord)]
enum Table {
    Known(u32, u32),
    Unnamed(RelationFile),
    /// Every table of a database.
    All(u32),
}

#[derive(Default, Clone)]
struct Work {
    first_lsn: Lsn,
    last_lsn: Lsn,
    /// Whether it removes a database's or a tablespace's files, which no abort brings back.
    removes_folders: bool,
    /// The database and OID of each relation that it has locked against all others.
    locked: Vec<(u32, u32)>,
    parent: Option<Xid>,
    is_prepared: bool,
    tables: BTreeMap<Table, TableChange>,
}

/// Follows the records in order, and adds up each open transaction's changes.
#[derive(Clone)]
pub struct Follower<'a> {
    names: &'a Names,
    definitions: &'a [Definition],
    is_minimal: bool,
    open: FxHashMap<Xid, Work>,
    /// Every record of this and later transactions has been seen, since the start or the last hole.
    seen_whole_from: Option<Xid>,
    has_hole: bool,
    unbroken_since: Option<Lsn>,
    /// The last change in place to a shared catalog: its LSN, block and slot.
    last_in_place: Option<(Lsn, u32, u16)>,
}

impl<'a> Follower<'a> {
    pub fn new(files: &WalFiles, names: &'a Names) -> Self {
        let control = files.cluster.as_ref().and_then(|cluster| cluster.control.as_ref());
        Self {
            names,
            definitions: names.definitions(),
            is_minimal: control.is_some_and(|control| control.wal_level == 0),
            open: FxHashMap::default(),
            seen_whole_from: None,
            has_hole: false,
            unbroken_since: None,
            last_in_place: None,
        }
    }

    /// Takes the next item of the WAL, and reports what ends with it.
    pub fn visit(
        &mut self,
        item: &Item<'_>,
        report: &mut dyn FnMut(Event) -> Result<()>,
    ) -> Result<()> {
        let record = match item {
            Item::Record(record) => record,
            Item::Break(found) => {
                if found.resume.is_some_and(|resume| resume > found.lsn) {
                    (self.seen_whole_from, self.unbroken_since, self.has_hole) = (None, None, true);
                }
                return report(Event::Break(*found));
            }
        };
        let (xid, unbroken_since) =
            (record.header.xid, *self.unbroken_since.get_or_insert(record.lsn));
        if let Some(ending) = Ending::of(record) {
            return report(Event::Ended(self.end(&ending, record.lsn)));
        }
        if xid != 0 {
            self.count(record);
        }
        self.note_definitions(record);
        if let Some(family) = Family::of(record) {
            for child in family.children() {
                self.open.entry(child).or_default().parent = Some(family.parent);
            }
            let parent = self.open.entry(family.parent).or_default();
            (parent.last_lsn, parent.is_prepared) = (record.lsn, family.prepared_at.is_some());
        }
        let next_xid = match record.header.op() {
            record::RUNNING_XACTS => {
                parse::<RunningXacts>(record.main_data()).map(|it| it.next_xid)
            }
            _ => {
                Checkpoint::of(record).filter(|it| it.redo >= unbroken_since).map(|it| it.next_xid)
            }
        };
        self.seen_whole_from = self.seen_whole_from.or(next_xid);
        if matches!(record.header.op(), record::CHECKPOINT_SHUTDOWN | record::END_OF_RECOVERY) {
            // The server has restarted. Only prepared transactions survive that.
            self.take_open(false).into_iter().try_for_each(|it| report(Event::Ended(it)))?;
        }
        Ok(())
    }

    fn count(&mut self, record: &WalRecord<'_>) {
        let work = self.open.entry(record.header.xid).or_default();
        if work.last_lsn == 0 {
            work.first_lsn = record.lsn;
        }
        work.last_lsn = record.lsn;
        let mut blocks = record.blocks();
        let file = blocks.next().map(|block| block.file);
        blocks.by_ref().for_each(drop);
        work.parent = blocks.top_xid.or(work.parent);

        let (inserted, updated, deleted) = match record.header.op() {
            record::INSERT => (1, 0, 0),
            record::MULTI_INSERT => {
                let count = record.main_data().get(2..).and_then(|mut rest| take_u16(&mut rest));
                (count.unwrap_or(0).into(), 0, 0)
            }
            record::UPDATE | record::HOT_UPDATE => (0, 1, 0),
            record::DELETE
                if record.main_data().get(7).is_some_and(|it| it & TAKES_BACK_INSERT != 0) =>
            {
                (-1, 0, 0)
            }
            record::DELETE => (0, 0, 1),
            _ => return,
        };
        let file = file.filter(|&file| !self.names.is_being_rebuilt(file, record.lsn));
        if let Some(table) = file.and_then(|file| user_table(self.names, file)) {
            let change = work.tables.entry(table).or_default();
            change.inserted = change.inserted.saturating_add_signed(inserted);
            change.updated += updated;
            change.deleted += deleted;
        }
    }

    fn end(&mut self, ending: &Ending<'_>, lsn: Lsn) -> Summary {
        let mut work = self.open.remove(&ending.xid).unwrap_or_default();
        for child in ending.subtransactions().filter_map(|xid| self.open.remove(&xid)) {
            work.absorb(child);
        }
        // Without the catalog's rows, a removed file is the only sign of a drop or a truncation.
        if ending.is_commit && work.tables.values().all(|table| table.ddl.is_none()) {
            for table in ending.removed_files().filter_map(|file| user_table(self.names, file)) {
                let why = "its file was removed, but the catalog's change is not in this WAL";
                let change = work.tables.entry(table).or_default();
                (change.ddl, change.incomplete) = (Some(Ddl::Drop), Some(why.into()));
            }
        }
        let transaction = Transaction {
            id: TxnId(ending.xid.into()),
            fate: if ending.is_commit { Fate::Committed } else { Fate::Aborted },
            lsn,
            time: Some(ending.time.time()),
        };
        let doubt = if ending.is_whole {
            self.doubt(ending.xid)
        } else {
            Some("its commit record is too long to read")
        };
        let mut tables = self.tables(work.tables, lsn, doubt);
        if let Some(why) = doubt.filter(|_| work.last_lsn == 0 && tables.is_empty()) {
            tables.push(TableChange { incomplete: Some(why.into()), ..TableChange::default() });
        }
        Summary {
            transaction,
            subtransactions: ending.subtransactions().collect(),
            is_prepared: false,
            takes_effect_at: work.removes_folders.then_some(work.first_lsn),
            tables,
        }
    }

    /// Why records of transaction `xid` may not have been seen.
    fn doubt(&self, xid: Xid) -> Option<&'static str> {
        let is_whole = self.seen_whole_from.is_some_and(|first| !is_later(first, xid));
        (!is_whole).then_some(match self.has_hole {
            true => "some of its records may lie in the damage before it",
            false => "it may have begun before this WAL does",
        })
    }

    /// Takes out the transactions that have not ended, in order of their last records.
    pub fn take_open(&mut self, with_prepared: bool) -> Vec<Summary> {
        let mut families = BTreeMap::<Xid, (Work, Vec<Xid>)>::new();
        for (xid, work) in std::mem::take(&mut self.open) {
            let (family, children) = families.entry(work.parent.unwrap_or(xid)).or_default();
            children.extend(work.parent.map(|_| xid));
            family.absorb(work);
        }
        let mut summaries = Vec::new();
        for (xid, (work, subtransactions)) in families {
            if work.is_prepared && !with_prepared {
                self.open.insert(xid, work);
                continue;
            }
            let (id, lsn) = (TxnId(xid.into()), work.last_lsn);
            summaries.push(Summary {
                transaction: Transaction { id, fate: Fate::Unfinished, lsn, time: None },
                subtransactions,
                is_prepared: work.is_prepared,
                takes_effect_at: None,
                tables: self.tables(work.tables, lsn, self.doubt(xid)),
            });
        }
        summaries.sort_by_key(|summary| summary.transaction.lsn);
        summaries
    }

    fn tables(
        &self,
        tables: BTreeMap<Table, TableChange>,
        lsn: Lsn,
        doubt: Option<&str>,
    ) -> Vec<TableChange> {
        let finish = |(table, mut change): (Table, TableChange)| {
            let (database, name) = match table {
                Table::Known(database, oid) => (
                    database,
                    self.names.of_oid(database, oid).map(|it| it.name_at(lsn).to_owned()),
                ),
                Table::All(database) => (database, Some("*".to_owned())),
                Table::Unnamed(file) => (file.database, Some(file.to_string())),
            };
            if matches!(change.ddl, Some(Ddl::Drop | Ddl::Truncate)) {
                change.incomplete.get_or_insert_with(|| {
                    "the WAL does not say how many rows the table held".into()
                });
            }
            TableChange {
                table: name,
                database: Some(
                    self.names
                        .database_name(database)
                        .map_or_else(|| database.to_string(), str::to_owned),
                ),
                incomplete: change.incomplete.or(doubt.map(str::to_owned)),
                ..change
            }
        };
        let mut tables: Vec<_> =
            tables.into_iter().filter(|(_, it)| !it.is_empty()).map(finish).collect();
        tables.sort_by(|one, other| one.table.cmp(&other.table));
        tables
    }
}

impl Work {
    fn absorb(&mut self, other: Self) {
        self.last_lsn = self.last_lsn.max(other.last_lsn);
        self.is_prepared |= other.is_prepared;
        for (table, theirs) in other.tables {
            let ours = self.tables.entry(table).or_default();
            ours.inserted += theirs.inserted;
            ours.updated += theirs.updated;
            ours.deleted += theirs.deleted;
            ours.ddl = weightier(ours.ddl, theirs.ddl);
            ours.details.extend(theirs.details);
            ours.incomplete = ours.incomplete.take().or(theirs.incomplete);
        }
    }
}

/// The table of `file`, unless it is a catalog, an index or a table's TOAST.
fn user_table(names: &Names, file: RelationFile) -> Option<Table> {
    match names.of_file(file) {
        Some(relation) => {
            relation.is_user_table.then_some(Table::Known(file.database, relation.oid))
        }
        None => (file.number >= FIRST_USER_OID).then_some(Table::Unnamed(file)),
    }
}
