//! The public library gives the rows and scripts that SQLite itself confirms.

use std::ops::ControlFlow;

use walmend::changes::{self, ChangesOptions, Direction, Fate, Op, Value};

use crate::oracle::{Live, run_script};
use crate::support::{Folder, Ran, build_example, testdata};

#[test]
fn a_program_finds_a_delete_and_takes_it_back() {
    let live = Live::in_wal_mode(
        "CREATE TABLE orders (id INTEGER PRIMARY KEY, item); CREATE TABLE notes (text);
         INSERT INTO orders VALUES (1, 'tea'), (2, x'00ff')",
    );
    live.run("INSERT INTO notes VALUES ('kept')");
    let expected = live.state();
    live.run("DELETE FROM orders");
    let crash = live.crash();
    let (files, path, options) =
        (crash.snapshot(), crash.path("db"), ChangesOptions::new().table("ORDERS"));

    let mut rows = Vec::new();
    let findings = changes::for_each_row(&path, &options, |txn, change| {
        assert_eq!((&*txn.name, txn.fate, change.op()), ("T2", Fate::Committed, Op::Delete));
        assert!(change.table() == "orders" && change.after().is_none());
        rows.push((
            change.rowid(),
            change.before().unwrap().get("item").unwrap().clone().into_owned(),
        ));
        ControlFlow::Continue(())
    });
    assert_eq!(findings.unwrap(), []);
    assert_eq!(
        rows,
        [(Some(1), Value::Text("tea".into())), (Some(2), Value::Blob(vec![0, 255].into()))]
    );

    let (script, mut sql) =
        (changes::script(&path, &options, Direction::Undo).unwrap(), Vec::new());
    script.write_to(&mut sql).unwrap();
    assert!(script.is_complete() && crash.snapshot() == files);
    let (state, error) = run_script(&crash, str::from_utf8(&sql).unwrap());
    assert_eq!((error, expected.changes_to(&state, "").len()), (None, 0));
}

#[test]
fn a_script_from_a_damaged_log_is_not_called_complete() {
    let path = testdata("sqlite/flipped.db");
    let script = changes::script(&path, &ChangesOptions::new(), Direction::Redo).unwrap();
    assert!(!script.is_complete() && script.findings().iter().any(|it| it.code == "lost-commits"));
    let mut last = String::new();
    changes::for_each_summary(&path, &ChangesOptions::new().salvage(), |txn, _| {
        last = txn.name.to_string();
        ControlFlow::Continue(())
    })
    .unwrap();
    assert_eq!(last, "T20");
}

#[test]
fn postgresql_gives_counts_by_time_and_a_script() {
    let (path, mut deletes) = (testdata("postgres/shop"), Vec::new());
    let mut list = |options: &ChangesOptions| {
        changes::for_each_summary(&path, options, |txn, summary| {
            deletes.push((txn.name.to_string(), txn.time.unwrap(), summary.deleted));
            ControlFlow::Break(())
        })
        .unwrap();
        deletes.pop().unwrap()
    };
    let accident @ (_, time, deleted) = &list(&ChangesOptions::new().txn("728").table("orders"));
    assert_eq!(*deleted, 340);
    assert_eq!(&list(&ChangesOptions::new().times(*time..=*time)), accident);
    let (path, options) = (testdata("postgres/rows/shop"), ChangesOptions::new().txn("727"));
    let script = changes::script(path, &options, Direction::Undo).unwrap();
    assert!(script.is_complete() && !script.is_empty());
}

#[test]
fn the_example_undoes_the_largest_delete_and_judges_a_start() {
    let run = |path| Ran::of(std::process::Command::new(build_example("rescue")).arg(path), b"");
    let folder = Folder::new();
    for suffix in ["", "-wal", "-shm"] {
        let sample = testdata(&format!("sqlite/shop.db{suffix}"));
        folder.write(&format!("db{suffix}"), std::fs::read(sample).unwrap());
    }
    let script = run(folder.path("db")).exits(0).says("T3 took away: 1, 2, 'item number 1', 37");
    let db = crate::oracle::open(&folder.path("db"));
    db.execute_batch(&script.stdout).unwrap();
    assert_eq!(db.query_row("SELECT count(*) FROM orders", [], |row| row.get(0)), Ok(402));
    // The sample is only part of a data directory.
    run(testdata("postgres/shop"))
        .exits(1)
        .says("keeps 5 commits, and loses 0")
        .says("missing-folder");
}
