//! What a restore from a plain archive does, by default and by the printed commands.

use std::fs;
use std::path::{Path, PathBuf};

use super::restored::{OWN_SOCKET, Restored};
use super::server::{Server, versions, wait_until};
use crate::sample::{entries, errors};
use crate::support::{Ran, assert_fits_schema};

const ROWS: &str = "select string_agg(n::text, ',' order by n) from t";

fn full_versions() -> impl Iterator<Item = PathBuf> {
    versions().into_iter().filter(|it| it.join("pg_basebackup").exists())
}

/// A server with an empty table `t`, and a folder `archive` that it has begun to fill.
fn archiving(programs: &Path) -> Server {
    let mut server = Server::new(programs, OWN_SOCKET);
    server.stop();
    begin_archiving(&mut server);
    server.sql("create table t (n int)");
    server
}

fn begin_archiving(server: &mut Server) {
    server.run("mkdir", "archive").exits(0);
    let archive = server.folder.path("archive").display().to_string();
    server.configure(&format!("archive_mode = on\narchive_command = 'cp %p {archive}/%f'"));
    server.start();
}

fn back_up(server: &Server, label: &str) {
    let line = format!("-D {label} -l {label} -X none -c fast --no-sync --no-manifest");
    server.run("pg_basebackup", &line).exits(0);
}

/// Commits a row, and waits until it is in the archive.
fn add_row(server: &Server, n: u32) {
    let name =
        server.sql(&format!("insert into t values ({n}); select pg_walfile_name(pg_switch_wal())"));
    let mark = server.folder.path(format!("data/pg_wal/archive_status/{name}.done"));
    wait_until("the segment is archived", || mark.exists());
}

/// A restore of `origin`'s backup `label` that is set up by hand, and not started yet.
fn by_hand(origin: &Server, label: &str, settings: &str) -> Server {
    let (restored, archive) = (origin.copy(label), origin.folder.path("archive"));
    restored.configure(&format!("restore_command = 'cp {}/%f %p'", archive.display()));
    restored.configure(&format!("hot_standby = off\n{settings}"));
    restored.run("touch", "data/recovery.signal").exits(0);
    restored
}

/// The rows after a restore that names no timeline; `None` if the server refuses.
fn by_default(origin: &Server, label: &str) -> Option<String> {
    let mut restored = by_hand(origin, label, "archive_mode = off");
    restored.try_start().then(|| restored.sql(ROWS))
}

fn follow(origin: &Server, report: &Ran, label: &str) -> Restored {
    assert!(report.stdout.contains(&format!("To restore backup `{label}`")), "{}", report.stdout);
    Restored::by_following(&report.stdout, &origin.programs, &origin.folder.path(label))
}

fn verdict(server: &Server, code: i32) -> Ran {
    let ran = server.walmend("verify archive --format json").exits(code);
    assert_fits_schema("verify", &ran);
    ran
}

const TRIAL: &str = "recovery_target = immediate\nrecovery_target_action = promote";

#[test]
#[ignore = "needs a server"]
fn a_trial_that_archived_its_timeline_misleads_every_default_restore() {
    for programs in full_versions() {
        let server = archiving(&programs);
        back_up(&server, "older");
        add_row(&server, 1);
        let mut trial = by_hand(&server, "older", TRIAL);
        trial.start();
        add_row(&trial, 99);
        trial.stop();
        add_row(&server, 2);
        server.walmend("recover archive --dry-run").exits(4).says("without 2 commits");
        assert_eq!(by_default(&server, "older").unwrap(), "99");

        back_up(&server, "newer");
        add_row(&server, 3);
        let ran = verdict(&server, 4);
        assert_eq!(errors(&ran), ["stray-timeline"]);
        let backups = &ran.json()["backups"];
        assert!(
            backups[0]["default"]["ends_at"].is_u64() && backups[1]["default"]["timeline"] == 2
        );
        assert!(
            backups[1]["default"]["ends_at"].is_null() && by_default(&server, "newer").is_none()
        );
        let plan = server.walmend("recover archive --dry-run").exits(4);
        let plan = plan.says("recovery_target_timeline = '1' gets");
        assert_eq!(follow(&server, &plan, "newer").sql(ROWS), "1,2,3");
        server.walmend("recover archive --dry-run --timeline 1").exits(0);

        // With only its history left, the server replays the parent's segments past the fork.
        let remove = |start: &str| {
            let is_chosen =
                |it: &PathBuf| it.file_name().unwrap().to_str().unwrap().starts_with(start);
            let paths = entries(&server.folder.path("archive")).into_iter();
            paths.filter(is_chosen).for_each(|it| fs::remove_file(it).unwrap());
        };
        remove("000000020");
        assert!(verdict(&server, 4).json()["backups"][0]["default"].is_null());
        assert_eq!(by_default(&server, "older").unwrap(), "1,2,3");
        remove("00000002");
        assert_eq!(verdict(&server, 0).codes(), [""; 0]);
    }
}

#[test]
#[ignore = "needs a server"]
fn a_trial_that_still_runs_leaves_production_in_doubt() {
    for programs in full_versions() {
        let server = archiving(&programs);
        back_up(&server, "backup");
        add_row(&server, 1);
        let mut trial = by_hand(&server, "backup", TRIAL);
        trial.start();
        add_row(&trial, 98);
        add_row(&server, 2);
        add_row(&trial, 99);
        server.walmend("recover archive --dry-run").exits(5).says("warning[rival-timeline]");
        for (timeline, rows) in [(1, "1,2"), (2, "98,99")] {
            let plan = server.walmend(&format!("recover archive --dry-run --timeline {timeline}"));
            assert_eq!(follow(&server, &plan.exits(0), "backup").sql(ROWS), rows);
        }
    }
}

#[test]
#[ignore = "needs a server"]
fn a_restore_stops_before_a_spell_at_minimal_until_there_is_a_new_backup() {
    for programs in full_versions() {
        let mut server = archiving(&programs);
        back_up(&server, "older");
        add_row(&server, 1);
        for (settings, n) in [
            ("wal_level = minimal\narchive_mode = off\nmax_wal_senders = 0", 2),
            ("wal_level = replica\narchive_mode = on\nmax_wal_senders = 10", 3),
        ] {
            server.stop();
            server.configure(settings);
            server.start();
            server.sql(&format!("insert into t values ({n})"));
        }
        add_row(&server, 4);
        // A checkpoint hands over the segments that were finished while nothing archived.
        server.stop();
        let ran = verdict(&server, 4);
        assert_eq!(errors(&ran), ["minimal-wal"]);
        assert_eq!(ran.json()["backups"][0]["reach"]["stopped_by"], "minimal-wal");
        let mut restored = by_hand(&server, "older", "archive_mode = off");
        restored.try_start();
        assert!(restored.log().replace('"', "").contains("generated with wal_level=minimal"));
        let plan = server.walmend("recover archive --dry-run").exits(4);
        let plan = plan.says("Take a new base backup now").says("3 intact commits");
        assert_eq!(follow(&server, &plan, "older").sql(ROWS), "1");

        server.start();
        back_up(&server, "newer");
        // A hot standby with the backup's settings would stop at this.
        server.stop();
        server.configure("max_connections = 120");
        server.start();
        add_row(&server, 5);
        assert_eq!(verdict(&server, 0).codes(), ["minimal-wal"]);
        let plan = server.walmend("recover archive --dry-run").exits(0);
        assert_eq!(follow(&server, &plan, "newer").sql(ROWS), "1,2,3,4,5");
    }
}

#[test]
#[ignore = "needs a server"]
fn a_failover_leaves_a_clean_archive_that_reaches_an_accident_just_before_it() {
    for programs in full_versions() {
        let mut primary = archiving(&programs);
        back_up(&primary, "backup");
        let source = format!("primary_conninfo = 'host={}'", primary.folder.path("").display());
        let mut standby = by_hand(&primary, "backup", &format!("hot_standby = on\n{source}"));
        standby.run("touch", "data/standby.signal").exits(0);
        standby.start();
        add_row(&primary, 1);
        let accident = primary.sql(
            "insert into t values (2); begin; delete from t; select txid_current(); commit; insert into t values (3)",
        );
        wait_until("the standby has it", || standby.sql(ROWS) == "3");
        primary.kill();
        standby.sql("select pg_promote()");
        add_row(&standby, 4);
        standby.kill();

        assert_eq!(verdict(&primary, 0).codes(), ["other-timelines"]);
        let plan = primary.walmend("recover archive --dry-run").exits(0);
        assert_eq!(follow(&primary, &plan, "backup").sql(ROWS), "3,4");
        let plan = primary.walmend(&format!("recover archive --dry-run --before-txn {accident}"));
        let restored = follow(&primary, &plan.exits(0), "backup");
        assert_eq!(restored.sql(ROWS), "1,2");

        // As a trial it left no trace. In service it archives its timeline from the start.
        assert!(!primary.folder.path("archive/00000003.history").exists());
        restored.serve("insert into t values (5)");
        verdict(&primary, 0).says("left-out-commits");
        let plan = primary.walmend("recover archive --dry-run").exits(0);
        assert_eq!(follow(&primary, &plan, "backup").sql(ROWS), "1,2,5");
    }
}

#[test]
#[ignore = "needs a server"]
fn an_archive_that_was_begun_after_a_failover_needs_no_history() {
    for programs in full_versions() {
        let mut server = Server::new(&programs, OWN_SOCKET);
        let before = server.sql("create table t (n int); select pg_current_wal_insert_lsn()");
        server.stop();
        server.run("touch", "data/standby.signal").exits(0);
        server.start();
        server.sql("select pg_promote(); select pg_switch_wal(); checkpoint; select pg_switch_wal(); checkpoint");
        // The target of an earlier restore stays in the settings, and so gets into each backup.
        server.sql(&format!("alter system set recovery_target_lsn = '{before}'"));
        server.stop();
        begin_archiving(&mut server);
        back_up(&server, "backup");
        add_row(&server, 1);
        assert!(!server.folder.path("archive/00000002.history").exists());
        assert_eq!(verdict(&server, 0).codes(), [""; 0]);
        let plan = server.walmend("recover archive --dry-run").exits(0).says("'current'");
        assert_eq!(follow(&server, &plan, "backup").sql(ROWS), "1");
    }
}

#[test]
#[ignore = "needs a server, zstd and lz4"]
fn the_printed_restore_command_fits_however_the_files_are_stored() {
    for programs in full_versions() {
        let mut server = archiving(&programs);
        back_up(&server, "backup");
        (1..=6).for_each(|n| add_row(&server, n));
        server.kill();
        // Rows 1 to 6 lie in the last six segments. Barman leaves a compressed file its bare name.
        let script = r#"cd archive; set -- $(ls | grep -v backup | tail -6)
            gzip $1; zstd -q --rm $2; lz4 -q --rm $3 $3.lz4; gzip $4; mv $4.gz $4
            mkdir $(echo $5 | cut -c-16); mv $5 */
            head -c 8192 $6 | gzip > $6.gz.partial; rm $6; echo $3.lz4"#;
        let third = Ran::of(server.command("sh").args(["-ec", script]), b"").exits(0).stdout;
        let odd = "it's \"100%p\" $HOME \\ é";
        fs::rename(server.folder.path("archive"), server.folder.path(odd)).unwrap();
        let plan = |code| {
            Ran::of(&mut server.folder.command(["recover", "--dry-run", odd]), b"").exits(code)
        };
        assert_eq!(follow(&server, &plan(0), "backup").sql(ROWS), "1,2,3,4,5,6");

        // An empty file is fatal to a restore that has no target before it.
        fs::write(server.folder.path(odd).join(third.trim()), "").unwrap();
        let plan = plan(4).says("Take a new base backup now");
        assert_eq!(follow(&server, &plan, "backup").sql(ROWS), "1,2");
    }
}
