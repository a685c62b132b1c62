//! What can go wrong between a backup and now, one thing at a time.

use serde_json::{Value, json};

use super::{Pair, content, ran_on};
use crate::oracle::{Live, run_in_use, run_script, select};
use crate::support::{Folder, assert_fits_schema};

const SHOP: &str = "
    CREATE TABLE customers (id INTEGER PRIMARY KEY AUTOINCREMENT, email TEXT UNIQUE);
    CREATE TABLE orders (id INTEGER PRIMARY KEY AUTOINCREMENT, customer REFERENCES customers ON DELETE CASCADE, item TEXT);
    CREATE INDEX by_item ON orders (item);
    CREATE TABLE audit (what);
    INSERT INTO customers (email) VALUES ('ann'), ('bob');
    INSERT INTO orders (customer, item) VALUES (1, 'tea'), (2, 'jam'), (2, 'oil');
    CREATE TRIGGER noted AFTER INSERT ON orders BEGIN INSERT INTO audit VALUES (new.item);\nEND;
    PRAGMA foreign_keys = ON;";

fn numbers(count: u32) -> String {
    format!("WITH RECURSIVE c(i) AS (SELECT 1 UNION ALL SELECT i + 1 FROM c WHERE i < {count})")
}

fn ops(lines: &[Value]) -> Vec<&str> {
    lines.iter().map(|line| line["op"].as_str().unwrap()).collect()
}

/// The undo leaves what `by_hand` makes of the database.
#[track_caller]
fn assert_undoes_as(pair: &Pair, flags: &str, by_hand: &str) {
    let (expected, error) = run_script(&pair.live.folder, &format!("{by_hand};\n"));
    assert_eq!(error, None);
    let undone = pair.undone(flags);
    assert_eq!(undone.schema, expected.schema);
    assert_eq!(content(&undone.without_indexes()), content(&expected.without_indexes()));
}

#[test]
fn deleted_orders_come_back_and_later_work_and_counters_stay() {
    let pair = Pair::of(
        SHOP,
        "DELETE FROM orders WHERE id = 2; UPDATE orders SET item = 'chai' WHERE id = 1;
         INSERT INTO orders (customer, item) VALUES (1, 'new'), (1, 'gone'); DELETE FROM orders WHERE id = 5",
    );
    let by_hand = "INSERT INTO orders VALUES (2, 2, 'jam'); DELETE FROM audit WHERE what = 'jam'";
    assert_undoes_as(&pair, "--txn backup --table ORDERS --op delete", by_hand);
    assert_undoes_as(&pair, "--contains jam", by_hand);
    assert_eq!(pair.undone(""), pair.then);

    let lines = pair.run("--table orders --format json").exits(0);
    assert_fits_schema("changes", &lines);
    let line = json!({"txn": "backup", "fate": "committed", "lsn": 0, "table": "orders",
        "inserted": 1, "updated": 1, "deleted": 1, "complete": true});
    assert_eq!(lines.json_lines(), [line]);
}

#[test]
fn only_the_safe_undo_is_suggested_and_any_other_warns() {
    let pair = Pair::of(SHOP, "DELETE FROM customers WHERE id = 2");
    let listed = pair.run("--table orders").exits(0);
    let listed = listed.says("changes db --table orders --from-backup old --op delete --sql undo");
    let safe = pair.run("--op delete --sql undo").exits(0);
    assert_eq!(safe.stderr, "");
    let whole = pair.run("--sql undo").exits(0).says("warning[undoes-good-work]");
    assert!(![listed.stderr, whole.stderr, whole.stdout].concat().contains(" log"));
    pair.run("--table orders --op delete --sql undo")
        .says("missing-parents")
        .says("add their table");
    pair.run("--table audit").exits(0).says("No difference from the backup");
    for misuse in ["--stale", "--txn T1", "--txn x", "--since 14:00"] {
        pair.run(misuse).exits(2);
    }
}

#[test]
fn a_unique_value_that_was_given_to_another_row_is_a_conflict() {
    let pair =
        Pair::of(SHOP, "DELETE FROM customers; INSERT INTO customers (email) VALUES ('bob')");
    pair.run("--op delete --sql undo").exits(5).says("later-work").says("--on-conflict skip");
    let script = pair.run("--op delete --sql undo --on-conflict skip").exits(5);
    let state = ran_on(&pair.live.folder, &script);
    assert_eq!(["customers", "orders"].map(|it| state.tables[it].len()), [2, 1]);
}

#[test]
fn a_new_row_that_another_table_refers_to_is_not_removed() {
    let since =
        "INSERT INTO customers (email) VALUES ('cy'); INSERT INTO orders (customer) VALUES (3)";
    Pair::of(SHOP, since).run("--table customers --sql undo").exits(5).says("added a reference");
}

#[test]
fn a_dropped_table_comes_back_with_its_index_trigger_and_counter() {
    let pair = Pair::of(SHOP, "DROP TABLE orders; VACUUM");
    for flags in ["--table orders", "--op delete", "--table orders --op ddl"] {
        let undone = pair.undone(flags);
        assert_eq!((&undone.schema, content(&undone)), (&pair.then.schema, content(&pair.then)));
    }
}

#[test]
fn rows_go_back_into_a_renamed_table_under_either_name() {
    let pair =
        Pair::of(SHOP, "DELETE FROM orders WHERE id = 2; ALTER TABLE orders RENAME TO sales");
    let by_hand = "INSERT INTO sales VALUES (2, 2, 'jam'); DELETE FROM audit";
    assert_undoes_as(&pair, "--table orders --op delete", by_hand);
    assert_undoes_as(&pair, "--table sales --op delete", by_hand);
}

#[test]
fn a_column_that_was_put_in_the_middle_is_not_taken_for_a_renamed_one() {
    let migrate = |column: &str| {
        Pair::of(
            "CREATE TABLE t (id INTEGER PRIMARY KEY, a); INSERT INTO t VALUES (1, 'one'), (2, 'two')",
            &format!(
                "DROP TABLE t; CREATE TABLE t (id INTEGER PRIMARY KEY, {column}, a); INSERT INTO t VALUES (1, 5, 'one')"
            ),
        )
    };
    let pair = migrate("x DEFAULT 5");
    assert_undoes_as(&pair, "--op delete", "INSERT INTO t VALUES (2, 5, 'two')");
    pair.run("--op delete").says("refitted-rows").says("a default stands in for x");
    migrate("x NOT NULL").run("--op delete --sql undo").exits(5).says("lacks a column");
}

#[test]
fn renumbered_rows_without_a_key_go_by_content_and_others_by_rowid() {
    let setup = "CREATE TABLE t (a); INSERT INTO t VALUES ('x'), ('y'), ('x'), ('z'), ('x'), ('w')";
    let pair = Pair::of(setup, "DELETE FROM t WHERE rowid < 3; VACUUM");
    assert_eq!(ops(&pair.rows("")), ["delete"; 2]);
    let script = pair.run("--op delete --sql undo").exits(0).says("paired-by-content");
    assert_eq!(content(&ran_on(&pair.live.folder, &script)), content(&pair.then));
    pair.live.run(&script.stdout);
    assert!(run_script(&pair.live.folder, &script.stdout).1.is_some(), "it ran twice");

    let pair = Pair::of(setup, "DELETE FROM t WHERE rowid = 1; UPDATE t SET a = 'v' WHERE a = 'z'");
    assert_eq!(ops(&pair.rows("")), ["delete", "update"]);
}

#[test]
fn a_filtered_redo_works_on_the_backup_although_rowids_have_changed() {
    let pair = Pair::of(
        "CREATE TABLE t (k TEXT PRIMARY KEY, v); INSERT INTO t VALUES ('a', 1), ('b', 2)",
        "DELETE FROM t; INSERT INTO t VALUES ('b', 3), ('c', 4), ('a', 1)",
    );
    let script = pair.run("--op insert,update --sql redo").exits(0);
    assert_eq!(content(&ran_on(&pair.backup, &script)), content(&pair.live.state()));
}

#[test]
fn full_text_indexes_find_the_restored_rows() {
    let triggers = "
        CREATE TRIGGER added AFTER INSERT ON notes BEGIN INSERT INTO words (rowid, body) VALUES (new.rowid, new.body);\nEND;
        CREATE TRIGGER gone AFTER DELETE ON notes BEGIN INSERT INTO words (words, rowid, body) VALUES ('delete', old.rowid, old.body);\nEND;";
    for content in ["notes", "''"] {
        for flags in
            ["--op delete --sql undo", "--table notes --op delete --sql undo", "--sql undo"]
        {
            let pair = Pair::of(
                &format!(
                    "CREATE TABLE notes (k TEXT PRIMARY KEY, body); CREATE VIRTUAL TABLE words USING fts5(body, content={content});
                     {triggers} INSERT INTO notes VALUES ('a', 'apple'), ('b', 'berry')"
                ),
                "DELETE FROM notes; INSERT INTO notes VALUES ('b', 'berry'), ('c', 'cherry'); ALTER TABLE notes ADD later",
            );
            pair.live.run(&pair.run(flags).exits(0).stdout);
            pair.live.run("INSERT INTO words (words, rank) VALUES ('integrity-check', 1)");
            for (word, key) in [("apple", "a"), ("berry", "b")] {
                let found = format!(
                    "SELECT k FROM notes WHERE rowid IN (SELECT rowid FROM words('{word}'))"
                );
                assert_eq!(select(&pair.live.db, &found), [[key]], "{content} {flags}");
            }
        }
    }
    let setup = "CREATE VIRTUAL TABLE words USING fts5(body); INSERT INTO words VALUES ('apple'), ('berry')";
    let pair =
        Pair::of(setup, "DELETE FROM words WHERE rowid = 1; INSERT INTO words VALUES ('cherry')");
    assert_undoes_as(&pair, "--op delete", "INSERT INTO words (rowid, body) VALUES (1, 'apple')");
    let pair = Pair::of(&format!("CREATE TABLE t (a); {setup}"), "DROP TABLE words");
    assert_eq!(pair.undone("--op delete"), pair.then);
}

#[test]
fn damage_on_either_side_is_a_gap_and_never_a_change() {
    for shape in [
        "(k INTEGER PRIMARY KEY, v)",
        "(k TEXT PRIMARY KEY, v)",
        "(k, v)",
        "(k PRIMARY KEY, v) WITHOUT ROWID",
    ] {
        let fill = format!("{} INSERT INTO t SELECT i, printf('%0100d', i) FROM c", numbers(500));
        let pair = Pair::of(&format!("CREATE TABLE t {shape}; {fill}"), "");
        let harms: [fn(&mut Vec<u8>); 3] = [
            |bytes| bytes[8 * 4096..][..4096].fill(0),
            |bytes| bytes.truncate(8 * 4096 + 100),
            |bytes| bytes[100..4096].fill(0),
        ];
        for (file, name) in [("db", "the database"), ("old", "the backup")] {
            for harm in harms {
                let folder = pair.files();
                let mut bytes = folder.read(file);
                harm(&mut bytes);
                folder.write(file, bytes);
                let run = |flags| folder.run(&format!("changes db --from-backup old {flags}"));
                assert_eq!(
                    run("--format json").exits(0).says(name).json_lines()[0]["complete"],
                    false
                );
                assert_eq!(run("--rows").stdout, "", "{shape} {file}");
                assert_eq!(run("--op delete --sql undo").exits(5).stdout, "");
                assert_eq!(run("--sql undo").exits(5).stdout, "");
            }
        }
    }
}

#[test]
fn a_swapped_unrelated_or_differently_encoded_backup_is_noticed() {
    for setup in [SHOP, "CREATE TABLE customers (email)"] {
        let pair = Pair::of(setup, "INSERT INTO customers (email) VALUES ('cy')");
        assert!(!pair.run("").stderr.contains("warning"));
        pair.files().run("changes old --from-backup db").exits(0).says("warning[newer-backup]");
    }
    let against = |other: &str| {
        let pair = Pair { live: Live::new(other), ..Pair::of(SHOP, "") };
        pair.run("")
    };
    against("CREATE TABLE t (a)").exits(0).says("warning[unrelated-backup]");
    against("PRAGMA encoding = 'UTF-16'; CREATE TABLE t (a)").exits(1).says("another encoding");
}

#[test]
fn a_database_in_use_is_compared_as_of_its_last_commit() {
    let pair = Pair::copied(Live::in_wal_mode(SHOP));
    pair.live.run("DELETE FROM orders WHERE id = 1");
    let ran =
        run_in_use(&pair.files(), "changes db --from-backup old --rows --format json").exits(0);
    assert!(!ran.stderr.contains("copy"), "{}", ran.stderr);
    assert_eq!(ops(&ran.json_lines()), ["delete"]);
}

#[test]
fn more_renumbered_rows_than_one_sorted_run_holds_are_paired() {
    for key in ["PRIMARY KEY", ""] {
        let fill = |rest: &str| {
            format!(
                "{} INSERT INTO t SELECT 'k' || i, printf('%040d', i) FROM c {rest}",
                numbers(150_000)
            )
        };
        let pair = Pair::of(
            &format!("CREATE TABLE t (k TEXT {key}, v); {}", fill("")),
            &format!("DELETE FROM t; {}", fill("WHERE i % 50000 <> 0 ORDER BY i DESC")),
        );
        let lines = pair.rows("");
        assert_eq!(ops(&lines), ["delete"; 3]);
        assert_eq!(
            Vec::from_iter(lines.iter().map(|it| &it["before"]["k"])),
            ["k50000", "k100000", "k150000"]
        );
    }
}

#[test]
fn a_log_that_lacks_the_accident_points_to_both_other_ways() {
    let names_both =
        |folder: &Folder| folder.run("changes db").says("--stale").says("--from-backup OLD");
    let no_log = names_both(&Live::new(SHOP).folder).exits(0);
    assert!(!no_log.stderr.to_lowercase().contains("the log"), "{}", no_log.stderr);

    let live = Live::in_wal_mode(SHOP);
    names_both(&live.crash());
    live.run("DELETE FROM orders; PRAGMA wal_checkpoint");
    names_both(&live.crash()).says("checkpoint");
}

#[test]
fn ids_that_were_given_out_again_are_warned_of_and_updates_are_not() {
    let setup = format!(
        "CREATE TABLE t (id INTEGER PRIMARY KEY, a, b); {} INSERT INTO t SELECT i, 'old' || i, i FROM c",
        numbers(50)
    );
    let flags = "--op delete --sql undo";
    let refilled = Pair::of(
        &setup,
        "DELETE FROM t WHERE id > 20; INSERT INTO t (a, b) VALUES ('new', 0), ('newer', 0)",
    );
    refilled.run(flags).says("the ids of 2 rows at the end of t");
    let updated = Pair::of(&setup, "DELETE FROM t WHERE id > 20; UPDATE t SET b = 0");
    assert!(!updated.run(flags).exits(0).stderr.contains("reused-keys"));
}

#[test]
fn a_table_that_was_renamed_and_has_moved_is_known_by_its_index() {
    let pair = Pair::vacuumed(Live::new(&format!(
        "CREATE TABLE first (a UNIQUE); {SHOP} CREATE TABLE doc (id INTEGER PRIMARY KEY, v); CREATE INDEX by_v ON doc (v); INSERT INTO doc VALUES (1, 'a'), (2, 'b')"
    )));
    pair.live.run("ALTER TABLE doc RENAME TO docs; DELETE FROM docs WHERE id = 1");
    assert_undoes_as(&pair, "--op delete", "INSERT INTO docs VALUES (1, 'a')");
}

#[test]
fn a_script_says_that_it_needs_the_applications_collation() {
    let pair = Pair::of(
        "CREATE TABLE t (id INTEGER PRIMARY KEY, v); CREATE INDEX by_v ON t (v COLLATE NOCASE); INSERT INTO t VALUES (1, 'a')",
        "DELETE FROM t; PRAGMA writable_schema = ON; UPDATE sqlite_schema SET sql = replace(sql, 'NOCASE', 'naturalsort')",
    );
    pair.run("--op delete --sql undo").says("needs-application").says("naturalsort");
}
