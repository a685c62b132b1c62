//! From pages to rows: what each transaction of a WAL or a journal did to each table.
//!
//! A log gives a [`History`]: a first state of the database, and the pages that each transaction
//! wrote. [`Replay`] walks the first state once, and from then on compares only what was written.

mod backup;
mod codes;
pub mod cursor;
mod definitions;
mod diff;
mod edit;
mod events;
pub mod finder;
pub mod full_text;
mod history;
pub mod keys;
mod latest;
mod links;
pub mod listed;
mod page;
mod replay;
pub mod schema;
pub mod shadow;
mod sorter;
pub mod sql;
mod stale;
pub mod table;
mod unordered;

use std::collections::BTreeSet;
use std::ops::Range;
use std::sync::Arc;

pub use history::{History, Location, PageWrite, Unknown};
pub use stale::{Origin, StalePage};

use self::definitions::{redefined_names, refuse_unproven_definitions, with_shadow_tables};
use self::edit::Push;
use self::replay::Replay;
use self::sql::SqliteDialect;
use super::SqliteLog;
use super::codes::{
    COPY_FIRST, LOST_COMMITS, POSSIBLE_CHECKPOINT, SALVAGED_COMMITS, UNLISTED_COMMITS,
};
use super::files::{self, FileNames};
use super::listing::StartEvidence;
use super::starting_state::Reported;
use crate::advice::{FixedAdvice, advice};
use crate::error::Result;
use crate::record::Finding;
use crate::rows::{
    Dialect, Direction, Event, Gap, Query, Rows, Stale, Stream, VisitPage, VisitRow,
};
use crate::{escape, words};

/// SQLite's own limit on the depth of a b-tree.
pub const MAX_DEPTH: usize = 20;

const COPY_NOW: FixedAdvice =
    advice!["If the accident is no longer in the log later on, write its undo from that copy."];

const OLDER_CHANGES: FixedAdvice = advice![
    "Earlier changes have gone into the database. ",
    [changes "--stale"],
    " looks for deleted rows that are still in its files, and --from-backup OLD compares it with an older copy."
];

impl SqliteLog {
    /// `None` if the log has nothing to list.
    fn history(&self) -> Result<Option<&History>> {
        if let Some(listing) = self.listing.as_ref().filter(|_| self.history.get().is_none()) {
            let mut history = listing.history(&self.info)?;
            history.start_doubt = self.doubt_about_start(&history.start_evidence)?;
            history.is_forced = self.options.trust_data;
            self.history.get_or_init(|| history);
        }
        Ok(self.history.get())
    }

    /// The findings about a listing or a script as a whole.
    fn notes(&self, history: Option<&History>, query: &Query) -> Vec<Finding> {
        let start_doubt =
            history.and_then(|it| self.warning_of(it.start_doubt?, it.reported(query)));
        let is_fleeting = self.info.is_snapshot
            && !query.is_for_undo
            && history.is_some_and(|it| !it.steps.is_empty());
        let copy = is_fleeting
            .then(|| self.copy_advice("the application's next commit").advising(COPY_NOW));
        [self.salvage_note(history), checkpoint_doubt(history), start_doubt, copy]
            .into_iter()
            .flatten()
            .collect()
    }

    /// What the user should know about commits that SQLite drops.
    fn salvage_note(&self, history: Option<&History>) -> Option<Finding> {
        let finding = match history.and_then(|history| history.first_salvaged) {
            Some(lsn) => SALVAGED_COMMITS.says(format!(
                "SQLite drops the commits from LSN {lsn} on, which are included here"
            )),
            None if self.info.findings.iter().any(|it| it.is(LOST_COMMITS)) => {
                UNLISTED_COMMITS.says("the commits that SQLite would drop are left out")
            }
            None => return None,
        };
        Some(finding)
    }

    /// After a checkpoint, the old rows are gone. `danger` is what may bring one about.
    fn copy_advice(&self, danger: &str) -> Finding {
        let evidence = self.history.get().map(|history| history.start_evidence);
        let has_shm = !self.is_other_database
            && matches!(evidence, Some(StartEvidence::Shm | StartEvidence::Live));
        let files = self.info.data_path.iter().chain([&self.info.path]).cloned();
        let shm =
            self.info.data_path.iter().map(|path| FileNames::standard(path).side_file(files::SHM));
        let names =
            Vec::from_iter(files.chain(shm.filter(|_| has_shm)).map(|it| escape::shell_word(&it)));
        COPY_FIRST.says(format!(
            "{danger} can make SQLite delete this log or start it over, so first copy it with `mkdir saved-log && cp -p {} saved-log`",
            names.join(" ")
        ))
    }

    /// The steps from the first that `query` admits to the last, if it admits any.
    fn chosen(&self, query: &Query) -> Result<Option<(&History, Range<usize>)>> {
        let Some(history) = self.history()? else { return Ok(None) };
        let is_chosen = |step: &history::Step| query.admits(&step.transaction);
        let first = history.steps.iter().position(is_chosen);
        let last = history.steps.iter().rposition(is_chosen);
        Ok(first.zip(last).map(|(first, last)| (history, first..last + 1)))
    }
}

fn checkpoint_doubt(history: Option<&History>) -> Option<Finding> {
    let pages = words::count(history.map(|it| it.presumed_unchanged).filter(|&it| it > 0)?, "page");
    Some(POSSIBLE_CHECKPOINT.says(format!(
        "only the -shm file says that no checkpoint wrote {pages} that the database and the WAL share"
    )))
}

impl Rows for SqliteLog {
    fn feed(&self, query: &Query, stream: &mut Stream<'_>) -> Result<Vec<Finding>> {
        if let Some(comparison) = self.comparison()? {
            return comparison.feed(query, stream);
        }
        if self.info.details.iter().any(|(name, _)| *name == "log") {
            stream.note_no_log();
        }
        let mut fed = 0;
        if let Some((history, steps)) = self.chosen(query)? {
            history.steps[..steps.start].iter().for_each(|step| stream.pass(&step.transaction));
            let mut replay = Replay::after(history, steps.start, query)?;
            if query.is_for_undo {
                replay.lister.redefined = Arc::new(redefined_names(history, steps.clone(), query)?);
            }
            let all_tables =
                query.with_later_work.then(|| Query { tables: Vec::new(), ..query.clone() });
            fed = if query.is_for_undo { history.steps.len() } else { steps.end };
            for index in steps.start..fed {
                let transaction = history.steps[index].transaction;
                let chosen = all_tables.as_ref().or(query.admits(&transaction).then_some(query));
                stream.push_whole(transaction, |push| match history.reported(query) {
                    Reported::Deletions => {
                        with_doubt(push, |push| replay.advance(index, chosen, push))
                    }
                    Reported::All => replay.advance(index, chosen, push),
                })?;
            }
        }
        let rest = self.history()?.into_iter().flat_map(|history| &history.steps[fed..]);
        rest.for_each(|step| stream.pass(&step.transaction));
        Ok(self.notes(self.history()?, query))
    }

    fn refine(&self, query: &Query) -> Result<Query> {
        if let Some(comparison) = self.comparison()? {
            return comparison.refine(query);
        }
        match self.chosen(query)? {
            Some((history, steps)) => with_shadow_tables(history, steps, query),
            None => Ok(query.clone()),
        }
    }

    fn dialect(&self, query: &Query, direction: Direction) -> Result<Box<dyn Dialect>> {
        if let Some(comparison) = self.comparison()? {
            return comparison.dialect(query, direction);
        }
        let mut dialect = SqliteDialect::new(
            query,
            direction,
            Some(self.copy_advice("running the script, even in vain,")),
        );
        let Some((history, steps)) = self.chosen(query)?.filter(|_| direction == Direction::Undo)
        else {
            return Ok(Box::new(dialect));
        };
        match history.reported(query) {
            Reported::Deletions => refuse_unproven_definitions(history, steps.clone(), query)?,
            Reported::All => self.refuse_misfit(&history.start_evidence)?,
        }
        dialect.redefined = redefined_names(history, steps, query)?;
        dialect.encoding =
            Replay::of_schema(history, history.steps.len(), query)?.dialect().encoding;
        Ok(Box::new(dialect))
    }

    fn scan_latest(
        &self,
        query: &Query,
        tables: &BTreeSet<String>,
        visit: VisitRow<'_>,
    ) -> Result<bool> {
        if let Some(comparison) = self.comparison()? {
            return comparison.scan_latest(query, tables, visit);
        }
        self.history()?.map_or(Ok(false), |history| latest::scan(history, query, tables, visit))
    }

    fn older_changes(&self) -> Option<FixedAdvice> {
        let is_whole = self.history.get().is_some_and(|history| history.starts_empty);
        (!is_whole && self.backup.is_none()).then_some(OLDER_CHANGES)
    }

    fn stale_rows(&self, query: &Query) -> Result<Box<dyn Stale>> {
        Ok(Box::new(self.search_for_stale_rows(query)?))
    }

    fn list_page_rows(&self, query: &Query, visit: VisitPage<'_>) -> Result<()> {
        self.history()?.map_or(Ok(()), |history| page::list(history, query, visit))
    }
}

/// Passes on the events that `step` pushes, and then a gap for each table that they changed. Against
/// another state of the database, a transaction seems to have changed other rows than it did.
fn with_doubt(push: Push<'_>, step: impl FnOnce(Push<'_>) -> Result<()>) -> Result<()> {
    let mut changed = Vec::new();
    step(&mut |event| {
        let is_change = !matches!(event, Event::Schema(change) if change.ddl.is_none());
        let is_new = |table: &&Arc<_>| !changed.last().is_some_and(|last| Arc::ptr_eq(last, table));
        let table = event.table().filter(|_| is_change).filter(is_new).cloned();
        changed.extend(table);
        push(event)
    })?;
    changed.into_iter().try_for_each(|table| {
        push(Event::Gap(&Gap { table: Some(table), reason: Unknown::UnprovenDatabase.to_string() }))
    })
}
