//! What transactions see, hold and leave behind.

use walmend::disk::sim::SimDisk;
use walmend::{ErrorKind, Method, Options, Store};

use crate::rig::{self, METHODS, commit, content, refusal, seen_by, writing};

fn for_each_method(test: impl Fn(&SimDisk, &Store)) {
    for method in METHODS {
        let (disk, store) = rig::create(method, b"........", Options::new());
        test(&disk, &store);
    }
}

#[test]
fn bytes_that_another_has_written_are_a_conflict_until_it_ends() {
    for_each_method(|disk, store| {
        let first = writing(store, 2, b"aaa");
        let mut second = writing(store, 5, b"b");
        let error = refusal(second.write(0, b"bbbb"), ErrorKind::Conflict);
        assert_eq!(error.message(), "T1 is still active and holds bytes 2 to 3");
        refusal(second.read(4, &mut [0]), ErrorKind::Conflict);
        refusal(second.resize(4), ErrorKind::Conflict);
        first.commit().unwrap();
        assert_eq!(seen_by(&second).unwrap(), b"..aaab..");
        second.write(4, b"b").unwrap();
        second.commit().unwrap();
        assert_eq!(rig::after_power_loss(disk), b"..aabb..");
    });
}

#[test]
fn a_read_for_update_holds_its_bytes_and_a_plain_read_does_not() {
    for_each_method(|_, store| {
        let mut reader = store.begin().unwrap();
        reader.read(0, &mut [0]).unwrap();
        reader.read_for_update(1, &mut [0]).unwrap();
        let mut writer = writing(store, 0, b"w");
        refusal(writer.write(1, b"w"), ErrorKind::Conflict);
    });
}

#[test]
fn a_resize_holds_the_length_and_is_private_until_it_commits() {
    for_each_method(|disk, store| {
        let mut resizer = store.begin().unwrap();
        resizer.resize(3).unwrap();
        resizer.resize(5).unwrap();
        let mut other = writing(store, 0, b"o");
        assert_eq!(other.size().unwrap(), 8);
        let error = refusal(other.resize(20), ErrorKind::Conflict);
        assert!(error.message().ends_with("holds the data file's length"), "{error}");
        other.commit().unwrap();
        assert_eq!(rig::after_power_loss(disk), b"o.......");
        resizer.commit().unwrap();
        assert_eq!(rig::after_power_loss(disk), b"o..\0\0");
    });
}

#[test]
fn an_abort_restores_bytes_and_length() {
    for_each_method(|_, store| {
        let mut txn = writing(store, 0, b"abcd");
        txn.write(1, b"X").unwrap();
        txn.resize(2).unwrap();
        assert_eq!(seen_by(&txn).unwrap(), b"aX");
        txn.abort().unwrap();
        assert_eq!(content(store), b"........");
    });
}

#[test]
fn a_dropped_transaction_aborts_and_the_drop_does_no_io() {
    for_each_method(|disk, store| {
        let txn = writing(store, 0, b"lost");
        let steps = disk.steps();
        drop(txn);
        assert_eq!(disk.steps(), steps);
        commit(store, 3, b"kept");
        assert_eq!(rig::after_power_loss(disk), b"...kept.");
        let records = "start 1, update 1, abort 1, start 2, update 2, commit 2";
        assert_eq!(rig::durable_records(disk), records);
    });
}

#[test]
fn a_call_out_of_bounds_changes_nothing_and_the_transaction_goes_on() {
    for_each_method(|_, store| {
        let mut txn = writing(store, 0, b"a");
        for offset in [7, 9, u64::MAX] {
            refusal(txn.write(offset, b"xx"), ErrorKind::Usage);
            refusal(txn.read(offset, &mut [0; 2]), ErrorKind::Usage);
        }
        refusal(txn.resize(u64::MAX), ErrorKind::Limit);
        txn.commit().unwrap();
        assert_eq!(content(store), b"a.......");
    });
}

#[test]
fn a_transaction_that_changes_nothing_logs_nothing() {
    for_each_method(|disk, store| {
        let steps = disk.steps();
        let mut txn = writing(store, 8, b"");
        txn.read_for_update(0, &mut [0; 8]).unwrap();
        txn.resize(8).unwrap();
        assert_eq!((txn.number(), txn.commit().unwrap(), disk.steps()), (None, 0, steps));
        let txn = writing(store, 0, b"a");
        assert_eq!((txn.number(), txn.commit().unwrap()), (Some(1), 3));
    });
}

#[test]
fn one_write_may_be_larger_than_the_pool_and_than_an_image() {
    let size = (16 << 20) + 5;
    let mut bytes = vec![0; size];
    fastrand::Rng::with_seed(1).fill(&mut bytes);
    let (disk, store) = rig::create(Method::UndoRedo, &vec![1; size], Options::new());
    commit(&store, 0, &bytes);
    writing(&store, 0, &vec![2; size]).abort().unwrap();
    assert!(rig::after_power_loss(&disk) == bytes);
}

#[test]
fn threads_that_retry_after_a_conflict_lose_no_increment() {
    let increment = |store: &Store| {
        let (mut txn, mut count) = (store.begin()?, [0]);
        txn.read_for_update(0, &mut count)?;
        txn.write(0, &[count[0] + 1])?;
        txn.commit()
    };
    for method in METHODS {
        let (disk, store) = rig::create(method, &[0], Options::new());
        let work = || {
            for _ in 0..50 {
                while let Err(error) = increment(&store) {
                    assert_eq!(error.kind(), ErrorKind::Conflict);
                    std::thread::yield_now();
                }
            }
        };
        std::thread::scope(|scope| (0..4).for_each(|_| drop(scope.spawn(work))));
        assert_eq!(rig::after_power_loss(&disk), [200]);
    }
}

/// Holds the promise of the public API that these may cross threads.
const _: () = {
    const fn may_be_shared<T: Send + Sync>() {}
    may_be_shared::<(Store, walmend::Transaction<'_>, Options, walmend::Error)>();
};
