//! The tables and indexes that a reset may leave wrong.

use std::collections::BTreeMap;

use super::Route;
use super::scan_data::DataScan;
use super::scan_wal::WalScan;
use crate::engines::postgres::catalog::forms::FIRST_USER_OID;
use crate::engines::postgres::catalog::{Names, Relation};
use crate::engines::postgres::heap_page::PageHeaderData;
use crate::engines::postgres::layout::{Oid, PAGE, RelFileLocator};
use crate::engines::postgres::managers::{HEAP, HEAP2};
use crate::record::Lsn;

/// The special space of a sequence's page holds only this.
const SEQ_MAGIC: [u8; 8] = 0x1717u64.to_le_bytes();
const SEQUENCE: u8 = 15;
/// Btree, Hash, Gin, Gist, SPGist and BRIN.
const INDEX_MANAGERS: [u8; 6] = [11, 12, 13, 14, 16, 17];

#[derive(Debug)]
pub struct Distrusted {
    /// 0 for a catalog that all databases share.
    pub database_oid: Oid,
    pub database: Option<String>,
    /// `None` if no catalog knows its file, whose number is then its name.
    pub oid: Option<Oid>,
    pub name: String,
    pub kind: Option<Kind>,
    pub reason: Reason,
}

impl Distrusted {
    pub fn is_catalog(&self) -> bool {
        self.oid.is_some_and(|oid| oid < FIRST_USER_OID)
    }
}

#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub enum Kind {
    Table,
    Index,
    Sequence,
}

impl Kind {
    pub fn of_manager(manager: u8) -> Option<Self> {
        match manager {
            HEAP | HEAP2 => Some(Self::Table),
            SEQUENCE => Some(Self::Sequence),
            _ => INDEX_MANAGERS.contains(&manager).then_some(Self::Index),
        }
    }

    pub fn of_page(header: &PageHeaderData, page: &[u8]) -> Self {
        match page.get(header.pd_special.into()..) {
            _ if u64::from(header.pd_special) == PAGE => Self::Table,
            Some(special) if special == SEQ_MAGIC => Self::Sequence,
            _ => Self::Index,
        }
    }
}

/// The worst comes last.
#[derive(Debug, Clone, Copy, PartialEq, Eq, PartialOrd, Ord)]
pub enum Reason {
    /// Lost records changed it.
    LacksChanges,
    /// Some of its pages hold changes whose records are lost.
    PagesAhead,
    /// Crash recovery would have emptied it, but after a reset the server knows of no crash.
    Unlogged,
    /// It cannot be read, or bears an id or an LSN that cannot be true.
    Damaged,
}

/// In order of database and name. A TOAST table and its index count as the table that owns them.
pub fn list(route: Route, records: &WalScan, data: &DataScan, names: &Names) -> Vec<Distrusted> {
    let counts = |reason| match route {
        Route::Lossless => reason == Reason::Damaged,
        Route::ReplayThenReset => reason != Reason::Unlogged,
        Route::ResetAlone | Route::ResetInPlaceOfReplay => true,
    };
    let of_records = records.changed.iter();
    let of_records = of_records
        .map(|(file, &kind)| ((file.db_oid, file.rel_number), (kind, Reason::LacksChanges)));
    let suspects = data.suspects.iter().map(|(&file, &why)| (file, why)).chain(of_records);
    let mut found = BTreeMap::new();
    for ((db_oid, rel_number), (kind, reason)) in suspects.filter(|(_, why)| counts(why.1)) {
        let relation = names.of_file(RelFileLocator { spc_oid: 0, db_oid, rel_number });
        let owner = relation.and_then(|it| toast_owner(it, db_oid, names));
        let (relation, kind) = (owner.or(relation), owner.map(|_| Kind::Table).or(kind));
        let name = relation.map_or(rel_number.to_string(), |it| it.name_at(Lsn::MAX).to_owned());
        let oid = relation.map(|it| it.oid);
        let entry = found.entry((db_oid, name.clone(), oid)).or_insert_with(|| Distrusted {
            database_oid: db_oid,
            database: names.database_name(db_oid).map(str::to_owned),
            oid,
            name,
            kind,
            reason,
        });
        (entry.kind, entry.reason) = (entry.kind.or(kind), entry.reason.max(reason));
    }
    found.into_values().collect()
}

fn toast_owner<'a>(relation: &Relation, database: Oid, names: &'a Names) -> Option<&'a Relation> {
    let oid = relation.name_at(Lsn::MAX).strip_prefix("pg_toast.pg_toast_")?;
    names.of_oid(database, oid.trim_end_matches("_index").parse().ok()?)
}
