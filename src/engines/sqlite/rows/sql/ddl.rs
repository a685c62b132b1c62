//! Statements that change the schema, each between the checks that it is safe and that it worked.

use std::sync::Arc;

use super::checks::Checked;
use super::refusal;
use super::rows::{MAX_COLUMNS, rowid_name};
use super::text::{Literal, Name, one_statement, string};
use crate::engines::sqlite::pages::record::{Encoding, Value};
use crate::engines::sqlite::pages::schema::{
    Column, SchemaRow, check_plain_create, end_of_columns,
};
use crate::engines::sqlite::rows::schema::Likeness;
use crate::engines::sqlite::rows::table::{Table, decoded, default_of};
use crate::error::Result;

pub struct DdlWriter<'a> {
    pub out: &'a mut Checked,
    pub encoding: Encoding,
}

/// A table that keeps its rows under another definition.
///
/// It is copied out and made anew, since ALTER TABLE can neither undo every change nor give back
/// the CREATE statement as it was written.
pub struct Rebuild<'a> {
    pub from: &'a Table,
    pub to: &'a Table,
    pub likeness: Likeness,
    /// Tells its copy from those of other tables.
    pub number: usize,
}

impl<'a> Rebuild<'a> {
    /// Each column of `from` that holds data, and the one of `to` that takes it over, if any does.
    fn columns(&self) -> impl Iterator<Item = (&'a Column, Option<&'a Column>)> {
        let from = self.from.columns().map(|(_, column)| column).enumerate();
        from.filter(|(_, column)| !column.is_generated).map(|(index, column)| {
            let mut to = self.to.columns().map(|(_, column)| column);
            let heir = match self.likeness {
                Likeness::Layout => to.nth(index),
                _ => to.find(|other| other.name.eq_ignore_ascii_case(&column.name)),
            };
            (column, heir.filter(|heir| !heir.is_generated))
        })
    }

    /// The names in `from` and in `to` of what is copied.
    fn copied(&self) -> Result<(Vec<String>, Vec<String>)> {
        let alias = self.from.columns().find(|&(place, _)| self.from.rowid_alias() == Some(place));
        let alias = alias.map(|(_, column)| Name(&column.name).to_string());
        let rowids = alias
            .or(rowid_name(self.from)?.map(String::from))
            .zip(rowid_name(self.to)?.map(String::from));
        let names = |(from, to): (&Column, Option<&Column>)| {
            Some((Name(&from.name).to_string(), Name(&to?.name).to_string()))
        };
        Ok(rowids.into_iter().chain(self.columns().filter_map(names)).unzip())
    }

    fn copy_name(&self) -> String {
        format!("walmend_{}", self.number)
    }

    fn has_counter(&self) -> bool {
        is_autoincrement(self.from) && is_autoincrement(self.to)
    }
}

impl DdlWriter<'_> {
    fn exists(&self, row: &SchemaRow, further: &str) -> String {
        let [kind, name] = [&row.kind, &row.name].map(|text| string(text, self.encoding));
        format!(
            "EXISTS (SELECT 1 FROM main.sqlite_master WHERE type = {kind} AND name = {name}{further})"
        )
    }

    /// The condition that the object is defined as the log has it.
    fn is_defined(&self, row: &SchemaRow) -> Result<String> {
        let (stored, sql) = comparable(sql_of(row)?);
        Ok(self.exists(row, &format!(" AND {stored} = {}", string(&sql, self.encoding))))
    }

    /// Checks that `table` is defined as the log has it, but for columns that were added since.
    pub fn check_table(&mut self, table: &Table) -> Result<()> {
        check_names(table)?;
        let (stored, sql) = comparable(sql_of(&table.row)?);
        let Some((head, tail)) = end_of_columns(&sql).map(|end| sql.split_at(end)) else {
            self.out.check(self.is_defined(&table.row)?);
            return Ok(());
        };
        let [before, after] = [head, tail].map(|text| text.chars().count());
        let [head, tail] = [head, tail].map(|text| string(text, self.encoding));
        let added =
            format!("substr({stored}, {before} + 1, length({stored}) - {before} - {after})");
        // An ON CONFLICT clause could let a row replace another.
        let is_widened = format!("{added} LIKE ', %' AND {added} NOT LIKE '%ON%CONFLICT%'");
        self.out.check(self.exists(&table.row, &format!(
            " AND substr({stored}, 1, {before}) = {head} AND substr({stored}, -{after}) = {tail} AND (length({stored}) = {before} + {after} OR {is_widened})"
        )));
        Ok(())
    }

    pub fn check_defined(&mut self, row: &SchemaRow) -> Result<()> {
        self.out.check(self.is_defined(row)?);
        Ok(())
    }

    /// Checks that `table` has no index or trigger but those that are `known`.
    pub fn check_none_on(&mut self, table: &str, kind: &str, known: &[Arc<SchemaRow>]) {
        let known = known.iter().filter(|row| row.table.eq_ignore_ascii_case(table)).count();
        let table = string(table, self.encoding);
        self.out.check(format_args!(
            "(SELECT count(*) FROM main.sqlite_master WHERE type = '{kind}' AND tbl_name = {table} COLLATE NOCASE AND sql NOT NULL) = {known}"
        ));
    }

    /// Checks that a deleted row cannot take with it the value of a column that was added later.
    pub fn check_columns(&mut self, table: &Table) {
        let count = table.definition.as_ref().map_or(0, |definition| definition.columns.len());
        let name = string(table.name(), self.encoding);
        self.out.check(format_args!(
            "(SELECT count(*) FROM pragma_table_xinfo({name}, 'main')) = {count}"
        ));
    }

    pub fn create(&mut self, row: &SchemaRow) -> Result<()> {
        let sql = sql_of(row)?;
        let refused = |why| refusal(format!("the definition of {} {why}", row.name));
        check_plain_create(row).map_err(refused)?;
        [&row.name, &row.table].into_iter().try_for_each(|name| check_name(name))?;
        let exists = self.exists(row, "");
        self.out.check(format_args!("NOT {exists}"));
        let [kind, name, text] = [&row.kind, &row.name, sql].map(|it| string(it, self.encoding));
        if row.is_virtual_table() {
            let insert = format!(
                "INSERT INTO main.sqlite_master VALUES ('table', {name}, {name}, 0, {text})"
            );
            self.out.edit_schema(insert, exists);
            return Ok(());
        }
        let repeated = one_statement(sql)
            .ok_or_else(|| refused("would not be read as one statement by the sqlite3 shell"))?;
        self.out.statement(repeated.statement, exists);
        if !repeated.has_quoted_crlf {
            return Ok(());
        } else if row.is("index") {
            // Its entries would already have been made from the altered text.
            return Err(refused("quotes a carriage return, which the sqlite3 shell would drop"));
        }
        let update = format!(
            "UPDATE main.sqlite_master SET sql = {text} WHERE type = {kind} AND name = {name}"
        );
        self.out.edit_schema(update, self.is_defined(row)?);
        Ok(())
    }

    pub fn drop(&mut self, row: &SchemaRow) -> Result<()> {
        check_name(&row.name)?;
        self.out.check(self.is_defined(row)?);
        let kind = ["TABLE", "INDEX", "VIEW", "TRIGGER"].into_iter().find(|kind| row.is(kind));
        let kind = kind.ok_or_else(|| refusal(format!("{} is of an unknown kind", row.name)))?;
        let is_gone = format!("NOT {}", self.exists(row, ""));
        if row.is_virtual_table() {
            let name = string(&row.name, self.encoding);
            let delete =
                format!("DELETE FROM main.sqlite_master WHERE type = 'table' AND name = {name}");
            self.out.edit_schema(delete, is_gone);
            return Ok(());
        }
        self.out.statement(format_args!("DROP {kind} main.{};", Name(&row.name)), is_gone);
        Ok(())
    }

    /// Drops a table whose rows have been deleted, unless later work has put any there.
    pub fn drop_empty_table(&mut self, table: &Table) -> Result<()> {
        self.out.check(format_args!("NOT EXISTS (SELECT 1 FROM main.{})", Name(table.name())));
        self.check_none_on(table.name(), "index", &[]);
        self.drop(&table.row)
    }

    pub fn begin_rebuild(&mut self, rebuild: &Rebuild<'_>) -> Result<()> {
        let (table, copy) = (Name(rebuild.from.name()), rebuild.copy_name());
        for (column, _) in rebuild.columns().filter(|(_, heir)| heir.is_none()) {
            let default = decoded(default_of(column).unwrap_or(Value::Null), self.encoding);
            let default = Literal(&default, self.encoding);
            self.out.check(format_args!(
                "NOT EXISTS (SELECT 1 FROM main.{table} WHERE {} COLLATE BINARY IS NOT {default})",
                Name(&column.name)
            ));
        }
        // The plus signs keep the columns' affinities out of the copy, which then converts nothing.
        let copied = rebuild.copied()?.0;
        if copied.len() > MAX_COLUMNS {
            return Err(refusal(format!(
                "{} has too many columns to be copied",
                rebuild.from.name()
            )));
        }
        let values = copied.into_iter().map(|name| format!("+{name}"));
        let values = Some(Vec::from_iter(values).join(", ")).filter(|list| !list.is_empty());
        self.out.statement(
            format_args!(
                "CREATE TEMP TABLE {copy} AS SELECT {} FROM main.{table};",
                values.as_deref().unwrap_or("0")
            ),
            same_count(&table, &copy),
        );
        if rebuild.has_counter() {
            self.rename_counter(rebuild.from.name(), &copy);
        }
        self.check_none_on(rebuild.from.name(), "index", &[]);
        self.drop(&rebuild.from.row)
    }

    pub fn end_rebuild(&mut self, rebuild: &Rebuild<'_>) -> Result<()> {
        let (table, copy) = (Name(rebuild.to.name()), rebuild.copy_name());
        self.create(&rebuild.to.row)?;
        match rebuild.copied()?.1.join(", ") {
            columns if columns.is_empty() => self.out.check(same_count(&table, &copy)),
            columns => self.out.statement(
                format_args!(
                    "INSERT OR ABORT INTO main.{table} ({columns}) SELECT * FROM temp.{copy};"
                ),
                same_count(&table, &copy),
            ),
        }
        // The INSERT has made a counter, even if the table had none and has no rows.
        if rebuild.has_counter() {
            self.remove_counter(rebuild.to.name(), i64::MAX);
            self.rename_counter(&copy, rebuild.to.name());
        } else if is_autoincrement(rebuild.to) {
            self.remove_counter(rebuild.to.name(), 0);
        }
        self.out.statement(format_args!("DROP TABLE temp.{copy};"), 1);
        Ok(())
    }

    /// DROP TABLE would delete the table's AUTOINCREMENT counter.
    fn rename_counter(&mut self, from: &str, to: &str) {
        let [from, to] = [from, to].map(|name| string(name, self.encoding));
        self.out.statement(
            format_args!("UPDATE main.sqlite_sequence SET name = {to} WHERE name = {from};"),
            format_args!("NOT EXISTS (SELECT 1 FROM main.sqlite_sequence WHERE name = {from})"),
        );
    }

    /// Removes a row of `sqlite_sequence`, unless later inserts have raised it above `value`.
    pub fn remove_counter(&mut self, table: &str, value: i64) {
        let table = string(table, self.encoding);
        let delete =
            format!("DELETE FROM main.sqlite_sequence WHERE name = {table} AND seq <= {value};");
        self.out.statement(delete, 1);
    }

    /// Adds a row to `sqlite_sequence`, unless its table has one.
    pub fn add_counter(&mut self, Counter { rowid, table, value }: &Counter) {
        let others = "EXISTS (SELECT 1 FROM main.sqlite_sequence WHERE";
        let table = string(table, self.encoding);
        self.out.statement(
            format_args!(
                "INSERT INTO main.sqlite_sequence (rowid, name, seq) SELECT (SELECT {rowid} WHERE NOT {others} rowid = {rowid})), {table}, {value} WHERE NOT {others} name = {table});"
            ),
            format_args!("{others} name = {table})"),
        );
    }
}

/// A row of `sqlite_sequence`.
pub struct Counter {
    pub rowid: i64,
    pub table: String,
    pub value: i64,
}

fn is_autoincrement(table: &Table) -> bool {
    table.definition.as_ref().is_some_and(|it| it.is_autoincrement)
}

fn same_count(table: &Name<'_>, copy: &str) -> String {
    format!("(SELECT count(*) FROM main.{table}) = (SELECT count(*) FROM temp.{copy})")
}

fn sql_of(row: &SchemaRow) -> Result<&str> {
    let sql = row.sql.as_deref().filter(|sql| !sql.contains(char::REPLACEMENT_CHARACTER));
    sql.ok_or_else(|| {
        refusal(format!("the definition of {} is too long, or is not valid text", row.name))
    })
}

/// An expression for the stored text of a definition, and what it must equal if that is `sql`.
///
/// Repeating a statement through the shell drops carriage returns between its tokens, and may add a
/// line end behind a comment.
fn comparable(sql: &str) -> (&'static str, String) {
    let is_loose = sql.contains('\r') || sql.contains("--");
    if is_loose && one_statement(sql).is_some_and(|it| !it.has_quoted_crlf) {
        let sql = sql.replace('\r', "").trim_end_matches('\n').to_owned();
        return ("rtrim(replace(sql, char(13), ''), char(10))", sql);
    }
    ("sql", sql.to_owned())
}

/// The shell would read a name with CR LF as another name, and SQL has no escape for it.
fn check_name(name: &str) -> Result<()> {
    match name.contains("\r\n") {
        true => Err(refusal(format!("the sqlite3 shell would alter the name {name}"))),
        false => Ok(()),
    }
}

pub fn check_names(table: &Table) -> Result<()> {
    check_name(table.name())?;
    let mut columns = table.definition.iter().flat_map(|definition| &definition.columns);
    columns.try_for_each(|column| check_name(&column.name))
}
