//! A table's unique and foreign keys, in the terms of the row stream.

use rustc_hash::FxHashMap;

use super::column_forms::ForeignKey;
use super::schema::{View, places};
use super::{Moment, Names};
use crate::engines::postgres::definition::Definition;
use crate::engines::postgres::layout::Oid;
use crate::rows::{Key, KeyPart, Keys, Reference, Referrer};

impl Names {
    /// Those of `table`, whose definition that is at `moment`. A foreign key to a partitioned table is
    /// left out, since its rows are listed under the partitions.
    pub fn keys(&self, table: &Definition, moment: &Moment) -> Option<Keys> {
        let mut view = self.view(table.database.oid, moment)?;
        let indexes = view.all_of(&view.schema.indexes, table.oid);
        let mut keys = Keys::default();
        for places in indexes.filter_map(|index| places(&table.columns, &index.unique_columns)) {
            let key = key_of(table, places);
            keys.unique.extend((!keys.unique.contains(&key)).then_some(key));
        }
        let is_never_null =
            |key: &&Key| key.iter().all(|part| table.columns[part.column].is_not_null);
        keys.identity = match table.primary_key.is_empty() {
            true => keys.unique.iter().find(is_never_null).cloned(),
            false => Some(key_of(table, table.primary_key.clone())),
        };

        let all =
            Vec::from_iter(view.schema.foreign_keys.values().filter_map(|it| moment.pick(it)));
        let depths = view.schema.depths.get_or_init(|| depths(&view));
        let depth_of = |oid| depths.get(&oid).copied().unwrap_or(0);
        keys.depth = depth_of(table.oid);
        for link in all.into_iter().filter(|it| [it.conrelid, it.confrelid].contains(&table.oid)) {
            let Some((child, parent, columns, key)) = resolve(&mut view, link) else { continue };
            if link.confrelid == table.oid {
                let columns =
                    columns.iter().map(|&it| child.columns[it].name.text.clone()).collect();
                keys.referrers.push(Referrer {
                    child: child.qualified_name(),
                    columns,
                    key: key.clone(),
                });
            }
            if link.conrelid == table.oid {
                let is_cyclic = depth_of(parent.oid) >= keys.depth;
                keys.references.push(Reference {
                    columns,
                    parent: parent.qualified_name(),
                    key,
                    is_cyclic,
                });
            }
        }
        Some(keys)
    }
}

fn key_of(table: &Definition, mut places: Vec<usize>) -> Key {
    places.sort_unstable();
    let ignores_case = |place: usize| table.columns[place].data_type.name.text == "citext";
    places
        .into_iter()
        .map(|column| KeyPart { column, ignores_case: ignores_case(column), converts: false })
        .collect()
}

/// The child, the parent, the child's columns in the order of the parent's key, and that key.
fn resolve(
    view: &mut View<'_>,
    link: &ForeignKey,
) -> Option<(Definition, Definition, Vec<usize>, Key)> {
    let mut plain =
        |oid| view.shape(oid).map(|it| (*it.definition).clone()).filter(|it| it.relkind == b'r');
    let (child, parent) =
        (plain(link.conrelid)?, plain(link.confrelid).filter(|it| !it.is_partition)?);
    let pairs = places(&parent.columns, &link.confkey)?
        .into_iter()
        .zip(places(&child.columns, &link.conkey)?);
    let mut pairs = Vec::from_iter(pairs);
    pairs.sort_unstable();
    let (of_parent, of_child) = pairs.into_iter().unzip();
    let key = key_of(&parent, of_parent);
    Some((child, parent, of_child, key))
}

/// For each table, one more than the greatest of those that it refers to. A reference that closes a
/// cycle does not count.
fn depths(view: &View<'_>) -> FxHashMap<Oid, i32> {
    let latest = Moment::at(u64::MAX - 1, false);
    let parents = |table| {
        let links = view.schema.foreign_keys.range((table, 0)..=(table, Oid::MAX));
        links.filter_map(|(_, versions)| Some(latest.pick(versions)?.confrelid))
    };
    let mut depths = FxHashMap::<Oid, Option<i32>>::default();
    for &(root, _) in view.schema.foreign_keys.keys() {
        let mut path = vec![root];
        while let Some(&table) = path.last() {
            depths.entry(table).or_default();
            match parents(table).find(|parent| !depths.contains_key(parent)) {
                Some(parent) => path.push(parent),
                None => {
                    let deepest = parents(table).filter_map(|parent| depths[&parent]).max();
                    depths.entry(table).or_default().get_or_insert(deepest.map_or(0, |it| it + 1));
                    path.pop();
                }
            }
        }
    }
    depths.into_iter().filter_map(|(table, depth)| Some((table, depth?))).collect()
}
