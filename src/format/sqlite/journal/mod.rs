//! SQLite's rollback journal, as an undo log with one transaction.

mod headless;
mod layout;
mod mend;
mod records;
mod segments;
mod super_journal;
mod verdict;

use std::path::Path;

pub use super_journal::finished as finished_super_journal;

use self::layout::{HEADER_LEN, Header, MAGIC};
use self::segments::Segments;
use super::database::{self, Database};
use super::locate::{JOURNAL, SHM, WAL, start_if_present, without_suffix};
use super::{Listing, Opening, codes};
use crate::disk::{ReadDisk, SECTOR, Source, with_suffix};
use crate::error::{Error, ErrorKind, Result};
use crate::escape;
use crate::format::{LogInfo, Medium};
use crate::record::Code;
use crate::record::codes::{TORN_OR_DAMAGED, TORN_TAIL, UNREADABLE};

/// A hot journal that has been checked.
struct Journal {
    original: Medium,
    /// The file with located flips put right.
    mended: Medium,
    segments: Segments,
    database: Database,
    salvaging: bool,
    /// Whether its super-journal is gone, which means that the transaction committed.
    is_committed: bool,
    /// How many records recovery goes through.
    played: usize,
}

pub fn has_magic(start: &[u8]) -> bool {
    start.starts_with(&MAGIC.to_be_bytes())
}

/// SQLite goes by the first byte alone. A magic that lacks only that byte is damage, and must be seen.
pub fn is_hot(start: &[u8]) -> bool {
    start
        .split_first()
        .is_some_and(|(&first, rest)| first != 0 || rest.starts_with(&MAGIC.to_be_bytes()[1..]))
}

pub(super) fn read(opening: &mut Opening<'_>, source: &Source) -> Result<Option<Box<dyn Listing>>> {
    let Opening { disk, located, options, database, info, removals } = opening;
    let medium = Medium::new(source.clone())?;
    info.size = medium.size();
    let is_hot = is_hot(&medium.read_vec(0, HEADER_LEN)?) || medium.unreadable_in(0..1).is_some();
    info.details.push(("hot", is_hot.into()));
    if !is_hot {
        let says = "the journal's header is blank: its transaction either committed or never changed the database";
        info.findings.extend((medium.size() > 0).then(|| codes::COLD_JOURNAL.says(says)));
        return Ok(None);
    }
    removals.push(located.log.clone());
    note_wal(*disk, &located.log, info)?;
    // An error that no salvage can get past must not let one delete the journal.
    let obstacle = |code: Code, kind, why: String, info: &mut LogInfo| {
        if options.salvage {
            return Err(Error::new(kind, why, code.advice).in_file(source.path()));
        }
        info.findings.push(code.says(why));
        Ok(None)
    };

    let mut stored = Header::read(&medium, 0)?;
    if stored.page_size == 0 {
        stored.page_size = database.header().map_or(0, database::Header::page_size);
    }
    let is_sound = stored.magic == MAGIC && stored.has_valid_sizes();
    if medium.size() < SECTOR && (is_sound || medium.size() < HEADER_LEN) {
        let says = "the journal ends inside its header, so there is nothing to roll back";
        info.findings.push(TORN_TAIL.says(says).at_bytes(0..medium.size()));
        return Ok(None);
    }
    let Some(header) = (if is_sound { Some(stored) } else { infer_header(&medium, stored)? })
    else {
        if medium.unreadable_in(0..HEADER_LEN).is_some() {
            return obstacle(
                UNREADABLE,
                ErrorKind::Damaged,
                "the journal's header cannot be read".into(),
                info,
            );
        }
        if has_changed_pages(&medium, database)? {
            let why = "the journal's header is destroyed, so SQLite would delete it and roll nothing back, though it holds pages that differ from the database's";
            return obstacle(codes::LOST_HEADER, ErrorKind::Damaged, why.into(), info);
        }
        let says = "the journal has no header that can be made out, so nothing is rolled back: either it never reached the disk or it was destroyed";
        info.findings.push(TORN_OR_DAMAGED.says(says).at_bytes(0..HEADER_LEN));
        return Ok(None);
    };
    if database.is_empty() && header.original_pages > 0 {
        let why = format!(
            "the database file is empty, but the journal is for one of {} pages",
            header.original_pages
        );
        return obstacle(codes::WRONG_DATABASE, ErrorKind::WrongDataFile, why, info);
    }

    let mut segments = Segments::read(&medium, database, header, options.watch.as_deref())?;
    if !is_sound {
        segments.note_damage(0, 0, "its magic number or one of its sizes is wrong");
    }
    let named = super_journal::name(&medium)?;
    let is_committed = check_super_journal(*disk, source.path(), named.as_deref(), info)?;
    let mut journal = Journal {
        mended: Medium::new(source.clone())?,
        original: medium,
        played: 0,
        segments,
        database: database.clone(),
        salvaging: options.salvage,
        is_committed,
    };
    if is_committed {
        let pages = &mut journal.segments.pages;
        pages.truncate(pages.iter().take_while(|page| page.state.is_sound()).count());
        journal.played = pages.len();
    } else {
        journal.judge(named.is_some(), info)?;
    }
    let is_shm = |path: &Path| without_suffix(path, SHM).is_some();
    removals.extend(located.companions.iter().filter(|path| !is_shm(path)).cloned());
    journal.describe(named.as_deref(), info);
    Ok(Some(Box::new(journal)))
}

impl Journal {
    fn medium(&self) -> &Medium {
        if self.salvaging { &self.mended } else { &self.original }
    }

    fn describe(&self, super_journal: Option<&Path>, info: &mut LogInfo) {
        let header = &self.segments.header;
        info.page_size = Some(header.page_size);
        info.last_lsn = self.last_lsn();
        info.details.extend([
            ("page_size", header.page_size.into()),
            ("sector_size", header.sector_size.into()),
            ("original_pages", header.original_pages.into()),
            ("segments", self.segments.list.len().into()),
            ("super_journal", super_journal.map(escape::path).into()),
        ]);
    }
}

/// Every valid pair of sizes, in a header that is otherwise `base`.
fn all_sizes(base: Header) -> impl Iterator<Item = Header> {
    (9..=16).flat_map(move |page| {
        (5..=16).map(move |sector| Header {
            page_size: 1 << page,
            sector_size: 1 << sector,
            ..base
        })
    })
}

/// The header that was written, if one field of `damaged` is wrong and its first record shows how.
fn infer_header(medium: &Medium, damaged: Header) -> Result<Option<Header>> {
    for header in all_sizes(Header { magic: MAGIC, ..damaged }) {
        let wrong = [
            header.magic != damaged.magic,
            header.page_size != damaged.page_size,
            header.sector_size != damaged.sector_size,
        ];
        if wrong.into_iter().filter(|&is_wrong| is_wrong).count() == 1
            && let Some(first) = header.read_record(medium, header.sector())?
            && first.nonce() == header.nonce
            && (1..=header.original_pages).contains(&first.page)
        {
            return Ok(Some(header));
        }
    }
    Ok(None)
}

/// Whether, under any sizes, the journal starts with two records and one differs from the database.
fn has_changed_pages(medium: &Medium, database: &Database) -> Result<bool> {
    for sizes in all_sizes(Header::default()) {
        let places = [sizes.sector(), sizes.sector() + sizes.record_len()];
        let [one, two] = places.map(|at| sizes.read_record(medium, at));
        let (Some(one), Some(two)) = (one?, two?) else { continue };
        if one.nonce() != two.nonce() || one.nonce() == 0 || one.page == two.page {
            continue;
        }
        for (record, at) in [one, two].into_iter().zip(places) {
            let image = medium.read_vec(at + layout::WORD, sizes.page_size.into())?;
            if database.page(record.page, sizes.page_size)?.is_some_and(|page| page != image) {
                return Ok(true);
            }
        }
    }
    Ok(false)
}

/// Whether the absence of the super-journal `named` says that the transaction committed.
fn check_super_journal(
    disk: &dyn ReadDisk,
    journal: &Path,
    named: Option<&Path>,
    info: &mut LogInfo,
) -> Result<bool> {
    let Some(named) = named else { return Ok(false) };
    let shown = escape::path(named);
    if !super_journal::is_well_formed(named) {
        info.findings.push(codes::ODD_SUPER_JOURNAL.says(format!(
            "the journal names {shown} as its super-journal, which is no name that SQLite gives one; the transaction is rolled back, where an older SQLite would keep it if that file is missing"
        )));
        return Ok(false);
    }
    if super_journal::exists(disk, named)? {
        return Ok(false);
    }
    let moved = journal.with_file_name(named.file_name().unwrap_or_default());
    let hint = match super_journal::exists(disk, &moved)? {
        true => {
            ", yet a file of that name lies beside the journal: the files were moved, and it did not commit"
        }
        false => "",
    };
    info.findings.push(codes::MISSING_SUPER_JOURNAL.says(format!(
        "the super-journal {shown} is missing, so the transaction counts as committed and nothing is rolled back{hint}"
    )));
    Ok(true)
}

/// A WAL beside a hot journal is recovered after it.
fn note_wal(disk: &dyn ReadDisk, journal: &Path, info: &mut LogInfo) -> Result<()> {
    if let Some(wal) = without_suffix(journal, JOURNAL).map(|stem| with_suffix(&stem, WAL))
        && !start_if_present(disk, &wal)?.is_empty()
    {
        info.findings.push(codes::WAL_FOLLOWS.says(format!(
            "this journal is rolled back first; {} is checked and applied after that",
            escape::path(&wal)
        )));
        info.next_log = Some(wal);
    }
    Ok(())
}
