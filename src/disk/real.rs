//! The operating system's files.

use std::path::{Path, PathBuf};
use std::sync::Arc;
use std::time::SystemTime;
use std::{fs, io};

use super::platform::{self, RealFile};
use super::{Access, Disk, IfExists, Permissions, ReadDisk, ReadFile, Space, WriteFile};

/// The real file system.
#[derive(Debug, Clone, Copy, Default)]
pub struct RealDisk;

impl ReadDisk for RealDisk {
    fn processes_named(&self, names: &[&str]) -> io::Result<Vec<super::Process>> {
        platform::processes_named(names)
    }

    fn program_of(&self, process: u32) -> Option<String> {
        platform::program_of(process)
    }

    fn deleted_beside(&self, path: &Path, suffix: &str) -> Option<super::DeletedFile> {
        platform::deleted_beside(path, suffix)
    }

    fn share(&self) -> Option<Arc<dyn ReadDisk>> {
        Some(Arc::new(Self))
    }

    fn open_read(&self, path: &Path) -> io::Result<Arc<dyn ReadFile>> {
        Ok(Arc::new(RealFile::open_read(path)?))
    }

    fn resolve(&self, path: &Path) -> io::Result<PathBuf> {
        platform::resolve(path)
    }

    fn list_folder(&self, folder: &Path) -> io::Result<Vec<PathBuf>> {
        let paths = fs::read_dir(folder)?.map(|entry| Ok(entry?.path()));
        let mut paths = paths.collect::<io::Result<Vec<_>>>()?;
        paths.sort();
        Ok(paths)
    }

    fn modified(&self, path: &Path) -> io::Result<Option<SystemTime>> {
        Ok(fs::metadata(path)?.modified().ok())
    }

    fn link_target(&self, path: &Path) -> io::Result<PathBuf> {
        fs::read_link(path)
    }

    fn permissions(&self, path: &Path) -> io::Result<Option<Permissions>> {
        platform::permissions(path)
    }

    fn space(&self, path: &Path) -> io::Result<Option<Space>> {
        platform::space(path)
    }

    fn is_symlink(&self, path: &Path) -> io::Result<bool> {
        match path.symlink_metadata() {
            Err(cause) if cause.kind() == io::ErrorKind::NotFound => Ok(false),
            found => Ok(found?.is_symlink()),
        }
    }

    fn is_folder(&self, path: &Path) -> bool {
        path.is_dir()
    }
}

impl Disk for RealDisk {
    fn create_folder(&self, folder: &Path, access: Access<'_>) -> io::Result<()> {
        platform::create_folder(folder, access)
    }

    fn remove_folder(&self, folder: &Path) -> io::Result<()> {
        fs::remove_dir(folder)
    }

    fn create_symlink(&self, target: &Path, path: &Path) -> io::Result<()> {
        platform::create_symlink(target, path)
    }

    fn open_write(&self, path: &Path) -> io::Result<Arc<dyn WriteFile>> {
        Ok(Arc::new(RealFile::open_write(path)?))
    }

    fn create(&self, path: &Path, access: Access<'_>) -> io::Result<Arc<dyn WriteFile>> {
        Ok(Arc::new(RealFile::create(path, access)?))
    }

    fn rename(&self, from: &Path, to: &Path, if_exists: IfExists) -> io::Result<()> {
        match if_exists {
            IfExists::Replace => platform::replace(from, to),
            IfExists::Fail => platform::rename_new(from, to),
        }
    }

    fn remove(&self, path: &Path) -> io::Result<()> {
        platform::remove(path)
    }

    fn link(&self, from: &Path, to: &Path) -> io::Result<()> {
        // A second name for a symbolic link would not keep the file behind it.
        if from.is_symlink() {
            Err(io::ErrorKind::Unsupported.into())
        } else {
            fs::hard_link(from, to)
        }
    }

    fn sync_folder(&self, folder: &Path) -> io::Result<()> {
        platform::sync_folder(folder)
    }
}
