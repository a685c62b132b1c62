//! Adds up what a transaction did to each table.

use std::collections::BTreeMap;
use std::hash::{Hash, Hasher};
use std::sync::Arc;

use rustc_hash::FxHashMap;

use super::{Ddl, Event, Op, Role, Table};
use crate::record::Finding;
use crate::record::codes::INCOMPLETE_CHANGES;

/// What one transaction did to one table.
#[derive(Debug, Clone, Default, PartialEq, Eq)]
#[non_exhaustive]
pub struct TableChange {
    /// The table's name. `None` if something changed, but in which table cannot be told.
    pub table: Option<String>,
    /// The table's database, where a log covers several.
    pub database: Option<String>,
    /// How many rows it added.
    pub inserted: u64,
    /// How many rows it changed.
    pub updated: u64,
    /// How many rows it removed.
    pub deleted: u64,
    /// How many old rows it may or may not have changed.
    pub found: u64,
    /// What it did to the table's definition.
    pub ddl: Option<Ddl>,
    /// For people, where `ddl` does not say it all: "drop index by_date".
    pub details: Vec<String>,
    /// Why changes may be missing, as a clause with no full stop. `None` if all are known.
    pub incomplete: Option<String>,
    /// How many rows it changed in the parts that are folded into the table, such as its index.
    pub(crate) internal: u64,
    /// Whether the table is itself such a part.
    pub(crate) is_internal: bool,
}

/// How much a line destroyed. The more, the greater.
#[derive(Debug, Clone, Copy, Default, PartialEq, Eq, PartialOrd, Ord)]
pub struct Harm {
    /// Whether it dropped or truncated its table.
    pub is_total: bool,
    /// How many rows it deleted or updated.
    pub rows: u64,
    inserted: u64,
}

impl TableChange {
    pub(crate) fn rows(&self) -> u64 {
        self.inserted + self.updated + self.deleted + self.found
    }

    pub(crate) fn harm(&self) -> Harm {
        if self.is_internal {
            return Harm::default();
        }
        let is_total = matches!(self.ddl, Some(Ddl::Drop | Ddl::Truncate));
        Harm { is_total, rows: self.deleted + self.updated + self.found, inserted: self.inserted }
    }

    /// Whether it changed at least `rows` rows. Not every log counts those of a drop or a truncation.
    pub(crate) fn may_have(&self, rows: u64) -> bool {
        self.rows() >= rows
            || (self.harm().is_total && (self.deleted == 0 || self.incomplete.is_some()))
    }

    /// Whether there is nothing to tell.
    pub(crate) fn is_empty(&self) -> bool {
        self.rows() + self.internal == 0 && self.ddl.is_none() && self.incomplete.is_none()
    }

    #[inline]
    fn add(&mut self, event: &Event<'_>) {
        let gap = match event {
            Event::Row(change) => {
                *match change.op {
                    _ if change.table.role == Role::Folded => &mut self.internal,
                    Op::Insert => &mut self.inserted,
                    Op::Update => &mut self.updated,
                    Op::Delete => &mut self.deleted,
                    Op::Found => &mut self.found,
                } += change.count;
                change.why_unknown()
            }
            Event::Schema(change) => {
                self.ddl = Ddl::weightier(self.ddl, change.ddl);
                self.details.extend(change.details.iter().cloned());
                None
            }
            Event::Gap(gap) => Some(gap.reason.as_str()),
            Event::Begin(_) | Event::End(_) => None,
        };
        if self.incomplete.is_none() {
            self.incomplete = gap.map(String::from);
        }
    }
}

/// A table, whichever of its definitions stands for it.
struct Identity(Option<Arc<Table>>);

impl Identity {
    #[inline]
    fn is(&self, table: Option<&Arc<Table>>) -> bool {
        self.0.as_ref().map(Arc::as_ptr) == table.map(Arc::as_ptr)
            || Self::parts(self.0.as_ref()) == Self::parts(table)
    }

    #[inline]
    fn parts(table: Option<&Arc<Table>>) -> Option<(u64, &str, Option<&str>)> {
        table.map(|table| (table.id, table.name.as_str(), table.database.as_deref()))
    }
}

impl PartialEq for Identity {
    fn eq(&self, other: &Self) -> bool {
        self.is(other.0.as_ref())
    }
}

impl Eq for Identity {}

impl Hash for Identity {
    fn hash<H: Hasher>(&self, state: &mut H) {
        Self::parts(self.0.as_ref()).hash(state);
    }
}

/// The summaries of one transaction, in the order in which its events first name their tables.
#[derive(Default)]
pub struct Summaries {
    /// Those from `count` on are an earlier transaction's. The next one often has the same tables.
    all: Vec<(Identity, TableChange)>,
    count: usize,
    /// Of those beyond the first `FEW`.
    places: FxHashMap<Identity, usize>,
}

impl Summaries {
    /// So many are quicker to search than to hash.
    const FEW: usize = 8;

    #[inline]
    pub fn add(&mut self, event: &Event<'_>) {
        let place = match (event, event.table()) {
            (Event::Begin(_) | Event::End(_), _) => return,
            (Event::Row(_) | Event::Schema(_), Some(table)) if table.role == Role::Implied => {
                return;
            }
            (Event::Schema(change), None) if change.ddl.is_none() => return,
            (_, table) => {
                let mut first = self.all.iter().take(self.count.min(Self::FEW));
                first.position(|it| it.0.is(table)).unwrap_or_else(|| self.place_of(table))
            }
        };
        self.all[place].1.add(event);
    }

    /// For a table that is not among the first.
    fn place_of(&mut self, table: Option<&Arc<Table>>) -> usize {
        let place = self.count;
        if place >= Self::FEW {
            let known = *self.places.entry(Identity(table.cloned())).or_insert(place);
            if known < place {
                return known;
            }
        }
        let is_internal = table.is_some_and(|table| table.role == Role::Internal);
        let blank = TableChange { is_internal, ..TableChange::default() };
        if let Some((_, earlier)) = self.all.get_mut(place).filter(|it| it.0.is(table)) {
            let (table, database) = (earlier.table.take(), earlier.database.take());
            *earlier = TableChange { table, database, ..blank };
        } else {
            let (name, database) = table.map(|it| (it.name.clone(), it.database.clone())).unzip();
            let summary = TableChange { table: name, database: database.flatten(), ..blank };
            self.all.truncate(place);
            self.all.push((Identity(table.cloned()), summary));
        }
        self.count += 1;
        place
    }

    /// Gives those that have something to tell, and starts afresh.
    pub fn take(&mut self) -> impl Iterator<Item = &TableChange> {
        if !self.places.is_empty() {
            self.places = FxHashMap::default();
        }
        let taken = &self.all[..std::mem::take(&mut self.count)];
        taken.iter().map(|it| &it.1).filter(|summary| !summary.is_empty())
    }
}

/// The incomplete summaries of a listing or a script, gathered by reason.
#[derive(Default)]
pub struct Gaps(BTreeMap<String, (Vec<String>, u64)>);

impl Gaps {
    const MAX_NAMED: usize = 4;

    pub fn add(&mut self, txn: &str, summary: &TableChange) {
        let Some(why) = &summary.incomplete else { return };
        let (named, others) = self.0.entry(why.clone()).or_default();
        match &summary.table {
            _ if named.len() == Self::MAX_NAMED => *others += 1,
            Some(table) => named.push(format!("{table} in {txn}")),
            None => named.push(txn.to_owned()),
        }
    }

    pub fn into_findings(self) -> Vec<Finding> {
        let finding = |(why, (named, others)): (String, (Vec<String>, u64))| {
            let more = if others > 0 { format!(" and {others} more") } else { String::new() };
            INCOMPLETE_CHANGES
                .says(format!("not all is known of {}{more}: {why}", named.join(", ")))
        };
        self.0.into_iter().map(finding).collect()
    }
}
