//! A transaction with its tables, as forecasts and restore targets show it.

use serde_json::{Value, json};

use crate::logs::Log;
use crate::logs::forecast::TxnChanges;
use crate::rows::TableChange;
use crate::{escape, words};

pub fn txn_line(log: &dyn Log, txn: &TxnChanges) -> String {
    let TxnChanges { transaction, tables } = txn;
    let (name, lsn) = (log.catalog().txn_name(transaction.id), log.info().lsn(transaction.lsn));
    if transaction.lsn == 0 {
        return format!("{}  (its records are older than this WAL)", escape::text(&name));
    }
    let time = transaction.time.map(|time| format!("  {time}")).unwrap_or_default();
    let tables = words::list(tables.iter().map(table_words));
    format!("{}  {lsn}{time}  {tables}", escape::text(&name)).trim_end().to_owned()
}

/// "orders (drop)", "orders (2 inserted, 1 deleted)".
fn table_words(table: &TableChange) -> String {
    let Some(name) = &table.table else { return "(its changes cannot be read)".to_owned() };
    let counts =
        [(table.inserted, "inserted"), (table.updated, "updated"), (table.deleted, "deleted")];
    let counts = counts.iter().filter(|it| it.0 > 0).map(|(count, verb)| format!("{count} {verb}"));
    let what = words::list(table.ddl.map(|ddl| ddl.name().to_owned()).into_iter().chain(counts));
    format!("{} ({what})", escape::text(name))
}

pub fn txn_document(log: &dyn Log, txn: &TxnChanges) -> Value {
    let tables = txn.tables.iter().map(|table| {
        let mut document = json!({
            "table": table.table,
            "database": table.database,
            "inserted": table.inserted,
            "updated": table.updated,
            "deleted": table.deleted,
            "ddl": table.ddl.map(|ddl| ddl.name()),
            "complete": table.incomplete.is_none(),
        });
        document
            .as_object_mut()
            .into_iter()
            .for_each(|fields| fields.retain(|_, it| !it.is_null()));
        document
    });
    json!({
        "txn": log.catalog().txn_name(txn.transaction.id),
        "lsn": txn.transaction.lsn,
        "position": log.info().lsn(txn.transaction.lsn).to_string(),
        "time": txn.transaction.time.map(|time| time.to_string()),
        "tables": Vec::from_iter(tables),
    })
}
