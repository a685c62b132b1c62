//! Where pages are lost, what is listed is right and the rest is owned up to.

use std::collections::BTreeSet;

use serde_json::Value;

use crate::oracle::{Live, change_of};
use crate::support::{Folder, assert_fits_schema};

pub const ROWS: &str = "PRAGMA page_size = 512; CREATE TABLE t (id INTEGER PRIMARY KEY, v);
    WITH RECURSIVE c(i) AS (SELECT 1 UNION ALL SELECT i + 1 FROM c WHERE i < 300)
    INSERT INTO t SELECT i, printf('row %040d', i) FROM c;";

/// Runs each statement, and gives all their changes.
fn commit(live: &Live, statements: &[&str]) -> BTreeSet<String> {
    let run = |(sql, number): (&&str, u32)| {
        let before = live.state();
        live.run(sql);
        before.changes_to(&live.state(), &format!("T{number}"))
    };
    statements.iter().zip(1..).flat_map(run).collect()
}

fn rows(crash: &Folder) -> BTreeSet<String> {
    crash.run("changes db-wal --rows --format json").json_lines().iter().map(change_of).collect()
}

fn reasons(crash: &Folder) -> Vec<Option<String>> {
    let ran = crash.run("changes db-wal --format json");
    assert_fits_schema("changes", &ran);
    let reason = |line: &Value| {
        assert_eq!(line["complete"], line["reason"].is_null());
        line["reason"].as_str().map(String::from)
    };
    ran.json_lines().iter().map(reason).collect()
}

#[test]
fn a_checkpoint_costs_only_each_pages_first_change() {
    let live = Live::in_wal_mode(ROWS);
    let all = commit(
        &live,
        &["UPDATE t SET v = upper(v) WHERE id = 9", "UPDATE t SET v = 'new' WHERE id = 9"],
    );
    live.run("PRAGMA wal_checkpoint(PASSIVE)");
    let crash = live.crash();
    assert_eq!(rows(&crash), all.into_iter().filter(|change| change.contains("T2")).collect());
    let [Some(reason), None] = &reasons(&crash)[..] else { panic!() };
    assert!(reason.contains("checkpoint"));
    crash.run("changes db --rows").exits(0).says("incomplete-changes");
    crash.run("changes db --sql undo").exits(5).says("-- INCOMPLETE");
}

#[test]
fn a_checkpoint_that_the_shm_file_missed_is_warned_of_and_the_advice_leaves_no_wrong_row() {
    let live = Live::in_wal_mode(ROWS);
    let all = commit(&live, &["UPDATE t SET v = upper(v) WHERE id IN (1, 300)"]);
    let crash = live.crash();
    let (wal, mut file) = (crash.read("db-wal"), crash.read("db"));
    let frame = &wal[32..][..24 + 512];
    let page = u32::from_be_bytes(frame[..4].try_into().unwrap()) as usize;
    file[(page - 1) * 512..][..512].copy_from_slice(&frame[24..]);
    crash.write("db", file);
    for command in ["changes db", "changes db --sql undo"] {
        crash.run(command).says("possible-checkpoint").says("without the -shm file");
        assert!(!live.crash().run(command).stderr.contains("possible-checkpoint"));
    }
    std::fs::remove_file(crash.path("db-shm")).unwrap();
    assert!(rows(&crash).is_subset(&all) && rows(&crash).len() == 1);
    assert!(reasons(&crash)[0].as_ref().unwrap().contains("checkpoint"));
    crash.run("changes db --sql undo").exits(5).says("-- INCOMPLETE");
}

#[test]
fn a_page_that_comes_back_to_its_old_content_is_no_checkpoint() {
    let live = Live::in_wal_mode(ROWS);
    let statements = [
        "UPDATE t SET v = upper(v) WHERE id IN (9, 200)",
        "UPDATE t SET v = lower(v) WHERE id = 9",
    ];
    let all = commit(&live, &statements);
    assert_eq!(rows(&live.crash()), all);
}

#[test]
fn deletes_that_balance_the_tree_are_complete_without_the_shm_file() {
    for (first, count) in [(20, 9), (45, 30), (100, 12), (150, 100), (290, 10)] {
        let live = Live::in_wal_mode(ROWS);
        let delete = format!("DELETE FROM t WHERE id BETWEEN {first} AND {}", first + count);
        let all = commit(&live, &[&delete, "INSERT INTO t VALUES (999, 'later')"]);
        let crash = live.crash();
        std::fs::remove_file(crash.path("db-shm")).unwrap();
        assert_eq!(rows(&crash), all, "{delete}");
    }
}

#[test]
fn without_the_database_the_commits_after_the_first_are_known_if_the_wal_has_their_pages() {
    let live = Live::in_wal_mode("PRAGMA page_size = 512");
    let all = commit(&live, &[&format!("BEGIN; {ROWS} COMMIT"), "DELETE FROM t WHERE id > 100"]);
    let crash = live.crash();
    std::fs::remove_file(crash.path("db")).unwrap();
    assert_eq!(rows(&crash), all.into_iter().filter(|change| change.contains("T2")).collect());
    let reasons = reasons(&crash);
    assert!(reasons[0].as_ref().unwrap().contains("missing") && reasons.last() == Some(&None));
}

#[test]
fn a_damaged_page_of_the_database_costs_only_its_rows() {
    let live = Live::in_wal_mode(ROWS);
    let all = commit(&live, &["DELETE FROM t"]);
    let crash = live.crash();
    let mut file = crash.read("db");
    file[9 * 512..][..20].fill(0x55);
    crash.write("db", file);
    let listed = rows(&crash);
    assert!(listed.is_subset(&all) && (285..300).contains(&listed.len()));
    assert!(reasons(&crash)[0].as_ref().unwrap().contains("damaged"));
}

#[test]
fn a_database_of_noise_gives_no_row() {
    let live = Live::in_wal_mode(ROWS);
    live.run("UPDATE t SET v = 1 WHERE id = 1");
    let crash = live.crash();
    let mut file = crash.read("db");
    fastrand::Rng::with_seed(1).fill(&mut file);
    crash.write("db", file);
    assert_eq!(rows(&crash), BTreeSet::new());
    assert!(reasons(&crash)[0].as_ref().unwrap().contains("encrypted"));
}

#[test]
fn no_damage_to_the_database_makes_the_command_fail() {
    let live = Live::in_wal_mode(&format!(
        "{ROWS} CREATE TABLE w (k PRIMARY KEY, v) WITHOUT ROWID;
         INSERT INTO w SELECT v, zeroblob(id * 40) FROM t LIMIT 30"
    ));
    live.run(
        "DELETE FROM t WHERE id % 7 = 0; UPDATE w SET v = 1 WHERE length(v) > 900; DROP TABLE t",
    );
    let (crash, mut rng) = (live.crash(), fastrand::Rng::with_seed(2));
    let sound = crash.read("db");
    for round in 0..150 {
        let mut file = sound.clone();
        for _ in 0..4 {
            // Pointers lie near either end of a page.
            let at = rng.usize(1..file.len() / 512) * 512 + rng.usize(..40) - 24;
            file[at] = rng.u8(..90);
        }
        crash.write("db", file);
        let ran = crash.run(["changes db --rows", "changes db --sql undo"][round % 2]);
        assert!(matches!(ran.code, 0 | 5), "{}", ran.stderr);
    }
}

#[test]
fn a_destroyed_frame_costs_rows_but_gives_no_wrong_one_even_with_salvage() {
    let live = Live::in_wal_mode(ROWS);
    let statements = [
        "UPDATE t SET v = upper(v) WHERE id IN (1, 100)",
        "DELETE FROM t WHERE id IN (2, 101)",
        "UPDATE t SET v = 1 WHERE id IN (3, 102)",
    ];
    let all = commit(&live, &statements);
    for frame in 0..4 {
        let crash = live.crash();
        let mut wal = crash.read("db-wal");
        wal[32 + frame * (24 + 512) + 400..][..30].fill(7);
        crash.write("db-wal", wal);
        let plain = crash.run("changes db --rows --format json").exits(4);
        let salvaged =
            crash.run("changes db --rows --format json --salvage").says("incomplete-changes");
        let [plain, salvaged] = [plain, salvaged]
            .map(|ran| BTreeSet::from_iter(ran.json_lines().iter().map(change_of)));
        assert!(plain.is_subset(&salvaged) && salvaged.is_subset(&all));
        // Lost are the page's change in that commit, and its change in the next.
        assert_eq!(salvaged.len(), all.len() - 2);
    }
}
