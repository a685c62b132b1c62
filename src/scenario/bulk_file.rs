//! A file that is written in large pieces and never synced, however its writer behaves.
//!
//! Records say how far their log was synced, and readers rely on that to stay near the end. Under
//! its temporary name a workload's log can claim a sync for each commit at no cost: the one real
//! sync, before it is named, makes every claim true.

use std::io;
use std::sync::{Mutex, MutexGuard, PoisonError};

use crate::disk::{LockedFile, ReadFile, WriteFile};
use crate::error::Result;

#[derive(Default)]
struct Held {
    offset: u64,
    bytes: Vec<u8>,
    size: u64,
}

pub struct BulkFile {
    /// With none, the bytes are only counted.
    target: Option<LockedFile>,
    held: Mutex<Held>,
}

impl BulkFile {
    const LARGE: usize = 1 << 20;

    pub fn new(target: Option<LockedFile>) -> Self {
        Self { target, held: Mutex::default() }
    }

    fn held(&self) -> MutexGuard<'_, Held> {
        self.held.lock().unwrap_or_else(PoisonError::into_inner)
    }

    fn send(&self, held: &mut Held) -> Result<()> {
        self.target.iter().try_for_each(|target| target.write_all(&held.bytes, held.offset))?;
        held.bytes.clear();
        Ok(())
    }

    /// Writes what is held back, and gives the file's length.
    pub fn finish(&self) -> Result<u64> {
        let mut held = self.held();
        self.send(&mut held).map(|()| held.size)
    }
}

impl ReadFile for BulkFile {
    fn read_at(&self, _: &mut [u8], _: u64) -> io::Result<usize> {
        Err(io::ErrorKind::Unsupported.into())
    }

    fn size(&self) -> io::Result<u64> {
        Ok(self.held().size)
    }
}

impl WriteFile for BulkFile {
    fn write_at(&self, bytes: &[u8], offset: u64) -> io::Result<usize> {
        let mut held = self.held();
        if held.bytes.len() >= Self::LARGE || offset != held.offset + held.bytes.len() as u64 {
            self.send(&mut held).map_err(|error| {
                let code = error.io_error().and_then(io::Error::raw_os_error);
                code.map_or_else(|| io::Error::other(error), io::Error::from_raw_os_error)
            })?;
            held.offset = offset;
        }
        held.bytes.extend_from_slice(bytes);
        held.size = held.size.max(offset + bytes.len() as u64);
        Ok(bytes.len())
    }

    fn set_size(&self, _: u64) -> io::Result<()> {
        Err(io::ErrorKind::Unsupported.into())
    }

    fn sync(&self) -> io::Result<()> {
        Ok(())
    }

    fn try_lock(&self) -> io::Result<bool> {
        Ok(true)
    }
}
