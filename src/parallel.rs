//! Runs numbered jobs on several threads, and hands their results to one consumer in order.

use std::num::NonZero;
use std::ops::ControlFlow;
use std::sync::{Condvar, Mutex, MutexGuard, OnceLock, PoisonError};

use crate::error::{Error, ErrorKind, Result};

/// Locks `mutex`, even if another thread has panicked while it held it.
pub fn lock<T>(mutex: &Mutex<T>) -> MutexGuard<'_, T> {
    mutex.lock().unwrap_or_else(PoisonError::into_inner)
}

/// Short runs and early stops are over before a thread would have started.
const JOBS_BEFORE_THREADS: u64 = 2;
const SPARE_BUFFERS: usize = 2;

/// A visitor's answer: go on, stop, or fail.
pub type Flow = Result<ControlFlow<()>>;

/// Goes on while `more` holds.
#[inline(always)]
pub fn go_on_if(more: bool) -> Flow {
    Ok(if more { ControlFlow::Continue(()) } else { ControlFlow::Break(()) })
}

/// `WALMEND_THREADS` if set, else one for each core up to four. The consumer cannot keep up with more.
pub fn default_threads() -> usize {
    static THREADS: OnceLock<usize> = OnceLock::new();
    *THREADS.get_or_init(|| {
        let chosen =
            std::env::var("WALMEND_THREADS").ok().and_then(|value| value.parse::<usize>().ok());
        let cores = || std::thread::available_parallelism().map_or(1, NonZero::get).min(4);
        chosen.unwrap_or_else(cores).clamp(1, 64)
    })
}

/// Calls `fill` for each number below `job_count` on up to `threads` threads, and `consume` on the
/// filled buffers in the order of their numbers, until it breaks or either fails.
///
/// Buffers are reused as they were left, and only `threads + SPARE_BUFFERS` exist. No thread waits for its turn:
/// it sets an early buffer aside, and whichever thread finds the next one ready consumes it.
pub fn fill_in_parallel<B: Default + Send>(
    job_count: u64,
    threads: usize,
    fill: impl Fn(u64, &mut B) -> Result<()> + Sync,
    consume: impl FnMut(&mut B) -> Flow + Send,
) -> Result<()> {
    let state = State {
        next_to_fill: 0,
        next_to_consume: 0,
        free: std::iter::repeat_with(B::default).take(threads + SPARE_BUFFERS).collect(),
        filled: Vec::new(),
        consumer: Some(consume),
        outcome: None,
    };
    let queue = Queue { state: Mutex::new(state), buffer_freed: Condvar::new() };
    queue.work(job_count.min(JOBS_BEFORE_THREADS), &fill);
    if job_count > JOBS_BEFORE_THREADS && queue.lock().outcome.is_none() {
        std::thread::scope(|scope| {
            let work = || queue.work(job_count, &fill);
            for _ in 1..threads {
                // If no thread can be started, this one does all the work.
                let _ = std::thread::Builder::new().spawn_scoped(scope, work);
            }
            work();
        });
    }
    queue.lock().outcome.take().unwrap_or(Ok(()))
}

/// Takes a full buffer, and leaves one that is new or has been consumed.
pub type Sender<'a, B> = &'a mut dyn FnMut(&mut B) -> Result<()>;

/// Runs `produce` on this thread, and `consume` on another with each buffer that it sends.
pub fn pipeline<B: Default + Send, T>(
    produce: impl FnOnce(Sender<'_, B>) -> Result<T>,
    consume: impl FnMut(&mut B) -> Result<()> + Send,
) -> Result<T> {
    const UNDER_WAY: usize = 4;
    let consume = &Mutex::new(consume);
    std::thread::scope(|scope| {
        let (sender, full) = std::sync::mpsc::sync_channel(UNDER_WAY);
        let (returner, consumed) = std::sync::mpsc::channel();
        let work = move || {
            full.into_iter().try_for_each(|mut buffer| {
                lock(consume)(&mut buffer).map(|()| _ = returner.send(buffer))
            })
        };
        let spawn = || std::thread::Builder::new().spawn_scoped(scope, work).ok();
        let Some(thread) = (default_threads() > 1).then(spawn).flatten() else {
            return produce(&mut *lock(consume));
        };
        let outcome = produce(&mut |buffer| {
            let buffer = std::mem::replace(buffer, consumed.try_recv().unwrap_or_default());
            sender
                .send(buffer)
                .map_err(|_| Error::new(ErrorKind::Cancelled, "the work was stopped", ""))
        });
        drop(sender);
        thread.join().unwrap_or_else(|panic| std::panic::resume_unwind(panic)).and(outcome)
    })
}

struct Queue<B, C> {
    state: Mutex<State<B, C>>,
    buffer_freed: Condvar,
}

struct State<B, C> {
    next_to_fill: u64,
    next_to_consume: u64,
    free: Vec<B>,
    filled: Vec<(u64, B, Result<()>)>,
    /// `None` while a thread is using it.
    consumer: Option<C>,
    /// Set once the consumer has stopped or failed.
    outcome: Option<Result<()>>,
}

impl<B, C> Queue<B, C> {
    /// Fills and consumes buffers until no job below `limit` is left to start.
    fn work(&self, limit: u64, fill: &impl Fn(u64, &mut B) -> Result<()>)
    where
        C: FnMut(&mut B) -> Flow,
    {
        let _unblock_others = StopOnPanic(self);
        let mut state = self.lock();
        while state.outcome.is_none() {
            let due = state.filled.iter().position(|(job, ..)| *job == state.next_to_consume);
            if let Some(due) = due
                && let Some(mut consumer) = state.consumer.take()
            {
                let (_, mut buffer, result) = state.filled.swap_remove(due);
                drop(state);
                let flow = result.and_then(|()| consumer(&mut buffer));
                state = self.lock();
                if !matches!(flow, Ok(ControlFlow::Continue(()))) {
                    state.outcome = Some(flow.map(drop));
                }
                state.consumer = Some(consumer);
                state.next_to_consume += 1;
                state.free.push(buffer);
                // Waking a thread costs as much as a small job, so it is woken for several.
                if state.filled.len() <= 1 {
                    self.buffer_freed.notify_all();
                }
            } else if state.next_to_fill >= limit {
                break;
            } else if let Some(mut buffer) = state.free.pop() {
                let job = state.next_to_fill;
                state.next_to_fill += 1;
                drop(state);
                let result = fill(job, &mut buffer);
                state = self.lock();
                state.filled.push((job, buffer, result));
            } else {
                state = self.buffer_freed.wait(state).unwrap_or_else(PoisonError::into_inner);
            }
        }
        self.buffer_freed.notify_all();
    }

    fn lock(&self) -> MutexGuard<'_, State<B, C>> {
        lock(&self.state)
    }
}

/// The panic itself reaches the caller when the threads are joined.
struct StopOnPanic<'a, B, C>(&'a Queue<B, C>);

impl<B, C> Drop for StopOnPanic<'_, B, C> {
    fn drop(&mut self) {
        if std::thread::panicking() {
            self.0.lock().outcome = Some(Ok(()));
            self.0.buffer_freed.notify_all();
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::limits;

    /// What four threads consume of 2,000 jobs, and whether they succeed.
    fn consumed(stop_at: u64, fail_at: u64) -> (Vec<u64>, bool) {
        let mut seen = Vec::new();
        let fill = |job, buffer: &mut u64| {
            *buffer = job;
            (0..job % 3).for_each(|_| std::thread::yield_now());
            if job == fail_at { Err(limits::LSN.exceeded()) } else { Ok(()) }
        };
        let result = fill_in_parallel(2000, 4, fill, |job| {
            seen.push(*job);
            go_on_if(*job != stop_at)
        });
        (seen, result.is_ok())
    }

    #[test]
    fn jobs_are_consumed_in_order_up_to_the_first_stop_or_failure() {
        assert_eq!(consumed(9999, 9999), (Vec::from_iter(0..2000), true));
        assert_eq!(consumed(700, 701), (Vec::from_iter(0..=700), true));
        assert_eq!(consumed(701, 700), (Vec::from_iter(0..700), false));
    }
}
