//! The verdict: is the WAL clean, crashed or damaged?

pub mod archive;
pub mod damage;
mod evidence;
pub mod server;
pub mod survey;

use super::open::{Layout, WalFiles};
use crate::error::Result;
use crate::format::engine::Checked;

/// Whether the WAL may end anywhere, as a server's does. So may a lone segment that is a plain
/// file of full length, and whose records stop short of its end: it may be the server's last.
pub fn is_servers(files: &WalFiles) -> Result<bool> {
    let (wal, end) = (&files.wal, files.wal.end()?);
    Ok(match files.layout {
        Layout::Server => true,
        Layout::Archive => false,
        Layout::Segment => {
            let segment = wal.segment(wal.identity.segment_of(end.reach()))?;
            let is_plain = segment.fault.is_none() && !segment.is_compressed;
            end.prev.is_some() && is_plain && damage::ends_early(wal, &end)
        }
    })
}

pub fn check(files: &WalFiles, is_deep: bool) -> Result<Checked> {
    if is_servers(files)? {
        Ok(server::check(files, is_deep)?.checked)
    } else {
        archive::check(files)
    }
}
