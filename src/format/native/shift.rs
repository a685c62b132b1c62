//! Says how added or missing bytes have pushed the records behind a break from their place.

use std::ops::Range;

use super::alignment::Alignment;
use super::codes;
use crate::record::{Finding, Lsn};
use crate::words;

/// How the records from a break onward are out of place.
#[derive(Debug, Clone, PartialEq, Eq)]
pub enum Shift {
    /// These are the first bytes to drop, and no record is missing.
    Extra(Range<u64>),
    /// Record `lsn` stands `by` bytes from its place.
    Other { lsn: Lsn, by: i64 },
    /// The records behind are back in place. The break was `by` bytes too long for them.
    Realigned { by: i64 },
}

impl Shift {
    pub fn of(alignment: &Alignment) -> Option<Self> {
        let (offset, by) = alignment.first_shift()?;
        Some(match u64::try_from(by) {
            Ok(extra) if alignment.gaps().is_empty() => Self::Extra(offset..offset + extra),
            _ => Self::Other { lsn: alignment.boundary_at(offset).lsn, by },
        })
    }

    /// The finding for a break at `bytes`. `loss` says what the break has cost.
    pub fn finding(&self, bytes: Range<u64>, loss: &str) -> Finding {
        let message = match *self {
            Self::Extra(ref extra) => return extra_bytes(extra.clone()),
            Self::Other { lsn, by } => format!(
                "{}, so the records from LSN {lsn} on are out of place; a salvage keeps those that are intact",
                change(by)
            ),
            Self::Realigned { by } => {
                format!("{}; {loss}, and the records behind are put back in place", change(by))
            }
        };
        codes::SHIFTED_RECORDS.says(message).at_bytes(bytes)
    }
}

pub fn extra_bytes(bytes: Range<u64>) -> Finding {
    let message = format!(
        "a block was written twice or inserted: every later record is shifted by {} at {}",
        words::count(bytes.end - bytes.start, "extra byte"),
        bytes.start
    );
    codes::REPEATED_BLOCK.says(message).at_bytes(bytes)
}

fn change(by: i64) -> String {
    let verb = if by.unsigned_abs() == 1 { "was" } else { "were" };
    let what = if by < 0 { "removed" } else { "added" };
    format!("{} {verb} {what} here", words::count(by.unsigned_abs(), "byte"))
}
