//! Finds the bytes that provably put a break right. Each is tried, and must pass the server's checks.

mod checkpoint;

pub use self::checkpoint::checkpoint_body;
use super::codes::{DAMAGED_HEADER, FLIPPED_BIT};
use super::layout::{CHECKSUM_AT, CONTINUES, PageHeader, RECORD_HEADER, RecordHeader, checksum};
use super::wal::{Attempt, Break, Cause, Patches, Reader, Wal, header_of};
use crate::advice::advice;
use crate::disk::SECTOR;
use crate::error::Result;
use crate::logs::bit_locator::{CRC32C, MAX_RECORD_LEN};
use crate::record::{Finding, Lsn};

pub struct Mend {
    pub patches: Patches,
    pub finding: Finding,
    /// Whether a write that a crash cut short could have left the same bytes.
    pub could_be_torn: bool,
}

pub fn find(wal: &Wal, found: &Break) -> Result<Option<Mend>> {
    match found.cause {
        Cause::Header { page, continued } => header(wal, found, page, |_| [(continued, 0)]),
        Cause::Page(page) => {
            let abandons = wal.identity.abandons_flag();
            let guesses = |it: &PageHeader| [(it.continued(), 0), (it.remaining, 0), (0, abandons)];
            header(wal, found, page, guesses)?
                .map_or_else(|| flipped_bit(wal, found), |it| Ok(Some(it)))
        }
        _ => flipped_bit(wal, found),
    }
}

/// Whether the chain goes on from the break once `patches` are made.
fn heals(wal: &Wal, found: &Break, patches: &Patches) -> Result<bool> {
    let mut reader = Reader::with_patches(wal, patches.clone());
    let is_at_start =
        found.prev.is_none() && found.lsn == wal.identity.record_start(wal.span().start);
    let lsn = if is_at_start { reader.start()? } else { found.lsn };
    let lsn = match reader.attempt(lsn, found.prev)? {
        Attempt::Abandoned { next } => next,
        _ => lsn,
    };
    Ok(reader.record(lsn, found.prev)?.is_some())
}

/// Tries the header that the page's neighbours predict, for each guess at how many bytes it
/// continues and at further flags.
fn header<const N: usize>(
    wal: &Wal,
    found: &Break,
    page: Lsn,
    guesses: impl FnOnce(&PageHeader) -> [(u32, u16); N],
) -> Result<Option<Mend>> {
    let bytes = Reader::new(wal).page(page)?.to_vec();
    let present = header_of(&bytes);
    if matches!(found.cause, Cause::Page(_)) && wal.is_unwritten(page, &present) {
        return Ok(None);
    }
    for (continued, flags) in guesses(&present) {
        let basis = PageHeader { flags: present.flags & !CONTINUES | flags, ..present };
        let right = wal.header_bytes(wal.predict_header(page, &basis, continued));
        let differing =
            (page..).zip(right).zip(&bytes).filter(|((_, right), wrong)| right != *wrong);
        let patches = Patches::from_iter(differing.map(|(patch, _)| patch));
        if !patches.is_empty() && heals(wal, found, &patches)? {
            let message = "a page's header is wrong, and its neighbours say what it should be";
            let finding = placed(DAMAGED_HEADER.says(message), wal, found.lsn, &patches)?;
            return Ok(Some(Mend { patches, finding, could_be_torn: false }));
        }
    }
    Ok(None)
}

fn flipped_bit(wal: &Wal, found: &Break) -> Result<Option<Mend>> {
    let mut reader = Reader::new(wal);
    // The length says which bytes the checksum covers, so a flip in it must be found by trial.
    let mut bits = Vec::from_iter(0..32);
    if let Attempt::Broken(Cause::Checksum { .. }) = reader.attempt(found.lsn, found.prev)? {
        bits.extend(bit_from_checksum(reader.joined()).filter(|&bit| bit >= 32));
    }
    let mut proven = Vec::new();
    for bit in bits {
        let at = wal.identity.byte_of(found.lsn, bit as u64 / 8);
        let patches = Patches::from([(at, reader.byte(at)? ^ 1 << (bit % 8))]);
        if heals(wal, found, &patches)? {
            proven.push((at, patches));
        }
    }
    let Ok([(at, patches)]) = <[_; 1]>::try_from(proven) else { return Ok(None) };
    let mut healed = Reader::with_patches(wal, patches.clone());
    let length = healed.record(found.lsn, found.prev)?.map_or(1, |it| it.header.length);
    let record_end = wal.identity.byte_of(found.lsn, u64::from(length) - 1) + 1;
    let message = "one bit of the record is wrong, and its checksum says which";
    Ok(Some(Mend {
        finding: placed(FLIPPED_BIT.says(message), wal, found.lsn, &patches)?,
        could_be_torn: could_be_torn(&mut reader, found.lsn..record_end, at)?,
        patches,
    }))
}

fn bit_from_checksum(record: &[u8]) -> Option<usize> {
    let header = RecordHeader::parse(record).filter(|it| it.length as usize <= MAX_RECORD_LEN)?;
    let body = crc_fast::crc32_iscsi(&record[RECORD_HEADER..]);
    let syndrome = header.checksum ^ checksum::<CHECKSUM_AT>(*record.first_chunk()?, body);
    let summed = [RECORD_HEADER..record.len(), 0..CHECKSUM_AT];
    CRC32C.locate_bit(syndrome, summed.into_iter(), CHECKSUM_AT)
}

/// Whether the record's share of the sector that holds byte `at` is blank from that byte to one of
/// its ends, or so short that old content could be one bit from right.
fn could_be_torn(reader: &mut Reader<'_>, record: std::ops::Range<Lsn>, at: Lsn) -> Result<bool> {
    const TOO_SHORT: u64 = 5;
    let sector = at / SECTOR * SECTOR;
    let (start, end) = (record.start.max(sector), record.end.min(sector + SECTOR));
    let mut is_blank = |mut lsns: std::ops::Range<Lsn>| {
        lsns.try_fold(true, |blank, lsn| reader.byte(lsn).map(|byte| blank && byte == 0))
    };
    Ok(end.saturating_sub(start) < TOO_SHORT || is_blank(start..at + 1)? || is_blank(at..end)?)
}

/// Places `finding` on the record at `lsn`, and on the bytes to be patched.
fn placed(mut finding: Finding, wal: &Wal, lsn: Lsn, patches: &Patches) -> Result<Finding> {
    let [first, last] =
        [patches.keys().next(), patches.keys().last()].map(|it| *it.unwrap_or(&lsn));
    let offset = first % wal.identity.segment_size;
    if wal.segment(wal.identity.segment_of(first))?.is_compressed {
        finding.advise(advice![
            "Decompress the segment in place, and then run ",
            [repair],
            ": it does not rewrite compressed files."
        ]);
    }
    Ok(finding.at_lsn(lsn).at_bytes(offset..offset + last + 1 - first).in_file(wal.path_of(first)))
}
