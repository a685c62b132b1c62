//! Locates a single flipped bit in a record from its checksum.

use super::finder::Finder;
use super::layout::{Boundary, CHECKED_FROM, Framing, Head, LENGTH_WORD_AT, POLYNOMIAL};
use crate::disk::SECTOR;
use crate::error::Result;

/// Heavier damage can look like one flipped bit. For a record of n bits the chance is n / 2^32.
/// Above this length it exceeds 1 in 500, which is too risky to write into someone's data.
const MAX_MENDED_LEN: usize = 1 << 20;

/// A flipped bit: flipping it back makes its record valid.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub struct Flip {
    pub offset: u64,
    /// The value that the byte at `offset` was written with.
    pub right_byte: u8,
    pub record_end: u64,
    /// A sector that a power loss left unwritten or garbled would also explain the wrong bit.
    pub at_sector_edge: bool,
}

/// The flipped bit in the record at `start`, which must end by `limit`, if exactly one bit fits.
pub fn locate(finder: &mut Finder<'_>, start: Boundary, limit: u64) -> Result<Option<Flip>> {
    let (framing, offset) = (finder.framing, start.offset);
    let room = (limit - offset).min(MAX_MENDED_LEN as u64) as usize;
    let mut bytes = finder.bytes(offset, room)?.to_vec();
    // The length decides which bytes the checksum covers, so each of its bits has to be tried.
    let mut bits: Vec<usize> = (LENGTH_WORD_AT * 8..(LENGTH_WORD_AT + 4) * 8).collect();
    bits.extend(bit_from_checksum(&framing, &bytes, offset).filter(|bit| !bits.contains(bit)));

    let mut flips = bits.into_iter().filter_map(|bit| {
        let (index, mask) = (bit / 8, 1 << (bit % 8));
        *bytes.get_mut(index)? ^= mask;
        let right_byte = bytes[index];
        let record = Head::parse(&bytes).and_then(|head| bytes.get(..head.record_len()));
        let len = record.filter(|record| framing.is_valid(record, start)).map(<[u8]>::len);
        bytes[index] ^= mask;
        let record = &bytes[..len?];
        Some(Flip {
            offset: offset + index as u64,
            right_byte,
            record_end: offset + record.len() as u64,
            at_sector_edge: could_be_torn(record, offset, index),
        })
    });
    Ok(flips.next().filter(|_| flips.next().is_none()))
}

/// A CRC is linear: the change that a flipped bit makes depends only on its distance from the end.
fn bit_from_checksum(framing: &Framing, bytes: &[u8], offset: u64) -> Option<usize> {
    let head = Head::parse(bytes)?;
    let record = bytes.get(..head.record_len())?;
    let syndrome = head.checksum.0 as u32 ^ framing.checksum(record, offset);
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

/// Whether a power loss could explain the wrong byte at `index`. Take the part of the record in the
/// same sector: it is zeros from that byte to one end, as after an unwritten or torn sector, or it
/// is so short that garbage could differ from it by one bit.
pub fn could_be_torn(record: &[u8], offset: u64, index: usize) -> bool {
    const TOO_SHORT: usize = 5;
    let sector = (offset + index as u64) / SECTOR * SECTOR;
    let start = sector.saturating_sub(offset) as usize;
    let end = record.len().min((sector + SECTOR - offset) as usize);
    let is_blank = |bytes: &[u8]| bytes.iter().all(|&byte| byte == 0);
    end - start < TOO_SHORT || is_blank(&record[start..=index]) || is_blank(&record[index..end])
}
