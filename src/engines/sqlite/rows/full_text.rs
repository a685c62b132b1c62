//! How an undo leaves a full-text index right.
//!
//! Any later write rewrites an index's shadow tables, so those can seldom be put back as they were.
//! Where it can, a script has SQLite keep the index up instead.

use std::collections::{BTreeMap, BTreeSet};

use super::schema::Schema;
use super::table::Table;
use crate::engines::sqlite::pages::schema::{
    SchemaRow, TriggerEvent, TriggerOutline, module_arguments, module_of, trigger_outline,
};

/// The tokenizers that the sqlite3 shell has.
const TOKENIZERS: [&str; 5] = ["ascii", "porter", "simple", "trigram", "unicode61"];

/// The definition of an FTS3, FTS4 or FTS5 table.
#[derive(Debug, Clone)]
pub struct FullText {
    pub name: String,
    pub columns: Vec<String>,
    pub content: Content,
    /// Whether any SQLite can write to it: it needs no code of the application's.
    pub is_portable: bool,
}

/// Where the indexed text is kept.
#[derive(Debug, Clone, PartialEq, Eq)]
pub enum Content {
    /// In its shadow table `_content`.
    Own,
    /// In this table or view, in lower case.
    External(String),
    Nowhere,
}

impl FullText {
    pub fn of(row: &SchemaRow) -> Option<Self> {
        let sql = row.sql.as_deref().filter(|_| row.is_virtual_table())?;
        let module = module_of(sql)?.to_ascii_lowercase();
        ["fts3", "fts4", "fts5"].contains(&&*module).then_some(())?;
        let mut table = Self {
            name: row.name.clone(),
            columns: Vec::new(),
            content: Content::Own,
            is_portable: true,
        };
        for words in module_arguments(sql)? {
            let lower = Vec::from_iter(words.iter().map(|word| word.to_ascii_lowercase()));
            match Vec::from_iter(lower.iter().map(String::as_str))[..] {
                ["content", "="] | ["content", "=", ""] => table.content = Content::Nowhere,
                ["content", "=", name] => table.content = Content::External(name.into()),
                ["tokenize", "=", ref spec @ ..] | ["tokenize", ref spec @ ..] => {
                    let spec = spec.join(" ").replace(['\'', '"'], " ");
                    let base = spec.split_whitespace().find(|&word| word != "porter");
                    table.is_portable &= base.is_none_or(|name| TOKENIZERS.contains(&name));
                }
                ["compress" | "languageid" | "locale", "=", ..] => table.is_portable = false,
                [_, "=", ..] => {}
                _ => table.columns.extend(words.into_iter().next()),
            }
        }
        Some(table)
    }

    /// Whether its own content, if it has any, is stored as a rowid and its columns.
    fn fits(&self, schema: &Schema) -> bool {
        let name = format!("{}_content", self.name);
        let mut content = schema.tables_at(schema.rowids_on(&name));
        self.content != Content::Own
            || content.any(|(_, it)| it.columns().count() == self.columns.len() + 1)
    }
}

/// How a script keeps one index up.
#[derive(Debug, Clone, PartialEq, Eq)]
pub enum Method {
    /// It is built anew from its content table, at the script's end.
    Rebuild,
    /// The triggers on these tables, in lower case, go on firing.
    Triggers(BTreeSet<String>),
    /// Its rows are written through the virtual table. Triggers on these tables write to it.
    Rows(BTreeSet<String>),
}

/// The methods for one schema. An index that has none is restored through its shadow tables.
#[derive(Default)]
pub struct Upkeep {
    /// By name in lower case.
    pub indexes: BTreeMap<String, (FullText, Method)>,
    /// The names of the triggers that stay.
    pub triggers: BTreeSet<String>,
}

impl Upkeep {
    /// `redefined` has the names, in lower case, that the script's changes to the schema concern.
    pub fn of(schema: &Schema, redefined: &BTreeSet<String>) -> Self {
        let all = schema.shadow_tables.virtual_tables().filter_map(FullText::of);
        let usable = all
            .filter(|it| it.is_portable && it.fits(schema))
            .map(|it| (it.name.to_ascii_lowercase(), it));
        let usable = BTreeMap::from_iter(usable.filter(|(name, _)| !redefined.contains(name)));
        let mut upkeep = Self::default();
        if usable.is_empty() {
            return upkeep;
        }
        let triggers = schema.objects().filter(|row| row.is("trigger"));
        let triggers = Vec::from_iter(
            triggers.filter_map(|row| Some((&**row, trigger_outline(row.sql.as_ref()?)?))),
        );
        for (name, table) in &usable {
            let writers = Vec::from_iter(triggers.iter().filter(|it| it.1.targets.contains(name)));
            // A trigger that does anything else would repeat what the script restores by itself.
            let can_stay = |(row, outline): &&(&SchemaRow, TriggerOutline)| {
                !redefined.contains(&row.table.to_ascii_lowercase())
                    && outline.targets.iter().all(|target| usable.contains_key(target))
            };
            let has = |event| writers.iter().any(|(_, outline)| outline.event == event);
            let is_fed = has(TriggerEvent::Insert)
                && has(TriggerEvent::Delete)
                && writers.iter().all(can_stay);
            // A rebuild indexes every row as it is, which triggers need not do.
            let mirrors_content =
                writers.iter().all(|(_, it)| it.event != TriggerEvent::Insert || it.is_verbatim);
            let sources =
                BTreeSet::from_iter(writers.iter().map(|it| it.0.table.to_ascii_lowercase()));
            let method = match &table.content {
                Content::External(content) if redefined.contains(content) => continue,
                Content::External(_) if mirrors_content => Method::Rebuild,
                _ if is_fed => {
                    upkeep.triggers.extend(writers.iter().map(|(row, _)| row.name.clone()));
                    Method::Triggers(sources)
                }
                Content::Own => Method::Rows(sources),
                Content::External(_) | Content::Nowhere => continue,
            };
            upkeep.indexes.insert(name.clone(), (table.clone(), method));
        }
        upkeep
    }

    /// Whether the index called `name`, in lower case, is kept in step with other tables' rows.
    pub fn follows_rows(&self, name: &str) -> bool {
        self.indexes.get(name).is_some_and(|(_, method)| !matches!(method, Method::Rows(_)))
    }

    /// The indexes whose own rows seem to be copies of those of `table`.
    pub fn mirrors_of(&self, table: &Table) -> Vec<String> {
        let is_mirror = |(index, method): &&(FullText, Method)| match method {
            Method::Rows(sources) if sources.is_empty() => table.columns().any(|(_, column)| {
                index.columns.iter().any(|it| it.eq_ignore_ascii_case(&column.name))
            }),
            Method::Rows(sources) => sources.contains(&table.name().to_ascii_lowercase()),
            Method::Rebuild | Method::Triggers(_) => false,
        };
        self.indexes.values().filter(is_mirror).map(|(index, _)| index.name.clone()).collect()
    }
}
