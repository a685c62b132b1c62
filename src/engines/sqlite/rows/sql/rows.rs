//! Statements on single rows. Each changes nothing if what it relies on has changed.

use std::borrow::Cow;
use std::fmt::Write;
use std::sync::Arc;

use super::edits::needs_met;
use super::refusal;
use super::text::{Literal, Name, string};
use crate::engines::sqlite::pages::compare::Collation;
use crate::engines::sqlite::pages::schema::{Affinity, Column};
use crate::engines::sqlite::rows::keys::Uniqueness;
use crate::engines::sqlite::rows::schema::Schema;
use crate::engines::sqlite::rows::table::Table;
use crate::error::Result;
use crate::rows::{self, Edit, Restore, Row, Value};

/// SQLite's limit on the columns of a table, and of a SELECT, unless it is built otherwise.
pub const MAX_COLUMNS: usize = 2000;

/// A name for the rowid that no column hides; `None` if the table has none, or a column is it.
pub fn rowid_name(table: &Table) -> Result<Option<&'static str>> {
    if !table.has_rowids || table.rowid_alias().is_some() {
        return Ok(None);
    }
    let all = || table.definition.iter().flat_map(|definition| &definition.columns);
    let is_free = |name: &&str| !all().any(|column| column.name.eq_ignore_ascii_case(name));
    let name = ["rowid", "_rowid_", "oid"].into_iter().find(is_free);
    name.map(Some).ok_or_else(|| {
        refusal(format!("columns hide every name for the rowid of {}", table.name()))
    })
}

/// What an update has to mind.
#[derive(Debug, Clone, Copy, PartialEq, Eq, PartialOrd, Ord)]
pub enum Touches {
    /// Only generated columns differ.
    Nothing,
    PlainColumns,
    UniqueKey,
    /// A unique index that only SQLite can evaluate.
    OpaqueKey,
}

/// A value that a statement can set.
#[derive(Clone, Copy)]
struct Field<'a> {
    /// Its place in the row.
    index: usize,
    is_rowid: bool,
    column: &'a Column,
    value: &'a Value<'a>,
}

/// The statements for one table, as one schema defines it.
pub struct RowWriter {
    pub table: Arc<Table>,
    /// `main."orders"`.
    pub source: String,
    /// The full-text index that rows are written through, if `table` holds its content.
    index: Option<Arc<rows::Table>>,
    /// The name of its hidden rowid.
    rowid: Option<&'static str>,
    pub restore: Restore,
    uniqueness: Uniqueness,
    /// What an INSERT names: `main."orders" ("id", "item")`.
    pub insert_target: String,
    /// The columns that it lists, as `source` calls them.
    pub columns: Vec<String>,
}

impl RowWriter {
    /// `listed` is the table that the rows are listed under.
    pub fn new(
        table: &Arc<Table>,
        listed: &Arc<rows::Table>,
        restore: Restore,
        schema: &Schema,
    ) -> Result<Self> {
        let rowid = rowid_name(table)?;
        let is_through_index = restore != Restore::Exactly && listed.name != table.name();
        let settable = table.columns().filter(|(_, it)| !it.is_generated);
        let names = settable.map(|(_, it)| Name(&it.name).to_string());
        let columns = Vec::from_iter(rowid.map(String::from).into_iter().chain(names));
        let (name, listed_columns) = match is_through_index {
            true => (
                &*listed.name,
                listed.columns.iter().map(|it| Name(&it.name).to_string()).collect(),
            ),
            false => (table.name(), columns.clone()),
        };
        Ok(Self {
            table: table.clone(),
            source: format!("main.{}", Name(table.name())),
            index: is_through_index.then(|| listed.clone()),
            rowid,
            restore,
            uniqueness: Uniqueness::of(table, schema),
            insert_target: format!("main.{} ({})", Name(name), listed_columns.join(", ")),
            columns,
        })
    }

    fn fields<'a>(&'a self, row: &'a Row<'a>) -> impl Iterator<Item = Field<'a>> + Clone {
        let all = self.table.columns().zip(&row.values).enumerate();
        let all = all.map(|(index, ((place, column), value))| Field {
            index,
            is_rowid: self.table.rowid_alias() == Some(place),
            column,
            value,
        });
        all.filter(|field| !field.column.is_generated && !matches!(field.value, Value::Omitted))
    }

    fn changed<'a>(
        &'a self,
        from: &'a Row<'a>,
        to: &'a Row<'a>,
    ) -> impl Iterator<Item = Field<'a>> + Clone {
        self.fields(to).filter(|field| !field.value.is_same(&from.values[field.index]))
    }

    /// The names of the columns that an update sets.
    pub fn changed_names<'a>(
        &'a self,
        from: &'a Row<'a>,
        to: &'a Row<'a>,
    ) -> impl Iterator<Item = &'a str> {
        self.changed(from, to).map(|field| &*field.column.name)
    }

    fn literal(&self, value: &Value<'_>) -> String {
        Literal(value, self.table.dialect.encoding).to_string()
    }

    pub fn touches(&self, from: &Row<'_>, to: &Row<'_>) -> Touches {
        let Uniqueness { is_key, is_opaque, .. } = &self.uniqueness;
        let touches = self.changed(from, to).map(|Field { index, .. }| match () {
            _ if is_opaque[index] => Touches::OpaqueKey,
            _ if is_key[index] => Touches::UniqueKey,
            _ => Touches::PlainColumns,
        });
        touches.max().unwrap_or(Touches::Nothing)
    }

    /// Whether an insert of `row` compares it with the rows that are above all that come back.
    pub fn looks_for_twin(&self, edit: &Edit<'_>, row: &Row<'_>) -> bool {
        self.restore == Restore::Values && edit.change.table.keys.identity_of(row).is_none()
    }

    /// Notes the table's highest rowid, for [`Self::looks_for_twin`].
    pub fn note_top(&self) -> String {
        let (name, rowid) =
            (string(self.table.name(), self.table.dialect.encoding), self.rowid.unwrap_or("rowid"));
        format!(
            "INSERT OR IGNORE INTO temp.walmend_tops SELECT {name}, max({rowid}) FROM {};",
            self.source
        )
    }

    /// OR IGNORE also overrides the table's own ON CONFLICT, which could replace another row.
    pub fn insert(&self, edit: &Edit<'_>, row: &Row<'_>, guard: Option<String>) -> String {
        let is_hidden = self.rowid.is_some() || self.index.is_some();
        let rowid = || edit.change.rowid.map_or("NULL".into(), |it| self.new_rowid(it, edit, row));
        let mut values = Vec::from_iter(is_hidden.then(rowid));
        let shown = self.fields(row).filter(|field| !(is_hidden && field.is_rowid));
        values.extend(shown.map(|field| self.literal(field.value)));
        let target = self.target_for(row);
        if values.len() > MAX_COLUMNS {
            // VALUES has no such limit, but cannot leave a row. A rowid that is text fails the script.
            let guard = guard.unwrap_or("1".into());
            values[0] = format!(
                "(SELECT CASE WHEN {guard} THEN {} ELSE '' END FROM temp.walmend)",
                values[0]
            );
            return format!("INSERT OR IGNORE INTO {target} VALUES ({});", values.join(", "));
        }
        let guard = guard.map(|guard| format!(" WHERE {guard}")).unwrap_or_default();
        format!(
            "INSERT OR IGNORE INTO {target} SELECT {} FROM temp.walmend{guard};",
            values.join(", ")
        )
    }

    /// [`Self::insert_target`], without the columns that SQLite is to fill in for `row`.
    fn target_for(&self, row: &Row<'_>) -> Cow<'_, str> {
        if !row.values.contains(&Value::Omitted) {
            return self.insert_target.as_str().into();
        }
        let names = self.fields(row).map(|field| Name(&field.column.name).to_string());
        let names = Vec::from_iter(self.rowid.map(String::from).into_iter().chain(names));
        format!("{} ({})", self.source, names.join(", ")).into()
    }

    /// An expression for the row's old rowid, or for a new one if that is taken and may be replaced.
    fn new_rowid(&self, old: i64, edit: &Edit<'_>, row: &Row<'_>) -> String {
        let (Restore::Values, Some(highest)) = (self.restore, edit.ties.highest_rowid) else {
            return old.to_string();
        };
        let (source, rowid) = (&self.source, self.rowid.unwrap_or("rowid"));
        let mut is_taken = format!("{rowid} = {old}");
        // Nothing else would keep a second run of the script from adding every row again.
        if self.looks_for_twin(edit, row) {
            let name = string(self.table.name(), self.table.dialect.encoding);
            let is_new = format!(
                "{rowid} > {highest} AND {rowid} <= (SELECT top FROM temp.walmend_tops WHERE name = {name})"
            );
            let is_same = self.compare(self.fields(row)).unwrap_or("1".into());
            let _ = write!(
                is_taken,
                " AND NOT EXISTS (SELECT 1 FROM {source} WHERE ({rowid} = {old} OR {is_new}) AND {is_same})"
            );
        }
        format!(
            "coalesce((SELECT max((SELECT max({rowid}) FROM {source}), {highest}) + 1 FROM {source} WHERE {is_taken}), {old})"
        )
    }

    pub fn delete(&self, edit: &Edit<'_>, row: &Row<'_>) -> String {
        let (target, condition) = self.aim(self.condition(edit, row, None));
        format!("DELETE FROM {target} WHERE {condition};")
    }

    pub fn update(&self, edit: &Edit<'_>, from: &Row<'_>, to: &Row<'_>) -> String {
        let settings = self.changed(from, to).map(|field| {
            let name =
                self.index.as_ref().map_or(&field.column.name, |it| &it.columns[field.index].name);
            format!("{} = {}", Name(name), self.literal(field.value))
        });
        let (target, condition) = self.aim(self.condition(edit, from, Some(to)));
        format!(
            "UPDATE OR IGNORE {target} SET {} WHERE {condition};",
            Vec::from_iter(settings).join(", ")
        )
    }

    /// For each of [`Self::columns`], the value that an update sets, if it sets one.
    pub fn settings(&self, from: &Row<'_>, to: &Row<'_>) -> Vec<Option<String>> {
        let is_set = |field: &Field<'_>| !field.value.is_same(&from.values[field.index]);
        let values = self.fields(to).map(|field| is_set(&field).then(|| self.literal(field.value)));
        self.rowid.map(|_| None).into_iter().chain(values).collect()
    }

    /// The places in [`Self::columns`] of the rowid, or of the primary key that stands for it.
    pub fn address(&self) -> Vec<usize> {
        if self.rowid.is_some() {
            return vec![0];
        }
        let settable = self.table.columns().filter(|(_, it)| !it.is_generated).enumerate();
        let is_part =
            |place, column| self.table.rowid_alias() == Some(place) || self.table.is_key(column);
        settable.filter(|&(_, (place, column))| is_part(place, column)).map(|it| it.0).collect()
    }

    /// The table that a statement names, and `condition` in its terms.
    fn aim(&self, condition: String) -> (String, String) {
        match &self.index {
            Some(index) => (
                format!("main.{}", Name(&index.name)),
                format!("rowid IN (SELECT rowid FROM {} WHERE {condition})", self.source),
            ),
            None => (self.source.clone(), condition),
        }
    }

    /// Finds `from`: by the columns that an update to `to` sets, or else by all.
    pub fn condition(&self, edit: &Edit<'_>, from: &Row<'_>, to: Option<&Row<'_>>) -> String {
        let is_exact = self.restore == Restore::Exactly;
        let declared = edit.change.table.keys.identity_of(from).filter(|_| !is_exact);
        let is_key = |field: &Field<'_>| match declared {
            Some(key) => key.iter().any(|part| part.column == field.index),
            None => field.is_rowid || self.table.is_key(field.column),
        };
        let rowid = self.rowid.zip(edit.change.rowid).filter(|_| declared.is_none());
        let mut parts = Vec::from_iter(rowid.map(|(name, rowid)| format!("{name} = {rowid}")));
        let keys = self.fields(from).filter(is_key);
        // The key's index need not have the column's collation. Only its own makes the search quick.
        let ignores_case = |field: &Field<'_>| {
            declared
                .into_iter()
                .flatten()
                .any(|part| part.column == field.index && part.ignores_case)
        };
        parts.extend(keys.map(|it| {
            let collate = if ignores_case(&it) { " COLLATE NOCASE" } else { "" };
            format!("{} = {}{collate}", Name(&it.column.name), self.literal(it.value))
        }));
        let is_checked = |field: &Field<'_>| match to.filter(|_| !is_exact) {
            // Under the column's collation, `=` could find two rows.
            Some(_)
                if is_key(field)
                    && field.column.collation != Collation::Binary
                    && !ignores_case(field) =>
            {
                true
            }
            Some(to) => !field.value.is_same(&to.values[field.index]),
            None => true,
        };
        parts.extend(self.compare(self.fields(from).filter(is_checked)));
        // After a VACUUM, the rowid may be another row's.
        let others =
            rowid.and_then(|_| self.compare(self.fields(from).filter(|it| !is_checked(it))));
        parts.extend(
            others.map(|others| format!("((SELECT same_rowids FROM temp.walmend) OR {others})")),
        );
        parts.push(needs_met(edit).unwrap_or("EXISTS (SELECT 1 FROM temp.walmend)".into()));
        parts.join(" AND ")
    }

    /// The condition that the row has exactly these values. `None` if there are none but the rowid.
    fn compare<'a>(&self, fields: impl Iterator<Item = Field<'a>>) -> Option<String> {
        let mut pairs = Vec::new();
        for Field { column, value, .. } in fields.filter(|field| !field.is_rowid) {
            let name = Name(&column.name);
            let collate =
                if column.collation == Collation::Binary { "" } else { " COLLATE BINARY" };
            pairs.push((format!("{name}{collate}"), self.literal(value)));
            // Where no affinity converts them, 1 and 1.0 are equal and yet not the same.
            let kind = match value {
                Value::Integer(_) => Some("'integer'"),
                Value::Real(_) => Some("'real'"),
                _ => None,
            };
            let kind = kind.filter(|_| column.affinity == Affinity::Blob);
            pairs.extend(kind.map(|kind| (format!("typeof({name})"), kind.into())));
        }
        let (names, values): (Vec<_>, Vec<_>) = pairs.into_iter().unzip();
        (!names.is_empty()).then(|| format!("({}) IS ({})", names.join(", "), values.join(", ")))
    }
}
