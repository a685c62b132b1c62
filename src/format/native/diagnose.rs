//! Examines a place where a record is due and none stands.

use std::ops::Range;

use super::alignment::Alignment;
use super::codes;
use super::flip::{self, Flip};
use super::layout::{HEAD, Head, MAX_RECORD, Uint, emit, kind};
use super::probe::{Found, Probe};
use super::runs::Boundary;
use super::shift::Shift;
use crate::error::{Error, ErrorKind, Result};
use crate::format::damage::{Class, Evidence, Shape};
use crate::record::codes::{TORN_OR_DAMAGED, TORN_TAIL, UNREADABLE};
use crate::record::{Finding, Lsn};
use crate::words;

/// A stretch of the log that holds no sound record.
#[derive(Debug, Clone)]
pub struct Break {
    pub bytes: Range<u64>,
    /// The records known to be lost. If none are known, it is empty and starts at the one due.
    pub lost: Range<Lsn>,
    pub evidence: Evidence,
    /// One for each record in `lost`, if that many flipped bits explain it all.
    pub flips: Vec<Flip>,
    pub shift: Option<Shift>,
    unreadable: Option<Range<u64>>,
}

impl Break {
    /// Examines the break at `offset`, where record `lsn` is due, in a log that ends at `limit` and
    /// is known to be synced through `synced_lsn`.
    pub fn examine(
        probe: &mut Probe<'_>,
        offset: u64,
        lsn: Lsn,
        limit: u64,
        synced_lsn: Lsn,
    ) -> Result<Self> {
        refuse_unknown_kind(probe, offset, lsn)?;
        let next = probe.next_record(offset + 1..limit, lsn)?;
        let end = next.map_or(limit.max(offset), |next| next.offset);
        let mut found = Self {
            bytes: offset..end,
            lost: lsn..next.map_or((synced_lsn + 1).max(lsn), |next| next.lsn()),
            evidence: Evidence {
                synced: lsn <= synced_lsn,
                shape: Shape::Garbage,
                records_follow: next.is_some(),
            },
            flips: Vec::new(),
            shift: None,
            unreadable: probe.reader.unreadable_in(offset..end),
        };
        found.evidence.shape = if found.unreadable.is_some() {
            Shape::Unreadable
        } else {
            found.shape(probe, next)?
        };
        Ok(found)
    }

    pub fn start(&self) -> Boundary {
        Boundary { offset: self.bytes.start, lsn: self.lost.start }
    }

    fn shape(&mut self, probe: &mut Probe<'_>, next: Option<Found>) -> Result<Shape> {
        let (Range { start, end }, lsn) = (self.bytes.clone(), self.lost.start);
        if let Some(filler) = probe.filler_at(start) {
            let by = (filler.remnant.end - filler.remnant.start) as i64 - (end - start) as i64;
            self.shift = Some(Shift::Realigned { by });
            return Ok(Shape::Displaced);
        }
        let mut mended_to = start;
        while let Some(flip) = flip::locate(probe, mended_to, lsn + self.flips.len() as u64, end)? {
            self.flips.push(flip);
            mended_to = flip.record_end;
        }
        if let Some(first) = self.flips.first() {
            self.bytes.end = mended_to;
            self.lost.end = lsn + self.flips.len() as u64;
            return Ok(if first.at_sector_edge {
                Shape::FlippedBitAtSectorEdge
            } else {
                Shape::FlippedBit
            });
        }
        let alignment = Alignment::find(probe, self.start(), next, None)?;
        self.shift = Shift::of(&alignment);
        if self.shift.is_some() {
            let could_be_torn = alignment.displaced_until.is_none();
            return Ok(if could_be_torn { Shape::BadChecksum } else { Shape::Displaced });
        }
        let tag = u64::from(probe.frame.tag(start));
        Ok(match probe.head_at(start)?.filter(|head| head.lsn.0 == lsn && head.tag.0 == tag) {
            Some(head) if only_length_is_wrong(probe, head, start..end)? => Shape::WildLength,
            Some(head)
                if head.is_well_formed(probe.frame.method)
                    && start + head.record_len() as u64 > probe.reader.size() =>
            {
                Shape::CutShort
            }
            Some(_) => Shape::BadChecksum,
            None if only_tag_or_lsn_is_wrong(probe, start, lsn)? => Shape::BadChecksum,
            None if start < end && probe.bytes(start, HEAD)?.iter().all(|&byte| byte == 0) => {
                Shape::Zeros
            }
            None if end - start < HEAD as u64 => Shape::CutShort,
            None => Shape::Garbage,
        })
    }

    /// The finding for a break that counts as damage.
    pub fn as_damage(&self) -> Finding {
        let lost = self.lost.end - self.lost.start;
        let loss = match lost {
            0 => "the number of records lost is unknown".to_owned(),
            1 => "1 record is lost".to_owned(),
            _ => format!("{lost} records are lost"),
        };
        let finding = match (self.evidence.shape, &self.shift, &self.unreadable) {
            (_, _, Some(bad)) => unreadable(bad.clone(), &loss),
            (_, Some(shift), _) => {
                return shift.finding(self.bytes.clone(), &loss).losing(self.lost.clone());
            }
            (Shape::FlippedBit | Shape::FlippedBitAtSectorEdge, ..) => {
                let places = words::list(self.flips.iter().map(|flip| flip.offset.to_string()));
                codes::FLIPPED_BIT.says(format!(
                    "one bit is flipped in byte {places}, and the checksum says which"
                ))
            }
            (Shape::WildLength, ..) => {
                codes::WILD_LENGTH.says(format!("the record's length field is wrong; {loss}"))
            }
            (Shape::CutShort, ..) if !self.evidence.records_follow => {
                codes::MISSING_RECORDS.says(format!(
                    "the file ends early: {} missing from a log that was synced through LSN {}",
                    if lost == 1 {
                        "1 record is".to_owned()
                    } else {
                        format!("{lost} records are")
                    },
                    self.lost.end - 1,
                ))
            }
            (shape, ..) => codes::DAMAGED_RECORDS
                .says(format!("{} where the log was synced; {loss}", describe(shape))),
        };
        finding.at_bytes(self.bytes.clone()).losing(self.lost.clone())
    }

    /// The finding for a break at which the log ends; `size` is the length of the file. Behind it
    /// stand `records` sound records, of which `commits` are COMMITs.
    pub fn as_tail(&self, size: u64, records: u64, commits: u64) -> Finding {
        let what = describe(self.evidence.shape);
        let behind = match records {
            0 => String::new(),
            _ => format!(
                "; what stands behind it does not count: {} with {}",
                words::count(records, "record"),
                words::count(commits, "commit")
            ),
        };
        let can_mend = !self.flips.is_empty() || self.shift.is_some();
        let mend = if can_mend { "; `walmend repair` would keep the record" } else { "" };
        let finding = match self.evidence.class() {
            Class::TornTail if records == 0 => TORN_TAIL.says(format!("the log ends in {what}, not known to have been synced")),
            _ => TORN_OR_DAMAGED.says(format!(
                "the log ends at {what}, not known to have been synced: a torn last write and damage to it cannot be told apart{behind}{mend}"
            )),
        };
        finding.at_lsn(self.lost.start).at_bytes(self.bytes.start..size)
    }
}

/// The finding for the bad sectors at `bytes`. `cost` is a clause that says what follows from them.
pub fn unreadable(bytes: Range<u64>, cost: &str) -> Finding {
    let (first, last) = (bytes.start, bytes.end - 1);
    UNREADABLE.says(format!("the disk cannot read bytes {first} to {last}; {cost}")).at_bytes(bytes)
}

fn describe(shape: Shape) -> &'static str {
    match shape {
        Shape::CutShort => "a record cut short",
        Shape::Zeros => "zeros",
        Shape::BadChecksum => "a record that fails its checksum",
        Shape::FlippedBitAtSectorEdge | Shape::FlippedBit => "a record that is one bit from right",
        _ => "bytes that are no record of this log",
    }
}

/// Whether the bytes of `gap` are one sound record once its kind and length are replaced.
fn only_length_is_wrong(probe: &mut Probe<'_>, mut head: Head, gap: Range<u64>) -> Result<bool> {
    let (frame, len) = (probe.frame, gap.end - gap.start);
    if !(HEAD as u64..=MAX_RECORD).contains(&len) {
        return Ok(false);
    }
    let body = probe.bytes(gap.start, len as usize)?.get(HEAD..).unwrap_or_default();
    Ok((kind::START..=kind::CLOSING_ABORT).any(|kind| {
        head.set_kind_and_body_len(kind, body.len());
        head.is_well_formed(frame.method) && {
            let mut record = Vec::new();
            emit(&head, &mut record);
            record.extend_from_slice(body);
            frame.holds(&record, gap.start, head.lsn.0)
        }
    }))
}

/// Whether the checksum at `offset` is that of record `lsn`, once the head's tag and LSN are set.
fn only_tag_or_lsn_is_wrong(probe: &mut Probe<'_>, offset: u64, lsn: Lsn) -> Result<bool> {
    let frame = probe.frame;
    let head = probe.head_at(offset)?.filter(|head| head.is_well_formed(frame.method));
    let Some(mut head) = head else { return Ok(false) };
    (head.tag, head.lsn) = (Uint(frame.tag(offset).into()), Uint(lsn));
    let holds = |record: &[u8]| {
        let mut record = record.to_vec();
        head.write_into(&mut record);
        frame.is_intact(&record, offset).then_some(())
    };
    Ok(probe.check(offset, head.record_len(), holds)?.is_some())
}

/// A record with a good checksum is not damage, even if it makes no sense here: cutting it off as
/// a torn tail would lose what a newer writer meant.
fn refuse_unknown_kind(probe: &mut Probe<'_>, offset: u64, lsn: Lsn) -> Result<()> {
    let frame = probe.frame;
    let is_odd = |head: &Head| head.lsn.0 == lsn && !head.is_well_formed(frame.method);
    let Some(head) = probe.head_at(offset)?.filter(is_odd) else { return Ok(()) };
    let is_intact = |record: &[u8]| frame.is_intact(record, offset).then_some(());
    if probe.check(offset, head.record_len(), is_intact)?.is_none() {
        return Ok(());
    }
    let (kind, len) = (head.kind(), head.body_len());
    let message = format!(
        "LSN {lsn} at byte {offset} is a record of kind {kind} with {len} bytes, which this walmend does not know"
    );
    Err(Error::new(ErrorKind::Unsupported, message, "Install a newer walmend.")
        .in_file(probe.reader.source().path()))
}
