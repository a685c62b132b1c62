//! The folders that a server opens, and the links that lead to other volumes.

use std::path::{Path, PathBuf};

use super::catalogs;
use super::replay::Replay;
use super::report::{Outcome, Report};
use super::supply::Supply;
use crate::disk::{ReadDisk, Source};
use crate::engines::postgres::cluster::{Cluster, Signal, WAL_FOLDER};
use crate::engines::postgres::codes::*;
use crate::engines::postgres::data_files::version_folder;
use crate::engines::postgres::label::parse_tablespace_map;
use crate::engines::postgres::layout::Oid;
use crate::engines::postgres::wal::files::{file_name, is_folder, list, list_if_present};
use crate::engines::postgres::wording::steps::word;
use crate::error::{Error, Result};
use crate::escape;
use crate::record::Finding;

/// When the server first misses a folder.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
enum NeededBy {
    Start,
    /// It opens only after a clean stop.
    Replay,
    /// After a clean stop, or as a standby, it opens, but then no checkpoint succeeds.
    Recovery,
    /// It opens, and only some feature fails.
    Feature,
}

/// Those that are usually empty, so that a careless copy leaves them out. Parents come first.
const USUALLY_EMPTY: [(&str, NeededBy); 14] = [
    ("pg_commit_ts", NeededBy::Start),
    ("pg_dynshmem", NeededBy::Feature),
    ("pg_logical", NeededBy::Recovery),
    ("pg_logical/mappings", NeededBy::Recovery),
    ("pg_logical/snapshots", NeededBy::Recovery),
    ("pg_notify", NeededBy::Start),
    ("pg_replslot", NeededBy::Start),
    ("pg_serial", NeededBy::Feature),
    ("pg_snapshots", NeededBy::Feature),
    ("pg_stat", NeededBy::Feature),
    ("pg_stat_tmp", NeededBy::Feature),
    ("pg_subtrans", NeededBy::Recovery),
    ("pg_tblspc", NeededBy::Recovery),
    ("pg_twophase", NeededBy::Start),
];

/// The missing folders that can be made again, empty. Parents come first.
pub fn missing(disk: &dyn ReadDisk, cluster: &Cluster) -> Result<Vec<PathBuf>> {
    let mut missing = Vec::new();
    for (name, _) in USUALLY_EMPTY {
        let (folder, top) = (cluster.path.join(name), name.split('/').next().unwrap_or(name));
        if !is_folder(disk, &folder)? && broken_link(disk, &cluster.path.join(top))?.is_none() {
            missing.push(folder);
        }
    }
    Ok(missing)
}

pub fn usually_empty(replay: &Replay<'_>, cluster: &Cluster, report: &mut Report) -> Result<()> {
    let missing = missing(replay.disk(), cluster)?;
    let maps_memory = cluster.settings.get("dynamic_shared_memory_type") == Some("mmap");
    let has_collector = replay.wal.identity.version.0 < 15;
    let moves_statistics = cluster.settings.get("stats_temp_directory").is_some();
    for (name, needed_by) in USUALLY_EMPTY {
        let folder = cluster.path.join(name);
        let finding = match name {
            _ if !missing.contains(&folder) => broken_link(replay.disk(), &folder)?,
            "pg_replslot" => Some(
                MISSING_FOLDER.says("the folder is missing, and with it any replication slots"),
            ),
            "pg_twophase" => Some(
                MISSING_FOLDER.says("the folder is missing, and with it any prepared transactions"),
            ),
            _ => Some(MISSING_FOLDER.says("the folder is missing")),
        };
        let Some(finding) = finding.map(|it| it.in_file(&folder)) else { continue };
        let needed_by = match name {
            "pg_dynshmem" if maps_memory => NeededBy::Start,
            // `pgstat_reset_all` lists them.
            "pg_stat" if has_collector => NeededBy::Replay,
            "pg_stat_tmp" if has_collector && !moves_statistics => NeededBy::Replay,
            _ => needed_by,
        };
        match needed_by {
            NeededBy::Replay if cluster.is_shut_down() => report.push(finding),
            NeededBy::Recovery
                if cluster.is_shut_down() || cluster.signal == Some(Signal::Standby) =>
            {
                report.push(finding)
            }
            NeededBy::Start | NeededBy::Replay | NeededBy::Recovery => report.refuse(finding),
            NeededBy::Feature => report.push(finding.into_warning()),
        }
    }
    Ok(())
}

/// The finding for a link that leads to nothing.
pub fn broken_link(disk: &dyn ReadDisk, path: &Path) -> Result<Option<Finding>> {
    let target = link_target(disk, path)?.filter(|_| !disk.is_folder(path));
    Ok(target.map(|target| unmounted(path, &target, "does not exist")))
}

fn link_target(disk: &dyn ReadDisk, path: &Path) -> Result<Option<PathBuf>> {
    let target =
        disk.is_symlink(path).and_then(|is| is.then(|| disk.link_target(path)).transpose());
    target.map_err(|cause| Error::io("open", path, cause))
}

fn unmounted(link: &Path, target: &Path, state: &str) -> Finding {
    UNMOUNTED_VOLUME
        .says(format!("it is a link to {}, which {state}", escape::path(target)))
        .in_file(link)
}

pub fn wal_folder(replay: &Replay<'_>, cluster: &Cluster, report: &mut Report) -> Result<()> {
    let (disk, folder) = (replay.disk(), cluster.path.join(WAL_FOLDER));
    let finding = match (link_target(disk, &folder)?, is_folder(disk, &folder)?) {
        (Some(target), false) => unmounted(&folder, &target, "does not exist"),
        // A server's own folder has at least `archive_status`, and a bare mount point has nothing.
        (Some(target), true) if list(disk, &folder)?.is_empty() && !cluster.is_backup() => {
            unmounted(&folder, &target, "is empty")
        }
        (None, false) => {
            let finding = MISSING_FOLDER.says("the WAL's folder is missing").in_file(&folder);
            // With no source of WAL, the missing checkpoint is what stops the server.
            let add = if replay.supply == Supply::None { Report::push } else { Report::refuse };
            add(report, finding.advising(LOST_WAL_FOLDER));
            return Ok(());
        }
        (_, true) => return Ok(()),
    };
    report.push(finding);
    report.fail(Outcome::LacksVolume);
    Ok(())
}

pub fn tablespaces(replay: &Replay<'_>, cluster: &Cluster, report: &mut Report) -> Result<()> {
    let (disk, links) = (replay.disk(), cluster.path.join("pg_tblspc"));
    let own = version_folder(replay.wal.identity.version);
    let mapped = mapped_tablespaces(disk, cluster, report)?;
    let mut oids = catalogs::tablespaces(replay, cluster)?;
    oids.extend(
        list_if_present(disk, &links)?.iter().filter_map(|it| file_name(it).parse::<Oid>().ok()),
    );
    oids.extend(mapped.iter().map(|it| it.0));
    for oid in oids.difference(&replay.effects.reshaped_tablespaces) {
        let link = links.join(oid.to_string());
        let place = mapped.iter().find(|it| it.0 == *oid).map(|it| it.1.clone());
        match place.or(link_target(disk, &link)?) {
            Some(place) if !is_folder(disk, &links.join(&place).join(&own))? => {
                let state = if disk.is_folder(&links.join(&place)) {
                    "lacks this tablespace's files"
                } else {
                    "does not exist"
                };
                report.push(
                    unmounted(&link, &place, state)
                        .adding("the server would open without those tables, or not at all"),
                );
            }
            Some(_) => {}
            None if !is_folder(disk, &link)? => {
                report.push(
                    UNMOUNTED_VOLUME
                        .says("pg_tablespace lists this tablespace, but its link is missing")
                        .in_file(&link),
                );
                report.step(
                    format!("Find the folder that holds its {own}, and link it."),
                    [format!("ln -s THAT_FOLDER {}", word(&link))],
                );
            }
            None if cluster.is_primary()
                || cluster.settings.is_on("allow_in_place_tablespaces", false) => {}
            None => {
                let message = "it is a folder where a link is due, which recovery accepts only with allow_in_place_tablespaces = on";
                report.refuse(BAD_SETTING.says(message).in_file(&link));
            }
        }
    }
    Ok(())
}

/// The links that the server makes from `tablespace_map`. It heeds that only beside a label.
fn mapped_tablespaces(
    disk: &dyn ReadDisk,
    cluster: &Cluster,
    report: &mut Report,
) -> Result<Vec<(Oid, PathBuf)>> {
    let file = Source::open_if_present(disk, &cluster.path.join("tablespace_map"))?;
    let Some(file) = file.filter(|_| cluster.label.is_some()) else { return Ok(Vec::new()) };
    let places = parse_tablespace_map(&file.read_vec(0, 1 << 20)?);
    if places.is_none() {
        let message =
            "it is damaged; each line must have a tablespace's OID, a blank and its folder";
        report.refuse(DAMAGED_LABEL.says(message).in_file(file.path()));
    }
    Ok(places.unwrap_or_default())
}
