//! The owner of each page, and the faults found so far. A walk claims each page for its owner before
//! reading it, and only once, so a cycle of pointers cannot make it loop.

use std::fmt::{self, Display};

use super::faults::shortened;
use super::read_ahead::ReadAhead;
use super::{Faults, Image, Reach};
use crate::engines::sqlite::database::lock_page;
use crate::error::Result;
use crate::progress::Progress;

/// A tree or another user of pages.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub struct Owner(u32);

impl Owner {
    pub const HEADER: Self = Self(1);
    pub const SCHEMA: Self = Self(2);
    pub const FREELIST: Self = Self(3);
    pub const POINTER_MAP: Self = Self(4);
}

/// The first name stands for no owner.
const BUILT_IN: [&str; 5] = ["unused pages", "header", "schema", "freelist", "ptrmap"];

/// How a page is reached, and from which page. This is what a pointer map records.
#[derive(Clone, Copy, PartialEq, Eq)]
pub enum Link {
    Root,
    Free,
    FirstOverflow(u32),
    LaterOverflow(u32),
    Child(u32),
}

impl Link {
    pub fn parent(self) -> Option<u32> {
        match self {
            Self::Root | Self::Free => None,
            Self::FirstOverflow(page) | Self::LaterOverflow(page) | Self::Child(page) => Some(page),
        }
    }

    fn entry(self) -> [u8; 5] {
        let (kind, parent) = match self {
            Self::Root => (1, 0),
            Self::Free => (2, 0),
            Self::FirstOverflow(parent) => (3, parent),
            Self::LaterOverflow(parent) => (4, parent),
            Self::Child(parent) => (5, parent),
        };
        let [a, b, c, d] = parent.to_be_bytes();
        [kind, a, b, c, d]
    }
}

struct OwnerState {
    name: String,
    /// For an index, its table.
    table: Option<String>,
    has_fault: bool,
}

pub struct PageMap<'a> {
    image: &'a Image,
    reader: ReadAhead,
    progress: Option<&'a Progress>,
    /// The page size without the reserved bytes.
    pub usable: usize,
    states: Vec<OwnerState>,
    /// For each page number, its owner's place in `states`.
    owners: Vec<u32>,
    /// For each page number, its entry in the pointer maps. Empty if they are not checked.
    entries: Vec<[u8; 5]>,
    /// For each page number, how it was reached. Empty unless [`Self::keep_links`] was called.
    links: Vec<Option<Link>>,
    faults: Faults,
}

impl<'a> PageMap<'a> {
    pub fn new(
        image: &'a Image,
        progress: Option<&'a Progress>,
        usable: usize,
        pages: u32,
    ) -> Self {
        let state = |name: &str| OwnerState { name: name.into(), table: None, has_fault: false };
        let (states, owners) = (BUILT_IN.map(state).into(), vec![0; pages as usize + 1]);
        let (reader, entries, links, faults) = Default::default();
        Self { image, reader, progress, usable, states, owners, entries, links, faults }
    }

    pub fn keep_links(&mut self) {
        self.links = vec![None; self.owners.len()];
    }

    pub fn add_owner(&mut self, name: &str, table: Option<&str>) -> Owner {
        let (name, table) = (name.into(), table.map(String::from));
        self.states.push(OwnerState { name, table, has_fault: false });
        Owner(self.states.len() as u32 - 1)
    }

    pub fn has_fault(&self, owner: Owner) -> bool {
        self.states[owner.0 as usize].has_fault
    }

    /// Counts a fault that has no page of its own.
    pub fn fault(&mut self, owner: Owner, clause: impl Display) {
        self.states[owner.0 as usize].has_fault = true;
        self.faults.add(clause);
    }

    /// Counts the fault "page 7 of orders `flaw`".
    pub fn page_fault(&mut self, page: u32, owner: Owner, flaw: impl Display) {
        let state = &mut self.states[owner.0 as usize];
        state.has_fault = true;
        let name = &state.name;
        self.faults.add(fmt::from_fn(|f| write!(f, "page {page} of {} {flaw}", shortened(name))));
    }

    /// False, with a fault, if there is no such page or it is taken.
    pub fn claim(&mut self, page: u32, owner: Owner, link: Link) -> bool {
        let is_usable = page != 0 && page != lock_page(self.image.page_size);
        match self.owners.get(page as usize).copied().filter(|_| is_usable) {
            None => self.page_fault(page, owner, "is outside the database"),
            Some(0) => {
                self.owners[page as usize] = owner.0;
                if let Some(kept) = self.links.get_mut(page as usize) {
                    *kept = Some(link);
                }
                if page > 1 && self.entries.get(page as usize).is_some_and(|it| *it != link.entry())
                {
                    let clause = format_args!("the pointer map is wrong about page {page}");
                    self.fault(Owner::POINTER_MAP, clause);
                }
                return true;
            }
            Some(first) => {
                let first = &mut self.states[first as usize];
                first.has_fault = true;
                let name = shortened(&first.name);
                self.page_fault(page, owner, format_args!("is already used by {name}"));
            }
        }
        false
    }

    /// `None`, with a fault, if neither file holds the page.
    pub fn read(&mut self, number: u32, owner: Owner) -> Result<Option<Vec<u8>>> {
        self.progress.map_or(Ok(()), |progress| progress.advance(1))?;
        let page = self.reader.page(self.image, number)?;
        if page.is_none() {
            self.page_fault(number, owner, "is missing");
        }
        Ok(page)
    }

    pub fn claim_and_read(&mut self, page: u32, by: Owner, link: Link) -> Result<Option<Vec<u8>>> {
        if self.claim(page, by, link) { self.read(page, by) } else { Ok(None) }
    }

    /// Claims the pointer map pages. If `checks_entries`, each later claim is compared with them.
    pub fn claim_pointer_maps(&mut self, checks_entries: bool) -> Result<()> {
        let stride = self.usable / 5 + 1;
        let mut entries = vec![[0; 5]; if checks_entries { self.owners.len() } else { 0 }];
        for place in (2..self.owners.len()).step_by(stride) {
            let number = place + usize::from(place as u32 == lock_page(self.image.page_size));
            let Some(slot) = self.owners.get_mut(number) else { break };
            *slot = Owner::POINTER_MAP.0;
            let end = entries.len().min(place + stride);
            if let Some(entries) =
                entries.get_mut(number + 1..end).filter(|entries| !entries.is_empty())
                && let Some(page) = self.read(number as u32, Owner::POINTER_MAP)?
            {
                entries.copy_from_slice(&page.as_chunks().0[..entries.len()]);
            }
        }
        self.entries = entries;
        Ok(())
    }

    /// Counts a fault for each page that nothing has claimed.
    pub fn find_unused(&mut self) {
        // A damaged tree leaves pages unused. The report then names the tree, not "unused pages".
        let is_first = self.faults.count == 0;
        let lock_page = lock_page(self.image.page_size) as usize;
        for (page, &owner) in self.owners.iter().enumerate().skip(1) {
            if owner == 0 && page != lock_page {
                self.states[0].has_fault = is_first;
                self.faults.add(format_args!("page {page} is never used"));
            }
        }
    }

    pub fn finish(mut self) -> PageOwners {
        for state in self.states.iter().filter(|state| state.has_fault) {
            self.faults.blame(&state.name);
            state.table.iter().for_each(|table| self.faults.blame(table));
        }
        if self.states.iter().all(|state| !state.has_fault || state.table.is_some()) {
            self.faults.reach = Reach::IndexPages;
        }
        let names = self.states.into_iter().map(|state| state.name).collect();
        PageOwners { names, owners: self.owners, links: self.links, faults: self.faults }
    }
}

/// The result of a walk.
pub struct PageOwners {
    names: Vec<String>,
    /// For each page number, its owner's place in `names`; 0 for none.
    owners: Vec<u32>,
    /// For each page number, how it was reached, if the walk kept that.
    pub links: Vec<Option<Link>>,
    /// Only a walk of all pages finds those that nothing points to.
    pub faults: Faults,
}

impl PageOwners {
    pub fn owner(&self, page: u32) -> Option<&str> {
        let owner = self.owners.get(page as usize).filter(|&&owner| owner != 0)?;
        Some(&self.names[*owner as usize])
    }

    pub fn page_count(&self) -> u32 {
        (self.owners.len() - 1) as u32
    }
}
