//! Replays the users' tables, and keeps each open transaction's steps.

use std::sync::Mutex;

use rustc_hash::{FxHashMap, FxHashSet};

use super::steps::{OpenSteps, Step, Steps, TableKey};
use super::toast::Toast;
use crate::engines::postgres::body::RecordBody;
use crate::engines::postgres::catalog::{DdlChange, Names, Relation, file_key};
use crate::engines::postgres::heap::{DataCopy, Heap, Observer, Shortfall, Side};
use crate::engines::postgres::layout::{RelFileLocator, Xid};
use crate::engines::postgres::record::{DecodedRecord, WalRecord};
use crate::error::Result;
use crate::parallel::lock;
use crate::record::Lsn;
use crate::rows::{Ddl, Query};

/// What a file holds, of the tables that are replayed.
#[derive(Clone, Copy)]
enum Content {
    Rows(TableKey),
    Toast(TableKey),
}

pub struct Replay<'a, 't> {
    pub heap: Heap,
    collector: Collector<'a, 't>,
    /// The drops and truncations that are still to come.
    definitions: &'a [DdlChange],
    /// Those of each open transaction.
    discards: FxHashMap<Xid, Vec<DdlChange>>,
    /// The files that the current record removes.
    removed: Vec<RelFileLocator>,
}

struct Collector<'a, 't> {
    names: &'a Names,
    is_wanted: &'a (dyn Fn(TableKey) -> bool + Sync),
    with_values: bool,
    finds_chains: bool,
    contents: FxHashMap<RelFileLocator, Option<Content>>,
    /// The file that was last asked about. Most records are on the same.
    latest: (RelFileLocator, Option<Content>),
    steps: OpenSteps,
    toast: &'a Mutex<Toast<'t>>,
    /// Those of the current record.
    lsn: Lsn,
    xid: Xid,
}

/// What one transaction and its subtransactions did.
#[derive(Default)]
pub struct Work {
    pub steps: Vec<Steps>,
    /// The tables whose rows it discarded, each with why some of those may be missing.
    pub discarded: Vec<(TableKey, Option<Shortfall>)>,
}

impl<'a, 't> Replay<'a, 't> {
    pub fn new(
        copies: Vec<DataCopy>,
        toast: &'a Mutex<Toast<'t>>,
        names: &'a Names,
        query: &Query,
        is_wanted: &'a (dyn Fn(TableKey) -> bool + Sync),
    ) -> Self {
        // A script also needs memory for its search for conflicts.
        let memory = if query.with_values && !query.is_for_script { 176 << 20 } else { 48 << 20 };
        let (mut heap, definitions) = (Heap::new(copies, memory), names.definitions());
        let lost = definitions.iter().filter_map(|it| Some((it.database, it.lost_file?)));
        lost.chain(names.learned.emptied.iter().copied())
            .for_each(|(database, file)| heap.keep(database, file));
        let collector = Collector {
            names,
            is_wanted,
            with_values: query.with_values,
            finds_chains: query.is_for_script,
            contents: FxHashMap::default(),
            latest: (RelFileLocator::default(), None),
            steps: OpenSteps::default(),
            toast,
            lsn: 0,
            xid: 0,
        };
        Self { heap, collector, definitions, discards: FxHashMap::default(), removed: Vec::new() }
    }

    #[inline]
    pub fn visit(&mut self, record: &WalRecord<'_>, decoded: &DecodedRecord<'_>) -> Result<()> {
        (self.collector.lsn, self.collector.xid) = (record.lsn, decoded.xid);
        while let Some(file) = self.removed.pop() {
            self.heap.remove(file);
            self.collector.contents.remove(&file);
        }
        while let Some(definition) = self.definitions.first().filter(|it| it.lsn <= record.lsn) {
            self.definitions = &self.definitions[1..];
            if definition.lsn == record.lsn && matches!(definition.ddl, Ddl::Drop | Ddl::Truncate) {
                self.discards.entry(decoded.xid).or_default().push(*definition);
            }
        }
        match &decoded.body {
            RecordBody::XactEnd(end) => self.removed.extend(end.xlocators.iter()),
            // TRUNCATE keeps a file that its own transaction has made.
            RecordBody::SmgrTruncate(cut)
                if cut.blkno == 0
                    && self.collector.names.learned.emptied.contains(&file_key(cut.rlocator)) =>
            {
                let collector = &mut self.collector;
                if collector.wants(cut.rlocator) {
                    let delete =
                        &mut |old: Side<'_>| collector.change(cut.rlocator, Some(old), None);
                    self.heap.contents(cut.rlocator, record.lsn, false, delete)?;
                }
            }
            _ => {}
        }
        self.heap.visit(record, decoded, &mut self.collector)
    }

    /// Takes out the work of `xids`, which end with the current record. With `lists_discarded`, they
    /// have committed, and the rows of the tables that they dropped or truncated count as deleted.
    #[inline]
    pub fn take(
        &mut self,
        xids: impl Iterator<Item = Xid> + Clone,
        lists_discarded: bool,
    ) -> Result<Work> {
        let steps = xids.clone().filter_map(|xid| self.collector.steps.take(xid)).collect();
        let mut work = Work { steps, discarded: Vec::new() };
        if !self.discards.is_empty() {
            let discards =
                Vec::from_iter(xids.clone().filter_map(|xid| self.discards.remove(&xid)).flatten());
            if lists_discarded && !discards.is_empty() {
                let family = FxHashSet::from_iter(xids);
                discards
                    .iter()
                    .try_for_each(|discard| self.add_discarded(discard, &family, &mut work))?;
            }
        }
        self.collector.steps.tidy();
        Ok(work)
    }

    #[cold]
    fn add_discarded(
        &mut self,
        discard: &DdlChange,
        family: &FxHashSet<Xid>,
        work: &mut Work,
    ) -> Result<()> {
        let (table, collector) = ((discard.database, discard.table), &mut self.collector);
        let file = self
            .removed
            .iter()
            .find(|&&it| Some(file_key(it)) == discard.lost_file.map(|it| (table.0, it)));
        let shortfall = match (file, discard.lost_file) {
            // No record says which rows of a copy are still there.
            _ if discard.is_unlogged => return Ok(()),
            (Some(&file), _) if collector.wants(file) => {
                let (mut steps, is_dropped) = (Steps::default(), discard.ddl == Ddl::Drop);
                let shortfall = self.heap.contents(file, collector.lsn, true, &mut |old| {
                    let old = collector.needed(old);
                    let step = Step {
                        lsn: discard.lsn,
                        table,
                        file: file.rel_number,
                        is_dropped,
                        old: Some(old),
                        new: None,
                    };
                    steps.push(
                        &step,
                        collector.finds_chains && family.contains(&old.xmin),
                        &collector.steps.spool,
                    )
                })?;
                work.steps.push(steps);
                shortfall
            }
            // A partitioned table has no rows of its own.
            (_, None) => None,
            _ => return Ok(()),
        };
        work.discarded.push((table, shortfall));
        Ok(())
    }
}

impl Collector<'_, '_> {
    #[inline]
    fn content(&mut self, file: RelFileLocator) -> Option<Content> {
        if self.latest.0 != file {
            self.latest = (file, self.look_up(file));
        }
        self.latest.1
    }

    fn look_up(&mut self, file: RelFileLocator) -> Option<Content> {
        *self.contents.entry(file).or_insert_with(|| {
            let wanted =
                |it: &&Relation| it.is_user_table && (self.is_wanted)((file.db_oid, it.oid));
            let toast = self.names.toast_owner(file).filter(wanted).filter(|_| self.with_values);
            let rows = self
                .names
                .of_file(file)
                .filter(wanted)
                .map(|it| Content::Rows((file.db_oid, it.oid)));
            rows.or(toast.map(|it| Content::Toast((file.db_oid, it.oid))))
        })
    }

    /// A count needs no bytes.
    #[inline]
    fn needed<'s>(&self, side: Side<'s>) -> Side<'s> {
        if self.with_values { side } else { Side { tail: &[], ..side } }
    }
}

impl Observer for Collector<'_, '_> {
    #[inline]
    fn wants(&mut self, file: RelFileLocator) -> bool {
        self.content(file).is_some()
    }

    #[inline]
    fn change(
        &mut self,
        file: RelFileLocator,
        old: Option<Side<'_>>,
        new: Option<Side<'_>>,
    ) -> Result<()> {
        match self.content(file) {
            Some(Content::Rows(table))
                if self.xid != 0 && !self.names.is_being_rebuilt(file, self.lsn) =>
            {
                let [old, new] = [old, new].map(|side| side.map(|it| self.needed(it)));
                let step = Step {
                    lsn: self.lsn,
                    table,
                    file: file.rel_number,
                    is_dropped: false,
                    old,
                    new,
                };
                self.steps.push(self.xid, &step, self.finds_chains)
            }
            // A chunk names its value, so even one from before a hole is that value's or is not used.
            Some(Content::Toast(table)) => old
                .or(new)
                .filter(|it| it.knowledge.is_whole())
                .map_or(Ok(()), |it| lock(self.toast).add(table, it.tail)),
            _ => Ok(()),
        }
    }
}
