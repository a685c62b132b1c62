//! The findings of the SQLite readers.

use crate::advice::{FixedAdvice, advice};
use crate::record::Code;

const SALVAGE: FixedAdvice = advice!["Do not open the database with SQLite: that would delete this log. Run ", [recover "--salvage"], ", with --output to try it on a copy."];
pub const DECRYPT: FixedAdvice = advice![
    "walmend takes no key. Decrypt a copy, and run walmend on that. For SQLCipher: `sqlcipher COPY \"PRAGMA key = 'KEY'; ATTACH 'plain.db' AS plain KEY ''; SELECT sqlcipher_export('plain')\"`. If it never had a key, it is no database or has been overwritten: restore a backup."
];

pub const LOST_COMMITS: Code = Code::error("lost-commits", SALVAGE);
pub const PARTIAL_ROLLBACK: Code = Code::error("partial-rollback", SALVAGE);
pub const DAMAGED_HEADER: Code = Code::error("damaged-header", SALVAGE);
pub const DAMAGED_RECORDS: Code = Code::error("damaged-records", SALVAGE);
pub const FLIPPED_BIT: Code = Code::error("flipped-bit", SALVAGE);
pub const SHIFTED_RECORDS: Code = Code::error("shifted-records", SALVAGE);
pub const ZEROED_FRAMES: Code = Code::error(
    "zeroed-frames",
    advice!["SQLite before 3.50.2 can do this on a healthy disk, after ROLLBACK TO in a large transaction. Run ", [recover "--salvage"], ", and upgrade SQLite."],
);
pub const NOT_SALVAGED: Code = Code::error(
    "not-salvaged",
    advice!["Check the data in the result, and take what is lost from a backup."],
);
pub const LOST_HEADER: Code = Code::error(
    "lost-header",
    advice!["Restore the database from a backup. Failing that, move the journal to another folder and keep it; ", [extract "|" "sqlite3" "new.db"], " then saves every row that can be read, though some may be from the unfinished transaction."],
);
pub const WRONG_DATABASE: Code = Code::error(
    "wrong-database",
    advice![
        "Do not open it with SQLite. Find the database that this log was written for, and name it with --data."
    ],
);
pub const UNSOUND_DATABASE: Code = Code::error(
    "unsound-database",
    advice!["Do not open the database with SQLite yet: that would delete this log. If the files were copied one by one, copy them again, all at one moment. Otherwise ", [extract "|" "sqlite3" "new.db"], " saves every row that can still be read, the log's included, and names what is lost. With a backup, add --from-backup to fill the gaps. ", [recover "--salvage"], " only applies the log, and leaves the database malformed."],
);

pub const SUSPECT_DATABASE: Code = Code::warning(
    "suspect-database",
    advice![
        "SQLite would apply the log regardless, so do not open the database with it yet. Make sure that the files were copied together."
    ],
);
pub const SKIPPED_FRAMES: Code =
    Code::warning("skipped-frames", advice!["Run PRAGMA integrity_check on the result."]);
pub const REWIND_IN_DOUBT: Code = Code::warning(
    "rewind-in-doubt",
    advice!["The copy may hold pages of later commits. Check its content before you rely on it."],
);
pub const MISSING_WAL: Code = Code::warning(
    "missing-wal",
    advice!["If this is a copy, copy the -wal file too, before anything opens the database."],
);
pub const RENAMED_LOG: Code = Code::warning(
    "renamed-log",
    advice![
        "Do not open the database with SQLite until the log has been applied. walmend's recover command does that, in place or with --output to a copy."
    ],
);
pub const UNREAD_RENAMED_LOG: Code = Code::warning(
    "renamed-log",
    advice![
        "Keep it: it may hold commits that the database lacks. To read it, name that file in place of the database."
    ],
);
pub const REBUILT_DATABASE: Code = Code::warning(
    "missing-data-file",
    advice!["If it has only moved, name it with --data: it may hold later commits. If it is lost, ", [recover "--output" "NEW"], " rebuilds it as of the WAL's last commit."],
);
pub const LIVE_WAL: Code = Code::warning(
    "in-use",
    advice!["This is no crash, and what is shown may be changing. To get back earlier data, do not stop that process: on its way out it deletes the WAL. While it runs, ", [changes], " and ", [recover "--output" "NEW"], " read a consistent snapshot."],
);
pub const DELETED_WAL: Code = Code::warning(
    "deleted-wal",
    advice![
        "Do not kill that process or open the database with another: the commits since the last checkpoint exist only in the file that it holds open. Have that process run `PRAGMA wal_checkpoint(TRUNCATE)` and then restart it, or stop it in a way that closes the database. A signal may not."
    ],
);
/// In place of [`DELETED_WAL`], where the message gives the commands that copy the file.
pub const COPYABLE_WAL: Code = Code {
    advice: advice![
        "Do not kill that process or open the database with another: the commits since the last checkpoint exist only in the file that it holds open. Make that copy now, while it is not writing, and run walmend on the copy. Then have that process run `PRAGMA wal_checkpoint(TRUNCATE)` and restart it, or stop it in a way that closes the database. A signal may not."
    ],
    ..DELETED_WAL
};
pub const PINNED_WAL: Code = Code::warning(
    "pinned-wal",
    advice![
        "End that read transaction: commit it, reset its statement or close its connection. Then run `PRAGMA wal_checkpoint(TRUNCATE)` in SQLite, which empties the WAL and so drops its earlier states. Never delete the file: it holds commits."
    ],
);
pub const WAL_FOLLOWS: Code = Code::warning(
    "wal-follows",
    advice![
        [recover],
        " in place deals with both, in that order. To try it first, copy all the files to another folder."
    ],
);
pub const MISSING_SUPER_JOURNAL: Code = Code::warning(
    "missing-super-journal",
    advice![
        "On the machine that crashed this is right. If the files were moved, put the super-journal back at that path first, or the databases may disagree."
    ],
);
pub const UNFINISHED_SUPER_JOURNAL: Code = Code::warning(
    "missing-super-journal",
    advice![
        "Recover every database of that transaction with walmend before SQLite opens it: SQLite would keep the transaction. Until then, keep the super-journal, if you have it, beside each journal."
    ],
);
pub const ODD_SUPER_JOURNAL: Code = Code::warning(
    "odd-super-journal",
    advice!["Check afterwards that the other databases of that transaction rolled back too."],
);
pub const REPEATED_PAGE: Code = Code::warning(
    "repeated-page",
    advice![
        "No checksum covers page numbers, so one may be damaged. Run PRAGMA integrity_check after recovery."
    ],
);
pub const SIZE_DISAGREES: Code = Code::warning(
    "size-disagrees",
    advice![
        "No checksum covers either number. Recover with --output, and run PRAGMA integrity_check on the copy."
    ],
);

pub const SAMPLED_CHECKSUMS: Code = Code::note(
    "sampled-checksums",
    advice![
        "Damage elsewhere in the journal cannot be seen. If you doubt the disk, run PRAGMA integrity_check after recovery."
    ],
);
pub const UNCHECKED_RESULT: Code = Code::note(
    "unchecked-result",
    advice!["To check it, run PRAGMA integrity_check on the recovered database."],
);
pub const LIVE_SNAPSHOT: Code = Code::note(
    "live-snapshot",
    advice![
        "Later commits are not included. If you need the WAL's earlier states, do not stop that process, and work quickly: a checkpoint can destroy them and renumber the transactions."
    ],
);
pub const LARGE_WAL: Code = Code::note(
    "large-wal",
    advice![
        "Run `PRAGMA wal_checkpoint(TRUNCATE)` in SQLite, which empties the WAL and so drops its earlier states. If its first number is 1, a transaction was in the way: run it again. Never delete the file: it may hold commits."
    ],
);
pub const COLD_JOURNAL: Code = Code::note(
    "cold-journal",
    advice!["There is nothing to do: SQLite reuses or deletes the file."],
);
pub const FORCED_REWIND: Code = Code::warning(
    "forced-rewind",
    advice![
        "The result may mix two states: run `PRAGMA integrity_check` on it, and check its rows."
    ],
);
pub const UNLISTED_COMMITS: Code = Code::note(
    "unlisted-commits",
    advice![[changes "--salvage"], " includes those that can be saved."],
);
pub const SALVAGED_COMMITS: Code = Code::note(
    "salvaged-commits",
    advice![
        "A database that SQLite has opened since lacks just those: choose them with --from and that LSN."
    ],
);
pub const POSSIBLE_CHECKPOINT: Code = Code::warning(
    "possible-checkpoint",
    advice![
        "That holds after an application's crash, and in a copy made between checkpoints. After a power loss or an interrupted recovery, rows may be wrong or missing: run this on a copy of the database and the WAL without the -shm file."
    ],
);
pub const UNPROVEN_DATABASE: Code = Code::warning(
    "unproven-database",
    advice![
        "Rows that seem inserted or updated are left out: they may be earlier work, which an undo would destroy. Deleted rows are as this file has them, so check them: a row whose key was changed looks deleted, and would come back beside its new version. If it is surely the database as it was when the log began, --force shows everything."
    ],
);
pub const DEFENSIVE_MODE: Code = Code::note(
    "defensive-mode",
    advice!["Run it with: sqlite3 -cmd \".dbconfig defensive off\" DATABASE < SCRIPT"],
);
pub const COPY_FIRST: Code = Code::note(
    "copy-first",
    advice![
        "Without the log, no other script can be made. Then run this one with `sqlite3 -cmd '.timeout 10000' DATABASE < SCRIPT`."
    ],
);
pub const REBUILDS_INDEX: Code = Code::note(
    "rebuilds-index",
    advice!["The application cannot write while that runs, which takes a while for a large table."],
);
pub const INFERRED_TABLES: Code = Code::note(
    "inferred-tables",
    advice![
        "Check a row before you rely on it: it may be that of another table of the same shape, above all after a DROP or a VACUUM."
    ],
);
pub const CUT_STALE_ROWS: Code = Code::note(
    "cut-stale-rows",
    advice!["Take those rows from a backup: the log has only their start."],
);
