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
