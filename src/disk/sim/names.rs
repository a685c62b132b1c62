//! Directory entries: as they are seen, as they are on the disk, and the changes in between.

use std::collections::BTreeMap;
use std::path::{Component, Path, PathBuf};
use std::sync::Arc;

use super::CrashChoices;

pub type FileId = u64;

type Entries = BTreeMap<Arc<Path>, FileId>;

/// A change that reaches the disk whole or not at all. With both names it is a rename.
#[derive(Clone)]
struct Relink {
    file: FileId,
    from: Option<Arc<Path>>,
    to: Option<Arc<Path>>,
}

impl Relink {
    fn apply(&self, entries: &mut Entries) {
        if let Some(from) = self.from.as_ref().filter(|from| entries.get(*from) == Some(&self.file))
        {
            entries.remove(from);
        }
        entries.extend(self.to.clone().map(|to| (to, self.file)));
    }

    fn is_in(&self, folder: &Path) -> bool {
        self.to.as_ref().or(self.from.as_ref()).is_some_and(|path| path.parent() == Some(folder))
    }
}

#[derive(Clone, Default)]
pub struct Names {
    seen: Entries,
    durable: Entries,
    unsynced: Vec<Relink>,
}

/// The one spelling of `path`: from the root, with no `.` or `..`.
pub fn normalize(path: &Path) -> PathBuf {
    let mut normal = PathBuf::new();
    for component in path.components() {
        match component {
            Component::Normal(name) => normal.push(name),
            Component::ParentDir => drop(normal.pop()),
            _ => {}
        }
    }
    normal
}

impl Names {
    pub fn find(&self, path: &Path) -> Option<FileId> {
        self.seen.get(normalize(path).as_path()).copied()
    }

    pub fn listed(&self) -> impl Iterator<Item = (&Path, FileId)> {
        self.seen.iter().map(|(path, file)| (&**path, *file))
    }

    pub fn may_lead_to(&self, file: FileId) -> bool {
        self.durable.values().any(|&named| named == file)
            || self.unsynced.iter().any(|relink| relink.file == file)
    }

    pub fn has_unsynced(&self) -> bool {
        !self.unsynced.is_empty()
    }

    pub fn put(&mut self, path: &Path, file: FileId) {
        self.relink(file, None, Some(path));
        self.sync_folder(crate::disk::folder_of(path));
    }

    pub fn relink(&mut self, file: FileId, from: Option<&Path>, to: Option<&Path>) {
        let name = |path| normalize(path).into();
        let relink = Relink { file, from: from.map(name), to: to.map(name) };
        relink.apply(&mut self.seen);
        self.unsynced.push(relink);
    }

    pub fn sync_folder(&mut self, folder: &Path) {
        let folder = normalize(folder);
        for relink in self.unsynced.extract_if(.., |relink| relink.is_in(&folder)) {
            relink.apply(&mut self.durable);
        }
    }

    pub fn crash(&mut self, choices: &mut CrashChoices) {
        for relink in self.unsynced.drain(..).filter(|_| choices.keeps()) {
            relink.apply(&mut self.durable);
        }
        self.seen = self.durable.clone();
    }
}
