//! Which column of a table in the backup became which in the database.

use std::cmp::Ordering;
use std::ops::Range;
use std::sync::Arc;

use crate::engines::sqlite::pages::record::{self, Field};
use crate::engines::sqlite::pages::schema::Column;
use crate::engines::sqlite::rows::diff::Difference;
use crate::engines::sqlite::rows::history::Known;
use crate::engines::sqlite::rows::table::{Table, decoded, default_of};
use crate::rows::{self, Op, Query, Row, RowChange, Value};
use crate::words;

const NO_VALUE: &str = "the backup lacks a column, and walmend cannot work out a default for it";

pub struct ColumnMap<'a> {
    pub tables: [&'a Table; 2],
    pub columns: [Vec<&'a Column>; 2],
    /// For each new column, the old one that it was.
    pub sources: Vec<Option<usize>>,
}

impl<'a> ColumnMap<'a> {
    /// Columns go by their names. The others count as renamed if they stand between the same
    /// neighbours, and have the same affinities.
    pub fn new(tables: [&'a Table; 2]) -> Self {
        let columns = tables.map(|table| Vec::from_iter(table.columns().map(|(_, it)| it)));
        let [old, new] = &columns;
        let place = |among: &[&Column], column: &Column| {
            among.iter().position(|it| it.name.eq_ignore_ascii_case(&column.name))
        };
        let mut sources = Vec::from_iter(new.iter().map(|column| place(old, column)));
        let heirs = Vec::from_iter(old.iter().map(|column| place(new, column)));
        let (mut from, mut to) = (0, 0);
        for run in heirs.chunk_by(|one, next| one.is_none() && next.is_none()) {
            if let Some(heir) = run[0] {
                to = heir + 1;
            } else {
                let free = sources[to..].iter().take_while(|it| it.is_none()).count();
                let is_last = to + free == new.len();
                let found = renamed(&old[from..from + run.len()], &new[to..to + free], is_last);
                sources[to..].iter_mut().zip(found).for_each(|(it, was)| *it = Some(from + was));
            }
            from += run.len();
        }
        Self { tables, columns, sources }
    }

    /// Each column that both have, by its old and its new place.
    pub fn shared(&self) -> impl Iterator<Item = [usize; 2]> {
        self.sources.iter().enumerate().filter_map(|(new, &old)| Some([old?, new]))
    }

    /// The place of the INTEGER PRIMARY KEY on each side.
    pub fn aliases(&self) -> [Option<usize>; 2] {
        self.tables.map(|it| it.columns().position(|(place, _)| it.rowid_alias() == Some(place)))
    }

    /// What happens to a row that is fitted to the new columns, as clauses.
    pub fn assumptions(&self) -> Vec<String> {
        let [old, new] = &self.columns;
        let names = self.shared().map(|[was, is]| (&old[was].name, &new[is].name));
        let renamed = names.filter(|(was, is)| !was.eq_ignore_ascii_case(is));
        let mut clauses =
            Vec::from_iter(renamed.map(|(was, is)| format!("{was} is taken for {is}")));
        let lost = (0..old.len()).filter(|&place| !self.sources.contains(&Some(place)));
        let lost = Vec::from_iter(lost.map(|place| &old[place].name));
        let added = new.iter().zip(&self.sources).filter(|(_, source)| source.is_none());
        let added = Vec::from_iter(added.map(|(column, _)| &column.name));
        for (lead, names) in [("nothing is kept of", lost), ("a default stands in for", added)] {
            clauses.extend((!names.is_empty()).then(|| format!("{lead} {}", words::list(names))));
        }
        clauses
    }

    /// `difference`, with both sides in the new columns. `None` if they are then the same.
    pub fn change<'r>(
        &'r self,
        difference: Difference<'r>,
        listed: &'r Arc<rows::Table>,
        query: &Query,
        [old_fields, new_fields]: &'r mut [Vec<Field>; 2],
    ) -> Known<Option<RowChange<'r>>> {
        let [old_table, new_table] = self.tables;
        let old = difference.old.map(|entry| old_table.read(entry, old_fields)).transpose()?;
        let new = difference.new.map(|entry| new_table.read(entry, new_fields)).transpose()?;
        let after = new.as_ref().map(|row| new_table.named(row));
        let before = old.as_ref().map(|row| {
            let values = self.sources.iter().enumerate().map(|(place, source)| match *source {
                Some(source) => decoded(row.values[source], old_table.dialect.encoding),
                None => self.stand_in(place, after.as_ref(), query),
            });
            Row { table: &new_table.shared, values: values.collect() }
        });
        let is_same = |old: &Row<'_>, new: &Row<'_>| {
            old.values.iter().zip(&new.values).all(|(old, new)| old.is_same(new))
        };
        let op = match (&before, &after) {
            _ if !difference.is_certain => return Ok(None),
            (Some(before), Some(after)) if is_same(before, after) => return Ok(None),
            (Some(_), Some(_)) => Op::Update,
            (Some(_), None) => Op::Delete,
            (None, _) => Op::Insert,
        };
        let counted = RowChange::counted(listed, op, 1);
        let rowid = new.or(old).and_then(|row| row.rowid);
        Ok(Some(if query.with_values {
            RowChange { rowid, before, after, ..counted }
        } else {
            counted
        }))
    }

    /// The old value of a column that the backup lacks. `now` is the row as it is, if it still is.
    fn stand_in(&self, place: usize, now: Option<&Row<'a>>, query: &Query) -> Value<'a> {
        let column = self.columns[1][place];
        let is_computed = column.is_generated || self.aliases()[1] == Some(place);
        let default = default_of(column).filter(|_| !is_computed);
        let is_refused = column.is_not_null && default == Some(record::Value::Null);
        match (default.filter(|_| !is_refused), now) {
            (Some(default), _) => decoded(default, self.tables[1].dialect.encoding),
            (None, Some(now)) => now.values[place].clone(),
            // An INSERT that leaves the column out has SQLite work its value out.
            (None, None) if query.is_for_script && !is_refused => Value::Omitted,
            (None, None) => Value::Unknown(NO_VALUE.into()),
        }
    }
}

/// Of the unmatched columns between two neighbours, the places in `old` of those that `new` begins with.
/// ADD COLUMN puts a column behind the last, so only there can one of `new` be expected to be new.
fn renamed(old: &[&Column], new: &[&Column], is_last: bool) -> Range<usize> {
    let is_alike = |(old, new): (&&Column, &&Column)| old.affinity == new.affinity;
    match (old.len().cmp(&new.len()), is_last, new) {
        (Ordering::Equal, ..) | (Ordering::Less, true, _) if old.iter().zip(new).all(is_alike) => {
            0..old.len()
        }
        // The others were dropped.
        (Ordering::Greater, false, [heir]) => {
            let alike = Vec::from_iter((0..old.len()).filter(|&it| is_alike((&old[it], heir))));
            if let [only] = alike[..] { only..only + 1 } else { 0..0 }
        }
        _ => 0..0,
    }
}
