//! What reaches the disk when: stealing, deferring, syncs, checkpoints and compaction.

use walmend::disk::sim::SimDisk;
use walmend::{Checkpoint, ErrorKind, Method, Options, Store, Trigger};

use crate::rig::{self, DATA, LOG, METHODS, PAGE, commit, durable_records, refusal, writing};

const PAGES: usize = 10;

fn with_two_page_pool(method: Method) -> (SimDisk, Store) {
    rig::create(method, &[0; PAGES * PAGE], Options::new().pool_size(2 * PAGE))
}

fn pages_written(disk: &SimDisk) -> usize {
    disk.get(DATA).unwrap().chunks(PAGE).filter(|page| page[0] == 1).count()
}

#[test]
fn a_full_pool_steals_uncommitted_pages_and_recovery_takes_them_back() {
    for method in [Method::Undo, Method::UndoRedo] {
        let (disk, store) = with_two_page_pool(method);
        let _running = writing(&store, 0, &[1; PAGES * PAGE]);
        assert_eq!(pages_written(&disk), PAGES - 2);
        assert_eq!(rig::content(&rig::open(&disk.snapshot()).unwrap()), [0; PAGES * PAGE]);
    }
}

#[test]
fn under_redo_nothing_uncommitted_reaches_the_data_file_however_small_the_pool() {
    let (disk, store) = with_two_page_pool(Method::Redo);
    let txn = writing(&store, 0, &[1; PAGES * PAGE]);
    store.checkpoint(Checkpoint::NonQuiescent).unwrap();
    assert_eq!(pages_written(&disk), 0);
    txn.commit().unwrap();
    assert_eq!(pages_written(&disk), PAGES - 2);
}

#[test]
fn committed_data_is_deferred_until_a_checkpoint_except_under_undo() {
    for (method, at_commit) in METHODS.into_iter().zip([b"new", b"old", b"old"]) {
        let (disk, store) = rig::create(method, b"old", Options::new());
        commit(&store, 0, b"new");
        assert_eq!(disk.get(DATA).unwrap(), at_commit, "{method}");
        store.checkpoint(Checkpoint::Quiescent).unwrap();
        assert_eq!(disk.get(DATA).unwrap(), b"new");
        assert!(!disk.has_unsynced());
    }
}

#[test]
fn a_commit_is_one_write_and_one_sync_except_under_undo() {
    for (method, syncs_each) in METHODS.into_iter().zip([3, 1, 1]) {
        let (disk, store) = rig::create(method, &[0; PAGES * PAGE], Options::new());
        let (steps, syncs) = (disk.steps(), disk.syncs());
        for round in 0..20 {
            let mut txn = writing(&store, 0, &[round]);
            txn.write(5 * PAGE as u64, &[round]).unwrap();
            txn.commit().unwrap();
        }
        assert_eq!(disk.syncs() - syncs, 20 * syncs_each, "{method}");
        assert!(method == Method::Undo || disk.steps() - steps == 20 * 2);
    }
}

#[test]
fn records_wait_in_the_log_buffer_until_it_is_full_or_flushed() {
    let (disk, store) = rig::create(Method::Redo, &[0; 900], Options::new().log_buffer_size(500));
    let empty = disk.get(LOG);
    let mut txn = writing(&store, 0, &[1]);
    assert_eq!(disk.get(LOG), empty);
    txn.write(0, &[1; 600]).unwrap();
    assert_ne!(disk.get(LOG), empty);
    assert_eq!(durable_records(&disk), "");
    store.flush().unwrap();
    assert_eq!(durable_records(&disk), "start 1, update 1, update 1");
}

#[test]
fn a_checkpoint_during_a_transaction_follows_the_method() {
    let expected = [
        (b"a.", "start ckpt 2, commit 2, end ckpt"),
        (b"a.", "end 1, start ckpt 2, end ckpt, commit 2"),
        (b"ab", "start ckpt 2, end ckpt, commit 2"),
    ];
    for (method, (data, records)) in METHODS.into_iter().zip(expected) {
        let (disk, store) = rig::create(method, b"..", Options::new());
        commit(&store, 0, b"a");
        let running = writing(&store, 1, b"b");
        refusal(store.checkpoint(Checkpoint::Quiescent), ErrorKind::Conflict);
        store.checkpoint(Checkpoint::NonQuiescent).unwrap();
        assert_eq!(disk.get(DATA).unwrap(), data, "{method}");
        running.commit().unwrap();
        let before = "start 1, update 1, commit 1, start 2, update 2";
        assert_eq!(durable_records(&disk), format!("{before}, {records}"));
    }
}

#[test]
fn compaction_keeps_what_a_running_transaction_needs_and_no_more() {
    let (disk, store) = rig::create(Method::UndoRedo, b"..", Options::new());
    commit(&store, 0, b"a");
    let running = writing(&store, 1, b"b");
    store.compact().unwrap();
    assert_eq!(durable_records(&disk), "start 2, update 2, start ckpt 2, end ckpt");
    running.abort().unwrap();
    store.compact().unwrap();
    assert_eq!(
        (durable_records(&disk), disk.get(DATA).unwrap()),
        ("ckpt".to_owned(), b"a.".to_vec())
    );
}

/// The most bytes of records in the log, over 600 commits that each overlap with the next.
fn largest_log(method: Method, options: Options) -> usize {
    let (disk, store) = rig::create(method, &[0; 200], options);
    let (header, mut largest) = (disk.get(LOG).unwrap().len(), 0);
    let mut running = writing(&store, 0, &[0; 100]);
    for round in 1..=600 {
        let next = writing(&store, round % 2 * 100, &[(round / 3) as u8; 100]);
        std::mem::replace(&mut running, next).commit().unwrap();
        largest = largest.max(disk.get(LOG).unwrap().len() - header);
    }
    assert_eq!(rig::after_power_loss(&disk), [199; 200]);
    largest
}

#[test]
fn the_log_stays_bounded_although_the_store_is_never_quiet() {
    let options = Options::new().checkpoints(Trigger::LogBytes(2000));
    for method in METHODS {
        let bounded = largest_log(method, options.clone().compaction(Trigger::LogBytes(8000)));
        assert!((7000..12_000).contains(&bounded), "{method}: {bounded}");
        assert!(largest_log(method, options.clone().compaction(Trigger::Manual)) > 100_000);
    }
}

#[test]
fn the_log_stays_bounded_by_default() {
    let (disk, store) = rig::create(Method::Redo, &[0; 1 << 20], Options::new());
    for round in 0..48 {
        commit(&store, 0, &[round; 1 << 20]);
        assert!(disk.get(LOG).unwrap().len() < 34 << 20, "after {round} MiB");
    }
}
