//! Room for what does not fit in memory.

use std::fs::File;
use std::io;
use std::ops::Deref;
use std::os::unix::fs::FileExt;
use std::sync::{Arc, PoisonError, RwLock};

use crate::disk::{LockedFile, ReadFile, WriteFile};

/// Up to this much stays in memory, so that small logs need no writable folder.
const IN_MEMORY: u64 = 4 << 20;

/// An empty file with no name, which the system removes however the process ends.
pub fn scratch_file() -> ScratchFile {
    let name = format!("a temporary file in {} (set by TMPDIR)", std::env::temp_dir().display());
    let room = Arc::new(Scratch(RwLock::new(Room::Memory(Vec::new()))));
    ScratchFile { target: LockedFile::new(name, room.clone()), room }
}

pub struct ScratchFile {
    target: LockedFile,
    room: Arc<Scratch>,
}

impl ScratchFile {
    /// The content, for reading under another name.
    pub fn content(&self) -> Arc<dyn ReadFile> {
        self.room.clone()
    }
}

impl Deref for ScratchFile {
    type Target = LockedFile;

    fn deref(&self) -> &LockedFile {
        &self.target
    }
}

struct Scratch(RwLock<Room>);

enum Room {
    Memory(Vec<u8>),
    Disk(File),
}

impl Scratch {
    fn with_room<T>(
        &self,
        size: u64,
        act: impl FnOnce(&mut Room) -> io::Result<T>,
    ) -> io::Result<T> {
        let mut room = self.0.write().unwrap_or_else(PoisonError::into_inner);
        match &mut *room {
            Room::Memory(bytes) if size > IN_MEMORY => {
                let file = tempfile::tempfile()?;
                file.write_all_at(bytes, 0)?;
                *room = Room::Disk(file);
            }
            Room::Memory(bytes) => bytes.resize(bytes.len().max(size as usize), 0),
            Room::Disk(_) => {}
        }
        act(&mut room)
    }
}

impl ReadFile for Scratch {
    fn read_at(&self, buffer: &mut [u8], offset: u64) -> io::Result<usize> {
        match &*self.0.read().unwrap_or_else(PoisonError::into_inner) {
            Room::Memory(bytes) => bytes.read_at(buffer, offset),
            Room::Disk(file) => FileExt::read_at(file, buffer, offset),
        }
    }

    fn size(&self) -> io::Result<u64> {
        match &*self.0.read().unwrap_or_else(PoisonError::into_inner) {
            Room::Memory(bytes) => bytes.size(),
            Room::Disk(file) => Ok(file.metadata()?.len()),
        }
    }
}

impl WriteFile for Scratch {
    fn write_at(&self, new: &[u8], offset: u64) -> io::Result<usize> {
        self.with_room(offset + new.len() as u64, |room| match room {
            Room::Memory(bytes) => {
                bytes[offset as usize..][..new.len()].copy_from_slice(new);
                Ok(new.len())
            }
            Room::Disk(file) => FileExt::write_at(file, new, offset),
        })
    }

    fn set_size(&self, size: u64) -> io::Result<()> {
        self.with_room(size, |room| match room {
            Room::Memory(bytes) => {
                bytes.truncate(size as usize);
                Ok(())
            }
            Room::Disk(file) => file.set_len(size),
        })
    }

    fn sync(&self) -> io::Result<()> {
        Ok(())
    }

    fn try_lock(&self) -> io::Result<bool> {
        Ok(true)
    }
}
