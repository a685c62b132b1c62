//! The report of `changes`.

use std::borrow::Cow;
use std::io::{self, IsTerminal, Write};

use serde::Serialize;
use serde::ser::{SerializeMap, Serializer};

use super::table::Table;
use super::{Out, OutputFormat};
use crate::error::{Error, ErrorKind, Result};
use crate::escape;
use crate::format::Log;
use crate::format::changes::{
    Change, Field, Gaps, ListChanges, Op, Query, RowChange, StaleRow, TableChange, Transaction,
    Value, row_text,
};
use crate::record::{Fate, Finding, Lsn, LsnNotation};

/// What a listing came to.
#[derive(Default)]
pub struct Listing {
    pub is_empty: bool,
    pub findings: Vec<Finding>,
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

struct Columns<'a>(&'a [Field<'a>]);

impl Serialize for Columns<'_> {
    fn serialize<S: Serializer>(&self, serializer: S) -> Result<S::Ok, S::Error> {
        serializer.collect_map(self.0.iter().map(|field| (field.column, &field.value)))
    }
}

impl Serialize for Value<'_> {
    /// What JSON has no type for is an object with one key.
    fn serialize<S: Serializer>(&self, serializer: S) -> Result<S::Ok, S::Error> {
        let (key, text) = match self {
            Self::Null => return serializer.serialize_none(),
            Self::Integer(integer) => return serializer.serialize_i64(*integer),
            Self::Real(real) if real.is_finite() => return serializer.serialize_f64(*real),
            Self::Text(text) => return serializer.serialize_str(text),
            Self::Real(infinity) => ("real", infinity.to_string()),
            Self::InvalidText(bytes) => ("text_hex", faster_hex::hex_string(bytes)),
            Self::Blob(bytes) => ("hex", faster_hex::hex_string(bytes)),
        };
        let mut map = serializer.serialize_map(Some(1))?;
        map.serialize_entry(key, &text)?;
        map.end()
    }
}

/// Writes a line for each transaction and table, or for each row if `query` asks for rows.
pub fn write(
    out: &mut Out,
    format: OutputFormat,
    log: &dyn Log,
    lister: &dyn ListChanges,
    query: &Query,
) -> Result<Listing> {
    let (mut table, mut gaps, mut is_empty) = (None, Gaps::default(), true);
    let listed = lister.list_changes(query, &mut |transaction, change| {
        is_empty = false;
        match change {
            Change::Row(row) => write_row(out, format, log, transaction, row),
            Change::Table(summary) => {
                gaps.add(&log.catalog().txn_name(transaction.id), summary);
                match (query.with_rows, format) {
                    (false, OutputFormat::Text) => {
                        add_to_table(out, &mut table, log, transaction, summary)
                    }
                    (false, _) => out.document(format, &summary_line(log, transaction, summary)),
                    (true, OutputFormat::Text) if let Some(ddl) = summary.ddl_text() => {
                        let lead = lead(log, transaction, summary.table.as_deref().unwrap_or("?"));
                        out.line(format_args!("{lead} {}", escape::text(&ddl)));
                    }
                    (true, _) => {}
                }
            }
        }
        stop_if_closed(out)
    });
    table.iter_mut().for_each(|table| table.finish(out));
    let mut findings = unless_closed(out, listed)?;
    findings.extend(gaps.into_findings());
    Ok(Listing { is_empty, findings })
}

pub fn write_stale(
    out: &mut Out,
    format: OutputFormat,
    lister: &dyn ListChanges,
    query: &Query,
) -> Result<Listing> {
    let mut is_empty = true;
    let listed = lister.list_stale_rows(query, &mut |stale| {
        let &StaleRow { table, rowid, ref row, source, offset } = stale;
        is_empty = false;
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
    Ok(Listing { is_empty, findings: unless_closed(out, listed)? })
}

fn stop_if_closed(out: &Out) -> Result<()> {
    match out.is_closed() {
        true => Err(Error::new(ErrorKind::Cancelled, "the output was closed", "")),
        false => Ok(()),
    }
}

/// A closed output is no failure of the listing: [`Out::finish`] judges it.
pub fn unless_closed<T: Default>(out: &Out, result: Result<T>) -> Result<T> {
    result.or_else(|error| if out.is_closed() { Ok(T::default()) } else { Err(error) })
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
        return out.line(format_args!("{} {op} {}", lead(log, transaction, row.table), row.text()));
    }
    let [before, after] = [&row.before, &row.after].map(|row| row.as_deref().map(Columns));
    let head = Head::new(log, transaction, Some(row.table));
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
pub struct ScriptOut<'a> {
    out: &'a mut Out,
    /// The line so far, where the output is a terminal.
    line: Option<Vec<u8>>,
}

impl<'a> ScriptOut<'a> {
    pub fn new(out: &'a mut Out) -> Self {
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
