//! `changes` and `--before-txn`. What must be found follows from `testdata/postgres/workload.sql`.

use serde_json::{Value, json};

use crate::sample::{VERSIONS, lsn_of, position, unpacked};
use crate::support::{Folder, assert_fits_schema};

pub fn brief(line: &Value) -> String {
    let [fate, table, ddl] = ["fate", "table", "ddl"].map(|key| line[key].as_str().unwrap_or("-"));
    format!("{fate} {table} {ddl} {} {} {}", line["inserted"], line["updated"], line["deleted"])
}

pub fn assert_finds_the_workload(folder: &Folder, log: &str) {
    let ran = folder.run(&format!("changes {log} --format json")).exits(0);
    assert_fits_schema("changes", &ran);
    let lines: Vec<String> = ran.json_lines().iter().map(brief).collect();
    let (squeezed, rest): (Vec<_>, Vec<_>) =
        lines.iter().partition(|it| it.contains(" public.squeezed "));
    let expected = [
        "committed shop.orders create 0 0 0",
        "committed shop.orders - 300 0 0",
        "committed shop.orders - 0 20 0",
        "committed shop.orders - 0 0 50",
        "aborted shop.orders - 0 0 7",
        "committed shop.orders - 3 1 0",
        "committed shop.orders - 0 0 5",
        "committed public.notes create 0 0 0",
        "committed public.notes - 3 0 0",
        "committed public.notes alter 0 0 0",
        "committed public.memos alter 0 0 0",
        "committed public.memos - 1 0 0",
        "committed public.memos truncate 0 0 4",
        "committed public.memos - 2 0 0",
        "committed public.memos drop 0 0 2",
        "committed public.indexed create 0 0 0",
        "committed public.indexed - 40 0 0",
        "committed public.indexed - 1 1 0",
        "committed public.indexed - 0 0 11",
        "committed public.indexed - 1 0 0",
        "committed * drop 0 0 0",
        "committed public.late create 0 0 0",
        "committed public.late - 4 0 0",
        "unfinished shop.orders - 1 0 0",
    ];
    assert_eq!(rest, expected, "{log}");
    assert!(squeezed.len() >= 3);
    for (round, pair) in squeezed[1..].chunks(2).enumerate() {
        let truncation = format!("committed public.squeezed truncate 0 0 {}", round.min(1));
        assert_eq!(pair, [&truncation, "committed public.squeezed - 1 0 0"]);
    }
}

#[test]
fn every_version_tells_what_each_transaction_did() {
    for version in VERSIONS {
        assert_finds_the_workload(&unpacked(version), "data");
    }
}

#[test]
fn the_wal_alone_names_its_tables() {
    for version in ["14", "15", "18"] {
        let folder = unpacked(version);
        std::fs::rename(folder.path("data/pg_wal"), folder.path("pg_wal")).unwrap();
        assert_finds_the_workload(&folder, "pg_wal");
    }
}

#[test]
fn values_need_the_catalogs_of_a_data_directory() {
    let folder = unpacked("shop");
    std::fs::rename(folder.path("data/pg_wal"), folder.path("pg_wal")).unwrap();
    for flag in ["--rows", "--sql undo"] {
        let ran = folder.run(&format!("changes pg_wal {flag}")).exits(1).says("Add --data DIR");
        assert_eq!(ran.stdout, "");
    }
}

#[test]
fn a_transaction_whose_start_is_gone_is_not_called_complete() {
    let folder = unpacked("commits");
    let lines = |log: &str| folder.run(&format!("changes {log} --format json")).json_lines();
    assert!(lines("data").iter().all(|line| line["complete"] == true));
    let second = &crate::sample::entries(&folder.path("data/pg_wal"))[1];
    assert_eq!(lines(second.to_str().unwrap())[0]["complete"], false);
}

#[test]
fn the_settings_stop_at_the_commit_of_the_whole_transaction() {
    let folder = unpacked("17");
    let records = folder.run("dump data --format json").json_lines();
    let decided = records.iter().find(|it| it["op"] == "COMMIT_PREPARED").unwrap();
    let delete =
        records.iter().rfind(|it| it["op"] == "DELETE" && lsn_of(it) < lsn_of(decided)).unwrap();
    // The rows were deleted under a savepoint, which has a number of its own.
    assert_ne!(delete["txn"], decided["prepared_txn"]);
    for txn in [&delete["txn"], &decided["prepared_txn"]] {
        let line =
            format!("recover data --dry-run --before-txn {} --format json", txn.as_str().unwrap());
        let ran = folder.run(&line).exits(0).says("ROLLBACK PREPARED");
        assert_fits_schema("recover-target", &ran);
        let expected = json!({
            "recovery_target_lsn": position(lsn_of(decided)),
            "recovery_target_inclusive": "off",
            "recovery_target_timeline": "1",
            "recovery_target_action": "promote",
        });
        assert_eq!(ran.json()["settings"], expected);
    }
    let aborted = records.iter().find(|it| it["op"] == "ABORT").unwrap()["txn"].as_str().unwrap();
    folder
        .run(&format!("recover data --dry-run --before-txn {aborted}"))
        .exits(1)
        .says("did not commit");
    folder.run("recover data --dry-run --before-txn 99999").exits(1).says("is not in the WAL");
}

#[test]
fn the_forecast_names_what_stays_prepared() {
    let ran = unpacked("18").run("recover data --dry-run --format json").exits(0);
    assert_fits_schema("recover-forecast", &ran);
    let forecast = ran.json();
    assert_eq!(forecast["kept"].as_array().unwrap().len(), 2);
    assert_eq!(forecast["prepared"][0]["tables"][0]["table"], "shop.orders");
    assert_eq!((&forecast["abandoned"], &forecast["commits_lost"]), (&json!([]), &json!(0)));
}
