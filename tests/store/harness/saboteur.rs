//! Stands between the store and the disk, and makes the mistakes that the harness exists to catch.

use std::io;
use std::path::{Path, PathBuf};
use std::sync::{Arc, Mutex};

use walmend::disk::sim::SimDisk;
use walmend::disk::{Disk, IfExists, ReadDisk, ReadFile, WriteFile};

use super::{DATA, LOG};

#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub enum Sabotage {
    DropLogSyncs,
    DropDataSyncs,
    DropFolderSyncs,
    /// Each write to the data file is durable before the log records that were synced ahead of it.
    DataBeforeLog,
    /// Each write to the log is durable before the data that was synced ahead of it.
    LogBeforeData,
}

#[derive(Clone)]
pub struct Saboteur {
    disk: SimDisk,
    sabotage: Sabotage,
    /// The file whose sync is being held back.
    overtaken: Arc<Mutex<Option<Arc<dyn WriteFile>>>>,
}

struct File {
    inner: Arc<dyn WriteFile>,
    is_data: bool,
    saboteur: Saboteur,
}

impl Saboteur {
    pub fn new(disk: SimDisk, sabotage: Sabotage) -> Self {
        Self { disk, sabotage, overtaken: Arc::default() }
    }

    fn wrap(&self, path: &Path, inner: Arc<dyn WriteFile>) -> Arc<dyn WriteFile> {
        Arc::new(File {
            inner,
            is_data: path.starts_with(Path::new(DATA).parent().unwrap()),
            saboteur: self.clone(),
        })
    }
}

impl WriteFile for File {
    fn write_at(&self, bytes: &[u8], offset: u64) -> io::Result<usize> {
        let written = self.inner.write_at(bytes, offset)?;
        let overtakes = match self.saboteur.sabotage {
            Sabotage::DataBeforeLog => self.is_data,
            _ => !self.is_data,
        };
        if let Some(other) = self.saboteur.overtaken.lock().unwrap().take_if(|_| overtakes) {
            self.inner.sync()?;
            other.sync()?;
        }
        Ok(written)
    }

    fn sync(&self) -> io::Result<()> {
        // Creation is left alone, so that what is caught is the fault in the store's own work.
        let is_running = self.saboteur.disk.get(LOG).is_some();
        match (self.saboteur.sabotage, self.is_data) {
            (Sabotage::DropLogSyncs, false) | (Sabotage::DropDataSyncs, true) if is_running => {
                Ok(())
            }
            (Sabotage::DataBeforeLog, false) | (Sabotage::LogBeforeData, true) if is_running => {
                *self.saboteur.overtaken.lock().unwrap() = Some(self.inner.clone());
                Ok(())
            }
            _ => self.inner.sync(),
        }
    }

    fn random_bytes(&self) -> [u8; 16] {
        self.inner.random_bytes()
    }

    fn set_size(&self, size: u64) -> io::Result<()> {
        self.inner.set_size(size)
    }

    fn try_lock(&self) -> io::Result<bool> {
        self.inner.try_lock()
    }
}

impl ReadFile for File {
    fn read_at(&self, buffer: &mut [u8], offset: u64) -> io::Result<usize> {
        self.inner.read_at(buffer, offset)
    }

    fn size(&self) -> io::Result<u64> {
        self.inner.size()
    }
}

impl ReadDisk for Saboteur {
    fn open_read(&self, path: &Path) -> io::Result<Arc<dyn ReadFile>> {
        self.disk.open_read(path)
    }

    fn resolve(&self, path: &Path) -> io::Result<PathBuf> {
        self.disk.resolve(path)
    }
}

impl Disk for Saboteur {
    fn open_write(&self, path: &Path) -> io::Result<Arc<dyn WriteFile>> {
        Ok(self.wrap(path, self.disk.open_write(path)?))
    }

    fn create(
        &self,
        path: &Path,
        like: walmend::disk::Access<'_>,
    ) -> io::Result<Arc<dyn WriteFile>> {
        Ok(self.wrap(path, self.disk.create(path, like)?))
    }

    fn rename(&self, from: &Path, to: &Path, if_exists: IfExists) -> io::Result<()> {
        self.disk.rename(from, to, if_exists)
    }

    fn remove(&self, path: &Path) -> io::Result<()> {
        self.disk.remove(path)
    }

    fn sync_folder(&self, folder: &Path) -> io::Result<()> {
        if self.sabotage == Sabotage::DropFolderSyncs {
            Ok(())
        } else {
            self.disk.sync_folder(folder)
        }
    }
}
