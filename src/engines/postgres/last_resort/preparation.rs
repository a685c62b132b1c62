//! The files that stand in the way of `pg_resetwal` (its `main`), or of the server after it.

use std::path::PathBuf;

use super::scan_data::MAX_LSN;
use crate::disk::{ReadDisk, folder_of, same_file};
use crate::engines::postgres::cluster::{Cluster, PID_FILE, WAL_FOLDER, free_name};
use crate::engines::postgres::layout::Xid;
use crate::engines::postgres::open::WalFiles;
use crate::engines::postgres::programs::Programs;
use crate::engines::postgres::retention::room::{full_path, is_link};
use crate::engines::postgres::state_files;
use crate::engines::postgres::version::Version;
use crate::engines::postgres::wal::files::{file_name, is_file, is_folder, list_if_present};
use crate::error::Result;
use crate::record::Lsn;

#[derive(Debug)]
pub struct Preparation {
    pub version: Version,
    pub segment_size: u64,
    /// The full path of the data directory.
    pub home: PathBuf,
    /// A free name beside it.
    pub copy: PathBuf,
    /// A folder for the steps' own socket, so that no command can reach another server.
    pub socket: PathBuf,
    /// The `unix_socket_directories` and the `port` of an ordinary start, where they are set.
    pub usual_address: [Option<String>; 2],
    pub programs: Programs,
    /// Set if `postgresql.conf` is not in the data directory.
    pub config_file: Option<PathBuf>,
    pub lacks_control: bool,
    pub has_lock_file: bool,
    /// Whether `pg_wal` is a link that leads nowhere.
    pub has_broken_link: bool,
    pub missing_folders: Vec<PathBuf>,
    pub timeline: u32,
    /// No standby and no `pg_basebackup` works without the timeline's history.
    pub lacks_history: bool,
    pub slots: Vec<String>,
    /// Those in `pg_twophase`.
    pub prepared: Vec<Xid>,
    pub has_tablespaces: bool,
    /// The latest LSN that `pg_control`, a slot or a file's name shows.
    pub reach: Lsn,
}

impl Preparation {
    pub fn read(files: &WalFiles, cluster: &Cluster) -> Result<Self> {
        let (wal, disk) = (&files.wal, &*files.wal.disk);
        let (home, size) = (full_path(disk, &cluster.path)?, wal.identity.segment_size);
        let (folder, version) = (home.join(WAL_FOLDER), wal.identity.version);
        let mut missing_folders = Vec::new();
        for name in ["archive_status"].into_iter().chain((version.0 >= 17).then_some("summaries")) {
            if !is_folder(disk, &folder.join(name))? {
                missing_folders.push(folder.join(name));
            }
        }
        let slots = state_files::slots(disk, &cluster.path)?;
        let names =
            files.listing.segments.iter().map(|it| &it.name).chain(&files.finished_segments);
        let reach = (names.filter_map(|name| Some(name.number(size)? * size)))
            .chain(slots.iter().filter_map(|slot| slot.restart_lsn))
            .chain(cluster.control.as_ref().map(|it| it.min_recovery_point));
        let timeline = cluster.timeline().unwrap_or(wal.history.timeline());
        // 17 puts the epoch before the xid.
        let xid_of = |path: &PathBuf| u64::from_str_radix(file_name(path), 16).ok();
        let prepared = list_if_present(disk, &home.join("pg_twophase"))?;
        Ok(Self {
            version,
            segment_size: size,
            copy: cluster.beside(disk, ".before-reset"),
            socket: private_socket(disk, cluster, wal.identity.system_id),
            usual_address: ["unix_socket_directories", "port"].map(|name| {
                Some(cluster.settings.in_files(name)?.split(',').next()?.trim().into())
            }),
            programs: Programs::find(disk, &home, version),
            config_file: (cluster.settings.main_file.clone())
                .filter(|file| !same_file(disk, folder_of(file), &home)),
            lacks_control: cluster.control.is_none(),
            has_lock_file: cluster.has_barrier || is_file(disk, &home.join(PID_FILE))?,
            has_broken_link: !is_folder(disk, &folder)? && is_link(disk, &folder).unwrap_or(false),
            missing_folders,
            timeline,
            lacks_history: timeline > 1 && !files.listing.has_history(timeline),
            reach: reach.filter(|&lsn| lsn < MAX_LSN).max().unwrap_or(0),
            slots: slots.iter().map(|slot| file_name(&slot.folder).to_owned()).collect(),
            prepared: prepared.iter().filter_map(xid_of).map(|xid| xid as Xid).collect(),
            has_tablespaces: !list_if_present(disk, &home.join("pg_tblspc"))?.is_empty(),
            home,
        })
    }
}

/// A socket's path has at most 103 bytes, and the setting is a list with commas and quotes.
fn private_socket(disk: &dyn ReadDisk, cluster: &Cluster, system_id: u64) -> PathBuf {
    let beside = cluster.beside(disk, ".socket");
    match beside.to_str() {
        Some(text) if text.len() <= 80 && !text.contains([',', '"']) => beside,
        _ => free_name(disk, format!("/tmp/postgres-{system_id}.socket").into()),
    }
}
