//! What one transaction did, as escaped text of bounded size: a summary and some rows for each table.

use std::cmp::Reverse;

use serde::{Deserialize, Serialize};

use super::filter::Pattern;
use crate::escape;
use crate::rows::{Op, Row, RowChange, TableChange, Value};
use crate::words::shorten;

/// The most that is kept of one transaction. The rest is only counted.
const MAX_TABLES: usize = 200;
const MAX_ROWS_OF_TABLE: usize = 500;
const MAX_BYTES: usize = 1 << 20;
const MAX_CHARACTERS: usize = 1000;

#[derive(Debug, Default, Serialize, Deserialize)]
pub struct TxnRows {
    /// Those with a row that matches the search come first, and then those that lost most.
    pub tables: Vec<TableRows>,
    pub omitted_tables: u64,
    /// How many rows are counted but not kept.
    pub omitted_rows: u64,
}

#[derive(Debug, Serialize, Deserialize)]
pub struct TableRows {
    /// "orders: 2 inserted, 30 deleted".
    pub summary: String,
    /// Why changes may be missing.
    pub incomplete: Option<String>,
    /// One for each definition that the table's rows had.
    pub grids: Vec<Grid>,
}

/// Rows that have the same columns.
#[derive(Debug, Serialize, Deserialize)]
pub struct Grid {
    pub columns: Vec<GridColumn>,
    pub rows: Vec<GridRow>,
}

#[derive(Debug, Serialize, Deserialize)]
pub struct GridColumn {
    pub name: String,
    pub is_key: bool,
    /// Whether an update changed it in some row.
    pub is_changed: bool,
    /// Whether the search matches it in some row.
    pub is_match: bool,
}

#[derive(Debug, Serialize, Deserialize)]
pub struct GridRow {
    pub kind: RowKind,
    pub cells: Vec<Cell>,
}

#[derive(Debug, Clone, Copy, PartialEq, Eq, Serialize, Deserialize)]
pub enum RowKind {
    Inserted,
    Updated,
    Deleted,
    /// It may or may not have changed.
    Found,
}

#[derive(Debug, Serialize, Deserialize)]
pub enum Cell {
    Same(String),
    /// The texts are cut short, so they may be equal although the values are not.
    Changed {
        old: String,
        new: String,
    },
}

impl Cell {
    /// The old text, and the new one if there is one.
    pub fn texts(&self) -> (&str, Option<&str>) {
        match self {
            Self::Same(text) => (text, None),
            Self::Changed { old, new } => (old, Some(new)),
        }
    }
}

/// A table's name, and its database.
type TableName = (String, Option<String>);

/// Gathers the rows of one transaction, and then its summaries.
#[derive(Default)]
pub struct TxnRowsBuilder {
    grids: Vec<(TableName, Grid)>,
    bytes: usize,
    omitted_rows: u64,
    summaries: Vec<TableChange>,
    omitted_tables: u64,
}

impl TxnRowsBuilder {
    pub fn add_row(&mut self, change: &RowChange<'_>, search: Option<&Pattern>) {
        let Some(grid) = self.grid_for(change) else {
            return self.omitted_rows += change.count;
        };
        let rowid = change.rowid.map(Value::Integer);
        let rowid = rowid.iter().map(|rowid| [Some(rowid); 2]);
        let fields = columns_of(change).enumerate().map(|(place, (name, _))| {
            [&change.before, &change.after].map(|row| value_in(row.as_ref()?, place, name))
        });
        let mut cells = Vec::with_capacity(grid.columns.len());
        for (column, sides) in grid.columns.iter_mut().zip(rowid.chain(fields)) {
            let cell = cell_of(change, sides);
            column.is_changed |= matches!(cell, Cell::Changed { .. });
            column.is_match |=
                search.is_some_and(|it| sides.iter().flatten().any(|value| it.is_in_value(value)));
            cells.push(cell);
        }
        let texts = cells.iter().map(Cell::texts);
        let bytes: usize = texts.map(|(old, new)| 2 + old.len() + new.map_or(0, str::len)).sum();
        let kind = match change.op {
            Op::Insert => RowKind::Inserted,
            Op::Update => RowKind::Updated,
            Op::Delete => RowKind::Deleted,
            Op::Found => RowKind::Found,
        };
        grid.rows.push(GridRow { kind, cells });
        self.bytes += bytes;
    }

    /// `None` if there is no room for the row.
    fn grid_for(&mut self, change: &RowChange<'_>) -> Option<&mut Grid> {
        if self.bytes >= MAX_BYTES {
            return None;
        }
        let table = change.table;
        let columns =
            || change.rowid.map(|_| ("rowid", true)).into_iter().chain(columns_of(change));
        let place = self.grids.iter().rposition(|((name, database), grid)| {
            (name, database) == (&table.name, &table.database)
                && grid.columns.iter().map(|it| &*it.name).eq(columns().map(|(name, _)| name))
        });
        let place = place.unwrap_or(self.grids.len());
        if place == self.grids.len() && place < MAX_TABLES {
            let columns = columns().map(|(name, is_key)| GridColumn {
                name: name.to_owned(),
                is_key,
                is_changed: false,
                is_match: false,
            });
            let grid = Grid { columns: columns.collect(), rows: Vec::new() };
            self.grids.push(((table.name.clone(), table.database.clone()), grid));
        }
        let (_, grid) = self.grids.get_mut(place)?;
        Some(grid).filter(|grid| grid.rows.len() < MAX_ROWS_OF_TABLE)
    }

    pub fn add_summary(&mut self, summary: &TableChange) {
        self.summaries.push(summary.clone());
        if self.summaries.len() == 2 * MAX_TABLES {
            self.keep_largest();
        }
    }

    fn keep_largest(&mut self) {
        let grids = &self.grids;
        let has_match = |summary: &TableChange| {
            let mut own = grids.iter().filter(|(name, _)| is_of(name, summary));
            own.any(|(_, grid)| grid.columns.iter().any(|column| column.is_match))
        };
        if self.summaries.len() > 1 {
            self.summaries.sort_by_cached_key(|it| Reverse((has_match(it), it.harm())));
        }
        self.omitted_tables += self.summaries.len().saturating_sub(MAX_TABLES) as u64;
        self.summaries.truncate(MAX_TABLES);
    }

    /// Also gives the names of its first tables: "orders, items, users +2".
    pub fn finish(mut self) -> (TxnRows, String) {
        const NAMED: usize = 3;
        self.keep_largest();
        let names = Vec::from_iter(self.summaries.iter().take(NAMED).map(table_name));
        let mut names = escape::text(&names.join(", ")).into_owned();
        shorten(&mut names, 100);
        if let more @ 1.. = self.summaries.len().saturating_sub(NAMED) as u64 + self.omitted_tables
        {
            names += &format!(" +{more}");
        }
        let mut tables = Vec::new();
        for summary in &self.summaries {
            let own = self.grids.extract_if(.., |(name, _)| is_of(name, summary));
            tables.push(TableRows {
                summary: summary_text(summary),
                incomplete: summary.incomplete.as_deref().map(|why| escape::text(why).into()),
                grids: own.map(|(_, grid)| grid.finished()).collect(),
            });
        }
        // These are the rows of a table's internal parts, or of a table that is left out.
        tables.extend(self.grids.into_iter().map(|((name, _), grid)| TableRows {
            summary: escape::text(&name).into(),
            incomplete: None,
            grids: vec![grid.finished()],
        }));
        let Self { omitted_tables, omitted_rows, .. } = self;
        (TxnRows { tables, omitted_tables, omitted_rows }, names)
    }
}

impl Grid {
    /// Escapes the names, and drops the rowid if a column repeats it, as an integer primary key does.
    fn finished(mut self) -> Self {
        let has_rowid = self.columns.first().is_some_and(|it| it.is_key && it.name == "rowid");
        let repeats_rowid = |&place: &usize| {
            self.rows.iter().all(|row| row.cells[place].texts() == row.cells[0].texts())
        };
        if let Some(place) = (1..self.columns.len()).filter(|_| has_rowid).find(repeats_rowid) {
            self.columns[place].is_key = true;
            self.columns.remove(0);
            self.rows.iter_mut().for_each(|row| drop(row.cells.remove(0)));
        }
        self.columns.iter_mut().for_each(|it| it.name = escape::text(&it.name).into_owned());
        self
    }
}

fn is_of((name, database): &TableName, summary: &TableChange) -> bool {
    summary.table.as_ref() == Some(name) && summary.database == *database
}

/// The name of each column that either side has, and whether it is part of the key.
fn columns_of<'a>(change: &'a RowChange<'_>) -> impl Iterator<Item = (&'a str, bool)> {
    let [old, new] = [&change.before, &change.after]
        .map(|row| row.as_ref().map_or(&[][..], |row| &row.table.columns));
    let added = new.iter().enumerate().filter(move |&(place, column)| {
        !old.get(place).into_iter().chain(old).any(|it| it.name == column.name)
    });
    old.iter().chain(added.map(|(_, column)| column)).map(|it| (&*it.name, it.is_key))
}

/// The column is nearly always at `place`.
fn value_in<'a>(row: &'a Row<'a>, place: usize, name: &str) -> Option<&'a Value<'a>> {
    let columns = &row.table.columns;
    let is_it = |&at: &usize| columns.get(at).is_some_and(|column| column.name == name);
    row.values.get([place].into_iter().chain(0..columns.len()).find(is_it)?)
}

fn cell_of(change: &RowChange<'_>, sides: [Option<&Value<'_>>; 2]) -> Cell {
    let text = |value: Option<&Value<'_>>, row: &Option<Row<'_>>| {
        let absent = if row.is_some() { "(no column)" } else { "(unknown)" };
        let mut text = value.map_or_else(|| absent.to_owned(), Value::to_string);
        shorten(&mut text, MAX_CHARACTERS);
        text
    };
    match sides {
        [Some(old), Some(new)] if old.is_same(new) => Cell::Same(text(Some(old), &None)),
        [old, new] if change.op == Op::Update => {
            Cell::Changed { old: text(old, &change.before), new: text(new, &change.after) }
        }
        [old, new] => Cell::Same(text(old.or(new), &None)),
    }
}

fn table_name(summary: &TableChange) -> &str {
    summary.table.as_deref().unwrap_or("unknown table")
}

/// "orders: 2 inserted, 30 deleted".
fn summary_text(summary: &TableChange) -> String {
    let TableChange { inserted, updated, deleted, found, internal, .. } = *summary;
    let counts = [
        (inserted, "inserted"),
        (updated, "updated"),
        (deleted, "deleted"),
        (found, "found"),
        (internal, "internal"),
    ];
    let counts = counts.into_iter().filter(|it| it.0 > 0);
    let counts = counts.map(|(count, what)| format!("{count} {what}"));
    let parts = Vec::from_iter(summary.ddl_text().into_iter().chain(counts)).join(", ");
    let database =
        summary.database.as_ref().map(|name| format!(" (database {name})")).unwrap_or_default();
    let colon = if parts.is_empty() { "" } else { ": " };
    let mut text = format!("{}{database}{colon}{parts}", table_name(summary));
    shorten(&mut text, MAX_CHARACTERS);
    escape::text(&text).into_owned()
}
