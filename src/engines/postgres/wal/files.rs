//! The names of WAL files, and the folders that servers and archivers keep them in.

use std::fmt;
use std::io::ErrorKind::{InvalidInput, IsADirectory, NotADirectory, NotFound};
use std::path::{Path, PathBuf};

use crate::disk::{ReadDisk, Source};
use crate::error::{Error, ErrorKind, Result};

/// What archivers add to a name. The content decides how the file is read.
const SUFFIXES: [&str; 12] =
    ["gz", "zst", "zstd", "lz4", "bz2", "xz", "lzma", "br", "lzo", "zip", "gpg", "snappy"];

/// A segment's name: its timeline, and the two halves of its number.
#[derive(Debug, Clone, Copy, PartialEq, Eq, PartialOrd, Ord)]
pub struct SegmentName {
    pub timeline: u32,
    high: u32,
    low: u32,
}

impl SegmentName {
    pub fn new(timeline: u32, number: u64, segment_size: u64) -> Self {
        let per_high = (1 << 32) / segment_size;
        Self { timeline, high: (number / per_high) as u32, low: (number % per_high) as u32 }
    }

    pub fn parse(text: &str) -> Option<Self> {
        let part = |index: usize| hex_word(text.get(index * 8..index * 8 + 8)?);
        let name = Self { timeline: part(0)?, high: part(1)?, low: part(2)? };
        (text.len() == 24 && name.timeline > 0).then_some(name)
    }

    /// `None` if no segment of this size has this name. The last LSNs are left out, so that
    /// arithmetic on positions cannot overflow.
    pub fn number(self, segment_size: u64) -> Option<u64> {
        let per_high = (1 << 32) / segment_size;
        (u64::from(self.low) < per_high && self.high < u32::MAX - 1)
            .then(|| u64::from(self.high) * per_high + u64::from(self.low))
    }
}

impl fmt::Display for SegmentName {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(f, "{:08X}{:08X}{:08X}", self.timeline, self.high, self.low)
    }
}

fn is_hex(text: &str, length: usize) -> bool {
    text.len() == length && text.bytes().all(|byte| byte.is_ascii_hexdigit())
}

fn hex_word(text: &str) -> Option<u32> {
    u32::from_str_radix(text, 16).ok().filter(|_| is_hex(text, 8))
}

/// The last part of `path`; empty if it is not text.
pub fn file_name(path: &Path) -> &str {
    path.file_name().and_then(|name| name.to_str()).unwrap_or_default()
}

/// The parts of a file's name between dots, without what an archiver adds.
fn name_parts(path: &Path) -> Vec<&str> {
    let parts = file_name(path).split(['.', '-']);
    // pgBackRest adds the content's SHA-1.
    parts.filter(|part| !SUFFIXES.contains(part) && !is_hex(part, 40)).collect()
}

#[derive(Debug, Clone, PartialEq, Eq, PartialOrd, Ord)]
pub struct SegmentFile {
    pub name: SegmentName,
    /// Whether it is named `.partial`: its writer never finished it.
    pub is_partial: bool,
    pub path: PathBuf,
}

impl SegmentFile {
    pub fn named(path: &Path) -> Option<Self> {
        let (name, is_partial) = match name_parts(path)[..] {
            [name] => (name, false),
            [name, "partial"] => (name, true),
            _ => return None,
        };
        Some(Self { name: SegmentName::parse(name)?, is_partial, path: path.to_owned() })
    }

    /// The SHA-1 of the content, which pgBackRest puts in the name.
    pub fn sha1(&self) -> Option<&str> {
        file_name(&self.path).split(['.', '-']).find(|part| is_hex(part, 40))
    }
}

/// A file that has a segment's name, with an addition that walmend does not know.
#[derive(Debug, Clone, PartialEq, Eq, PartialOrd, Ord)]
pub struct UnknownFile {
    pub name: SegmentName,
    pub path: PathBuf,
}

impl UnknownFile {
    fn named(path: &Path) -> Option<Self> {
        let text = file_name(path).trim_start_matches('.');
        let (digits, rest) = text.split_at_checked(24)?;
        let name = SegmentName::parse(digits).filter(|name| name.to_string() == digits)?;
        // WAL-G keeps lists of changed pages and of upload times beside its segments.
        let is_other_kind = [".backup", "_delta", "_part", ".json", ".done", ".ready"]
            .iter()
            .any(|mark| rest.contains(mark));
        let is_longer_number = rest.starts_with(|it: char| it.is_ascii_hexdigit());
        (!is_other_kind && !is_longer_number).then(|| Self { name, path: path.to_owned() })
    }

    /// Whether it is named as archivers, and rsync, name a copy that they have not finished.
    pub fn is_temporary(&self) -> bool {
        let name = file_name(&self.path);
        name.starts_with('.') || ["tmp", "temp"].iter().any(|mark| name.contains(mark))
    }
}

/// The WAL files in a folder.
#[derive(Debug, Clone, Default)]
pub struct Listing {
    pub folder: PathBuf,
    /// In order of timeline and number. Of several copies, the one to read comes first.
    pub segments: Vec<SegmentFile>,
    /// Each timeline's `.history` file.
    pub histories: Vec<(u32, PathBuf)>,
    /// The `.backup` files, one for each finished base backup.
    pub backups: Vec<PathBuf>,
    /// The files that are named like segments, but are not read.
    pub unknown: Vec<UnknownFile>,
}

impl Listing {
    pub fn read(disk: &dyn ReadDisk, folder: &Path) -> Result<Self> {
        let mut listing = Self { folder: folder.to_owned(), ..Self::default() };
        for path in list(disk, folder)? {
            // pgBackRest and Barman have a folder for each first 16 digits.
            if is_hex(file_name(&path), 16) && is_folder(disk, &path)? {
                list(disk, &path)?.iter().for_each(|path| listing.add(path));
            } else {
                listing.add(&path);
            }
        }
        listing.segments.sort();
        listing.histories.sort();
        listing.backups.sort();
        listing.unknown.sort();
        Ok(listing)
    }

    fn add(&mut self, path: &Path) {
        match name_parts(path)[..] {
            [timeline, "history"] => {
                self.histories.extend(hex_word(timeline).map(|it| (it, path.to_owned())));
            }
            [segment, _, "backup"] if is_hex(segment, 24) => self.backups.push(path.to_owned()),
            _ => match SegmentFile::named(path) {
                Some(file) => self.segments.push(file),
                None => self.unknown.extend(UnknownFile::named(path)),
            },
        }
    }

    pub fn has_history(&self, timeline: u32) -> bool {
        self.histories.binary_search_by_key(&timeline, |history| history.0).is_ok()
    }

    /// The files of one timeline, in order.
    pub fn segments_of(&self, timeline: u32) -> &[SegmentFile] {
        let start = self.segments.partition_point(|file| file.name.timeline < timeline);
        let end = self.segments.partition_point(|file| file.name.timeline <= timeline);
        &self.segments[start..end]
    }

    /// Every timeline that has a segment or a history, oldest first.
    pub fn timelines(&self) -> Vec<u32> {
        let of_segments = self.segments.iter().map(|file| file.name.timeline);
        let all = of_segments.chain(self.histories.iter().map(|history| history.0));
        Vec::from_iter(std::collections::BTreeSet::from_iter(all))
    }
}

/// The entries of `folder`, in order.
pub fn list(disk: &dyn ReadDisk, folder: &Path) -> Result<Vec<PathBuf>> {
    let mut paths = disk.list_folder(folder).map_err(|cause| Error::io("list", folder, cause))?;
    paths.sort();
    Ok(paths)
}

/// As [`list`], for a folder that need not exist.
pub fn list_if_present(disk: &dyn ReadDisk, folder: &Path) -> Result<Vec<PathBuf>> {
    if is_folder(disk, folder)? { list(disk, folder) } else { Ok(Vec::new()) }
}

/// As [`ReadDisk::is_folder`], but it fails where the disk cannot tell.
pub fn is_folder(disk: &dyn ReadDisk, path: &Path) -> Result<bool> {
    Ok(disk.is_folder(path) || is_there(list(disk, path))?)
}

pub fn is_file(disk: &dyn ReadDisk, path: &Path) -> Result<bool> {
    is_there(Source::open(disk, path))
}

/// Whether what was to be opened is there, and of the kind that was asked for.
fn is_there<T>(opened: Result<T>) -> Result<bool> {
    let absent = [NotFound, NotADirectory, IsADirectory, InvalidInput];
    match opened {
        Err(error) if absent.into_iter().any(|kind| error.is_io(kind)) => Ok(false),
        opened => opened.map(|_| true),
    }
}

/// `folder` if it holds segments. Otherwise the folders below it that do, where pgBackRest
/// (`archive/STANZA/15-1`), WAL-G (`wal_005`) and Barman (`wals`) put them.
pub fn folders_with_segments(disk: &dyn ReadDisk, folder: &Path) -> Result<Vec<PathBuf>> {
    search(disk, folder, 3)
}

fn search(disk: &dyn ReadDisk, folder: &Path, depth: u8) -> Result<Vec<PathBuf>> {
    let listing = Listing::read(disk, folder)?;
    if !listing.segments.is_empty() {
        return Ok(vec![folder.to_owned()]);
    }
    let mut found = Vec::new();
    for path in list(disk, folder)? {
        let name = file_name(&path);
        let is_generation =
            name.contains('-') && name.bytes().all(|it| it.is_ascii_digit() || b".-".contains(&it));
        let leads_on = is_generation
            || ["archive", "wal_005", "wals", "pg_wal"].contains(&name)
            || file_name(folder) == "archive";
        if depth > 0 && leads_on && is_folder(disk, &path)? {
            found.extend(search(disk, &path, depth - 1)?);
        }
    }
    match listing.unknown.iter().find(|file| !file.is_temporary()) {
        Some(file) if found.is_empty() => Err(Error::new(
            ErrorKind::Unsupported,
            "it is named like a segment of PostgreSQL's WAL, but walmend does not know its suffix",
            "Decrypt or decompress the segments into another folder, under their bare names, and name that.",
        )
        .in_file(&file.path)),
        _ => Ok(found),
    }
}
