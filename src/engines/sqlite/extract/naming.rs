//! Gives the trees that have lost their definitions those of a backup.
//!
//! A backup's root pages prove nothing: VACUUM INTO and a dump give each table another. So a tree goes
//! to the table in which the backup has its rows, and by its shape only where there are none.

use std::sync::Arc;

use super::backup::Backup;
use super::survey::{Survey, Surveyed};
use super::tree::LOST_ROOT;
use crate::engines::sqlite::pages::btree::{Coverage, sound_node};
use crate::engines::sqlite::pages::pager::Pager;
use crate::engines::sqlite::pages::record::Value;
use crate::engines::sqlite::pages::schema::{SchemaRow, end_of_columns};
use crate::engines::sqlite::rows::finder::Finder;
use crate::engines::sqlite::rows::table::{Fit, Table, parse};
use crate::error::Result;

/// How many pages of a tree are compared with the backup.
const SAMPLE: usize = 8;

/// What speaks for a tree being one table's.
#[derive(Debug, Clone, Copy, Default, PartialEq, Eq, PartialOrd, Ord)]
struct Likeness {
    /// How many values it has in rows that are mostly as the backup has them.
    shared_values: u64,
    has_same_root: bool,
}

/// The backup's definitions that the database lacks, with the root pages that their trees have now.
pub fn lost_definitions(survey: &Survey, backup: &Backup) -> Result<Vec<SchemaRow>> {
    let lacking = backup.catalog.rows.iter().filter(|row| !survey.catalog.defines(row));
    let (tables, others): (Vec<_>, Vec<_>) =
        lacking.partition(|row| row.is("table") && row.has_tree());
    let tables = Vec::from_iter(
        tables.into_iter().map(|row| Table::new(Arc::clone(row), backup.pager.geometry.dialect)),
    );
    let (mut claims, mut finder) = (vec![Vec::new(); tables.len()], Finder::new(&backup.pager));
    for tree in survey.tables.iter().filter(|it| !survey.catalog.has_name(it.table.name())) {
        let mut fitting = Vec::new();
        for (place, table) in tables.iter().enumerate() {
            fitting
                .extend(likeness(&survey.pager, tree, table, &mut finder)?.map(|it| (it, place)));
        }
        let best =
            fitting.iter().max().filter(|(it, _)| *it > Likeness::default() || fitting.len() == 1);
        best.into_iter().for_each(|&(likeness, place)| claims[place].push((likeness, tree)));
    }
    let mut rows = Vec::new();
    for (table, claims) in tables.iter().zip(claims) {
        let sharers = Vec::from_iter(claims.iter().filter(|(it, _)| it.shared_values > 0));
        let tree = match (&sharers[..], &claims[..]) {
            (&[only], _) | ([], [only]) => Some(only),
            // Several trees are the parts of one whose root is lost, or all but one are other tables.
            _ => claims
                .iter()
                .find(|(it, _)| it.has_same_root && (it.shared_values > 0 || sharers.is_empty())),
        };
        rows.push(match tree {
            Some((_, tree)) => widened(table, tree),
            None if is_empty_at(&survey.pager, table)? => SchemaRow::clone(&table.row),
            None => SchemaRow { root: LOST_ROOT, ..SchemaRow::clone(&table.row) },
        });
    }
    // An index is built anew, so its tree is not looked for.
    let root = |row: &SchemaRow| if row.has_tree() { LOST_ROOT } else { 0 };
    rows.extend(
        others.into_iter().map(|row| SchemaRow { root: root(row), ..SchemaRow::clone(row) }),
    );
    Ok(rows)
}

/// `None` if `tree` cannot be `table`, even with columns added since.
fn likeness(
    pager: &Pager,
    tree: &Surveyed,
    table: &Table,
    finder: &mut Finder<'_>,
) -> Result<Option<Likeness>> {
    if tree.table.has_rowids != table.has_rowids {
        return Ok(None);
    }
    let (rows, width) = (&tree.found.rows, table.columns().count());
    let (mut shared_values, mut fits, mut fields) = (0, true, Vec::new());
    for place in rows.all().step_by(rows.pages.len().div_ceil(SAMPLE).max(1)) {
        rows.for_each_record(pager, place..place + 1, |rowid, record| {
            fits &= table.fit(record.first(width)).is_some_and(|fit| fit <= Fit::WrongNull);
            let old = if fits { finder.find(table, rowid, record.bytes())? } else { None };
            let Some(old) = old.as_ref().and_then(|old| parse(old, width, &mut fields)) else {
                return Ok(());
            };
            let set = (0..old.field_count()).filter(|&field| old.value(field) != Some(Value::Null));
            let same = set.clone().filter(|&field| old.value(field) == record.value(field)).count();
            shared_values += if 2 * same >= set.count() { same as u64 } else { 0 };
            Ok(())
        })?;
    }
    // Only its rows can show that a wider tree is this table.
    let is_possible = fits && (tree.found.width <= width || shared_values > 0);
    Ok(is_possible
        .then_some(Likeness { shared_values, has_same_root: tree.root == table.row.root }))
}

/// The definition of `table` for `tree`, with a column for each value that its rows have gained.
fn widened(table: &Table, tree: &Surveyed) -> SchemaRow {
    let mut row = SchemaRow { root: tree.root, ..SchemaRow::clone(&table.row) };
    let added = (table.columns().count()..tree.found.width)
        .map(|place| format!(", added_column_{}", place + 1));
    if let Some(sql) = &mut row.sql
        && let Some(end) = end_of_columns(sql)
    {
        sql.insert_str(end, &String::from_iter(added));
    }
    row
}

/// Whether the page that was its root in the backup is the root of an empty tree.
fn is_empty_at(pager: &Pager, table: &Table) -> Result<bool> {
    let page = pager.read(table.row.root)?.ok();
    let node =
        page.as_ref().and_then(|it| sound_node(table.row.root, it, &mut Coverage::default()));
    Ok(node.is_some_and(|it| {
        it.is_empty() && it.right_child().is_none() && it.is_table() == table.has_rowids
    }))
}
