//! The stale rows as one transaction that deleted them, so that its undo puts them back.

use std::collections::{BTreeMap, BTreeSet};
use std::sync::Arc;

use super::owner::Age;
use super::{StaleRows, row_of};
use crate::advice::FixedAdvice;
use crate::engines::sqlite::rows::codes::{ALL_DELETIONS, BARE_TABLES, NEW_ROWIDS};
use crate::engines::sqlite::rows::edit::Push;
use crate::engines::sqlite::rows::events::{NamedTables, SchemaStep};
use crate::engines::sqlite::rows::latest;
use crate::engines::sqlite::rows::listed::{Context, Lister, is_internal};
use crate::engines::sqlite::rows::schema::{SchemaEdit, TablePair};
use crate::engines::sqlite::rows::shadow::holds_rows;
use crate::engines::sqlite::rows::sql::SqliteDialect;
use crate::engines::sqlite::rows::table::Table;
use crate::error::Result;
use crate::record::{Fate, Finding};
use crate::rows::{
    Dialect, Direction, Event, Gap, Op, Query, Role, RowChange, Rows, SchemaChange, Standing,
    Stream, Transaction, VisitRow,
};
use crate::words;

/// The suffixes of the tables that belong to a full-text index or an R-tree.
const SHADOWS: [&str; 5] = ["_docsize", "_segdir", "_config", "_idx", "_node"];

impl StaleRows {
    /// The dropped tables that the script creates, by their places among the owners.
    fn dropped(&self, query: &Query) -> Result<Vec<usize>> {
        let names = Vec::from_iter(
            self.owners.all.iter().filter(|it| it.age == Age::Dropped).map(|it| it.table.name()),
        );
        let virtual_tables = Vec::from_iter(
            names.iter().flat_map(|name| SHADOWS.iter().filter_map(|it| name.strip_suffix(it))),
        );
        let (mut places, mut taken) = (Vec::new(), BTreeSet::new());
        for (place, owner) in
            self.owners.all.iter().enumerate().filter(|(_, it)| it.age == Age::Dropped)
        {
            let name = owner.table.name();
            let is_shadow =
                name.rsplit_once('_').is_some_and(|(stem, _)| virtual_tables.contains(&stem));
            let is_free =
                self.schema.rowids_on(name).next().is_none() && !is_internal(name) && !is_shadow;
            let mut has_rows = false;
            self.remnants.for_each(Some(place), |it, _| {
                has_rows |= it.is_certain || query.with_uncertain;
                Ok(())
            })?;
            places.extend(
                (has_rows && is_free && taken.insert(name.to_ascii_lowercase())).then_some(place),
            );
        }
        Ok(places)
    }

    fn push_deletions(&self, query: &Query, push: Push<'_>) -> Result<Vec<Finding>> {
        let dropped = self.dropped(query)?;
        let first_rowid =
            self.schema.rows.last().map_or(0, |(&rowid, _)| rowid).min(i64::MAX / 2) + 1;
        let edits = dropped
            .iter()
            .map(|&place| SchemaEdit::Put(Some(self.owners.all[place].table.row.clone())));
        let old = match dropped.is_empty() {
            true => self.schema.clone(),
            false => Arc::new(self.schema.edited(
                BTreeMap::from_iter((first_rowid..).zip(edits)),
                self.dialect,
                self.schema.hole,
            )),
        };
        let (new, encoding) = (self.schema.clone(), self.dialect.encoding);
        let step = Arc::new(SchemaStep {
            old,
            new,
            encoding,
            written_roots: Default::default(),
            cookies: [self.cookie; 2],
        });
        push(Event::Schema(&SchemaChange { native: Some(step.clone()), ..Default::default() }))?;

        let (mut places, mut pairs, mut named) = (Vec::new(), Vec::new(), NamedTables::default());
        for (place, owner) in self.owners.all.iter().enumerate() {
            let mut standings = BTreeSet::new();
            self.remnants.for_each(Some(place), |it, _| {
                standings.insert(it.standing);
                Ok(())
            })?;
            let has_deleted = standings.iter().any(|it| is_restored(*it, &owner.table));
            let (name, shadows) = (owner.table.name(), &self.schema.shadow_tables);
            let is_own =
                !is_internal(name) && shadows.owner(name).is_none_or(|it| holds_rows(it, name));
            let mut gap = |reason: &str| {
                let table = Some(owner.table.shared.clone());
                push(Event::Gap(&Gap { table, reason: reason.into() }))
            };
            if is_own
                && standings.contains(&Standing::RowidIsLive)
                && !is_restored(Standing::RowidIsLive, &owner.table)
            {
                gap(
                    "live rows have the rowids of some, which may be older versions of those or deleted rows",
                )?;
            }
            match owner.age {
                _ if !has_deleted || !is_own => continue,
                Age::Live => pairs.push(TablePair::new(Some(&owner.table), Some(&owner.table))),
                Age::Dropped if dropped.contains(&place) => {
                    pairs.push(TablePair::new(Some(&owner.table), None))
                }
                Age::Dropped | Age::Former => {
                    gap("some rows are of a definition that the database no longer has")?;
                    continue;
                }
            }
            places.push(place);
        }
        let mut has_unowned = false;
        self.remnants.for_each(None, |_, _| {
            has_unowned = true;
            Ok(())
        })?;
        if has_unowned {
            push(Event::Gap(&Gap {
                table: None,
                reason: "the table of some rows cannot be told".into(),
            }))?;
        }

        let (mut lister, mut renumbered) = (Lister::default(), 0);
        // A full-text index that triggers keep up must not get its rows a second time.
        let all_pairs = Vec::from_iter(
            self.schema.tables.values().map(|it| TablePair::new(Some(it), Some(it))),
        );
        for (&place, pair) in places.iter().zip(&pairs) {
            let listed = lister
                .listed(pair, Context { old: &step.old, new: &step.new, pairs: &all_pairs, query });
            let is_shadow = self.schema.shadow_tables.owner(pair.name()).is_some();
            if listed.table.role != Role::Own || (is_shadow && !listed.table.keys.is_mirror) {
                continue;
            }
            push(Event::Schema(&named.definition(pair, &listed)))?;
            let (owner, mut fields) = (&self.owners.all[place], Vec::new());
            let mut top =
                owner.profile.highest_rowid.max(self.counter_of(owner.table.name())).unwrap_or(0);
            self.remnants.for_each(Some(place), |it, _| {
                top = top.max(it.rowid.unwrap_or(0));
                Ok(())
            })?;
            self.remnants.for_each(Some(place), |remnant, payload| {
                if !is_restored(remnant.standing, &owner.table) {
                    return Ok(());
                }
                let mut rowid = remnant.rowid.filter(|_| remnant.standing != Standing::RowidIsLive);
                if rowid.is_none() && owner.table.has_rowids {
                    top = top.saturating_add(1);
                    rowid = Some(top);
                    renumbered +=
                        u64::from(query.with_uncertain && owner.table.rowid_alias().is_some());
                }
                let mut change = RowChange::counted(&listed.table, Op::Delete, 1);
                change.before = row_of(&owner.table, rowid, payload, &mut fields);
                change
                    .before
                    .iter_mut()
                    .filter(|_| listed.names_columns)
                    .for_each(|row| row.table = &listed.table);
                (change.rowid, change.is_certain) =
                    (rowid, Some(remnant.is_certain && remnant.standing == Standing::Deleted));
                push(Event::Row(&change))
            })?;
        }
        let rows = words::count(renumbered, "row");
        let renumbered = (renumbered > 0).then(|| {
            NEW_ROWIDS.says(format!(
                "the INTEGER PRIMARY KEY of {rows} is lost, so the script gives out new ones"
            ))
        });
        let names = words::list(dropped.iter().map(|&place| self.owners.all[place].table.name()));
        let bare = (!dropped.is_empty()).then(|| BARE_TABLES.says(format!("the script creates the dropped tables {names} again, without their indexes and triggers")));
        Ok(renumbered.into_iter().chain(bare).collect())
    }

    fn counter_of(&self, table: &str) -> Option<i64> {
        self.counters.get(&self.dialect.encoding.encode(table)).copied()
    }
}

/// A hidden rowid is no part of a row, so one that is taken can be replaced.
fn is_restored(standing: Standing, table: &Table) -> bool {
    match standing {
        Standing::Deleted | Standing::DeletedOrOlder => true,
        Standing::RowidIsLive => {
            table.rowid_alias().is_none()
                && table.definition.as_ref().is_some_and(|it| !it.declared_key.is_empty())
        }
        Standing::OtherVersion | Standing::VersionOfLiveRow => false,
    }
}

impl Rows for StaleRows {
    fn feed(&self, query: &Query, stream: &mut Stream<'_>) -> Result<Vec<Finding>> {
        let transaction = Transaction {
            id: Transaction::OUTSIDE_THE_LOG,
            fate: Fate::Committed,
            lsn: 0,
            time: None,
        };
        let mut findings = self.findings.clone();
        stream.push_whole(transaction, |push| {
            self.push_deletions(query, push).map(|more| findings.extend(more))
        })?;
        Ok(findings)
    }

    fn refine(&self, query: &Query) -> Result<Query> {
        Ok(Query {
            tables: self.query.tables.clone(),
            is_called: self.query.is_called,
            is_outside_the_log: true,
            ..query.clone()
        })
    }

    fn dialect(&self, query: &Query, direction: Direction) -> Result<Box<dyn Dialect>> {
        let caution = ALL_DELETIONS.says(
            "the script puts back every chosen row, those that were deleted on purpose included",
        );
        let mut dialect = SqliteDialect::new(query, direction, Some(caution));
        dialect.encoding = self.dialect.encoding;
        Ok(Box::new(dialect))
    }

    fn scan_latest(
        &self,
        query: &Query,
        tables: &BTreeSet<String>,
        visit: VisitRow<'_>,
    ) -> Result<bool> {
        latest::scan(&self.latest, query, tables, visit)
    }

    fn older_changes(&self) -> Option<FixedAdvice> {
        None
    }
}
