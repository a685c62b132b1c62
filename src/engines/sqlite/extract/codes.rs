//! The findings of an extraction.

use crate::advice::advice;
use crate::record::Code;

pub const LOST_ROWS: Code = Code::warning(
    "lost-rows",
    advice![
        "Keep the damaged file. If you have an older copy of it, add --from-backup and its name to fill the lost ranges from that."
    ],
);
pub const ASSUMED_ROWS: Code = Code::warning(
    "assumed-rows",
    advice![
        "Check those ranges: their rows may be outdated or have been deleted since, and newer rows are missing."
    ],
);
pub const LOST_SCHEMA: Code = Code::warning(
    "lost-schema",
    advice![
        "Add --from-backup with any older copy of the database to take the definitions from that. Without one, create the tables as the application does, and fill each with INSERT INTO ... SELECT from its lost_table. An INTEGER PRIMARY KEY is that table's rowid."
    ],
);
pub const ASSUMED_SCHEMA: Code = Code::warning(
    "assumed-schema",
    advice![
        "Check each table: it was recognised by its rows or their shape. A column that was added since the backup is called added_column_N, and rows that fit no definition are in tables called lost_table_N."
    ],
);
pub const LOST_SETTINGS: Code = Code::warning(
    "lost-settings",
    advice![
        "If the application uses them, set PRAGMA user_version, application_id and journal_mode in the new database."
    ],
);
pub const STRAY_ROWS: Code = Code::warning(
    "stray-rows",
    advice![
        "They may be deleted rows. To take them in all the same, add --uncertain, with --table if several tables have their shape."
    ],
);
pub const OMITTED_DEFINITION: Code = Code::warning(
    "omitted-definition",
    advice![
        "Create it again as the application does. --format json shows what is left of its text."
    ],
);
pub const ALTERED_DEFINITION: Code = Code::warning(
    "altered-definition",
    advice![
        "No row is lost by this. For the exact definition, let the application create an empty database, and copy the rows into that."
    ],
);
pub const DAMAGED_VIRTUAL_TABLE: Code = Code::warning(
    "damaged-virtual-table",
    advice!["Have the application fill or rebuild it from its other tables."],
);
pub const CHANGED_WHILE_READ: Code = Code::warning(
    "changed-while-read",
    advice!["Stop the program that writes to it, and extract it again."],
);
pub const DISPUTED_PAGES: Code = Code::warning(
    "disputed-pages",
    advice![
        "Either the database is damaged in a way that leaves its pages well formed, or the two files were copied at different times. Check the rows."
    ],
);
pub const PAGES_FROM_WAL: Code = Code::note(
    "pages-from-wal",
    advice!["Nothing is lost by this: a checkpoint had copied just those bytes into the database."],
);
pub const REBUILT_INDEXES: Code = Code::note(
    "rebuilt-indexes",
    advice!["An index holds no rows of its own, so nothing is lost by this."],
);
pub const REPEATED_DEFINITION: Code =
    Code::note("repeated-definition", advice!["The first of them is used."]);
