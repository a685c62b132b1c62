//! The store's commits under redo, beside a bare loop of append and `fdatasync`.

use std::fs::File;
use std::io::Write;
use std::path::Path;
use std::time::{Duration, Instant};

use walmend::{Method, Store};

const SLOTS: u64 = 100_000;
const IMAGE: usize = 32;
const UPDATES: usize = 4;
/// Short rounds in turn, so that a change in the disk's speed meets both sides alike.
const COMMITS_A_ROUND: u32 = 100;
/// Enough log for an automatic checkpoint and a compaction, which count against the store.
const ROUNDS: u32 = 550;

/// Commits a second of the store and of the bare loop, which appends as many bytes for each.
/// The files are made, and removed again, in `folder`.
pub fn commit_rates(folder: &Path) -> (f64, f64) {
    let scratch = tempfile::tempdir_in(folder).expect("the folder is writable");
    let [log, data, bare] = ["a.wlog", "a.dat", "bare"].map(|name| scratch.path().join(name));
    std::fs::write(&data, vec![0; SLOTS as usize * IMAGE]).expect("the data file is written");
    let store = Store::create(&log, &data, Method::Redo).expect("the store is created");
    let mut rng = fastrand::Rng::with_seed(1);
    let mut commit = || transact(&store, &mut rng).expect("the store commits");

    let log_size = || log.metadata().expect("the log exists").len() as usize;
    let empty_size = log_size();
    commit();
    let records = vec![1; log_size() - empty_size];
    let mut file = File::create_new(bare).expect("the bare file is created");
    let mut append =
        || file.write_all(&records).and_then(|()| file.sync_data()).expect("the loop appends");

    let (mut in_store, mut in_loop) = (Duration::ZERO, Duration::ZERO);
    for _ in 0..ROUNDS {
        in_store += time_round(&mut commit);
        in_loop += time_round(&mut append);
    }
    let rate = |spent: Duration| f64::from(ROUNDS * COMMITS_A_ROUND) / spent.as_secs_f64();
    (rate(in_store), rate(in_loop))
}

fn transact(store: &Store, rng: &mut fastrand::Rng) -> walmend::Result<()> {
    let (mut txn, mut image) = (store.begin()?, [0; IMAGE]);
    for _ in 0..UPDATES {
        rng.fill(&mut image);
        txn.write(rng.u64(..SLOTS) * IMAGE as u64, &image)?;
    }
    txn.commit().map(drop)
}

fn time_round(commit: &mut impl FnMut()) -> Duration {
    let start = Instant::now();
    (0..COMMITS_A_ROUND).for_each(|_| commit());
    start.elapsed()
}
