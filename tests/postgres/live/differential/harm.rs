//! One file or folder of a data directory or an archive, and what happens to it.

use std::fs;
use std::path::{Path, PathBuf};

use fastrand::Rng;

use super::history::Subject;
use super::segment_names;
use crate::sample::{PAGE, SEGMENT, entries};

#[derive(Debug, Clone, Copy, PartialEq, Eq)]
enum Kind {
    Removed,
    Emptied,
    Zeroed,
    Halved,
    OneBitFlipped,
}

#[derive(Debug)]
pub struct Harm {
    path: PathBuf,
    kind: Kind,
}

impl Harm {
    /// Harms something, three times in four.
    pub fn draw(rng: &mut Rng, subject: &Subject, archive: &Path) -> Option<Self> {
        let home = subject.server.folder.path("data");
        let is_restore = home.join("recovery.signal").exists();
        let candidates = match rng.u8(..12) {
            0..=2 => return None,
            3..=5 => {
                last_written(if is_restore { archive.to_owned() } else { home.join("pg_wal") })
            }
            6 => ["global/pg_control", "pg_xact/0000", "backup_label"]
                .map(|name| home.join(name))
                .to_vec(),
            7 => entries(&home).into_iter().filter(|it| it.is_file()).collect(),
            _ => control_files(&home),
        };
        let path = rng.choice(Vec::from_iter(candidates.into_iter().filter(|it| it.exists())))?;
        let name = path.file_name().unwrap().to_str().unwrap();
        // Elsewhere a flipped bit, or half of a text, is another sound file.
        let has_checksum = name.len() == 24
            || ["pg_control", "pg_filenode.map", "state", "replorigin_checkpoint"].contains(&name);
        let kinds = [Kind::Removed, Kind::Emptied, Kind::Zeroed, Kind::Halved, Kind::OneBitFlipped];
        let kind = kinds[rng.usize(
            ..if path.is_dir() {
                2
            } else if has_checksum {
                5
            } else {
                3
            },
        )];
        let harm = Self { path, kind };
        harm.apply(rng);
        Some(harm)
    }

    fn apply(&self, rng: &mut Rng) {
        let path = &self.path;
        let remove = |it: &PathBuf| {
            if it.is_dir() { fs::remove_dir_all(it) } else { fs::remove_file(it) }.unwrap()
        };
        match self.kind {
            Kind::Removed => return remove(path),
            Kind::Emptied if path.is_dir() => return entries(path).iter().for_each(remove),
            _ => {}
        }
        let mut bytes = fs::read(path).unwrap();
        let used = bytes.iter().rposition(|&byte| byte != 0).unwrap_or(0) + 1;
        match self.kind {
            Kind::Zeroed => bytes.fill(0),
            Kind::Halved => bytes.truncate(used / 2),
            Kind::OneBitFlipped => bytes[rng.usize(..used)] ^= 1 << rng.u8(..8),
            _ => bytes.clear(),
        }
        fs::write(path, bytes).unwrap();
    }

    /// False only if the last segment is gone or blank, and no mark, status bit or page is left to
    /// show that it was ever written.
    pub fn leaves_proof(&self, subject: &Subject) -> bool {
        let home = subject.server.folder.path("data");
        let Some(last) = subject.last_segment.as_ref().filter(|last| self.path.ends_with(last))
        else {
            return true;
        };
        let is_marked = ["ready", "done"]
            .iter()
            .any(|it| home.join(format!("pg_wal/archive_status/{last}.{it}")).exists());
        let start = u64::from_str_radix(&last[16..], 16).unwrap() * SEGMENT;
        let is_ahead = |page: &[u8]| {
            u64::from(u32::from_le_bytes(page[4..8].try_into().unwrap())) > start + PAGE
        };
        let mut tables = entries(&home.join("base"))
            .into_iter()
            .map(|database| database.join("16384"))
            .filter(|it| it.exists());
        !matches!(self.kind, Kind::Removed | Kind::Zeroed)
            || is_marked
            || tables.any(|table| fs::read(table).unwrap().chunks(PAGE as usize).any(is_ahead))
    }
}

/// The last few segments that bear their own address, and so are no spares.
fn last_written(folder: PathBuf) -> Vec<PathBuf> {
    let is_written = |name: &String| {
        let address = fs::read(folder.join(name)).unwrap()[8..16].try_into().unwrap();
        u64::from_le_bytes(address) == u64::from_str_radix(&name[16..], 16).unwrap() * SEGMENT
    };
    segment_names(&folder)
        .iter()
        .rev()
        .filter(|it| is_written(it))
        .take(3)
        .map(|it| folder.join(it))
        .collect()
}

/// Every file and folder below `folder`, except for segments and the files of tables and indexes.
fn control_files(folder: &Path) -> Vec<PathBuf> {
    let mut found = Vec::new();
    for path in entries(folder) {
        let name = path.file_name().unwrap().to_str().unwrap();
        let holds_relations =
            folder.ends_with("global") || folder.parent().unwrap().ends_with("base");
        let is_relation = holds_relations
            && name.starts_with(|it: char| it.is_ascii_digit())
            && !["1259", "1262"].contains(&name);
        if !is_relation && name.len() < 24 {
            if path.is_dir() {
                found.extend(control_files(&path));
            }
            found.push(path);
        }
    }
    found
}
