//! The second pass: reads the rows that the survey found, fills holes from a backup, and keeps the account.

use std::cell::OnceCell;

use rustc_hash::FxHashSet;

use super::catalog::Catalog;
use super::indexes::{Agreement, Indexes};
use super::key::{Bounds, Hole, Key, hole_of};
use super::page::{Claims, key_of};
use super::survey::{Survey, Surveyed};
use super::tree::{RowSet, TreeWalk};
use crate::engines::sqlite::pages::btree::Node;
use crate::engines::sqlite::pages::compare::hash_as_key;
use crate::engines::sqlite::pages::freelist::Freelist;
use crate::engines::sqlite::pages::pager::Pager;
use crate::engines::sqlite::pages::record::Value;
use crate::engines::sqlite::pages::schema::{KeyColumn, Origin};
use crate::engines::sqlite::rows::table::{Table, default_of, parse};
use crate::error::{Error, ErrorKind, Result};
use crate::rows::{KeyRange, RangeStatus, TableAccount};
use crate::words;

/// How many keys are remembered, at up to 18 bytes each. Beyond that, SQLite reports a duplicate itself.
const MAX_KEYS: usize = 7_000_000;

pub struct SavedRow<'a> {
    /// The table that it goes to.
    pub table: &'a Table,
    pub rowid: Option<i64>,
    /// One for each of [`Table::columns`]. `None` for a default that only SQLite can work out.
    pub values: &'a [Option<Value<'a>>],
    pub is_assumed: bool,
}

pub enum Saved<'a> {
    /// The table for the rows that break a constraint. It comes before the first of them.
    Table(&'a Table),
    Row(SavedRow<'a>),
}

pub type Visit<'a> = &'a mut dyn FnMut(Saved<'_>) -> Result<()>;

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
}

/// Visits the rowid and payload of each row. The survey has read them all before.
pub fn for_each_cell(
    pager: &Pager,
    rows: &RowSet,
    mut visit: impl FnMut(i64, &[u8]) -> Result<()>,
) -> Result<()> {
    let changed = |page| {
        let message = format!("page {page} could be read at first, and then no more");
        let advice = "Stop the program that writes to the database. If the disk is failing, copy the file with ddrescue, and use the copy.";
        Error::new(ErrorKind::Io, message, advice)
    };
    for &number in &rows.pages {
        let page = pager.read(number)?.map_err(|_| changed(number))?;
        let node = Node::parse(number, &page).ok_or_else(|| changed(number))?;
        for (at, cell) in node.cells().enumerate() {
            if rows.skipped.contains(&(number, at)) {
                continue;
            }
            let cell = cell.ok_or_else(|| changed(number))?;
            let payload = pager.own_payload(&cell)?;
            visit(cell.rowid, &payload.ok_or_else(|| changed(number))?)?;
        }
    }
    Ok(())
}

/// Passes on the rows of one table, but for those that the new table would refuse.
struct Gate<'a> {
    table: &'a Table,
    catalog: &'a Catalog,
    checks_columns: bool,
    /// The unique keys that two rows may share.
    keys: Vec<&'a [KeyColumn]>,
    seen: FxHashSet<u64>,
    rejects: OnceCell<Table>,
    rejected: u64,
    account: TableAccount,
    visit: Visit<'a>,
}

impl Gate<'_> {
    /// Says whether the row went into its table.
    fn pass(&mut self, rowid: i64, values: &[Option<Value<'_>>], is_assumed: bool) -> Result<bool> {
        let (table, encoding) = (self.table, self.table.dialect.encoding);
        let is_misfit = (self.checks_columns || is_assumed)
            && table
                .columns()
                .zip(values)
                .any(|((_, it), value)| value.is_some_and(|value| !it.admits(value, encoding)));
        let is_admitted = !is_misfit && self.is_unique(rowid, values);
        let row = SavedRow { table, rowid: table.has_rowids.then_some(rowid), values, is_assumed };
        match (is_admitted, is_assumed) {
            (true, false) => self.account.saved += 1,
            (true, true) => self.account.assumed += 1,
            (false, true) => return Ok(false),
            (false, false) => {
                let rejects = self.rejects.get_or_init(|| {
                    let name = self.catalog.unused_name(format!("{}_rejected", table.name()));
                    let columns = table.columns().map(|(_, column)| column.name.clone());
                    Table::untyped(&name, columns, table.has_rowids, table.dialect)
                });
                self.rejected += 1;
                if self.rejected == 1 {
                    (self.visit)(Saved::Table(rejects))?;
                }
                return (self.visit)(Saved::Row(SavedRow { table: rejects, ..row }))
                    .map(|()| false);
            }
        }
        (self.visit)(Saved::Row(row)).map(|()| true)
    }

    fn is_unique(&mut self, rowid: i64, values: &[Option<Value<'_>>]) -> bool {
        let hash = |(number, key): (usize, &&[KeyColumn])| {
            key.iter().try_fold(number as u64, |hash, part| {
                let value = match part.origin {
                    Origin::Column(place) => {
                        values[self.table.columns().position(|it| it.0 == place)?]?
                    }
                    Origin::Rowid => Value::Integer(rowid),
                    Origin::Expression => return None,
                };
                hash_as_key(hash, value, part.collation, self.table.dialect.encoding)
            })
        };
        let hashes = Vec::from_iter(self.keys.iter().enumerate().filter_map(hash));
        let is_unique = !hashes.iter().any(|hash| self.seen.contains(hash));
        if is_unique && self.seen.len() + hashes.len() <= MAX_KEYS {
            self.seen.extend(hashes);
        }
        is_unique
    }
}

/// Visits the rows of one table: those that are certain, and then those that are assumed.
pub fn save(
    survey: &Survey,
    surveyed: &Surveyed,
    backup: Option<&Backup>,
    visit: Visit<'_>,
) -> Result<TableAccount> {
    let Surveyed { table, indexes, found, uncertain, doubts } = surveyed;
    let backup = backup.filter(|_| !found.holes.is_empty());
    let has_uncertain = !uncertain.rows.pages.is_empty();
    let is_vouched_for =
        |agreement| agreement == Agreement::Agrees && backup.is_none() && !has_uncertain;
    let unique =
        indexes.all.iter().filter(|it| it.definition.is_unique && !it.definition.is_partial);
    let unique = unique.filter(|it| !is_vouched_for(it.agreement));
    let mut keys =
        Vec::from_iter(unique.map(|it| &it.definition.columns[..it.definition.declared_len]));
    if has_uncertain {
        keys.push(if table.has_rowids { &[KeyColumn::ROWID] } else { table.primary_key() });
    }
    let account = TableAccount {
        name: table.name().into(),
        key: key_names(table),
        doubts: doubts.clone(),
        ..Default::default()
    };
    let (seen, rejects, rejected) = Default::default();
    let mut gate = Gate {
        table,
        catalog: &survey.catalog,
        checks_columns: found.has_misfits,
        keys,
        seen,
        rejects,
        rejected,
        account,
        visit,
    };

    let (mut fields, mut assumed_in) = (Vec::new(), vec![0u64; found.holes.len()]);
    for (rows, is_assumed) in [(&found.rows, false), (&uncertain.rows, true)] {
        for_each_cell(&survey.pager, rows, |rowid, payload| {
            let Some(record) = parse(payload, usize::MAX, &mut fields) else { return Ok(()) };
            if gate.pass(rowid, &Vec::from_iter(table.values(rowid, record)), is_assumed)?
                && is_assumed
            {
                hole_of(&found.holes, &key_of(table, rowid, record), table)
                    .into_iter()
                    .for_each(|it| assumed_in[it] += 1);
            }
            Ok(())
        })?;
    }
    if gate.account.assumed > 0 {
        let rows = words::count(gate.account.assumed, "row");
        gate.account.doubts.push(format!(
            "orphaned pages gave {rows}, which may be older versions, deleted rows or another table's"
        ));
    }
    if let Some(backup) = backup {
        fill_from(backup, surveyed, &mut gate, &mut assumed_in)?;
    }

    let Gate { mut account, rejects, rejected, .. } = gate;
    account.doubts.extend(rejects.get().map(|rejects| {
        format!(
            "its constraints refuse {}, which went to the table {}",
            words::count(rejected, "row"),
            rejects.name()
        )
    }));
    let range = |bounds: &Bounds, status, rows, reason| {
        let [after, before] =
            [&bounds.after, &bounds.before].map(|it| it.as_ref().map(|key| key.shown(table)));
        KeyRange { status, after, before, rows, reason }
    };
    account.ranges.extend(found.holes.iter().zip(assumed_in).map(
        |(Hole { bounds, cause, rows, .. }, assumed)| match assumed {
            0 => range(bounds, RangeStatus::Lost, *rows, cause.to_string()),
            _ => range(
                bounds,
                RangeStatus::Assumed,
                *rows,
                format!("{cause}; {} assumed", words::count(assumed, "row")),
            ),
        },
    ));
    account.ranges.extend(found.suspects.iter().map(|(bounds, page)| {
        let reason = format!("a blob on page {page} ends in an overflow page of zeros");
        range(bounds, RangeStatus::Suspect, Some(1), reason)
    }));
    Ok(account)
}

fn key_names(table: &Table) -> Vec<String> {
    let name =
        |field| Some(table.columns().find(|(_, it)| it.field == Some(field))?.1.name.clone());
    match table.has_rowids {
        true => vec!["rowid".into()],
        false => (0..table.primary_key().len()).filter_map(name).collect(),
    }
}

/// Takes the backup's rows whose keys lie in a hole, unless an index shows that they were deleted since.
fn fill_from(
    backup: &Backup,
    surveyed: &Surveyed,
    gate: &mut Gate<'_>,
    assumed_in: &mut [u64],
) -> Result<()> {
    let Surveyed { table, indexes, found, .. } = surveyed;
    let Backup { pager, catalog } = backup;
    let row = catalog
        .rows
        .iter()
        .find(|it| it.is("table") && it.has_tree() && it.name.eq_ignore_ascii_case(table.name()));
    let old = row.map(|row| Table::new(row.clone(), pager.geometry.dialect));
    let Some(old) =
        old.filter(|old| old.definition.is_some() && key_names(old) == key_names(table))
    else {
        gate.account.doubts.push("the backup has no table of this name and key".into());
        return Ok(());
    };
    let rows = TreeWalk::run(
        pager,
        &mut Claims::new(pager, None),
        (&old, &mut Indexes::default()),
        old.row.root,
    )?
    .rows;
    let place_of =
        |name: &str| old.columns().position(|(_, it)| it.name.eq_ignore_ascii_case(name));
    // A column that only has another name stands where the backup has one that is now gone.
    let is_gone = |name: &str| table.columns().all(|(_, it)| !it.name.eq_ignore_ascii_case(name));
    let renamed = |at: usize| old.columns().nth(at).filter(|(_, it)| is_gone(&it.name)).map(|_| at);
    let places =
        table.columns().enumerate().map(|(at, (_, it))| place_of(&it.name).or_else(|| renamed(at)));
    let (places, mut fields) = (Vec::from_iter(places), Vec::new());
    for_each_cell(pager, &rows, |rowid, payload| {
        let Some(record) = parse(payload, usize::MAX, &mut fields) else { return Ok(()) };
        let key: Key = key_of(&old, rowid, record);
        let hole = hole_of(&found.holes, &key, table);
        let Some(hole) =
            hole.filter(|_| indexes.witness.as_ref().is_none_or(|it| it.lacks(&key, table)))
        else {
            return Ok(());
        };
        let old_values = Vec::from_iter(old.values(rowid, record));
        let values = table
            .columns()
            .zip(&places)
            .map(|((_, it), place)| place.map_or(default_of(it), |at| old_values[at]));
        assumed_in[hole] += u64::from(gate.pass(rowid, &Vec::from_iter(values), true)?);
        Ok(())
    })
}
