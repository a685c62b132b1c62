//! The definitions that a listing or a script needs, each looked up once.

use std::sync::Arc;

use rustc_hash::FxHashMap;

use super::decoder::{Decoder, Target};
use super::steps::{Step, TableKey};
use crate::engines::postgres::catalog::{Moment, Names};
use crate::engines::postgres::version::Version;
use crate::record::Lsn;

/// Steps come nearly in the order of their LSNs, so only the latest few of each kind are of use again.
const KEPT: usize = 4;

pub struct Tables<'a> {
    names: &'a Names,
    version: Version,
    by_table: FxHashMap<TableKey, Known>,
}

#[derive(Default)]
struct Known {
    /// Each with whether it takes in uncommitted changes.
    targets: Vec<(bool, Arc<Target>)>,
    last: Option<Option<Arc<Target>>>,
    for_undo: Option<Option<Arc<Target>>>,
    decoders: Vec<Arc<Decoder>>,
}

impl<'a> Tables<'a> {
    pub fn new(names: &'a Names, version: Version) -> Self {
        Self { names, version, by_table: FxHashMap::default() }
    }

    /// The table as it was at `lsn`.
    #[inline]
    pub fn at(&mut self, table: TableKey, lsn: Lsn, sees_uncommitted: bool) -> Option<Arc<Target>> {
        let targets = &mut self.by_table.entry(table).or_default().targets;
        let fits =
            |it: &&(bool, Arc<Target>)| it.0 == sees_uncommitted && it.1.shape.span.contains(&lsn);
        if let Some((_, known)) = targets.iter().find(fits) {
            return Some(known.clone());
        }
        let shape = self.names.shape(table.0, table.1, &Moment::at(lsn, sees_uncommitted))?;
        let target = Arc::new(Target::new(Arc::new(shape)));
        keep(targets, (sees_uncommitted, target.clone()));
        Some(target)
    }

    /// The table as it is now, or as it was when it was dropped.
    pub fn last(&mut self, table @ (database, oid): TableKey) -> Option<Arc<Target>> {
        let look_up = || {
            let shape = self.names.shape(database, oid, &self.names.last_moment(database, oid)?)?;
            Some(Arc::new(Target::new(Arc::new(shape))))
        };
        self.by_table.entry(table).or_default().last.get_or_insert_with(look_up).clone()
    }

    /// The table as an undo will find it, or will create it.
    pub fn for_undo(&mut self, table: TableKey) -> Option<Arc<Target>> {
        let last = self.last(table)?;
        let look_up = || {
            let target = Target::new(Arc::new(self.names.with_latest_types(&last.shape)?));
            let keys = self
                .names
                .keys(&target.shape.definition, &self.names.last_moment(table.0, table.1)?);
            Some(Arc::new(Target { keys: keys.unwrap_or_default(), ..target }))
        };
        self.by_table.entry(table).or_default().for_undo.get_or_insert_with(look_up).clone()
    }

    /// For the tuples of `step`. Without `target`, rows have the columns of their own time.
    #[inline]
    pub fn decoder(
        &mut self,
        step: &Step<'_>,
        sees_uncommitted: bool,
        target: Option<&Arc<Target>>,
    ) -> Option<Arc<Decoder>> {
        let own = match step.is_dropped {
            true => self.last(step.table)?,
            false => self.at(step.table, step.lsn, sees_uncommitted)?,
        };
        let (target, decoders) =
            (target.unwrap_or(&own), &mut self.by_table.entry(step.table).or_default().decoders);
        let fits = |it: &&Arc<Decoder>| {
            Arc::ptr_eq(&it.source, &own.shape) && Arc::ptr_eq(&it.target, target)
        };
        if let Some(known) = decoders.iter().find(fits) {
            return Some(known.clone());
        }
        let decoder =
            Arc::new(Decoder::new(own.shape.clone(), target.clone(), self.names, self.version));
        keep(decoders, decoder.clone());
        Some(decoder)
    }
}

fn keep<T>(latest: &mut Vec<T>, new: T) {
    latest.truncate(KEPT - 1);
    latest.insert(0, new);
}
