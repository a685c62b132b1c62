//! Recognises records that were pushed from their place by added or missing bytes.

use std::ops::Range;

use super::layout::{Frame, HEAD, Head, LSN_AT, Uint, parse};
use super::probe::Probe;
use crate::error::Result;
use crate::limits;
use crate::record::Lsn;

/// How the records from a break onward are out of place.
#[derive(Debug, Clone, PartialEq, Eq)]
pub enum Shift {
    /// Dropping these bytes puts every record back.
    Extra(Range<u64>),
    /// Record `lsn` stands `by` bytes from its place, and what precedes it is lost.
    Other { lsn: Lsn, by: i64 },
}

/// Looks behind a break at `offset`, where record `lsn` was due, for later records out of place.
pub fn find(probe: &mut Probe<'_>, offset: u64, lsn: Lsn) -> Result<Option<Shift>> {
    let size = probe.medium.size();
    let displaced = first_displaced(probe, offset, lsn)?;
    let extra = match displaced {
        Some((found, by)) if found == lsn && by > 0 => {
            return Ok(Some(Shift::Extra(offset..offset + by as u64)));
        }
        Some((found, by)) if found == lsn + 1 => u64::try_from(by).ok(),
        Some(_) => None,
        None => probe
            .head_at(offset)?
            .and_then(|head| (size - offset).checked_sub(head.record_len() as u64)),
    };
    let inside = match extra {
        Some(extra @ 1..) => repeat_inside(probe, offset, lsn, extra)?,
        _ => None,
    };
    Ok(inside.map(Shift::Extra).or(displaced.map(|(lsn, by)| Shift::Other { lsn, by })))
}

/// The LSN of the first displaced record, and how far it stands behind its place.
fn first_displaced(probe: &mut Probe<'_>, offset: u64, lsn: Lsn) -> Result<Option<(Lsn, i64)>> {
    const MOST_LOST: u64 = 1 << 24;
    let (frame, size) = (probe.frame, probe.medium.size());
    let plausible = lsn..lsn + size.saturating_sub(offset) / HEAD as u64 + MOST_LOST;
    let has_lsn = |head: &[u8], _| {
        parse::<Uint<6>>(&head[LSN_AT..]).is_some_and(|n| plausible.contains(&n.0))
    };
    let mut from = offset;
    while let Some(at) = probe.find(from..size, has_lsn)? {
        from = at + 1;
        let Some((head, home)) = home_of(probe, at)? else { continue };
        let end = at + head.record_len() as u64;
        // Sixteen bits of tag alone would now and then vouch for a torn record, so ask for more.
        let confirmed = if head.lsn.0 == lsn {
            home == offset
        } else if end == size {
            home > offset && !frame.admits(&head, at)
        } else {
            home > offset && home_of(probe, end)?.is_some_and(|(_, next)| next == home + (end - at))
        };
        if confirmed && home != at {
            return Ok(Some((head.lsn.0, at.wrapping_sub(home) as i64)));
        }
    }
    Ok(None)
}

/// The offset that the record at `at` was written for, as its checksum and tag agree.
fn home_of(probe: &mut Probe<'_>, at: u64) -> Result<Option<(Head, u64)>> {
    let frame: Frame = probe.frame;
    let Some(head) = probe.head_at(at)?.filter(|head| head.is_well_formed(frame.method)) else {
        return Ok(None);
    };
    probe.check(at, head.record_len(), |record| {
        let here = frame.position(at);
        let folded =
            head.checksum.0 as u32 ^ frame.checksum(record, at) ^ here as u32 ^ (here >> 32) as u32;
        let highs = [here >> 32, (here >> 32).saturating_sub(1), (here >> 32) + 1];
        let positions = highs.map(|high| (high << 32) | u64::from(folded ^ high as u32));
        let homes = positions
            .into_iter()
            .filter(|&position| position >= frame.first_position)
            .map(|p| frame.offset(p));
        homes.into_iter().find(|&home| frame.admits(&head, home)).map(|home| (head, home))
    })
}

/// Finds `extra` bytes inside the record at `offset` that repeat those before them.
fn repeat_inside(
    probe: &mut Probe<'_>,
    offset: u64,
    lsn: Lsn,
    extra: u64,
) -> Result<Option<Range<u64>>> {
    const MAX_TRIES: usize = 16;
    let frame = probe.frame;
    let head =
        probe.head_at(offset)?.filter(|head| head.lsn.0 == lsn && frame.admits(head, offset));
    let Some(len) = head.map(|head| head.record_len()).filter(|_| extra <= limits::IMAGE.max)
    else {
        return Ok(None);
    };
    let extra = extra as usize;
    probe.check(offset, len + extra, |bytes| {
        let mut run = 0;
        let repeats = (0..len).filter(|&index| {
            run = if bytes[index] == bytes[index + extra] { run + 1 } else { 0 };
            run == extra
        });
        let mut copies = repeats.take(MAX_TRIES).map(|last| last + 1);
        let copy = copies
            .find(|&at| frame.holds(&[&bytes[..at], &bytes[at + extra..]].concat(), offset, lsn))?;
        Some(offset + copy as u64..offset + (copy + extra) as u64)
    })
}
