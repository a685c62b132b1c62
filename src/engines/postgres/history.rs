//! The WAL together with its recycled segments, for `changes`. No start would replay those, so what
//! is missing among them is no damage.

use std::collections::BTreeMap;
use std::ops::Range;
use std::sync::{Mutex, OnceLock};

use super::open::{Layout, WalFiles};
use super::wal::files::is_file;
use super::wal::{Attempt, Break, Reader};
use crate::error::Result;
use crate::logs::OpenOptions;
use crate::parallel::lock;
use crate::record::Lsn;

pub struct Recycled {
    /// Where the WAL proper begins.
    end: Lsn,
    /// The gaps that reading has met so far: the end of each, by its start.
    gaps: Mutex<BTreeMap<Lsn, Lsn>>,
}

impl WalFiles {
    /// The same files with their recycled segments. `None` if there are none, and no server that
    /// may recycle some while they are read.
    pub fn with_history(&self) -> Result<Option<Self>> {
        let (wal, size) = (&self.wal, self.wal.identity.segment_size);
        let (Some(last_page), None) = (wal.last_page, &self.recycled) else { return Ok(None) };
        let mut files = self.listing.segments.iter();
        let stretches = match self.layout {
            Layout::Segment => return Ok(None),
            // The server recycles nothing that its next start needs.
            Layout::Server => wal.find_recycled(files, self.redo().unwrap_or(last_page))?,
            // A copy of the segments alone looks like an archive, with spare files at its end.
            Layout::Archive => {
                let spare =
                    files.by_ref().filter(|it| it.name.number(size) >= Some(last_page / size));
                wal.find_recycled(spare, wal.span().start)?
            }
        };
        if stretches.is_empty() && !self.is_in_use() {
            return Ok(None);
        }
        // Segments are renamed in no order, so older ones may still have their own names.
        let newest = stretches.last_range_value().map_or(0, |(lsns, _)| lsns.end);
        let mut starts = wal.files().iter().map(|file| file.0 * size);
        let end = starts.find(|&start| start >= newest).unwrap_or(newest);
        Ok(Some(Self {
            path: self.path.clone(),
            layout: self.layout,
            listing: self.listing.clone(),
            wal: wal.with_recycled(stretches),
            cluster: self.cluster.clone(),
            data_directory: self.data_directory.clone(),
            finished_segments: self.finished_segments.clone(),
            fetched_from: None,
            options: OpenOptions { memory: Default::default(), ..self.options.clone() },
            leftovers: OnceLock::new(),
            recycled: Some(Recycled { end, gaps: Mutex::default() }),
        }))
    }

    /// Whether a server is running on these very files.
    pub fn is_in_use(&self) -> bool {
        self.whole_cluster().is_some_and(|cluster| cluster.server.is_some())
    }

    fn redo(&self) -> Option<Lsn> {
        Some(self.cluster.as_ref()?.checkpoint_and_redo()?.1)
    }

    /// Where the WAL proper begins. All before it is history.
    pub fn history_end(&self) -> Lsn {
        self.recycled.as_ref().map_or(self.wal.span().start, |recycled| recycled.end)
    }

    /// The gaps in the history that reading has met so far.
    pub fn history_gaps(&self) -> Vec<Range<Lsn>> {
        let gaps = self.recycled.as_ref().map(|recycled| lock(&recycled.gaps).clone());
        gaps.into_iter().flatten().map(|(start, end)| start..end).collect()
    }

    /// The one of those that begins at `lsn`.
    pub fn history_gap_at(&self, lsn: Lsn) -> Option<Range<Lsn>> {
        Some(lsn..*lock(&self.recycled.as_ref()?.gaps).get(&lsn)?)
    }

    /// The part of `found` that lies in the WAL proper. `None` if it is only a gap in the history.
    pub fn outside_history(&self, found: &Break) -> Result<Option<Break>> {
        let Some(recycled) = &self.recycled else { return Ok(Some(*found)) };
        let (end, rest) = if self.has_lost_file(found)? {
            (found.resume.unwrap_or(self.wal.span().end), None)
        } else if found.lsn < self.history_end() {
            let mut reader = Reader::new(&self.wal);
            let due = reader.start_from(recycled.end)?;
            let rest = match reader.attempt(due, None)? {
                Attempt::Broken(cause) if found.resume.is_none_or(|resume| resume > due) => {
                    Some(Break { lsn: due, prev: None, cause, resume: found.resume })
                }
                _ => None,
            };
            let end = found.resume.unwrap_or(due).min(due);
            (end, rest.filter(|rest| !matches!(self.has_lost_file(rest), Ok(true))))
        } else {
            return Ok(Some(*found));
        };
        if end > found.lsn {
            lock(&recycled.gaps).insert(found.lsn, end);
        }
        Ok(rest)
    }

    /// Whether the running server has recycled or removed the segment in which `found` lies.
    fn has_lost_file(&self, found: &Break) -> Result<bool> {
        let (wal, size) = (&self.wal, self.wal.identity.segment_size);
        Ok(self.is_in_use()
            && match wal.file(found.reach() / size) {
                Some(file) => !is_file(&*wal.disk, &file.path)?,
                None => self.redo().is_some_and(|redo| found.reach() / size < redo / size),
            })
    }
}
