//! The ways in which a database file is damaged.

use std::collections::{BTreeMap, BTreeSet};

use serde_json::Value;

use crate::database::Database;
use crate::pages::{self, Tree};
use crate::rows::{self, Tables, select};

#[derive(Debug, Clone, Copy, PartialEq, Eq, PartialOrd, Ord)]
pub enum Damage {
    Nothing,
    ZeroedLeaf,
    GarbageLeaf,
    ZeroedRoot,
    ZeroedRootWithoutRowid,
    ZeroedInnerPage,
    ZeroedFirstPage,
    ZeroedLastOverflow,
    ZeroedEarlierOverflow,
    LastFifthCut,
    DuplicateSchemaRow,
    IndexOutOfStep,
    ZeroedIndexPage,
    ZeroedTrunk,
}
use Damage::*;

/// The database as it was before the damage, and the pages that were destroyed.
pub struct Original {
    pub tables: Tables,
    pub trees: BTreeMap<String, Tree>,
    pub trunks: Vec<usize>,
    pub objects: Vec<Vec<Value>>,
    pub format: Vec<Vec<Value>>,
    pub harmed: BTreeSet<usize>,
}

pub const OBJECTS: &str = "SELECT type, name, tbl_name FROM sqlite_schema ORDER BY name";
pub const FORMAT: &str = "SELECT * FROM pragma_page_size, pragma_encoding, pragma_auto_vacuum";

/// Whether a table is a part of the full-text index, which is built anew and not compared.
pub fn is_derived(table: &str) -> bool {
    table.starts_with("search_") && table != "search_content"
}

impl Original {
    fn of(database: &Database) -> Self {
        let db = database.connect();
        Self {
            tables: rows::tables(&db),
            trees: pages::trees(&db),
            trunks: pages::trunks(&database.folder.read("db"), database.settings.page_size),
            objects: select(&db, OBJECTS),
            format: select(&db, FORMAT),
            harmed: BTreeSet::new(),
        }
    }

    /// For each tree, the pages that `damage` could destroy.
    fn targets(&self, damage: Damage) -> Vec<Vec<usize>> {
        let of_tree = |(name, tree): (&String, &Tree)| {
            let chains = tree.places.iter().filter_map(|it| it.overflow.split_last());
            let table = self.tables.get(name).filter(|_| !is_derived(name));
            match (damage, table.map(|it| it.has_rowids)) {
                (ZeroedIndexPage, _) if tree.is_index && tree.root > 1 => {
                    [&tree.interior[..], &tree.leaves].concat()
                }
                (ZeroedLeaf | GarbageLeaf, Some(_)) => tree.leaves.clone(),
                (ZeroedRoot, Some(true)) | (ZeroedRootWithoutRowid, Some(false)) => {
                    tree.interior.iter().take(1).copied().collect()
                }
                (ZeroedInnerPage, Some(_)) => tree.interior.iter().skip(1).copied().collect(),
                (ZeroedLastOverflow, Some(_)) => chains.map(|it| *it.0).collect(),
                (ZeroedEarlierOverflow, Some(_)) => chains.flat_map(|it| it.1).copied().collect(),
                _ => Vec::new(),
            }
        };
        self.trees.iter().map(of_tree).filter(|pages| !pages.is_empty()).collect()
    }
}

impl Database {
    /// Does `damage` at a random place. `None` if this database has no such place.
    pub fn damage(&mut self, damage: Damage) -> Option<Original> {
        if damage == IndexOutOfStep {
            self.write_past_an_index()?;
        }
        let mut original = Original::of(self);
        let page = match damage {
            Nothing | IndexOutOfStep => return Some(original),
            DuplicateSchemaRow => {
                let nth = self.rng.usize(..original.objects.len());
                self.run(&format!(
                    "PRAGMA writable_schema = ON;
                     INSERT INTO sqlite_schema SELECT * FROM sqlite_schema LIMIT 1 OFFSET {nth}"
                ));
                return Some(original);
            }
            LastFifthCut => {
                let (file, page_size) = (self.folder.read("db"), self.settings.page_size);
                let count = file.len() / page_size;
                original.harmed = (count * 4 / 5 + 1..=count).collect();
                // A lost schema is another kind of damage.
                let mut schema = original.trees["sqlite_schema"].places.iter();
                if schema.any(|it| it.is_on(&original.harmed) || it.is_below(&original.harmed)) {
                    return None;
                }
                self.folder.write("db", &file[..count * 4 / 5 * page_size]);
                return Some(original);
            }
            ZeroedFirstPage => 1,
            ZeroedTrunk => *self.rng.choice(&original.trunks)?,
            _ => {
                let pages = self.rng.choice(original.targets(damage))?;
                self.rng.choice(pages)?
            }
        };
        if damage == GarbageLeaf {
            let mut garbage = vec![0; self.settings.page_size];
            self.rng.fill(&mut garbage);
            self.overwrite(page, &garbage);
        } else {
            self.zero(page);
        }
        original.harmed.insert(page);
        Some(original)
    }

    pub fn zero(&self, page: usize) {
        self.overwrite(page, &vec![0; self.settings.page_size]);
    }

    pub fn overwrite(&self, page: usize, bytes: &[u8]) {
        let mut file = self.folder.read("db");
        file[(page - 1) * self.settings.page_size..][..bytes.len()].copy_from_slice(bytes);
        self.folder.write("db", file);
    }

    /// Inserts and deletes rows while SQLite believes that an index covers none.
    fn write_past_an_index(&mut self) -> Option<()> {
        let objects = select(&self.connect(), OBJECTS);
        let is_indexed = |name| objects.iter().any(|it| it[1] == format!("{name}_index"));
        let indexed = Vec::from_iter(self.shapes.iter().copied().filter(|it| is_indexed(it.name)));
        let shape = self.rng.choice(indexed)?;
        let redefine = |sql: &str| {
            format!(
                "PRAGMA writable_schema = ON;
                 UPDATE sqlite_schema SET sql = {sql} WHERE name = '{}_index'",
                shape.name
            )
        };
        self.run(&redefine("sql || ' WHERE 0'"));
        let some = self.scattered(shape, 2);
        self.delete(shape, &some);
        self.insert(shape, 3);
        self.run(&redefine("replace(sql, ' WHERE 0', '')"));
        Some(())
    }
}
