//! The verdict: is the WAL clean, crashed or damaged?

pub mod archive;
pub mod damage;
pub mod survey;
mod timelines;

use std::sync::Arc;

use super::codes::LEFTOVER_WAL;
use super::mend;
use super::open::{Layout, WalFiles};
use super::start::{self, Question, supply};
use super::wal::Break;
use crate::error::Result;
use crate::logs::{Checked, Depth, OpenOptions};
use crate::record::codes::HISTORY_GAP;
use crate::record::{Finding, Lsn, Severity};

/// Whether the WAL may end anywhere, as a server's does. So may a lone segment that is a plain
/// file of full length, and whose records stop short of its end: it may be the server's last.
pub fn is_servers(files: &WalFiles) -> Result<bool> {
    let (wal, end) = (&files.wal, files.wal.end()?);
    Ok(match files.layout {
        Layout::Server => true,
        Layout::Archive => false,
        Layout::Segment => {
            let segment = wal.segment(wal.identity.segment_of(end.reach()))?;
            let is_plain = segment.fault.is_none() && !segment.is_compressed;
            end.prev.is_some() && is_plain && damage::ends_early(wal, &end)
        }
    })
}

pub fn check(files: &WalFiles, depth: Depth) -> Result<Checked> {
    let mut checked = match is_servers(files)? {
        true => {
            start::model(
                supply::with_fetched(files, false)?.as_ref().unwrap_or(files),
                Question::Wal,
                depth,
            )?
            .checked
        }
        false => match archive::check(files)? {
            (checked, backups) if backups.0.is_empty() => checked,
            (checked, backups) => Checked { appendix: Some(Arc::new(backups)), ..checked },
        },
    };
    // One segment alone does not show that the server has since gone on from its break.
    if files.layout == Layout::Segment
        && checked.findings.iter().any(|finding| finding.severity > Severity::Note)
        && let Some((end, leftovers)) = leftovers(files)?
    {
        let count = checked.findings.len();
        checked.findings.retain(|finding| finding.lsn < Some(*end));
        checked.findings.extend((checked.findings.len() < count).then(|| leftovers.clone()));
    }
    Ok(checked)
}

/// What a listing shows for a break. Whether the last one is the true end takes a full check to
/// tell, unless a mend or an archive's finished segment shows that it is not.
pub fn in_listing(files: &WalFiles, found: &Break) -> Result<Option<Finding>> {
    let (wal, Some(found)) = (&files.wal, &files.outside_history(found)?) else { return Ok(None) };
    let is_damage = found.resume.is_some()
        || damage::of_sectors(wal, found).is_some()
        || (files.layout == Layout::Archive && damage::ends_early(wal, found))
        || mend::find(wal, found)?.is_some_and(|mend| !mend.could_be_torn);
    if !is_damage {
        return Ok(None);
    }
    let control = files.cluster.as_ref().and_then(|cluster| cluster.control.as_ref());
    let finding = damage::in_place(wal, control, found)?;
    // A sound copy of this segment would lack what the server has written since.
    Ok(Some(match leftovers(files)? {
        Some((end, leftovers)) if found.lsn >= *end => {
            Finding { lsn: finding.lsn, last_lsn: finding.last_lsn, ..leftovers.clone() }
        }
        _ => finding,
    }))
}

/// For the tracker alone, of a break that [`in_listing`] has passed over: it hides outcomes all the same, if it is a
/// gap in the history.
pub fn as_gap(files: &WalFiles, found: &Break) -> Option<Finding> {
    let last_lsn = Some(files.history_gap_at(found.lsn)?.end - 1);
    Some(Finding { last_lsn, ..HISTORY_GAP.says("").at_lsn(found.lsn) })
}

fn leftovers(files: &WalFiles) -> Result<&Option<(Lsn, Finding)>> {
    let (None, Some(cluster)) = (files.leftovers.get(), &files.cluster) else {
        return Ok(files.leftovers.get_or_init(|| None));
    };
    let options = OpenOptions { timeline: None, progress: None, ..files.options.clone() };
    let whole = WalFiles::open(files.wal.disk.clone(), &cluster.path, &options)?;
    let start = start::model(&whole, Question::Wal, Depth::Needed)?;
    let finding = start.checked.findings.into_iter().find(|finding| finding.is(LEFTOVER_WAL));
    Ok(files.leftovers.get_or_init(|| finding.map(|finding| (start.stop.lsn, finding))))
}
