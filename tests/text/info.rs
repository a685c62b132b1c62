//! `walmend info` and `walmend values`.

use serde_json::json;

use crate::logs::{canonical, destroy, imported};
use crate::support::{Folder, assert_fits_schema};

fn fates(folder: &Folder, code: i32) -> Vec<String> {
    let ran = folder.run("info a.wlog --transactions --format json").exits(code);
    assert_fits_schema("transactions", &ran);
    let brief = |line: &serde_json::Value| {
        let [txn, fate] = ["txn", "fate"].map(|key| line[key].as_str().unwrap().to_owned());
        let damaged = if line["damaged"] == true { " damaged" } else { "" };
        format!("{txn} {fate} {}-{}{damaged}", line["first_lsn"], line["last_lsn"])
    };
    ran.json_lines().iter().map(brief).collect()
}

#[test]
fn info_counts_records_transactions_and_checkpoints() {
    let folder =
        imported(&(canonical() + "<START CKPT(T3)> <START U> <ABORT U> # 2026-03-01T14:02:00Z"));
    let ran = folder.run("info a.wlog --format json").exits(0);
    assert_fits_schema("info", &ran);
    let info = ran.json();
    assert_eq!(info["records"], 13);
    assert_eq!(info["types"]["update"], json!({"records": 3, "bytes": 144}));
    assert_eq!(
        info["transactions"],
        json!({"committed": 2, "aborted": 1, "unfinished": 1, "unknown": 0})
    );
    assert_eq!(info["last_time"], "2026-03-01T14:02:00.000Z");
    assert_eq!(
        info["checkpoints"],
        json!({"count": 2, "last_complete": 6, "latest": [
            {"lsn": 6, "end_lsn": 9, "active": ["T2"]}, {"lsn": 11, "end_lsn": null, "active": ["T3"]}]})
    );
    folder.run("info a.wlog").says("LSNs 6 to 9: complete, lists T2").says("LSN 11: not ended");
    assert_fits_schema("info", &folder.pipe(canonical(), "info - --format json"));
}

#[test]
fn damage_shows_in_the_fates_that_it_touches() {
    let folder = imported(&canonical());
    assert_eq!(fates(&folder, 0), ["T1 committed 1-4", "T2 committed 3-10", "T3 unfinished 7-8"]);
    destroy(&folder, 5);
    assert_eq!(
        fates(&folder, 4),
        ["T1 committed 1-4", "T2 committed 3-10 damaged", "T3 unfinished 7-8"]
    );
    let folder = imported(&canonical());
    destroy(&folder, 4);
    assert_eq!(
        fates(&folder, 4),
        ["T2 committed 3-10", "T1 unknown 1-2 damaged", "T3 unfinished 7-8"]
    );
    folder.run("info a.wlog --transactions").says("the outcome of T1");
    let ran = folder.run("info a.wlog --format json").exits(4);
    assert_eq!(ran.json()["findings"][0]["transactions"], json!(["T1"]));
    assert_fits_schema("info", &ran);
}

#[test]
fn values_reads_the_data_file_as_it_is() {
    let folder = imported("# disk: A=-5, city=\"New Delhi\", key=0x00ff\n<T1, A, 1, 2>");
    let ran = folder.run("values a.wlog --format json").exits(0);
    assert_fits_schema("values", &ran);
    assert_eq!(
        ran.json_lines(),
        [("A", "-5"), ("city", "New Delhi"), ("key", "0x00ff")]
            .map(|(element, value)| json!({"element": element, "value": value}))
    );
    folder.write("short", 9i64.to_le_bytes());
    let ran = folder
        .run("values a.wlog --data short --format json")
        .exits(0)
        .says("too few for 2 elements");
    assert_fits_schema("values", &ran);
    assert_eq!(
        ran.json_lines()[..2],
        [json!({"element": "A", "value": "9"}), json!({"element": "city", "value": null})]
    );
    std::fs::remove_file(folder.path("a.dat")).unwrap();
    folder.run("values a.wlog").exits(1).says("--data");
}

#[test]
fn values_of_a_text_log_come_from_its_disk_line() {
    let (folder, text) = (Folder::new(), "# disk: A=16\n<T1, A, 1, 2> <T1, B, 3, 4>");
    assert_eq!(folder.pipe(text, "values -").stdout, "A = 16\nB = 3\n");
    assert_eq!(folder.pipe(text, "values - --disk B=8").stdout, "A = 1\nB = 8\n");
    folder.pipe(canonical(), "values -").exits(2).says("--disk");
}
