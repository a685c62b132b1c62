//! A log as a series of states of its database, in which each page is known or is not.

use std::fmt;
use std::ops::Range;
use std::sync::Arc;

use rustc_hash::FxHashMap;

use crate::disk::Source;
use crate::engines::sqlite::database::Database;
use crate::engines::sqlite::listing::StartEvidence;
use crate::engines::sqlite::pages::Image;
use crate::engines::sqlite::pages::pager::Absence;
use crate::engines::sqlite::starting_state::{Doubt, Reported};
use crate::error::Result;
use crate::progress::Progress;
use crate::record::Lsn;
use crate::rows::{Query, Transaction};

/// Why part of a state is not known.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub enum Unknown {
    Checkpointed,
    NoDatabase,
    OtherDatabase,
    UnprovenDatabase,
    BeyondDatabase,
    DamagedLog,
    BadSector,
    Malformed,
    Unfinished,
    Definition,
    Default,
}

impl fmt::Display for Unknown {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str(match self {
            Self::Checkpointed => "a checkpoint may have overwritten the old pages in the database",
            Self::NoDatabase => "the database is missing (--data can name it) or empty, and the log lacks some pages",
            Self::OtherDatabase => {
                "the database does not seem to be the one that this log began with"
            }
            Self::UnprovenDatabase => "the database may be older or newer than the start of the log",
            Self::BeyondDatabase => "the database is too short to hold some pages",
            Self::DamagedLog => "pages in the log are damaged",
            Self::BadSector => "pages cannot be read from the disk",
            Self::Malformed => "pages are damaged or encrypted",
            Self::Unfinished => "the transaction had written only some of its pages",
            Self::Definition => "the table's CREATE statement is not understood",
            Self::Default => "old rows take a column's default, which only SQLite can work out",
        })
    }
}

impl From<Absence> for Unknown {
    fn from(absence: Absence) -> Self {
        match absence {
            Absence::Missing => Self::BeyondDatabase,
            Absence::BadSector => Self::BadSector,
        }
    }
}

/// A value, or why it is not known.
pub type Known<T> = std::result::Result<T, Unknown>;

/// Where a page's content is.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub enum Location {
    Database,
    /// At this offset.
    Log(u64),
    Unknown(Unknown),
}

#[derive(Debug, Clone, Copy)]
pub struct PageWrite {
    pub page: u32,
    pub location: Location,
    pub lsn: Lsn,
}

pub struct Step {
    pub transaction: Transaction,
    /// Its part of [`History::writes`].
    pub writes: Range<usize>,
}

pub struct History {
    pub log: Source,
    pub database: Database,
    /// If set, it is read in place of `database`.
    image: Option<Image>,
    pub page_size: u32,
    /// Where pages are before the first step.
    pub initial: FxHashMap<u32, Location>,
    /// Where all other pages are.
    pub elsewhere: Location,
    /// Whether the database had no pages at all before the first step.
    pub starts_empty: bool,
    /// Set if the last state is a half-written transaction: the number of pages before it.
    pub half_written_after: Option<u32>,
    pub steps: Vec<Step>,
    pub writes: Vec<PageWrite>,
    /// The first record of the steps that only a salvage reaches.
    pub first_salvaged: Option<Lsn>,
    /// How many pages of the database count as old on the `-shm` file's word alone.
    pub presumed_unchanged: u64,
    pub start_evidence: StartEvidence,
    pub start_doubt: Option<Doubt>,
    /// Whether the user has vouched for the database.
    pub is_forced: bool,
}

impl History {
    pub fn new(log: &Source, database: &Database, page_size: u32) -> Self {
        let is_present = database.size().is_some() && !database.is_empty();
        Self {
            log: log.clone(),
            database: database.clone(),
            image: None,
            page_size,
            initial: FxHashMap::default(),
            elsewhere: match is_present {
                true => Location::Database,
                false => Location::Unknown(Unknown::NoDatabase),
            },
            starts_empty: false,
            half_written_after: None,
            presumed_unchanged: 0,
            start_evidence: StartEvidence::None,
            start_doubt: None,
            is_forced: false,
            steps: Vec::new(),
            writes: Vec::new(),
            first_salvaged: None,
        }
    }

    /// One state, and no steps.
    pub fn of_image(log: &Source, image: Image) -> Self {
        let history = Self::new(log, &image.database, image.page_size);
        Self { image: Some(image), elsewhere: Location::Database, ..history }
    }

    /// The most pages that its files could hold without holes.
    fn max_pages(&self) -> usize {
        match &self.image {
            Some(image) => image.page_count.min(image.max_pages) as usize,
            None => self.database.whole_pages(self.page_size) as usize + self.writes.len(),
        }
    }

    pub fn reported(&self, query: &Query) -> Reported {
        Reported::under(self.start_doubt, self.is_forced, query)
    }

    /// Ends a step that holds the writes added since the last.
    pub fn end_step(&mut self, transaction: Transaction) {
        let first = self.steps.last().map_or(0, |step| step.writes.end);
        self.steps.push(Step { transaction, writes: first..self.writes.len() });
    }

    pub fn read(&self, page: u32, location: Location, buffer: &mut [u8]) -> Result<Known<()>> {
        let is_whole = match location {
            Location::Unknown(why) => return Ok(Err(why)),
            Location::Database => match &self.image {
                Some(image) if page > image.page_count => Ok(false),
                Some(image) => {
                    image.page(page).map(|it| it.map(|it| buffer.copy_from_slice(&it)).is_some())
                }
                None => self.database.read_page(page, buffer),
            },
            Location::Log(offset) => self.log.read_exact(buffer, offset).map(|()| true),
        };
        match is_whole {
            Ok(is_whole) => Ok(is_whole.then_some(()).ok_or(Unknown::BeyondDatabase)),
            Err(error) if error.is_bad_sector() => Ok(Err(Unknown::BadSector)),
            Err(error) => Err(error),
        }
    }
}

#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub enum Side {
    Old,
    New,
}

/// The states before and after one step.
pub struct States<'h> {
    pub history: &'h History,
    old: FxHashMap<u32, Location>,
    written: FxHashMap<u32, PageWrite>,
    pub progress: Option<Arc<Progress>>,
    /// How many steps the new side has taken.
    steps: usize,
    /// The page size, less the bytes that are reserved at the end of each page.
    pub usable: usize,
    /// Set if the old side is another file, which may have another page size.
    other_file: Option<Box<Self>>,
}

impl<'h> States<'h> {
    /// Both sides are the state after the first `steps` steps.
    pub fn after(history: &'h History, steps: usize, progress: Option<Arc<Progress>>) -> Self {
        let end = history.steps[..steps].last().map_or(0, |step| step.writes.end);
        let mut old = history.initial.clone();
        old.extend(history.writes[..end].iter().map(|write| (write.page, write.location)));
        let (written, usable) = (FxHashMap::default(), history.page_size as usize);
        Self { history, old, written, progress, steps, usable, other_file: None }
    }

    /// The new sides of two files, as the two sides of one step.
    pub fn between(old: Self, new: Self) -> Self {
        Self { other_file: Some(Box::new(old)), ..new }
    }

    fn other_file(&self, side: Side) -> Option<&Self> {
        self.other_file.as_deref().filter(|_| side == Side::Old)
    }

    pub fn usable_on(&self, side: Side) -> usize {
        self.other_file(side).unwrap_or(self).usable
    }

    /// The most pages that a side could have without holes.
    pub fn max_pages(&self) -> usize {
        self.history.max_pages().max(self.other_file.as_deref().map_or(0, Self::max_pages))
    }

    /// Makes the new side the old one, and the state after `step` the new.
    pub fn advance(&mut self, step: &Step) {
        let writes = self.history.writes[step.writes.clone()].iter();
        let written = writes.map(|write| (write.page, *write)).collect();
        self.steps += 1;
        let settled = std::mem::replace(&mut self.written, written);
        self.old.extend(settled.into_values().map(|write| (write.page, write.location)));
    }

    /// If `side` is a transaction that is half written: the number of pages before it.
    pub fn half_written(&self, side: Side) -> Option<u32> {
        self.history.half_written_after.filter(|_| side == Side::New && self.steps > 0)
    }

    pub fn written_pages(&self) -> impl Iterator<Item = u32> {
        self.written.keys().copied()
    }

    /// Whether the step wrote `page`.
    pub fn is_written(&self, page: u32) -> bool {
        self.written.contains_key(&page)
    }

    /// Fills `buffer` with the whole page.
    pub fn read(&self, side: Side, page: u32, buffer: &mut Vec<u8>) -> Result<Known<()>> {
        if let Some(file) = self.other_file(side) {
            return file.read(Side::New, page, buffer);
        }
        self.progress.iter().try_for_each(|progress| progress.advance(0))?;
        let written = self.written.get(&page).filter(|_| side == Side::New);
        let location = written.map(|write| write.location).or_else(|| self.old.get(&page).copied());
        buffer.resize(self.history.page_size as usize, 0);
        self.history.read(page, location.unwrap_or(self.history.elsewhere), buffer)
    }
}
