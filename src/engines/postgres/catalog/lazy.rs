//! Reads names only when a command needs them, and only from the part of the WAL that it shows.

use std::ops::RangeInclusive;
use std::sync::{Arc, OnceLock};

use super::Names;
use crate::engines::postgres::open::WalFiles;
use crate::error::Result;
use crate::record::Lsn;

pub struct LazyNames {
    files: Arc<WalFiles>,
    on_disk: OnceLock<Names>,
    with_wal: OnceLock<Names>,
}

impl LazyNames {
    pub fn new(files: Arc<WalFiles>) -> Self {
        Self { files, on_disk: OnceLock::new(), with_wal: OnceLock::new() }
    }

    /// The names that are known without reading any more of the WAL.
    #[inline]
    pub fn known(&self) -> &Names {
        let read = || Names::on_disk(&self.files);
        self.with_wal.get().unwrap_or_else(|| self.on_disk.get_or_init(read))
    }

    /// The names that the data directory and the whole WAL give.
    pub fn all(&self) -> Result<&Names> {
        self.learn(0..=Lsn::MAX)
    }

    /// Reads the records in `lsns` for names that the data directory does not have. Only the first
    /// call does so.
    pub fn learn(&self, lsns: RangeInclusive<Lsn>) -> Result<&Names> {
        let WalFiles { options, cluster, .. } = &*self.files;
        if let Some(names) = self.with_wal.get() {
            return Ok(names);
        }
        let (mut first, end) = (*lsns.start(), lsns.end().saturating_add(1));
        let earlier = options.memory.take();
        if options.is_growing && earlier.is_none() {
            // A table made since the checkpoint may not be on disk yet, and will get more records.
            let places = cluster.as_ref().and_then(|cluster| cluster.checkpoint_and_redo());
            first = places.map_or(first, |(_, redo)| redo.min(first));
        }
        let names = Names::with_wal(&self.files, first..end, earlier)?;
        Ok(self.with_wal.get_or_init(|| names))
    }
}
