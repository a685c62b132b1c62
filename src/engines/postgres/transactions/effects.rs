//! What each record does to tables: their rows, and their definitions.

use rustc_hash::{FxHashMap, FxHashSet};

use super::ledger::{Effect, Ledger, Table, TableIndex};
use crate::engines::postgres::body::RecordBody;
use crate::engines::postgres::catalog::forms::{FIRST_USER_OID, PG_ATTRIBUTE, PG_LARGEOBJECT};
use crate::engines::postgres::catalog::{DdlChange, Names};
use crate::engines::postgres::layout::{RelFileLocator, Xid};
use crate::engines::postgres::record::{Block, DecodedRecord};
use crate::record::Lsn;

/// DROP DATABASE flags its row just before it deletes it. An older change is another command's.
const MAX_FLAG_DISTANCE: u64 = 16 << 20;

/// What a relation's file is to a listing of changes.
#[derive(Clone, Copy)]
enum FileRole {
    UserTable(TableIndex),
    PgAttribute,
    LargeObjects,
    /// Another catalog, an index or a table's TOAST.
    Other,
}

#[derive(Clone)]
pub struct Effects<'a> {
    pub ledger: Ledger,
    names: &'a Names,
    /// Those that are still to come.
    definitions: &'a [DdlChange],
    is_wal_minimal: bool,
    roles: FxHashMap<RelFileLocator, FileRole>,
    /// The last change in place to a shared catalog: its LSN, and the row's block and slot.
    last_in_place: Option<(Lsn, (u32, u16))>,
    /// The transactions that remove a database's or a tablespace's files, which no abort brings back.
    pub removes_folders: FxHashSet<Xid>,
    /// Where a transaction flagged the database that it drops.
    pub flagged_at: FxHashMap<Xid, Lsn>,
}

impl<'a> Effects<'a> {
    pub fn new(names: &'a Names, is_wal_minimal: bool) -> Self {
        Self {
            ledger: Ledger::default(),
            names,
            definitions: names.definitions(),
            is_wal_minimal,
            roles: FxHashMap::default(),
            last_in_place: None,
            removes_folders: FxHashSet::default(),
            flagged_at: FxHashMap::default(),
        }
    }

    #[inline]
    pub fn visit(&mut self, record: &DecodedRecord<'_>) {
        let xid = record.xid;
        if xid != 0 {
            self.note_definitions(record);
        }
        match record.body {
            RecordBody::HeapInplace(inplace) => {
                let row = shared_row(record, inplace.offnum);
                self.last_in_place = row.map(|row| (record.lsn, row)).or(self.last_in_place);
            }
            RecordBody::ParameterChange(settings) => self.is_wal_minimal = settings.wal_level == 0,
            _ if xid == 0 => {}
            RecordBody::HeapInsert(_) => self.count_rows(record, Effect::Insert, 1),
            RecordBody::HeapMultiInsert { header, .. } => {
                self.count_rows(record, Effect::Insert, header.ntuples.into());
            }
            RecordBody::HeapUpdate(_) => self.count_rows(record, Effect::Update, 1),
            RecordBody::HeapDelete(delete) if delete.is_super() => {
                self.count_rows(record, Effect::CancelInsert, 1);
            }
            RecordBody::HeapDelete(delete) => {
                self.count_rows(record, Effect::Delete, 1);
                self.note_invalid_flag(record, delete.offnum);
            }
            RecordBody::DbaseDrop(drop) => {
                self.ledger.note(xid, Effect::Drop, Table::All { database: drop.db_id });
                self.removes_folders.insert(xid);
            }
            RecordBody::TblspcDrop(_) => _ = self.removes_folders.insert(xid),
            RecordBody::StandbyLocks(locks) => {
                locks.iter().for_each(|lock| self.note_lock(xid, lock.db_oid, lock.rel_oid));
            }
            _ => {}
        }
    }

    #[inline(always)]
    fn count_rows(&mut self, record: &DecodedRecord<'_>, effect: Effect, count: u64) {
        let (xid, Some(Block { file, .. })) = (record.xid, record.first_block) else { return };
        match self.role_of(file) {
            FileRole::UserTable(table) if !self.names.is_being_rebuilt(file, record.lsn) => {
                self.ledger.add(xid, effect, table, count);
            }
            FileRole::LargeObjects => {
                let table = Table::Known { database: file.db_oid, oid: PG_LARGEOBJECT };
                self.ledger.note(xid, Effect::LargeObject, table);
            }
            // A column is dropped or altered without a change to pg_class, but under this lock.
            FileRole::PgAttribute if effect == Effect::Update => {
                for table in self.ledger.take_locks(xid) {
                    self.ledger.note(xid, Effect::Alter, table);
                }
            }
            _ => {}
        }
    }

    #[inline]
    fn role_of(&mut self, file: RelFileLocator) -> FileRole {
        *self.roles.entry(file).or_insert_with(|| match user_table(self.names, file) {
            Some(table) => FileRole::UserTable(self.ledger.index_of(table)),
            None => match self.names.of_file(file).map_or(file.rel_number, |it| it.oid) {
                PG_ATTRIBUTE => FileRole::PgAttribute,
                PG_LARGEOBJECT if self.names.of_file(file).is_some() => FileRole::LargeObjects,
                _ => FileRole::Other,
            },
        })
    }

    fn note_lock(&mut self, xid: Xid, database: u32, oid: u32) {
        if self.names.of_oid(database, oid).is_some_and(|it| it.is_user_table) {
            self.ledger.note(xid, Effect::Lock, Table::Known { database, oid });
        }
    }

    #[inline]
    fn note_definitions(&mut self, record: &DecodedRecord<'_>) {
        while let Some(definition) = self.definitions.first().filter(|it| it.lsn <= record.lsn) {
            self.definitions = &self.definitions[1..];
            let DdlChange { lsn, database, table: oid, ddl, is_unlogged, has_new_file, .. } =
                *definition;
            if lsn == record.lsn
                && self.names.of_oid(database, oid).is_some_and(|it| it.is_user_table)
            {
                let (xid, table) = (record.xid, Table::Known { database, oid });
                self.ledger.note(xid, ddl.into(), table);
                if is_unlogged || (self.is_wal_minimal && has_new_file) {
                    self.ledger.note(xid, Effect::UnloggedRows, table);
                }
            }
        }
    }

    /// DROP DATABASE first flags the database as invalid, before it has an xid. Its delete of the
    /// same row shows whose flag that was.
    fn note_invalid_flag(&mut self, delete: &DecodedRecord<'_>, slot: u16) {
        if let Some((lsn, row)) = self.last_in_place
            && shared_row(delete, slot) == Some(row)
            && delete.lsn - lsn < MAX_FLAG_DISTANCE
        {
            self.flagged_at.entry(delete.xid).or_insert(lsn);
        }
    }
}

/// The block and slot of the row that `record` changes, if that is in a shared catalog.
fn shared_row(record: &DecodedRecord<'_>, slot: u16) -> Option<(u32, u16)> {
    record.first_block.filter(|block| block.file.db_oid == 0).map(|block| (block.number, slot))
}

/// The table of `file`, unless it is a catalog, an index or a table's TOAST.
pub fn user_table(names: &Names, file: RelFileLocator) -> Option<Table> {
    match names.of_file(file) {
        Some(relation) => relation
            .is_user_table
            .then_some(Table::Known { database: file.db_oid, oid: relation.oid }),
        None => (file.rel_number >= FIRST_USER_OID).then_some(Table::Unnamed(file)),
    }
}
