//! Makes text from logs and file names safe to show in a terminal.

use std::borrow::Cow;
use std::fmt::Write;
use std::io;
use std::path::Path;

use serde::Serialize;

use crate::disk::platform;

/// Whether `c` can move the cursor, break a line, reorder text or hide.
pub fn is_unsafe(c: char) -> bool {
    c.is_control()
        || matches!(c,
            '\u{061c}' | '\u{200b}' | '\u{200e}' | '\u{200f}' | '\u{2028}'..='\u{202e}'
            | '\u{2060}'..='\u{2069}' | '\u{feff}' | '\u{fffe}' | '\u{ffff}')
}

/// `text` with unsafe characters written as Rust escapes.
#[inline(always)]
pub fn text(text: &str) -> Cow<'_, str> {
    if is_plain(text, []) { Cow::Borrowed(text) } else { checked_text(text) }
}

/// Whether `text` is printable ASCII with none of `special`. It looks at eight bytes at a time.
#[inline(always)]
pub fn is_plain<const N: usize>(text: &str, special: [u8; N]) -> bool {
    const ONES: u64 = u64::MAX / 0xFF;
    // A byte's top bit ends up set if that byte, or one before it, is not plain.
    let faults = |word: [u8; 8]| {
        let word = u64::from_le_bytes(word);
        let unprintable = word | word.wrapping_sub(ONES * 0x20) | word.wrapping_add(ONES);
        let matches = special.map(|byte| (word ^ (ONES * u64::from(byte))).wrapping_sub(ONES));
        matches.into_iter().fold(unprintable, |all, it| all | it) & (ONES << 7)
    };
    let bytes = text.as_bytes();
    let last = match (bytes.last_chunk(), bytes.first_chunk().zip(bytes.last_chunk()), bytes) {
        (Some(&word), ..) => word,
        (_, Some((&[a, b, c, d], &[e, f, g, h])), _) => [a, b, c, d, e, f, g, h],
        (.., &[a, b, c]) => [a, b, c, c, c, c, c, c],
        (.., &[a, b]) => [a, b, b, b, b, b, b, b],
        (.., &[a]) => [a; 8],
        _ => return true,
    };
    faults(last) == 0 && bytes.as_chunks().0.iter().all(|&word| faults(word) == 0)
}

fn checked_text(text: &str) -> Cow<'_, str> {
    if !text.chars().any(is_unsafe) {
        return Cow::Borrowed(text);
    }
    let mut safe = String::new();
    for c in text.chars() {
        if is_unsafe(c) { safe.extend(c.escape_default()) } else { safe.push(c) }
    }
    Cow::Owned(safe)
}

/// A path for a message: unsafe characters and bytes that are not UTF-8 are escaped.
pub fn path(path: &Path) -> String {
    let mut safe = String::new();
    for piece in path.as_os_str().as_encoded_bytes().utf8_chunks() {
        safe.push_str(&text(piece.valid()));
        for byte in piece.invalid() {
            let _ = write!(safe, "\\x{byte:02x}");
        }
    }
    safe
}

/// A path as one word of a command that the user may paste into the system's shell.
pub fn shell_word(file: &Path) -> String {
    let bytes = file.as_os_str().as_encoded_bytes();
    if bytes.starts_with(b"-") && bytes.len() > 1 {
        // It would be taken for a flag.
        return shell_word(&Path::new(".").join(file));
    }
    platform::quote(file)
}

/// The start of `input`, safe and short enough for a message.
pub fn excerpt(input: &str) -> String {
    match input.char_indices().nth(40) {
        Some((cut, _)) => format!("{}…", text(&input[..cut])),
        None => text(input).into_owned(),
    }
}

/// Also escapes what JSON allows but a terminal would act on.
struct SafeJson;

impl serde_json::ser::Formatter for SafeJson {
    fn write_string_fragment<W: io::Write + ?Sized>(
        &mut self,
        out: &mut W,
        mut text: &str,
    ) -> io::Result<()> {
        if is_plain(text, []) {
            return out.write_all(text.as_bytes());
        }
        while let Some((at, c)) = text.char_indices().find(|&(_, c)| is_unsafe(c)) {
            write!(out, "{}\\u{:04x}", &text[..at], u32::from(c))?;
            text = &text[at + c.len_utf8()..];
        }
        out.write_all(text.as_bytes())
    }
}

/// Writes `value` as one line of JSON, without the line end.
pub fn write_json(out: impl io::Write, value: &(impl Serialize + ?Sized)) -> io::Result<()> {
    Ok(value.serialize(&mut serde_json::Serializer::with_formatter(out, SafeJson))?)
}

/// A JSON string, which is also a YAML one that no reader takes for a number or a boolean.
#[inline]
pub fn push_json_string(text: &str, out: &mut Vec<u8>) {
    if is_plain(text, [b'"', b'\\']) {
        out.push(b'"');
        out.extend_from_slice(text.as_bytes());
        out.push(b'"');
    } else {
        let _ = write_json(out, text);
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn one_special_character_is_seen_at_every_place_in_text_of_every_length() {
        for (length, c) in (0..20).flat_map(|length| ('\0'..'\u{200}').map(move |c| (length, c))) {
            for (place, filler) in (0..=length).flat_map(|place| [(place, " "), (place, "~")]) {
                let mut text = filler.repeat(length);
                text.insert(place, c);
                let expected = matches!(c, ' '..='~') && c != '"' && c != '\\';
                assert_eq!(is_plain(&text, [b'"', b'\\']), expected, "{text:?}");
            }
        }
    }

    #[test]
    #[cfg(unix)]
    fn control_sequences_and_stray_bytes_become_visible() {
        use std::ffi::OsStr;
        use std::os::unix::ffi::OsStrExt;

        assert_eq!(text("a\u{1b}[2J\n\u{202e}é"), r"a\u{1b}[2J\n\u{202e}é");
        assert_eq!(path(Path::new(OsStr::from_bytes(b"a\xff\tb"))), r"a\xff\tb");
    }

    #[test]
    #[cfg(unix)]
    fn shell_words_survive_pasting() {
        use std::ffi::OsStr;
        use std::os::unix::ffi::OsStrExt;

        assert_eq!(shell_word(Path::new("db/a.wlog")), "db/a.wlog");
        assert_eq!(shell_word(Path::new("-a")), "./-a");
        assert_eq!(shell_word(Path::new("it's $x")), r"'it'\''s $x'");
        assert_eq!(shell_word(Path::new(OsStr::from_bytes(b"a\xff"))), r"$'a\xff'");
    }
}
