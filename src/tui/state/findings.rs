//! The findings, and the verdict that they add up to.

use std::cmp::Reverse;
use std::collections::HashSet;

use super::scroll::Scroll;
use crate::logs::Log;
use crate::ops::verify::Status;
use crate::record::{Finding, Lsn, Severity};
use crate::tui::command::Direction;
use crate::tui::read::{ListLine, Pattern};
use crate::words;

#[derive(Default)]
pub struct FindingList {
    /// The worst first, then in order of LSN.
    pub all: Vec<Finding>,
    /// Those that only reading the changes finds. They are among `all` too.
    from_changes: Vec<Finding>,
    /// Known once the whole log is checked.
    pub status: Option<Status>,
    pub cursor: usize,
    pub scroll: Scroll,
    /// Of the selected finding in full.
    pub pane_scroll: Scroll,
}

impl FindingList {
    /// What opening the log found.
    pub fn new(log: &dyn Log) -> Self {
        let mut list = Self::default();
        let info = log.info();
        list.replace(log.attributed([&info.findings[..], &info.harmless_damage].concat()));
        list
    }

    pub fn replace(&mut self, mut all: Vec<Finding>) {
        // The check words damage more fully than a reader does, so its finding is the one to keep.
        let identity = |it: &Finding| {
            (it.code, it.lsn, it.offset, it.lsn.is_none().then(|| it.message.clone()))
        };
        let known = HashSet::<_>::from_iter(all.iter().map(identity));
        all.extend(self.from_changes.iter().filter(|it| !known.contains(&identity(it))).cloned());
        all.sort_by_key(|finding| (Reverse(finding.severity), finding.lsn));
        let moved_to = self.selected().filter(|_| self.cursor > 0);
        self.cursor = all.iter().position(|finding| Some(finding) == moved_to).unwrap_or(0);
        self.all = all;
    }

    pub fn add_from_changes(&mut self, findings: Vec<Finding>) {
        self.from_changes = findings;
        self.replace(self.all.clone());
    }

    pub fn has_error(&self) -> bool {
        self.all.first().is_some_and(Finding::is_error)
    }

    /// "2 warnings", if there are any.
    pub fn warnings(&self) -> Option<String> {
        let count = self.all.iter().filter(|finding| finding.severity == Severity::Warning).count();
        (count > 0).then(|| words::count(count as u64, "warning"))
    }

    pub fn selected(&self) -> Option<&Finding> {
        self.all.get(self.cursor)
    }

    pub fn select(&mut self, index: usize) {
        self.cursor = index.min(self.all.len().saturating_sub(1));
        self.pane_scroll.set(0);
    }

    /// The findings about the record in `row`, the worst first.
    pub fn about<'a>(&'a self, row: &'a ListLine) -> impl Iterator<Item = &'a Finding> {
        self.all.iter().filter(|finding| row.damage.is_none() && finding.lsn == Some(row.lsn))
    }

    /// The index of the finding that is nearest to `lsn` on one side of it.
    pub fn nearest(&self, direction: Direction, lsn: Lsn) -> Option<usize> {
        let lsns = self.all.iter().map(|finding| finding.lsn).zip(0..);
        let lsns = lsns.filter_map(|(at, index)| Some((at?, index)));
        let nearest = match direction {
            Direction::Forward => lsns.filter(|&(at, _)| at > lsn).min(),
            Direction::Backward => lsns.filter(|&(at, _)| at < lsn).min_by_key(|it| Reverse(it.0)),
        };
        nearest.map(|(_, index)| index)
    }

    /// The index of the next finding that matches, round the list and back to the selected one.
    pub fn next_match(
        &self,
        direction: Direction,
        pattern: &Pattern,
        skipped: usize,
    ) -> Option<usize> {
        let count = self.all.len();
        let index = |step: usize| {
            (self.cursor as i64 + direction.signed(step as u64)).rem_euclid(count as i64) as usize
        };
        (skipped..count + skipped)
            .map(index)
            .find(|&index| !pattern.matches(&self.all[index].to_string()).is_empty())
    }
}
