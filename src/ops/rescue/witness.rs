//! Tells whether a server has run since a command changed its log.
//!
//! The log itself need not show that: a standby replays a segment without changing it. Its data
//! then depends on the mended records.

use std::io::ErrorKind::NotFound;
use std::path::Path;
use std::time::UNIX_EPOCH;

use super::fingerprint::Fingerprint;
use super::layout::{Name, WitnessNote};
use crate::disk::{ReadDisk, Source, Witness};
use crate::error::{Error, Result};

impl WitnessNote {
    pub fn of(disk: &dyn ReadDisk, rescue: &Path, witness: &Witness) -> Result<Self> {
        Ok(Self {
            fingerprint: fingerprint(disk, &witness.written)?,
            written_time: modified(disk, &witness.written)?,
            unwritten_time: modified(disk, &witness.unwritten)?,
            written: Name::of(disk, rescue, &witness.written)?,
            unwritten: Name::of(disk, rescue, &witness.unwritten)?,
        })
    }

    /// A standby that was killed may write the same bytes again at its next start, so the time
    /// counts too, wherever times have been kept.
    pub fn has_server_run(&self, disk: &dyn ReadDisk, rescue: &Path) -> Result<bool> {
        let (written, unwritten) = (self.written.path(rescue), self.unwritten.path(rescue));
        let has_kept_times =
            self.unwritten_time > 0 && modified(disk, &unwritten)? == self.unwritten_time;
        Ok(fingerprint(disk, &written)? != self.fingerprint
            || (has_kept_times && modified(disk, &written)? > self.written_time))
    }
}

fn fingerprint(disk: &dyn ReadDisk, path: &Path) -> Result<Fingerprint> {
    let file = Source::open_if_present(disk, path)?;
    file.map_or(Ok(Fingerprint::ABSENT), |file| Fingerprint::of(&file, None))
}

fn modified(disk: &dyn ReadDisk, path: &Path) -> Result<u64> {
    let time = match disk.modified(path) {
        Err(cause) if cause.kind() == NotFound => None,
        time => time.map_err(|cause| Error::io("open", path, cause))?,
    };
    let since_1970 = time.and_then(|time| time.duration_since(UNIX_EPOCH).ok());
    Ok(since_1970.and_then(|it| it.as_nanos().try_into().ok()).unwrap_or(0))
}
