//! What `pg_xact`, `pg_multixact` and `pg_commit_ts` hold, and what a reset needs added to them.
//!
//! A row may be on disk while the page with its transaction's status was only in memory. Replay would
//! make that page again. After a reset, every query that meets the row would fail.

use std::collections::BTreeMap;
use std::ops::Range;
use std::path::{Path, PathBuf};

use super::counters::{Counters, FIRST_MULTI};
use crate::disk::Source;
use crate::engines::postgres::body::xlog::CheckPoint;
use crate::engines::postgres::layout::{PAGE, Xid, is_later, parse};
use crate::engines::postgres::slru::{PAGES_PER_FILE, Slru};
use crate::engines::postgres::version::Version;
use crate::engines::postgres::wal::Wal;
use crate::engines::postgres::wal::files::{file_name, list_if_present};

const FILE_SIZE: u64 = PAGES_PER_FILE * PAGE;
const WRAP: u64 = 1 << 32;
/// Four bytes of flags and four xids.
const MEMBER_GROUP_SIZE: u64 = 20;
const MAX_MEMBERS: u32 = 1 << 20;

pub struct StatusFiles<'a> {
    wal: &'a Wal,
    /// The path and the size of each file, by number.
    files: BTreeMap<Slru, BTreeMap<u64, (PathBuf, u64)>>,
    /// The last transaction whose end `pg_xact` has.
    pub newest_xid: Option<Xid>,
}

/// The paths are relative to the data directory.
#[derive(Debug, Default)]
pub struct Padding {
    /// To be cut to these lengths first, so that no stale member is taken for another multixact's.
    pub cut_files: Vec<(PathBuf, u64)>,
    /// To be filled up with zeros, which stand for a transaction that never committed.
    pub short_files: Vec<PathBuf>,
    pub empty_multis: Vec<EmptyMultis>,
}

/// A run of multixacts that each get one blank member, which `GetMultiXactIdMembers` passes over.
/// It fails or waits for ever at an offset of zero, and from 17 on it crashes at equal offsets.
#[derive(Debug)]
pub struct EmptyMultis {
    pub file: PathBuf,
    pub entries: Range<u64>,
    pub first_offset: u32,
}

/// A multixact that has yet to be made, and the offset of its first member.
pub type NextMulti = (u32, u32);

impl<'a> StatusFiles<'a> {
    /// What cannot be read counts as absent, and gets a warning.
    pub fn read(wal: &'a Wal, home: &Path) -> Self {
        let entry = |path: PathBuf| {
            let number = u64::from_str_radix(file_name(&path), 16).ok().filter(|&it| it < WRAP)?;
            let size = Source::open(&*wal.disk, &path).and_then(|file| file.size());
            // A size that is not known must not be taken for a short one.
            let size = wal.failures.optional(&path, size).unwrap_or(FILE_SIZE);
            Some((number, (path, size.min(FILE_SIZE))))
        };
        let all = [Slru::Xact, Slru::MultiXactOffsets, Slru::MultiXactMembers, Slru::CommitTs];
        let files = all.map(|slru| {
            let folder = home.join(slru.folder());
            let paths = wal.failures.optional(&folder, list_if_present(&*wal.disk, &folder));
            let files = paths.into_iter().flatten().filter_map(entry);
            let is_in_range = |number: u64| {
                number * slru.entries_per_file() < WRAP || wal.identity.version.0 >= 19
            };
            (slru, files.filter(|(number, _)| is_in_range(*number)).collect())
        });
        let mut status = Self { wal, files: files.into(), newest_xid: None };
        status.newest_xid = status
            .last_byte(Slru::Xact)
            .map(|(first, at, byte)| (first + at * 4 + u64::from(byte.ilog2() / 2)) as Xid);
        status
    }

    pub fn version(&self) -> Version {
        self.wal.identity.version
    }

    fn entries_per_file(&self, slru: Slru) -> u64 {
        let is_wide = slru == Slru::MultiXactOffsets && self.version().0 >= 19;
        slru.entries_per_file() / if is_wide { 2 } else { 1 }
    }

    /// The files' numbers, oldest first. They wrap around, so the widest gap precedes the oldest.
    fn in_order(&self, slru: Slru) -> Vec<u64> {
        let mut numbers = Vec::from_iter(self.files[&slru].keys().copied());
        let half = WRAP / 2 / self.entries_per_file(slru);
        let gap = numbers.windows(2).position(|pair| pair[1] - pair[0] >= half);
        numbers.rotate_left(gap.map_or(0, |index| index + 1));
        numbers
    }

    /// The entries from the first page on disk to the last. The end lies beyond 2^32 after a wrap.
    pub fn span(&self, slru: Slru) -> Range<u64> {
        let (numbers, per_file) = (self.in_order(slru), self.entries_per_file(slru));
        let (Some(first), Some(last)) = (numbers.first(), numbers.last()) else { return 0..0 };
        let pages = self.files[&slru][last].1.div_ceil(PAGE);
        let wraps = if last < first { WRAP } else { 0 };
        first * per_file..wraps + last * per_file + pages * (per_file / PAGES_PER_FILE)
    }

    fn content(&self, slru: Slru, number: u64) -> Vec<u8> {
        let read = |(path, size): &(PathBuf, u64)| {
            let bytes =
                Source::open(&*self.wal.disk, path).and_then(|it| it.read_vec(0, *size as usize));
            self.wal.failures.optional(path, bytes)
        };
        self.files[&slru].get(&number).and_then(read).unwrap_or_default()
    }

    /// The last byte that is not zero: the first entry of its file, its place there, and its value.
    fn last_byte(&self, slru: Slru) -> Option<(u64, u64, u8)> {
        self.in_order(slru).into_iter().rev().find_map(|number| {
            let bytes = self.content(slru, number);
            let at = bytes.iter().rposition(|&byte| byte != 0)?;
            Some((number * self.entries_per_file(slru), at as u64, bytes[at]))
        })
    }

    /// The first multixact whose members are not on disk.
    pub fn first_lost_multi(&self, base: Option<CheckPoint>) -> NextMulti {
        match base {
            Some(it) => self.multis_on_disk_from((it.next_multi, it.next_multi_offset as u32)),
            None => self.end_of_multis(),
        }
    }

    pub fn padding(&self, base: Option<CheckPoint>, lost: NextMulti, next: &Counters) -> Padding {
        let first_xid = base.map(|it| it.next_xid).or(self.newest_xid).unwrap_or(next.oldest_xid);
        let mut short = self.short_files(Slru::Xact, first_xid, next.next_xid);
        if let Some((_, newest)) = next.commit_ts {
            short.extend(self.short_files(Slru::CommitTs, first_xid, newest.wrapping_add(1)));
        }
        let mut padding = Padding::default();
        // 19 lays the files out otherwise, and refuses a blank member.
        if self.version().0 < 19 {
            let (members, first_blank) = (Slru::MultiXactMembers, lost.1.max(1));
            let saved = base.map_or(self.span(members).end, |it| it.next_multi_offset) as u32;
            short.extend(self.short_files(members, saved, first_blank));
            let mut offset = first_blank;
            for (file, entries) in by_file(Slru::MultiXactOffsets, lost.0, next.next_multi) {
                let count = (entries.end - entries.start) as u32;
                padding.empty_multis.push(EmptyMultis { file, entries, first_offset: offset });
                offset = offset.wrapping_add(count);
            }
            for (file, entries) in by_file(members, first_blank, offset) {
                // A replay before the reset may make the first.
                if entries.start > 0 || self.size_of(members, &file).is_some() {
                    padding.cut_files.push((file.clone(), place_of_member(entries.start)));
                }
                short.push(file);
            }
        }
        short.dedup();
        Padding { short_files: short, ..padding }
    }

    fn size_of(&self, slru: Slru, file: &Path) -> Option<u64> {
        let number = u64::from_str_radix(file_name(file), 16).ok()?;
        self.files[&slru].get(&number).map(|(_, size)| *size)
    }

    /// The files that lack some of their pages, of those for the entries from `first` up to `end`.
    fn short_files(&self, slru: Slru, first: u32, end: u32) -> Vec<PathBuf> {
        let files = by_file(slru, first, end).into_iter().map(|(file, _)| file);
        files.filter(|file| self.size_of(slru, file).is_none_or(|size| size < FILE_SIZE)).collect()
    }

    /// Goes on over the multixacts that were written out after the checkpoint.
    fn multis_on_disk_from(&self, (mut multi, mut offset): NextMulti) -> NextMulti {
        let per_file = Slru::MultiXactOffsets.entries_per_file();
        let mut loaded: Option<(u64, Vec<u8>)> = None;
        let mut entry = |multi: u32| {
            let (number, index) = (u64::from(multi) / per_file, u64::from(multi) % per_file);
            if loaded.as_ref().is_none_or(|(at, _)| *at != number) {
                loaded = Some((number, self.content(Slru::MultiXactOffsets, number)));
            }
            loaded.as_ref().map_or(0, |(_, content)| offset_at(content, index))
        };
        while entry(multi) == offset.max(1) {
            let next = multi.wrapping_add(1).max(FIRST_MULTI);
            match entry(next) {
                end if end != 0 && (1..MAX_MEMBERS).contains(&end.wrapping_sub(offset)) => {
                    (multi, offset) = (next, end)
                }
                _ => break,
            }
        }
        (multi, offset)
    }

    /// Newer releases write a multixact's offset when they make the one before it. So the last
    /// offset on disk counts only if it has members.
    fn end_of_multis(&self) -> NextMulti {
        let members_end = self.last_byte(Slru::MultiXactMembers).map_or(0, |(first, at, _)| {
            let (group, byte) = (at % PAGE / MEMBER_GROUP_SIZE, at % PAGE % MEMBER_GROUP_SIZE);
            first + at / PAGE * Slru::MultiXactMembers.entries_per_page() + group * 4 + byte / 4
        }) as u32;
        let Some((first, at, _)) = self.last_byte(Slru::MultiXactOffsets) else {
            return (FIRST_MULTI, members_end);
        };
        let number = first / self.entries_per_file(Slru::MultiXactOffsets);
        let offset = offset_at(&self.content(Slru::MultiXactOffsets, number), at / 4);
        match (first + at / 4) as u32 {
            last if is_later(members_end, offset) => (last.wrapping_add(1), members_end),
            last => (last, offset),
        }
    }
}

/// Entry `index` of a file of offsets; 0 if the file ends before it.
fn offset_at(content: &[u8], index: u64) -> u32 {
    content.get(index as usize * 4..).and_then(parse).unwrap_or(0)
}

/// Where in its file the xid of a member lies, given its number there.
fn place_of_member(member: u64) -> u64 {
    let per_page = Slru::MultiXactMembers.entries_per_page();
    member / per_page * PAGE + member % per_page / 4 * MEMBER_GROUP_SIZE + 4 + member % 4 * 4
}

/// The files for the entries from `first` up to `end`, each with the places of those in it.
fn by_file(slru: Slru, mut first: u32, end: u32) -> Vec<(PathBuf, Range<u64>)> {
    let mut runs = Vec::new();
    while is_later(end, first) {
        let at = u64::from(first) % slru.entries_per_file();
        let left = u64::from(end.wrapping_sub(first)).min(WRAP - u64::from(first));
        let count = left.min(slru.entries_per_file() - at);
        runs.push((slru.path_of(Path::new(""), first.into()), at..at + count));
        first = first.wrapping_add(count as u32);
    }
    runs
}
