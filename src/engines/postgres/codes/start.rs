//! The findings about what a starting server reads besides its WAL.

use crate::advice::advice;
use crate::record::Code;

pub const DAMAGED_CONTROL_FILE: Code = Code::error(
    "damaged-control-file",
    advice![
        "The server will not start. Copy the data directory, then restore a backup and roll it forward through this WAL. Do not put an older pg_control here."
    ],
);
pub const STALE_CONTROL_FILE: Code = Code::error(
    "stale-control-file",
    advice![
        "Do not start the server: it would write over those records. Put back the pg_control that belongs with this WAL, or restore a backup and roll it forward through this WAL."
    ],
);
pub const DAMAGED_STATE_FILE: Code = Code::error(
    "damaged-state-file",
    advice![
        "The server will not start. Put back a sound copy, or move it out of the data directory if you can do without it. pg_resetwal does not help."
    ],
);
pub const MISSING_FOLDER: Code = Code::error(
    "missing-folder",
    advice![[repair], " makes it again, empty. Copies often leave out empty folders."],
);
pub const SERVER_KEPT_OUT: Code = Code::warning(
    "server-kept-out",
    advice![
        "If that command has ended, run it again: it finishes the work, and lets the server in. To let the server in without that, remove postmaster.pid."
    ],
);
