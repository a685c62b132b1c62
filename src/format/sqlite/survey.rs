//! Reads a run of equal-sized items on several threads, and visits what they yield in order.

use std::sync::{Mutex, PoisonError};

use super::per_chunk;
use crate::error::Result;
use crate::format::{BadSectorReader, Progress, default_threads};

/// Items between two meetings of the threads: it bounds the memory for results.
const BATCH: u64 = 1 << 15;
/// A few reads are over before a thread would have started.
const READS_PER_THREAD: usize = 8;

/// `count` items of `len` bytes each, the first at offset `start`.
#[derive(Debug, Clone, Copy)]
pub struct Run {
    pub start: u64,
    pub len: u64,
    pub count: u64,
}

/// Runs `examine` on each item in parallel, and `visit` on the results in order. `progress` counts bytes.
pub fn survey<T: Default + Send>(
    reader: &BadSectorReader,
    run: Run,
    progress: Option<&Progress>,
    examine: impl Fn(&[u8]) -> T + Sync,
    mut visit: impl FnMut(T),
) -> Result<()> {
    let (len, per_read) = (run.len as usize, per_chunk(run.len));
    let mut results = Vec::new();
    for first in (0..run.count).step_by(BATCH as usize) {
        results.resize_with(BATCH.min(run.count - first) as usize, T::default);
        let threads = default_threads().min(results.len() / per_read / READS_PER_THREAD);
        let reads = Mutex::new(results.chunks_mut(per_read).enumerate());
        let next = || reads.lock().unwrap_or_else(PoisonError::into_inner).next();
        let work = || -> Result<()> {
            let mut buffer = Vec::new();
            while let Some((number, results)) = next() {
                buffer.resize(results.len() * len, 0);
                let index = first + (number * per_read) as u64;
                reader.read(&mut buffer, run.start + index * run.len)?;
                for (result, item) in results.iter_mut().zip(buffer.chunks_exact(len)) {
                    *result = examine(item);
                }
                progress.map_or(Ok(()), |progress| progress.advance(buffer.len() as u64))?;
            }
            Ok(())
        };
        std::thread::scope(|scope| {
            // If no thread can be had, this one does all the work.
            let others: Vec<_> = (1..threads)
                .filter_map(|_| std::thread::Builder::new().spawn_scoped(scope, work).ok())
                .collect();
            others.into_iter().fold(work(), |done, other| {
                done.and(other.join().unwrap_or_else(|panic| std::panic::resume_unwind(panic)))
            })
        })?;
        results.drain(..).for_each(&mut visit);
    }
    Ok(())
}
