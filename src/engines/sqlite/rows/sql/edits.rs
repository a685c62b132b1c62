//! Puts the statements on rows in an order that satisfies unique keys and foreign keys.
//!
//! Deletes come first, children before their parents. The rest follows table by table, parents first.

use std::sync::Arc;

use super::checks::Checked;
use super::refusal;
use super::rows::{MAX_COLUMNS, RowWriter, Touches};
use super::text::string;
use crate::engines::sqlite::pages::record::Encoding;
use crate::engines::sqlite::rows::schema::{Schema, TablePair};
use crate::error::Result;
use crate::rows::{self, Direction, Edit, Phase, Restore, Row, Section, Token};

/// The order of the writes to one table.
#[derive(Clone, Copy)]
enum Step {
    /// Updates that free a unique value, which an insert may need.
    Rekey,
    /// Rows that were lifted out for that, and could not be changed.
    PutBack,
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
        let (restore, depth) = (self.restore(), self.listed.keys.depth);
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
            let step = match (writer.touches(from, to), restore, edit.ties.trades_keys) {
                (Touches::PlainColumns, ..) => Some(Step::Update),
                (Touches::Nothing, ..) | (_, Restore::Exactly, _) => None,
                (Touches::UniqueKey, _, false) => Some(Step::Rekey),
                (Touches::UniqueKey, _, true) | (Touches::OpaqueKey, ..) => {
                    self.lifted_rows += 1;
                    return self
                        .lift(edit, writer, [from, to], out, section)
                        .map(|()| Written::Removed);
                }
            };
            if let Some(step) = step {
                add(Phase::Write, rank(depth, step), writer, writer.update(edit, from, to))?;
                return Ok(Written::UpdatedInPlace);
            }
        }
        if let Some((writer, row)) = from {
            add(Phase::Remove, -depth, writer, writer.delete(edit, row))?;
        }
        if let Some((writer, row)) = to {
            add(Phase::Write, rank(depth, Step::Insert), writer, writer.insert(edit, row))?;
            if writer.looks_for_twin(edit, row) && !std::mem::replace(&mut self.has_noted_top, true)
            {
                section.add_ranked(Phase::Write, i32::MIN, out.step(writer.note_top()))?;
            }
        }
        Ok(if from.is_some() { Written::Removed } else { Written::Inserted })
    }

    /// Updates a row whose new unique value another updated row may still have. All such rows are
    /// lifted out into a temporary table, as they are now, and inserted again with their new values.
    fn lift(
        &self,
        edit: &Edit<'_>,
        writer: &RowWriter,
        [from, to]: [&Row<'_>; 2],
        out: &mut Checked,
        section: &mut Section,
    ) -> Result<()> {
        let RowWriter { source, insert_target, columns, table, .. } = writer;
        let (aside, depth) =
            (format!("temp.walmend_lifted_{}", self.number), self.listed.keys.depth);
        let names = Vec::from_iter((0..columns.len()).map(|place| format!("c{place}")));
        if self.lifted_rows == 1 {
            if columns.len() >= MAX_COLUMNS {
                return Err(refusal(format!("{} has too many columns to be copied", table.name())));
            }
            let names = names.join(", ");
            section.add(
                Phase::Prepare,
                out.step(format_args!(
                    "CREATE TABLE {aside} (token INTEGER PRIMARY KEY, {names});"
                )),
            )?;
            let left = "SELECT token FROM temp.walmend_rows WHERE changed = 0";
            let put_back = format!(
                "INSERT OR ABORT INTO {insert_target} SELECT {names} FROM {aside} WHERE token IN ({left});"
            );
            section.add_ranked(Phase::Write, rank(depth, Step::PutBack), out.step(put_back))?;
            section.add(Phase::Finish, out.step(format_args!("DROP TABLE {aside};")))?;
        }
        let token = Token((self.number as u64) << 40 | self.lifted_rows);
        let alone = Edit { ties: Default::default(), ..*edit };
        let (id, condition) = (token.0, writer.condition(&alone, from, Some(to)));
        let lift = format!(
            "INSERT INTO {aside} SELECT {id}, {} FROM {source} WHERE {condition}; DELETE FROM {source} WHERE {condition};",
            columns.join(", ")
        );
        section.add_ranked(Phase::Remove, -depth, out.step(lift))?;

        let values =
            writer.settings(from, to).into_iter().zip(names).map(|(new, kept)| new.unwrap_or(kept));
        let guard = match &edit.ties.needs[..] {
            [] => String::new(),
            needs => format!(" AND {}", super::checks::none_failed(needs)),
        };
        let provided = [&[token], &edit.ties.provides[..]].concat();
        let outcome = out.outcome(
            "changes()",
            &label(edit, table.dialect.encoding),
            &provided,
            edit.ties.is_late,
        );
        section.add_ranked(Phase::Write, rank(depth, Step::Rekey), format_args!(
            "INSERT OR IGNORE INTO {insert_target} SELECT {} FROM {aside} WHERE token = {id}{guard}; {outcome}",
            Vec::from_iter(values).join(", ")
        ))
    }
}

fn rank(depth: i32, step: Step) -> i32 {
    depth * 4 + step as i32
}

pub fn label(edit: &Edit<'_>, encoding: Encoding) -> String {
    string(&edit.change.label(), encoding)
}
