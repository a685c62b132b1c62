//! Scripts beside a running application, and of many transactions.

use std::process::{Child, Stdio};

use super::super::server::wait_until;
use super::{Database, on_each_version};
use crate::support::Ran;

/// A client that ends with the test, however that ends.
struct Running(Child);

impl Drop for Running {
    fn drop(&mut self) {
        let _ = self.0.kill().and_then(|()| self.0.wait());
    }
}

fn start_pgbench(db: &Database<'_>) -> Running {
    let mut pgbench = db.client("pgbench");
    pgbench.args("-n -c 4 -R 200 -T 600".split(' ')).stdout(Stdio::null());
    Running(pgbench.spawn().unwrap())
}

fn let_it_work(db: &Database<'_>) {
    let count = || db.sql("SELECT count(*) FROM pgbench_history").parse::<u32>().unwrap();
    let start = count();
    wait_until("pgbench has done more", || count() > start + 100);
}

/// Each of pgbench's transactions adds the same to all four.
const IS_BALANCED: &str = "SELECT (SELECT sum(abalance) FROM pgbench_accounts) = ALL (VALUES
    ((SELECT sum(tbalance) FROM pgbench_tellers)), ((SELECT sum(bbalance) FROM pgbench_branches)),
    ((SELECT sum(delta) FROM pgbench_history)))";

#[test]
#[ignore = "needs PostgreSQL"]
fn an_update_with_no_where_is_undone_beside_pgbench() {
    on_each_version(|cluster| {
        let db = cluster.with("");
        Ran::of(db.client("pgbench").args(["-iq", "--foreign-keys"]), b"").exits(0);
        db.sql("UPDATE pgbench_accounts SET filler = aid WHERE aid % 10 = 0; CHECKPOINT");
        let fillers = "SELECT md5(string_agg(filler, ',' ORDER BY aid)) FROM pgbench_accounts;
            SELECT count(filler) FROM pgbench_tellers; SELECT count(filler) FROM pgbench_branches";
        let first = db.sql(fillers);
        let _pgbench = start_pgbench(&db);
        let_it_work(&db);
        let accident = db.commit("UPDATE pgbench_accounts SET filler = 'oops'");
        // The script must lock these against the order in which pgbench does.
        let others = ["branches", "tellers"].map(|it| {
            db.commit(&format!("LOCK pgbench_accounts; UPDATE pgbench_{it} SET filler = 'oops'"))
        });
        let_it_work(&db);

        let top = db.changes("--top 1 --op update").exits(0).says("pgbench_accounts");
        assert!(top.stdout.contains(&accident), "{}", top.stdout);
        for xids in [accident, others.join(",")] {
            let script = db.undo(&xids);
            let_it_work(&db);
            db.run(&script).exits(0);
        }
        let_it_work(&db);
        assert_eq!(db.sql(fillers), first);
        assert_eq!(db.sql(IS_BALANCED), "t");
        assert!(!cluster.server.log().contains("deadlock"));
    });
}

#[test]
#[ignore = "needs PostgreSQL"]
fn work_that_commits_while_the_script_waits_is_not_overwritten() {
    on_each_version(|cluster| {
        let db =
            cluster.with("CREATE TABLE t (id int PRIMARY KEY, v int); INSERT INTO t VALUES (1, 1)");
        let script = db.undo(&db.commit("UPDATE t SET v = 2"));
        let locks = "SELECT FROM pg_locks WHERE relation = 't'::regclass";
        std::thread::scope(|scope| {
            scope.spawn(|| {
                db.commit(&format!(
                    "SET statement_timeout = '2min'; UPDATE t SET v = 3; DO $$ BEGIN
                    WHILE NOT EXISTS ({locks} AND NOT granted) LOOP PERFORM pg_sleep(0.01); END LOOP; END $$"
                ))
            });
            let is_locked = format!("SELECT EXISTS ({locks} AND mode = 'RowExclusiveLock')");
            wait_until("the other session writes", || db.sql(&is_locked) == "t");
            db.run(&script).exits(3).says("it has changed");
        });
        assert_eq!(db.sql("TABLE t"), "1|3");
    });
}

#[test]
#[ignore = "needs PostgreSQL"]
fn many_small_transactions_are_undone_and_redone() {
    on_each_version(|cluster| {
        let db = cluster.with("");
        Ran::of(db.client("pgbench").args(["-iq", "--foreign-keys"]), b"").exits(0);
        let sums = "SELECT sum(abalance::int8 * aid) FROM pgbench_accounts; SELECT tid, tbalance FROM pgbench_tellers ORDER BY 1;
            TABLE pgbench_branches; SELECT md5(string_agg(h::text, '' ORDER BY h::text)) FROM pgbench_history h";
        let first = db.sql(sums);
        let from = db.sql("CHECKPOINT; SELECT pg_current_wal_insert_lsn()");
        Ran::of(db.client("pgbench").args("-n -c 2 -t 500".split(' ')), b"").exits(0);
        let last = db.sql(sums);
        let [undo, redo] =
            ["undo", "redo"].map(|it| db.changes(&format!("--from {from} --sql {it}")).exits(0));
        db.run(&undo.stdout).exits(0);
        assert_eq!(db.sql(sums), first);
        db.run(&redo.stdout).exits(0);
        assert_eq!(db.sql(sums), last);
    });
}
