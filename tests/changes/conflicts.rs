//! Small cases of an undo that meets later work. SQLite's replay without the accident is the judge.

use std::collections::BTreeMap;

use serde_json::Value;

use crate::oracle::{Live, State, run_script, select};
use crate::support::Ran;

/// Each table's rows, whatever their hidden rowids.
fn rows(state: State) -> BTreeMap<String, Vec<String>> {
    let tables = state.without_indexes().tables.into_iter().map(|(name, rows)| {
        let mut rows = Vec::from_iter(rows.into_values().map(|row| row.columns.to_string()));
        rows.sort();
        (name, rows)
    });
    tables.collect()
}

struct Incident {
    live: Live,
    setup: String,
}

impl Incident {
    fn new(setup: &str, accident: &str, later: &str) -> Self {
        let live = Live::in_wal_mode(setup);
        live.run(&format!("PRAGMA foreign_keys = ON; BEGIN; {accident}; COMMIT; {later}"));
        Self { live, setup: setup.into() }
    }

    fn undo(&self, policy: &str) -> Ran {
        self.live.crash().run(&format!("changes db --txn T1 --sql undo --on-conflict {policy}"))
    }

    /// The script must leave what `history` leaves, when that follows the setup.
    #[track_caller]
    fn assert_leads_to(&self, script: &Ran, history: &str) {
        let expected = Live::in_wal_mode(&self.setup);
        expected.run(&format!("PRAGMA foreign_keys = ON; {history}"));
        let (state, error) = run_script(&self.live.crash(), &script.stdout);
        assert_eq!((rows(state), error), (rows(expected.state()), None));
    }

    #[track_caller]
    fn assert_changes_nothing(&self, script: &Ran) {
        let (state, error) = run_script(&self.live.crash(), &script.stdout);
        assert!(state == self.live.state() && (error.is_some() || script.stdout.is_empty()));
    }
}

const USERS: &str = "
    CREATE TABLE users (id INTEGER PRIMARY KEY, email TEXT UNIQUE, town TEXT, seen INT);
    INSERT INTO users VALUES (1, 'a', 'Ayr', 0), (2, 'b', 'Bath', 0), (3, 'c', 'Cork', 0);
    CREATE TABLE orders (id TEXT PRIMARY KEY, user REFERENCES users ON DELETE CASCADE);
    INSERT INTO orders VALUES ('x', 1), ('y', 3);";

#[test]
fn later_work_that_touches_other_values_stays() {
    let keyless = "CREATE TABLE t (a, b); INSERT INTO t VALUES (1, 1), (1, 1), (2, 2)";
    let partial = format!("{USERS} CREATE UNIQUE INDEX one ON users (lower(town)) WHERE seen >= 0");
    for (setup, accident, later) in [
        (USERS, "UPDATE users SET town = ''", "UPDATE users SET seen = 9 WHERE id = 2"),
        (
            USERS,
            "UPDATE users SET email = id",
            "ALTER TABLE users ADD age; UPDATE users SET age = 7",
        ),
        (&partial, "UPDATE users SET town = id", "UPDATE users SET email = 'new' WHERE id = 2"),
        (USERS, "DELETE FROM orders", "INSERT INTO orders VALUES ('z', 2)"),
        (
            USERS,
            "UPDATE orders SET user = 2 WHERE id = 'y'",
            "DELETE FROM orders WHERE id = 'x'; VACUUM",
        ),
        (
            USERS,
            "DELETE FROM users WHERE id = 3",
            "INSERT INTO users (email) VALUES ('c'); DELETE FROM users WHERE town IS NULL",
        ),
        (keyless, "DELETE FROM t", "INSERT INTO t VALUES (3, 3), (4, 4)"),
        (keyless, "UPDATE t SET a = 0", "UPDATE t SET b = 5"),
    ] {
        let incident = Incident::new(setup, accident, later);
        // The history without the accident has the row whose key was taken for a while.
        let later = if later.contains("town IS NULL") { "" } else { later };
        incident.assert_leads_to(&incident.undo("fail").exits(0), later);
    }
}

#[test]
fn a_conflict_names_the_later_transaction_the_table_and_the_row() {
    for (accident, later, said, skipped) in [
        (
            "UPDATE users SET town = ''",
            "UPDATE users SET town = 'Deal' WHERE id = 2",
            "T2 changed town of users id=2 after T1",
            "UPDATE users SET town = 'Deal' WHERE id = 2",
        ),
        (
            "UPDATE users SET town = ''",
            "UPDATE users SET town = 'Deal' WHERE id = 2; UPDATE users SET town = '' WHERE id = 2",
            "T3 changed town of users id=2 after T1",
            "UPDATE users SET town = '' WHERE id = 2",
        ),
        (
            "DELETE FROM users WHERE id <> 2",
            "INSERT INTO users (email) VALUES ('stranger')",
            "T2 added another row users id=3 after T1",
            "DELETE FROM users WHERE id = 3; INSERT INTO users (email) VALUES ('stranger')",
        ),
        (
            "DELETE FROM orders",
            "DELETE FROM users WHERE id = 1",
            "T2 deleted or replaced the row of users that orders id='x' referred to",
            "DELETE FROM users WHERE id = 1",
        ),
        (
            "INSERT INTO users (id) VALUES (4), (5)",
            "INSERT INTO orders VALUES ('z', 4)",
            "T2 added a reference to users id=4",
            "INSERT INTO users (id) VALUES (4); INSERT INTO orders VALUES ('z', 4)",
        ),
        (
            "UPDATE users SET id = 20 WHERE id = 2",
            "INSERT INTO users (id) VALUES (2)",
            "users id=20 depends on a row that conflicts with T2",
            "UPDATE users SET id = 20 WHERE id = 2; INSERT INTO users (id) VALUES (2)",
        ),
    ] {
        let incident = Incident::new(USERS, accident, later);
        incident.assert_changes_nothing(
            &incident.undo("fail").exits(5).says(said).says("--on-conflict skip"),
        );
        incident.assert_leads_to(&incident.undo("skip").exits(5).says(said), skipped);

        // A value that went away and back cannot be seen later, and a moved row can only stop the script.
        if !said.starts_with("T3") && !said.contains("depends") {
            let incident = Incident::new(USERS, accident, "");
            let [fail, skip] = ["fail", "skip"].map(|policy| incident.undo(policy).exits(0));
            incident.live.run(later);
            incident.assert_changes_nothing(&fail);
            incident.assert_leads_to(&skip, skipped);
        }
    }
}

#[test]
fn a_rowid_that_something_refers_to_is_not_given_anew() {
    let setup = "CREATE TABLE t (k TEXT PRIMARY KEY); INSERT INTO t VALUES ('a'), ('b'); CREATE TABLE marks (at);";
    for user in [
        "CREATE VIEW marked AS SELECT k FROM t JOIN marks ON at = t.rowid",
        "CREATE TRIGGER mark AFTER UPDATE ON t BEGIN INSERT INTO marks VALUES (new.rowid); END",
    ] {
        let incident = Incident::new(
            &format!("{setup} {user}"),
            "DELETE FROM t",
            "INSERT INTO t VALUES ('c')",
        );
        incident
            .assert_changes_nothing(&incident.undo("fail").exits(5).says("the rowid of t k='a'"));
    }
}

#[test]
fn a_second_run_adds_no_row_to_a_table_without_a_key() {
    let setup = "CREATE TABLE t (a); INSERT INTO t VALUES (1), (1)";
    for later in ["", "INSERT INTO t VALUES (2)", "INSERT INTO t VALUES (2), (3)"] {
        let incident = Incident::new(setup, "DELETE FROM t", later);
        let [fail, skip] = ["fail", "skip"].map(|policy| incident.undo(policy).exits(0));
        incident.live.run(&fail.stdout);
        incident.assert_changes_nothing(&fail);
        incident.assert_leads_to(&skip, later);
    }
}

#[test]
fn after_a_vacuum_no_value_goes_to_the_row_that_now_has_the_rowid() {
    let setup = "CREATE TABLE t (a, b); INSERT INTO t VALUES (1, 1), (2, 2), (3, 3); DELETE FROM t WHERE a = 1";
    let incident = Incident::new(setup, "UPDATE t SET a = 0", "");
    let early = incident.undo("skip").exits(0);
    incident.live.run("VACUUM");
    for script in [early, incident.undo("skip")] {
        incident.assert_leads_to(&script, "UPDATE t SET a = 0");
    }
}

#[test]
fn references_that_were_broken_before_the_accident_do_not_stop_it() {
    let setup =
        format!("PRAGMA foreign_keys = OFF; {USERS} INSERT INTO orders VALUES ('lost', 77)");
    let incident = Incident::new(&setup, "DELETE FROM orders", "");
    incident.assert_leads_to(
        &incident.undo("fail").exits(0).says("1 row of orders will refer to rows that users lacks"),
        "",
    );
}

#[test]
fn every_kind_of_full_text_index_ends_up_right() {
    let triggers = |delete: &str| {
        format!(
            "CREATE TRIGGER added AFTER INSERT ON page BEGIN INSERT INTO words (rowid, body) VALUES (new.rowid, new.body); END;
             CREATE TRIGGER removed BEFORE DELETE ON page BEGIN {delete}; END;"
        )
    };
    let by_command =
        triggers("INSERT INTO words (words, rowid, body) VALUES ('delete', old.rowid, old.body)");
    let by_rowid = triggers("DELETE FROM words WHERE rowid = old.rowid");
    for (index, triggers, table) in [
        ("fts5(body, content = 'page', tokenize = 'porter unicode61')", &*by_command, "page"),
        ("fts5(body, content = '')", &by_command, "page"),
        ("fts5(body)", &by_rowid, "page"),
        ("fts4(body, content=\"page\")", &by_rowid, "page"),
        ("fts5(body)", "", "words"),
        ("fts4(body TEXT, tokenize=porter)", "", "words"),
    ] {
        let setup = format!(
            "CREATE TABLE page (k TEXT PRIMARY KEY DEFAULT (random()), body); CREATE VIRTUAL TABLE words USING {index}; {triggers}
             INSERT INTO {table} (body) VALUES ('green tea'), ('black tea')"
        );
        let later = |word| format!("INSERT INTO {table} (body) VALUES ('{word} tea')");
        let incident = Incident::new(&setup, &format!("DELETE FROM {table}"), &later("white"));
        let script = incident.undo("fail").exits(0);
        assert!(!script.stderr.contains("defensive"));
        incident.live.run(&later("red"));
        incident.live.run(&script.stdout);
        incident.live.run("INSERT INTO words (words) VALUES ('integrity-check')");
        for word in ["green", "black", "white", "red"] {
            let found = format!(
                "SELECT body FROM {table} WHERE rowid IN (SELECT rowid FROM words WHERE words MATCH '{word}')"
            );
            assert_eq!(
                select(&incident.live.db, &found),
                [[Value::from(format!("{word} tea"))]],
                "{index}"
            );
        }
    }
}

#[test]
fn a_later_write_to_a_virtual_table_that_cannot_be_merged_is_announced() {
    let setup =
        "CREATE VIRTUAL TABLE boxes USING rtree(id, low, high); INSERT INTO boxes VALUES (1, 2, 3)";
    let incident = Incident::new(setup, "DELETE FROM boxes", "INSERT INTO boxes VALUES (2, 3, 4)");
    incident.assert_changes_nothing(&incident.undo("skip").exits(5).says("T2").says("--table"));
}

#[test]
fn a_table_with_the_most_columns_that_sqlite_allows_comes_back() {
    let columns = Vec::from_iter((0..2000).map(|it| format!("c{it}"))).join(", ");
    let live = Live::in_wal_mode(&format!(
        "CREATE TABLE t ({columns}); INSERT INTO t (c0) VALUES (1), (2)"
    ));
    live.run("DELETE FROM t WHERE c0 = 2; UPDATE t SET c1999 = 1; INSERT INTO t (c0) VALUES (3)");
    live.run(&live.crash().run("changes db --sql undo").exits(0).stdout);
    let rows = select(&live.db, "SELECT rowid || c0 || coalesce(c1999, '') FROM t");
    assert_eq!(rows, [["11"], ["22"]]);
}

#[test]
fn the_printed_copy_is_enough_for_another_script() {
    let incident = Incident::new(USERS, "DELETE FROM users", "");
    let crash = incident.live.crash();
    let ran = crash.run("changes db --sql undo").exits(0).says("copy-first");
    let copy = ran.stderr.split('`').find(|it| it.starts_with("mkdir")).unwrap();
    let mut shell = std::process::Command::new("sh");
    Ran::of(shell.args(["-c", copy]).current_dir(crash.path("")), b"").exits(0);
    ["db", "db-wal", "db-shm"]
        .iter()
        .for_each(|name| std::fs::remove_file(crash.path(name)).unwrap());
    assert_eq!(crash.run("changes saved-log/db --sql undo").exits(0).stdout, ran.stdout);
}

#[test]
fn no_row_is_lost_when_many_keys_changed_and_one_has_been_taken() {
    let setup = "CREATE TABLE t (id INTEGER PRIMARY KEY, a);
        WITH RECURSIVE n(i) AS (SELECT 1 UNION ALL SELECT i + 1 FROM n WHERE i < 26000) INSERT INTO t SELECT i, i FROM n";
    let incident =
        Incident::new(setup, "UPDATE t SET id = id + 100000", "INSERT INTO t VALUES (26000, 0)");
    let script = incident.undo("skip").exits(5).says("t id=126000 depends on");
    assert!(
        !script.stdout.contains(r#""id" = 126000"#) && script.stdout.contains(r#""id" = 125999"#)
    );
}

#[test]
fn a_replaced_row_stays_if_the_old_one_cannot_come_back() {
    let setup = "CREATE TABLE t (k TEXT PRIMARY KEY, u UNIQUE); INSERT INTO t VALUES ('a', 1), ('b', 2), ('c', 3)";
    let accident = "REPLACE INTO t VALUES ('a', 11), ('b', 12)";
    for later in ["INSERT INTO t VALUES ('d', 1)", "UPDATE t SET u = 21 WHERE k = 'a'"] {
        let incident = Incident::new(setup, accident, "");
        let early = incident.undo("skip").exits(0);
        incident.live.run(later);
        for script in [early, incident.undo("skip").exits(5)] {
            incident.assert_leads_to(&script, &format!("REPLACE INTO t VALUES ('a', 11); {later}"));
        }
    }
}

#[test]
fn a_second_script_restores_what_the_first_had_to_leave() {
    let setup = format!(
        "{USERS} CREATE TABLE gifts (giver REFERENCES users ON DELETE CASCADE, taker REFERENCES users); INSERT INTO gifts VALUES (1, 3)"
    );
    let incident = Incident::new(
        &setup,
        "DELETE FROM users WHERE id <> 2",
        "INSERT INTO users (id, email) VALUES (9, 'c')",
    );
    incident.live.run(&incident.undo("skip").exits(5).stdout);
    incident.live.run("DELETE FROM users WHERE id = 9");
    incident.assert_leads_to(
        &incident.undo("skip").exits(5).says("has already brought back users id=1"),
        "",
    );
}

#[test]
fn later_work_on_the_rows_of_an_altered_table_is_announced() {
    let incident = Incident::new(
        USERS,
        "ALTER TABLE users DROP town",
        "UPDATE users SET seen = 1 WHERE id = 2",
    );
    incident.assert_changes_nothing(&incident.undo("skip").exits(5).says("T2 changed users id=2"));
}

const NOTES: &str = "CREATE TABLE notes (id INTEGER PRIMARY KEY, body, is_trash);";

#[test]
fn an_index_that_leaves_rows_out_is_not_built_anew() {
    for (condition, text) in
        [("WHEN NOT X.is_trash", "X.body"), ("", "iif(X.is_trash, '', X.body)")]
    {
        let [[new_if, new], [old_if, old]] =
            ["new", "old"].map(|row| [condition, text].map(|it| it.replace('X', row)));
        let setup = format!(
            "{NOTES} CREATE VIRTUAL TABLE f USING fts5(body, content = notes, content_rowid = id);
             CREATE TRIGGER a AFTER INSERT ON notes {new_if} BEGIN INSERT INTO f (rowid, body) VALUES (new.id, {new}); END;
             CREATE TRIGGER d AFTER DELETE ON notes {old_if} BEGIN INSERT INTO f (f, rowid, body) VALUES ('delete', old.id, {old}); END;
             INSERT INTO notes VALUES (1, 'tea', 0), (2, 'tea', 1)"
        );
        let incident = Incident::new(
            &setup,
            "DELETE FROM notes WHERE id = 1",
            "INSERT INTO notes VALUES (3, 'tea', 0)",
        );
        incident.live.run(&incident.undo("fail").exits(0).stdout);
        assert_eq!(select(&incident.live.db, "SELECT rowid FROM f('tea')"), [[1], [3]]);
    }
}

#[test]
fn the_copy_of_a_skipped_row_in_an_index_is_skipped_with_it() {
    let setup = format!(
        "{NOTES} CREATE VIRTUAL TABLE f USING fts5(body); INSERT INTO notes (id, body) VALUES (1, 'a'), (2, 'b');
         INSERT INTO f (rowid, body) SELECT id, body FROM notes"
    );
    let later = "INSERT INTO notes (id, body) VALUES (1, 'new'); INSERT INTO f (rowid, body) VALUES (1, 'new')";
    let incident = Incident::new(&setup, "DELETE FROM f; DELETE FROM notes", "");
    let early = incident.undo("skip").exits(0);
    incident.live.run(later);
    for script in [early, incident.undo("skip").exits(5)] {
        let history =
            format!("DELETE FROM f WHERE rowid = 1; DELETE FROM notes WHERE id = 1; {later}");
        incident.assert_leads_to(&script, &history);
    }
}

#[test]
fn a_parent_stays_exactly_as_long_as_a_skipped_row_refers_to_it() {
    let setup = format!(
        "{USERS} CREATE TABLE gifts (id INTEGER PRIMARY KEY, giver REFERENCES users, taker REFERENCES users)"
    );
    let accident = "INSERT INTO users (id) VALUES (4); INSERT INTO gifts VALUES (1, 4, 4)";
    for (later, skipped) in [
        (
            "UPDATE gifts SET giver = 1",
            "INSERT INTO users (id) VALUES (4); INSERT INTO gifts VALUES (1, 1, 4)",
        ),
        ("UPDATE gifts SET giver = 1, taker = 1", "INSERT INTO gifts VALUES (1, 1, 1)"),
        ("DELETE FROM gifts", ""),
        (
            "INSERT INTO gifts VALUES (2, 4, 1); DELETE FROM gifts WHERE id = 1",
            "INSERT INTO users (id) VALUES (4); INSERT INTO gifts VALUES (2, 4, 1)",
        ),
    ] {
        let incident = Incident::new(&setup, accident, later);
        incident.assert_leads_to(&incident.undo("skip").exits(5), skipped);
    }
}
