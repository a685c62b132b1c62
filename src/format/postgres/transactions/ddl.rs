//! What transactions do to the definitions of tables and databases.

use super::{Follower, Table};
use crate::format::changes::Ddl;
use crate::format::postgres::catalog::Definition;
use crate::format::postgres::catalog::rows::PG_ATTRIBUTE;
use crate::format::postgres::layout::{take_u16, take_u32};
use crate::format::postgres::record::{self, WalRecord};

/// DROP DATABASE marks its row just before it deletes it. An older change is another's.
const MAX_MARK_DISTANCE: u64 = 16 << 20;

impl Follower<'_> {
    /// `None` if the record has nothing more to tell.
    pub(super) fn note_definitions(&mut self, record: &WalRecord<'_>) -> Option<()> {
        let block = record.blocks().next();
        let shared = block.filter(|block| block.file.database == 0);
        if record.header.op() == record::INPLACE {
            self.last_in_place =
                Some((record.lsn, shared?.number, take_u16(&mut record.main_data())?));
        }
        let work = self.open.get_mut(&record.header.xid)?;
        while let Some(definition) = self.definitions.first().filter(|it| it.lsn <= record.lsn) {
            self.definitions = &self.definitions[1..];
            if definition.lsn == record.lsn {
                let Definition { database, class, ddl, .. } = definition;
                let table =
                    work.tables.entry(Table::Known(*database, class.named.oid)).or_default();
                table.ddl = weightier(table.ddl, Some(*ddl));
                if class.is_unlogged() || (self.is_minimal && *ddl != Ddl::Alter) {
                    table.incomplete = Some("rows that are not logged are not counted".into());
                }
            }
        }

        if let Some(database) = record.dropped_database() {
            let all = work.tables.entry(Table::All(database)).or_default();
            (all.ddl, all.details) = (Some(Ddl::Drop), vec!["the whole database".to_owned()]);
            work.removes_folders = true;
        }
        match record.header.op() {
            record::TABLESPACE_DROP => work.removes_folders = true,
            record::LOCK => {
                for lock in record.main_data().get(4..)?.chunks(12) {
                    let ids = &mut lock.get(4..)?;
                    work.locked.push((take_u32(ids)?, take_u32(ids)?));
                }
            }
            // The mark makes the database unusable, and is written before there is an xid.
            record::DELETE => {
                let row = (shared?.number, take_u16(&mut record.main_data().get(4..)?)?);
                let (lsn, number, slot) = self.last_in_place?;
                if (number, slot) == row && record.lsn - lsn < MAX_MARK_DISTANCE {
                    work.first_lsn = work.first_lsn.min(lsn);
                }
            }
            // A column is dropped or altered without a change to pg_class, but under this lock.
            record::UPDATE | record::HOT_UPDATE if !work.locked.is_empty() => {
                let file = block?.file;
                if self.names.of_file(file).map_or(file.number, |it| it.oid) == PG_ATTRIBUTE {
                    for (database, oid) in work.locked.drain(..) {
                        if self.names.of_oid(database, oid).is_some_and(|it| it.is_user_table) {
                            let table = work.tables.entry(Table::Known(database, oid)).or_default();
                            table.ddl = weightier(table.ddl, Some(Ddl::Alter));
                        }
                    }
                }
            }
            _ => {}
        }
        None
    }
}

/// Of two things that one transaction did to a table, the one that tells more.
pub fn weightier(one: Option<Ddl>, other: Option<Ddl>) -> Option<Ddl> {
    [Ddl::Drop, Ddl::Create, Ddl::Truncate, Ddl::Alter]
        .into_iter()
        .find(|&ddl| [one, other].contains(&Some(ddl)))
}
