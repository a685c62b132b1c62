//! The findings that more than one format can give.

use super::Code;

pub const TORN_TAIL: Code =
    Code::note("torn-tail", "This is an ordinary crash: `walmend recover` removes it.");
pub const TORN_OR_DAMAGED: Code = Code::warning(
    "torn-or-damaged",
    "After a power loss this is ordinary, and `walmend recover` removes it. Otherwise check afterwards that the last commits are present.",
);
pub const UNREADABLE: Code = Code::error(
    "unreadable",
    "The disk is failing: copy the files to another with ddrescue, and go on with the copies.",
);
pub const IN_USE: Code = Code::warning(
    "in-use",
    "What is shown may be changing. Stop that process before you rely on it.",
);
pub const WRONG_DATA_FILE: Code = Code::warning(
    "wrong-data-file",
    "Check which data file or backup is named. If it is the right one, as when a power loss garbled a sector, `walmend recover --force` goes on.",
);
pub const UNREADABLE_SIDE_FILE: Code = Code::warning(
    "unreadable-side-file",
    "Recovery does not need it, but it could have shown lost commits. If you can, make it readable and look again.",
);
