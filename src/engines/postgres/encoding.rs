//! A database's encoding: `pg_enc` in `mb/pg_wchar.h`.

use std::borrow::Cow;
use std::ops::RangeInclusive;

use self::Meaning::{Is, Itself, Refused};

#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub struct Encoding(pub u32);

impl Encoding {
    pub const SQL_ASCII: Self = Self(0);
    pub const UTF8: Self = Self(6);

    /// `None` unless the server would convert `bytes` to just this text, and the text back to them.
    /// SQL_ASCII, which the server never converts, is read as UTF-8.
    #[inline]
    pub fn decode(self, bytes: &[u8]) -> Option<Cow<'_, str>> {
        if self == Self::UTF8 || self == Self::SQL_ASCII || bytes.is_ascii() {
            return str::from_utf8(bytes).ok().map(Cow::Borrowed);
        }
        self.convert(bytes).map(Cow::Owned)
    }

    /// As [`Self::decode`], without a copy. If it fails, it gives the bytes back.
    #[inline]
    pub fn decode_owned(self, bytes: Vec<u8>) -> Result<String, Vec<u8>> {
        if self == Self::UTF8 || bytes.is_ascii() {
            return String::from_utf8(bytes).map_err(|error| error.into_bytes());
        }
        self.decode(&bytes).map(Cow::into_owned).ok_or(bytes)
    }

    /// As [`Self::decode`], but where that fails, each byte beyond ASCII is written like `\xE9`.
    pub fn show(self, bytes: &[u8]) -> String {
        let escaped = |&byte: &u8| match byte {
            ..0x80 => char::from(byte).to_string(),
            _ => format!("\\x{byte:02X}"),
        };
        self.decode(bytes).map_or_else(|| bytes.iter().map(escaped).collect(), Cow::into_owned)
    }

    /// Whether `byte` is certainly a whole character to the server.
    pub fn has_character(self, byte: u8) -> bool {
        self == Self::SQL_ASCII || self.decode(&[byte]).is_some()
    }

    fn convert(self, bytes: &[u8]) -> Option<String> {
        let (table, exceptions) = self.table()?;
        let plain = |run| table.decode_without_bom_handling_and_without_replacement(run);
        let mut text = String::with_capacity(bytes.len() * 2);
        let (mut run_start, mut at) = (0, 0);
        while let Some(&first) = bytes.get(at) {
            let length = match first {
                _ if first.is_ascii() || table.is_single_byte() => 1,
                SS3 => 3,
                _ => 2,
            };
            let character = bytes.get(at..at + length)?;
            if character[1..].iter().any(|&byte| byte < 0xA1) {
                return None;
            }
            let code = character.iter().fold(0, |code, &byte| code << 8 | u32::from(byte));
            if let Some((_, meaning)) = exceptions.iter().find(|it| it.0.contains(&code)) {
                text += &plain(&bytes[run_start..at])?;
                text.push(match meaning {
                    Refused => return None,
                    Itself => first.into(),
                    Is(character) => *character,
                });
                run_start = at + length;
            }
            at += length;
        }
        text += &plain(&bytes[run_start..])?;
        // Windows leaves some bytes undefined, which browsers read as control characters.
        let is_windows = matches!(self.0, 18 | 19 | 21 | 23 | 24 | 29..=33);
        let is_undefined = |character| matches!(character, '\u{80}'..='\u{9F}');
        (!is_windows || !text.contains(is_undefined)).then_some(text)
    }

    /// The nearest of the browsers' tables, and where the server's differs from it. There is none for
    /// EUC_TW and MULE_INTERNAL. A character that only the server's has is refused.
    fn table(self) -> Option<(&'static encoding_rs::Encoding, Exceptions)> {
        use encoding_rs::*;
        const CONTROLS: Exceptions = &[(0x80..=0x9F, Itself)];
        Some(match self.0 {
            1 => (EUC_JP, SERVER_EUC_JP),
            2 => (GBK, EUC_CN),
            3 => (EUC_KR, &[(0x8000..=0xA0FF, Refused), (0x8F0000..=0x8FFFFF, Refused)]),
            5 => (EUC_JP, EUC_JIS_2004),
            8 => (WINDOWS_1252, CONTROLS),
            9 => (ISO_8859_2, &[]),
            10 => (ISO_8859_3, &[]),
            11 => (ISO_8859_4, &[]),
            12 => (WINDOWS_1254, CONTROLS),
            13 => (ISO_8859_10, &[]),
            14 => (ISO_8859_13, &[]),
            15 => (ISO_8859_14, &[]),
            16 => (ISO_8859_15, &[]),
            17 => (ISO_8859_16, &[]),
            18 => (WINDOWS_1256, &[]),
            19 => (WINDOWS_1258, &[]),
            20 => (IBM866, &[]),
            21 => (WINDOWS_874, &[]),
            22 => (KOI8_R, &[]),
            23 => (WINDOWS_1251, &[]),
            24 => (WINDOWS_1252, &[]),
            25 => (ISO_8859_5, &[]),
            26 => (ISO_8859_6, &[]),
            27 => (ISO_8859_7, &[]),
            28 => (ISO_8859_8, &[]),
            29 => (WINDOWS_1250, &[]),
            30 => (WINDOWS_1253, &[]),
            31 => (WINDOWS_1254, &[]),
            32 => (WINDOWS_1255, &[(0xCA..=0xCA, Refused)]),
            33 => (WINDOWS_1257, &[]),
            34 => (KOI8_U, &[(0xAE..=0xAE, Is('╝')), (0xBE..=0xBE, Is('╬'))]),
            _ => return None,
        })
    }
}

/// What a character's bytes are to the server, where a browser reads them otherwise.
enum Meaning {
    /// It has no such character, or would not convert it back to the same bytes.
    Refused,
    /// The character with the byte's own number.
    Itself,
    Is(char),
}

type Exceptions = &'static [(RangeInclusive<u32>, Meaning)];

/// In EUC, it opens a character of three bytes.
const SS3: u8 = 0x8F;

const SERVER_EUC_JP: Exceptions = &[
    (0xADF0..=0xADF2, Refused),
    (0xADF5..=0xADF7, Refused),
    (0xADFA..=0xADFC, Refused),
    (0xF9A1..=0xFCFE, Refused),
    (0x8FA2B7..=0x8FA2B7, Refused),
    (0x8FA2C3..=0x8FA2C3, Is('\u{FFE4}')),
    (0x8FA2F1..=0x8FA2F1, Refused),
];

/// Only the part that it shares with EUC_JP is read.
const EUC_JIS_2004: Exceptions = &[
    (0xA1B1..=0xA1B1, Is('\u{203E}')),
    (0xA1BD..=0xA1BD, Is('\u{2014}')),
    (0xA1C1..=0xA1C1, Is('\u{301C}')),
    (0xA1C2..=0xA1C2, Is('\u{2016}')),
    (0xA1DD..=0xA1DD, Is('\u{2212}')),
    (0xA1EF..=0xA1EF, Is('¥')),
    (0xA1F1..=0xA1F1, Is('¢')),
    (0xA1F2..=0xA1F2, Is('£')),
    (0xA2CC..=0xA2CC, Is('¬')),
    (0xADF0..=0xADF2, Refused),
    (0xADF4..=0xADF7, Refused),
    (0xADFA..=0xADFC, Refused),
    (0xF9A1..=0x8FFEFE, Refused),
];

/// GB 2312, without all that GBK adds.
const EUC_CN: Exceptions = &[
    (0x8000..=0xA0FF, Refused),
    (0xA1A4..=0xA1A4, Is('\u{30FB}')),
    (0xA1AA..=0xA1AA, Is('\u{2015}')),
    (0xA2A1..=0xA2B0, Refused),
    (0xA2E3..=0xA2E4, Refused),
    (0xA2EF..=0xA2F0, Refused),
    (0xA2FD..=0xA2FE, Refused),
    (0xA4F4..=0xA4FE, Refused),
    (0xA5F7..=0xA5FE, Refused),
    (0xA6B9..=0xA6C0, Refused),
    (0xA6D9..=0xA6FE, Refused),
    (0xA7C2..=0xA7D0, Refused),
    (0xA7F2..=0xA7FE, Refused),
    (0xA8BB..=0xA8C4, Refused),
    (0xA8EA..=0xA9A3, Refused),
    (0xA9F0..=0xAFFE, Refused),
    (0xD7FA..=0xD7FE, Refused),
    (0xF8A1..=0x8FFFFF, Refused),
];

#[cfg(test)]
mod tests {
    use super::*;

    /// The live tests compare every character with a server's.
    #[test]
    fn text_is_read_as_the_server_reads_it_and_not_as_a_browser_does() {
        for (number, bytes, expected) in [
            (8, &b"caf\xE9 \x80"[..], Some("café \u{80}")),
            (24, b"caf\xE9 \x80", Some("café €")),
            (24, b"\x81", None),
            (34, b"\xA4\xAE\xA4", Some("є╝є")),
            (1, b"a\xC6\xFC\x8E\xB1\x8F\xA2\xC3b", Some("a日ｱ\u{FFE4}b")),
            // The server would convert it back to other bytes.
            (1, b"\xAD\xF0", None),
            (1, b"\xC6", None),
            (2, b"\xB0\x41", None),
            (4, b"abc", Some("abc")),
            (0, b"\xC3\xA9", Some("é")),
            (0, b"\xE9", None),
        ] {
            assert_eq!(Encoding(number).decode(bytes).as_deref(), expected, "{bytes:02X?}");
        }
    }
}
