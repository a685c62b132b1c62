//! Walks one table in key order, goes round its bad pages, and notes which keys they cost.

use super::indexes::Indexes;
use super::key::{Bounds, Cause, Flaw, Hole, Key};
use super::page::{Claims, PageRows};
use super::row_set::RowSet;
use crate::engines::sqlite::pages::btree::{Coverage, Node, sound_node};
use crate::engines::sqlite::pages::pager::Pager;
use crate::engines::sqlite::rows::MAX_DEPTH;
use crate::engines::sqlite::rows::table::{Fit, Table};
use crate::error::Result;

/// Stands for the root of a tree that has a definition, and was not found.
pub const LOST_ROOT: u32 = u32::MAX;

/// What has been found of a table.
#[derive(Default)]
pub struct Found {
    pub rows: RowSet,
    /// In key order.
    pub holes: Vec<Hole>,
    /// The rows that are kept, although they may be damaged.
    pub suspects: Vec<(Bounds, u32)>,
    /// Whether a row breaks a constraint of its columns.
    pub has_misfits: bool,
    /// The most fields that a row has.
    pub width: usize,
}

impl Found {
    /// Takes note of the good rows of `page`.
    pub fn add_page(&mut self, page: u32, rows: &PageRows) {
        self.rows.pages.push(page);
        self.rows.heaviest_page = self.rows.heaviest_page.max(rows.bytes);
        for (cell, row) in rows.rows.iter().enumerate() {
            let Ok(row) = row else {
                self.rows.skipped.insert((page, cell));
                continue;
            };
            self.rows.count += 1;
            self.has_misfits |= row.fit > Fit::Short;
            self.width = self.width.max(row.field_count);
            if row.is_suspect {
                let bounds = if let Key::Rowid(it) = row.key {
                    Bounds::around(it)
                } else {
                    Bounds::default()
                };
                self.suspects.push((bounds, page));
            }
        }
    }
}

/// A hole whose end is not known yet.
struct OpenHole {
    hole: Hole,
    /// Whether it reaches up to the next row, because no parent page says where it ends.
    ends_at_next_row: bool,
}

pub struct TreeWalk<'a> {
    pager: &'a Pager,
    claims: &'a mut Claims,
    table: &'a Table,
    indexes: &'a mut Indexes,
    found: Found,
    last_key: Option<Key>,
    open: Option<OpenHole>,
    coverage: Coverage,
    /// Space that the leaves share.
    spare: PageRows,
}

impl<'a> TreeWalk<'a> {
    pub fn run(
        pager: &'a Pager,
        claims: &'a mut Claims,
        (table, indexes): (&'a Table, &'a mut Indexes),
        root: u32,
    ) -> Result<Found> {
        let (found, last_key, open, coverage, spare) = Default::default();
        let mut walk =
            Self { pager, claims, table, indexes, found, last_key, open, coverage, spare };
        match root {
            LOST_ROOT => walk.lose(root, Flaw::NoRoot, Some(&Bounds::default())),
            _ => walk.page(root, 0, &Bounds::default())?,
        }
        walk.close_hole(None);
        Ok(walk.found)
    }

    /// `bounds` is `None` if the parent is no guide, so that only the neighbouring rows are.
    fn lose(&mut self, page: u32, flaw: Flaw, bounds: Option<&Bounds>) {
        let after = bounds.map_or(&self.last_key, |bounds| &bounds.after).clone();
        let open = self.open.get_or_insert(OpenHole {
            hole: Hole {
                bounds: Bounds { after, before: None },
                cause: Cause { page, flaw },
                destroyed_pages: 0,
                rows: None,
            },
            ends_at_next_row: false,
        });
        open.hole.destroyed_pages += u32::from(!matches!(flaw, Flaw::Misplaced | Flaw::Shared));
        open.hole.bounds.before = bounds.and_then(|bounds| bounds.before.clone());
        open.ends_at_next_row = bounds.is_none();
    }

    fn close_hole(&mut self, next_row: Option<&Key>) {
        let Some(OpenHole { mut hole, ends_at_next_row }) = self.open.take() else { return };
        if ends_at_next_row {
            hole.bounds.before = next_row.cloned();
        }
        self.found.holes.extend((!hole.bounds.is_empty()).then_some(hole));
    }

    fn page(&mut self, number: u32, depth: usize, bounds: &Bounds) -> Result<()> {
        let is_own = if depth == 0 { self.claims.take(number) } else { self.claims.follow(number) };
        let flaw = match is_own && depth < MAX_DEPTH {
            false => Some(Flaw::Shared),
            true => match self.pager.read(number)? {
                Ok(page) => self.content(number, &page, depth, bounds)?,
                Err(absence) => Some(Flaw::Absent(absence)),
            },
        };
        match flaw {
            Some(Flaw::Misplaced) => {
                self.claims.release(number);
                self.lose(number, Flaw::Misplaced, None);
            }
            Some(flaw) => self.lose(number, flaw, Some(bounds)),
            None => {}
        }
        Ok(())
    }

    /// Gives the flaw for which nothing of the page is taken, if it has one.
    fn content(
        &mut self,
        number: u32,
        page: &[u8],
        depth: usize,
        bounds: &Bounds,
    ) -> Result<Option<Flaw>> {
        let is_sound = sound_node(number, page, &mut self.coverage).is_some();
        let Some(node) = Node::parse(number, page) else { return Ok(Some(Flaw::Damaged)) };
        let is_of_kind = node.is_table() == self.table.has_rowids;
        self.claims.begin_page();
        match (is_sound, is_of_kind, node.right_child()) {
            (true, false, _) => Ok(Some(Flaw::Misplaced)),
            // Its children are found again as orphans.
            (false, false, _) | (false, _, Some(_)) => Ok(Some(Flaw::Damaged)),
            (true, true, None) if node.is_empty() && depth > 0 => Ok(Some(Flaw::Damaged)),
            (true, true, Some(right)) if node.is_table() => {
                let mut after = bounds.after.clone();
                for cell in node.cells().flatten() {
                    let before = cell.rowid.checked_add(1).map(Key::Rowid);
                    self.page(cell.left_child.unwrap_or(0), depth + 1, &Bounds { after, before })?;
                    after = Some(Key::Rowid(cell.rowid));
                }
                self.page(right, depth + 1, &Bounds { after, before: bounds.before.clone() })?;
                Ok(None)
            }
            (_, true, _) => {
                let mut rows = std::mem::take(&mut self.spare);
                rows.read(self.pager, self.claims, (self.table, self.indexes), &node)?;
                let flaw = self.judge(&mut rows, &node, is_sound, bounds);
                if flaw.is_none() {
                    self.take_rows(number, &node, &rows, depth, bounds)?;
                }
                if flaw.is_none() && !is_sound {
                    // The list of cells may have lost its end.
                    self.lose(number, Flaw::PartlyDamaged, None);
                }
                self.spare = rows;
                Ok(flaw)
            }
        }
    }

    fn judge(
        &self,
        rows: &mut PageRows,
        node: &Node<'_>,
        is_sound: bool,
        bounds: &Bounds,
    ) -> Option<Flaw> {
        let is_in_place = |key: &Key| {
            bounds.may_hold(key, self.table)
                && self.last_key.as_ref().is_none_or(|last| last.may_precede(key, self.table))
        };
        if is_sound {
            let mut ends = rows.good().next().into_iter().chain(rows.good().next_back());
            let belongs = !rows.is_foreign() && ends.all(|(_, row)| is_in_place(&row.key));
            return (!belongs).then_some(Flaw::Misplaced);
        }
        for row in &mut rows.rows {
            if row.as_ref().is_ok_and(|row| row.fit > Fit::Short || !is_in_place(&row.key)) {
                *row = Err(Flaw::PartlyDamaged);
            }
        }
        rows.drop_unconfirmed(node, self.pager.geometry.usable);
        rows.good().next().is_none().then_some(Flaw::Damaged)
    }

    /// Takes a leaf, or an interior page of a table without rowids, which has rows between its children.
    fn take_rows(
        &mut self,
        number: u32,
        node: &Node<'_>,
        rows: &PageRows,
        depth: usize,
        bounds: &Bounds,
    ) -> Result<()> {
        self.found.add_page(number, rows);
        let children = node.right_child().map(|_| Vec::from_iter(node.cells().flatten()));
        let mut after = bounds.after.as_ref();
        for (at, row) in rows.rows.iter().enumerate() {
            if let Some(child) = children.as_ref().and_then(|cells| cells[at].left_child) {
                let before =
                    row.as_ref().map_or(bounds.before.clone(), |row| Some(row.key.clone()));
                self.page(child, depth + 1, &Bounds { after: after.cloned(), before })?;
            }
            match row {
                Ok(row) => {
                    self.close_hole(Some(&row.key));
                    self.indexes.add_row(rows.hashes_of(at));
                    // Only the last row before a child, a bad row or the next page is looked back at.
                    if children.is_some() || rows.rows.get(at + 1).is_none_or(Result::is_err) {
                        self.last_key = Some(row.key.clone());
                    }
                    after = Some(&row.key);
                }
                Err(Flaw::BrokenOverflow) if node.is_table() => {
                    let around = node.cell_of(at).map(|cell| Bounds::around(cell.rowid));
                    self.lose(number, Flaw::BrokenOverflow, around.as_ref());
                }
                Err(Flaw::BrokenOverflow) => self.lose(number, Flaw::BrokenOverflow, None),
                Err(_) => self.lose(number, Flaw::PartlyDamaged, None),
            }
        }
        node.right_child().map_or(Ok(()), |child| {
            self.page(
                child,
                depth + 1,
                &Bounds { after: after.cloned(), before: bounds.before.clone() },
            )
        })
    }
}
