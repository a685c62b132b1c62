//! The findings of a comparison with a backup, and of a search for stale rows.

use crate::advice::advice;
use crate::record::Code;

pub const ERASED: Code = Code::warning(
    "erased-free-space",
    advice![
        "So finding no row does not mean that none was deleted. With a backup, use --from-backup OLD in place of --stale."
    ],
);
pub const UNSEARCHED: Code = Code::warning(
    "unsearched-pages",
    advice![
        "Rows may be missing here, and a row that is listed may still be live. ",
        [verify],
        " says what is wrong with the database."
    ],
);
pub const ALL_DELETIONS: Code = Code::warning(
    "undoes-good-work",
    advice![
        "Nothing tells when or why a row was deleted, and a row may come back in an older version. Check the rows first, by leaving out --sql, and narrow them with --table and --contains."
    ],
);
pub const NEW_ROWIDS: Code = Code::warning(
    "new-rowids",
    advice!["Rows of other tables that referred to their old ids will not refer to them."],
);
pub const BARE_TABLES: Code = Code::note(
    "bare-tables",
    advice!["Create their indexes and triggers again as the application does."],
);
pub const UNDOES_GOOD_WORK: Code = Code::warning(
    "undoes-good-work",
    advice![
        "A backup cannot tell the accident from other work. To put back only the rows that are gone, use --op delete. Narrow it with --table and --contains, and check it with --rows in place of --sql."
    ],
);
pub const NEWER_BACKUP: Code = Code::warning(
    "newer-backup",
    advice![
        "If the two are swapped, inserts are shown as deletes, and an undo removes them. Name the database first, and the older copy after --from-backup."
    ],
);
pub const UNRELATED_BACKUP: Code = Code::warning(
    "unrelated-backup",
    advice![
        "Unless every table was dropped, it is a backup of another database. Check both names."
    ],
);
pub const REFITTED_ROWS: Code = Code::warning(
    "refitted-rows",
    advice![
        "The old rows are given in the table's present columns. Check them with --rows. Without --op and --contains, it shows them as the backup has them."
    ],
);
pub const PAIRED_BY_CONTENT: Code = Code::warning(
    "paired-by-content",
    advice![
        "A row that was updated is therefore a delete and an insert, and undoing only the delete adds its old version beside the new."
    ],
);
pub const NEEDS_APPLICATION: Code = Code::warning(
    "needs-application",
    advice![
        "If the sqlite3 shell refuses the script for that, it changes nothing. Run it through a connection that has them, such as the application's own SQL console, or the shell with its extension loaded."
    ],
);
pub const REUSED_KEYS: Code = Code::warning(
    "reused-keys",
    advice![
        "They count as updates, so --op delete does not bring the old rows back, and restored rows that referred to those will refer to the new ones. --op update --rows shows both."
    ],
);
pub const OLDER_VERSIONS: Code = Code::note(
    "older-versions",
    advice!["If the accident was an UPDATE, add --op update to list them."],
);
