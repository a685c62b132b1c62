//! Tells formats apart by content, and opens the right reader.

use std::path::{Path, PathBuf};
use std::sync::Arc;

use super::{Format, Log, LogInfo, Watch, Watched, native, sqlite, text};
use crate::disk::{ReadDisk, Source};
use crate::error::{Error, ErrorKind, Result};
use crate::escape;
use crate::record::{Lsn, Method};

/// Which of a text update's two values comes first.
#[derive(Debug, Clone, Copy, PartialEq, Eq, Default)]
#[non_exhaustive]
pub enum ValueOrder {
    /// `<T, A, old, new>`, as in most books.
    #[default]
    OldNew,
    /// `<T, A, new, old>`.
    NewOld,
}

/// What a reader is told beyond the log's path.
#[derive(Debug, Clone, Default)]
pub struct OpenOptions {
    /// The method of a text log. A log that states another is refused.
    pub method: Option<Method>,
    /// The order of a text log's values, if the user gave one.
    pub value_order: Option<ValueOrder>,
    /// A text log's data file at the crash, as `A=16,B=8`, in place of its `# disk:` line.
    pub disk_values: Option<String>,
    /// The data file, in place of the one that the log names.
    pub data: Option<PathBuf>,
    /// Read the log as it would be with all damage mended that can be without loss.
    pub salvage: bool,
    /// Leave out the walk over the whole result, and say so.
    pub no_check: bool,
    /// Only the records up to this one will count, for a format whose implied records depend on that.
    pub until: Option<Lsn>,
    /// The caller holds the locks, so they are no sign of another process.
    pub locked: bool,
    pub watch: Option<Arc<Watch>>,
}

/// The files of a log, found without reading it through, so that they can be locked first.
#[derive(Debug, Clone, PartialEq, Eq)]
pub struct Located {
    pub format: Format,
    pub log: PathBuf,
    /// The data file, if the user gave one or it follows from the log's name.
    pub data: Option<PathBuf>,
    /// Further existing files that must not be in use, and that closing the log may edit.
    pub companions: Vec<PathBuf>,
}

/// Works out what `path` is, and which files belong with it.
pub fn locate(disk: &dyn ReadDisk, path: &Path, options: &OpenOptions) -> Result<Located> {
    let source = Source::open(disk, path)?;
    let alone = |format| Located {
        format,
        log: path.to_owned(),
        data: options.data.clone(),
        companions: Vec::new(),
    };
    if native::has_magic(&source)? {
        return Ok(alone(Format::Native));
    }
    if let Some(located) = sqlite::locate(disk, &source, options)? {
        return Ok(located);
    }
    if native::has_spare_header(&source)? {
        return Ok(alone(Format::Native));
    }
    if let Some(data) = &options.data
        && let Some(given) = Source::open_if_present(disk, data)?
        && native::has_magic(&given)?
    {
        let (log, data) = (escape::shell_word(data), escape::shell_word(path));
        let message = format!("the log and its data file seem to be swapped: {log} is the log");
        let advice = format!("Name them the other way round: {log} --data {data}");
        return Err(Error::new(ErrorKind::NotALog, message, advice));
    }
    if source.size()? == 0 {
        return Err(Error::new(
            ErrorKind::NotALog,
            "the file is empty (0 bytes), so it holds no records to recover from",
            "If it is a copy, copy the original again. If it is the original, restore the log and its data file from a backup.",
        )
        .in_file(path));
    }
    Ok(alone(Format::Text))
}

/// Opens the log at `path`, or the one that belongs to the SQLite database there.
pub fn open(disk: &dyn ReadDisk, path: &Path, options: &OpenOptions) -> Result<Arc<dyn Log>> {
    locate(disk, path, options)?.open(disk, options)
}

/// The data file that an open log names, whichever one it was given.
pub fn own_data_path(disk: &dyn ReadDisk, log: &LogInfo) -> Result<Option<PathBuf>> {
    // A log that came through a pipe has no place, and so no data file of its own.
    if !matches!(Source::open_if_present(disk, &log.path), Ok(Some(_))) {
        return Ok(None);
    }
    let options = OpenOptions { locked: true, ..OpenOptions::default() };
    Ok(match locate(disk, &log.path, &options)? {
        native @ Located { format: Format::Native, .. } => {
            native.open(disk, &options)?.info().data_path.clone()
        }
        other => other.data,
    })
}

impl Located {
    pub fn open(&self, disk: &dyn ReadDisk, options: &OpenOptions) -> Result<Arc<dyn Log>> {
        if self.format != Format::Text
            && (options.value_order.is_some() || options.disk_values.is_some())
        {
            let message = "this is not a text log, so --values and --disk do not apply";
            let advice = "Leave them out. To name another data file, use --data.";
            return Err(Error::new(ErrorKind::Usage, message, advice).in_file(&self.log));
        }
        let log: Arc<dyn Log> = match self.format {
            Format::Native => Arc::new(native::NativeLog::open(disk, &self.log, options)?),
            Format::Text => text::open(disk, &self.log, options)?,
            Format::SqliteWal | Format::SqliteJournal => sqlite::open(disk, self, options)?,
        };
        if let Some(given) = options.method.filter(|&given| given != log.info().method) {
            let message = format!("the log's method is {}, not {given}", log.info().method);
            return Err(
                Error::new(ErrorKind::Usage, message, "Leave out --method.").in_file(&self.log)
            );
        }
        Ok(Watched::wrap(log, options.watch.clone()))
    }
}
