//! Recognises a log's format, and opens it.

use std::io::ErrorKind::NotFound;
use std::path::{Path, PathBuf};
use std::sync::Arc;

use super::{DECOMPRESSING_PROBES, PROBES, native, sqlite};
use crate::disk::{CheckedDisk, ReadDisk, SnapshotDisk, Source};
use crate::error::{Error, ErrorKind, Result};
use crate::logs::{
    CompressedLog, Input, Located, Log, OpenOptions, Probe, Request, with_info, with_progress,
};

/// Works out what `path` is, and which files belong with it.
pub fn locate(disk: &dyn ReadDisk, path: &Path, options: &OpenOptions) -> Result<Located> {
    let input = match disk.is_folder(path) {
        true => Input::Folder(path),
        false => Input::File(Source::open(disk, path)?),
    };
    if let Input::File(file) = &input
        && let Some(compressed) = CompressedLog::of(file)?
    {
        return locate_compressed(disk, file, compressed, options);
    }
    if let Some(located) = try_probes(&PROBES, disk, &input, options)? {
        return Ok(located);
    }
    native::refuse_swapped(disk, path, options)?;
    if let Input::File(file) = &input {
        // If its first sector is unreadable, that is why no probe knew it.
        file.read_vec(0, 1)?;
        sqlite::refuse_encrypted(file)?;
    }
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

fn try_probes(
    probes: &[Probe],
    disk: &dyn ReadDisk,
    input: &Input<'_>,
    options: &OpenOptions,
) -> Result<Option<Located>> {
    let mut probes = options.extra_probe.iter().chain(probes);
    probes.find_map(|probe| probe(disk, input, options).transpose()).transpose()
}

fn locate_compressed(
    disk: &dyn ReadDisk,
    file: &Source,
    compressed: CompressedLog,
    options: &OpenOptions,
) -> Result<Located> {
    if let Some(located) =
        try_probes(&DECOMPRESSING_PROBES, disk, &Input::File(file.clone()), options)?
    {
        return Ok(located);
    }
    let start = compressed.start(file)?;
    let disk = SnapshotDisk { disk, files: vec![start.content.clone()] };
    let without_data = OpenOptions { data: None, ..options.clone() };
    match (try_probes(&PROBES, &disk, &Input::File(start.content), &without_data)?, start.fault) {
        // Its log has another name now, so the database would seem to have none.
        (Some(located), _) if located.data.as_deref() == Some(file.path()) => Err(compressed.unusable(
            ErrorKind::Usage,
            "holds a database, not its log",
            "Decompress it first, and name that file. Or name the log itself, which may be compressed. To check it against the database, decompress a copy of that and name it with --data.",
        )),
        (Some(located), _) => {
            let data = options.data.clone().or(located.data);
            Ok(Located { data, compressed: Some(compressed), ..located })
        }
        (None, Some(fault)) => Err(compressed.broken(&fault)),
        (None, None) => Err(compressed.unusable(
            ErrorKind::NotALog,
            "what it holds is not a log",
            "If it is an archive of several files, such as a .tar.gz, unpack it and name the log.",
        )),
    }
}

/// Opens the log at `path`, or the one that belongs to the database there.
pub fn open(disk: &dyn ReadDisk, path: &Path, options: &OpenOptions) -> Result<Arc<dyn Log>> {
    locate(disk, path, options)?.open(disk, options)
}

/// Keeps the server that owns the log at `path` from starting until [`CheckedDisk::release`], or
/// refuses because it is running. `near` may be its data directory, if `path` does not lead there.
pub fn keep_server_out(disk: &CheckedDisk<'_>, path: &Path, near: Option<&Path>) -> Result<()> {
    let located = match locate(disk.plain(), path, &OpenOptions::default()) {
        Ok(located) => Located { data: near.map(Path::to_owned), ..located },
        Err(error) if error.kind() == ErrorKind::Io && !error.is_io(NotFound) => return Err(error),
        // What is no log has no server. The caller says what is wrong with it.
        Err(_) => return Ok(()),
    };
    if let Some(keep_out) = located.driver.keep_server_out {
        disk.hold(keep_out(disk.plain(), &located)?);
    }
    Ok(())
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
        if options.archive.is_some() && !self.driver.takes_archive {
            let message = "this log has no segments that an archive could replace";
            let advice = "Leave out --archive. To roll a backup through archived logs, give it to recover together with --from-backup.";
            return Err(Error::new(ErrorKind::Usage, message, advice).in_file(&self.log));
        }
        if options.backup.is_some() && !self.driver.takes_backup {
            let message =
                "--from-backup does not apply: only SQLite and PostgreSQL take rows from a backup";
            let advice = "Leave it out. To name another data file, use --data.";
            return Err(Error::new(ErrorKind::Usage, message, advice).in_file(&self.log));
        }
        if let Some(compressed) = &self.compressed {
            return self.open_compressed(disk, compressed, options);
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

    /// `refusal` in the words of the format, if it knows what `request` ran into.
    pub fn explain(&self, disk: &dyn ReadDisk, request: Request, refusal: Error) -> Error {
        if !matches!(refusal.kind(), ErrorKind::Locked | ErrorKind::Refused) {
            return refusal;
        }
        match (self.driver.obstacle)(disk, self, request) {
            Ok(Some(found)) => Error::refusal(refusal.kind(), &found.message, found.typed_advice())
                .in_file(found.file.as_ref().unwrap_or(&self.log)),
            Ok(None) => refusal,
            Err(error) => error,
        }
    }

    fn open_compressed(
        &self,
        disk: &dyn ReadDisk,
        compressed: &CompressedLog,
        options: &OpenOptions,
    ) -> Result<Arc<dyn Log>> {
        let (content, fault) = compressed.content(disk, options)?;
        let disk = SnapshotDisk { disk, files: vec![content] };
        let plain = Self { compressed: None, ..self.clone() };
        let log = plain.open(&disk, &OpenOptions { snapshot: false, ..options.clone() });
        let log =
            log.map_err(|error| fault.as_ref().map_or(error, |it| compressed.broken(&it.message)))?;
        let mut info = log.info().clone();
        info.findings.extend(fault);
        info.details.push(("compression", compressed.compression.name().into()));
        Ok(with_info(log, info, options.progress.clone()))
    }
}
