//! Walks a log in either direction, decoding chunks on several threads and visiting them in order.

use std::num::NonZero;
use std::ops::{ControlFlow, Range};
use std::sync::atomic::{AtomicU64, Ordering};
use std::sync::{Condvar, Mutex, OnceLock, PoisonError};

use super::{Chunk, Entries, Images, Log};
use crate::error::Result;
use crate::record::{Entry, Lsn};

/// A visitor's answer: go on, stop, or fail.
pub type Flow = Result<ControlFlow<()>>;

/// Goes on while `more` holds.
#[inline(always)]
pub fn go_on_if(more: bool) -> Flow {
    Ok(if more { ControlFlow::Continue(()) } else { ControlFlow::Break(()) })
}

/// `WALMEND_THREADS` if set, else one for each core up to four: the ordered part bounds the gain.
pub fn default_threads() -> usize {
    static THREADS: OnceLock<usize> = OnceLock::new();
    *THREADS.get_or_init(|| {
        let chosen =
            std::env::var("WALMEND_THREADS").ok().and_then(|value| value.parse::<usize>().ok());
        let cores = || std::thread::available_parallelism().map_or(1, NonZero::get).min(4);
        chosen.unwrap_or_else(cores).clamp(1, 64)
    })
}

/// A walk over a range of LSNs. By default: every retained record, oldest first, with images.
#[derive(Clone, Copy)]
pub struct Scan<'a> {
    log: &'a dyn Log,
    first: Lsn,
    last: Lsn,
    backward: bool,
    images: Images,
    threads: usize,
}

impl<'a> Scan<'a> {
    /// Short scans and early stops are over before a thread would have started.
    const CHUNKS_BEFORE_THREADS: u64 = 2;

    pub fn new(log: &'a dyn Log) -> Self {
        Self {
            log,
            first: 0,
            last: Lsn::MAX,
            backward: false,
            images: Images::Needed,
            threads: default_threads(),
        }
    }

    /// Leaves out what precedes `first`.
    pub fn from(self, first: Lsn) -> Self {
        Self { first, ..self }
    }

    /// Leaves out what follows `last`.
    pub fn to(self, last: Lsn) -> Self {
        Self { last, ..self }
    }

    pub fn backward(self) -> Self {
        Self { backward: true, ..self }
    }

    pub fn images(self, images: Images) -> Self {
        Self { images, ..self }
    }

    pub fn threads(self, threads: usize) -> Self {
        Self { threads, ..self }
    }

    /// Visits every entry in order.
    pub fn for_each(self, mut visit: impl FnMut(Entry<'_>) -> Result<()> + Send) -> Result<()> {
        self.run(
            #[inline(always)]
            |entry| visit(entry).map(ControlFlow::Continue),
        )
    }

    /// Visits every entry, a chunk at a time. Within a chunk they come oldest first.
    pub fn for_each_chunk(
        self,
        mut visit: impl FnMut(Entries<'_>) -> Result<()> + Send,
    ) -> Result<()> {
        self.run_staged(
            |_, _: &mut ()| Ok(()),
            |entries, ()| visit(entries).map(ControlFlow::Continue),
        )
    }

    /// Visits entries in order until `visit` breaks.
    pub fn run(self, mut visit: impl FnMut(Entry<'_>) -> Flow + Send) -> Result<()> {
        self.run_staged(|_, _: &mut ()| Ok(()), |entries, ()| self.visit_all(entries, &mut visit))
    }

    /// As [`Self::run`], on this thread alone, for a visitor that cannot be sent to another.
    pub fn run_here(self, mut visit: impl FnMut(Entry<'_>) -> Flow) -> Result<()> {
        let mut chunk = Chunk::default();
        let chunks = self.chunks()?;
        for turn in 0..chunks.end - chunks.start {
            chunk.clear();
            self.log.read_chunk(self.chunk_at(&chunks, turn), self.images, &mut chunk)?;
            self.log.watch().map_or(Ok(()), |watch| watch.advance(1))?;
            if self.visit_all(chunk.entries_between(self.first, self.last), &mut visit)?.is_break()
            {
                break;
            }
        }
        Ok(())
    }

    #[inline(always)]
    fn visit_all(
        &self,
        mut entries: Entries<'_>,
        visit: &mut impl FnMut(Entry<'_>) -> Flow,
    ) -> Flow {
        while let Some(entry) = if self.backward { entries.next_back() } else { entries.next() } {
            if visit(entry)?.is_break() {
                return Ok(ControlFlow::Break(()));
            }
        }
        Ok(ControlFlow::Continue(()))
    }

    /// The chunks to read. It also tells the log's watch that a pass begins.
    fn chunks(&self) -> Result<Range<u64>> {
        let (info, count) = (self.log.info(), self.log.chunk_count());
        if count == 0 || self.first > self.last {
            return Ok(0..0);
        }
        let low = if self.first <= info.first_lsn { 0 } else { self.log.chunk_of(self.first)? };
        let high =
            if self.last >= info.last_lsn { count - 1 } else { self.log.chunk_of(self.last)? };
        let end = low.max(high + 1);
        self.log.watch().inspect(|watch| watch.begin(end - low));
        Ok(low..end)
    }

    fn chunk_at(&self, chunks: &Range<u64>, turn: u64) -> u64 {
        if self.backward { chunks.end - 1 - turn } else { chunks.start + turn }
    }

    /// Runs `prepare` on chunks in parallel, then `consume` on each in the scan's order.
    ///
    /// Both get a chunk's entries oldest first, even in a backward scan, and a scratch value that
    /// one thread reuses from chunk to chunk.
    pub fn run_staged<S: Default>(
        self,
        prepare: impl Fn(Entries<'_>, &mut S) -> Result<()> + Sync,
        consume: impl FnMut(Entries<'_>, &mut S) -> Flow + Send,
    ) -> Result<()> {
        let chunks = self.chunks()?;
        let (total, watch) = (chunks.end - chunks.start, self.log.watch());
        let turns = Turns::new(consume);
        let next = AtomicU64::new(0);
        let work = |chunk: &mut Chunk, scratch: &mut S, most: u64| {
            let _unblock_others = StopOnPanic(&turns);
            for _ in 0..most {
                let turn = next.fetch_add(1, Ordering::Relaxed);
                if turn >= total {
                    return false;
                }
                let index = self.chunk_at(&chunks, turn);
                chunk.clear();
                let prepared = self.log.read_chunk(index, self.images, chunk);
                let entries = chunk.entries_between(self.first, self.last);
                let prepared = prepared.and_then(|()| prepare(entries.clone(), scratch));
                let go_on = turns.take(turn, |consume| {
                    prepared?;
                    watch.map_or(Ok(()), |watch| watch.advance(1))?;
                    consume(entries, scratch)
                });
                if !go_on {
                    return false;
                }
            }
            true
        };

        let (mut chunk, mut scratch) = (Chunk::default(), S::default());
        if work(&mut chunk, &mut scratch, Self::CHUNKS_BEFORE_THREADS)
            && total > Self::CHUNKS_BEFORE_THREADS
        {
            std::thread::scope(|scope| {
                for _ in 1..self.threads {
                    // If no thread can be had, this one does all the work.
                    let _ = std::thread::Builder::new().spawn_scoped(scope, || {
                        work(&mut Chunk::default(), &mut S::default(), u64::MAX)
                    });
                }
                work(&mut chunk, &mut scratch, u64::MAX);
            });
        }
        turns.into_result()
    }
}

/// Lets threads use one consumer in a fixed order. Each consumes what it decoded itself, while that
/// is still in its own cache.
struct Turns<C> {
    current: AtomicU64,
    state: Mutex<(C, Result<()>)>,
    changed: Condvar,
}

impl<C> Turns<C> {
    const STOPPED: u64 = u64::MAX;
    /// A turn usually comes sooner than a sleeping thread could be woken. It spins rather than
    /// yields: on a busy machine each yield would give a whole time slice away.
    const SPINS_BEFORE_SLEEP: u32 = 4000;

    fn new(consumer: C) -> Self {
        Self {
            current: AtomicU64::new(0),
            state: Mutex::new((consumer, Ok(()))),
            changed: Condvar::new(),
        }
    }

    /// Waits for `turn` and runs `consume`. Says whether the scan goes on.
    fn take(&self, turn: u64, consume: impl FnOnce(&mut C) -> Flow) -> bool {
        let is_early = || self.current.load(Ordering::Acquire) < turn;
        for _ in 0..Self::SPINS_BEFORE_SLEEP {
            if !is_early() {
                break;
            }
            std::hint::spin_loop();
        }
        let Ok(state) = self.state.lock() else { return false };
        let Ok(mut state) = self.changed.wait_while(state, |_| is_early()) else { return false };
        if self.current.load(Ordering::Acquire) == Self::STOPPED {
            return false;
        }
        let flow = consume(&mut state.0);
        let go_on = matches!(flow, Ok(ControlFlow::Continue(())));
        state.1 = flow.map(drop);
        self.current.store(if go_on { turn + 1 } else { Self::STOPPED }, Ordering::Release);
        drop(state);
        self.changed.notify_all();
        go_on
    }

    fn into_result(self) -> Result<()> {
        self.state.into_inner().unwrap_or_else(PoisonError::into_inner).1
    }
}

struct StopOnPanic<'a, C>(&'a Turns<C>);

impl<C> Drop for StopOnPanic<'_, C> {
    fn drop(&mut self) {
        if std::thread::panicking() {
            let _state = self.0.state.lock();
            self.0.current.store(Turns::<C>::STOPPED, Ordering::Release);
            self.0.changed.notify_all();
        }
    }
}
