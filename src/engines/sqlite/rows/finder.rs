//! Finds rows by their keys. Those of one page are near each other, so few pages are read.

use std::cmp::Ordering;
use std::rc::Rc;

use rustc_hash::FxHashMap;

use super::MAX_DEPTH;
use super::table::Table;
use crate::engines::sqlite::pages::btree::Node;
use crate::engines::sqlite::pages::pager::Pager;
use crate::error::Result;

const CACHE_BYTES: usize = 16 << 20;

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
