//! Takes lost rows from an older copy of the database, by their keys.

use super::catalog::Catalog;
use super::indexes::Indexes;
use super::key::hole_of;
use super::page::{Claims, key_of};
use super::survey::Surveyed;
use super::tree::TreeWalk;
use crate::engines::sqlite::pages::freelist::Freelist;
use crate::engines::sqlite::pages::pager::Pager;
use crate::engines::sqlite::pages::record::Value;
use crate::engines::sqlite::rows::table::{Table, default_of};
use crate::error::Result;

pub struct Backup {
    pub pager: Pager,
    pub catalog: Catalog,
}

impl Backup {
    pub fn read(pager: Pager) -> Result<Self> {
        let catalog =
            Catalog::read(&pager, &mut Claims::new(&pager, None), &Freelist::read(&pager)?)?;
        Ok(Self { pager, catalog })
    }

    /// Visits the hole, rowid and values of each row whose key lies in a hole, unless an index shows
    /// that it was deleted since. Says whether the backup has such a table.
    pub fn for_each_lost_row(
        &self,
        surveyed: &Surveyed,
        mut visit: impl FnMut(usize, i64, &[Option<Value<'_>>]) -> Result<()>,
    ) -> Result<bool> {
        let (Surveyed { table, indexes, found, .. }, pager) = (surveyed, &self.pager);
        let mut tables = self.catalog.rows.iter().filter(|row| row.is("table") && row.has_tree());
        let row = tables.find(|row| row.name.eq_ignore_ascii_case(table.name()));
        let old = row.map(|row| Table::new(row.clone(), pager.geometry.dialect));
        let Some(old) =
            old.filter(|old| old.definition.is_some() && old.key_names() == table.key_names())
        else {
            return Ok(false);
        };
        let (claims, no_indexes) = (&mut Claims::new(pager, None), &mut Indexes::default());
        let rows = TreeWalk::run(pager, claims, (&old, no_indexes), old.row.root)?.rows;
        let places = places_in(&old, table);
        rows.for_each_record(pager, rows.all(), |rowid, record| {
            let key = key_of(&old, rowid, record);
            let was_live =
                |_: &usize| indexes.witness.as_ref().is_none_or(|it| it.lacks(&key, table));
            let Some(hole) = hole_of(&found.holes, &key, table).filter(was_live) else {
                return Ok(());
            };
            let old_values = Vec::from_iter(old.values(rowid, record));
            let values = table
                .columns()
                .zip(&places)
                .map(|((_, it), place)| place.map_or(default_of(it), |at| old_values[at]));
            visit(hole, rowid, &Vec::from_iter(values))
        })?;
        Ok(true)
    }
}

/// For each column of `new`, its place in `old`.
fn places_in(old: &Table, new: &Table) -> Vec<Option<usize>> {
    let place_of = |table: &Table, name: &str| {
        table.columns().position(|(_, it)| it.name.eq_ignore_ascii_case(name))
    };
    // A column that only has another name stands where the backup has one that is now gone.
    let renamed =
        |at| old.columns().nth(at).filter(|(_, it)| place_of(new, &it.name).is_none()).map(|_| at);
    new.columns()
        .enumerate()
        .map(|(at, (_, it))| place_of(old, &it.name).or_else(|| renamed(at)))
        .collect()
}
