//! The rows that the database has now, which must not be offered as deleted.

use std::cmp::Ordering;
use std::rc::Rc;

use rustc_hash::FxHashMap;

use crate::engines::sqlite::pages::btree::{Coverage, Node, sound_node};
use crate::engines::sqlite::pages::pager::Pager;
use crate::engines::sqlite::rows::MAX_DEPTH;
use crate::engines::sqlite::rows::table::Table;
use crate::error::Result;

const CACHE_BYTES: usize = 16 << 20;

pub type VisitPage<'a> = &'a mut dyn FnMut(u32, &[u8], &Node<'_>) -> Result<()>;

/// Visits each sound page of `table`. Says whether all were.
pub fn for_each_page(pager: &Pager, table: &Table, visit: VisitPage<'_>) -> Result<bool> {
    let (mut pending, mut seen) = (vec![table.row.root], pager.empty_set());
    let (mut is_whole, mut coverage) = (true, Coverage::default());
    while let Some(number) = pending.pop() {
        let page = if seen.insert(number) { pager.read(number)?.ok() } else { None };
        let node = page.as_ref().and_then(|page| sound_node(number, page, &mut coverage));
        let Some((page, node)) =
            page.as_ref().zip(node.filter(|it| it.is_table() == table.has_rowids))
        else {
            is_whole = false;
            continue;
        };
        if node.right_child().is_some() {
            let start = pending.len();
            pending.extend(node.children());
            pending[start..].reverse();
        }
        visit(number, page, &node)?;
    }
    Ok(is_whole)
}

/// Finds live rows by their keys. Those of one page are near each other, so few pages are read.
pub struct Finder<'a> {
    pager: &'a Pager,
    cache: FxHashMap<u32, Rc<[u8]>>,
}

impl<'a> Finder<'a> {
    pub fn new(pager: &'a Pager) -> Self {
        Self { pager, cache: FxHashMap::default() }
    }

    fn page(&mut self, number: u32) -> Result<Option<Rc<[u8]>>> {
        if self.cache.len() * self.pager.geometry.usable > CACHE_BYTES {
            self.cache.clear();
        }
        if !self.cache.contains_key(&number) {
            self.cache.extend(self.pager.read(number)?.ok().map(|page| (number, page.into())));
        }
        Ok(self.cache.get(&number).cloned())
    }

    /// The payload of the row with `rowid`, or in a table without rowids with the key that `row` has.
    pub fn find(&mut self, table: &Table, rowid: i64, row: &[u8]) -> Result<Option<Vec<u8>>> {
        let mut number = table.row.root;
        for _ in 0..MAX_DEPTH {
            let page = self.page(number)?;
            let node = page.as_ref().and_then(|page| Node::parse(number, page));
            let Some(node) = node.filter(|node| node.is_table() == table.has_rowids) else { break };
            let (mut low, mut high) = (0, node.cell_count());
            while low < high {
                let middle = low.midpoint(high);
                let Some(cell) = node.cell_of(middle) else { return Ok(None) };
                let order = match table.has_rowids {
                    true => Some(cell.rowid.cmp(&rowid)),
                    false => {
                        self.pager.own_payload(&cell)?.and_then(|it| table.compare_keys(&it, row))
                    }
                };
                match order {
                    Some(Ordering::Equal) if node.holds_rows() => {
                        return Ok(self.pager.own_payload(&cell)?.map(Into::into));
                    }
                    Some(Ordering::Less) => low = middle + 1,
                    Some(_) => high = middle,
                    None => return Ok(None),
                }
            }
            let child = node.cell_of(low).map_or(node.right_child(), |cell| cell.left_child);
            let Some(child) = child else { break };
            number = child;
        }
        Ok(None)
    }
}
