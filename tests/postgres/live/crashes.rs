//! Honest kills give no error, and the forecast says where the server will stop.

use std::process::Stdio;
use std::time::Duration;

use super::server::{Server, versions, wait_until};
use crate::sample::{errors, position};

/// Few buffers and little WAL, so that pages are written and segments recycled all the time.
const SETTINGS: &str = "shared_buffers = 1MB\nwal_buffers = 64kB\nmin_wal_size = 4MB\nmax_wal_size = 6MB\nwal_keep_size = 0
archive_mode = on\narchive_command = 'true'";

const LOAD: &str = "\\set n random(1, 2000)
\\set size random_exponential(1, 60000, 9)
begin;
update t set pad = md5(pad) where n = :n;
savepoint a;
insert into log values (:n);
select pg_logical_emit_message(true, 'p', repeat('x', :size));
commit;";

/// Kills `victim`, or else `primary`, while `primary` is under load.
fn kill_under_load(primary: &mut Server, victim: Option<&mut Server>, after: Duration) {
    primary.folder.write("load.sql", LOAD);
    let mut command = primary.command("pgbench");
    command
        .args("-n -c 4 -T 100 -f load.sql".split(' '))
        .stdout(Stdio::null())
        .stderr(Stdio::null());
    let mut load = command.spawn().unwrap();
    std::thread::sleep(after);
    victim.unwrap_or(primary).kill();
    let _ = load.kill();
    load.wait().unwrap();
}

/// Checks the verdict and the forecast against a start. Says whether there was a warning.
fn check_and_start(server: &mut Server) -> bool {
    let verdict = server.walmend("verify data --deep --format json").exits(3);
    assert!(errors(&verdict).is_empty());
    let forecast = server.walmend("recover data --dry-run --format json").json();
    server.start();
    if let Some((_, rest)) = server.log().split_once("redo done at ") {
        let (high, low) = rest.split_whitespace().next().unwrap().split_once('/').unwrap();
        let done_at = format!("{high}/{}", low.trim_start_matches('0'));
        assert_eq!(position(forecast["redo_to"].as_u64().unwrap()), done_at, "{}", server.log());
    }
    let has_warning = verdict.stdout.contains("\"warning\"");
    if has_warning {
        eprintln!("{}", verdict.stdout);
    }
    has_warning
}

/// `WALMEND_KILLS` sets how many.
#[test]
#[ignore = "needs a server"]
fn honest_kills_give_no_error() {
    let kills: u64 = std::env::var("WALMEND_KILLS").map_or(10, |count| count.parse().unwrap());
    for programs in versions() {
        let (mut server, mut random) =
            (Server::new(&programs, SETTINGS), fastrand::Rng::with_seed(1));
        server.sql("create table t as select n, 'x' pad from generate_series(1, 2000) n; create index on t (n); create table log (n int)");
        let mut warnings = 0;
        for round in 0..kills {
            let after = Duration::from_millis(random.u64(100..700));
            if round == kills / 2 {
                server = promoted_standby_of(server, after);
            } else if round % 8 == 3 {
                server.stop();
                assert!(
                    server
                        .walmend("verify data --deep --format json")
                        .exits(0)
                        .codes()
                        .iter()
                        .all(|it| it == "other-timelines")
                );
                server.start();
            }
            kill_under_load(&mut server, None, after);
            warnings += u32::from(check_and_start(&mut server));
        }
        eprintln!("{}: {kills} kills, {warnings} with a warning", programs.display());
    }
}

fn promoted_standby_of(mut primary: Server, after: Duration) -> Server {
    primary.stop();
    let mut standby = primary.copy("data");
    primary.configure("wal_keep_size = 1GB");
    primary.start();
    standby.configure(&format!(
        "primary_conninfo = 'host={} user=walmend'",
        primary.folder.path("").display()
    ));
    standby.run("touch", "data/standby.signal").exits(0);
    standby.start();
    kill_under_load(&mut primary, Some(&mut standby), after * 2);
    check_and_start(&mut standby);
    primary.kill();
    standby.sql("select pg_promote()");
    wait_until("it is promoted", || standby.sql("select pg_is_in_recovery()") == "f");
    standby.sql("insert into log values (0)");
    standby.kill();
    let copy = standby.copy("data");
    std::fs::remove_file(copy.folder.path("data/pg_wal/00000002.history")).unwrap();
    copy.walmend("verify data").says("[broken-history]").says("00000002.history");
    check_and_start(&mut standby);
    standby
}
