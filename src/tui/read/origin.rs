//! Where the log came from, so that it can be planned and checked as the commands would.

use std::path::PathBuf;
use std::sync::Arc;

use crate::disk::ReadDisk;
use crate::error::Result;
use crate::format::{self, Log, OpenOptions, Progress};
use crate::record::Lsn;
use crate::recovery::{self, RecoverOptions};
use crate::verify::{self, Depth, Verdict};

pub struct Origin {
    pub disk: Box<dyn ReadDisk>,
    /// As the user named it.
    pub path: PathBuf,
    pub options: OpenOptions,
}

impl Origin {
    /// Opens the log, as it would be read if only the records up to `until` counted.
    pub fn open(
        &self,
        until: Option<Lsn>,
        progress: Option<Arc<Progress>>,
    ) -> Result<Arc<dyn Log>> {
        format::open(
            &*self.disk,
            &self.path,
            &OpenOptions { until, progress, ..self.options.clone() },
        )
    }

    /// What `recover --dry-run` would be asked.
    pub fn request(&self, crash_at: Option<Lsn>) -> RecoverOptions {
        RecoverOptions { open: self.options.clone(), crash_at, ..RecoverOptions::default() }
    }

    /// What `verify` says.
    pub fn verify(&self, log: &dyn Log) -> Result<Verdict> {
        let data = recovery::find_data(&*self.disk, log, &self.options)?;
        verify::verify(log, data.as_ref(), Depth::Needed)
    }
}
