//! Counts calls, and decides which of them fail or fall short.

use std::collections::BTreeMap;
use std::io;

use fastrand::Rng;

use crate::disk::platform::{BAD_SECTOR_CODES, DISK_FULL_CODE};

use super::names::FileId;

/// How a step fails.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub enum Fault {
    /// ENOSPC.
    NoSpace,
    /// EIO.
    Io,
}

impl Fault {
    pub(super) fn error(self) -> io::Error {
        match self {
            Self::NoSpace => io::Error::from_raw_os_error(DISK_FULL_CODE),
            Self::Io => io::Error::from_raw_os_error(BAD_SECTOR_CODES[0]),
        }
    }
}

/// How the reads of one file go wrong.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub enum ReadFault {
    /// This read and every later one give EIO.
    FailsForGood,
    /// This read alone gives bytes that the file does not hold.
    Garbled,
    /// This read alone gives zeros.
    Zeroed,
}

#[derive(Default)]
pub struct Faults {
    pub reads: BTreeMap<FileId, u64>,
    pub failing_read: Option<(FileId, u64, ReadFault)>,
    pub steps: u64,
    pub looks: u64,
    pub syncs: u64,
    pub failing_steps: BTreeMap<u64, Fault>,
    pub failing_look: Option<u64>,
    pub shortening: Option<Rng>,
    pub has_failed_look: bool,
    pub has_failed_step: bool,
}

impl Faults {
    /// Counts a step, and gives the fault planned for it.
    pub fn step(&mut self) -> Option<Fault> {
        self.steps += 1;
        let fault = self.failing_steps.remove(&(self.steps - 1));
        self.has_failed_step |= fault.is_some();
        fault
    }

    pub fn look(&mut self) -> io::Result<()> {
        self.looks += 1;
        if self.failing_look == Some(self.looks - 1) {
            self.has_failed_look = true;
            return Err(Fault::Io.error());
        }
        Ok(())
    }

    /// Counts a read of `file` that gave `bytes`, and spoils it if that is planned.
    pub fn read(&mut self, file: FileId, bytes: &mut [u8]) -> io::Result<()> {
        let count = self.reads.entry(file).or_default();
        let number = std::mem::replace(count, *count + 1);
        match self.failing_read.filter(|(failing, ..)| *failing == file) {
            Some((_, from, ReadFault::FailsForGood)) if number >= from => {
                self.has_failed_look = true;
                return Err(Fault::Io.error());
            }
            Some((_, at, ReadFault::Garbled)) if number == at => Rng::with_seed(at).fill(bytes),
            Some((_, at, ReadFault::Zeroed)) if number == at => bytes.fill(0),
            _ => return Ok(()),
        }
        self.has_failed_look = true;
        Ok(())
    }

    /// How many of `len` bytes a read or write moves.
    pub fn shorten(&mut self, len: usize) -> io::Result<usize> {
        let Some(rng) = self.shortening.as_mut().filter(|_| len > 0) else { return Ok(len) };
        match rng.u8(..8) {
            0 => Err(io::ErrorKind::Interrupted.into()),
            1..4 => Ok(rng.usize(1..=len)),
            _ => Ok(len),
        }
    }
}
