//! What `changes` says on standard error: what the log covers, and how to go on.

use indicatif::BinaryBytes;

use super::{Extent, Outcome};
use crate::logs::Log;
use crate::ops::changes::{generation_flag, is_against_backup};
use crate::record::codes::IN_USE;
use crate::record::{Fate, Finding};
use crate::report::Out;
use crate::rows::{
    Coverage, Ddl, Harm, Query, StaleRow, Standing, TableChange, Transaction, UrgentCopy,
};
use crate::{escape, words};

/// More lines than this do not fit a screen.
const LONG_LIST: u64 = 40;

/// What a listing came to.
#[derive(Default)]
pub struct Shown {
    pub lines: u64,
    /// The stale rows that an undo would put back: the certain ones, and the others.
    stale: [u64; 2],
    /// The stale rows of no known table.
    unowned: u64,
    /// Whether rows were deleted from one of the user's tables, or one was dropped.
    has_deletes: bool,
    /// The committed line that destroyed most.
    worst: Option<(Harm, Transaction)>,
    /// The last commit that dropped or truncated a table whose rows cannot all be seen.
    removal: Option<Transaction>,
}

impl Shown {
    pub fn add_stale(&mut self, row: &StaleRow<'_>) {
        self.unowned += u64::from(row.table.is_none());
        let is_deleted = matches!(row.standing, Standing::Deleted | Standing::DeletedOrOlder);
        self.stale[usize::from(!row.is_certain)] += u64::from(is_deleted && row.table.is_some());
    }

    pub fn add(&mut self, transaction: &Transaction, summary: &TableChange) {
        self.lines += 1;
        let harm = summary.harm();
        self.has_deletes |= harm.is_total || (summary.deleted > 0 && !summary.is_internal);
        if transaction.fate == Fate::Committed
            && matches!(summary.ddl, Some(Ddl::Drop | Ddl::Truncate))
            && summary.incomplete.is_some()
            // A dropped database has this one table, and only a restore brings it back.
            && summary.table.as_deref() != Some("*")
        {
            self.removal = Some(*transaction);
        }
        let is_readable = summary.incomplete.is_none() || summary.rows() > 0;
        if transaction.fate == Fate::Committed
            && is_readable
            && self.worst.is_none_or(|(most, _)| harm > most)
        {
            self.worst = Some((harm, *transaction));
        }
    }
}

/// The user's command, ready for more flags.
pub struct NextCommands {
    pub as_given: String,
    /// Without the flags that choose changes or say how to show them.
    pub unfiltered: String,
    /// Without those either, but for the ones that choose tables and values.
    pub same_rows: String,
    pub has_backup: bool,
    pub is_salvage: bool,
}

/// Comes before all else, since reading may take longer than the log lasts. `next` reads the copy.
pub fn urge_copy(out: &mut Out, log: &dyn Log, copy: &UrgentCopy, next: &str) {
    let (path, size) = (escape::path(&log.info().path), BinaryBytes(copy.size));
    out.note(format_args!("warning[{}] {path}: {}", IN_USE.name, copy.reason));
    out.note(format_args!("To make the copy, which takes {size}:\n  {}", copy.command));
    out.note(format_args!("To go on with it:\n  {next}"));
}

/// Says why the output is empty, if it is. With `next`, the output is for people, who also get hints.
pub fn explain(
    out: &mut Out,
    log: &dyn Log,
    query: &Query,
    outcome: &Outcome,
    next: Option<&NextCommands>,
) {
    let other_names = match query.tables.is_empty() {
        true => "",
        false => " Try it without --table: the rows may be listed under another name.",
    };
    match (outcome.extent, &outcome.coverage) {
        (Extent::PartialScript | Extent::Conflicts, _) => {}
        (Extent::Written, None) => {
            let lines = next.map(|next| after_stale_rows(&outcome.shown, next));
            lines.into_iter().flatten().for_each(|line| out.note(line));
        }
        (Extent::MissingScript, _) => {
            out.note("No script was written: the changes cannot be read.")
        }
        (Extent::NoStatements, _) => {
            out.note("No script was written: these changes need no statement.")
        }
        (Extent::Nothing, Some(_)) if is_against_backup(log) => {
            out.note(format_args!("No difference from the backup was found.{other_names}"));
        }
        (Extent::Written, Some(_)) if is_against_backup(log) => {
            let lines = next.map(|next| after_comparison(query, &outcome.shown, next));
            lines.into_iter().flatten().for_each(|line| out.note(line));
        }
        (Extent::Nothing, None) => out.note(format_args!("No stale row was found.{other_names} With a backup, --from-backup OLD in place of --stale shows what is missing.")),
        (Extent::Nothing, Some(coverage)) => {
            let older =
                coverage.older.map(|advice| format!(" {}", out.advice(advice))).unwrap_or_default();
            let other_names = if coverage.has_no_log { "" } else { other_names };
            out.note(format_args!(
                "No change was found.{other_names} {}{older}",
                covered(log, coverage)
            ));
        }
        (Extent::Written, Some(coverage)) => {
            let Some(next) = next else { return };
            out.note(covered(log, coverage));
            next_commands(log, query, outcome, next)
                .into_iter()
                .chain(backup_hint(log, &outcome.shown, next))
                .for_each(|line| out.note(line));
        }
    }
}

/// Only an undo of the deletes is suggested, since any other also takes back good work.
fn after_comparison(query: &Query, shown: &Shown, next: &NextCommands) -> Vec<String> {
    let command = &next.same_rows;
    let rows = match shown.has_deletes {
        true => format!("To see the rows that are gone: {command} --op delete --rows"),
        false => format!("To see the rows: {} --rows", next.as_given),
    };
    let undo = format!(
        "To put back only the rows that are gone: {command} --op delete --sql undo > undo.sql"
    );
    let lead = "This is the net difference from the backup, so it includes all legitimate work since then.";
    let lines = [
        Some(lead.into()),
        (!query.with_values).then_some(rows),
        shown.has_deletes.then_some(undo),
    ];
    lines.into_iter().flatten().collect()
}

fn after_stale_rows(shown: &Shown, next: &NextCommands) -> Vec<String> {
    let [certain, uncertain] = shown.stale;
    let command = format!("{} --sql undo", next.as_given);
    let rows = |count| words::count(count, "deleted row");
    let lines = [
        (certain + uncertain > 0).then(|| {
            "Later writes can overwrite these rows, so write the script before you run any."
                .to_owned()
        }),
        (shown.unowned > 0).then(|| format!("The table of {} cannot be told. To give them to one that they fit: {} --table NAME", words::count(shown.unowned, "row"), next.as_given)),
(certain > 0).then(|| {
            format!(
                "To put back the {} of which it is certain: {command} > undo.sql",
                rows(certain)
            )
        }),
        (uncertain > 0).then(|| {
            format!(
                "To put back the {}, certain or not: {command} --uncertain > undo.sql",
                rows(certain + uncertain)
            )
        }),
    ];
    lines.into_iter().flatten().collect()
}

fn covered(log: &dyn Log, coverage: &Coverage) -> String {
    if coverage.has_no_log {
        return "The database has no WAL or journal beside it.".into();
    }
    let Some([first, last]) = coverage.span else { return "The log holds no commit.".into() };
    let commits = words::count(coverage.commits, "commit");
    let name = |it: Transaction| escape::text(&log.catalog().txn_name(it.id)).into_owned();
    let gaps = match (coverage.gaps, coverage.unbroken_from) {
        (0, _) => String::new(),
        (gaps, Some(time)) => format!(", with {} before {time}", words::count(gaps, "gap")),
        (gaps, None) => format!(", with {}", words::count(gaps, "gap")),
    };
    match (first.time.zip(last.time), coverage.commits) {
        (Some((from, to)), _) => format!("The log covers {commits}, from {from} to {to}{gaps}."),
        (None, 1) => format!("The log covers {commits}, {}.", name(first)),
        (None, _) => format!("The log covers {commits}, {} to {}.", name(first), name(last)),
    }
}

fn next_commands(
    log: &dyn Log,
    query: &Query,
    outcome: &Outcome,
    next: &NextCommands,
) -> Vec<String> {
    let (shown, is_summary) = (&outcome.shown, !query.with_values);
    if is_summary && shown.lines > LONG_LIST && query.top.is_none() {
        return vec![format!("To see what destroyed most: {} --top 10", next.as_given)];
    }
    // A server that replays its own log will drop these commits, so there is nothing to take back.
    let is_damaged = outcome.findings.iter().any(Finding::is_error);
    if next.is_salvage && is_damaged && log.capabilities().forecast.is_some() {
        return vec![match is_summary {
            true => format!("To see the rows that a start would drop: {} --rows", next.unfiltered),
            false => format!("To save them as SQL: {} --sql redo > redo.sql", next.unfiltered),
        }];
    }
    let has_sql = log.capabilities().rows.is_some_and(|rows| rows.has_values());
    // Such a log has values once it is given its data.
    let data = (!has_sql && log.info().driver.takes_backup).then_some(" --data DATA_DIRECTORY");
    let (has_sql, data) = (has_sql || data.is_some(), data.unwrap_or_default());
    let is_obvious = |(harm, _): &(Harm, _)| {
        harm.is_total || harm.rows > 1 || shown.lines == 1 || !query.txns.is_empty()
    };
    // Where only a server applies the log, a script restores rows and no definitions.
    let restores =
        |(harm, _): &(Harm, _)| *harm > Harm::default() || log.capabilities().forecast.is_none();
    let Some((_, worst)) = shown.worst.filter(|it| has_sql && is_obvious(it) && restores(it))
    else {
        return Vec::new();
    };
    let txn = txn_word(log, &worst);
    let pin = generation_flag(log).map(|flag| format!(" {flag}")).unwrap_or_default();
    let command = format!("{}{data} --txn {txn}{pin}", next.unfiltered);
    let rows = is_summary.then(|| format!("To see the rows of {txn}: {command} --rows"));
    rows.into_iter()
        .chain([format!("To take {txn} back: {command} --sql undo > undo.sql")])
        .collect()
}

fn backup_hint(log: &dyn Log, shown: &Shown, next: &NextCommands) -> Option<String> {
    let takes_pages = log.info().driver.takes_backup && log.capabilities().forecast.is_some();
    let removal = shown.removal.filter(|_| takes_pages && !next.has_backup)?;
    let txn = txn_word(log, &removal);
    Some(format!(
        "To get the rows that {txn} dropped or truncated from a base backup in DIR: {} --txn {txn} --from-backup DIR --rows",
        next.unfiltered
    ))
}

fn txn_word(log: &dyn Log, transaction: &Transaction) -> String {
    escape::shell_word(log.catalog().txn_name(transaction.id).as_ref().as_ref())
}
