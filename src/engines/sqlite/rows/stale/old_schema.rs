//! Finds the tables that stale rows may be of. A dropped table's definition is itself a stale row.

use std::sync::Arc;

use rustc_hash::FxHashSet;
use xxhash_rust::xxh3::xxh3_64_with_seed;

use super::carve::{Carved, Shape, carve_node};
use super::live::for_each_page;
use super::owner::{Age, Owner, Owners};
use super::profile::Profile;
use super::reader::{Origin, Reader, StalePage};
use crate::engines::sqlite::pages::btree::Node;
use crate::engines::sqlite::pages::schema::SchemaRow;
use crate::engines::sqlite::rows::schema::Schema;
use crate::engines::sqlite::rows::table::Table;
use crate::error::Result;

pub fn find_owners(reader: &Reader<'_>, schema: &Schema) -> Result<Owners> {
    let (pager, dialect) = (reader.pager, reader.pager.geometry.dialect);
    let mut owners = Owners::default();
    owners.moves_roots = pager.geometry.has_pointer_maps;
    pager.begin_pass();
    for table in schema.tables.values().filter(|table| table.definition.is_some()) {
        owners.all.push(Owner {
            table: table.clone(),
            profile: Profile::of(pager, table)?,
            age: Age::Live,
        });
    }
    let (schema_table, mut old_rows) = (Table::of_schema(dialect), Vec::<SchemaRow>::new());
    let no_profile = Profile::default();
    let shape = Shape::of(&schema_table, &no_profile);
    let mut seen = FxHashSet::default();
    let mut take = |stale: &StalePage, cells: Vec<Carved>, is_listed| {
        for mut cell in cells {
            if reader.complete(stale, &mut cell, is_listed)?.is_ok()
                && seen.insert(xxh3_64_with_seed(&cell.local, 0))
            {
                let row =
                    SchemaRow::parse(&cell.local, cell.length, dialect.encoding, &mut Vec::new());
                old_rows.extend(row.filter(SchemaRow::is_plausible));
            }
        }
        Ok::<_, crate::error::Error>(())
    };
    let table_word = dialect.encoding.encode("CREATE TABLE ");
    for stale in reader.pages() {
        let Ok(page) = reader.read(&stale)? else { continue };
        let node = Node::parse(stale.page, &page).filter(Node::has_plausible_header);
        if let Some(node) = node.as_ref().filter(|node| node.right_child().is_some()) {
            owners.note_children(stale.run, stale.page, node.children());
        }
        if memchr::memmem::find(&page, &table_word).is_none() {
            continue;
        }
        match node.filter(|node| node.is_table()) {
            Some(node) => {
                let listed = node.cells().flatten().filter(|_| node.holds_rows());
                take(&stale, listed.map(|cell| Carved::of_listed(&cell, true)).collect(), true)?;
                take(&stale, carve_node(&shape, &page, &node), false)?;
            }
            None => take(&stale, shape.carve(&page, 0..page.len()), false)?,
        }
    }
    for_each_page(pager, &schema_table, &mut |number, page, node| {
        let stale = StalePage::of_database(number, pager.image.page_size, Origin::FreeSpace);
        take(&stale, carve_node(&shape, page, node), false)
    })?;
    // Of a table's definitions, the longest is the one with all the columns that were added.
    old_rows.sort_by_key(|row| std::cmp::Reverse(row.sql.as_ref().map_or(0, String::len)));
    for row in old_rows.iter().filter(|row| row.is("table") && row.has_tree()) {
        owners.add_old_table(Table::new(Arc::new(row.clone()), dialect));
    }
    let rows = schema.rows.values().flatten().map(|row| &**row).chain(&old_rows);
    rows.filter(|row| row.is("index")).for_each(|row| owners.add_index(row));
    Ok(owners)
}
