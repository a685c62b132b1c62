//! What a restore from an archive would do.
//!
//! [`backups`] finds the base backups, and [`branch`] reads the WAL that leads to each timeline.
//! [`timelines`] says which timeline a restore takes, and [`recipe`] how to carry one out.

pub mod backups;
mod barman;
pub mod branch;
mod pgbackrest;
pub mod recipe;
pub mod timelines;
mod walg;

use self::backups::{Backup, Inventory};
use self::branch::{Branch, Reach};
use self::timelines::DefaultRestore;
use super::open::WalFiles;
use super::wal::Reader;
use crate::error::Result;

/// An archive whose every record has been read.
pub struct Archive<'a> {
    pub files: &'a WalFiles,
    pub inventory: Inventory,
    /// Oldest timeline first.
    pub branches: Vec<Branch>,
    /// Where in `branches` the timeline is that the user chose, or else production's.
    main: usize,
}

/// What can be had from one backup.
#[derive(Debug, Clone)]
pub struct Prospect {
    pub backup: Backup,
    /// `None` if the archive cannot even make it consistent.
    pub reach: Option<Reach>,
    /// `None` if a restore that names no timeline gets as far, or the user chose a timeline.
    pub default: Option<DefaultRestore>,
}

/// A prospect for each backup, oldest first.
#[derive(Debug)]
pub struct Backups(pub Vec<Prospect>);

impl<'a> Archive<'a> {
    pub fn read(files: &'a WalFiles) -> Result<Self> {
        Self::read_timelines(files, files.timelines_to_check())
    }

    /// Reads only `timelines`, which are in order, and the one that `files` follows.
    pub fn read_timelines(files: &'a WalFiles, mut timelines: Vec<u32>) -> Result<Self> {
        let followed = files.wal.history.timeline();
        let main = timelines.binary_search(&followed).unwrap_or_else(|index| {
            timelines.insert(index, followed);
            index
        });
        let (inventory, mut branches) = (Inventory::read(files)?, Vec::new());
        for timeline in timelines {
            branches.push(Branch::read(files, timeline, &branches, &inventory)?);
        }
        Ok(Self { files, inventory, branches, main })
    }

    pub fn main(&self) -> &Branch {
        &self.branches[self.main]
    }

    pub fn branch(&self, timeline: u32) -> Option<&Branch> {
        self.branches.iter().find(|branch| branch.timeline() == timeline)
    }

    /// The `recovery_target_timeline` for the first of `timelines` that can be named.
    /// `validateRecoveryParameters` takes a number only if it finds that timeline's history.
    pub fn setting_for(&self, timelines: impl IntoIterator<Item = u32>) -> String {
        let named = timelines.into_iter().find(|&it| it == 1 || self.files.listing.has_history(it));
        named.map_or("current".to_owned(), |timeline| timeline.to_string())
    }

    pub fn prospects(&self) -> Result<Backups> {
        let prospects = self.inventory.backups.iter().map(|backup| self.prospect(backup.clone()));
        Ok(Backups(prospects.collect::<Result<_>>()?))
    }

    /// That of a backup from where the main timeline's WAL begins, for want of a known one.
    pub fn earliest_prospect(&self) -> Result<Prospect> {
        let wal = &self.main().wal;
        let start = Reader::new(wal).start()?;
        let timeline = wal.history.timeline_at(start);
        let (file, label) = (wal.folder.clone(), String::new());
        self.prospect(Backup { file, label, timeline, start, stop: start })
    }

    fn prospect(&self, backup: Backup) -> Result<Prospect> {
        // A backup that production has since left behind leads to some other timeline.
        let others = self.branches.iter().rev().filter(|it| it.has_own_segments);
        let mut reach = self.main().reach(&backup)?;
        for branch in others.filter(|it| it.timeline() != self.main().timeline()) {
            if reach.is_none() {
                reach = branch.reach(&backup)?;
                branch.wal.close_segments();
            }
        }
        let default = match reach.filter(|_| self.files.options.timeline.is_none()) {
            Some(reach) => DefaultRestore::unless_same(self, &backup, reach)?,
            None => None,
        };
        Ok(Prospect { backup, reach, default })
    }
}

impl Backups {
    /// The backups that can be rolled forward along `timeline`, oldest first.
    pub fn leading_to(&self, timeline: u32) -> impl DoubleEndedIterator<Item = &Prospect> {
        self.0.iter().filter(move |it| it.reach.is_some_and(|reach| reach.timeline == timeline))
    }
}
