//! The simulated disk behind the I/O traits.

use std::io;
use std::path::{Path, PathBuf};
use std::sync::Arc;

use super::content::Content;
use super::names::{self, FileId};
use super::{Fault, Lock, Machine, RANDOM, SimDisk};
use crate::disk::{
    Access, Disk, IfExists, ReadDisk, ReadFile, SECTOR, WriteFile, system_random_bytes,
};

/// Files live in memory, so a huge offset gives a full disk and does not exhaust that.
const MAX_FILE: u64 = 1 << 30;

struct Handle {
    disk: SimDisk,
    file: FileId,
    path: PathBuf,
    number: u64,
}

impl Machine {
    fn step(&mut self) -> Option<Fault> {
        if let Some(history) = &mut self.history {
            history.push(SimDisk::holding(self.files.reachable()));
        }
        self.faults.step()
    }

    /// A step that has no effect if it fails.
    fn atomic_step(&mut self) -> io::Result<()> {
        self.step().map_or(Ok(()), |fault| Err(fault.error()))
    }

    fn find(&self, path: &Path) -> io::Result<FileId> {
        self.files.names.find(path).ok_or_else(|| io::ErrorKind::NotFound.into())
    }

    fn refuse_taken(&self, path: &Path) -> io::Result<()> {
        self.files.names.find(path).map_or(Ok(()), |_| Err(io::ErrorKind::AlreadyExists.into()))
    }

    fn content(&mut self, file: FileId) -> &mut Content {
        self.files.contents.entry(file).or_default()
    }

    fn open(&mut self, disk: &SimDisk, path: &Path) -> io::Result<Arc<Handle>> {
        let file = self.find(path)?;
        self.handles_opened += 1;
        let (disk, path) = (disk.clone(), path.to_owned());
        Ok(Arc::new(Handle { disk, file, path, number: self.handles_opened }))
    }
}

fn in_memory(size: u64) -> io::Result<usize> {
    if size <= MAX_FILE { Ok(size as usize) } else { Err(Fault::NoSpace.error()) }
}

impl ReadFile for Handle {
    fn read_at(&self, buffer: &mut [u8], offset: u64) -> io::Result<usize> {
        let mut machine = self.disk.machine();
        machine.faults.look()?;
        let mut len = machine.faults.shorten(buffer.len())?;
        let content = machine.content(self.file);
        match content.next_unreadable(offset) {
            Some(bad) if bad <= offset && len > 0 => return Err(Fault::Io.error()),
            Some(bad) => len = bad.saturating_sub(offset).min(len as u64) as usize,
            None => {}
        }
        let read = content.cached().read_at(&mut buffer[..len], offset)?;
        machine.faults.read(self.file, &mut buffer[..read]).map(|()| read)
    }

    fn size(&self) -> io::Result<u64> {
        let mut machine = self.disk.machine();
        machine.faults.look()?;
        machine.content(self.file).cached().size()
    }

    fn is_locked(&self) -> io::Result<bool> {
        let mut machine = self.disk.machine();
        machine.faults.look()?;
        Ok(self.other_locks(&machine).next().is_some())
    }

    fn try_lock_shared(&self, _: std::ops::Range<u64>) -> io::Result<bool> {
        self.take_lock(Lock::Shared)
    }
}

impl Handle {
    fn other_locks<'a>(&'a self, machine: &'a Machine) -> impl Iterator<Item = Lock> + 'a {
        let locks = machine.locks.iter();
        let others =
            locks.filter(|(holder, (file, _))| *file == self.file && **holder != self.number);
        others.map(|(_, (_, lock))| *lock)
    }

    fn take_lock(&self, lock: Lock) -> io::Result<bool> {
        let mut machine = self.disk.machine();
        machine.faults.look()?;
        if self.other_locks(&machine).any(|other| (other, lock) != (Lock::Shared, Lock::Shared)) {
            return Ok(false);
        }
        machine.locks.insert(self.number, (self.file, lock));
        Ok(machine.find(&self.path)? == self.file)
    }
}

impl WriteFile for Handle {
    fn write_at(&self, bytes: &[u8], offset: u64) -> io::Result<usize> {
        let mut machine = self.disk.machine();
        let fault = machine.step();
        in_memory(offset.saturating_add(bytes.len() as u64))?;
        let len = match fault {
            Some(_) => fastrand::Rng::with_seed(machine.faults.steps).usize(..bytes.len().max(1)),
            None => machine.faults.shorten(bytes.len())?,
        };
        let content = machine.content(self.file);
        content.write(&bytes[..len], offset as usize);
        if len < bytes.len() {
            content.crash_damage.torn_sectors.insert((offset + len as u64) / SECTOR * SECTOR);
        }
        fault.map_or(Ok(len), |fault| Err(fault.error()))
    }

    fn random_bytes(&self) -> [u8; 16] {
        if self.disk.machine().has_system_randomness {
            return system_random_bytes();
        }
        RANDOM.with_borrow_mut(|random| random.u128(..).to_le_bytes())
    }

    fn set_size(&self, size: u64) -> io::Result<()> {
        let mut machine = self.disk.machine();
        machine.atomic_step()?;
        machine.content(self.file).set_size(in_memory(size)?);
        Ok(())
    }

    fn sync(&self) -> io::Result<()> {
        let mut machine = self.disk.machine();
        let fault = machine.step();
        machine.faults.syncs += 1;
        let Some(fault) = fault else {
            machine.content(self.file).sync();
            return Ok(());
        };
        let seed = machine.faults.steps;
        machine.content(self.file).fail_sync(seed);
        Err(fault.error())
    }

    fn forget_cached(&self) {
        self.disk.machine().content(self.file).forget_cached();
    }

    fn try_lock(&self) -> io::Result<bool> {
        self.take_lock(Lock::Exclusive)
    }
}

impl Drop for Handle {
    fn drop(&mut self) {
        self.disk.machine().locks.remove(&self.number);
    }
}

impl ReadDisk for SimDisk {
    fn open_read(&self, path: &Path) -> io::Result<Arc<dyn ReadFile>> {
        Ok(self.open_write(path)?)
    }

    fn resolve(&self, path: &Path) -> io::Result<PathBuf> {
        Ok(Path::new("/").join(names::normalize(path)))
    }
}

impl Disk for SimDisk {
    fn open_write(&self, path: &Path) -> io::Result<Arc<dyn WriteFile>> {
        let mut machine = self.machine();
        machine.faults.look()?;
        Ok(machine.open(self, path)?)
    }

    fn create(&self, path: &Path, _: Access<'_>) -> io::Result<Arc<dyn WriteFile>> {
        let mut machine = self.machine();
        machine.atomic_step()?;
        machine.refuse_taken(path)?;
        let file = machine.files.add(Content::default());
        machine.files.names.relink(file, None, Some(path));
        Ok(machine.open(self, path)?)
    }

    fn rename(&self, from: &Path, to: &Path, if_exists: IfExists) -> io::Result<()> {
        let mut machine = self.machine();
        machine.atomic_step()?;
        let file = machine.find(from)?;
        if if_exists == IfExists::Replace {
            machine.files.names.relink(file, Some(from), Some(to));
            return Ok(());
        }
        // As on a real disk, this is a link and an unlink: a crash can leave both names.
        machine.refuse_taken(to)?;
        machine.files.names.relink(file, None, Some(to));
        machine.files.names.relink(file, Some(from), None);
        Ok(())
    }

    fn remove(&self, path: &Path) -> io::Result<()> {
        let mut machine = self.machine();
        machine.atomic_step()?;
        let file = machine.find(path)?;
        machine.files.names.relink(file, Some(path), None);
        Ok(())
    }

    fn link(&self, from: &Path, to: &Path) -> io::Result<()> {
        let mut machine = self.machine();
        machine.atomic_step()?;
        let file = machine.find(from)?;
        machine.refuse_taken(to)?;
        machine.files.names.relink(file, None, Some(to));
        Ok(())
    }

    fn sync_folder(&self, folder: &Path) -> io::Result<()> {
        let mut machine = self.machine();
        machine.atomic_step()?;
        machine.files.names.sync_folder(folder);
        Ok(())
    }
}
