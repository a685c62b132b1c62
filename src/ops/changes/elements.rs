//! The changes in a log of elements. Each element is a table with one row and one column.

use std::collections::BTreeMap;
use std::sync::Arc;

use rustc_hash::FxHashMap;
use xxhash_rust::xxh3::xxh3_128;

use crate::advice::FixedAdvice;
use crate::error::Result;
use crate::limits;
use crate::logs::analysis::{Fate, Observer, Tracker, Txn};
use crate::logs::{Log, Scan, Slot, go_on_if};
use crate::record::codes::BEFORE_THE_LOG;
use crate::record::{self, Body, Catalog, Entry, Finding, Record, Time, TxnId, Update};
use crate::rows::{
    Column, Event, Gap, Op, Query, Row, RowChange, Rows, Stream, Table, Transaction, Value,
};

/// What holding one change costs beyond its images.
const OVERHEAD: u64 = 100;
const HASH_LEN: usize = 16;

pub struct ElementChanges<'a>(pub &'a dyn Log);

/// The first old value and the last new one. Where only counts are wanted, a hash stands for each.
struct NetChange {
    before: Option<Box<[u8]>>,
    after: Option<Box<[u8]>>,
    /// The value that a compensation record has put back since the last update.
    restored: Option<Box<[u8]>>,
}

impl NetChange {
    fn size(&self) -> u64 {
        let images = self.before.iter().chain(&self.after).chain(&self.restored);
        OVERHEAD + images.map(|it| it.len() as u64).sum::<u64>()
    }
}

/// The changes of the open transactions, each by the offset and length of its element.
#[derive(Default)]
struct OpenChanges {
    by_txn: FxHashMap<TxnId, BTreeMap<(u64, u32), NetChange>>,
    size: u64,
}

impl OpenChanges {
    fn add(&mut self, update: &Update<'_>, record: &Record<'_>, with_values: bool) -> Result<()> {
        let keep = |image: &[u8]| match with_values || image.len() <= HASH_LEN {
            true => image.into(),
            false => xxh3_128(image).to_le_bytes().into(),
        };
        let changes = self.by_txn.entry(update.txn).or_default();
        let change = changes.entry((update.offset, update.length)).or_insert_with(|| {
            let before = update.before.map(keep);
            let change = NetChange { before, after: None, restored: None };
            self.size += change.size();
            change
        });
        self.size -= change.size();
        if matches!(record.body, Body::Compensation(_)) {
            change.restored = update.after.map(keep);
        } else {
            (change.after, change.restored) = (update.after.map(keep), None);
        }
        self.size += change.size();
        limits::OPEN_CHANGES.check(self.size)
    }

    fn take(&mut self, txn: TxnId) -> BTreeMap<(u64, u32), NetChange> {
        let changes = self.by_txn.remove(&txn).unwrap_or_default();
        self.size -= changes.values().map(NetChange::size).sum::<u64>();
        changes
    }
}

/// The transactions that ended in one chunk.
#[derive(Default)]
struct Ended(Vec<(Txn, Option<Time>)>);

impl Observer for Ended {
    fn on_outcome(&mut self, txn: &Txn, record: &Slot) {
        self.0.push((*txn, record.time().filter(|_| record.lsn == txn.last_lsn)));
    }
}

impl Rows for ElementChanges<'_> {
    fn feed(&self, query: &Query, stream: &mut Stream<'_>) -> Result<Vec<Finding>> {
        let catalog = self.0.catalog();
        let mut tracker = Tracker::new(self.0, 0, Ended::default());
        let mut open = OpenChanges::default();
        let mut feeder = Feeder { log: self.0, query, stream, tables: Tables::default() };
        Scan::new(self.0).run_chunks(|entries| {
            for slot in entries.slots() {
                if let Entry::Record(record) = entries.entry(slot)
                    && let Body::Update(update) | Body::Compensation(update) = record.body
                    && (query.txns.is_empty() || query.txns.contains(&update.txn))
                    && query.admits_table(&catalog.range_name(update.offset, update.length))
                {
                    open.add(&update, &record, query.with_values)?;
                }
            }
            tracker.visit(&entries)?;
            for (txn, time) in tracker.observer.0.drain(..) {
                feeder.feed_txn(&txn, time, open.take(txn.id))?;
            }
            go_on_if(true)
        })?;
        let (tracked, _) = tracker.finish();
        for txn in &tracked.unfinished {
            feeder.feed_txn(txn, txn.started, open.take(txn.id))?;
        }
        let broken_rules = tracked.findings.into_iter().filter(Finding::is_error);
        Ok(tracked.damage.into_iter().chain(broken_rules).collect())
    }

    fn older_changes(&self) -> Option<FixedAdvice> {
        (self.0.info().first_lsn > 1).then_some(BEFORE_THE_LOG.advice)
    }
}

/// The table that stands for each element that was met lately, by its offset and length.
#[derive(Default)]
struct Tables(FxHashMap<(u64, u32), Arc<Table>>);

impl Tables {
    const MAX_KEPT: usize = 1 << 14;

    fn of(&mut self, catalog: &Catalog, offset: u64, length: u32) -> &Arc<Table> {
        if self.0.len() == Self::MAX_KEPT {
            self.0.clear();
        }
        self.0.entry((offset, length)).or_insert_with(|| {
            Arc::new(Table {
                // Two ranges with no name are both called by their offset.
                id: length.into(),
                columns: vec![Column { name: "value".into(), is_key: false }],
                ..Table::named(catalog.range_name(offset, length))
            })
        })
    }
}

struct Feeder<'a, 's> {
    log: &'a dyn Log,
    query: &'a Query,
    stream: &'a mut Stream<'s>,
    tables: Tables,
}

impl Feeder<'_, '_> {
    fn feed_txn(
        &mut self,
        txn: &Txn,
        time: Option<Time>,
        changes: BTreeMap<(u64, u32), NetChange>,
    ) -> Result<()> {
        let transaction = Transaction { id: txn.id, fate: txn.fate, lsn: txn.last_lsn, time };
        if !self.query.admits(&transaction) {
            self.stream.pass(&transaction);
            return Ok(());
        }
        let catalog = self.log.catalog();
        let is_cut = !txn.has_start && self.log.info().first_lsn > 1;
        let loss = match txn.lost_lsn {
            1.. => Some("damage may have destroyed some of the transaction's updates"),
            0 => is_cut.then_some("the transaction began before the log's first record"),
        };
        self.stream.push_whole(transaction, |push| {
            for ((offset, length), NetChange { before, after, restored }) in changes {
                // A commit keeps a partial rollback. Any other transaction is shown by what it tried.
                let after = restored.filter(|_| txn.fate == Fate::Committed).or(after);
                if before == after {
                    continue;
                }
                let table = self.tables.of(catalog, offset, length);
                let mut change = RowChange::counted(table, Op::Update, 1);
                if self.query.with_values {
                    [change.before, change.after] = [&before, &after].map(|image| {
                        let value = value_of(catalog.value(offset, image.as_ref()?));
                        Some(Row { table, values: vec![value] })
                    });
                }
                push(Event::Row(&change))?;
                let no_old = before.is_none().then_some("a redo log holds no old values");
                let no_new = after.is_none().then_some("an undo log holds no new values");
                if let Some(why) = loss.or(no_old).or(no_new) {
                    push(Event::Gap(&Gap { table: Some(table.clone()), reason: why.into() }))?;
                }
            }
            loss.map_or(Ok(()), |why| push(Event::Gap(&Gap { table: None, reason: why.into() })))
        })
    }
}

fn value_of(value: record::Value<'_>) -> Value<'_> {
    match value {
        record::Value::Integer(integer) => Value::Integer(integer),
        record::Value::Text(text) => Value::Text(text.into()),
        record::Value::Bytes(bytes) => Value::Blob(bytes.into()),
    }
}
