//! A repository that pgBackRest itself wrote, and restores from.

use std::fs;

use super::server::{DEBIAN, Server};
use crate::sample::entries;

/// The arguments for a pgBackRest command on `server`'s repository.
fn pgbackrest(server: &Server, line: &str) -> String {
    format!("--config={} --stanza=main {line}", server.folder.path("pgbackrest.conf").display())
}

fn archiving_server() -> Server {
    let mut server = Server::new(DEBIAN.as_ref(), "");
    server.stop();
    let home = server.folder.path("").display().to_string();
    let home = home.trim_end_matches('/');
    server.folder.write(
        "pgbackrest.conf",
        format!(
            "[global]\nrepo1-path={home}/repo\nlock-path={home}/lock\nspool-path={home}/spool\nlog-level-file=off\nstart-fast=y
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
    let mut restored = restore(&server, &plan);
    restored.start();
    assert_eq!(restored.sql("select count(*) from t"), "3000");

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
