//! Syncs a file on a second thread while it is written, so that the last sync has little to wait for.

use std::sync::atomic::{AtomicUsize, Ordering::Relaxed};
use std::sync::mpsc::{self, SyncSender};

use super::LockedFile;
use crate::error::Result;

/// A sync starts whenever this much has been written.
const SYNC_EVERY: usize = 16 << 20;

/// It promises no durability: the caller must still sync the file.
pub struct BackgroundSync {
    wake: SyncSender<()>,
    written: AtomicUsize,
}

impl BackgroundSync {
    /// Runs `work`, which reports its writes to `file`. It fails if a background sync did.
    pub fn during<T>(file: &LockedFile, work: impl FnOnce(&Self) -> Result<T>) -> Result<T> {
        std::thread::scope(|scope| {
            let (wake, woken) = mpsc::sync_channel(1);
            let sync = move || woken.iter().try_for_each(|()| file.sync());
            // If no thread can be started, the caller's sync does it all.
            let syncer = std::thread::Builder::new().spawn_scoped(scope, sync);
            let result = work(&Self { wake, written: AtomicUsize::new(0) });
            syncer.map_or(Ok(()), |syncer| syncer.join().expect("a sync does not panic"))?;
            result
        })
    }

    pub fn note_written(&self, bytes: usize) {
        let before = self.written.fetch_add(bytes, Relaxed);
        if (before + bytes) / SYNC_EVERY > before / SYNC_EVERY {
            self.start_sync();
        }
    }

    /// Starts on the rest of a large file, for a caller that has other work before its own sync.
    pub fn note_finished(&self) {
        if self.written.load(Relaxed) >= SYNC_EVERY {
            self.start_sync();
        }
    }

    fn start_sync(&self) {
        // If this fails, a sync is queued already, or one has failed and `during` will say so.
        let _ = self.wake.try_send(());
    }
}
