//! What a seed decides before its history begins.

use fastrand::Rng;

/// Where the old rows are to come from.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub enum Source {
    /// The WAL begins at a checkpoint after the tables were filled, as it does by default.
    Images,
    /// The tables were made and filled within the WAL.
    Filled,
    /// A backup of the first state, and all the WAL since.
    Backup,
    /// The WAL's first half is gone.
    Late,
    /// `full_page_writes` is off, and there is no backup.
    NoImages,
    /// There is a backup, but the WAL's first half is gone.
    Gap,
    /// A page of the WAL is zeroed.
    Hole,
}

#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub enum Ending {
    Running,
    Killed,
    Stopped,
}

#[derive(Debug)]
pub struct Plan {
    pub seed: u64,
    pub source: Source,
    pub ending: Ending,
    pub has_ddl: bool,
    /// Whether one transaction is also undone by itself.
    pub undoes_one: bool,
    pub has_checksums: bool,
    pub has_lz4: bool,
    pub is_logical: bool,
    pub settings: String,
}

impl Plan {
    pub fn draw(seed: u64, rng: &mut Rng, source: Source, version: u32) -> Self {
        let has_images = match source {
            Source::Images | Source::Late | Source::Hole => true,
            Source::Filled | Source::Backup | Source::Gap => rng.bool(),
            Source::NoImages => false,
        };
        let ending = match source {
            Source::Late | Source::Gap | Source::Hole => Ending::Killed,
            _ => rng.choice([Ending::Running, Ending::Killed, Ending::Stopped]).unwrap(),
        };
        // Nothing can tell of DDL that lay in a hole.
        let has_ddl = rng.bool() && source != Source::Hole;
        let is_logical = rng.u32(..3) == 0;
        let compressions = ["off", "off", "on", "lz4", "zstd"];
        let settings = format!(
            "wal_level = {}\nfull_page_writes = {has_images}\nwal_compression = {}\nwal_log_hints = {}",
            if is_logical { "logical" } else { "replica" },
            compressions[rng.usize(..if version >= 15 { 5 } else { 3 })],
            rng.u32(..5) == 0,
        );
        Self {
            undoes_one: !has_ddl && rng.u32(..3) > 0,
            has_checksums: rng.bool(),
            has_lz4: version >= 15,
            seed,
            source,
            ending,
            has_ddl,
            is_logical,
            settings,
        }
    }
}
