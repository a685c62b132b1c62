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

impl From<Fault> for io::Error {
    fn from(fault: Fault) -> Self {
        match fault {
            Fault::NoSpace => Errno::ENOSPC.into(),
            Fault::Io => Errno::EIO.into(),
        }
    }
}

#[derive(Default)]
pub struct Faults {
    pub steps: u64,
    pub looks: u64,
    pub syncs: u64,
    pub stop_at: Option<u64>,
    pub failing_steps: BTreeMap<u64, Fault>,
    pub failing_look: Option<u64>,
    pub shortening: Option<Rng>,
    pub has_failed: bool,
    pub has_failed_step: bool,
}

impl Faults {
    fn refuse_if_stopped(&mut self) -> io::Result<()> {
        if self.stop_at.is_some_and(|step| step < self.steps) {
            self.has_failed = true;
            // Not EIO, which a reader would take for a bad sector and read past.
            return Err(io::Error::other("the simulated machine has stopped"));
        }
        Ok(())
    }

    /// Counts a step. An error means that it must have no effect; a fault, that it may have some.
    pub fn step(&mut self) -> io::Result<Option<Fault>> {
        self.steps += 1;
        self.refuse_if_stopped()?;
        let fault = self.failing_steps.remove(&(self.steps - 1));
        self.has_failed_step |= fault.is_some();
        Ok(fault)
    }

    pub fn look(&mut self) -> io::Result<()> {
        self.looks += 1;
        self.refuse_if_stopped()?;
        if self.failing_look == Some(self.looks - 1) {
            self.has_failed = true;
            return Err(Fault::Io.into());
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
