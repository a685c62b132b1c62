//! The findings about a script.

use crate::advice::advice;
use crate::record::Code;

pub const HOW_TO_RUN: Code = Code::note(
    "how-to-run",
    advice![
        "It makes all its changes or none, and keeps other writers out of its tables meanwhile."
    ],
);
pub const BARE_TABLE: Code = Code::note(
    "bare-table",
    advice![
        "Add those afterwards. Or first create the table from its full definition, and the script will fill it."
    ],
);
pub const UNSCRIPTED_DDL: Code = Code::note(
    "unscripted-ddl",
    advice!["It changed no row. Repeat or reverse it by hand if it matters."],
);
pub const RENAMED_TABLE: Code = Code::warning(
    "renamed-table",
    advice!["If another has taken its place, copy what was restored into that one afterwards."],
);
