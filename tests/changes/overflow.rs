//! Updates that write only the last overflow page of a row, after other rows have moved around it.

use std::collections::BTreeSet;

use crate::differential::{assert_subset, for_seeds, listed};
use crate::oracle::Live;

const SHAPES: [&str; 3] = [
    "(k INTEGER PRIMARY KEY, body, tail)",
    "(k PRIMARY KEY, body, tail) WITHOUT ROWID",
    "(k, body, tail, PRIMARY KEY (k DESC)) WITHOUT ROWID",
];

#[test]
fn a_change_to_the_end_of_a_long_row_is_seen_wherever_the_row_has_moved() {
    for_seeds(0..18, |seed| {
        let mut rng = fastrand::Rng::with_seed(seed);
        let insert = |rng: &mut fastrand::Rng| {
            let (key, length) = (rng.u8(..100), rng.u16(..2000));
            format!("REPLACE INTO t VALUES ({key}, zeroblob({length}), 'aa');")
        };
        let live = Live::in_wal_mode(&format!(
            "PRAGMA page_size = 512; PRAGMA auto_vacuum = {}; CREATE TABLE t {}; {}",
            seed / 3 % 2,
            SHAPES[seed as usize % 3],
            String::from_iter((0..40).map(|_| insert(&mut rng)))
        ));
        let (mut old, mut expected) = (live.state(), BTreeSet::new());
        for txn in 1..=12 {
            live.run(&match txn % 3 {
                1 => format!("BEGIN; {} {} COMMIT", insert(&mut rng), insert(&mut rng)),
                2 => format!(
                    "DELETE FROM t WHERE k IN (SELECT k FROM t LIMIT 2 OFFSET {})",
                    rng.u8(..15)
                ),
                _ => format!("UPDATE t SET tail = '{txn:02}'"),
            });
            let new = live.state();
            expected.extend(old.changes_to(&new, &format!("T{txn}")));
            old = new;
        }
        let crash = live.crash();
        let (_, rows) = listed(|command| crash.run(command));
        assert_subset(&rows, &expected, "wrong");
        assert_subset(&expected, &rows, "missing");
    });
}
