//! The cheapest cure for a database that fails its check.

use std::path::Path;

use super::codes::UNSOUND_DATABASE;
use super::database::Database;
use super::pages::{Faults, Reach};
use crate::advice::{FixedAdvice, advice};
use crate::escape;
use crate::record::Finding;

/// Advice that ends with `extract`.
macro_rules! extract_after {
    ($($lead:tt),+) => {
        advice![
            $($lead),+,
            [extract "|" "sqlite3" "new.db"],
            " saves every row that can still be read, and names what is lost. With a backup, add --from-backup to fill the gaps.",
        ]
    };
}

/// Advice to run REINDEX. A table page from an earlier time looks like a faulty index too.
macro_rules! reindex_after {
    ($($lead:tt),+) => {
        advice![
            $($lead),+,
            " REINDEX in SQLite, with the name of each of those indexes. That builds them again from the tables, and changes no row. Keep a copy first, and check those tables afterwards: a table that missed a write or has a changed value looks just the same, and its index is the only trace. If REINDEX fails, use  ",
            [extract "|" "sqlite3" "new.db"],
            ".",
        ]
    };
}

const REINDEX: FixedAdvice = reindex_after![
    "If this is a copy made without its -wal or -journal file, copy all the files again. Otherwise run"
];
const EXTRACT: FixedAdvice = extract_after![
    "If this is a copy made without its -wal or -journal file, copy all the files again. Otherwise "
];
const EXTRACT_WITH_NAMES: FixedAdvice = advice![
    "If this is a copy made without its -wal or -journal file, copy all the files again. Otherwise ",
    [extract "|" "sqlite3" "new.db"],
    " saves every row that can still be read. The names of tables and columns begin on page 1, so if you have a backup, however old, use ",
    [extract "--from-backup" "BACKUP" "|" "sqlite3" "new.db"],
    "."
];
const APPLY_AND_REINDEX: FixedAdvice = reindex_after![
    "Do not open the database with SQLite yet: that would delete this log. If the files were copied one by one, copy them again, all at one moment. Otherwise apply the log with ",
    [recover "--salvage"],
    ", and then run"
];
const REINDEX_WRITTEN: FixedAdvice =
    reindex_after!["The recovered file is still malformed until you run"];
const EXTRACT_WRITTEN: FixedAdvice =
    extract_after!["The recovered file is still malformed, so do not use it. "];
/// For a malformed file that `--force` has made of a database and a log that does not fit it.
pub const FORCED: FixedAdvice = extract_after![
    "The recovered file is still malformed, so do not use it. The database may be sound without this log: go back to the files as they were, and follow the advice of ",
    [verify],
    ". Otherwise "
];

/// The finding for a database that is unsound whether or not its log is applied.
pub fn unsound(path: &Path, database: &Database, faults: &Faults, is_unchanged: bool) -> Finding {
    let advice = match (is_unchanged, faults.reach) {
        (true, Reach::IndexEntries) => REINDEX,
        (true, _) if database.header.is_none() => EXTRACT_WITH_NAMES,
        (true, _) => EXTRACT,
        (false, Reach::IndexEntries) => APPLY_AND_REINDEX,
        (false, _) => UNSOUND_DATABASE.advice,
    };
    let (name, described) = (escape::path(path), faults.describe());
    let says = match is_unchanged {
        true => format!("{name} is unsound, and no log puts it right: {described}"),
        false => format!("{name} is unsound with its log and without; the result has {described}"),
    };
    let cure =
        if faults.reach == Reach::IndexEntries { &REINDEX_WRITTEN } else { &EXTRACT_WRITTEN };
    Finding { cure: Some(cure), ..UNSOUND_DATABASE.says(says).advising(advice) }
}
