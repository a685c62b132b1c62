//! The checksum of a data page: `storage/checksum_impl.h`.

const FNV_PRIME: u32 = 16_777_619;
const CHECKSUM_AT: usize = 8;

/// What the 32 sums, which run side by side, start from.
const BASE_OFFSETS: [u32; 32] = [
    0x5B1F36E9, 0xB8525960, 0x02AB50AA, 0x1DE66D2A, 0x79FF467A, 0x9BB9F8A3, 0x217E7CD2, 0x83E13D2C,
    0xF8D4474F, 0xE39EB970, 0x42C6AE16, 0x993216FA, 0x7B093B5D, 0x98DAFF3C, 0xF718902A, 0x0B1C9CDB,
    0xE58F764B, 0x187636BC, 0x5D7B3BB1, 0xE73DE7DE, 0x92BEC979, 0xCCA6C0B2, 0x304A0979, 0x85AA43D4,
    0x783125BB, 0x6CA8EAA2, 0xE407EAC6, 0x4B5CFC3E, 0x9FBF8C76, 0x15CA20BE, 0xF2CA9FD3, 0x959BD756,
];

/// Whether `page` has the checksum that it should have as block `block`.
pub fn is_sound(page: &[u8], block: u32) -> bool {
    const ROW: usize = BASE_OFFSETS.len() * 4;
    let Some(([first, rest @ ..], [])) = Some(page.as_chunks::<ROW>()) else { return false };
    let mut first = *first;
    let stored = [CHECKSUM_AT, CHECKSUM_AT + 1].map(|at| std::mem::take(&mut first[at]));
    let mut sums = BASE_OFFSETS;
    for row in [&first].into_iter().chain(rest).chain([&[0; ROW]; 2]) {
        for (sum, word) in sums.iter_mut().zip(row.as_chunks().0) {
            let mixed = *sum ^ u32::from_le_bytes(*word);
            *sum = mixed.wrapping_mul(FNV_PRIME) ^ (mixed >> 17);
        }
    }
    sums.iter().fold(block, |all, sum| all ^ sum) % 65535 + 1
        == u32::from(u16::from_le_bytes(stored))
}
