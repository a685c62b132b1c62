//! Where each transaction and checkpoint begins and ends, in bounded memory.
//!
//! One pass over the log remembers only the long spans. A short one is found again whenever it is
//! on screen, by reading a little to either side.

use std::ops::RangeInclusive;

use rustc_hash::{FxHashMap, FxHashSet};

use crate::error::Result;
use crate::format::{Images, Log, Scan};
use crate::record::{Body, Entry, Lsn, Record, TxnId};
use crate::report::info::fates::{Fate, Fates, Story};

/// What a span is the span of.
#[derive(Debug, Clone, Copy, PartialEq, Eq, Hash, PartialOrd, Ord)]
pub enum Subject {
    Txn(TxnId),
    Checkpoint,
}

#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub struct Span {
    pub subject: Subject,
    pub first: Lsn,
    /// The record that ends it, or its newest if none does.
    pub last: Lsn,
    pub updates: u64,
    /// `None` if it ends in a part of the log not read yet. A complete checkpoint counts as committed.
    pub fate: Option<Fate>,
    /// Whether `first` is its START.
    pub has_start: bool,
    /// Damage destroyed one of its records, or may have.
    pub is_damaged: bool,
}

impl Span {
    fn of_checkpoint(first: Lsn, last: Lsn, fate: Fate) -> Self {
        let (subject, fate) = (Subject::Checkpoint, Some(fate));
        Self { subject, first, last, updates: 0, fate, has_start: true, is_damaged: false }
    }

    /// The last LSN at which it is open.
    pub fn end(&self) -> Lsn {
        match (self.subject, self.fate) {
            (Subject::Txn(_), Some(Fate::Unfinished | Fate::Unknown)) | (_, None) => Lsn::MAX,
            _ => self.last,
        }
    }

    /// What it would be in a log that ended at `crash`.
    pub fn cut_at(self, crash: Lsn) -> Option<Self> {
        let is_cut = self.last > crash || self.fate.is_none();
        let cut = Self { last: self.last.min(crash), fate: Some(Fate::Unfinished), ..self };
        (self.first <= crash).then_some(if is_cut { cut } else { self })
    }

    pub fn overlaps(&self, lsns: &RangeInclusive<Lsn>) -> bool {
        self.first <= *lsns.end() && *lsns.start() <= self.end()
    }
}

impl From<Story<'_>> for Span {
    #[inline]
    fn from(story: Story<'_>) -> Self {
        let Story { txn, first_lsn: first, last_lsn: last, updates, has_start, is_damaged, .. } =
            story;
        Self {
            subject: Subject::Txn(txn),
            first,
            last,
            updates,
            fate: Some(story.fate),
            has_start,
            is_damaged,
        }
    }
}

/// Follows entries in order, and tells when a span ends.
struct Tracker {
    transactions: Fates<'static>,
    checkpoint: Option<Lsn>,
}

impl Tracker {
    fn new() -> Self {
        Self { transactions: Fates::new(None), checkpoint: None }
    }

    #[inline(always)]
    fn see(&mut self, entry: Entry<'_>) -> Result<Option<Span>> {
        // A span begins at a record of its own, so a checkpoint's list opens none.
        Ok(match entry {
            Entry::Record(Record { lsn, body: Body::CheckpointStart(_), .. }) => self
                .checkpoint
                .replace(lsn)
                .map(|first| Span::of_checkpoint(first, lsn - 1, Fate::Unfinished)),
            Entry::Record(Record { lsn, body: Body::CheckpointEnd, .. }) => {
                self.checkpoint.take().map(|first| Span::of_checkpoint(first, lsn, Fate::Committed))
            }
            Entry::Record(Record { body: Body::Checkpoint(_), .. }) => None,
            _ => self.transactions.visit(&entry)?.map(Span::from),
        })
    }

    fn still_open(self, last_lsn: Lsn) -> impl Iterator<Item = Span> {
        let checkpoint =
            self.checkpoint.map(|first| Span::of_checkpoint(first, last_lsn, Fate::Unfinished));
        self.transactions.finish().into_iter().map(Span::from).chain(checkpoint)
    }
}

/// What one pass over the whole log remembers.
#[derive(Debug, Default)]
pub struct Index {
    /// Every span that is unfinished or longer than `reach`, in order of first LSN.
    long: Vec<Span>,
    reach: u64,
    /// The first LSNs of the transactions that have no START, in order.
    pub startless: Vec<Lsn>,
    /// The first LSNs of the transactions with neither COMMIT nor ABORT, in order.
    pub unfinished: Vec<Lsn>,
    pub committed: u64,
    pub aborted: u64,
}

impl Index {
    const FIRST_REACH: u64 = 1024;
    /// The most finished spans kept: past it, only the longer ones are.
    const CAPACITY: usize = 100_000;

    pub fn build(log: &dyn Log) -> Result<Self> {
        let (mut index, mut tracker) =
            (Self { reach: Self::FIRST_REACH, ..Self::default() }, Tracker::new());
        Scan::new(log).images(Images::Optional).for_each(|entry| {
            if let Some(span) = tracker.see(entry)? {
                index.count(&span);
                index.keep_if_long(span);
            }
            Ok(())
        })?;
        for span in tracker.still_open(log.info().last_lsn) {
            index.count(&span);
            index.long.push(span);
        }
        index.long.sort_unstable_by_key(|span| span.first);
        index.startless.sort_unstable();
        index.unfinished.sort_unstable();
        Ok(index)
    }

    #[inline]
    fn count(&mut self, span: &Span) {
        match (span.subject, span.fate) {
            (Subject::Checkpoint, _) => return,
            (_, Some(Fate::Committed)) => self.committed += 1,
            (_, Some(Fate::Aborted)) => self.aborted += 1,
            _ => self.unfinished.push(span.first),
        }
        if !span.has_start && self.startless.len() < Self::CAPACITY {
            self.startless.push(span.first);
        }
    }

    #[inline]
    fn keep_if_long(&mut self, span: Span) {
        if span.last - span.first > self.reach {
            self.long.push(span);
            while self.long.len() > Self::CAPACITY {
                self.reach *= 2;
                self.long.retain(|span| span.last - span.first > self.reach);
            }
        }
    }
}

/// The spans open anywhere in `lsns`: all those of the `shown` subjects, and as many others as a
/// gutter could draw. Until there is an `index`, one that ends far away has no fate.
pub fn survey(
    log: &dyn Log,
    index: Option<&Index>,
    lsns: RangeInclusive<Lsn>,
    shown: &FxHashSet<Subject>,
) -> Result<Vec<Span>> {
    const OTHERS: usize = 64;
    let reach = index.map_or(Index::FIRST_REACH, |index| index.reach);
    let (from, to) = (lsns.start().saturating_sub(reach), lsns.end().saturating_add(reach));
    let (mut spans, mut others) = (Vec::new(), 0);
    let mut keep = |span: Span| {
        let is_other = span.subject != Subject::Checkpoint && !shown.contains(&span.subject);
        // An END comes after its transaction's span.
        let is_near = span.overlaps(&lsns) || (!is_other && span.first <= *lsns.end());
        if is_near && (!is_other || others < OTHERS) {
            others += usize::from(is_other);
            spans.push(span);
        }
    };

    let long = index.map_or(&[][..], |index| &index.long);
    let mut indexed = FxHashMap::<Subject, Vec<&Span>>::default();
    for span in long.iter().filter(|span| span.overlaps(&(from..=to))) {
        // Of a finished span, the scan below may see the tail and take it for a whole one.
        if span.end() < Lsn::MAX {
            indexed.entry(span.subject).or_default().push(span);
        }
        keep(*span);
    }
    let mut tracker = Tracker::new();
    Scan::new(log).from(from).to(to).images(Images::Optional).threads(1).for_each(|entry| {
        if let Some(span) = tracker.see(entry)? {
            let mut twins = indexed.get(&span.subject).into_iter().flatten();
            if !twins.any(|twin| twin.last == span.last) {
                keep(span);
            }
        }
        Ok(())
    })?;
    if index.is_none() {
        let last_lsn = log.info().last_lsn;
        for span in tracker.still_open(last_lsn) {
            let is_certain = span.has_start && to >= last_lsn;
            keep(Span { fate: span.fate.filter(|_| is_certain), ..span });
        }
    }
    spans.sort_unstable_by_key(|span| span.first);
    Ok(spans)
}
