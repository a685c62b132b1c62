//! How to keep the WAL of a running server, which will soon write over it.

use crate::engines::postgres::open::WalFiles;
use crate::engines::postgres::wording::steps::word;
use crate::rows::UrgentCopy;

pub fn urgent_copy(files: &WalFiles) -> Option<UrgentCopy> {
    let (wal, cluster) = (&files.wal, files.whole_cluster().filter(|_| files.is_in_use())?);
    let copy = cluster.beside(&*wal.disk, ".wal-copy");
    let (from, to) = (word(&wal.folder), word(&copy));
    // With the newest names first, a segment is complete if a later one in the copy has records.
    // cp fails if a file is renamed before its turn, and the next try finds it under its new name.
    let command = format!(
        "mkdir -m 700 {to} && (cd {from} && for try in 1 2 3; do cp -R $(ls -r) {to} && exit; done; exit 1)"
    );
    Some(UrgentCopy {
        reason: "a server is running here, and may write over its old WAL within minutes. Copy pg_wal now. Do not stop the server cleanly first: that recycles the WAL at once. Hold back migrations and VACUUM FULL until the script is written.",
        command,
        size: files.listing.segments.len() as u64 * wal.identity.segment_size,
        copy,
        data: cluster.path.clone(),
    })
}
