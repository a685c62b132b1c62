//! What a connection needs before it can read any table: each database's folder, version and map,
//! and the catalogs that describe all others.

use std::collections::BTreeSet;
use std::path::Path;

use super::directory::version_file;
use super::folders::broken_link;
use super::replay::Replay;
use super::report::Report;
use crate::disk::Source;
use crate::engines::postgres::catalog::forms::{
    FIRST_USER_OID, FormDataPgClass, OidAndName, PG_CLASS, PG_DATABASE, PG_TABLESPACE, RelMapping,
    is_invalid_database, is_sound_map, rel_mappings,
};
use crate::engines::postgres::catalog::on_disk::{CatalogFolder, database_folders};
use crate::engines::postgres::cluster::Cluster;
use crate::engines::postgres::codes::{DAMAGED_MAP, MISSING_DATA};
use crate::engines::postgres::data_files::{self};
use crate::engines::postgres::heap_page::{HeapTuple, PageHeaderData};
use crate::engines::postgres::layout::{Oid, PAGE, RelFileLocator};
use crate::engines::postgres::programs::Programs;
use crate::engines::postgres::record::MAIN_FORK;
use crate::engines::postgres::slru::{CommitLog, XidStatus};
use crate::engines::postgres::wal::files::{is_file, is_folder};
use crate::engines::postgres::wording::steps::word;
use crate::error::Result;
use crate::logs::Depth;
use crate::record::Finding;

const MAP: &str = "pg_filenode.map";
/// A catalog of which replay writes this many first pages is taken to be whole.
const MAX_RESTORED: u32 = 10_000;

/// The mapped catalogs and indexes that are never empty: those of relations, columns, types,
/// functions, databases, tablespaces and roles.
const NEVER_EMPTY: [Oid; 18] = [
    1213, 1247, 1249, 1255, 1259, 1260, 1262, 2658, 2659, 2662, 2663, 2671, 2672, 2676, 2677, 2690,
    2703, 2704,
];

/// Visits the rows of a mapped catalog that are surely there: committed, and never deleted.
fn for_each_live_row(
    replay: &Replay<'_>,
    cluster: &Cluster,
    folder: &Path,
    catalog: Oid,
    mut visit: impl FnMut(&HeapTuple<'_>),
) -> Result<()> {
    let Some(folder) = CatalogFolder::open(&replay.wal, folder) else { return Ok(()) };
    let (mut statuses, mut outcome) = (CommitLog::new(&cluster.path), Ok(()));
    folder.for_each_row(replay.disk(), folder.mapped_file(catalog), |_, _, row| {
        match statuses.status(replay.disk(), row.xmin.xid) {
            _ if row.xmin.is_void() || !row.xmax.is_void() => {}
            // The first xids are initdb's, and only those of frozen rows are no longer in pg_xact.
            Ok(status)
                if row.xmin.xid < 3 || status.is_none_or(|it| it == XidStatus::Committed) =>
            {
                visit(&row)
            }
            Ok(_) => {}
            Err(error) => outcome = Err(error),
        }
    });
    outcome
}

/// Whether the catalogs on disk say what must be there. In a backup, they do so only once all the
/// WAL up to its end is known.
fn can_be_trusted(replay: &Replay<'_>) -> bool {
    replay.unmet_requirement(&replay.first_break()).is_none()
        && replay.first_break().resume.is_none()
}

/// Reports something that the catalogs list and the disk lacks. `add` is for when that is sure.
fn report_absence(
    replay: &Replay<'_>,
    finding: Finding,
    add: fn(&mut Report, Finding),
    report: &mut Report,
) {
    if can_be_trusted(replay) {
        add(report, finding);
    } else if replay.first_break().resume.is_none() {
        report.is_doubtful = true;
        report.push(
            finding
                .into_warning()
                .adding("that is right only if the WAL that is still to come makes or drops it"),
        );
    }
}

/// The tablespaces that users have made.
pub fn tablespaces(replay: &Replay<'_>, cluster: &Cluster) -> Result<BTreeSet<Oid>> {
    let mut oids = BTreeSet::new();
    for_each_live_row(replay, cluster, &cluster.path.join("global"), PG_TABLESPACE, |row| {
        oids.extend(
            OidAndName::of(row)
                .map(|it| it.oid)
                .filter(|&oid| oid >= FIRST_USER_OID && can_be_trusted(replay)),
        );
    })?;
    Ok(oids)
}

pub fn check(replay: &Replay<'_>, cluster: &Cluster, report: &mut Report) -> Result<()> {
    let (disk, version) = (replay.disk(), replay.wal.identity.version);
    let (global, base) = (cluster.path.join("global"), cluster.path.join("base"));
    if cluster.label.as_ref().is_some_and(|label| label.is_incremental) {
        return Ok(());
    }
    if !is_folder(disk, &base)? {
        let missing = MISSING_DATA.says("the folder of the databases is missing").in_file(&base);
        report.refuse(broken_link(disk, &base)?.unwrap_or(missing));
        return Ok(());
    }
    mapped_catalogs(replay, cluster, 0, &global, report)?;
    let mut databases = Vec::new();
    for_each_live_row(replay, cluster, &global, PG_DATABASE, |row| {
        databases.extend(OidAndName::of(row).filter(|_| !is_invalid_database(row, version)));
    })?;
    let folders = database_folders(&replay.wal, &cluster.path);
    for database in
        databases.iter().filter(|it| !replay.effects.reshaped_databases.contains(&it.oid))
    {
        // It has a folder in each tablespace that it uses, and its catalogs in one of them.
        let (mut home, mut any) = (None, None);
        for (_, folder) in folders.iter().filter(|it| it.0 == database.oid) {
            any = any.or(Some(folder));
            if is_file(disk, &folder.join(MAP))? || is_file(disk, &folder.join("PG_VERSION"))? {
                home = Some(folder);
            }
        }
        match home.or(any) {
            Some(folder) if home.is_some() || can_be_trusted(replay) => {
                version_file(disk, folder, version, report, Report::push)?;
                mapped_catalogs(replay, cluster, database.oid, folder, report)?;
                if replay.depth == Depth::Everything && can_be_trusted(replay) {
                    relation_files(replay, cluster, database.oid, folder, report)?;
                }
            }
            _ => {
                let message = format!("the folder of database {} is missing", database.name);
                let finding =
                    MISSING_DATA.says(message).in_file(&base.join(database.oid.to_string()));
                report_absence(replay, finding, Report::push, report);
            }
        }
    }
    Ok(())
}

/// `load_relmap_file`, and `RelationCacheInitializePhase3`. `database` is 0 for the shared catalogs.
fn mapped_catalogs(
    replay: &Replay<'_>,
    cluster: &Cluster,
    database: Oid,
    folder: &Path,
    report: &mut Report,
) -> Result<()> {
    let add = if database == 0 { Report::refuse } else { Report::push };
    let Some(map) = read_map(replay, folder)? else {
        if replay.effects.rewritten_maps.contains(&database) {
            return Ok(());
        }
        add(
            report,
            DAMAGED_MAP.says("it is missing, or fails its checksum").in_file(&folder.join(MAP)),
        );
        return borrow_map(replay, cluster, database, folder, report);
    };
    let spc_oid = data_files::tablespace_of(&cluster.path, folder);
    for RelMapping { mapoid, mapfilenumber } in map {
        let path = folder.join(mapfilenumber.to_string());
        let locator = RelFileLocator { spc_oid, db_oid: database, rel_number: mapfilenumber };
        // The first page that replay does not put back.
        let left = (0..MAX_RESTORED).find(|&it| !replay.effects.touches(locator, MAIN_FORK, it));
        let state = match (Source::open_if_present(replay.disk(), &path)?, left) {
            _ if replay.effects.reshapes(locator) => continue,
            (None, _) => "missing",
            (Some(file), Some(left)) if NEVER_EMPTY.contains(&mapoid) && is_wiped(&file, left)? => {
                "empty or blank"
            }
            _ => continue,
        };
        let finding =
            MISSING_DATA.says(format!("this file of catalog {mapoid} is {state}")).in_file(&path);
        let is_fatal = NEVER_EMPTY.contains(&mapoid) && left == Some(0);
        report_absence(replay, finding, if is_fatal { add } else { Report::push }, report);
    }
    Ok(())
}

/// Whether the file is empty, or is blank both in its first page and in `block`.
fn is_wiped(file: &Source, block: u32) -> Result<bool> {
    let is_blank = |offset| file.read_vec(offset, 24).map(|it| PageHeaderData::of(&it).is_none());
    let (size, offset) = (file.size()?, u64::from(block) * PAGE);
    Ok(size == 0 || (offset < size && is_blank(0)? && is_blank(offset)?))
}

/// `None` if it is missing or damaged.
fn read_map(replay: &Replay<'_>, folder: &Path) -> Result<Option<Vec<RelMapping>>> {
    let file = Source::open_if_present(replay.disk(), &folder.join(MAP))?;
    let bytes = file.map(|file| file.read_vec(0, 1024)).transpose()?.unwrap_or_default();
    Ok(is_sound_map(&bytes, replay.wal.identity.version).then(|| rel_mappings(&bytes)))
}

/// A map changes only when a catalog is rewritten, which removes the old file. So another
/// database's map is right if all the files that it names are here.
fn borrow_map(
    replay: &Replay<'_>,
    cluster: &Cluster,
    database: Oid,
    folder: &Path,
    report: &mut Report,
) -> Result<()> {
    let has_content = |number: u32| {
        let file = Source::open_if_present(replay.disk(), &folder.join(number.to_string()))?;
        file.map(|file| file.size()).transpose()
    };
    let own = word(folder.join(MAP));
    if database == 0 {
        let initdb = Programs::find(replay.disk(), &cluster.path, replay.wal.identity.version)
            .word("initdb");
        report.step("With no copy, take the map of a new cluster of the same version. That is right unless VACUUM FULL, CLUSTER or REINDEX has rewritten a shared catalog, which this command will then report.", [format!("new=$(mktemp -d) && {initdb} --no-sync \"$new\" >/dev/null && cp \"$new/global/{MAP}\" {own} && rm -r \"$new\"")]);
        return Ok(());
    }
    'others: for (_, other) in
        database_folders(&replay.wal, &cluster.path).iter().filter(|it| it.0 != 0)
    {
        let Some(map) = read_map(replay, other)? else { continue };
        for mapping in map {
            let least = NEVER_EMPTY.contains(&mapping.mapoid).into();
            if has_content(mapping.mapfilenumber)? < Some(least) {
                continue 'others;
            }
        }
        let other = word(other.join(MAP));
        report.step("Another database's map names the same files.", [format!("cp {other} {own}")]);
        break;
    }
    Ok(())
}

/// Every permanent relation in `pg_class` has a file.
fn relation_files(
    replay: &Replay<'_>,
    cluster: &Cluster,
    db_oid: Oid,
    folder: &Path,
    report: &mut Report,
) -> Result<()> {
    let (version, mut classes) = (replay.wal.identity.version, Vec::new());
    for_each_live_row(replay, cluster, folder, PG_CLASS, |row| {
        classes.extend(
            FormDataPgClass::of(row, version)
                .filter(|it| it.relfilenode != 0 && it.relpersistence == b'p'),
        );
    })?;
    let own_tablespace = data_files::tablespace_of(&cluster.path, folder);
    for class in classes {
        let spc_oid = if class.reltablespace == 0 { own_tablespace } else { class.reltablespace };
        let file = RelFileLocator { spc_oid, db_oid, rel_number: class.relfilenode };
        let path = data_files::path_of(&cluster.path, version, file, MAIN_FORK, 0);
        if !replay.effects.reshapes(file) && !is_file(replay.disk(), &path)? {
            report.push(
                MISSING_DATA
                    .says(format!("the file of {} is missing", class.relname))
                    .in_file(&path),
            );
        }
    }
    Ok(())
}
