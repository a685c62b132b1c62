//! Takes the events of interleaved transactions, and hands on each transaction whole as it ends.

mod held;

use rustc_hash::FxHashMap;

use self::held::Held;
use super::spool::Spool;
use super::{Coverage, Event, Listed, Query, Rows, Start, Transaction};
use crate::error::Result;
use crate::limits;
use crate::record::{Fate, TxnId};

/// When the held rows of all transactions take more memory than this, they go to the spool.
const MAX_IN_MEMORY: usize = 4 << 20;

/// Gets a transaction's events from its `Begin` to its `End`, with no other's in between.
pub type Consumer<'a> = &'a mut (dyn FnMut(&Transaction, Event<'_>) -> Result<()> + Send);

/// What an engine feeds.
pub struct Stream<'a> {
    consumer: Consumer<'a>,
    /// The transaction whose end was foretold, and whose events therefore pass straight through.
    passing: Option<Transaction>,
    held: FxHashMap<TxnId, Held>,
    in_memory: usize,
    spool: Spool,
    coverage: Coverage,
}

impl<'a> Stream<'a> {
    /// Runs `consumer` on all that `rows` feeds, which may be more than `query` admits.
    pub fn run(rows: &dyn Rows, query: &Query, consumer: Consumer<'a>) -> Result<Listed> {
        let mut stream = Self {
            consumer,
            passing: None,
            held: FxHashMap::default(),
            in_memory: 0,
            spool: Spool::default(),
            coverage: Coverage::default(),
        };
        let findings = rows.feed(query, &mut stream)?;
        let mut left_open = Vec::from_iter(stream.held.iter().map(|(&id, it)| (it.first_lsn, id)));
        left_open.sort_unstable();
        for (lsn, id) in left_open {
            stream.release(Transaction { id, fate: Fate::Unfinished, lsn, time: None })?;
        }
        Ok(Listed {
            findings,
            coverage: Coverage { older: rows.older_changes(), ..stream.coverage },
        })
    }

    /// Takes note of a transaction that is not fed, in its turn.
    #[inline]
    pub fn pass(&mut self, transaction: &Transaction) {
        self.coverage.add(transaction);
    }

    /// Takes note that the database has no log to feed from.
    pub fn note_no_log(&mut self) {
        self.coverage.has_no_log = true;
    }

    /// Takes the next event of `txn`. It fails if the consumer does.
    #[inline]
    pub fn push(&mut self, txn: TxnId, event: Event<'_>) -> Result<()> {
        match &event {
            Event::Begin(Start::Foretold(transaction)) => self.passing = Some(*transaction),
            Event::End(transaction) => self.coverage.add(transaction),
            _ => {}
        }
        match &self.passing {
            Some(transaction) if transaction.id == txn => {
                (self.consumer)(transaction, event)?;
                self.passing.take_if(|_| matches!(event, Event::End(_)));
                Ok(())
            }
            _ => self.hold(txn, event),
        }
    }

    /// Feeds a whole transaction whose end is known, with the events that `body` pushes.
    pub fn push_whole(
        &mut self,
        transaction: Transaction,
        body: impl FnOnce(&mut dyn FnMut(Event<'_>) -> Result<()>) -> Result<()>,
    ) -> Result<()> {
        self.push(transaction.id, Event::Begin(Start::Foretold(transaction)))?;
        body(&mut |event| self.push(transaction.id, event))?;
        self.push(transaction.id, Event::End(transaction))
    }

    fn hold(&mut self, txn: TxnId, event: Event<'_>) -> Result<()> {
        if let Event::End(transaction) = event {
            return self.release(transaction);
        }
        limits::OPEN_TRANSACTIONS.check(self.held.len() as u64)?;
        self.in_memory += self.held.entry(txn).or_default().add(event)?;
        if self.in_memory > MAX_IN_MEMORY {
            self.held.values_mut().try_for_each(|held| held.move_to(&mut self.spool))?;
            self.in_memory = 0;
        }
        Ok(())
    }

    fn release(&mut self, transaction: Transaction) -> Result<()> {
        let held = self.held.remove(&transaction.id).unwrap_or_default();
        self.in_memory -= held.in_memory();
        (self.consumer)(&transaction, Event::Begin(Start::Foretold(transaction)))?;
        held.replay(&self.spool, &mut |event| (self.consumer)(&transaction, event))?;
        if self.held.is_empty() {
            self.spool.clear();
        }
        (self.consumer)(&transaction, Event::End(transaction))
    }
}
