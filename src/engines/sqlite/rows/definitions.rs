//! What is learnt by following only the schema through the chosen transactions.

use std::collections::BTreeSet;
use std::ops::Range;

use super::events::SchemaStep;
use super::history::{History, Unknown};
use super::replay::Replay;
use super::schema::{TablePair, pair_tables};
use crate::engines::sqlite::pages::schema::trigger_outline;
use crate::error::{Error, ErrorKind, Result};
use crate::escape;
use crate::rows::Query;

/// `query` with SQL's rule for names, and with the shadow tables that its virtual tables have at any time during `steps`.
pub fn with_shadow_tables(history: &History, steps: Range<usize>, query: &Query) -> Result<Query> {
    let mut widened = Query { is_called: str::eq_ignore_ascii_case, ..query.clone() };
    let query = &widened.clone();
    if query.tables.is_empty() {
        return Ok(widened);
    }
    let mut replay = Replay::of_schema(history, steps.start, query)?;
    let mut names = BTreeSet::from_iter(replay.schema.shadow_tables.chosen_by(query));
    for index in steps {
        names.extend(replay.advance_schema(index)?.new.shadow_tables.chosen_by(query));
    }
    widened.tables.extend(names);
    Ok(widened)
}

/// In lower case, the tables whose definitions, triggers or shadow tables the chosen transactions
/// changed, and those that such a trigger writes to.
pub fn redefined_names(
    history: &History,
    steps: Range<usize>,
    query: &Query,
) -> Result<BTreeSet<String>> {
    let (mut replay, mut names) =
        (Replay::of_schema(history, steps.start, query)?, BTreeSet::new());
    for index in steps {
        let step = replay.advance_schema(index)?;
        if step.changes_schema() && query.admits(&history.steps[index].transaction) {
            names.extend(names_redefined_by(&step));
        }
    }
    Ok(names)
}

/// As [`redefined_names`], for one step.
pub fn names_redefined_by(step: &SchemaStep) -> BTreeSet<String> {
    let mut names = BTreeSet::new();
    for row in step.differing_rows().into_iter().filter(|row| !row.is("index")) {
        let owners =
            [&step.old, &step.new].into_iter().filter_map(|it| it.shadow_tables.owner(&row.name));
        names.extend(owners.chain([&**row]).map(|it| it.table.to_ascii_lowercase()));
        let trigger = row.sql.as_deref().filter(|_| row.is("trigger")).and_then(trigger_outline);
        names.extend(trigger.into_iter().flat_map(|trigger| trigger.targets));
    }
    names
}

/// Refuses to undo a new definition that may be older than the log: its object would be dropped.
pub fn refuse_unproven_definitions(
    history: &History,
    steps: Range<usize>,
    query: &Query,
) -> Result<()> {
    let mut replay = Replay::of_schema(history, steps.start, query)?;
    for index in steps {
        let (step, transaction) =
            (replay.advance_schema(index)?, &history.steps[index].transaction);
        if !step.changes_schema() || !query.admits(transaction) {
            continue;
        }
        let (old, new) = (&step.old, &step.new);
        let pairs = pair_tables(old, new, |page| step.is_written(page));
        let tables = pairs.iter().filter(|pair| pair.new.is_some() && pair.ddl().is_some());
        let mut tables =
            tables.filter(|pair| pair.tables().any(|it| query.admits_table(it.name())));
        let mut objects = new.objects_not_in(old).filter(|row| query.admits_table(&row.table));
        if let Some(name) =
            tables.next().map(TablePair::name).or(objects.next().map(|it| &*it.name))
        {
            let message = format!(
                "no script can be written: T{} seems to have created or altered {}, but {}",
                transaction.id.0,
                escape::text(name),
                Unknown::UnprovenDatabase
            );
            let advice = "Choose other tables with --table. If the file is surely the database as it was when the log began, add --force.";
            return Err(Error::new(ErrorKind::Refused, message, advice));
        }
    }
    Ok(())
}
