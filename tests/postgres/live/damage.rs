//! What is foretold of damage is what the server then does.

use std::fs;
use std::io::Write;
use std::path::Path;

use super::server::{Server, versions};
use crate::sample::{Commits, PAGE, SEGMENT, Segments, entries, errors, lsn_of};

const ROWS: &str = "select count(*) from t";

/// A server that was killed after 2,000 acknowledged commits since its checkpoint.
fn killed(programs: &Path) -> Server {
    let mut server = Server::new(programs, "wal_keep_size = 1GB");
    server.sql(
        "create table t (n int, pad text); alter table t alter pad set storage plain; checkpoint",
    );
    server.sql(&"insert into t values (1, repeat('x', 2000));\n".repeat(2000));
    server.kill();
    server
}

fn damaged(original: &Server, harm: fn(&Commits)) -> Server {
    let copy = original.copy("data");
    harm(&Commits::find(&copy.folder));
    copy
}

fn flip_in_the_middle(at: &Commits) {
    at.wal.flip(at.insert_near(1000).1 + 100, 3);
}

fn set_aside(at: &Commits, suffix: &str) {
    let file = at.wal.file(at.commits[1000]);
    fs::rename(&file, file.with_extension(suffix)).unwrap();
}

fn compress_in_place(at: &Commits) {
    let (file, mut packed) =
        (at.wal.file(at.commits[1000]), lz4_flex::frame::FrameEncoder::new(Vec::new()));
    packed.write_all(&fs::read(&file).unwrap()).unwrap();
    fs::write(file, packed.finish().unwrap()).unwrap();
}

fn flip_in_the_checkpoint(at: &Commits) {
    at.wal.flip(at.checkpoint + 4, 3);
}

#[test]
#[ignore = "needs a server"]
fn the_server_loses_what_was_foretold() {
    type Harm = fn(&Commits);
    let cases: [(Harm, &str); 8] = [
        (|at| at.wal.cut(at.commits[1000] / PAGE * PAGE + 5000), "damaged-segment"),
        (|at| set_aside(at, "partial"), "unprepared-segment"),
        (|at| set_aside(at, "gz"), "unprepared-segment"),
        (compress_in_place, "unprepared-segment"),
        (flip_in_the_middle, "flipped-bit"),
        (|at| at.wal.zero_page(at.commits[1000]), "damaged-records"),
        (|at| at.wal.remove(at.commits[1000]), "missing-segment"),
        (|at| at.wal.cut(at.commits[1000] / SEGMENT * SEGMENT), "damaged-segment"),
    ];
    for programs in versions() {
        let original = killed(&programs);
        for (harm, code) in cases {
            let mut server = damaged(&original, harm);
            assert!(
                errors(&server.walmend("verify data --format json").exits(4))
                    .contains(&code.into())
            );
            let forecast = server.walmend("recover data --dry-run --format json").exits(4).json();
            server.start();
            let kept = forecast["kept"].as_array().unwrap().iter().map(|xid| xid.as_str().unwrap());
            assert_eq!(
                server.sql("select xmin from t order by ctid"),
                Vec::from_iter(kept).join("\n"),
                "{code}"
            );
            let (left, lost) = (
                server.sql(ROWS).parse::<u64>().unwrap(),
                forecast["commits_lost"].as_u64().unwrap(),
            );
            assert!(
                left < 1010
                    && (code != "flipped-bit" || left + lost == 2000)
                    && left + lost <= 2000
            );
        }

        let mut server = damaged(&original, flip_in_the_checkpoint);
        let forecast = server.walmend("recover data --dry-run --format json").exits(4).json();
        assert!(forecast["will_start"] == false && forecast["commits_lost"] == 2000);
        assert!(!server.try_start());
        if programs.join("pg_resetwal").exists() {
            let mut reset = server.copy("data");
            reset.run("rm", "-f data/postmaster.pid").exits(0);
            reset.run("pg_resetwal", "-f data").exits(0);
            reset.start();
            assert_eq!(reset.sql(ROWS), "0");
        }
        server.walmend("repair data").exits(0);
        server.start();
        assert_eq!(server.sql(ROWS), "2000");
    }
}

#[test]
#[ignore = "needs a server"]
fn after_a_repair_the_server_has_every_commit_and_after_a_start_it_is_too_late() {
    for programs in versions() {
        let original = killed(&programs);
        let mut mended = damaged(&original, |at| {
            flip_in_the_middle(at);
            at.wal.flip(at.insert_near(500).1 + 1, 2);
            at.wal.flip(at.commits[1500] / PAGE * PAGE + 9, 0);
            let body = (at.checkpoint + 60..at.checkpoint + 100).filter(|lsn| lsn % PAGE >= 40);
            body.for_each(|lsn| at.wal.flip(lsn, 1));
        });
        mended.walmend("repair data").exits(0).says("mended 4 faults");
        mended.start();
        assert_eq!(mended.sql(ROWS), "2000");
        mended.walmend("repair data").exits(1).says("a server is running");
        mended
            .walmend("truncate data --compact --archive away")
            .exits(1)
            .says("a server is running");
        mended.walmend("verify data").exits(3).says("warning[in-use]");
        mended.walmend("revert data/pg_wal.rescue.1").exits(1).says("a server is running");
        // As after `initdb --waldir`, where nothing leads from the folder back to its server.
        mended.stop();
        mended.run("mv", "data/pg_wal elsewhere").exits(0);
        mended.run("ln", "-s ../elsewhere data/pg_wal").exits(0);
        mended.start();
        mended.walmend("repair elsewhere").exits(1).says("a server is running");

        let mut late = damaged(&original, flip_in_the_middle);
        late.start();
        late.sql("insert into t values (2, '')");
        late.kill();
        late.walmend("verify data").exits(3).says("warning[leftover-wal]");
        late.walmend("repair data").exits(1).says("already been started");
        late.start();
        late.stop();
        late.walmend("verify data").exits(0).says("warning[leftover-wal]");
        late.walmend("repair data").exits(1);
        // An undamaged copy of the segment would lack the new checkpoint, so none is asked for.
        let segment = Commits::find(&original.folder).insert_near(1000).1;
        let segment = Segments(late.folder.path("data/pg_wal")).file(segment);
        for line in [format!("verify {}", segment.display()), "dump data --type damage".into()] {
            let ran = late.walmend(&line).says("leftover-wal");
            assert!(!(ran.stdout + &ran.stderr).contains("sound copy"), "{line}");
        }
    }
}

#[test]
#[ignore = "needs a server"]
fn after_a_clean_shutdown_the_advice_on_pg_resetwal_loses_nothing() {
    for programs in versions().into_iter().filter(|it| it.join("pg_resetwal").exists()) {
        let mut server = killed(&programs);
        server.start();
        server.stop();
        server.walmend("verify data --deep").exits(0);
        let last = lsn_of(&server.walmend("dump data --tail 1 --format json").json());
        Segments(server.folder.path("data/pg_wal")).zero_page(last);
        server
            .walmend("recover data --dry-run")
            .exits(4)
            .says("pg_resetwal without -f loses no commit");
        assert!(!server.try_start());
        server.run("pg_resetwal", "data").exits(0);
        server.start();
        assert_eq!(server.sql(ROWS), "2000");
    }
}

#[test]
#[ignore = "needs a server"]
fn a_record_that_a_restart_abandoned_is_healthy() {
    for programs in versions() {
        let mut server = Server::new(&programs, "wal_keep_size = 1GB");
        server.sql("select pg_switch_wal();\nselect pg_logical_emit_message(true, 'p', repeat('x', 300000));");
        server.kill();
        let long = server.walmend("dump data --rmgr LogicalMessage --format json").json();
        Segments(server.folder.path("data/pg_wal"))
            .zero_from(lsn_of(&long).next_multiple_of(PAGE) + 20 * PAGE);
        server.walmend("verify data").exits(3);
        server.start();
        server.stop();
        assert!(server.walmend("verify data --format json").exits(0).codes().is_empty());
        server.walmend("dump data --rmgr XLOG").exits(0).says("OVERWRITE_CONTRECORD");
    }
}

#[test]
#[ignore = "needs a server"]
fn a_backup_needs_its_last_record_and_a_cluster_its_own_control_file() {
    for programs in versions() {
        let mut server = Server::new(&programs, "");
        server.stop();
        let control = server.folder.read("data/global/pg_control");
        server.start();
        server.sql("create table t (n int);\ninsert into t values (1);");
        server.kill();
        let mut outdated = server.copy("data");
        outdated.folder.write("data/global/pg_control", control);
        outdated.walmend("verify data").exits(4).says("stale-control-file");
        assert_eq!(
            outdated.walmend("recover data --dry-run --format json").exits(4).json()["commits_lost"],
            2
        );
        outdated.start();
        assert_eq!(outdated.sql("select count(*) from pg_tables where tablename = 't'"), "0");

        // An older pg_basebackup cannot copy a newer server.
        if !programs.join("pg_basebackup").exists() {
            continue;
        }
        server.start();
        server.run("pg_basebackup", "-D backup -c fast --no-sync --no-manifest").exits(0);
        let mut backup = server.copy("backup");
        assert_eq!(
            backup.walmend("verify data --deep --format json").exits(3).codes(),
            ["needs-redo"]
        );
        let records = backup.walmend("dump data --rmgr XLOG --format json").exits(0).json_lines();
        let end = records.iter().find(|it| it["op"] == "BACKUP_END").unwrap();
        Segments(backup.folder.path("data/pg_wal")).zero_from(lsn_of(end));
        backup
            .walmend("recover data --dry-run")
            .exits(4)
            .says("will not start")
            .says("missing-records");
        assert!(!backup.try_start());
    }
}

#[test]
#[ignore = "needs a server"]
fn a_damaged_slot_or_prepared_transaction_keeps_the_server_down() {
    for programs in versions() {
        let mut original = Server::new(&programs, "max_prepared_transactions = 1");
        original.sql("select pg_create_physical_replication_slot('s', true);\nbegin; create table t (); prepare transaction 'p';");
        original.stop();
        original.walmend("recover data --dry-run").exits(0);
        for folder in ["data/pg_replslot/s", "data/pg_twophase"] {
            let mut server = original.copy("data");
            let file = entries(&server.folder.path(folder)).remove(0);
            let mut bytes = fs::read(&file).unwrap();
            bytes[98] ^= 1;
            fs::write(&file, bytes).unwrap();
            server.walmend("recover data --dry-run").exits(4).says("will not start").says(folder);
            assert!(!server.try_start());
            let named = if folder.ends_with("/s") { file.parent().unwrap() } else { &file };
            fs::rename(named, server.folder.path("aside")).unwrap();
            let status = if folder.ends_with("/s") { 0 } else { 5 };
            let forecast =
                server.walmend("recover data --dry-run --format json").exits(status).json();
            server.start();
            let prepared = forecast["prepared"].as_array().unwrap().len();
            assert_eq!(server.sql("select count(*) from pg_prepared_xacts"), prepared.to_string());
        }
    }
}
