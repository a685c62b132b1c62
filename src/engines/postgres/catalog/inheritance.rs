//! Which tables are, or once were, partitions or heirs of which: `pg_inherits`, on disk and in the WAL.

use std::collections::BTreeSet;

use rustc_hash::FxHashSet;

use super::forms::{FormDataPgInherits, PG_INHERITS};
use super::{Names, image};
use crate::engines::postgres::body::RecordBody;
use crate::engines::postgres::body::heap::LoggedTuple;
use crate::engines::postgres::heap_page::{HeapTuple, tuples};
use crate::engines::postgres::layout::Oid;
use crate::engines::postgres::record::{Block, MAIN_FORK, WalRecord};
use crate::engines::postgres::unpack::Unpacker;
use crate::engines::postgres::wal::{Item, Wal};
use crate::error::Result;
use crate::logs::go_on_if;
use crate::record::Lsn;

/// A database, a child and its parent.
type Link = (Oid, Oid, Oid);

pub struct Inheritance<'a> {
    names: &'a Names,
    links: BTreeSet<Link>,
    /// The databases in which a wanted table may have heirs, and whose `pg_inherits` is not on disk.
    /// Nothing in `pg_class` marks an heir, so any table there may be one.
    with_hidden_heirs: FxHashSet<Oid>,
}

impl<'a> Inheritance<'a> {
    /// Reads the WAL once more. `None`, without that, if none of `wanted` can have children.
    pub fn read(wal: &Wal, names: &'a Names, wanted: &[&str]) -> Result<Option<Self>> {
        let parents = Vec::from_iter(
            wanted
                .iter()
                .flat_map(|name| names.called(name))
                .filter(|(_, it)| it.is_partitioned || it.has_had_children),
        );
        if parents.is_empty() && wanted.iter().all(|name| names.called(name).next().is_some()) {
            return Ok(None);
        }
        let with_heirs = parents.iter().filter(|(_, it)| !it.is_partitioned).map(|it| it.0);
        let mut read =
            Self { names, links: BTreeSet::new(), with_hidden_heirs: with_heirs.collect() };
        read.add_from_disk();
        wal.summarise(
            0..Lsn::MAX,
            |links: &mut BTreeSet<Link>, item| {
                if let Item::Record(record) = item {
                    for block in record.blocks().filter(|block| is_pg_inherits(names, block)) {
                        let rows = rows_in(&record, &block).unwrap_or_default();
                        links.extend(
                            rows.iter().filter_map(|it| link(names, block.file.db_oid, it)),
                        );
                    }
                }
            },
            |links| {
                read.links.extend(links);
                go_on_if(true)
            },
        )?;
        Ok(Some(read))
    }

    fn add_from_disk(&mut self) {
        let (names, disk) = (self.names, &*self.names.disk);
        for (&oid, folder) in &names.folders {
            let owners = names.database(oid).into_iter().flat_map(|database| &database.owners);
            for (&file, _) in owners.filter(|it| *it.1 == PG_INHERITS) {
                folder.for_each_row(disk, file, |row| self.links.extend(link(names, oid, &row)));
                if folder.has_file(disk, file) {
                    self.with_hidden_heirs.remove(&oid);
                }
            }
        }
    }

    /// Every name of every table above table `oid`, and whether those are sure to be all.
    pub fn ancestors(&self, database: Oid, oid: Oid) -> (Vec<String>, bool) {
        let (mut names, mut are_all) = (Vec::new(), !self.with_hidden_heirs.contains(&database));
        // Links from different times can form a cycle.
        let (mut seen, mut pending) = (FxHashSet::from_iter([oid]), vec![oid]);
        while let Some(table) = pending.pop() {
            let links = self.links.range((database, table, 0)..=(database, table, Oid::MAX));
            let has_parent = links.clone().next().is_some();
            pending.extend(links.map(|link| link.2).filter(|&parent| seen.insert(parent)));
            let relation = self.names.of_oid(database, table);
            are_all &= relation.is_some_and(|it| has_parent || !it.has_been_partition);
            let ancestor = relation.filter(|_| table != oid);
            names.extend(ancestor.into_iter().flat_map(|it| it.all_names()).map(String::from));
        }
        (names, are_all)
    }
}

/// VACUUM FULL gives the catalog another file.
fn is_pg_inherits(names: &Names, block: &Block) -> bool {
    block.fork == MAIN_FORK
        && names.of_file(block.file).map_or(block.file.rel_number, |it| it.oid) == PG_INHERITS
}

/// The rows in the block's image, or else the one that the record inserts. `StoreSingleInheritance`
/// inserts each link alone, and no update changes its child or its parent.
fn rows_in(record: &WalRecord<'_>, block: &Block) -> Option<Vec<HeapTuple>> {
    let (stored, data) = record.block_payload(block)?;
    if let Some(image) = &block.image {
        return Some(tuples(&image::restore(image, stored)?).map(|(_, row)| row).collect());
    }
    let RecordBody::HeapInsert(_) = record.decode().body else { return None };
    let (xmin, columns) = (record.header.xid, LoggedTuple::of_insert(data)?.columns(&[])?);
    Some(vec![HeapTuple { xmin, is_aborted: false, is_deleted: false, columns }])
}

fn link(names: &Names, database: Oid, row: &HeapTuple) -> Option<Link> {
    let is_aborted = row.is_aborted || names.learned.writers.get(&row.xmin) == Some(&true);
    let row: FormDataPgInherits = Unpacker(&row.columns).read().filter(|_| !is_aborted)?;
    Some((database, row.inhrelid, row.inhparent))
}
