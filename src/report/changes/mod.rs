//! The report of `changes`.

mod hints;
pub(super) mod json;

pub use hints::{NextCommands, explain, urge_copy};

use self::hints::Shown;
use super::script::ScriptOut;
use super::table::Table;
use super::{Out, OutputFormat};
use crate::error::Result;
use crate::escape;
use crate::logs::Log;
use crate::ops::changes;
use crate::record::{Fate, Finding, Severity};
use crate::rows::{
    Change, Coverage, Direction, Listed, Query, RowChange, StaleRow, Standing, TableChange,
    Transaction, row_text,
};

/// What came of a request for changes.
pub struct Outcome {
    pub extent: Extent,
    pub findings: Vec<Finding>,
    coverage: Option<Coverage>,
    shown: Shown,
}

/// How much of what was asked for is in the output.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub enum Extent {
    /// No change or row was found.
    Nothing,
    /// There are changes, but none of them takes a statement.
    NoStatements,
    /// All that could be seen is listed, or the script has every change.
    Written,
    /// The script lacks some of the changes.
    PartialScript,
    /// None of the changes could be seen, so there is no script.
    MissingScript,
    /// Later work is in the way of some rows, so the script will not restore all, if there is one.
    Conflicts,
}

/// Writes a line for each transaction and table, or for each row if `query` asks for values.
pub fn write(out: &mut Out, format: OutputFormat, log: &dyn Log, query: &Query) -> Result<Outcome> {
    let (mut table, mut rows, mut shown) = (None, RowWriter::default(), Shown::default());
    let listed = changes::list(log, query, |transaction, change| {
        if let Change::Table(summary) = change {
            shown.add(transaction, summary);
        }
        match (change, query.with_values, format) {
            (Change::Row(row), ..) => rows.write(out, format, log, transaction, row),
            (Change::Table(summary), false, OutputFormat::Text) => {
                add_to_table(out, &mut table, log, transaction, summary);
            }
            (Change::Table(summary), false, _) => {
                out.document(format, &json::summary_line(log, transaction, summary));
            }
            (Change::Table(summary), true, OutputFormat::Text) => {
                if let Some(ddl) = summary.ddl_text() {
                    let (mut lead, table) =
                        (String::new(), summary.table.as_deref().unwrap_or("?"));
                    push_lead(log, transaction, &mut lead);
                    out.line(format_args!("{lead}{} {}", escape::text(table), escape::text(&ddl)));
                }
            }
            (Change::Table(_), true, _) => {}
        }
        out.stop_if_closed()
    });
    table.iter_mut().for_each(|table| table.finish(out));
    let coverage = listed.as_ref().ok().map(|listed| listed.coverage);
    let findings = unless_closed(out, log, listed.map(|Listed { findings, .. }| findings))?;
    let extent =
        if shown.lines == 0 && coverage.is_some() { Extent::Nothing } else { Extent::Written };
    Ok(Outcome { extent, findings, coverage, shown })
}

pub fn write_stale(
    out: &mut Out,
    format: OutputFormat,
    log: &dyn Log,
    query: &Query,
) -> Result<Outcome> {
    let (mut extent, mut shown) = (Extent::Nothing, Shown::default());
    let listed = changes::list_stale(log, query, &mut |stale| {
        let &StaleRow { table, rowid, ref row, source, standing, .. } = stale;
        extent = Extent::Written;
        shown.add_stale(stale);
        if format == OutputFormat::Text {
            let table = escape::text(table.unwrap_or("(unknown table)"));
            let marks = [
                (!stale.is_certain).then_some("uncertain"),
                stale.is_rowid_inferred.then_some("rowid inferred"),
                (standing != Standing::Deleted).then(|| standing.name()),
            ];
            let marks =
                String::from_iter(marks.into_iter().flatten().map(|mark| format!(" ({mark})")));
            out.line(format_args!("{source} {table} found {}{marks}", row_text(rowid, row)));
        } else {
            out.document(format, &json::stale_line(stale));
        }
        out.stop_if_closed()
    });
    Ok(Outcome { extent, findings: unless_closed(out, log, listed)?, coverage: None, shown })
}

pub fn write_script(
    out: &mut Out,
    log: &dyn Log,
    query: &Query,
    direction: Direction,
    of_stale_rows: bool,
) -> Result<Outcome> {
    let make = if of_stale_rows { changes::stale_script } else { changes::script };
    let (script, mut findings) = make(log, query, direction)?;
    let written = script.write_to(&mut ScriptOut::new(out));
    unless_closed(out, log, written.map(|()| Vec::new()))?;
    // Nobody will run a script that did not arrive.
    findings.retain(|finding| finding.severity > Severity::Note || !out.is_closed());
    let extent = match (script.is_empty(), script.is_partial()) {
        _ if script.conflicts() > 0 => Extent::Conflicts,
        (false, false) => Extent::Written,
        (false, true) => Extent::PartialScript,
        (true, true) => Extent::MissingScript,
        (true, false) if script.has_changes() => Extent::NoStatements,
        (true, false) => Extent::Nothing,
    };
    let coverage = Some(script.coverage).filter(|_| extent == Extent::Nothing && !of_stale_rows);
    Ok(Outcome { extent, findings, coverage, shown: Shown::default() })
}

/// A closed output is no failure of the listing: [`Out::finish`] judges it. What opening the log
/// found still holds.
fn unless_closed(out: &Out, log: &dyn Log, listed: Result<Vec<Finding>>) -> Result<Vec<Finding>> {
    listed.or_else(|error| out.is_closed().then(|| log.info().opening_findings()).ok_or(error))
}

/// Adds "T3 ", with the fate unless that is a commit.
fn push_lead(log: &dyn Log, transaction: &Transaction, out: &mut String) {
    out.extend([&*escape::text(&log.catalog().txn_name(transaction.id)), " "]);
    if transaction.fate != Fate::Committed {
        out.extend(["(", transaction.fate.name(), ") "]);
    }
}

/// Writes rows. They can be millions, so the start that a transaction's lines share is made once.
#[derive(Default)]
struct RowWriter {
    transaction: Option<Transaction>,
    /// The current line. Its first `shared` bytes stay for the next.
    text: String,
    json: Vec<u8>,
    shared: usize,
    spellings: json::Spellings,
}

impl RowWriter {
    fn write(
        &mut self,
        out: &mut Out,
        format: OutputFormat,
        log: &dyn Log,
        transaction: &Transaction,
        row: &RowChange<'_>,
    ) {
        let is_first = self.transaction.replace(*transaction) != Some(*transaction);
        match format {
            OutputFormat::Yaml => out.document(format, &json::row_line(log, transaction, row)),
            OutputFormat::Json => {
                if is_first {
                    self.json.clear();
                    json::push_row_head(log, transaction, &mut self.json);
                    self.shared = self.json.len();
                }
                self.json.truncate(self.shared);
                json::push_row_rest(row, &mut self.spellings, &mut self.json);
                out.bytes(&self.json);
            }
            OutputFormat::Text => {
                if is_first {
                    self.text.clear();
                    push_lead(log, transaction, &mut self.text);
                    self.shared = self.text.len();
                }
                self.text.truncate(self.shared);
                self.text.extend([&*escape::text(&row.table.name), " ", row.op.name(), " "]);
                row.push_text(&mut self.text);
                self.text.push('\n');
                out.bytes(self.text.as_bytes());
            }
        }
    }
}

fn add_to_table(
    out: &mut Out,
    table: &mut Option<Table<9>>,
    log: &dyn Log,
    transaction: &Transaction,
    summary: &TableChange,
) {
    let table = table.get_or_insert_with(|| {
        let time = if transaction.time.is_some() { "time" } else { "" };
        Table::new(["txn", "fate", "LSN", time, "table", "inserted", "updated", "deleted", ""])
            .flush_left()
    });
    let notes = [
        summary.ddl_text(),
        summary.database.as_ref().map(|database| format!("in {database}")),
        (summary.found > 0).then(|| format!("{} found", summary.found)),
        (summary.internal > 0 && summary.rows() == 0 && summary.ddl.is_none())
            .then(|| "its index changed".to_owned()),
        summary.incomplete.as_ref().map(|_| "incomplete".to_owned()),
    ];
    let [inserted, updated, deleted] =
        [summary.inserted, summary.updated, summary.deleted].map(|it| it.to_string());
    table.row(
        out,
        [
            &log.catalog().txn_name(transaction.id),
            transaction.fate.name(),
            &log.info().lsn(transaction.lsn).to_string(),
            &transaction.time.map(|time| time.to_string()).unwrap_or_default(),
            summary.table.as_deref().unwrap_or("?"),
            &inserted,
            &updated,
            &deleted,
            &Vec::from_iter(notes.into_iter().flatten()).join("; "),
        ],
    );
}
