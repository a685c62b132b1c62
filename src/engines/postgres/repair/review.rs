//! Says what the copies in an archive cure, and why they do not cure the rest.

use std::path::{Path, PathBuf};
use std::sync::Arc;

use super::gaps::{Gap, Goal};
use super::proof::{Obstacle, Stretch};
use super::{Plan, plan};
use crate::advice::{FixedAdvice, advice};
use crate::engines::postgres::codes::*;
use crate::engines::postgres::layout::Position;
use crate::engines::postgres::open::WalFiles;
use crate::engines::postgres::wal::Wal;
use crate::error::{ErrorKind, Result};
use crate::record::{Code, Finding, Findings, Lsn};
use crate::{escape, words};

/// The findings that a copy can cure.
const CURABLE: [Code; 9] = [
    BROKEN_HISTORY,
    DAMAGED_RECORDS,
    DAMAGED_SEGMENT,
    FOREIGN_SEGMENT,
    LOST_COMMITS,
    MISSING_RECORDS,
    MISSING_SEGMENT,
    TORN_OR_DAMAGED,
    UNREADABLE_CHECKPOINT,
];
const CURED: FixedAdvice = advice![
    "Do not start the server yet: ",
    [repair "--archive" "DIR"],
    " cures this."
];
const NOT_CURED: FixedAdvice = advice![
    "The copies do not cure this. Do not start a server on it until you have given --archive every other archive and standby. If there is none, ",
    [recover "--dry-run"],
    " shows what would be lost."
];

/// What came of the copies in the folder that the user named.
pub struct CopyReport {
    folder: PathBuf,
    /// How many gaps they fill.
    filled: u64,
    /// What is taken beyond the end of a crashed server's WAL, and where that end was.
    tail: Option<(Lsn, Stretch)>,
    warnings: Vec<Finding>,
    refusals: Findings,
    /// Why they add nothing at the end of the WAL. That matters only if something is wrong there.
    silent_end: Option<(Lsn, Finding)>,
}

impl CopyReport {
    pub fn new(folder: &Path) -> Self {
        let (tail, warnings, refusals, silent_end) = Default::default();
        Self { folder: folder.to_owned(), filled: 0, tail, warnings, refusals, silent_end }
    }

    /// Gives the fault that `stretch` mends.
    pub(super) fn accept(
        &mut self,
        files: &WalFiles,
        wal: &Wal,
        gap: &Gap,
        stretch: &Stretch,
    ) -> Finding {
        self.filled += 1;
        if let (None, Goal::Crash { .. }, Some(_)) = (gap.resume, gap.goal, &files.cluster) {
            let (lsn, earlier) = self.tail.unwrap_or((gap.lsn(), Stretch::default()));
            self.tail = Some((lsn, earlier.followed_by(stretch)));
        }
        let numbers = wal.identity.segment_of(gap.from)..=wal.identity.segment_of(stretch.end - 1);
        let absent = Vec::from_iter(numbers.filter(|&number| wal.file(number).is_none()));
        let (code, what, path) = match (&absent[..], gap.resume) {
            ([], Some(_)) => {
                (DAMAGED_RECORDS, "the records are damaged".into(), wal.path_of(gap.from).into())
            }
            ([], None) => {
                (MISSING_RECORDS, "the WAL ends early".into(), wal.path_of(gap.from).into())
            }
            ([first, rest @ ..], _) => {
                let what = match rest.last() {
                    None => "the segment is missing".into(),
                    Some(&last) => format!(
                        "{} segments are missing, up to {}",
                        absent.len(),
                        wal.segment_name(last)
                    ),
                };
                (MISSING_SEGMENT, what, wal.folder.join(wal.segment_name(*first).to_string()))
            }
        };
        let message = format!(
            "{what}, and {} has the {} up to {}, with {}",
            escape::path(&self.folder),
            words::count(stretch.records, "record"),
            Position(stretch.end),
            words::count(stretch.commits, "commit")
        );
        code.says(message).at_lsn(gap.lsn()).in_file(&path)
    }

    /// Notes why `gap` stays. `last_record` is that of the copies.
    pub(super) fn refuse(
        &mut self,
        wal: &Wal,
        gap: &Gap,
        obstacle: &Obstacle,
        last_record: Option<Lsn>,
    ) {
        let (why, goes_on) = (reason(wal, obstacle), last_record > Some(gap.lsn()));
        let is_broken =
            matches!(obstacle, Obstacle::Lacks(_) | Obstacle::Unusable(..) | Obstacle::Damage(_));
        let finding = match (gap.resume, last_record) {
            (None, Some(last))
                if goes_on && is_broken && matches!(gap.goal, Goal::Crash { .. }) =>
            {
                let message = format!(
                    "the copies go on to {}, beyond the end of this WAL, but cannot be joined to it: {why}",
                    Position(last)
                );
                MISSING_RECORDS.says(message).advising(UNUSABLE_COPY.advice)
            }
            _ => UNUSABLE_COPY.says(format!("the copies cannot be taken: {why}")),
        };
        let finding = match obstacle {
            Obstacle::Unreadable => finding.advising(advice!["Copy pg_wal to a sound disk with ddrescue, put that in its place, and run the same command again."]),
            Obstacle::NotPlain(_) => finding.advising(advice!["Decompress that segment, and give it its bare name. If this is an archive, add the copy with the archiver's own tool."]),
            Obstacle::NoFolder => finding.advising(advice!["Mount the volume. If it is lost, remove the link or make the folder that it names, and run the same command again."]),
            _ => finding,
        };
        let finding = finding.at_lsn(gap.lsn()).in_file(&self.folder);
        match gap.resume.is_some() || goes_on {
            true => self.refusals.push(finding),
            false => {
                self.silent_end = Some((gap.from - gap.from % wal.identity.segment_size, finding))
            }
        }
    }

    /// The gaps are about to be tried again.
    pub(super) fn forget_refusals(&mut self) {
        (self.refusals, self.silent_end) = Default::default();
    }

    /// `why` is a clause about the folder.
    pub(super) fn warn(&mut self, why: String) {
        self.warnings.push(UNUSABLE_COPY.says(why).in_file(&self.folder));
    }

    pub(super) fn add_warnings(&mut self, warnings: Vec<Finding>) {
        self.warnings.extend(warnings);
    }

    /// Adds to the findings on the repaired WAL why the copies leave them.
    pub fn review(self, left: &mut Vec<Finding>) {
        let remarks = self.remarks(left);
        left.iter_mut().filter(|it| is_curable(it)).for_each(mark_uncured);
        left.extend(remarks);
    }

    fn remarks(self, left: &[Finding]) -> Vec<Finding> {
        let mut remarks = [self.warnings, self.refusals.into_vec()].concat();
        let is_damaged_from = |from| left.iter().any(|it| is_curable(it) && it.lsn >= Some(from));
        remarks.extend(self.silent_end.filter(|it| is_damaged_from(it.0)).map(|it| it.1));
        if let Some((_, tail)) = self.tail {
            let last = tail.last_commit.map(|it| format!(", with the commit of {}", it.time()));
            let message = format!(
                "the mended WAL ends where the copies do{}; any commit that the server made later is lost",
                last.unwrap_or_default()
            );
            remarks.push(END_OF_COPY.says(message).at_lsn(tail.end).in_file(&self.folder));
        }
        remarks
    }
}

/// Adds to the `findings` of `verify` or the dry run what `repair` would do with the copies that
/// the user named. No finding becomes milder: the server would still meet the damage.
/// `judge` gives the same command's findings on other files.
pub fn foresee(
    files: &WalFiles,
    findings: &mut Vec<Finding>,
    judge: impl FnOnce(&WalFiles) -> Result<Vec<Finding>>,
) -> Result<()> {
    let (faults, draft, report) = match files.options.archive.as_ref().map(|_| plan(files)) {
        Some(Ok(Plan { faults, draft, copies: Some(report), .. })) => (faults, draft, report),
        // A refusal is for leftover WAL, which has a finding of its own.
        Some(Err(error)) if error.kind() != ErrorKind::Refused => return Err(error),
        _ => return Ok(()),
    };
    let left = match faults.is_empty() {
        true => findings.clone(),
        false => judge(&WalFiles::open(Arc::new(draft), &files.path, &files.options)?)?,
    };
    let stays =
        |finding: &Finding| left.iter().any(|it| (it.code, it.lsn) == (finding.code, finding.lsn));
    let mut cures_any = report.filled > 0;
    for finding in findings.iter_mut().filter(|it| is_curable(it)) {
        if stays(finding) {
            mark_uncured(finding);
        } else {
            finding.advise(CURED);
            cures_any = true;
        }
    }
    // Nothing else may show that the end of the WAL is not the true one.
    if let Some((lsn, tail)) = report.tail.filter(|it| it.1.commits > 0) {
        let (folder, commits) =
            (escape::path(&report.folder), words::count(tail.commits, "commit"));
        let message = format!(
            "the WAL here ends early: in {folder} it goes on to {}, with {commits}",
            Position(tail.end)
        );
        let finding = MISSING_RECORDS.says(message).at_lsn(lsn).advising(CURED);
        findings.push(finding.in_file(files.wal.path_of(lsn)));
    }
    let (folder, has_tail) = (report.folder.clone(), report.tail.is_some());
    let remarks = report.remarks(&left);
    if cures_any {
        findings.push(SOUND_COPY.says(outcome(&left, &remarks, has_tail)).in_file(&folder));
    }
    findings.extend(remarks);
    Ok(())
}

/// Whether any commit would still be lost after the repair.
fn outcome(left: &[Finding], remarks: &[Finding], has_tail: bool) -> String {
    let harms = |it: &&Finding| {
        it.is(TORN_OR_DAMAGED)
            || (it.is(NO_SIGNAL_FILE) && it.lsn.is_some())
            || (it.is_error() && is_curable(it))
    };
    let all = || left.iter().chain(remarks).filter(harms);
    match (all().find(|it| it.is(LOST_COMMITS)).or(all().next()), has_tail) {
        (Some(worst), _) => {
            let place = worst.lsn.map(|lsn| format!(" at {}", Position(lsn))).unwrap_or_default();
            format!(
                "the copies cure only a part, and commits may still be lost{place}: {}",
                worst.message
            )
        }
        (None, true) => {
            "after a repair with these copies, the server would lose no commit that they hold"
                .into()
        }
        (None, false) => "after a repair with these copies, the server would lose no commit".into(),
    }
}

fn is_curable(finding: &Finding) -> bool {
    CURABLE.into_iter().any(|code| finding.is(code)) || finding.typed_advice() == LOST_WAL_FOLDER
}

fn mark_uncured(finding: &mut Finding) {
    finding.advise(match finding.is(TORN_OR_DAMAGED) {
        true => advice!["The copies do not settle this. After a power loss it is ordinary: unless synchronous_commit is off, no client was told that those transactions had committed."],
        false => NOT_CURED,
    });
}

/// A clause about the copies.
fn reason(wal: &Wal, obstacle: &Obstacle) -> String {
    let name = |number: &u64| wal.segment_name(*number);
    match obstacle {
        Obstacle::Lacks(number) => format!("segment {} is not among them", name(number)),
        Obstacle::Unusable(number, fault) => {
            format!("their segment {} cannot be used, since {fault}", name(number))
        }
        Obstacle::End(lsn) => {
            format!("they end at {}, short of the records that are needed", Position(*lsn))
        }
        Obstacle::Damage(lsn) => format!(
            "their records break off at {}, so they are damaged too, or are another server's",
            Position(*lsn)
        ),
        Obstacle::Divergence(lsn) => format!(
            "they disagree with this WAL at {}, so they come from a server that has diverged",
            Position(*lsn)
        ),
        Obstacle::OtherCheckpoint(lsn) => format!(
            "they do not hold this server's checkpoint at {}, so they come from a server that has diverged",
            Position(*lsn)
        ),
        Obstacle::OtherServer(lsn) => format!(
            "they go on past a checkpoint at {} that pg_control does not know, so another server wrote them, or this directory is an older copy",
            Position(*lsn)
        ),
        Obstacle::OtherHistory => format!(
            "their timeline {} has another history, so they come from a server that was promoted apart",
            wal.history.timeline()
        ),
        Obstacle::Unreadable => {
            "the disk cannot read the damaged segment, so it could not be saved first".into()
        }
        Obstacle::NotPlain(path) => format!(
            "walmend writes only plain segments with bare names, and {} has another form",
            escape::path(path)
        ),
        Obstacle::NoFolder => format!("{} leads to no folder", escape::path(&wal.folder)),
    }
}
