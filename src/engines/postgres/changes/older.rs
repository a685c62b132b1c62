//! Where the changes from before the WAL's first record are.

use crate::advice::FixedAdvice;
use crate::engines::postgres::open::{Layout, WalFiles};
use crate::engines::postgres::settings::means_on;
use crate::record::Lsn;

const IN_ARCHIVE: &str = "Older changes are in the WAL archive. Read it with `walmend changes ARCHIVE --data DIR`, where DIR is the data directory.";
const MAYBE_IN_ARCHIVE: &str = "If there is a WAL archive, older changes are in it. Read it with `walmend changes ARCHIVE --data DIR`, where DIR is the data directory.";
const NOT_ARCHIVED: &str = "This server keeps no WAL archive, because archive_mode is off. Unless pg_receivewal or a standby has the older WAL, only a backup can show the rows as they were.";
const BEFORE_ARCHIVE: &str =
    "The archive holds no older WAL, so only an earlier backup can show the rows as they were.";
const BEFORE_SEGMENT: &str =
    "Older changes are in the segments before this one. Name their folder to read them all.";

/// `None` if the WAL begins where initdb began it, and no gap has been met since.
pub fn older_changes(files: &WalFiles, first_lsn: Lsn) -> Option<FixedAdvice> {
    // `BootStrapXLOG` skips segment 0, and pg_resetwal always moves on to a later one.
    let identity = files.wal.identity;
    if first_lsn <= identity.record_start(identity.segment_size) && files.history_gaps().is_empty()
    {
        return None;
    }
    // The settings of a standby or a backup do not say whether the primary archives.
    let primary = files.cluster.as_ref().filter(|cluster| cluster.is_primary());
    let archiving_is = |on: bool| {
        primary
            .is_some_and(|it| it.settings.is_surely("archive_mode", "off", |it| means_on(it) == on))
    };
    Some(FixedAdvice::plain(match files.layout {
        Layout::Archive => BEFORE_ARCHIVE,
        Layout::Segment => BEFORE_SEGMENT,
        Layout::Server if archiving_is(true) => IN_ARCHIVE,
        Layout::Server if archiving_is(false) => NOT_ARCHIVED,
        Layout::Server => MAYBE_IN_ARCHIVE,
    }))
}
