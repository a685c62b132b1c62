//! Each transaction's fate, told as it ends, so that only the open ones take memory.

use std::collections::BTreeMap;

use rustc_hash::FxHashMap;

use crate::error::Result;
use crate::format::Log;
use crate::limits;
use crate::record::{Body, Entry, Link, Lsn, Record, Time, TxnId, TxnSet};

#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub enum Fate {
    Committed,
    Aborted,
    Unfinished,
    /// It has no COMMIT or ABORT, and damage may have destroyed one.
    Unknown,
}

impl Fate {
    pub const ALL: [Self; 4] = [Self::Committed, Self::Aborted, Self::Unfinished, Self::Unknown];

    pub fn name(self) -> &'static str {
        match self {
            Self::Committed => "committed",
            Self::Aborted => "aborted",
            Self::Unfinished => "unfinished",
            Self::Unknown => "unknown",
        }
    }
}

/// What the log holds of one transaction.
#[derive(Debug, Clone)]
pub struct Story<'a> {
    pub txn: TxnId,
    pub fate: Fate,
    pub first_lsn: Lsn,
    pub last_lsn: Lsn,
    pub has_start: bool,
    /// Damage destroyed one of its records, or may have.
    pub is_damaged: bool,
    pub updates: u64,
    pub bytes: u64,
    pub started: Option<Time>,
    pub ended: Option<Time>,
    /// How many of its pages each table or index owns.
    pub owners: BTreeMap<&'a str, u64>,
}

pub struct Fates<'a> {
    /// The log, if pages are to be counted by owner.
    owners: Option<&'a dyn Log>,
    open: FxHashMap<TxnId, Story<'a>>,
    finished: TxnSet,
    /// The newest LSN that damage has cost.
    lost: Lsn,
}

impl<'a> Fates<'a> {
    pub fn new(owners: Option<&'a dyn Log>) -> Self {
        Self { owners, open: FxHashMap::default(), finished: TxnSet::default(), lost: 0 }
    }

    /// Takes the next entry, and gives the transaction that it ends.
    #[inline]
    pub fn visit(&mut self, entry: &Entry<'_>) -> Result<Option<Story<'a>>> {
        let record = match entry {
            Entry::Record(record) => record,
            Entry::Damage(_) => {
                self.lost = self.lost.max(entry.lsns().1);
                return Ok(None);
            }
        };
        if let Body::Checkpoint(active) | Body::CheckpointStart(active) = record.body {
            active.iter().try_for_each(|active| self.story(active.txn, record).map(drop))?;
        }
        let Some(txn) = record.body.txn().filter(|_| !matches!(record.body, Body::End(_))) else {
            return Ok(None);
        };
        let (lost, owners) = (self.lost, self.owners);
        let Some(story) = self.story(txn, record)? else { return Ok(None) };
        let known =
            if story.first_lsn == record.lsn && !story.has_start { 0 } else { story.last_lsn };
        story.is_damaged |= known < lost
            && match record.link {
                Link::Unknown => true,
                link => link
                    .target(record.lsn)
                    .is_some_and(|previous| (known + 1..=lost).contains(&previous)),
            };
        story.last_lsn = record.lsn;
        match record.body {
            Body::Update(update) => {
                story.updates += 1;
                story.bytes += u64::from(update.length);
                if let Some(owner) = owners.and_then(|log| log.owner(update.offset)) {
                    *story.owners.entry(owner).or_default() += 1;
                }
            }
            Body::Commit(_) | Body::Abort(_) => {
                story.fate = if matches!(record.body, Body::Commit(_)) {
                    Fate::Committed
                } else {
                    Fate::Aborted
                };
                story.ended = record.time;
                self.finished.insert(txn);
                return Ok(self.open.remove(&txn));
            }
            _ => {}
        }
        Ok(None)
    }

    /// The transaction, which `record` opens if it is new; nothing if it has ended.
    #[inline]
    fn story(&mut self, txn: TxnId, record: &Record<'_>) -> Result<Option<&mut Story<'a>>> {
        if !self.open.contains_key(&txn) {
            if self.finished.contains(txn) {
                return Ok(None);
            }
            limits::OPEN_TRANSACTIONS.check(self.open.len() as u64 + 1)?;
        }
        let has_start = matches!(record.body, Body::Start(_));
        Ok(Some(self.open.entry(txn).or_insert_with(|| Story {
            txn,
            fate: Fate::Unfinished,
            first_lsn: record.lsn,
            last_lsn: record.lsn,
            has_start,
            is_damaged: false,
            updates: 0,
            bytes: 0,
            started: record.time.filter(|_| has_start),
            ended: None,
            owners: BTreeMap::new(),
        })))
    }

    /// Those that have not ended, in order of first record.
    pub fn finish(self) -> Vec<Story<'a>> {
        let mut stories: Vec<_> = self.open.into_values().collect();
        stories.sort_unstable_by_key(|story| (story.first_lsn, story.txn));
        for story in stories.iter_mut().filter(|story| story.last_lsn < self.lost) {
            (story.fate, story.is_damaged) = (Fate::Unknown, true);
        }
        stories
    }
}
