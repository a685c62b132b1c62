//! The LSNs and ids on the data pages.

use std::collections::BTreeMap;
use std::path::Path;

use super::counters::Seen;
use super::distrust::{Kind, Reason};
use crate::disk::{Source, with_suffix};
use crate::engines::postgres::catalog::on_disk::database_folders;
use crate::engines::postgres::data_files::for_each_logged_file;
use crate::engines::postgres::heap_page::{PageHeaderData, RowId, ids};
use crate::engines::postgres::layout::{Oid, PAGE};
use crate::engines::postgres::record::MAIN_FORK;
use crate::engines::postgres::wal::Wal;
use crate::engines::postgres::wal::files::{file_name, list_if_present};
use crate::error::Result;
use crate::record::Lsn;

/// No server writes an exbibyte of WAL, so a page with a later LSN is damaged.
pub const MAX_LSN: Lsn = 1 << 60;

#[derive(Default)]
pub struct DataScan {
    pub newest_lsn: Lsn,
    /// Whether the newest page has one.
    pub has_checksums: bool,
    pub has_unread_files: bool,
    /// By database and file number.
    pub suspects: BTreeMap<(Oid, u32), (Option<Kind>, Reason)>,
}

/// What the pages of one file show.
#[derive(Default)]
struct Pages {
    kind: Option<Kind>,
    /// The latest LSN, and that page's checksum.
    newest: (Lsn, u16),
    has_nonsense: bool,
}

impl DataScan {
    /// What cannot be read gets a warning. Pages are suspect if they changed after `complete_to`.
    pub fn read(wal: &Wal, home: &Path, complete_to: Option<Lsn>, seen: &mut Seen) -> Self {
        let (mut scan, known) = (Self::default(), seen.clone());
        let logged = for_each_logged_file(wal, home, |file| {
            let key = (file.locator.db_oid, file.locator.rel_number);
            seen.oid(key.1);
            let read = Pages::read(&file.content, file.fork == MAIN_FORK, seen, &known);
            scan.add(key, wal.failures.optional(file.content.path(), read), complete_to);
            Ok(())
        });
        let unlogged = scan.read_unlogged(wal, home, seen, &known);
        scan.has_unread_files |= wal.failures.optional(home, logged.and(unlogged)).is_none();
        scan
    }

    fn add(&mut self, key: (Oid, u32), pages: Option<Pages>, complete_to: Option<Lsn>) {
        self.has_unread_files |= pages.is_none();
        let Pages { kind, newest: (lsn, checksum), has_nonsense } =
            pages.unwrap_or(Pages { has_nonsense: true, ..Pages::default() });
        if lsn > self.newest_lsn {
            (self.newest_lsn, self.has_checksums) = (lsn, checksum != 0);
        }
        let reason = match complete_to {
            _ if has_nonsense => Reason::Damaged,
            Some(complete_to) if lsn > complete_to => Reason::PagesAhead,
            _ => return,
        };
        let suspect = self.suspects.entry(key).or_insert((kind, reason));
        *suspect = (suspect.0.or(kind), suspect.1.max(reason));
    }

    /// Their LSNs mean nothing, but their rows bear xids.
    fn read_unlogged(
        &mut self,
        wal: &Wal,
        home: &Path,
        seen: &mut Seen,
        known: &Seen,
    ) -> Result<()> {
        for (database, folder) in database_folders(wal, home) {
            let paths = list_if_present(&*wal.disk, &folder)?;
            let numbers = paths.iter().filter_map(|it| file_name(it).strip_suffix("_init"));
            for number in numbers.filter_map(|number| number.parse::<u32>().ok()) {
                let (first, mut kind) = (folder.join(number.to_string()), None);
                let further = (1..).map(|part| with_suffix(&first, &format!(".{part}")));
                let parts = [first.clone()].into_iter().chain(further);
                for path in parts.take_while(|path| paths.binary_search(path).is_ok()) {
                    let pages = Pages::read(&Source::open(&*wal.disk, &path)?, true, seen, known)?;
                    kind = kind.or(pages.kind);
                }
                seen.oid(number);
                self.suspects.insert((database, number), (kind, Reason::Unlogged));
            }
        }
        Ok(())
    }
}

impl Pages {
    fn read(file: &Source, is_main_fork: bool, seen: &mut Seen, known: &Seen) -> Result<Self> {
        let mut pages = Self::default();
        file.for_each_piece(0..file.size()?, |_, piece| {
            for page in piece.chunks_exact(PAGE as usize) {
                let Some(header) = PageHeaderData::of(page) else { continue };
                if header.pd_lsn > MAX_LSN {
                    pages.has_nonsense = true;
                    continue;
                }
                pages.newest = pages.newest.max((header.pd_lsn, header.pd_checksum));
                let kind = is_main_fork.then(|| Kind::of_page(&header, page));
                pages.kind = pages.kind.or(kind);
                if kind == Some(Kind::Table) {
                    for id in ids(page) {
                        pages.has_nonsense |= !match id {
                            RowId::Xid(xid) => seen.xid_of_row(xid, known),
                            RowId::Multi(multi) => seen.multi_of_row(multi, known),
                        };
                    }
                }
            }
            Ok(())
        })?;
        Ok(pages)
    }
}
