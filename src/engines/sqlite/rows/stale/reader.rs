//! The pages that no longer count, and the overflow pages that are sure, or likely, to be their rows'.

use std::cell::RefCell;

use rustc_hash::FxHashSet;

use super::carve::Carved;
use crate::engines::sqlite::database::{Header, freelist_trunk, offset_of};
use crate::engines::sqlite::pages::freelist::Freelist;
use crate::engines::sqlite::pages::pager::Pager;
use crate::engines::sqlite::rows::cursor::read_overflow;
use crate::engines::sqlite::rows::history::{History, Known, Location, Unknown};
use crate::error::Result;

/// Where a stale page or row is.
#[derive(Debug, Clone, Copy, PartialEq, Eq, serde::Serialize, serde::Deserialize)]
pub enum Origin {
    /// A frame that a later one replaces.
    OldFrame,
    /// A page of the database that a frame replaces.
    ShadowedPage,
    FreePage,
    EarlierGeneration {
        /// Whether the run also holds the start of the page's transaction.
        is_whole_transaction: bool,
    },
    ColdJournal,
    Uncommitted,
    /// Between the cells of a live page.
    FreeSpace,
}

impl Origin {
    pub fn name(self) -> &'static str {
        match self {
            Self::OldFrame => "old-frame",
            Self::ShadowedPage => "shadowed-page",
            Self::FreePage => "free-page",
            Self::EarlierGeneration { .. } => "earlier-generation",
            Self::ColdJournal => "cold-journal",
            Self::Uncommitted => "uncommitted",
            Self::FreeSpace => "free-space",
        }
    }

    /// The lower, the more likely a row from here is the last version that was committed.
    pub fn rank(self) -> u8 {
        match self {
            Self::OldFrame => 0,
            Self::ShadowedPage => 1,
            Self::FreePage => 2,
            Self::EarlierGeneration { .. } | Self::ColdJournal => 3,
            Self::FreeSpace => 4,
            Self::Uncommitted => 5,
        }
    }
}

#[derive(Debug, Clone, Copy)]
pub struct StalePage {
    pub page: u32,
    pub offset: u64,
    pub origin: Origin,
    /// Images with the same number were written one after the other, with none lost in between.
    pub run: u32,
    /// Where the images of its transaction end, if a commit shows that.
    pub end: Option<u64>,
}

impl StalePage {
    /// The run of the WAL's present generation.
    const PRESENT: u32 = u32::MAX;
    /// That of the database as it is now.
    const LATEST: u32 = u32::MAX - 1;

    /// Whether it is a page of the database as that is now.
    pub fn is_in_database(&self) -> bool {
        self.run == Self::LATEST
    }

    /// Whether the log lacks the commit of its transaction.
    pub fn may_be_uncommitted(&self) -> bool {
        match self.origin {
            Origin::Uncommitted => true,
            Origin::EarlierGeneration { .. } => self.end.is_none(),
            _ => false,
        }
    }

    pub fn of_database(page: u32, page_size: u32, origin: Origin) -> Self {
        Self { page, offset: offset_of(page, page_size), origin, run: Self::LATEST, end: None }
    }
}

pub struct Reader<'a> {
    pub pager: &'a Pager,
    pub freelist: Freelist,
    history: Option<&'a History>,
    /// Those of the log, and the pages of the database that it replaces. The newest come first.
    pages: Vec<StalePage>,
    /// The run, page number and offset of every image, sorted.
    images: Vec<(u32, u32, u64)>,
    /// The free pages as the transaction of this page left them.
    last_freelist: RefCell<Option<(StalePage, FxHashSet<u32>)>>,
}

impl<'a> Reader<'a> {
    /// `stale` are the images in the parts of the log that no longer count.
    pub fn new(
        pager: &'a Pager,
        history: Option<&'a History>,
        mut stale: Vec<StalePage>,
    ) -> Result<Self> {
        let mut images = Vec::from_iter(stale.iter().map(|it| (it.run, it.page, it.offset)));
        // An earlier generation lies behind a later one, and within each the later frames lie further on.
        stale.sort_by_key(|it| (it.run, std::cmp::Reverse(it.offset)));
        let mut pages = Vec::new();
        if let Some(history) = history {
            let mut seen = FxHashSet::default();
            let offset =
                |location| if let Location::Log(offset) = location { Some(offset) } else { None };
            for step in history.steps.iter().rev() {
                let writes = &history.writes[step.writes.clone()];
                let end =
                    writes.iter().rev().find_map(|it| offset(it.location)).map(|last| last + 1);
                for (page, offset) in
                    writes.iter().rev().filter_map(|it| Some((it.page, offset(it.location)?)))
                {
                    images.push((StalePage::PRESENT, page, offset));
                    let old = StalePage {
                        page,
                        offset,
                        origin: Origin::OldFrame,
                        run: StalePage::PRESENT,
                        end,
                    };
                    pages.extend((!seen.insert(page)).then_some(old));
                }
            }
            // A WAL that shrinks the database also hides the pages beyond its new end.
            let cut_off = (pager.image.page_count
                ..history.database.whole_pages(history.page_size) as u32)
                .map(|it| it + 1);
            let mut shadowed =
                Vec::from_iter(seen.into_iter().chain(cut_off.filter(|_| !images.is_empty())));
            shadowed.sort_unstable();
            shadowed.dedup();
            let of_database =
                |page| StalePage::of_database(page, history.page_size, Origin::ShadowedPage);
            let shadowed = shadowed.into_iter().filter(|page| !history.initial.contains_key(page));
            pages.extend(shadowed.map(|page| StalePage {
                run: StalePage::PRESENT,
                end: Some(0),
                ..of_database(page)
            }));
        }
        images.sort_unstable();
        pages.append(&mut stale);
        Ok(Self {
            pager,
            freelist: Freelist::read(pager)?,
            history,
            pages,
            images,
            last_freelist: RefCell::default(),
        })
    }

    /// Every page that no tree has any more.
    pub fn pages(&self) -> impl Iterator<Item = StalePage> {
        let free = self.pager.pages().filter(|&page| self.freelist.pages.contains(page));
        let free = free
            .map(|page| StalePage::of_database(page, self.pager.image.page_size, Origin::FreePage));
        self.pages.iter().copied().chain(free)
    }

    /// The page without its reserved bytes, if it can be read.
    pub fn read(&self, stale: &StalePage) -> Result<Known<Vec<u8>>> {
        let location = match stale.origin {
            Origin::FreePage | Origin::FreeSpace => {
                return Ok(self.pager.read(stale.page)?.map_err(Unknown::from));
            }
            Origin::ShadowedPage => Location::Database,
            _ => Location::Log(stale.offset),
        };
        self.read_at(stale.page, location)
    }

    fn read_at(&self, page: u32, location: Location) -> Result<Known<Vec<u8>>> {
        let Some(history) = self.history else { return Ok(Err(Unknown::NoDatabase)) };
        let mut bytes = vec![0; history.page_size as usize];
        let read = history.read(page, location, &mut bytes)?;
        bytes.resize(self.pager.geometry.usable, 0);
        Ok(read.map(|()| bytes))
    }

    /// Completes the payload of `cell` on `stale`, and gives the last page of its chain. A cell that
    /// was free already may point to pages that have been put to another use, so those must be free too.
    pub fn complete(
        &self,
        stale: &StalePage,
        cell: &mut Carved,
        is_listed: bool,
    ) -> Result<Known<u32>> {
        let Some(first) = cell.first_overflow else { return Ok(Ok(0)) };
        let is_in_log = !stale.is_in_database();
        if is_in_log && !(is_listed && self.was_in_use(stale)?) {
            return Ok(Err(Unknown::Malformed));
        }
        let (mut seen, mut last) = (FxHashSet::default(), first);
        let is_free_leaf =
            |page| self.freelist.pages.contains(page) && !self.freelist.trunks.contains(page);
        let read = read_overflow(
            &mut cell.local,
            cell.length,
            first,
            self.pager.geometry.usable,
            |page, buffer| {
                last = page;
                let content = match (seen.insert(page), is_in_log) {
                    (true, true) => self.read_beside(stale, page)?,
                    (true, false) if is_free_leaf(page) => {
                        self.pager.read(page)?.map_err(Unknown::from)
                    }
                    _ => Err(Unknown::Malformed),
                };
                // A page that was erased, or never written, would pass for the end of any chain.
                let content = content.and_then(|it| {
                    if is_in_log || it.iter().any(|&byte| byte != 0) {
                        Ok(it)
                    } else {
                        Err(Unknown::Malformed)
                    }
                });
                Ok(content.map(|content| *buffer = content))
            },
        )?;
        Ok(read.map(|()| last))
    }

    /// Whether the page was surely part of a tree. One that its transaction freed is written all the
    /// same, and points to overflow pages that may have been put to another use.
    fn was_in_use(&self, stale: &StalePage) -> Result<bool> {
        let is_whole_transaction = match stale.origin {
            Origin::ColdJournal => return Ok(true),
            Origin::OldFrame | Origin::ShadowedPage => true,
            Origin::EarlierGeneration { is_whole_transaction } if stale.end.is_some() => {
                is_whole_transaction
            }
            _ => return Ok(false),
        };
        let mut cached = self.last_freelist.borrow_mut();
        if let Some((_, free)) =
            cached.as_ref().filter(|(of, _)| (of.run, of.end) == (stale.run, stale.end))
        {
            return Ok(!free.contains(&stale.page));
        }
        // Freeing a page writes page 1 and the trunk that lists it.
        let header = self.read_beside(stale, 1)?.ok().and_then(|page| Header::of(&page));
        let Some(header) = header else { return Ok(is_whole_transaction) };
        let (mut trunk, mut free) = (header.first_freelist_trunk, FxHashSet::default());
        while free.insert(trunk)
            && let Ok(page) = self.read_beside(stale, trunk)?
        {
            let (next, leaves) = freelist_trunk(&page);
            free.extend(leaves);
            trunk = next;
        }
        Ok(!cached.insert((*stale, free)).1.contains(&stale.page))
    }

    /// Reads `page` as the transaction of `stale` left it. The database's copy may be newer.
    fn read_beside(&self, stale: &StalePage, page: u32) -> Result<Known<Vec<u8>>> {
        let limit = (stale.run, page, stale.end.unwrap_or(u64::MAX));
        let before_log = self.history.filter(|_| stale.run == StalePage::PRESENT);
        let location = match self.images[..self.images.partition_point(|&it| it < limit)].last() {
            Some(&(run, number, offset)) if (run, number) == (stale.run, page) => {
                Location::Log(offset)
            }
            _ => before_log.map_or(Location::Unknown(Unknown::Checkpointed), |history| {
                history.initial.get(&page).copied().unwrap_or(history.elsewhere)
            }),
        };
        self.read_at(page, location)
    }
}
