//! Gathers every mend that can be proved, and shows the WAL as it would be after them.

use std::collections::BTreeMap;
use std::io;
use std::path::{Path, PathBuf};
use std::sync::Arc;

use super::check::survey::Survey;
use super::check::{self, server};
use super::codes::LEFTOVER_WAL;
use super::mend::{self, Mend};
use super::open::WalFiles;
use super::wal::Wal;
use super::wal::segment::Reading;
use crate::disk::{FileEdit, InPlaceEdit, Permissions, Process, ReadDisk, ReadFile, Space};
use crate::error::{Error, ErrorKind, Result};
use crate::record::{Finding, Lsn};

/// A rescue file covers only so many. A second run mends the rest.
const MAX_FILES: usize = 200;

/// The right bytes, by file and offset.
type FilePatches = BTreeMap<PathBuf, BTreeMap<u64, u8>>;

pub struct Repair {
    pub faults: Vec<Finding>,
    pub edits: Vec<FileEdit>,
    /// The WAL after the edits.
    pub files: WalFiles,
}

pub fn plan(original: &WalFiles) -> Result<Repair> {
    let (mut patches, mut faults) = (FilePatches::new(), Vec::new());
    // Damage can hide more damage just behind it, so look again until nothing new is found.
    loop {
        let disk = PatchedDisk { disk: original.wal.disk.clone(), patches: patches.clone() };
        let files = WalFiles::open(Arc::new(disk), &original.path, &original.options)?;
        let start = check::is_servers(&files)?.then(|| server::check(&files, false)).transpose()?;
        let leftovers_from =
            start.filter(|start| start.has_leftovers()).map(|start| start.stop.lsn);
        let known = faults.len();
        for timeline in files.timelines_to_check() {
            let wal = files.wal_of(timeline, Reading::Everything)?;
            for mend in mends(&files, &wal, leftovers_from.unwrap_or(Lsn::MAX))? {
                if add(&wal, &mend, &mut patches)? {
                    faults.push(mend.finding);
                }
            }
        }
        if faults.is_empty() && leftovers_from.is_some() {
            let message =
                "a server has already been started over the damage, and has written over the place";
            let advice = LEFTOVER_WAL.advice;
            return Err(Error::refusal(ErrorKind::Refused, message, advice).in_file(&original.path));
        }
        if faults.len() == known {
            return Ok(Repair { faults, edits: patches.into_iter().map(edit).collect(), files });
        }
    }
}

fn mends(files: &WalFiles, wal: &Wal, before: Lsn) -> Result<Vec<Mend>> {
    let mut mends = Vec::new();
    for (_, found) in Survey::of(wal, 0, 0)?.runs.iter().filter(|(_, found)| found.lsn < before) {
        mends.extend(mend::find(wal, found)?);
    }
    if let Some(control) = files.cluster.as_ref().and_then(|cluster| cluster.control.as_ref()) {
        mends.extend(mend::checkpoint_body(wal, control)?);
    }
    Ok(mends)
}

/// Adds `mend` to `patches`, unless it is there already or its files cannot take it.
fn add(wal: &Wal, mend: &Mend, patches: &mut FilePatches) -> Result<bool> {
    let size = wal.identity.segment_size;
    for &lsn in mend.patches.keys() {
        let (segment, known) = (wal.segment(lsn / size)?, patches.get(wal.path_of(lsn)));
        let has_byte = segment.content.as_ref().is_some_and(|content| lsn % size < content.size());
        let is_new =
            known.map_or(patches.len() < MAX_FILES, |known| !known.contains_key(&(lsn % size)));
        if segment.is_compressed || !has_byte || !is_new {
            return Ok(false);
        }
    }
    for (&lsn, &byte) in &mend.patches {
        patches.entry(wal.path_of(lsn).to_owned()).or_default().insert(lsn % size, byte);
    }
    Ok(true)
}

fn edit((path, patches): (PathBuf, BTreeMap<u64, u8>)) -> FileEdit {
    let patches = Vec::from_iter(patches);
    let runs = patches.chunk_by(|one, next| one.0 + 1 == next.0);
    let write = |run: &[(u64, u8)]| InPlaceEdit::Write {
        offset: run[0].0,
        bytes: run.iter().map(|it| it.1).collect(),
    };
    FileEdit::Patch { path, changes: runs.map(write).collect() }
}

struct PatchedDisk {
    disk: Arc<dyn ReadDisk>,
    patches: FilePatches,
}

struct PatchedFile {
    file: Arc<dyn ReadFile>,
    patches: BTreeMap<u64, u8>,
}

impl ReadDisk for PatchedDisk {
    fn open_read(&self, path: &Path) -> io::Result<Arc<dyn ReadFile>> {
        let file = self.disk.open_read(path)?;
        Ok(match self.patches.get(path) {
            Some(patches) => Arc::new(PatchedFile { file, patches: patches.clone() }),
            None => file,
        })
    }

    fn resolve(&self, path: &Path) -> io::Result<PathBuf> {
        self.disk.resolve(path)
    }

    fn list_folder(&self, folder: &Path) -> io::Result<Vec<PathBuf>> {
        self.disk.list_folder(folder)
    }

    fn processes_named(&self, names: &[&str]) -> io::Result<Vec<Process>> {
        self.disk.processes_named(names)
    }

    fn link_target(&self, path: &Path) -> io::Result<PathBuf> {
        self.disk.link_target(path)
    }

    fn permissions(&self, path: &Path) -> io::Result<Option<Permissions>> {
        self.disk.permissions(path)
    }

    fn space(&self, path: &Path) -> io::Result<Option<Space>> {
        self.disk.space(path)
    }

    fn is_symlink(&self, path: &Path) -> io::Result<bool> {
        self.disk.is_symlink(path)
    }

    fn is_folder(&self, path: &Path) -> bool {
        self.disk.is_folder(path)
    }
}

impl ReadFile for PatchedFile {
    fn read_at(&self, buffer: &mut [u8], offset: u64) -> io::Result<usize> {
        let read = self.file.read_at(buffer, offset)?;
        for (at, byte) in self.patches.range(offset..offset + read as u64) {
            buffer[(at - offset) as usize] = *byte;
        }
        Ok(read)
    }

    fn size(&self) -> io::Result<u64> {
        self.file.size()
    }
}
