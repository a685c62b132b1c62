//! The disk that every change goes through.
//!
//! A file read through it reads the same each time, or the read fails. Before anything is changed
//! or given its name, all that was read only once is read again, and a sector that could not be
//! read stops the change. So no format, present or future, can write what a bad read gave it.

use std::collections::HashMap;
use std::io;
use std::ops::Range;
use std::path::{Path, PathBuf};
use std::sync::atomic::{AtomicBool, Ordering::Relaxed};
use std::sync::{Arc, Mutex, Weak};
use std::time::SystemTime;

use super::block_hashes::BlockHashes;
use super::changes::{Action, FileChange};
use super::new_file::is_temporary;
use super::on_demand::OnDemandFile;
use super::{
    Access, Disk, IfExists, Interlock, Permissions, Process, ReadDisk, ReadFile, Source, Space,
    WriteFile,
};
use crate::error::Result;
use crate::parallel::lock;

/// Checks reads and lists changes for one command. Handles that outlive it are plain handles.
#[derive(Clone)]
pub struct CheckedDisk<'a> {
    disk: &'a dyn Disk,
    shared: Arc<Mutex<Shared>>,
}

#[derive(Default)]
struct Shared {
    files: Vec<Arc<Tracked>>,
    /// Each file's resolved path, for as long as that leads to it.
    names: HashMap<PathBuf, Arc<Tracked>>,
    changes: Vec<FileChange>,
    interlocks: Vec<Box<dyn Interlock>>,
}

struct Tracked {
    hashes: BlockHashes,
    /// Nobody relies on a new file until it is renamed, so writing to it needs no confirmation.
    is_temporary: AtomicBool,
    /// Its unreadable sectors have been reported to the user, and do not stop a change.
    is_excused: AtomicBool,
    lost_attributes: Vec<String>,
    /// Set for one of a log's many files, which cannot all be kept open.
    on_demand: Option<Arc<OnDemandFile>>,
}

impl Tracked {
    fn new(file: Source) -> Result<Self> {
        Ok(Self {
            is_temporary: is_temporary(file.path()).into(),
            hashes: BlockHashes::new(file)?,
            is_excused: false.into(),
            lost_attributes: Vec::new(),
            on_demand: None,
        })
    }
}

/// A path that cannot be resolved has no other spelling to be confused with.
fn name_of(disk: &dyn ReadDisk, path: &Path) -> PathBuf {
    disk.resolve(path).unwrap_or_else(|_| path.to_owned())
}

impl Shared {
    fn named(&self, name: &Path) -> Option<Arc<Tracked>> {
        self.names.get(name).cloned()
    }

    /// The file that is known as `name`, or else a `new` one.
    fn track(
        &mut self,
        name: Option<PathBuf>,
        new: impl FnOnce() -> Result<Tracked>,
    ) -> Result<Arc<Tracked>> {
        if let Some(known) = name.as_ref().and_then(|name| self.named(name)) {
            return Ok(known);
        }
        let tracked = Arc::new(new()?);
        self.files.push(tracked.clone());
        self.names.extend(name.map(|name| (name, tracked.clone())));
        Ok(tracked)
    }

    fn rename(&mut self, from: &Path, to: Option<&Path>) {
        let file = self.names.remove(from);
        self.names.extend(to.map(Path::to_owned).zip(file));
    }

    fn confirm(&self) -> Result<()> {
        let reads = self.files.iter().try_for_each(|file| {
            file.hashes.confirm()?;
            file.hashes.failure().filter(|_| !file.is_excused.load(Relaxed)).map_or(Ok(()), Err)
        });
        // A server that got in would also explain a file that reads differently.
        self.confirm_interlocks().and(reads)
    }

    fn confirm_interlocks(&self) -> Result<()> {
        self.interlocks.iter().try_for_each(|interlock| interlock.confirm())
    }

    fn note(&mut self, change: FileChange) {
        let is_listed = self.changes.iter().any(|earlier| earlier.path == change.path);
        if change.action != Action::Written || !is_listed {
            self.changes.push(change);
        }
    }
}

impl<'a> CheckedDisk<'a> {
    pub fn new(disk: &'a dyn Disk) -> Self {
        Self { disk, shared: Arc::default() }
    }

    /// Makes every change from now on depend on `interlock`. The caller must [`Self::release`] it.
    pub fn hold(&self, interlock: Box<dyn Interlock>) {
        lock(&self.shared).interlocks.push(interlock);
    }

    /// Fails if a server may have got in.
    pub fn confirm_interlocks(&self) -> Result<()> {
        lock(&self.shared).confirm_interlocks()
    }

    /// Releases the interlocks once the command has ended, well or not, with `outcome`.
    pub fn release<T>(&self, outcome: Result<T>) -> Result<T> {
        let interlocks = std::mem::take(&mut lock(&self.shared).interlocks);
        if outcome.is_err() && interlocks.iter().any(|it| it.is_inherited()) {
            let advice =
                "The server is still kept out, because an earlier command was interrupted.";
            return outcome.map_err(|error| error.adding_advice(advice));
        }
        let released = Vec::from_iter(interlocks.into_iter().map(|it| it.release(self.disk)));
        match (outcome, released.into_iter().find_map(Result::err)) {
            (outcome, None) => outcome,
            (Ok(_), Some(stuck)) => Err(stuck),
            (Err(error), Some(stuck)) => Err(error.adding_advice(format!("Also, {stuck}"))),
        }
    }

    /// The disk underneath, for files that are no part of the command's result.
    pub fn plain(&self) -> &'a dyn Disk {
        self.disk
    }

    /// `source`, which was opened elsewhere, with its reads checked too.
    pub fn checked(&self, source: &Source) -> Result<Source> {
        let tracked = lock(&self.shared).track(None, || Tracked::new(source.clone()))?;
        Ok(Source::new(
            source.path(),
            Handle::new(source.content(), source.path(), &tracked, &self.shared),
        ))
    }

    /// Fails unless everything read so far has been read twice, with the same result.
    pub fn confirm(&self) -> Result<()> {
        lock(&self.shared).confirm()
    }

    /// Makes the next change wait for one more read of everything. If that agrees, all the bytes
    /// were there at one moment, even if a writer ignores the locks.
    pub fn unconfirm(&self) {
        lock(&self.shared).files.iter().for_each(|file| file.hashes.unconfirm());
    }

    /// Confirms all reads so far, and forgets their files, so that none of those is kept open.
    pub fn settle(&self) -> Result<()> {
        let mut shared = lock(&self.shared);
        shared.confirm()?;
        (shared.files, shared.names) = Default::default();
        Ok(())
    }

    /// As [`Self::settle`], for the one file at `path`.
    pub fn settle_file(&self, path: &Path) -> Result<()> {
        let (name, mut shared) = (self.name(path), lock(&self.shared));
        shared.confirm()?;
        if let Some(file) = shared.names.remove(&name) {
            shared.files.retain(|other| !Arc::ptr_eq(other, &file));
        }
        Ok(())
    }

    /// Lets changes go on although sectors of `path` cannot be read: a finding has said so.
    pub fn excuse_unreadable(&self, path: &Path) {
        let name = self.name(path);
        lock(&self.shared).named(&name).inspect(|file| file.is_excused.store(true, Relaxed));
    }

    /// The files changed so far, in order.
    pub fn changes(&self) -> Vec<FileChange> {
        lock(&self.shared).changes.clone()
    }

    fn name(&self, path: &Path) -> PathBuf {
        name_of(self.disk, path)
    }

    fn writable(&self, path: &Path, file: Arc<dyn WriteFile>) -> io::Result<Arc<dyn WriteFile>> {
        let new = || {
            let tracked = Tracked::new(Source::new(path, file.clone()))?;
            Ok(Tracked { lost_attributes: file.lost_attributes(), ..tracked })
        };
        let tracked = lock(&self.shared).track(Some(self.name(path)), new)?;
        Ok(Handle::new(file, path, &tracked, &self.shared))
    }
}

impl ReadDisk for CheckedDisk<'_> {
    fn share(&self) -> Option<Arc<dyn ReadDisk>> {
        Some(Arc::new(SharedReads {
            disk: self.disk.share()?,
            shared: Arc::downgrade(&self.shared),
        }))
    }

    fn open_read(&self, path: &Path) -> io::Result<Arc<dyn ReadFile>> {
        let file = self.disk.open_read(path)?;
        let new = || Tracked::new(Source::new(path, file.clone()));
        let tracked = lock(&self.shared).track(Some(self.name(path)), new)?;
        Ok(Handle::new(file, path, &tracked, &self.shared))
    }

    fn resolve(&self, path: &Path) -> io::Result<PathBuf> {
        self.disk.resolve(path)
    }

    fn list_folder(&self, folder: &Path) -> io::Result<Vec<PathBuf>> {
        self.disk.list_folder(folder)
    }

    fn modified(&self, path: &Path) -> io::Result<Option<SystemTime>> {
        self.disk.modified(path)
    }

    fn link_target(&self, path: &Path) -> io::Result<PathBuf> {
        self.disk.link_target(path)
    }

    fn permissions(&self, path: &Path) -> io::Result<Option<Permissions>> {
        self.disk.permissions(path)
    }

    fn space(&self, path: &Path) -> io::Result<Option<Space>> {
        self.disk.space(path)
    }

    fn is_symlink(&self, path: &Path) -> io::Result<bool> {
        self.disk.is_symlink(path)
    }

    fn is_folder(&self, path: &Path) -> bool {
        self.disk.is_folder(path)
    }
}

impl Disk for CheckedDisk<'_> {
    fn open_write(&self, path: &Path) -> io::Result<Arc<dyn WriteFile>> {
        self.writable(path, self.disk.open_write(path)?)
    }

    fn create(&self, path: &Path, access: Access<'_>) -> io::Result<Arc<dyn WriteFile>> {
        self.writable(path, self.disk.create(path, access)?)
    }

    fn rename(&self, from: &Path, to: &Path, if_exists: IfExists) -> io::Result<()> {
        let (old_name, mut shared) = (self.name(from), lock(&self.shared));
        shared.confirm()?;
        let mut change = FileChange::new(to, Action::Created);
        if if_exists == IfExists::Replace {
            change.action = Action::Replaced;
            change.split_links = self.disk.open_read(to)?.link_count()?.saturating_sub(1);
            if let Some(replaced) = shared.named(&self.name(to)) {
                // As the user spelled it.
                change.path = replaced.hashes.file().path().to_owned();
            }
        }
        self.disk.rename(from, to, if_exists)?;
        if let Some(file) = shared.named(&old_name) {
            file.is_temporary.store(false, Relaxed);
            change.lost_attributes.clone_from(&file.lost_attributes);
        }
        let new_name = self.name(to);
        shared.rename(&new_name, None);
        shared.rename(&old_name, Some(&new_name));
        shared.note(change);
        Ok(())
    }

    fn remove(&self, path: &Path) -> io::Result<()> {
        let (name, mut shared) = (self.name(path), lock(&self.shared));
        if !is_temporary(path) {
            shared.confirm()?;
        }
        self.disk.remove(path)?;
        shared.rename(&name, None);
        if !is_temporary(path) {
            shared.note(FileChange::new(path, Action::Removed));
        }
        Ok(())
    }

    fn link(&self, from: &Path, to: &Path) -> io::Result<()> {
        self.disk.link(from, to)?;
        lock(&self.shared).note(FileChange::new(to, Action::Created));
        Ok(())
    }

    fn sync_folder(&self, folder: &Path) -> io::Result<()> {
        self.disk.sync_folder(folder)
    }

    fn create_folder(&self, folder: &Path, access: Access<'_>) -> io::Result<()> {
        self.confirm()?;
        self.disk.create_folder(folder, access)?;
        lock(&self.shared).note(FileChange::new(folder, Action::Created));
        Ok(())
    }

    fn remove_folder(&self, folder: &Path) -> io::Result<()> {
        self.confirm()?;
        self.disk.remove_folder(folder)?;
        if !is_temporary(folder) {
            lock(&self.shared).note(FileChange::new(folder, Action::Removed));
        }
        Ok(())
    }
}

/// What [`CheckedDisk::share`] gives: its reads are checked together with that disk's own.
#[derive(Clone)]
struct SharedReads {
    disk: Arc<dyn ReadDisk>,
    shared: Weak<Mutex<Shared>>,
}

impl ReadDisk for SharedReads {
    fn open_read(&self, path: &Path) -> io::Result<Arc<dyn ReadFile>> {
        let file = self.disk.open_read(path)?;
        let Some(shared) = self.shared.upgrade() else { return Ok(file) };
        let tracked = lock(&shared).track(Some(name_of(&*self.disk, path)), || {
            let on_demand = Arc::new(OnDemandFile::new(self.disk.clone(), path, &file));
            let tracked = Tracked::new(Source::new(path, on_demand.clone()))?;
            Ok(Tracked { on_demand: Some(on_demand), ..tracked })
        })?;
        let file = tracked.on_demand.as_ref().map_or(file.clone(), |it| it.keep_open(file));
        Ok(Handle::new(file, path, &tracked, &shared))
    }

    fn resolve(&self, path: &Path) -> io::Result<PathBuf> {
        self.disk.resolve(path)
    }

    fn list_folder(&self, folder: &Path) -> io::Result<Vec<PathBuf>> {
        self.disk.list_folder(folder)
    }

    fn link_target(&self, path: &Path) -> io::Result<PathBuf> {
        self.disk.link_target(path)
    }

    fn permissions(&self, path: &Path) -> io::Result<Option<Permissions>> {
        self.disk.permissions(path)
    }

    fn space(&self, path: &Path) -> io::Result<Option<Space>> {
        self.disk.space(path)
    }

    fn is_symlink(&self, path: &Path) -> io::Result<bool> {
        self.disk.is_symlink(path)
    }

    fn is_folder(&self, path: &Path) -> bool {
        self.disk.is_folder(path)
    }

    fn modified(&self, path: &Path) -> io::Result<Option<SystemTime>> {
        self.disk.modified(path)
    }

    fn processes_named(&self, names: &[&str]) -> io::Result<Vec<Process>> {
        self.disk.processes_named(names)
    }

    fn share(&self) -> Option<Arc<dyn ReadDisk>> {
        Some(Arc::new(self.clone()))
    }

    fn share_unchecked(&self) -> Option<Arc<dyn ReadDisk>> {
        self.disk.share_unchecked()
    }
}

struct Handle<F: ?Sized> {
    file: Arc<F>,
    path: PathBuf,
    tracked: Weak<Tracked>,
    shared: Weak<Mutex<Shared>>,
}

impl<F: ?Sized> Handle<F> {
    fn new(file: Arc<F>, path: &Path, of: &Arc<Tracked>, shared: &Arc<Mutex<Shared>>) -> Arc<Self> {
        let (tracked, shared) = (Arc::downgrade(of), Arc::downgrade(shared));
        Arc::new(Self { file, path: path.to_owned(), tracked, shared })
    }
}

impl<F: ReadFile + ?Sized> ReadFile for Handle<F> {
    fn read_at(&self, buffer: &mut [u8], offset: u64) -> io::Result<usize> {
        match self.tracked.upgrade() {
            Some(tracked) => tracked.hashes.read_at(buffer, offset),
            None => self.file.read_at(buffer, offset),
        }
    }

    fn size(&self) -> io::Result<u64> {
        self.tracked.upgrade().map_or_else(|| self.file.size(), |it| Ok(it.hashes.size()?))
    }

    fn is_locked(&self) -> io::Result<bool> {
        self.file.is_locked()
    }

    fn is_read_locked(&self, offset: u64) -> io::Result<bool> {
        self.file.is_read_locked(offset)
    }

    fn try_lock_shared(&self, bytes: Range<u64>) -> io::Result<bool> {
        self.file.try_lock_shared(bytes)
    }

    fn link_count(&self) -> io::Result<u64> {
        self.file.link_count()
    }

    fn next_data(&self, offset: u64) -> u64 {
        self.file.next_data(offset)
    }
}

impl Handle<dyn WriteFile> {
    fn begin_change(&self) -> Result<Option<Arc<Tracked>>> {
        let tracked = self.tracked.upgrade();
        if tracked.as_ref().is_some_and(|it| !it.is_temporary.load(Relaxed))
            && let Some(shared) = self.shared.upgrade()
        {
            let mut shared = lock(&shared);
            shared.confirm()?;
            // A file that was created here is listed already, under its final name.
            if !is_temporary(&self.path) {
                shared.note(FileChange::new(&self.path, Action::Written));
            }
        }
        Ok(tracked)
    }
}

impl WriteFile for Handle<dyn WriteFile> {
    fn write_at(&self, bytes: &[u8], offset: u64) -> io::Result<usize> {
        let tracked = self.begin_change()?;
        let written = self.file.write_at(bytes, offset)?;
        tracked.inspect(|it| it.hashes.note_write(offset..offset + written as u64));
        Ok(written)
    }

    fn set_size(&self, size: u64) -> io::Result<()> {
        let tracked = self.begin_change()?;
        self.file.set_size(size)?;
        tracked.inspect(|it| it.hashes.note_size(size));
        Ok(())
    }

    fn sync(&self) -> io::Result<()> {
        self.file.sync()
    }

    fn forget_cached(&self) {
        self.file.forget_cached();
    }

    fn try_lock(&self) -> io::Result<bool> {
        self.file.try_lock()
    }

    fn random_bytes(&self) -> [u8; 16] {
        self.file.random_bytes()
    }
}
