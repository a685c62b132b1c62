//! An accident is still found once the server has recycled its segments.

use std::path::Path;
use std::process::Stdio;

use super::server::{Server, versions, wait_until};
use crate::sample::{SEGMENT, entries};

const ROWS: u64 = 20_000;
const DIGEST: &str = "select md5(string_agg(t::text, ',' order by id)) from t";

/// A server that keeps its old segments for reuse, with a table of several segments' size.
fn with_table(programs: &Path) -> Server {
    let server = Server::new(programs, "min_wal_size = 80MB");
    server.sql(&format!(
        "create table t as select id, repeat('x', 100) note from generate_series(1, {ROWS}) id;
         create table later (id int); checkpoint"
    ));
    server
}

/// Gives the accident's xid, and the name of the segment in which it began.
fn delete_all(server: &Server) -> (String, String) {
    let segment = server.sql("select pg_walfile_name(pg_current_wal_insert_lsn())");
    (server.sql("begin; delete from t; select pg_current_xact_id(); commit"), segment)
}

fn assert_is_found(server: &Server, log: &str, (xid, segment): &(String, String)) {
    assert!(!server.folder.path("data/pg_wal").join(segment).exists(), "it is not recycled yet");
    let line = server.walmend(&format!("changes {log} --txn {xid} --format json")).exits(0).json();
    assert_eq!((&line["table"], &line["fate"]), (&"public.t".into(), &"committed".into()));
    assert_eq!((&line["deleted"], &line["complete"]), (&ROWS.into(), &true.into()));
}

#[test]
#[ignore = "needs PostgreSQL"]
fn after_checkpoints_and_a_clean_stop() {
    for programs in versions() {
        let mut server = with_table(&programs);
        let before = server.sql(DIGEST);
        let accident = delete_all(&server);
        server.sql("checkpoint; insert into later values (1); checkpoint");
        assert_is_found(&server, "data", &accident);
        server.stop();
        assert_is_found(&server, "data", &accident);
        server.walmend("verify data").exits(0);

        let script =
            server.walmend(&format!("changes data --txn {} --sql undo", accident.0)).exits(0);
        server.start();
        server.sql(&script.stdout);
        assert_eq!(server.sql(DIGEST), before);
    }
}

#[test]
#[ignore = "needs PostgreSQL"]
fn while_the_server_writes_over_them() {
    for programs in versions() {
        let server = with_table(&programs);
        // Each round commits one row, and fills a third of a segment.
        let mut xids = Vec::new();
        for round in 0..24 {
            xids.push(server.sql(&format!(
                "begin; insert into later values (1); select pg_current_xact_id();
                 select from pg_logical_emit_message(true, '', repeat('x', {})); commit; {}",
                SEGMENT / 3,
                if round % 7 == 6 { "checkpoint" } else { "" }
            )));
            let ran =
                server.walmend("changes data --table later --op insert --format json").exits(0);
            let lines = ran.json_lines();
            let found = lines.iter().filter(|it| it["inserted"] == 1);
            let (committed, other): (Vec<_>, Vec<_>) =
                found.partition(|it| it["fate"] == "committed");
            assert!(other.iter().all(|it| it["fate"] == "unknown"), "{other:?}");
            let found =
                Vec::from_iter(committed.iter().map(|it| it["txn"].as_str().unwrap().to_owned()));
            assert!(found.iter().all(|xid| xids.contains(xid)) && found.last() == xids.last());
            assert!(xids.ends_with(&found) || ran.stderr.contains("history-gap"), "{found:?}");
        }
    }
}

#[test]
#[ignore = "needs PostgreSQL"]
fn the_first_advice_keeps_the_wal_of_a_busy_server() {
    for programs in versions() {
        let server = with_table(&programs);
        server.run("pgbench", "-i postgres").exits(0);
        let before = server.sql(DIGEST);
        let (xid, _) = delete_all(&server);
        let mut pgbench = server.command("pgbench");
        let pgbench = pgbench.args(["-n", "-T", "600", "-R", "300"]).stdout(Stdio::null());
        let mut pgbench = pgbench.stderr(Stdio::null()).spawn().unwrap();

        let advice = server.walmend("changes data --top 1 --op delete --table t --format json");
        let lines = Vec::from_iter(advice.stderr.lines().map(str::trim));
        assert!(lines[0].contains("Copy pg_wal now. Do not stop the server cleanly"), "{lines:?}");
        assert_eq!(advice.stderr.matches("in-use").count(), 1);
        server.shell(lines[2]).exits(0);
        server.sql(
            "alter system set wal_recycle = off; select pg_reload_conf(); select pg_sleep(0.5)",
        );
        server.sql("select pg_switch_wal(); checkpoint; select pg_switch_wal(); checkpoint");
        server.walmend(&format!("changes data --txn {xid}")).exits(2).says("Copy pg_wal now");

        let ran = server.walmend(lines[4].strip_prefix("walmend ").unwrap()).exits(0);
        assert!(!ran.stderr.contains("Copy pg_wal"), "{}", ran.stderr);
        let found = ran.json();
        assert_eq!((&found["txn"], &found["deleted"]), (&xid.as_str().into(), &ROWS.into()));
        let copy = lines[4].split(" --top").next().unwrap().strip_prefix("walmend ").unwrap();
        server.sql(&server.walmend(&format!("{copy} --txn {xid} --sql undo")).exits(0).stdout);
        assert_eq!(server.sql(DIGEST), before);
        pgbench.kill().and_then(|()| pgbench.wait()).unwrap();
    }
}

#[test]
#[ignore = "needs PostgreSQL"]
fn after_a_promotion() {
    for programs in versions() {
        let primary = with_table(&programs);
        let mut standby = primary.base_backup("-R");
        standby.start();
        let accident = delete_all(&primary);
        wait_until("the standby has it", || standby.sql("select count(*) from t") == "0");
        standby.sql("select pg_promote()");
        primary.sql("insert into later values (1), (2)");
        standby.sql("insert into later values (1); select pg_switch_wal(); checkpoint");
        standby.sql("insert into later values (1); checkpoint");
        assert_is_found(&standby, "data", &accident);

        // The old primary has recycled what it wrote beyond the fork, which is another history.
        primary.sql("select pg_switch_wal(); checkpoint; checkpoint");
        let wal = standby.folder.path("data/pg_wal");
        for (index, file) in entries(&primary.folder.path("data/pg_wal")).iter().skip(1).enumerate()
        {
            if file.is_file() {
                std::fs::copy(file, wal.join(format!("0000000200000001{index:08X}"))).unwrap();
            }
        }
        let ran = standby.walmend("changes data --table later --op insert --format json").exits(0);
        let lines = ran.json_lines().into_iter().filter(|it| it["inserted"] != 0);
        let rows = Vec::from_iter(lines.map(|it| it["inserted"].clone()));
        assert_eq!(rows, [1, 1]);
    }
}
