//! A store that has met a failed write or sync.

use walmend::disk::sim::Fault;
use walmend::{Checkpoint, ErrorKind, Method, Options};

use crate::rig::{self, LOG, METHODS, commit, content, refusal, writing};

#[test]
fn after_any_failed_step_of_a_commit_nothing_more_is_written_until_it_is_reopened() {
    for (method, steps_of_a_commit) in METHODS.into_iter().zip([6, 2, 2]) {
        for step in 0..steps_of_a_commit {
            let (disk, store) = rig::create(method, b"....", Options::new());
            commit(&store, 0, b"a");
            let (mut bystander, failing) = (writing(&store, 1, b"b"), writing(&store, 2, b"cc"));
            disk.fail_at(disk.steps() + step, Fault::NoSpace);
            let error = refusal(failing.commit(), ErrorKind::Io);
            assert_eq!(error.io_error().unwrap().kind(), std::io::ErrorKind::StorageFull);
            assert!(error.advice().contains("open it again"), "{error}");

            let steps = disk.steps();
            let refused = [
                bystander.write(1, b"B"),
                bystander.read(1, &mut [0]),
                bystander.resize(9),
                bystander.commit().map(drop),
                store.begin().map(drop),
                store.flush(),
                store.checkpoint(Checkpoint::NonQuiescent),
                store.compact(),
                store.close(),
            ];
            for result in refused {
                let stopped = refusal(result, ErrorKind::Poisoned);
                assert!(stopped.message().contains(error.message()), "{stopped}");
            }
            assert_eq!(disk.steps(), steps);

            let store = rig::open(&disk).unwrap();
            assert!(matches!(&content(&store)[..], b"a..." | b"a.cc"), "{method}, step {step}");
            commit(&store, 1, b"ddd");
            assert_eq!(rig::after_power_loss(&disk), b"addd");
        }
    }
}

#[test]
fn half_a_record_from_a_full_disk_is_cut_off_and_never_appended_to() {
    let (disk, store) = rig::create(Method::Redo, &[0; 5000], Options::new());
    let whole = disk.get(LOG).unwrap().len();
    disk.fail_at(disk.steps(), Fault::NoSpace);
    refusal(writing(&store, 0, &[1; 5000]).commit(), ErrorKind::Io);
    assert!((whole + 100..whole + 5000).contains(&disk.get(LOG).unwrap().len()));
    drop(store);
    commit(&rig::open(&disk).unwrap(), 0, &[2]);
    let records = rig::durable_records(&disk);
    assert!(records.starts_with("start 1, abort 1, ckpt, start "), "{records}");
    assert_eq!(rig::after_power_loss(&disk)[..2], [2, 0]);
}

#[test]
fn a_commit_stands_if_only_the_eviction_after_it_fails() {
    let options = Options::new().pool_size(rig::PAGE);
    let (disk, store) = rig::create(Method::Redo, &[0; 2 * rig::PAGE], options);
    disk.fail_at(disk.steps() + 2, Fault::Io);
    commit(&store, 0, &[1; 2 * rig::PAGE]);
    refusal(store.begin(), ErrorKind::Poisoned);
    assert_eq!(rig::after_power_loss(&disk), [1; 2 * rig::PAGE]);
}

#[test]
fn the_next_call_reports_a_dropped_transaction_whose_rollback_fails() {
    let (disk, store) = rig::create(Method::Undo, b"old", Options::new());
    drop(writing(&store, 0, b"new"));
    disk.fail_at(disk.steps(), Fault::Io);
    refusal(store.begin(), ErrorKind::Io);
    refusal(store.begin(), ErrorKind::Poisoned);
    assert_eq!(rig::after_power_loss(&disk), b"old");
}
