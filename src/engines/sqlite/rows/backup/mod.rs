//! The net difference from a backup to the database, as one transaction.
//!
//! The two files share no pages, so every chosen table is read in full on both sides. From there on,
//! the rows take the same way as those of a log.

mod columns;
mod findings;
mod pairing;
mod reuse;
mod schemas;
mod tables;

use std::collections::BTreeSet;
use std::path::Path;
use std::sync::Arc;

pub(super) use self::findings::counters;
use self::schemas::{Shape, View};
use self::tables::TableReader;
use super::definitions::{names_redefined_by, with_shadow_tables};
use super::diff::Differ;
use super::edit::Push;
use super::history::{History, States};
use super::latest;
use super::replay::Replay;
use super::sql::SqliteDialect;
use crate::advice::FixedAdvice;
use crate::engines::sqlite::SqliteLog;
use crate::error::{Error, ErrorKind, Result};
use crate::record::{Fate, Finding, Severity};
use crate::rows::{Dialect, Direction, Query, Rows, Stream, Transaction, VisitRow};

pub struct Comparison<'a> {
    backup: &'a SqliteLog,
    old: History,
    new: History,
    transaction: Transaction,
}

impl SqliteLog {
    /// `None` unless a backup was named.
    pub(super) fn comparison(&self) -> Result<Option<Comparison<'_>>> {
        let Some(backup) = self.backup.as_deref() else { return Ok(None) };
        let (id, lsn) = (Transaction::OUTSIDE_THE_LOG, self.info.last_lsn);
        Ok(Some(Comparison {
            backup,
            old: History::of_image(&backup.source, backup.recovered()?),
            new: History::of_image(&self.source, self.recovered()?),
            transaction: Transaction { id, fate: Fate::Committed, lsn, time: None },
        }))
    }
}

impl Comparison<'_> {
    fn backup_path(&self) -> &Path {
        self.backup.info.data_path.as_ref().unwrap_or(&self.backup.info.path)
    }

    /// The backup and the database, each with its schema read.
    fn sides(&self, query: &Query) -> Result<[Replay<'_>; 2]> {
        let old = Replay::of_schema(&self.old, 0, query)?;
        let new = Replay::of_schema(&self.new, 0, query)?;
        let has_text = [&old, &new].iter().all(|side| !side.schema.tables.is_empty());
        if has_text && old.dialect().encoding != new.dialect().encoding {
            let message = "this backup stores its text in another encoding than the database";
            let advice = "Convert it first: load its `.dump` into a new file, after the `PRAGMA encoding` that the database has.";
            let error = Error::new(ErrorKind::Unsupported, message, advice);
            return Err(error.in_file(self.backup_path()));
        }
        Ok([old, new])
    }

    fn push_changes(&self, query: &Query, push: Push<'_>) -> Result<Vec<Finding>> {
        let [mut old, mut new] = self.sides(query)?;
        let mut findings = findings::about_the_pair(&mut old, &mut new)?;
        let view = View::new(&old, &new, Shape::wanted_by(query));
        let differ = Differ::new(States::between(old.differ.states, new.differ.states));
        let mut reader = TableReader::new(differ, &view, query);
        if query.is_for_undo {
            reader.lister.redefined = Arc::new(names_redefined_by(&view.step));
        }
        findings.extend(reader.run(push)?);
        Ok(findings)
    }
}

impl Rows for Comparison<'_> {
    fn feed(&self, query: &Query, stream: &mut Stream<'_>) -> Result<Vec<Finding>> {
        // If its own log is damaged, the backup is older than it seems.
        let mut findings = self.backup.info.opening_findings();
        findings.retain(|finding| finding.severity > Severity::Note);
        if query.admits(&self.transaction) {
            stream.push_whole(self.transaction, |push| {
                self.push_changes(query, push).map(|more| findings.extend(more))
            })?;
        } else {
            stream.pass(&self.transaction);
        }
        Ok(findings.into_iter().map(|finding| finding.in_file(self.backup_path())).collect())
    }

    fn refine(&self, query: &Query) -> Result<Query> {
        let query = with_shadow_tables(&self.old, 0..0, query)?;
        Ok(Query { is_outside_the_log: true, ..with_shadow_tables(&self.new, 0..0, &query)? })
    }

    fn dialect(&self, query: &Query, direction: Direction) -> Result<Box<dyn Dialect>> {
        let mut dialect = SqliteDialect::new(query, direction, findings::about_the_script(query));
        if direction == Direction::Undo {
            let [old, new] = self.sides(query)?;
            let view = View::new(&old, &new, Shape::wanted_by(query));
            (dialect.redefined, dialect.encoding) =
                (names_redefined_by(&view.step), view.step.encoding);
        }
        Ok(Box::new(dialect))
    }

    fn scan_latest(
        &self,
        query: &Query,
        tables: &BTreeSet<String>,
        visit: VisitRow<'_>,
    ) -> Result<bool> {
        latest::scan(&self.new, query, tables, visit)
    }

    fn older_changes(&self) -> Option<FixedAdvice> {
        None
    }
}
