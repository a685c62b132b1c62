//! Tells whether a unique index can be built again. While it lacked an entry, SQLite may have let a
//! second row with that key into the table.

use std::hash::{DefaultHasher, Hash, Hasher as _};

use super::digest::Hasher;
use crate::engines::sqlite::pages::record::{Record, Value};
use crate::engines::sqlite::pages::schema::{Index, Origin, Table};
use crate::engines::sqlite::pages::tree::Tree;
use crate::engines::sqlite::pages::walk::Walker;
use crate::engines::sqlite::pages::{Image, Scope};
use crate::error::Result;
use crate::progress::Progress;

/// At 8 bytes each.
const MAX_KEYS: usize = 1 << 23;

/// Whether the rows of `table`, in `tree`, surely differ in the key of `index`. A value that only
/// SQL could give counts as the same in every row, and a partial index as holding every row.
pub fn has_distinct_keys(
    image: &Image,
    progress: Option<&Progress>,
    table: &Table,
    tree: Tree,
    index: &Index,
) -> Result<bool> {
    let Ok(mut walker) = Walker::open(image, progress, Scope::AllPages)? else { return Ok(false) };
    // This gives the tree its owner in the new walk.
    walker.schema()?;
    let mut columns = Vec::new();
    for key in index.columns.iter().take(index.declared_len) {
        match key.origin {
            Origin::Expression => {}
            Origin::Column(place) if table.rowid_alias != Some(place) => {
                let hasher = Hasher::of(table, place, walker.encoding());
                columns.push((&table.columns[place], hasher.with_collation(key.collation)));
            }
            _ => return Ok(true),
        }
    }
    let (mut keys, mut fields) = (Vec::new(), Vec::new());
    walker.tree(tree, |entry| {
        let record = Record::parse(entry.payload, entry.length, table.stored.len(), &mut fields);
        let mut key = DefaultHasher::new();
        for (column, hasher) in &columns {
            let value = column.field.zip(record).and_then(|(field, record)| {
                if field < record.field_count() { record.value(field) } else { column.default() }
            });
            // NULL differs from everything.
            if value == Some(Value::Null) {
                return Ok(());
            }
            value.map(|value| hasher.hash(value)).hash(&mut key);
        }
        keys.extend((keys.len() < MAX_KEYS).then(|| key.finish()));
        Ok(())
    })?;
    keys.sort_unstable();
    Ok(keys.len() < MAX_KEYS && keys.is_sorted_by(|one, next| one < next))
}
