//! The table that a transaction's rows are listed under: its name, its role, and for an undo its keys.

use std::collections::BTreeSet;
use std::sync::Arc;

use rustc_hash::FxHashMap;

use super::full_text::{Content, FullText, Method, Upkeep};
use super::keys::{Relations, Uniqueness};
use super::schema::{Likeness, Schema, TablePair};
use super::shadow::holds_rows;
use super::table::default_of;
use crate::engines::sqlite::pages::record::Value;
use crate::engines::sqlite::pages::schema::SchemaRow;
use crate::rows::{self, Column, Ddl, Keys, Query, Restore, Role};

/// SQLite makes these tables itself. All but the counters are statistics, which ANALYZE renews.
pub fn is_internal(name: &str) -> bool {
    name.get(..7).is_some_and(|start| start.eq_ignore_ascii_case("sqlite_"))
}

/// One transaction, as far as it bears on how its tables are listed.
#[derive(Clone, Copy)]
pub struct Context<'a> {
    pub old: &'a Arc<Schema>,
    pub new: &'a Arc<Schema>,
    /// Every table that it may have changed.
    pub pairs: &'a [TablePair],
    pub query: &'a Query,
}

#[derive(Clone)]
pub struct Listed {
    pub table: Arc<rows::Table>,
    /// What the transaction did to the definition of `table`.
    pub ddl: Option<Ddl>,
    /// Whether `table` has the names for its rows' values, too.
    pub names_columns: bool,
}

#[derive(Default)]
pub struct Lister {
    /// For an undo, the names that the chosen changes to the schema concern, in lower case.
    pub redefined: Arc<BTreeSet<String>>,
    /// What has been worked out for `schema`, the old one of the latest transaction.
    schema: Arc<Schema>,
    upkeep: Option<Upkeep>,
    relations: Option<Relations>,
    /// By root page, and by whether the table's changes follow from those of others.
    known: FxHashMap<(u32, bool), Listed>,
}

impl Lister {
    pub fn listed(&mut self, pair: &TablePair, context: Context<'_>) -> Listed {
        if !Arc::ptr_eq(&self.schema, context.old) {
            let (redefined, schema) = (self.redefined.clone(), context.old.clone());
            *self = Self { redefined, schema, ..Self::default() };
        }
        let mut schemas = [context.new, context.old].into_iter();
        let owner = schemas.find_map(|schema| schema.shadow_tables.owner(pair.name()));
        let is_implied = self.is_implied(pair, owner, context);
        let place = pair.old.as_ref().filter(|_| Arc::ptr_eq(context.old, context.new));
        let place = place.map(|table| (table.row.root, is_implied));
        if let Some(known) = place.and_then(|place| self.known.get(&place)) {
            return known.clone();
        }
        let mut listed = self.work_out(pair, owner, context);
        if is_implied {
            Arc::make_mut(&mut listed.table).role = Role::Implied;
        }
        self.known.extend(place.map(|place| (place, listed.clone())));
        listed
    }

    /// Whether the changes to `pair` only follow from the transaction's other changes.
    fn is_implied(
        &mut self,
        pair: &TablePair,
        owner: Option<&SchemaRow>,
        context: Context<'_>,
    ) -> bool {
        let Context { query, pairs, .. } = context;
        if is_internal(pair.name()) {
            let is_named = !query.tables.is_empty() && query.admits_table(pair.name());
            let is_counter = pair.name().eq_ignore_ascii_case("sqlite_sequence");
            return query.folds
                && is_counter
                && pairs.len() > 1
                && (query.is_for_undo || !is_named);
        }
        let Some(owner) = owner.filter(|it| query.is_for_undo && query.admits_table(&it.name))
        else {
            return false;
        };
        let is_changed =
            |name: &String| pairs.iter().any(|it| it.name().eq_ignore_ascii_case(name));
        match self.upkeep().indexes.get(&owner.name.to_ascii_lowercase()) {
            None => false,
            Some((_, Method::Rebuild)) => true,
            Some((_, Method::Triggers(sources))) if sources.iter().any(is_changed) => true,
            Some((index, _)) => index.content == Content::Own && !holds_rows(owner, pair.name()),
        }
    }

    fn work_out(
        &mut self,
        pair: &TablePair,
        owner: Option<&SchemaRow>,
        context: Context<'_>,
    ) -> Listed {
        let Context { query, old, new, .. } = context;
        let (mut table, mut ddl, mut names_columns) = (pair.listed_as(), pair.ddl(), false);
        if is_internal(pair.name()) || owner.is_some_and(|it| !holds_rows(it, pair.name())) {
            table.role = Role::Internal;
        }
        if query.is_for_undo {
            table.keys = self.keys(pair, owner, context);
        }
        if let Some(owner) = owner.filter(|it| query.folds && query.admits_table(&it.name)) {
            let index =
                FullText::of(owner).filter(|it| it.columns.len() + 1 == table.columns.len());
            if let (Role::Own, Some(index)) = (table.role, index) {
                let names = ["rowid".to_owned()].into_iter().chain(index.columns);
                table.columns = names.map(|name| Column { name, is_key: false }).collect();
                names_columns = true;
            }
            table.role = if table.role == Role::Own { Role::Own } else { Role::Folded };
            (table.name, table.aliases) = (owner.name.clone(), Vec::new());
            // Some modules add a shadow table when they first need it.
            let has_owner = |schema: &Schema| {
                schema.rows_at(schema.rowids_on(&owner.name)).any(|it| **it == *owner)
            };
            ddl = ddl.filter(|_| !(has_owner(old) && has_owner(new)));
        }
        Listed { table: Arc::new(table), ddl, names_columns }
    }

    fn keys(&mut self, pair: &TablePair, owner: Option<&SchemaRow>, context: Context<'_>) -> Keys {
        let Context { query, new, .. } = context;
        let exactly = Keys { restore: Restore::Exactly, ..Keys::default() };
        match (owner, &pair.old, pair.ddl()) {
            (Some(owner), ..) if !query.admits_table(&owner.name) => exactly,
            (Some(owner), ..) => {
                let name = owner.name.to_ascii_lowercase();
                let index = self.upkeep().indexes.get(&name);
                match index.is_some_and(|(index, _)| index.content == Content::Own) {
                    true => Keys {
                        restore: self.relations().restore(&name),
                        is_mirror: true,
                        ..Keys::default()
                    },
                    false => exactly,
                }
            }
            (None, Some(table), None | Some(Ddl::Drop)) => {
                Keys { mirrors: self.upkeep().mirrors_of(table), ..self.relations().keys(table) }
            }
            (None, ..) => {
                let identity =
                    pair.new.as_ref().and_then(|table| Uniqueness::of(table, new).identity);
                Keys { identity, added_columns: added_columns(pair), ..exactly }
            }
        }
    }

    fn upkeep(&mut self) -> &Upkeep {
        self.upkeep.get_or_insert_with(|| Upkeep::of(&self.schema, &self.redefined))
    }

    fn relations(&mut self) -> &Relations {
        let upkeep = self.upkeep.get_or_insert_with(|| Upkeep::of(&self.schema, &self.redefined));
        self.relations.get_or_insert_with(|| Relations::of(&self.schema, upkeep))
    }
}

fn added_columns(pair: &TablePair) -> Vec<usize> {
    let (Some(old), Some(new), Likeness::Layout) = (&pair.old, &pair.new, pair.likeness) else {
        return Vec::new();
    };
    let added = new.columns().enumerate().skip(old.columns().count());
    let starts_null =
        added.filter(|(_, (_, it))| !it.is_generated && default_of(it) == Some(Value::Null));
    starts_null.map(|(place, _)| place).collect()
}
