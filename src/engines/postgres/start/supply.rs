//! Where a server with a signal file gets WAL from, besides `pg_wal`: `WaitForWALToBecomeAvailable`.

use std::path::{Path, PathBuf};

use crate::engines::postgres::cluster::{Cluster, Signal};
use crate::engines::postgres::open::{WalFiles, wal_folder};
use crate::engines::postgres::wal::files::{Listing, file_name, is_folder};
use crate::error::Result;

/// What the server can get beyond the segments that walmend reads.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub enum Supply {
    /// Nothing.
    None,
    /// It is a backup, and what its `restore_command` fetches takes the place of what it has.
    Restore,
    /// It is a backup or has just been rewound, and is meant to get the rest from its primary.
    Expected,
    /// It has a source, but should already have all that it needs to open.
    Spare,
}

impl Supply {
    pub fn of(files: &WalFiles, cluster: &Cluster) -> Self {
        let has_archive = has_unseen_archive(files, cluster);
        let has_source = match cluster.signal {
            None => false,
            Some(Signal::Recovery) => has_archive,
            // A standby waits, so an archive that has been read may yet grow.
            Some(Signal::Standby) => {
                has_archive
                    || files.fetched_from.is_some()
                    || cluster.settings.get("primary_conninfo").is_some()
            }
        };
        // pg_basebackup brings either all the WAL that it needs, or none.
        let has_segments =
            files.listing.segments.iter().any(|it| it.path.starts_with(&files.listing.folder));
        let came_with_wal = cluster.label.as_ref().is_some_and(|label| {
            has_segments && cluster.manifest.is_some_and(|manifest| manifest.start == label.start)
        });
        match (has_source, cluster.is_backup() && !came_with_wal) {
            (false, _) => Self::None,
            (true, true) if has_archive => Self::Restore,
            (true, true) => Self::Expected,
            (true, false) => Self::Spare,
        }
    }
}

/// Whether `restore_command` may fetch files that walmend has not read.
pub fn has_unseen_archive(files: &WalFiles, cluster: &Cluster) -> bool {
    let fetches_nothing =
        |command: &str| command == "exit 1" || file_name(command.as_ref()) == "false";
    let command =
        cluster.settings.get("restore_command").filter(|command| !fetches_nothing(command));
    files.fetched_from.is_none() && (command.is_some() || !cluster.settings.are_known())
}

/// The programs that only read a local file.
const LOCAL_READERS: [&str; 13] = [
    "cp", "copy", "cat", "test", "[", "gzip", "gunzip", "zcat", "zstd", "unzstd", "zstdcat", "lz4",
    "lz4cat",
];

/// The folder that a plain `restore_command` reads, and what it adds to each name.
fn folder_in_command(command: &str) -> Option<(PathBuf, String)> {
    let words = Vec::from_iter(command.split([' ', '<', '"', '\'']).filter(|it| !it.is_empty()));
    LOCAL_READERS.contains(&file_name(words.first()?.as_ref())).then_some(())?;
    let mut patterns = words.iter().filter(|word| word.contains("%f"));
    let pattern = patterns.next().filter(|first| patterns.all(|other| other == *first))?;
    let (folder, suffix) = pattern.split_once("/%f")?;
    // A quoted name with a blank in it would have been split.
    let is_whole = folder.starts_with(['/', '.']) && !command.contains(['$', '`', '\\', '*']);
    (is_whole && !folder.contains('%')).then(|| (folder.into(), suffix.to_owned()))
}

/// The same files together with those that `restore_command` would fetch, if they can be seen:
/// in the folder that the user gave or, with `may_guess`, in the one that the command names.
pub fn with_fetched(files: &WalFiles, may_guess: bool) -> Result<Option<WalFiles>> {
    let Some(cluster) = files.whole_cluster().filter(|it| it.signal.is_some()) else {
        return Ok(None);
    };
    let (disk, command) = (&*files.wal.disk, cluster.settings.get("restore_command"));
    let (folder, suffix) = match (&files.options.archive, command) {
        (Some(_), None) if cluster.settings.are_known() => return Ok(None),
        (Some(given), _) => (wal_folder(disk, given)?, None),
        (None, command) => match command.and_then(folder_in_command).filter(|_| may_guess) {
            Some((folder, suffix)) => (cluster.path.join(folder), Some(suffix)),
            None => return Ok(None),
        },
    };
    with_folder(files, folder, suffix).map(Some)
}

/// The same files together with those in `folder`. With a `suffix`, only plain names that have it count.
pub fn with_folder(files: &WalFiles, folder: PathBuf, suffix: Option<String>) -> Result<WalFiles> {
    let disk = &*files.wal.disk;
    let archive = match is_folder(disk, &folder)? {
        true => Listing::read(disk, &folder)?,
        false => Listing::default(),
    };
    let is_fetched = |path: &Path, name: String| {
        suffix.as_ref().is_none_or(|suffix| path == folder.join(name + suffix))
    };
    let mut listing = files.listing.clone();
    let size = files.wal.identity.segment_size;
    let places = files.whole_cluster().and_then(Cluster::checkpoint_and_redo);
    let first = places.map_or(0, |(_, redo)| redo / size);
    let segments = archive.segments.into_iter().filter(|file| {
        !file.is_partial
            && file.name.number(size) >= Some(first)
            && is_fetched(&file.path, file.name.to_string())
    });
    let histories = archive.histories.into_iter();
    let histories =
        histories.filter(|(number, path)| is_fetched(path, format!("{number:08X}.history")));
    // What is fetched takes the place of the file in `pg_wal`, so it comes first.
    listing.segments.splice(..0, segments);
    listing.segments.sort_by_key(|file| file.name);
    listing.histories.splice(..0, histories);
    listing.histories.sort_by_key(|history| history.0);
    files.with_listing(listing, folder)
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn only_a_plain_command_names_its_folder() {
        let plain = [
            ("cp /mnt/wal/%f %p", ""),
            ("/bin/cp \"/mnt/wal/%f\" \"%p\"", ""),
            ("test -f /mnt/wal/%f.gz && gunzip </mnt/wal/%f.gz > %p", ".gz"),
        ];
        for (command, suffix) in plain {
            assert_eq!(folder_in_command(command), Some(("/mnt/wal".into(), suffix.into())));
        }
        let others = [
            "scp backup:/mnt/wal/%f %p",
            "ssh backup cat /mnt/wal/%f > %p",
            "pgbackrest archive-get %f %p",
            "cp $ARCHIVE/%f %p",
            "cp '/mnt/my wal/%f' %p",
            "cp /one/%f %p || cp /other/%f %p",
        ];
        others
            .into_iter()
            .for_each(|command| assert_eq!(folder_in_command(command), None, "{command}"));
    }
}
