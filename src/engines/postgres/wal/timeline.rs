//! A timeline and its ancestors.

use std::path::Path;

use super::files::Listing;
use crate::disk::{ReadDisk, Source};
use crate::engines::postgres::layout::Position;
use crate::error::Result;
use crate::logs::compression;
use crate::record::Lsn;

const MAX_TEXT: u64 = 1 << 20;

/// The timelines that lead to one, each with the LSN at which it began. Oldest first.
#[derive(Debug, Clone, PartialEq, Eq)]
pub struct History {
    starts: Vec<(u32, Lsn)>,
    /// False if the `.history` file is missing or damaged, so that the ancestors are not known.
    pub is_known: bool,
}

impl History {
    pub fn read(disk: &dyn ReadDisk, listing: &Listing, timeline: u32) -> Result<Self> {
        let file = listing.histories.iter().find(|history| history.0 == timeline);
        let text = file.map(|(_, path)| read_text(disk, path)).transpose()?.flatten();
        let alone = Self { starts: vec![(timeline, 0)], is_known: timeline == 1 };
        Ok(text.and_then(|text| Self::parse(&text, timeline)).unwrap_or(alone))
    }

    /// Each line names an ancestor, and the LSN at which its child left it.
    fn parse(text: &str, timeline: u32) -> Option<Self> {
        let (mut starts, mut start) = (Vec::new(), 0);
        for line in text.lines().map(str::trim).filter(|it| !it.is_empty() && !it.starts_with('#'))
        {
            let mut fields = line.split_whitespace();
            starts.push((fields.next()?.parse().ok()?, start));
            start = Position::parse(fields.next()?)?;
        }
        starts.push((timeline, start));
        // A restore can stop before the fork of the timeline that it follows.
        for index in (1..starts.len()).rev() {
            starts[index - 1].1 = starts[index - 1].1.min(starts[index].1);
        }
        let is_valid = starts.len() > 1 && starts.is_sorted_by(|older, newer| older.0 < newer.0);
        is_valid.then_some(Self { starts, is_known: true })
    }

    pub fn timeline(&self) -> u32 {
        self.timeline_at(Lsn::MAX)
    }

    /// Where the last timeline left its parent; 0 if it has none.
    pub fn fork(&self) -> Lsn {
        self.starts.last().map_or(0, |last| last.1)
    }

    pub fn timeline_at(&self, lsn: Lsn) -> u32 {
        self.starts[self.starts.partition_point(|start| start.1 <= lsn).saturating_sub(1)].0
    }

    /// Where this history leaves `timeline`. `None` if that is no part of it.
    pub fn end_of(&self, timeline: u32) -> Option<Lsn> {
        let index = self.starts.iter().position(|start| start.0 == timeline)?;
        Some(self.starts.get(index + 1).map_or(Lsn::MAX, |next| next.1))
    }

    /// Where this history and `other` part. They share the WAL before that.
    pub fn divergence(&self, other: &Self) -> Lsn {
        let forks = self.starts.iter().chain(&other.starts).map(|start| start.1);
        let differs = |&lsn: &Lsn| self.timeline_at(lsn) != other.timeline_at(lsn);
        forks.filter(differs).min().unwrap_or(Lsn::MAX)
    }

    pub fn starts(&self) -> &[(u32, Lsn)] {
        &self.starts
    }
}

/// The text of a small file, which may be compressed. `None` if it is broken or too long.
pub fn read_text(disk: &dyn ReadDisk, path: &Path) -> Result<Option<String>> {
    let file = compression::decompressed(Source::open(disk, path)?, MAX_TEXT)?;
    let size = file.content.size()?;
    if file.fault.is_some() || file.is_over_limit || size > MAX_TEXT {
        return Ok(None);
    }
    Ok(Some(String::from_utf8_lossy(&file.content.read_vec(0, size as usize)?).into_owned()))
}
