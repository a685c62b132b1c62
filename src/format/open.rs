//! Recognises a log's format, and opens it.

use std::path::{Path, PathBuf};
use std::sync::Arc;

use super::{Input, Located, Log, OpenOptions, PROBES, native, with_progress};
use crate::disk::{ReadDisk, SnapshotDisk, Source};
use crate::error::{Error, ErrorKind, Result};

/// Works out what `path` is, and which files belong with it.
pub fn locate(disk: &dyn ReadDisk, path: &Path, options: &OpenOptions) -> Result<Located> {
    let input = match disk.is_folder(path) {
        true => Input::Folder(path),
        false => Input::File(Source::open(disk, path)?),
    };
    for probe in options.extra_probe.iter().chain(&PROBES) {
        if let Some(located) = probe(disk, &input, options)? {
            return Ok(located);
        }
    }
    native::refuse_swapped(disk, path, options)?;
    let (message, advice) = match input {
        Input::Folder(_) => (
            "this is a directory, and holds no log that walmend reads",
            "Name a file inside it. Only PostgreSQL's data directories and WAL archives are read as folders.",
        ),
        Input::File(file) if file.size()? == 0 => (
            "the file is empty (0 bytes), so it holds no records to recover from",
            "If it is a copy, copy the original again. If it is the original, restore the log and its data file from a backup.",
        ),
        Input::File(_) => (
            "this is not a log: it is a binary file of no kind that walmend reads",
            "Name a native log, a text log, a SQLite database, WAL or journal, or PostgreSQL's WAL. If this is the data file, name its log instead.",
        ),
    };
    Err(Error::new(ErrorKind::NotALog, message, advice).in_file(path))
}

/// Opens the log at `path`, or the one that belongs to the database there.
pub fn open(disk: &dyn ReadDisk, path: &Path, options: &OpenOptions) -> Result<Arc<dyn Log>> {
    locate(disk, path, options)?.open(disk, options)
}

/// The data file that the log at `path` names, whichever one it was given.
pub fn own_data_path(disk: &dyn ReadDisk, path: &Path) -> Result<Option<PathBuf>> {
    // A log that came through a pipe has no place, and so no data file of its own.
    if !matches!(Source::open_if_present(disk, path), Ok(Some(_))) {
        return Ok(None);
    }
    let options = OpenOptions { locked: true, ..OpenOptions::default() };
    match locate(disk, path, &options)? {
        Located { data: Some(data), .. } => Ok(Some(data)),
        located => Ok(located.open(disk, &options)?.info().data_path.clone()),
    }
}

impl Located {
    pub fn open(&self, disk: &dyn ReadDisk, options: &OpenOptions) -> Result<Arc<dyn Log>> {
        let has_text_flags = options.value_order.is_some() || options.disk_values.is_some();
        if has_text_flags && !self.driver.takes_text_flags {
            let message = "this is not a text log, so --values and --disk do not apply";
            let advice = "Leave them out. To name another data file, use --data.";
            return Err(Error::new(ErrorKind::Usage, message, advice).in_file(&self.log));
        }
        if options.timeline.is_some() && !self.driver.has_timelines {
            let error =
                Error::new(ErrorKind::Usage, "this log has no timelines", "Leave out --timeline.");
            return Err(error.in_file(&self.log));
        }
        if options.snapshot
            && !options.locked
            && let Some(files) = (self.driver.take_snapshot)(disk, self)?
        {
            // A commit may have come since the files were located, and with it a log.
            let options = OpenOptions { locked: true, is_snapshot: true, ..options.clone() };
            return open(&SnapshotDisk { disk, files }, &self.log, &options);
        }
        let log = (self.driver.open)(disk, self, options)?;
        if let Some(given) = options.method.filter(|&given| given != log.info().method) {
            let message = format!("the log's method is {}, not {given}", log.info().method);
            let error = Error::new(ErrorKind::Usage, message, "Leave out --method.");
            return Err(error.in_file(&self.log));
        }
        Ok(with_progress(log, options.progress.clone()))
    }
}
