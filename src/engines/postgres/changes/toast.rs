//! Finds the values that are stored out of line: `access/toast_internals.h`.
//!
//! A value that a transaction wrote or deleted has a record for each chunk. One that an update left
//! alone has none, and is looked for in the data files and in the images of the whole WAL.

use std::collections::BTreeMap;
use std::ops::Range;

use rustc_hash::{FxHashMap, FxHashSet};

use super::steps::TableKey;
use crate::engines::postgres::catalog::Names;
use crate::engines::postgres::heap::{Copied, DataCopy, image};
use crate::engines::postgres::heap_page::{slots, tuples};
use crate::engines::postgres::layout::{Oid, RelFileLocator};
use crate::engines::postgres::record::MAIN_FORK;
use crate::engines::postgres::types::tuple::{Columns, Storage};
use crate::engines::postgres::types::varlena::{Datum, VarattExternal};
use crate::engines::postgres::wal::{Item, Wal};
use crate::error::Result;
use crate::logs::go_on_if;
use crate::record::Lsn;
use crate::rows::Spool;

pub const NOT_FOUND: &str = "a long value is neither in the WAL nor in the table's TOAST file";
const DAMAGED: &str =
    "a long value cannot be found, and pages of the table's TOAST file are damaged";

const MISFIT: &str = "the backup's TOAST file of the table is not as backup_manifest describes it, so long values may be wrong";

/// A value as it is stored, which may be compressed; or why not all of it is there.
pub type Fetched = std::result::Result<Vec<u8>, &'static str>;

/// A row of a TOAST table.
struct Chunk<'a> {
    value: Oid,
    sequence: u32,
    data: &'a [u8],
}

impl<'a> Chunk<'a> {
    fn of(tail: &'a [u8]) -> Option<Self> {
        let mut columns = Columns::of(tail).filter(|it| it.count == 3)?;
        let mut next = |length| match columns.next(Storage { length, alignment: 4 })?? {
            Datum::Plain(bytes) => Some(bytes),
            _ => None,
        };
        let number = |bytes: &[u8]| bytes.try_into().ok().map(u32::from_le_bytes);
        Some(Self { value: number(next(4)?)?, sequence: number(next(4)?)?, data: next(-1)? })
    }
}

/// A value's chunks by their number, each with whether its file can be trusted.
type CopiedChunks = BTreeMap<u32, (Vec<u8>, bool)>;

/// One TOAST file in one copy.
struct IndexedFile {
    copy: usize,
    file: RelFileLocator,
    /// Each value with each block that has a chunk of it, in order.
    blocks: Vec<(Oid, u32)>,
}

pub struct Toast<'a> {
    wal: &'a Wal,
    names: &'a Names,
    copies: Vec<DataCopy>,
    /// The chunks from the WAL, by the table that owns them, their value and their number.
    chunks: BTreeMap<(TableKey, Oid, u32), Range<u64>>,
    spool: Spool,
    on_disk: FxHashMap<TableKey, Vec<IndexedFile>>,
    damaged: FxHashSet<TableKey>,
    has_all_images: bool,
    /// Why one of the values that were fetched may be wrong. The caller of `fetch` clears it.
    pub doubt: Option<&'static str>,
}

impl<'a> Toast<'a> {
    pub fn new(wal: &'a Wal, names: &'a Names, copies: Vec<DataCopy>) -> Self {
        let (chunks, on_disk, damaged) = Default::default();
        Self {
            wal,
            names,
            copies,
            chunks,
            spool: Spool::default(),
            on_disk,
            damaged,
            has_all_images: false,
            doubt: None,
        }
    }

    /// Takes a chunk that a record writes or deletes.
    pub fn add(&mut self, table: TableKey, tail: &[u8]) -> Result<()> {
        if let Some(Chunk { value, sequence, data }) = Chunk::of(tail) {
            self.chunks.insert((table, value, sequence), self.spool.append(data)?);
        }
        Ok(())
    }

    pub fn fetch(&mut self, table: TableKey, pointer: &VarattExternal) -> Result<Fetched> {
        let mut from_disk = BTreeMap::new();
        if let Some(found) = self.join(table, pointer, &from_disk)? {
            return Ok(Ok(found));
        }
        self.search_files(table, pointer.va_valueid, &mut from_disk)?;
        if let Some(found) = self.join(table, pointer, &from_disk)? {
            return Ok(Ok(found));
        }
        self.gather_images()?;
        let why = if self.damaged.contains(&table) { DAMAGED } else { NOT_FOUND };
        Ok(self.join(table, pointer, &from_disk)?.ok_or(why))
    }

    fn join(
        &mut self,
        table: TableKey,
        pointer: &VarattExternal,
        more: &CopiedChunks,
    ) -> Result<Option<Vec<u8>>> {
        let (mut bytes, mut sequence) = (Vec::new(), 0);
        while bytes.len() < pointer.stored_size() {
            match (self.chunks.get(&(table, pointer.va_valueid, sequence)), more.get(&sequence)) {
                (Some(range), _) => self.spool.read(range.clone(), &mut bytes)?,
                (None, Some((data, is_sound))) => {
                    self.doubt = self.doubt.or((!is_sound).then_some(MISFIT));
                    bytes.extend_from_slice(data);
                }
                (None, None) => return Ok(None),
            }
            sequence += 1;
        }
        Ok(Some(bytes).filter(|bytes| bytes.len() == pointer.stored_size()))
    }

    fn search_files(
        &mut self,
        table: TableKey,
        value: Oid,
        found: &mut CopiedChunks,
    ) -> Result<()> {
        if !self.on_disk.contains_key(&table) {
            let files = self.index(table)?;
            self.on_disk.insert(table, files);
        }
        for IndexedFile { copy, file, blocks } in &self.on_disk[&table] {
            let first = blocks.partition_point(|it| it.0 < value);
            for &(_, block) in blocks[first..].iter().take_while(|it| it.0 == value) {
                let Copied::Page(_, page) = self.copies[*copy].page((*file, block)) else {
                    continue;
                };
                let is_sound = self.copies[*copy].fits_manifest(*file) != Some(false);
                let chunks = tuples(&page).filter_map(|(_, tuple)| Chunk::of(tuple.tail));
                found.extend(
                    chunks
                        .filter(|it| it.value == value)
                        .map(|it| (it.sequence, (it.data.to_vec(), is_sound))),
                );
            }
        }
        Ok(())
    }

    /// Reads the table's TOAST files. Their indexes on disk may be half written, and so are of no use.
    #[cold]
    fn index(&mut self, (database, table): TableKey) -> Result<Vec<IndexedFile>> {
        let mut indexed = Vec::new();
        for file in self.names.toast_files(database, table) {
            for (index, copy) in self.copies.iter_mut().enumerate() {
                let mut blocks = Vec::new();
                for block in 0..copy.length(file).unwrap_or(0) {
                    self.wal.progress.as_ref().map_or(Ok(()), |progress| progress.advance(0))?;
                    let page = match copy.page((file, block)) {
                        Copied::Page(_, page) => page,
                        Copied::Blank => continue,
                        Copied::Lacking => {
                            self.damaged.insert((database, table));
                            continue;
                        }
                    };
                    for (_, tuple) in slots(&page) {
                        let Some(chunk) = tuple.and_then(|it| Chunk::of(it.tail)) else {
                            self.damaged.insert((database, table));
                            continue;
                        };
                        blocks.extend(
                            Some((chunk.value, block)).filter(|it| blocks.last() != Some(it)),
                        );
                    }
                }
                blocks.sort_unstable();
                indexed.push(IndexedFile { copy: index, file, blocks });
            }
        }
        Ok(indexed)
    }

    /// A value that has since been deleted and vacuumed away is in the images of that delete.
    #[cold]
    fn gather_images(&mut self) -> Result<()> {
        if std::mem::replace(&mut self.has_all_images, true) {
            return Ok(());
        }
        let (wal, names) = (self.wal, self.names);
        wal.summarise(
            0..Lsn::MAX,
            |pages: &mut Vec<(TableKey, Vec<u8>)>, item| {
                let Item::Record(record) = item else { return };
                pages.extend(record.blocks().filter(|block| block.fork == MAIN_FORK).filter_map(
                    |block| {
                        let (image, owner) = (block.image?, names.toast_owner(block.file)?);
                        let page = image::restore(&image, record.decode().payload.of(&block)?.0)?;
                        Some(((block.file.db_oid, owner.oid), page))
                    },
                ));
            },
            |pages| {
                for (table, page) in pages {
                    for Chunk { value, sequence, data } in
                        tuples(&page).filter_map(|it| Chunk::of(it.1.tail))
                    {
                        if !self.chunks.contains_key(&(table, value, sequence)) {
                            self.chunks.insert((table, value, sequence), self.spool.append(data)?);
                        }
                    }
                }
                go_on_if(true)
            },
        )
    }
}
