//! Notices ids that were given out again. Without AUTOINCREMENT, SQLite does that once the rows at
//! the end of a table are deleted, and the new rows then look like updates of the old.

use std::cell::Cell;

use crate::engines::sqlite::pages::record::Value;
use crate::engines::sqlite::rows::codes::REUSED_KEYS;
use crate::engines::sqlite::rows::diff::Difference;
use crate::engines::sqlite::rows::schema::TablePair;
use crate::engines::sqlite::rows::table::parse;
use crate::record::Finding;
use crate::words;

/// It must see the rows in the order of their rowids.
pub struct Reuse {
    is_possible: bool,
    /// Since the last row that is still itself: how many have mostly other values, and how many are gone.
    replaced: Cell<u64>,
    deleted: Cell<u64>,
}

impl Reuse {
    pub fn new(pair: &TablePair) -> Self {
        let mut definitions = pair.tables().map(|table| table.definition.as_ref());
        let is_possible = definitions
            .all(|it| it.is_some_and(|it| it.rowid_alias.is_some() && !it.is_autoincrement));
        Self { is_possible, replaced: Cell::new(0), deleted: Cell::new(0) }
    }

    pub fn keep(&self) {
        self.replaced.set(0);
        self.deleted.set(0);
    }

    pub fn take(&self, difference: Difference<'_>) {
        match (difference.old.filter(|_| self.is_possible), difference.new) {
            (None, _) => {}
            (Some(_), None) => self.deleted.update(|count| count + 1),
            (Some(old), Some(new)) if is_mostly_other(old.payload, new.payload) => {
                self.replaced.update(|count| count + 1)
            }
            (Some(_), Some(_)) => self.keep(),
        }
    }

    pub fn warning(&self, table: &str) -> Option<Finding> {
        let rows = words::count(self.replaced.get(), "row");
        (self.replaced.get() > 0 && self.replaced.get() + self.deleted.get() > 1).then(|| {
            REUSED_KEYS.says(format!(
                "the ids of {rows} at the end of {table} may have been given to new rows"
            ))
        })
    }
}

fn is_mostly_other(old: &[u8], new: &[u8]) -> bool {
    let [mut old_fields, mut new_fields] = [Vec::new(), Vec::new()];
    let records =
        parse(old, usize::MAX, &mut old_fields).zip(parse(new, usize::MAX, &mut new_fields));
    records.is_some_and(|(old, new)| {
        let set = (0..old.field_count()).filter(|&field| old.value(field) != Some(Value::Null));
        2 * set.clone().filter(|&field| old.value(field) != new.value(field)).count() > set.count()
    })
}
