//! Later work stays, whether the log shows it or only the script can find it.

use super::{Database, SHOP, on_each_version};

/// Skips the rows of `accident` that `later` is in the way of. `check` must then give `expected`.
#[track_caller]
fn skips(db: &Database<'_>, is_in_log: bool, [accident, later, check, expected]: [&str; 4]) {
    let xid = db.commit(accident);
    let early = (!is_in_log).then(|| db.skipping(&xid).exits(0));
    db.sql(later);
    let script = early.unwrap_or_else(|| db.skipping(&xid)).stdout;
    let guards = db.guards();
    db.run(&script).exits(0).says("NOTICE:  left public.");
    assert_eq!(db.sql(check).replace('\n', " "), expected, "{accident}, in the log: {is_in_log}");
    let rows = db.rows();
    db.run(&script).exits(0).says("made: 0,");
    assert_eq!((db.rows(), db.guards()), (rows, guards));
}

#[test]
#[ignore = "needs PostgreSQL"]
fn rows_in_conflict_are_left_with_those_that_depend_on_them() {
    let tables = format!(
        "{SHOP} CREATE UNIQUE INDEX ON customers (lower(email));
        CREATE TABLE parts (id int, region int, v int, PRIMARY KEY (id, region)) PARTITION BY LIST (region);
        CREATE TABLE part1 PARTITION OF parts FOR VALUES IN (1);
        CREATE TABLE part2 PARTITION OF parts FOR VALUES IN (2);
        INSERT INTO parts VALUES (1, 1, 0), (2, 1, 0);"
    );
    let ids = "SELECT id FROM customers UNION SELECT id FROM orders UNION SELECT id FROM items ORDER BY 1";
    let cases = [
        [
            "UPDATE customers SET credit = 0",
            "UPDATE customers SET credit = 9 WHERE id = 2; UPDATE customers SET email = 'new' WHERE id = 3",
            "SELECT email, credit FROM customers ORDER BY id",
            "c1|1 c2|9 new|3 c4|4",
        ],
        [
            "DELETE FROM customers",
            "INSERT INTO customers VALUES (1, 'another'), (5, 'C2')",
            ids,
            "1 3 4 5 30 40 300 400",
        ],
        [
            "INSERT INTO customers VALUES (6), (7); INSERT INTO orders VALUES (60, 6), (70, 7)",
            "INSERT INTO items VALUES (600, 60)",
            ids,
            "1 3 4 5 6 30 40 60 300 400 600",
        ],
        [
            "DELETE FROM customers WHERE id IN (3, 4)",
            "INSERT INTO customers VALUES (3, 'new', 3)",
            ids,
            "1 3 4 5 6 30 40 60 300 400 600",
        ],
        [
            "UPDATE parts SET region = 2",
            "UPDATE parts SET v = 1 WHERE id = 1",
            "TABLE parts ORDER BY id",
            "1|2|1 2|1|0",
        ],
    ];
    on_each_version(|cluster| {
        for is_in_log in [false, true] {
            for db in cluster.for_both_users(&tables) {
                cases.into_iter().for_each(|case| skips(&db, is_in_log, case));
            }
        }
    });
}

#[test]
#[ignore = "needs PostgreSQL"]
fn a_conflict_in_the_log_is_announced_and_stops_the_script() {
    on_each_version(|cluster| {
        let db = cluster.with(SHOP);
        let xid = db.commit("UPDATE customers SET credit = 0");
        let later = db.commit("UPDATE customers SET credit = 9 WHERE id = 2");
        let undo = db.changes(&format!("--txn {xid} --sql undo")).exits(5);
        let undo = undo.says(&format!("{later} changed credit"));
        db.refuses(&undo.stdout, "left public.customers id=2: it has changed");

        // Keys that were traded back look just as the accident left them, unless another column differs.
        db.sql("CREATE TABLE c (id int PRIMARY KEY DEFERRABLE, k int NOT NULL UNIQUE, n int); INSERT INTO c VALUES (1, 1, 1), (2, 2, 2)");
        let swap = "UPDATE c SET id = -id, k = -k; UPDATE c SET id = 3 + id, k = 3 + k";
        db.round_trip(&[swap]);
        let [xid, later] = [swap, swap].map(|sql| db.commit(sql));
        let undo = db.changes(&format!("--txn {xid} --sql undo")).exits(5);
        db.refuses(&undo.says(&format!("{later} changed")).stdout, "it has changed");
        db.sql("UPDATE c SET n = 0");
        let [xid, later] = [swap, swap].map(|sql| db.commit(sql));
        let undo = db.changes(&format!("--txn {xid} --sql undo")).exits(5);
        assert_eq!(undo.says(&format!("later-work]: {later} ")).stdout, "");

        // The older change to a row is left with the newer, even where its values happen to fit.
        let xids = [5, 6].map(|it| db.commit(&format!("UPDATE orders SET total = {it}"))).join(",");
        let script = db.skipping(&xids).exits(0).stdout;
        db.sql("UPDATE orders SET total = 5 WHERE id = 10");
        db.run(&script).exits(0);
        assert_eq!(db.sql("SELECT total FROM orders ORDER BY id"), "5\n2\n3\n4");
    });
}

#[test]
#[ignore = "needs PostgreSQL"]
fn later_work_on_a_row_that_traded_its_key_is_announced() {
    on_each_version(|cluster| {
        let db = cluster.with(
            "CREATE TABLE t (id int PRIMARY KEY DEFERRABLE, n int); INSERT INTO t VALUES (1, 1), (2, 2)",
        );
        let xid = db.commit("UPDATE t SET id = 3 - id");
        db.sql("UPDATE t SET n = 9 WHERE id = 1");
        db.changes(&format!("--txn {xid} --sql undo")).exits(5).says("later-work");
    });
}
