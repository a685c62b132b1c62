//! The choices that a program makes about its store.

/// When the store does a piece of maintenance by itself.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
#[non_exhaustive]
pub enum Trigger {
    /// Once this many bytes have accumulated. Each option says which bytes it counts.
    LogBytes(u64),
    /// Only when the program asks.
    Manual,
}

impl Trigger {
    pub(super) fn is_due(self, bytes: u64) -> bool {
        matches!(self, Self::LogBytes(threshold) if bytes >= threshold.max(1))
    }
}

/// The kinds of checkpoint. Recovery reads little or nothing from before a complete one.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
#[non_exhaustive]
pub enum Checkpoint {
    /// One `<CKPT>` record. It is refused while a transaction that has written is active.
    Quiescent,
    /// `<START CKPT(…)>` and `<END CKPT>`, with transactions running. Under undo it is complete
    /// only once those have ended; until then, asking for another does nothing.
    NonQuiescent,
}

/// Opens a [`Store`](crate::Store) with other settings than the defaults. None of them is kept in the files.
///
/// ```
/// use walmend::{Method, Options, Trigger};
///
/// # let folder = tempfile::tempdir()?;
/// # let (log, data) = (folder.path().join("a.wlog"), folder.path().join("a.dat"));
/// let store = Options::new()
///     .pool_size(64 << 20)
///     .compaction(Trigger::Manual) // keep the whole history
///     .open_or_create(log, data, Method::UndoRedo)?;
/// # Ok::<(), Box<dyn std::error::Error>>(())
/// ```
#[derive(Debug, Clone)]
#[must_use]
pub struct Options {
    pub(super) pool_size: usize,
    pub(super) page_size: usize,
    pub(super) log_buffer_size: usize,
    pub(super) checkpoints: Trigger,
    pub(super) compaction: Trigger,
}

impl Default for Options {
    fn default() -> Self {
        Self {
            pool_size: 8 << 20,
            page_size: 4096,
            log_buffer_size: 1 << 20,
            checkpoints: Trigger::LogBytes(16 << 20),
            compaction: Trigger::LogBytes(16 << 20),
        }
    }
}

impl Options {
    /// The defaults.
    pub fn new() -> Self {
        Self::default()
    }

    /// The bytes of changed pages to hold before some are written to the data file; 8 MiB by
    /// default, and at least one page of 4 KiB.
    pub fn pool_size(self, bytes: usize) -> Self {
        Self { pool_size: bytes, ..self }
    }

    /// The bytes of records to hold before they are handed to the log file unsynced; 1 MiB by default.
    pub fn log_buffer_size(self, bytes: usize) -> Self {
        Self { log_buffer_size: bytes, ..self }
    }

    /// When to take a checkpoint, by the bytes logged since the last; 16 MiB by default. Less makes
    /// recovery shorter, and writes busy pages more often.
    pub fn checkpoints(self, trigger: Trigger) -> Self {
        Self { checkpoints: trigger, ..self }
    }

    /// When to compact the log, by the bytes that checkpoints have made needless; 16 MiB by
    /// default. The store also waits until they are half of the log. Removed records are gone:
    /// choose [`Trigger::Manual`] to roll backups forward or to go back to a point in time.
    pub fn compaction(self, trigger: Trigger) -> Self {
        Self { compaction: trigger, ..self }
    }
}
