//! Which table a stale page belonged to. The state that it was part of is gone, so this goes by
//! the shape of its records, and by its ties to the tables of today.

use std::ops::RangeInclusive;
use std::rc::Rc;

use rustc_hash::FxHashMap;

use super::{Content, MAX_FIELDS, StalePage};
use crate::format::sqlite::pages::record::Value;
use crate::format::sqlite::pages::schema::{Dialect, Row};
use crate::format::sqlite::rows::MAX_DEPTH;
use crate::format::sqlite::rows::cursor::Entry;
use crate::format::sqlite::rows::schema::Schema;
use crate::format::sqlite::rows::table::{Table, parse};

pub struct Owners {
    dialect: Dialect,
    /// Those of the states, then those that only stale pages of the schema define.
    tables: Vec<Rc<Table>>,
    /// For a run and a page, the stale interior page that points to it; `None` if several do.
    parents: FxHashMap<(u32, u32), Option<u32>>,
    /// For each page with a stale image, the table that has it now and the rowids on it.
    present: FxHashMap<u32, Option<(Rc<Table>, RangeInclusive<i64>)>>,
}

impl Owners {
    pub fn new<'a>(schemas: impl Iterator<Item = &'a Schema>, dialect: Dialect) -> Self {
        let (parents, present) = Default::default();
        let mut owners = Self { dialect, tables: Vec::new(), parents, present };
        schemas.flat_map(|schema| schema.tables.values()).for_each(|it| owners.add_table(&it.row));
        owners
    }

    fn add_table(&mut self, row: &Row) {
        if !self.tables.iter().any(|table| *table.row == *row) {
            self.tables.push(Rc::new(Table::new(Rc::new(row.clone()), self.dialect)));
        }
    }

    fn schema_row(&self, payload: &[u8]) -> Option<Row> {
        let row =
            Row::parse(payload, payload.len() as u64, self.dialect.encoding, &mut Vec::new())?;
        let is_create =
            row.sql.as_ref().is_none_or(|sql| sql.is_empty() || sql.starts_with("CREATE "));
        let is_kind = ["table", "index", "view", "trigger"].iter().any(|kind| row.is(kind));
        (is_create && is_kind).then_some(row)
    }

    pub fn is_of_schema(&self, content: &Content) -> bool {
        content.has_rowids
            && content.rows.iter().all(|(_, payload)| self.schema_row(payload).is_some())
    }

    pub fn note_stale_page(&mut self, stale: &StalePage, content: &Content) {
        self.present.insert(stale.page, None);
        for &child in &content.children {
            let parent = self.parents.entry((stale.run, child)).or_insert(Some(stale.page));
            parent.take_if(|&mut parent| parent != stale.page);
        }
        if self.is_of_schema(content) {
            for (_, payload) in &content.rows {
                let row = self.schema_row(payload).filter(|row| row.is("table") && row.has_tree());
                row.inspect(|row| self.add_table(row));
            }
        }
    }

    pub fn note_present_row(&mut self, table: &Rc<Table>, entry: Entry<'_>) {
        match self.present.get_mut(&entry.page) {
            Some(Some((owner, rowids))) if owner.row == table.row => {
                *rowids = entry.rowid.min(*rowids.start())..=entry.rowid.max(*rowids.end());
            }
            Some(present) => *present = Some((table.clone(), entry.rowid..=entry.rowid)),
            None => {}
        }
    }

    /// `sharer` is a table that still holds one of the page's rows.
    pub fn of(
        &self,
        stale: &StalePage,
        content: &Content,
        sharer: Option<&Rc<Table>>,
    ) -> Option<&Rc<Table>> {
        let fitting = self.tables.iter().filter_map(|table| Some((table, fit(table, content)?)));
        let mut fitting: Vec<_> = fitting.collect();
        fitting.sort_by_key(|&(_, fit)| fit);
        let only = |test: &dyn Fn(&Table, Fit) -> bool| {
            let mut passing = fitting.iter().filter(|(table, fit)| test(table, *fit));
            let &(first, _) = passing.next()?;
            passing.all(|(other, _)| other.name() == first.name()).then_some(first)
        };
        let named = |other: &Rc<Table>| only(&|table, _| table.name() == other.name());

        let parent = |&page: &u32| *self.parents.get(&(stale.run, page))?;
        let top = std::iter::successors(Some(stale.page), parent).take(MAX_DEPTH).last();
        let by_root = only(&|table, _| Some(table.row.root) == top);
        let by_place = || {
            let ((table, now), then) =
                (self.present.get(&stale.page)?.as_ref()?, content.rowids()?);
            named(table).filter(|_| now.start() <= then.end() && then.start() <= now.end())
        };
        let by_shape = || only(&|_, fit| fit == Fit::Exact).filter(|_| content.has_rowids);
        by_root.or_else(by_place).or_else(|| named(sharer?)).or_else(by_shape)
    }
}

#[derive(Debug, Clone, Copy, PartialEq, Eq, PartialOrd, Ord)]
enum Fit {
    Exact,
    /// Some records are short, as those from before an ADD COLUMN are.
    Short,
}

/// `None` if `table` could not have stored these rows.
fn fit(table: &Table, content: &Content) -> Option<Fit> {
    let definition =
        table.definition.as_ref().filter(|_| table.has_rowids == content.has_rowids)?;
    let (mut fields, mut fit) = (Vec::new(), Fit::Exact);
    for (_, payload) in &content.rows {
        let record = parse(payload, MAX_FIELDS, &mut fields)?;
        for field in 0..record.field_count() {
            let (&place, value) = (definition.stored.get(field)?, record.value(field)?);
            let is_admitted = match definition.rowid_alias == Some(place) {
                true => value == Value::Null,
                false => definition.columns[place].admits(value, table.dialect.encoding),
            };
            is_admitted.then_some(())?;
        }
        if record.field_count() < definition.stored.len() {
            fit = Fit::Short;
        }
    }
    Some(fit)
}
