//! The findings about PostgreSQL's WAL.

mod archive;
mod copies;
mod scripts;
mod start;

pub use self::archive::*;
pub use self::copies::*;
pub use self::scripts::*;
pub use self::start::*;
use crate::advice::{FixedAdvice, advice};
use crate::record::Code;

const MEND: FixedAdvice = advice![
    [repair],
    " mends this. Run it before a server reads the segment: a start over damage cannot be taken back."
];
const FETCH: FixedAdvice = advice![
    "Before a server reads the segment, take a sound copy with ",
    [repair "--archive" "DIR"],
    ", where DIR is a WAL archive or a standby's pg_wal. If there is none, ",
    [recover "--dry-run"],
    " shows what would be lost."
];

pub const NEEDS_REDO: Code =
    Code::note("needs-redo", advice!["The server replays them by itself when it is started."]);
pub const IN_USE: Code = Code::warning(
    "in-use",
    advice![
        "This is no crash, and the files are changing. Look again once the server has stopped."
    ],
);
/// In place of [`IN_USE`], where the old records are wanted.
pub const IN_USE_FOR_CHANGES: Code = Code {
    advice: advice![
        "It may write over its old WAL within minutes, and a clean stop recycles that at once. Copy pg_wal now: ",
        [changes],
        " prints the command."
    ],
    ..IN_USE
};
pub const TORN_OR_DAMAGED: Code = Code::warning(
    "torn-or-damaged",
    advice![
        "After a power loss this is ordinary: unless synchronous_commit is off, no client was told that those transactions had committed. Otherwise copy the data directory before you start the server, and try ",
        [repair "--archive" "DIR"],
        ", where DIR is a standby's pg_wal or a WAL archive. With no copy, ",
        [recover "--dry-run" "--deep"],
        " asks the data files; if it finds no more, start the server."
    ],
);
pub const FLIPPED_BIT: Code = Code::error("flipped-bit", MEND);
pub const DAMAGED_HEADER: Code = Code::error("damaged-header", MEND);
pub const DAMAGED_CHECKPOINT: Code = Code::error("damaged-checkpoint", MEND);
pub const DAMAGED_RECORDS: Code = Code::error("damaged-records", FETCH);
pub const MISSING_SEGMENT: Code = Code::error("missing-segment", FETCH);
pub const DAMAGED_SEGMENT: Code = Code::error("damaged-segment", FETCH);
pub const FOREIGN_SEGMENT: Code = Code::error(
    "foreign-segment",
    advice![
        "Two clusters may be archiving to one place: check each one's archive_command. Take this cluster's own copy of the segment with ",
        [repair "--archive" "DIR"],
        ", where DIR is another WAL archive or a standby's pg_wal."
    ],
);
pub const MISSING_RECORDS: Code = Code::error(
    "missing-records",
    advice![
        "Do not start the server: it would open with its data ahead of its log, or not at all. Take the rest of the WAL with ",
        [repair "--archive" "DIR"],
        ", where DIR is a WAL archive or a standby's pg_wal, or restore a backup."
    ],
);
pub const LOST_COMMITS: Code = Code::error(
    "lost-commits",
    advice!["Do not start the server until the damage is mended: it would open without them, give no error, and write over the way back. ", [recover "--dry-run"], " lists them, and says how to save their rows."],
);
pub const UNREADABLE_CHECKPOINT: Code = Code::error(
    "unreadable-checkpoint",
    advice!["Mend the damage, or take a sound copy of the segment with ", [repair "--archive" "DIR"], ", where DIR is a WAL archive or a standby's pg_wal. Do not run pg_resetwal before ", [recover "--dry-run"], " has told you what it would cost."],
);
pub const LEFTOVER_WAL: Code = Code::warning(
    "leftover-wal",
    advice![
        "No repair can bring those commits back into this directory. A backup, rolled forward through an undamaged copy of the WAL, can. ",
        [changes],
        " shows what they did."
    ],
);
pub const NEEDS_MORE_WAL: Code = Code::warning(
    "needs-more-wal",
    advice![
        "The server will ask its restore_command or its primary for the rest. Check the archive with walmend too."
    ],
);
pub const UNKNOWN_PARTITIONS: Code = Code::warning(
    "unknown-partitions",
    advice![
        "Leave out --table to see those changes. For an archive, --data can name a data directory or a base backup whose catalogs know the tables."
    ],
);
pub const BROKEN_HISTORY: Code = Code::error(
    "broken-history",
    advice![[repair "--archive" "DIR"], " takes the file from DIR: a WAL archive, or the pg_wal of a server that was on that timeline."],
);
pub const UNPREPARED_SEGMENT: Code = Code::error(
    "unprepared-segment",
    advice![
        "Decompress it, and give it the segment's name with nothing added. Lengthen a short .partial to a whole segment with `truncate -s`. Then verify again."
    ],
);
