//! Says what is wrong at a break: with which file, and whether it can be mended.

use crate::engines::postgres::codes::*;
use crate::engines::postgres::control::Control;
use crate::engines::postgres::layout::Position;
use crate::engines::postgres::mend;
use crate::engines::postgres::wal::segment::Fault;
use crate::engines::postgres::wal::{Break, Cause, Wal};
use crate::error::Result;
use crate::record::codes::UNREADABLE;
use crate::record::{Code, Finding, Lsn};
use crate::words;

/// A wider gap gets one finding for all the rest.
const MAX_NAMED: usize = 1000;

/// Why the server stops at `found`, as a clause.
pub fn reason(found: &Break) -> String {
    match found.cause {
        Cause::Blank => "no record is there".to_owned(),
        Cause::Length => "the record's length is impossible".to_owned(),
        Cause::Checksum { .. } => "the record fails its checksum".to_owned(),
        Cause::Link => "the record does not follow the one before it".to_owned(),
        Cause::Page(page) | Cause::Header { page, .. } => {
            format!("the page at {} is blank, old or damaged", Position(page))
        }
    }
}

/// What is wrong with whole files from the break up to `end`.
pub fn of_files(wal: &Wal, found: &Break, end: Lsn) -> Vec<Finding> {
    let (first, last) = (wal.identity.segment_of(found.reach()), wal.identity.segment_of(end));
    let mut faults = wal.faults_in(first..last + 1);
    // A wrong SHA-1 stops no restore, and would hide a break that can be mended.
    faults.retain(|(_, fault)| *fault != Fault::WrongChecksum);
    let mut findings: Vec<_> =
        faults.iter().map(|(number, fault)| of_fault(wal, *number, fault)).collect();
    let is_missing = |&number: &u64| {
        wal.file(number).is_none_or(|it| it.is_partial && number < last)
            && faults.binary_search_by_key(&number, |fault| fault.0).is_err()
    };
    let mut missing = (first..=last).filter(is_missing);
    for (index, number) in missing.by_ref().take(MAX_NAMED).enumerate() {
        let name = wal.segment_name(number);
        let message = match wal.file(number) {
            Some(_) => format!("segment {name} is here only in part"),
            None if index + 1 < MAX_NAMED => format!("segment {name} is missing"),
            None => format!(
                "segment {name} is missing, and so are more, up to {}",
                wal.segment_name(last)
            ),
        };
        let finding = MISSING_SEGMENT.says(message).at_lsn(number * wal.identity.segment_size);
        findings.push(finding.in_file(&wal.folder.join(name.to_string())));
    }
    findings
}

pub fn of_fault(wal: &Wal, number: u64, fault: &Fault) -> Finding {
    let code = match fault {
        Fault::Foreign(_) => FOREIGN_SEGMENT,
        Fault::Partial => MISSING_SEGMENT,
        Fault::Unprepared => UNPREPARED_SEGMENT,
        Fault::Ambiguous(_) => DUPLICATE_SEGMENT,
        Fault::WrongChecksum => return of_checksum(wal, number),
        Fault::Unsupported(_) => Code { advice: UNUSABLE_SEGMENT.advice, ..DAMAGED_SEGMENT },
        Fault::Unopenable(_) | Fault::Misnamed => UNUSABLE_SEGMENT,
        _ => DAMAGED_SEGMENT,
    };
    let (name, start) = (wal.segment_name(number), number * wal.identity.segment_size);
    code.says(format!("segment {name} cannot be used: {fault}"))
        .at_lsn(start)
        .in_file(wal.path_of(start))
}

fn of_checksum(wal: &Wal, number: u64) -> Finding {
    let (name, start) = (wal.segment_name(number), number * wal.identity.segment_size);
    let message = format!("segment {name} has changed in the archive: {}", Fault::WrongChecksum);
    WRONG_SEGMENT_CHECKSUM.says(message).at_lsn(start).in_file(wal.path_of(start))
}

pub fn of_history(wal: &Wal) -> Finding {
    let timeline = wal.history.timeline();
    let name = format!("{timeline:08X}.history");
    let message = format!(
        "{name} is missing or damaged, so no server can go on to timeline {timeline} from an earlier one"
    );
    BROKEN_HISTORY.says(message).in_file(&wal.folder.join(name))
}

/// The bad sectors that caused the break, if any did.
pub fn of_sectors(wal: &Wal, found: &Break) -> Option<Finding> {
    let (size, reach) = (wal.identity.segment_size, found.reach());
    let start = reach - reach % size;
    let end = found.resume.unwrap_or(0).max(reach + 8).min(start + size);
    let bytes = found.lsn.max(start) - start..end - start;
    let sectors = wal.failures.sectors_in(wal.path_of(reach), bytes)?;
    let finding = UNREADABLE.says("the disk cannot read these sectors").at_bytes(sectors);
    Some(finding.at_lsn(found.lsn).in_file(wal.path_of(reach)))
}

/// The findings for a break that is known to be damage. There is at least one.
pub fn explain(wal: &Wal, control: Option<&Control>, found: &Break) -> Result<Vec<Finding>> {
    let end = found.resume.unwrap_or(0).max(found.reach());
    let mut findings = of_files(wal, found, end);
    findings.extend(of_sectors(wal, found));
    if !findings.is_empty() {
        return Ok(findings);
    }
    let checkpoint = control.filter(|control| control.checkpoint_lsn == found.lsn);
    let mend = match (mend::find(wal, found)?, checkpoint) {
        (None, Some(control)) => mend::checkpoint_body(wal, control)?,
        (mend, _) => mend,
    };
    Ok(vec![mend.map_or_else(|| of_records(wal, found), |mend| mend.finding)])
}

fn of_records(wal: &Wal, found: &Break) -> Finding {
    let (size, at) = (wal.identity.segment_size, found.reach());
    let start = if matches!(found.cause, Cause::Page(_)) { at } else { found.lsn };
    let end = found.resume.unwrap_or(0).clamp(start + 1, (start + 1).next_multiple_of(size));
    let rest = match found.resume {
        Some(resume) => {
            format!("the next sound one is {} further on", words::count(resume - found.lsn, "byte"))
        }
        None => "no sound record follows".to_owned(),
    };
    let finding = DAMAGED_RECORDS.says(format!("{}; {rest}", reason(found))).at_lsn(found.lsn);
    finding.at_bytes(start % size..start % size + end - start).in_file(wal.path_of(start))
}

/// Whether the last break lies within a segment that should be full.
pub fn ends_early(wal: &Wal, end: &Break) -> bool {
    wal.file(wal.identity.segment_of(end.reach())).is_some_and(|file| !file.is_partial)
}

/// One finding for a break in a listing, which stands for all the LSNs up to the next record.
pub fn in_place(wal: &Wal, control: Option<&Control>, found: &Break) -> Result<Finding> {
    let mut findings = explain(wal, control, found)?;
    let mut finding = findings.swap_remove(0);
    if !findings.is_empty() {
        finding = finding.adding(format!(
            "{} in a row cannot be read",
            words::count(findings.len() as u64 + 1, "segment")
        ));
    }
    let last_lsn = found.resume.unwrap_or(0).saturating_sub(1).max(found.lsn);
    Ok(Finding { last_lsn: Some(last_lsn), ..finding.at_lsn(found.lsn) })
}
