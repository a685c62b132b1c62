//! The two methods that compress both values and page images.

use crate::engines::postgres::layout::take;

/// No byte of an lz4 block stands for more than this many.
const MAX_LZ4_RATIO: usize = 255;

/// `None` if `input` makes no sense, or gives more than `max` bytes.
pub fn lz4(input: &[u8], max: usize) -> Option<Vec<u8>> {
    lz4_flex::block::decompress(input, max.min(input.len().saturating_mul(MAX_LZ4_RATIO))).ok()
}

/// As [`lz4`], for PostgreSQL's own LZ. Each bit of a control byte, lowest first, announces a literal
/// or a copy.
pub fn pglz(mut input: &[u8], max: usize) -> Option<Vec<u8>> {
    let mut output = Vec::with_capacity(max.min(input.len().saturating_mul(4)));
    while let Some([control]) = take(&mut input) {
        for bit in 0..8 {
            let Some([first]) = take(&mut input) else { break };
            if control >> bit & 1 == 0 {
                output.push(first);
                continue;
            }
            let [low] = take(&mut input)?;
            let distance = usize::from(first >> 4) << 8 | usize::from(low);
            let mut length = usize::from(first & 0xF) + 3;
            if length == 18 {
                length += usize::from(take::<1>(&mut input)?[0]);
            }
            let start = output.len().checked_sub(distance).filter(|_| distance > 0)?;
            // A copy may overlap what it writes.
            while length > 0 {
                let step = length.min(output.len() - start);
                output.extend_from_within(start..start + step);
                length -= step;
            }
        }
        if output.len() > max {
            return None;
        }
    }
    Some(output)
}
