//! The room that a start needs.

use super::pages;
use super::replay::Replay;
use super::report::Report;
use crate::advice::advice;
use crate::engines::postgres::cluster::{Cluster, Signal};
use crate::engines::postgres::codes::DISK_FULL;
use crate::engines::postgres::layout::PAGE;
use crate::engines::postgres::retention::room::{is_one_disk, space};
use crate::error::Result;

/// For the lock file, and the small files that a start and its checkpoint write.
const LEAST_BYTES: u64 = 8 * PAGE;
const LEAST_INODES: u64 = 8;

pub fn check(replay: &Replay<'_>, cluster: &Cluster, report: &mut Report) -> Result<()> {
    let (wal, size) = (&replay.wal, replay.wal.identity.segment_size);
    let (data, of_wal) = (space(replay.disk(), &cluster.path)?, space(replay.disk(), &wal.folder)?);
    let end = report.stop.reach();
    let has_file = |number| wal.file(number).is_some_and(|it| it.path.starts_with(&wal.folder));
    let has_spare = has_file(end / size) && has_file(end / size + 1);
    // A promotion copies the last segment. Otherwise the next is made once three quarters are used.
    let needs_segment = match cluster.signal {
        Some(Signal::Recovery) => true,
        Some(Signal::Standby) => false,
        None => {
            report.end.is_some()
                && !has_spare
                && (!has_file(end / size) || end % size >= size / 4 * 3)
        }
    };
    let for_wal = if needs_segment { size } else { 0 };
    let for_data = LEAST_BYTES + pages::growth(replay, cluster)?;
    let volumes = match is_one_disk(data, of_wal) {
        true => vec![(data, &cluster.path, for_data + for_wal, !has_spare)],
        false => {
            vec![(data, &cluster.path, for_data, false), (of_wal, &wal.folder, for_wal, !has_spare)]
        }
    };
    for (space, path, needed, must_grow) in volumes {
        let Some(space) = space else { continue };
        let free = space.free_bytes >> 10;
        if space.is_read_only {
            report.refuse(DISK_FULL.says("its file system is mounted read-only").in_file(path).advising(advice![
                "The system does that after disk errors: see its log, and copy the directory to a sound disk. Otherwise mount it for writing."
            ]));
        } else if space.free_inodes.is_some_and(|inodes| inodes < LEAST_INODES) {
            report.refuse(
                DISK_FULL.says("its file system has no inodes left for new files").in_file(path),
            );
        } else if space.free_bytes < needed {
            let message = format!(
                "its file system has {free} KiB free, and a start needs {} KiB",
                needed >> 10
            );
            report.refuse(DISK_FULL.says(message).in_file(path));
        } else if must_grow && space.free_bytes < needed + size {
            let message = format!(
                "its file system has {free} KiB free, so the server will stop when it needs another segment"
            );
            report.push(DISK_FULL.says(message).in_file(path).into_warning());
        }
    }
    Ok(())
}
