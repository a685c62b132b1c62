//! Entries and places as escaped text.

use std::io::Write;

use crate::engines::text::display::{self, RecordWriter};
use crate::escape;
use crate::logs::Log;
use crate::record::{Body, Entry, Lsn, Time, TxnId};
use crate::words::shorten;

/// Appends `entry` as `dump` prints it, but with a page's name in place of its offset.
#[inline]
pub fn write_entry(log: &dyn Log, entry: &Entry<'_>, out: &mut Vec<u8>) {
    match entry {
        Entry::Record(record) if log.has_pages() || log.capabilities().fields.is_some() => {
            out.extend(display::brief(log, record).bytes())
        }
        Entry::Record(record) => {
            RecordWriter::new(log).write(&record.body, out);
            if matches!(record.body, Body::Compensation(_)) {
                out.extend_from_slice(b"  # compensation");
            }
        }
        Entry::Damage(finding) => drop(write!(out, "{}: {}", finding.code, finding.message)),
    }
}

/// As much of an entry's text as a line could show.
pub fn for_a_line(text: &[u8]) -> String {
    const DIGITS: usize = 64;
    const CHARACTERS: usize = 600;
    let mut line = shorten_hex(&String::from_utf8_lossy(text), DIGITS);
    shorten(&mut line, CHARACTERS);
    line
}

/// "2026-03-01 14:02:05", in UTC.
pub fn date_and_time(time: Time) -> String {
    let text = time.to_string();
    text.split('.').next().unwrap_or(&text).replace('T', " ")
}

/// `text` with each `0x` value cut to `digits`, so that what follows one is still seen.
pub fn shorten_hex(mut text: &str, digits: usize) -> String {
    let mut short = String::new();
    while let Some(at) = text.find("0x") {
        let (lead, value) = text.split_at(at + 2);
        let length = value.bytes().take_while(u8::is_ascii_hexdigit).count();
        short.extend([lead, &value[..length.min(digits)]]);
        text = &value[length..];
        if length > digits && !text.starts_with('…') {
            short.push('…');
        }
    }
    short + text
}

/// A range of the data file by its page, its element or its offset. A page is named as of `lsn`.
pub fn element(log: &dyn Log, offset: u64, length: u64, lsn: Lsn) -> String {
    match log.page_at(offset, lsn) {
        Some(page) => page.to_string(),
        None => escape::text(&log.catalog().range_name(offset, length as u32)).into_owned(),
    }
}

pub fn txn(log: &dyn Log, txn: TxnId) -> String {
    escape::text(&log.catalog().txn_name(txn)).into_owned()
}
