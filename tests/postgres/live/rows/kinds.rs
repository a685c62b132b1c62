//! Settings under which a table's name or its rows are easily lost, and the README's example.

use serde_json::{Value, json};

use crate::live::server::{Server, versions};
use crate::support::{project, testdata};

/// Runs `sql` as one transaction, and gives its number.
fn commit(server: &Server, sql: &str) -> String {
    server.sql(&format!("begin; {sql}; select txid_current(); commit"))
}

fn lines(server: &Server, arguments: &str) -> Vec<Value> {
    let ran = server.walmend(&format!("changes data --format json {arguments}")).exits(0);
    ran.json_lines().into_iter().filter(|line| !line["table"].is_null()).collect()
}

#[test]
#[ignore = "needs PostgreSQL"]
fn names_and_values_are_read_in_the_encoding_of_their_database() {
    for programs in versions() {
        let server = Server::with_options(&programs, "-E LATIN1", "client_encoding = UTF8");
        server.sql("create table café (crème text); create table cafè (crème text)");
        server.sql("insert into café values ('brûlée'); insert into cafè values ('fraîche')");
        let txn = commit(&server, "delete from café");
        let names =
            Vec::from_iter(lines(&server, "--op insert").into_iter().map(|it| it["table"].clone()));
        assert_eq!(names, ["public.café", "public.cafè"]);
        let deleted = lines(&server, "--table café --op delete --rows");
        assert_eq!(deleted[0]["before"], json!({"crème": "brûlée"}));

        let undo = server.walmend(&format!("changes data --txn {txn} --sql undo")).exits(0);
        super::scripts::run(&server, &undo).exits(0);
        assert_eq!(server.sql("table café union all table cafè"), "brûlée\nfraîche");
    }
}

#[test]
#[ignore = "needs PostgreSQL"]
fn rows_that_wal_level_minimal_does_not_log_are_not_passed_over_in_silence() {
    for programs in versions() {
        let server = Server::new(&programs, "wal_level = minimal\nmax_wal_senders = 0");
        let new_files = [
            "alter table t alter n type bigint",
            "alter table t add drawn float8 default random()",
            "cluster t using t_n_idx",
            "truncate t; insert into t select generate_series(1, 100)",
        ];
        for new_file in new_files {
            server.sql("create table t as select generate_series(1, 100) n; create index on t (n); checkpoint");
            let txn = commit(&server, &format!("{new_file}; delete from t"));
            let lines = lines(&server, &format!("--txn {txn}"));
            assert!(lines.iter().any(|it| it["complete"] == false), "{new_file}: {lines:?}");
            server.walmend(&format!("changes data --txn {txn} --rows")).says("incomplete-changes");
            server.walmend(&format!("changes data --txn {txn} --sql undo")).exits(5);
            server.sql("drop table t");
        }
    }
}

#[test]
#[ignore = "needs PostgreSQL"]
fn a_table_is_followed_through_a_rewrite_without_page_images() {
    for programs in versions() {
        let mut server = Server::new(&programs, "full_page_writes = off\nwal_recycle = off");
        server.sql("create table t as select generate_series(1, 100) n");
        server.sql("select pg_switch_wal(); checkpoint; checkpoint; vacuum full t");
        let txn = commit(&server, "delete from t");
        server.kill();
        let all = lines(&server, "");
        assert!(all.iter().all(|line| line["ddl"] != "drop"), "{all:?}");
        let [line] = lines(&server, &format!("--txn {txn}")).try_into().unwrap();
        assert_eq!((&line["table"], &line["deleted"]), (&json!("public.t"), &json!(100)));
    }
}

#[test]
#[ignore = "needs PostgreSQL"]
fn the_wal_of_toasted_values_counts_for_their_table_even_after_its_drop() {
    for programs in versions() {
        let server = Server::new(&programs, "wal_keep_size = 1GB");
        server.sql(
            "select pg_switch_wal(); create table documents (n int, body text);
             insert into documents select n, (select string_agg(md5(n || '.' || part), '')
                 from generate_series(1, 200) part) from generate_series(1, 1000) n",
        );
        for later in ["select", "drop table documents"] {
            server.sql(later);
            let info = server.walmend("info data").stdout;
            let largest = info.lines().skip_while(|line| !line.starts_with("By table")).nth(1);
            assert!(largest.unwrap().contains("public.documents"), "{later}: {info}");
        }
    }
}

/// The sample is only a part of a data directory, so `tests/manual` cannot run the last command.
#[test]
#[ignore = "needs PostgreSQL"]
fn the_commands_of_the_readme_bring_back_the_prices() {
    let readme = std::fs::read_to_string(project("README.md")).unwrap();
    let sample = "testdata/postgres/rows/shop";
    let session =
        readme.split("```").find(|block| block.contains(&format!("$ walmend changes {sample}")));
    let commands =
        Vec::from_iter(session.unwrap().lines().filter_map(|line| line.strip_prefix("$ ")));
    let [find, _, write, run] = commands[..] else { panic!("{commands:?}") };
    let file = |name| std::fs::read_to_string(testdata("postgres/rows").join(name)).unwrap();
    for programs in versions() {
        let server = Server::new(&programs, "");
        server.sql(&file("orders.sql"));
        let prices = "select id, price from orders where id <= 400 order by id";
        let before = server.sql(prices);
        server.sql(&file("accident.sql"));

        let own = |command: &str| command.replace("walmend ", "").replace(sample, "data");
        let found = server.walmend(&own(find)).exits(0).stdout;
        let txn = found.lines().nth(1).unwrap().split(' ').next().unwrap();
        let (write, script) = write.split_once(" > ").unwrap();
        let shown = write.split(' ').skip_while(|&word| word != "--txn").nth(1).unwrap();
        server
            .folder
            .write(script, server.walmend(&own(write).replace(shown, txn)).exits(0).stdout);
        let ran = server.run("psql", run.strip_prefix("psql ").unwrap()).exits(0);
        let printed = session.unwrap().split_once(run).unwrap().1;
        // psql begins with a line's number, which moves with every edit of the script's functions.
        let message = |text: &str| text.trim().split_once(' ').unwrap().1.to_owned();
        assert_eq!(message(&(ran.stderr + &ran.stdout)), message(printed));
        assert_eq!(server.sql(prices), before);
        assert_eq!(
            server.sql("select id from orders where status = 'shipped' or id > 400 order by id"),
            "1\n2\n401"
        );
    }
}
