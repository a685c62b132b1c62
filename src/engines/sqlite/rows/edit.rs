//! Turns the differences between two trees into inserts, updates and deletes.

use super::cursor::Entry;
use super::diff::Difference;
use super::history::{History, Known, Unknown};
use super::listed::Listed;
use super::schema::{Likeness, TablePair};
use super::table::{Table, TableRow, default_of, is_same};
use crate::engines::sqlite::pages::record::Field;
use crate::engines::sqlite::starting_state::Reported;
use crate::error::Result;
use crate::rows::{Event, Op, Query, RowChange};

pub type Push<'a> = &'a mut dyn FnMut(Event<'_>) -> Result<()>;

/// Reads the differences of one table in one transaction.
pub struct EditReader<'a> {
    pair: &'a TablePair,
    listed: &'a Listed,
    with_values: bool,
    /// The transaction is half written, so a row that is missing may only be on its way to another page.
    is_half_written: bool,
    /// Whether a row on the new side is surely a row of this table.
    trusts_new_rows: bool,
    reported: Reported,
    /// Set if no difference is certain.
    doubt: Option<Unknown>,
    /// Why differences have been left out.
    pub unknown: Option<Unknown>,
    pub has_found_rows: bool,
    fields: [Vec<Field>; 2],
}

impl<'a> EditReader<'a> {
    /// `is_sole_table` says that no other table changed, so that no page passed between tables.
    pub fn new(
        pair: &'a TablePair,
        listed: &'a Listed,
        query: &Query,
        history: &History,
        is_sole_table: bool,
        doubt: Option<Unknown>,
    ) -> Self {
        let is_half_written = history.half_written_after.is_some();
        let has_rowids = pair.tables().all(|table| table.has_rowids);
        Self {
            pair,
            listed,
            with_values: query.with_values,
            is_half_written,
            trusts_new_rows: !is_half_written || (is_sole_table && has_rowids),
            reported: history.reported(query),
            doubt,
            unknown: is_half_written.then_some(Unknown::Unfinished).or(doubt),
            has_found_rows: false,
            fields: Default::default(),
        }
    }

    pub fn take(&mut self, difference: Difference<'_>, push: Push<'_>) -> Result<()> {
        let (pair, [old_fields, new_fields]) = (self.pair, &mut self.fields);
        let before = read(pair.old.as_deref(), difference.old, old_fields);
        let after = read(pair.new.as_deref(), difference.new, new_fields);
        let (before, mut after) = match (before, after) {
            (Ok(before), Ok(after)) => (before, after),
            (Err(why), _) | (_, Err(why)) => {
                self.unknown.get_or_insert(why);
                return Ok(());
            }
        };
        let is_certain = difference.is_certain && self.doubt.is_none();
        let op = match (&before, &after) {
            (Some(before), Some(after)) if is_unchanged(pair, before, after) => return Ok(()),
            (Some(_), Some(_)) if is_certain && self.trusts_new_rows => Op::Update,
            (None, Some(_)) if is_certain && self.trusts_new_rows => Op::Insert,
            (Some(_), _) if self.is_half_written => Op::Found,
            (Some(_), None) if is_certain => Op::Delete,
            _ => return Ok(()),
        };
        if self.reported == Reported::Deletions && matches!(op, Op::Insert | Op::Update) {
            self.unknown.get_or_insert(Unknown::UnprovenDatabase);
            return Ok(());
        }
        after.take_if(|_| op == Op::Found);
        self.has_found_rows |= op == Op::Found;
        let mut change = RowChange::counted(&self.listed.table, op, 1);
        if self.with_values {
            change.rowid = after.as_ref().or(before.as_ref()).and_then(|row| row.rowid);
            change.before = pair.old.as_ref().zip(before).map(|(table, row)| table.named(&row));
            change.after = pair.new.as_ref().zip(after).map(|(table, row)| table.named(&row));
            let sides = change.before.iter_mut().chain(&mut change.after);
            sides
                .filter(|_| self.listed.names_columns)
                .for_each(|row| row.table = &self.listed.table);
        }
        push(Event::Row(&change))
    }
}

fn read<'a>(
    table: Option<&'a Table>,
    entry: Option<Entry<'a>>,
    fields: &'a mut Vec<Field>,
) -> Known<Option<TableRow<'a>>> {
    table.zip(entry).map(|(table, entry)| table.read(entry, fields)).transpose()
}

/// A record can be rewritten with the same values, and with the default of a column that is new.
fn is_unchanged(pair: &TablePair, before: &TableRow<'_>, after: &TableRow<'_>) -> bool {
    let added = pair.new.iter().flat_map(|table| table.columns()).skip(before.values.len());
    let old_values =
        before.values.iter().copied().map(Some).chain(added.map(|it| default_of(it.1)));
    pair.likeness == Likeness::Layout
        && old_values.zip(&after.values).all(|(old, &new)| old.is_some_and(|old| is_same(old, new)))
}
