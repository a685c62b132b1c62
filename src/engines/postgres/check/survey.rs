//! One pass over every record, on several threads.

use std::collections::BTreeMap;

use crate::engines::postgres::body::RecordBody;
use crate::engines::postgres::layout::{Timestamp, Xid, is_later};
use crate::engines::postgres::managers::{TRANSACTION, XLOG};
use crate::engines::postgres::record::WalRecord;
use crate::engines::postgres::wal::{Break, Item, Wal};
use crate::error::Result;
use crate::logs::go_on_if;
use crate::record::Lsn;

/// Past this many, further breaks are taken for part of the last one.
const MAX_BREAKS: usize = 20_000;

/// What lies between two breaks.
#[derive(Debug, Clone, Copy, Default)]
pub struct Run {
    pub records: u64,
    pub commits: u64,
    /// The times of the first and the latest commit.
    pub commit_times: Option<(Timestamp, Timestamp)>,
    /// The highest xid that any record names.
    pub newest_xid: Option<Xid>,
    /// The last checkpoint's time, and that of the first commit after it.
    pub checkpoint: Option<(Timestamp, Option<Timestamp>)>,
    pub ends_in_shutdown: bool,
}

impl Run {
    #[inline(always)]
    fn add(&mut self, record: &WalRecord<'_>) {
        self.records += 1;
        self.ends_in_shutdown = false;
        self.see(record.header.xid);
        if matches!(record.header.manager, TRANSACTION | XLOG) {
            self.add_body(record);
        }
    }

    #[inline(always)]
    fn see(&mut self, xid: Xid) {
        if xid != 0 && self.newest_xid.is_none_or(|newest| is_later(xid, newest)) {
            self.newest_xid = Some(xid);
        }
    }

    #[inline]
    fn add_body(&mut self, record: &WalRecord<'_>) {
        match record.body() {
            RecordBody::XactEnd(end) => {
                end.subxacts.iter().for_each(|xid| self.see(xid));
                if end.is_commit {
                    self.add_commits(1, (end.xact_time, end.xact_time));
                }
            }
            RecordBody::XactPrepare { subxacts: xids, .. }
            | RecordBody::XactAssignment { xsub: xids, .. } => {
                xids.iter().for_each(|xid| self.see(xid))
            }
            RecordBody::CheckpointShutdown(it) => {
                (self.checkpoint, self.ends_in_shutdown) = (Some((it.time, None)), true);
            }
            RecordBody::CheckpointOnline(it) => self.checkpoint = Some((it.time, None)),
            _ => {}
        }
    }

    #[inline]
    fn add_commits(&mut self, count: u64, (first, latest): (Timestamp, Timestamp)) {
        self.commits += count;
        let times = self.commit_times.get_or_insert((first, latest));
        times.1 = times.1.max(latest);
        if let Some((_, next_commit)) = &mut self.checkpoint {
            next_commit.get_or_insert(first);
        }
    }

    pub fn append(&mut self, later: &Self) {
        self.records += later.records;
        later.commit_times.inspect(|&times| self.add_commits(later.commits, times));
        later.newest_xid.inspect(|&xid| self.see(xid));
        self.checkpoint = later.checkpoint.or(self.checkpoint);
        if later.records > 0 {
            self.ends_in_shutdown = later.ends_in_shutdown;
        }
    }
}

/// The WAL as runs of sound records, each with the break that ends it. There is at least one.
pub struct Survey {
    pub runs: Vec<(Run, Break)>,
    /// How many records lie before the place from which the runs count.
    pub earlier_records: u64,
    /// The start of each backup that ends in the runs, with the LSN of its last record.
    pub ended_backups: BTreeMap<Lsn, Lsn>,
}

#[derive(Default)]
struct Part {
    ended: Vec<(Run, Break)>,
    open: Run,
    earlier_records: u64,
    ended_backups: Vec<(Lsn, Lsn)>,
}

impl Survey {
    /// Reads from about `from`. The runs take in only the records from `count_from` on.
    pub fn of(wal: &Wal, from: Lsn, count_from: Lsn) -> Result<Self> {
        Self::with(wal, from, count_from, |(): &mut (), _| {}, drop)
    }

    /// In the same pass, `gather` sums up each chunk in its own way, and `consume` takes those in order.
    pub fn with<S: Default + Send>(
        wal: &Wal,
        from: Lsn,
        count_from: Lsn,
        gather: impl Fn(&mut S, &Item<'_>) + Sync,
        mut consume: impl FnMut(S) + Send,
    ) -> Result<Self> {
        let (mut survey, mut open) = (
            Self { runs: Vec::new(), earlier_records: 0, ended_backups: BTreeMap::new() },
            Run::default(),
        );
        wal.summarise(
            from..Lsn::MAX,
            #[inline(always)]
            |(part, other): &mut (Part, S), item| {
                gather(other, &item);
                match item {
                    Item::Record(record) if record.lsn < count_from => part.earlier_records += 1,
                    Item::Record(record) => {
                        part.open.add(&record);
                        if record.header.manager == XLOG
                            && let RecordBody::BackupEnd(start) = record.body()
                        {
                            part.ended_backups.push((start, record.lsn));
                        }
                    }
                    Item::Break(found) => part.ended.push((std::mem::take(&mut part.open), found)),
                }
            },
            |(part, other)| {
                consume(other);
                survey.ended_backups.extend(part.ended_backups);
                survey.earlier_records += part.earlier_records;
                for (run, found) in part.ended {
                    open.append(&run);
                    let is_first_to_count =
                        || survey.runs.last().is_none_or(|it| it.1.lsn < count_from);
                    if survey.runs.len() < MAX_BREAKS
                        || found.resume.is_none()
                        || (found.lsn >= count_from && is_first_to_count())
                    {
                        survey.runs.push((std::mem::take(&mut open), found));
                    }
                }
                open.append(&part.open);
                go_on_if(true)
            },
        )?;
        // A running server may have written on since the WAL was opened.
        if survey.runs.last().is_none_or(|last| last.1.resume.is_some()) {
            survey.runs.push((open, wal.end()?));
        }
        Ok(survey)
    }

    pub fn records(&self) -> u64 {
        self.earlier_records + self.runs.iter().map(|(run, _)| run.records).sum::<u64>()
    }

    /// The runs from number `first` on, as one.
    pub fn runs_from(&self, first: usize) -> Run {
        let mut all = Run::default();
        self.runs.iter().skip(first).for_each(|(run, _)| all.append(run));
        all
    }
}
