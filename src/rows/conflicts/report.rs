//! The conflicts of one script, in words.

use std::io::Write;

use super::judge::{Clash, Judge};
use crate::advice::{FixedAdvice, advice};
use crate::error::Result;
use crate::record::codes::{LATER_WORK, MISSING_PARENTS, UNCHECKED_WORK};
use crate::record::{Catalog, Finding};
use crate::rows::script::unwritable;
use crate::rows::spool::Spool;
use crate::rows::{OnConflict, Op, Query, RowChange};
use crate::{escape, words};

/// How many conflicts get a finding of their own. The script's comments list all.
const MAX_NAMED: usize = 20;
const MAX_TRANSACTIONS: usize = 1000;

const FAILS: FixedAdvice = advice![
    "As it is, the script will change nothing. To restore every other row, write the script with ",
    [changes "--on-conflict" "skip"],
    ". To take the later work back too, choose its transactions as well."
];
const WITHHELD: FixedAdvice = advice![
    "No script was written. To restore every other row, write the script with ",
    [changes "--on-conflict" "skip"],
    ". To take the later work back too, choose its transactions as well."
];
const SKIPS: FixedAdvice = advice![
    "The script leaves these rows as they are, and restores all others. With --rows in place of --sql, you can see their old values."
];
const BLOCKS: FixedAdvice = advice![
    "No part of that can be left out, so the undo cannot work as it is. Choose the other tables with --table, or choose the later transactions as well."
];

const FAILS_OUTSIDE_THE_LOG: FixedAdvice = advice![
    "As it is, the undo can change nothing. To restore every other row, write the script with ",
    [changes "--on-conflict" "skip"],
    "."
];
const BLOCKS_OUTSIDE_THE_LOG: FixedAdvice = advice![
    "No part of that can be left out, so the undo cannot work as it is. Choose the other tables with --table."
];

/// What a conflict does to the script. The later, the graver.
#[derive(Debug, Clone, Copy, PartialEq, Eq, PartialOrd, Ord)]
pub enum Effect {
    /// The script leaves the row.
    Skipped,
    /// The script fails, unless it runs on a copy that lacks the later work.
    Fails,
    /// The script could not tell the later work from what it undoes, so there is none.
    Hidden,
    /// As `Fails`, and skipping would not help.
    Blocks,
    /// As `Hidden`, and skipping would not help.
    Forbids,
}

impl Effect {
    /// `can_be_left` says whether the rest of the undo makes sense without the row.
    pub fn of(policy: OnConflict, can_be_left: bool, is_evident: bool) -> Self {
        match (policy, can_be_left, is_evident) {
            (OnConflict::Skip, true, _) => Self::Skipped,
            (OnConflict::Fail, true, true) => Self::Fails,
            (OnConflict::Fail, true, false) => Self::Hidden,
            (_, false, true) => Self::Blocks,
            (_, false, false) => Self::Forbids,
        }
    }
}

pub struct Conflicts {
    /// If so, there are no other transactions to name or to choose.
    is_outside_the_log: bool,
    pub count: u64,
    named: Vec<Finding>,
    /// The later transactions, in the order in which they were met.
    transactions: Vec<String>,
    gravest: Effect,
    pub forbids_script: bool,
    /// A line of SQL comment for each.
    comments: Spool,
    comments_length: u64,
}

impl Conflicts {
    pub fn new(query: &Query) -> Self {
        Self {
            is_outside_the_log: query.is_outside_the_log,
            count: 0,
            named: Vec::new(),
            transactions: Vec::new(),
            gravest: Effect::Skipped,
            forbids_script: false,
            comments: Spool::default(),
            comments_length: 0,
        }
    }

    /// `what` is a clause with no full stop.
    pub fn add(&mut self, later: &str, what: &str, effect: Effect) -> Result<()> {
        self.count += 1;
        let comment = format!("-- CONFLICT: {}.\n", escape::text(what));
        self.comments_length = self.comments.append(comment.as_bytes())?.end;
        // The advice is about the gravest, so that one must be among those named.
        if self.named.len() < MAX_NAMED || effect > self.gravest {
            self.named.push(LATER_WORK.says(what).affecting([later]));
        }
        if self.transactions.len() < MAX_TRANSACTIONS
            && !self.transactions.iter().any(|it| it == later)
        {
            self.transactions.push(later.to_owned());
        }
        self.gravest = self.gravest.max(effect);
        self.forbids_script |= matches!(effect, Effect::Hidden | Effect::Forbids);
        Ok(())
    }

    pub fn findings(&self) -> Vec<Finding> {
        let mut findings = self.named.clone();
        if self.count > 1 {
            let mut all = format!("in all there are {}", words::count(self.count, "conflict"));
            if !self.is_outside_the_log {
                all += &format!(", with {}", words::list(&self.transactions));
            }
            let rest = match self.count - self.named.len() as u64 {
                0 => "",
                _ if self.forbids_script => "; the comments of a script that skips them name each",
                _ => "; the script's comments name each",
            };
            findings.push(LATER_WORK.says(all + rest).affecting(&self.transactions));
        }
        let advice = match self.gravest {
            Effect::Skipped => SKIPS,
            Effect::Fails | Effect::Hidden if self.is_outside_the_log => FAILS_OUTSIDE_THE_LOG,
            Effect::Blocks | Effect::Forbids if self.is_outside_the_log => BLOCKS_OUTSIDE_THE_LOG,
            Effect::Fails => FAILS,
            Effect::Hidden => WITHHELD,
            Effect::Blocks | Effect::Forbids => BLOCKS,
        };
        findings.into_iter().map(|finding| finding.advising(advice)).collect()
    }

    pub fn write_comments(&self, out: &mut dyn Write) -> Result<()> {
        let write = |piece: &[u8]| out.write_all(piece).map_err(unwritable);
        self.comments.for_each_piece(0..self.comments_length, write)
    }
}

/// The clause for a conflict between `later` and the undo of `txn`. `change` is its row, if it has one.
pub fn describe(
    clash: &Clash<'_>,
    later: &str,
    txn: &str,
    table: &str,
    change: Option<&RowChange<'_>>,
) -> String {
    let row = change.map_or_else(|| table.to_owned(), RowChange::label);
    let column = |place: usize| Some(&change?.after.as_ref()?.table.columns.get(place)?.name);
    match *clash {
        Clash::Changed(Op::Delete, _) => format!("{later} deleted {row} after {txn}"),
        Clash::Changed(Op::Insert, _) => format!("{later} replaced {row} after {txn}"),
        Clash::Changed(_, place) => match place.and_then(column) {
            Some(column) => format!("{later} changed {column} of {row} after {txn}"),
            None => format!("{later} changed {row} after {txn}"),
        },
        Clash::KeyTaken(key)
            if change.is_some_and(|it| {
                it.op == Op::Delete && it.table.keys.identity.as_ref() == Some(key)
            }) =>
        {
            format!("{later} added another row {row} after {txn} had deleted the first")
        }
        Clash::KeyTaken(key) => {
            let old = change.and_then(|change| change.before.as_ref());
            let key = old.map(|old| old.key_text(key)).unwrap_or_default();
            format!("{later} gave another row {key}, which {row} had before {txn}")
        }
        Clash::RowidTaken => {
            format!("{later} gave another row the rowid of {row}, and something refers to rowids")
        }
        Clash::Restored => format!("{later} has already brought back {row}"),
        Clash::Twin => format!("{later} added a row just like {row}, which {txn} deleted"),
        Clash::ParentGone(parent) => {
            format!(
                "{later} deleted or replaced the row of {parent} that {row} referred to before {txn}"
            )
        }
        Clash::ReferredTo => {
            format!("{later} added a reference to {row}, which has its key from {txn}")
        }
        Clash::Dependent => format!("{row} depends on a row that conflicts with {later}"),
        Clash::Filled => format!("{later} put values in what {txn} created in {row}"),
    }
}

impl Judge {
    /// What is to be said besides the conflicts. `saw_all_parents` is false if some could not be read.
    pub fn findings(
        &self,
        catalog: &Catalog,
        query: &Query,
        saw_all_parents: bool,
    ) -> Vec<Finding> {
        let orphans =
            self.orphans.iter().filter(|_| saw_all_parents).map(|((child, parent), count)| {
                let rows = words::count(*count, "row");
                MISSING_PARENTS
                    .says(format!("{rows} of {child} will refer to rows that {parent} lacks"))
            });
        let unchecked = self.survey.overflow.map(|txn| {
            let start = match query.is_outside_the_log {
                true => String::new(),
                false => format!("from {} on, ", catalog.txn_name(txn)),
            };
            UNCHECKED_WORK.says(start + "there are too many rows to look for conflicts")
        });
        orphans.chain(unchecked).collect()
    }
}
