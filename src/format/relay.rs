//! Lets threads fill numbered jobs in parallel, and hand them to one consumer in order.

use std::ops::ControlFlow;
use std::sync::{Condvar, Mutex, MutexGuard, PoisonError};

use super::Flow;
use crate::error::Result;

/// Nobody waits for a turn: a job that is early is parked, and whoever finds the next one parked
/// consumes it. Usually that is the thread that filled it, while it is still in that core's cache.
pub struct Relay<J, C> {
    total: u64,
    state: Mutex<State<J, C>>,
    freed: Condvar,
}

struct State<J, C> {
    to_fill: u64,
    to_consume: u64,
    /// Jobs to be reused. Their number bounds the memory, and how far ahead a thread can get.
    free: Vec<J>,
    parked: Vec<(u64, J, Result<()>)>,
    /// `None` while a thread is using it.
    consumer: Option<C>,
    waiting: usize,
    /// Set once the consumer has stopped or failed.
    outcome: Option<Result<()>>,
}

impl<J: Default, C: FnMut(&mut J) -> Flow> Relay<J, C> {
    pub fn new(total: u64, threads: usize, consumer: C) -> Self {
        let state = State {
            to_fill: 0,
            to_consume: 0,
            free: std::iter::repeat_with(J::default).take(threads + 2).collect(),
            parked: Vec::new(),
            consumer: Some(consumer),
            waiting: 0,
            outcome: None,
        };
        Self { total, state: Mutex::new(state), freed: Condvar::new() }
    }

    /// Works on the jobs numbered below `limit`, and says whether any are left to fill.
    pub fn work(&self, limit: u64, fill: impl Fn(u64, &mut J) -> Result<()>) -> bool {
        let _unblock_others = StopOnPanic(self);
        let mut state = self.lock();
        while state.outcome.is_none() {
            let due = state.parked.iter().position(|(turn, ..)| *turn == state.to_consume);
            if let Some(due) = due
                && let Some(mut consumer) = state.consumer.take()
            {
                let (_, mut job, filled) = state.parked.swap_remove(due);
                drop(state);
                let flow = filled.and_then(|()| consumer(&mut job));
                state = self.lock();
                if !matches!(flow, Ok(ControlFlow::Continue(()))) {
                    state.outcome = Some(flow.map(drop));
                }
                (state.consumer, state.to_consume) = (Some(consumer), state.to_consume + 1);
                state.free.push(job);
                if state.waiting > 0 {
                    self.freed.notify_all();
                }
            } else if state.to_fill >= limit.min(self.total) {
                return state.to_fill < self.total;
            } else if let Some(mut job) = state.free.pop() {
                let turn = state.to_fill;
                state.to_fill += 1;
                drop(state);
                let filled = fill(turn, &mut job);
                state = self.lock();
                state.parked.push((turn, job, filled));
            } else {
                state.waiting += 1;
                state = self.freed.wait(state).unwrap_or_else(PoisonError::into_inner);
                state.waiting -= 1;
            }
        }
        false
    }
}

impl<J, C> Relay<J, C> {
    pub fn into_result(self) -> Result<()> {
        self.lock().outcome.take().unwrap_or(Ok(()))
    }

    fn lock(&self) -> MutexGuard<'_, State<J, C>> {
        self.state.lock().unwrap_or_else(PoisonError::into_inner)
    }
}

/// The panic itself reaches the caller when the threads are joined.
struct StopOnPanic<'a, J, C>(&'a Relay<J, C>);

impl<J, C> Drop for StopOnPanic<'_, J, C> {
    fn drop(&mut self) {
        if std::thread::panicking() {
            self.0.lock().outcome = Some(Ok(()));
            self.0.freed.notify_all();
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::format::go_on_if;
    use crate::limits;

    /// What four threads consume of 2,000 jobs, and whether they succeed.
    fn consumed(stop_at: u64, fail_at: u64) -> (Vec<u64>, bool) {
        let mut seen = Vec::new();
        let relay = Relay::new(2000, 4, |job: &mut u64| {
            seen.push(*job);
            go_on_if(*job != stop_at)
        });
        let fill = |turn, job: &mut u64| {
            *job = turn;
            (0..turn % 3).for_each(|_| std::thread::yield_now());
            if turn == fail_at { Err(limits::LSN.exceeded()) } else { Ok(()) }
        };
        std::thread::scope(|scope| {
            (0..4).for_each(|_| drop(scope.spawn(|| relay.work(u64::MAX, fill))))
        });
        let succeeded = relay.into_result().is_ok();
        (seen, succeeded)
    }

    #[test]
    fn jobs_are_consumed_in_order_up_to_the_first_stop_or_failure() {
        assert_eq!(consumed(9999, 9999), (Vec::from_iter(0..2000), true));
        assert_eq!(consumed(700, 701), (Vec::from_iter(0..=700), true));
        assert_eq!(consumed(701, 700), (Vec::from_iter(0..700), false));
    }
}
