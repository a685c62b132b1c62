//! A store on any disk, for simulations and tests.

use std::path::Path;
use std::sync::{Arc, Mutex};

use super::engine::Engine;
use super::files::Files;
use super::{Options, Store};
use crate::disk::{Disk, Source};
use crate::error::Result;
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
