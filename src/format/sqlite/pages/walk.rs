//! Follows every pointer from page 1. A page is claimed before it is read and never twice, so
//! cycles end and the work is linear.

use super::Image;
use super::btree::{Cell, Node, take_u32};
use super::schema::{ROW_START, Row};
use crate::format::sqlite::database::{Header, lock_page};

const BUILT_IN: [&str; 3] = ["schema", "freelist", "ptrmap"];
const SCHEMA: u32 = 1;
const FREELIST: u32 = 2;
const POINTER_MAP: u32 = 3;
const LEAST_USABLE: usize = 480;

/// How much of the database to read.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub enum Reach {
    /// Interior pages only. They name every leaf, but not the leaves' overflow pages.
    Trees,
    Everything,
}

/// The result of a walk.
pub struct Walked {
    names: Vec<String>,
    /// For each page number, its owner's place in `names`, from 1; 0 for none.
    owners: Vec<u32>,
    faults: u64,
}

impl Walked {
    pub fn owner(&self, page: u32) -> Option<&str> {
        let owner = self.owners.get(page as usize)?.checked_sub(1)?;
        Some(&self.names[owner as usize])
    }

    pub fn page_count(&self) -> u32 {
        (self.owners.len() - 1) as u32
    }

    /// Pointers that lead nowhere or to a page already taken, malformed pages, and after a walk of
    /// everything, pages that nothing points to. A healthy database has none.
    pub fn faults(&self) -> u64 {
        self.faults
    }
}

/// `None` if page 1 has no header that can be read.
pub fn walk(image: &Image, reach: Reach) -> Option<Walked> {
    let header =
        Header::of(&image.page(1).ok()??).filter(|it| it.page_size() == image.page_size)?;
    let usable = image.page_size as usize - usize::from(header.reserved_bytes);
    if usable < LEAST_USABLE {
        return None;
    }
    let page_count = header.page_count().unwrap_or(image.page_count).min(image.max_pages);
    let walked = Walked {
        names: BUILT_IN.map(String::from).into(),
        owners: vec![0; page_count as usize + 1],
        faults: 0,
    };
    let mut walker = Walker { image, header, usable, walked, roots: Vec::new() };
    walker.pointer_maps();
    if walker.claim(1, SCHEMA) {
        walker.tree(1, SCHEMA, Reach::Everything);
    }
    for (root, owner) in std::mem::take(&mut walker.roots) {
        walker.tree(root, owner, reach);
    }
    walker.freelist();

    let mut walked = walker.walked;
    if reach == Reach::Everything {
        let is_orphan =
            |&page: &u32| walked.owner(page).is_none() && page != lock_page(image.page_size);
        walked.faults += (1..=page_count).filter(is_orphan).count() as u64;
    }
    Some(walked)
}

struct Walker<'a> {
    image: &'a Image,
    header: Header,
    usable: usize,
    walked: Walked,
    /// Root pages from the schema, claimed and still to be walked, with their owners.
    roots: Vec<(u32, u32)>,
}

impl Walker<'_> {
    fn claim(&mut self, page: u32, owner: u32) -> bool {
        let is_usable = page != 0 && page != lock_page(self.image.page_size);
        let slot = self.walked.owners.get_mut(page as usize);
        let claimed = slot.filter(|slot| is_usable && **slot == 0).map(|slot| *slot = owner);
        self.or_fault(claimed).is_some()
    }

    fn or_fault<T>(&mut self, found: Option<T>) -> Option<T> {
        self.walked.faults += u64::from(found.is_none());
        found
    }

    fn read(&mut self, number: u32) -> Option<Vec<u8>> {
        let mut page = self.or_fault(self.image.page(number).ok().flatten())?;
        page.truncate(self.usable);
        Some(page)
    }

    /// Walks level by level from `root`, which is already claimed.
    fn tree(&mut self, root: u32, owner: u32, reach: Reach) {
        let (mut level, mut is_table) = (vec![root], None);
        while !level.is_empty() {
            let mut below = Vec::new();
            for number in level {
                let Some(page) = self.read(number) else { continue };
                let node = Node::parse(number, &page)
                    .filter(|node| *is_table.get_or_insert(node.is_table()) == node.is_table());
                let Some(node) = self.or_fault(node) else { continue };
                // All leaves are equally deep, so the first tells that its level has nothing below.
                if reach == Reach::Trees && node.right_child().is_none() && below.is_empty() {
                    return;
                }
                for cell in node.cells() {
                    let Some(cell) = self.or_fault(cell) else { continue };
                    below.extend(cell.left_child.filter(|&child| self.claim(child, owner)));
                    if owner == SCHEMA && cell.left_child.is_none() {
                        self.schema_row(&cell);
                    } else {
                        self.overflow(&cell, owner, |_| {});
                    }
                }
                below.extend(node.right_child().filter(|&child| self.claim(child, owner)));
            }
            level = below;
        }
    }

    fn overflow(&mut self, cell: &Cell<'_>, owner: u32, mut content: impl FnMut(&[u8])) {
        let Some((mut next, mut left)) = cell.overflow else { return };
        while left > 0 && self.claim(next, owner) {
            let Some(page) = self.read(next) else { return };
            let mut rest = &page[..];
            next = take_u32(&mut rest).unwrap_or(0);
            left = left.saturating_sub(rest.len() as u64);
            content(rest);
        }
    }

    fn schema_row(&mut self, cell: &Cell<'_>) {
        let mut payload = Vec::new();
        let mut add = |bytes: &[u8]| {
            payload.extend_from_slice(&bytes[..bytes.len().min(ROW_START - payload.len())]);
        };
        add(cell.local);
        self.overflow(cell, SCHEMA, add);
        let row = self.or_fault(Row::parse(&payload, self.header.text_encoding));
        let owner = self.walked.names.len() as u32 + 1;
        if let Some(row) = row.filter(|row| row.root != 0 && self.claim(row.root, owner)) {
            self.walked.names.push(row.name);
            self.roots.push((row.root, owner));
        }
    }

    fn freelist(&mut self) {
        let mut trunk = self.header.first_freelist_trunk;
        while trunk != 0 && self.claim(trunk, FREELIST) {
            let Some(page) = self.read(trunk) else { return };
            let mut rest = &page[..];
            trunk = take_u32(&mut rest).unwrap_or(0);
            let count = take_u32(&mut rest).unwrap_or(0) as usize;
            let leaves = self.or_fault(rest.as_chunks().0.get(..count));
            for &leaf in leaves.unwrap_or_default() {
                self.claim(u32::from_be_bytes(leaf), FREELIST);
            }
        }
    }

    fn pointer_maps(&mut self) {
        if !self.header.has_pointer_maps() {
            return;
        }
        for page in (2..=self.walked.page_count()).step_by(self.usable / 5 + 1) {
            self.claim(page + u32::from(page == lock_page(self.image.page_size)), POINTER_MAP);
        }
    }
}
