//! Gathers every change that can be proved, and shows the WAL as it would be after them.
//!
//! [`mend`] finds what the WAL itself proves. What is left are [`gaps`], which the copies in an
//! [`archive`] may fill once they pass the [`proof`]. All of it goes into a [`draft`].

mod archive;
mod draft;
mod gaps;
mod history;
mod proof;
mod review;

use std::path::{Path, PathBuf};

use self::archive::Archive;
use self::draft::Draft;
use self::review::CopyReport;
pub use self::review::foresee;
use super::check;
use super::check::survey::Survey;
use super::codes::{LEFTOVER_WAL, MISSING_FOLDER};
use super::mend::{self, Mend};
use super::open::WalFiles;
use super::start::{self, Question, folders};
use super::wal::Wal;
use super::wal::files::{file_name, list};
use super::wal::segment::Reading;
use crate::error::{Error, ErrorKind, Result};
use crate::logs::Depth;
use crate::record::{Finding, Lsn};

pub struct Plan {
    pub faults: Vec<Finding>,
    pub draft: Draft,
    /// The WAL after the edits.
    pub files: WalFiles,
    /// What came of the copies, if the user named a folder of them.
    pub copies: Option<CopyReport>,
}

pub fn plan(original: &WalFiles) -> Result<Plan> {
    let (mut draft, mut faults) = (Draft::new(original), Vec::new());
    for folder in original
        .whole_cluster()
        .map_or(Ok(Vec::new()), |it| folders::missing(&*original.wal.disk, it))?
    {
        if draft.add_folder(&folder)? {
            faults.push(MISSING_FOLDER.says(absence(&folder)).in_file(&folder));
        }
    }
    let mut archive = Archive::open(original)?;
    if let Some(archive) = &mut archive {
        faults.extend(history::take(original, archive, &mut draft)?);
    }
    // Damage can hide more damage just behind it, so look again until nothing new is found.
    loop {
        let files = draft.open(original)?;
        let start = check::is_servers(&files)?
            .then(|| start::model(&files, Question::Wal, Depth::Needed))
            .transpose()?;
        let leftovers_from =
            start.filter(|start| start.has_leftovers()).map(|start| start.stop.lsn);
        let (known, before) = (faults.len(), leftovers_from.unwrap_or(Lsn::MAX));
        archive.iter_mut().for_each(|archive| archive.report.forget_refusals());
        for timeline in files.timelines_to_check() {
            let wal = files.wal_of(timeline, Reading::Everything)?;
            let survey = Survey::of(&wal, 0, 0)?;
            faults.extend(mend_in_place(&files, &wal, &survey, before, &mut draft)?);
            // Timelines share segments, so a change makes this view of the files out of date.
            if let Some(archive) = archive.as_mut().filter(|_| faults.len() == known) {
                let gaps = gaps::find(&files, &wal, &survey, before)?;
                faults.extend(archive.fill(&files, &wal, &gaps, &mut draft)?);
            }
        }
        if faults.is_empty() && leftovers_from.is_some() {
            let message =
                "a server has already been started over the damage, and has written over the place";
            let advice = LEFTOVER_WAL.advice;
            return Err(Error::refusal(ErrorKind::Refused, message, advice).in_file(&original.path));
        }
        if faults.len() == known {
            return Ok(Plan { faults, draft, files, copies: archive.map(Archive::into_report) });
        }
    }
}

fn absence(folder: &Path) -> String {
    let content = match file_name(folder) {
        "pg_replslot" => "replication slots",
        "pg_tblspc" => "links to tablespaces",
        "pg_twophase" => "older prepared transactions",
        _ => return "the folder is missing".into(),
    };
    format!("the folder is missing, and an empty one brings back no {content} that it held")
}

/// Adds to `draft` the mends that need no copy, and gives their faults.
fn mend_in_place(
    files: &WalFiles,
    wal: &Wal,
    survey: &Survey,
    before: Lsn,
    draft: &mut Draft,
) -> Result<Vec<Finding>> {
    let mut add = |mend: Option<Mend>| match mend {
        Some(mend) => draft.patch(wal, &mend.patches).map(|is_new| is_new.then_some(mend.finding)),
        None => Ok(None),
    };
    let mut faults = Vec::new();
    for (_, found) in survey.runs.iter().filter(|(_, found)| found.lsn < before) {
        faults.extend(add(mend::find(wal, found)?)?);
    }
    // It waits for the other mends, since one of them may be a flipped bit in the same record.
    if let Some(control) = files.cluster.as_ref().and_then(|cluster| cluster.control.as_ref())
        && faults.is_empty()
    {
        faults.extend(add(mend::checkpoint_body(wal, control)?)?);
    }
    Ok(faults)
}

/// The existing folders in which a repair can create a file or a folder.
pub fn folders_to_sync(files: &WalFiles) -> Result<Vec<PathBuf>> {
    let (disk, mut folders) = (&*files.wal.disk, Vec::new());
    match files.whole_cluster() {
        Some(cluster) => {
            folders = list(disk, &cluster.path)?;
            folders.retain(|path| file_name(path).starts_with("pg_") && disk.is_folder(path));
            folders.push(cluster.path.clone());
        }
        None => folders.extend(files.options.archive.as_ref().map(|_| files.wal.folder.clone())),
    }
    Ok(folders)
}
