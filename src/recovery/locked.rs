//! A log opened for change: its files are locked before a record is read.

use std::io;
use std::path::{Path, PathBuf};
use std::sync::Arc;

use crate::disk::{Disk, FileEdit, Source, Target, same_file};
use crate::error::{Error, ErrorKind, Result};
use crate::escape;
use crate::format::{self, Format, Log, OpenOptions};
use crate::rescue::{Rescue, Saver};

/// An open log and the locks on its files, held until it is dropped.
pub struct LockedLog<'a> {
    pub disk: &'a dyn Disk,
    pub log: Arc<dyn Log>,
    files: Vec<Target>,
}

/// The refusal for a command that would write, given a text log.
pub fn refuse_text(path: &Path) -> Error {
    let file = escape::shell_word(path);
    Error::new(
        ErrorKind::Refused,
        "a text log is never changed, and has no data file of its own",
        format!("Add --dry-run to look, or make a native log first: walmend import {file} --log NEW.wlog --data NEW.dat"),
    )
    .in_file(path)
}

impl<'a> LockedLog<'a> {
    pub fn open(disk: &'a dyn Disk, path: &Path, options: &OpenOptions) -> Result<Self> {
        let options = OpenOptions { locked: true, ..options.clone() };
        let located = format::locate(disk, path, &options)?;
        if located.format == Format::Text {
            // What is not a text log either deserves to be told so.
            return match located.open(disk, &options) {
                Err(error) if error.kind() != ErrorKind::Usage => Err(error),
                _ => Err(refuse_text(path)),
            };
        }
        let mut files: Vec<Target> = Vec::new();
        for path in located.data.iter().chain([&located.log]).chain(&located.companions) {
            if !files.iter().any(|file| same_file(disk, file.path(), path)) {
                match Target::open_locked(disk, path) {
                    Err(error) if error.is_io(io::ErrorKind::NotFound) => {}
                    opened => files.push(opened?),
                }
            }
        }
        if format::locate(disk, path, &options)? != located {
            return Err(Source::open(disk, path)?.in_use());
        }
        Ok(Self { disk, log: located.open(disk, &options)?, files })
    }

    /// The locked handle on `path`, which is locked now if it was not yet.
    pub fn file(&mut self, path: &Path) -> Result<Target> {
        if let Some(file) = self.files.iter().find(|file| same_file(self.disk, file.path(), path)) {
            return Ok(file.clone());
        }
        let file = Target::open_locked(self.disk, path)?;
        self.files.push(file.clone());
        Ok(file)
    }

    /// Makes the log durable. After a killed process its last records may be only in the page cache,
    /// and so may the rename by which a compaction gave it its name.
    ///
    /// A command calls it even with nothing to do: an interrupted run may have done all but this.
    pub fn sync_log(&mut self) -> Result<()> {
        let log = self.file(&self.log.info().path.clone())?;
        log.sync()?;
        log.sync_name(self.disk)
    }

    /// Durably saves what `save_data` names and what `edits` will overwrite or cut.
    pub fn save(
        &mut self,
        edits: &[FileEdit],
        save_data: impl FnOnce(&mut Saver<'_>) -> Result<()>,
    ) -> Result<Rescue> {
        let files = edits.iter().map(|edit| self.file(edit.path())).collect::<Result<Vec<_>>>()?;
        let path = &self.log.info().path;
        Rescue::create(self.disk, path, self.log.watch(), |saver| {
            save_data(saver)?;
            files.iter().zip(edits).try_for_each(|(file, edit)| saver.save_edit(file, edit))
        })
    }

    /// Durably makes `edits`, in order, and tells `rescue` how each left its file.
    pub fn edit(&mut self, edits: &[FileEdit], mut rescue: Option<&mut Rescue>) -> Result<()> {
        for edit in edits {
            let old = self.file(edit.path())?;
            if let Some(new) = edit.apply(self.disk, &old)? {
                self.files.insert(0, new.clone());
                rescue.as_mut().map_or(Ok(()), |rescue| rescue.note_result(&new))?;
            }
        }
        Ok(())
    }
}

/// Adds to a failure in mid-change how to go on, or back.
pub fn interrupted(error: Error, rescue: Option<&PathBuf>) -> Error {
    let back = rescue.map_or_else(String::new, |rescue| {
        format!(" To go back instead: walmend revert {}", escape::shell_word(rescue))
    });
    let advice = format!("The work is not finished, and nothing is lost. {}{back}", error.advice());
    error.with_advice(advice)
}
