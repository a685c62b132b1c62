//! What keeps a server down besides its WAL. Each case shows the server's own message, follows the
//! gate's steps to the letter, and ends with the rows.

use std::path::Path;
use std::time::Duration;

use super::server::{Server, versions, wait_until};
use super::steps::steps_in;
use crate::sample::{Segments, errors, lsn_of, position};
use crate::support::assert_fits_schema;

const OPEN: &str = "ready to accept connections";
const PATIENCE: Duration = Duration::from_secs(60);

/// A crashed server with 100 rows, 50 more that were rolled back, a slot and a prepared transaction.
fn crashed(programs: &Path) -> Server {
    let mut server = Server::new(programs, "max_prepared_transactions = 2\nwal_level = logical");
    server.sql(
        "create table t as select generate_series(1, 90) n;
         begin; insert into t select generate_series(1, 50); rollback;
         select pg_create_logical_replication_slot('s', 'pgoutput');
         begin; insert into t values (0); prepare transaction 'p';
         checkpoint; insert into t select generate_series(1, 10)",
    );
    server.kill();
    server
}

/// What the server says when it fails to start, or to let the first client in.
fn complaint(server: &Server) -> String {
    let mut copy = server.copy("data");
    let client = copy.try_start().then(|| copy.run("psql", "-Xl").stderr);
    copy.log() + &client.unwrap_or_default()
}

fn follow_gate(server: &Server, code: &str) {
    let forecast = server.walmend("recover --dry-run data --format json").exits(4);
    assert_fits_schema("recover-forecast", &forecast);
    assert_eq!(errors(&forecast), [code], "{}", forecast.stdout);
    let report = server.walmend("recover --dry-run data");
    if report.stdout.contains("`walmend repair data`") {
        server.walmend("repair data").exits(0);
    } else {
        server.paste(&steps_in(&report));
    }
}

/// The harm as a shell command in the data directory, the server's words, and walmend's finding.
const CASES: [(&str, &str, &str); 20] = [
    ("chmod 755 .", "has invalid permissions", "wrong-permissions"),
    ("chmod 400 global/pg_control", "Permission denied", "wrong-permissions"),
    (": > PG_VERSION", "is not a valid data directory", "damaged-version-file"),
    ("rm base/*/PG_VERSION", "is not a valid data directory", "damaged-version-file"),
    (": > postmaster.pid", "lock file \"postmaster.pid\" is empty", "stale-lock-file"),
    ("echo x > postmaster.pid", "bogus data in lock file", "stale-lock-file"),
    ("rmdir pg_notify", "could not open directory \"pg_notify\"", "missing-folder"),
    ("rm -r pg_logical", "could not open directory \"pg_logical/snapshots\"", "missing-folder"),
    ("echo > pg_logical/replorigin_checkpoint", "replorigin_checkpoint", "damaged-state-file"),
    (
        "echo 12345678901234567890 > pg_replslot/s/state",
        "has wrong magic number",
        "damaged-state-file",
    ),
    ("echo >> pg_twophase/*", "pg_twophase/", "damaged-state-file"),
    ("echo wal_level=replica >> postgresql.conf", "exists, but ", "bad-setting"),
    (
        "echo max_prepared_transactions=0 >> postgresql.conf",
        "maximum number of prepared transactions reached",
        "bad-setting",
    ),
    ("echo wal_level=minimal >> postgresql.conf", "WAL streaming", "bad-setting"),
    ("touch recovery.signal", "when standby mode is not enabled", "bad-setting"),
    (": > pg_xact/0000", "could not access status of transaction", "damaged-status-file"),
    ("rm -r pg_multixact", "pg_multixact/offsets", "damaged-status-file"),
    (": > global/pg_filenode.map", "pg_filenode.map", "damaged-map"),
    (
        "find base -name pg_filenode.map ! -path 'base/1/*' -delete",
        "pg_filenode.map",
        "damaged-map",
    ),
    (
        "touch standby.signal; echo max_connections=50 >> postgresql.conf",
        "max_connections = 50 is a lower setting",
        "bad-setting",
    ),
];

#[test]
#[ignore = "needs PostgreSQL"]
fn each_refusal_has_steps_that_start_the_server() {
    for programs in versions() {
        let original = crashed(&programs);
        original.walmend("recover --dry-run data").exits(0).says("1 transaction prepared");
        for (harm, words, code) in CASES {
            let mut server = original.copy("data");
            server.shell(&format!("cd data; bash -c \"{harm}\"")).exits(0);
            let said = complaint(&server);
            assert!(said.contains(words), "{harm}: {said}");
            follow_gate(&server, code);
            // A prepared transaction whose file is set aside is a loss that the gate goes on reporting.
            let status = if harm.contains("pg_twophase") { 5 } else { 0 };
            server.walmend("recover --dry-run data").exits(status);
            server.start();
            wait_until(harm, || server.sql("select count(*) from t") == "100");
        }
    }
}

#[test]
#[ignore = "needs PostgreSQL"]
fn a_volume_that_is_not_mounted_is_named() {
    for programs in versions() {
        let mut server = Server::new(&programs, "");
        server.shell("mkdir space").exits(0);
        let space = server.folder.path("space");
        server.sql(&format!("create tablespace s location '{}'; create table t tablespace s as select 7; checkpoint", space.display()));
        server.kill();
        server.shell("mv data/pg_wal wal && ln -s ../wal data/pg_wal").exits(0);
        for (away, back) in
            [("mv wal away", "mv away wal"), ("mv space away && mkdir space", "mv -T away space")]
        {
            server.shell(away).exits(0);
            let report = server.walmend("recover --dry-run data --format json").exits(4);
            assert_eq!(
                (errors(&report), report.json()["reset"].is_null()),
                (vec!["unmounted-volume".to_owned()], true)
            );
            server.shell(back).exits(0);
        }
        server.shell("rm data/pg_tblspc/*").exits(0);
        let steps = steps_in(&server.walmend("recover --dry-run data").exits(4));
        server
            .shell(&steps[0].commands[0].replace("THAT_FOLDER", space.to_str().unwrap()))
            .exits(0);
        server.walmend("recover --dry-run data --deep").exits(0);
        server.start();
        assert_eq!(server.sql("table t"), "7");
    }
}

#[test]
#[ignore = "needs PostgreSQL"]
fn a_diverged_server_rejoins_by_the_printed_steps() {
    for programs in versions() {
        for (settings, is_killed, cure) in [
            ("wal_log_hints = on\nwal_keep_size = 32MB", false, "pg_rewind --target"),
            ("wal_log_hints = on", true, "pg_rewind --target"),
            ("wal_log_hints = on", false, "no longer has a checkpoint before the fork"),
            ("wal_keep_size = 32MB", false, "neither wal_log_hints nor data checksums"),
        ] {
            let mut old = Server::new(&programs, settings);
            old.sql("create table t as select 1 n");
            let mut new = old.base_backup("-R");
            new.configure("wal_keep_size = 32MB");
            new.start();
            new.sql("select pg_promote(); insert into t values (2)");
            old.sql("insert into t values (-1); select pg_switch_wal(); insert into t values (-2)");
            if is_killed {
                old.kill()
            } else {
                old.stop()
            }
            if cure.starts_with("neither") {
                // From 18 on they are the default; before that this has nothing to do.
                old.run("pg_checksums", "--disable -N data");
            }
            let primary = new.folder.path("");
            old.configure(&format!(
                "primary_conninfo = 'host={} user=walmend password=secret'",
                primary.display()
            ));
            old.shell(&format!(
                "mv data/pg_wal wal; ln -s \"$PWD/wal\" data/pg_wal; touch data/standby.signal; cp {}/data/pg_wal/*.history data/pg_wal",
                primary.display()
            ))
            .exits(0);
            assert!(
                is_killed || complaint(&old).contains("is not a child of this server's history")
            );
            let report = old.walmend("recover --dry-run data").exits(4).says(cure);
            assert!(cure.contains("checkpoint") || report.stdout.contains("at least 2 commits"));
            assert!(!report.stdout.contains("secret"));
            follow_gate(&old, "diverged-timeline");
            old.walmend("recover --dry-run data").exits(0);
            old.shell("test -L data/pg_wal && test ! -L data.diverged/pg_wal").exits(0);
            old.start();
            new.sql("insert into t values (3)");
            wait_until("it streams", || {
                old.sql("select string_agg(n::text, ' ' order by n) from t") == "1 2 3"
            });
        }
    }
}

#[test]
#[ignore = "needs PostgreSQL"]
fn a_lost_label_is_written_again() {
    for programs in versions() {
        let origin = Server::new(&programs, "wal_keep_size = 32MB");
        origin.sql("create table t as select generate_series(1, 100) n");
        for harm in ["rm data/backup_label", "echo > data/backup_label"] {
            let mut copy = origin.base_backup("");
            // A checkpoint during the backup, after the table has been copied.
            origin.sql("update t set n = n + 1; checkpoint");
            let from = origin.folder.path("data");
            copy.shell(&format!(
                "cp {0}/global/pg_control data/global && cp {0}/pg_xact/* data/pg_xact && cp {0}/pg_wal/0* data/pg_wal && {harm}",
                from.display()
            ))
            .exits(0);
            if harm.starts_with("rm") {
                copy.walmend("verify --deep data").exits(4).says("error[pages-behind-redo]");
            }
            follow_gate(&copy, "damaged-label");
            copy.walmend("recover --dry-run data --deep").exits(0);
            copy.start();
            assert_eq!(copy.sql("select sum(n) from t"), origin.sql("select sum(n) from t"));
        }
    }
}

#[test]
#[ignore = "needs PostgreSQL"]
fn a_backup_without_its_end_is_refused_after_a_failed_start_too() {
    for programs in versions() {
        let origin = Server::new(&programs, "wal_keep_size = 32MB");
        origin.sql("create table t as select generate_series(1, 100) n");
        let mut copy = origin.base_backup("");
        let records = copy.walmend("dump data --format json").json_lines();
        let end = lsn_of(records.iter().find(|it| it["op"] == "BACKUP_END").unwrap());
        Segments(copy.folder.path("data/pg_wal")).zero_from(end);
        copy.shell("rm -f data/pg_wal/archive_status/*").exits(0);
        for _ in 0..2 {
            copy.walmend("recover --dry-run data").exits(4).says("will not start");
            assert!(
                !copy.try_start() && copy.log().contains("WAL ends before end of online backup")
            );
        }
        copy.walmend(&format!("repair data --archive {}", origin.folder.path("data").display()))
            .exits(0);
        let starts_as_it_is = copy.copy("data").try_start();
        if !starts_as_it_is {
            follow_gate(&copy, "bad-setting");
        }
        copy.walmend("recover --dry-run data").exits(0);
        copy.start();
        assert_eq!(copy.sql("select count(*) from t"), "100");
    }
}

#[test]
#[ignore = "needs PostgreSQL"]
fn a_recovery_target_is_foretold() {
    for programs in versions() {
        let origin = Server::new(&programs, "wal_keep_size = 32MB");
        let too_early = origin.sql("create table t(n int); select now()");
        let base = origin.base_backup("-X none");
        let marks = origin.sql("insert into t values (1); begin; insert into t values (2); select txid_current(); commit; select pg_create_restore_point('here'); select now(); insert into t values (3); select pg_switch_wal()");
        let marks = Vec::from_iter(marks.lines());
        let cases = [
            ("recovery_target = immediate".to_owned(), Ok(0)),
            (format!("recovery_target_xid = '{}'", marks[0]), Ok(2)),
            (
                format!("recovery_target_xid = '{}'\nrecovery_target_inclusive = off", marks[0]),
                Ok(1),
            ),
            (format!("recovery_target_lsn = '{}'", marks[1]), Ok(2)),
            (format!("recovery_target_time = '{}'", marks[2]), Ok(2)),
            ("recovery_target_name = here".to_owned(), Ok(2)),
            (
                "recovery_target_name = nowhere".to_owned(),
                Err("recovery ended before configured recovery target was reached"),
            ),
            (
                "recovery_target_lsn = '0/1'".to_owned(),
                Err("requested recovery stop point is before consistent recovery point"),
            ),
            (
                "recovery_target_timeline = 5".to_owned(),
                Err("recovery target timeline 5 does not exist"),
            ),
            (
                format!("recovery_target_time = '{too_early}'\nrecovery_target_name = here"),
                Err("multiple recovery targets specified"),
            ),
        ];
        for (target, rows) in cases {
            let mut server = base.copy("data");
            let archive = origin.folder.path("data/pg_wal");
            server.configure(&format!(
                "restore_command = 'cp {}/%f %p'\nrecovery_target_action = promote\n{target}",
                archive.display()
            ));
            server.shell("touch data/recovery.signal").exits(0);
            let forecast = server
                .walmend("recover --dry-run data --format json")
                .exits(if rows.is_ok() { 0 } else { 4 })
                .json();
            assert_eq!(
                server.start_until(OPEN, PATIENCE),
                forecast["will_start"] == true,
                "{target}"
            );
            match rows {
                Ok(rows) => {
                    assert_eq!(server.sql("select count(*) from t"), rows.to_string(), "{target}");
                    assert_eq!(
                        (forecast["kept"].as_array().unwrap().len(), &forecast["then"]),
                        (rows, &"stops-at-target".into()),
                        "{target}"
                    );
                }
                Err(words) => assert!(server.log().contains(words), "{}", server.log()),
            }
        }
    }
}

#[test]
#[ignore = "needs PostgreSQL"]
fn a_missing_table_is_seen_by_replay_or_by_a_deep_look() {
    for programs in versions() {
        let mut server = Server::new(&programs, "");
        server.sql("create table busy as select generate_series(1, 1000) n; create table idle as select 1; vacuum freeze; checkpoint; delete from busy where n = 999");
        let files =
            server.sql("select pg_relation_filepath('busy'); select pg_relation_filepath('idle')");
        let (busy, idle) = files.split_once('\n').unwrap();
        server.kill();
        server.shell(&format!("rm data/{idle}")).exits(0);
        server.walmend("recover --dry-run data").exits(0).says("--deep");
        server
            .walmend("recover --dry-run data --deep")
            .exits(4)
            .says("the file of idle is missing");
        server.shell(&format!("truncate -s 8192 data/{busy}")).exits(0);
        server.walmend("recover --dry-run data").exits(4).says("error[missing-data]").says(busy);
        server.start();
        assert!(server.sql("select count(*) from busy").parse::<u32>().unwrap() < 999);
    }
}

#[test]
#[ignore = "needs PostgreSQL"]
fn a_spare_segment_of_the_old_timeline_is_no_damage() {
    for programs in versions() {
        let mut origin = Server::new(&programs, "wal_keep_size = 32MB");
        origin.sql("create table t(n int)");
        let mut server = origin.base_backup("-X none");
        origin.sql("insert into t values (1); select pg_create_restore_point('here'); select pg_switch_wal(); insert into t select generate_series(1, 2000)");
        origin.stop();
        server
            .shell(&format!(
                "cp {}/0* data/pg_wal; touch data/recovery.signal",
                origin.folder.path("data/pg_wal").display()
            ))
            .exits(0);
        server.configure("restore_command = 'false'\nrecovery_target_name = here\nrecovery_target_action = promote");
        assert!(server.start_until(OPEN, PATIENCE));
        let last = server.sql(
            "checkpoint; insert into t values (2); select pg_walfile_name(pg_current_wal_lsn())",
        );
        server.kill();
        // The server recycles them in the order of the folder, so one keeps its number only by chance.
        let next = u64::from_str_radix(&last[8..], 16).unwrap() + 1;
        server
            .shell(&format!(
                "cp {}/00000001{next:016X} data/pg_wal/00000002{next:016X}",
                origin.folder.path("data/pg_wal").display()
            ))
            .exits(0);
        assert_eq!(
            server
                .walmend("recover --dry-run data --format json")
                .exits(0)
                .codes()
                .iter()
                .filter(|it| *it != "other-timelines")
                .collect::<Vec<_>>(),
            ["needs-redo"]
        );
        server.start();
        assert_eq!(server.sql("select count(*) from t"), "2");
    }
}

/// A running server that archives to `archive` in its folder, and a backup from before its 100 rows.
fn archiving(programs: &Path) -> (Server, Server) {
    let settings =
        "archive_mode = on\narchive_command = 'mkdir -p ../archive; cp %p ../archive/%f'";
    let origin = Server::new(programs, settings);
    origin.sql("create table t (n int)");
    let backup = origin.base_backup("");
    let last = origin.sql(
        "insert into t select generate_series(1, 100); select pg_walfile_name(pg_switch_wal())",
    );
    let mark = origin.folder.path(format!("data/pg_wal/archive_status/{last}.done"));
    wait_until("it is archived", || mark.exists());
    (origin, backup)
}

#[test]
#[ignore = "needs PostgreSQL"]
fn a_backup_without_a_signal_is_told_of_what_the_archive_has() {
    for programs in versions() {
        let (origin, mut backup) = archiving(&programs);
        let line =
            format!("recover --dry-run data --archive {}", origin.folder.path("archive").display());
        backup.walmend("recover --dry-run data").exits(0).says("warning[no-signal-file]");
        let steps = steps_in(&backup.walmend(&line).exits(5).says("at least 1 later commit"));
        backup.shell("rm data/pg_wal/0*").exits(0);
        assert_eq!(steps_in(&backup.walmend(&line).exits(4))[0].commands, steps[0].commands);
        backup.paste(&steps);
        backup.walmend("recover --dry-run data").exits(0).says("It keeps 1 commit.");
        assert!(backup.start_until(OPEN, PATIENCE));
        assert_eq!(backup.sql("select count(*) from t"), "100");
    }
}

#[test]
#[ignore = "needs PostgreSQL"]
fn a_broken_server_is_restored_through_its_archive_and_its_own_wal() {
    for programs in versions() {
        for harm in [": > global/pg_control", "rm base/*/1259"] {
            let (mut origin, backup) = archiving(&programs);
            origin.sql("checkpoint; insert into t values (0)");
            origin.kill();
            origin.shell(&format!("cd data; {harm}")).exits(0);
            // A trial restore has left its timeline, which forks just after the backup.
            let end =
                backup.walmend("recover --dry-run data --format json").json()["stops_at"].as_u64();
            let history = format!("1\t{}\ttrial\n", position(end.unwrap()));
            origin.folder.write("archive/00000002.history", history);
            origin.walmend("recover --dry-run data").exits(4).says("prints the restore");
            let forecast =
                origin.walmend("recover --dry-run data --archive archive --format json").exits(4);
            assert_fits_schema("recover-forecast", &forecast);
            let commands = forecast.json()["restore"]["commands"].as_array().unwrap().clone();
            let of_archive =
                origin.walmend("recover --dry-run archive --archive data --format json");
            assert_eq!(of_archive.json()["restore"]["commands"].as_array(), Some(&commands));
            // All but the start, which the test makes on a socket of its own.
            let commands = Vec::from_iter(commands.iter().map(|it| it.as_str().unwrap()));
            let (backup, script) =
                (backup.folder.path("data"), commands[..commands.len() - 1].join(" && "));
            origin.shell(&format!("BACKUP={}; {script}", backup.display())).exits(0);
            let mut restored = origin.copy("restored");
            assert!(restored.start_until(OPEN, PATIENCE), "{}", restored.log());
            assert_eq!(restored.sql("select count(*) from t"), "101");
        }
    }
}

#[test]
#[ignore = "needs PostgreSQL"]
fn a_lost_catalog_is_seen_whatever_else_replay_writes() {
    let first_row =
        "update pg_class set relpages = 1 where ctid = (select min(ctid) from pg_class)";
    for programs in versions() {
        for (work, harm) in [
            (first_row, "for f in base/*/1259; do s=$(wc -c <$f); : >$f; truncate -s $s $f; done"),
            ("vacuum full pg_authid", "rm global/1262"),
        ] {
            let mut server = Server::new(&programs, "");
            server.sql(&format!("checkpoint; {work}"));
            let own = server.sql("select oid from pg_database where datname = 'postgres'");
            server.kill();
            server.walmend("recover --dry-run data").exits(0);
            server.shell(&format!("cd data; {}", harm.replace('*', &own))).exits(0);
            server.walmend("recover --dry-run data").exits(4).says("error[missing-data]");
            assert!(complaint(&server).contains("could not open"), "{harm}");
        }
    }
}

#[test]
#[ignore = "needs PostgreSQL"]
fn a_restore_is_kept_from_reading_ahead_into_damage() {
    for programs in versions() {
        let (origin, mut backup) = archiving(&programs);
        let switch = "select pg_walfile_name(pg_switch_wal())";
        let names = origin.sql(&format!(
            "select pg_create_restore_point('here'); {switch}; delete from t; {switch}"
        ));
        let last = names.lines().last().unwrap();
        let mark = origin.folder.path(format!("data/pg_wal/archive_status/{last}.done"));
        wait_until("it is archived", || mark.exists());
        origin.shell(&format!("truncate -s 100 archive/{last}")).exits(0);
        backup.configure(&format!(
            "restore_command = 'cp {}/%f %p'\nrecovery_target_name = here\nrecovery_target_action = promote",
            origin.folder.path("archive").display()
        ));
        backup.shell("touch data/recovery.signal").exits(0);
        if !backup.copy("data").start_until(OPEN, PATIENCE) {
            backup.paste(&steps_in(&backup.walmend("recover --dry-run data").exits(5)));
        }
        backup.walmend("recover --dry-run data").exits(0);
        assert!(backup.start_until(OPEN, PATIENCE));
        assert_eq!(backup.sql("select count(*) from t"), "100");
    }
}
