//! The first pass: finds where every table's rows are, before any is written.

use std::cell::RefCell;
use std::sync::Arc;

use rustc_hash::FxHashSet;

use super::backup::Backup;
use super::catalog::Catalog;
use super::indexes::{Agreement, Index, Indexes, WITNESS_BYTES, walk_index};
use super::naming::lost_definitions;
use super::orphans::{Adoption, Stray};
use super::page::{Claims, PageRows};
use super::tree::{Found, TreeWalk};
use crate::engines::sqlite::pages::btree::Node;
use crate::engines::sqlite::pages::freelist::Freelist;
use crate::engines::sqlite::pages::pager::Pager;
use crate::engines::sqlite::pages::schema::{self, Dialect, Object, SchemaRow, check_plain_create};
use crate::engines::sqlite::rows::sql::rows::MAX_COLUMNS;
use crate::engines::sqlite::rows::sql::text::{Name, one_statement};
use crate::engines::sqlite::rows::table::Table;
use crate::error::Result;
use crate::rows::Query;
use crate::words;

pub struct Surveyed {
    pub table: Arc<Table>,
    pub root: u32,
    pub indexes: Indexes,
    pub found: Found,
    /// Rows on pages that may be free, or another table's. An index or the user's word takes them in.
    pub uncertain: Found,
    pub doubts: Vec<String>,
}

pub struct Survey {
    pub pager: Pager,
    pub catalog: Catalog,
    pub tables: Vec<Surveyed>,
    /// How many rows lie on orphans that were left out, although they may be live.
    pub stray_rows: u64,
}

impl Survey {
    pub fn of(pager: Pager, backup: Option<&Backup>, query: &Query) -> Result<Self> {
        let survey = Self::assuming(pager, &[], query)?;
        let Some(backup) = backup.filter(|_| !survey.catalog.is_whole) else { return Ok(survey) };
        let assumed = lost_definitions(&survey, backup)?;
        drop(survey.tables);
        Self::assuming(survey.pager, &assumed, query)
    }

    /// `assumed` are definitions to add to the database's own.
    fn assuming(pager: Pager, assumed: &[SchemaRow], query: &Query) -> Result<Self> {
        let freelist = Freelist::read(&pager)?;
        let mut claims = Claims::new(&pager, None);
        let (mut catalog, mut tables) = walk_all(&pager, &mut claims, &freelist, assumed)?;
        // The first tree to reach a page need not be its owner, so such pages are made orphans.
        let shared = std::mem::take(&mut claims.shared);
        if shared.is_empty() {
            claims.stop_noting_shared();
        } else {
            claims = Claims::new(&pager, Some(shared));
            drop(tables);
            (catalog, tables) = walk_all(&pager, &mut claims, &freelist, assumed)?;
        }
        tables.iter_mut().for_each(|table| table.add_doubts(&freelist));

        let is_schema_whole = catalog.is_whole;
        let mut strays = Adoption {
            pager: &pager,
            claims: &mut claims,
            freelist: &freelist,
            tables: &mut tables,
            is_schema_whole,
        }
        .run()?;
        if query.with_uncertain {
            take_uncertain(&pager, &mut claims, &mut tables, &strays, query)?;
        }
        if query.with_uncertain || !is_schema_whole {
            tables.extend(nameless_tables(&pager, &mut claims, &catalog, &strays)?);
        }
        strays.retain(|stray| stray.rows > 0 && !claims.is_taken(stray.page));
        // If no tree lacks a page, and the freelist lacks enough, then these are its leaves.
        let are_free = tables.iter().all(|table| table.found.holes.is_empty())
            && freelist.unfound.is_none_or(|unfound| strays.len() as u64 <= unfound);
        let may_be_chosen = |stray: &&Stray| {
            stray.tables.is_empty()
                || stray.tables.iter().any(|&it| query.admits_table(tables[it].table.name()))
        };
        let stray_rows =
            strays.iter().filter(|_| !are_free).filter(may_be_chosen).map(|it| it.rows).sum();
        Ok(Self { pager, catalog, tables, stray_rows })
    }
}

fn walk_all(
    pager: &Pager,
    claims: &mut Claims,
    freelist: &Freelist,
    assumed: &[SchemaRow],
) -> Result<(Catalog, Vec<Surveyed>)> {
    pager.begin_pass();
    let mut catalog = Catalog::read(pager, claims, freelist)?;
    catalog.assume(assumed);
    let (mut tables, mut room) = (Vec::new(), WITNESS_BYTES);
    let mut indexes = Vec::from_iter(catalog.rows.iter().filter(|row| row.is("index")));
    for row in catalog.rows.iter().filter(|row| row.is("table") && row.has_tree()) {
        let table = Table::new(row.clone(), pager.geometry.dialect);
        let is_repeatable =
            check_plain_create(row).is_ok() && row.sql.as_deref().and_then(one_statement).is_some();
        if table.definition.is_none() || !is_repeatable {
            let doubt = "its definition is not understood, so its columns are numbered";
            let widest = Table::widest(table.has_rowids, table.dialect);
            tables.push(Surveyed::numbered(pager, claims, (&row.name, row.root), &widest, doubt)?);
            continue;
        }
        let mut own = Indexes::default();
        indexes.retain(|index| {
            let is_own = index.table.eq_ignore_ascii_case(&row.name);
            let parsed = is_own.then(|| index_of(&table, index)).flatten();
            let is_left = parsed.is_none();
            own.all.extend(parsed);
            is_left
        });
        let found = TreeWalk::run(pager, claims, (&table, &mut own), row.root)?;
        own.walk(pager, claims, (&table, &found.holes), &mut room)?;
        let (table, uncertain, doubts) = (Arc::new(table), Found::default(), Vec::new());
        tables.push(Surveyed { table, root: row.root, indexes: own, found, uncertain, doubts });
    }
    for index in indexes {
        walk_index(pager, claims, index.root, &mut |_| true)?;
    }
    Ok((catalog, tables))
}

fn index_of(table: &Table, row: &SchemaRow) -> Option<Index> {
    match schema::objects([&*table.row, row], table.dialect).pop()? {
        Object::Index { index, .. } => Some(Index::new(&row.name, row.root, index, table)),
        _ => None,
    }
}

impl Surveyed {
    /// A tree without a definition. `widest` is a table that any of its rows fits.
    fn numbered(
        pager: &Pager,
        claims: &mut Claims,
        (name, root): (&str, u32),
        widest: &Table,
        doubt: &str,
    ) -> Result<Self> {
        let mut indexes = Indexes::default();
        let found = TreeWalk::run(pager, claims, (widest, &mut indexes), root)?;
        let table =
            Arc::new(Table::numbered(name, found.width.max(1), widest.has_rowids, widest.dialect));
        Ok(Self {
            table,
            root,
            indexes,
            found,
            uncertain: Found::default(),
            doubts: vec![doubt.into()],
        })
    }

    /// Where a table and an index differ, either may be the one that is out of date.
    fn add_doubts(&mut self, freelist: &Freelist) {
        let is_confirmed = self.indexes.all.iter().any(|it| it.agreement == Agreement::Agrees);
        for index in &self.indexes.all {
            let clause = match index.agreement {
                Agreement::HasMoreRows if !is_confirmed => {
                    "lists more rows than the table has, so rows may be missing"
                }
                Agreement::LacksRows if !is_confirmed => {
                    "lists fewer rows than the table has, so a page of either is out of date"
                }
                Agreement::HasOtherValues => {
                    "has other values than the table, whose own may be the wrong ones"
                }
                _ => continue,
            };
            self.doubts.push(format!("its index {} {clause}", index.name));
        }
        let free = self.found.rows.pages.iter().filter(|&&page| freelist.pages.contains(page));
        let free = Vec::from_iter(free.map(u32::to_string));
        if !free.is_empty() && !is_confirmed {
            let pages = words::list(free);
            self.doubts.push(format!(
                "the freelist also has its pages {pages}, whose rows may have been deleted"
            ));
        }
    }
}

/// Gives each stray to the one chosen table that it fits, if there is just one.
fn take_uncertain(
    pager: &Pager,
    claims: &mut Claims,
    tables: &mut [Surveyed],
    strays: &[Stray],
    query: &Query,
) -> Result<()> {
    let mut rows = PageRows::default();
    for stray in strays {
        let chosen =
            stray.tables.iter().filter(|&&place| query.admits_table(tables[place].table.name()));
        let &[&place] = &Vec::from_iter(chosen)[..] else { continue };
        let Ok(page) = pager.read(stray.page)? else { continue };
        let Some(node) = Node::parse(stray.page, &page) else { continue };
        let Surveyed { table, indexes, uncertain, .. } = &mut tables[place];
        claims.take(stray.page);
        rows.read(pager, claims, (table, indexes), &node)?;
        uncertain.add_page(stray.page, &rows);
    }
    Ok(())
}

/// A table for each tree of strays.
fn nameless_tables(
    pager: &Pager,
    claims: &mut Claims,
    catalog: &Catalog,
    strays: &[Stray],
) -> Result<Vec<Surveyed>> {
    let children = FxHashSet::from_iter(strays.iter().flat_map(|stray| &stray.children));
    let (roots, others): (Vec<_>, Vec<_>) =
        strays.iter().partition(|it| !children.contains(&it.page));
    // A page that may fill a known table's hole is left for `--uncertain` to put there.
    let roots = roots.into_iter().filter(|it| !it.may_fill_hole || it.tables.len() > 1);
    let mut tables = Vec::new();
    for stray in roots.chain(others) {
        let is_spent =
            stray.rows == 0 && stray.children.iter().all(|&child| claims.is_taken(child));
        if claims.is_taken(stray.page) || is_spent {
            continue;
        }
        let doubt = match stray.has_rowids {
            true => "no definition is left for these rows",
            false => "no definition is left for these rows, which may be the entries of an index",
        };
        let name = catalog.unused_name(format!("lost_table_{}", stray.page));
        let widest = &Table::widest(stray.has_rowids, pager.geometry.dialect);
        tables.push(Surveyed::numbered(pager, claims, (&name, stray.page), widest, doubt)?);
    }
    Ok(tables)
}

impl Table {
    /// A table that any row fits. It is kept, because parsing its definition takes quadratic time.
    fn widest(has_rowids: bool, dialect: Dialect) -> Arc<Self> {
        thread_local!(static KEPT: RefCell<Vec<Arc<Table>>> = RefCell::default());
        KEPT.with_borrow_mut(|kept| {
            let known = kept.iter().find(|it| (it.has_rowids, it.dialect) == (has_rowids, dialect));
            known.cloned().unwrap_or_else(|| {
                let table = Arc::new(Self::numbered("any", MAX_COLUMNS, has_rowids, dialect));
                kept.push(table.clone());
                table
            })
        })
    }

    /// A table with the columns c1, c2 and so on, which admit any value.
    fn numbered(name: &str, width: usize, has_rowids: bool, dialect: Dialect) -> Self {
        Self::untyped(name, (1..=width).map(|place| format!("c{place}")), has_rowids, dialect)
    }

    /// A table with no types and no constraints. `has_rowids` is about the tree that it reads.
    pub fn untyped(
        name: &str,
        columns: impl Iterator<Item = String>,
        has_rowids: bool,
        dialect: Dialect,
    ) -> Self {
        let columns = Vec::from_iter(columns.map(|column| Name(&column).to_string())).join(", ");
        let sql = Some(format!("CREATE TABLE {} ({columns})", Name(name)));
        let row = SchemaRow {
            kind: "table".into(),
            name: name.into(),
            table: name.into(),
            root: u32::MAX,
            sql,
        };
        Self { has_rowids, ..Self::new(Arc::new(row), dialect) }
    }
}
