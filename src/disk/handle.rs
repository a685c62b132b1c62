//! Open files that know their name and finish short reads and writes.

use std::io;
use std::ops::{Deref, Range};
use std::path::{Path, PathBuf};
use std::sync::Arc;

use super::{Disk, LockHolder, ReadDisk, ReadFile, WriteFile};
use crate::error::{Error, ErrorKind, Result};
use crate::escape;

/// A file open for reading. Clones share the handle.
#[derive(Clone)]
pub struct Source {
    path: PathBuf,
    file: Arc<dyn ReadFile>,
}

impl Source {
    pub fn new(path: impl Into<PathBuf>, file: Arc<dyn ReadFile>) -> Self {
        Self { path: path.into(), file }
    }

    pub fn open(disk: &dyn ReadDisk, path: &Path) -> Result<Self> {
        let file = disk.open_read(path).map_err(|cause| Error::io("open", path, cause))?;
        Ok(Self::new(path, file))
    }

    pub fn open_if_present(disk: &dyn ReadDisk, path: &Path) -> Result<Option<Self>> {
        match Self::open(disk, path) {
            Err(error) if error.is_io(io::ErrorKind::NotFound) => Ok(None),
            opened => opened.map(Some),
        }
    }

    pub fn path(&self) -> &Path {
        &self.path
    }

    pub fn file(&self) -> &dyn ReadFile {
        &*self.file
    }

    pub fn size(&self) -> Result<u64> {
        self.file.size().map_err(|cause| self.failed("measure", cause))
    }

    /// The handle, for reading under another name.
    pub fn content(&self) -> Arc<dyn ReadFile> {
        self.file.clone()
    }

    /// Whether another process is using the file.
    pub fn is_locked(&self) -> Result<bool> {
        self.file.is_locked().map_err(|cause| self.failed("probe the lock on", cause))
    }

    pub fn is_read_locked(&self, offset: u64) -> Result<bool> {
        self.file.is_read_locked(offset).map_err(|cause| self.failed("probe the lock on", cause))
    }

    pub fn lock_holder(&self, offset: u64) -> Result<Option<LockHolder>> {
        self.file.lock_holder(offset).map_err(|cause| self.failed("probe the lock on", cause))
    }

    /// Takes a read lock on `bytes`, which lasts as long as any clone; `false` if a writer has them.
    pub fn try_lock_shared(&self, bytes: Range<u64>) -> Result<bool> {
        self.file.try_lock_shared(bytes).map_err(|cause| self.failed("lock", cause))
    }

    /// Opens an existing file and keeps writers off `bytes`, or refuses because it is in use.
    pub fn open_shared(disk: &dyn ReadDisk, path: &Path, bytes: Range<u64>) -> Result<Self> {
        let file = Self::open(disk, path)?;
        let locked = file.try_lock_shared(bytes)?;
        // An engine may write its log while it holds only a read lock on the data file.
        if locked && !file.is_locked()? { Ok(file) } else { Err(file.in_use()) }
    }

    /// Fills `buffer` from `offset`, stopping early only at the end of the file.
    pub fn read_up_to(&self, buffer: &mut [u8], offset: u64) -> Result<usize> {
        let mut filled = 0;
        while filled < buffer.len() {
            match self.file.read_at(&mut buffer[filled..], offset + filled as u64) {
                Ok(0) => break,
                Ok(read) => filled += read,
                Err(cause) if cause.kind() == io::ErrorKind::Interrupted => {}
                Err(cause) => return Err(self.failed("read", cause)),
            }
        }
        Ok(filled)
    }

    /// Fills `buffer` from `offset`; bytes past the end of the file read as zeros.
    pub fn read_padded(&self, buffer: &mut [u8], offset: u64) -> Result<()> {
        let filled = self.read_up_to(buffer, offset)?;
        buffer[filled..].fill(0);
        Ok(())
    }

    pub fn read_exact(&self, buffer: &mut [u8], offset: u64) -> Result<()> {
        if self.read_up_to(buffer, offset)? == buffer.len() {
            return Ok(());
        }
        Err(self.failed("read", io::ErrorKind::UnexpectedEof.into()).with_advice(
            "The file shrank while it was read. Copy it and the files beside it before you stop the program that writes it, and try again on the copies.",
        ))
    }

    /// At most `len` bytes from `offset`. The caller bounds `len`.
    pub fn read_vec(&self, offset: u64, len: usize) -> Result<Vec<u8>> {
        let mut bytes = vec![0; len];
        let filled = self.read_up_to(&mut bytes, offset)?;
        bytes.truncate(filled);
        Ok(bytes)
    }

    /// Reads `range` in bounded pieces, giving each with its offset.
    pub fn for_each_piece(
        &self,
        range: Range<u64>,
        mut visit: impl FnMut(u64, &[u8]) -> Result<()>,
    ) -> Result<()> {
        const PIECE: u64 = 1 << 20;
        let mut buffer = vec![0; PIECE.min(range.end.saturating_sub(range.start)) as usize];
        for offset in range.clone().step_by(PIECE as usize) {
            let piece = &mut buffer[..PIECE.min(range.end - offset) as usize];
            self.read_exact(piece, offset)?;
            visit(offset, piece)?;
        }
        Ok(())
    }

    pub fn has_same_content(&self, other: &Self) -> Result<bool> {
        let mut is_same = self.size()? == other.size()?;
        if is_same {
            other.for_each_piece(0..other.size()?, |offset, bytes| {
                is_same = is_same && self.read_vec(offset, bytes.len())? == bytes;
                Ok(())
            })?;
        }
        Ok(is_same)
    }

    /// The parts of the file that are not sparse holes, each at most `block` long and aligned to it.
    pub fn data_blocks(&self, block: u64) -> Result<impl Iterator<Item = Range<u64>> + '_> {
        let size = self.size()?;
        let mut next = 0;
        Ok(std::iter::from_fn(move || {
            let data = self.file.next_data(next);
            let start = data / block * block;
            next = start.saturating_add(block);
            (data < size).then_some(start..next.min(size))
        }))
    }

    /// The refusal for a file that another process holds.
    pub fn in_use(&self) -> Error {
        in_use(&self.path)
    }

    fn failed(&self, action: &str, cause: io::Error) -> Error {
        Error::io(action, &self.path, cause)
    }
}

pub(super) fn in_use(path: &Path) -> Error {
    Error::refusal(
        ErrorKind::Locked,
        format!("{} is locked: another process is using it", escape::path(path)),
        "Copy the data file and all its log files before you stop that process: on its way out it may delete the log. Then run the same command again, or on the copies.",
    )
}

/// A file open for writing, and locked against other processes. Clones share the handle and lock.
#[derive(Clone)]
pub struct LockedFile {
    source: Source,
    file: Arc<dyn WriteFile>,
}

impl LockedFile {
    pub fn new(path: impl Into<PathBuf>, file: Arc<dyn WriteFile>) -> Self {
        Self { source: Source::new(path, file.clone()), file }
    }

    /// Opens and locks an existing file, or refuses because it is in use.
    pub fn open_locked(disk: &dyn Disk, path: &Path) -> Result<Self> {
        let file = disk.open_write(path).map_err(|cause| Error::io("write to", path, cause))?;
        Self::new(path, file).lock()
    }

    pub(super) fn lock(self) -> Result<Self> {
        let locked = self.file.try_lock().map_err(|cause| self.failed("lock", cause))?;
        if locked { Ok(self) } else { Err(self.in_use()) }
    }

    pub(super) fn renamed(self, path: &Path) -> Self {
        Self::new(path, self.file)
    }

    pub fn write_all(&self, mut bytes: &[u8], mut offset: u64) -> Result<()> {
        while !bytes.is_empty() {
            match self.file.write_at(bytes, offset) {
                Ok(0) => return Err(self.failed("write to", io::ErrorKind::WriteZero.into())),
                Ok(written) => {
                    bytes = &bytes[written..];
                    offset += written as u64;
                }
                Err(cause) if cause.kind() == io::ErrorKind::Interrupted => {}
                Err(cause) => return Err(self.failed("write to", cause)),
            }
        }
        Ok(())
    }

    pub fn set_size(&self, size: u64) -> Result<()> {
        self.file.set_size(size).map_err(|cause| self.failed("resize", cause))
    }

    /// Never retried: after a failure the kernel may have dropped the bytes and call them clean.
    /// They must not read back either, or the next process would take them for durable.
    pub fn sync(&self) -> Result<()> {
        self.file.sync().map_err(|cause| {
            self.file.forget_cached();
            self.failed("sync", cause)
        })
    }

    /// Makes the next reads of a synced file come from the disk.
    pub fn forget_cached(&self) {
        self.file.forget_cached();
    }

    pub fn random_bytes(&self) -> [u8; 16] {
        self.file.random_bytes()
    }

    /// Makes the file's name durable, in the folder that really holds it.
    pub fn sync_name(&self, disk: &dyn Disk) -> Result<()> {
        let real = disk.resolve(self.path()).map_err(|cause| self.failed("open", cause))?;
        disk.sync_name(&real)
    }

    /// Writes `bytes` where the file has none yet. A block of zeros stays a hole if `is_hole` says so.
    pub fn write_sparse(
        &self,
        bytes: &[u8],
        offset: u64,
        mut is_hole: impl FnMut(Range<u64>) -> bool,
    ) -> Result<()> {
        const BLOCK: usize = 4096;
        let mut unwritten = 0;
        let first = (offset.next_multiple_of(BLOCK as u64) - offset) as usize;
        for start in (first..bytes.len()).step_by(BLOCK) {
            let end = bytes.len().min(start + BLOCK);
            if bytes[start..end].iter().all(|&byte| byte == 0)
                && is_hole(offset + start as u64..offset + end as u64)
            {
                self.write_all(&bytes[unwritten..start], offset + unwritten as u64)?;
                unwritten = end;
            }
        }
        self.write_all(&bytes[unwritten..], offset + unwritten as u64)
    }

    /// Fills this empty file with the content of `source`, keeping sparse holes.
    pub fn copy_from(&self, source: &Source) -> Result<()> {
        let is_hole = |block: Range<u64>| source.file.next_data(block.start) >= block.end;
        for block in source.data_blocks(1 << 20)? {
            source.for_each_piece(block, |at, bytes| self.write_sparse(bytes, at, is_hole))?;
        }
        self.set_size(source.size()?)
    }
}

impl Deref for LockedFile {
    type Target = Source;

    fn deref(&self) -> &Source {
        &self.source
    }
}
