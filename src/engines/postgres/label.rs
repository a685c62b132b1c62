//! The files that describe a base backup: `backup_label`, `tablespace_map` and `backup_manifest`.

use std::path::{Path, PathBuf};

use super::layout::{Oid, Position};
use super::wal::files::SegmentName;
use super::wal::timeline::read_text;
use crate::disk::{ReadDisk, Source, platform};
use crate::error::Result;
use crate::record::Lsn;

/// A `backup_label`, or the `.backup` file that an archive keeps of it.
#[derive(Debug, Clone)]
pub struct BackupLabel {
    pub start: Lsn,
    pub checkpoint: Lsn,
    pub timeline: u32,
    /// Only the archived file has it.
    pub stop: Option<Lsn>,
    pub name: String,
    pub method: Method,
    /// `pg_rewind` says so too.
    pub is_from_standby: bool,
    pub is_incremental: bool,
}

#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub enum Method {
    /// The label was given to the backup alone, which cannot open without its end.
    Streamed,
    /// Up to 14: the label lay in the server's own directory, where a crash can leave it.
    Exclusive,
    Rewind,
}

impl BackupLabel {
    /// `None` if the file is damaged.
    pub fn read(disk: &dyn ReadDisk, path: &Path) -> Result<Option<Self>> {
        Ok(read_text(disk, path)?.and_then(|text| Self::parse(&text)))
    }

    /// As `read_backup_label`, which needs only the first two lines, but needs them exactly.
    fn parse(text: &str) -> Option<Self> {
        let lines =
            Vec::from_iter(text.split_inclusive('\n').filter_map(|it| it.strip_suffix('\n')));
        let value =
            |key: &str| lines.iter().find_map(|it| it.strip_prefix(key)?.strip_prefix(": "));
        let lsn = |key| Position::parse(value(key)?.split(' ').next()?);
        let first = lines.first()?.strip_prefix("START WAL LOCATION: ")?;
        let timeline =
            SegmentName::parse(first.split_once("(file ")?.1.strip_suffix(')')?)?.timeline;
        let is_consistent =
            value("START TIMELINE").is_none_or(|it| it.trim().parse() == Ok(timeline));
        is_consistent.then_some(Self {
            start: lsn("START WAL LOCATION")?,
            checkpoint: lsn("CHECKPOINT LOCATION")?,
            timeline,
            stop: lsn("STOP WAL LOCATION"),
            name: value("LABEL").unwrap_or_default().to_owned(),
            method: match value("BACKUP METHOD") {
                Some("streamed") => Method::Streamed,
                Some("pg_rewind") => Method::Rewind,
                _ => Method::Exclusive,
            },
            is_from_standby: value("BACKUP FROM") == Some("standby"),
            is_incremental: value("INCREMENTAL FROM LSN").is_some(),
        })
    }
}

/// The WAL that a backup needs, as its `backup_manifest` says. The server never reads that.
#[derive(Debug, Clone, Copy)]
pub struct Manifest {
    pub start: Lsn,
    pub end: Lsn,
}

impl Manifest {
    /// The ranges come last, after a line for each file, so only the end is read.
    pub fn read(file: &Source) -> Result<Option<Self>> {
        const TAIL: u64 = 16 << 10;
        let tail = file.read_vec(file.size()?.saturating_sub(TAIL), TAIL as usize)?;
        let tail = String::from_utf8_lossy(&tail);
        let ranges = tail.rsplit_once("\"WAL-Ranges\"").unwrap_or_default().1;
        let all = |key: &'static str| {
            ranges.split(key).skip(1).filter_map(|rest| Position::parse(rest.split('"').nth(1)?))
        };
        let span = all("\"Start-LSN\"").min().zip(all("\"End-LSN\"").max());
        Ok(span.map(|(start, end)| Self { start, end }))
    }
}

/// Each tablespace's place, as `read_tablespace_map` reads it. `None` if the file is damaged.
pub fn parse_tablespace_map(bytes: &[u8]) -> Option<Vec<(Oid, PathBuf)>> {
    let (mut places, mut line, mut bytes) = (Vec::new(), Vec::new(), bytes.iter().copied());
    while let Some(byte) = bytes.next() {
        match byte {
            b'\\' => line.push(bytes.next()?),
            b'\n' | b'\r' if line.is_empty() => {}
            b'\n' | b'\r' => {
                let (oid, path) = line.split_at(line.iter().position(|&it| it == b' ')?);
                let path = path.get(1..).filter(|path| !path.is_empty())?;
                places.push((
                    str::from_utf8(oid).ok()?.parse().ok()?,
                    platform::path_from_bytes(path),
                ));
                line.clear();
            }
            _ => line.push(byte),
        }
    }
    line.is_empty().then_some(places)
}
