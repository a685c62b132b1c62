//! The heap replayer. It follows the tuples of tables and catalogs through the WAL, and so tells the
//! old and the new tuple of each change.
//!
//! The first change to a page after a checkpoint carries an image of that page, on which the old
//! tuple still lies. Where there is no image, a copy of the page may have the tuple.

mod checksum;
mod contents;
mod copy;
pub mod image;
mod manifest;
mod outcomes;
mod page;
mod store;
mod supply;

use rustc_hash::{FxHashMap, FxHashSet};

pub use self::contents::Shortfall;
pub use self::copy::{Copied, DataCopy};
pub use self::outcomes::{Outcome, Outcomes};
pub use self::page::Knowledge;
use self::page::Page;
use self::store::{PageKey, Store};
pub use self::supply::Across;
use self::supply::{Level, Supply, Wanted};
use super::body::RecordBody;
use super::body::heap::{INIT_PAGE, LoggedUpdate, OldTuple, XlHeapUpdate, multi_insert_tails};
use super::heap_page::{HeapTuple, Stamp, columns_of};
use super::layout::{RelFileLocator, Xid};
use super::managers::{HEAP, HEAP2, XLOG};
use super::record::{Block, DecodedRecord, MAIN_FORK, Payload, WalRecord};
use crate::error::Result;
use crate::record::Lsn;

/// A tuple's block and slot.
pub type Tid = (u32, u16);

/// The old or the new tuple of a change.
#[derive(Debug, Clone, Copy)]
pub struct Side<'a> {
    pub tid: Tid,
    pub knowledge: Knowledge,
    /// 0 if it is not known.
    pub xmin: Xid,
    /// As [`HeapTuple::tail`]. Empty if the tuple is missing or damaged.
    pub tail: &'a [u8],
}

/// Who the replayer works for.
pub trait Observer {
    /// Whether the tuples of `file` are to be followed.
    fn wants(&mut self, file: RelFileLocator) -> bool;

    /// Takes a change by the current record. An insert has no `old`, and a delete no `new`.
    fn change(
        &mut self,
        file: RelFileLocator,
        old: Option<Side<'_>>,
        new: Option<Side<'_>>,
    ) -> Result<()>;

    /// Takes each tuple of an image, before the change that the image comes with.
    fn imaged(&mut self, _file: RelFileLocator, _tid: Tid, _tuple: HeapTuple<'_>) {}
}

/// What the WAL has shown of a whole file.
#[derive(Default)]
struct FileFacts {
    created_at: Option<Lsn>,
    /// One beyond the last block that a record has touched.
    length: u32,
    /// The least length that it has been cut to.
    cut_to: Option<u32>,
}

/// A tuple that has been taken from its page.
struct Taken {
    tid: Tid,
    knowledge: Knowledge,
    xmin: Xid,
    tail: Vec<u8>,
}

impl Taken {
    const NOTHING: Self =
        Self { tid: (0, 0), knowledge: Knowledge::Missing, xmin: 0, tail: Vec::new() };

    #[inline]
    fn take(&mut self, page: &Page, tid: Tid) {
        self.tail.clear();
        (self.tid, self.knowledge, self.xmin) = match page.slot(tid.1) {
            Some(slot) => {
                self.tail.extend_from_slice(page.tail(slot));
                (tid, slot.knowledge, slot.stamps()[0].xid)
            }
            None => (tid, page.knowledge_of_unlisted(), 0),
        };
    }

    #[inline]
    fn side(&self) -> Side<'_> {
        Side { tid: self.tid, knowledge: self.knowledge, xmin: self.xmin, tail: &self.tail }
    }
}

pub struct Heap {
    pages: Store,
    supply: Supply,
    old: Taken,
    new: Taken,
}

impl Heap {
    /// The pages beyond `memory` bytes go to a temporary file.
    pub fn new(copies: Vec<DataCopy>, memory: usize) -> Self {
        let supply = Supply {
            copies,
            outcomes: Outcomes::default(),
            files: FxHashMap::default(),
            kept_files: FxHashSet::default(),
            unbroken_since: None,
            forgotten_before: 0,
            level: Level::Unknown,
            across: Across::Nothing,
            is_behind_damage: false,
        };
        Self { pages: Store::new(memory), supply, old: Taken::NOTHING, new: Taken::NOTHING }
    }

    /// Never forgets the pages of this file, whose contents will be asked for.
    pub fn keep(&mut self, database: u32, rel_number: u32) {
        self.supply.kept_files.insert((database, rel_number));
    }

    /// Every record from `lsn` on will be visited, as far as it concerns the files that are wanted.
    pub fn begin(&mut self, lsn: Lsn) {
        self.supply.unbroken_since.get_or_insert(lsn);
    }

    /// Records are missing before the next one.
    pub fn note_hole(&mut self, across: Across, is_damage: bool) {
        self.supply.is_behind_damage |= is_damage;
        (self.supply.unbroken_since, self.supply.across) = (None, across);
        self.supply.level = Level::Unknown;
        for file in self.supply.files.values_mut() {
            (file.created_at, file.cut_to) = (None, None);
        }
    }

    /// Replays one record. `decoded` is what it says.
    #[inline]
    pub fn visit(
        &mut self,
        record: &WalRecord<'_>,
        decoded: &DecodedRecord<'_>,
        observer: &mut impl Observer,
    ) -> Result<()> {
        self.begin(record.lsn);
        match (&decoded.first_block, &decoded.body) {
            (Some(block), _) if matches!(record.header.manager, HEAP | HEAP2 | XLOG) => {
                if observer.wants(block.file) {
                    return self.visit_pages(record, decoded, block, observer);
                }
            }
            (Some(_), _) => {}
            (None, RecordBody::SmgrCreate(create)) if create.fork_num == u32::from(MAIN_FORK) => {
                if observer.wants(create.rlocator) {
                    self.cut(create.rlocator, 0);
                    let facts = FileFacts { created_at: Some(record.lsn), ..FileFacts::default() };
                    self.supply.files.insert(create.rlocator, facts);
                }
            }
            (None, RecordBody::SmgrTruncate(cut)) if cut.cuts_heap() => {
                if observer.wants(cut.rlocator) {
                    self.cut(cut.rlocator, cut.blkno);
                }
            }
            // From its redo point on, each page comes with an image again.
            (None, RecordBody::CheckpointOnline(it) | RecordBody::CheckpointShutdown(it)) => {
                if it.full_page_writes != 0 && !self.supply.copies.iter().any(|it| it.is_backup) {
                    self.pages.remove_if(|file, lsn| lsn < it.redo && !self.supply.keeps(file));
                    self.supply.forgotten_before = it.redo;
                }
            }
            (None, RecordBody::ParameterChange(settings)) => {
                self.supply.level = match (settings.wal_level, self.supply.level) {
                    (0, _) => Level::Minimal,
                    (_, Level::LogsAllSince(lsn)) => Level::LogsAllSince(lsn),
                    _ => Level::LogsAllSince(record.lsn),
                };
            }
            // Only a server that could have standbys writes these.
            (None, RecordBody::StandbyLocks(_) | RecordBody::RunningXacts(_)) => {
                if self.supply.level == Level::Unknown {
                    self.supply.level = Level::LogsAllSince(0);
                }
            }
            (None, body) => self.supply.outcomes.visit(body),
        }
        Ok(())
    }

    /// Forgets a file that has been removed.
    pub fn remove(&mut self, file: RelFileLocator) {
        if self.supply.files.contains_key(&file) {
            self.cut(file, 0);
            self.supply.files.remove(&file);
        }
    }

    /// The blocks of `file` that it has, from `first` on.
    fn blocks(&self, file: RelFileLocator, first: u32) -> Vec<u32> {
        self.pages.blocks_of(file, first..self.supply.files.get(&file).map_or(0, |it| it.length))
    }

    fn cut(&mut self, file: RelFileLocator, length: u32) {
        self.blocks(file, length).into_iter().for_each(|block| self.pages.remove((file, block)));
        let facts = self.supply.files.entry(file).or_default();
        facts.length = facts.length.min(length);
        facts.cut_to = Some(facts.cut_to.map_or(length, |cut_to| cut_to.min(length)));
    }

    /// Runs `work` on a page that the record at `lsn` touches.
    #[inline]
    fn with_page<T>(
        pages: &mut Store,
        supply: &mut Supply,
        (key, lsn): (PageKey, Lsn),
        work: impl FnOnce(&mut Page, &mut Supply) -> T,
    ) -> Result<T> {
        pages.with(key, |page| {
            if page.lsn < supply.unbroken_since.unwrap_or(Lsn::MAX) {
                supply.catch_up(key, page);
            }
            page.lsn = lsn;
            work(page, supply)
        })
    }

    #[inline]
    fn visit_pages(
        &mut self,
        record: &WalRecord<'_>,
        decoded: &DecodedRecord<'_>,
        first: &Block,
        observer: &mut impl Observer,
    ) -> Result<()> {
        let (payload, mut old_block) = (&decoded.payload, *first);
        let mut start = |block: &Block| {
            if block.fork != MAIN_FORK || block.file != first.file {
                return Ok(());
            } else if block.id == XlHeapUpdate::OLD_BLOCK {
                old_block = *block;
            }
            self.start_page(record, block, payload, observer)
        };
        match decoded.has_one_block {
            true => start(first)?,
            false => record.blocks().try_for_each(|block| start(&block))?,
        }
        let (file, data) = (first.file, payload.of(first).map_or(&[][..], |(_, data)| data));
        let sound = |tail| columns_of(tail).and(Some(tail));
        match decoded.body {
            _ if first.fork != MAIN_FORK => Ok(()),
            RecordBody::HeapInsert(insert) => {
                self.insert(decoded, first, insert.offnum, sound(data))?;
                match insert.is_speculative() {
                    true => Ok(()),
                    false => observer.change(file, None, Some(self.new.side())),
                }
            }
            RecordBody::HeapMultiInsert { header, offsets } => {
                let (mut offsets, mut tails) = (offsets.iter(), multi_insert_tails(data));
                (1..=header.ntuples).try_for_each(|number| {
                    let offnum = offsets.next().unwrap_or(number);
                    self.insert(decoded, first, offnum, tails.next().and_then(sound))?;
                    observer.change(file, None, Some(self.new.side()))
                })
            }
            RecordBody::HeapConfirm(confirm) => {
                let (key, wanted) = ((file, first.number), Wanted::WrittenBy(decoded.xid));
                Self::with_page(
                    &mut self.pages,
                    &mut self.supply,
                    (key, record.lsn),
                    |page, supply| {
                        supply.complete(key, confirm.offnum, wanted, page);
                        self.new.take(page, (first.number, confirm.offnum));
                    },
                )?;
                observer.change(file, None, Some(self.new.side()))
            }
            RecordBody::HeapDelete(delete) => {
                self.end_tuple(decoded, first, delete.old_tuple(payload.main_data))?;
                match delete.is_super() {
                    true => Ok(()),
                    false => observer.change(file, Some(self.old.side()), None),
                }
            }
            RecordBody::HeapUpdate(update) => {
                self.end_tuple(decoded, &old_block, update.old_tuple(payload.main_data))?;
                self.update(decoded, first, update.new_offnum, LoggedUpdate::read(&update, data))?;
                observer.change(file, Some(self.old.side()), Some(self.new.side()))
            }
            _ => Ok(()),
        }
    }

    /// Takes in a block's image, which shows the page after the change; or begins a new page.
    #[inline]
    fn start_page(
        &mut self,
        record: &WalRecord<'_>,
        block: &Block,
        payload: &Payload<'_>,
        observer: &mut impl Observer,
    ) -> Result<()> {
        let is_new =
            record.header.manager != XLOG && record.header.info & INIT_PAGE != 0 && block.id == 0;
        if block.image.is_none() && !is_new {
            return Ok(());
        }
        let key = (block.file, block.number);
        Self::with_page(&mut self.pages, &mut self.supply, (key, record.lsn), |page, _| {
            let Some(image) = &block.image else { return page.clear(true) };
            page.replace(
                payload.of(block).and_then(|(it, _)| image::restore(image, it)).as_deref(),
            );
            for (slot, _, tuple) in page.tuples().filter(|it| it.1.is_whole()) {
                observer.imaged(block.file, (block.number, slot), tuple);
            }
        })
    }

    #[inline]
    fn insert(
        &mut self,
        record: &DecodedRecord<'_>,
        block: &Block,
        slot: u16,
        tail: Option<&[u8]>,
    ) -> Result<()> {
        let (key, stamps) = ((block.file, block.number), [Stamp::of(record.xid), Stamp::NONE]);
        Self::with_page(&mut self.pages, &mut self.supply, (key, record.lsn), |page, _| {
            match (block.image, tail) {
                (Some(_), _) if page.slot(slot).is_some() => {}
                (None, Some(tail)) => page.fill(slot, Knowledge::Certain, stamps, &[tail]),
                _ => page.fill(slot, Knowledge::Damaged, stamps, &[]),
            }
            self.new.take(page, (block.number, slot));
        })
    }

    /// Takes the tuple that a delete or an update ends.
    #[inline]
    fn end_tuple(
        &mut self,
        record: &DecodedRecord<'_>,
        block: &Block,
        old: OldTuple<'_>,
    ) -> Result<()> {
        let key = (block.file, block.number);
        Self::with_page(&mut self.pages, &mut self.supply, (key, record.lsn), |page, supply| {
            supply.complete(key, old.offnum, Wanted::EndedBy(old.xmax), page);
            if page.slot(old.offnum).is_none() {
                page.fill(old.offnum, page.knowledge_of_unlisted(), [Stamp::NONE; 2], &[]);
            }
            // The header's xid is that of the transaction itself, also where the tuple has a multixact.
            page.end(old.offnum, record.xid, |xmax| supply.has_committed(xmax));
            self.old.take(page, (block.number, old.offnum));
        })?;
        let logged = match (self.old.knowledge, old.whole, old.key) {
            (Knowledge::Certain, ..) => None,
            (_, Some(whole), _) => Some((Knowledge::Certain, whole)),
            (Knowledge::Uncertain, ..) => None,
            (_, _, key) => key.map(|key| (Knowledge::KeyOnly, key)),
        };
        if let Some((knowledge, tail)) = logged {
            (self.old.knowledge, self.old.tail) = (knowledge, tail.to_vec());
        }
        Ok(())
    }

    #[inline]
    fn update(
        &mut self,
        record: &DecodedRecord<'_>,
        block: &Block,
        slot: u16,
        logged: Option<LoggedUpdate<'_>>,
    ) -> Result<()> {
        let (key, stamps) = ((block.file, block.number), [Stamp::of(record.xid), Stamp::NONE]);
        let old_columns = columns_of(&self.old.tail).unwrap_or_default();
        let knowledge = match (logged.map(|it| it.borrows()), self.old.knowledge) {
            (None, _) => Knowledge::Damaged,
            (Some(false), _) => Knowledge::Certain,
            (Some(true), Knowledge::KeyOnly) => Knowledge::Missing,
            (Some(true), old) => old,
        };
        Self::with_page(&mut self.pages, &mut self.supply, (key, record.lsn), |page, supply| {
            match (block.image, logged.and_then(|it| it.pieces(old_columns))) {
                (Some(_), _) if page.slot(slot).is_some() => {}
                (None, _) if !knowledge.is_whole() => page.fill(slot, knowledge, stamps, &[]),
                (None, Some(pieces)) => page.fill(slot, knowledge, stamps, &pieces),
                _ => page.fill(slot, Knowledge::Damaged, stamps, &[]),
            }
            supply.complete(key, slot, Wanted::WrittenBy(record.xid), page);
            self.new.take(page, (block.number, slot));
        })
    }
}
