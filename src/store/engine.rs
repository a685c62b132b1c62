//! The store's state, and the reads, writes and resizes of its transactions.

use std::collections::BTreeMap;
use std::ops::Range;
use std::sync::Arc;

use rangemap::{RangeMap, RangeSet};

use super::checkpoint::{Checkpoints, Place};
use super::deferred::Deferred;
use super::files::Files;
use super::options::Options;
use super::pool::Pool;
use crate::disk::Disk;
use crate::error::{Error, ErrorKind, Result};
use crate::format::native::Writer;
use crate::limits;
use crate::record::{Body, Lsn, Method, Resize, Time, TxnId, Update};

/// Longer writes become several records, each short enough for `repair` to mend a bit in it.
const LONGEST_IMAGE: usize = 256 << 10;

/// Stands for a transaction, which has no number in the log until it first changes something.
#[derive(Debug, Clone, Copy, PartialEq, Eq, PartialOrd, Ord)]
pub struct Ticket(u64);

#[derive(Default)]
pub struct Txn {
    /// Its number, and where its START stands.
    pub start: Option<(TxnId, Place)>,
    /// The bytes that no other transaction may touch. A resize claims all from the shorter length on.
    pub claims: RangeSet<u64>,
    /// The data file's length as it has made it.
    pub size: Option<u64>,
    pub deferred: Deferred,
}

pub struct Engine {
    pub disk: Arc<dyn Disk>,
    pub method: Method,
    pub options: Options,
    pub log: Writer,
    pub pool: Pool,
    pub committed_size: u64,
    pub txns: BTreeMap<Ticket, Txn>,
    pub owners: RangeMap<u64, Ticket>,
    pub checkpoints: Checkpoints,
    /// Dropped transactions, to be rolled back by the next call that can report a failure.
    pub abandoned: Vec<Ticket>,
    tickets_issued: u64,
    failure: Option<String>,
}

impl Engine {
    pub fn new(disk: Arc<dyn Disk>, files: Files, options: Options) -> Result<Self> {
        let pool = Pool::new(files.data, options.page_size, options.pool_size)?;
        Ok(Self {
            disk,
            method: files.method,
            options,
            checkpoints: Checkpoints::new(&files.log),
            log: files.log,
            committed_size: pool.size(),
            pool,
            txns: BTreeMap::new(),
            owners: RangeMap::new(),
            abandoned: Vec::new(),
            tickets_issued: 0,
            failure: None,
        })
    }

    /// Comes first in every call: refuses after a failure, and rolls back dropped transactions.
    pub fn enter(&mut self) -> Result<()> {
        if let Some(failure) = &self.failure {
            return Err(poisoned(failure));
        }
        while let Some(ticket) = self.abandoned.pop() {
            self.abort(ticket)?;
        }
        Ok(())
    }

    /// Runs work that, if it fails, leaves memory and files in a state that only recovery can sort out.
    pub fn guarded<T>(&mut self, work: impl FnOnce(&mut Self) -> Result<T>) -> Result<T> {
        work(self).map_err(|error| {
            self.failure.get_or_insert_with(|| error.message().to_owned());
            error.with_advice(REOPEN)
        })
    }

    pub fn begin(&mut self) -> Ticket {
        self.tickets_issued += 1;
        let ticket = Ticket(self.tickets_issued);
        self.txns.insert(ticket, Txn::default());
        ticket
    }

    pub fn txn(&mut self, ticket: Ticket) -> &mut Txn {
        self.txns.entry(ticket).or_default()
    }

    pub fn id(&self, ticket: Ticket) -> Option<TxnId> {
        Some(self.txns.get(&ticket)?.start?.0)
    }

    pub fn size(&self, ticket: Ticket) -> u64 {
        self.txns.get(&ticket).and_then(|txn| txn.size).unwrap_or(self.committed_size)
    }

    pub fn append(&mut self, body: &Body<'_>) -> Result<Lsn> {
        let time = (!matches!(body, Body::Update(_) | Body::Resize(_))).then(Time::now);
        let lsn = self.log.append(body, time)?;
        if self.log.buffered() >= self.options.log_buffer_size {
            self.log.write_out()?;
        }
        Ok(lsn)
    }

    pub fn start(&mut self, ticket: Ticket, id: TxnId) -> Result<TxnId> {
        let place = self.place();
        self.append(&Body::Start(id))?;
        self.txn(ticket).start = Some((id, place));
        Ok(id)
    }

    /// Readies the log for a change by `ticket`. Upkeep comes here, and not after a commit, so
    /// that its failure is never taken for the commit's.
    fn prepare_change(&mut self, ticket: Ticket) -> Result<TxnId> {
        self.keep_up()?;
        let next = TxnId(self.log.next_txn_number());
        self.id(ticket).map_or_else(|| self.start(ticket, next), Ok)
    }

    /// Another transaction that has claimed some of `range`, and which part.
    pub fn rival(&self, ticket: Ticket, range: &Range<u64>) -> Option<(Ticket, Range<u64>)> {
        let (held, owner) = self.owners.overlapping(range).find(|(_, owner)| **owner != ticket)?;
        Some((*owner, held.start.max(range.start)..held.end.min(range.end)))
    }

    fn refuse_conflict(&self, ticket: Ticket, range: &Range<u64>) -> Result<()> {
        let Some((owner, shared)) = self.rival(ticket, range) else { return Ok(()) };
        let owner = self.id(owner).map_or("another transaction".into(), |id| format!("T{}", id.0));
        let held = match shared.end {
            u64::MAX => "the data file's length".to_owned(),
            end => format!("bytes {} to {}", shared.start, end - 1),
        };
        Err(Error::new(
            ErrorKind::Conflict,
            format!("{owner} is still active and holds {held}"),
            "Nothing was changed. Abort this transaction, and try it again once that one has ended.",
        ))
    }

    /// The range of `len` bytes at `offset`, if `ticket` may use it.
    fn admit(&self, ticket: Ticket, offset: u64, len: usize) -> Result<Range<u64>> {
        let (range, size) = (offset..offset.saturating_add(len as u64), self.size(ticket));
        if range.end > size {
            return Err(Error::new(
                ErrorKind::Usage,
                format!("{len} bytes at offset {offset} reach past the data file's end, at {size}"),
                "Check the offset, or resize the file first.",
            ));
        }
        if !range.is_empty() {
            self.refuse_conflict(ticket, &range)?;
        }
        Ok(range)
    }

    fn claim(&mut self, ticket: Ticket, range: Range<u64>) -> Result<()> {
        if self.txn(ticket).claims.is_empty() {
            limits::OPEN_TRANSACTIONS.check(self.txns.len() as u64)?;
        }
        if !range.is_empty() {
            self.owners.insert(range.clone(), ticket);
            self.txn(ticket).claims.insert(range);
        }
        Ok(())
    }

    pub fn read(&self, ticket: Ticket, offset: u64, buffer: &mut [u8]) -> Result<()> {
        self.admit(ticket, offset, buffer.len())?;
        self.pool.read(offset, buffer)?;
        self.txns.get(&ticket).inspect(|txn| txn.deferred.overlay(offset, buffer));
        Ok(())
    }

    pub fn read_for_update(
        &mut self,
        ticket: Ticket,
        offset: u64,
        buffer: &mut [u8],
    ) -> Result<()> {
        self.read(ticket, offset, buffer)?;
        self.claim(ticket, offset..offset + buffer.len() as u64)
    }

    pub fn write(&mut self, ticket: Ticket, offset: u64, bytes: &[u8]) -> Result<()> {
        let range = self.admit(ticket, offset, bytes.len())?;
        self.claim(ticket, range.clone())?;
        let mut pieces = range.step_by(LONGEST_IMAGE).zip(bytes.chunks(LONGEST_IMAGE));
        self.guarded(|engine| pieces.try_for_each(|(at, piece)| engine.update(ticket, at, piece)))
    }

    fn update(&mut self, ticket: Ticket, offset: u64, new: &[u8]) -> Result<()> {
        let id = self.prepare_change(ticket)?;
        if !self.method.undoes() {
            self.append(&Body::Update(Update::new(id, offset, None, Some(new))))?;
            self.txn(ticket).deferred.write(offset, new);
            return Ok(());
        }
        let mut old = vec![0; new.len()];
        self.pool.read(offset, &mut old)?;
        let after = self.method.redoes().then_some(new);
        let lsn = self.append(&Body::Update(Update::new(id, offset, Some(&old), after)))?;
        self.pool.write(offset, new, lsn, &mut self.log)
    }

    pub fn resize(&mut self, ticket: Ticket, new_length: u64) -> Result<()> {
        limits::DATA_LENGTH.check(new_length)?;
        let old_length = self.size(ticket);
        let affected = old_length.min(new_length)..u64::MAX;
        self.refuse_conflict(ticket, &affected)?;
        self.claim(ticket, affected)?;
        if new_length == old_length {
            return Ok(());
        }
        self.guarded(|engine| {
            let txn = engine.prepare_change(ticket)?;
            let resize = Body::Resize(Resize { txn, old_length, new_length });
            if engine.method.undoes() {
                engine.log_cut_bytes(txn, new_length..old_length)?;
                let lsn = engine.append(&resize)?;
                engine.pool.resize(new_length, lsn);
            } else {
                engine.append(&resize)?;
                engine.txn(ticket).deferred.resize(new_length);
            }
            engine.txn(ticket).size = Some(new_length);
            Ok(())
        })
    }

    /// Undoing a resize brings back only zeros, so all else that it cuts is logged as zeroed first.
    fn log_cut_bytes(&mut self, txn: TxnId, cut: Range<u64>) -> Result<()> {
        for offset in cut.clone().step_by(LONGEST_IMAGE) {
            let zeros = vec![0; (cut.end - offset).min(LONGEST_IMAGE as u64) as usize];
            let mut old = zeros.clone();
            self.pool.read(offset, &mut old)?;
            if old != zeros {
                let after = self.method.redoes().then_some(&zeros[..]);
                self.append(&Body::Update(Update::new(txn, offset, Some(&old), after)))?;
            }
        }
        Ok(())
    }
}

const REOPEN: &str = "Remove the cause, drop the store and open it again: that recovers it.";

pub fn poisoned(failure: &str) -> Error {
    let message = format!("the store has stopped after an earlier failure ({failure})");
    Error::new(ErrorKind::Poisoned, message, REOPEN)
}
