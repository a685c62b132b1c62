//! What a hole in the WAL means for the commits behind it.

use crate::engines::postgres::catalog::Names;
use crate::engines::postgres::check;
use crate::engines::postgres::heap::Across;
use crate::engines::postgres::open::WalFiles;
use crate::engines::postgres::wal::Break;
use crate::error::Result;
use crate::record::Lsn;
use crate::rows::Query;

const DROPPED: &str = "it lies behind damage, where the server will drop it, and only --salvage writes such commits as SQL";
const OLD_CATALOGS: &str = "the catalogs are from before a gap in the WAL, or from a server that went another way, so the table's columns may have been different";

/// What is done with a transaction's rows.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub enum Treatment {
    Give,
    /// They are given, with this reason to doubt them.
    Doubt(&'static str),
    /// They are only counted, for this reason.
    Withhold(&'static str),
    /// The transaction is not asked for: `--salvage` is about those that the server will drop.
    Pass,
}

pub struct Holes<'a> {
    files: &'a WalFiles,
    names: &'a Names,
    query: &'a Query,
    /// The first damage that a start would meet.
    first_damage: Option<Lsn>,
    /// The first record since the last hole.
    unbroken_since: Lsn,
}

impl<'a> Holes<'a> {
    pub fn new(files: &'a WalFiles, names: &'a Names, query: &'a Query) -> Result<Self> {
        let places = files.whole_cluster().and_then(|cluster| cluster.checkpoint_and_redo());
        let (redo, mut first_damage) = (places.map_or(0, |(_, redo)| redo), None);
        for found in
            names.learned.breaks.iter().filter(|it| query.with_values && it.resume > Some(redo))
        {
            if check::in_listing(files, found)?.is_some() {
                first_damage = Some(found.lsn);
                break;
            }
        }
        let unbroken_since = names.learned.runs.first().map_or(0, |run| run.first);
        Ok(Self { files, names, query, first_damage, unbroken_since })
    }

    /// Whether rows say if they are certain.
    pub fn is_salvaging(&self) -> bool {
        self.files.options.salvage && self.first_damage.is_some()
    }

    /// If records are missing at `found`: what may be believed across it, and whether it is damage.
    pub fn visit(&mut self, found: &Break) -> Option<(Across, bool)> {
        self.unbroken_since = found.resume.filter(|&resume| resume > found.lsn)?;
        let is_damage = self.first_damage.is_some_and(|first| first <= found.lsn);
        Some((
            if is_damage && self.is_salvaging() { Across::LiveTuples } else { Across::Nothing },
            is_damage,
        ))
    }

    /// For the transaction that ends at `lsn`.
    #[inline]
    pub fn treatment(&self, lsn: Lsn) -> Treatment {
        let is_behind = self.first_damage.is_some_and(|first| first <= lsn);
        let will_start = self.files.whole_cluster().is_some_and(|cluster| cluster.server.is_none());
        let has_old_catalogs = self
            .names
            .directory()
            .is_some_and(|it| it.redo.min(it.leaves_at) < self.unbroken_since || it.has_diverged);
        match (self.is_salvaging(), is_behind) {
            _ if !self.query.with_values => Treatment::Give,
            (true, true) => Treatment::Give,
            (true, false) if self.query.txns.is_empty() => Treatment::Pass,
            (false, true) if will_start && self.query.is_for_script => Treatment::Withhold(DROPPED),
            _ if has_old_catalogs => Treatment::Doubt(OLD_CATALOGS),
            _ => Treatment::Give,
        }
    }
}
