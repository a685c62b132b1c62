//! The changes that a repair has decided on, and a disk on which they seem to have been made.
//! Copied WAL is only referred to, so a draft of any size takes little memory.

use std::collections::BTreeMap;
use std::io;
use std::ops::Range;
use std::path::{Path, PathBuf};
use std::sync::Arc;
use std::time::SystemTime;

use super::archive::Copies;
use crate::disk::{
    FileEdit, InPlaceEdit, Permissions, Process, ReadDisk, ReadFile, Source, Space, folder_of,
};
use crate::engines::postgres::open::WalFiles;
use crate::engines::postgres::wal::files::is_file;
use crate::engines::postgres::wal::{Patches, Wal};
use crate::error::{Error, Result};
use crate::logs::OpenOptions;
use crate::record::Lsn;

#[derive(Clone)]
pub struct Draft {
    disk: Arc<dyn ReadDisk>,
    /// New files and folders take its owner and permissions.
    model: PathBuf,
    /// Parents come first.
    folders: Vec<PathBuf>,
    files: BTreeMap<PathBuf, Arc<FileDraft>>,
}

/// A file as it will be. Each field is laid over the one before.
#[derive(Clone)]
struct FileDraft {
    base: Base,
    layers: Vec<Layer>,
    /// By offset.
    patches: BTreeMap<u64, u8>,
    size: u64,
}

/// What is there now.
#[derive(Clone, Copy, PartialEq, Eq)]
enum Base {
    Absent,
    /// Nothing in it is kept.
    Useless,
    Kept,
}

#[derive(Clone)]
enum Layer {
    /// The pages that the copies have in this range of the segment at `start`.
    Copied {
        copies: Arc<Copies>,
        start: Lsn,
        lsns: Range<Lsn>,
    },
    Bytes {
        offset: u64,
        bytes: Vec<u8>,
    },
}

impl Draft {
    pub fn new(files: &WalFiles) -> Self {
        let model = files.cluster.as_ref().map_or(&files.wal.folder, |cluster| &cluster.path);
        let (folders, drafts) = Default::default();
        Self { disk: files.wal.disk.clone(), model: model.clone(), folders, files: drafts }
    }

    /// The same changes, on another view of the disk.
    pub fn over(&self, disk: Arc<dyn ReadDisk>) -> Arc<dyn ReadDisk> {
        Arc::new(Self { disk, ..self.clone() })
    }

    /// The files at the path of `original`, as they will be.
    pub fn open(&self, original: &WalFiles) -> Result<WalFiles> {
        let options = OpenOptions { archive: None, ..original.options.clone() };
        WalFiles::open(Arc::new(self.clone()), &original.path, &options)
    }

    /// Says whether `folder` is added. It is not if it is there, or something else has its name.
    pub fn add_folder(&mut self, folder: &Path) -> Result<bool> {
        let is_free = !self.is_folder(folder)
            && self.is_folder(folder_of(folder))
            && !self.is_symlink(folder).map_err(|cause| Error::io("open", folder, cause))?
            && !is_file(self, folder)?;
        self.folders.extend(is_free.then(|| folder.to_owned()));
        Ok(is_free)
    }

    /// Makes sure that the WAL's folder will exist, and says whether it will. A link that leads
    /// nowhere is left alone: the WAL may be on a volume that is not mounted.
    pub fn ensure_folder(&mut self, wal: &Wal) -> Result<bool> {
        if self.add_folder(&wal.folder)? {
            // A start that fails would make these too, and `revert` would then find them in its way.
            self.add_folder(&wal.folder.join("archive_status"))?;
            if wal.identity.version.0 >= 17 {
                self.add_folder(&wal.folder.join("summaries"))?;
            }
        }
        Ok(self.is_folder(&wal.folder))
    }

    /// Says whether `patches` are added. They are not if they are known, or their files cannot take them.
    pub fn patch(&mut self, wal: &Wal, patches: &Patches) -> Result<bool> {
        let size = wal.identity.segment_size;
        for &lsn in patches.keys() {
            let (segment, known) = (wal.segment(lsn / size)?, self.files.get(wal.path_of(lsn)));
            let has_byte = segment.content.as_ref().is_some_and(|it| lsn % size < it.size());
            let is_known = known.is_some_and(|file| file.patches.contains_key(&(lsn % size)));
            if segment.is_compressed || !has_byte || is_known {
                return Ok(false);
            }
        }
        for (&lsn, &byte) in patches {
            self.segment(wal, lsn / size)?.patches.insert(lsn % size, byte);
        }
        Ok(!patches.is_empty())
    }

    /// Takes `lsns`, which lie within one segment, from `copies`.
    pub fn copy(&mut self, wal: &Wal, copies: &Arc<Copies>, lsns: Range<Lsn>) -> Result<()> {
        let size = wal.identity.segment_size;
        let (start, file) = (lsns.start / size * size, self.segment(wal, lsns.start / size)?);
        // A file stays short if its end is not mended, since that is the evidence of a loss.
        if lsns.end - start > file.size {
            file.size = size;
        }
        file.patches.retain(|offset, _| !lsns.contains(&(start + offset)));
        file.layers.push(Layer::Copied { copies: copies.clone(), start, lsns });
        Ok(())
    }

    /// Erases `lsns`, which lie within one page.
    pub fn erase(&mut self, wal: &Wal, lsns: Range<Lsn>) -> Result<()> {
        let size = wal.identity.segment_size;
        let bytes = vec![0; (lsns.end - lsns.start) as usize];
        let layer = Layer::Bytes { offset: lsns.start % size, bytes };
        self.segment(wal, lsns.start / size).map(|file| file.layers.push(layer))
    }

    /// Gives the small file at `path` this content.
    pub fn write(&mut self, path: &Path, bytes: Vec<u8>) -> Result<()> {
        let base = if is_file(&*self.disk, path)? { Base::Useless } else { Base::Absent };
        let (size, layers) = (bytes.len() as u64, vec![Layer::Bytes { offset: 0, bytes }]);
        let file = FileDraft { base, layers, patches: BTreeMap::new(), size };
        self.files.insert(path.to_owned(), Arc::new(file));
        Ok(())
    }

    fn segment(&mut self, wal: &Wal, number: u64) -> Result<&mut FileDraft> {
        let (path, base, size) = match (wal.file(number), &wal.segment(number)?.content) {
            (Some(file), Some(content)) => (file.path.clone(), Base::Kept, content.size()),
            (Some(file), None) => (file.path.clone(), Base::Useless, 0),
            (None, _) => (wal.folder.join(wal.segment_name(number).to_string()), Base::Absent, 0),
        };
        let new =
            || Arc::new(FileDraft { base, layers: Vec::new(), patches: BTreeMap::new(), size });
        Ok(Arc::make_mut(self.files.entry(path).or_insert_with(new)))
    }

    /// The latest segment comes first. So after an interruption the first damage is still there, with
    /// later WAL behind it, and the WAL cannot seem to end early in good health.
    pub fn edits(&self) -> Vec<FileEdit> {
        let (like, disk) = (|| self.model.clone(), Arc::new(self.clone()));
        let folders = self
            .folders
            .iter()
            .map(|path| FileEdit::CreateFolder { path: path.clone(), like: like() });
        let (mut small, mut segments) = (Vec::new(), Vec::new());
        for (path, file) in self.files.iter().rev() {
            let unopened = UnopenedFile { disk: disk.clone(), path: path.clone(), size: file.size };
            let (path, content) = (path.clone(), Source::new(path, Arc::new(unopened)));
            // Without its history, a timeline's segments cannot be judged.
            let edits = if path.extension().is_some() { &mut small } else { &mut segments };
            edits.push(match file.base {
                Base::Absent => FileEdit::Create { path, content, like: like() },
                _ if file.layers.is_empty() => FileEdit::Patch { path, changes: file.writes() },
                _ => FileEdit::Replace { path, content },
            });
        }
        folders.chain(small).chain(segments).collect()
    }

    fn is_new(&self, path: &Path) -> bool {
        self.is_new_folder(path) || self.files.get(path).is_some_and(|it| it.base == Base::Absent)
    }

    fn is_new_folder(&self, path: &Path) -> bool {
        self.folders.iter().any(|folder| folder == path)
    }

    /// `path`, or the model if `path` does not exist yet.
    fn existing<'a>(&'a self, path: &'a Path) -> &'a Path {
        if self.is_new(path) { &self.model } else { path }
    }
}

impl FileDraft {
    fn writes(&self) -> Vec<InPlaceEdit> {
        let patches = Vec::from_iter(self.patches.iter().map(|(&offset, &byte)| (offset, byte)));
        let runs = patches.chunk_by(|one, next| one.0 + 1 == next.0);
        let write = |run: &[(u64, u8)]| InPlaceEdit::Write {
            offset: run[0].0,
            bytes: run.iter().map(|it| it.1).collect(),
        };
        runs.map(write).collect()
    }
}

impl ReadDisk for Draft {
    fn open_read(&self, path: &Path) -> io::Result<Arc<dyn ReadFile>> {
        let Some(draft) = self.files.get(path) else { return self.disk.open_read(path) };
        let base = (draft.base == Base::Kept).then(|| Source::open(&*self.disk, path));
        Ok(Arc::new(DraftedFile { base: base.transpose()?, draft: draft.clone() }))
    }

    fn resolve(&self, path: &Path) -> io::Result<PathBuf> {
        match path.file_name().filter(|_| self.is_new(path)) {
            Some(name) => Ok(self.resolve(folder_of(path))?.join(name)),
            None => self.disk.resolve(path),
        }
    }

    fn list_folder(&self, folder: &Path) -> io::Result<Vec<PathBuf>> {
        let mut paths =
            if self.is_new_folder(folder) { Vec::new() } else { self.disk.list_folder(folder)? };
        let drafted = self.folders.iter().chain(self.files.keys());
        paths.extend(drafted.filter(|path| folder_of(path) == folder).cloned());
        paths.sort();
        paths.dedup();
        Ok(paths)
    }

    fn is_folder(&self, path: &Path) -> bool {
        self.is_new_folder(path) || self.disk.is_folder(path)
    }

    fn is_symlink(&self, path: &Path) -> io::Result<bool> {
        self.disk.is_symlink(path)
    }

    fn link_target(&self, path: &Path) -> io::Result<PathBuf> {
        self.disk.link_target(path)
    }

    fn permissions(&self, path: &Path) -> io::Result<Option<Permissions>> {
        self.disk.permissions(self.existing(path))
    }

    fn space(&self, path: &Path) -> io::Result<Option<Space>> {
        self.disk.space(self.existing(path))
    }

    fn modified(&self, path: &Path) -> io::Result<Option<SystemTime>> {
        self.disk.modified(self.existing(path))
    }

    fn processes_named(&self, names: &[&str]) -> io::Result<Vec<Process>> {
        self.disk.processes_named(names)
    }

    fn share(&self) -> Option<Arc<dyn ReadDisk>> {
        Some(Arc::new(self.clone()))
    }
}

struct DraftedFile {
    base: Option<Source>,
    draft: Arc<FileDraft>,
}

impl ReadFile for DraftedFile {
    fn read_at(&self, buffer: &mut [u8], offset: u64) -> io::Result<usize> {
        let length = self.draft.size.saturating_sub(offset).min(buffer.len() as u64);
        let (buffer, end) = (&mut buffer[..length as usize], offset + length);
        buffer.fill(0);
        // Its errors are passed on as they are, so that a bad sector is still known for one.
        if let Some(base) = &self.base {
            let mut filled = 0;
            while let read @ 1.. =
                base.file().read_at(&mut buffer[filled..], offset + filled as u64)?
            {
                filled += read;
            }
        }
        for layer in &self.draft.layers {
            let covered = match layer {
                Layer::Copied { start, lsns, .. } => lsns.start - start..lsns.end - start,
                Layer::Bytes { offset, bytes } => *offset..offset + bytes.len() as u64,
            };
            let (from, to) = (covered.start.max(offset), covered.end.min(end));
            if from >= to {
                continue;
            }
            let part = &mut buffer[(from - offset) as usize..(to - offset) as usize];
            match layer {
                Layer::Copied { copies, start, .. } => copies.lay_over(part, start + from)?,
                Layer::Bytes { bytes, .. } => {
                    part.copy_from_slice(&bytes[(from - covered.start) as usize..][..part.len()]);
                }
            }
        }
        for (at, byte) in self.draft.patches.range(offset..end) {
            buffer[(at - offset) as usize] = *byte;
        }
        Ok(buffer.len())
    }

    fn size(&self) -> io::Result<u64> {
        Ok(self.draft.size)
    }
}

/// A drafted file that is open only during a read. There may be more than a process can keep open.
struct UnopenedFile {
    disk: Arc<Draft>,
    path: PathBuf,
    size: u64,
}

impl ReadFile for UnopenedFile {
    fn read_at(&self, buffer: &mut [u8], offset: u64) -> io::Result<usize> {
        self.disk.open_read(&self.path)?.read_at(buffer, offset)
    }

    fn size(&self) -> io::Result<u64> {
        Ok(self.size)
    }
}
