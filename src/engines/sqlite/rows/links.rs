//! Which page points to which, so that a written page leads up to its table.
//!
//! A page is dirty in a step if the step wrote it or a page below it. A comparison of two states
//! enters only dirty pages, which is why its time follows the pages written.

use rustc_hash::FxHashMap;

use super::history::Side;

/// What points to a page.
#[derive(Debug, Clone, Copy, PartialEq, Eq, PartialOrd, Ord, Default)]
pub struct Link {
    /// 0 for a page that is not known to be part of a table.
    parent: u32,
    /// Which of the parent's children it is.
    slot: u16,
}

impl Link {
    pub const ROOT: Self = Self { parent: u32::MAX, slot: 0 };
    const OVERFLOW_SLOT: u16 = u16::MAX;

    pub fn child(parent: u32, slot: usize) -> Self {
        Self { parent, slot: slot as u16 }
    }

    /// The first page of a chain hangs from the page of its cell, and the others from the first.
    pub fn overflow(parent: u32) -> Self {
        Self { parent, slot: Self::OVERFLOW_SLOT }
    }

    pub fn is_overflow(self) -> bool {
        self.slot == Self::OVERFLOW_SLOT
    }
}

const DIRTY: u8 = 1;
const MET_OLD: u8 = 2;
const MET_NEW: u8 = 4;

#[derive(Clone, Copy, Default)]
struct PageState {
    parent: u32,
    slot: u16,
    marks: u8,
    /// The step that `marks` are of, so that no step has to clear them.
    step: u32,
}

pub struct Links {
    dense: Vec<PageState>,
    /// Pages beyond what the files could hold without holes. A damaged pointer can name any.
    sparse: FxHashMap<u32, PageState>,
    step: u32,
    /// The dirty pages, sorted by what pointed to them when the step began.
    dirty: Vec<(Link, u32)>,
}

impl Links {
    pub fn new(pages: usize) -> Self {
        let dense = vec![PageState::default(); pages + 1];
        Self { dense, sparse: FxHashMap::default(), step: 0, dirty: Vec::new() }
    }

    fn get(&self, page: u32) -> PageState {
        let state = self.dense.get(page as usize).or_else(|| self.sparse.get(&page));
        let state = state.copied().unwrap_or_default();
        PageState { marks: if state.step == self.step { state.marks } else { 0 }, ..state }
    }

    fn get_mut(&mut self, page: u32) -> &mut PageState {
        let state = match self.dense.get_mut(page as usize) {
            Some(state) => state,
            None => self.sparse.entry(page).or_default(),
        };
        if state.step != self.step {
            (state.step, state.marks) = (self.step, 0);
        }
        state
    }

    /// Begins a step that writes these pages.
    pub fn begin_step(&mut self, written: impl Iterator<Item = u32>) {
        self.step += 1;
        self.dirty.clear();
        for mut page in written {
            while page != Link::ROOT.parent && !self.is_dirty(page) {
                let state = self.get_mut(page);
                state.marks |= DIRTY;
                let link = Link { parent: state.parent, slot: state.slot };
                if link.parent == 0 {
                    break;
                }
                self.dirty.push((link, page));
                page = link.parent;
            }
        }
        self.dirty.sort_unstable();
    }

    pub fn is_dirty(&self, page: u32) -> bool {
        self.get(page).marks & DIRTY != 0
    }

    /// The dirty pages that `parent` pointed to when the step began, in key order.
    pub fn dirty_children(&self, parent: u32) -> &[(Link, u32)] {
        let first = self.dirty.partition_point(|(link, _)| link.parent < parent);
        let end = self.dirty.partition_point(|(link, _)| link.parent <= parent);
        &self.dirty[first..end]
    }

    pub fn dirty_roots(&self) -> impl Iterator<Item = u32> {
        self.dirty_children(Link::ROOT.parent).iter().map(|&(_, root)| root)
    }

    /// Whether `page` is part of a table, or was so when the step began.
    pub fn is_known(&self, page: u32) -> bool {
        let state = self.get(page);
        state.parent != 0 || state.marks & MET_OLD != 0
    }

    /// The root of the table that has `page` among its b-tree pages.
    pub fn root_of(&self, mut page: u32) -> Option<u32> {
        for _ in 0..super::MAX_DEPTH {
            match self.get(page) {
                PageState { parent: 0, .. } | PageState { slot: Link::OVERFLOW_SLOT, .. } => break,
                state if state.parent == Link::ROOT.parent => return Some(page),
                state => page = state.parent,
            }
        }
        None
    }

    /// Notes that a walk of one side has come to `page`. False if it had come there before.
    ///
    /// A page that only the old side meets has left its table.
    pub fn meet(&mut self, side: Side, page: u32, link: Link) -> bool {
        let state = self.get_mut(page);
        let mark = if side == Side::Old { MET_OLD } else { MET_NEW };
        if state.marks & mark != 0 {
            return false;
        }
        if state.marks & MET_NEW == 0 {
            let link = if side == Side::New { link } else { Link::default() };
            (state.parent, state.slot) = (link.parent, link.slot);
        }
        state.marks |= mark;
        true
    }
}
