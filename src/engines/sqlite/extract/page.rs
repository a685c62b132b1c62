//! Which rows of one page can be trusted. Each page is claimed as it is read, so no cycle of
//! pointers can make a walk loop, and no row is taken twice.

use rustc_hash::FxHashSet;

use super::indexes::Indexes;
use super::key::{Flaw, Key};
use crate::engines::sqlite::pages::btree::{Cell, MAX_FRAGMENT, Node};
use crate::engines::sqlite::pages::pager::{PageSet, Pager};
use crate::engines::sqlite::pages::record::{Field, Record, Value};

use crate::engines::sqlite::rows::table::{Fit, Table, parse};
use crate::error::Result;

pub struct Claims {
    taken: PageSet,
    /// The pages that two pointers lead to. No pointer to them is believed in the next walk.
    pub shared: FxHashSet<u32>,
    is_sharing_known: bool,
    /// The overflow pages that were taken since [`Self::begin_page`].
    recent: Vec<u32>,
}

impl Claims {
    /// `shared` is what an earlier walk found, if there was one.
    pub fn new(pager: &Pager, shared: Option<FxHashSet<u32>>) -> Self {
        let (is_sharing_known, shared) = (shared.is_some(), shared.unwrap_or_default());
        Self { taken: pager.empty_set(), shared, is_sharing_known, recent: Vec::new() }
    }

    /// From now on, pages are also claimed on trial.
    pub fn stop_noting_shared(&mut self) {
        self.is_sharing_known = true;
    }

    pub fn is_taken(&self, page: u32) -> bool {
        self.taken.contains(page)
    }

    /// Follows a pointer. False if the page is somebody else's, or may be.
    pub fn follow(&mut self, page: u32) -> bool {
        !(self.is_sharing_known && self.shared.contains(&page)) && self.take(page)
    }

    /// As [`Self::follow`], for a root or an orphan, whose claim is better than a pointer's.
    pub fn take(&mut self, page: u32) -> bool {
        let is_new = self.taken.insert(page);
        if !is_new && !self.is_sharing_known {
            self.shared.insert(page);
        }
        is_new
    }

    pub fn begin_page(&mut self) {
        self.recent.clear();
    }

    /// Gives up `page` and the overflow pages of its rows.
    pub fn release(&mut self, page: u32) {
        self.recent.drain(..).chain([page]).for_each(|page| self.taken.remove(page));
    }
}

/// What is kept of a row while its page is judged.
pub struct GoodRow {
    pub key: Key,
    pub fit: Fit,
    pub field_count: usize,
    /// Its blob ends in a page of zeros, which may be right.
    pub is_suspect: bool,
}

/// The cells of a page, read as the rows of one table.
#[derive(Default)]
pub struct PageRows {
    pub rows: Vec<Result<GoodRow, Flaw>>,
    /// The length of their payloads together.
    pub bytes: u64,
    /// For each cell, the hash of its entry in each of the table's indexes.
    hashes: Vec<u64>,
    fields: Vec<Field>,
}

impl PageRows {
    pub fn read(
        &mut self,
        pager: &Pager,
        claims: &mut Claims,
        (table, indexes): (&Table, &Indexes),
        node: &Node<'_>,
    ) -> Result<()> {
        self.rows.clear();
        self.hashes.clear();
        self.bytes = 0;
        claims.begin_page();
        for cell in node.cells() {
            let row = match cell {
                Some(cell) => self.read_cell(pager, claims, (table, indexes), &cell)?,
                None => Err(Flaw::PartlyDamaged),
            };
            self.rows.push(row);
            self.hashes.resize(self.rows.len() * indexes.count(), 0);
        }
        self.drop_disordered(table);
        Ok(())
    }

    fn read_cell(
        &mut self,
        pager: &Pager,
        claims: &mut Claims,
        (table, indexes): (&Table, &Indexes),
        cell: &Cell<'_>,
    ) -> Result<Result<GoodRow, Flaw>> {
        let may_read = |page| {
            let is_own = claims.follow(page);
            claims.recent.extend(is_own.then_some(page));
            is_own
        };
        let Some(payload) = pager.payload(cell, may_read)? else {
            return Ok(Err(Flaw::BrokenOverflow));
        };
        self.bytes += cell.length;
        let record = parse(&payload, usize::MAX, &mut self.fields);
        let Some((record, fit)) = record.and_then(|it| Some((it, table.fit(it)?))) else {
            return Ok(Err(Flaw::Misplaced));
        };
        let zeroed = zeroed_value(&payload, record, cell, pager.geometry.usable);
        if zeroed.is_some_and(|value| !matches!(value, Value::Blob(_))) {
            return Ok(Err(Flaw::BrokenOverflow));
        }
        indexes.hash_row(cell.rowid, record, &mut self.hashes);
        let key = key_of(table, cell.rowid, record);
        Ok(Ok(GoodRow {
            key,
            fit,
            field_count: record.field_count(),
            is_suspect: zeroed.is_some(),
        }))
    }

    /// Of two neighbours that are out of order, either may have the damaged key.
    fn drop_disordered(&mut self, table: &Table) {
        let good =
            || self.rows.iter().enumerate().filter_map(|(at, it)| Some((at, it.as_ref().ok()?)));
        let pairs = good().zip(good().skip(1));
        let disordered =
            pairs.filter(|((_, row), (_, next))| !row.key.may_precede(&next.key, table));
        for at in Vec::from_iter(disordered.flat_map(|((at, _), (next, _))| [at, next])) {
            self.rows[at] = Err(Flaw::PartlyDamaged);
        }
    }

    /// On a page that is not sound, damage that begins inside a row runs on into whatever follows it.
    /// So a row counts only if a good row, a freeblock or the end of the page follows.
    pub fn drop_unconfirmed(&mut self, node: &Node<'_>, usable: usize) {
        let extents = Vec::from_iter(node.cells().map(|cell| cell.map_or(0..0, |it| it.extent())));
        let good = extents.iter().zip(&self.rows).filter(|(_, row)| row.is_ok());
        let starts =
            good.map(|(extent, _)| extent.start).chain(node.freeblocks().map(|it| it.start));
        let starts = FxHashSet::from_iter(starts.chain([usable]));
        for (row, extent) in self.rows.iter_mut().zip(extents) {
            if !(extent.end..=extent.end + MAX_FRAGMENT).any(|end| starts.contains(&end)) {
                *row = Err(Flaw::PartlyDamaged);
            }
        }
    }

    pub fn good(&self) -> impl DoubleEndedIterator<Item = (usize, &GoodRow)> {
        self.rows.iter().enumerate().filter_map(|(at, row)| Some((at, row.as_ref().ok()?)))
    }

    /// Whether no row is one that the table could have stored.
    pub fn is_foreign(&self) -> bool {
        let is_misfit = |row: &Result<GoodRow, Flaw>| match row {
            Ok(row) => row.fit == Fit::WrongType,
            Err(flaw) => *flaw == Flaw::Misplaced,
        };
        !self.rows.is_empty() && self.rows.iter().all(is_misfit)
    }

    pub fn hashes_of(&self, cell: usize) -> &[u64] {
        let count = self.hashes.len() / self.rows.len();
        &self.hashes[cell * count..][..count]
    }
}

pub fn key_of(table: &Table, rowid: i64, record: Record<'_>) -> Key {
    match table.has_rowids {
        true => Key::Rowid(rowid),
        false => Key::of_values((0..table.primary_key().len()).filter_map(|it| record.value(it))),
    }
}

/// A zeroed last overflow page still ends its chain well. If the zeros begin just where that page
/// does, this gives a value on it, and by preference one that is not a blob: a blob can be like that.
fn zeroed_value<'a>(
    payload: &[u8],
    record: Record<'a>,
    cell: &Cell<'_>,
    usable: usize,
) -> Option<Value<'a>> {
    /// So many zeros before the page show that they are part of the value.
    const RUN: usize = 8;
    cell.first_overflow?;
    let last_page = payload.len() - 1 - (payload.len() - cell.local.len() - 1) % (usable - 4);
    let is_zero = |bytes: &[u8]| bytes.iter().all(|&byte| byte == 0);
    if !is_zero(&payload[last_page..]) || is_zero(&payload[last_page - RUN..last_page]) {
        return None;
    }
    let on_page = (0..record.field_count())
        .filter(|&it| record.extent(it).end > last_page.max(record.extent(it).start));
    on_page.filter_map(|field| record.value(field)).min_by_key(|it| matches!(it, Value::Blob(_)))
}
