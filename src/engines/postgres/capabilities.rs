//! What the WAL offers to `verify`, `recover --dry-run`, `repair` and `truncate`.

use std::path::PathBuf;
use std::sync::Arc;

use super::cluster::{CONTROL, WAL_FOLDER};
use super::log::PostgresLog;
use super::open::{Layout, WalFiles};
use super::{check, forecast, repair, restore, retention};
use crate::disk::Witness;
use crate::error::Result;
use crate::logs::forecast::{Detail, Forecast, Foretell, RestoreTarget};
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
        let judge = |files: &WalFiles| check::check(files, depth);
        let mut checked = judge(self.files())?;
        repair::foresee(self.files(), &mut checked.findings, |it| Ok(judge(it)?.findings))?;
        self.complete(&mut checked.findings);
        Ok(checked)
    }
}

impl Foretell for PostgresLog {
    fn forecast(&self, depth: Depth, detail: Detail) -> Result<Worded<Forecast>> {
        let (mut facts, setting) = forecast::forecast(self, depth, detail)?;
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
        let repair::Plan { faults, draft, files, copies } = repair::plan(self.files())?;
        let (edits, folders) = (draft.edits(), repair::folders_to_sync(self.files())?);
        let witness = files.cluster.as_ref().map(|cluster| Witness {
            written: cluster.path.join(CONTROL),
            unwritten: cluster.path.join("PG_VERSION"),
        });
        Ok(Mended {
            faults,
            edits,
            log: Some(Arc::new(Self::new(files, self.info().driver)?)),
            rescue_beside: Some(rescue_place(self.files())),
            witness,
            folders,
            review: copies.map(|it| Box::new(move |left: &mut Vec<_>| it.review(left)) as _),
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
