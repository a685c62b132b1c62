//! Listing, following, restoring and making room, beside a real server.

use std::io::{BufRead, BufReader};
use std::process::Stdio;

use super::server::{Server, versions, wait_until};
use crate::changes::assert_finds_the_workload;
use crate::sample::entries;
use crate::support::testdata;
use crate::waldump::assert_agrees;

#[test]
#[ignore = "needs a server"]
fn records_agree_with_pg_waldump_for_every_resource_manager() {
    for programs in versions().into_iter().filter(|it| it.join("pg_waldump").exists()) {
        let settings = "wal_level = logical\nmax_prepared_transactions = 2\ntrack_commit_timestamp = on\nwal_keep_size = 1GB";
        let mut server = Server::new(&programs, settings);
        server.run("mkdir", "space").exits(0);
        let first = server.sql("select pg_switch_wal() \\g /dev/null\ncheckpoint; select redo_lsn from pg_control_checkpoint()");
        let workload = std::fs::read_to_string(testdata("postgres/workload.sql")).unwrap();
        server.sql(&format!(
            "\\set full true\n\\set space {}\n{workload}",
            server.folder.path("space").display()
        ));
        server.kill();
        let listing = server.run("pg_waldump", &format!("-p data/pg_wal -s {first}")).stdout;
        let records = server
            .walmend(&format!("dump data --from {first} --format json"))
            .exits(0)
            .json_lines();
        assert_eq!(assert_agrees(&records, &listing).len(), 22);
        assert_eq!(records.len(), listing.lines().filter(|line| line.starts_with("rmgr:")).count());
        assert_finds_the_workload(&server.folder, &format!("data --from {first}"));

        let blocks = records.iter().flat_map(|record| record["blocks"].as_array().unwrap());
        let names =
            blocks.map(|block| (block["relation"].as_str().unwrap(), block["name"].as_str()));
        let names = std::collections::BTreeMap::from_iter(names);
        server.start();
        let files = server.sql(
            "select pg_relation_filenode(c.oid), nspname || '.' || relname from pg_class c join pg_namespace n on n.oid = relnamespace",
        );
        for (number, name) in files.lines().map(|line| line.split_once('|').unwrap()) {
            let found = names.iter().find(|(file, _)| file.ends_with(&format!("/{number}")));
            assert!(found.is_none_or(|(_, found)| *found == Some(name)), "{name}: {found:?}");
        }
    }
}

#[test]
#[ignore = "needs a server"]
fn the_printed_settings_stop_a_restore_just_before_each_accident() {
    for programs in versions().into_iter().filter(|it| it.join("pg_basebackup").exists()) {
        let mut server = Server::new(&programs, "");
        let archive = server.folder.path("archive").display().to_string();
        server.run("mkdir", "archive").exits(0);
        server.stop();
        server.configure(&format!("archive_mode = on\narchive_command = 'cp %p {archive}/%f'"));
        server.start();
        server.sql("create table steps (n int); create table a as select generate_series(1, 3900) n; create table b as table a; create table c as table a; create table d as table a");
        server.sql("create database other;\n\\c other\ncreate table e as select generate_series(1, 3900) n;");
        server.run("pg_basebackup", "-D backup -X none -c fast --no-sync --no-manifest").exits(0);
        let accidents = [
            "drop table a",
            "truncate b",
            "delete from c",
            "alter table d drop column n",
            "drop database other",
        ];
        accidents
            .iter()
            .for_each(|it| drop(server.sql(&format!("insert into steps values (1);\n{it};"))));
        server.stop();
        server.walmend("verify archive").exits(0).says("rolls forward to the end");

        let changes =
            server.walmend("changes archive --data backup --format json").exits(0).json_lines();
        let found = [
            ("public.a", "drop"),
            ("public.b", "truncate"),
            ("public.c", "-"),
            ("public.d", "alter"),
            ("*", "drop"),
        ];
        for (steps, (table, ddl)) in found.into_iter().enumerate() {
            let accident = changes.iter().rfind(|it| it["table"] == table).unwrap();
            assert!(accident["ddl"] == ddl || accident["deleted"] == 3900, "{accident}");
            let plan = server.walmend(&format!(
                "recover archive --dry-run --before-txn {}",
                accident["txn"].as_str().unwrap()
            ));
            let plan = plan.exits(0).says("will do").stdout;
            let mut restored = server.copy("backup");
            plan.lines()
                .filter(|line| line.starts_with("recovery_"))
                .for_each(|line| restored.configure(line));
            restored.configure(&format!(
                "restore_command = 'cp {archive}/%f %p'\narchive_mode = off\nhot_standby = off"
            ));
            restored.run("touch", "data/recovery.signal").exits(0);
            restored.walmend("verify data").exits(3).says("needs-more-wal");
            restored.start();
            let rows = match table {
                "*" => "\\c other\nselect count(n) from e;".to_owned(),
                table => format!("select count(n) from {table};"),
            };
            assert_eq!(
                restored.sql(&format!("select count(*) from steps;\n{rows}")),
                format!("{}\n3900", steps + 1)
            );
        }
    }
}

#[test]
#[ignore = "needs a server"]
fn a_server_and_its_slot_do_not_miss_what_was_moved() {
    for programs in versions() {
        let mut server = Server::new(&programs, "wal_keep_size = 1GB");
        let fill = "insert into t select generate_series(1, 30000);\ncheckpoint;";
        server.sql(&format!("create table t (n int);\n{fill}\nselect pg_create_physical_replication_slot('far', true);\n{fill}"));
        let needed = server.sql("select pg_walfile_name(restart_lsn) from pg_replication_slots");
        server.sql("insert into t values (0)");
        server.kill();
        server.walmend("truncate data --compact --archive away").exits(0).says("held by slot far");
        assert!(entries(&server.folder.path("data/pg_wal"))[0].ends_with(needed));
        server.walmend("verify away").exits(0);
        server.start();
        assert_eq!(server.sql("select count(*) from t"), "60001");
    }
}

#[test]
#[ignore = "needs a server"]
fn follow_lists_every_record_of_a_running_server_by_name() {
    let mut server = Server::new(&versions()[0], "");
    let mut command = server
        .folder
        .command("dump data --follow --tail 0 --rmgr heap --relation fresh".split(' '));
    let mut follower = command.stdout(Stdio::piped()).stderr(Stdio::null()).spawn().unwrap();
    let lines = std::sync::Mutex::new(Vec::new());
    std::thread::scope(|scope| {
        let output = BufReader::new(follower.stdout.take().unwrap());
        scope.spawn(|| output.lines().for_each(|line| lines.lock().unwrap().push(line.unwrap())));
        let follower = KillOnDrop(follower);
        let count = || lines.lock().unwrap().len();
        wait_until("it has begun", || count() == 1);
        server.sql("create table fresh (n int)");
        for round in 1..=3 {
            server.sql("truncate fresh;\ninsert into fresh select generate_series(1, 20000);");
            wait_until("the rows are listed", || count() == 1 + round * 20000);
        }
        drop(follower);
    });
    assert!(lines.into_inner().unwrap()[1..].iter().all(|line| line.contains("Heap INSERT")));
    server.kill();
}

struct KillOnDrop(std::process::Child);

impl Drop for KillOnDrop {
    fn drop(&mut self) {
        let _ = self.0.kill().and_then(|()| self.0.wait());
    }
}
