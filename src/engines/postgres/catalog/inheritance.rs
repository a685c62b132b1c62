//! Which tables are, or once were, partitions or heirs of which: `pg_inherits`, on disk and in the WAL.

use std::collections::BTreeSet;

use rustc_hash::FxHashSet;

use super::Names;
use super::forms::{FormDataPgInherits, PG_INHERITS};
use crate::engines::postgres::layout::Oid;
use crate::engines::postgres::unpack::Unpacker;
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
    /// `None` if none of `wanted` can have children.
    pub fn read(names: &'a Names, wanted: &[&str]) -> Option<Self> {
        let parents = Vec::from_iter(
            wanted
                .iter()
                .flat_map(|name| names.called(name))
                .filter(|(_, it)| it.is_partitioned || it.has_had_children),
        );
        if parents.is_empty() && wanted.iter().all(|name| names.called(name).next().is_some()) {
            return None;
        }
        let with_heirs = parents.iter().filter(|(_, it)| !it.is_partitioned).map(|it| it.0);
        let mut read =
            Self { names, links: BTreeSet::new(), with_hidden_heirs: with_heirs.collect() };
        for &database in names.relations.keys().filter(|&&database| database != 0) {
            let classes = names.relations(database).and_then(|it| it.classes.get(&PG_INHERITS));
            let rows = names.rows(database, PG_INHERITS, classes.into_iter().flatten(), |row| {
                let row: FormDataPgInherits = Unpacker(row.columns()).read()?;
                Some(((database, row.inhrelid, row.inhparent), ()))
            });
            // The changes of a transaction that has not ended are listed too.
            let counted = rows.iter().filter(|(_, versions)| {
                versions.iter().any(|it| it.is_committed || it.until == Lsn::MAX)
            });
            read.links.extend(counted.map(|(&link, _)| link));
            let files = classes.into_iter().flatten().map(|it| it.row.relfilenode);
            let is_on_disk = |file| {
                names.folders.get(&database).is_some_and(|it| it.has_file(&*names.disk, file))
            };
            if files.chain([PG_INHERITS]).any(is_on_disk) {
                read.with_hidden_heirs.remove(&database);
            }
        }
        Some(read)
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
