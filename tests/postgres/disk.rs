//! The real disk, with a hook before every call that a test wants to count, fail or interrupt.

use std::io;
use std::path::{Path, PathBuf};
use std::sync::Arc;

use walmend::disk::{Access, Disk, IfExists, Process, ReadDisk, ReadFile, RealDisk, WriteFile};

pub enum Call<'a> {
    Open,
    List,
    Measure,
    /// A read has given these bytes from this offset, and the hook may spoil them.
    Read(u64, &'a mut [u8]),
    Write,
    Create,
    CreateSymlink,
    Remove,
}

type Hook = dyn Fn(&Path, Call<'_>) -> io::Result<()> + Send + Sync;

#[derive(Clone)]
pub struct HookedDisk(Arc<Hook>);

struct HookedFile<F: ?Sized>(HookedDisk, PathBuf, Arc<F>);

impl HookedDisk {
    pub fn new(hook: impl Fn(&Path, Call<'_>) -> io::Result<()> + Send + Sync + 'static) -> Self {
        Self(Arc::new(hook))
    }

    fn wrap<F: ?Sized>(&self, path: &Path, file: Arc<F>) -> Arc<HookedFile<F>> {
        Arc::new(HookedFile(self.clone(), path.to_owned(), file))
    }
}

impl ReadDisk for HookedDisk {
    fn open_read(&self, path: &Path) -> io::Result<Arc<dyn ReadFile>> {
        self.0(path, Call::Open)?;
        Ok(self.wrap(path, RealDisk.open_read(path)?))
    }

    fn resolve(&self, path: &Path) -> io::Result<PathBuf> {
        RealDisk.resolve(path)
    }

    fn list_folder(&self, folder: &Path) -> io::Result<Vec<PathBuf>> {
        self.0(folder, Call::List).and_then(|()| RealDisk.list_folder(folder))
    }

    fn is_symlink(&self, path: &Path) -> io::Result<bool> {
        (self.0)(path, Call::Measure)?;
        RealDisk.is_symlink(path)
    }

    fn link_target(&self, path: &Path) -> io::Result<PathBuf> {
        RealDisk.link_target(path)
    }

    fn is_folder(&self, path: &Path) -> bool {
        RealDisk.is_folder(path)
    }

    fn processes_named(&self, names: &[&str]) -> io::Result<Vec<Process>> {
        RealDisk.processes_named(names)
    }

    fn share(&self) -> Option<Arc<dyn ReadDisk>> {
        Some(Arc::new(self.clone()))
    }
}

impl Disk for HookedDisk {
    fn open_write(&self, path: &Path) -> io::Result<Arc<dyn WriteFile>> {
        Ok(self.wrap(path, RealDisk.open_write(path)?))
    }

    fn create(&self, path: &Path, access: Access<'_>) -> io::Result<Arc<dyn WriteFile>> {
        self.0(path, Call::Create)?;
        Ok(self.wrap(path, RealDisk.create(path, access)?))
    }

    fn rename(&self, from: &Path, to: &Path, if_exists: IfExists) -> io::Result<()> {
        RealDisk.rename(from, to, if_exists)
    }

    fn remove(&self, path: &Path) -> io::Result<()> {
        self.0(path, Call::Remove).and_then(|()| RealDisk.remove(path))
    }

    /// No test here cuts the power.
    fn sync_folder(&self, _: &Path) -> io::Result<()> {
        Ok(())
    }

    fn create_folder(&self, folder: &Path, access: Access<'_>) -> io::Result<()> {
        RealDisk.create_folder(folder, access)
    }

    fn remove_folder(&self, folder: &Path) -> io::Result<()> {
        self.0(folder, Call::Remove).and_then(|()| RealDisk.remove_folder(folder))
    }

    fn create_symlink(&self, target: &Path, path: &Path) -> io::Result<()> {
        self.0(path, Call::CreateSymlink).and_then(|()| RealDisk.create_symlink(target, path))
    }
}

impl<F: ReadFile + ?Sized> ReadFile for HookedFile<F> {
    fn read_at(&self, buffer: &mut [u8], offset: u64) -> io::Result<usize> {
        let read = self.2.read_at(buffer, offset)?;
        self.0.0(&self.1, Call::Read(offset, &mut buffer[..read])).map(|()| read)
    }

    fn size(&self) -> io::Result<u64> {
        self.0.0(&self.1, Call::Measure).and_then(|()| self.2.size())
    }

    fn is_locked(&self) -> io::Result<bool> {
        self.2.is_locked()
    }
}

impl WriteFile for HookedFile<dyn WriteFile> {
    fn write_at(&self, bytes: &[u8], offset: u64) -> io::Result<usize> {
        self.0.0(&self.1, Call::Write).and_then(|()| self.2.write_at(bytes, offset))
    }

    fn set_size(&self, size: u64) -> io::Result<()> {
        self.2.set_size(size)
    }

    fn sync(&self) -> io::Result<()> {
        Ok(())
    }

    fn try_lock(&self) -> io::Result<bool> {
        self.2.try_lock()
    }
}

pub fn is_segment(path: &Path) -> bool {
    path.file_name().is_some_and(|name| name.len() == 24)
}
