//! The lines of `changes` in JSON and YAML.

use std::borrow::Cow;
use std::sync::Arc;

use rustc_hash::FxHashMap;
use serde::Serialize;
use serde::ser::{SerializeMap, Serializer};

use crate::escape::{push_json_string, write_json};
use crate::logs::Log;
use crate::record::{Fate, Lsn, LsnNotation};
use crate::rows::{Column, Op, Row, RowChange, StaleRow, Table, TableChange, Transaction, Value};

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
pub struct SummaryLine<'a> {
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
pub struct RowLine<'a> {
    #[serde(flatten)]
    head: Head<'a>,
    #[serde(skip_serializing_if = "Option::is_none")]
    database: Option<&'a str>,
    op: &'static str,
    rowid: Option<i64>,
    before: Option<Columns<'a>>,
    after: Option<Columns<'a>>,
    #[serde(skip_serializing_if = "Option::is_none")]
    certain: Option<bool>,
    /// Only where something of the row is not known, as is `reason`.
    #[serde(skip_serializing_if = "Option::is_none")]
    complete: Option<bool>,
    #[serde(skip_serializing_if = "Option::is_none")]
    reason: Option<&'a str>,
    #[serde(skip_serializing_if = "Option::is_none")]
    source: Option<&'static str>,
    #[serde(skip_serializing_if = "Option::is_none")]
    offset: Option<u64>,
    #[serde(skip_serializing_if = "Option::is_none")]
    standing: Option<&'static str>,
    #[serde(skip_serializing_if = "std::ops::Not::not")]
    rowid_inferred: bool,
}

pub struct Columns<'a>(pub &'a Row<'a>);

impl Serialize for Columns<'_> {
    fn serialize<S: Serializer>(&self, serializer: S) -> Result<S::Ok, S::Error> {
        serializer.collect_map(self.0.fields().map(|(column, value)| (&column.name, Json(value))))
    }
}

pub struct Json<'a>(pub &'a Value<'a>);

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
            Value::Opaque { type_name, bytes } => {
                let hex = faster_hex::hex_string(bytes);
                return serializer.collect_map([("type", &**type_name), ("hex", &hex)]);
            }
            Value::Omitted => ("unknown", "it was not read".to_owned()),
            Value::Unknown(reason) => ("unknown", reason.to_string()),
        };
        let mut map = serializer.serialize_map(Some(1))?;
        map.serialize_entry(key, &text)?;
        map.end()
    }
}

pub fn summary_line<'a>(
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

pub fn row_line<'a>(
    log: &'a dyn Log,
    transaction: &Transaction,
    row: &'a RowChange<'a>,
) -> RowLine<'a> {
    let [before, after] = [&row.before, &row.after].map(|row| row.as_ref().map(Columns));
    let head = Head::new(log, transaction, Some(&row.table.name));
    RowLine {
        head,
        database: row.table.database.as_deref(),
        op: row.op.name(),
        rowid: row.rowid,
        before,
        after,
        certain: row.is_certain,
        complete: row.why_unknown().and(Some(false)),
        reason: row.why_unknown(),
        source: None,
        offset: None,
        standing: None,
        rowid_inferred: false,
    }
}

/// The fields of a row's line that come before `table`, with the opening brace.
pub fn push_row_head(log: &dyn Log, transaction: &Transaction, out: &mut Vec<u8>) {
    const NO_TABLE: &[u8] = b"null}";
    let _ = write_json(&mut *out, &Head::new(log, transaction, None));
    out.truncate(out.len().saturating_sub(NO_TABLE.len()));
}

/// The parts of a row's line that depend only on its table.
struct Spelling {
    /// While it is held, no other definition can get its address.
    _table: Arc<Table>,
    /// From the table's name up to the value of `op`.
    head: Vec<u8>,
    /// Each column's key, with the brace or comma before it.
    keys: Vec<Vec<u8>>,
}

/// Those of the tables that were last met, by the address of their definition.
#[derive(Default)]
pub struct Spellings(FxHashMap<usize, Spelling>);

impl Spellings {
    #[inline]
    fn of(&mut self, table: &Arc<Table>) -> &Spelling {
        const MAX_TABLES: usize = 4096;
        if self.0.len() > MAX_TABLES {
            self.0.clear();
        }
        self.0.entry(Arc::as_ptr(table).addr()).or_insert_with(|| {
            let mut head = Vec::new();
            push_json_string(&table.name, &mut head);
            if let Some(database) = &table.database {
                head.extend_from_slice(b",\"database\":");
                push_json_string(database, &mut head);
            }
            head.extend_from_slice(b",\"op\":\"");
            let key = |(place, column): (usize, &Column)| {
                let mut key = vec![if place == 0 { b'{' } else { b',' }];
                push_json_string(&column.name, &mut key);
                key.push(b':');
                key
            };
            Spelling {
                _table: table.clone(),
                head,
                keys: table.columns.iter().enumerate().map(key).collect(),
            }
        })
    }
}

/// The rest of [`row_line`], several times as fast as serde writes it.
pub fn push_row_rest(row: &RowChange<'_>, spellings: &mut Spellings, out: &mut Vec<u8>) {
    out.extend_from_slice(&spellings.of(row.table).head);
    out.extend_from_slice(row.op.name().as_bytes());
    out.extend_from_slice(b"\",\"rowid\":");
    push_value(&row.rowid.map_or(Value::Null, Value::Integer), out);
    let mut push_side = |side: &Option<Row<'_>>, out: &mut Vec<u8>| match side {
        None => out.extend_from_slice(b"null"),
        Some(side) if side.fields().next().is_none() => out.extend_from_slice(b"{}"),
        Some(side) => {
            for (key, value) in spellings.of(side.table).keys.iter().zip(&side.values) {
                out.extend_from_slice(key);
                push_value(value, out);
            }
            out.push(b'}');
        }
    };
    out.extend_from_slice(b",\"before\":");
    push_side(&row.before, out);
    out.extend_from_slice(b",\"after\":");
    push_side(&row.after, out);
    if let Some(is_certain) = row.is_certain {
        out.extend_from_slice(b",\"certain\":");
        push_value(&Value::Boolean(is_certain), out);
    }
    if let Some(reason) = row.why_unknown() {
        out.extend_from_slice(b",\"complete\":false,\"reason\":");
        push_json_string(reason, out);
    }
    out.extend_from_slice(b"}\n");
}

#[inline]
fn push_value(value: &Value<'_>, out: &mut Vec<u8>) {
    match value {
        Value::Null => out.extend_from_slice(b"null"),
        Value::Integer(integer) => {
            out.extend_from_slice(itoa::Buffer::new().format(*integer).as_bytes())
        }
        Value::Text(text) | Value::Decimal(text) | Value::Typed { text, .. } => {
            push_json_string(text, out)
        }
        other => _ = write_json(out, &Json(other)),
    }
}

pub fn stale_line<'a>(stale: &'a StaleRow<'a>) -> RowLine<'a> {
    let &StaleRow { table, rowid, ref row, source, offset, .. } = stale;
    let head = Head {
        txn: None,
        fate: Fate::Unknown.name(),
        lsn: None,
        position: None,
        time: None,
        table,
    };
    let (op, before) = (Op::Found.name(), Some(Columns(row)));
    RowLine {
        head,
        database: None,
        op,
        rowid,
        before,
        after: None,
        certain: Some(stale.is_certain),
        complete: row.why_unknown().and(Some(false)),
        reason: row.why_unknown(),
        source: Some(source),
        offset: Some(offset),
        standing: Some(stale.standing.name()),
        rowid_inferred: stale.is_rowid_inferred,
    }
}
