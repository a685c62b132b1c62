//! The free pages of a database. They keep deleted rows, which must not be taken for live ones.

use rustc_hash::FxHashSet;

use super::pager::{PageSet, Pager};
use crate::engines::sqlite::database::freelist_trunk;
use crate::error::Result;

pub struct Freelist {
    /// Trunks and leaves.
    pub pages: PageSet,
    pub trunks: PageSet,
    /// How many more free pages there should be. `None` if the header, which counts them, is lost.
    pub unfound: Option<u64>,
}

impl Freelist {
    pub fn read(pager: &Pager) -> Result<Self> {
        let mut list = Self { pages: pager.empty_set(), trunks: pager.empty_set(), unfound: None };
        let mut trunk = pager.header.map_or(0, |header| header.first_freelist_trunk);
        while trunk != 0 && !list.trunks.contains(trunk) {
            let Ok(page) = pager.read(trunk)? else { break };
            let Some((next, leaves)) = parse_trunk(trunk, &page, pager.page_count()) else { break };
            list.add(trunk, &leaves);
            trunk = next;
        }
        let declared = pager.header.map(|header| u64::from(header.freelist_pages));
        if declared.is_none_or(|declared| list.pages.count() < declared) {
            list.find_trunks_by_shape(pager)?;
        }
        list.unfound = declared.map(|declared| declared.saturating_sub(list.pages.count()));
        Ok(list)
    }

    pub fn is_whole(&self) -> bool {
        self.unfound == Some(0)
    }

    fn add(&mut self, trunk: u32, leaves: &[u32]) {
        self.trunks.insert(trunk);
        leaves.iter().chain([&trunk]).for_each(|&page| _ = self.pages.insert(page));
    }

    fn find_trunks_by_shape(&mut self, pager: &Pager) -> Result<()> {
        pager.begin_pass();
        for number in pager.pages().filter(|&number| number > 1) {
            if !self.pages.contains(number)
                && let Ok(page) = pager.read(number)?
                && let Some((_, leaves)) = parse_trunk(number, &page, pager.page_count())
                && !leaves.is_empty()
            {
                self.add(number, &leaves);
            }
        }
        Ok(())
    }
}

/// The next trunk and the leaves, if `page` lists only other pages of the database, each once.
fn parse_trunk(number: u32, page: &[u8], page_count: u32) -> Option<(u32, Vec<u32>)> {
    let (next, leaves) = freelist_trunk(page);
    let mut seen = FxHashSet::from_iter([number]);
    let is_leaf = |&leaf: &u32| (2..=page_count).contains(&leaf) && seen.insert(leaf);
    let leaves = Vec::from_iter(leaves.take_while(is_leaf));
    let is_whole = page[4..8] == (leaves.len() as u32).to_be_bytes();
    (is_whole && next <= page_count && next != number).then_some((next, leaves))
}
