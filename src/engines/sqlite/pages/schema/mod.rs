//! What the rows of `sqlite_schema` define.

mod application;
mod column;
mod outline;
mod plain;
mod row;
mod sql;
mod table;

use std::collections::{HashMap, HashSet};

pub use application::{custom_functions, without_custom_collations};
pub use column::{Affinity, Column};
pub use outline::{TriggerEvent, TriggerOutline, module_arguments, trigger_outline};
pub use plain::{check_plain_create, end_of_columns, mentions};
pub use row::SchemaRow;
pub use sql::{ForeignKey, module_of};
pub use table::{Dialect, Index, KeyColumn, Origin, Table};

use sql::{Body, CreateIndex};

/// Each index repeats its table's primary key, so a longer key would multiply the schema's size.
const MAX_PRIMARY_KEY_LEN: usize = 64;

/// What one row defines.
#[derive(Debug)]
pub enum Object {
    Table(Table),
    /// `table` is the place of its table among the objects.
    Index {
        table: usize,
        index: Index,
    },
    /// A view, a trigger, a virtual table, or anything whose SQL is not understood.
    Other,
    /// SQLite would not open the database. Holds why, in words that follow the object's name.
    Invalid(&'static str),
}

/// One object for each row, which must come in the order of their rowids.
pub fn objects<'a>(rows: impl IntoIterator<Item = &'a SchemaRow>, dialect: Dialect) -> Vec<Object> {
    let mut loader =
        Loader { dialect, objects: Vec::new(), tables: HashMap::new(), indexes: HashSet::new() };
    for row in rows {
        let object = loader.load(row).unwrap_or_else(Object::Invalid);
        loader.objects.push(object);
    }
    loader.objects
}

struct Loader {
    dialect: Dialect,
    objects: Vec<Object>,
    /// The places of tables and views, by name in lower case.
    tables: HashMap<String, usize>,
    indexes: HashSet<String>,
}

impl Loader {
    fn load(&mut self, row: &SchemaRow) -> Result<Object, &'static str> {
        let name = row.name.to_ascii_lowercase();
        let is_automatic = row.sql.as_deref() == Some("");
        let is_repeated = if is_automatic || row.is("index") {
            !self.indexes.insert(name.clone())
        } else {
            !row.is("trigger") && self.tables.insert(name.clone(), self.objects.len()).is_some()
        };
        if is_repeated {
            return Err("is defined twice");
        } else if is_automatic {
            return self.automatic_index(&name);
        }
        let Some(sql) = &row.sql else { return Ok(Object::Other) };
        let statement =
            sql::parse(sql, self.dialect.encoding).ok_or("has a definition that is not SQL")?;
        let is_own_table = row.table.eq_ignore_ascii_case(&row.name);
        let is_known_kind = ["table", "index", "view", "trigger"].iter().any(|kind| row.is(kind));
        if (!row.is(statement.kind) && (is_known_kind || !statement.kind.is_empty()))
            || statement.name.is_some_and(|name| !name.eq_ignore_ascii_case(&row.name))
            || ((row.is("table") || row.is("view")) && !is_own_table)
        {
            return Err(MISMATCH);
        }
        match statement.body {
            None => Ok(Object::Other),
            Some(_) if row.root == 0 => Err("has no root page"),
            Some(Body::Table(create)) => {
                let table =
                    Table::new(create, self.dialect).ok_or("has a key that fits no column")?;
                let is_usable = table.primary_key.len() <= MAX_PRIMARY_KEY_LEN;
                Ok(if is_usable { Object::Table(table) } else { Object::Other })
            }
            Some(Body::Index(create)) => self.index(row, &create),
        }
    }

    fn index(&self, row: &SchemaRow, create: &CreateIndex) -> Result<Object, &'static str> {
        if !create.table.eq_ignore_ascii_case(&row.table) {
            return Err(MISMATCH);
        }
        self.index_on(&create.table.to_ascii_lowercase(), |table| {
            table.index(create).ok_or("names a column that its table lacks")
        })
    }

    /// SQLite finds these by their names alone.
    fn automatic_index(&self, name: &str) -> Result<Object, &'static str> {
        let parts = name.strip_prefix("sqlite_autoindex_").and_then(|rest| rest.rsplit_once('_'));
        let (table, number) = parts.ok_or("has no definition")?;
        self.index_on(table, |table| {
            let number = number.parse().ok().filter(|parsed: &usize| parsed.to_string() == number);
            let index = number.and_then(|number| table.automatic_index(number));
            index.ok_or("belongs to no constraint of its table")
        })
    }

    fn index_on(
        &self,
        table: &str,
        index: impl FnOnce(&Table) -> Result<Index, &'static str>,
    ) -> Result<Object, &'static str> {
        let place = *self.tables.get(table).ok_or("belongs to no table")?;
        match self.objects.get(place) {
            Some(Object::Table(table)) => Ok(Object::Index { table: place, index: index(table)? }),
            _ => Ok(Object::Other),
        }
    }
}

const MISMATCH: &str = "does not match its definition";
