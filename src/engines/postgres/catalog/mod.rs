//! The catalogs, on disk and in the WAL: names for relations' files, and tables' definitions over time.

mod column_forms;
pub mod forms;
mod from_wal;
mod inheritance;
mod keys;
mod lazy;
mod name_filter;
pub mod on_disk;
mod schema;
mod versions;

use std::collections::{BTreeMap, BTreeSet};
use std::ops::Range;
use std::sync::{Arc, OnceLock};

use rustc_hash::FxHashMap;

use self::forms::{
    FIRST_USER_OID, FormDataPgClass, FormDataPgDatabase, MAPPED_CATALOGS, OidAndName, PG_CLASS,
    PG_DATABASE, PG_NAMESPACE, PLAIN_CATALOGS,
};
use self::from_wal::{CatalogFiles, Learner, WalCatalogs};
pub use self::from_wal::{DdlChange, file_key};
pub use self::inheritance::Inheritance;
pub use self::lazy::LazyNames;
pub use self::name_filter::{NameFilter, is_called};
use self::on_disk::CatalogFolder;
use self::schema::Schema;
pub use self::schema::{Field, Shape};
pub use self::versions::Moment;
use self::versions::{Dating, Sighting, Versioned};
use super::data_files::DEFAULT_TABLESPACE;
use super::definition::Database;
use super::encoding::Encoding;
use super::heap::DataCopy;
use super::heap_page::HeapTuple;
use super::layout::{Oid, RelFileLocator};
use super::open::WalFiles;
use super::unpack::Unpacker;
use super::version::Version;
use crate::disk::ReadDisk;
use crate::error::Result;
use crate::record::Lsn;

const BUILT_IN_SCHEMAS: [(u32, &str); 3] = [(11, "pg_catalog"), (99, "pg_toast"), (2200, "public")];

/// The versions of a catalog's rows, by their key.
type Rows<K, T> = BTreeMap<K, Vec<Versioned<T>>>;

pub struct Names {
    disk: Arc<dyn ReadDisk>,
    version: Version,
    folders: BTreeMap<Oid, CatalogFolder>,
    /// The directory of those folders.
    directory: Option<DataCopy>,
    pub learned: WalCatalogs,
    /// Each is put together when it is first asked for.
    relations: FxHashMap<Oid, OnceLock<Relations>>,
    databases: OnceLock<FxHashMap<Oid, Arc<Database>>>,
}

/// Those of one database.
#[derive(Default)]
struct Relations {
    by_oid: FxHashMap<Oid, Relation>,
    /// The OID of each file's relation.
    owners: FxHashMap<u32, Oid>,
    /// The table that each TOAST table belongs to.
    toast_owners: FxHashMap<Oid, Oid>,
    classes: Rows<Oid, FormDataPgClass>,
    namespaces: Rows<Oid, OidAndName>,
    schema: OnceLock<Schema>,
}

/// A table, index or sequence.
#[derive(Default)]
pub struct Relation {
    pub oid: u32,
    pub is_user_table: bool,
    pub is_partitioned: bool,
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

    /// The first LSN after `lsn` from which another name holds.
    pub fn next_renaming(&self, lsn: Lsn) -> Option<Lsn> {
        self.names.get(self.names.partition_point(|name| name.0 <= lsn)).map(|name| name.0)
    }

    pub fn all_names(&self) -> impl Iterator<Item = &str> {
        self.names.iter().map(|(_, name)| name.as_str())
    }
}

impl Names {
    /// What the catalogs in the data directory say, or else those in the backup. It reads no WAL.
    pub fn on_disk(files: &WalFiles) -> Self {
        let (wal, home) =
            (&files.wal, files.data_directory.as_ref().or(files.options.backup.as_ref()));
        let folders = home.map(|home| CatalogFolder::all(wal, home)).unwrap_or_default();
        Self {
            disk: wal.disk.clone(),
            version: wal.identity.version,
            relations: folders.keys().map(|&database| (database, OnceLock::new())).collect(),
            folders,
            directory: home.and_then(|home| DataCopy::of_directory(wal, home)),
            learned: WalCatalogs::default(),
            databases: OnceLock::new(),
        }
    }

    /// What those catalogs say, together with the records in `lsns` and what `earlier` ones told.
    fn with_wal(files: &WalFiles, lsns: Range<Lsn>, earlier: Option<Learner>) -> Result<Self> {
        let (mut names, copies) = (Self::on_disk(files), DataCopy::all(files)?);
        let mut learner = earlier.unwrap_or_else(|| Learner::new(copies.clone()));
        learner.learn(&files.wal, lsns, names.rewritten_catalogs(), &copies)?;
        names = Self::on_disk(files);
        if files.options.is_growing {
            names.learned = learner.learned.clone();
            files.options.memory.put(learner);
        } else {
            names.learned = learner.learned;
        }
        let in_wal =
            names.learned.sightings.keys().map(|it| it.0).chain(names.learned.maps.keys().copied());
        names.relations.extend(in_wal.map(|oid| (oid, OnceLock::new())));
        Ok(names)
    }

    fn rewritten_catalogs(&self) -> CatalogFiles {
        let mut files = CatalogFiles::default();
        for (&database, folder) in &self.folders {
            let mapped = MAPPED_CATALOGS.map(|oid| ((database, folder.mapped_file(oid)), oid));
            files.extend(mapped);
            // Reading each database's pg_class would take long, and is seldom needed.
            if database != 0 && !PLAIN_CATALOGS.iter().all(|&oid| folder.has_file(&*self.disk, oid))
            {
                let owners = self.relations(database).into_iter().flat_map(|it| &it.owners);
                let plain = owners.filter(|(_, oid)| PLAIN_CATALOGS.contains(oid));
                files.extend(plain.map(|(&file, &oid)| ((database, file), oid)));
            }
        }
        files.retain(|(_, file), oid| file != oid);
        files
    }

    /// The directory whose catalogs are read.
    pub fn directory(&self) -> Option<&DataCopy> {
        self.directory.as_ref()
    }

    #[inline]
    fn relations(&self, database: Oid) -> Option<&Relations> {
        Some(self.relations.get(&database)?.get_or_init(|| self.assemble(database)))
    }

    #[inline]
    pub fn of_file(&self, file: RelFileLocator) -> Option<&Relation> {
        let relations = self.relations(file.db_oid)?;
        relations.by_oid.get(relations.owners.get(&file.rel_number)?)
    }

    pub fn of_oid(&self, database: Oid, oid: Oid) -> Option<&Relation> {
        self.relations(database)?.by_oid.get(&oid)
    }

    /// The table whose TOAST is in `file`.
    pub fn toast_owner(&self, file: RelFileLocator) -> Option<&Relation> {
        let relations = self.relations(file.db_oid)?;
        relations.by_oid.get(relations.toast_owners.get(relations.owners.get(&file.rel_number)?)?)
    }

    /// Every file that has held a table's TOAST.
    pub fn toast_files(&self, db_oid: Oid, table: Oid) -> BTreeSet<RelFileLocator> {
        let Some(relations) = self.relations(db_oid) else { return BTreeSet::new() };
        let folder = self.folders.get(&db_oid).zip(self.directory.as_ref());
        let own = folder.map_or(DEFAULT_TABLESPACE, |(folder, it)| folder.tablespace(&it.home));
        let toasts = relations.toast_owners.iter().filter(|it| *it.1 == table);
        let classes = toasts.filter_map(|(toast, _)| relations.classes.get(toast)).flatten();
        let file =
            |&FormDataPgClass { reltablespace, relfilenode: rel_number, .. }: &FormDataPgClass| {
                RelFileLocator {
                    spc_oid: if reltablespace == 0 { own } else { reltablespace },
                    db_oid,
                    rel_number,
                }
            };
        classes.map(|it| file(&it.row)).collect()
    }

    /// Whether the table is known to be there at `lsn`.
    pub fn exists(&self, database: Oid, table: Oid, lsn: Lsn) -> bool {
        let versions = self.relations(database).and_then(|it| it.classes.get(&table));
        versions.is_some_and(|it| Moment::at(lsn, false).pick(it).is_some())
    }

    /// Whether a user's table with a name that `admits` takes may have been there at `lsn`.
    pub fn may_have_table(&self, lsn: Lsn, admits: impl Fn(&str) -> bool) -> bool {
        let mut relations = self
            .relations
            .keys()
            .filter_map(|&oid| self.relations(oid))
            .flat_map(|it| it.by_oid.values());
        self.folders.is_empty()
            || relations
                .any(|it| it.is_user_table && it.names[0].0 <= lsn && it.all_names().any(&admits))
    }

    /// Each relation that has ever been called `wanted`, with its database.
    fn called(&self, wanted: &str) -> impl Iterator<Item = (u32, &Relation)> {
        let databases = self.relations.keys().filter_map(|&oid| Some((oid, self.relations(oid)?)));
        databases
            .flat_map(|(oid, relations)| relations.by_oid.values().map(move |it| (oid, it)))
            .filter(move |(_, it)| it.all_names().any(|name| is_called(name, wanted)))
    }

    /// The changes to tables' definitions, in order of LSN.
    pub fn definitions(&self) -> &[DdlChange] {
        &self.learned.definitions
    }

    /// Whether a row that goes into `file` at `lsn` is only being copied there by a rebuild.
    #[inline]
    pub fn is_being_rebuilt(&self, file: RelFileLocator, lsn: Lsn) -> bool {
        self.learned.copies.get(&file_key(file)).is_some_and(|&done| lsn < done)
    }

    /// Each under its latest name.
    pub fn databases(&self) -> &FxHashMap<Oid, Arc<Database>> {
        self.databases.get_or_init(|| {
            let rows = self.rows(0, PG_DATABASE, [], |row| {
                Unpacker(row.columns()).read().map(|it: FormDataPgDatabase| (it.oid, it))
            });
            let latest = rows
                .values()
                .filter_map(|it| it.iter().max_by_key(|it| (it.is_committed, it.until, it.rank())));
            let database = |FormDataPgDatabase { oid, datname, encoding }: &FormDataPgDatabase| {
                (
                    *oid,
                    Arc::new(Database {
                        oid: *oid,
                        name: Some(datname.to_string()),
                        encoding: *encoding,
                    }),
                )
            };
            latest.map(|it| database(&it.row)).collect()
        })
    }

    pub fn database_names(&self) -> BTreeSet<&str> {
        self.databases().values().filter_map(|it| it.name.as_deref()).collect()
    }

    pub fn database_name(&self, oid: Oid) -> Option<&str> {
        self.databases().get(&oid)?.name.as_deref()
    }

    fn encoding(&self, database: Oid) -> Encoding {
        self.databases().get(&database).map_or(Encoding::SQL_ASCII, |it| it.encoding)
    }

    /// Every version of the rows of a catalog that `read` can make sense of. `classes` are the versions
    /// of the catalog's own row in `pg_class`.
    fn rows<'a, K: Ord, T>(
        &self,
        database: Oid,
        catalog: Oid,
        classes: impl IntoIterator<Item = &'a Versioned<FormDataPgClass>>,
        read: impl Fn(&HeapTuple<'_>) -> Option<(K, T)>,
    ) -> Rows<K, T> {
        let mut sightings =
            self.learned.sightings.get(&(database, catalog)).cloned().unwrap_or_default();
        if let Some(folder) = self.folders.get(&database) {
            let moved =
                classes.into_iter().filter(|it| it.is_committed).map(|it| it.row.relfilenode);
            for file in BTreeSet::from_iter(
                moved.filter(|&it| it != 0).chain([folder.mapped_file(catalog)]),
            ) {
                folder.for_each_row(&*self.disk, file, |tid, lsn, tuple| {
                    let new = || Sighting::on_disk(&tuple, lsn);
                    let sighting =
                        sightings.entry(((file, tid), tuple.xmin.xid)).or_insert_with(new);
                    sighting.add(&tuple, lsn);
                    sighting.is_on_disk = true;
                });
            }
        }
        let mut dating =
            Dating { learned: &self.learned, database, directory: self.directory.clone() };
        let mut sightings = Vec::from_iter(sightings);
        sightings.sort_unstable_by_key(|&((place, xmin), _)| (xmin, place));
        let mut rows = Rows::new();
        for ((place, _), sighting) in sightings {
            if let Some((key, row)) = read(&sighting.tuple()) {
                rows.entry(key).or_default().push(dating.date(place, &sighting, row));
            }
        }
        rows
    }

    #[cold]
    fn assemble(&self, database: Oid) -> Relations {
        // Every database's pg_class also lists the shared catalogs.
        let source = if database == 0 { self.folders.keys().nth(1).copied() } else { None };
        let classes = self.rows(source.unwrap_or(database), PG_CLASS, [], |row| {
            let class = FormDataPgClass::of(row, self.version);
            class.filter(|it| database != 0 || it.relfilenode == 0).map(|it| (it.oid, it))
        });
        let own = classes.get(&PG_NAMESPACE).into_iter().flatten();
        let namespaces = self
            .rows(database, PG_NAMESPACE, own, |row| OidAndName::of(row).map(|it| (it.oid, it)));
        let mut relations = Relations::default();
        // Later entries override earlier ones, so the least trusted come first.
        let mut versions = Vec::from_iter(classes.values().flatten());
        versions.sort_by_key(|it| (it.is_committed, it.rank()));
        for version in versions {
            relations.add(version, &namespaces, self.encoding(database));
        }
        let in_wal = self.learned.maps.get(&database).into_iter().flatten();
        let mappings = in_wal.chain(self.folders.get(&database).into_iter().flat_map(|it| &it.map));
        relations.owners.extend(mappings.map(|it| (it.mapfilenumber, it.mapoid)));
        Relations { classes, namespaces, ..relations }
    }
}

impl Relations {
    fn add(
        &mut self,
        version: &Versioned<FormDataPgClass>,
        namespaces: &Rows<Oid, OidAndName>,
        encoding: Encoding,
    ) {
        let class = &version.row;
        let oid = class.rebuilt_table().unwrap_or(class.oid);
        // Until a catalog is rebuilt, its file has the number of its OID.
        let file =
            if class.relfilenode == 0 && oid < FIRST_USER_OID { oid } else { class.relfilenode };
        self.owners.insert(file, oid);
        if class.reltoastrelid != 0 {
            self.toast_owners.insert(class.reltoastrelid, oid);
        }
        if oid != class.oid {
            return;
        }
        let new = Relation {
            oid,
            is_user_table: class.is_user_table(),
            is_partitioned: class.relkind == b'p',
            ..Relation::default()
        };
        let relation = self.by_oid.entry(oid).or_insert(new);
        if version.is_committed {
            relation.has_had_children |= class.relhassubclass != 0;
            relation.has_been_partition |= class.relispartition != 0;
        }
        let since = if version.is_committed { version.from } else { 0 };
        let mut schemas = Vec::from_iter(namespaces.get(&class.relnamespace).into_iter().flatten());
        schemas.sort_by_key(|it| (it.is_committed, it.rank()));
        let built_in =
            BUILT_IN_SCHEMAS.iter().find(|it| it.0 == class.relnamespace).map(|it| it.1.to_owned());
        let renames = schemas.into_iter().map(|it| {
            (if it.is_committed { it.from } else { 0 }, Some(encoding.show(&it.row.name.0)))
        });
        let (own, mut is_first) = (encoding.show(&class.relname.0), true);
        let mut spelt = Vec::from_iter(renames.filter(|it| it.0 < version.until || it.0 <= since));
        spelt.extend(spelt.is_empty().then_some((0, built_in)));
        for (from, schema) in spelt {
            let from = if std::mem::take(&mut is_first) { since } else { from.max(since) };
            let name = schema.map_or_else(|| own.clone(), |schema| format!("{schema}.{own}"));
            relation.names.retain(|earlier| earlier.0 < from);
            if relation.names.last().is_none_or(|last| last.1 != name) {
                relation.names.push((from, name));
            }
        }
    }
}
