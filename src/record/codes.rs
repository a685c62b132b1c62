//! The findings that more than one format can give.

use super::Code;
use crate::advice::{FixedAdvice, advice};

pub const TORN_TAIL: Code =
    Code::note("torn-tail", advice!["A crash leaves this, and ", [recover], " removes it."]);
pub const TORN_OR_DAMAGED: Code = Code::warning(
    "torn-or-damaged",
    advice![
        "After a power loss this is ordinary, and ",
        [recover],
        " removes it. Otherwise check afterwards that the last commits are present."
    ],
);
pub const UNREADABLE: Code = Code::error(
    "unreadable",
    advice![
        "The disk is failing: copy the files to another with ddrescue, and go on with the copies."
    ],
);
pub const IN_USE: Code = Code::warning(
    "in-use",
    advice![
        "This is no crash, and what is shown may be changing. Copy the data file and all its log files before you stop that process: on its way out it may delete the log."
    ],
);
pub const WRONG_DATA_FILE: Code = Code::warning(
    "wrong-data-file",
    advice!["Check which data file or backup is named. If it is the right one, as when a power loss garbled a sector, ", [recover "--force"], " goes on."],
);
pub const UNREADABLE_SIDE_FILE: Code = Code::warning(
    "unreadable-side-file",
    advice![
        "Recovery does not need it, but it could have shown lost commits. If you can, make it readable and look again."
    ],
);
pub const LOST_ATTRIBUTES: Code = Code::warning(
    "lost-attributes",
    advice![
        "Its content is right. Set them with chown, setfacl or icacls before another user's program needs the file."
    ],
);
pub const SPLIT_HARD_LINK: Code = Code::warning(
    "split-hard-link",
    advice![
        "Never recover from those other names: they are out of date. Remove them, or link them to the new file."
    ],
);
pub const LIKELIER_DATA_FILE: Code = Code::warning(
    "likelier-data-file",
    advice![
        "If the log is a copy, name the data file beside it with --data. If the other has been changed by mistake, ",
        [revert],
        " takes that back."
    ],
);
pub const INCOMPLETE_CHANGES: Code = Code::warning(
    "incomplete-changes",
    advice![
        "There may be more than is shown. To get it, restore a backup under another name, and copy the rows from there."
    ],
);
pub const BEFORE_THE_LOG: Code = Code::warning(
    "before-the-log",
    advice!["Older changes are only in an older log, or in a backup."],
);
pub const HISTORY_GAP: Code = Code::warning(
    "history-gap",
    advice![
        "This is no damage: the server has reused that space. An earlier copy of the log, or an archive, may still have it."
    ],
);
pub const LATER_WORK: Code = Code::warning(
    "later-work",
    advice!["An undo never overwrites later work. --on-conflict skip restores every other row."],
);
pub const UNCHECKED_WORK: Code = Code::warning(
    "unchecked-work",
    advice![
        "The script still checks each row when it runs. Afterwards, check the foreign keys. Or choose fewer tables at a time, with --table."
    ],
);
pub const MISSING_PARENTS: Code = Code::warning(
    "missing-parents",
    advice![
        "If those were deleted too, undo that as well: choose whole transactions, with --txn and no other filter."
    ],
);
pub const PARTIAL_TRANSACTION: Code = Code::note(
    "partial-transaction",
    advice![
        "They may be what cascades and triggers did. To take in whole transactions, choose them with --txn and no other filter."
    ],
);
pub const BROKEN_COMPRESSION: Code = Code::error(
    "broken-compression",
    advice![
        "The compressed file is cut or damaged, so records may be missing or wrong. Use another copy if there is one."
    ],
);

// The findings of the analysis, and of a plan.

const MEND_BY_HAND: FixedAdvice = advice!["Correct the log by hand (", [dump "--all" "--format" "yaml"], ", edit, ", [import], "), or accept the doubt with ", [recover "--salvage"], "."];
const CHECK_THE_WRITER: FixedAdvice =
    advice!["Recovery is not affected. Check the program that wrote the log."];

pub const UNFINISHED: Code = Code::note("unfinished", advice!["Run ", [recover], " to abort it."]);
pub const NEEDS_REDO: Code =
    Code::note("needs-redo", advice!["Run ", [recover], " to write them."]);
pub const PARTLY_CHECKED: Code = Code::note(
    "partly-checked",
    advice!["Nothing needs doing: checksums and the order of records were checked in full."],
);

pub const MISSING_START: Code = Code::warning(
    "missing-start",
    advice!["It is taken to start here. If it has earlier records, add them before you recover."],
);
pub const BARE_CHECKPOINT: Code = Code::warning("bare-checkpoint", CHECK_THE_WRITER);
pub const UNLISTED_TRANSACTION: Code = Code::warning("unlisted-transaction", CHECK_THE_WRITER);
pub const DIRTY_WRITE: Code = Code::warning(
    "dirty-write",
    advice![
        "The outcome can depend on where the checkpoint fell: check this element after recovery."
    ],
);
pub const BROKEN_CHAIN: Code = Code::warning(
    "broken-chain",
    advice!["A write may be missing from the log: check this element after recovery."],
);
pub const MISSING_DATA_FILE: Code = Code::warning(
    "missing-data-file",
    advice![
        "Only the log was checked. If the data file has moved, name it with --data; if it is lost, you need a backup."
    ],
);
pub const OTHER_DATA_FILE: Code = Code::warning(
    "other-data-file",
    advice![
        "To recover a copy and keep the log, use --output in place of --data. ",
        [revert],
        " takes a recovery back."
    ],
);
pub const STALE_DATA_FILE: Code = Code::warning(
    "stale-data-file",
    advice!["If it is a backup, use ", [recover "--from-backup" "BACKUP" "--output" "NEW"], ": plain recovery does not bring it up to date."],
);
pub const UNCHECKED_BACKUP: Code = Code::warning(
    "unchecked-backup",
    advice!["Make sure of the backup's age before you rely on the result."],
);

pub const RECORD_AFTER_OUTCOME: Code = Code::error("record-after-outcome", MEND_BY_HAND);
pub const TWO_OUTCOMES: Code = Code::error("two-outcomes", MEND_BY_HAND);
pub const SECOND_START: Code = Code::error("second-start", MEND_BY_HAND);
pub const END_BEFORE_COMMIT: Code = Code::error("end-before-commit", MEND_BY_HAND);
pub const LISTS_FINISHED: Code = Code::error("checkpoint-lists-finished", MEND_BY_HAND);
pub const OMITS_ACTIVE: Code = Code::error(
    "checkpoint-omits-active",
    advice!["Check the program that wrote the log. ", [recover "--salvage"], " reads all of it, and so is not misled."],
);
pub const END_WITHOUT_START: Code = Code::error("checkpoint-end-without-start", MEND_BY_HAND);
pub const ENDED_EARLY: Code = Code::error("checkpoint-ended-early", MEND_BY_HAND);
pub const START_REMOVED: Code = Code::error(
    "start-removed",
    advice!["Use a copy of the log from before it was compacted, or ", [recover "--from-backup"], " with its archives."],
);
