//! Counts calls, and decides which of them fail or fall short.

use std::collections::BTreeMap;
use std::io;

use fastrand::Rng;
use nix::errno::Errno;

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
            Self::NoSpace => Errno::ENOSPC.into(),
            Self::Io => Errno::EIO.into(),
        }
    }
}

#[derive(Default)]
pub struct Faults {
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

    /// How many of `len` bytes a read or write moves.
    pub fn shorten(&mut self, len: usize) -> io::Result<usize> {
        let Some(rng) = self.shortening.as_mut().filter(|_| len > 0) else { return Ok(len) };
        match rng.u8(..8) {
            0 => Err(Errno::EINTR.into()),
            1..4 => Ok(rng.usize(1..=len)),
            _ => Ok(len),
        }
    }
}
