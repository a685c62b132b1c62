//! Opens stores: on the real disk, and for tests on any other.

use std::path::{Path, PathBuf};
use std::sync::{Arc, Mutex};

use super::Store;
use super::engine::Engine;
use super::files::Files;
use super::options::Options;
use crate::disk::{Disk, RealDisk, Source};
use crate::error::{Error, Result};
use crate::record::{Catalog, Method};

/// Opens stores on a given disk.
pub struct OnDisk {
    disk: Arc<dyn Disk>,
    options: Options,
}

impl OnDisk {
    pub fn new(disk: Arc<dyn Disk>, options: Options) -> Self {
        Self { disk, options }
    }

    #[cfg(feature = "internals")]
    pub fn page_size(mut self, bytes: usize) -> Self {
        self.options.page_size = bytes.max(1);
        self
    }

    fn store(&self, mut files: Files) -> Result<Store> {
        let warnings = std::mem::take(&mut files.warnings);
        let engine = Engine::new(self.disk.clone(), files, self.options.clone())?;
        Ok(Store { engine: Mutex::new(engine), warnings })
    }

    pub fn create(&self, log: &Path, data: &Path, method: Method) -> Result<Store> {
        self.store(Files::create(&*self.disk, log, data, method, &Catalog::default())?)
    }

    pub fn open(&self, log: &Path) -> Result<Store> {
        self.store(Files::open(&*self.disk, log, None)?)
    }

    pub fn open_or_create(&self, log: &Path, data: &Path, method: Method) -> Result<Store> {
        match Source::open_if_present(&*self.disk, log)? {
            Some(_) => self.store(Files::open(&*self.disk, log, Some((data, method)))?),
            None => self.create(log, data, method),
        }
    }
}

impl Options {
    fn on_real_disk(&self) -> OnDisk {
        OnDisk::new(Arc::new(RealDisk), self.clone())
    }

    /// As [`Store::create`], with these options.
    pub fn create(
        &self,
        log: impl AsRef<Path>,
        data: impl AsRef<Path>,
        method: Method,
    ) -> Result<Store> {
        self.on_real_disk().create(&absolute(log.as_ref())?, data.as_ref(), method)
    }

    /// As [`Store::open`], with these options.
    pub fn open(&self, log: impl AsRef<Path>) -> Result<Store> {
        self.on_real_disk().open(&absolute(log.as_ref())?)
    }

    /// As [`Store::open_or_create`], with these options.
    pub fn open_or_create(
        &self,
        log: impl AsRef<Path>,
        data: impl AsRef<Path>,
        method: Method,
    ) -> Result<Store> {
        self.on_real_disk().open_or_create(&absolute(log.as_ref())?, data.as_ref(), method)
    }
}

/// Compaction replaces the log by name, perhaps after the program has changed directory.
fn absolute(log: &Path) -> Result<PathBuf> {
    std::path::absolute(log).map_err(|cause| Error::io("open", log, cause))
}
