//! Windows file names, which are 16-bit units, as bytes and as words for PowerShell.
//!
//! It makes no system call, so that its tests run everywhere.

use std::fmt::Write;

use crate::escape::is_unsafe;

/// Ordinary in a Unix name, but forbidden or a separator on Windows.
fn is_reserved(byte: u8) -> bool {
    byte < b' ' || br#""*:<>?\|"#.contains(&byte)
}

/// A byte that no Windows name can hold is moved into this block, as WSL and Cygwin move it.
const PRIVATE_USE: u16 = 0xf000;

/// Decodes WTF-8, which is UTF-8 that may also encode unpaired surrogates.
pub fn from_bytes(mut bytes: &[u8]) -> Vec<u16> {
    let mut units = Vec::new();
    while let Some(chunk) = bytes.utf8_chunks().next() {
        units.extend(chunk.valid().encode_utf16());
        bytes = match &bytes[chunk.valid().len()..] {
            [0xed, high @ 0xa0..=0xbf, low @ 0x80..=0xbf, rest @ ..] => {
                units.push(0xd000 | u16::from(high & 0x3f) << 6 | u16::from(low & 0x3f));
                rest
            }
            [stray, rest @ ..] => {
                units.push(PRIVATE_USE + u16::from(*stray));
                rest
            }
            [] => &[],
        };
    }
    units
}

/// A path as a file stores it. No part of it can become a drive, a stream or another machine.
pub fn from_stored(stored: &[u8]) -> Vec<u16> {
    let mut units = from_bytes(stored);
    units.dedup_by(|a, b| a == b && *a == u16::from(b'/'));
    for unit in &mut units {
        match u8::try_from(*unit) {
            Ok(b'/') => *unit = b'\\'.into(),
            Ok(byte) if is_reserved(byte) => *unit += PRIVATE_USE,
            _ => {}
        }
    }
    units
}

pub fn to_stored(units: impl Iterator<Item = u16>) -> Vec<u8> {
    let as_on_unix = |unit: u16| match u8::try_from(unit.wrapping_sub(PRIVATE_USE)) {
        Ok(byte) if is_reserved(byte) => byte.into(),
        _ if unit == u16::from(b'\\') => b'/'.into(),
        _ => unit,
    };
    let mut bytes = Vec::new();
    for decoded in char::decode_utf16(units.map(as_on_unix)) {
        match decoded.map_err(|error| error.unpaired_surrogate()) {
            Ok(c) => bytes.extend(c.encode_utf8(&mut [0; 4]).bytes()),
            Err(unit) => {
                bytes.extend([0xed, 0x80 | (unit >> 6 & 0x3f) as u8, 0x80 | (unit & 0x3f) as u8]);
            }
        }
    }
    bytes
}

/// One word for PowerShell. Unless the name has `$`, `%` or a rarer character, `cmd` reads it too.
pub fn quote(units: &[u16]) -> String {
    let is_plain = |c: char| c.is_alphanumeric() || r"_-+.\/:".contains(c);
    // PowerShell takes curly quotes for straight ones.
    let is_special = |c: char| is_unsafe(c) || "$`\"\u{201c}\u{201d}\u{201e}".contains(c);
    let mut word = String::new();
    for decoded in char::decode_utf16(units.iter().copied()) {
        let _ = match decoded {
            Ok(c) if is_special(c) => write!(word, "$([char]{:#x})", u32::from(c)),
            Ok(c) => word.write_char(c),
            Err(error) => write!(word, "$([char]{:#x})", error.unpaired_surrogate()),
        };
    }
    if word.chars().all(is_plain) {
        return word;
    }
    // A backslash before the closing quote would escape it.
    let end = if word.ends_with('\\') { "." } else { "" };
    format!("\"{word}{end}\"")
}

#[cfg(test)]
mod tests {
    use super::*;

    fn wide(text: &str) -> Vec<u16> {
        text.encode_utf16().collect()
    }

    #[test]
    fn stored_names_have_slashes_and_utf_8() {
        let lone = [wide(r"..\é😀\a"), vec![0xd800]].concat();
        let stored = ["../é😀/a".as_bytes(), b"\xed\xa0\x80"].concat();
        assert_eq!(to_stored(lone.iter().copied()), stored);
        assert_eq!(from_stored(&stored), lone);
    }

    #[test]
    fn a_unix_name_stays_one_name_on_this_machine() {
        assert_eq!(from_stored(br"C:\a"), wide("C\u{f03a}\u{f05c}a"));
        assert_eq!(to_stored(wide("C\u{f03a}\u{f05c}a").into_iter()), br"C:\a");
        assert_eq!(from_stored(b"//host/a\xff"), wide("\\host\\a\u{f0ff}"));
    }

    #[test]
    fn every_windows_name_survives_storing() {
        for unit in (0..=u16::MAX).filter(|&it| it > 127 || (it as u8).is_ascii_alphanumeric()) {
            let name = [unit, 0xdc00, unit, 0xf0a9];
            assert_eq!(from_stored(&to_stored(name.into_iter())), name);
        }
    }

    #[test]
    fn words_survive_pasting() {
        assert_eq!(quote(&wide(r"C:\db\é.db")), r"C:\db\é.db");
        assert_eq!(quote(&wide(r"it's a,b\")), r#""it's a,b\.""#);
        assert_eq!(quote(&[b'$'.into(), 0xd800]), r#""$([char]0x24)$([char]0xd800)""#);
    }
}
