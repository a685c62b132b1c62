//! Decides what becomes of each definition and each table in the new database.

use std::collections::BTreeMap;
use std::sync::Arc;

use super::survey::{Survey, Surveyed};
use crate::engines::sqlite::pages::schema::{SchemaRow, module_of};
use crate::engines::sqlite::rows::full_text::{Content, FullText};
use crate::engines::sqlite::rows::listed::is_internal;
use crate::engines::sqlite::rows::shadow::ShadowTables;
use crate::error::{Error, ErrorKind, Result};
use crate::rows::Query;
use crate::{escape, words};

/// How a virtual table comes into the new database.
pub enum Making {
    /// SQLite creates it, and indexes its text again.
    Rebuilt(FullText),
    /// Its shadow tables are copied, since only they hold its content, or only the application can
    /// create it.
    Copied,
    /// Its shadow tables are damaged, and SQLite would find a copy of them corrupt.
    Empty,
}

/// Where the rows of a table go.
#[derive(Clone, Copy)]
pub enum Target<'a> {
    Table,
    /// They are the text of this full-text index, which takes them in itself.
    FullText(&'a FullText),
    /// They are its settings.
    Settings(&'a FullText),
    /// They are the AUTOINCREMENT counters.
    Counters,
}

pub struct Plan<'a> {
    survey: &'a Survey,
    query: &'a Query,
    shadows: ShadowTables,
    /// The chosen ones, by name.
    pub virtual_tables: BTreeMap<&'a str, (&'a SchemaRow, Making)>,
}

impl<'a> Plan<'a> {
    pub fn new(survey: &'a Survey, query: &'a Query) -> Result<Self> {
        let tables = survey.tables.iter().map(|it| &it.table.row);
        let named =
            Vec::from_iter(tables.chain(
                survey.catalog.rows.iter().filter(|it| it.is_virtual_table() || it.is("view")),
            ));
        if let Some(name) = query
            .tables
            .iter()
            .find(|name| !named.iter().any(|it| it.name.eq_ignore_ascii_case(name)))
        {
            let message = format!("the database has no table called {}", escape::excerpt(name));
            let names = words::list(named.iter().map(|row| escape::excerpt(&row.name)));
            return Err(Error::new(
                ErrorKind::Usage,
                message,
                format!("Leave out --table, or choose among: {names}."),
            ));
        }
        let mut shadows = ShadowTables::default();
        survey.catalog.rows.iter().for_each(|row| shadows.insert(row));
        let mut plan = Self { survey, query, shadows, virtual_tables: BTreeMap::new() };
        let chosen = survey
            .catalog
            .rows
            .iter()
            .filter(|it| it.is_virtual_table() && query.admits_table(&it.name));
        plan.virtual_tables =
            chosen.map(|row| (&*row.name, (&**row, plan.making_of(row)))).collect();
        Ok(plan)
    }

    pub fn shadows_of(&self, row: &SchemaRow) -> impl Iterator<Item = &'a Surveyed> {
        self.survey.tables.iter().filter(move |it| self.shadows.owner(it.table.name()) == Some(row))
    }

    fn making_of(&self, row: &SchemaRow) -> Making {
        let is_whole = self.shadows_of(row).all(|it| it.found.holes.is_empty());
        let has_other_content = |index: &FullText| {
            let mut content = self.shadows_of(row).filter(|it| suffix(it, row) == "_content");
            content.any(|it| it.table.columns().count() != index.columns.len() + 1)
        };
        let index =
            FullText::of(row).filter(|index| index.is_portable && !has_other_content(index));
        let module =
            row.sql.as_deref().and_then(module_of).unwrap_or_default().to_ascii_lowercase();
        match index {
            Some(index) if index.content != Content::Nowhere => Making::Rebuilt(index),
            Some(_) if !is_whole => Making::Empty,
            None if !is_whole && module.starts_with("rtree") => Making::Empty,
            _ => Making::Copied,
        }
    }

    /// The tables whose rows are written.
    pub fn tables(&self) -> impl Iterator<Item = (&'a Surveyed, Target<'_>)> {
        self.survey.tables.iter().filter_map(|table| Some((table, self.target_of(table)?)))
    }

    fn target_of(&self, surveyed: &Surveyed) -> Option<Target<'_>> {
        let name = surveyed.table.name();
        let owner =
            self.shadows.owner(name).and_then(|owner| self.virtual_tables.get(&*owner.name));
        match owner {
            Some((_, Making::Copied)) => Some(Target::Table),
            Some((owner, Making::Rebuilt(index))) => match &*suffix(surveyed, owner) {
                "_content" if index.content == Content::Own => Some(Target::FullText(index)),
                "_config" => Some(Target::Settings(index)),
                _ => None,
            },
            Some((_, Making::Empty)) => None,
            None if name.eq_ignore_ascii_case("sqlite_sequence") => {
                let tables =
                    self.survey.tables.iter().filter(|it| self.query.admits_table(it.table.name()));
                let mut definitions = tables.filter_map(|it| it.table.definition.as_ref());
                definitions.any(|it| it.is_autoincrement).then_some(Target::Counters)
            }
            None => (!is_internal(name) && self.query.admits_table(name)).then_some(Target::Table),
        }
    }

    /// Whether the new database will have a table or view of this name.
    pub fn has(&self, name: &str) -> bool {
        let is_it = |row: &Arc<SchemaRow>| {
            row.name.eq_ignore_ascii_case(name) && (row.is("table") || row.is("view"))
        };
        self.query.admits_table(name) && self.survey.catalog.rows.iter().any(is_it)
    }

    /// The chosen indexes, views or triggers that have a statement of their own.
    pub fn objects(&self, kind: &str) -> impl Iterator<Item = &'a SchemaRow> {
        let rows = self.survey.catalog.rows.iter().map(|row| &**row);
        rows.filter(move |row| {
            row.is(kind) && row.sql.as_deref() != Some("") && self.has(&row.table)
        })
    }

    pub fn has_statistics(&self) -> bool {
        self.survey.catalog.has_name("sqlite_stat1")
    }

    pub fn admits(&self, name: &str) -> bool {
        self.query.admits_table(name)
    }
}

fn suffix(shadow: &Surveyed, owner: &SchemaRow) -> String {
    shadow.table.name().get(owner.name.len()..).unwrap_or_default().to_ascii_lowercase()
}
