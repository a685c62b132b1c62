//! A log opened for change: its files are locked before a record is read, and every read is checked.

use std::io;
use std::path::{Path, PathBuf};
use std::sync::Arc;

use crate::advice::{FixedAdvice, SuggestedCommand, advice, command};
use crate::disk::{
    CheckedDisk, Disk, FileChange, FileEdit, LockedFile, NewFile, ReadDisk, Source, folder_of,
    same_file,
};
use crate::engines;
use crate::error::{Error, ErrorKind, FileState, Result};
use crate::logs::{Log, OpenOptions, Request};
use crate::ops::rescue::{self, Rescue, Saver};
use crate::record::codes::UNREADABLE_SIDE_FILE;

const USE_A_SNAPSHOT: FixedAdvice = advice!["A database that is in use needs no recovery. To get back earlier data, do not stop that process: on its way out it deletes the log. While it runs, ", [changes], " shows what each transaction did, and ", [recover "--output" "NEW"], " copies a consistent snapshot; add --before-txn for an earlier state."];

/// An open log and the locks on its files, held until it is dropped.
pub struct LockedLog<'a> {
    pub disk: CheckedDisk<'a>,
    pub log: Arc<dyn Log>,
    /// The path that a rescue file is named after, if that is not the log's.
    pub rescue_beside: Option<PathBuf>,
    files: Vec<LockedFile>,
    /// The rescue files that lead back to the start, newest first.
    way_back: Vec<PathBuf>,
}

/// What a command did to the disk.
#[derive(Debug, Clone, Default)]
pub struct Outcome {
    pub changes: Vec<FileChange>,
    /// Its rescue file, then those of the interrupted runs that it finished, newest first.
    pub way_back: Vec<PathBuf>,
}

impl Outcome {
    pub fn rescue_file(&self) -> Option<&Path> {
        self.way_back.first().map(PathBuf::as_path)
    }

    pub fn files_changed(&self) -> impl Iterator<Item = &Path> {
        self.changes.iter().map(|change| change.path.as_path())
    }

    /// The shell command that takes all of it back.
    pub fn revert_command(&self) -> Option<String> {
        let revert = |rescue: &PathBuf| {
            SuggestedCommand { file: Some(rescue), ..command!(revert) }.to_string()
        };
        self.way_back.iter().map(revert).reduce(|newer, older| format!("{newer} && {older}"))
    }
}

/// Opens the log at `path` once `lock` has been called on each of its files that exists.
pub fn lock_and_open(
    plain: &dyn Disk,
    disk: &CheckedDisk<'_>,
    path: &Path,
    options: &OpenOptions,
    mut lock: impl FnMut(&Path) -> Result<()>,
) -> Result<Arc<dyn Log>> {
    let options = OpenOptions { locked: true, ..options.clone() };
    // Until they are locked the files may change, so this first look is not checked.
    let located = engines::locate(plain, path, &options)?;
    if !located.driver.is_writable {
        // If it turns out to be no log at all, that is the more useful message.
        return match located.open(plain, &options) {
            Err(error) if error.kind() != ErrorKind::Usage => Err(error),
            _ => Err(located.driver.refuse(Request::Write, path)),
        };
    }
    if let Some(compressed) = &located.compressed {
        return Err(compressed.refuse_writing(plain));
    }
    for path in located.files().filter(|path| !plain.is_folder(path)) {
        match lock(path) {
            Err(error) if error.kind() == ErrorKind::Locked => {
                let has_snapshot =
                    matches!((located.driver.take_snapshot)(plain, &located), Ok(Some(_)));
                return Err(if has_snapshot {
                    error.with_advice(USE_A_SNAPSHOT).leaving(FileState::Unchanged)
                } else {
                    located.explain(plain, Request::Write, error)
                });
            }
            Err(error) if !error.is_io(io::ErrorKind::NotFound) => return Err(error),
            _ => {}
        }
    }
    let again = engines::locate(disk, path, &options)?;
    if again.driver.format != located.driver.format || again.files().ne(located.files()) {
        disk.confirm()?;
        return Err(Source::open(disk, path)?.in_use());
    }
    let log = located.open(disk, &options)?;
    let reported = log.info().findings.iter().filter(|finding| finding.is(UNREADABLE_SIDE_FILE));
    reported.flat_map(|finding| &finding.file).for_each(|file| disk.excuse_unreadable(file));
    Ok(log)
}

impl<'a> LockedLog<'a> {
    pub fn open(plain: &'a dyn Disk, path: &Path, options: &OpenOptions) -> Result<Self> {
        Self::open_on(CheckedDisk::new(plain), path, options)
    }

    /// Runs `change` on the log at `path`, and keeps its server from starting meanwhile.
    pub fn change<T>(
        plain: &'a dyn Disk,
        path: &Path,
        options: &OpenOptions,
        change: impl FnOnce(&mut Self) -> Result<T>,
    ) -> Result<T> {
        let disk = CheckedDisk::new(plain);
        engines::keep_server_out(&disk, path, None)?;
        disk.release(Self::open_on(disk.clone(), path, options).and_then(|mut it| change(&mut it)))
    }

    fn open_on(disk: CheckedDisk<'a>, path: &Path, options: &OpenOptions) -> Result<Self> {
        let mut files = Vec::new();
        let log = lock_and_open(disk.plain(), &disk, path, options, |path| {
            lock(&disk, &mut files, path).map(drop)
        })?;
        Ok(Self { disk, log, rescue_beside: None, files, way_back: Vec::new() })
    }

    /// The locked handle on `path`, which is locked now if it was not yet.
    pub fn file(&mut self, path: &Path) -> Result<LockedFile> {
        lock(&self.disk, &mut self.files, path)
    }

    /// Makes the log durable. After a killed process its last records may be only in the page cache,
    /// and so may the rename by which a compaction gave it its name.
    ///
    /// A command calls it even with nothing to do: an interrupted run may have done all but this.
    pub fn sync_log(&mut self) -> Result<()> {
        let path = self.log.info().path.clone();
        if self.disk.is_folder(&path) {
            return Ok(());
        }
        let log = self.file(&path)?;
        log.sync()?;
        log.sync_name(&self.disk)
    }

    /// Durably saves what `edits` will overwrite or cut, and what `save_data` names in `data`.
    pub fn save(
        &mut self,
        edits: &[FileEdit],
        data: Option<&Path>,
        save_data: impl FnOnce(&mut Saver<'_>) -> Result<()>,
    ) -> Result<Rescue> {
        let existing = |edit: &FileEdit| edit.model().is_none().then(|| self.file(edit.path()));
        let files =
            edits.iter().map(existing).map(Option::transpose).collect::<Result<Vec<_>>>()?;
        let sources = edits.iter().map(|edit| edit.model().unwrap_or(edit.path())).chain(data);
        let sources = Vec::from_iter(sources);
        let path = self.rescue_beside.as_ref().unwrap_or(&self.log.info().path);
        let rescue = Rescue::create(&self.disk, path, &sources, self.log.progress(), |saver| {
            save_data(saver)?;
            files
                .iter()
                .zip(edits)
                .try_for_each(|(file, edit)| saver.save_edit(file.as_deref(), edit))
        })?;
        self.way_back.insert(0, rescue.path().to_owned());
        if self.way_back.len() == 1 {
            self.way_back.extend(rescue::interrupted_before(&self.disk, rescue.path())?);
        }
        Ok(rescue)
    }

    /// Durably makes `edits`, in order, and tells `rescue` how each left its file.
    pub fn edit(&mut self, edits: &[FileEdit], mut rescue: Option<&mut Rescue>) -> Result<()> {
        for edit in edits {
            let new = edit.apply(&self.disk, |path| lock(&self.disk, &mut self.files, path))?;
            self.files.splice(..0, new.clone());
            if let Some(rescue) = &mut rescue {
                rescue.note_result(match (rescue.planned_result(edit.path()), &new) {
                    (None, Some(new)) => rescue.read_result(new)?,
                    (planned, _) => planned,
                })?;
            }
        }
        Ok(())
    }

    /// Closes the files that `edits` have finished with, so that others can be opened.
    pub fn close(&mut self, edits: &[FileEdit]) -> Result<()> {
        self.files.retain(|file| edits.iter().all(|edit| edit.path() != file.path()));
        edits.iter().try_for_each(|edit| self.disk.settle_file(edit.path()))
    }

    /// What the command did. It confirms all reads first, since a bad one could also have hidden work.
    pub fn finish(&self) -> Result<Outcome> {
        self.disk.confirm()?;
        let log = self.rescue_beside.as_ref().unwrap_or(&self.log.info().path);
        NewFile::clear_leftovers(&self.disk, folder_of(log));
        Ok(self.outcome())
    }

    fn outcome(&self) -> Outcome {
        Outcome { changes: self.disk.changes(), way_back: self.way_back.clone() }
    }

    /// Adds to a failure in mid-change what has been written, and how to go on or back.
    pub fn interrupted(&self, error: Error) -> Error {
        // If a server has got in, that is the cause, and what the user must hear.
        let error = self.disk.confirm_interlocks().err().unwrap_or(error);
        let outcome = self.outcome();
        let written = Vec::from_iter(outcome.files_changed().map(Path::to_owned));
        let error = match written.is_empty() {
            true => error.leaving(FileState::Unchanged),
            false => error.leaving(FileState::PartlyWritten(written)),
        };
        match outcome.revert_command() {
            Some(command) => error.adding_advice(format!("To go back instead: {command}")),
            None => error,
        }
    }
}

fn lock(disk: &dyn Disk, held: &mut Vec<LockedFile>, path: &Path) -> Result<LockedFile> {
    if let Some(file) = held.iter().find(|file| same_file(disk, file.path(), path)) {
        return Ok(file.clone());
    }
    let file = LockedFile::open_locked(disk, path)?;
    held.push(file.clone());
    Ok(file)
}
