//! Log sequence numbers, and how a log writes them.

use std::fmt::{self, Display};

/// A record's place in its log. LSNs rise from record to record, and never change, whatever is
/// truncated or compacted. Most logs count 1, 2, 3, but a log may leave gaps.
pub type Lsn = u64;

/// How a log prints and parses its LSNs.
#[derive(Debug, Clone, Copy, Default)]
pub enum LsnNotation {
    #[default]
    Decimal,
    Custom {
        /// Appends ASCII. `dump` calls it for each record, and a `Formatter` would slow that by a tenth.
        write: fn(Lsn, &mut Vec<u8>),
        parse: fn(&str) -> Option<Lsn>,
    },
}

impl LsnNotation {
    pub fn show(self, lsn: Lsn) -> impl Display {
        fmt::from_fn(move |f| match self {
            Self::Decimal => lsn.fmt(f),
            Self::Custom { write, .. } => {
                let mut text = Vec::new();
                write(lsn, &mut text);
                f.write_str(&String::from_utf8_lossy(&text))
            }
        })
    }

    /// "LSN 4", "LSNs 4 to 9".
    pub fn range(self, first: Lsn, last: Lsn) -> String {
        match last <= first {
            true => format!("LSN {}", self.show(first)),
            false => format!("LSNs {} to {}", self.show(first), self.show(last)),
        }
    }

    /// Reads this notation, or the plain number that JSON output gives.
    pub fn parse(self, text: &str) -> Option<Lsn> {
        match self {
            Self::Decimal => text.parse().ok(),
            Self::Custom { parse, .. } => parse(text).or_else(|| text.parse().ok()),
        }
    }
}

// Function pointers have no reliable identity, so notations are compared by what they print.
impl PartialEq for LsnNotation {
    fn eq(&self, other: &Self) -> bool {
        self.show(Lsn::MAX).to_string() == other.show(Lsn::MAX).to_string()
    }
}

impl Eq for LsnNotation {}
