//! The rows of some tables as they are at the end of the log.

use std::collections::BTreeSet;
use std::sync::Arc;

use super::diff::Trees;
use super::full_text::Upkeep;
use super::history::History;
use super::keys::Relations;
use super::replay::Replay;
use crate::error::Result;
use crate::rows::{self, Query, Row, VisitRow};

/// Says whether every row could be read.
pub fn scan(
    history: &History,
    query: &Query,
    names: &BTreeSet<String>,
    visit: VisitRow<'_>,
) -> Result<bool> {
    let mut replay = Replay::of_schema(history, history.steps.len(), query)?;
    let schema = replay.schema.clone();
    let relations = Relations::of(&schema, &Upkeep::default());
    let (mut is_whole, mut fields) = (schema.hole.is_none(), Vec::new());
    for (_, table) in schema.tables_at(names.iter().flat_map(|name| schema.rowids_on(name))) {
        let listed =
            Arc::new(rows::Table { keys: relations.keys(table), ..(*table.shared).clone() });
        let holes = replay.differ.compare(Trees::whole(table), &mut |difference| {
            let row = difference.new.and_then(|entry| table.read(entry, &mut fields).ok());
            is_whole &= row.is_some();
            row.map_or(Ok(()), |row| visit(&Row { table: &listed, ..table.named(&row) }))
        })?;
        is_whole &= holes.why.is_none();
    }
    Ok(is_whole)
}
