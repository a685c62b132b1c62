//! What replay does: the pages that it touches, the files that it makes and removes, and the
//! transactions that it ends. Threads turn chunks of records into events, which are applied in order.

use std::collections::{BTreeSet, VecDeque};
use std::ops::Range;

use rustc_hash::{FxHashMap, FxHashSet};

use super::replay::is_before;
use crate::engines::postgres::body::RecordBody;
use crate::engines::postgres::body::heap::INIT_PAGE;
use crate::engines::postgres::body::xlog::{FPI_FOR_HINT, XlParameterChange};
use crate::engines::postgres::layout::{Oid, RelFileLocator, Xid};
use crate::engines::postgres::managers::{HEAP, HEAP2, RELMAP, XLOG};
use crate::engines::postgres::record::{MAIN_FORK, WalRecord};
use crate::engines::postgres::slru::XidStatus;
use crate::engines::postgres::state_files::PreparedFile;
use crate::engines::postgres::wal::{Break, Item};
use crate::record::Lsn;

/// How many of the last outcomes before the redo point are kept, to compare with `pg_xact`.
const EARLIER_OUTCOMES: usize = 10_000;
/// This bounds the memory for touched pages to about 20 MB.
const MAX_PAGE_GROUPS: usize = 400_000;
const MAX_FILES: usize = 100_000;

#[derive(Debug, Clone, Copy, PartialEq, Eq)]
struct Page {
    file: RelFileLocator,
    fork: u8,
    block: u32,
}

enum Event {
    /// A table's page must exist already unless the record begins it. `changer` is set in that case.
    Touch {
        page: Page,
        changer: Option<Xid>,
    },
    Work(Xid, Lsn),
    /// Its outcome is that of its parent.
    Merge(Xid),
    Prepare(Xid, Lsn),
    Commit(Xid, Lsn),
    Abort(Xid, Lsn),
    /// The server that wrote the WAL was started or stopped, which ends all unprepared transactions.
    Restart,
    ReshapeFile(RelFileLocator),
    ReshapeDatabase(Oid),
    ReshapeTablespace(Oid),
    Map(Oid),
    ClogTruncate(Xid),
    MultiXact(u32),
    Parameters(Lsn, Box<XlParameterChange>),
    Break(Box<Break>),
}

#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub enum Scope {
    /// Only the pages that are touched, which is all that the verdict on the WAL needs.
    Pages,
    Everything,
}

/// What one chunk's records do.
#[derive(Default)]
pub struct Events {
    list: Vec<Event>,
    /// Neighbouring records mostly touch the same few pages, in the same transaction.
    recent_pages: [Option<Page>; 4],
    last_work: Option<(Xid, usize)>,
}

impl Events {
    /// `replayed` runs from the redo point to the recovery target.
    #[inline(always)]
    pub fn add(&mut self, item: &Item<'_>, replayed: &Range<Lsn>, scope: Scope) {
        match item {
            Item::Break(found) => self.list.push(Event::Break(Box::new(*found))),
            Item::Record(record) if record.lsn >= replayed.end => {}
            Item::Record(record) => {
                let is_replayed = record.lsn >= replayed.start;
                if is_replayed {
                    self.add_pages(record);
                }
                if scope == Scope::Everything {
                    if is_replayed {
                        self.add_work(record);
                    }
                    if record.header.manager <= RELMAP {
                        self.add_body(record, is_replayed);
                    }
                }
            }
        }
    }

    #[inline(always)]
    fn add_work(&mut self, record: &WalRecord<'_>) {
        let (xid, work) = (record.header.xid, Event::Work(record.header.xid, record.lsn));
        match self.last_work {
            _ if xid == 0 => {}
            Some((last, index)) if last == xid => self.list[index] = work,
            _ => {
                self.last_work = Some((xid, self.list.len()));
                self.list.push(work);
            }
        }
    }

    #[inline(always)]
    fn add_pages(&mut self, record: &WalRecord<'_>) {
        let header = &record.header;
        let needs_page = match header.op() {
            (HEAP | HEAP2, _) => header.info & INIT_PAGE == 0,
            op => op == (XLOG, FPI_FOR_HINT),
        };
        for block in record.blocks() {
            let page = Page { file: block.file, fork: block.fork, block: block.number };
            let recent = &mut self.recent_pages[page.file.rel_number as usize % 4];
            if recent.replace(page) != Some(page) {
                let changer = (needs_page && page.fork == MAIN_FORK).then_some(header.xid);
                self.list.push(Event::Touch { page, changer });
            }
        }
    }

    fn add_body(&mut self, record: &WalRecord<'_>, is_replayed: bool) {
        let (list, lsn) = (&mut self.list, record.lsn);
        match record.body() {
            RecordBody::XactEnd(end) => {
                if is_replayed {
                    list.extend(end.subxacts.iter().map(Event::Merge));
                    list.extend(end.xlocators.iter().map(Event::ReshapeFile));
                }
                list.push(if end.is_commit {
                    Event::Commit(end.xid, lsn)
                } else {
                    Event::Abort(end.xid, lsn)
                });
            }
            RecordBody::XactPrepare { header, subxacts } => {
                list.extend(subxacts.iter().map(Event::Merge));
                list.push(Event::Prepare(header.xid, lsn));
            }
            _ if !is_replayed => {}
            RecordBody::XactAssignment { header, xsub } => {
                list.extend(xsub.iter().map(Event::Merge));
                list.push(Event::Work(header.xtop, lsn));
            }
            RecordBody::CheckpointShutdown(_) | RecordBody::EndOfRecovery(_) => {
                list.push(Event::Restart)
            }
            RecordBody::SmgrCreate(it) => list.push(Event::ReshapeFile(it.rlocator)),
            RecordBody::SmgrTruncate(it) => list.push(Event::ReshapeFile(it.rlocator)),
            RecordBody::DbaseCreate(oid) => list.push(Event::ReshapeDatabase(oid)),
            RecordBody::DbaseDrop(it) => list.push(Event::ReshapeDatabase(it.db_id)),
            RecordBody::TblspcCreate(oid) => list.push(Event::ReshapeTablespace(oid)),
            RecordBody::TblspcDrop(it) => list.push(Event::ReshapeTablespace(it.ts_id)),
            RecordBody::RelmapUpdate { header, .. } => list.push(Event::Map(header.dbid)),
            RecordBody::ClogTruncate(oldest) => list.push(Event::ClogTruncate(oldest)),
            RecordBody::MultiXactCreate { header, .. } => list.push(Event::MultiXact(header.mid)),
            RecordBody::ParameterChange(it) => list.push(Event::Parameters(lsn, Box::new(it))),
            _ => {}
        }
    }
}

/// A transaction that has no outcome.
#[derive(Debug, Clone, Copy)]
pub struct OpenTransaction {
    /// 0 if only its file in `pg_twophase` is left.
    pub last_lsn: Lsn,
    pub is_prepared: bool,
}

/// One fork that replay touches.
pub struct TouchedFork {
    pub file: RelFileLocator,
    pub fork: u8,
    /// The last block that must be on disk already, and the transaction that changed it.
    pub needed: Option<(u32, Xid)>,
}

#[derive(Default)]
pub struct Effects {
    redo: Lsn,
    has_stopped: bool,
    pub commits: u64,
    /// The xid of each, if that was asked for.
    pub committed: Option<Vec<Xid>>,
    pub earlier_outcomes: VecDeque<(Xid, XidStatus)>,
    /// It includes those that were prepared before the redo point.
    pub open: FxHashMap<Xid, OpenTransaction>,
    /// Those that were open when the server that wrote the WAL was restarted.
    pub interrupted: Vec<(Xid, OpenTransaction)>,
    pub forks: Vec<TouchedFork>,
    fork_numbers: FxHashMap<(RelFileLocator, u8), u32>,
    /// A bit for each touched block, by the number of its fork and its own divided by 64.
    page_groups: FxHashMap<(u32, u32), u64>,
    /// Whether more pages are touched than are noted.
    pub has_more_pages: bool,
    /// The files that are made, cut or removed. What is on disk proves nothing about them.
    reshaped_files: FxHashSet<RelFileLocator>,
    pub reshaped_databases: BTreeSet<Oid>,
    pub reshaped_tablespaces: BTreeSet<Oid>,
    /// The databases whose `pg_filenode.map` is written anew. 0 is the shared one.
    pub rewritten_maps: BTreeSet<Oid>,
    pub clog_truncated_to: Option<Xid>,
    pub first_multixact: Option<u32>,
    pub parameter_changes: Vec<(Lsn, XlParameterChange)>,
}

impl Effects {
    /// `prepared` are the transactions that have a file in `pg_twophase`.
    pub fn new(redo: Lsn, prepared: &[PreparedFile], lists_commits: bool) -> Self {
        let open =
            prepared.iter().map(|it| (it.xid, OpenTransaction { last_lsn: 0, is_prepared: true }));
        Self {
            redo,
            open: open.collect(),
            committed: lists_commits.then(Vec::new),
            ..Self::default()
        }
    }

    pub fn apply(&mut self, events: Events) {
        for event in events.list {
            if self.has_stopped {
                return;
            }
            self.apply_one(event);
        }
    }

    #[inline(always)]
    fn apply_one(&mut self, event: Event) {
        match event {
            Event::Touch { page, changer } => self.touch(page, changer),
            Event::Work(xid, last_lsn) => {
                self.open.insert(xid, OpenTransaction { last_lsn, is_prepared: false });
            }
            Event::Prepare(xid, last_lsn) => {
                let known = self.open.get(&xid).filter(|it| it.is_prepared).copied();
                self.open
                    .insert(xid, known.unwrap_or(OpenTransaction { last_lsn, is_prepared: true }));
            }
            Event::Merge(xid) => drop(self.open.remove(&xid)),
            Event::Commit(xid, lsn) | Event::Abort(xid, lsn) if lsn < self.redo => {
                self.open.remove(&xid);
                if self.earlier_outcomes.len() == EARLIER_OUTCOMES {
                    self.earlier_outcomes.pop_front();
                }
                let is_commit = matches!(event, Event::Commit(..));
                self.earlier_outcomes.push_back((
                    xid,
                    if is_commit { XidStatus::Committed } else { XidStatus::Aborted },
                ));
            }
            Event::Abort(xid, _) => drop(self.open.remove(&xid)),
            Event::Commit(xid, _) => {
                self.open.remove(&xid);
                self.commits += 1;
                self.committed.iter_mut().for_each(|committed| committed.push(xid));
            }
            Event::Restart => {
                self.interrupted.extend(self.open.extract_if(|_, it| !it.is_prepared))
            }
            Event::ReshapeFile(file) => drop(self.reshaped_files.insert(file)),
            Event::ReshapeDatabase(oid) => drop(self.reshaped_databases.insert(oid)),
            Event::ReshapeTablespace(oid) => drop(self.reshaped_tablespaces.insert(oid)),
            Event::Map(oid) => drop(self.rewritten_maps.insert(oid)),
            Event::ClogTruncate(oldest) => self.clog_truncated_to = Some(oldest),
            Event::MultiXact(id) => drop(self.first_multixact.get_or_insert(id)),
            Event::Parameters(lsn, change) => self.parameter_changes.push((lsn, *change)),
            // The outcome of an earlier PREPARE may have been in the gap.
            Event::Break(found) if is_before(&found, self.redo) => {
                self.open.retain(|_, it| it.last_lsn == 0)
            }
            Event::Break(_) => self.has_stopped = true,
        }
    }

    fn touch(&mut self, Page { file, fork, block }: Page, changer: Option<Xid>) {
        if self.page_groups.len() >= MAX_PAGE_GROUPS || self.forks.len() >= MAX_FILES {
            self.has_more_pages = true;
            return;
        }
        let number = *self.fork_numbers.entry((file, fork)).or_insert_with(|| {
            self.forks.push(TouchedFork { file, fork, needed: None });
            self.forks.len() as u32 - 1
        });
        let (group, bit) =
            (self.page_groups.entry((number, block / 64)).or_default(), 1 << (block % 64));
        if *group & bit == 0 {
            *group |= bit;
            let needed = &mut self.forks[number as usize].needed;
            *needed = changer.map(|xid| (block, xid)).max(*needed);
        }
    }

    pub fn touches(&self, file: RelFileLocator, fork: u8, block: u32) -> bool {
        let group = self
            .fork_numbers
            .get(&(file, fork))
            .and_then(|&it| self.page_groups.get(&(it, block / 64)));
        self.has_more_pages || group.is_some_and(|group| group >> (block % 64) & 1 == 1)
    }

    pub fn page_count(&self) -> u64 {
        self.page_groups.values().map(|group| u64::from(group.count_ones())).sum()
    }

    /// Each touched page, in the order of its file.
    pub fn pages(&self) -> impl Iterator<Item = (&TouchedFork, u32)> {
        let mut keys = Vec::from_iter(self.page_groups.keys().copied());
        keys.sort_unstable();
        keys.into_iter().flat_map(move |key| {
            let (fork, group) = (&self.forks[key.0 as usize], self.page_groups[&key]);
            (0..64)
                .filter(move |bit| group >> bit & 1 == 1)
                .map(move |bit| (fork, key.1 * 64 + bit))
        })
    }

    pub fn reshapes(&self, file: RelFileLocator) -> bool {
        self.reshaped_files.contains(&file) || self.reshaped_databases.contains(&file.db_oid)
    }
}
