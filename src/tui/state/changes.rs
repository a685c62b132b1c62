//! The Changes view: its passes, its filters, and moving in its list.

use std::collections::BTreeMap;

use super::change_list::{ChangeList, Order, Pass};
use super::scroll::Scroll;
use super::{Browser, Notice};
use crate::ops::inspect::Moment;
use crate::record::{Lsn, Time, TxnId};
use crate::rows::{Coverage, Kind};
use crate::tui::command::{Command, GoToTarget, View};
use crate::tui::jobs::{Job, JobResult, Worker};
use crate::tui::keys::key_for;
use crate::tui::read::{self, ChangeFilter, ChangedTxn, Filter, LogPos, TxnRows, WholeTxn};

/// Tells a transaction from all others, and sorts them as they ended.
pub type TxnKey = (Lsn, TxnId);

pub fn key_of(txn: &ChangedTxn) -> TxnKey {
    (txn.transaction.lsn, txn.transaction.id)
}

pub struct Changes {
    pub all: ChangeList,
    /// What the filter admits, while there is one.
    narrowed: Option<ChangeList>,
    pub filter: ChangeFilter,
    /// Known once a pass has ended.
    pub coverage: Option<Coverage>,
    pub marks: BTreeMap<TxnKey, ChangedTxn>,
    /// The rows of the selected transaction, by the pass that read them. `None` if they were not kept.
    pub rows: JobResult<(Job, TxnKey), Option<TxnRows>>,
    pub rows_scroll: Scroll,
}

impl Default for Changes {
    fn default() -> Self {
        Self {
            all: ChangeList::new(Order::default()),
            narrowed: None,
            filter: ChangeFilter::default(),
            coverage: None,
            marks: BTreeMap::new(),
            rows: JobResult::default(),
            rows_scroll: Scroll::default(),
        }
    }
}

impl Changes {
    /// The job that fills the list on screen.
    pub fn job(&self) -> Job {
        if self.narrowed.is_some() { Job::NarrowedChanges } else { Job::Changes }
    }

    /// The list on screen.
    pub fn list(&self) -> &ChangeList {
        self.narrowed.as_ref().unwrap_or(&self.all)
    }

    pub fn list_mut(&mut self) -> &mut ChangeList {
        self.filled_by(self.job())
    }

    pub(super) fn filled_by(&mut self, job: Job) -> &mut ChangeList {
        self.narrowed.as_mut().filter(|_| job == Job::NarrowedChanges).unwrap_or(&mut self.all)
    }

    /// Notes that the passes under way have been stopped.
    pub(super) fn stop(&mut self) {
        let why = format!("Reading was stopped. {} starts it again.", key_for(Command::Resume));
        let lists = self.narrowed.iter_mut().chain([&mut self.all]);
        lists.filter(|it| it.pass == Pass::Running).for_each(|it| it.pass = Pass::Cut(why.clone()));
    }

    /// Makes the passes that were cut short start over when they are next needed.
    pub(super) fn resume(&mut self) {
        for list in self.narrowed.iter_mut().chain([&mut self.all]) {
            if matches!(list.pass, Pass::Cut(_)) {
                *list = ChangeList::new(list.order());
            }
        }
    }

    pub(super) fn toggle_order(&mut self) {
        let list = self.list_mut();
        list.set_order(if list.order() == Order::Newest { Order::Largest } else { Order::Newest });
    }

    pub(super) fn toggle_mark(&mut self) {
        let Some(txn) = self.list().selected().cloned() else { return };
        self.pin();
        if self.marks.remove(&key_of(&txn)).is_none() {
            self.marks.insert(key_of(&txn), txn);
        }
    }

    /// Keeps the cursor on its transaction, although more may be read.
    pub(super) fn pin(&mut self) {
        let list = self.list_mut();
        list.select(list.selected_index());
    }
}

impl Browser {
    /// Starts the pass that `job` names, unless it has been started before.
    pub(super) fn start_changes(&mut self, job: Job) {
        let filter = match job {
            Job::NarrowedChanges => self.changes.filter.clone(),
            _ => ChangeFilter::default(),
        };
        let list = self.changes.filled_by(job);
        if list.pass != Pass::NotStarted {
            return;
        }
        list.pass = Pass::Running;
        let scratch = list.scratch.clone();
        let read = move |worker: &Worker<Self>| {
            read::read_changes(&*worker.log, &filter, &scratch, &worker.progress, |batch| {
                worker.send(move |browser| browser.changes.filled_by(job).extend(batch));
            })
        };
        self.jobs.start(job, read, move |browser, (listed, failure)| {
            if let Some(error) = failure {
                let text = format!("Some rows cannot be shown: {}.", error.message());
                browser.notice = Some(Notice { text, is_error: true });
            }
            browser.changes.filled_by(job).pass = Pass::Done;
            browser.changes.coverage = Some(listed.coverage);
            if job == Job::Changes {
                browser.findings.add_from_changes(listed.findings);
            }
        });
    }

    /// Fetches the rows of the transaction at `index` in the list that `job` fills.
    pub(super) fn schedule_txn_rows(&mut self, job: Job, index: Option<usize>) {
        let list = self.changes.filled_by(job);
        let scratch = list.scratch.clone();
        let Some(txn) = index.and_then(|index| list.txns.get(index)).cloned() else {
            self.changes.rows = JobResult::default();
            return self.jobs.cancel(Job::TxnRows);
        };
        if self.changes.rows.ask((job, key_of(&txn))) {
            self.changes.rows_scroll.set(0);
            let apply = |browser: &mut Self, rows| browser.changes.rows.value = Some(rows);
            self.jobs.start(Job::TxnRows, move |_| txn.read_rows(&scratch), apply);
        }
    }

    /// Changes the filter. Without one, the cursor stays on its transaction.
    pub(super) fn narrow(&mut self, change: impl FnOnce(&mut ChangeFilter)) {
        let changes = &mut self.changes;
        let (order, selected) = (changes.list().order(), changes.list().selected().map(key_of));
        change(&mut changes.filter);
        changes.rows = JobResult::default();
        self.jobs.cancel(Job::NarrowedChanges);
        changes.narrowed = (!changes.filter.is_empty()).then(|| ChangeList::new(order));
        if changes.narrowed.is_none() {
            changes.all.set_order(order);
            changes.all.select(selected.and_then(|(lsn, id)| changes.all.find(id, lsn)));
        }
    }

    pub(super) fn narrow_to_next_kind(&mut self) {
        const KINDS: [Kind; 4] = [Kind::Delete, Kind::Update, Kind::Insert, Kind::Ddl];
        let place = KINDS.iter().position(|&kind| Some(kind) == self.changes.filter.kind);
        self.narrow(|filter| filter.kind = KINDS.get(place.map_or(0, |it| it + 1)).copied());
    }

    pub(super) fn show_records_of_selected(&mut self) {
        let Some((lsn, id)) = self.changes.list().selected().map(key_of) else { return };
        self.show_in_records(LogPos::at(lsn));
        self.records.set_filter(Some(Filter::Txn(WholeTxn::new(id, 0))));
    }

    /// Goes to what was typed: a transaction's name, a time, an LSN or a percentage.
    pub(super) fn go_to_change(&mut self, text: &str) {
        let (log, list, text) = (self.log.clone(), self.changes.list(), text.trim());
        let latest = list.txns.iter().rev().find_map(|txn| txn.transaction.time);
        let named = |name: &str| log.catalog().txn_named(name);
        let moment = text.parse::<Moment>();
        if let Some(id) = named(text).or_else(|| named(&text.to_uppercase())) {
            match list.find(id, 0) {
                None => self.notify(format!("{text} is not in the list{}.", self.so_far())),
                found => self.changes.list_mut().select(found),
            }
        } else if let (Ok(moment), Some(latest)) = (moment, latest) {
            let time = Time(u64::try_from(*moment.span(latest).start()).unwrap_or(0));
            self.go_to_first_from(time.0, &time.to_string(), |it| Some(it.transaction.time?.0));
        } else if let Some(target) = GoToTarget::parse(text, log.info().driver.lsn_notation) {
            self.go_to(target);
        } else if moment.is_ok() {
            self.notify("The transactions in the list have no times. Go to a name or an LSN.");
        } else if !text.is_empty() {
            self.notify(format!(
                "\"{text}\" is not a time such as 14:02 or 10 min ago, a transaction, an LSN or a percentage."
            ));
        }
    }

    pub(super) fn go_to_change_at(&mut self, target: GoToTarget) {
        match target {
            GoToTarget::Lsn(lsn) => {
                let place = self.log.info().lsns(lsn, lsn);
                self.go_to_first_from(lsn, &place, |txn| Some(txn.transaction.lsn));
            }
            GoToTarget::Fraction(part) => {
                let list = self.changes.list_mut();
                list.select_rank((list.txns.len() as f64 * part) as usize);
            }
        }
    }

    /// Selects the first transaction whose `measure` is `from` or more, or else the last of all.
    fn go_to_first_from(
        &mut self,
        from: u64,
        place: &str,
        measure: fn(&ChangedTxn) -> Option<u64>,
    ) {
        let txns = self.changes.list().txns.iter().enumerate();
        let all = txns.filter_map(|(index, txn)| Some((measure(txn)?, index)));
        let found = all.clone().filter(|&(at, _)| at >= from).min();
        let (is_before_all, last) = (all.clone().all(|(at, _)| at > from), all.max());
        self.changes.list_mut().select(found.or(last).map(|(_, index)| index));
        match found {
            None => {
                self.notify(format!("Nothing in the list{} is as late as {place}.", self.so_far()))
            }
            Some(_) if is_before_all => self.notify(format!("The list begins after {place}.")),
            Some(_) => {}
        }
    }

    fn so_far(&self) -> &'static str {
        if self.changes.list().pass == Pass::Done { "" } else { " so far" }
    }

    /// Says whether the line was selected already.
    pub(super) fn click_change(&mut self, line: usize) -> bool {
        let list = self.changes.list_mut();
        let (index, before) = (list.index_at(list.scroll.top() + line), list.selected_index());
        list.select(index.or(before));
        index.is_some() && index == before
    }

    /// Selects the largest transaction in this column of the strip.
    pub(super) fn click_strip(&mut self, column: usize) {
        let width = self.layout_at(self.size, View::Changes).bars.width.into();
        let list = self.changes.list_mut();
        list.select(list.strip.largest_in(&list.txns, column, width).or(list.selected_index()));
    }
}
