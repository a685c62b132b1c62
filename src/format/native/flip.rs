//! Locates a single flipped bit in a record from its checksum.

use super::layout::{CHECKED_FROM, Frame, Head, LENGTH_WORD_AT};
use super::probe::Probe;
use crate::disk::SECTOR;
use crate::error::Result;
use crate::record::Lsn;

/// Heavier damage passes for one flipped bit with a chance of (bits in the record) / 2^32. Past
/// this length that is more than 1 in 500, too much to write into someone's data.
const LONGEST_MENDED: usize = 1 << 20;
/// The CRC-32C polynomial, bits reversed.
const POLYNOMIAL: u32 = 0x82f6_3b78;

/// The one bit that makes a record right.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub struct Flip {
    pub offset: u64,
    /// What the byte at `offset` was written as.
    pub right_byte: u8,
    pub record_end: u64,
    /// A sector lost or garbled by a power loss could have left just this difference.
    pub at_sector_edge: bool,
}

/// The flip that makes record `lsn` stand at `offset` and end by `limit`, if there is exactly one.
pub fn locate(probe: &mut Probe<'_>, offset: u64, lsn: Lsn, limit: u64) -> Result<Option<Flip>> {
    let frame = probe.frame;
    let room = (limit - offset).min(LONGEST_MENDED as u64) as usize;
    let mut bytes = probe.bytes(offset, room)?.to_vec();
    // The length says which bytes the checksum covers, so a flip in it must be found by trial.
    let mut bits: Vec<usize> = (LENGTH_WORD_AT * 8..(LENGTH_WORD_AT + 4) * 8).collect();
    bits.extend(bit_from_checksum(&frame, &bytes, offset).filter(|bit| !bits.contains(bit)));

    let mut flips = bits.into_iter().filter_map(|bit| {
        let (index, mask) = (bit / 8, 1 << (bit % 8));
        *bytes.get_mut(index)? ^= mask;
        let right_byte = bytes[index];
        let len = Head::parse(&bytes).map(|head| head.record_len());
        let len = len
            .filter(|&len| bytes.get(..len).is_some_and(|record| frame.holds(record, offset, lsn)));
        bytes[index] ^= mask;
        let record = &bytes[..len?];
        let at_sector_edge = could_be_torn(record, offset, index);
        Some(Flip {
            offset: offset + index as u64,
            right_byte,
            record_end: offset + record.len() as u64,
            at_sector_edge,
        })
    });
    Ok(flips.next().filter(|_| flips.next().is_none()))
}

/// A CRC is linear: the difference that one bit makes depends only on its distance from the end.
fn bit_from_checksum(frame: &Frame, bytes: &[u8], offset: u64) -> Option<usize> {
    let head = Head::parse(bytes)?;
    let record = bytes.get(..head.record_len())?;
    let syndrome = head.checksum.0 as u32 ^ frame.checksum(record, offset);
    if syndrome.is_power_of_two() {
        return Some(syndrome.trailing_zeros() as usize);
    }
    let mut bits = (CHECKED_FROM * 8..record.len() * 8).rev().zip(bit_syndromes());
    bits.find(|(_, effect)| *effect == syndrome).map(|(bit, _)| bit)
}

/// How flipping each bit of a record changes its checksum, from the last bit backward.
pub fn bit_syndromes() -> impl Iterator<Item = u32> {
    std::iter::successors(Some(POLYNOMIAL), |last| Some((last >> 1) ^ ((last & 1) * POLYNOMIAL)))
}

/// Whether the record's share of the sector that holds byte `index` is blank from that byte to one
/// of its ends, as after a lost or torn sector, or so short that noise could be one bit from right.
fn could_be_torn(record: &[u8], offset: u64, index: usize) -> bool {
    const TOO_SHORT: usize = 5;
    let sector = (offset + index as u64) / SECTOR * SECTOR;
    let start = sector.saturating_sub(offset) as usize;
    let end = record.len().min((sector + SECTOR - offset) as usize);
    let is_blank = |bytes: &[u8]| bytes.iter().all(|&byte| byte == 0);
    end - start < TOO_SHORT || is_blank(&record[start..=index]) || is_blank(&record[index..end])
}
