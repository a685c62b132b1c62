//! Reads catalogs from a data directory. What cannot be read is left out, with a warning.

use std::collections::BTreeMap;
use std::path::{Path, PathBuf};
use std::sync::Arc;

use super::forms::{RelMapping, rel_mappings};
use crate::disk::{ReadDisk, Source, with_suffix};
use crate::engines::postgres::data_files::{tablespace_of, version_folder};
use crate::engines::postgres::heap::Tid;
use crate::engines::postgres::heap_page::{HeapTuple, PageHeaderData, tuples};
use crate::engines::postgres::layout::PAGE;
use crate::engines::postgres::wal::files::{self, file_name};
use crate::engines::postgres::wal::{ReadFailures, Wal};
use crate::record::Lsn;

/// The folders that hold relations' files, each with its database's OID. 0 is `global`.
pub fn database_folders(wal: &Wal, home: &Path) -> Vec<(u32, PathBuf)> {
    let list = |folder: &Path| {
        wal.failures.optional(folder, files::list(&*wal.disk, folder)).unwrap_or_default()
    };
    let own = version_folder(wal.identity.version);
    let spaces = list(&home.join("pg_tblspc")).into_iter().map(|space| space.join(&own));
    let folders = [home.join("base")].into_iter().chain(spaces).flat_map(|space| list(&space));
    let databases = folders.filter_map(|folder| Some((file_name(&folder).parse().ok()?, folder)));
    [(0, home.join("global"))].into_iter().chain(databases).collect()
}

/// The folder that holds a database's catalogs.
pub struct CatalogFolder {
    path: PathBuf,
    failures: Arc<ReadFailures>,
    /// The file numbers of the catalogs that `pg_class` cannot give, by OID.
    pub map: Vec<RelMapping>,
}

impl CatalogFolder {
    pub fn all(wal: &Wal, home: &Path) -> BTreeMap<u32, Self> {
        let open = |(database, path): (u32, PathBuf)| Some((database, Self::open(wal, &path)?));
        database_folders(wal, home).into_iter().filter_map(open).collect()
    }

    /// `None` if it has no map.
    pub fn open(wal: &Wal, path: &Path) -> Option<Self> {
        let map_path = path.join("pg_filenode.map");
        let bytes = Source::open(&*wal.disk, &map_path).and_then(|file| file.read_vec(0, 1024));
        let map = rel_mappings(&wal.failures.optional(&map_path, bytes)?);
        Some(Self { path: path.to_owned(), failures: wal.failures.clone(), map })
    }

    /// The tablespace in which its database keeps tables, unless they name another.
    pub fn tablespace(&self, home: &Path) -> u32 {
        tablespace_of(home, &self.path)
    }

    pub fn mapped_file(&self, oid: u32) -> u32 {
        self.map.iter().find(|it| it.mapoid == oid).map_or(oid, |it| it.mapfilenumber)
    }

    pub fn has_file(&self, disk: &dyn ReadDisk, number: u32) -> bool {
        Source::open(disk, &self.path.join(number.to_string())).is_ok()
    }

    /// Visits every row version in file `number`, with its place and the LSN of its page.
    pub fn for_each_row(
        &self,
        disk: &dyn ReadDisk,
        number: u32,
        mut visit: impl FnMut(Tid, Lsn, HeapTuple<'_>),
    ) {
        let mut blocks = 0..;
        let first = self.path.join(number.to_string());
        // A table goes on in a further file after each GiB.
        let further = (1..).map(|part| with_suffix(&first, &format!(".{part}")));
        let paths = [first.clone()].into_iter().chain(further);
        for file in paths.map_while(|path| self.failures.optional(&path, Source::open(disk, &path)))
        {
            let read = file.size().and_then(|size| {
                file.for_each_piece(0..size, |_, pages| {
                    for (page, block) in pages.chunks(PAGE as usize).zip(&mut blocks) {
                        let lsn = PageHeaderData::of(page).map_or(0, |header| header.pd_lsn);
                        tuples(page).for_each(|(slot, row)| visit((block, slot), lsn, row));
                    }
                    Ok(())
                })
            });
            self.failures.optional(file.path(), read);
        }
    }
}
