//! Reads a rescue file.

use std::ops::Range;
use std::path::PathBuf;

use rangemap::RangeMap;

use super::fingerprint::Fingerprint;
use super::layout::{FileNote, Note, Treatment, WitnessNote};
use crate::advice::{Advice, command};
use crate::disk::{ReadDisk, Source, View};
use crate::engines::native::{self, NativeLog};
use crate::error::{Error, ErrorKind, Result};
use crate::logs::{Log, Role, Scan};
use crate::record::{Body, Entry};

/// What a command makes where nothing was.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub enum Created {
    File(Fingerprint),
    Folder,
}

/// What a rescue file holds of one file.
pub struct SavedFile {
    pub path: PathBuf,
    pub note: FileNote,
    /// How the command left it, unless the command was interrupted or a revert has begun.
    pub after: Option<Fingerprint>,
    /// The hard link that holds all its bytes, if the rescue file does not.
    pub link: Option<PathBuf>,
    pub created: Option<Created>,
    /// For each saved range, what to add to an offset to find its byte in the rescue file.
    saved_at: RangeMap<u64, u64>,
}

pub struct RescueContents {
    pub source: Source,
    pub files: Vec<SavedFile>,
    pub is_reverting: bool,
    /// Whether its command was to go on in the next rescue file.
    pub is_continued: bool,
    pub witness: Option<WitnessNote>,
}

impl RescueContents {
    pub fn read(source: &Source) -> Result<Self> {
        let refuse = |kind, message: &str, advice: &str| {
            Error::new(kind, message, advice).in_file(source.path())
        };
        let not_a_rescue = || {
            let advice = "Name the file that `recover` or `repair` printed, such as LOG.rescue.1.";
            refuse(ErrorKind::NotALog, "this is not a rescue file", advice)
        };
        if !native::has_magic(source)? && !native::has_spare_header(source)? {
            return Err(not_a_rescue());
        }
        let log = NativeLog::read(source.clone())?;
        if log.info().role != Role::Rescue {
            return Err(not_a_rescue());
        }
        let mut contents = Self {
            source: source.clone(),
            files: Vec::new(),
            is_reverting: false,
            is_continued: false,
            witness: None,
        };
        let mut saved_at = RangeMap::new();
        Scan::new(&log).for_each(|entry| {
            let record = match entry {
                Entry::Record(record) => record,
                Entry::Damage(damage) => {
                    let message = format!("the rescue file is damaged: {}", damage.message);
                    let lead = "Use a backup, or try to mend it with";
                    let advice = Advice::to_run(lead, command!(repair), source.path());
                    return Err(
                        Error::refusal(ErrorKind::Damaged, message, advice).in_file(source.path())
                    );
                }
            };
            match record.body {
                Body::Update(update) => {
                    let image = record.offset + u64::from(record.length - update.length);
                    saved_at.insert(update.range(), image.wrapping_sub(update.offset));
                }
                Body::Other(other) => contents.add_note(Note::parse(&other), &mut saved_at),
                _ => {}
            }
            Ok(())
        })?;
        Ok(contents)
    }

    fn add_note(&mut self, note: Option<Note>, saved_at: &mut RangeMap<u64, u64>) {
        match note {
            Some(Note::File(note)) => {
                let (path, saved_at) =
                    (note.name.path(self.source.path()), std::mem::take(saved_at));
                let (after, link, created) = Default::default();
                self.files.push(SavedFile { path, note, after, link, created, saved_at });
            }
            Some(Note::Result { number, after }) => self.amend(number, |it| it.after = Some(after)),
            Some(Note::Linked { number }) => {
                let link = super::linked_log(self.source.path());
                self.amend(number, |it| it.link = Some(link));
            }
            Some(Note::Created { number, content }) => {
                self.amend(number, |it| it.created = Some(Created::File(content)));
            }
            Some(Note::CreatedFolder { number }) => {
                self.amend(number, |it| it.created = Some(Created::Folder));
            }
            Some(Note::Continued) => self.is_continued = true,
            Some(Note::Witness(witness)) => self.witness = Some(witness),
            Some(Note::Reverting) => {
                self.is_reverting = true;
                self.files.iter_mut().for_each(|file| file.after = None);
            }
            None => {}
        }
    }

    fn amend(&mut self, number: u8, change: impl FnOnce(&mut SavedFile)) {
        if let Some(file) = self.files.iter_mut().find(|file| file.note.number == number) {
            change(file);
        }
    }

    /// Whether the server that owns the files has run since the command.
    pub fn has_server_run(&self, disk: &dyn ReadDisk) -> Result<bool> {
        self.witness.as_ref().map_or(Ok(false), |it| it.has_server_run(disk, self.source.path()))
    }

    /// The fingerprints that the logs had before the command.
    pub fn logs_before(&self) -> impl Iterator<Item = Fingerprint> {
        let logs = self.files.iter().filter(|file| file.note.treatment != Treatment::Data);
        logs.map(|file| file.note.before)
    }

    /// The file as it was: the saved ranges laid over `current`.
    pub fn original(&self, file: &SavedFile, current: &Source) -> Source {
        let mut view = View::default();
        let mut done = 0;
        let size = file.note.before.size;
        for (range, shift) in file.saved_at.iter().filter(|(range, _)| range.end <= size) {
            let saved = range.start.wrapping_add(*shift)..range.end.wrapping_add(*shift);
            view = view.then(current, done..range.start).then(&self.source, saved);
            done = range.end;
        }
        view.then(current, done..size).named(&file.path)
    }
}

impl SavedFile {
    pub fn saved_ranges(&self) -> impl Iterator<Item = Range<u64>> + '_ {
        self.saved_at.iter().map(|(range, _)| range.clone())
    }

    /// Whether a file of `size` bytes has every byte that was not saved.
    pub fn is_completed_by(&self, size: u64) -> bool {
        let rest = size..self.note.before.size;
        rest.is_empty() || self.saved_at.gaps(&rest).next().is_none()
    }
}
