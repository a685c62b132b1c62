//! The keys and foreign keys of a schema's tables, in the terms of the row stream.

use std::collections::BTreeMap;
use std::sync::Arc;

use super::full_text::Upkeep;
use super::schema::Schema;
use super::table::Table;
use crate::engines::sqlite::pages::compare::Collation;
use crate::engines::sqlite::pages::schema::{
    self, Affinity, ForeignKey, KeyColumn, Object, Origin, SchemaRow, mentions, trigger_outline,
};
use crate::rows::{Key, KeyPart, Keys, Reference, Referrer, Restore};

const ROWID_NAMES: [&str; 3] = ["rowid", "_rowid_", "oid"];

/// What the unique indexes of one table demand.
#[derive(Default)]
pub struct Uniqueness {
    /// The primary key comes first.
    pub keys: Vec<Key>,
    /// The first key that can find a row.
    pub identity: Option<Key>,
    /// For each stored column, whether it is in one of `keys`.
    pub is_key: Vec<bool>,
    /// For each stored column, whether an index that only SQLite can evaluate may depend on it.
    pub is_opaque: Vec<bool>,
}

impl Uniqueness {
    pub fn of(table: &Table, schema: &Schema) -> Self {
        let count = table.columns().count();
        let mut all =
            Self { is_key: vec![false; count], is_opaque: vec![false; count], ..Self::default() };
        let Some(definition) = &table.definition else { return all };
        if let Some(key) = key_of(table, &definition.declared_key) {
            all.identity = Some(key.clone());
            all.keys.push(key);
        }
        let own = schema.rows_at(schema.rowids_on(table.name())).map(|row| &**row);
        let rows =
            Vec::from_iter([&*table.row].into_iter().chain(own.filter(|row| row.is("index"))));
        for (object, row) in schema::objects(rows.clone(), table.dialect).iter().zip(rows).skip(1) {
            match object {
                Object::Index { index, .. } if !index.is_unique => {}
                Object::Index { index, .. } => {
                    all.add(table, row, &index.columns[..index.declared_len], index.is_partial);
                }
                _ => all.is_opaque.fill(true),
            }
        }
        all.keys.iter().flatten().for_each(|part| all.is_key[part.column] = true);
        all
    }

    fn add(&mut self, table: &Table, row: &SchemaRow, columns: &[KeyColumn], is_partial: bool) {
        let key = key_of(table, columns).filter(|_| !is_partial);
        let stored = Vec::from_iter(table.columns().map(|(_, column)| column));
        let is_plain =
            |it: &KeyColumn| matches!(it.collation, Collation::Binary | Collation::NoCase);
        let mut declared = table.definition.iter().flat_map(|it| &it.columns);
        let sql = row.sql.as_deref().filter(|sql| !sql.is_empty());
        let uses = |name: &str| sql.is_none_or(|sql| mentions(sql, name));
        let uses_generated = declared.any(|column| column.is_generated && uses(&column.name));
        if key.is_none() || uses_generated || !columns.iter().all(is_plain) {
            for (is_opaque, column) in self.is_opaque.iter_mut().zip(&stored) {
                *is_opaque |= uses_generated || uses(&column.name);
            }
        }
        let Some(key) = key.filter(|key| !self.keys.contains(key)) else { return };
        if key
            .iter()
            .all(|part| stored[part.column].is_not_null && !stored[part.column].is_generated)
        {
            self.identity.get_or_insert_with(|| key.clone());
        }
        self.keys.push(key);
    }
}

/// `None` unless every part is a stored column.
fn key_of(table: &Table, columns: &[KeyColumn]) -> Option<Key> {
    let part = |key: &KeyColumn| {
        let mut stored = table.columns().enumerate();
        let (column, (_, definition)) =
            stored.find(|(_, (place, _))| key.origin == Origin::Column(*place))?;
        let ignores_case = key.collation == Collation::NoCase;
        Some(KeyPart { column, ignores_case, converts: definition.affinity != Affinity::Blob })
    };
    let mut key: Key = columns.iter().map(part).collect::<Option<_>>()?;
    key.sort_by_key(|part| part.column);
    Some(key).filter(|key| !key.is_empty())
}

/// How the tables of one schema refer to each other. Names are in lower case.
pub struct Relations {
    schema: Arc<Schema>,
    children: BTreeMap<String, Vec<Arc<Table>>>,
    depths: BTreeMap<String, i32>,
    /// The views and triggers that may keep or compare a rowid, with the tables that each writes to.
    rowid_users: Vec<(Arc<SchemaRow>, Vec<String>)>,
}

fn foreign_keys(table: &Table) -> &[ForeignKey] {
    table.definition.as_ref().map_or(&[], |definition| &definition.foreign_keys)
}

impl Relations {
    pub fn of(schema: &Arc<Schema>, upkeep: &Upkeep) -> Self {
        let mut children = BTreeMap::<_, Vec<Arc<Table>>>::new();
        for table in schema.tables.values() {
            for key in foreign_keys(table) {
                let known = children.entry(key.parent.to_ascii_lowercase()).or_default();
                known.extend(
                    (!known.last().is_some_and(|it| Arc::ptr_eq(it, table))).then(|| table.clone()),
                );
            }
        }
        let users = schema.objects().filter(|row| row.is("view") || row.is("trigger"));
        let rowid_users = users.filter_map(|row| {
            let sql = row.sql.as_deref()?;
            ROWID_NAMES.iter().any(|name| mentions(sql, name)).then_some(())?;
            let outline = trigger_outline(sql).filter(|_| row.is("trigger"));
            let mut targets = outline.map_or(vec![String::new()], |it| it.targets);
            // An index that SQLite keeps up follows a row to its new rowid.
            targets.retain(|target| !upkeep.follows_rows(target));
            Some((row.clone(), targets))
        });
        let (rowid_users, depths) = (rowid_users.collect(), depths(&children));
        Self { schema: schema.clone(), children, depths, rowid_users }
    }

    pub fn keys(&self, table: &Table) -> Keys {
        let name = table.name().to_ascii_lowercase();
        let Uniqueness { keys: unique, identity, .. } = Uniqueness::of(table, &self.schema);
        let mut keys = Keys { identity, unique, depth: self.depth(&name), ..Keys::default() };
        keys.restore = self.restore(&name);
        keys.references =
            foreign_keys(table).iter().filter_map(|it| self.reference(table, it)).collect();
        for child in self.children.get(&name).into_iter().flatten() {
            for foreign in
                foreign_keys(child).iter().filter(|it| it.parent.eq_ignore_ascii_case(&name))
            {
                let Some(Reference { columns, key, .. }) = self.reference(child, foreign) else {
                    // With no key to point to, it can only mean the rowid.
                    keys.restore = Restore::ValuesAndRowids;
                    continue;
                };
                let columns =
                    columns.iter().map(|&it| child.shared.columns[it].name.clone()).collect();
                keys.referrers.push(Referrer { child: child.name().into(), columns, key });
            }
        }
        keys
    }

    /// Whether the rows of the table or virtual table called `name` may get new rowids.
    pub fn restore(&self, name: &str) -> Restore {
        let is_referred_to = self.rowid_users.iter().any(|(row, targets)| {
            targets.iter().any(|target| target != name)
                && row.sql.as_ref().is_some_and(|it| mentions(it, name))
        });
        if is_referred_to { Restore::ValuesAndRowids } else { Restore::Values }
    }

    fn depth(&self, name: &str) -> i32 {
        self.depths.get(name).copied().unwrap_or(0)
    }

    /// `None` unless it points to a unique key of an ordinary table.
    fn reference(&self, child: &Table, foreign: &ForeignKey) -> Option<Reference> {
        let (_, parent) = self.schema.tables_at(self.schema.rowids_on(&foreign.parent)).next()?;
        let place = |table: &Table, name: &String| {
            table.columns().position(|(_, column)| column.name.eq_ignore_ascii_case(name))
        };
        let targets: Option<Vec<usize>> = match &foreign.parent_columns {
            Some(names) => names.iter().map(|name| place(parent, name)).collect(),
            None => (parent.definition.as_ref()?.declared_key.iter())
                .map(|key| {
                    parent.columns().position(|(place, _)| key.origin == Origin::Column(place))
                })
                .collect(),
        };
        let targets = targets.filter(|it| it.len() == foreign.columns.len())?;
        let is_it = |key: &Key| {
            key.len() == targets.len() && key.iter().all(|it| targets.contains(&it.column))
        };
        let key = Uniqueness::of(parent, &self.schema).keys.into_iter().find(is_it)?;
        let column = |part: &KeyPart| {
            place(child, &foreign.columns[targets.iter().position(|&it| it == part.column)?])
        };
        let [own, parents] = [child, parent].map(|it| self.depth(&it.name().to_ascii_lowercase()));
        Some(Reference {
            columns: key.iter().map(column).collect::<Option<_>>()?,
            parent: parent.name().into(),
            key,
            is_cyclic: parents >= own,
        })
    }
}

/// Sorts the tables topologically. Those in or below a cycle all get the greatest depth.
fn depths(children: &BTreeMap<String, Vec<Arc<Table>>>) -> BTreeMap<String, i32> {
    let others = |parent: &str| {
        let names =
            children.get(parent).into_iter().flatten().map(|it| it.name().to_ascii_lowercase());
        Vec::from_iter(names.filter(|child| child != parent))
    };
    let mut unsorted_parents = BTreeMap::<String, usize>::new();
    for child in children.keys().flat_map(|parent| others(parent)) {
        *unsorted_parents.entry(child).or_default() += 1;
    }
    let mut level =
        Vec::from_iter(children.keys().filter(|it| !unsorted_parents.contains_key(*it)).cloned());
    let (mut depths, mut depth) = (BTreeMap::new(), 1);
    while !level.is_empty() {
        for child in std::mem::take(&mut level).iter().flat_map(|parent| others(parent)) {
            let left =
                unsorted_parents.entry(child.clone()).and_modify(|left| *left -= 1).or_default();
            if *left == 0 {
                depths.insert(child.clone(), depth);
                level.push(child);
            }
        }
        depth += 1;
    }
    for name in unsorted_parents.into_keys() {
        depths.entry(name).or_insert(depth);
    }
    depths
}
