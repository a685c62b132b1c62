//! The handle on a running transaction.

use std::fmt;

use super::Store;
use super::commit::Flush;
use super::state::TxnKey;
use crate::error::Result;

/// Changes to the data file that happen all together or not at all.
///
/// A transaction sees its own changes and what others have committed. It holds each byte that it
/// writes until it ends: another that reads or writes the byte gets
/// [`Conflict`](crate::ErrorKind::Conflict) at once, so nothing waits and nothing deadlocks.
/// A call refused with `Conflict`, `Usage` or `Limit` changes nothing, and the transaction can go on.
///
/// Dropping a transaction aborts it. The drop itself does no I/O: the store's next call rolls it
/// back, and reports any failure.
#[must_use = "a transaction that is dropped aborts"]
pub struct Transaction<'store> {
    pub(super) store: &'store Store,
    pub(super) key: TxnKey,
}

impl Transaction<'_> {
    /// Its number in the log: 7 for `T7`. It has none until its first change.
    pub fn number(&self) -> Option<u64> {
        self.store.engine().id(self.key).map(|id| id.0)
    }

    /// The data file's length, as committed or as this transaction has resized it.
    pub fn size(&self) -> Result<u64> {
        Ok(self.store.enter()?.size(self.key))
    }

    /// Fills `buffer` from `offset`. Others may change those bytes afterwards: to write a value
    /// that depends on them, use [`Self::read_for_update`].
    ///
    /// # Errors
    /// `Conflict` if another transaction holds any of the bytes; `Usage` if they reach past the end.
    pub fn read(&self, offset: u64, buffer: &mut [u8]) -> Result<()> {
        self.store.enter()?.read(self.key, offset, buffer)
    }

    /// As [`Self::read`], and holds the bytes as a write would. Transactions that read only this
    /// way are serializable.
    pub fn read_for_update(&mut self, offset: u64, buffer: &mut [u8]) -> Result<()> {
        self.store.enter()?.read_for_update(self.key, offset, buffer)
    }

    /// Overwrites the bytes at `offset`. There may be any number; under redo they stay in memory
    /// until the transaction ends.
    ///
    /// # Errors
    /// `Conflict` if another transaction holds any of the bytes; `Usage` if they reach past the
    /// end, which only [`Self::resize`] moves.
    pub fn write(&mut self, offset: u64, bytes: &[u8]) -> Result<()> {
        self.store.enter()?.write(self.key, offset, bytes)
    }

    /// Cuts the data file to `size`, or extends it with zeros. The transaction then holds the
    /// length, and every byte from the shorter of the two lengths on.
    ///
    /// # Errors
    /// `Conflict` if another transaction holds any of that; `Limit` from 256 TiB.
    pub fn resize(&mut self, size: u64) -> Result<()> {
        self.store.enter()?.resize(self.key, size)
    }

    /// Makes the changes durable and visible. Gives the LSN of the COMMIT record or, if nothing
    /// was changed, of the last record on disk.
    ///
    /// # Errors
    /// After an error the transaction may or may not have committed, but never in part. Open the
    /// store again to see which.
    pub fn commit(self) -> Result<u64> {
        self.store.enter()?.commit(self.key, Flush::AtOnce)
    }

    /// Takes the changes back.
    ///
    /// # Errors
    /// The transaction is aborted all the same: the next open finishes the rollback.
    pub fn abort(self) -> Result<()> {
        self.store.enter()?.abort(self.key)
    }
}

impl Drop for Transaction<'_> {
    fn drop(&mut self) {
        let mut engine = self.store.engine();
        if engine.txns.contains_key(&self.key) {
            engine.abandoned.push(self.key);
        }
    }
}

impl fmt::Debug for Transaction<'_> {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_struct("Transaction").field("number", &self.number()).finish_non_exhaustive()
    }
}
