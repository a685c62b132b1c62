//! The plan for `pg_resetwal`, on samples. `live/last_resort.rs` carries such plans out.

use std::fs;

use serde_json::Value;

use crate::sample::{PAGE, VERSIONS, entries, unpacked};
use crate::support::{Folder, assert_fits_schema};

fn plan(folder: &Folder) -> Value {
    let ran = folder.run("recover data --dry-run --format json").exits(4);
    assert_fits_schema("recover-forecast", &ran);
    ran.json()["reset"].clone()
}

fn newest_xid(folder: &Folder) -> u64 {
    let records = folder.run("dump data --format json").json_lines();
    records.iter().filter_map(|it| it["txn"].as_str()?.parse().ok()).max().unwrap()
}

/// 2,000 commits after the last checkpoint, which no `pg_control` names.
fn without_control() -> Folder {
    let folder = unpacked("commits");
    folder.write("data/global/pg_control", [0; 8192]);
    folder
}

/// Puts a table of one page in the sample, with this LSN and one row of these `xmin` and flags.
fn add_table(folder: &Folder, lsn: u64, xmin: u32, infomask: u16) {
    let (mut page, row) = (vec![0; PAGE as usize], 8160);
    let mut put = |at: usize, bytes: &[u8]| page[at..][..bytes.len()].copy_from_slice(bytes);
    put(0, &lsn.rotate_left(32).to_le_bytes());
    put(12, &[28, row as u16, 8192, 8192 | 4].map(u16::to_le_bytes).concat());
    put(24, &(row as u32 | 1 << 15 | 28 << 17).to_le_bytes());
    put(row, &xmin.to_le_bytes());
    put(row + 20, &infomask.to_le_bytes());
    put(row + 22, &[24]);
    folder.write("data/base/5/70000", page);
}

#[test]
fn every_version_gets_ids_beyond_its_wal_with_or_without_pg_control() {
    for version in VERSIONS {
        let folder = unpacked(version);
        let newest = newest_xid(&folder);
        let control = folder.read("data/global/pg_control");
        folder.write("data/global/pg_control", [0; 8192]);
        let guessed = plan(&folder);
        assert!(guessed["arguments"].as_array().unwrap().contains(&"--wal-segsize=1".into()));
        folder.write("data/global/pg_control", control);
        fs::remove_dir_all(folder.path("data/pg_wal")).unwrap();
        for plan in [guessed, plan(&folder)] {
            let next = plan["counters"]["next_xid"].as_u64().unwrap();
            assert!(next > newest && next % 32768 == 0 && next < 4 << 20, "{version}: {plan}");
        }
    }
}

#[test]
fn the_lost_commits_and_their_table_are_named() {
    let plan = plan(&without_control());
    assert_eq!((&plan["route"], &plan["commits_lost"]), (&"reset".into(), &2000.into()));
    let mut distrusted = plan["distrust"].as_array().unwrap().iter();
    let table = distrusted.find(|it| it["name"].as_str().unwrap().starts_with("public."));
    assert_eq!(table.unwrap()["database"], "postgres", "{plan}");
}

#[test]
fn a_data_page_moves_the_ids_on_unless_it_is_frozen_or_makes_no_sense() {
    let folder = without_control();
    let usual = plan(&folder)["counters"]["next_xid"].as_u64().unwrap();
    let outcome = |xmin, infomask| {
        add_table(&folder, 0x500 << 32, xmin, infomask);
        let plan = plan(&folder);
        assert!(plan["first_segment"].as_str().unwrap() > "000000010000050000000000");
        assert!(plan["counters"]["next_oid"].as_u64().unwrap() > 70000);
        let table = plan["distrust"].as_array().unwrap().iter().find(|it| it["name"] == "70000");
        (plan["counters"]["next_xid"].as_u64().unwrap(), table.unwrap()["reason"].clone())
    };
    assert_eq!(outcome(50 << 20, 0), (52 << 20, "pages-ahead".into()));
    assert_eq!(outcome(50 << 20, 0x0300), (usual, "pages-ahead".into()));
    assert_eq!(outcome(2000 << 20, 0), (usual, "damaged".into()));
}

#[test]
fn a_standby_gets_no_plan() {
    let folder = without_control();
    folder.write("data/standby.signal", "");
    let before = entries(&folder.path(""));
    let ran = folder.run("recover data --dry-run --format json").says("would leave it corrupt");
    assert!(ran.json()["reset"].is_null() && entries(&folder.path("")) == before);
}
