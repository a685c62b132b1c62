//! One pass over the WAL, in which the transactions are followed and the chosen tables replayed.

use std::sync::Mutex;

use rustc_hash::FxHashSet;

use super::ALL_TABLES;
use super::batch::{Batch, Ended};
use super::events::Events;
use super::holes::{Holes, Treatment};
use super::partitions::Partitions;
use super::replay::Replay;
use super::steps::TableKey;
use super::toast::Toast;
use crate::engines::postgres::catalog::Names;
use crate::engines::postgres::heap::DataCopy;
use crate::engines::postgres::layout::{RelFileLocator, Xid};
use crate::engines::postgres::open::WalFiles;
use crate::engines::postgres::transactions::{Follower, Summary};
use crate::engines::postgres::wal::Item;
use crate::error::Result;
use crate::parallel::{Sender, pipeline};
use crate::record::{Fate, Finding, Lsn, TxnId};
use crate::rows::{Ddl, Query, Stream};

/// Every pass of one command must see the same commits, so none reads beyond `last_lsn`.
pub fn feed(
    files: &WalFiles,
    names: &Names,
    last_lsn: Lsn,
    query: &Query,
    stream: &mut Stream<'_>,
) -> Result<Vec<Finding>> {
    let wanted = query.tables.iter().map(String::as_str).filter(|&name| name != ALL_TABLES);
    let partitions = Partitions::new(names, wanted);
    let (discarding, chooses_by_name) =
        (discarding_tables(names), !query.with_later_work && !partitions.may_add_tables());
    let is_replayed = |table @ (database, oid): TableKey| {
        let is_named = || {
            names
                .of_oid(database, oid)
                .is_some_and(|it| it.all_names().any(|name| query.admits_table(name)))
        };
        (query.with_values || discarding.contains(&table))
            && query
                .database
                .as_ref()
                .zip(names.database_name(database))
                .is_none_or(|(wanted, name)| wanted == name)
            && (query.tables.is_empty() || !chooses_by_name || is_named())
    };
    let (holes, copies) = (Holes::new(files, names, query)?, DataCopy::all(files)?);
    let toast = Mutex::new(Toast::new(&files.wal, names, copies.clone()));
    let mut events =
        Events::new(files, names, query, &is_replayed, partitions, holes.is_salvaging());
    let replays_any = query.with_values || !discarding.is_empty();
    let mut feeder = Feeder {
        query,
        replay: replays_any.then(|| Replay::new(copies, &toast, names, query, &is_replayed)),
        holes,
        awaited: query.lines.as_ref().map_or_else(
            || query.txns.iter().copied().collect(),
            |it| it.keys().copied().collect(),
        ),
        has_begun: false,
        batch: Batch::default(),
    };
    // This thread replays, while another makes rows of the transactions that have ended.
    let mut findings = pipeline(
        |send| {
            let outcome = feeder.run(files, names, last_lsn, send);
            send(&mut feeder.batch).and(outcome)
        },
        |batch: &mut Batch| {
            batch.drain(|ended| match ended {
                Ended::Passed(transaction) => {
                    stream.pass(transaction);
                    Ok(())
                }
                Ended::Fed(summary, treatment, work) => {
                    events.push(summary, *treatment, work.as_mut(), &toast, stream)
                }
            })
        },
    )?;
    findings.extend(events.into_findings());
    Ok(findings)
}

/// The tables whose rows a TRUNCATE or a DROP discards. Even counting those takes their pages.
fn discarding_tables(names: &Names) -> FxHashSet<TableKey> {
    let discards =
        names.definitions().iter().filter(|it| matches!(it.ddl, Ddl::Drop | Ddl::Truncate));
    let emptied = names.learned.emptied.iter().filter_map(|&(db_oid, rel_number)| {
        Some((db_oid, names.of_file(RelFileLocator { spc_oid: 0, db_oid, rel_number })?.oid))
    });
    discards.map(|it| (it.database, it.table)).chain(emptied).collect()
}

struct Feeder<'a, 't> {
    query: &'a Query,
    /// `None` once no more rows are needed.
    replay: Option<Replay<'a, 't>>,
    holes: Holes<'a>,
    /// The chosen transactions that have yet to end, if they are chosen one by one.
    awaited: FxHashSet<TxnId>,
    /// Whether a chosen one has ended.
    has_begun: bool,
    batch: Batch,
}

impl Feeder<'_, '_> {
    fn run(
        &mut self,
        files: &WalFiles,
        names: &Names,
        last_lsn: Lsn,
        send: Sender<'_, Batch>,
    ) -> Result<Vec<Finding>> {
        let mut follower = Follower::new(files, names);
        files.wal.for_each(0, |item| match &item {
            Item::Record(record) if record.lsn > last_lsn => Ok(()),
            Item::Break(found) if found.prev > Some(last_lsn) => Ok(()),
            Item::Record(record) => {
                let decoded = record.decode();
                if let Some(replay) = &mut self.replay {
                    replay.visit(record, &decoded)?;
                }
                follower.visit_record(record, &decoded, &mut |summary| self.take(summary, send))
            }
            Item::Break(found) => {
                if let Some(((across, is_damage), replay)) =
                    self.holes.visit(found).zip(self.replay.as_mut())
                {
                    replay.heap.note_hole(across, is_damage);
                }
                follower.visit(&item, &mut |summary| self.take(summary, send))
            }
        })?;
        follower.finish(&mut |summary| self.take(summary, send))
    }

    fn take(&mut self, mut summary: Summary, send: Sender<'_, Batch>) -> Result<()> {
        let (query, transaction) = (self.query, summary.transaction);
        let treatment = self.holes.treatment(transaction.lsn);
        let is_chosen = query.admits(&transaction) && treatment != Treatment::Pass;
        let is_committed = transaction.fate == Fate::Committed;
        let is_later = self.has_begun
            && is_committed
            && !matches!(treatment, Treatment::Pass | Treatment::Withhold(_));
        let wants_rows = is_chosen || (is_later && query.with_later_work);
        self.has_begun |= is_chosen;

        let xids = summary.subtransactions.iter().copied().chain([transaction.id.0 as Xid]);
        let work =
            self.replay.as_mut().map(|it| it.take(xids, wants_rows && is_committed)).transpose()?;

        let ended = if wants_rows {
            let needs_values = !matches!(treatment, Treatment::Withhold(_))
                && (is_committed || !query.is_for_script);
            Ended::Fed(summary, treatment, work.filter(|_| needs_values))
        } else if is_later && query.is_for_undo {
            // An undo has to know what has become of its tables.
            summary.keep_only_definitions();
            Ended::Fed(summary, Treatment::Give, None)
        } else {
            Ended::Passed(transaction)
        };
        self.batch.push(ended);
        if self.batch.is_full() {
            send(&mut self.batch)?;
        }

        let was_last = is_chosen && self.awaited.remove(&transaction.id) && self.awaited.is_empty();
        if was_last && !query.with_later_work {
            self.replay = None;
        }
        Ok(())
    }
}
