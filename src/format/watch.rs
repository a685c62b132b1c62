//! Progress and cancellation for long scans.

use std::io;
use std::sync::Arc;
use std::sync::atomic::{AtomicBool, AtomicU64, Ordering::Relaxed};

use super::{Chunk, Closing, Images, Log, LogInfo};
use crate::disk::{FileEdit, ReadFile, Source};
use crate::error::{Error, ErrorKind, Result};
use crate::record::{Catalog, Finding, Lsn};

/// Shared between work that makes passes over a log and a thread that shows or stops it.
#[derive(Debug, Default)]
pub struct Watch {
    passes: AtomicU64,
    done: AtomicU64,
    total: AtomicU64,
    cancelled: AtomicBool,
}

impl Watch {
    /// Starts a pass of `total` units.
    pub fn begin(&self, total: u64) {
        self.passes.fetch_add(1, Relaxed);
        self.done.store(0, Relaxed);
        self.total.store(total, Relaxed);
    }

    /// Counts `units` as done, and fails if the work was cancelled.
    pub fn advance(&self, units: u64) -> Result<()> {
        self.done.fetch_add(units, Relaxed);
        if self.cancelled.load(Relaxed) {
            return Err(Error::new(
                ErrorKind::Cancelled,
                "the work was cancelled",
                "Start it again.",
            ));
        }
        Ok(())
    }

    pub fn cancel(&self) {
        self.cancelled.store(true, Relaxed);
    }

    /// The number of the current pass, from 1, and how much of it is done, from 0 to 1.
    pub fn progress(&self) -> (u64, f64) {
        let fraction = self.done.load(Relaxed) as f64 / self.total.load(Relaxed).max(1) as f64;
        (self.passes.load(Relaxed), fraction.min(1.0))
    }
}

/// A log whose findings name their file, and whose scans report to a [`Watch`] if there is one.
pub struct Watched {
    log: Arc<dyn Log>,
    info: LogInfo,
    watch: Option<Arc<Watch>>,
}

impl Watched {
    pub fn wrap(log: Arc<dyn Log>, watch: Option<Arc<Watch>>) -> Arc<dyn Log> {
        let mut info = log.info().clone();
        for list in [&mut info.findings, &mut info.harmless_damage, &mut info.mended] {
            *list = log.with_files(std::mem::take(list));
        }
        Arc::new(Self { log, info, watch })
    }
}

/// A file whose reads count as progress.
struct WatchedFile {
    file: Source,
    watch: Arc<Watch>,
}

impl Source {
    /// The same file, for one pass from start to end that reports to `watch`.
    pub fn watched(self, watch: Option<&Arc<Watch>>) -> Result<Self> {
        let Some(watch) = watch.cloned() else { return Ok(self) };
        watch.begin(self.size()?);
        Ok(Self::new(self.path().to_owned(), Arc::new(WatchedFile { file: self, watch })))
    }
}

impl ReadFile for WatchedFile {
    fn read_at(&self, buffer: &mut [u8], offset: u64) -> io::Result<usize> {
        let read = self.file.file().read_at(buffer, offset)?;
        self.watch.advance(read as u64)?;
        Ok(read)
    }

    fn size(&self) -> io::Result<u64> {
        self.file.file().size()
    }

    fn next_data(&self, offset: u64) -> u64 {
        self.file.file().next_data(offset)
    }
}

impl Log for Watched {
    fn info(&self) -> &LogInfo {
        &self.info
    }

    fn catalog(&self) -> &Catalog {
        self.log.catalog()
    }

    fn source(&self) -> &Source {
        self.log.source()
    }

    fn chunk_count(&self) -> u64 {
        self.log.chunk_count()
    }

    fn chunk_of(&self, lsn: Lsn) -> Result<u64> {
        self.log.chunk_of(lsn)
    }

    fn read_chunk(&self, index: u64, images: Images, chunk: &mut Chunk) -> Result<()> {
        self.log.read_chunk(index, images, chunk)?;
        chunk.name_file(&self.info.path);
        Ok(())
    }

    fn closing_edits(&self, closing: Closing<'_>) -> Result<Vec<FileEdit>> {
        self.log.closing_edits(closing)
    }

    fn owner(&self, offset: u64) -> Option<&str> {
        self.log.owner(offset)
    }

    fn embedded_data(&self) -> Option<Source> {
        self.log.embedded_data()
    }

    fn check_rewind(&self, lsn: Lsn) -> Result<Vec<Finding>> {
        self.log.check_rewind(lsn)
    }

    fn check_result(&self, start: &Source) -> Result<Vec<Finding>> {
        self.log.check_result(start)
    }

    fn watch(&self) -> Option<&Watch> {
        self.watch.as_deref()
    }
}
