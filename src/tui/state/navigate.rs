//! Moving, jumping and filtering in the lists.

use ratatui::layout::Position;

use super::{Browser, later_or_earlier};
use crate::record::Lsn;
use crate::tui::command::{Command, Direction, GoToTarget, JumpTarget, PromptKind, Stride, View};
use crate::tui::jobs::{Job, Worker};
use crate::tui::keys::key_for;
use crate::tui::read::{Filter, LogPos, Query, labels};

impl Browser {
    pub(super) fn advance(&mut self, direction: Direction, stride: Stride, count: Option<u64>) {
        let (times, height) = (count.unwrap_or(1).max(1), usize::from(self.layout().list.height));
        match (self.acting_view(self.view), count.filter(|_| stride == Stride::ToEnd)) {
            (View::Help, _) => self.help_scroll.advance(direction, stride, times, height),
            (View::Detail, _) => self.detail_scroll.advance(direction, stride, times, height),
            (View::Rows, _) => self.changes.rows_scroll.advance(direction, stride, times, height),
            (View::Undo, _) => self.undo.scroll.advance(direction, stride, times, height),
            (View::Changes, None) => {
                let list = self.changes.list_mut();
                if matches!(stride, Stride::HalfPage | Stride::Page) {
                    list.scroll.advance(direction, stride, times, height);
                }
                list.select_rank(stride.applied(list.cursor_rank(), direction, times, height));
            }
            (View::Recovery, Some(lsn)) => self.step_to(GoToTarget::Lsn(lsn)),
            (View::Recovery, None) => {
                self.replay.advance(direction, stride.lines(height).saturating_mul(times))
            }
            (_, Some(lsn)) => self.go_to(GoToTarget::Lsn(lsn)),
            (View::Findings, None) => {
                self.findings.select(stride.applied(self.findings.cursor, direction, times, height))
            }
            (view, None) => {
                if stride == Stride::ToEnd && view == View::Records {
                    self.jumped_from = Some(self.records.cursor_pos());
                }
                let is_dense = self.log.info().driver.has_dense_lsns;
                self.window_of(view).advance(direction, stride, times, is_dense);
            }
        }
    }

    pub(super) fn scroll(&mut self, direction: Direction, lines: u64) {
        match self.acting_view(self.view) {
            View::Changes => self.changes.rows_scroll.advance(direction, Stride::Line, lines, 0),
            View::Records | View::Transactions => {
                self.window_of(self.view).scroll(direction, lines.min(1000) as usize)
            }
            View::Recovery => {
                self.replay.hex_scroll.advance(direction, Stride::Line, lines.saturating_mul(3), 0)
            }
            View::Findings => self.findings.pane_scroll.advance(direction, Stride::Line, lines, 0),
            _ => self.advance(direction, Stride::Line, Some(lines)),
        }
    }

    pub(super) fn wheel(&mut self, direction: Direction, x: u16, y: u16) {
        const LINES: u64 = 3;
        match (self.acting_view(self.view), self.layout().pane.contains(Position { x, y })) {
            (View::Records, true) => self.detail_scroll.advance(direction, Stride::Line, LINES, 0),
            (View::Recovery, true) if y >= self.layout().hex().y && self.replay.shows_hex() => {
                self.scroll(direction, 1)
            }
            (View::Recovery, true) => self.replay.choose(direction, 1),
            (View::Changes | View::Recovery | View::Findings, false) => {
                self.advance(direction, Stride::Line, None)
            }
            _ => self.scroll(direction, LINES),
        }
    }

    /// A click on the line that is already selected opens it.
    pub(super) fn click(&mut self, x: u16, y: u16) {
        let (layout, place) = (self.layout(), Position { x, y });
        if let Some((view, _)) = layout.tabs().find(|(_, tab)| tab.contains(place)) {
            return self.show(view);
        }
        if layout.bars.contains(place) || layout.axis.contains(place) {
            return self.click_strip((x - layout.bars.x).into());
        }
        if !layout.list.contains(place) {
            return;
        }
        let line = usize::from(y - layout.list.y);
        let was_selected = match self.view {
            View::Changes => self.click_change(line),
            View::Records | View::Transactions => self.window_of(self.view).click(line),
            View::Findings => {
                let (index, before) = (self.findings.scroll.top() + line, self.findings.cursor);
                self.findings.select(index);
                index == before
            }
            _ => false,
        };
        if was_selected {
            self.open();
        }
    }

    pub(super) fn open(&mut self) {
        let selected = self.window().and_then(|window| window.selected()).map(|row| {
            // A format without START lists a transaction by its last record.
            let span = self.transactions.graph.of(row).filter(|_| self.view == View::Transactions);
            span.map_or(row.pos, |(span, _)| LogPos::at(span.first))
        });
        match (self.view, selected, self.findings.selected()) {
            (View::Changes, ..) if self.changes.list().selected().is_some() => {
                self.changes.pin();
                self.show(View::Rows);
            }
            (View::Records, Some(_), _) => self.show(View::Detail),
            (View::Findings, _, Some(finding)) => match finding.lsn {
                Some(lsn) => self.show_in_records(LogPos::before(lsn)),
                None => self.notify("This finding is about the file, not about one record."),
            },
            (_, Some(pos), _) => self.show_in_records(pos),
            _ => {}
        }
    }

    /// Selects `pos` in the records view, which shows everything again.
    pub(super) fn show_in_records(&mut self, pos: LogPos) {
        self.show(View::Records);
        self.records.clear_filter();
        self.jump_to(View::Records, pos);
    }

    pub(super) fn go_to(&mut self, target: GoToTarget) {
        if self.view == View::Changes {
            return self.go_to_change_at(target);
        }
        let info = self.log.info();
        let (first, last) = (info.first_lsn, info.last_lsn);
        let lsn = match target {
            GoToTarget::Lsn(lsn) => lsn,
            GoToTarget::Fraction(part) => first + (last.saturating_sub(first) as f64 * part) as Lsn,
        };
        if last < first {
            return self.notify("The log has no records.");
        }
        if !(first..=last).contains(&lsn) {
            let (lsn, held) = (info.lsn(lsn), info.lsns(first, last));
            self.notify(format!("There is no LSN {lsn}: the log holds {held}."));
        }
        let pos = if lsn > last { LogPos::END } else { LogPos::at(lsn.max(first)) };
        match self.view {
            View::Findings => self.show_in_records(pos),
            view => self.jump_to(view, pos),
        }
    }

    pub(super) fn jump_to(&mut self, view: View, pos: LogPos) {
        if view == View::Records {
            self.jumped_from = Some(self.records.cursor_pos());
        }
        self.window_of(view).go_to(pos);
    }

    pub(super) fn jump_back(&mut self) {
        match self.jumped_from {
            Some(pos) => self.jump_to(View::Records, pos),
            None => self.notify("There has been no jump to go back from."),
        }
    }

    pub(super) fn jump_to_scan_from(&mut self) {
        match self.replay.timeline() {
            Some(timeline) => self.show_in_records(LogPos::at(timeline.plan.scan_from())),
            None => self.notify("There is no plan: the recovery view says why."),
        }
    }

    pub(super) fn jump(&mut self, direction: Direction, target: JumpTarget) {
        let side = later_or_earlier(direction);
        match (target, self.records.selected().and_then(|row| self.records.graph.txn_of(row))) {
            (JumpTarget::Match, _) => self.find_match(direction, false),
            (JumpTarget::Finding, _) => self.jump_to_finding(direction),
            (JumpTarget::SameTransaction, None) => self.notify(NO_TRANSACTION),
            (JumpTarget::SameTransaction, Some(txn)) => {
                let name = labels::txn(&*self.log, txn.id);
                let query = self.query_from_cursor(direction, &[Filter::Txn(txn), Filter::Records]);
                self.find(query, false, format!("{name} has no {side} record{}.", self.scope()));
            }
            (JumpTarget::Checkpoint, _) => {
                self.records.clear_filter();
                let query = self.query_from_cursor(direction, &[Filter::Checkpoints]);
                self.find(query, false, format!("There is no {side} checkpoint."));
            }
        }
    }

    fn jump_to_finding(&mut self, direction: Direction) {
        let here = match self.records.selected() {
            Some(row) if direction == Direction::Backward => row.lsn,
            _ => self.records.cursor_pos().lsn,
        };
        let Some(index) = self.findings.nearest(direction, here) else {
            let so_far = if self.findings.status.is_none() { " so far" } else { "" };
            let side = later_or_earlier(direction);
            return self.notify(format!("There is no {side} finding{so_far}."));
        };
        self.findings.select(index);
        self.show_in_records(LogPos::before(self.findings.all[index].lsn.unwrap_or(0)));
    }

    /// Goes to the next match, which for a new search may be the selected line.
    pub(super) fn find_match(&mut self, direction: Direction, is_new: bool) {
        let Some(pattern) = self.search.clone() else {
            let key = key_for(Command::Ask(PromptKind::Search));
            return self.notify(format!("Nothing has been searched for: {key} starts a search."));
        };
        let missing = format!("No match for \"{}\"{}.", pattern.text, self.scope());
        if self.view == View::Findings {
            return match self.findings.next_match(direction, &pattern, usize::from(!is_new)) {
                Some(index) => self.findings.select(index),
                None => self.notify(missing),
            };
        }
        let mut query = self.query_from_cursor(direction, &[Filter::Text(pattern)]);
        if is_new {
            query.from = self.window_of(self.view).cursor_pos();
        }
        self.find(query, true, missing);
    }

    fn scope(&self) -> &'static str {
        let is_filtered = self.view == View::Records && self.records.filter().is_some();
        if is_filtered { " that the filter shows" } else { "" }
    }

    fn query_from_cursor(&mut self, direction: Direction, sought: &[Filter]) -> Query {
        let window = self.window_of(self.view);
        let here = window.cursor_pos();
        let from = if direction == Direction::Forward { here.next() } else { here };
        let filters = window.filter().into_iter().chain(sought).cloned().collect();
        Query { from, direction, until: None, filters, limit: 1 }
    }

    fn find(&mut self, query: Query, wraps: bool, missing: String) {
        let (other_end, name) = match query.direction {
            Direction::Forward => (LogPos::before(0), "start"),
            Direction::Backward => (LogPos::END, "end"),
        };
        let wrapped = Query { from: other_end, until: Some(query.from.lsn), ..query.clone() };
        let read = move |worker: &Worker<Self>| {
            query.prepare(&*worker.log, &worker.progress)?;
            match query.first(&*worker.log)? {
                None if wraps => Ok((wrapped.first(&*worker.log)?, true)),
                found => Ok((found, false)),
            }
        };
        self.jobs.start(Job::Find, read, move |browser, (found, has_wrapped)| {
            let Some(row) = found else { return browser.notify(missing) };
            browser.jump_to(browser.view, row.pos);
            if has_wrapped {
                browser.notify(format!("The search went on from the {name}."));
            }
        });
    }

    pub(super) fn filter_like_selected(&mut self, command: Command) {
        let Some(row) = self.window().and_then(|window| window.selected()) else { return };
        let (pos, by_txn) = (row.pos, command == Command::OnlyTransaction);
        let filter = match by_txn {
            true => self.window().and_then(|window| window.graph.txn_of(row)).map(Filter::Txn),
            false => row.element.clone().map(Filter::Element),
        };
        let is_in_force = match self.records.filter() {
            Some(Filter::Txn(_)) => by_txn,
            Some(Filter::Element(_)) => !by_txn,
            _ => false,
        };
        match filter {
            _ if is_in_force && self.view == View::Records => self.records.set_filter(None),
            None if by_txn => self.notify(NO_TRANSACTION),
            None => self.notify("This line touches no element. Select an update."),
            filter => {
                self.show_in_records(pos);
                self.records.set_filter(filter);
            }
        }
    }

    pub(super) fn toggle_unfinished(&mut self) {
        let filter = match (self.transactions.filter(), self.index.clone()) {
            (Some(Filter::Transactions(_)), Some(index)) => Filter::Unfinished(index),
            (_, None) => {
                return self.notify(format!(
                    "That needs the index: {} builds it.",
                    key_for(Command::Resume)
                ));
            }
            (_, index) => Filter::Transactions(index),
        };
        self.transactions.set_filter(Some(filter));
    }
}

const NO_TRANSACTION: &str = "This line belongs to no transaction.";
