//! Takes the timelines' missing or damaged `.history` files from the archive.

use super::archive::Archive;
use super::draft::Draft;
use super::proof::sound_records;
use crate::engines::postgres::body::xlog::{CHECKPOINT_SHUTDOWN, END_OF_RECOVERY};
use crate::engines::postgres::codes::BROKEN_HISTORY;
use crate::engines::postgres::layout::{PAGE, Position};
use crate::engines::postgres::managers::XLOG;
use crate::engines::postgres::open::{Layout, WalFiles};
use crate::engines::postgres::wal::Wal;
use crate::engines::postgres::wal::identity::page_of;
use crate::engines::postgres::wal::segment::Reading;
use crate::engines::postgres::wal::timeline::{History, read_text};
use crate::error::Result;
use crate::escape;
use crate::record::Finding;

/// Adds the histories to `draft`, and gives the faults mended.
pub fn take(original: &WalFiles, archive: &mut Archive, draft: &mut Draft) -> Result<Vec<Finding>> {
    let mut faults = Vec::new();
    if original.layout == Layout::Segment || archive.is_foreign {
        return Ok(faults);
    }
    for timeline in original.timelines_to_check() {
        if History::read(draft, &draft.open(original)?.listing, timeline)?.is_known {
            continue;
        }
        let (name, mut trial) = (file_name(timeline), draft.clone());
        let Some(fault) = add(original, archive, timeline, &mut trial)? else {
            archive.report.warn(format!("it has no usable {name}"));
            continue;
        };
        let files = trial.open(original)?;
        let wal = files.wal_of(timeline, Reading::Everything)?;
        if !fits(&files, &wal)? {
            let fork = Position(wal.history.fork());
            archive
                .report
                .warn(format!("its {name} is another server's: this WAL does not fork at {fork}"));
            continue;
        }
        faults.push(fault);
        // A standby that is still on an ancestor asks for that one's history.
        for (index, &(ancestor, _)) in wal.history.starts().iter().enumerate() {
            let theirs = History::read(&*archive.disk, &archive.listing, ancestor)?;
            if theirs.starts() == &wal.history.starts()[..=index]
                && !History::read(&trial, &files.listing, ancestor)?.is_known
            {
                faults.extend(add(original, archive, ancestor, &mut trial)?);
            }
        }
        *draft = trial;
    }
    Ok(faults)
}

fn file_name(timeline: u32) -> String {
    format!("{timeline:08X}.history")
}

fn add(
    files: &WalFiles,
    archive: &Archive,
    timeline: u32,
    draft: &mut Draft,
) -> Result<Option<Finding>> {
    let Some(source) = archive.history_file(timeline) else { return Ok(None) };
    let Some(text) = read_text(&*archive.disk, source)? else { return Ok(None) };
    let (path, mut trial) = (files.wal.folder.join(file_name(timeline)), draft.clone());
    if !trial.ensure_folder(&files.wal)? {
        return Ok(None);
    }
    trial.write(&path, text.into_bytes())?;
    if !History::read(&trial, &trial.open(files)?.listing, timeline)?.is_known {
        return Ok(None);
    }
    *draft = trial;
    let message =
        format!("the history is missing or damaged, and {} is a sound copy", escape::path(source));
    Ok(Some(BROKEN_HISTORY.says(message).in_file(&path)))
}

/// Two servers that were promoted apart give their timelines the same number.
fn fits(files: &WalFiles, wal: &Wal) -> Result<bool> {
    let (history, identity) = (&wal.history, &wal.identity);
    // The test that `InitWalRecovery` makes of the checkpoint.
    let control = files.whole_cluster().and_then(|cluster| cluster.control.as_ref());
    let has_checkpoint = control
        .is_none_or(|it| history.timeline_at(it.checkpoint_lsn) == it.checkpoint.this_timeline_id);
    let fork_segment =
        identity.segment_name(history.timeline(), identity.segment_of(history.fork()));
    let begins_earlier = files
        .listing
        .segments
        .iter()
        .any(|file| file.name.timeline == history.timeline() && file.name < fork_segment);
    let first = identity.record_start(history.fork());
    let around = sound_records(wal, page_of(first)..page_of(first) + PAGE)?;
    let at_fork =
        around.iter().find(|(lsn, it)| (*lsn..lsn + u64::from(it.length)).contains(&first));
    let forks_there = at_fork.is_none_or(|(lsn, header)| {
        // These two may precede the checkpoint that ends recovery.
        const FPW_CHANGE: u8 = 0x80;
        const OVERWRITE_CONTRECORD: u8 = 0xD0;
        let first_records =
            [CHECKPOINT_SHUTDOWN, END_OF_RECOVERY, FPW_CHANGE, OVERWRITE_CONTRECORD];
        *lsn == first && first_records.iter().any(|&info| header.op() == (XLOG, info))
    });
    Ok(has_checkpoint && !begins_earlier && forks_there)
}
