//! Opens the log of a command that only reads.

use std::io::{self, Read};
use std::os::unix::fs::FileTypeExt;
use std::path::{Path, PathBuf};
use std::sync::Arc;

use crate::disk::{ReadDisk, ReadFile, RealDisk, Source, View};
use crate::error::{Error, ErrorKind, Result};
use crate::escape;
use crate::format::text::{Lines, scratch_file};
use crate::format::{self, Format, Located, Log, OpenOptions};

/// Opens the log at `path`, or on standard input if `path` is `-`.
pub fn open(path: &Path, options: &OpenOptions) -> Result<Arc<dyn Log>> {
    let disk = disk(path)?;
    let open = |located: Located| {
        if is_stream(path) && located.data.as_deref() == Some(path) {
            let message = "this is a SQLite database, and a pipe does not show the log beside it";
            let advice = "Name the database's file, or pipe its -wal or -journal.";
            return Err(Error::new(ErrorKind::Usage, message, advice).in_file(path));
        }
        located.open(&*disk, options)
    };
    format::locate(&*disk, path, options).and_then(open).map_err(|error| point_to_log(path, error))
}

/// Names the log that lies beside `path`, if `path` is none: it is likely to be its data file.
fn point_to_log(path: &Path, error: Error) -> Error {
    let beside = path.with_extension("wlog");
    if error.kind() != ErrorKind::NotALog || beside == path || !beside.is_file() {
        return error;
    }
    let advice = format!("{} Beside it lies {}.", error.advice(), escape::shell_word(&beside));
    error.with_advice(advice)
}

/// Whether `path` is standard input or a pipe, and so can be read only once.
pub fn is_stream(path: &Path) -> bool {
    path == "-" || path.metadata().is_ok_and(|file| file.file_type().is_fifo())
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

/// Opens a log that is being written. A text log's last line counts once it has its line end.
pub fn open_growing(path: &Path, options: &OpenOptions) -> Result<Arc<dyn Log>> {
    let located = format::locate(&RealDisk, path, options)?;
    if located.format != Format::Text {
        return located.open(&RealDisk, options);
    }
    let source = Source::open(&RealDisk, path)?;
    let (size, mut lines) = (source.size()?, Lines::new(&source)?);
    let mut end = 0;
    while let Ok(Some(line)) = lines.next_line() {
        let text_end = line.offset + line.encoding.len_of(line.text) as u64;
        if (text_end + 1..=size).contains(&lines.offset()) {
            end = lines.offset();
        }
    }
    let content = Arc::new(View::default().then(&source, 0..end));
    located.open(&Substituted { path: path.to_owned(), content }, options)
}

/// The real disk, with other content for one file.
struct Substituted {
    path: PathBuf,
    content: Arc<dyn ReadFile>,
}

impl ReadDisk for Substituted {
    fn open_read(&self, path: &Path) -> io::Result<Arc<dyn ReadFile>> {
        if path == self.path { Ok(self.content.clone()) } else { RealDisk.open_read(path) }
    }
}
