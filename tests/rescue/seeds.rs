//! Runs seeds on every core, and says which case failed.

use std::fmt::Display;
use std::ops::Range;
use std::panic::{AssertUnwindSafe, catch_unwind, resume_unwind};
use std::sync::Mutex;
use std::thread;

/// The one seed to run, if the user named one. Demands on a sweep's totals then do not apply.
pub fn chosen_seed() -> Option<u64> {
    std::env::var("WALMEND_SEED").ok().map(|seed| seed.parse().expect("a number"))
}

fn attempt<T>(work: impl FnOnce() -> T) -> Result<T, String> {
    catch_unwind(AssertUnwindSafe(work)).map_err(|panic| {
        let text = panic.downcast_ref::<String>().map(String::as_str);
        text.or(panic.downcast_ref::<&str>().copied()).unwrap_or("a panic").to_owned()
    })
}

/// Puts `context` before the message of any panic in `work`.
pub fn about<T>(context: impl Display, work: impl FnOnce() -> T) -> T {
    attempt(work).unwrap_or_else(|message| resume_unwind(Box::new(format!("{context}: {message}"))))
}

/// The results, in no order. Goes on after a failure, since how many seeds fail is a clue.
pub fn for_seeds<T: Send>(seeds: Range<u64>, check: impl Fn(u64) -> T + Sync) -> Vec<T> {
    let seeds = Mutex::new(chosen_seed().map_or(seeds, |seed| seed..seed + 1));
    let next = || seeds.lock().unwrap().next();
    let (results, failures) = (Mutex::new(Vec::new()), Mutex::new(Vec::new()));
    thread::scope(|scope| {
        for _ in 0..thread::available_parallelism().map_or(1, usize::from) {
            scope.spawn(|| {
                while let Some(seed) = next() {
                    match attempt(|| check(seed)) {
                        Ok(result) => results.lock().unwrap().push(result),
                        Err(why) => failures.lock().unwrap().push((seed, why)),
                    }
                }
            });
        }
    });
    let mut failures = failures.into_inner().unwrap();
    failures.sort();
    let failed = Vec::from_iter(failures.iter().map(|(seed, _)| seed));
    let first = failures.iter().take(8).map(|(seed, why)| format!("WALMEND_SEED={seed}, {why}"));
    assert!(failed.is_empty(), "seeds {failed:?} failed\n\n{}", Vec::from_iter(first).join("\n\n"));
    results.into_inner().unwrap()
}

/// Fails with the first few `offenders`, if there are any.
#[track_caller]
pub fn assert_none(what: &str, offenders: impl IntoIterator<Item = impl Display>) {
    let lines =
        Vec::from_iter(offenders.into_iter().map(|it| format!("\n  {:.240}", it.to_string())));
    assert!(lines.is_empty(), "{what} ({}):{}", lines.len(), lines[..lines.len().min(5)].concat());
}
