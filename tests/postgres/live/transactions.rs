//! Subtransactions and names, judged by the server.

use super::server::{Server, versions, wait_until};
use crate::partitions;
use crate::support::testdata;

/// Each row is inserted by a subtransaction, and every tenth is rolled back.
const LOOP: &str = "do $$ begin for n in 1..10000 loop
    begin insert into t values (n); perform 1 / (n % 10); exception when division_by_zero then null; end;
    end loop; end $$;";

#[test]
#[ignore = "needs a server"]
fn a_loop_of_subtransactions_commits_the_rows_that_the_server_has() {
    for programs in versions() {
        for level in ["minimal\nmax_wal_senders = 0", "replica", "logical"] {
            let mut server = Server::new(&programs, &format!("wal_level = {level}"));
            server.sql(&format!("create table t (n int); checkpoint; {LOOP}"));
            let (rows, child) = (
                server.sql("select count(*) from t"),
                server.sql("select xmin from t where n = 77"),
            );
            server.kill();
            let change =
                server.walmend(&format!("changes data --txn {child} --format json")).json();
            assert_eq!(
                (change["fate"].as_str(), change["inserted"].to_string()),
                (Some("committed"), rows)
            );
            let counts = &server.walmend("info data --format json").exits(0).json()["transactions"];
            assert_eq!((&counts["aborted"], &counts["unfinished"]), (&1000.into(), &0.into()));
        }
    }
}

#[test]
#[ignore = "needs a server"]
fn names_that_differ_only_in_case_are_told_apart() {
    for programs in versions() {
        let mut server = Server::new(&programs, "");
        for table in ["a", "\"A\"", "\"B\"", "c"] {
            server.sql(&format!("create table {table} (n int); insert into {table} values (1)"));
        }
        server.kill();
        for (wanted, expected) in
            [("a", "public.a"), ("A", "public.A"), ("b", ""), ("C", "public.c")]
        {
            let named = |line: &str, pointer: &str| {
                let lines = server.walmend(&format!("{line} {wanted} --format json")).json_lines();
                let names = lines.iter().map(|it| it.pointer(pointer).unwrap().as_str().unwrap());
                String::from_iter(std::collections::BTreeSet::from_iter(names))
            };
            assert_eq!(named("changes data --table", "/table"), expected);
            assert_eq!(named("dump data --relation", "/blocks/0/name"), expected);
            assert_eq!(named("dump data --element", "/blocks/0/name"), expected);
        }
    }
}

#[test]
#[ignore = "needs a server"]
fn a_parent_chooses_its_partitions_in_every_version() {
    let workload = std::fs::read_to_string(testdata("postgres/partitions.sql")).unwrap();
    for programs in versions() {
        let mut server = Server::new(&programs, "wal_keep_size = 1GB");
        // initdb's own records, and the segments made ahead, are no part of the workload.
        server.sql("select pg_switch_wal(); checkpoint");
        let first = server.sql("select pg_walfile_name(pg_current_wal_insert_lsn())");
        server.sql(&workload);
        let last = server.sql("select pg_walfile_name(pg_current_wal_insert_lsn())");
        server.kill();
        for path in crate::sample::entries(&server.folder.path("data/pg_wal")) {
            let name = path.file_name().unwrap().to_str().unwrap();
            if path.is_file() && !(&*first..=&*last).contains(&name) {
                std::fs::remove_file(path).unwrap();
            }
        }
        partitions::assert_parents_choose_their_children(&server.folder);
        partitions::assert_only_tables_have_lines(&server.folder);
        partitions::assert_doubt_is_reported(&server.folder);
    }
}

#[test]
#[ignore = "needs a server"]
fn a_delete_that_checkpoints_have_removed_is_found_where_the_warning_says() {
    let question = "--table t --top 1 --op delete --since 2020-01-01T00:00";
    for programs in versions() {
        let mut server = Server::new(&programs, "");
        let recycle = "select pg_switch_wal(); checkpoint;".repeat(3);
        server.sql(&format!("create table t (n int); {recycle} insert into t values (0)"));
        server.stop();
        server.walmend(&format!("changes data {question}")).exits(0).says("archive_mode is off");

        server.run("mkdir", "archive").exits(0);
        server.configure("archive_mode = on\narchive_command = 'cp %p ../archive/%f'");
        server.configure("wal_recycle = off");
        server.start();
        server.sql(
            "insert into t select generate_series(1, 320); delete from t; select pg_switch_wal()",
        );
        let waiting = "select count(*) from pg_ls_archive_statusdir() where name like '%.ready'";
        wait_until("the delete is archived", || server.sql(waiting) == "0");
        server.sql(&format!("{recycle} insert into t values (1)"));
        server.stop();
        let ran = server.walmend(&format!("changes data {question} --format json")).exits(0);
        assert_eq!(ran.says("`walmend changes ARCHIVE --data DIR`").stdout, "");
        let ran = server.walmend(&format!("changes archive --data data {question} --format json"));
        assert_eq!(ran.exits(0).says("The archive holds no older WAL").json()["deleted"], 321);
    }
}
