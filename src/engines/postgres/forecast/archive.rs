//! What a restore from an archive will do.

use super::{Replay, Subject};
use crate::engines::postgres::archive::backups::Backup;
use crate::engines::postgres::archive::branch::{Obstacle, Stop};
use crate::engines::postgres::archive::recipe::{Recipe, Target};
use crate::engines::postgres::archive::{Archive, Prospect};
use crate::engines::postgres::check::archive::{judge, segment_of};
use crate::engines::postgres::codes::{BROKEN_HISTORY, RIVAL_TIMELINE, UNUSABLE_BACKUP};
use crate::engines::postgres::open::{Layout, WalFiles};
use crate::engines::postgres::retention::room::full_path;
use crate::engines::postgres::wal::files::file_name;
use crate::engines::postgres::wal::segment::Reading;
use crate::error::Result;
use crate::record::Finding;

/// The restore that gets furthest along the timeline.
#[derive(Debug)]
pub struct Rollforward {
    /// Of the backup in `recipe`, or else of one from the start of the archive.
    pub prospect: Prospect,
    /// `None` if no record can be replayed.
    pub recipe: Option<Recipe>,
}

impl Rollforward {
    /// The restore that replaces a broken server: through `--archive`, and on through its own WAL.
    pub(super) fn in_place_of(server: &WalFiles) -> Result<Option<Box<Self>>> {
        let mut archive = server.given_archive()?.filter(|it| it.layout == Layout::Archive);
        // A later timeline in the archive may be a trial's, which lacks this server's commits.
        let own = server.wal.history.timeline();
        if let Some(archive) = archive.as_mut().filter(|it| it.listing.timelines().contains(&own)) {
            archive.wal = archive.wal_of(own, Reading::Everything)?;
        }
        let replay = archive.as_ref().map(Replay::of_archive).transpose()?;
        let Some(Subject::Backup(mut restore)) = replay.map(|it| it.subject) else {
            return Ok(None);
        };
        restore.go_on_through(server)?;
        Ok(Some(restore).filter(|it| it.recipe.is_some()))
    }

    /// Adds the segments that `server` had not archived, if the archive leads up to them.
    pub(super) fn go_on_through(&mut self, server: &WalFiles) -> Result<()> {
        let (disk, folder) = (&*server.wal.disk, &server.wal.folder);
        if let Some(recipe) = self.recipe.as_mut().filter(|it| it.target == Target::End)
            && !server.listing.segments.is_empty()
            && disk.is_folder(&folder.join("archive_status"))
        {
            recipe.own_wal = Some(full_path(disk, folder)?);
        }
        Ok(())
    }
}

impl Replay {
    /// A restore of the newest backup that leads to the timeline.
    pub(super) fn of_archive(files: &WalFiles) -> Result<Self> {
        let archive = Archive::read(files)?;
        let ((checked, backups), branch) = (judge(&archive)?, archive.main());
        let newest = backups.leading_to(branch.timeline()).next_back();
        let prospect = newest.cloned().map_or_else(|| archive.earliest_prospect(), Ok)?;
        let (from, backup) = (prospect.backup.start, newest.map(|it| &it.backup));
        let stop = branch.stop_after(from);

        let expects_backup = archive.inventory.is_exact || !backups.0.is_empty();
        let is_doubtful = (expects_backup && newest.is_none())
            || checked.findings.iter().any(|finding| finding.is(RIVAL_TIMELINE));
        let weigh = |finding| match backup {
            Some(backup) if is_beside(&archive, backup, &finding) => {
                finding.into_warning().adding("this restore does not need it")
            }
            _ => finding,
        };
        let findings = checked.findings.into_iter().map(weigh).collect();
        let subject = match files.layout {
            Layout::Archive => {
                let needed = (from, stop.at.lsn.saturating_sub(1));
                let recipe = target(stop).map(|it| Recipe::new(&archive, backup, needed, it));
                Subject::Backup(Box::new(Rollforward { prospect, recipe: recipe.transpose()? }))
            }
            _ => Subject::Segments,
        };
        Ok(Self { subject, from, stop: Some(stop.at), is_doubtful, findings })
    }
}

/// With no target, a server opens at a gap as if all were well, and fails at some other damage.
fn target(stop: Stop) -> Option<Target> {
    let last = stop.at.prev?;
    Some(match stop.obstacle {
        None => Target::End,
        Some(Obstacle::MinimalWal) => Target::Before(stop.at.lsn),
        Some(Obstacle::Damage | Obstacle::Retention) => Target::After(last),
    })
}

/// Whether the error is about a file that a restore of `backup` never asks for.
fn is_beside(archive: &Archive<'_>, backup: &Backup, finding: &Finding) -> bool {
    let wal = &archive.main().wal;
    if finding.is(UNUSABLE_BACKUP) {
        return finding.is_error();
    }
    if finding.is(BROKEN_HISTORY) {
        let name = finding.file.as_deref().map_or("", file_name);
        let timeline = name.get(..8).and_then(|digits| u32::from_str_radix(digits, 16).ok());
        return timeline
            .is_some_and(|it| it <= backup.timeline && !archive.files.listing.has_history(it));
    }
    // Damage on a later timeline may hide commits that would make it production's.
    let name = segment_of(finding).filter(|name| name.timeline < wal.history.timeline());
    let number = name.and_then(|name| name.number(wal.identity.segment_size));
    finding.is_error() && number.is_some_and(|number| Some(wal.segment_name(number)) != name)
}
