//! The two schemas as one step, and which table of the backup became which of the database.

use std::collections::BTreeMap;
use std::sync::Arc;

use crate::engines::sqlite::pages::schema::SchemaRow;
use crate::engines::sqlite::rows::events::SchemaStep;
use crate::engines::sqlite::rows::history::Unknown;
use crate::engines::sqlite::rows::replay::Replay;
use crate::engines::sqlite::rows::schema::{Schema, SchemaEdit, TablePair, pair_tables};
use crate::engines::sqlite::rows::table::Table;
use crate::rows::{Kind, Query};

/// The definitions that the backup's rows are given in.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub enum Shape {
    /// Their own, so that a new definition is one of the changes.
    Original,
    /// The database's, so that rows can go back into their tables as those are now.
    Latest,
}

impl Shape {
    pub fn wanted_by(query: &Query) -> Self {
        let with_ddl = query.kinds.contains(&Kind::Ddl) && query.contains.is_none();
        // A redo runs on the backup, which lacks the latest definitions.
        let is_redo = query.is_for_script && !query.is_for_undo;
        if query.chooses_rows() && !with_ddl && !is_redo { Self::Latest } else { Self::Original }
    }
}

pub struct View {
    pub step: Arc<SchemaStep>,
    /// The schema that the backup really has.
    pub backup: Arc<Schema>,
    /// The tables as they are listed. Their old sides are those of `step`.
    pub pairs: Vec<TablePair>,
    /// For each of `pairs`, the table that holds its rows in the backup.
    pub sources: Vec<Option<Arc<Table>>>,
    /// Why part of the backup's schema, and of the database's, is not known.
    pub holes: [Option<Unknown>; 2],
}

impl View {
    pub fn new(backup: &Replay<'_>, database: &Replay<'_>, shape: Shape) -> Self {
        let holes = [backup.schema.hole, database.schema.hole];
        let mut old = backup.schema.clone();
        let removed = old.rows.keys().map(|&rowid| (rowid, SchemaEdit::Remove));
        let put = database.schema.rows.iter().map(|(&at, row)| (at, SchemaEdit::Put(row.clone())));
        let mut edits = BTreeMap::from_iter(removed);
        edits.extend(put);
        let new = Arc::new(old.edited(edits, database.dialect(), holes[1]));

        let changed = old.rowids_changed(&new);
        let same = old.tables.iter().filter(|(rowid, _)| changed.binary_search(rowid).is_err());
        let mut pairs = Vec::from_iter(same.map(|(_, it)| TablePair::new(Some(it), Some(it))));
        pairs.extend(pair_tables(&old, &new, |_| true));
        // New tables have no place in the old schema, and come last.
        pairs.sort_by_cached_key(|pair| {
            let place = pair.old.as_ref().and_then(|table| old.table_at(table.row.root));
            place.map_or(i64::MAX, |(rowid, _)| rowid)
        });
        if shape == Shape::Latest {
            pair_by_objects(&mut pairs, &old, &new);
            // Such a part went when its virtual table was redefined, and has no rows to give back.
            let is_former_part =
                |name| old.shadow_tables.owner(name).is_some_and(|it| has(&new, it));
            let kept = pairs.iter().filter(|it| it.new.is_some() || !is_former_part(it.name()));
            pairs = kept.cloned().collect();
        }
        let sources = pairs.iter().map(|pair| pair.old.clone()).collect();
        if shape == Shape::Latest {
            let free = (1..).filter(|rowid| !new.rows.contains_key(rowid));
            let dropped = dropped_rows(&old, &new, &pairs).map(|it| SchemaEdit::Put(Some(it)));
            old = Arc::new(new.edited(free.zip(dropped).collect(), backup.dialect(), holes[0]));
            for pair in pairs.iter_mut().filter(|pair| pair.new.is_some()) {
                *pair = TablePair::new(pair.new.as_ref(), pair.new.as_ref());
            }
        }
        let step = SchemaStep {
            written_roots: new.tables.values().map(|table| table.row.root).collect(),
            encoding: database.dialect().encoding,
            // An undo looks only for rowids that the database has now, whatever the backup's were.
            cookies: [database.cookie; 2],
            old,
            new,
        };
        Self { step: Arc::new(step), backup: backup.schema.clone(), pairs, sources, holes }
    }
}

/// Joins a table that seems dropped with one that seems new, if that now has one of its indexes or triggers.
fn pair_by_objects(pairs: &mut Vec<TablePair>, old: &Schema, new: &Schema) {
    let objects = |schema: &Schema, table: &Table| {
        Vec::from_iter(
            schema.objects_at(schema.rowids_on(table.name())).map(|row| row.name.clone()),
        )
    };
    for table in
        Vec::from_iter(pairs.iter().filter(|it| it.new.is_none()).filter_map(|it| it.old.clone()))
    {
        let names = objects(old, &table);
        let is_heir = |pair: &&mut TablePair| {
            pair.old.is_none()
                && pair
                    .new
                    .iter()
                    .any(|it| objects(new, it).iter().any(|name| names.contains(name)))
        };
        if let Some(heir) = pairs.iter_mut().find(is_heir) {
            *heir = TablePair::new(Some(&table), heir.new.as_ref());
            pairs.retain(|it| it.new.is_some() || it.name() != table.name());
        }
    }
}

/// Whether `schema` has the table or view that `row` defines or belongs to.
fn has(schema: &Schema, row: &SchemaRow) -> bool {
    schema.rowids_on(&row.table).next().is_some()
}

/// The tables and views that are gone, with their indexes and triggers.
fn dropped_rows<'a>(
    old: &'a Schema,
    new: &'a Schema,
    pairs: &'a [TablePair],
) -> impl Iterator<Item = Arc<SchemaRow>> {
    let is_dropped = |row: &&Arc<SchemaRow>| {
        let Some((_, table)) = old.tables_at(old.rowids_on(&row.table)).next() else { return true };
        let mut gone = pairs.iter().filter(|pair| pair.new.is_none());
        gone.any(|pair| pair.name() == table.name())
    };
    let lacking = old.rows.values().flatten().filter(|row| new.hole.is_none() && !has(new, row));
    lacking.filter(is_dropped).cloned()
}
