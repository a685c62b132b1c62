//! A repository that pgBackRest itself wrote, and restores from.

use std::fs;

use super::restored::{OWN_SOCKET, Restored};
use super::server::{DEBIAN, Server};
use crate::sample::{entries, errors};
use crate::support::assert_fits_schema;

/// The arguments for a pgBackRest command on `server`'s repository.
fn pgbackrest(server: &Server, line: &str) -> String {
    format!("--config={} --stanza=main {line}", server.folder.path("pgbackrest.conf").display())
}

fn archiving_server() -> Server {
    let mut server = Server::new(DEBIAN.as_ref(), OWN_SOCKET);
    server.stop();
    let home = server.folder.path("").display().to_string();
    let home = home.trim_end_matches('/');
    server.folder.write(
        "pgbackrest.conf",
        format!(
            "[global]\nrepo1-path={home}/repo\nlock-path={home}/lock\nspool-path={home}/spool\nlog-level-file=off\nstart-fast=y\nrepo1-bundle=y
[main]\npg1-path={home}/data\npg1-socket-path={home}\npg1-user=walmend\n"
        ),
    );
    let push = pgbackrest(&server, "archive-push --compress-type=$(cat ../compression) %p");
    server.configure(&format!("archive_mode = on\narchive_command = 'pgbackrest {push}'"));
    server.folder.write("compression", "gz");
    server.start();
    server.run("pgbackrest", &pgbackrest(&server, "stanza-create")).exits(0);
    server
}

/// A restore of `server`'s backup that is set to stop where `plan` says.
fn restore(server: &Server, plan: &str) -> Server {
    let restored = Server::empty(DEBIAN.as_ref());
    let line = format!("restore --pg1-path={}", restored.folder.path("data").display());
    restored.run("pgbackrest", &pgbackrest(server, &line)).exits(0);
    plan.lines().filter(|line| line.starts_with("recovery_")).for_each(|it| restored.configure(it));
    restored.configure("archive_mode = off\nhot_standby = off");
    restored
}

fn follow(report: &str) -> Restored {
    Restored::by_following(report, DEBIAN.as_ref(), "".as_ref())
}

#[test]
#[ignore = "needs a server and pgBackRest"]
fn a_restore_gets_as_far_as_walmend_says() {
    let mut server = archiving_server();
    server.sql("create table t (n int)");
    server.run("pgbackrest", &pgbackrest(&server, "backup --type=full")).exits(0);
    for compression in ["lz4", "zst", "none"] {
        server.folder.write("compression", compression);
        server.sql("insert into t select generate_series(1, 1000)");
        server.run("pgbackrest", &pgbackrest(&server, "check")).exits(0);
    }
    let accident = server.sql("begin; delete from t; select txid_current(); commit");
    server.stop();

    server.walmend("verify repo").exits(0).says("rolls forward to the end");
    let look = format!("recover repo --dry-run --before-txn {accident}");
    let plan = server.walmend(&look).exits(0).stdout;
    assert_eq!(follow(&plan).sql("select count(*) from t"), "3000");

    // As if a second server had archived its own WAL under the last name.
    let segments = entries(&server.folder.path("repo/archive/main/15-1/0000000100000000"));
    let last = segments.last().unwrap();
    let name = &last.file_name().unwrap().to_str().unwrap()[..24];
    let mut bytes = fs::read(last).unwrap();
    *bytes.last_mut().unwrap() ^= 1;
    fs::write(last.with_file_name(format!("{name}-{}", "f".repeat(40))), bytes).unwrap();
    server.walmend("verify repo").exits(4).says("error[duplicate-segment]");
    server.walmend(&look).exits(4);
    let mut restored = restore(&server, &plan);
    assert!(!restored.try_start() && restored.log().contains("duplicates found"));
}

#[test]
#[ignore = "needs a server and pgBackRest"]
fn only_backups_that_exist_are_offered_and_expired_wal_is_no_damage() {
    let mut server = archiving_server();
    server.folder.write("compression", "lz4");
    let run = |line: &str| server.run("pgbackrest", &pgbackrest(&server, line)).exits(0);
    server.sql("create table t (n int)");
    let mut xids = Vec::new();
    for kind in ["full", "full", "incr"] {
        run(&format!("backup --type={kind} --compress-type=lz4"));
        xids.push(server.sql("begin; insert into t values (1); select txid_current(); commit"));
    }
    let listed = run("info --output=json").json()[0]["backup"].clone();
    let [oldest, kept, expired] = [0, 1, 2].map(|index| listed[index]["label"].as_str().unwrap());
    run(&format!("expire --set={expired}"));
    run("expire --repo1-retention-full=2 --repo1-retention-archive=1");
    server.stop();

    let ran = server.walmend("verify repo --format json").exits(0);
    assert_fits_schema("verify", &ran);
    assert_eq!(ran.codes(), ["expired-wal"]);
    let backups = ran.json()["backups"].as_array().unwrap().clone();
    assert_eq!(Vec::from_iter(backups.iter().map(|it| &it["label"])), [oldest, kept]);
    assert_eq!(backups[0]["reach"]["stopped_by"], "retention");
    let plan = server.walmend(&format!("recover repo --dry-run --before-txn {}", xids[2]));
    let plan = plan.exits(0).says(&format!("--set={kept} ")).stdout;
    assert!(!plan.contains(expired) && !plan.contains(oldest));
    assert_eq!(follow(&plan).sql("select count(*) from t"), "2");

    // pgBackRest and walmend both fall back on the copy, and both give up without it.
    let harm = |name: &str| {
        let text = String::from_utf8(server.folder.read(name)).unwrap();
        server.folder.write(name, text.replacen("\"full\"", "\"diff\"", 1));
    };
    harm("repo/backup/main/backup.info");
    let plan = server.walmend("recover repo --dry-run").exits(0).says("will use its .copy").stdout;
    assert_eq!(follow(&plan).sql("select count(*) from t"), "3");
    harm("repo/backup/main/backup.info.copy");
    let ran = server.walmend("verify repo --format json").exits(4);
    assert!(errors(&ran).contains(&"damaged-backup-list".to_owned()));
    let line = format!("restore --pg1-path={}", server.folder.path("other").display());
    assert!(
        server.run("pgbackrest", &pgbackrest(&server, &line)).stderr.contains("invalid checksum")
    );
}
