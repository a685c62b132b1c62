//! Gives the row stream one transaction: its definitions, its rows or their counts, and its gaps.

use std::sync::{Arc, Mutex};

use rustc_hash::FxHashMap;

use super::decoder::{Rest, Target, fetch_long_values};
use super::holes::Treatment;
use super::listed::{Listed, ListedTables};
use super::net::for_each_chain;
use super::partitions::Partitions;
use super::replay::Work;
use super::steps::{Step, TableKey, merge};
use super::tables::Tables;
use super::toast::Toast;
use crate::engines::postgres::catalog::Names;
use crate::engines::postgres::definition::{Definitions, xid_range};
use crate::engines::postgres::heap::{Knowledge, Shortfall};
use crate::engines::postgres::layout::Xid;
use crate::engines::postgres::open::WalFiles;
use crate::engines::postgres::transactions::{Line, Summary, TableId, UNCOUNTED};
use crate::error::Result;
use crate::parallel::lock;
use crate::record::{Fate, Finding, Lsn, TxnId};
use crate::rows::{Ddl, Event, Gap, Op, Query, RowChange, SchemaChange, Stream, Table, Value};

const NO_COLUMNS: &str = "the catalogs do not tell which columns the table had";
const NO_TABLE: &str = "the catalogs do not tell which table this file belongs to";
const COLUMN_GONE: &str =
    "a column that it changed has since been dropped; --rows shows the old values";
const COLUMN_REQUIRED: &str = "the table has since got a column that is NOT NULL and has no default, so the script will fail; give that column a default, one that differs from row to row if the column is unique, and write the script again";
const REWRITTEN: &str =
    "the table was rewritten between two changes to its rows, which a script cannot join";

/// In the order in which they are counted.
const OPS: [Op; 3] = [Op::Insert, Op::Update, Op::Delete];

type Push<'p> = &'p mut dyn FnMut(Event<'_>) -> Result<()>;

pub struct Events<'a> {
    names: &'a Names,
    query: &'a Query,
    tables: Tables<'a>,
    listed: ListedTables<'a>,
    marks_certainty: bool,
}

/// What the current transaction did to one table whose steps are at hand.
struct OpenLine {
    key: TableKey,
    /// Among the listed tables.
    place: usize,
    /// The inserts, updates and deletes that are only counted.
    counts: [u64; 3],
    written_file: Option<u32>,
}

impl<'a> Events<'a> {
    pub fn new(
        files: &WalFiles,
        names: &'a Names,
        query: &'a Query,
        is_replayed: &'a (dyn Fn(TableKey) -> bool + Sync),
        partitions: Partitions<'a>,
        marks_certainty: bool,
    ) -> Self {
        let tables = Tables::new(names, files.wal.identity.version);
        let listed = ListedTables {
            names,
            query,
            is_replayed,
            partitions,
            latest: Vec::new(),
            places: FxHashMap::default(),
        };
        Self { names, query, tables, listed, marks_certainty }
    }

    pub fn into_findings(self) -> Option<Finding> {
        self.listed.partitions.into_finding()
    }

    /// Without `work`, the rows are given as the counts of `summary`.
    pub fn push(
        &mut self,
        summary: &Summary,
        treatment: Treatment,
        work: Option<&mut Work>,
        toast: &Mutex<Toast<'_>>,
        stream: &mut Stream<'_>,
    ) -> Result<()> {
        let is_for_script = self.query.is_for_script;
        let is_asked_in_vain =
            summary.lines.is_empty() && self.query.txns.contains(&summary.transaction.id);
        // Recycled segments often begin within initdb's work, which concerns no table.
        let may_matter = || {
            self.names.may_have_table(summary.transaction.lsn, |name| self.query.admits_table(name))
        };
        let unseen =
            summary.doubt.filter(|_| is_asked_in_vain || (summary.is_unseen && may_matter()));
        let doubt = match treatment {
            Treatment::Doubt(why) | Treatment::Withhold(why) => Some(why),
            Treatment::Give | Treatment::Pass => None,
        };
        stream.push_whole(summary.transaction, |push| {
            if let Some(why) = unseen {
                push(Event::Gap(&Gap { table: None, reason: why.into() }))?;
            }
            let lsn = summary.transaction.lsn;
            let mut place_of = |it: &Line| self.listed.place_of(it.table, lsn, &mut self.tables);
            let mut by_name = Vec::from_iter(summary.lines.iter().map(|it| (it, place_of(it))));
            by_name.sort_by_key(|&(_, place)| &self.listed.latest[place].table.name);
            let mut lines = Vec::with_capacity(by_name.len());
            for line in by_name {
                lines.extend(self.open_line(summary, line, work.as_deref(), doubt, push)?);
            }
            let Some(work) = work.filter(|_| !lines.is_empty()) else { return Ok(()) };
            lines.sort_unstable_by_key(|line: &OpenLine| line.key);
            let mut take = |first: &Step<'_>, last: &Step<'_>| match lines
                .binary_search_by_key(&last.table, |it| it.key)
            {
                Ok(index) => self.push_row(summary, &mut lines[index], [first, last], toast, push),
                Err(_) => Ok(()),
            };
            match is_for_script {
                true => for_each_chain(&mut work.steps, take)?,
                false => merge(&mut work.steps, |step| take(step, step))?,
            }
            lines.iter().try_for_each(|line| {
                push_counts(&self.listed.latest[line.place].table, line.counts, push)
            })
        })
    }

    /// Pushes all that the summary says of one table. Gives a line if its rows are to come from steps.
    #[inline]
    fn open_line(
        &mut self,
        summary: &Summary,
        (line, place): (&Line, usize),
        work: Option<&Work>,
        doubt: Option<&'static str>,
        push: Push<'_>,
    ) -> Result<Option<OpenLine>> {
        let Line { table: id, counts, ddl, mut incomplete } = *line;
        let (key, details) = (id.key(), line.details());
        let mut native = None;
        if let Some((key, target)) = key.zip(self.listed.latest[place].target.clone()) {
            let it = self.definitions(summary, key, &target, ddl);
            if ddl == Some(Ddl::Drop) && it.before.is_none() && self.is_new(summary, &it) {
                return Ok(None);
            }
            native = Some(Arc::new(it) as _);
        }
        let listed = &self.listed.latest[place];
        let table = Some(listed.table.clone());
        push(Event::Schema(&SchemaChange { table, ddl, details, native }))?;

        let line = key.zip(work).filter(|_| listed.is_replayed);
        if let Some((key, work)) = line.filter(|_| incomplete == Some(UNCOUNTED)) {
            let shortfall = work.discarded.iter().filter(|it| it.0 == key).map(|it| it.1).max();
            incomplete = shortfall.map_or(incomplete, |it| it.map(why_short).or(summary.doubt));
        }
        if let Some(reason) = incomplete.or(doubt) {
            push_gap(&listed.table, reason, push)?;
        }

        match (line, id) {
            (Some(_), _) => {}
            (None, TableId::Unnamed(_)) if self.query.with_values => {
                let mut ops =
                    OPS.into_iter().zip(counts).flat_map(|(op, count)| (0..count).map(move |_| op));
                let row = |op| RowChange {
                    why_missing: Some(NO_TABLE),
                    ..RowChange::counted(&listed.table, op, 1)
                };
                ops.try_for_each(|op| push(Event::Row(&row(op))))?;
            }
            (None, _) => push_counts(&listed.table, counts, push)?,
        }
        Ok(line.map(|(key, _)| OpenLine { key, place, counts: [0; 3], written_file: None }))
    }

    fn definitions(
        &mut self,
        summary: &Summary,
        key: TableKey,
        target: &Target,
        ddl: Option<Ddl>,
    ) -> Definitions {
        let end = summary.transaction.lsn;
        let start = if ddl.is_some() { self.before_first_ddl(summary) } else { end };
        let [before, after] =
            [start, end].map(|lsn| Some(self.tables.at(key, lsn, false)?.shape.definition.clone()));
        let own = summary.transaction.id.0 as Xid;
        let xids =
            xid_range(summary.subtransactions.iter().copied().chain([own])).unwrap_or([own; 2]);
        Definitions { target: target.shape.definition.clone(), before, after, xids }
    }

    fn before_first_ddl(&self, summary: &Summary) -> Lsn {
        let xids = summary.subtransactions.iter().copied().chain([summary.transaction.id.0 as Xid]);
        let firsts = xids.filter_map(|xid| Some(self.names.learned.writers.get(&xid)?.first));
        firsts.min().unwrap_or(summary.transaction.lsn).saturating_sub(1)
    }

    /// Whether the transaction created the table. If it dropped it too, it leaves nothing to a script.
    fn is_new(&self, summary: &Summary, table: &Definitions) -> bool {
        !self.names.exists(
            table.target.database.oid,
            table.target.oid,
            self.before_first_ddl(summary),
        )
    }

    /// Pushes the change from the old tuple of `first` to the new one of `last`.
    #[inline]
    fn push_row(
        &mut self,
        summary: &Summary,
        line: &mut OpenLine,
        steps @ [first, last]: [&Step<'_>; 2],
        toast: &Mutex<Toast<'_>>,
        push: Push<'_>,
    ) -> Result<()> {
        let (sides, is_for_script) =
            ([&first.old, &last.new].map(Option::as_ref), self.query.is_for_script);
        let (place, op) = match sides {
            [None, None] => return Ok(()),
            [None, Some(_)] => (0, Op::Insert),
            [Some(_), Some(_)] => (1, Op::Update),
            [Some(_), None] => (2, Op::Delete),
        };
        if !self.query.with_values {
            line.counts[place] += 1;
            return Ok(());
        }
        let Listed { table, target, decoders, .. } = &mut self.listed.latest[line.place];
        let (table, target) = (&*table, target.as_ref());
        if is_for_script {
            let is_own = |xmin: Xid| summary.includes(TxnId(xmin.into()));
            if line.written_file.is_some_and(|file| file != first.file)
                && first.old.is_some_and(|old| is_own(old.xmin))
            {
                push_gap(table, REWRITTEN, push)?;
            }
            line.written_file = line.written_file.or(last.new.and(Some(last.file)));
        }
        let sees_uncommitted = summary.transaction.fate != Fate::Committed;

        for index in (0..2).filter(|&index| sides[index].is_some()) {
            decoders[index].update(steps[index], sees_uncommitted, || match target {
                None if is_for_script => None,
                _ => self.tables.decoder(steps[index], sees_uncommitted, target),
            });
        }
        let mut change = RowChange::counted(table, op, 1);
        let mut rests = [Rest::default(), Rest::default()];
        let [old_decoder, new_decoder] = decoders.each_ref().map(|it| it.decoder.as_ref());
        let RowChange { before, after, why_missing, .. } = &mut change;
        if let Some(side) = sides[0] {
            *why_missing = old_decoder
                .map_or(Some(NO_COLUMNS), |it| it.decode(side, None, before, &mut rests[0]).err());
        }
        if let Some(side) = sides[1] {
            let is_alike = old_decoder.map(Arc::as_ptr) == new_decoder.map(Arc::as_ptr);
            let old = sides[0].zip(before.as_ref()).filter(|_| is_alike);
            let why = new_decoder
                .map_or(Some(NO_COLUMNS), |it| it.decode(side, old, after, &mut rests[1]).err());
            *why_missing = why_missing.or(why);
        }
        if rests.iter().any(|it| !it.pointers.is_empty()) {
            let keys = Some(&table.keys).filter(|keys| is_for_script && keys.identity.is_some());
            let is_needed = |place| {
                keys.is_none_or(|keys| {
                    keys.unique.iter().flatten().any(|part| part.column == place)
                })
            };
            let mut toast = lock(toast);
            let fetch = &mut |pointer: &_| toast.fetch(line.key, pointer);
            fetch_long_values(
                [&mut change.before, &mut change.after],
                &mut rests,
                is_needed,
                fetch,
            )?;
            let doubt = toast.doubt.take();
            drop(toast);
            match doubt {
                // A script would leave the row out, though most such values are right.
                Some(why) if is_for_script => push_gap(table, why, push)?,
                why => change.why_missing = change.why_missing.or(why),
            }
        }
        let RowChange { before, after, .. } = &change;
        let misfit = match (before, after) {
            _ if !self.query.is_for_undo => None,
            (Some(_), Some(_)) => (rests[0].left_out != rests[1].left_out).then_some(COLUMN_GONE),
            (Some(_), None) => {
                old_decoder.filter(|it| it.lacks_a_value()).and(Some(COLUMN_REQUIRED))
            }
            (None, _) => None,
        };
        if let Some(why) = misfit {
            push_gap(table, why, push)?;
        }
        let is_same = |(old, new): (&Value<'_>, &Value<'_>)| old.is_same(new);
        if is_for_script
            && before
                .as_ref()
                .zip(after.as_ref())
                .is_some_and(|(old, new)| old.values.iter().zip(&new.values).all(is_same))
        {
            return Ok(());
        }
        change.is_certain = self
            .marks_certainty
            .then(|| sides.iter().flatten().all(|it| it.knowledge != Knowledge::Uncertain));
        push(Event::Row(&change))
    }
}

fn push_gap(table: &Arc<Table>, reason: &str, push: Push<'_>) -> Result<()> {
    push(Event::Gap(&Gap { table: Some(table.clone()), reason: reason.into() }))
}

fn push_counts(table: &Arc<Table>, counts: [u64; 3], push: Push<'_>) -> Result<()> {
    let mut counts = OPS.into_iter().zip(counts).filter(|it| it.1 > 0);
    counts.try_for_each(|(op, count)| push(Event::Row(&RowChange::counted(table, op, count))))
}

fn why_short(shortfall: Shortfall) -> &'static str {
    match shortfall {
        Shortfall::NoBackup => {
            "the WAL does not say how many rows the table held; a base backup from before, given with --from-backup, has them"
        }
        Shortfall::Unconnected => {
            "the backup lacks the table's file, or the WAL does not lead unbroken from the backup to here; read the whole WAL archive, once SELECT pg_switch_wal() has sent the last segment there"
        }
        Shortfall::Manifest => {
            "the backup's file of the table is not as backup_manifest describes it, so rows may be missing or wrong"
        }
        Shortfall::Pages => "some of the pages that the table held cannot be read",
        Shortfall::Outcomes => {
            "nothing tells whether some of the rows that the table held had been committed"
        }
    }
}
