//! Numbers and lists as they read in a sentence.

/// "1 record", "2 records".
pub fn count(number: u64, noun: &str) -> String {
    format!("{number} {noun}{}", if number == 1 { "" } else { "s" })
}

/// Cuts `text` to `characters` and an ellipsis, if it is longer.
pub fn shorten(text: &mut String, characters: usize) {
    if let Some((cut, _)) = text.char_indices().nth(characters) {
        text.replace_range(cut.., "…");
        text.shrink_to_fit();
    }
}

/// "LSN 4", "LSNs 4 to 9".
pub fn lsns(first: u64, last: u64) -> String {
    if last <= first { format!("LSN {first}") } else { format!("LSNs {first} to {last}") }
}

/// "T1, T2, T3", cut short with "and 7 more" so that a message stays readable.
pub fn list<T: AsRef<str>>(items: impl IntoIterator<Item = T>) -> String {
    const SHOWN: usize = 8;
    let mut items = items.into_iter();
    let shown: Vec<String> =
        items.by_ref().take(SHOWN).map(|item| item.as_ref().to_owned()).collect();
    match items.count() {
        0 => shown.join(", "),
        more => format!("{} and {more} more", shown.join(", ")),
    }
}

/// Appends `number` in decimal.
#[inline(always)]
pub fn push_number(number: impl itoa::Integer + TryInto<u32>, out: &mut Vec<u8>) {
    match number.try_into() {
        Ok(short @ 1..100_000_000) => push_short_number(short.into(), out),
        _ => out.extend_from_slice(itoa::Buffer::new().format(number).as_bytes()),
    }
}

/// Computes all eight digits in one 64-bit word, so writing them needs no loop and no `memcpy`.
#[inline(always)]
fn push_short_number(number: u64, out: &mut Vec<u8>) {
    let fours = (number / 10_000) | (number % 10_000) << 32;
    // Each lane is divided by 100, then by 10, as a multiplication and a shift.
    let hundreds = ((fours * 10_486) >> 20) & 0x7f_0000_007f;
    let pairs = hundreds | (fours - hundreds * 100) << 16;
    let tens = ((pairs * 103) >> 10) & 0x000f_000f_000f_000f;
    let digits = tens | (pairs - tens * 10) << 8;
    let zeros = digits.trailing_zeros() / 8;
    out.extend_from_slice(&((digits | u64::from_le_bytes([b'0'; 8])) >> (8 * zeros)).to_le_bytes());
    out.truncate(out.len() - zeros as usize);
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn numbers_read_as_the_standard_library_writes_them() {
        let in_each_lane = (0..10_000).flat_map(|n| [n, n * 10_000, n * 10_001]);
        for number in in_each_lane.chain([100_000_000, 1 << 32, -1, i64::MIN, i64::MAX]) {
            let mut out = b"x".to_vec();
            push_number(number, &mut out);
            assert_eq!(out, format!("x{number}").into_bytes());
        }
    }
}
