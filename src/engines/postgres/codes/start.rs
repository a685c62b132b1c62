//! The findings about what a starting server reads besides its WAL.

use crate::advice::{FixedAdvice, advice};
use crate::record::Code;

pub const DAMAGED_CONTROL_FILE: Code = Code::error(
    "damaged-control-file",
    advice![
        "The server will not start. Copy the data directory, then restore a backup and roll it forward through this WAL. Do not put an older pg_control here. ",
        [recover "--dry-run" "--archive" "DIR"],
        " prints the restore."
    ],
);
pub const STALE_CONTROL_FILE: Code = Code::error(
    "stale-control-file",
    advice![
        "Do not start the server: it would write over those records. Put back the pg_control that belongs with this WAL, or restore a backup and roll it forward through this WAL. ",
        [recover "--dry-run" "--archive" "DIR"],
        " prints the restore."
    ],
);
pub const DAMAGED_STATE_FILE: Code = Code::error(
    "damaged-state-file",
    advice![
        "The server will not start. Put back a sound copy, or move it out of the data directory if you can do without it. pg_resetwal does not help."
    ],
);
pub const MISSING_FOLDER: Code = Code::error(
    "missing-folder",
    advice![[repair], " makes it again, empty. Copies often leave out empty folders."],
);
pub const SERVER_KEPT_OUT: Code = Code::warning(
    "server-kept-out",
    advice![
        "If that command has ended, run it again: it finishes the work, and lets the server in. To let the server in without that, remove postmaster.pid."
    ],
);
pub const BAD_SETTING: Code = Code::error(
    "bad-setting",
    advice![
        "Put the setting or the file right. The data is unharmed, and pg_resetwal does not help."
    ],
);
pub const BAD_TARGET: Code = Code::error(
    "bad-recovery-target",
    advice![
        "Choose a target between the backup's end and the WAL's, or set none. ",
        [changes],
        " lists the transactions with their times. An earlier target needs an older backup."
    ],
);
pub const NO_SIGNAL_FILE: Code = Code::warning(
    "no-signal-file",
    advice![
        "Create standby.signal, or recovery.signal for a restore. To make a primary of it, start it so, and then run pg_ctl promote."
    ],
);
pub const WRONG_PERMISSIONS: Code = Code::error(
    "wrong-permissions",
    advice!["A copy that is made without cp -a loses owners and modes. The data is unharmed."],
);
pub const DAMAGED_VERSION_FILE: Code = Code::error(
    "damaged-version-file",
    advice![
        "The file holds only the version's number, so it can be written again. Do not run initdb here."
    ],
);
pub const STALE_LOCK_FILE: Code = Code::error(
    "stale-lock-file",
    advice![
        "The file holds no data. Remove it, but only if no server uses this directory, here or in any container or on any other machine."
    ],
);
pub const UNMOUNTED_VOLUME: Code = Code::error(
    "unmounted-volume",
    advice![
        "Mount the volume, or make the link lead to where the files now are. Do not make an empty folder in its place, and do not run pg_resetwal: the files are probably unharmed. Only if the volume of pg_wal is lost for good, remove the link, and look again."
    ],
);
/// For [`MISSING_FOLDER`], where that is `pg_wal`.
pub const LOST_WAL_FOLDER: FixedAdvice = advice![
    "If it was a link or was moved to make room, put it back. Otherwise ",
    [repair "--archive" "DIR"],
    " takes the segments from an archive or a standby."
];
pub const DAMAGED_LABEL: Code = Code::error(
    "damaged-label",
    advice![
        "Put the backup's own file back. Do not start the server without it: it would open with corrupt data."
    ],
);
pub const INCREMENTAL_BACKUP: Code = Code::error(
    "incremental-backup",
    advice!["Make a data directory of it with pg_combinebackup, and start the server on that."],
);
pub const DIVERGED_TIMELINE: Code = Code::error(
    "diverged-timeline",
    advice![
        "The server will not start, or will never catch up. Rewind it with pg_rewind, or make it anew from a base backup. Either drops its own later commits, which ",
        [changes],
        " lists."
    ],
);
pub const DISK_FULL: Code = Code::error(
    "disk-full",
    advice![
        [truncate],
        " shows what holds the WAL, and makes room with the server down. Never delete from pg_wal by hand."
    ],
);
pub const DAMAGED_STATUS_FILE: Code = Code::error(
    "damaged-status-file",
    advice![
        "Put the file back from a standby that has caught up, or restore a backup and roll it forward through this WAL. An older copy of the file alone would lose commits, and pg_resetwal does not help. ",
        [recover "--dry-run" "--archive" "DIR"],
        " prints the restore."
    ],
);
pub const DAMAGED_MAP: Code = Code::error(
    "damaged-map",
    advice![
        "No one can connect without it. It seldom changes, so a standby's or a backup's copy will most likely do."
    ],
);
pub const MISSING_DATA: Code = Code::error(
    "missing-data",
    advice![
        "If it lies on a volume that is not mounted, mount that. Otherwise restore a backup and roll it forward through this WAL, or fail over to a standby. With neither, copy the directory, start the server on the copy, and dump what is left. ",
        [recover "--dry-run" "--archive" "DIR"],
        " prints the restore."
    ],
);
pub const PAGES_BEHIND_REDO: Code = Code::error(
    "pages-behind-redo",
    advice![
        "This is a copy of a running server that lacks its backup_label, or the disk has lost writes. Put the label back, or restore a backup and roll it forward through this WAL. ",
        [recover "--dry-run" "--archive" "DIR"],
        " prints the restore."
    ],
);
