//! Background work. Each kind of job runs on one thread at most, and the newest request wins.
//!
//! A job's results reach the main thread as closures that update its state, of type `S`.

use std::collections::BTreeMap;
use std::sync::Arc;
use std::sync::mpsc::Sender;

use super::command::{Direction, View};
use crate::error::{Error, ErrorKind, Result};
use crate::logs::{self, Log};
use crate::progress::Progress;

/// The kinds of job. Those that the user waits for most come first.
#[derive(Debug, Clone, Copy, PartialEq, Eq, PartialOrd, Ord)]
pub enum Job {
    WriteScript,
    Script,
    Find,
    Rows(View, Direction),
    Spans(View),
    Detail,
    TxnRows,
    PageRows,
    Forecast,
    NarrowedChanges,
    Changes,
    Reason,
    Values,
    WhatIf,
    Preview,
    Plan,
    Names,
    Index,
    Verify,
}

/// Everything that wakes the main thread.
pub enum Message<S> {
    Terminal(std::io::Result<crossterm::event::Event>),
    Signal(i32),
    Report(Report<S>),
}

type Update<S> = Box<dyn FnOnce(&mut S) + Send>;
type Task<S> = Box<dyn FnOnce(&Worker<S>) -> Result<Update<S>> + Send>;

pub struct Report<S> {
    pub job: Job,
    pub update: Result<Update<S>>,
    is_last: bool,
}

/// What a job's thread works with.
pub struct Worker<S> {
    /// The log, whose scans report this job's progress and fail once it is cancelled.
    pub log: Arc<dyn Log>,
    pub progress: Arc<Progress>,
    job: Job,
    outbox: Sender<Message<S>>,
}

impl<S> Worker<S> {
    /// Another log, whose scans count as this job's too.
    pub fn with_progress(&self, log: &Arc<dyn Log>) -> Arc<dyn Log> {
        logs::with_progress(log.clone(), Some(self.progress.clone()))
    }

    /// Hands over a part of the result before the job ends.
    pub fn send(&self, update: impl FnOnce(&mut S) + Send + 'static) {
        self.report(Ok(Box::new(update)), false);
    }

    fn report(&self, update: Result<Update<S>>, is_last: bool) {
        // Nobody listens once the user has quit.
        let _ = self.outbox.send(Message::Report(Report { job: self.job, update, is_last }));
    }
}

struct Running<S> {
    progress: Arc<Progress>,
    is_cancelled: bool,
    /// What starts once the cancelled thread has ended.
    next: Option<Task<S>>,
}

pub struct Jobs<S> {
    log: Arc<dyn Log>,
    outbox: Sender<Message<S>>,
    running: BTreeMap<Job, Running<S>>,
}

impl<S: 'static> Jobs<S> {
    pub fn new(log: Arc<dyn Log>, outbox: Sender<Message<S>>) -> Self {
        Self { log, outbox, running: BTreeMap::new() }
    }

    /// Replaces any job of this kind. `read` runs in the background, and `apply` takes its result.
    pub fn start<T: Send + 'static>(
        &mut self,
        job: Job,
        read: impl FnOnce(&Worker<S>) -> Result<T> + Send + 'static,
        apply: impl FnOnce(&mut S, T) + Send + 'static,
    ) {
        let task: Task<S> = Box::new(|worker| {
            let result = read(worker)?;
            Ok(Box::new(|state: &mut S| apply(state, result)))
        });
        self.cancel(job);
        match self.running.get_mut(&job) {
            Some(running) => running.next = Some(task),
            None => self.spawn(job, task),
        }
    }

    /// Stops the job. Its further reports are dropped.
    pub fn cancel(&mut self, job: Job) {
        if let Some(running) = self.running.get_mut(&job) {
            running.progress.cancel();
            (running.is_cancelled, running.next) = (true, None);
        }
    }

    fn spawn(&mut self, job: Job, task: Task<S>) {
        let progress = Arc::<Progress>::default();
        let running = Running { progress: progress.clone(), is_cancelled: false, next: None };
        self.running.insert(job, running);
        let log = logs::with_progress(self.log.clone(), Some(progress.clone()));
        let worker = Arc::new(Worker { log, progress, job, outbox: self.outbox.clone() });
        let own = worker.clone();
        if let Err(cause) = std::thread::Builder::new().spawn(move || own.report(task(&own), true))
        {
            let message = format!("cannot start a thread: {cause}");
            let error = Error::new(ErrorKind::Io, message, "Close some other programs.");
            worker.report(Err(error), true);
        }
    }

    /// Gives `report` back, unless its job was cancelled or replaced.
    pub fn accept(&mut self, report: Report<S>) -> Option<Report<S>> {
        let is_wanted = !self.running.get(&report.job)?.is_cancelled;
        if report.is_last
            && let Some(next) = self.running.remove(&report.job)?.next
        {
            self.spawn(report.job, next);
        }
        is_wanted.then_some(report)
    }

    /// The jobs whose results are still to come.
    pub fn active(&self) -> impl Iterator<Item = Job> {
        self.running.keys().copied().filter(|&job| self.is_active(job))
    }

    pub fn is_active(&self, job: Job) -> bool {
        self.running.get(&job).is_some_and(|it| !it.is_cancelled || it.next.is_some())
    }

    /// How far an active job is: "40%", or "40% of pass 2".
    pub fn progress(&self, job: Job) -> Option<String> {
        let running = self.running.get(&job).filter(|_| self.is_active(job))?;
        let (pass, done) =
            if running.is_cancelled { (0, 0.0) } else { running.progress.position() };
        let percent = (done * 100.0).floor();
        Some(if pass > 1 { format!("{percent}% of pass {pass}") } else { format!("{percent}%") })
    }
}

impl<S> Drop for Jobs<S> {
    fn drop(&mut self) {
        self.running.values().for_each(|running| running.progress.cancel());
    }
}

/// The result of the newest job of one kind, with the key of what it was asked for.
pub struct JobResult<K, V> {
    asked: Option<K>,
    pub value: Option<V>,
}

impl<K, V> Default for JobResult<K, V> {
    fn default() -> Self {
        Self { asked: None, value: None }
    }
}

impl<K: PartialEq, V> JobResult<K, V> {
    pub fn of(&self, key: &K) -> Option<&V> {
        self.value.as_ref().filter(|_| self.asked.as_ref() == Some(key))
    }

    /// Says whether `key` is new, so that a job must be started for it.
    pub fn ask(&mut self, key: K) -> bool {
        let is_new = self.asked.as_ref() != Some(&key);
        if is_new {
            *self = Self { asked: Some(key), value: None };
        }
        is_new
    }
}
