//! The report of `extract`: the script or the rows on standard output, and the account on standard error.

use serde::Serialize;

use super::changes::json::{Columns, Json};
use super::script::ScriptOut;
use super::{Out, OutputFormat, findings};
use crate::error::{Error, ErrorKind, Result};
use crate::logs::Log;
use crate::ops::extract::extract;
use crate::record::Severity;
use crate::rows::{Extracted, KeyRange, Output, Query, TableAccount, Value};
use crate::{escape, words};

/// More ranges of one table than this are only counted in text.
const SHOWN_RANGES: usize = 10;

#[derive(Serialize)]
#[serde(tag = "type", rename_all = "lowercase")]
enum Line<'a> {
    Schema {
        kind: &'a str,
        name: &'a str,
        table: &'a str,
        sql: &'a str,
    },
    Row {
        table: &'a str,
        rowid: Option<i64>,
        values: Columns<'a>,
        assumed: bool,
    },
    Account {
        table: &'a str,
        saved: u64,
        assumed: u64,
        complete: bool,
        key: &'a [String],
        ranges: Vec<RangeLine<'a>>,
        doubts: &'a [String],
    },
    Summary {
        complete: bool,
        findings: serde_json::Value,
    },
}

#[derive(Serialize)]
struct RangeLine<'a> {
    status: &'static str,
    after: Option<Vec<Json<'a>>>,
    before: Option<Vec<Json<'a>>>,
    rows: Option<u64>,
    reason: &'a str,
}

/// Says whether nothing was lost.
pub fn write(out: &mut Out, format: OutputFormat, log: &dyn Log, query: &Query) -> Result<bool> {
    let account = match format {
        OutputFormat::Text => extract(log, query, Output::Script(&mut ScriptOut::new(out))),
        _ => extract(
            log,
            query,
            Output::Data(&mut |extracted| {
                out.document(format, &line_of(extracted));
                out.stop_if_closed()
            }),
        ),
    };
    out.send_buffer();
    // Exit 0 would tell a pipeline that the new database is whole.
    if out.is_closed() {
        out.finish()?;
        let advice = "Check the program that reads it, and run both again with a new database.";
        return Err(Error::new(ErrorKind::Io, "the output was closed before its end", advice));
    }
    let account = account?;
    let complete = account.tables.iter().all(TableAccount::is_complete)
        && account.findings.iter().all(|finding| finding.severity == Severity::Note);
    if format != OutputFormat::Text {
        account.tables.iter().for_each(|table| out.document(format, &account_line(table)));
        let findings = findings::document(out, &account.findings);
        out.document(format, &Line::Summary { complete, findings });
    }
    account.tables.iter().for_each(|table| note_table(out, table));
    findings::note_runs(out, &account.findings);
    let saved = words::count(account.tables.iter().map(|table| table.saved).sum(), "row");
    let tables = words::count(account.tables.len() as u64, "table");
    let verdict = if complete { "Nothing was lost." } else { "Something was or may be lost." };
    let assumed = match account.tables.iter().map(|table| table.assumed).sum() {
        0u64 => String::new(),
        count => format!(", and assumed {count}"),
    };
    out.note(format_args!("Saved {saved} of {tables}{assumed}. {verdict}"));
    if format == OutputFormat::Text && query.tables.is_empty() {
        out.note("If sqlite3 loads this with no error, stop the application, move the old database away together with any -wal, -shm and -journal file, and give the new one its name, owner and mode.");
    }
    Ok(complete)
}

fn line_of(extracted: Extracted<'_>) -> Line<'_> {
    match extracted {
        Extracted::Definition { kind, name, table, sql } => Line::Schema { kind, name, table, sql },
        Extracted::Row { rowid, row, is_assumed } => {
            Line::Row { table: &row.table.name, rowid, values: Columns(row), assumed: is_assumed }
        }
    }
}

fn account_line(table: &TableAccount) -> Line<'_> {
    let ranges = table.ranges.iter().map(|range| {
        let [after, before] =
            [&range.after, &range.before].map(|key| Some(key.as_ref()?.iter().map(Json).collect()));
        RangeLine {
            status: range.status.name(),
            after,
            before,
            rows: range.rows,
            reason: &range.reason,
        }
    });
    Line::Account {
        table: &table.name,
        saved: table.saved,
        assumed: table.assumed,
        complete: table.is_complete(),
        key: &table.key,
        ranges: ranges.collect(),
        doubts: &table.doubts,
    }
}

fn note_table(out: &mut Out, table: &TableAccount) {
    let assumed =
        if table.assumed > 0 { format!(", {} assumed", table.assumed) } else { String::new() };
    out.note(format_args!(
        "{}: {} saved{assumed}",
        escape::text(&table.name),
        words::count(table.saved, "row")
    ));
    for range in table.ranges.iter().take(SHOWN_RANGES) {
        let rows =
            range.rows.map(|rows| format!(" ({})", words::count(rows, "row"))).unwrap_or_default();
        out.note(format_args!(
            "  {}: {}{rows}; {}",
            range.status.name(),
            keys_text(&table.key, range),
            range.reason
        ));
    }
    if let Some(more) = table.ranges.len().checked_sub(SHOWN_RANGES).filter(|&more| more > 0) {
        out.note(format_args!(
            "  and {}, which --format json lists",
            words::count(more as u64, "more range")
        ));
    }
    table
        .doubts
        .iter()
        .for_each(|doubt| out.note(format_args!("  doubt: {}", escape::text(doubt))));
}

/// "rowid 7 to 12", or "name after 'a' and before 'c'".
fn keys_text(key: &[String], range: &KeyRange) -> String {
    let name = escape::text(&key.join(", ")).into_owned();
    let text = |key: &[Value<'_>]| {
        let mut text = Vec::from_iter(key.iter().map(Value::to_string)).join(", ");
        words::shorten(&mut text, 100);
        text
    };
    match (range.after.as_deref(), range.before.as_deref()) {
        (Some([Value::Integer(after)]), Some([Value::Integer(before)])) if name == "rowid" => {
            match (after.saturating_add(1), before.saturating_sub(1)) {
                (first, last) if first == last => format!("rowid {first}"),
                (first, last) => format!("rowid {first} to {last}"),
            }
        }
        (Some(after), Some(before)) => {
            format!("{name} after {} and before {}", text(after), text(before))
        }
        (Some(after), None) => format!("{name} after {}", text(after)),
        (None, Some(before)) => format!("{name} before {}", text(before)),
        (None, None) => "any key".into(),
    }
}
