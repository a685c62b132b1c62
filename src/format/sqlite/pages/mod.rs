//! Which table or index each page belongs to.

mod btree;
mod schema;
mod walk;

use std::collections::{BTreeMap, BTreeSet};
use std::sync::OnceLock;

pub use walk::{Reach, Walked, walk};

use super::database::Database;
use crate::disk::Source;
use crate::words;

/// One state of a database: its file, with pages from a log laid over it.
pub struct Image {
    database: Database,
    log: Source,
    page_size: u32,
    page_count: u32,
    /// Page numbers and their offsets in the log, in ascending order.
    logged: Vec<(u32, u64)>,
}

impl Image {
    /// Of several `logged` images of a page, the one furthest into the log counts.
    pub(super) fn new(
        database: &Database,
        log: &Source,
        page_size: u32,
        page_count: u32,
        mut logged: Vec<(u32, u64)>,
    ) -> Self {
        logged.sort_unstable();
        // A damaged size must not decide how much memory the walk takes.
        let most = database.whole_pages(page_size) + logged.len() as u64 + 1;
        let page_count = most.min(page_count.into()) as u32;
        Self { database: database.clone(), log: log.clone(), page_size, page_count, logged }
    }

    /// A database file with no log.
    #[cfg(feature = "internals")]
    pub fn of_database(source: Source) -> crate::error::Result<Self> {
        let database = Database::of(source.clone())?;
        let page_size = database.header().map_or(4096, |header| header.page_size());
        let page_count = database.whole_pages(page_size).try_into().unwrap_or(u32::MAX);
        Ok(Self::new(&database, &source, page_size, page_count, Vec::new()))
    }

    /// `None` if it cannot be read: owners are a help, never a reason to fail.
    fn page(&self, number: u32) -> Option<Vec<u8>> {
        let upto = self.logged.partition_point(|&(page, _)| page <= number);
        match self.logged[..upto].last().filter(|&&(page, _)| page == number) {
            Some(&(_, offset)) => {
                let page = self.log.read_vec(offset, self.page_size as usize).ok();
                page.filter(|page| page.len() == self.page_size as usize)
            }
            None => self.database.page(number, self.page_size).ok()?,
        }
    }
}

/// Page owners, found when first asked for. Leaves are read only if an overflow page is asked for.
#[derive(Default)]
pub struct Owners {
    trees: OnceLock<Option<Walked>>,
    everything: OnceLock<Option<Walked>>,
}

impl Owners {
    pub fn of(&self, page: u32, image: impl Fn() -> Image) -> Option<&str> {
        let trees = self.trees.get_or_init(|| walk(&image(), Reach::Trees)).as_ref()?;
        if page > trees.page_count() {
            return None;
        }
        trees.owner(page).or_else(|| {
            self.everything.get_or_init(|| walk(&image(), Reach::Everything)).as_ref()?.owner(page)
        })
    }
}

/// "41 pages (orders 37, idx_orders_customer 3, schema 1)", or their numbers if none has an owner.
pub fn describe(pages: impl IntoIterator<Item = u32>, image: impl Fn() -> Image) -> String {
    let pages: BTreeSet<u32> = pages.into_iter().collect();
    let owners = Owners::default();
    let mut tally: BTreeMap<Option<&str>, u64> = BTreeMap::new();
    for &page in &pages {
        *tally.entry(owners.of(page, &image)).or_default() += 1;
    }
    let unknown = tally.remove(&None);
    let mut known: Vec<_> = tally.into_iter().collect();
    known.sort_by_key(|&(_, count)| std::cmp::Reverse(count));
    let count = words::count(pages.len() as u64, "page");
    if pages.is_empty() {
        count
    } else if known.is_empty() {
        let numbers = words::list(pages.iter().map(u32::to_string));
        format!("{count} (number{} {numbers})", if pages.len() == 1 { "" } else { "s" })
    } else {
        let all = known.into_iter().chain(unknown.map(|count| (None, count)));
        let parts = all.map(|(name, count)| format!("{} {count}", name.unwrap_or("owner unknown")));
        format!("{count} ({})", words::list(parts))
    }
}
