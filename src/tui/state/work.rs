//! Starts the jobs that fetch what the screen lacks, and takes their results in.

use std::io;
use std::sync::Arc;

use crossterm::event::Event;
use rustc_hash::FxHashSet;

use super::graph::subject_of;
use super::{Beyond, Browser, Notice};
use crate::error::Error;
use crate::record::Lsn;
use crate::tui::command::{Command, View, Way};
use crate::tui::jobs::{JobProgress, News, Report};
use crate::tui::keys::key_for;
use crate::tui::read::{self, Course, Detail, Filter, Index, Row, Span, Spot, Stage, Values};
use crate::verify::Verdict;

/// Everything that wakes the browser.
pub enum Message {
    Input(io::Result<Event>),
    Signal(i32),
    Report(Report<Job, Outcome>),
}

impl From<Report<Job, Outcome>> for Message {
    fn from(report: Report<Job, Outcome>) -> Self {
        Self::Report(report)
    }
}

/// The kinds of job, those that the user waits for most first.
#[derive(Debug, Clone, Copy, PartialEq, Eq, PartialOrd, Ord)]
pub enum Job {
    Find,
    Rows(View, Way),
    Spans(View),
    Detail,
    Reason,
    Values,
    WhatIf,
    Stage,
    Plan,
    Index,
    Verify,
}

/// The jobs that may read the whole log without being asked to.
const PASSES: [Job; 4] = [Job::WhatIf, Job::Plan, Job::Index, Job::Verify];

pub enum Outcome {
    Rows(Vec<Row>),
    NoMoreRows,
    Found { view: View, spot: Option<Spot>, remark: Option<String> },
    Spans(Vec<Span>),
    Detail(Detail),
    Reason(String),
    Values(Values),
    Stage(Arc<Stage>),
    Course(Option<Lsn>, Arc<Course>),
    Index(Arc<Index>),
    Verdict(Verdict),
}

/// The answer to the newest question of one kind, once it has come.
pub struct Latest<K, V>(Option<(K, Option<V>)>);

impl<K, V> Default for Latest<K, V> {
    fn default() -> Self {
        Self(None)
    }
}

impl<K: PartialEq, V> Latest<K, V> {
    pub fn of(&self, key: &K) -> Option<&V> {
        self.0.as_ref().filter(|(asked, _)| asked == key)?.1.as_ref()
    }

    /// Says whether the question is a new one, which a job must now answer.
    fn ask(&mut self, key: K) -> bool {
        let is_new = self.0.as_ref().is_none_or(|(asked, _)| *asked != key);
        if is_new {
            self.0 = Some((key, None));
        }
        is_new
    }

    fn answer(&mut self, value: V) {
        if let Some((_, answer)) = &mut self.0 {
            *answer = Some(value);
        }
    }
}

impl Browser {
    /// Whether any job is yet to end.
    pub fn is_busy(&self) -> bool {
        self.jobs.active().next().is_some()
    }

    /// Whether a job is yet to bring something that belongs on the screen.
    pub fn is_waiting(&self) -> bool {
        self.jobs.active().any(|(job, _)| match job {
            Job::Rows(..) => self.window().is_some_and(|window| window.is_waiting()),
            Job::Stage => self.replay.staged().is_none(),
            Job::Plan => self.view == View::Recovery,
            Job::Index | Job::Verify => false,
            _ => true,
        })
    }

    pub(crate) fn progress(&self, job: Job) -> Option<JobProgress> {
        self.jobs.active().find(|(active, _)| *active == job).map(|(_, done)| done)
    }

    /// The job that is worth a word on screen, and how far it is.
    pub(crate) fn slow_job(&self) -> Option<(&'static str, JobProgress)> {
        self.jobs.active().find_map(|(job, done)| match job {
            Job::Find => Some(("searching", done)),
            Job::Rows(view, _) if view == self.view && self.window()?.is_waiting() => {
                Some(("reading", done))
            }
            Job::Stage => Some(("tracing writes", done)),
            Job::WhatIf | Job::Plan => Some(("planning", done)),
            Job::Index => Some(("indexing", done)),
            _ => None,
        })
    }

    /// Starts those of the passes over the whole log that are neither done nor under way.
    pub(super) fn start_passes(&mut self) {
        self.is_opening = false;
        self.start_planning();
        if self.index.is_none() && !self.jobs.is_active(Job::Index) {
            self.jobs.start(Job::Index, |worker| {
                Index::build(&*worker.log).map(|index| worker.send(Outcome::Index(index.into())))
            });
        }
        if self.findings.status.is_none() && !self.jobs.is_active(Job::Verify) {
            let origin = self.setting.origin.clone();
            self.jobs.start(Job::Verify, move |worker| {
                origin.verify(&*worker.log).map(|verdict| worker.send(Outcome::Verdict(verdict)))
            });
        }
    }

    fn start_planning(&mut self) {
        self.replay.failure = None;
        let crash = self.replay.crash;
        let is_supposed = crash.is_some() && self.replay.course().is_none();
        for (job, crash, is_needed) in
            [(Job::Plan, None, self.replay.real.is_none()), (Job::WhatIf, crash, is_supposed)]
        {
            if is_needed && !self.jobs.is_active(job) {
                let origin = self.setting.origin.clone();
                self.jobs.start(job, move |worker| {
                    let log = match crash.is_some() && worker.log.info().driver.depends_on_until {
                        true => origin.open(crash, Some(worker.progress.clone()))?,
                        false => worker.log.clone(),
                    };
                    let course = Course::new(log, &origin, crash)?;
                    worker.send(Outcome::Course(crash, course.into()));
                    Ok(())
                });
            }
        }
    }

    /// Drops all work on the plan that was on screen, and starts on the one that is to be.
    pub(super) fn plan_anew(&mut self) {
        for job in [Job::WhatIf, Job::Stage, Job::Values, Job::Reason, Job::Detail] {
            self.jobs.cancel(job);
        }
        self.forget_plan();
        self.start_planning();
    }

    /// Drops what was read for another plan than the one on screen.
    fn forget_plan(&mut self) {
        self.detail = Latest::default();
        if self.log.info().driver.depends_on_until {
            self.replay.window.set_filter(None);
        }
    }

    pub(super) fn stop_passes(&mut self) {
        if PASSES.iter().any(|&job| self.jobs.is_active(job)) {
            PASSES.into_iter().for_each(|job| self.jobs.cancel(job));
            let resume = key_for(Command::Resume);
            self.replay.failure = Some(format!("Planning was stopped. {resume} starts it again."));
            self.say(format!("Indexing and checking were stopped. {resume} starts them again."));
        }
    }

    /// Starts the jobs that the current view needs, and stops those that only others did.
    pub(super) fn tend(&mut self) {
        let shown = if self.beneath() == View::Detail { View::Records } else { self.beneath() };
        for view in [View::Records, View::Transactions, View::Recovery] {
            self.tend_rows(view, view == shown);
        }
        match shown {
            View::Records => self.tend_detail(),
            View::Recovery => self.tend_replay(),
            _ => {}
        }
        if shown != View::Recovery && self.replay.staged_for.take().is_some() {
            self.jobs.cancel(Job::Stage);
        }
    }

    fn tend_rows(&mut self, view: View, is_shown: bool) {
        let height = self.layout_at(self.size, view).list.height.into();
        self.window_of(view).set_height(height);
        for way in [Way::Forward, Way::Backward] {
            let job = Job::Rows(view, way);
            if self.window_of(view).take_moved(way) || !is_shown {
                self.jobs.cancel(job);
            }
            if is_shown
                && !self.jobs.is_active(job)
                && let Some(query) = self.window_of(view).wanted(way)
            {
                let course = self.replay.course().filter(|_| view == View::Recovery);
                let log = course.map_or(&self.log, |course| course.plan.log()).clone();
                self.jobs.start(job, move |worker| {
                    if query
                        .run(&*worker.watching(&log), |rows| worker.send(Outcome::Rows(rows)))?
                    {
                        worker.send(Outcome::NoMoreRows);
                    }
                    Ok(())
                });
            }
        }
        if is_shown {
            self.tend_spans(view, height);
        }
    }

    fn tend_spans(&mut self, view: View, height: usize) {
        /// Rows further apart than this are looked into apart.
        const GAP: u64 = 4096;
        let window = self.window_of(view);
        let is_asked =
            |row: &Row| window.graph.asked.as_ref().is_some_and(|asked| asked.contains(&row.spot));
        if window.around(height).all(is_asked) {
            return;
        }
        let near = window.around(2 * height);
        let asked = near
            .clone()
            .next()
            .zip(near.clone().next_back())
            .map(|(first, last)| first.spot..=last.spot);
        let rows: Vec<_> = near.map(|row| (row.lsn, subject_of(row))).collect();
        window.graph.asked = asked;
        let index = self.index.clone();
        let crash = self.replay.crash.filter(|_| view == View::Recovery);
        self.jobs.start(Job::Spans(view), move |worker| {
            let mut spans = Vec::new();
            for run in rows.chunk_by(|(one, _), (next, _)| next.abs_diff(*one) <= GAP) {
                let shown: FxHashSet<_> = run.iter().filter_map(|(_, subject)| *subject).collect();
                let lsns = run[0].0..=run[run.len() - 1].0;
                spans.extend(read::survey(&*worker.log, index.as_deref(), lsns, &shown)?);
            }
            if let Some(crash) = crash {
                spans = spans.into_iter().filter_map(|span| span.cut_at(crash)).collect();
            }
            worker.send(Outcome::Spans(spans));
            Ok(())
        });
    }

    fn tend_detail(&mut self) {
        let Some(row) = self.records.selected().filter(|row| self.detail.ask(row.spot)) else {
            return;
        };
        self.detail_scroll.set(0);
        let (spot, lsn, course) = (row.spot, row.lsn, self.replay.course().cloned());
        let damage = row
            .damage
            .as_ref()
            .map(|finding| (finding.offset.unwrap_or(0), finding.length.unwrap_or(0)));
        self.jobs.start(Job::Detail, move |worker| {
            let log =
                &*worker.watching(course.as_ref().map_or(&worker.log, |course| course.plan.log()));
            let detail = match damage {
                Some((offset, length)) => Some(Detail::of_bytes(offset, length)),
                None => read::with_record(log, spot, |record| Detail {
                    plan: course.as_ref().and_then(|course| course.explain_change(record)),
                    ..Detail::of_record(log, record)
                })?,
            };
            worker.send(Outcome::Detail(detail.unwrap_or_default().read_raw(log, lsn)));
            Ok(())
        });
    }

    fn tend_replay(&mut self) {
        let replay = &mut self.replay;
        let (Some(course), Some(stop), number) =
            (replay.course().cloned(), replay.stop(), replay.number())
        else {
            return;
        };
        if let Some(lsn) = stop.lsn
            && replay.reason.ask(number)
        {
            let course = course.clone();
            self.jobs.start(Job::Reason, move |worker| {
                let reason = read::with_record(
                    &*worker.watching(course.plan.log()),
                    Spot::at(lsn),
                    |record| course.explain(stop.phase, record),
                )?;
                worker.send(Outcome::Reason(reason.unwrap_or_else(|| {
                    "This record is lost to damage, so recovery cannot read it.".into()
                })));
                Ok(())
            });
        }

        // A stage on its way is not given up while it will still serve: a held key would starve it.
        let will_serve =
            |asked: u64| asked.abs_diff(number) < Stage::WRITES as u64 || replay.staged().is_some();
        let is_coming = replay.staged_for.is_some_and(|asked| {
            asked == number || (self.jobs.is_active(Job::Stage) && will_serve(asked))
        });
        if replay.stage.as_ref().is_some_and(|stage| stage.is_ample_for(number)) {
            replay.staged_for = None;
            self.jobs.cancel(Job::Stage);
        } else if !is_coming {
            replay.staged_for = Some(number);
            self.jobs.start(Job::Stage, move |worker| {
                Stage::around(&*worker.watching(course.plan.log()), &course, number)
                    .map(|stage| worker.send(Outcome::Stage(stage.into())))
            });
        }
        if let Some((stage, made)) = replay.staged().map(|(stage, made)| (stage.clone(), made))
            && replay.values.ask(made)
        {
            self.jobs.start(Job::Values, move |worker| {
                stage.values(made).map(|values| worker.send(Outcome::Values(values)))
            });
        }
    }

    /// Takes in word from a job.
    pub fn receive(&mut self, report: Report<Job, Outcome>) {
        match self.jobs.accept(report) {
            Some((job, News::Result(outcome))) => self.take_in(job, outcome),
            Some((job, News::Ended(Err(error)))) => self.fail(job, &error),
            _ => {}
        }
        self.tend();
        if self.is_opening && self.jobs.active().all(|(job, _)| job == Job::Find) {
            self.start_passes();
        }
        self.apply_deferred();
    }

    fn take_in(&mut self, job: Job, outcome: Outcome) {
        match (job, outcome) {
            (Job::Rows(view, way), Outcome::Rows(rows)) => self.window_of(view).extend(way, rows),
            (Job::Rows(view, way), Outcome::NoMoreRows) => {
                self.window_of(view).close(way, Beyond::Nothing)
            }
            (Job::Spans(view), Outcome::Spans(spans)) => self.window_of(view).graph.set(spans),
            (_, Outcome::Rows(_) | Outcome::NoMoreRows | Outcome::Spans(_)) => {}
            (_, Outcome::Found { view, spot, remark }) => {
                spot.into_iter().for_each(|spot| self.arrive(view, spot));
                remark.into_iter().for_each(|remark| self.say(remark));
            }
            (_, Outcome::Detail(detail)) => self.detail.answer(detail),
            (_, Outcome::Reason(reason)) => self.replay.reason.answer(reason),
            (_, Outcome::Values(values)) => self.replay.values.answer(values),
            (_, Outcome::Stage(stage)) => {
                self.jobs.cancel(Job::Values);
                self.replay.set_stage(stage);
            }
            (_, Outcome::Course(crash, course)) => {
                self.replay.set_course(crash, course);
                self.forget_plan();
            }
            (_, Outcome::Index(index)) => {
                if !index.startless.is_empty() {
                    self.transactions = super::Window::new(
                        Some(Filter::Openings(Some(index.clone()))),
                        Spot::before(0),
                    );
                }
                self.index = Some(index);
                for view in [View::Records, View::Transactions, View::Recovery] {
                    self.window_of(view).graph.asked = None;
                }
            }
            (_, Outcome::Verdict(verdict)) => {
                self.findings.status = Some(verdict.status);
                self.findings.replace(verdict.findings);
            }
        }
    }

    fn fail(&mut self, job: Job, error: &Error) {
        match job {
            Job::Rows(view, way) => self.window_of(view).close(way, Beyond::Stopped),
            Job::Plan | Job::WhatIf => return self.replay.failure = Some(error.to_string()),
            _ => {}
        }
        self.notice = Some(Notice { text: error.to_string(), is_error: true });
    }
}
