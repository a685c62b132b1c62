//! One pass over the chosen changes, which gives each to the dialect or reports why it does not.

use std::collections::BTreeSet;
use std::sync::Arc;

use super::{Script, Written};
use crate::advice::advice;
use crate::error::{Error, ErrorKind, Result};
use crate::record::codes::PARTIAL_TRANSACTION;
use crate::record::{Catalog, Fate, Lsn, TxnId};
use crate::rows::conflicts::{Conflict, Conflicts, Effect, Judge, Ties, describe};
use crate::rows::filter::Filter;
use crate::rows::summary::{Gaps, Summaries};
use crate::rows::{
    Dialect, Direction, Edit, Event, Frame, Gap, Op, Query, Restore, Role, RowChange, RowOrder,
    Rows, Section, Stream, Table, Transaction, Wrote,
};
use crate::{escape, words};

/// The most that the query has admitted so far.
#[derive(Debug, Clone, Copy, PartialEq, Eq, PartialOrd, Ord)]
enum Chosen {
    Nothing,
    /// A transaction that never committed.
    Uncommitted,
    /// A change that committed, or may have.
    Changes,
}

pub struct Builder<'a> {
    query: &'a Query,
    filter: Filter<'a>,
    catalog: &'a Catalog,
    direction: Direction,
    dialect: Box<dyn Dialect>,
    judge: &'a mut Judge,
    section: Section,
    sections: Vec<Written>,
    summaries: Summaries,
    gaps: Gaps,
    conflicts: Conflicts,
    chosen: Chosen,
    first_lsn: Option<Lsn>,
    /// The tables with changes that a chosen transaction made, and that were not picked.
    left_out: BTreeSet<String>,
}

impl<'a> Builder<'a> {
    pub fn new(
        query: &'a Query,
        catalog: &'a Catalog,
        direction: Direction,
        dialect: Box<dyn Dialect>,
        judge: &'a mut Judge,
    ) -> Self {
        let reverses_rows = direction == Direction::Undo && dialect.row_order() == RowOrder::Steps;
        judge.orphans.clear();
        Self {
            query,
            filter: Filter::new(query),
            catalog,
            direction,
            dialect,
            judge,
            section: Section::new(reverses_rows),
            sections: Vec::new(),
            summaries: Summaries::default(),
            gaps: Gaps::default(),
            conflicts: Conflicts::new(query),
            chosen: Chosen::Nothing,
            first_lsn: None,
            left_out: BTreeSet::new(),
        }
    }

    pub fn run(mut self, rows: &dyn Rows) -> Result<Script> {
        let Self { query, catalog, direction, .. } = self;
        let saw_all_parents = self.judge.survey.for_each_premise(rows, query, |premise| {
            self.dialect.premise(&premise, &mut self.section)
        })?;
        let premises = self.section.end()?.unwrap_or_default();
        let mut listed = Stream::run(rows, query, &mut |txn, event| self.take(txn, event))?;
        if self.chosen == Chosen::Uncommitted {
            return Err(never_committed("this transaction"));
        }
        if direction == Direction::Undo {
            self.sections.reverse();
        }
        let mut frame =
            if self.sections.is_empty() { Frame::default() } else { self.dialect.frame()? };
        for (later, what) in &frame.conflicts {
            self.conflicts.add(later, what, Effect::Blocks)?;
        }
        if self.conflicts.forbids_script {
            (self.sections, frame) = (Vec::new(), Frame::default());
        }
        listed.findings.extend(self.judge.findings(catalog, query, saw_all_parents));
        listed.findings.extend((!self.left_out.is_empty()).then(|| {
            let tables = words::list(&self.left_out);
            PARTIAL_TRANSACTION
                .says(format!("other changes to {tables} by the same transactions are left out"))
        }));
        Ok(Script {
            direction,
            frame,
            spool: self.section.into_spool(),
            premises,
            sections: self.sections,
            gaps: self.gaps.into_findings(),
            conflicts: self.conflicts,
            other_findings: listed.findings,
            has_changes: self.chosen == Chosen::Changes,
            first_lsn: self.first_lsn,
            coverage: listed.coverage,
        })
    }

    /// A name could otherwise end the comment that it stands in.
    fn name(&self, txn: TxnId) -> String {
        escape::text(&self.catalog.txn_name(txn)).into_owned()
    }

    fn take(&mut self, transaction: &Transaction, event: Event<'_>) -> Result<()> {
        match (self.filter.admits(transaction, &event), transaction.fate, event) {
            (true, Fate::Committed, Event::End(_)) => self.end(self.name(transaction.id)),
            (true, Fate::Committed, _) => self.write(transaction, event),
            (true, Fate::Unknown, Event::End(_)) => {
                let name = self.name(transaction.id);
                for mut summary in self.summaries.take().cloned() {
                    summary.incomplete =
                        Some("damage hides whether the transaction committed".into());
                    self.gaps.add(&name, &summary);
                    self.chosen = Chosen::Changes;
                }
                Ok(())
            }
            (true, Fate::Unknown, _) => {
                self.summaries.add(&event);
                Ok(())
            }
            (true, Fate::Aborted | Fate::Unfinished, _) if !self.query.txns.is_empty() => {
                Err(never_committed(&self.name(transaction.id)))
            }
            (true, Fate::Aborted | Fate::Unfinished, _) => {
                self.chosen = self.chosen.max(Chosen::Uncommitted);
                Ok(())
            }
            (false, Fate::Committed, Event::Schema(change)) => {
                let name = self.name(transaction.id);
                self.dialect.pass(&name, change)
            }
            (false, Fate::Committed, Event::Row(RowChange { table, .. })) => {
                let is_parted = self.query.lines.is_some() && self.query.admits(transaction);
                if is_parted && table.role == Role::Own && !self.left_out.contains(&table.name) {
                    self.left_out.insert(table.name.clone());
                }
                Ok(())
            }
            (false, ..) => Ok(()),
        }
    }

    fn write(&mut self, transaction: &Transaction, event: Event<'_>) -> Result<()> {
        self.summaries.add(&event);
        self.first_lsn = self.first_lsn.or(event.table().map(|_| transaction.lsn));
        let wrote = match event {
            Event::Schema(change) => {
                let conflict = self.judge.definition(change, transaction.lsn);
                if let Some((conflict, table)) = conflict.zip(change.table.as_ref()) {
                    self.report(&conflict, transaction, table, None)?;
                }
                self.dialect.schema(change, &mut self.section)?
            }
            Event::Row(RowChange { is_certain: Some(false), .. }) if !self.query.with_uncertain => {
                Wrote::Nothing("some rows are not certain, and only --uncertain takes them in")
            }
            Event::Row(change) if is_whole(change) => self.write_row(transaction, change)?,
            Event::Row(_) => Wrote::Nothing("the log does not hold all values of some rows"),
            Event::Begin(_) | Event::Gap(_) | Event::End(_) => Wrote::All,
        };
        if let Wrote::Nothing(why) = wrote {
            let gap = Gap { table: event.table().map(Arc::clone), reason: why.into() };
            self.summaries.add(&Event::Gap(&gap));
        }
        Ok(())
    }

    fn write_row(&mut self, transaction: &Transaction, change: &RowChange<'_>) -> Result<Wrote> {
        let (conflict, ties) = match self.direction {
            Direction::Undo if change.table.role.is_restored() => {
                self.judge.row(change, transaction.lsn)
            }
            _ => (None, Ties::default()),
        };
        let effect = conflict.map(|it| self.report(&it, transaction, change.table, Some(change)));
        let (from, to) = self.direction.order(change.before.as_ref(), change.after.as_ref());
        let edit = Edit { change, from, to, ties };
        match effect.transpose()? {
            Some(Effect::Skipped) => {
                self.dialect.leave(&edit, &mut self.section).map(|()| Wrote::All)
            }
            _ => self.dialect.row(&edit, &mut self.section),
        }
    }

    fn report(
        &mut self,
        conflict: &Conflict<'_>,
        transaction: &Transaction,
        table: &Table,
        change: Option<&RowChange<'_>>,
    ) -> Result<Effect> {
        let can_be_left = change.is_some() && table.keys.restore != Restore::Exactly;
        let effect = Effect::of(self.query.on_conflict, can_be_left, conflict.is_evident);
        let [later, txn] = [conflict.later, transaction.id].map(|txn| self.name(txn));
        let (culprit, undone) = match self.query.is_outside_the_log {
            true => ("work that the undo leaves", "the chosen changes"),
            false => (&*later, &*txn),
        };
        let what = describe(&conflict.clash, culprit, undone, &table.name, change);
        self.conflicts.add(&later, &what, effect).map(|()| effect)
    }

    fn end(&mut self, txn: String) -> Result<()> {
        let summaries = Vec::from_iter(self.summaries.take().cloned());
        self.dialect.end(&txn, &summaries, &mut self.section)?;
        for summary in &summaries {
            self.gaps.add(&txn, summary);
            self.chosen = Chosen::Changes;
        }
        self.sections.extend(self.section.end()?.map(|parts| Written { txn, parts }));
        Ok(())
    }
}

/// Whether `change` has every value that is needed to make it or to take it back.
fn is_whole(change: &RowChange<'_>) -> bool {
    let has_its_sides = matches!(
        (change.op, &change.before, &change.after),
        (Op::Insert, None, Some(_)) | (Op::Update, Some(_), Some(_)) | (Op::Delete, Some(_), None)
    );
    has_its_sides && change.why_unknown().is_none()
}

fn never_committed(txn: &str) -> Error {
    let message = format!("{txn} never committed, so there is nothing to undo or redo in SQL");
    let advice = advice![
        "Recovery rolls back what it wrote. ",
        [verify],
        " says whether that is still due."
    ];
    Error::new(ErrorKind::Refused, message, advice)
}
