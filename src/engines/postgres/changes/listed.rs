//! The name and the columns under which each table's changes are given.

use std::ops::Range;
use std::sync::Arc;

use rustc_hash::FxHashMap;

use super::decoder::{Decoder, Target};
use super::partitions::Partitions;
use super::steps::{Step, TableKey};
use super::table_id;
use super::tables::Tables;
use crate::engines::postgres::catalog::{Moment, Names};
use crate::engines::postgres::transactions::TableId;
use crate::record::Lsn;
use crate::rows::{Query, Table};

pub struct Listed {
    pub table: Arc<Table>,
    pub is_replayed: bool,
    /// In a script, the columns that its rows are given with.
    pub target: Option<Arc<Target>>,
    /// Where the table has this name.
    name_span: Range<Lsn>,
    /// Those of the latest old and new tuple.
    pub decoders: [LatestDecoder; 2],
}

#[derive(Default)]
pub struct LatestDecoder {
    pub decoder: Option<Arc<Decoder>>,
    /// Whether it takes in uncommitted changes. `None` if it serves only one step.
    sees_uncommitted: Option<bool>,
}

impl LatestDecoder {
    /// Makes it the one for the tuples of `step`.
    #[inline]
    pub fn update(
        &mut self,
        step: &Step<'_>,
        sees_uncommitted: bool,
        find: impl FnOnce() -> Option<Arc<Decoder>>,
    ) {
        let sees_uncommitted = Some(sees_uncommitted).filter(|_| !step.is_dropped);
        let fits = sees_uncommitted.is_some()
            && self.sees_uncommitted == sees_uncommitted
            && self.decoder.as_ref().is_some_and(|it| it.source.span.contains(&step.lsn));
        if !fits {
            *self = Self { decoder: find(), sees_uncommitted };
        }
    }
}

pub struct ListedTables<'a> {
    pub names: &'a Names,
    pub query: &'a Query,
    pub is_replayed: &'a (dyn Fn(TableKey) -> bool + Sync),
    pub partitions: Partitions<'a>,
    /// Each table as it was last listed.
    pub latest: Vec<Listed>,
    pub places: FxHashMap<TableId, usize>,
}

impl ListedTables<'_> {
    /// Gives the table's place in `latest`, under the name that it has when the transaction ends, at `lsn`.
    #[inline]
    pub fn place_of(&mut self, id: TableId, lsn: Lsn, tables: &mut Tables<'_>) -> usize {
        let query = self.query;
        let target =
            id.key().filter(|_| query.is_for_script).and_then(|key| match query.is_for_undo {
                true => tables.for_undo(key),
                false => tables
                    .at(key, lsn, false)
                    .or_else(|| tables.last(key).filter(|_| !self.names.exists(key.0, key.1, lsn))),
            });
        let is_same = |it: &Listed| {
            (it.name_span.contains(&lsn) || it.table.name == id.name(self.names, lsn))
                && it.target.as_ref().map(Arc::as_ptr) == target.as_ref().map(Arc::as_ptr)
        };
        match self.places.get(&id) {
            Some(&place) if is_same(&self.latest[place]) => place,
            Some(&place) => {
                self.latest[place] = self.look_up(id, lsn, target);
                place
            }
            None => {
                let listed = self.look_up(id, lsn, target);
                self.places.insert(id, self.latest.len());
                self.latest.push(listed);
                self.latest.len() - 1
            }
        }
    }

    #[cold]
    fn look_up(&mut self, id: TableId, lsn: Lsn, target: Option<Arc<Target>>) -> Listed {
        let (names, key, name) = (self.names, id.key(), id.name(self.names, lsn));
        let mut table = target.as_ref().map(|it| (*it.table).clone()).unwrap_or_default();
        if let Some(Target { shape, keys, .. }) = target.as_deref() {
            table.keys = match self.query.is_for_undo {
                true => keys.clone(),
                false => names.keys(&shape.definition, &Moment::at(lsn, false)).unwrap_or_default(),
            };
        }
        let table = Arc::new(Table {
            aliases: self.partitions.parents(id, &name, self.query),
            name: name.into_owned(),
            database: Some(id.database_name(names)),
            id: table_id(id.numbers()),
            ..table
        });
        let relation = key.and_then(|(database, oid)| names.of_oid(database, oid));
        Listed {
            table,
            is_replayed: key.is_some_and(self.is_replayed),
            target,
            name_span: lsn..relation.and_then(|it| it.next_renaming(lsn)).unwrap_or(Lsn::MAX),
            decoders: Default::default(),
        }
    }
}
