//! Syncs a file on a second thread while it is written, so that the last sync has little to wait for.

use std::sync::atomic::{AtomicBool, AtomicUsize, Ordering::Relaxed};
use std::sync::mpsc::{self, SyncSender};

use super::LockedFile;
use crate::error::Result;

/// A sync starts whenever this much has been written.
const SYNC_EVERY: usize = 16 << 20;
const DROP_EVERY: usize = 2 << 20;

/// What becomes of the written pages in the page cache.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub enum Cache {
    Keep,
    /// For a file that is not read soon. Reusing a few pages is faster than filling fresh ones, by
    /// several times in a virtual machine, and it leaves other files in the cache.
    Drop,
}

/// It promises no durability: the caller must still sync the file.
pub struct BackgroundSync<'a> {
    wake: SyncSender<()>,
    cache: Cache,
    written: AtomicUsize,
    is_sync_due: &'a AtomicBool,
}

impl BackgroundSync<'_> {
    /// Runs `work`, which reports its writes to `file`. It fails if a background sync did.
    pub fn during<T>(
        file: &LockedFile,
        cache: Cache,
        work: impl FnOnce(&BackgroundSync<'_>) -> Result<T>,
    ) -> Result<T> {
        let is_sync_due = &AtomicBool::new(false);
        let catch_up = |()| {
            if is_sync_due.swap(false, Relaxed) {
                file.sync()?;
            }
            if cache == Cache::Drop {
                file.forget_cached();
            }
            Ok(())
        };
        std::thread::scope(|scope| {
            let (wake, woken) = mpsc::sync_channel(1);
            let sync = move || -> Result<()> { woken.iter().try_for_each(catch_up) };
            // If no thread can be started, the caller's sync does it all.
            let syncer = std::thread::Builder::new().spawn_scoped(scope, sync);
            let result = work(&BackgroundSync { wake, cache, written: 0.into(), is_sync_due });
            syncer.map_or(Ok(()), |syncer| syncer.join().expect("a sync does not panic"))?;
            result
        })
    }

    pub fn note_written(&self, bytes: usize) {
        let before = self.written.fetch_add(bytes, Relaxed);
        let has_passed = |step: usize| (before + bytes) / step > before / step;
        if has_passed(SYNC_EVERY) {
            self.start_sync();
        } else if self.cache == Cache::Drop && has_passed(DROP_EVERY) {
            self.wake();
        }
    }

    /// Starts on the rest of a large file, for a caller that has other work before its own sync.
    pub fn note_finished(&self) {
        if self.written.load(Relaxed) >= SYNC_EVERY {
            self.start_sync();
        }
    }

    fn start_sync(&self) {
        self.is_sync_due.store(true, Relaxed);
        self.wake();
    }

    fn wake(&self) {
        // If this fails, the thread is woken already, or a sync has failed and `during` will say so.
        let _ = self.wake.try_send(());
    }
}
