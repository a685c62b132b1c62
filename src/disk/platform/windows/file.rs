//! An open file, and its locks.
//!
//! Here a lock on bytes also stops reads and writes through every other handle, walmend's own
//! included, and cannot be seen without being taken. So a writer keeps others out by how it opens
//! the file, and a probe asks whether anyone has the file open for writing.

use std::fs::{File, OpenOptions};
use std::io;
use std::ops::Range;
use std::os::windows::fs::{FileExt, MetadataExt, OpenOptionsExt};
use std::path::{Path, PathBuf};
use std::time::Duration;

use windows_sys::Win32::Foundation::{
    ERROR_LOCK_VIOLATION, ERROR_SHARING_VIOLATION, GENERIC_READ, GENERIC_WRITE,
};
use windows_sys::Win32::Storage::FileSystem::{
    DELETE, FILE_ATTRIBUTE_SPARSE_FILE, FILE_SHARE_DELETE, FILE_SHARE_READ,
};

use super::calls::{self, Lock};
use super::{attributes, flush, has_code, is_pipe};
use crate::disk::handle::in_use;
use crate::disk::platform::zeros::skip_zero_block;
use crate::disk::{Access, ReadFile, WHOLE_FILE, WriteFile};

/// SQLite never lets others delete a file that it has open. So with `DELETE`, either open fails
/// while the other lasts, even if SQLite only reads.
pub const WRITER_ACCESS: u32 = GENERIC_READ | GENERIC_WRITE | DELETE;
const SHARE_WITH_READERS: u32 = FILE_SHARE_READ | FILE_SHARE_DELETE;

/// A byte that no file has. Every lock includes it, so that walmend's readers keep its writers out.
const FAR_BYTE: Range<u64> = WHOLE_FILE.end - 1..WHOLE_FILE.end;

pub struct RealFile {
    file: File,
    path: PathBuf,
    is_writer: bool,
    is_sparse: bool,
    lost_attributes: Vec<String>,
}

/// Repeats `call` for a moment while it fails with `code`: virus scanners hold files briefly.
pub fn wait_out<T>(code: u32, mut call: impl FnMut() -> io::Result<T>) -> io::Result<T> {
    for _ in 0..20 {
        match call() {
            Err(cause) if has_code(&cause, code) => std::thread::sleep(Duration::from_millis(25)),
            done => return done,
        }
    }
    call()
}

impl RealFile {
    pub fn open_read(path: &Path) -> io::Result<Self> {
        Self::open(path, OpenOptions::new().read(true))
    }

    pub fn open_write(path: &Path) -> io::Result<Self> {
        let mut options = OpenOptions::new();
        options.access_mode(WRITER_ACCESS).share_mode(SHARE_WITH_READERS);
        Ok(Self { is_writer: true, ..Self::open(path, &options)? })
    }

    pub fn create(path: &Path, access: Access<'_>) -> io::Result<Self> {
        let lost_attributes = attributes::create_empty(path, access)?;
        Ok(Self { lost_attributes, ..Self::open_write(path)? })
    }

    fn open(path: &Path, options: &OpenOptions) -> io::Result<Self> {
        let refuse = |what| Err(io::Error::new(io::ErrorKind::InvalidInput, what));
        if is_pipe(path) {
            return refuse("it is a pipe");
        }
        let file = match wait_out(ERROR_SHARING_VIOLATION, || options.open(path)) {
            Err(_) if path.is_dir() => return Err(io::ErrorKind::IsADirectory.into()),
            Err(cause) if has_code(&cause, ERROR_SHARING_VIOLATION) => {
                return Err(in_use(path).into());
            }
            opened => opened?,
        };
        if !winapi_util::file::typ(&file)?.is_disk() {
            return refuse("it is not an ordinary file");
        }
        let is_sparse = file.metadata()?.file_attributes() & FILE_ATTRIBUTE_SPARSE_FILE != 0;
        Ok(Self {
            file,
            path: path.to_owned(),
            is_writer: false,
            is_sparse,
            lost_attributes: Vec::new(),
        })
    }

    /// A compaction may have replaced the file since it was opened; its lock then guards nothing.
    fn has_its_name(&self) -> io::Result<bool> {
        let identity = |file: &File| {
            winapi_util::file::information(file)
                .map(|it| (it.volume_serial_number(), it.file_index()))
        };
        Ok(identity(&self.file)? == identity(&OpenOptions::new().access_mode(0).open(&self.path)?)?)
    }
}

impl ReadFile for RealFile {
    fn read_at(&self, buffer: &mut [u8], offset: u64) -> io::Result<usize> {
        match wait_out(ERROR_LOCK_VIOLATION, || self.file.seek_read(buffer, offset)) {
            Err(cause) if has_code(&cause, ERROR_LOCK_VIOLATION) => Err(in_use(&self.path).into()),
            read => read,
        }
    }

    fn size(&self) -> io::Result<u64> {
        Ok(self.file.metadata()?.len())
    }

    fn is_locked(&self) -> io::Result<bool> {
        if self.is_writer {
            return Ok(false);
        }
        match OpenOptions::new().read(true).share_mode(SHARE_WITH_READERS).open(&self.path) {
            Err(cause) if has_code(&cause, ERROR_SHARING_VIOLATION) => Ok(true),
            Err(cause) if cause.kind() == io::ErrorKind::NotFound => Ok(false),
            opened => opened.map(|_| false),
        }
    }

    /// To take the byte even for an instant could make SQLite trust a stale `-shm` file. So any
    /// writer of the file counts as a reader of it, unless a write lock makes it unreadable.
    fn is_read_locked(&self, offset: u64) -> io::Result<bool> {
        match self.file.seek_read(&mut [0], offset) {
            Err(cause) if has_code(&cause, ERROR_LOCK_VIOLATION) => Ok(false),
            read => read.and_then(|_| self.is_locked()),
        }
    }

    fn try_lock_shared(&self, bytes: Range<u64>) -> io::Result<bool> {
        // A lock over the content would make a running program's writes fail.
        if bytes.start == 0 && self.is_locked()? {
            return Ok(false);
        }
        Ok(calls::try_lock(&self.file, Lock::Shared, FAR_BYTE)?
            && calls::try_lock(&self.file, Lock::Shared, bytes)?
            && self.has_its_name()?)
    }

    fn link_count(&self) -> io::Result<u64> {
        Ok(winapi_util::file::information(&self.file)?.number_of_links())
    }

    fn next_data(&self, offset: u64) -> u64 {
        if self.is_sparse { skip_zero_block(self, offset) } else { offset }
    }
}

impl WriteFile for RealFile {
    fn write_at(&self, bytes: &[u8], offset: u64) -> io::Result<usize> {
        self.file.seek_write(bytes, offset)
    }

    fn set_size(&self, size: u64) -> io::Result<()> {
        self.file.set_len(size)
    }

    fn sync(&self) -> io::Result<()> {
        flush(&self.file, &self.path)
    }

    fn try_lock(&self) -> io::Result<bool> {
        Ok(calls::try_lock(&self.file, Lock::Exclusive, FAR_BYTE)? && self.has_its_name()?)
    }

    fn lost_attributes(&self) -> Vec<String> {
        self.lost_attributes.clone()
    }
}
