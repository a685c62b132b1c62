//! The ways out of a full disk, each followed to the letter.

use std::fs;
use std::path::{Path, PathBuf};
use std::process::Command;

use super::server::{Server, versions, wait_until};
use super::steps::steps_in;
use crate::sample::entries;
use crate::support::skip::skipped;
use crate::support::{Ran, assert_fits_schema};

const FILL: &str = "insert into t select generate_series(1, 30000);\ncheckpoint;";

/// A small file system in the place of a stopped server's folder.
struct SmallDisk(PathBuf);

impl SmallDisk {
    /// It holds what `name` held, and has `room` MiB more. `None` if it cannot be mounted.
    fn under(server: &Server, name: &str, room: u64) -> Option<Self> {
        let used = server.shell(&format!("du -sm {name} | cut -f1")).exits(0).stdout;
        let size = used.trim().parse::<u64>().unwrap() + room;
        server.shell(&format!("mv {name} seed && mkdir {name}")).exits(0);
        let (place, options) = (server.folder.path(name), format!("size={size}m"));
        let mut mount = Command::new("mount");
        let mount = mount.args(["-t", "tmpfs", "-o", &options, "tmpfs"]).arg(&place).output();
        if !mount.as_ref().is_ok_and(|it| it.status.success()) {
            skipped(format_args!("a tmpfs cannot be mounted, which needs root: {mount:?}"));
            return None;
        }
        let (disk, mut copy) = (Self(place), Command::new("cp"));
        Ran::of(copy.arg("-a").arg(server.folder.path("seed/.")).arg(&disk.0), b"").exits(0);
        Some(disk)
    }

    /// Takes the last free bytes, as the server's log would.
    fn fill_up(&self) {
        let mut file = fs::File::create(self.0.join("ballast")).unwrap();
        std::io::copy(&mut std::io::repeat(1), &mut file).unwrap_err();
    }
}

impl Drop for SmallDisk {
    fn drop(&mut self) {
        let _ = Command::new("umount").arg("-l").arg(&self.0).output();
    }
}

/// Commits a row at a time until the WAL fills the disk, and gives how many were acknowledged.
fn write_until_panic(server: &mut Server) -> usize {
    let commit = "insert into t select length(pg_logical_emit_message(true, 'p', repeat('x', 100000))::text);\n\\echo done\n";
    let mut psql = server.command("psql");
    let ran = Ran::of(psql.args(["-XqAt", "-v", "ON_ERROR_STOP=1"]), commit.repeat(999).as_bytes());
    assert!(ran.stderr.contains("PANIC") && ran.stderr.contains("No space left"), "{ran:?}");
    wait_until("the server gives up", || server.log().contains("database system is shut down"));
    server.stop();
    ran.stdout.lines().count()
}

/// A stopped server with the empty table `t`.
fn stopped(programs: &Path, settings: &str) -> Server {
    let mut server = Server::new(programs, &format!("restart_after_crash = off\n{settings}"));
    server.sql("create table t (n int)");
    server.stop();
    server
}

/// Runs the `walmend` command that `ran` suggests, with `folder` for DIR.
fn take_suggestion(server: &Server, ran: &Ran, folder: &str) -> Ran {
    let (_, line) = ran.stdout.rsplit_once(": walmend ").unwrap();
    server.walmend(&line.lines().next().unwrap().replace("DIR", folder)).exits(0)
}

fn links(server: &Server) -> usize {
    entries(&server.folder.path("data/pg_wal")).iter().filter(|it| it.is_symlink()).count()
}

fn archive_all(server: &Server) {
    let last = server.sql("select pg_walfile_name(pg_switch_wal())");
    wait_until("all is archived", || {
        server.sql("select last_archived_wal from pg_stat_archiver") >= last
    });
}

#[test]
#[ignore = "needs a server, and root"]
fn a_disk_that_a_failing_archiver_filled_is_freed_and_the_archive_has_no_gap() {
    for programs in versions() {
        let archiving =
            "archive_mode = on\narchive_command = 'test ! -f ../archive/%f && cp %p ../archive/%f'";
        let mut server = stopped(&programs, archiving);
        let Some(disk) = SmallDisk::under(&server, "data", 12) else { return };
        server.start();
        server.run("pg_basebackup", "-D backup -X fetch -c fast --no-sync --no-manifest").exits(0);
        server.sql(&FILL.repeat(2));
        let rows = (60000 + write_until_panic(&mut server)).to_string();
        disk.fill_up();
        assert!(!server.try_start() && server.log().contains("No space left on device"));

        server.walmend("recover data --dry-run").exits(4).says("walmend truncate");
        let listed = server.walmend("truncate data").exits(0).says("0 B free of");
        assert!(listed.stdout.starts_with("Nothing can be moved without --force"), "{listed:?}");
        server
            .walmend("truncate data --compact --archive data/away --force")
            .exits(1)
            .says("full too");
        let moved = take_suggestion(&server, &listed, "away");
        server.paste(&steps_in(&moved));
        assert!(links(&server) >= 4, "{}", moved.stdout);
        server.shell("mkdir archive").exits(0);
        let forecast = server.walmend("recover data --dry-run --format json").json();
        assert!(forecast["will_start"] == true && forecast["commits_lost"] == 0, "{forecast}");
        server.start();
        assert_eq!(server.sql("select count(*) from t"), rows);

        archive_all(&server);
        server.sql("checkpoint");
        assert_eq!(links(&server), 0);
        server.stop();
        fs::remove_dir_all(server.folder.path("away")).unwrap();
        server.walmend("verify archive").exits(0);
        let mut restored = server.copy("backup");
        let archive = server.folder.path("archive").display().to_string();
        restored.configure(&format!(
            "restore_command = 'cp {archive}/%f %p'\narchive_mode = off\nhot_standby = off"
        ));
        restored.shell("touch data/recovery.signal").exits(0);
        restored.start();
        assert_eq!(restored.sql("select count(*) from t"), rows);
    }
}

#[test]
#[ignore = "needs a server, and root"]
fn a_wal_that_recovery_needs_whole_goes_to_another_disk() {
    for (programs, small) in versions().iter().flat_map(|it| [(it, "data"), (it, "wal")]) {
        let mut server = stopped(programs, "");
        if small == "wal" {
            server.shell("mv data/pg_wal wal && ln -s ../wal data/pg_wal").exits(0);
        }
        let Some(disk) = SmallDisk::under(&server, small, 4) else { return };
        server.start();
        let rows = write_until_panic(&mut server).to_string();
        disk.fill_up();
        assert!(!server.try_start());
        let line = "truncate data --compact --archive away --force";
        assert_fits_schema("truncate-segments", &server.walmend(&format!("{line} --format json")));
        let ran = server.walmend(line).exits(0);
        assert!(ran.stdout.starts_with("Nothing was freed: recovery needs"), "{}", ran.stdout);
        server.paste(&steps_in(&ran));
        assert!(server.folder.path("data/pg_wal").read_link().unwrap().ends_with("away/pg_wal"));
        server.start();
        assert_eq!(server.sql("select count(*) from t"), rows);
    }
}

#[test]
#[ignore = "needs a server, and root"]
fn spare_segments_give_their_room_to_the_data_directory() {
    for programs in versions() {
        let mut server = stopped(&programs, "");
        server.start();
        server.sql(&format!("{}\ninsert into t values (0);", FILL.repeat(3)));
        server.kill();
        let Some(disk) = SmallDisk::under(&server, "data", 1) else { return };
        fs::remove_file(disk.0.join("postmaster.pid")).unwrap();
        disk.fill_up();
        assert!(!server.try_start());
        let ran = server.walmend("truncate data --compact --archive away").exits(0);
        server.paste(&steps_in(&ran.says("They hold nothing")));
        assert!(!server.folder.path("data/pg_wal").is_symlink());
        server.start();
        assert_eq!(server.sql("select count(*) from t"), "90001");
    }
}

#[test]
#[ignore = "needs a server"]
fn a_standby_a_subscriber_and_a_prepared_transaction_outlast_a_forced_move() {
    for programs in versions() {
        let mut server = stopped(&programs, "wal_level = logical\nmax_prepared_transactions = 1");
        if server.shell("postgres -D data -C summarize_wal").code == 0 {
            server.configure("summarize_wal = on");
        }
        server.start();
        server.sql("select pg_create_logical_replication_slot('reader', 'test_decoding')");
        server
            .run("pg_basebackup", "-D backup -R -C -S far -c fast --no-sync --no-manifest")
            .exits(0);
        server.sql("begin; insert into t values (0); prepare transaction 'p';");
        server.sql(&FILL.repeat(2));
        server.kill();
        let ran = server.walmend("truncate data --compact --archive it's$away --force").exits(0);
        assert!(ran.stdout.starts_with("Nothing was freed: it's$away is on the same file system"));

        // The commands also work after a start that came too early.
        server.start();
        let changes = "select count(*) from pg_logical_slot_get_changes('reader', null, null) where data like 'table%'";
        let mut psql = server.command("psql");
        Ran::of(&mut psql, changes.as_bytes()).says("has already been removed");
        server.paste(&steps_in(&ran));
        server.sql("commit prepared 'p'");
        assert_eq!(server.sql(changes), "60001");
        let mut standby = server.copy("backup");
        standby.start();
        wait_until("the standby catches up", || standby.sql("select count(*) from t") == "60001");
    }
}

#[test]
#[ignore = "needs a server"]
fn segments_that_are_moved_into_the_servers_own_archive_count_as_archived() {
    for programs in versions() {
        let command = "test -f ../mended && test ! -f ../archive/%f && cp %p ../archive/%f";
        let mut server =
            stopped(&programs, &format!("archive_mode = on\narchive_command = '{command}'"));
        server.start();
        server.sql(FILL);
        server.kill();
        server.shell("mkdir archive && touch mended").exits(0);
        let ran = server.walmend("truncate data --compact --archive archive --force").exits(0);
        server.paste(&steps_in(&ran.says("the server's own archive")));
        server.start();
        archive_all(&server);
        assert_eq!(server.sql("select count(*) from t"), "30000");
        assert!(!server.log().contains("archive command failed"), "{}", server.log());
        server.walmend("verify archive").exits(0);
    }
}
