//! Where each transaction and checkpoint begins and ends, in bounded memory.
//!
//! One pass over the log remembers only the long spans. A short one is found again whenever it is
//! on screen, by reading a little to either side.

use std::ops::RangeInclusive;

use rustc_hash::{FxHashMap, FxHashSet};

use crate::error::Result;
use crate::format::{Images, Log, Scan, Slot};
use crate::record::{Lsn, TxnId};
use crate::recovery::analysis::{Checkpoint, Fate, Observer, Tracker, Txn};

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

impl Span {
    /// `None` for a transaction that only a checkpoint mentions: a span begins at a record of its own.
    #[inline]
    fn of_txn(txn: &Txn) -> Option<Self> {
        (txn.first_record != 0).then_some(Self {
            subject: Subject::Txn(txn.id),
            first: txn.first_record,
            last: txn.last_lsn,
            updates: txn.updates,
            fate: Some(txn.fate),
            has_start: txn.has_start,
            is_damaged: txn.is_damaged,
        })
    }
}

/// Turns what the tracker learns into spans.
struct SpanFinder<F> {
    on_closed: F,
    open_checkpoint: Option<Lsn>,
    /// The spans that no record of their own closes.
    unclosed: Vec<Span>,
}

impl<F: FnMut(Span)> Observer for SpanFinder<F> {
    #[inline(always)]
    fn on_outcome(&mut self, txn: &Txn, record: &Slot) {
        match Span::of_txn(txn) {
            Some(span) if span.last == record.lsn => (self.on_closed)(span),
            span => self.unclosed.extend(span),
        }
    }

    fn on_checkpoint_start(&mut self, lsn: Lsn) {
        if let Some(abandoned) = self.open_checkpoint.replace(lsn) {
            (self.on_closed)(Span::of_checkpoint(abandoned, lsn - 1, Fate::Unfinished));
        }
    }

    fn on_checkpoint(&mut self, Checkpoint { lsn, end_lsn, .. }: Checkpoint) {
        if self.open_checkpoint.take_if(|open| *open == lsn).is_some() {
            (self.on_closed)(Span::of_checkpoint(lsn, end_lsn, Fate::Committed));
        }
    }
}

/// Gives `on_closed` each span that closes in `scan`, which begins at `first`. Returns the others.
fn find_spans(
    log: &dyn Log,
    first: Lsn,
    scan: Scan<'_>,
    on_closed: impl FnMut(Span) + Send,
) -> Result<Vec<Span>> {
    let finder = SpanFinder { on_closed, open_checkpoint: None, unclosed: Vec::new() };
    let mut tracker = Tracker::new(log, first, finder);
    scan.from(first).images(Images::Optional).for_each_chunk(|entries| tracker.visit(&entries))?;
    let (tracked, SpanFinder { open_checkpoint, mut unclosed, .. }) = tracker.finish();
    unclosed.extend(tracked.unfinished.iter().filter_map(Span::of_txn));
    let last = log.info().last_lsn;
    unclosed.extend(open_checkpoint.map(|lsn| Span::of_checkpoint(lsn, last, Fate::Unfinished)));
    Ok(unclosed)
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
        let mut index = Self { reach: Self::FIRST_REACH, ..Self::default() };
        let unclosed = find_spans(log, 0, Scan::new(log), |span| {
            index.count(&span);
            index.keep_if_long(span);
        })?;
        for span in unclosed {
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
    let unclosed = find_spans(log, from, Scan::new(log).to(to).threads(1), |span| {
        let mut twins = indexed.get(&span.subject).into_iter().flatten();
        if !twins.any(|twin| twin.last == span.last) {
            keep(span);
        }
    })?;
    if index.is_none() {
        let last_lsn = log.info().last_lsn;
        for span in unclosed {
            let is_certain = span.has_start && to >= last_lsn;
            keep(Span { fate: span.fate.filter(|_| is_certain), ..span });
        }
    }
    spans.sort_unstable_by_key(|span| span.first);
    Ok(spans)
}
