//! The rows that differ between two states of a b-tree.
//!
//! Two cursors go through the states side by side, in key order. Where both stand before the same
//! clean subtree they step over it. So rows that only moved between pages cancel out, freed pages
//! are read although nothing wrote them, and memory does not grow with the number of rows.

use std::cmp::Ordering;

use super::MAX_DEPTH;
use super::cursor::{Cursor, Entry, Item, RowCell, Subtree};
use super::history::{Side, States, Unknown};
use super::links::{Link, Links};
use super::table::Table;
use super::unordered::Unmatched;
use crate::error::Result;

/// A row of one side or of both, with the same key.
#[derive(Debug, Clone, Copy)]
pub struct Difference<'a> {
    pub old: Option<Entry<'a>>,
    pub new: Option<Entry<'a>>,
    /// False if the side that lacks the row may have it on a page that is not known.
    pub is_certain: bool,
}

impl<'a> Difference<'a> {
    pub fn one_sided(side: Side, entry: Entry<'a>, is_certain: bool) -> Self {
        let [old, new] = [Side::Old, Side::New].map(|it| (it == side).then_some(entry));
        Self { old, new, is_certain }
    }
}

pub type Visit<'a> = &'a mut dyn FnMut(Difference<'_>) -> Result<()>;

/// The two trees to compare. Their keys are those of `table`.
#[derive(Clone, Copy)]
pub struct Trees<'a> {
    pub table: &'a Table,
    pub old_root: Option<u32>,
    pub new_root: Option<u32>,
    /// Whether the same bytes are the same row on both sides.
    pub is_same_layout: bool,
}

impl<'a> Trees<'a> {
    /// Nothing against the new tree, so that every row differs.
    pub fn whole(table: &'a Table) -> Self {
        Self { table, old_root: None, new_root: Some(table.row.root), is_same_layout: false }
    }
}

/// The unknown pages that a comparison came upon.
#[derive(Debug, Clone, Copy, Default)]
pub struct Holes {
    pub old: u64,
    pub new: u64,
    pub why: Option<Unknown>,
}

impl Holes {
    pub fn add(&mut self, side: Side, why: Unknown) {
        *(if side == Side::Old { &mut self.old } else { &mut self.new }) += 1;
        self.why.get_or_insert(why);
    }
}

pub struct Differ<'h> {
    pub states: States<'h>,
    pub links: Links,
    cursors: [Cursor; 2],
    /// For each side that has just passed a hole, the greatest rowid that the hole may hold.
    hole_ends: [Option<i64>; 2],
    holes: Holes,
    /// Set once two keys could not be put in order.
    unmatched: Option<Unmatched>,
}

impl<'h> Differ<'h> {
    pub fn new(states: States<'h>) -> Self {
        Self {
            links: Links::new(states.max_pages()),
            states,
            cursors: [Side::Old, Side::New].map(Cursor::new),
            hole_ends: [None; 2],
            holes: Holes::default(),
            unmatched: None,
        }
    }

    /// Visits the differences, and brings the links of the new tree up to date.
    pub fn compare(&mut self, trees: Trees<'_>, visit: Visit<'_>) -> Result<Holes> {
        let [old, new] = [trees.old_root, trees.new_root]
            .map(|root| root.map(|root| Subtree::unbounded(root, Link::ROOT)));
        let is_whole = self.states.history.half_written_after.is_none();
        match new.filter(|_| trees.old_root == trees.new_root && trees.is_same_layout && is_whole) {
            Some(root) => self.descend(trees, root, 0, visit)?,
            None => self.merge(trees, [old, new], visit)?,
        }
        Ok(std::mem::take(&mut self.holes))
    }

    /// Rows cannot move between the children of a page that was not written, so each dirty child
    /// is compared alone, and the page is not even read.
    fn descend(
        &mut self,
        trees: Trees<'_>,
        subtree: Subtree,
        depth: usize,
        visit: Visit<'_>,
    ) -> Result<()> {
        let children = self.links.dirty_children(subtree.page);
        let is_written = self.states.is_written(subtree.page);
        if is_written || depth == MAX_DEPTH || children.iter().any(|(link, _)| link.is_overflow()) {
            return self.merge(trees, [Some(subtree); 2], visit);
        }
        let children: Vec<_> = children.into();
        children.into_iter().try_for_each(|(link, page)| {
            self.descend(trees, Subtree::unbounded(page, link), depth + 1, visit)
        })
    }

    fn merge(
        &mut self,
        trees: Trees<'_>,
        starts: [Option<Subtree>; 2],
        visit: Visit<'_>,
    ) -> Result<()> {
        use Item::{Row, Subtree};
        for (cursor, start) in self.cursors.iter_mut().zip(starts) {
            cursor.start(start, trees.table.has_rowids);
        }
        self.hole_ends = [None; 2];
        loop {
            match self.cursors.each_ref().map(|cursor| cursor.front().cloned()) {
                [None, None] => break,
                [Some(Row(old)), Some(Row(new))] => self.compare_rows(trees, [old, new], visit)?,
                [Some(Subtree(old)), Some(Subtree(new))] => match self.links.is_dirty(new.page) {
                    true => self.enter(Side::New, new)?,
                    false if old.page == new.page && trees.is_same_layout => {
                        self.links.meet(Side::New, new.page, new.link);
                        self.pop_both();
                    }
                    // A clean subtree of the new tree comes later in the old one.
                    false => self.enter(Side::Old, old)?,
                },
                [Some(Row(old)), Some(Subtree(new))] if !self.precedes(&old, &new) => {
                    self.enter(Side::New, new)?;
                }
                [Some(Subtree(old)), Some(Row(new))] if !self.precedes(&new, &old) => {
                    self.enter(Side::Old, old)?;
                }
                [Some(Row(old)), _] => self.take_alone(trees, Side::Old, &old, visit)?,
                [_, Some(Row(new))] => self.take_alone(trees, Side::New, &new, visit)?,
                [Some(Subtree(old)), None] => self.enter(Side::Old, old)?,
                [None, Some(Subtree(new))] => self.enter(Side::New, new)?,
            }
        }
        if let Some(unmatched) = self.unmatched.take() {
            let matched = unmatched.pair(trees.is_same_layout, &mut |_| Ok(()))?;
            matched.visit([self.holes.why.is_none(); 2], visit)?;
        }
        Ok(())
    }

    /// Whether `cell` can be dealt with before the other side enters `subtree`.
    fn precedes(&self, cell: &RowCell, subtree: &Subtree) -> bool {
        Some(cell.rowid) <= subtree.above || self.unmatched.is_some()
    }

    fn pop_both(&mut self) {
        self.cursors.iter_mut().for_each(Cursor::pop);
        self.hole_ends = [None; 2];
    }

    fn note_hole(&mut self, side: Side, end: i64, why: Unknown) {
        self.hole_ends[side as usize] = Some(end);
        self.holes.add(side, why);
    }

    fn enter(&mut self, side: Side, subtree: Subtree) -> Result<()> {
        let entered = self.cursors[side as usize].enter(subtree, &self.states, &mut self.links)?;
        if let Err(why) = entered {
            self.note_hole(side, subtree.up_to, why);
        }
        Ok(())
    }

    /// Makes the whole of the front row available. If it is not known, drops it and gives false.
    fn load(&mut self, side: Side, cell: &RowCell) -> Result<bool> {
        let cursor = &mut self.cursors[side as usize];
        let loaded = cursor.load(cell, &self.states, &mut self.links)?;
        if let Err(why) = loaded {
            cursor.pop();
            self.note_hole(side, cell.rowid, why);
        }
        Ok(loaded.is_ok())
    }

    fn compare_rows(
        &mut self,
        trees: Trees<'_>,
        [old, new]: [RowCell; 2],
        visit: Visit<'_>,
    ) -> Result<()> {
        match old.rowid.cmp(&new.rowid) {
            Ordering::Less => return self.take_alone(trees, Side::Old, &old, visit),
            Ordering::Greater => return self.take_alone(trees, Side::New, &new, visit),
            Ordering::Equal => {}
        }
        let [old_cursor, new_cursor] = &self.cursors;
        // An overflow page can be rewritten in place, and the cell stays as it was.
        let is_untouched = (old.length, old.first_overflow) == (new.length, new.first_overflow)
            && old_cursor.local(&old) == new_cursor.local(&new)
            && !new.first_overflow.is_some_and(|page| self.links.is_dirty(page));
        // Loading the old row has unlinked its overflow pages, and only loading the new one links them.
        if is_untouched && trees.is_same_layout && !old_cursor.is_loaded() {
            if let Some(page) = new.first_overflow {
                self.links.meet(Side::New, page, Link::overflow(new_cursor.page()));
            }
            self.pop_both();
            return Ok(());
        }
        if !self.load(Side::Old, &old)? || !self.load(Side::New, &new)? {
            return Ok(());
        }
        let entries = [self.cursors[0].entry(&old), self.cursors[1].entry(&new)];
        let order = match self.unmatched {
            Some(_) => None,
            None => trees.table.compare_keys(entries[0].payload, entries[1].payload),
        };
        match order {
            Some(Ordering::Less) => self.take_alone(trees, Side::Old, &old, visit),
            Some(Ordering::Greater) => self.take_alone(trees, Side::New, &new, visit),
            Some(Ordering::Equal) => {
                visit(Difference {
                    old: Some(entries[0]),
                    new: Some(entries[1]),
                    is_certain: true,
                })?;
                self.pop_both();
                Ok(())
            }
            None => {
                self.unmatched.get_or_insert_default();
                self.take_alone(trees, Side::Old, &old, visit)?;
                self.take_alone(trees, Side::New, &new, visit)
            }
        }
    }

    /// Takes the front row of one side, which the other side's front row does not match.
    fn take_alone(
        &mut self,
        trees: Trees<'_>,
        side: Side,
        cell: &RowCell,
        visit: Visit<'_>,
    ) -> Result<()> {
        if !self.load(side, cell)? {
            return Ok(());
        }
        let (this, other) = (side as usize, 1 - side as usize);
        let entry = self.cursors[this].entry(cell);
        match &mut self.unmatched {
            Some(unmatched) => unmatched.add(side, &trees.table.key(entry), entry)?,
            None => {
                let is_certain = self.hole_ends[other].is_none_or(|end| end < cell.rowid);
                visit(Difference::one_sided(side, entry, is_certain))?;
            }
        }
        self.cursors[this].pop();
        self.hole_ends[this] = None;
        Ok(())
    }
}
