//! The findings about an archive and its backups.

use crate::advice::advice;
use crate::record::Code;

pub const OTHER_TIMELINES: Code = Code::note(
    "other-timelines",
    advice![
        "Choose one with --timeline. A restore follows the newest, unless recovery_target_timeline says otherwise."
    ],
);
pub const DUPLICATE_SEGMENT: Code = Code::error(
    "duplicate-segment",
    advice![
        "A restore may get either, or refuse both. Move one out of the archive, without deleting it, and verify again; if an error remains, try the other. If both are sound, two servers may have archived here."
    ],
);
pub const UNUSABLE_BACKUP: Code = Code::warning(
    "unusable-backup",
    advice![
        "It can be restored only if it has that WAL within it. If it has expired, remove its .backup file."
    ],
);
pub const UNREACHABLE_TARGET: Code = Code::error(
    "unreachable-target",
    advice![
        "Fetch or mend the segments that a backup from before the target needs, or restore one that needs none of those."
    ],
);
