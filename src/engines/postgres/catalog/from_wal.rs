//! Replays the catalogs through the WAL, which knows the rows that the data directory does not have
//! yet, or no longer has.

use std::ops::Range;

use rustc_hash::{FxHashMap, FxHashSet};

use super::column_forms::{FormDataPgAttribute, FormDataPgType};
use super::forms::{
    FormDataPgClass, MAPPED_CATALOGS, PG_ATTRIBUTE, PG_CLASS, PG_TYPE, PLAIN_CATALOGS, RelMapping,
    rel_mappings,
};
use super::versions::{Place, Run, Sighting, Writer};
use crate::engines::postgres::body::xact::XlXactParsed;
use crate::engines::postgres::body::{RecordBody, xlog};
use crate::engines::postgres::heap::{Across, DataCopy, Heap, Observer, Outcomes, Side, Tid};
use crate::engines::postgres::heap_page::{HeapTuple, Stamp};
use crate::engines::postgres::layout::{Oid, RelFileLocator, Xid, is_later};
use crate::engines::postgres::managers::{RELMAP, STORAGE, TRANSACTION, XLOG};
use crate::engines::postgres::record::WalRecord;
use crate::engines::postgres::unpack::Unpacker;
use crate::engines::postgres::version::Version;
use crate::engines::postgres::wal::{Break, Item, Wal};
use crate::error::Result;
use crate::logs::go_on_if;
use crate::record::Lsn;
use crate::rows::Ddl;

const PAGE_MEMORY: usize = 32 << 20;

/// A database's OID and a file number.
pub type FileKey = (Oid, u32);
/// The catalog in each file, where a rewrite has moved it from the file that has its OID for a number.
pub type CatalogFiles = FxHashMap<FileKey, Oid>;

/// A change to a table's definition.
#[derive(Clone, Copy)]
pub struct DdlChange {
    pub lsn: Lsn,
    pub database: Oid,
    pub table: Oid,
    pub ddl: Ddl,
    pub is_unlogged: bool,
    pub has_new_file: bool,
    /// The file whose rows it discards.
    pub lost_file: Option<u32>,
}

/// What the WAL says about the catalogs of all databases.
#[derive(Default, Clone)]
pub struct WalCatalogs {
    /// The tuples of each database's catalogs, by their place and their xmin.
    pub sightings: FxHashMap<(Oid, Oid), FxHashMap<(Place, Xid), Sighting>>,
    /// The records that wrote, and those that ended, a tuple whose bytes were not known then.
    pub unseen_writes: FxHashMap<(Oid, Place, Xid), Lsn>,
    pub unseen_ends: FxHashMap<(Oid, Place, Xid), Lsn>,
    pub writers: FxHashMap<Xid, Writer>,
    pub outcomes: Outcomes,
    pub runs: Vec<Run>,
    /// The breaks that sound records follow.
    pub breaks: Vec<Break>,
    pub files: CatalogFiles,
    /// From every version of each database's `pg_filenode.map`.
    pub maps: FxHashMap<Oid, Vec<RelMapping>>,
    /// In order of LSN.
    pub definitions: Vec<DdlChange>,
    /// The files into which a table was rewritten, each with the LSN at which that was over.
    pub copies: FxHashMap<FileKey, Lsn>,
    /// The files that the transaction which made them truncated in place.
    pub emptied: FxHashSet<FileKey>,
    /// The catalogs' files that a rewrite removed, and when.
    pub removed: FxHashMap<FileKey, Lsn>,
    /// The files that each open transaction has made.
    created: FxHashMap<Xid, Vec<FileKey>>,
    creators: FxHashMap<FileKey, Xid>,
    /// The mapped catalogs that each open transaction has given a new file.
    remapped: FxHashMap<Xid, Oid>,
    /// The tables and schemas of sessions, which some applications make by the million.
    temporary: FxHashSet<(Oid, Oid)>,
}

/// What goes on from one reading of a growing WAL to the next.
pub struct Learner {
    pub learned: WalCatalogs,
    heap: Heap,
}

/// What one chunk of the WAL has for a learner.
#[derive(Default)]
struct Gathered {
    items: Vec<Kept>,
    /// Of the records since the last break.
    run: Option<Run>,
}

enum Kept {
    Record(Lsn, Vec<u8>),
    /// With the records before it.
    Break(Break, Option<Run>),
}

impl Learner {
    pub fn new(copies: Vec<DataCopy>) -> Self {
        Self { learned: WalCatalogs::default(), heap: Heap::new(copies, PAGE_MEMORY) }
    }

    /// Reads the records in `lsns`. `files` are those that the data directory names.
    pub fn learn(
        &mut self,
        wal: &Wal,
        lsns: Range<Lsn>,
        files: CatalogFiles,
        copies: &[DataCopy],
    ) -> Result<()> {
        self.learned.files.extend(files);
        let mut known = self.learned.files.clone();
        self.read(wal, lsns.clone(), &known)?;
        // VACUUM FULL fills a new file for a catalog, and only then says that it is one.
        while self.learned.files.len() > known.len() {
            known = self.learned.files.clone();
            let earlier = std::mem::take(&mut self.learned);
            *self = Self::new(copies.to_vec());
            // What earlier readings of a growing WAL have seen cannot be read again.
            self.learned = WalCatalogs {
                files: earlier.files,
                sightings: earlier.sightings,
                maps: earlier.maps,
                writers: earlier.writers,
                outcomes: earlier.outcomes,
                ..WalCatalogs::default()
            };
            self.read(wal, lsns.clone(), &known)?;
        }
        Ok(())
    }

    fn read(&mut self, wal: &Wal, lsns: Range<Lsn>, files: &CatalogFiles) -> Result<()> {
        let version = wal.identity.version;
        let mut open_run = self.learned.runs.pop();
        wal.summarise(
            lsns.clone(),
            |gathered: &mut Gathered, item| match item {
                Item::Record(record) if lsns.contains(&record.lsn) => {
                    let run = gathered.run.get_or_insert(Run::at(record.lsn));
                    run.add(record.lsn, record.header.xid);
                    if concerns_catalogs(&record, files) {
                        gathered.items.push(Kept::Record(record.lsn, record.bytes.to_vec()));
                    }
                }
                Item::Break(found @ Break { resume: Some(_), .. }) => {
                    gathered.items.push(Kept::Break(found, gathered.run.take()));
                }
                _ => {}
            },
            |Gathered { items, run }| {
                let first_of =
                    |kept: &Kept| if let Kept::Break(_, run) = kept { Some(*run) } else { None };
                for (index, kept) in items.iter().enumerate() {
                    if open_run.is_none() {
                        open_run = items[index..].iter().find_map(first_of).unwrap_or(run);
                    }
                    open_run.inspect(|run| self.heap.begin(run.first));
                    match kept {
                        Kept::Record(lsn, bytes) => {
                            WalRecord::new(*lsn, bytes, version)
                                .map(|it| self.visit(&it, files))
                                .transpose()?;
                        }
                        Kept::Break(found, before) => {
                            open_run = Run::join(open_run, *before);
                            self.learned.breaks.push(*found);
                            if found.resume > Some(found.lsn) {
                                self.learned.runs.extend(open_run.take());
                                self.heap.note_hole(Across::Nothing, false);
                            }
                        }
                    }
                }
                open_run = Run::join(open_run, run);
                go_on_if(true)
            },
        )?;
        self.learned.runs.extend(open_run);
        Ok(())
    }

    fn visit(&mut self, record: &WalRecord<'_>, files: &CatalogFiles) -> Result<()> {
        let (decoded, learned) = (record.decode(), &mut self.learned);
        learned.outcomes.visit(&decoded.body);
        match decoded.body {
            RecordBody::XactEnd(end) => learned.end(&end, record.lsn),
            RecordBody::CheckpointShutdown(_) | RecordBody::EndOfRecovery(_) => {
                learned
                    .writers
                    .values_mut()
                    .for_each(|it| _ = it.restart.get_or_insert(record.lsn));
                // The heap would forget its pages at a checkpoint, and most checkpoints are not shown to it.
                return Ok(());
            }
            RecordBody::RelmapUpdate { header, data } => {
                learned.remap(header.dbid, decoded.xid, data)
            }
            RecordBody::SmgrCreate(create) if decoded.xid != 0 => {
                learned.created.entry(decoded.xid).or_default().push(file_key(create.rlocator));
                learned.creators.insert(file_key(create.rlocator), decoded.xid);
            }
            RecordBody::SmgrTruncate(cut)
                if learned.creators.contains_key(&file_key(cut.rlocator)) =>
            {
                learned.emptied.insert(file_key(cut.rlocator));
            }
            _ => {}
        }
        let mut reader =
            Reader { learned, files, lsn: record.lsn, xid: decoded.xid, version: record.version };
        self.heap.visit(record, &decoded, &mut reader)
    }
}

pub fn file_key(file: RelFileLocator) -> FileKey {
    (file.db_oid, file.rel_number)
}

#[inline]
fn catalog_in(file: RelFileLocator, files: &CatalogFiles) -> Option<Oid> {
    let is_followed = |oid| MAPPED_CATALOGS.contains(oid) || PLAIN_CATALOGS.contains(oid);
    match is_followed(&file.rel_number) {
        true => Some(file.rel_number),
        false if files.is_empty() => None,
        false => files.get(&file_key(file)).copied(),
    }
}

#[inline]
fn concerns_catalogs(record: &WalRecord<'_>, files: &CatalogFiles) -> bool {
    match record.header.op() {
        (TRANSACTION, _) => matches!(record.body(), RecordBody::XactEnd(end)
            if end.has_invalidations || !end.is_commit || !end.is_whole),
        (RELMAP | STORAGE, _) | (XLOG, xlog::CHECKPOINT_SHUTDOWN | xlog::END_OF_RECOVERY) => true,
        _ => record.blocks().next().is_some_and(|block| catalog_in(block.file, files).is_some()),
    }
}

impl WalCatalogs {
    fn end(&mut self, end: &XlXactParsed<'_>, lsn: Lsn) {
        for xid in end.subxacts.iter().chain([end.xid]) {
            self.writers.entry(xid).and_modify(|writer| writer.end = Some(lsn));
            for file in self.created.remove(&xid).unwrap_or_default() {
                self.creators.remove(&file);
                self.copies.entry(file).and_modify(|over_at| *over_at = lsn.min(*over_at));
            }
        }
        let remapped = self.remapped.remove(&end.xid);
        for file in end.xlocators.iter() {
            // No record names a mapped catalog's old file. It goes together with those of its indexes
            // and its TOAST, whose pages hold nothing like its rows.
            if let Some(catalog) = remapped {
                self.files.entry(file_key(file)).or_insert(catalog);
            }
            if catalog_in(file, &self.files).is_some() {
                self.removed.insert(file_key(file), lsn);
            }
        }
    }

    fn remap(&mut self, database: Oid, xid: Xid, map: &[u8]) {
        let mappings = rel_mappings(map);
        for mapping in mappings.iter().filter(|it| MAPPED_CATALOGS.contains(&it.mapoid)) {
            let file = (database, mapping.mapfilenumber);
            if mapping.mapfilenumber != mapping.mapoid {
                self.files.insert(file, mapping.mapoid);
                if self.creators.get(&file) == Some(&xid) {
                    self.remapped.insert(xid, mapping.mapoid);
                }
            }
        }
        self.maps.entry(database).or_default().extend(mappings);
    }

    fn define(
        &mut self,
        lsn: Lsn,
        database: Oid,
        old: Option<FormDataPgClass>,
        new: Option<FormDataPgClass>,
    ) {
        let Some(class) = new.as_ref().or(old.as_ref()) else { return };
        let change = |table, ddl, has_new_file, lost: Option<&FormDataPgClass>| DdlChange {
            lsn,
            database,
            table,
            ddl,
            is_unlogged: class.is_unlogged(),
            has_new_file,
            lost_file: lost.map(|it| it.relfilenode).filter(|&file| file != 0),
        };
        let change = match (&old, &new, class.rebuilt_table()) {
            (None, _, Some(table)) => {
                self.copies.insert((database, class.relfilenode), Lsn::MAX);
                change(table, Ddl::Alter, true, None)
            }
            // The two rows swap their files once the copy is complete.
            (Some(old), Some(new), Some(_)) if old.relfilenode != new.relfilenode => {
                self.copies.entry((database, old.relfilenode)).and_modify(|it| *it = lsn.min(*it));
                return;
            }
            (_, _, Some(_)) => return,
            _ if !class.is_user_table() => return,
            (None, ..) => change(class.oid, Ddl::Create, true, None),
            (_, None, _) => change(class.oid, Ddl::Drop, false, old.as_ref()),
            (Some(old), Some(new), _) if old.relfilenode == new.relfilenode => {
                change(class.oid, Ddl::Alter, false, None)
            }
            (Some(old), Some(new), _)
                if old.reltablespace != new.reltablespace
                    || self.copies.contains_key(&(database, new.relfilenode)) =>
            {
                change(class.oid, Ddl::Alter, true, None)
            }
            _ => change(class.oid, Ddl::Truncate, true, old.as_ref()),
        };
        self.definitions.push(change);
    }
}

/// Takes what the heap makes of one record.
struct Reader<'a> {
    learned: &'a mut WalCatalogs,
    files: &'a CatalogFiles,
    lsn: Lsn,
    xid: Xid,
    version: Version,
}

impl Reader<'_> {
    /// `None` for a tuple that is not needed.
    fn sight(
        &mut self,
        file: RelFileLocator,
        tid: Tid,
        tuple: HeapTuple<'_>,
    ) -> Option<&mut Sighting> {
        let (catalog, database, version) =
            (catalog_in(file, self.files)?, file.db_oid, self.version);
        let is_temporary = |oid| self.learned.temporary.contains(&(database, oid));
        match catalog {
            PG_CLASS => {
                let class = FormDataPgClass::of(&tuple, version)?;
                if class.is_temporary() {
                    self.learned
                        .temporary
                        .extend([class.oid, class.relnamespace].map(|it| (database, it)));
                    return None;
                }
                let oid = class.rebuilt_table().unwrap_or(class.oid);
                if PLAIN_CATALOGS.contains(&oid) && class.relfilenode != oid {
                    self.learned.files.insert((database, class.relfilenode), oid);
                }
            }
            PG_ATTRIBUTE => {
                FormDataPgAttribute::of(&tuple, version)
                    .filter(|it| it.attnum > 0 && !is_temporary(it.attrelid))?;
            }
            PG_TYPE => {
                let form = Unpacker(tuple.columns()).read_with::<FormDataPgType>((version,));
                form.filter(|it| !is_temporary(it.typnamespace))?;
            }
            _ => {}
        }
        let sightings = self.learned.sightings.entry((database, catalog)).or_default();
        let entry = sightings.entry(((file.rel_number, tid), tuple.xmin.xid));
        let sighting = entry.or_insert_with(|| Sighting::new(&tuple, self.lsn));
        sighting.add(&tuple, self.lsn);
        Some(sighting)
    }
}

fn tuple_of<'a>(side: &Side<'a>) -> Option<HeapTuple<'a>> {
    let tuple = HeapTuple { xmin: Stamp::of(side.xmin), xmax: Stamp::NONE, tail: side.tail };
    side.knowledge.is_whole().then_some(tuple)
}

impl Observer for Reader<'_> {
    fn wants(&mut self, file: RelFileLocator) -> bool {
        catalog_in(file, self.files).is_some()
    }

    fn imaged(&mut self, file: RelFileLocator, tid: Tid, tuple: HeapTuple<'_>) {
        self.sight(file, tid, tuple);
    }

    fn change(
        &mut self,
        file: RelFileLocator,
        old: Option<Side<'_>>,
        new: Option<Side<'_>>,
    ) -> Result<()> {
        let (lsn, xid, mut is_needed) = (self.lsn, self.xid, false);
        for (side, is_new) in [(old, false), (new, true)] {
            let Some(side) = side else { continue };
            let key = (file.db_oid, (file.rel_number, side.tid), xid);
            match (tuple_of(&side).map(|tuple| self.sight(file, side.tid, tuple)), is_new) {
                (Some(None), _) => continue,
                (Some(Some(sighting)), true) => sighting.written_at = Some(lsn),
                (Some(Some(sighting)), false) => sighting.end(Stamp::of(xid), Some(lsn)),
                (None, true) => _ = self.learned.unseen_writes.insert(key, lsn),
                (None, false) => _ = self.learned.unseen_ends.insert(key, lsn),
            }
            is_needed = true;
        }
        if is_needed {
            let writer = self.learned.writers.entry(xid).or_insert(Writer::at(lsn));
            (writer.first, writer.last) = (writer.first.min(lsn), writer.last.max(lsn));
        }
        if catalog_in(file, self.files) == Some(PG_CLASS) {
            let class = |side: Option<Side<'_>>| {
                Some(FormDataPgClass::of(&tuple_of(&side?)?, self.version))
            };
            let (old, new) =
                match (old.is_some(), class(old).flatten(), new.is_some(), class(new).flatten()) {
                    // With one side of an update missing, only the other's file is known.
                    (true, None, true, known) | (true, known, true, None) => (known.clone(), known),
                    (_, old, _, new) => (old, new),
                };
            self.learned.define(lsn, file.db_oid, old, new);
        }
        Ok(())
    }
}

impl Run {
    fn at(lsn: Lsn) -> Self {
        Self { first: lsn, last: lsn, highest_xid: 0 }
    }

    #[inline]
    fn add(&mut self, lsn: Lsn, xid: Xid) {
        self.last = self.last.max(lsn);
        if xid != 0 && (self.highest_xid == 0 || is_later(xid, self.highest_xid)) {
            self.highest_xid = xid;
        }
    }

    fn join(earlier: Option<Self>, later: Option<Self>) -> Option<Self> {
        let mut joined = earlier.or(later)?;
        later.inspect(|later| joined.add(later.last, later.highest_xid));
        Some(joined)
    }
}
