//! Background work. Each kind of job runs on one thread at most, and the newest request wins.

use std::collections::BTreeMap;
use std::fmt;
use std::sync::Arc;
use std::sync::mpsc::Sender;

use crate::error::{Error, ErrorKind, Result};
use crate::format::{self, Log, Progress};

/// What a job works with.
pub struct Worker<T> {
    /// The log, whose scans report this job's progress and fail once it is cancelled.
    pub log: Arc<dyn Log>,
    pub progress: Arc<Progress>,
    send: Box<dyn Fn(T) + Send + Sync>,
}

impl<T> Worker<T> {
    /// Another log, watched like this job's own.
    pub fn watching(&self, log: &Arc<dyn Log>) -> Arc<dyn Log> {
        format::with_progress(log.clone(), Some(self.progress.clone()))
    }

    /// Hands over a result. A job may have several.
    pub fn send(&self, result: T) {
        (self.send)(result);
    }
}

/// Word from a job's thread, for [`Jobs::accept`].
pub struct Report<K, T> {
    kind: K,
    news: News<T>,
}

pub enum News<T> {
    Result(T),
    Ended(Result<()>),
}

/// Which of its passes over the log a job is in, and how much of that is done.
#[derive(Clone, Copy, Default)]
pub struct JobProgress((u64, f64));

impl fmt::Display for JobProgress {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        let Self((pass, done)) = *self;
        write!(f, "{:.0}%", (done * 100.0).floor())?;
        if pass > 1 { write!(f, " of pass {pass}") } else { Ok(()) }
    }
}

type Task<T> = Box<dyn FnOnce(&Worker<T>) -> Result<()> + Send>;

struct Running<T> {
    progress: Arc<Progress>,
    is_wanted: bool,
    /// What starts once the cancelled thread has ended.
    next: Option<Task<T>>,
}

/// Jobs of the kinds `K` with results `T`, reported as messages `M`.
pub struct Jobs<K, T, M> {
    log: Arc<dyn Log>,
    outbox: Sender<M>,
    running: BTreeMap<K, Running<T>>,
}

impl<K, T, M> Jobs<K, T, M>
where
    K: Copy + Ord + Send + Sync + 'static,
    T: Send + 'static,
    M: From<Report<K, T>> + Send + 'static,
{
    pub fn new(log: Arc<dyn Log>, outbox: Sender<M>) -> Self {
        Self { log, outbox, running: BTreeMap::new() }
    }

    /// Starts `task` in place of any job of its kind.
    pub fn start(&mut self, kind: K, task: impl FnOnce(&Worker<T>) -> Result<()> + Send + 'static) {
        self.cancel(kind);
        match self.running.get_mut(&kind) {
            Some(running) => running.next = Some(Box::new(task)),
            None => self.spawn(kind, Box::new(task)),
        }
    }

    /// Stops the job of this kind. Nothing more is heard of it.
    pub fn cancel(&mut self, kind: K) {
        if let Some(running) = self.running.get_mut(&kind) {
            running.progress.cancel();
            (running.is_wanted, running.next) = (false, None);
        }
    }

    fn spawn(&mut self, kind: K, task: Task<T>) {
        let progress = Arc::<Progress>::default();
        let log = format::with_progress(self.log.clone(), Some(progress.clone()));
        self.running
            .insert(kind, Running { progress: progress.clone(), is_wanted: true, next: None });
        let reporter =
            |outbox: Sender<M>| move |news| drop(outbox.send(Report { kind, news }.into()));
        let (report, report_end) = (reporter(self.outbox.clone()), reporter(self.outbox.clone()));
        let worker =
            Worker { log, progress, send: Box::new(move |result| report(News::Result(result))) };
        let work = move || report_end(News::Ended(task(&worker)));
        if let Err(cause) = std::thread::Builder::new().spawn(work) {
            let message = format!("cannot start a thread: {cause}");
            let error = Error::new(ErrorKind::Io, message, "Close some other programs.");
            reporter(self.outbox.clone())(News::Ended(Err(error)));
        }
    }

    /// What `report` says, unless its job was cancelled or replaced.
    pub fn accept(&mut self, Report { kind, news }: Report<K, T>) -> Option<(K, News<T>)> {
        let is_wanted = self.running.get(&kind)?.is_wanted;
        if matches!(news, News::Ended(_))
            && let Some(next) = self.running.remove(&kind)?.next
        {
            self.spawn(kind, next);
        }
        is_wanted.then_some((kind, news))
    }

    /// The jobs that are yet to end.
    pub fn active(&self) -> impl Iterator<Item = (K, JobProgress)> {
        self.running.iter().filter_map(|(&kind, running)| match running {
            Running { is_wanted: true, progress, .. } => {
                Some((kind, JobProgress(progress.position())))
            }
            Running { next, .. } => next.is_some().then_some((kind, JobProgress::default())),
        })
    }

    pub fn is_active(&self, kind: K) -> bool {
        self.active().any(|(active, _)| active == kind)
    }
}

impl<K, T, M> Drop for Jobs<K, T, M> {
    fn drop(&mut self) {
        self.running.values().for_each(|running| running.progress.cancel());
    }
}
