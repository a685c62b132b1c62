//! The findings about the copies of the WAL in the folder that `--archive` names.

use crate::advice::advice;
use crate::record::Code;

pub const SOUND_COPY: Code = Code::note(
    "sound-copy",
    advice!["With the server stopped, take the copies with ", [repair "--archive" "DIR"], "."],
);
pub const UNUSABLE_COPY: Code = Code::warning(
    "unusable-copy",
    advice![
        "Give --archive another archive, or a standby's pg_wal. If each place has only some of the segments, gather copies of them in one folder."
    ],
);
pub const END_OF_COPY: Code = Code::warning(
    "end-of-copy",
    advice![
        "An archive lacks the segment that the server was writing, and a standby may lag. Before you start the server, give --archive any other place that may have more."
    ],
);
