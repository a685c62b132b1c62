//! What each transaction did to each table: as a list, or as a script that takes it back.

mod backup;
mod elements;
mod gaps;

pub use self::backup::is_against_backup;
use self::elements::ElementChanges;
use crate::advice::{FixedAdvice, advice};
use crate::engines::text::display;
use crate::error::{Error, ErrorKind, Result};
use crate::escape;
use crate::logs::{Images, Log, Scan, go_on_if};
use crate::ops::inspect::{Moment, families_of, stamp_at};
use crate::record::codes::INCOMPLETE_CHANGES;
use crate::record::{Catalog, Entry, Finding, Lsn, TxnId};
use crate::rows::{
    self, Change, Direction, Filter, Kind, Listed, OnConflict, Query, Rows, Script, Transaction,
    VisitStale,
};

const LIST_THE_REST: FixedAdvice = advice![
    "Leave out --sql to see every row. --uncertain takes in those that are not certain, and --table with one name decides for rows that fit several tables."
];

/// Visits the changes that `query` admits. Gives all that limits the list, the log's damage included.
pub fn list(
    log: &dyn Log,
    query: &Query,
    mut visit: impl FnMut(&Transaction, Change<'_>) -> Result<()> + Send,
) -> Result<Listed> {
    let log = longest(log)?;
    let mut first_lsn = Lsn::MAX;
    let Listed { mut findings, mut coverage } = with_rows(log, |rows| {
        if query.with_values || query.contains.is_some() {
            require_values(log, rows)?;
        }
        rows::list(rows, log.catalog(), query, |transaction, change| {
            if matches!(change, Change::Table(summary) if summary.table.is_some()) {
                first_lsn = first_lsn.min(transaction.lsn);
            }
            visit(transaction, change)
        })
    })?;
    findings.extend(coverage.warning(query, log.info().first_lsn));
    findings.extend(gaps::report(log, query, first_lsn, &mut coverage)?);
    Ok(Listed { findings: with_log_findings(log, findings), coverage })
}

/// As [`list`], for the rows that the database no longer has, and that are still in its files.
pub fn list_stale(log: &dyn Log, query: &Query, visit: VisitStale<'_>) -> Result<Vec<Finding>> {
    let filter = Filter::new(query);
    let findings = with_rows(log, |rows| {
        rows.stale_rows(query)?.list(&mut |stale| match filter.has_text([&stale.row]) {
            true => visit(stale),
            false => Ok(()),
        })
    })?;
    Ok(with_log_findings(log, findings))
}

/// As [`script`], for the undo that puts the stale rows back.
pub fn stale_script(
    log: &dyn Log,
    query: &Query,
    direction: Direction,
) -> Result<(Script, Vec<Finding>)> {
    if direction == Direction::Redo || query.kinds.iter().any(|&kind| kind != Kind::Delete) {
        let message = "a script can only put back the stale rows that were deleted";
        return Err(Error::new(
            ErrorKind::Usage,
            message,
            "Use --sql undo, and no --op. The older versions of a live row have no dates, so list them and choose by hand.",
        ));
    }
    let mut catalog = Catalog::default();
    catalog.add_transaction(Transaction::OUTSIDE_THE_LOG, "the deletions")?;
    let stale = with_rows(log, |rows| rows.stale_rows(query))?;
    let script = Script::new(&*stale, &catalog, query, direction)?;
    let mut findings = script.findings();
    backup::without_transactions(&mut findings);
    findings
        .iter_mut()
        .filter(|it| it.is(INCOMPLETE_CHANGES))
        .for_each(|it| it.advise(LIST_THE_REST));
    Ok((script, [log.info().opening_findings(), log.attributed(findings)].concat()))
}

/// The script for the changes that `query` admits, and all that is to be said of it and of the log.
pub fn script(
    log: &dyn Log,
    query: &Query,
    direction: Direction,
) -> Result<(Script, Vec<Finding>)> {
    if direction == Direction::Redo && query.on_conflict == OnConflict::Skip {
        let message = "a redo cannot skip rows, since later changes would rest on them";
        return Err(Error::new(ErrorKind::Usage, message, "Leave out --on-conflict."));
    }
    let log = longest(log)?;
    let mut script = with_rows(log, |rows| {
        require_values(log, rows)?;
        Script::new(rows, log.catalog(), query, direction)
    })?;
    let too_early = script.coverage.warning(query, log.info().first_lsn);
    let gaps =
        gaps::report(log, query, script.first_lsn.unwrap_or(Lsn::MAX), &mut script.coverage)?;
    script.add_gaps(gaps);
    let findings = too_early.into_iter().chain(script.findings()).collect();
    Ok((script, with_log_findings(log, findings)))
}

/// `log`, with whatever older records its files still hold.
fn longest(log: &dyn Log) -> Result<&dyn Log> {
    Ok(log.capabilities().rows.map(Rows::longer_log).transpose()?.flatten().unwrap_or(log))
}

/// Runs `work` on the log's own rows. In a log of elements, the elements are the rows.
fn with_rows<T>(log: &dyn Log, work: impl FnOnce(&dyn Rows) -> Result<T>) -> Result<T> {
    match log.capabilities().rows {
        Some(rows) => work(rows),
        None if log.info().driver.has_elements => work(&ElementChanges(log)),
        None => {
            let message = "walmend cannot tell what the transactions of this log changed";
            let advice = advice![[dump], " lists its records."];
            Err(Error::new(ErrorKind::Unsupported, message, advice).in_file(&log.info().path))
        }
    }
}

fn require_values(log: &dyn Log, rows: &dyn Rows) -> Result<()> {
    if rows.has_values() {
        return Ok(());
    }
    let message = "this log alone does not say which columns its rows have";
    let advice = "Add --data DIR, where DIR is the data directory or a base backup. Or leave out --rows, --contains and --sql, to see how many rows each transaction changed.";
    Err(Error::new(ErrorKind::Unsupported, message, advice).in_file(&log.info().path))
}

fn with_log_findings(log: &dyn Log, mut findings: Vec<Finding>) -> Vec<Finding> {
    backup::reword(log, &mut findings);
    [log.info().opening_findings(), log.attributed(findings), log.read_failures()].concat()
}

/// The flag that ties a command to the names that the transactions have now, if those can change.
pub fn generation_flag(log: &dyn Log) -> Option<String> {
    let generation = log.info().generation.as_ref().filter(|_| log.info().is_snapshot)?;
    Some(format!("--generation {generation}"))
}

/// What the user asked for. An empty list admits everything.
#[derive(Debug, Clone, Default)]
pub struct Wanted {
    pub txns: Vec<String>,
    pub tables: Vec<String>,
    pub database: Option<String>,
    pub with_uncertain: bool,
    pub from: Option<Lsn>,
    pub to: Option<Lsn>,
    pub since: Option<Moment>,
    pub until: Option<Moment>,
    pub kinds: Vec<Kind>,
    pub contains: Option<String>,
    pub min_rows: u64,
    pub top: Option<usize>,
    pub on_conflict: OnConflict,
    pub generation: Option<String>,
}

impl Wanted {
    /// The same in the terms of `log`. Refuses what could only ever match nothing.
    pub fn query(&self, log: &dyn Log) -> Result<Query> {
        if self.generation.is_some() && self.generation != log.info().generation {
            let message = "the log has started over, so its transactions are no longer those that were listed";
            let advice = "Run this on the copy that you saved. Without one, --stale in place of the other flags looks for what is left of the old rows.";
            return Err(Error::new(ErrorKind::Refused, message, advice).in_file(&log.info().path));
        }
        let lsns = self.from.unwrap_or(0)..=self.to.unwrap_or(Lsn::MAX);
        if lsns.is_empty() {
            return Err(Error::new(ErrorKind::Usage, "--from lies after --to", "Swap them."));
        }
        let log = longest(log)?;
        if let Some(name) = &self.database {
            with_rows(log, |rows| rows.check_database(name))?;
        }
        let mut query = Query {
            lsns,
            tables: self.tables.clone(),
            database: self.database.clone(),
            with_uncertain: self.with_uncertain,
            kinds: self.kinds.clone(),
            contains: self.contains.clone(),
            min_rows: self.min_rows,
            top: self.top,
            on_conflict: self.on_conflict,
            ..Query::default()
        };
        if is_against_backup(log) {
            backup::check_txns(log, &self.txns)?;
        } else {
            for name in &self.txns {
                query.txns.extend(txns_named(log, name)?);
            }
        }
        if let Some(rows) = log.capabilities().rows {
            query.txns.iter_mut().for_each(|txn| *txn = rows.txn_in_log(*txn));
        }
        // A subtransaction's changes are listed under the transaction that it is part of.
        let families = families_of(log, &query.txns, 0)?;
        let is_in_family =
            |txn: &TxnId| families.iter().any(|it| it.parent == *txn || it.children.contains(txn));
        check_present(log, query.txns.iter().copied().filter(|txn| !is_in_family(txn)).collect())?;
        query.txns.extend(families.iter().map(|family| family.parent));
        if self.since.is_some() || self.until.is_some() {
            let latest = stamp_at(log, Lsn::MAX)?.ok_or_else(|| {
                if is_against_backup(log) {
                    let message = "a backup does not show when a row changed, so --since and --until do not apply";
                    return Error::new(ErrorKind::Usage, message, "Leave them out.");
                }
                let message = "the log holds no times, so --since and --until do not apply";
                Error::new(ErrorKind::Usage, message, "Choose by --txn, or by --from and --to.")
            })?;
            let since = self.since.map_or(i64::MIN, |moment| *moment.span(latest).start());
            let until = self.until.map_or(i64::MAX, |moment| *moment.span(latest).end());
            if since > until {
                let advice = "Swap them. For a stretch across midnight, give each time its date.";
                return Err(Error::new(ErrorKind::Usage, "--since lies after --until", advice));
            }
            query.times = Some(since..=until);
        }
        Ok(query)
    }
}

/// The transaction called `text`, or else those that it lists with commas.
fn txns_named(log: &dyn Log, text: &str) -> Result<Vec<TxnId>> {
    let find =
        |name: &str| display::find_txn(log.catalog(), name.trim()).ok_or_else(|| unknown(name));
    find(text).map(|txn| vec![txn]).or_else(|_| text.split(',').map(find).collect())
}

/// A name such as T9 is well formed whether or not the log has that transaction.
fn check_present(log: &dyn Log, mut txns: Vec<TxnId>) -> Result<()> {
    if txns.is_empty() {
        return Ok(());
    }
    Scan::new(log).images(Images::Optional).run(|entry| {
        txns.retain(|&txn| match entry {
            Entry::Record(record) => record.body.txn() != Some(txn),
            Entry::Damage(damage) => {
                !damage.transactions.iter().any(|name| **name == *log.catalog().txn_name(txn))
            }
        });
        go_on_if(!txns.is_empty())
    })?;
    txns.first().map_or(Ok(()), |&txn| Err(unknown(&log.catalog().txn_name(txn))))
}

fn unknown(name: &str) -> Error {
    let message = format!("the log has no transaction called {}", escape::excerpt(name));
    Error::new(ErrorKind::Usage, message, "Leave out --txn to see the names.")
}
