//! What a restore from an archive will do.

use super::{Replay, Subject};
use crate::engines::postgres::backup::Reach;
use crate::engines::postgres::check::archive;
use crate::engines::postgres::check::survey::Survey;
use crate::engines::postgres::open::WalFiles;
use crate::engines::postgres::wal::{Break, Reader};
use crate::error::Result;

#[derive(Debug)]
pub struct Rollforward {
    pub label: String,
}

impl Replay {
    /// A restore of the newest backup that leads to the timeline.
    pub(super) fn of_archive(files: &WalFiles) -> Result<Self> {
        let ((checked, backups), timeline) = (archive::check(files)?, files.wal.history.timeline());
        let leads_here = |reach: Option<Reach>| reach.is_some_and(|it| it.timeline == timeline);
        let backups = backups.0.into_iter().filter(|it| leads_here(it.1)).map(|it| it.0);
        let (subject, from) = match backups.max_by_key(|backup| backup.start) {
            Some(backup) => (Subject::Backup(Rollforward { label: backup.label }), backup.start),
            None => (Subject::Segments, Reader::new(&files.wal).start()?),
        };
        let runs = Survey::of(&files.as_restored(timeline)?, from, from)?.runs;
        let first =
            runs.iter().map(|run| run.1).find(|it| it.resume.is_none_or(|resume| resume > from));
        let stop = Some(first.unwrap_or(Break::before_any_record(from)));
        Ok(Self { subject, from, stop, end: None, findings: checked.findings })
    }
}
