//! Opens the log of a command that only reads.

use std::io::{self, Read};
use std::path::{Path, PathBuf};
use std::sync::Arc;

use super::args::LsnArg;
use crate::disk::{ReadDisk, ReadFile, RealDisk, platform, scratch_file};
use crate::error::{Error, ErrorKind, Result};
use crate::logs::{Located, Log, OpenOptions, Request};
use crate::record::Lsn;
use crate::{engines, escape};

/// A log that has been found, but not yet opened.
pub struct Input {
    path: PathBuf,
    disk: Box<dyn ReadDisk>,
    located: Located,
}

impl Input {
    /// Finds the log at `path`, or on standard input if `path` is `-`.
    pub fn locate(path: &Path, options: &OpenOptions) -> Result<Self> {
        let disk = disk(path)?;
        let located =
            engines::locate(&*disk, path, options).map_err(|it| point_to_log(path, it))?;
        if is_stream(path) && located.data.as_deref() == Some(path) {
            let message = "this is a database, and a pipe does not show the log beside it";
            let advice = "Name the database's file, or pipe its log.";
            return Err(Error::new(ErrorKind::Usage, message, advice).in_file(path));
        }
        Ok(Self { path: path.to_owned(), disk, located })
    }

    /// The LSN given to `flag`, read in the log's own notation.
    pub fn lsn(&self, flag: &str, given: &Option<LsnArg>) -> Result<Option<Lsn>> {
        given.as_ref().map(|given| given.read(flag, self.located.driver.lsn_notation)).transpose()
    }

    /// The disk on which the log can be opened again, even if it came through a pipe.
    pub fn disk(&self) -> &dyn ReadDisk {
        &*self.disk
    }

    pub fn explain(&self, request: Request, refusal: Error) -> Error {
        self.located.explain(&*self.disk, request, refusal)
    }

    pub fn open(&self, options: &OpenOptions) -> Result<Arc<dyn Log>> {
        self.located.open(&*self.disk, options).map_err(|error| point_to_log(&self.path, error))
    }
}

pub fn open(path: &Path, options: &OpenOptions) -> Result<Arc<dyn Log>> {
    Input::locate(path, options)?.open(options)
}

/// Names the log that lies beside `path`, if `path` is none: it is likely to be its data file.
fn point_to_log(path: &Path, error: Error) -> Error {
    let beside = path.with_extension("wlog");
    if error.kind() != ErrorKind::NotALog || beside == path || !beside.is_file() {
        return error;
    }
    error.adding_advice(format!("Beside it lies {}.", escape::shell_word(&beside)))
}

/// Whether `path` is standard input or a pipe, and so can be read only once.
pub fn is_stream(path: &Path) -> bool {
    path == "-" || platform::is_pipe(path)
}

/// A disk on which `path` can be read anywhere. A stream is read to its end first.
pub fn disk(path: &Path) -> Result<Box<dyn ReadDisk>> {
    if !is_stream(path) {
        return Ok(Box::new(RealDisk));
    }
    let failed = |cause| Error::io("read", path, cause);
    let mut stream: Box<dyn Read> = match path == "-" {
        true => Box::new(io::stdin()),
        false => Box::new(std::fs::File::open(path).map_err(failed)?),
    };
    let (copy, mut buffer, mut size) = (scratch_file(), vec![0; 256 << 10], 0);
    loop {
        match stream.read(&mut buffer) {
            Ok(0) => break,
            Ok(read) => {
                copy.write_all(&buffer[..read], size)?;
                size += read as u64;
            }
            Err(cause) if cause.kind() == io::ErrorKind::Interrupted => {}
            Err(cause) => return Err(failed(cause)),
        }
    }
    if size == 0 {
        let advice = "Check the command that feeds it, or name the log's file.";
        return Err(
            Error::new(ErrorKind::NotALog, "the input is empty (0 bytes)", advice).in_file(path)
        );
    }
    Ok(Box::new(Substituted { path: path.to_owned(), content: copy.content() }))
}

/// The real disk, with other content for one file.
#[derive(Clone)]
struct Substituted {
    path: PathBuf,
    content: Arc<dyn ReadFile>,
}

impl ReadDisk for Substituted {
    fn share(&self) -> Option<Arc<dyn ReadDisk>> {
        Some(Arc::new(self.clone()))
    }

    fn open_read(&self, path: &Path) -> io::Result<Arc<dyn ReadFile>> {
        if path == self.path { Ok(self.content.clone()) } else { RealDisk.open_read(path) }
    }
}
