//! The printed way out of damaged WAL, followed to a running server.

use std::fs;
use std::path::Path;

use super::server::{Server, versions, wait_until};
use crate::sample::{EMPTY_FOLDERS, PAGE, Segments, entries, lsn_of};
use crate::support::{BINARY, Ran};

const ROWS: &str = "select count(*), sum(n) from t";
const KEEP: &str = "wal_keep_size = 1GB";

fn new_server(programs: &Path, settings: &str) -> Server {
    let server = Server::new(programs, settings);
    server.sql("create table t (n serial, pad text); alter table t alter pad set storage plain");
    server
}

/// Each commit writes about 100 KiB of WAL.
fn fill(server: &Server, commits: usize) {
    let insert = "insert into t (pad) select repeat('x', 2000) from generate_series(1, 50);\n";
    server.sql(&insert.repeat(commits));
}

fn lsn_now(server: &Server) -> u64 {
    server.sql("select pg_current_wal_insert_lsn() - '0/0'").parse().unwrap()
}

fn wal_of(server: &Server) -> Segments {
    Segments(server.folder.path("data/pg_wal"))
}

fn standby_of(primary: &Server) -> Server {
    primary.shell("rm -rf backup && pg_basebackup -D backup -R -c fast -N").exits(0);
    let mut standby = primary.copy("backup");
    standby.start();
    standby
}

fn catch_up(standby: &Server, rows: &str) {
    wait_until("the standby catches up", || standby.sql(ROWS) == rows);
}

/// Pastes the repair that `ran` advises, as the user who runs the tests. `place` stands for DIR.
fn follow(server: &Server, ran: &Ran, place: &Path) -> Ran {
    let command = ran.stdout.split('`').find(|it| it.starts_with("walmend repair "));
    let command = command.unwrap_or_else(|| panic!("no repair in\n{}", ran.stdout));
    let line =
        command.replace(" DIR", &format!(" {}", place.display())).replacen("walmend", BINARY, 1);
    let mut shell = std::process::Command::new("sh");
    Ran::of(shell.current_dir(server.folder.path("")).args(["-c", &line]), b"")
}

fn assert_starts_with(server: &mut Server, rows: &str) {
    server.walmend("recover --dry-run data").exits(0);
    server.start();
    assert_eq!(server.sql(ROWS), rows);
    server.sql("checkpoint");
}

#[test]
#[ignore = "needs a server"]
fn a_destroyed_checkpoint_and_missing_folders_are_made_again() {
    for programs in versions() {
        let mut server = new_server(&programs, KEEP);
        // An online checkpoint; a shutdown's as the last record; a shutdown's before a crash.
        for (has_checkpoint, is_killed) in [(true, true), (false, false), (false, true)] {
            if has_checkpoint {
                server.sql("checkpoint");
            } else if is_killed {
                server.stop();
                server.start();
            }
            fill(&server, 3);
            let rows = server.sql(ROWS);
            if is_killed {
                server.kill()
            } else {
                server.stop()
            }
            let records = server.walmend("dump data --type checkpoint --format json").json_lines();
            let (wal, lsn) = (wal_of(&server), lsn_of(records.last().unwrap()));
            let length = 114.min(PAGE - lsn % PAGE);
            let sound = wal.read(lsn, length);
            wal.write(lsn, &vec![0; length as usize]);
            assert!(!server.try_start() && server.log().contains("valid checkpoint record"));
            server.shell(&format!("cd data && rm -r {EMPTY_FOLDERS}")).exits(0);

            let ran = server.walmend("verify data").exits(4).says("damaged-checkpoint");
            let plain = Ran { stdout: ran.stdout.replace("`walmend repair --archive", ""), ..ran };
            follow(&server, &plain, Path::new("")).exits(0).says("missing-folder");
            assert_eq!(wal.read(lsn, length), sound);
            assert_starts_with(&mut server, &rows);
        }
    }
}

#[test]
#[ignore = "needs a server"]
fn copies_from_an_archive_or_a_running_standby_bring_back_every_row() {
    for programs in versions() {
        let archiving = "archive_mode = on\narchive_command = 'mkdir -p ../archive && gzip -1 <%p >../archive/%f.gz'";
        let mut primary = new_server(&programs, &format!("{KEEP}\n{archiving}"));
        let standby = standby_of(&primary);
        fill(&primary, 15);
        let middle = lsn_now(&primary);
        fill(&primary, 25);
        let (rows, end) = (primary.sql(ROWS), lsn_now(&primary));
        catch_up(&standby, &rows);
        let waiting = "select count(*) from pg_ls_archive_statusdir() where name like '%.ready'";
        wait_until("the archiver is done", || primary.sql(waiting) == "0");
        primary.kill();

        let (archive, standby_data) = (primary.folder.path("archive"), standby.folder.path("data"));
        type Harm = fn(&Segments, u64, u64);
        let cases: [(Harm, &Path); 4] = [
            (|wal, middle, _| wal.remove(middle), &archive),
            (
                |wal, middle, _| {
                    [middle, middle + 9 * PAGE].into_iter().for_each(|it| wal.zero_page(it))
                },
                &archive,
            ),
            (
                |wal, middle, end| (middle >> 20..=end >> 20).for_each(|it| wal.remove(it << 20)),
                &standby_data,
            ),
            (|wal, _, _| fs::remove_dir_all(&wal.0).unwrap(), &standby_data.join("pg_wal")),
        ];
        for (index, (harm, place)) in cases.into_iter().enumerate() {
            let mut server = primary.copy("data");
            harm(&wal_of(&server), middle, end);
            // The advice must do with a placeholder, and with the user's own folder.
            let flag = if index % 2 == 0 {
                String::new()
            } else {
                format!("--archive {}", place.display())
            };
            let ran = server.walmend(&format!("recover --dry-run data {flag}")).exits(4);
            follow(&server, &ran, place).exits(0);
            assert_starts_with(&mut server, &rows);
            server.stop();
            server.walmend("revert data/pg_wal.rescue.1").exits(1).says("too late");
        }
    }
}

#[test]
#[ignore = "needs a server"]
fn a_clone_that_went_its_own_way_gives_nothing() {
    for programs in versions() {
        let mut server = new_server(&programs, KEEP);
        server.stop();
        let mut clone = server.copy("data");
        let mut middle = 0;
        // The same work, so that their records differ in little more than their times.
        for it in [&mut clone, &mut server] {
            it.start();
            fill(it, 15);
            middle = lsn_now(it);
            fill(it, 15);
            it.kill();
        }
        let repair = |server: &Server, from: &Server| {
            let ran = server
                .walmend(&format!("repair data --archive {}", from.folder.path("data").display()));
            assert!(!server.folder.path("data/pg_wal.rescue.1").exists(), "{}", ran.stdout);
            ran.says("unusable-copy")
        };
        // A copy that was started after the crash has all the same records, and then its own.
        let mut successor = server.copy("data");
        successor.start();
        fill(&successor, 1);
        successor.kill();
        repair(&server, &successor).exits(0).says("another server wrote them");

        wal_of(&server).remove(middle);
        repair(&server, &clone).exits(4).says("diverged");
    }
}

#[test]
#[ignore = "needs a server"]
fn a_promoted_server_gets_its_history_and_segments_back() {
    for programs in versions() {
        let primary = new_server(&programs, KEEP);
        let mut promoted = standby_of(&primary);
        promoted.sql("select pg_promote(); checkpoint");
        let standby = standby_of(&promoted);
        fill(&promoted, 12);
        let rows = promoted.sql(ROWS);
        catch_up(&standby, &rows);
        promoted.kill();
        let wal = wal_of(&promoted).0;
        entries(&wal).iter().filter(|it| it.is_file()).for_each(|it| fs::remove_file(it).unwrap());
        let ran = promoted.walmend("recover --dry-run data").exits(4);
        follow(&promoted, &ran, &standby.folder.path("data")).exits(0).says("00000002.history");
        assert_starts_with(&mut promoted, &rows);
    }
}

#[test]
#[ignore = "needs a server"]
fn a_standby_that_has_replayed_the_mended_wal_is_not_reverted() {
    for programs in versions() {
        let mut primary = new_server(&programs, KEEP);
        let mut standby = standby_of(&primary);
        fill(&primary, 2);
        let middle = lsn_now(&primary);
        fill(&primary, 2);
        let rows = primary.sql(ROWS);
        catch_up(&standby, &rows);
        standby.kill();
        primary.kill();
        wal_of(&standby).zero_page(middle);
        let place = primary.folder.path("data");
        standby
            .walmend(&format!("repair data --archive {}", place.display()))
            .exits(0)
            .says("mended 1");
        standby.start();
        catch_up(&standby, &rows);
        standby.kill();
        standby.walmend("revert data/pg_wal.rescue.1").exits(1).says("a server has run");
        standby.start();
        catch_up(&standby, &rows);
    }
}
