//! Puts together a record that inserted bytes have split in two.

use std::ops::Range;

use super::flip::bit_syndromes;
use super::layout::{CHECKED_FROM, Frame, HEAD, Head, LSN_AT, TAG_AT};
use super::probe::Probe;
use super::runs::{Boundary, lsn_field};
use crate::error::Result;

/// Each byte is one more split to try, and a wrong one passes with a chance of 1 in 2^32. Past this
/// length they add up to 1 in 500, so only a block that visibly repeats is dropped.
const MAX_REJOINED: usize = 8 << 20;
const MAX_CANDIDATES: usize = 16;

/// A record whose first `split` bytes stand at `front`, and whose others stand as if it began at
/// `back`.
#[derive(Debug, Clone, Copy)]
pub struct Halves {
    pub front: u64,
    pub back: u64,
    pub split: usize,
    pub len: usize,
    /// A torn record can also be made whole, by later bytes that happen to equal its lost end.
    pub could_be_torn: bool,
}

/// The halves of the record `due`, which begins at the start of `window` and ends within it.
pub fn find(probe: &mut Probe<'_>, due: Boundary, window: Range<u64>) -> Result<Option<Halves>> {
    let (frame, front) = (probe.frame, window.start);
    let Some(&front_head) = probe.bytes(front, HEAD)?.first_chunk::<HEAD>() else {
        return Ok(None);
    };
    let len_by = |head: &[u8]| {
        let head = Head::parse(head).filter(|head| frame.admits(head, due.offset))?;
        Some(head.record_len())
    };
    let try_at = |probe: &mut Probe<'_>, back: u64, len: usize| {
        let fits = back > front && back + len as u64 <= window.end;
        if fits { join(probe, due, front, back, len) } else { Ok(None) }
    };
    let known_len = len_by(&front_head);
    if let Some(len) = known_len
        && let Some(halves) = try_at(probe, window.end.saturating_sub(len as u64), len)?
    {
        return Ok(Some(halves));
    }

    // The split is before the LSN, or the next record is no sound one either.
    if !probe.can_afford(window.end, usize::MAX) {
        return Ok(None);
    }
    probe.charge((window.end - front) as usize);
    let next_tag = known_len.map(|len| frame.tag(due.offset + len as u64).to_le_bytes());
    let is_candidate = |head: &[u8], _| {
        lsn_field(head).wrapping_sub(due.lsn) <= 1
            || next_tag == Some([head[TAG_AT], head[TAG_AT + 1]])
    };
    let mut from = front + 1;
    for _ in 0..MAX_CANDIDATES {
        let Some(at) = probe.find(from..window.end, is_candidate)? else { break };
        from = at + 1;
        let head = probe.bytes(at, HEAD)?.to_vec();
        let mut tries = Vec::from_iter(known_len.map(|len| (at.saturating_sub(len as u64), len)));
        if lsn_field(&head) == due.lsn {
            let mixed = |split| len_by(&[&front_head[..split], &head[split..]].concat());
            tries.extend((0..=LSN_AT).filter_map(mixed).map(|len| (at, len)));
        }
        tries.dedup();
        for (back, len) in tries {
            if let Some(halves) = try_at(probe, back, len)? {
                return Ok(Some(halves));
            }
        }
    }
    Ok(None)
}

fn join(
    probe: &mut Probe<'_>,
    due: Boundary,
    front: u64,
    back: u64,
    len: usize,
) -> Result<Option<Halves>> {
    if !probe.can_afford(front, len) {
        return Ok(None);
    }
    let frame = probe.frame;
    let mut record = probe.bytes(front, len)?.to_vec();
    let rest = probe.bytes(back, len)?;
    let halves = only_split(&frame, &record, rest, due.offset).and_then(|split| {
        let shared = (0..split).rev().take_while(|&index| record[index] == rest[index]).count();
        let repeats = shared as u64 >= back - front;
        record[split..].copy_from_slice(&rest[split..]);
        let is_proven =
            (repeats || len <= MAX_REJOINED) && frame.holds(&record, due.offset, due.lsn);
        let could_be_torn = !repeats && split - shared > LSN_AT;
        is_proven.then_some(Halves { front, back, split, len, could_be_torn })
    });
    if halves.is_none() {
        probe.charge(4 * len);
    }
    Ok(halves)
}

/// Where to change from `front` to `back` so that the checksum holds, if just one record results.
/// A CRC is linear, so one pass tries every split.
fn only_split(frame: &Frame, front: &[u8], back: &[u8], offset: u64) -> Option<usize> {
    let mut syndrome = u32::from_le_bytes(*front.first_chunk()?) ^ frame.checksum(front, offset);
    let mut bits = bit_syndromes();
    let mut splits = (0..front.len()).rev().filter(|&index| {
        let changed = u32::from(front[index] ^ back[index]);
        if index < CHECKED_FROM {
            syndrome ^= changed << (8 * index);
        } else {
            for (bit, effect) in (0..8).rev().zip(&mut bits) {
                syndrome ^= (changed >> bit & 1) * effect;
            }
        }
        changed != 0 && syndrome == 0
    });
    splits.next().filter(|_| splits.next().is_none())
}
