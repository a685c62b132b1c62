//! The findings about an archive and its backups.

use crate::advice::advice;
use crate::record::Code;

pub const OTHER_TIMELINES: Code = Code::note(
    "other-timelines",
    advice![
        "Choose another with --timeline. A restore follows the newest, unless recovery_target_timeline says otherwise."
    ],
);
pub const DUPLICATE_SEGMENT: Code = Code::error(
    "duplicate-segment",
    advice![
        "A restore may get either, or refuse both. Move one out of the archive, without deleting it, and verify again; if an error remains, try the other. If both are sound, two servers may have archived here."
    ],
);
pub const UNUSABLE_BACKUP: Code = Code::warning(
    "unusable-backup",
    advice![
        "It can be restored only if it has that WAL within it. If it has expired, remove its .backup file."
    ],
);
pub const UNREACHABLE_TARGET: Code = Code::error(
    "unreachable-target",
    advice![
        "Fetch or mend the segments that a backup from before the target needs, or restore one that needs none of those."
    ],
);
pub const UNUSABLE_SEGMENT: Code = Code::error(
    "unusable-segment",
    advice![
        "Nothing in it has been checked. Put a readable copy under the segment's own name, plain or compressed with gzip, zstd or lz4, or fetch the archive into a folder with its own tool. Then verify that."
    ],
);
pub const IGNORED_FILE: Code = Code::note(
    "ignored-file",
    advice!["No restore reads it. If no archiver is writing it, move it out of the archive."],
);
pub const WRONG_SEGMENT_CHECKSUM: Code = Code::error(
    "wrong-segment-checksum",
    advice![
        "Replace the file with a copy from another repository or a standby, and have the storage checked."
    ],
);
pub const PARTIAL_SEGMENT: Code = Code::note(
    "partial-segment",
    advice![[recover "--dry-run"], " prints the commands for a restore that includes it."],
);
pub const STRAY_TIMELINE: Code = Code::error(
    "stray-timeline",
    advice![[recover "--dry-run"], " prints the commands for that restore. If the timeline comes from a trial, stop the trial's archiving, and move that timeline's history and segments out of the archive."],
);
pub const RIVAL_TIMELINE: Code = Code::warning(
    "rival-timeline",
    advice![
        "The archive cannot show which of them is production. ",
        [changes],
        " with --timeline lists what each did. Name the one that you want with --timeline."
    ],
);
pub const LEFT_OUT_COMMITS: Code = Code::note(
    "left-out-commits",
    advice![
        "This is usual after a failover or a restore to an earlier point. ",
        [changes],
        " with --timeline lists them."
    ],
);
pub const MINIMAL_WAL: Code = Code::error(
    "minimal-wal",
    advice![
        "WAL of that level lacks rows, and no repair can add them. Only a backup taken after wal_level was raised again gets further."
    ],
);
pub const EXPIRED_WAL: Code =
    Code::note("expired-wal", advice!["The backup before it can be restored only to its own end."]);
pub const NEEDS_NEW_BACKUP: Code = Code::warning(
    "needs-new-backup",
    advice![
        "Take a new base backup now, while the server still has the data. Keep the old backups and this archive until it has finished."
    ],
);
pub const DAMAGED_BACKUP_LIST: Code = Code::error(
    "damaged-backup-list",
    advice![
        "Put a sound copy of the file in its place, from its .copy or from another copy of the repository. If there is none, take a new base backup now."
    ],
);
