//! Everything about one entry, for the detail pane.

use std::ops::ControlFlow;

use super::rows::Spot;
use super::wording;
use crate::error::Result;
use crate::format::{Log, Scan};
use crate::record::{Body, Entry, Lsn, Record, Value};
use crate::{escape, words};

/// The start of some bytes.
#[derive(Debug, Clone, Default, PartialEq, Eq)]
pub struct Excerpt {
    /// Where they lie in their file.
    pub offset: u64,
    pub bytes: Vec<u8>,
    /// How many there are in all.
    pub length: u64,
}

impl Excerpt {
    /// The most bytes kept.
    pub const MOST: usize = 256 << 10;

    fn of(offset: u64, bytes: &[u8]) -> Self {
        let kept = bytes[..bytes.len().min(Self::MOST)].to_vec();
        Self { offset, bytes: kept, length: bytes.len() as u64 }
    }
}

#[derive(Debug, Default)]
pub struct Detail {
    /// Names and escaped values.
    pub fields: Vec<(&'static str, String)>,
    /// What recovery does with the record, if it is a change.
    pub plan: Option<String>,
    pub old: Option<Excerpt>,
    pub new: Option<Excerpt>,
    /// The entry's own bytes in the log file.
    pub raw: Excerpt,
}

/// Calls `visit` with the record at `spot`, if one is there.
pub fn with_record<T: Send>(
    log: &dyn Log,
    spot: Spot,
    mut visit: impl FnMut(&Record<'_>) -> T + Send,
) -> Result<Option<T>> {
    let mut result = None;
    Scan::new(log).from(spot.lsn).to(spot.lsn).run(|entry| match entry {
        Entry::Record(record) if Spot::of(&entry) == spot => {
            result = Some(visit(&record));
            Ok(ControlFlow::Break(()))
        }
        _ => Ok(ControlFlow::Continue(())),
    })?;
    Ok(result)
}

impl Detail {
    pub fn of_record(log: &dyn Log, record: &Record<'_>) -> Self {
        let mut detail = Self::default();
        let mut field = |name, value| detail.fields.push((name, value));
        match record.body {
            Body::Update(update) => {
                field("element", place(log, update.offset, update.length));
                for (name, image) in [("old", update.before), ("new", update.after)] {
                    match image.map(|image| log.catalog().value(update.offset, image)) {
                        None | Some(Value::Bytes(_)) => {}
                        Some(value) => field(name, typed(value)),
                    }
                }
                detail.old = update.before.map(|image| Excerpt::of(update.offset, image));
                detail.new = update.after.map(|image| Excerpt::of(update.offset, image));
            }
            Body::Read(read) => field("element", place(log, read.offset, read.length)),
            Body::Resize(resize) => {
                field("old", format!("a data file of {}", words::count(resize.old_length, "byte")));
                field("new", format!("a data file of {}", words::count(resize.new_length, "byte")));
            }
            Body::Checkpoint(active) | Body::CheckpointStart(active) => {
                let names = |listed: bool| {
                    let chosen = active.iter().filter(|active| active.listed == listed);
                    words::list(chosen.map(|active| wording::txn(log, active.txn)))
                };
                let (listed, left_out) = (names(true), names(false));
                field("lists", if listed.is_empty() { "no transaction".into() } else { listed });
                if !left_out.is_empty() {
                    field("left out", left_out);
                }
            }
            _ => {}
        }
        if let Some(time) = record.time {
            detail.fields.push(("time", time.to_string()));
        }
        detail.raw =
            Excerpt { offset: record.offset, bytes: Vec::new(), length: record.length.into() };
        detail
    }

    pub fn of_bytes(offset: u64, length: u64) -> Self {
        Self { raw: Excerpt { offset, bytes: Vec::new(), length }, ..Self::default() }
    }

    /// Fills in the raw bytes. A bad sector is what the user came to see, so it is no failure.
    pub fn read_raw(mut self, log: &dyn Log, lsn: Lsn) -> Self {
        let most = self.raw.length.min(Excerpt::MOST as u64) as usize;
        match log.source_of(lsn).and_then(|file| file.read_vec(self.raw.offset, most)) {
            Ok(bytes) => self.raw.bytes = bytes,
            Err(error) => self.fields.push(("raw", error.message().to_owned())),
        }
        self
    }
}

fn place(log: &dyn Log, offset: u64, length: u32) -> String {
    let bytes = format!("{} at offset {offset}", words::count(length.into(), "byte"));
    let name = wording::element(log, offset, length.into());
    match log.catalog().element_at(offset, length) {
        Some(element) => format!("{name}: {}, {bytes}", element.value_type.name()),
        None if log.has_pages() => format!("{name}: {bytes}"),
        None => bytes,
    }
}

fn typed(value: Value<'_>) -> String {
    const CHARACTERS: usize = 2000;
    match value {
        Value::Text(text) => match text.char_indices().nth(CHARACTERS) {
            Some((cut, _)) => format!("\"{}…", escape::text(&text[..cut])),
            None => format!("\"{}\"", escape::text(text)),
        },
        other => other.to_string(),
    }
}
