//! The report of `changes`.

use std::borrow::Cow;
use std::io::{self, IsTerminal, Write};

use serde::Serialize;
use serde::ser::{SerializeMap, Serializer};

use super::table::Table;
use super::{Out, OutputFormat};
use crate::error::{Error, ErrorKind, Result};
use crate::escape;
use crate::logs::Log;
use crate::ops::changes;
use crate::record::{Fate, Finding, Lsn, LsnNotation};
use crate::rows::{
    Change, Direction, Op, Query, Row, RowChange, StaleRow, TableChange, Transaction, Value,
    row_text,
};

/// What came of a request for changes.
pub struct Outcome {
    pub extent: Extent,
    pub findings: Vec<Finding>,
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
}

/// The fields that every line of JSON begins with.
#[derive(Serialize)]
struct Head<'a> {
    txn: Option<Cow<'a, str>>,
    fate: &'static str,
    lsn: Option<Lsn>,
    /// The LSN as the log writes it, where that is not the number.
    #[serde(skip_serializing_if = "Option::is_none")]
    position: Option<String>,
    #[serde(skip_serializing_if = "Option::is_none")]
    time: Option<String>,
    table: Option<&'a str>,
}

impl<'a> Head<'a> {
    fn new(log: &'a dyn Log, transaction: &Transaction, table: Option<&'a str>) -> Self {
        let is_decimal = log.info().driver.lsn_notation == LsnNotation::Decimal;
        Self {
            txn: Some(log.catalog().txn_name(transaction.id)),
            fate: transaction.fate.name(),
            lsn: Some(transaction.lsn),
            position: (!is_decimal).then(|| log.info().lsn(transaction.lsn).to_string()),
            time: transaction.time.map(|time| time.to_string()),
            table,
        }
    }
}

#[derive(Serialize)]
struct SummaryLine<'a> {
    #[serde(flatten)]
    head: Head<'a>,
    #[serde(skip_serializing_if = "Option::is_none")]
    database: Option<&'a str>,
    inserted: u64,
    updated: u64,
    deleted: u64,
    #[serde(skip_serializing_if = "Option::is_none")]
    found: Option<u64>,
    #[serde(skip_serializing_if = "Option::is_none")]
    ddl: Option<&'static str>,
    #[serde(skip_serializing_if = "<[_]>::is_empty")]
    details: &'a [String],
    complete: bool,
    #[serde(skip_serializing_if = "Option::is_none")]
    reason: Option<&'a str>,
}

#[derive(Serialize)]
struct RowLine<'a> {
    #[serde(flatten)]
    head: Head<'a>,
    op: &'static str,
    rowid: Option<i64>,
    before: Option<Columns<'a>>,
    after: Option<Columns<'a>>,
    #[serde(skip_serializing_if = "Option::is_none")]
    source: Option<&'static str>,
    #[serde(skip_serializing_if = "Option::is_none")]
    offset: Option<u64>,
}

struct Columns<'a>(&'a Row<'a>);

impl Serialize for Columns<'_> {
    fn serialize<S: Serializer>(&self, serializer: S) -> Result<S::Ok, S::Error> {
        serializer.collect_map(self.0.fields().map(|(column, value)| (&column.name, Json(value))))
    }
}

struct Json<'a>(&'a Value<'a>);

impl Serialize for Json<'_> {
    /// What JSON has no type for is an object with one key.
    fn serialize<S: Serializer>(&self, serializer: S) -> Result<S::Ok, S::Error> {
        let (key, text) = match self.0 {
            Value::Null => return serializer.serialize_none(),
            Value::Boolean(boolean) => return serializer.serialize_bool(*boolean),
            Value::Integer(integer) => return serializer.serialize_i64(*integer),
            Value::Unsigned(integer) => return serializer.serialize_u64(*integer),
            Value::Real(real) if real.is_finite() => return serializer.serialize_f64(*real),
            // A reader would round a decimal if it were a JSON number.
            Value::Text(text) | Value::Decimal(text) | Value::Typed { text, .. } => {
                return serializer.serialize_str(text);
            }
            Value::Real(real) => ("real", real.to_string()),
            Value::InvalidText(bytes) => ("text_hex", faster_hex::hex_string(bytes)),
            Value::Blob(bytes) => ("hex", faster_hex::hex_string(bytes)),
            Value::Unknown(reason) => ("unknown", reason.to_string()),
        };
        let mut map = serializer.serialize_map(Some(1))?;
        map.serialize_entry(key, &text)?;
        map.end()
    }
}

/// Writes a line for each transaction and table, or for each row if `query` asks for values.
pub fn write(out: &mut Out, format: OutputFormat, log: &dyn Log, query: &Query) -> Result<Outcome> {
    let (mut table, mut extent) = (None, Extent::Nothing);
    let listed = changes::list(log, query, |transaction, change| {
        extent = Extent::Written;
        match (change, query.with_values, format) {
            (Change::Row(row), ..) => write_row(out, format, log, transaction, row),
            (Change::Table(summary), false, OutputFormat::Text) => {
                add_to_table(out, &mut table, log, transaction, summary);
            }
            (Change::Table(summary), false, _) => {
                out.document(format, &summary_line(log, transaction, summary));
            }
            (Change::Table(summary), true, OutputFormat::Text) => {
                if let Some(ddl) = summary.ddl_text() {
                    let lead = lead(log, transaction, summary.table.as_deref().unwrap_or("?"));
                    out.line(format_args!("{lead} {}", escape::text(&ddl)));
                }
            }
            (Change::Table(_), true, _) => {}
        }
        stop_if_closed(out)
    });
    table.iter_mut().for_each(|table| table.finish(out));
    let listed = listed.map(|listed| listed.findings);
    Ok(Outcome { extent, findings: unless_closed(out, log, listed)? })
}

pub fn write_stale(
    out: &mut Out,
    format: OutputFormat,
    log: &dyn Log,
    query: &Query,
) -> Result<Outcome> {
    let mut extent = Extent::Nothing;
    let listed = changes::list_stale(log, query, &mut |stale| {
        let &StaleRow { table, rowid, ref row, source, offset } = stale;
        extent = Extent::Written;
        if format == OutputFormat::Text {
            let table = escape::text(table.unwrap_or("(unknown table)"));
            out.line(format_args!("{source} {table} found {}", row_text(rowid, row)));
        } else {
            let fate = Fate::Unknown.name();
            let head = Head { txn: None, fate, lsn: None, position: None, time: None, table };
            let (op, before) = (Op::Found.name(), Some(Columns(row)));
            let (source, offset) = (Some(source), Some(offset));
            out.document(format, &RowLine { head, op, rowid, before, after: None, source, offset });
        }
        stop_if_closed(out)
    });
    Ok(Outcome { extent, findings: unless_closed(out, log, listed)? })
}

pub fn write_script(
    out: &mut Out,
    log: &dyn Log,
    query: &Query,
    direction: Direction,
) -> Result<Outcome> {
    let (script, findings) = changes::script(log, query, direction)?;
    let written = script.write_to(&mut ScriptOut::new(out));
    unless_closed(out, log, written.map(|()| Vec::new()))?;
    let extent = match (script.is_empty(), script.is_partial()) {
        (false, false) => Extent::Written,
        (false, true) => Extent::PartialScript,
        (true, true) => Extent::MissingScript,
        (true, false) if script.has_changes() => Extent::NoStatements,
        (true, false) => Extent::Nothing,
    };
    Ok(Outcome { extent, findings })
}

/// Says on standard error why the output is empty, if it is.
pub fn explain_absence(
    out: &mut Out,
    log: &dyn Log,
    query: &Query,
    extent: Extent,
    is_stale: bool,
) {
    let other_names = match query.tables.is_empty() {
        true => "",
        false => " Try it without --table: the rows may be listed under another name.",
    };
    match extent {
        Extent::Written | Extent::PartialScript => {}
        Extent::MissingScript => out.note("No script was written: the changes cannot be read."),
        Extent::NoStatements => out.note("No script was written: these changes need no statement."),
        Extent::Nothing if is_stale => {
            out.note(format_args!("No stale row was found.{other_names}"))
        }
        Extent::Nothing => {
            let records = log.info().records_up_to(log.info().last_lsn);
            let hint = if log.has_pages() { " --stale looks for older rows in it." } else { "" };
            out.note(format_args!(
                "No change was found. The log holds {records}.{other_names}{hint}"
            ));
        }
    }
}

fn stop_if_closed(out: &Out) -> Result<()> {
    match out.is_closed() {
        true => Err(Error::new(ErrorKind::Cancelled, "the output was closed", "")),
        false => Ok(()),
    }
}

/// A closed output is no failure of the listing: [`Out::finish`] judges it. What opening the log
/// found still holds.
fn unless_closed(out: &Out, log: &dyn Log, listed: Result<Vec<Finding>>) -> Result<Vec<Finding>> {
    listed.or_else(|error| out.is_closed().then(|| log.info().opening_findings()).ok_or(error))
}

/// "T3 orders", with the fate unless that is a commit.
fn lead(log: &dyn Log, transaction: &Transaction, table: &str) -> String {
    let txn = log.catalog().txn_name(transaction.id);
    let lead = match transaction.fate {
        Fate::Committed => format!("{txn} {table}"),
        fate => format!("{txn} ({}) {table}", fate.name()),
    };
    escape::text(&lead).into_owned()
}

fn write_row(
    out: &mut Out,
    format: OutputFormat,
    log: &dyn Log,
    transaction: &Transaction,
    row: &RowChange<'_>,
) {
    let op = row.op.name();
    if format == OutputFormat::Text {
        return out.line(format_args!(
            "{} {op} {}",
            lead(log, transaction, &row.table.name),
            row.text()
        ));
    }
    let [before, after] = [&row.before, &row.after].map(|row| row.as_ref().map(Columns));
    let head = Head::new(log, transaction, Some(&row.table.name));
    out.document(
        format,
        &RowLine { head, op, rowid: row.rowid, before, after, source: None, offset: None },
    );
}

fn summary_line<'a>(
    log: &'a dyn Log,
    transaction: &Transaction,
    summary: &'a TableChange,
) -> SummaryLine<'a> {
    SummaryLine {
        head: Head::new(log, transaction, summary.table.as_deref()),
        database: summary.database.as_deref(),
        inserted: summary.inserted,
        updated: summary.updated,
        deleted: summary.deleted,
        found: (summary.found > 0).then_some(summary.found),
        ddl: summary.ddl.map(|ddl| ddl.name()),
        details: &summary.details,
        complete: summary.incomplete.is_none(),
        reason: summary.incomplete.as_deref(),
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

/// Passes a script on. SQL cannot escape a character in a name, so a terminal gets those escaped.
struct ScriptOut<'a> {
    out: &'a mut Out,
    /// The line so far, where the output is a terminal.
    line: Option<Vec<u8>>,
}

impl<'a> ScriptOut<'a> {
    fn new(out: &'a mut Out) -> Self {
        Self { line: io::stdout().is_terminal().then(Vec::new), out }
    }
}

impl Write for ScriptOut<'_> {
    fn write(&mut self, bytes: &[u8]) -> io::Result<usize> {
        let Some(line) = &mut self.line else { return self.out.write(bytes) };
        for piece in bytes.split_inclusive(|&byte| byte == b'\n') {
            line.extend(piece);
            if line.pop_if(|last| *last == b'\n').is_some() {
                let text = String::from_utf8_lossy(line).replace('\t', " ");
                self.out.line(escape::text(&text));
                line.clear();
            }
        }
        Ok(bytes.len())
    }

    fn flush(&mut self) -> io::Result<()> {
        Ok(())
    }
}
