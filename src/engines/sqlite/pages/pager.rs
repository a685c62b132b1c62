//! Reads the pages of a database that may have lost any of them, page 1 included.

use std::borrow::Cow;
use std::sync::Arc;

use fixedbitset::FixedBitSet;
use rustc_hash::FxHashSet;

use super::Image;
use super::btree::Cell;
use super::geometry::{self, Geometry};
use super::record::Encoding;
use super::schema::Dialect;
use crate::engines::sqlite::database::{Header, lock_page};
use crate::engines::sqlite::rows::Unknown;
use crate::engines::sqlite::rows::cursor::read_overflow;
use crate::error::Result;
use crate::progress::Progress;

/// Why a page has no content.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub enum Absence {
    Missing,
    BadSector,
}

pub struct Pager {
    pub image: Image,
    /// `None` if it is damaged. The geometry is then worked out from the other pages.
    pub header: Option<Header>,
    pub geometry: Geometry,
    progress: Option<Arc<Progress>>,
}

impl Pager {
    /// `None` if the image has neither a header nor a page that shows its geometry.
    pub fn new(image: Image, progress: Option<Arc<Progress>>) -> Result<Option<Self>> {
        let header = read(&image, 1)?.ok().and_then(|page| Header::of(&page));
        let stated = header.and_then(|header| Geometry::of(&header, image.page_size));
        Ok(match stated {
            Some(geometry) => Some(Self { image, header, geometry, progress }),
            None => geometry::guess(image)?.map(|(image, geometry)| Self {
                image,
                header: None,
                geometry,
                progress,
            }),
        })
    }

    /// For an image that shows no geometry: SQLite's defaults.
    pub fn assumed(image: Image) -> Self {
        let dialect = Dialect { encoding: Encoding::Utf8, has_descending_keys: true };
        let geometry =
            Geometry { usable: image.page_size as usize, dialect, has_pointer_maps: false };
        Self { image, header: None, geometry, progress: None }
    }

    /// The page without its reserved bytes.
    pub fn read(&self, number: u32) -> Result<Result<Vec<u8>, Absence>> {
        self.progress.iter().try_for_each(|progress| progress.advance(1))?;
        Ok(read(&self.image, number)?.map(|mut page| {
            page.truncate(self.geometry.usable);
            page
        }))
    }

    /// The whole payload of `cell`; `None` if its chain is broken. `may_read` must refuse a page that
    /// it has allowed before.
    pub fn payload<'a>(
        &self,
        cell: &Cell<'a>,
        mut may_read: impl FnMut(u32) -> bool,
    ) -> Result<Option<Cow<'a, [u8]>>> {
        let Some(first) = cell.first_overflow else { return Ok(Some(cell.local.into())) };
        let mut payload = cell.local.to_vec();
        let read = read_overflow(
            &mut payload,
            cell.length,
            first,
            self.geometry.usable,
            |page, buffer| {
                let content = if may_read(page) { self.read(page)?.ok() } else { None };
                Ok(content.map(|content| *buffer = content).ok_or(Unknown::Malformed))
            },
        )?;
        Ok(read.ok().map(|()| payload.into()))
    }

    /// As [`Self::payload`], where the chain need not be kept apart from other rows'.
    pub fn own_payload<'a>(&self, cell: &Cell<'a>) -> Result<Option<Cow<'a, [u8]>>> {
        let mut seen = FxHashSet::default();
        self.payload(cell, |page| seen.insert(page))
    }

    /// Starts the progress bar on a pass over all pages.
    pub fn begin_pass(&self) {
        self.progress.iter().for_each(|progress| progress.begin(self.file_pages().into()));
    }

    /// The length that the database should have.
    pub fn page_count(&self) -> u32 {
        self.header.and_then(|header| header.page_count()).unwrap_or(self.image.page_count)
    }

    fn file_pages(&self) -> u32 {
        self.image.database.whole_pages(self.image.page_size).min(u32::MAX.into()) as u32
    }

    /// The pages that either file holds, but for those that can never be part of a tree.
    pub fn pages(&self) -> impl Iterator<Item = u32> {
        let in_file = self.file_pages();
        let logged = self.image.logged.iter().map(|&(page, _)| page);
        let held = (1..=in_file).chain(logged.filter(move |&page| page > in_file));
        held.take_while(|&page| page <= self.image.page_count)
            .filter(|&page| !self.is_special(page))
    }

    /// Whether the database is shorter than it should be.
    pub fn is_cut(&self) -> bool {
        self.page_count() > self.image.page_count
            || self.image.unlogged_pages_after(self.file_pages().into()) > 0
    }

    /// Whether it is the page of the lock bytes, or a pointer map.
    fn is_special(&self, page: u32) -> bool {
        let (lock_page, stride) =
            (lock_page(self.image.page_size), self.geometry.usable as u32 / 5 + 1);
        let is_map_place = |page: u32| page >= 2 && (page - 2).is_multiple_of(stride);
        let is_map = is_map_place(page) || (page == lock_page + 1 && is_map_place(lock_page));
        page == lock_page || (self.geometry.has_pointer_maps && is_map)
    }

    pub fn empty_set(&self) -> PageSet {
        let dense = FixedBitSet::with_capacity(self.file_pages() as usize + 1);
        PageSet { dense, sparse: FxHashSet::default() }
    }
}

/// A whole page.
pub fn read(image: &Image, number: u32) -> Result<Result<Vec<u8>, Absence>> {
    match image.page(number) {
        Ok(page) => Ok(page.ok_or(Absence::Missing)),
        Err(error) if error.is_bad_sector() => Ok(Err(Absence::BadSector)),
        Err(error) => Err(error),
    }
}

#[derive(Clone)]
pub struct PageSet {
    dense: FixedBitSet,
    /// Pages beyond the end of the file. A damaged pointer can name any.
    sparse: FxHashSet<u32>,
}

impl PageSet {
    pub fn contains(&self, page: u32) -> bool {
        self.dense.contains(page as usize) || self.sparse.contains(&page)
    }

    /// Says whether the page is new to the set.
    pub fn insert(&mut self, page: u32) -> bool {
        match (page as usize) < self.dense.len() {
            true => !self.dense.put(page as usize),
            false => self.sparse.insert(page),
        }
    }

    pub fn remove(&mut self, page: u32) {
        match (page as usize) < self.dense.len() {
            true => self.dense.remove(page as usize),
            false => _ = self.sparse.remove(&page),
        }
    }

    pub fn count(&self) -> u64 {
        (self.dense.count_ones(..) + self.sparse.len()) as u64
    }
}
