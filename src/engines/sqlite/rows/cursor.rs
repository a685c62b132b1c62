//! Goes through one side of a b-tree in key order, and reads a page only when told to enter it.

use std::ops::Range;

use super::MAX_DEPTH;
use super::history::{Known, Side, States, Unknown};
use super::links::{Link, Links};
use crate::engines::sqlite::pages::btree::{Cell, Coverage, Node, sound_node, take_u32};
use crate::error::Result;

/// SQLite's limit on the size of a row.
const MAX_PAYLOAD: u64 = i32::MAX as u64;

/// A subtree that has not been entered.
#[derive(Debug, Clone, Copy)]
pub struct Subtree {
    pub page: u32,
    pub link: Link,
    /// Its rowids are greater than this.
    pub above: Option<i64>,
    /// Its rowids are at most this.
    pub up_to: i64,
}

impl Subtree {
    pub fn unbounded(page: u32, link: Link) -> Self {
        Self { page, link, above: None, up_to: i64::MAX }
    }

    fn may_hold(&self, rowid: i64) -> bool {
        self.above < Some(rowid) && rowid <= self.up_to
    }
}

/// A row, as far as its own page holds it.
#[derive(Debug, Clone)]
pub struct RowCell {
    /// 0 in a table without rowids.
    pub rowid: i64,
    pub length: u64,
    pub first_overflow: Option<u32>,
    local: Range<usize>,
}

#[derive(Debug, Clone)]
pub enum Item {
    Subtree(Subtree),
    Row(RowCell),
}

/// A whole row.
#[derive(Debug, Clone, Copy)]
pub struct Entry<'a> {
    pub rowid: i64,
    pub payload: &'a [u8],
    pub page: u32,
}

#[derive(Default)]
struct Level {
    page: u32,
    bytes: Vec<u8>,
    /// What is left of the page, last first.
    items: Vec<Item>,
}

pub struct Cursor {
    side: Side,
    has_rowids: bool,
    /// The first holds only the subtree that the cursor started with. Those beyond `depth` are spare.
    levels: Vec<Level>,
    depth: usize,
    /// The payload of the front row, if that overflows and has been loaded.
    payload: Vec<u8>,
    is_loaded: bool,
    coverage: Coverage,
}

impl Cursor {
    pub fn new(side: Side) -> Self {
        Self {
            side,
            has_rowids: true,
            levels: std::iter::repeat_with(Level::default).take(MAX_DEPTH + 1).collect(),
            depth: 0,
            payload: Vec::new(),
            is_loaded: false,
            coverage: Coverage::default(),
        }
    }

    pub fn start(&mut self, subtree: Option<Subtree>, has_rowids: bool) {
        (self.depth, self.has_rowids, self.is_loaded) = (0, has_rowids, false);
        self.levels[0].items = subtree.into_iter().map(Item::Subtree).collect();
    }

    pub fn front(&self) -> Option<&Item> {
        self.levels[self.depth].items.last()
    }

    pub fn pop(&mut self) {
        self.levels[self.depth].items.pop();
        self.is_loaded = false;
        self.leave_finished_pages();
    }

    fn leave_finished_pages(&mut self) {
        while self.depth > 0 && self.levels[self.depth].items.is_empty() {
            self.depth -= 1;
        }
    }

    /// The page that holds the front item.
    pub fn page(&self) -> u32 {
        self.levels[self.depth].page
    }

    /// Whether the overflow pages of the front row have been read.
    pub fn is_loaded(&self) -> bool {
        self.is_loaded
    }

    pub fn local(&self, cell: &RowCell) -> &[u8] {
        &self.levels[self.depth].bytes[cell.local.clone()]
    }

    /// Replaces `subtree`, the front item, with what its top page holds, or drops it if unknown.
    pub fn enter(
        &mut self,
        subtree: Subtree,
        states: &States<'_>,
        links: &mut Links,
    ) -> Result<Known<()>> {
        self.levels[self.depth].items.pop();
        let entered = self.read_level(subtree, states, links)?;
        self.depth += usize::from(entered.is_ok());
        self.leave_finished_pages();
        Ok(entered)
    }

    fn read_level(
        &mut self,
        subtree: Subtree,
        states: &States<'_>,
        links: &mut Links,
    ) -> Result<Known<()>> {
        let page = subtree.page;
        let half_written = states.half_written(self.side);
        // A free page is reused without being journalled, and may still hold its former rows.
        if half_written.is_some_and(|old_size| page <= old_size) && !links.is_known(page) {
            return Ok(Err(Unknown::Unfinished));
        }
        if self.depth == MAX_DEPTH || page == 0 || !links.meet(self.side, page, subtree.link) {
            return Ok(Err(Unknown::Malformed));
        }
        let level = &mut self.levels[self.depth + 1];
        level.page = page;
        if let Err(why) = states.read(self.side, page, &mut level.bytes)? {
            return Ok(Err(why));
        }
        let usable = &level.bytes[..states.usable_on(self.side)];
        let node = sound_node(page, usable, &mut self.coverage);
        let node = node.filter(|node| node.is_table() == self.has_rowids);
        let listed = node.and_then(|node| list_items(&node, usable, subtree, &mut level.items));
        let mut is_within_bounds = |item: &Item| match item {
            Item::Row(cell) => !self.has_rowids || subtree.may_hold(cell.rowid),
            Item::Subtree(_) => true,
        };
        if half_written.is_some() {
            // Rows have moved between pages, and the parent may not say so yet.
            level.items.retain(&mut is_within_bounds);
        }
        let is_sound = listed.is_some() && level.items.iter().all(is_within_bounds);
        Ok(is_sound.then_some(()).ok_or(Unknown::Malformed))
    }

    /// Reads the overflow pages of `cell`, the front item, unless that has been done.
    pub fn load(
        &mut self,
        cell: &RowCell,
        states: &States<'_>,
        links: &mut Links,
    ) -> Result<Known<()>> {
        let Some(first) = cell.first_overflow.filter(|_| !self.is_loaded) else {
            return Ok(Ok(()));
        };
        if states.half_written(self.side).is_some() {
            return Ok(Err(Unknown::Unfinished));
        }
        let mut payload = std::mem::take(&mut self.payload);
        self.local(cell).clone_into(&mut payload);
        let (side, mut link) = (self.side, Link::overflow(self.page()));
        let read = read_overflow(
            &mut payload,
            cell.length,
            first,
            states.usable_on(side),
            |page, buffer| {
                if !links.meet(side, page, std::mem::replace(&mut link, Link::overflow(first))) {
                    return Ok(Err(Unknown::Malformed));
                }
                states.read(side, page, buffer)
            },
        )?;
        (self.payload, self.is_loaded) = (payload, read.is_ok());
        Ok(read)
    }

    /// `cell`, the front item, which has been loaded.
    pub fn entry(&self, cell: &RowCell) -> Entry<'_> {
        let payload = if cell.first_overflow.is_some() { &self.payload } else { self.local(cell) };
        Entry { rowid: cell.rowid, payload, page: self.page() }
    }
}

/// Fills `items`, last first. `None` if the rowids do not ascend.
fn list_items(node: &Node<'_>, page: &[u8], within: Subtree, items: &mut Vec<Item>) -> Option<()> {
    items.clear();
    let (mut previous, mut slot) = (None, 0);
    let mut child = |page, above: Option<i64>, up_to: i64| {
        slot += 1;
        let (above, up_to) = (above.max(within.above), up_to.min(within.up_to));
        Item::Subtree(Subtree { page, link: Link::child(within.page, slot), above, up_to })
    };
    for cell in node.cells() {
        let Cell { left_child, rowid, length, local, first_overflow, .. } = cell?;
        let key = node.is_table().then_some(rowid);
        if key.is_some() && key <= previous {
            return None;
        }
        items.extend(left_child.map(|page| child(page, previous, key.unwrap_or(i64::MAX))));
        // Only a table without rowids keeps rows in its interior pages.
        if left_child.is_none() || key.is_none() {
            let start = local.as_ptr().addr() - page.as_ptr().addr();
            let local = start..start + local.len();
            items.push(Item::Row(RowCell { rowid, length, first_overflow, local }));
        }
        previous = key;
    }
    items.extend(node.right_child().map(|page| child(page, previous, i64::MAX)));
    items.reverse();
    Some(())
}

/// Extends `payload` to `length` from the chain that starts at page `next`.
///
/// `read` must refuse a page that it has given before: nothing else bounds a chain with a cycle.
pub fn read_overflow(
    payload: &mut Vec<u8>,
    length: u64,
    mut next: u32,
    usable: usize,
    mut read: impl FnMut(u32, &mut Vec<u8>) -> Result<Known<()>>,
) -> Result<Known<()>> {
    let mut page = Vec::new();
    while (payload.len() as u64) < length {
        if next == 0 || length > MAX_PAYLOAD {
            return Ok(Err(Unknown::Malformed));
        }
        if let Err(why) = read(next, &mut page)? {
            return Ok(Err(why));
        }
        let mut content = &page[..usable];
        next = take_u32(&mut content).unwrap_or(0);
        payload.extend(&content[..content.len().min(length as usize - payload.len())]);
    }
    Ok(if next == 0 { Ok(()) } else { Err(Unknown::Malformed) })
}
