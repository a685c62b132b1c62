//! Rows that only a copy of their pages has: `--from-backup`, after a TRUNCATE or a DROP.

use std::fs;

use serde_json::Value;

use super::server::{Server, versions};
use crate::sample::{PAGE, Segments};

const KEEPS_WAL: &str = "wal_keep_size = 1GB";
/// Leaves no WAL from before, not even in recycled segments.
const FORGETS_WAL: &str =
    "ALTER SYSTEM SET wal_keep_size = 0; SELECT pg_reload_conf(); SELECT pg_sleep(0.1);
    SELECT pg_switch_wal(); CHECKPOINT; SELECT pg_switch_wal(); CHECKPOINT;
    ALTER SYSTEM RESET wal_keep_size; SELECT pg_reload_conf(); SELECT pg_sleep(0.1);";
const TABLE: &str = "CREATE TABLE t (id int PRIMARY KEY, n int, long text);
    ALTER TABLE t ALTER long SET STORAGE EXTERNAL;
    INSERT INTO t SELECT n, 0, CASE WHEN n % 500 = 1 THEN repeat(n::text, 5000) END FROM generate_series(1, 3000) n;";
const STATE: &str = "SELECT id, n, md5(long) FROM t ORDER BY id";

fn with_table(programs: &std::path::Path, options: &str, settings: &str) -> Server {
    let server = Server::with_options(
        programs,
        options,
        &format!("{KEEPS_WAL}\nwal_recycle = off\n{settings}"),
    );
    server.sql(TABLE);
    server
}

fn commit(server: &Server, sql: &str) -> String {
    server.sql(&format!("BEGIN; {sql}; SELECT txid_current(); COMMIT"))
}

fn from(backup: &Server) -> String {
    format!("--from-backup {}", backup.folder.path("data").display())
}

fn line(server: &Server, xid: &str, options: &str) -> Value {
    server
        .walmend(&format!("changes data --txn {xid} --table t --format json {options}"))
        .exits(0)
        .json()
}

/// The rows that are listed as deleted, as `id|n`, in order.
fn listed(server: &Server, xid: &str, options: &str) -> Vec<String> {
    let ran = server.walmend(&format!("changes data --txn {xid} --rows --format json {options}"));
    let lines = ran.exits(0).json_lines();
    let mut rows =
        Vec::from_iter(lines.iter().map(|it| (it["before"]["id"].as_i64(), &it["before"]["n"])));
    rows.sort_by_key(|row| row.0);
    rows.iter().map(|(id, n)| format!("{}|{n}", id.unwrap())).collect()
}

#[test]
#[ignore = "needs PostgreSQL"]
fn a_backup_and_the_wal_since_give_a_discarded_table() {
    for programs in versions() {
        for accident in ["TRUNCATE t", "DROP TABLE t"] {
            let server = with_table(&programs, "", "");
            server.sql(
                "DELETE FROM t WHERE id % 100 = 7; BEGIN; INSERT INTO t VALUES (-1, 0); ROLLBACK",
            );
            server.sql(FORGETS_WAL);
            let backup = server.base_backup("");
            server.sql(
                "UPDATE t SET n = 1 WHERE id IN (1, 2, 900); BEGIN; DELETE FROM t WHERE id = 3; ROLLBACK;
                DELETE FROM t WHERE id > 2000; VACUUM t; CHECKPOINT; INSERT INTO t SELECT n, 2 FROM generate_series(5001, 5400) n",
            );
            let (first, xid) = (server.sql(STATE), commit(&server, accident));

            let alone = line(&server, &xid, "");
            assert_eq!(alone["complete"], false);
            assert!(alone["reason"].as_str().unwrap().contains("--from-backup"));
            server.walmend(&format!("changes data --txn {xid} --sql undo")).exits(5);
            // One that was taken afterwards has nothing of the table.
            assert_eq!(line(&server, &xid, &from(&server.base_backup("")))["complete"], false);

            let whole = line(&server, &xid, &from(&backup));
            assert_eq!(
                (&whole["complete"], &whole["deleted"]),
                (&true.into(), &first.lines().count().into())
            );
            let undo =
                server.walmend(&format!("changes data --txn {xid} --sql undo {}", from(&backup)));
            server.sql(&undo.exits(0).stdout);
            assert_eq!(server.sql(STATE), first, "{accident}");
        }
    }
}

#[test]
#[ignore = "needs PostgreSQL"]
fn a_backup_gives_no_row_across_a_gap_or_from_a_damaged_page() {
    for programs in versions() {
        let server = with_table(&programs, "--data-checksums", "");
        let file = server.sql("SELECT pg_relation_filepath('t')");
        let stale = server.base_backup("");
        server.sql("UPDATE t SET n = 1 WHERE id % 2 = 0; VACUUM t");
        server.sql(FORGETS_WAL);
        let damaged = server.base_backup("");
        let path = damaged.folder.path(format!("data/{file}"));
        let mut bytes = fs::read(&path).unwrap();
        bytes[8192 - 4] ^= 1;
        fs::write(path, bytes).unwrap();
        let xid = commit(&server, "TRUNCATE t");

        assert_eq!(listed(&server, &xid, &from(&stale)), [""; 0]);
        assert!(
            line(&server, &xid, &from(&stale))["reason"].as_str().unwrap().contains("unbroken")
        );
        let rows = listed(&server, &xid, &from(&damaged));
        let is_right = |row: &String| {
            row.split_once('|')
                .is_some_and(|(id, n)| (id.parse::<u32>().unwrap() % 2 == 0) == (n == "1"))
        };
        assert!((2700..3000).contains(&rows.len()) && rows.iter().all(is_right), "{}", rows.len());
        assert!(
            line(&server, &xid, &from(&damaged))["reason"]
                .as_str()
                .unwrap()
                .contains("backup_manifest")
        );

        let stranger = Server::new(&programs, "");
        server
            .walmend(&format!("changes data {}", from(&stranger)))
            .exits(1)
            .says("not a backup of the cluster");
        server.walmend("changes data --from-backup data/base").exits(1).says("Unpack the backup");
    }
}

#[test]
#[ignore = "needs PostgreSQL"]
fn a_table_that_was_filled_without_records_is_not_called_empty() {
    for programs in versions() {
        let server = Server::new(
            &programs,
            "wal_level = minimal\nmax_wal_senders = 0\nwal_skip_threshold = 0",
        );
        server.sql(&format!("BEGIN; {TABLE} COMMIT"));
        let line = line(&server, &commit(&server, "DROP TABLE t"), "");
        assert_eq!((&line["ddl"], &line["complete"]), (&"drop".into(), &false.into()));
    }
}

#[test]
#[ignore = "needs PostgreSQL"]
fn a_backup_that_has_been_run_or_has_lost_pages_is_not_taken_for_whole() {
    for programs in versions() {
        let server = with_table(&programs, "", "");
        let file = format!("data/{}", server.sql("SELECT pg_relation_filepath('t')"));
        server.sql(FORGETS_WAL);
        let [mut drill, short, blank] = [(); 3].map(|()| server.base_backup(""));
        drill.start();
        drill.sql("UPDATE t SET n = 9");
        drill.stop();
        server.sql("CREATE TABLE other AS SELECT generate_series(1, 50000)");
        let xid = commit(&server, "TRUNCATE t");
        server.walmend(&format!("changes data {}", from(&drill))).exits(1).says("run on it");

        let mut bytes = fs::read(short.folder.path(&file)).unwrap();
        fs::write(short.folder.path(&file), &bytes[..8192]).unwrap();
        bytes[8192..][..8192].fill(0);
        fs::write(blank.folder.path(&file), bytes).unwrap();
        for backup in [&short, &blank] {
            assert!(
                line(&server, &xid, &from(backup))["reason"]
                    .as_str()
                    .unwrap()
                    .contains("backup_manifest")
            );
        }
        fs::remove_file(blank.folder.path("data/backup_manifest")).unwrap();
        assert_eq!(line(&server, &xid, &from(&blank))["complete"], false);
    }
}

/// Flips a bit in a value at the end of a file's first page, which stays well formed.
fn spoil(backup: &Server, file: &str) {
    let path = backup.folder.path(format!("data/{file}"));
    let mut bytes = fs::read(&path).unwrap();
    bytes[8192 - 10] ^= 1;
    fs::write(path, bytes).unwrap();
}

#[test]
#[ignore = "needs PostgreSQL"]
fn no_value_is_trusted_from_a_file_that_does_not_fit_the_manifest() {
    for programs in versions() {
        let mut server = with_table(&programs, "", "");
        server.stop();
        // From 18 on they are on by default, and would find the damage first.
        server.run("pg_checksums", "--disable -D data");
        server.configure("full_page_writes = off");
        server.start();
        let [rows, toast] = ["oid", "reltoastrelid"].map(|it| {
            server.sql(&format!(
                "SELECT pg_relation_filepath({it}) FROM pg_class WHERE relname = 't'"
            ))
        });
        server.sql(FORGETS_WAL);
        let [sound, bad_rows, bad_toast] = [(); 3].map(|()| server.base_backup(""));
        spoil(&bad_rows, &rows);
        spoil(&bad_toast, &toast);
        let delete = commit(&server, "DELETE FROM t WHERE id = 2");
        server.sql("VACUUM t");
        let truncate = commit(&server, "TRUNCATE t");

        let undo = |xid: &str, backup| {
            server.walmend(&format!("changes data --txn {xid} --sql undo {}", from(backup)))
        };
        undo(&delete, &sound).exits(0);
        undo(&delete, &bad_rows).exits(5).says("damaged");
        undo(&truncate, &sound).exits(0);
        server.sql(&undo(&truncate, &bad_toast).exits(5).says("long values may be wrong").stdout);
        assert_eq!(server.sql("SELECT count(*), count(long) FROM t"), "2999|6");
        let list =
            format!("changes data --txn {truncate} --rows --format json {}", from(&bad_toast));
        let lines = server.walmend(&list).exits(0).json_lines();
        assert_eq!(lines.iter().filter(|it| it["complete"] == false).count(), 6);
    }
}

#[test]
#[ignore = "needs PostgreSQL"]
fn the_exit_status_tells_a_partial_script_from_a_whole_one_in_a_damaged_archive() {
    for programs in versions() {
        let mut server = with_table(&programs, "", "");
        server.sql("CREATE TABLE u AS SELECT 1 AS n");
        let backup = server.base_backup("");
        server.sql("UPDATE t SET n = 1 WHERE id = 2; SELECT pg_switch_wal()");
        let lost =
            server.sql("UPDATE t SET n = 1 WHERE id = 3; SELECT pg_walfile_name(pg_switch_wal())");
        server.sql("CHECKPOINT");
        let [truncate, delete] = ["TRUNCATE t", "DELETE FROM u"].map(|sql| commit(&server, sql));
        server.stop();
        fs::rename(server.folder.path("data/pg_wal"), server.folder.path("archive")).unwrap();
        fs::remove_file(server.folder.path(format!("archive/{lost}"))).unwrap();

        let undo = format!("changes archive --data data {} --sql undo --txn", from(&backup));
        server.walmend(&format!("{undo} {truncate}")).exits(5).says("unbroken");
        server.walmend(&format!("{undo} {delete}")).exits(4);
    }
}

#[test]
#[ignore = "needs PostgreSQL"]
fn a_commit_of_which_a_hole_leaves_only_toast_records_is_listed() {
    for programs in versions() {
        let mut server = with_table(&programs, "", "");
        server.sql("SELECT pg_switch_wal(); CHECKPOINT");
        let start: u64 = server.sql("SELECT pg_current_wal_insert_lsn() - '0/0'").parse().unwrap();
        let xid = commit(&server, "DELETE FROM t WHERE id = 1501");
        server.kill();
        // The row's own record has an image of its page, and so reaches into the WAL's next page.
        Segments(server.folder.path("data/pg_wal")).zero_page(start / PAGE * PAGE + PAGE);

        let lines = server.walmend("changes data --format json").exits(4).json_lines();
        let line = lines.iter().find(|it| it["txn"] == xid).unwrap();
        assert_eq!((&line["table"], &line["complete"]), (&Value::Null, &false.into()));
    }
}
