//! PostgreSQL's SQL, for psql.
//!
//! A script copies its rows, and lists of their tables and columns, into temporary tables. A fixed
//! PL/pgSQL program, in this folder's `.sql` files, then makes every change in one statement. So no name
//! or value is ever part of the script's SQL, and the program works from the catalogs as it finds them.

mod batches;
mod copy;
mod frame;
mod retyping;
mod stage;

use std::collections::{BTreeMap, BTreeSet};
use std::sync::Arc;

use rustc_hash::FxHashMap;

use self::retyping::{is_same_table, keeps_meaning};
use self::stage::Stage;
use super::definition::{Database, Definitions, xid_range};
use super::layout::{Oid, Xid};
use crate::advice::advice;
use crate::error::{Error, ErrorKind, Result};
use crate::escape;
use crate::rows::{
    Ddl, Dialect, Direction, Edit, Frame, OnConflict, Query, RowOrder, SchemaChange, Section,
    Table, TableChange, Wrote,
};

const TABLE: u8 = b'r';

/// The cluster that wrote the WAL.
#[derive(Debug, Clone, Copy)]
pub struct Origin {
    pub system_id: u64,
}

pub fn dialect(origin: Origin, query: &Query, direction: Direction) -> Result<Box<dyn Dialect>> {
    Ok(Box::new(PostgresDialect {
        origin,
        direction,
        skips: query.on_conflict == OnConflict::Skip,
        database: None,
        stages: Vec::new(),
        latest: FxHashMap::default(),
        current: Vec::new(),
        altered: BTreeSet::new(),
        renamed: BTreeMap::new(),
        txns: 0,
        xids: None,
        retyped_by: FxHashMap::default(),
        conflicts: Vec::new(),
    }))
}

struct PostgresDialect {
    origin: Origin,
    direction: Direction,
    skips: bool,
    /// That of the rows so far.
    database: Option<Arc<Database>>,
    /// One for each table, and another whenever its definition changes.
    stages: Vec<Stage>,
    /// The place of each table's last stage, by [`Table::id`].
    latest: FxHashMap<u64, usize>,
    /// The stages of the current transaction.
    current: Vec<usize>,
    /// The tables that were altered in ways that leave their names and columns alone.
    altered: BTreeSet<String>,
    /// The tables and columns that have another name now, each with that name.
    renamed: BTreeMap<String, String>,
    txns: u64,
    /// The oldest and the newest that have written rows, of the chosen transactions and later rewrites.
    xids: Option<[Xid; 2]>,
    /// The transaction that last changed the type of a table's column.
    retyped_by: FxHashMap<(Oid, i16), String>,
    conflicts: Vec<(String, String)>,
}

fn definitions(change: &SchemaChange) -> Option<(&Table, &Definitions)> {
    Some((change.table.as_ref()?, change.native.as_ref()?.downcast_ref()?))
}

impl Dialect for PostgresDialect {
    fn schema(&mut self, change: &SchemaChange, section: &mut Section) -> Result<Wrote> {
        let Some((table, definitions)) = definitions(change) else {
            let lacking = Wrote::Nothing("the script cannot change definitions");
            return Ok(change.ddl.map_or(Wrote::All, |_| lacking));
        };
        self.xids = xid_range(self.xids.into_iter().flatten().chain(definitions.xids));
        let is_undo = self.direction == Direction::Undo;
        let is_table = definitions.target.relkind == TABLE;
        let place = is_table.then(|| self.stage_for(table, definitions));
        let is_redefined = match (&definitions.before, &definitions.after) {
            (Some(before), Some(after)) => !is_same_table(before, after),
            _ => change.ddl == Some(Ddl::Alter),
        };
        Ok(match (change.ddl, place) {
            (Some(Ddl::Create), _) => Wrote::Nothing(match is_undo {
                true => "the script does not drop a table that was created",
                false => "the script does not create the table, which must be there first",
            }),
            (Some(Ddl::Drop), Some(place)) if is_undo => {
                self.enter(&definitions.target.database)?;
                self.stages[place].creates = true;
                self.stages[place].raises_sequences = true;
                section.keep();
                Wrote::All
            }
            (Some(Ddl::Drop), _) if is_undo => Wrote::Nothing(
                "the script cannot create a partitioned table or a materialised view",
            ),
            (Some(Ddl::Drop), _) => Wrote::Nothing("the script does not drop the table"),
            (Some(_), _) if is_redefined => {
                Wrote::Nothing("the script does not change a table's name or columns")
            }
            (Some(Ddl::Truncate), Some(place)) => {
                // It may have restarted them.
                self.stages[place].raises_sequences = true;
                Wrote::All
            }
            (Some(Ddl::Alter), _) => {
                self.altered.insert(escape::text(&table.name).into_owned());
                Wrote::All
            }
            (Some(Ddl::Truncate) | None, _) => Wrote::All,
        })
    }

    fn row(&mut self, edit: &Edit<'_>, section: &mut Section) -> Result<Wrote> {
        self.stage_row(edit, None, section)
    }

    fn leave(&mut self, edit: &Edit<'_>, section: &mut Section) -> Result<()> {
        self.stage_row(edit, Some("the log shows later work in its way"), section).map(drop)
    }

    fn end(&mut self, _: &str, _: &[TableChange], section: &mut Section) -> Result<()> {
        self.txns += 1;
        self.current.drain(..).try_for_each(|place| self.stages[place].end(section))
    }

    fn pass(&mut self, txn: &str, change: &SchemaChange) -> Result<()> {
        let Some((table, Definitions { before, after, target, xids })) = definitions(change) else {
            return Ok(());
        };
        let stage = self.latest.get(&table.id).map(|&place| &self.stages[place]);
        let Some(stage) = stage.filter(|it| it.is_needed() && self.direction == Direction::Undo)
        else {
            return Ok(());
        };
        self.xids = xid_range(self.xids.into_iter().flatten().chain(*xids));
        let verb = match change.ddl {
            Some(Ddl::Drop) => Some("dropped"),
            Some(Ddl::Truncate) if stage.deletes + stage.updates > 0 => Some("truncated"),
            _ => None,
        };
        self.conflicts.extend(verb.map(|it| (txn.into(), format!("{txn} {it} {}", stage.label))));
        for old in before.iter().flat_map(|it| &it.columns) {
            let mut new = after.iter().flat_map(|it| &it.columns);
            if new.any(|new| new.number == old.number && !keeps_meaning(old, new)) {
                self.retyped_by.insert((target.oid, old.number), txn.into());
            }
        }
        Ok(())
    }

    fn frame(&mut self) -> Result<Frame> {
        let Some(database) = &self.database else { return Ok(Frame::default()) };
        let stages = self.stages_in_turn();
        let mut frame = self.frame_for(database, &stages);
        frame.conflicts.clone_from(&self.conflicts);
        for stage in stages {
            let columns = stage.target.columns.iter().enumerate();
            for (_, column) in columns.filter(|(place, _)| stage.outdated(*place).is_some()) {
                let txn = self.retyped_by.get(&(stage.target.oid, column.number));
                let txn = txn.map_or("a later transaction", String::as_str);
                let what = format!(
                    "{txn} changed the type of {} in {}, so the old values may mean something else now; if they do not, run the script, whose error says how to go on",
                    escape::text(&column.name.text),
                    stage.label
                );
                frame.conflicts.push((txn.into(), what));
            }
        }
        Ok(frame)
    }

    fn row_order(&self) -> RowOrder {
        RowOrder::Net
    }
}

impl PostgresDialect {
    fn stage_for(&mut self, table: &Table, definitions: &Definitions) -> usize {
        let latest = self.latest.get(&table.id).copied();
        let place = latest.filter(|&it| self.stages[it].suits(table, definitions));
        let place = place.unwrap_or_else(|| {
            let mut stage = Stage::new(self.stages.len() + 1, table, definitions);
            stage.depth = latest.map_or(stage.depth, |it| self.stages[it].depth);
            stage.raises_sequences = self.direction == Direction::Redo;
            let now = Some(definitions.target.qualified_name()).filter(|now| *now != table.name);
            self.renamed.extend(now.map(|now| (table.name.clone(), now)));
            self.renamed.extend(displaced_columns(definitions));
            self.stages.push(stage);
            self.stages.len() - 1
        });
        self.latest.insert(table.id, place);
        self.current.push(place);
        place
    }

    fn stage_row(
        &mut self,
        edit: &Edit<'_>,
        why_left: Option<&str>,
        section: &mut Section,
    ) -> Result<Wrote> {
        let Some(&place) = self.latest.get(&edit.change.table.id) else {
            return Ok(Wrote::Nothing(
                "a script can write only to tables, and not to a materialised view",
            ));
        };
        if self.database.as_ref().is_none_or(|it| it.oid != self.stages[place].target.database.oid)
        {
            self.enter(&self.stages[place].target.database.clone())?;
        }
        self.stages[place].add(edit, self.txns, why_left, section)
    }

    /// Refuses a second database: no transaction can span two.
    fn enter(&mut self, database: &Arc<Database>) -> Result<()> {
        let first = self.database.get_or_insert_with(|| database.clone());
        if first.oid == database.oid {
            return Ok(());
        }
        let [one, other] = [&*first, database].map(|it| match &it.name {
            Some(name) => escape::text(name).into_owned(),
            None => it.oid.to_string(),
        });
        let message =
            format!("a script is for one database, and the changes are in both {one} and {other}");
        let advice = advice!["Write a script for each, with ", [changes "--database" "NAME"], "."];
        Err(Error::new(ErrorKind::Refused, message, advice))
    }

    /// A table comes after those that it refers to, and its stages come in the script's direction.
    fn stages_in_turn(&self) -> Vec<&Stage> {
        let mut stages = Vec::from_iter(self.stages.iter().filter(|it| it.is_needed()));
        if self.direction == Direction::Undo {
            stages.reverse();
        }
        stages.sort_by_key(|it| it.depth);
        stages
    }
}

/// The columns that have been renamed since, and whose names others have taken: each with its new name.
fn displaced_columns(definitions: &Definitions) -> impl Iterator<Item = (String, String)> {
    let columns = &definitions.target.columns;
    definitions.after.iter().flat_map(|it| &it.columns).filter_map(|then| {
        let now = columns.iter().find(|it| it.number == then.number)?;
        columns.iter().find(|it| it.name.text == then.name.text && it.number != then.number)?;
        let table = definitions.target.qualified_name();
        Some((format!("the column {} of {table}", then.name.text), now.name.text.clone()))
    })
}
