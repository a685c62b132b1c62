//! Names for relations' files, from the catalogs on disk and in the WAL.

pub mod forms;
mod from_wal;
mod image;
mod inheritance;
mod lazy;
mod name_filter;
pub mod on_disk;

use std::ops::Range;
use std::path::Path;
use std::sync::{Arc, OnceLock};

use rustc_hash::FxHashMap;

use self::forms::{
    FIRST_USER_OID, FormDataPgClass, OidAndName, PG_CLASS, PG_DATABASE, PG_NAMESPACE,
};
pub use self::from_wal::DdlChange;
use self::from_wal::{CatalogFacts, ClassVersion, WalCatalogs};
pub use self::inheritance::Inheritance;
pub use self::lazy::LazyNames;
pub use self::name_filter::{NameFilter, is_called};
use self::on_disk::CatalogFolder;
use super::layout::{RelFileLocator, Xid};
use super::version::Version;
use super::wal::Wal;
use crate::disk::ReadDisk;
use crate::error::Result;
use crate::record::Lsn;

const BUILT_IN_SCHEMAS: [(u32, &str); 3] = [(11, "pg_catalog"), (99, "pg_toast"), (2200, "public")];

pub struct Names {
    disk: Arc<dyn ReadDisk>,
    version: Version,
    folders: std::collections::BTreeMap<u32, CatalogFolder>,
    learned: WalCatalogs,
    /// Each is put together when it is first asked for.
    databases: FxHashMap<u32, OnceLock<Database>>,
    database_names: OnceLock<FxHashMap<u32, String>>,
}

#[derive(Default)]
struct Database {
    relations: FxHashMap<u32, Relation>,
    /// The OID of each file's relation.
    owners: FxHashMap<u32, u32>,
}

/// A table, index or sequence.
#[derive(Default)]
pub struct Relation {
    pub oid: u32,
    pub is_user_table: bool,
    is_partitioned: bool,
    has_had_children: bool,
    has_been_partition: bool,
    /// Each name that it has had, with its schema, and the LSN from which it holds.
    names: Vec<(Lsn, String)>,
}

impl Relation {
    #[inline]
    pub fn name_at(&self, lsn: Lsn) -> &str {
        &self.names[self.names.partition_point(|name| name.0 <= lsn).saturating_sub(1)].1
    }

    fn all_names(&self) -> impl Iterator<Item = &str> {
        self.names.iter().map(|(_, name)| name.as_str())
    }
}

impl Names {
    /// What the catalogs in `home` say. It reads no WAL.
    pub fn on_disk(wal: &Wal, home: Option<&Path>) -> Self {
        let version = wal.identity.version;
        let folders = home.map(|home| CatalogFolder::all(wal, home)).unwrap_or_default();
        Self {
            disk: wal.disk.clone(),
            version,
            databases: folders.keys().map(|&database| (database, OnceLock::new())).collect(),
            folders,
            learned: WalCatalogs::default(),
            database_names: OnceLock::new(),
        }
    }

    /// What those catalogs say, together with the records in `lsns` and what `earlier` ones told.
    pub fn with_wal(
        wal: &Wal,
        home: Option<&Path>,
        lsns: Range<Lsn>,
        earlier: WalCatalogs,
    ) -> Result<Self> {
        let mut names = Self::on_disk(wal, home);
        let class_files =
            names.folders.iter().map(|(&oid, folder)| (oid, folder.mapped_file(PG_CLASS)));
        names.learned = from_wal::learn(
            wal,
            lsns,
            class_files.filter(|it| it.1 != PG_CLASS).collect(),
            &earlier,
        )?;
        names.databases.extend(names.learned.databases.keys().map(|&oid| (oid, OnceLock::new())));
        Ok(names)
    }

    pub fn learned(&self) -> &WalCatalogs {
        &self.learned
    }

    #[inline]
    fn database(&self, oid: u32) -> Option<&Database> {
        Some(self.databases.get(&oid)?.get_or_init(|| self.assemble(oid)))
    }

    #[inline]
    pub fn of_file(&self, file: RelFileLocator) -> Option<&Relation> {
        let database = self.database(file.db_oid)?;
        database.relations.get(database.owners.get(&file.rel_number)?)
    }

    pub fn of_oid(&self, database: u32, oid: u32) -> Option<&Relation> {
        self.database(database)?.relations.get(&oid)
    }

    /// Each relation that has ever been called `wanted`, with its database.
    fn called(&self, wanted: &str) -> impl Iterator<Item = (u32, &Relation)> {
        let databases = self.databases.keys().filter_map(|&oid| Some((oid, self.database(oid)?)));
        databases
            .flat_map(|(oid, database)| database.relations.values().map(move |it| (oid, it)))
            .filter(move |(_, it)| it.all_names().any(|name| is_called(name, wanted)))
    }

    /// The changes to tables' definitions, in order of LSN.
    pub fn definitions(&self) -> &[DdlChange] {
        &self.learned.definitions
    }

    /// Whether a row that goes into `file` at `lsn` is only being copied there by a rebuild.
    pub fn is_being_rebuilt(&self, file: RelFileLocator, lsn: Lsn) -> bool {
        self.learned.copies.get(&(file.db_oid, file.rel_number)).is_some_and(|&done| lsn < done)
    }

    pub fn database_name(&self, oid: u32) -> Option<&str> {
        self.database_names_by_oid().get(&oid).map(String::as_str)
    }

    pub fn database_names(&self) -> std::collections::BTreeSet<&str> {
        self.database_names_by_oid().values().map(String::as_str).collect()
    }

    fn database_names_by_oid(&self) -> &FxHashMap<u32, String> {
        let read = || {
            let mut names = FxHashMap::default();
            self.folders
                .get(&0)
                .inspect(|it| self.read_names(it, it.mapped_file(PG_DATABASE), &mut names));
            names
        };
        self.database_names.get_or_init(read)
    }

    fn read_names(&self, folder: &CatalogFolder, file: u32, names: &mut FxHashMap<u32, String>) {
        folder.for_each_row(&*self.disk, file, |row| {
            if let Some(OidAndName { oid, name }) = OidAndName::of(&row).filter(|_| !row.is_aborted)
                && !(row.is_deleted && names.contains_key(&oid))
            {
                names.insert(oid, name);
            }
        });
    }

    /// All that the disk and the WAL say about a database.
    fn facts(&self, oid: u32) -> CatalogFacts {
        let mut facts = self.learned.databases.get(&oid).cloned().unwrap_or_default();
        let mut schemas =
            FxHashMap::from_iter(BUILT_IN_SCHEMAS.map(|(oid, name)| (oid, name.to_owned())));
        facts.map.extend(self.folders.get(&oid).into_iter().flat_map(|folder| &folder.map));
        // Every database's pg_class also lists the shared catalogs.
        let folder = if oid == 0 { self.folders.values().nth(1) } else { self.folders.get(&oid) };
        if let Some(folder) = folder {
            let mut schema_file = PG_NAMESPACE;
            folder.for_each_row(&*self.disk, folder.mapped_file(PG_CLASS), |row| {
                let Some(class) = FormDataPgClass::of(&row, self.version) else { return };
                if class.oid == PG_NAMESPACE && !row.is_deleted && !row.is_aborted {
                    schema_file = class.relfilenode;
                }
                if oid != 0 || class.relfilenode == 0 {
                    facts.classes.entry((class, row.xmin)).or_insert(ClassVersion::of(&row, false));
                }
            });
            self.read_names(folder, schema_file, &mut schemas);
        }
        schemas.extend(facts.schemas);
        CatalogFacts { schemas, ..facts }
    }

    #[cold]
    fn assemble(&self, oid: u32) -> Database {
        let (facts, mut database) = (self.facts(oid), Database::default());
        let is_aborted = |xmin: &Xid, version: &ClassVersion| {
            version.is_aborted || self.learned.writers.get(xmin) == Some(&true)
        };
        // Later entries override earlier ones, so the least trusted come first. A version holds from
        // the record that wrote it. If that was not seen, a page image in the WAL is better evidence
        // than the data directory, which may be much older or newer.
        let mut versions = Vec::from_iter(&facts.classes);
        versions.sort_by_key(|((_, xmin), it)| {
            (!is_aborted(xmin, it), it.written_at, it.is_from_wal, !it.is_deleted, *xmin)
        });
        for ((class, xmin), version) in versions {
            let oid = class.rebuilt_table().unwrap_or(class.oid);
            // Until a catalog is rebuilt, its file has the number of its OID.
            let file = if class.relfilenode == 0 && oid < FIRST_USER_OID {
                oid
            } else {
                class.relfilenode
            };
            database.owners.insert(file, oid);
            if oid != class.oid {
                continue;
            }
            let name = match facts.schemas.get(&class.relnamespace) {
                Some(schema) => format!("{schema}.{}", class.relname),
                None => class.relname.clone(),
            };
            let new = Relation {
                oid,
                is_user_table: class.is_user_table(),
                is_partitioned: class.relkind == b'p',
                ..Relation::default()
            };
            let relation = database.relations.entry(oid).or_insert(new);
            if !is_aborted(xmin, version) {
                relation.has_had_children |= class.relhassubclass != 0;
                relation.has_been_partition |= class.relispartition != 0;
            }
            let names = &mut relation.names;
            let since = version.written_at.filter(|_| !is_aborted(xmin, version)).unwrap_or(0);
            names.retain(|earlier| earlier.0 < since);
            if names.last().is_none_or(|last| last.1 != name) {
                names.push((since, name));
            }
        }
        database.owners.extend(facts.map.iter().map(|it| (it.mapfilenumber, it.mapoid)));
        database
    }
}
