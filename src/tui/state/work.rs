//! Starts the jobs that read what the screen lacks, and applies their results.

use std::sync::Arc;

use super::window::EdgeState;
use super::{Browser, Notice, Pass};
use crate::error::Error;
use crate::ops::{recovery, verify};
use crate::record::{Kind, Lsn};
use crate::tui::command::{Command, Direction, View};
use crate::tui::jobs::{Job, JobResult, Report, Worker};
use crate::tui::keys::key_for;
use crate::tui::read::{
    self, DataPreview, Detail, Filter, ListLine, LogPos, ReplayTimeline, SpanIndex,
};

/// The jobs that may read the whole log without being asked to.
const PASSES: [Job; 7] = [
    Job::Changes,
    Job::NarrowedChanges,
    Job::WhatIf,
    Job::Plan,
    Job::Names,
    Job::Index,
    Job::Verify,
];
/// The views that list entries of the log.
const LISTS: [View; 3] = [View::Records, View::Transactions, View::Recovery];

impl Browser {
    /// Whether any job is yet to end.
    pub fn is_busy(&self) -> bool {
        self.jobs.active().next().is_some()
    }

    /// Whether a job is yet to bring something that belongs on the screen.
    pub fn is_waiting(&self) -> bool {
        self.jobs.active().any(|job| match job {
            Job::Rows(..) => self.window().is_some_and(|window| window.is_waiting()),
            Job::Preview => self.replay.preview_here().is_none(),
            Job::Plan => self.view == View::Recovery,
            Job::Changes | Job::NarrowedChanges => {
                self.view == View::Changes
                    && job == self.changes.job()
                    && self.changes.list().txns.is_empty()
            }
            Job::PageRows | Job::Names | Job::Index | Job::Verify => false,
            _ => true,
        })
    }

    /// The passes wait for the short reads of the first screen, but not for other long ones.
    pub(super) fn start_passes_if_due(&mut self) {
        let is_long =
            |job| matches!(job, Job::Find | Job::Changes | Job::NarrowedChanges | Job::Forecast);
        if self.is_opening && self.jobs.active().all(is_long) {
            self.start_passes();
        }
    }

    /// Starts those of the passes over the whole log that are neither done nor under way.
    pub(super) fn start_passes(&mut self) {
        self.is_opening = false;
        self.start_planning();
        if self.log.capabilities().fields.is_some() && !self.jobs.is_active(Job::Names) {
            let learn = |worker: &Worker<Self>| {
                worker.log.capabilities().fields.map_or(Ok(()), |it| it.prepare(0..=Lsn::MAX))
            };
            self.jobs.start(Job::Names, learn, |browser, ()| {
                browser.detail = JobResult::default();
                browser.records.reload();
            });
        }
        if self.index.is_none() && !self.jobs.is_active(Job::Index) {
            self.jobs.start(Job::Index, |worker| SpanIndex::build(&*worker.log), Self::set_index);
        }
        if self.findings.status.is_none() && !self.jobs.is_active(Job::Verify) {
            let origin = self.settings.origin.clone();
            let read = move |worker: &Worker<Self>| {
                let data = recovery::find_data(&*origin.disk, &*worker.log, &origin.options)?;
                verify::verify(&*worker.log, data.as_ref(), verify::Depth::Needed)
            };
            self.jobs.start(Job::Verify, read, |browser, verdict| {
                browser.findings.status = Some(verdict.status);
                browser.findings.replace(verdict.findings);
                browser.choose_first_view();
            });
        }
    }

    fn set_index(&mut self, index: SpanIndex) {
        let index = Arc::new(index);
        if !index.startless.is_empty() {
            self.transactions.set_filter(Some(Filter::Transactions(Some(index.clone()))));
        }
        self.index = Some(index);
        for view in LISTS {
            self.window_of(view).graph.asked = None;
        }
    }

    fn start_planning(&mut self) {
        self.replay.failure = None;
        if self.can_replay() && self.replay.real.is_none() {
            self.start_plan(Job::Plan, None);
        }
        if self.replay.crash.is_some() && self.replay.timeline().is_none() {
            self.start_plan(Job::WhatIf, self.replay.crash);
        }
    }

    fn start_plan(&mut self, job: Job, crash: Option<Lsn>) {
        if self.jobs.is_active(job) {
            return;
        }
        let origin = self.settings.origin.clone();
        let read = move |worker: &Worker<Self>| {
            let log = match crash.is_some() && worker.log.info().driver.depends_on_until {
                true => origin.open(crash, Some(worker.progress.clone()))?,
                false => worker.log.clone(),
            };
            ReplayTimeline::new(log, &origin, crash)
        };
        self.jobs.start(job, read, move |browser, timeline| {
            browser.replay.set_timeline(crash, timeline.into());
            browser.forget_plan();
        });
    }

    /// Drops all work on the plan that was on screen, and starts on the new one.
    pub(super) fn replan(&mut self) {
        for job in [Job::WhatIf, Job::Preview, Job::Values, Job::Reason, Job::Detail] {
            self.jobs.cancel(job);
        }
        self.forget_plan();
        self.start_planning();
    }

    /// Drops what was read for another plan than the one on screen.
    fn forget_plan(&mut self) {
        self.detail = JobResult::default();
        if self.log.info().driver.depends_on_until {
            self.replay.window.set_filter(None);
        }
    }

    pub(super) fn stop_passes(&mut self) {
        let were_due = std::mem::take(&mut self.is_opening);
        if were_due || PASSES.iter().any(|&job| self.jobs.is_active(job)) {
            PASSES.into_iter().for_each(|job| self.jobs.cancel(job));
            self.changes.stop();
            let resume = key_for(Command::Resume);
            self.replay.failure = Some(format!("Planning was stopped. {resume} starts it again."));
            self.notify(format!("Indexing and checking were stopped. {resume} starts them again."));
        }
    }

    /// Starts the jobs that the current view needs, and stops those that only other views needed.
    pub(super) fn schedule_jobs(&mut self) {
        let shown = match self.beneath() {
            View::Detail => View::Records,
            View::Recovery if !self.can_replay() => {
                self.schedule_forecast();
                View::Help
            }
            view => view,
        };
        LISTS.into_iter().for_each(|view| self.schedule_rows(view, view == shown));
        match shown {
            View::Records => {
                self.schedule_detail();
                self.schedule_record_rows();
            }
            View::Undo => self.schedule_undo(),
            View::Changes | View::Rows => {
                let job = self.changes.job();
                self.start_changes(Job::Changes);
                self.start_changes(job);
                self.schedule_txn_rows(job, self.changes.list().selected_index());
            }
            // The passes wait for the first screen, but this screen needs the plan.
            View::Recovery if self.is_opening => self.start_passes(),
            View::Recovery => self.schedule_replay(),
            _ => {}
        }
        if shown != View::Recovery && self.replay.preview_asked_at.take().is_some() {
            self.jobs.cancel(Job::Preview);
        }
    }

    fn schedule_rows(&mut self, view: View, is_shown: bool) {
        let height = self.layout_at(self.size, view).list.height.into();
        self.window_of(view).set_height(height);
        for direction in [Direction::Forward, Direction::Backward] {
            let job = Job::Rows(view, direction);
            if self.window_of(view).take_moved(direction) || !is_shown {
                self.jobs.cancel(job);
            }
            let is_due = is_shown && !self.jobs.is_active(job);
            let Some(query) = self.window_of(view).wanted(direction).filter(|_| is_due) else {
                continue;
            };
            let timeline = self.replay.timeline().filter(|_| view == View::Recovery);
            let log = timeline.map_or(&self.log, |timeline| timeline.plan.log()).clone();
            let read = move |worker: &Worker<Self>| {
                query.prepare(&*log, &worker.progress)?;
                query.run(&*worker.with_progress(&log), |rows| {
                    worker.send(move |browser| browser.window_of(view).extend(direction, rows));
                })
            };
            self.jobs.start(job, read, move |browser, is_at_end| {
                if is_at_end {
                    browser.window_of(view).close(direction, EdgeState::End);
                }
            });
        }
        if is_shown {
            self.schedule_spans(view, height);
        }
    }

    fn schedule_spans(&mut self, view: View, height: usize) {
        let window = self.window_of(view);
        let is_asked =
            |row: &ListLine| window.graph.asked.iter().any(|asked| asked.contains(&row.pos));
        if window.around(height).all(is_asked) {
            return;
        }
        let near: Vec<&ListLine> = window.around(2 * height).collect();
        let rows: Vec<_> = near.iter().map(|row| (row.lsn, row.span_owner())).collect();
        window.graph.asked = Some(near[0].pos..=near[near.len() - 1].pos);
        let index = self.index.clone();
        let crash = self.replay.crash.filter(|_| view == View::Recovery);
        let read =
            move |worker: &Worker<_>| read::spans_near(&*worker.log, index.as_deref(), &rows);
        self.jobs.start(Job::Spans(view), read, move |browser, mut near| {
            if let Some(crash) = crash {
                near.spans = near.spans.into_iter().filter_map(|span| span.cut_at(crash)).collect();
            }
            browser.window_of(view).graph.set(near);
        });
    }

    fn schedule_detail(&mut self) {
        let Some(row) = self.records.selected().filter(|row| self.detail.ask(row.pos)) else {
            return;
        };
        self.detail_scroll.set(0);
        let (row, timeline) = (row.clone(), self.replay.timeline().cloned());
        let read = move |worker: &Worker<Self>| {
            let log = timeline.as_ref().map_or(&worker.log, |timeline| timeline.plan.log());
            Detail::read(&*worker.with_progress(log), &row, timeline.as_deref())
        };
        self.jobs.start(Job::Detail, read, |browser, detail| browser.detail.value = Some(detail));
    }

    /// The place among the changes of the selected record's transaction, if its rows are to be shown.
    pub fn txn_of_record(&self) -> Option<usize> {
        let row = self.records.selected().filter(|_| read::row_lister(&*self.log).is_some())?;
        let has_rows = matches!(row.kind, Some(Kind::Start | Kind::Update | Kind::Commit));
        self.changes.all.find(row.txn.filter(|_| has_rows)?, row.lsn)
    }

    /// A transaction's rows come from the pass over the changes. A page's rows cost a walk over the
    /// database, so they are read only for the whole screen, where the cursor does not move.
    fn schedule_record_rows(&mut self) {
        if read::row_lister(&*self.log).is_none() {
            return;
        }
        self.start_changes(Job::Changes);
        self.schedule_txn_rows(Job::Changes, self.txn_of_record());
        let is_page = |row: &&ListLine| row.kind == Some(Kind::Update) && self.log.has_pages();
        let row =
            self.records.selected().filter(is_page).filter(|_| self.beneath() == View::Detail);
        let Some(&ListLine { pos, lsn, .. }) = row else {
            self.page_rows = JobResult::default();
            return self.jobs.cancel(Job::PageRows);
        };
        let search = self.search.clone();
        if self.page_rows.ask((pos, search.as_ref().map(|search| search.text.clone()))) {
            let read = move |worker: &Worker<Self>| {
                read::rows_on_page(&*worker.log, lsn, search.as_ref(), &worker.progress)
            };
            self.jobs
                .start(Job::PageRows, read, |browser, rows| browser.page_rows.value = Some(rows));
        }
    }

    fn schedule_forecast(&mut self) {
        let is_due = self.forecast.is_none() && !self.jobs.is_active(Job::Forecast);
        if is_due && self.log.capabilities().forecast.is_some() {
            let complete = self.settings.complete_command.clone();
            let read =
                move |worker: &Worker<Self>| Ok(read::read_forecast(&*worker.log, &*complete));
            self.jobs.start(Job::Forecast, read, |browser, lines| browser.forecast = Some(lines));
        }
    }

    fn schedule_replay(&mut self) {
        const LOST: &str = "This record is lost to damage, so recovery cannot read it.";
        let replay = &mut self.replay;
        let Some(timeline) = replay.timeline().cloned() else { return };
        let number = replay.number();
        let step = timeline.step(number);
        if let Some(lsn) = step.lsn.filter(|_| replay.reason.ask(number)) {
            let timeline = timeline.clone();
            let read = move |worker: &Worker<Self>| {
                let log = worker.with_progress(timeline.plan.log());
                read::with_record(&*log, LogPos::at(lsn), |it| timeline.explain(step.phase, it))
            };
            self.jobs.start(Job::Reason, read, |browser, reason| {
                browser.replay.reason.value = Some(reason.unwrap_or_else(|| LOST.into()));
            });
        }

        // A preview that is being read is kept if it is near enough. Otherwise a held key would
        // restart it for ever.
        let is_coming = replay.preview_asked_at.is_some_and(|asked| {
            let is_near = asked.abs_diff(number) < DataPreview::MAX_WRITES as u64
                || replay.preview_here().is_some();
            asked == number || (self.jobs.is_active(Job::Preview) && is_near)
        });
        if replay.preview.as_ref().is_some_and(|preview| preview.is_well_inside(number)) {
            replay.preview_asked_at = None;
            self.jobs.cancel(Job::Preview);
        } else if !is_coming {
            replay.preview_asked_at = Some(number);
            let read = move |worker: &Worker<Self>| {
                DataPreview::around(&*worker.with_progress(timeline.plan.log()), &timeline, number)
            };
            self.jobs.start(Job::Preview, read, |browser, preview| {
                browser.jobs.cancel(Job::Values);
                browser.replay.set_preview(preview.into());
            });
        }
        if let Some((preview, made)) = replay.preview_here().map(|(it, made)| (it.clone(), made))
            && replay.values.ask(made)
        {
            let apply = |browser: &mut Self, values| browser.replay.values.value = Some(values);
            self.jobs.start(Job::Values, move |_| preview.values(made), apply);
        }
    }

    /// Applies what a job reports.
    pub fn receive(&mut self, report: Report<Self>) {
        match self.jobs.accept(report) {
            Some(Report { update: Ok(update), .. }) => update(self),
            Some(Report { job, update: Err(error), .. }) => self.on_failure(job, &error),
            None => {}
        }
        self.schedule_jobs();
        self.start_passes_if_due();
        self.apply_deferred();
    }

    fn on_failure(&mut self, job: Job, error: &Error) {
        let text = self.settings.word_error(error);
        match job {
            Job::Rows(view, direction) => self.window_of(view).close(direction, EdgeState::Failed),
            Job::Changes | Job::NarrowedChanges => {
                self.changes.filled_by(job).pass = Pass::Cut(text.clone())
            }
            Job::Plan | Job::WhatIf => return self.replay.failure = Some(text),
            _ => {}
        }
        self.notice = Some(Notice { text, is_error: true });
    }
}
