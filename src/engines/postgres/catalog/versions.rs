//! When each version of a catalog's row was in force.
//!
//! The versions come from records, from page images and from the data directory, which may be older or
//! newer than the WAL. Each is dated by the records that wrote and ended it, or else by its xids. Where
//! neither is exact, there is a time with no version, and never one with the wrong version.

use std::cell::Cell;

use super::from_wal::WalCatalogs;
use crate::engines::postgres::heap::{DataCopy, Outcome, Tid};
use crate::engines::postgres::heap_page::{HeapTuple, Hint, Stamp};
use crate::engines::postgres::layout::{Oid, Xid, is_later};
use crate::record::Lsn;

/// A file number, and a place in that file.
pub type Place = (u32, Tid);

/// A running server's pages can have xids so far beyond its last checkpoint's.
const MAX_XIDS_SINCE_CHECKPOINT: Xid = 1 << 24;

/// Records with no hole between them.
#[derive(Debug, Clone, Copy)]
pub struct Run {
    pub first: Lsn,
    pub last: Lsn,
    /// 0 if none has an xid.
    pub highest_xid: Xid,
}

/// A transaction or subtransaction that changed a catalog.
#[derive(Debug, Clone, Copy)]
pub struct Writer {
    /// Its first and its last such change.
    pub first: Lsn,
    pub last: Lsn,
    pub end: Option<Lsn>,
    /// The server's next start, which only a prepared transaction outlives.
    pub restart: Option<Lsn>,
}

impl Writer {
    pub fn at(lsn: Lsn) -> Self {
        Self { first: lsn, last: lsn, end: None, restart: None }
    }
}

/// All that has been seen of one tuple.
#[derive(Debug, Clone)]
pub struct Sighting {
    xmin: Stamp,
    tail: Box<[u8]>,
    pub written_at: Option<Lsn>,
    /// Each transaction that deleted or replaced it, with its record. At most one committed.
    ends: Vec<(Stamp, Option<Lsn>)>,
    /// The LSNs of the first and the last page on which it was seen.
    seen: [Lsn; 2],
    pub is_from_wal: bool,
    pub is_on_disk: bool,
}

impl Sighting {
    pub fn new(tuple: &HeapTuple<'_>, lsn: Lsn) -> Self {
        Self {
            xmin: tuple.xmin,
            tail: tuple.tail.into(),
            written_at: None,
            ends: Vec::new(),
            seen: [lsn; 2],
            is_from_wal: true,
            is_on_disk: false,
        }
    }

    pub fn on_disk(tuple: &HeapTuple<'_>, lsn: Lsn) -> Self {
        Self { is_from_wal: false, ..Self::new(tuple, lsn) }
    }

    /// Takes in the same tuple, as it is on a page with this LSN.
    pub fn add(&mut self, tuple: &HeapTuple<'_>, lsn: Lsn) {
        self.seen = [self.seen[0].min(lsn), self.seen[1].max(lsn)];
        if tuple.xmin.hint != Hint::None {
            self.xmin = tuple.xmin;
        }
        if !tuple.xmax.is_void() {
            self.end(tuple.xmax, None);
        }
    }

    pub fn end(&mut self, xmax: Stamp, lsn: Option<Lsn>) {
        match self.ends.iter_mut().find(|(known, _)| known.xid == xmax.xid) {
            Some(known) if xmax.hint == Hint::None => known.1 = lsn.or(known.1),
            Some(known) => *known = (xmax, lsn.or(known.1)),
            None => self.ends.push((xmax, lsn)),
        }
    }

    pub fn tuple(&self) -> HeapTuple<'_> {
        HeapTuple { xmin: self.xmin, xmax: Stamp::NONE, tail: &self.tail }
    }
}

#[derive(Debug, Clone)]
pub struct Versioned<T> {
    pub row: T,
    pub from: Lsn,
    /// `Lsn::MAX` if it is still in force.
    pub until: Lsn,
    /// The first change to any catalog by the transaction that ended it.
    pub doomed_from: Lsn,
    pub is_committed: bool,
    pub is_from_wal: bool,
}

impl<T> Versioned<T> {
    /// Of two versions that both seem to be in force, the greater is. A page image in the WAL is
    /// better evidence than the data directory, which may be much older or newer.
    pub fn rank(&self) -> (Lsn, bool, Lsn) {
        (self.from, self.is_from_wal, self.until)
    }
}

/// A place in the WAL, from which the catalogs are looked at.
pub struct Moment {
    lsn: Lsn,
    /// What was deleted from this record on still counts.
    keeps_from: Lsn,
    /// A transaction that never committed saw its own changes all the same.
    sees_uncommitted: bool,
    /// From when and until when all that has been looked up so far holds.
    span: Cell<[Lsn; 2]>,
}

impl Moment {
    pub fn at(lsn: Lsn, sees_uncommitted: bool) -> Self {
        Self { lsn, keeps_from: lsn, sees_uncommitted, span: Cell::new([0, Lsn::MAX]) }
    }

    /// The last at which the row with these versions existed. DROP takes a table apart before it
    /// deletes the table's own row, so what that transaction deleted still counts.
    pub fn last_of<T>(versions: &[Versioned<T>]) -> Option<Self> {
        let last = versions
            .iter()
            .filter(|it| it.is_committed && it.from < it.until)
            .max_by_key(|it| it.rank())?;
        let [lsn, keeps_from] = [last.until, last.doomed_from].map(|it| it.saturating_sub(1));
        Some(Self { keeps_from, ..Self::at(lsn, false) })
    }

    pub fn span(&self) -> std::ops::Range<Lsn> {
        self.span.get()[0]..self.span.get()[1]
    }

    /// The version that is in force.
    pub fn pick<'a, T>(&self, versions: &'a [Versioned<T>]) -> Option<&'a T> {
        let visible = versions.iter().filter(|it| it.is_committed || self.sees_uncommitted);
        let [mut start, mut end] = self.span.get();
        for edge in visible.clone().flat_map(|it| [it.from, it.until]) {
            (start, end) =
                if edge <= self.lsn { (start.max(edge), end) } else { (start, end.min(edge)) };
        }
        self.span.set([start, end]);
        let in_force = visible.filter(|it| it.from <= self.lsn && it.until > self.keeps_from);
        in_force.max_by_key(|it| it.rank()).map(|it| &it.row)
    }
}

/// Dates the tuples of one database.
pub struct Dating<'a> {
    pub learned: &'a WalCatalogs,
    pub database: Oid,
    /// The directory whose catalogs are read, if its `pg_control` is sound.
    pub directory: Option<DataCopy>,
}

impl Dating<'_> {
    pub fn date<T>(&mut self, place: Place, sighting: &Sighting, row: T) -> Versioned<T> {
        let WalCatalogs { unseen_writes, unseen_ends, writers, removed, runs, .. } = self.learned;
        let (xmin, writer) = (sighting.xmin, writers.get(&sighting.xmin.xid));
        let written_at = sighting
            .written_at
            .or_else(|| unseen_writes.get(&(self.database, place, xmin.xid)).copied());
        let from = written_at.unwrap_or_else(|| {
            let [earliest, latest] =
                writer.map_or_else(|| self.gap_of(xmin), |it| [it.first, it.last]);
            // A frozen xmin may be from any epoch, but no tuple is younger than its page.
            if earliest <= sighting.seen[0] { latest } else { 0 }
        });
        let is_committed = self.is_committed(xmin);
        let mut ends = [Lsn::MAX; 2];
        for &(xmax, lsn) in &sighting.ends {
            if self.is_committed(xmax) {
                let first = writers
                    .get(&xmax.xid)
                    .map_or_else(|| self.gap_of(xmax)[0], |writer| writer.first);
                let lsn =
                    lsn.or_else(|| unseen_ends.get(&(self.database, place, xmax.xid)).copied());
                ends = ends.min([lsn.unwrap_or(first), first]);
            }
        }
        // A newer directory lacks a tuple that went in a hole.
        let redo = self
            .directory
            .as_ref()
            .filter(|_| ends[0] == Lsn::MAX && !sighting.is_on_disk)
            .map(|it| it.redo);
        let hole = runs
            .windows(2)
            .find(|pair| pair[0].last >= sighting.seen[1] && Some(pair[1].first) <= redo);
        let limits = [
            removed.get(&(self.database, place.0)).copied(),
            hole.map(|pair| pair[0].last + 1),
            (!is_committed).then(|| writer.map_or(Some(0), |it| it.end.or(it.restart))).flatten(),
        ];
        let [until, doomed_from] =
            limits.into_iter().flatten().fold(ends, |ends, it| ends.min([it; 2]));
        Versioned { row, from, until, doomed_from, is_committed, is_from_wal: sighting.is_from_wal }
    }

    fn is_committed(&mut self, stamp: Stamp) -> bool {
        match self.learned.outcomes.of(stamp, self.directory.as_mut_slice()) {
            Outcome::Committed => true,
            Outcome::Aborted => false,
            Outcome::Unknown | Outcome::Unfinished if stamp.hint == Hint::Multi => false,
            Outcome::Unknown | Outcome::Unfinished
                if self.learned.writers.contains_key(&stamp.xid) =>
            {
                false
            }
            Outcome::Unknown => true,
            // It may have committed after the directory's checkpoint, and outside this WAL.
            Outcome::Unfinished => {
                self.directory.as_ref().is_some_and(|it| !is_later(it.next_xid, stamp.xid))
            }
        }
    }

    /// For a transaction whose changes to catalogs are not in the WAL: the record after the last
    /// one before them, and the first record after them.
    fn gap_of(&self, stamp: Stamp) -> [Lsn; 2] {
        let newest =
            self.directory.as_ref().map(|it| it.next_xid.wrapping_add(MAX_XIDS_SINCE_CHECKPOINT));
        if stamp.xid < 3
            || (stamp.hint == Hint::Frozen && newest.is_none_or(|it| is_later(stamp.xid, it)))
        {
            return [0; 2];
        }
        let mut after_last = 0;
        for run in self.learned.runs.iter().filter(|run| run.highest_xid != 0) {
            if !is_later(stamp.xid, run.highest_xid) {
                return if after_last == 0 { [0; 2] } else { [after_last, run.first] };
            }
            after_last = run.last + 1;
        }
        [after_last; 2]
    }
}
