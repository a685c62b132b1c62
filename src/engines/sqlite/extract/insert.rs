//! The statements for rows.

use std::fmt::Write;

use super::plan::{Plan, Target};
use super::row_set::SavedRow;
use crate::engines::sqlite::pages::record::Value;
use crate::engines::sqlite::rows::sql::rows::rowid_name;
use crate::engines::sqlite::rows::sql::text::{Literal, Name};
use crate::engines::sqlite::rows::table::decoded;

/// Writes the rows of one table.
#[derive(Default)]
pub struct Inserter {
    /// The start of the last INSERT, if the next can use it too.
    last: Option<InsertStart>,
}

impl Inserter {
    pub fn write(
        &mut self,
        row: &SavedRow<'_>,
        target: Target<'_>,
        plan: &Plan<'_>,
        out: &mut String,
    ) {
        let encoding = row.table.dialect.encoding;
        let literal = |value| Literal(&decoded(value, encoding), encoding).to_string();
        match (target, row.values) {
            (Target::Table | Target::FullText(_), _) => self.insert(row, target, out),
            (Target::Settings(index), &[Some(key), Some(value)]) if literal(key) != "'version'" => {
                let (index, key, value) = (Name(&index.name), literal(key), literal(value));
                let _ = writeln!(out, "INSERT INTO {index}({index}, rank) VALUES({key}, {value});");
            }
            (Target::Counters, &[Some(name @ Value::Text(text)), Some(top)])
                if plan.admits(&encoding.decode(text)) =>
            {
                // It must never fall below a row's key, and each inserted row has raised it.
                let (name, top) = (literal(name), literal(top));
                let _ = writeln!(
                    out,
                    "UPDATE sqlite_sequence SET seq = max(seq, {top}) WHERE name = {name};\n\
                     INSERT INTO sqlite_sequence SELECT {name}, {top} WHERE changes() = 0;"
                );
            }
            (Target::Settings(_) | Target::Counters, _) => {}
        }
    }

    fn insert(&mut self, row: &SavedRow<'_>, target: Target<'_>, out: &mut String) {
        let (encoding, is_whole) =
            (row.table.dialect.encoding, row.values.iter().all(Option::is_some));
        self.last.take_if(|last| last.is_assumed != row.is_assumed || !is_whole);
        let start = self.last.get_or_insert_with(|| InsertStart::of(row, target));
        out.push_str(&start.text);
        let mut push = |value| {
            let _ = Literal(&decoded(value, encoding), encoding).write_to(out);
            out.push(',');
        };
        row.rowid.filter(|_| start.names_rowid).into_iter().for_each(|it| push(Value::Integer(it)));
        for ((_, column), value) in row.table.columns().zip(row.values) {
            value.iter().filter(|_| !column.is_generated).for_each(|&value| push(value));
        }
        out.pop();
        out.push_str(");\n");
        self.last.take_if(|_| !is_whole);
    }
}

/// An INSERT up to its first value.
struct InsertStart {
    text: String,
    names_rowid: bool,
    is_assumed: bool,
}

impl InsertStart {
    fn of(row: &SavedRow<'_>, target: Target<'_>) -> Self {
        let rowid = rowid_name(row.table).ok().flatten().filter(|_| row.rowid.is_some());
        let given = row
            .table
            .columns()
            .zip(row.values)
            .filter(|((_, it), value)| !it.is_generated && value.is_some());
        let given = given.map(|((_, column), _)| Name(&column.name).to_string());
        let (name, columns): (&str, Vec<String>) = match target {
            Target::FullText(index) => {
                let columns = index.columns.iter().map(|column| Name(column).to_string());
                (&index.name, ["rowid".to_owned()].into_iter().chain(columns).collect())
            }
            _ if rowid.is_none() && row.values.iter().all(Option::is_some) => {
                (row.table.name(), Vec::new())
            }
            _ => (row.table.name(), rowid.map(String::from).into_iter().chain(given).collect()),
        };
        let columns =
            if columns.is_empty() { String::new() } else { format!("({})", columns.join(",")) };
        // An assumed row gives way to whatever the table has already.
        let verb = if row.is_assumed { "INSERT OR IGNORE" } else { "INSERT" };
        let text = format!("{verb} INTO {}{columns} VALUES(", Name(name));
        Self { text, names_rowid: rowid.is_some(), is_assumed: row.is_assumed }
    }
}
