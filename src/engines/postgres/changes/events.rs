//! Gives the row stream one transaction: its definitions, its rows or their counts, and its gaps.

use std::sync::{Arc, Mutex};

use rustc_hash::FxHashMap;

use super::decoder::{Decoder, Target};
use super::holes::Treatment;
use super::net::for_each_chain;
use super::partitions::Partitions;
use super::replay::Work;
use super::steps::{Step, TableKey, merge};
use super::table_id;
use super::tables::Tables;
use super::toast::Toast;
use crate::engines::postgres::catalog::{Moment, Names};
use crate::engines::postgres::definition::{Definitions, xid_range};
use crate::engines::postgres::heap::{Knowledge, Shortfall};
use crate::engines::postgres::layout::Xid;
use crate::engines::postgres::open::WalFiles;
use crate::engines::postgres::transactions::{Summary, TableId, UNCOUNTED};
use crate::error::Result;
use crate::parallel::lock;
use crate::record::{Fate, Finding, Lsn, TxnId};
use crate::rows::{
    Ddl, Event, Gap, Op, Query, RowChange, SchemaChange, Stream, Table, TableChange, Value,
};

const NO_COLUMNS: &str = "the catalogs do not tell which columns the table had";
const NO_TABLE: &str = "the catalogs do not tell which table this file belongs to";
const COLUMN_GONE: &str =
    "a column that it changed has since been dropped; --rows shows the old values";
const COLUMN_REQUIRED: &str = "the table has since got a column that is NOT NULL and has no default, so the script will fail; give that column a default, and write the script again";
const REWRITTEN: &str =
    "the table was rewritten between two changes to its rows, which a script cannot join";

/// In the order in which they are counted.
const OPS: [Op; 3] = [Op::Insert, Op::Update, Op::Delete];

type Push<'p> = &'p mut dyn FnMut(Event<'_>) -> Result<()>;

pub struct Events<'a> {
    names: &'a Names,
    query: &'a Query,
    is_replayed: &'a (dyn Fn(TableKey) -> bool + Sync),
    partitions: Partitions<'a>,
    tables: Tables<'a>,
    /// Each table as it was last listed.
    listed: FxHashMap<TableId, Listed>,
    marks_certainty: bool,
}

#[derive(Clone)]
struct Listed {
    table: Arc<Table>,
    is_replayed: bool,
    /// In a script, the columns that its rows are given with.
    target: Option<Arc<Target>>,
}

/// What the current transaction did to one table whose steps are at hand.
struct Line {
    key: TableKey,
    listed: Listed,
    /// The inserts, updates and deletes that are only counted.
    counts: [u64; 3],
    /// The decoders of the latest old and new tuple.
    decoders: [Option<Arc<Decoder>>; 2],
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
        Self {
            names,
            query,
            is_replayed,
            partitions,
            tables,
            listed: FxHashMap::default(),
            marks_certainty,
        }
    }

    pub fn into_findings(self) -> Option<Finding> {
        self.partitions.into_finding()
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
            let mut lines = Vec::with_capacity(summary.lines.len());
            for line in &summary.lines {
                lines.extend(self.open_line(summary, line, work.as_deref(), doubt, push)?);
            }
            let Some(work) = work.filter(|_| !lines.is_empty()) else { return Ok(()) };
            lines.sort_unstable_by_key(|line: &Line| line.key);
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
            lines.iter().try_for_each(|line| push_counts(&line.listed.table, line.counts, push))
        })
    }

    /// Pushes all that the summary says of one table. Gives a line if its rows are to come from steps.
    fn open_line(
        &mut self,
        summary: &Summary,
        &(id, ref change): &(TableId, TableChange),
        work: Option<&Work>,
        doubt: Option<&'static str>,
        push: Push<'_>,
    ) -> Result<Option<Line>> {
        let (ddl, details, mut incomplete) =
            (change.ddl, change.details.clone(), change.incomplete.as_deref());
        let (listed, key) = (self.listed(id, summary.transaction.lsn), id.key());
        let native = key
            .zip(listed.target.as_ref())
            .map(|(key, target)| self.definitions(summary, key, target, ddl));
        if native.as_ref().is_some_and(|it| {
            ddl == Some(Ddl::Drop) && it.before.is_none() && self.is_new(summary, it)
        }) {
            return Ok(None);
        }
        let (table, native) = (Some(listed.table.clone()), native.map(|it| Arc::new(it) as _));
        push(Event::Schema(&SchemaChange { table, ddl, details, native }))?;

        let line = key.zip(work).filter(|_| listed.is_replayed);
        if let Some((key, work)) = line.filter(|_| incomplete == Some(UNCOUNTED)) {
            let shortfall = work.discarded.iter().filter(|it| it.0 == key).map(|it| it.1).max();
            incomplete = shortfall.map_or(incomplete, |it| it.map(why_short).or(summary.doubt));
        }
        if let Some(reason) = incomplete.or(doubt) {
            push_gap(&listed.table, reason, push)?;
        }
        let counts = [change.inserted, change.updated, change.deleted];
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
        Ok(line.map(|(key, _)| Line {
            key,
            listed,
            counts: [0; 3],

            decoders: [None, None],
            written_file: None,
        }))
    }

    /// The table under the name that it has when the transaction ends, at `lsn`.
    fn listed(&mut self, id: TableId, lsn: Lsn) -> Listed {
        let (query, key, name) = (self.query, id.key(), id.name(self.names, lsn));
        let target = key.filter(|_| query.is_for_script).and_then(|key| match query.is_for_undo {
            true => self.tables.for_undo(key),
            false => self.tables.at(key, lsn, false).or_else(|| {
                self.tables.last(key).filter(|_| !self.names.exists(key.0, key.1, lsn))
            }),
        });
        let is_same = |it: &&Listed| {
            it.table.name == name
                && it.target.as_ref().map(Arc::as_ptr) == target.as_ref().map(Arc::as_ptr)
        };
        if let Some(known) = self.listed.get(&id).filter(is_same) {
            return known.clone();
        }
        let mut table = target.as_ref().map(|it| (*it.table).clone()).unwrap_or_default();
        if let Some((key, target)) = key.zip(target.as_ref()) {
            let moment = self.names.last_moment(key.0, key.1).filter(|_| query.is_for_undo);
            table.keys = self
                .names
                .keys(&target.shape.definition, &moment.unwrap_or(Moment::at(lsn, false)))
                .unwrap_or_default();
        }
        let (aliases, id_number) =
            (self.partitions.parents(id, &name, query), table_id(id.numbers()));
        let table = Arc::new(Table {
            name: name.into_owned(),
            database: Some(id.database_name(self.names)),
            aliases,
            id: id_number,
            ..table
        });
        let listed = Listed { table, is_replayed: key.is_some_and(self.is_replayed), target };
        self.listed.insert(id, listed.clone());
        listed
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
        line: &mut Line,
        steps @ [first, last]: [&Step<'_>; 2],
        toast: &Mutex<Toast<'_>>,
        push: Push<'_>,
    ) -> Result<()> {
        let (sides, is_for_script) = ([first.old, last.new], self.query.is_for_script);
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
        if is_for_script {
            let is_own = |xmin: Xid| summary.includes(TxnId(xmin.into()));
            if line.written_file.is_some_and(|file| file != first.file)
                && first.old.is_some_and(|old| is_own(old.xmin))
            {
                push_gap(&line.listed.table, REWRITTEN, push)?;
            }
            line.written_file = line.written_file.or(last.new.and(Some(last.file)));
        }
        let sees_uncommitted = summary.transaction.fate != Fate::Committed;
        for ((decoder, step), side) in line.decoders.iter_mut().zip(steps).zip(sides) {
            let fits = |it: &Arc<Decoder>| it.source.span.contains(&step.lsn) && !step.is_dropped;
            if side.is_some() && !decoder.as_ref().is_some_and(fits) {
                let target = line.listed.target.as_ref();
                *decoder = (target.is_some() || !is_for_script)
                    .then(|| self.tables.decoder(step, sees_uncommitted, target))
                    .flatten();
            }
        }
        let mut why_missing = None;
        let [mut before, mut after] = [0, 1].map(|index| {
            let (side, decoder) = (sides[index]?, line.decoders[index].as_ref().ok_or(NO_COLUMNS));
            let decoded = decoder.and_then(|decoder| decoder.decode(&side));
            decoded.inspect_err(|why| why_missing = why_missing.or(Some(*why))).ok()
        });
        if before.iter().chain(&after).any(|it| !it.pointers.is_empty()) {
            let keys = Some(&line.listed.table.keys)
                .filter(|keys| is_for_script && keys.identity.is_some());
            let is_needed = |place| {
                keys.is_none_or(|keys| {
                    keys.unique.iter().flatten().any(|part| part.column == place)
                })
            };
            let mut fetch = |pointer: &_| lock(toast).fetch(line.key, pointer);
            before
                .iter_mut()
                .try_for_each(|it| it.fetch_long_values(after.as_mut(), is_needed, &mut fetch))?;
            after
                .iter_mut()
                .try_for_each(|it| it.fetch_long_values(None, is_needed, &mut fetch))?;
        }
        let misfit = match (&before, &after) {
            (Some(old), Some(new)) => (old.left_out != new.left_out).then_some(COLUMN_GONE),
            (Some(old), None) => old.lacks_a_value().then_some(COLUMN_REQUIRED),
            (None, _) => None,
        };
        if let Some(why) = misfit.filter(|_| self.query.is_for_undo) {
            push_gap(&line.listed.table, why, push)?;
        }
        let [before, after] = [before, after].map(|decoded| decoded.map(|it| it.row));
        let is_same = |(old, new): (&Value<'_>, &Value<'_>)| old.is_same(new);
        if is_for_script
            && before
                .as_ref()
                .zip(after.as_ref())
                .is_some_and(|(old, new)| old.values.iter().zip(&new.values).all(is_same))
        {
            return Ok(());
        }
        let is_certain = self
            .marks_certainty
            .then(|| sides.iter().flatten().all(|it| it.knowledge != Knowledge::Uncertain));
        push(Event::Row(&RowChange {
            before,
            after,
            is_certain,
            why_missing,
            ..RowChange::counted(&line.listed.table, op, 1)
        }))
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
            "the backup lacks the table's file, or the WAL does not lead unbroken from the backup to here; read the WAL archive"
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
