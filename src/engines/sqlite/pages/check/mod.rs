//! Checks one state of a database, as `PRAGMA integrity_check` does, but without evaluating SQL.
//!
//! A false alarm would refuse a good recovery, so whatever is uncertain goes unchecked.

mod contents;
pub mod digest;
pub mod order;
mod unique;

use self::contents::{IndexTree, check_records, check_table};
use super::faults::shortened;
use super::page_map::Owner;
use super::schema::{self, Dialect, Object, SchemaRow};
use super::tree::Tree;
use super::walk::Walker;
use super::{Faults, Image, Reach, Scope};
use crate::error::Result;
use crate::progress::Progress;

const MAX_SCHEMA_FORMAT: u8 = 4;
/// Why an encrypted database is [`Integrity::Unchecked`].
pub const ENCRYPTED: &str = "its pages are encrypted";

#[derive(Debug, Clone, PartialEq, Eq)]
pub enum Integrity {
    Sound,
    Unsound(Faults),
    /// Why the pages cannot be checked, as a clause.
    Unchecked(String),
}

/// A read error or a cancellation is an `Err`, never a fault.
pub fn check(image: &Image, progress: Option<&Progress>) -> Result<Integrity> {
    if image.page_count == 0 {
        return Ok(Integrity::Sound);
    }
    let faults = match Walker::open(image, progress, Scope::AllPages)? {
        Ok(walker) => find_faults(image, progress, walker)?,
        Err(clause) => {
            let mut faults = Faults::default();
            faults.add(clause);
            faults.blame("header");
            faults
        }
    };
    Ok(if faults.count == 0 {
        Integrity::Sound
    } else if image.is_encrypted()? {
        Integrity::Unchecked(ENCRYPTED.into())
    } else {
        Integrity::Unsound(faults)
    })
}

fn find_faults(
    image: &Image,
    progress: Option<&Progress>,
    mut walker: Walker<'_>,
) -> Result<Faults> {
    let rows = walker.schema()?;
    check_header(&mut walker, &rows);
    // SQLite reads only the low byte of the schema format.
    let has_descending_keys = walker.header.schema_format as u8 >= 4;
    let dialect = Dialect { encoding: walker.encoding(), has_descending_keys };
    let objects = schema::objects(rows.iter().map(|(row, _)| row), dialect);

    let mut indexes: Vec<Vec<IndexTree<'_>>> = objects.iter().map(|_| Vec::new()).collect();
    for ((row, tree), object) in rows.iter().zip(&objects) {
        if let Object::Invalid(flaw) = object {
            let clause = format_args!("{} in the schema {flaw}", shortened(&row.name));
            walker.map.fault(Owner::SCHEMA, clause);
        }
        match (object, *tree) {
            (Object::Index { table, index }, Some(tree)) if rows[*table].1.is_some() => {
                indexes[*table].push(IndexTree { name: &row.name, index, tree });
            }
            (Object::Table(_), _) | (_, None) => {}
            (_, Some(tree)) => check_records(&mut walker, tree)?,
        }
    }
    let (mut entry_faults, mut unique) = (0, Vec::new());
    for (((_, tree), object), indexes) in rows.iter().zip(&objects).zip(&indexes) {
        if let (Object::Table(table), Some(tree)) = (object, *tree) {
            for (count, it) in check_table(&mut walker, table, tree, indexes)?.iter().zip(indexes) {
                entry_faults += count;
                unique
                    .extend((*count > 0 && it.index.is_unique).then_some((table, tree, it.index)));
            }
        }
    }
    let mut faults = walker.finish()?.faults;
    if (1..faults.count).contains(&entry_faults) {
        // Unused pages beside an index that is out of step may be leaves that its table has lost.
        faults.reach = Reach::Data;
    } else if faults.count == entry_faults {
        faults.reach = Reach::IndexEntries;
        for (table, tree, index) in unique {
            if !unique::has_distinct_keys(image, progress, table, tree, index)? {
                faults.reach = Reach::UniqueKeys;
                break;
            }
        }
    }
    Ok(faults)
}

fn check_header(walker: &mut Walker<'_>, rows: &[(SchemaRow, Option<Tree>)]) {
    let header = walker.header;
    let roots = rows.iter().map(|(row, _)| row).filter(|row| row.has_tree()).map(|row| row.root);
    let is_schema_whole = !walker.map.has_fault(Owner::SCHEMA);
    let largest_root = roots.max().unwrap_or(1);
    let rules = [
        (header.prefix.read_version > 2, "gives an unknown file format"),
        (header.schema_format as u8 > MAX_SCHEMA_FORMAT, "gives an unknown schema format"),
        (
            header.has_pointer_maps() && is_schema_whole && header.largest_root != largest_root,
            "is wrong about the largest root page",
        ),
        (
            !header.has_pointer_maps() && header.incremental_vacuum != 0,
            "asks for incremental vacuum without pointer maps",
        ),
    ];
    for (_, flaw) in rules.iter().filter(|(is_broken, _)| *is_broken) {
        walker.map.fault(Owner::HEADER, format_args!("page 1 {flaw}"));
    }
}
