//! Writes a rescue file.

use std::io::ErrorKind::{FileTooLarge, NotFound, PermissionDenied, QuotaExceeded, StorageFull};
use std::ops::Range;
use std::path::{Path, PathBuf};

use rangemap::RangeSet;

use super::fingerprint::{self, Fingerprint, Fingerprinter};
use super::layout::{FileNote, Name, Note, Treatment, WitnessNote};
use crate::disk::{
    Access, BackgroundSync, Cache, Disk, FileEdit, InPlaceEdit, NewFile, SECTOR, Source, Witness,
    WriteSet,
};
use crate::engines::native::{NewLog, Writer};
use crate::error::{Error, FileState, Result};
use crate::logs::Role;
use crate::progress::Progress;
use crate::record::{Body, Catalog, Method, Resize, TxnId, Update};

/// How many files one rescue file takes. They are numbered with one byte, and are all open at once.
pub const MAX_FILES: usize = 200;
const PIECE: u64 = 256 << 10;
/// A smaller log is quick to copy, which leaves the user one file to keep and not two.
const MIN_LINKED: u64 = 4 << 20;

/// What is needed to fingerprint a saved file again without reading all of it.
struct SavedBlocks {
    path: PathBuf,
    /// The blocks that may change.
    touched: RangeSet<u64>,
    /// The share of all other blocks in the fingerprint.
    untouched_sum: u64,
    /// For a new file or folder, the result is known beforehand.
    planned: Option<Fingerprint>,
}

/// A durable rescue file, still open so that the command can note how it left each file.
pub struct Rescue {
    path: PathBuf,
    writer: Writer,
    files: Vec<SavedBlocks>,
}

/// Saves the files that are about to change.
pub struct Saver<'a> {
    disk: &'a dyn Disk,
    log: &'a Path,
    progress: Option<&'a Progress>,
    syncer: &'a BackgroundSync<'a>,
    has_made_link: &'a mut bool,
    /// A fingerprint that was begun earlier.
    begun: Option<Fingerprinter>,
    rescue: Rescue,
}

/// Saves ranges of one file, as one transaction.
pub struct FileSaver<'a> {
    writer: &'a mut Writer,
    syncer: &'a BackgroundSync<'a>,
    file: &'a Source,
    txn: TxnId,
    touched: RangeSet<u64>,
    /// Everything from here on is saved already.
    saved_from: u64,
    size_now: u64,
    largest_size: u64,
    buffer: Vec<u8>,
}

impl Rescue {
    /// Durably creates the next rescue file beside `log`, with what `fill` saves of `sources`.
    pub fn create(
        disk: &dyn Disk,
        log: &Path,
        sources: &[&Path],
        progress: Option<&Progress>,
        fill: impl FnOnce(&mut Saver<'_>) -> Result<()>,
    ) -> Result<Self> {
        let mut number = 1;
        while Source::open_if_present(disk, &super::numbered(log, number))?.is_some() {
            number += 1;
        }
        let (path, mut has_made_link) = (super::numbered(log, number), false);
        // A log of many files is named by its folder, which may be lost.
        let is_file = !disk.is_folder(log) && disk.resolve(log).is_ok();
        let like = if is_file { Some(log) } else { sources.first().copied() };
        let created = NewFile::create(disk, &path, Access { like, sources }, |file| {
            let catalog = Catalog::default();
            let header = NewLog { role: Role::Rescue, ..NewLog::new(Method::Undo, None, &catalog) };
            let writer = Writer::start(file, header)?;
            let rescue = Self { path: path.clone(), writer, files: Vec::new() };
            BackgroundSync::during(file, Cache::Drop, |syncer| {
                let has_made_link = &mut has_made_link;
                let mut saver =
                    Saver { disk, log, progress, syncer, has_made_link, begun: None, rescue };
                fill(&mut saver).map(|()| saver.rescue)
            })
            .and_then(|mut rescue| rescue.writer.seal().map(|()| rescue))
        });
        created.map(|(_, rescue)| rescue).map_err(|error| {
            if has_made_link && matches!(Source::open_if_present(disk, &path), Ok(None)) {
                // The first failure is the one to report.
                let _ = disk.remove(&super::linked_log(&path));
            }
            // --no-rescue helps only if the rescue file could not be written, not if a read failed.
            let lacks_room = [StorageFull, QuotaExceeded, FileTooLarge, PermissionDenied];
            let error = error.leaving(FileState::Unchanged);
            match lacks_room.into_iter().any(|kind| error.is_io(kind)) {
                true => error.adding_advice(
                    "With --no-rescue the command needs no rescue file, and cannot be reverted.",
                ),
                false => error,
            }
        })
    }

    pub fn path(&self) -> &Path {
        &self.path
    }

    /// The note that says how a saved file is now; `None` if it was not saved.
    pub fn read_result(&self, file: &Source) -> Result<Option<Note>> {
        let Some(index) = self.files.iter().position(|saved| saved.path == file.path()) else {
            return Ok(None);
        };
        let saved = &self.files[index];
        let sum = saved.untouched_sum.wrapping_add(fingerprint::share_of(file, &saved.touched)?);
        let after = Fingerprint { size: file.size()?, sum };
        Ok(Some(Note::Result { number: index as u8 + 1, after }))
    }

    /// As [`Self::read_result`], for a file or folder that the command has created.
    pub fn planned_result(&self, path: &Path) -> Option<Note> {
        let index = self.files.iter().position(|saved| saved.path == path)?;
        Some(Note::Result { number: index as u8 + 1, after: self.files[index].planned? })
    }

    /// Durably notes the result for a file that the command has finished with and synced.
    pub fn note_result(&mut self, result: Option<Note>) -> Result<()> {
        let Some(result) = result else { return Ok(()) };
        result.append_to(&mut self.writer)?;
        self.writer.sync()
    }
}

impl Saver<'_> {
    /// Takes over the fingerprint of a file that is yet to be saved.
    pub fn continue_fingerprint(&mut self, begun: Option<Fingerprinter>) {
        self.begun = begun;
    }

    /// Saves from the data file whatever `changes` reports that it will overwrite or cut.
    pub fn save_data(
        &mut self,
        file: &Source,
        changes: impl FnOnce(&mut FileSaver<'_>) -> Result<()>,
    ) -> Result<()> {
        self.save(file, Treatment::Data, changes)
    }

    /// Lets `revert` tell whether a server has run since.
    pub fn note_witness(&mut self, witness: &Witness) -> Result<()> {
        let note = WitnessNote::of(self.disk, &self.rescue.path, witness)?;
        Note::Witness(note).append_to(&mut self.rescue.writer)
    }

    /// Notes that the command will go on in the next rescue file.
    pub fn note_continued(&mut self) -> Result<()> {
        Note::Continued.append_to(&mut self.rescue.writer)
    }

    /// Saves what `edit` will overwrite or cut. `file` is `None` for one that it creates.
    pub fn save_edit(&mut self, file: Option<&Source>, edit: &FileEdit) -> Result<()> {
        let number = self.rescue.files.len() as u8 + 1;
        match (edit, file) {
            (FileEdit::Patch { changes, .. }, Some(file)) => {
                self.save(file, Treatment::Patched, |saver| {
                    changes.iter().try_for_each(|change| match change {
                        InPlaceEdit::Write { offset, bytes } => {
                            saver.overwrite(*offset..offset + bytes.len() as u64)
                        }
                        InPlaceEdit::SetSize(size) => saver.resize(*size),
                    })
                })
            }
            (FileEdit::Replace { content, .. }, Some(file)) => {
                self.save(file, Treatment::Replaced, |saver| saver.replace(content))
            }
            (FileEdit::Remove { .. }, Some(file)) if self.link(file)? => {
                self.save(file, Treatment::Removed, |_| Ok(()))?;
                Note::Linked { number }.append_to(&mut self.rescue.writer)
            }
            (FileEdit::Remove { .. }, Some(file)) => {
                self.save(file, Treatment::Removed, |saver| saver.resize(0))
            }
            (FileEdit::Create { path, content, .. }, _) => {
                let content = Fingerprint::of(content, self.progress)?;
                self.save_absence(path, content, Note::Created { number, content })
            }
            (FileEdit::CreateFolder { path, .. }, _) => {
                self.save_absence(path, Fingerprint::EMPTY, Note::CreatedFolder { number })
            }
            (_, None) => Err(Error::io("open", edit.path(), NotFound.into())),
        }
    }

    fn save_absence(&mut self, path: &Path, planned: Fingerprint, created: Note) -> Result<()> {
        let (number, writer) = (self.rescue.files.len() as u8 + 1, &mut self.rescue.writer);
        writer.append(&Body::Start(TxnId(number.into())), None)?;
        let note = FileNote {
            number,
            treatment: Treatment::Replaced,
            before: Fingerprint::ABSENT,
            largest_size: planned.size,
            name: Name::of(self.disk, &self.rescue.path, path)?,
        };
        [Note::File(note), created].iter().try_for_each(|note| note.append_to(writer))?;
        let (path, touched, planned) = (path.to_owned(), RangeSet::new(), Some(planned));
        self.rescue.files.push(SavedBlocks { path, touched, untouched_sum: 0, planned });
        Ok(())
    }

    /// Durably keeps `file` under a second name, if it is a large log. Says whether it has.
    fn link(&mut self, file: &Source) -> Result<bool> {
        let link = super::linked_log(&self.rescue.path);
        if file.path() != self.log || file.size()? < MIN_LINKED {
            return Ok(false);
        }
        let is_kept = match Source::open_if_present(self.disk, &link)? {
            // A run that was interrupted before it had a rescue file leaves its link.
            Some(old) => Fingerprint::of(&old, None)? == Fingerprint::of(file, None)?,
            None => {
                // Through another name, someone could go on changing the file.
                let has_one_name = file.file().link_count().is_ok_and(|count| count == 1);
                *self.has_made_link = has_one_name && self.disk.link(file.path(), &link).is_ok();
                *self.has_made_link
            }
        };
        if is_kept {
            self.disk.sync_name(&link)?;
        }
        Ok(is_kept)
    }

    fn save(
        &mut self,
        file: &Source,
        treatment: Treatment,
        changes: impl FnOnce(&mut FileSaver<'_>) -> Result<()>,
    ) -> Result<()> {
        let number = self.rescue.files.len() as u8 + 1;
        let (txn, writer) = (TxnId(number.into()), &mut self.rescue.writer);
        let size = file.size()?;
        writer.append(&Body::Start(txn), None)?;
        let mut saver = FileSaver {
            writer,
            syncer: self.syncer,
            file,
            txn,
            touched: RangeSet::new(),
            saved_from: size,
            size_now: size,
            largest_size: 0,
            buffer: Vec::new(),
        };
        let begun = self.begun.take_if(|begun| begun.path() == file.path());
        let mut fingerprinter = begun.map_or_else(|| Fingerprinter::new(file), Ok)?;
        fingerprinter.during(|| changes(&mut saver))?;
        let FileSaver { touched, size_now, largest_size, .. } = saver;
        if size_now != size {
            let resize = Resize { txn, old_length: size, new_length: size_now };
            writer.append(&Body::Resize(resize), None)?;
        }
        let name = Name::of(self.disk, &self.rescue.path, file.path())?;
        let largest_size = largest_size.max(size_now);
        let (before, touched_sum) = fingerprinter.finish(&touched, self.progress)?;
        Note::File(FileNote { number, treatment, before, largest_size, name }).append_to(writer)?;
        let untouched_sum = before.sum.wrapping_sub(touched_sum);
        self.rescue.files.push(SavedBlocks {
            path: file.path().to_owned(),
            touched,
            untouched_sum,
            planned: None,
        });
        Ok(())
    }
}

impl FileSaver<'_> {
    /// Saves what applying `writes` will overwrite or cut.
    pub fn batch(&mut self, writes: &WriteSet) -> Result<()> {
        let size = writes.size_after(self.size_now);
        self.resize(writes.cut().min(self.size_now))?;
        writes.for_each_run(|offset, bytes| self.overwrite(offset..offset + bytes.len() as u64))?;
        self.resize(size)
    }

    /// Saves what writing `range` will overwrite.
    pub fn overwrite(&mut self, range: Range<u64>) -> Result<()> {
        if range.end > self.size_now {
            self.resize(range.end)?;
        }
        self.touch(&range);
        let end = range.end.min(self.saved_from);
        for offset in (range.start..end).step_by(PIECE as usize) {
            self.buffer.resize(PIECE.min(end - offset) as usize, 0);
            self.file.read_exact(&mut self.buffer, offset)?;
            let update = Update::new(self.txn, offset, Some(&self.buffer), None);
            self.writer.append_streaming(&Body::Update(update), None)?;
            self.syncer.note_written(self.buffer.len());
        }
        Ok(())
    }

    /// Saves what giving the file this length will cut.
    pub fn resize(&mut self, size: u64) -> Result<()> {
        if size < self.saved_from {
            self.overwrite(size..self.saved_from)?;
            self.saved_from = size;
        }
        self.touch(&(size.min(self.size_now)..size.max(self.size_now)));
        if size > self.size_now {
            self.largest_size = self.largest_size.max(size);
        }
        self.size_now = size;
        Ok(())
    }

    fn touch(&mut self, bytes: &Range<u64>) {
        let blocks = fingerprint::blocks_of(bytes);
        if !bytes.is_empty() && self.touched.gaps(&blocks).next().is_some() {
            self.touched.insert(blocks);
        }
    }

    /// Saves the sectors in which `content` differs. Whole ones, so that they also cover a rerun,
    /// whose content has other times and checksums in the same places.
    fn replace(&mut self, content: &Source) -> Result<()> {
        let size = content.size()?;
        self.resize(size)?;
        content.for_each_piece(0..self.saved_from, |offset, new| {
            let old = self.file.read_vec(offset, new.len())?;
            let mut differing = RangeSet::new();
            let sectors = old.chunks(SECTOR as usize).zip(new.chunks(SECTOR as usize));
            for (start, (old, new)) in (offset..).step_by(SECTOR as usize).zip(sectors) {
                if old != new {
                    differing.insert(start..start + old.len() as u64);
                }
            }
            differing.into_iter().try_for_each(|range| self.overwrite(range))
        })
    }
}
