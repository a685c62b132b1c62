//! Checks the records of one table and of its indexes.

use super::digest::{Digest, Hasher};
use super::order::KeyOrder;
use crate::engines::sqlite::pages::faults::shortened;
use crate::engines::sqlite::pages::record::{Record, Value};
use crate::engines::sqlite::pages::schema::{Column, Index, Table};
use crate::engines::sqlite::pages::tree::Tree;
use crate::engines::sqlite::pages::walk::Walker;
use crate::error::Result;

const MALFORMED: &str = "has a malformed record";
/// How many entries of one table's partial indexes are matched with rows, at about 20 bytes each.
const MAX_PARTIAL_ENTRIES: usize = 1 << 20;
/// Every row is hashed for every column of a partial index, however small that index is.
const MAX_PARTIAL_COLUMNS: usize = 256;

pub struct IndexTree<'a> {
    pub name: &'a str,
    pub index: &'a Index,
    pub tree: Tree,
}

/// Checks a tree whose columns are not known.
pub fn check_records(walker: &mut Walker<'_>, tree: Tree) -> Result<()> {
    let mut fields = Vec::new();
    walker.tree(tree, |entry| {
        Record::parse(entry.payload, entry.length, usize::MAX, &mut fields).ok_or(MALFORMED)?;
        Ok(())
    })
}

/// Gives for each index how many of its faults lie in its entries, and not in the pages around them.
pub fn check_table(
    walker: &mut Walker<'_>,
    table: &Table,
    tree: Tree,
    indexes: &[IndexTree<'_>],
) -> Result<Vec<u64>> {
    let mut entry_faults = vec![0; indexes.len()];
    let (mut room, mut partial_columns, mut digests) = (MAX_PARTIAL_ENTRIES, 0, Vec::new());
    for (index, faults) in indexes.iter().zip(&mut entry_faults) {
        partial_columns += if index.index.is_partial { index.index.columns.len() } else { 0 };
        if partial_columns > MAX_PARTIAL_COLUMNS {
            room = 0;
        }
        digests.push(check_index(walker, table, index, &mut room, faults)?);
    }
    let row_count = check_rows(walker, table, tree, digests.iter_mut().collect())?;
    for ((index, digest), faults) in indexes.iter().zip(digests).zip(&mut entry_faults) {
        // A tree with faults of its own was not read whole, and would differ anyway.
        let is_whole = !walker.map.has_fault(tree.owner) && !walker.map.has_fault(index.tree.owner);
        if let Some(difference) = digest.difference(row_count).filter(|_| is_whole) {
            let (name, root) = (shortened(index.name), index.tree.root);
            let clause = format_args!("index {name}, from page {root}, {difference}");
            walker.map.fault(index.tree.owner, clause);
            *faults += 1;
        }
    }
    Ok(entry_faults)
}

fn check_index(
    walker: &mut Walker<'_>,
    table: &Table,
    &IndexTree { index, tree, .. }: &IndexTree<'_>,
    room: &mut usize,
    faults: &mut u64,
) -> Result<Digest> {
    let len = index.columns.len();
    let unique_len = if index.is_unique { index.declared_len } else { len };
    let mut order = KeyOrder::new(&index.columns, unique_len, walker.encoding());
    let (mut digest, mut fields) = (Digest::new(table, index, walker.encoding()), Vec::new());
    walker.tree(Tree { has_rowids: Some(false), ..tree }, |entry| {
        let record = Record::parse(entry.payload, entry.length, len + 1, &mut fields);
        let checked = match record.filter(|record| record.field_count() == len) {
            Some(record) => {
                digest.add_entry(record, room);
                order.next(record)
            }
            None => Err(MALFORMED.into()),
        };
        checked.inspect_err(|_| *faults += 1)
    })?;
    Ok(digest)
}

/// Gives the number of rows.
fn check_rows(
    walker: &mut Walker<'_>,
    table: &Table,
    tree: Tree,
    mut digests: Vec<&mut Digest>,
) -> Result<u64> {
    let encoding = walker.encoding();
    // The field of an INTEGER PRIMARY KEY is never read.
    let column = |&place: &usize| (table.rowid_alias != Some(place)).then(|| &table.columns[place]);
    let columns: Vec<Option<&Column>> = table.stored.iter().map(column).collect();
    let is_required = |column: &Column| column.is_not_null && column.default() == Some(Value::Null);
    let last_required = columns.iter().rposition(|column| column.is_some_and(is_required));
    let mut hashers = vec![None; columns.len()];
    for field in digests.iter().flat_map(|digest| digest.row_fields()) {
        hashers[field] = Some(Hasher::of(table, table.stored[field], encoding));
    }

    let mut order = KeyOrder::new(&table.primary_key, table.primary_key.len(), encoding);
    let (mut fields, mut hashes, mut row_count) = (Vec::new(), Vec::new(), 0);
    walker.tree(Tree { has_rowids: Some(table.has_rowids()), ..tree }, |entry| {
        let record = Record::parse(entry.payload, entry.length, columns.len(), &mut fields);
        let record = record.ok_or(MALFORMED)?;
        if last_required.is_some_and(|field| field >= record.field_count()) {
            return Err("has a row that lacks a NOT NULL column".into());
        }
        hashes.clear();
        for (field, column) in columns[..record.field_count()].iter().enumerate() {
            let known = column.zip(record.value(field));
            if let Some((column, value)) = known.filter(|(it, value)| !it.admits(*value, encoding))
            {
                let what = if value == Value::Null { "NULL" } else { "a value of the wrong type" };
                return Err(format!("has {what} in column {}", shortened(&column.name)));
            }
            hashes.push(hashers[field].zip(known).map(|(hasher, (_, value))| hasher.hash(value)));
        }
        digests.retain(|digest| digest.wants_row(row_count));
        digests.iter_mut().for_each(|digest| digest.add_row(entry.rowid, &hashes));
        row_count += 1;
        if table.has_rowids() { Ok(()) } else { order.next(record) }
    })?;
    Ok(row_count)
}
