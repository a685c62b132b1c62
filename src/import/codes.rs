//! What an import can find.

use crate::record::Code;

pub const MARK_MOVED: Code =
    Code::note("mark-moved", "Run `walmend truncate` on the new log to move it forward again.");
pub const DATA_MADE_UP: Code = Code::warning(
    "data-made-up",
    "To use the log with its real data file, import it again with --data FILE --keep-data.",
);
pub const VALUES_UNKNOWN: Code = Code::warning(
    "values-unknown",
    "Recovery will not change them. If they matter, import again under a new name, and give them with --disk A=16,B=8.",
);
