//! Choosing changes by size and kind, and what is said of the time before the WAL.

use crate::changes::brief;
use crate::sample::{VERSIONS, entries, unpacked};
use crate::support::Folder;

const WARNING: &str = "before-the-log";

fn lines(folder: &Folder, flags: &str) -> Vec<String> {
    let ran = folder.run(&format!("changes data {flags} --format json")).exits(0);
    ran.json_lines().iter().map(brief).collect()
}

#[test]
fn the_top_lines_are_drops_and_then_the_most_rows_destroyed() {
    let folder = unpacked("shop");
    let expected = [
        "committed public.drafts drop 0 0 0",
        "committed public.orders - 0 0 340",
        "committed public.orders - 0 3 0",
    ];
    for count in 1..=3 {
        assert_eq!(lines(&folder, &format!("--top {count}")), expected[..count]);
    }
    assert_eq!(lines(&folder, "--top 1 --table orders"), expected[1..2]);
    assert_eq!(lines(&folder, "--top 1 --op update"), expected[2..]);
}

#[test]
fn lines_are_chosen_by_kind_and_size_in_every_version() {
    // A dropped database may have had the table, and any number of rows in it.
    let database = "committed * drop 0 0 0";
    for version in VERSIONS {
        let folder = unpacked(version);
        let orders = |flags: &str| lines(&folder, &format!("--table orders {flags}"));
        let [inserted, updated, deleted] = ["300 0 0", "0 20 0", "0 0 50"]
            .map(|counts| format!("committed shop.orders - {counts}"));
        assert_eq!(orders("--min-rows 50"), [&*inserted, &deleted, database]);
        assert_eq!(
            orders("--op update --op delete --min-rows 20"),
            [&*updated, &deleted, database]
        );
        assert_eq!(orders("--op insert --min-rows 4"), [inserted]);
        assert_eq!(orders("--op ddl"), ["committed shop.orders create 0 0 0", database]);
    }
}

#[test]
fn the_largest_loss_is_found_by_the_name_of_its_partitions_parent() {
    let expected = [
        "committed public.events_late drop 0 0 1",
        "committed public.events_dropped drop 0 0 0",
        "committed public.events_nested - 0 0 40",
    ];
    assert_eq!(lines(&unpacked("partitions"), "--table events --op delete --top 3"), expected);
}

#[test]
fn a_question_that_reaches_before_the_wal_is_told_where_older_changes_are() {
    let folder = unpacked("shop");
    let ask = |log: &str| {
        folder.run(&format!("changes {log} --since 2020-01-01T00:00")).exits(0).says(WARNING)
    };
    assert!(!ask("data").says("archive_mode is off").stderr.contains("ARCHIVE"));
    folder.write("data/postgresql.conf", "archive_mode = on\n");
    ask("data").says("are in the WAL archive").says("`walmend changes ARCHIVE --data DIR`");
    folder.write("data/postgresql.conf", "archive_mode = off\n");
    folder.write("data/standby.signal", "");
    ask("data").says("If there is a WAL archive");
    ask(entries(&folder.path("data/pg_wal"))[0].to_str().unwrap()).says("segments before this one");

    let archive = unpacked("archive");
    archive.run("changes data --from 0/1").exits(0).says(WARNING).says("holds no older WAL");
}

#[test]
fn a_question_within_the_wal_gets_no_warning() {
    let folder = unpacked("shop");
    let last = folder.run("changes data --format json").json_lines().pop().unwrap();
    for flag in [format!("--since {}", last["time"]), format!("--from {}", last["lsn"])] {
        let ran = folder.run(&format!("changes data {}", flag.replace('"', ""))).exits(0);
        assert!(!ran.says("drafts").stderr.contains(WARNING), "{flag}");
    }
}
