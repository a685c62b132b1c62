//! What the WAL offers to `verify`, `recover --dry-run`, `repair` and `truncate`.

use std::path::PathBuf;
use std::sync::Arc;

use super::cluster::WAL_FOLDER;
use super::log::PostgresLog;
use super::open::{Layout, WalFiles};
use super::{check, forecast, repair, restore, retention};
use crate::error::Result;
use crate::logs::forecast::{Forecast, Foretell, RestoreTarget};
use crate::logs::wording::Worded;
use crate::logs::{Checked, Depth, Judge, Log, Mended, MoveTo, OldFiles, Repair, Retention};
use crate::progress::Progress;
use crate::record::{Finding, TxnId};

impl PostgresLog {
    /// Adds what opening found, and the reads that have failed.
    fn complete(&self, findings: &mut Vec<Finding>) {
        let failures = self.files().wal.failures.findings(findings);
        let all = [self.info().findings.clone(), std::mem::take(findings), failures].concat();
        *findings = <dyn Log>::attributed(self, all);
    }
}

impl Judge for PostgresLog {
    fn check(&self, depth: Depth) -> Result<Checked> {
        let mut checked = check::check(self.files(), depth == Depth::Everything)?;
        self.complete(&mut checked.findings);
        Ok(checked)
    }
}

impl Foretell for PostgresLog {
    fn forecast(&self, _: Depth) -> Result<Worded<Forecast>> {
        let (mut facts, setting) = forecast::forecast(self.files(), self.names()?)?;
        self.complete(&mut facts.findings);
        Ok(Worded { facts, wording: Box::new(setting) })
    }

    fn restore_target(&self, txn: TxnId) -> Result<Worded<RestoreTarget>> {
        let (mut facts, restore) = restore::stop_before(self.files(), self.names()?, txn)?;
        self.complete(&mut facts.findings);
        Ok(Worded { facts, wording: Box::new(restore) })
    }
}

impl Retention for PostgresLog {
    fn old_files(&self, to: Option<MoveTo<'_>>) -> Result<Worded<OldFiles>> {
        let (mut facts, segments) = retention::old_files(self.files(), to)?;
        self.complete(&mut facts.findings);
        Ok(Worded { facts, wording: Box::new(segments) })
    }
}

impl Repair for PostgresLog {
    fn mend(&self, _: Option<Arc<Progress>>) -> Result<Mended> {
        let repair::Repair { faults, edits, files } = repair::plan(self.files())?;
        let log = Arc::new(Self::new(files, self.info().driver)?);
        Ok(Mended {
            faults,
            edits,
            log: Some(log),
            rescue_beside: Some(rescue_place(self.files())),
        })
    }
}

/// A rescue file must not lie among the segments, which servers and archivers copy and clear out.
fn rescue_place(files: &WalFiles) -> PathBuf {
    let folder = &files.wal.folder;
    match (&files.cluster, files.layout) {
        (Some(cluster), _) => cluster.path.join(WAL_FOLDER),
        (None, Layout::Segment) if !folder.ends_with(WAL_FOLDER) => files.path.clone(),
        _ => files.wal.disk.resolve(folder).unwrap_or_else(|_| folder.clone()),
    }
}
