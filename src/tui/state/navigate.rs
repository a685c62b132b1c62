//! Moving, jumping and filtering in the lists.

use ratatui::layout::Position;

use super::prompt::Destination;
use super::work::{Job, Outcome};
use super::{Browser, word_for};
use crate::record::Lsn;
use crate::tui::command::{Command, Landmark, Question, Stride, View, Way};
use crate::tui::keys::key_for;
use crate::tui::read::{Filter, Query, Spot, wording};
use crate::words;

impl Browser {
    pub(super) fn advance(&mut self, way: Way, stride: Stride, count: Option<u64>) {
        let (times, height) = (count.unwrap_or(1).max(1), usize::from(self.layout().list.height));
        match (self.view, count.filter(|_| stride == Stride::AllTheWay)) {
            (View::Help, _) => self.help_scroll.advance(way, stride, times, height),
            (View::Detail, _) => self.detail_scroll.advance(way, stride, times, height),
            (View::Recovery, Some(lsn)) => self.step_to(Destination::Lsn(lsn)),
            (View::Recovery, None) => {
                self.replay.step(way, stride.lines(height).saturating_mul(times))
            }
            (_, Some(lsn)) => self.go_to(Destination::Lsn(lsn)),
            (View::Findings, None) => {
                self.findings.select(stride.applied(self.findings.cursor, way, times, height))
            }
            (view, None) => {
                if stride == Stride::AllTheWay && view == View::Records {
                    self.jumped_from = Some(self.records.spot());
                }
                self.window_of(view).advance(way, stride, times);
            }
        }
    }

    pub(super) fn scroll(&mut self, way: Way, lines: u64) {
        match self.view {
            View::Records | View::Transactions => {
                self.window_of(self.view).scroll(way, lines.min(1000) as usize)
            }
            View::Recovery => {
                self.replay.hex_scroll.advance(way, Stride::Line, lines.saturating_mul(3), 0)
            }
            View::Findings => self.findings.pane_scroll.advance(way, Stride::Line, lines, 0),
            _ => self.advance(way, Stride::Line, Some(lines)),
        }
    }

    pub(super) fn wheel(&mut self, way: Way, x: u16, y: u16) {
        const LINES: u64 = 3;
        match (self.view, self.layout().pane.contains(Position { x, y })) {
            (View::Records, true) => self.detail_scroll.advance(way, Stride::Line, LINES, 0),
            (View::Recovery, true) if y >= self.layout().hex().y && self.replay.shows_hex() => {
                self.scroll(way, 1)
            }
            (View::Recovery, true) => self.replay.choose(way, 1),
            (View::Recovery | View::Findings, false) => self.advance(way, Stride::Line, None),
            _ => self.scroll(way, LINES),
        }
    }

    /// A click on the line that is already selected opens it.
    pub(super) fn click(&mut self, x: u16, y: u16) {
        let (layout, place) = (self.layout(), Position { x, y });
        if let Some((view, _)) = layout.tabs().find(|(_, tab)| tab.contains(place)) {
            return self.show(view);
        }
        if !layout.list.contains(place) {
            return;
        }
        let line = usize::from(y - layout.list.y);
        let was_selected = match self.view {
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
        let selected = self.window().and_then(|window| window.selected()).map(|row| row.spot);
        match (self.view, selected, self.findings.selected()) {
            (View::Records, Some(_), _) => self.show(View::Detail),
            (View::Findings, _, Some(finding)) => match finding.lsn {
                Some(lsn) => self.reveal(Spot::before(lsn)),
                None => self.say("This finding is about the file, and no one record of it."),
            },
            (_, Some(spot), _) => self.reveal(spot),
            _ => {}
        }
    }

    /// Selects `spot` in the records view, which shows everything again.
    fn reveal(&mut self, spot: Spot) {
        self.show(View::Records);
        self.jumped_from = Some(self.records.spot());
        if self.records.filter().is_some() {
            self.records.set_filter(None);
        }
        self.records.go_to(spot);
    }

    pub(super) fn go_to(&mut self, destination: Destination) {
        let (first, last) = (self.log.info().first_lsn, self.log.info().last_lsn);
        let lsn = match destination {
            Destination::Lsn(lsn) => lsn,
            Destination::Share(share) => first + (last.saturating_sub(first) as f64 * share) as Lsn,
        };
        if last < first {
            return self.say("The log has no records.");
        }
        if !(first..=last).contains(&lsn) {
            self.say(format!("There is no LSN {lsn}: the log holds {}.", words::lsns(first, last)));
        }
        let spot = if lsn > last { Spot::END } else { Spot::at(lsn.max(first)) };
        match self.view {
            View::Findings => self.reveal(spot),
            view => self.arrive(view, spot),
        }
    }

    pub(super) fn arrive(&mut self, view: View, spot: Spot) {
        if view == View::Records {
            self.jumped_from = Some(self.records.spot());
        }
        self.window_of(view).go_to(spot);
    }

    pub(super) fn jump_back(&mut self) {
        match self.jumped_from {
            Some(spot) => self.arrive(View::Records, spot),
            None => self.say("There has been no jump to go back from."),
        }
    }

    pub(super) fn jump_to_scan_from(&mut self) {
        match self.replay.course() {
            Some(course) => self.reveal(Spot::at(course.plan.scan_from())),
            None => self.say("There is no plan: the recovery view says why."),
        }
    }

    pub(super) fn jump(&mut self, way: Way, landmark: Landmark) {
        let side = word_for(way);
        match (landmark, self.records.selected().and_then(|row| row.txn)) {
            (Landmark::Match, _) => self.find_match(way, false),
            (Landmark::Finding, _) => self.jump_to_finding(way),
            (Landmark::SameTransaction, None) => self.say(NO_TRANSACTION),
            (Landmark::SameTransaction, Some(txn)) => {
                let query = self.query_from_cursor(way, [Filter::Txn(txn), Filter::Sound]);
                let name = wording::txn(&*self.log, txn);
                self.find(query, false, format!("{name} has no {side} record{}.", self.scope()));
            }
            (Landmark::Checkpoint, _) => {
                if self.records.filter().is_some() {
                    self.records.set_filter(None);
                }
                let query = self.query_from_cursor(way, [Filter::Checkpoints]);
                self.find(query, false, format!("There is no {side} checkpoint."));
            }
        }
    }

    fn jump_to_finding(&mut self, way: Way) {
        let here = match self.records.selected() {
            Some(row) if way == Way::Backward => row.lsn,
            _ => self.records.spot().lsn,
        };
        let Some(index) = self.findings.nearest(way, here) else {
            let so_far = if self.findings.status.is_none() { " so far" } else { "" };
            return self.say(format!("There is no {} finding{so_far}.", word_for(way)));
        };
        self.findings.select(index);
        self.reveal(Spot::before(self.findings.all[index].lsn.unwrap_or(0)));
    }

    /// Goes to the next match, which for a new search may be the selected line.
    pub(super) fn find_match(&mut self, way: Way, is_new: bool) {
        let Some(pattern) = self.search.clone() else {
            return self.say(format!(
                "Nothing has been searched for: {} starts a search.",
                key_for(Command::Ask(Question::Search))
            ));
        };
        let missing = format!("No match for \"{}\"{}.", pattern.text, self.scope());
        if self.view == View::Findings {
            return match self.findings.next_match(way, &pattern, usize::from(!is_new)) {
                Some(index) => self.findings.select(index),
                None => self.say(missing),
            };
        }
        let mut query = self.query_from_cursor(way, [Filter::Text(pattern)]);
        if is_new {
            query.from = self.window_of(self.view).spot();
        }
        self.find(query, true, missing);
    }

    fn scope(&self) -> &'static str {
        let is_filtered = self.view == View::Records && self.records.filter().is_some();
        if is_filtered { " that the filter shows" } else { "" }
    }

    fn query_from_cursor(&mut self, way: Way, sought: impl IntoIterator<Item = Filter>) -> Query {
        let window = self.window_of(self.view);
        let from = if way == Way::Forward { window.spot().next() } else { window.spot() };
        Query {
            from,
            way,
            until: None,
            filters: window.filter().cloned().into_iter().chain(sought).collect(),
            most: 1,
        }
    }

    fn find(&mut self, query: Query, wraps: bool, missing: String) {
        let view = self.view;
        self.jobs.start(Job::Find, move |worker| {
            let (mut found, mut remark) = (query.first(&*worker.log)?, None);
            let (other_end, name) = match query.way {
                Way::Forward => (Spot::before(0), "start"),
                Way::Backward => (Spot::END, "end"),
            };
            if found.is_none() && wraps {
                found = Query { from: other_end, until: Some(query.from.lsn), ..query }
                    .first(&*worker.log)?;
                remark = Some(format!("The search went on from the {name}."));
            }
            let remark = if found.is_none() { Some(missing) } else { remark };
            worker.send(Outcome::Found { view, spot: found.map(|row| row.spot), remark });
            Ok(())
        });
    }

    pub(super) fn filter_like_selected(&mut self, command: Command) {
        let Some(row) = self.window().and_then(|window| window.selected()) else { return };
        let (spot, by_txn) = (row.spot, command == Command::OnlyTransaction);
        let filter = if by_txn {
            row.txn.map(Filter::Txn)
        } else {
            row.element.clone().map(Filter::Element)
        };
        let is_in_force = match self.records.filter() {
            Some(Filter::Txn(_)) => by_txn,
            Some(Filter::Element(_)) => !by_txn,
            _ => false,
        };
        match filter {
            _ if is_in_force && self.view == View::Records => self.records.set_filter(None),
            None if by_txn => self.say(NO_TRANSACTION),
            None => self.say("This line touches no element. Select an update."),
            filter => {
                self.reveal(spot);
                self.records.set_filter(filter);
            }
        }
    }

    pub(super) fn toggle_unfinished(&mut self) {
        let filter = match (self.transactions.filter(), self.index.clone()) {
            (Some(Filter::Openings(_)), Some(index)) => Filter::Unfinished(index),
            (_, None) => {
                return self
                    .say(format!("That needs the index: {} builds it.", key_for(Command::Resume)));
            }
            (_, index) => Filter::Openings(index),
        };
        self.transactions.set_filter(Some(filter));
    }
}

const NO_TRANSACTION: &str = "This line belongs to no transaction.";
