//! The pages of one state of a database: who owns each, and whether they fit together.

pub mod btree;
pub mod check;
mod cipher;
pub mod compare;
mod faults;
pub mod freelist;
mod geometry;

mod image;
mod page_map;
pub mod pager;
mod read_ahead;
pub mod record;
pub mod schema;
mod tree;
mod walk;

use std::collections::{BTreeMap, BTreeSet};
use std::sync::OnceLock;

pub use check::{Integrity, check};
pub use faults::{Faults, Reach};
pub use geometry::{MIN_USABLE, has_btree_pages};

pub use image::Image;
pub use page_map::{Link, PageOwners};
pub use tree::Scope;
pub use walk::{walk, walk_with_links};

use crate::words;

/// Page owners, found when first asked for. Leaves are read only if an overflow page is asked for.
/// Owners' names are optional, so a page that cannot be read only leaves them unknown.
#[derive(Default)]
pub struct Owners {
    trees: OnceLock<Option<PageOwners>>,
    everything: OnceLock<Option<PageOwners>>,
}

impl Owners {
    pub fn of(&self, page: u32, image: impl Fn() -> Image) -> Option<&str> {
        let trees =
            self.trees.get_or_init(|| walk(&image(), Scope::InteriorPages).ok()?).as_ref()?;
        if page > trees.page_count() {
            return None;
        }
        trees.owner(page).or_else(|| {
            self.everything
                .get_or_init(|| walk(&image(), Scope::AllPages).ok()?)
                .as_ref()?
                .owner(page)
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
