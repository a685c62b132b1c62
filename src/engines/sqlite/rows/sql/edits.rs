//! Puts the statements on rows in an order that satisfies unique keys and foreign keys.
//!
//! Deletes come first, children before their parents. The rest follows table by table, parents first.

use std::sync::Arc;

use super::checks::{Checked, none_failed};
use super::lift::Lift;
use super::rows::{RowWriter, Touches};
use super::text::string;
use crate::engines::sqlite::pages::record::Encoding;
use crate::engines::sqlite::rows::schema::{Schema, TablePair};
use crate::error::Result;
use crate::rows::{self, Direction, Edit, Phase, Restore, Section, Ties};

/// A copy of a row waits to see whether the row itself is restored.
const LAST_DEPTH: i32 = i32::MAX / 16;

/// The order of the writes to one table.
#[derive(Clone, Copy)]
pub enum Step {
    /// Updates that free a unique value, which an insert may need.
    Rekey,
    /// Rows that were lifted out for that, and could not be changed.
    PutBack,
    /// Inserts under the key of a deleted row, which comes back at once if they fail.
    Replace,
    Unreplace,
    Insert,
    /// These may refer to a row that has just been inserted.
    Update,
}

/// What the statements for one table in one transaction have done, that others must know.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub enum Written {
    Inserted,
    UpdatedInPlace,
    /// A row was deleted, for good or for a while, with whatever later columns it has.
    Removed,
}

/// Writes the rows of one table in one transaction.
pub struct TableEdits {
    pub pair: Arc<TablePair>,
    pub listed: Arc<rows::Table>,
    /// For the table as it is in `from` and in `to`, once it has a row there.
    pub writers: [Option<RowWriter>; 2],
    direction: Direction,
    /// Tells its temporary table from those of others.
    number: usize,
    has_noted_top: bool,
    lifted_rows: u64,
}

impl TableEdits {
    pub fn new(
        pair: Arc<TablePair>,
        listed: Arc<rows::Table>,
        direction: Direction,
        number: usize,
    ) -> Self {
        Self {
            pair,
            listed,
            writers: [None, None],
            direction,
            number,
            has_noted_top: false,
            lifted_rows: 0,
        }
    }

    /// A redo has not looked at what its rows depend on, so it takes nothing for granted.
    pub fn restore(&self) -> Restore {
        if self.direction == Direction::Undo { self.listed.keys.restore } else { Restore::Exactly }
    }

    /// `schema` is the one before the transaction.
    pub fn write(
        &mut self,
        edit: &Edit<'_>,
        schema: &Schema,
        out: &mut Checked,
        section: &mut Section,
    ) -> Result<Written> {
        let (restore, is_mirror) = (self.restore(), self.listed.keys.is_mirror);
        let depth = if is_mirror { LAST_DEPTH } else { self.listed.keys.depth };
        let tables = <[_; 2]>::from(self.direction.order(&self.pair.old, &self.pair.new));
        for ((writer, table), row) in self.writers.iter_mut().zip(tables).zip([edit.from, edit.to])
        {
            if let (None, Some(table), Some(_)) = (&writer, table, row) {
                *writer = Some(RowWriter::new(table, &self.listed, restore, schema)?);
            }
        }
        let (from, to) =
            (self.writers[0].as_ref().zip(edit.from), self.writers[1].as_ref().zip(edit.to));
        let is_required = edit.ties.is_late || restore == Restore::Exactly;
        let mut add = |phase, rank, writer: &RowWriter, statement: String| {
            let label = label(edit, writer.table.dialect.encoding);
            let outcome = out.outcome("changes()", &label, &edit.ties.provides, is_required);
            section.add_ranked(phase, rank, format_args!("{statement} {outcome}"))
        };
        if let (Some((writer, from)), Some((_, to)), None) = (from, to, self.pair.ddl()) {
            let step = match (writer.touches(from, to), restore, edit.ties.traded_keys.is_some()) {
                (Touches::PlainColumns, ..) => Some(Step::Update),
                (Touches::Nothing, ..) | (_, Restore::Exactly, _) => None,
                (Touches::UniqueKey, _, false) => Some(Step::Rekey),
                (Touches::UniqueKey, _, true) | (Touches::OpaqueKey, ..) => {
                    self.lifted_rows += 1;
                    let lift =
                        Lift { writer, table_number: self.number, row_number: self.lifted_rows };
                    return lift.write(edit, [from, to], out, section).map(|()| Written::Removed);
                }
            };
            if let Some(step) = step {
                add(Phase::Write, rank(depth, step), writer, writer.update(edit, from, to))?;
                return Ok(Written::UpdatedInPlace);
            }
        }
        // In a table that refers to itself, inserts must stay in their order.
        let is_cyclic = self.listed.keys.references.iter().any(|it| it.is_cyclic);
        let (insert, put_back_step) = match edit.ties.replacement.is_some() && !is_cyclic {
            true => (Step::Replace, Step::Unreplace),
            false => (Step::Insert, Step::Update),
        };
        if let Some((writer, row)) = from {
            let (phase, rank) = match is_mirror {
                true => (Phase::Write, rank(depth, Step::Rekey)),
                false => (Phase::Remove, -depth),
            };
            add(phase, rank, writer, writer.delete(edit, row))?;
        }
        if let Some((writer, row)) = to {
            add(
                Phase::Write,
                rank(depth, insert),
                writer,
                writer.insert(edit, row, needs_met(edit)),
            )?;
            if writer.looks_for_twin(edit, row) && !std::mem::replace(&mut self.has_noted_top, true)
            {
                section.add_ranked(Phase::Write, i32::MIN, out.step(writer.note_top()))?;
            }
        }
        if let (Some((writer, row)), Some(token), false) =
            (from, edit.ties.replacement, restore == Restore::Exactly)
        {
            let is_lost =
                format!("NOT {} AND {}", none_failed(&[token]), none_failed(&[token.vacancy()]));
            let ties = Ties { highest_rowid: edit.change.rowid, ..Ties::default() };
            let put_back = writer.insert(&Edit { ties, ..*edit }, row, Some(is_lost.clone()));
            let outcome = out.outcome(&format!("changes() OR NOT ({is_lost})"), "''", &[], true);
            section.add_ranked(
                Phase::Write,
                rank(depth, put_back_step),
                format_args!("{put_back} {outcome}"),
            )?;
        }
        Ok(if from.is_some() { Written::Removed } else { Written::Inserted })
    }
}

pub fn rank(depth: i32, step: Step) -> i32 {
    depth * 8 + step as i32
}

pub fn label(edit: &Edit<'_>, encoding: Encoding) -> String {
    string(&edit.change.label(), encoding)
}

/// The condition that the rows which `edit` needs have been restored, if it needs any.
pub fn needs_met(edit: &Edit<'_>) -> Option<String> {
    Some(&edit.ties.needs).filter(|needs| !needs.is_empty()).map(|needs| none_failed(needs))
}
