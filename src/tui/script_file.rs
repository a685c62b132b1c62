//! Writes an undo script to a new file. It is the only thing that the browser writes.

use std::io::{self, BufWriter, Write};
use std::path::{Path, PathBuf};

use crate::disk::{Access, Disk, LockedFile, NewFile};
use crate::error::{Error, ErrorKind, Result};
use crate::logs::Log;
use crate::rows::Script;

/// Refuses a name that a database could take for one of its own files, such as `shop.db-wal`.
pub fn check_name(log: &dyn Log, path: &Path) -> Result<()> {
    let info = log.info();
    let mut own = info.data_path.iter().chain(&info.related_paths).chain([&info.path]);
    let message = match path.extension() {
        _ if own.any(|it| it.file_name() == path.file_name()) => "the database uses this name",
        Some(extension) if extension.eq_ignore_ascii_case("sql") => return Ok(()),
        _ => "a script's name must end in .sql, so that no database takes it for a file of its own",
    };
    Err(Error::new(ErrorKind::Refused, message, "Choose another name.").in_file(path))
}

/// The file appears whole or not at all. It holds the user's rows, so it is no more readable than the
/// files that they came from.
pub fn write(disk: &dyn Disk, log: &dyn Log, script: &Script, path: &Path) -> Result<()> {
    let info = log.info();
    let sources = [log.path_of(info.last_lsn), &info.path].into_iter();
    let sources = Vec::from_iter(info.data_path.iter().map(PathBuf::as_path).chain(sources));
    let fill = |file: &LockedFile| {
        let mut out = BufWriter::with_capacity(256 << 10, Appender { file, length: 0 });
        script.write_to(&mut out)?;
        out.flush().map_err(|cause| Error::io("write", path, cause))
    };
    NewFile::create(disk, path, Access { like: None, sources: &sources }, fill).map(drop)
}

struct Appender<'a> {
    file: &'a LockedFile,
    length: u64,
}

impl Write for Appender<'_> {
    fn write(&mut self, bytes: &[u8]) -> io::Result<usize> {
        self.file.write_all(bytes, self.length).map_err(io::Error::other)?;
        self.length += bytes.len() as u64;
        Ok(bytes.len())
    }

    fn flush(&mut self) -> io::Result<()> {
        Ok(())
    }
}
