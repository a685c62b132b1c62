//! Reads the rows that the survey has found and judged.

use std::ops::Range;

use rustc_hash::FxHashSet;

use crate::engines::sqlite::pages::btree::Node;
use crate::engines::sqlite::pages::pager::Pager;
use crate::engines::sqlite::pages::record::{Record, Value};
use crate::engines::sqlite::rows::table::{Table, parse};
use crate::error::{Error, ErrorKind, Result};

pub struct SavedRow<'a> {
    /// The table that it goes to.
    pub table: &'a Table,
    pub rowid: Option<i64>,
    /// One for each of [`Table::columns`]. `None` for a default that only SQLite can work out.
    pub values: &'a [Option<Value<'a>>],
    pub is_assumed: bool,
}

/// Some of the rows of a table, by where they are.
#[derive(Default)]
pub struct RowSet {
    pub pages: Vec<u32>,
    /// The cells of those pages that are not among the rows.
    pub skipped: FxHashSet<(u32, usize)>,
    pub count: u64,
    /// The most bytes that the rows of one page have, with their overflow pages.
    pub heaviest_page: u64,
}

impl RowSet {
    pub fn all(&self) -> Range<usize> {
        0..self.pages.len()
    }

    /// Visits the rowid and record of each row on the pages at `places`.
    pub fn for_each_record(
        &self,
        pager: &Pager,
        places: Range<usize>,
        mut visit: impl FnMut(i64, Record<'_>) -> Result<()>,
    ) -> Result<()> {
        let mut fields = Vec::new();
        for &number in &self.pages[places] {
            let page = pager.read(number)?.map_err(|_| changed(number))?;
            let node = Node::parse(number, &page).ok_or_else(|| changed(number))?;
            for (_, cell) in
                node.cells().enumerate().filter(|(at, _)| !self.skipped.contains(&(number, *at)))
            {
                let cell = cell.ok_or_else(|| changed(number))?;
                let payload = pager.own_payload(&cell)?;
                let record = payload.as_ref().and_then(|it| parse(it, usize::MAX, &mut fields));
                visit(cell.rowid, record.ok_or_else(|| changed(number))?)?;
            }
        }
        Ok(())
    }

    /// As [`Self::for_each_record`], as rows of `table` that are certain.
    pub fn for_each_row(
        &self,
        (pager, table): (&Pager, &Table),
        places: Range<usize>,
        mut visit: impl FnMut(&SavedRow<'_>) -> Result<()>,
    ) -> Result<()> {
        let width = table.columns().count();
        self.for_each_record(pager, places, |rowid, record| {
            let mut values = Vec::with_capacity(width);
            table.values(rowid, record).for_each(|value| values.push(value));
            visit(&SavedRow {
                table,
                rowid: table.has_rowids.then_some(rowid),
                values: &values,
                is_assumed: false,
            })
        })
    }
}

fn changed(page: u32) -> Error {
    let message = format!("page {page} could be read at first, and then no more");
    let advice = "Stop the program that writes to the database. If the disk is failing, copy the file with ddrescue, and use the copy.";
    Error::new(ErrorKind::Io, message, advice)
}
