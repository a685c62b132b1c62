//! The last resort, followed to the letter.

use std::fs;
use std::path::Path;

use super::server::{Server, versions, wait_until};
use super::steps::{Step, steps_in};
use crate::sample::{PAGE, Segments, entries, lsn_of};
use crate::support::{Ran, assert_fits_schema};

const KEPT: &str = "select count(*) from t where n <= 1000";
const NEXT_XID: &str = "select txid_snapshot_xmax(txid_current_snapshot())";
/// An update of a row that is locked makes a multixact.
const MAKE_MULTI: &str = "begin; select from m where n = :n for key share; savepoint s; update m set v = v + 1 where n = :n; commit;";
/// It pushes the changed pages out of a cache of 1 MB.
const EVICT: &str = "update ballast set n = n + 1;";

/// A server with 1,000 rows in `t`, and some multixacts in `m`, all before a checkpoint.
fn server(programs: &Path, settings: &str) -> Server {
    let mut server = Server::new(programs, "shared_buffers = 1MB\ntrack_commit_timestamp = on");
    server.stop();
    let socket = server.folder.path("").display().to_string();
    server.configure(&format!("unix_socket_directories = '{socket}'\n{settings}"));
    server.start();
    server.sql(
        "create table t (n int primary key); insert into t select generate_series(1, 1000);
        create table m (n int primary key, v int); insert into m select generate_series(1, 100), 0;
        create table ballast with (fillfactor = 10) as select generate_series(1, 9000) n;
        create table untouched as select 1 n; create unlogged table scratch as select 1 n;",
    );
    multixacts(&server, 1..=20);
    server.sql("checkpoint");
    server
}

fn multixacts(server: &Server, rows: std::ops::RangeInclusive<u32>) {
    server.sql(&String::from_iter(rows.map(|n| format!("\\set n {n}\n{MAKE_MULTI}\n"))));
}

/// Changes that reach the data files, with xids from a page of `pg_xact` that does not. Gives the
/// next xid.
fn work_after_the_checkpoint(server: &Server) -> u64 {
    server.sql(
        "do $$ begin for i in 1..33000 loop perform txid_current(); rollback; end loop; end $$",
    );
    server.sql(&String::from_iter((1001..=1200).map(|n| format!("insert into t values ({n});"))));
    multixacts(server, 21..=40);
    server.sql(&format!("{EVICT}\n{NEXT_XID}")).parse().unwrap()
}

/// The servers that `pg_ctl` starts are not ours to wait for.
struct Started<'a>(&'a Server);

impl Drop for Started<'_> {
    fn drop(&mut self) {
        for data in ["data", "data.new"] {
            self.0.shell(&format!("pg_ctl stop -m immediate -D {data}"));
        }
    }
}

fn advice(server: &Server, flags: &str) -> Ran {
    let line = format!("recover data --dry-run {flags}");
    assert_fits_schema("recover-forecast", &server.walmend(&format!("{line} --format json")));
    server.walmend(&line).exits(4)
}

/// Pastes the steps up to the one that begins with `words`, and gives the rest.
fn paste_until<'a>(server: &Server, steps: &'a [Step], words: &str) -> &'a [Step] {
    let (first, rest) =
        steps.split_at(steps.iter().position(|it| it.text.starts_with(words)).unwrap());
    let printed = server.paste(first);
    assert!(!printed.contains("ERROR"), "{printed}");
    rest
}

/// New xids must be beyond `old_next_xid`, and bring no row back. Everything must still be readable.
fn assert_works(server: &Server, old_next_xid: u64) {
    assert!(server.sql("select txid_current()").parse::<u64>().unwrap() >= old_next_xid);
    let rows = "select count(*) from t; select count(*), sum(v) from m;";
    let before = server.sql(rows);
    server
        .sql("do $$ begin for i in 1..34000 loop perform txid_current(); commit; end loop; end $$");
    assert_eq!(server.sql(rows), before);
    assert_eq!(server.sql(KEPT), "1000");
    assert_eq!(server.sql("select count(*), sum(v) from m where n <= 20"), "20|20");
    multixacts(server, 1..=100);
    assert_eq!(server.sql("select count(*), sum(v) from m where n <= 20"), "20|40");
    server.sql(
        "select count(pg_xact_commit_timestamp(xmin)) from t; vacuum freeze t, m; checkpoint;",
    );
}

/// Follows a plan that loses commits as far as its dump, and gives how many rows `t` then has.
fn follow_to_the_dump(server: &Server, ran: &Ran, old_next_xid: u64) -> String {
    let steps = steps_in(ran);
    let rest = paste_until(server, &steps, "Dump everything");
    assert_works(server, old_next_xid);
    let rows = server.sql("select count(*) from t");
    assert_eq!(server.sql("set enable_seqscan = off; select count(*) from t where n > 0"), rows);
    server.paste(&rest[..1]);
    rows
}

/// Follows the rest of it, to a new cluster.
fn reload(server: &Server, ran: &Ran, rows: &str) {
    let mut steps = steps_in(ran);
    steps.drain(..steps.iter().position(|it| it.text.starts_with("Load the dump")).unwrap());
    let backup = steps.split_off(1);
    let printed = server.paste(&steps);
    let is_harmless =
        |line: &str| line.contains("current user") || line.contains("role \"walmend\"");
    assert!(printed.lines().filter(|it| it.contains("ERROR")).all(is_harmless), "{printed}");
    server.shell("mv data data.old && mv data.new data").exits(0);
    server.walmend("recover --dry-run data").exits(0);
    server.shell("pg_ctl start -D data -l new.log").exits(0);
    server.paste(&backup);
    assert_eq!(
        server.sql("select count(*) from t; select count(*) from m"),
        format!("{rows}\n100")
    );
}

fn segments(server: &Server) -> Segments {
    Segments(server.folder.path("data/pg_wal"))
}

fn last_checkpoint(server: &Server) -> u64 {
    lsn_of(server.walmend("dump data --type checkpoint --format json").json_lines().last().unwrap())
}

#[test]
#[ignore = "needs a server"]
fn a_clean_stop_with_pg_wal_gone_loses_nothing() {
    for programs in versions() {
        let mut server = server(&programs, "");
        // On a later timeline, a backup needs the history file.
        server.stop();
        server.shell("touch data/standby.signal").exits(0);
        server.start();
        server.sql("select pg_promote(); select pg_create_physical_replication_slot('far', true)");
        let next_xid = work_after_the_checkpoint(&server);
        server.stop();
        fs::remove_dir_all(server.folder.path("data/pg_wal")).unwrap();
        let ran = advice(&server, "").says("without -f loses no commit");
        let _started = Started(&server);
        server.paste(&steps_in(&ran));
        assert_eq!(server.sql("select count(*) from t; table pg_replication_slots"), "1200");
        assert_works(&server, next_xid);
    }
}

#[test]
#[ignore = "needs a server"]
fn a_clean_stop_with_pg_control_gone_loses_nothing_and_keeps_its_checksums() {
    for programs in versions() {
        let mut server = server(&programs, "");
        server.stop();
        server.shell("pg_checksums --enable --no-sync -D data");
        server.start();
        let next_xid = work_after_the_checkpoint(&server);
        server.stop();
        fs::remove_file(server.folder.path("data/global/pg_control")).unwrap();
        let ran = advice(&server, "").says("-f loses no commit");
        let _started = Started(&server);
        server.paste(&steps_in(&ran));
        let facts = "select count(*) from t; select sum(v) from m; show data_checksums; show wal_segment_size;";
        assert_eq!(server.sql(facts), "1200\n40\non\n1MB");
        assert_works(&server, next_xid);
    }
}

#[test]
#[ignore = "needs a server"]
fn a_crash_without_its_checkpoint_or_pg_control_keeps_what_was_checkpointed() {
    for programs in versions() {
        let mut crashed = server(&programs, "");
        let next_xid = work_after_the_checkpoint(&crashed);
        crashed.kill();
        for (has_checkpoint, has_control) in [(false, true), (true, false), (false, false)] {
            let server = crashed.copy("data");
            let socket = server.folder.path("").display().to_string();
            server.configure(&format!("unix_socket_directories = '{socket}'"));
            if !has_checkpoint {
                let last = segments(&server).file(last_checkpoint(&server));
                let gone = entries(&segments(&server).0).into_iter().filter(|it| *it <= last);
                gone.for_each(|it| fs::remove_file(it).unwrap());
            }
            if !has_control {
                server.folder.write("data/global/pg_control", [0; 8192]);
            }
            let mut ran = advice(&server, "--all-steps");
            if has_checkpoint || has_control {
                ran = ran.says("table public.t").says("index public.t_pkey").says("public.scratch");
                let (_, distrusted) = ran.stdout.split_once("Distrust these").unwrap();
                assert!(!distrusted.contains("untouched"), "{distrusted}");
            }
            let _started = Started(&server);
            let rows = follow_to_the_dump(&server, &ran, next_xid);
            if !has_checkpoint && has_control {
                reload(&server, &ran, &rows);
            }
        }
    }
}

#[test]
#[ignore = "needs a server"]
fn with_pages_ahead_of_the_wal_a_start_keeps_the_commits_before_the_break() {
    for programs in versions() {
        let mut server = server(&programs, "");
        multixacts(&server, 41..=50);
        let lost_from = server.sql(
            "insert into t select generate_series(2001, 2500);
            select pg_switch_wal() \\g /dev/null
            select pg_walfile_name(pg_current_wal_insert_lsn())",
        );
        server.sql("update untouched set n = 2");
        let next_xid = work_after_the_checkpoint(&server);
        server.kill();
        let first_gone = segments(&server).0.join(lost_from);
        let gone = entries(&segments(&server).0).into_iter().filter(|it| *it >= first_gone);
        gone.filter(|it| it.is_file()).for_each(|it| fs::remove_file(it).unwrap());
        let ran = advice(&server, "--deep").says("A start followed by a reset is the lesser evil");
        let _started = Started(&server);
        assert_eq!(follow_to_the_dump(&server, &ran.says("public.untouched"), next_xid), "1500");
    }
}

#[test]
#[ignore = "needs a server"]
fn the_commits_behind_a_hole_are_saved_first_and_come_back_before_the_dump() {
    for programs in versions() {
        let mut server = server(&programs, "");
        let hole = server.sql(
            "select pg_switch_wal() \\g /dev/null
            select pg_current_wal_insert_lsn() - '0/0';
            insert into t select generate_series(2001, 2500);
            select pg_switch_wal() \\g /dev/null",
        );
        // Only that list shows that the later transactions are whole.
        let has_listed =
            || server.walmend(&format!("dump data --from {hole}")).stdout.contains("RUNNING_XACTS");
        wait_until("the server lists its transactions", has_listed);
        server
            .sql(&String::from_iter((3001..=3050).map(|n| format!("insert into t values ({n});"))));
        server.kill();
        segments(&server).zero_page(hole.parse::<u64>().unwrap() + PAGE);

        let ran = advice(&server, "");
        let salvage =
            server.walmend("recover data --dry-run --format json").json()["salvage"].clone();
        let command = |step: usize| salvage[step]["commands"][0].as_str().unwrap();
        server.shell(command(0)).exits(0);
        server.walmend(command(1).strip_prefix("walmend ").unwrap()).exits(4).says("3050");
        let (writing, file) =
            command(2).strip_prefix("walmend ").unwrap().split_once(" > ").unwrap();
        // Nothing proves that the first commits behind the hole began behind it.
        server.folder.write(file, server.walmend(writing).exits(5).says("may lie in").stdout);

        let _started = Started(&server);
        paste_until(&server, &steps_in(&ran), "Dump everything");
        assert_eq!(server.sql(KEPT), "1000");
        assert_eq!(server.sql("select count(*) from t where n > 3000"), "50");
    }
}

#[test]
#[ignore = "needs a server"]
fn xids_that_wrap_around_get_the_next_epoch_and_prepared_transactions_are_told_apart() {
    for programs in versions() {
        let mut server =
            Server::new(&programs, "shared_buffers = 1MB\nmax_prepared_transactions = 2");
        server.stop();
        // Two leaps, each of less than 2^31 xids, with everything frozen in between.
        let freeze = "alter database template0 allow_connections true; vacuum freeze;\n\\c template0\nvacuum freeze;\n\\c template1\nvacuum freeze;";
        for next in [1_500_020_736_u32, 3_000_008_704, u32::MAX - 32767] {
            server
                .run(
                    "pg_resetwal",
                    &format!("-e 7 -x {next} -u {} data", next - 1_600_000_000.min(next - 3)),
                )
                .exits(0);
            server.start();
            server.sql(freeze);
            server.stop();
        }
        let socket = server.folder.path("").display().to_string();
        server.configure(&format!("unix_socket_directories = '{socket}'"));
        server.start();
        let prepare = |name| {
            format!(
                "begin; insert into t values (0); select txid_current() % (1::int8 << 32); prepare transaction '{name}';"
            )
        };
        server.sql(&format!("create table t as select 1 n; {} checkpoint;", prepare("kept")));
        server.sql("select pg_switch_wal(); do $$ begin for i in 1..33000 loop perform txid_current(); rollback; end loop; end $$");
        let lost = server.sql(&prepare("lost"));
        let next_xid: u64 = server.sql("select txid_current()").parse().unwrap();
        assert_eq!(next_xid >> 32, 8);
        server.kill();
        segments(&server).remove(last_checkpoint(&server));

        let ran = advice(&server, "").says(&format!("whatever their coordinator decides: {lost}."));
        let (steps, _started) = (steps_in(&ran), Started(&server));
        let rest = paste_until(&server, &steps, "End each transaction");
        assert!(server.paste(&rest[..1]).contains("kept"));
        server.sql("commit prepared 'kept'");
        paste_until(&server, &rest[1..], "Load the dump");
        let new_xid: u64 = server.sql("select txid_current()").parse().unwrap();
        assert!((next_xid..next_xid + (4 << 20)).contains(&new_xid), "{new_xid}");
        assert_eq!(server.sql("select count(*) from t"), "2");
    }
}

#[test]
#[ignore = "needs a server"]
fn a_hole_before_a_later_checkpoint_is_not_replayed() {
    for programs in versions() {
        let mut server = server(&programs, "wal_keep_size = 1GB");
        let old_control = server.folder.read("data/global/pg_control");
        let first = last_checkpoint(&server);
        let next_xid = work_after_the_checkpoint(&server);
        server.sql("checkpoint");
        server.kill();
        // The crash came just before the checkpoint was noted.
        server.folder.write("data/global/pg_control", old_control);
        segments(&server).zero_page(first + (1 << 20));
        let ran = advice(&server, "").says("A reset without a start is the lesser evil");
        let _started = Started(&server);
        assert_eq!(follow_to_the_dump(&server, &ran, next_xid), "1200");
    }
}

#[test]
#[ignore = "needs a server"]
fn the_steps_reach_no_other_server() {
    for programs in versions() {
        let (mut server, other) = (server(&programs, ""), Server::new(&programs, ""));
        other.sql("create table t as select 7");
        server.sql("insert into t values (1001)");
        server.kill();
        server.shell("rm data/pg_wal/0*").exits(0);
        let (mut steps, _started) = (steps_in(&advice(&server, "")), Started(&server));
        steps.pop();
        let elsewhere = format!("export PGHOST={} PGPORT=5432", other.folder.path("").display());
        let before = other.log();
        other.sql("alter system set log_connections = on; select pg_reload_conf()");
        for command in steps.iter().flat_map(|step| &step.commands) {
            server.shell(&format!("{elsewhere}; {command}")).exits(0);
        }
        assert!(!other.log()[before.len()..].contains("connection received"));
        server.shell("pg_ctl start -D data.new -l new.log").exits(0);
        assert_eq!((server.sql(KEPT), other.sql("table t")), ("1000".into(), "7".into()));
    }
}
