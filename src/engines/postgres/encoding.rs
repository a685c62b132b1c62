//! A database's encoding: `pg_enc` in `mb/pg_wchar.h`.

use std::borrow::Cow;

#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub struct Encoding(pub u32);

impl Encoding {
    pub const SQL_ASCII: Self = Self(0);
    pub const UTF8: Self = Self(6);

    /// `None` unless the server would convert `bytes` to just this text, and the text back to them.
    #[inline]
    pub fn decode(self, bytes: &[u8]) -> Option<Cow<'_, str>> {
        let is_utf8 = self == Self::UTF8 || self == Self::SQL_ASCII || bytes.is_ascii();
        str::from_utf8(bytes).ok().filter(|_| is_utf8).map(Cow::Borrowed)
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
}
