//! What a restore of the sample archive would do, and the lists of backups that tools keep.

use std::fs;

use serde_json::Value;
use sha1::{Digest, Sha1};

use crate::sample::{SEGMENT, Segments, entries, errors, segment_name, unpacked};
use crate::support::{Folder, Ran, assert_fits_schema};

/// The sample's last commit. Its backup `monday` lies in segment 8, and timeline 2 forks in B.
const LAST_XID: &str = "729";

/// The commands that a report prints for a restore.
pub fn script(report: &str) -> String {
    let lines = report.lines().skip_while(|line| !line.starts_with("To restore ")).skip(2);
    let script = Vec::from_iter(lines.take_while(|line| !line.is_empty())).join("\n");
    assert!(script.contains("pg_ctl start"), "{report}");
    script
}

fn json(folder: &Folder, schema: &str, line: &str, code: i32) -> Ran {
    let ran = folder.run(&format!("{line} --format json")).exits(code);
    assert_fits_schema(schema, &ran);
    ran
}

fn verdict(folder: &Folder, log: &str, code: i32) -> Ran {
    json(folder, "verify", &format!("verify {log}"), code)
}

/// The `restore` of a dry run.
fn restore(folder: &Folder, log: &str, code: i32) -> Value {
    let ran = json(folder, "recover-forecast", &format!("recover --dry-run {log}"), code);
    ran.json()["restore"].clone()
}

fn has_command(restore: &Value, text: &str) -> bool {
    restore["commands"].as_array().unwrap().iter().any(|it| it.as_str().unwrap().contains(text))
}

fn finding(ran: &Ran, code: &str) -> Value {
    let findings = ran.json()["findings"].as_array().unwrap().clone();
    findings.into_iter().find(|it| it["code"] == code).unwrap_or_else(|| panic!("{}", ran.stdout))
}

fn segment(timeline: u32, number: u64) -> String {
    format!("data/{}", segment_name(timeline, number * SEGMENT))
}

fn remove(folder: &Folder, name: &str) {
    fs::remove_file(folder.path(name)).unwrap();
}

fn put(folder: &Folder, name: &str, content: impl AsRef<[u8]>) {
    fs::create_dir_all(folder.path(name).parent().unwrap()).unwrap();
    folder.write(name, content);
}

fn sha1(bytes: impl AsRef<[u8]>) -> String {
    faster_hex::hex_string(&Sha1::digest(bytes))
}

#[test]
fn a_restore_to_an_earlier_point_is_clean_and_says_what_it_left_out() {
    let folder = unpacked("archive");
    let left_out = finding(&verdict(&folder, "data", 0), "left-out-commits");
    assert!(left_out["message"].as_str().unwrap().contains("2 commits (from LSN 0/B000F8"));
    let plan = restore(&folder, "data", 0);
    let command = format!("cp {}/%f %p", folder.path("data").display());
    assert_eq!(plan["settings"]["restore_command"], command);
    assert_eq!(plan["settings"]["recovery_target_timeline"], "2");
    assert!(plan["label"] == "monday" && plan["default"].is_null());
}

#[test]
fn a_target_in_the_segment_of_a_fork_names_the_timeline_that_has_the_segment() {
    let folder = unpacked("archive");
    [11, 12].into_iter().for_each(|number| remove(&folder, &segment(1, number)));
    // Rows 2 and 3, of which the second shares its segment with the fork.
    for (xid, timeline) in [(726, "1"), (727, "2")] {
        let line = format!("recover --dry-run data --before-txn {xid}");
        let report = json(&folder, "recover-target", &line, 0).json();
        assert_eq!(report["settings"]["recovery_target_timeline"], timeline);
        assert!(has_command(&report["restore"], &format!("timeline = '{timeline}'")));
    }
}

#[test]
fn a_later_history_that_forks_earlier_is_a_stray_timeline() {
    let folder = unpacked("archive");
    folder.write("data/00000003.history", "1\t0/700100\treached consistency\n");
    assert_eq!(errors(&verdict(&folder, "data", 4)), ["stray-timeline"]);
    let plan = restore(&folder, "data", 4);
    assert_eq!(plan["default"], serde_json::json!({ "timeline": 3, "ends_at": null }));
    assert_eq!(plan["settings"]["recovery_target_timeline"], "2");
    restore(&folder, "data --timeline 2", 0);

    // The server looks no further than the first history that is missing.
    fs::rename(folder.path("data/00000003.history"), folder.path("data/00000004.history")).unwrap();
    verdict(&folder, "data", 0);
}

#[test]
fn a_missing_history_matters_only_to_an_earlier_timeline() {
    let folder = unpacked("archive");
    remove(&folder, "data/00000002.history");
    assert_eq!(errors(&verdict(&folder, "data", 4)), ["broken-history"]);
    let is_earlier = |it: &std::path::PathBuf| it.to_str().unwrap().contains("data/00000001");
    let earlier = entries(&folder.path("data")).into_iter().filter(is_earlier);
    earlier.for_each(|path| fs::remove_file(path).unwrap());
    remove(&folder, &segment(2, 11));
    assert_eq!(verdict(&folder, "data", 0).codes(), [""; 0]);
    assert_eq!(restore(&folder, "data", 0)["settings"]["recovery_target_timeline"], "current");
    folder.write("data/00000002.history", "what?\n");
    assert_eq!(errors(&verdict(&folder, "data", 4)), ["broken-history"]);
}

#[test]
fn every_unusable_segment_is_named_with_its_reason() {
    let cases: [(&str, &[u8], &str); 7] = [
        (".snappy", b"\xff\x06\0\0sNaPpY", "snappy"),
        (".bz2", b"BZh91AY&SY", "bzip2"),
        (".br", b"\x1b\xff\xff\x0f", "brotli"),
        (".gpg", b"\x85\x01\x0c\x03", "OpenPGP"),
        (".gz", b"Salted__12345678", "OpenSSL"),
        (".enc", b"anything", "suffix"),
        ("~", b"anything", "suffix"),
    ];
    let folder = unpacked("archive");
    // In the middle, and as the newest.
    for name in [segment(1, 9), segment(2, 12)] {
        let sound = folder.read(&name);
        remove(&folder, &name);
        for (suffix, content, reason) in cases {
            let file = format!("{name}{suffix}");
            folder.write(&file, content);
            let ran = verdict(&folder, "data", 4);
            let [code] = &errors(&ran)[..] else { panic!("{}", ran.stdout) };
            let found = finding(&ran, code);
            assert!(found["file"] == file && found["message"].as_str().unwrap().contains(reason));
            assert_eq!(ran.json()["backups"][0]["reach"]["end"], false);
            remove(&folder, &file);
        }
        folder.write(&name, sound);
    }
}

#[test]
fn other_files_with_a_segments_name_are_named_too() {
    let folder = unpacked("archive");
    for file in [segment(1, 9) + ".bak", segment(2, 13) + ".gz.pgbackrest.tmp"] {
        folder.write(&file, "anything");
        assert_eq!(finding(&verdict(&folder, "data", 0), "ignored-file")["file"], file);
        remove(&folder, &file);
    }
    let (name, small) = (segment(1, 10), segment(1, 10).to_lowercase());
    fs::rename(folder.path(&name), folder.path(&small)).unwrap();
    assert_eq!(finding(&verdict(&folder, "data", 4), "unusable-segment")["file"], small);
    remove(&folder, &small);
    fs::create_dir(folder.path(&name)).unwrap();
    assert_eq!(finding(&verdict(&folder, "data", 4), "unusable-segment")["file"], name);

    put(&folder, "sealed/000000010000000000000001.enc", "anything");
    folder.run("verify sealed").exits(1).says("000000010000000000000001.enc");
}

#[test]
fn after_a_gap_the_restore_has_a_target_and_a_new_backup_is_due() {
    let folder = unpacked("archive");
    Segments(folder.path("data")).remove(10 * SEGMENT);
    folder.run("verify data").exits(4).says("Take a new base backup now");
    let settings = &restore(&folder, "data", 4)["settings"];
    assert!(settings["recovery_target_lsn"].as_str().unwrap().starts_with("0/900"));
    assert_eq!(settings["recovery_target_inclusive"], "on");
}

/// One of pgBackRest's info files, with these lines as its backups.
fn info(backups: &[(String, String)]) -> String {
    let lines = String::from_iter(backups.iter().map(|(label, it)| format!("{label}={it}\n")));
    let members = Vec::from_iter(backups.iter().map(|(label, it)| format!("\"{label}\":{it}")));
    let sum = sha1(format!("{{\"backup:current\":{{{}}}}}", members.join(",")));
    format!("[backup:current]\n{lines}\n[backrest]\nbackrest-checksum=\"{sum}\"\n")
}

const LIST: &str = "repo/backup/main/backup.info";

/// The sample as `repo`, with a backup in segment 8, listed as old releases do, and one in A.
fn repository() -> Folder {
    let folder = unpacked("archive");
    for path in entries(&folder.path("data")) {
        let (name, bytes) = (path.file_name().unwrap().to_str().unwrap(), fs::read(&path).unwrap());
        let place = match name.split_once('.') {
            None => format!("{}/{name}-{}", &name[..16], sha1(&bytes)),
            Some((_, "history")) => name.to_owned(),
            Some(_) => format!("{}/{name}", &name[..16]),
        };
        put(&folder, &format!("repo/archive/main/15-1/{place}"), bytes);
    }
    let entry = |label: &str, id: u32, number: u64, more: &str| {
        put(&folder, &format!("repo/backup/main/{label}/backup.manifest"), "");
        let first = segment_name(1, number * SEGMENT);
        (label.to_owned(), format!(r#"{{"backup-archive-start":"{first}","db-id":{id}{more}}}"#))
    };
    let lsns = r#","backup-lsn-start":"0/A00028","backup-lsn-stop":"0/A00030""#;
    let list = info(&[entry("1F", 1, 8, ""), entry("2F", 1, 10, lsns), entry("3F", 2, 10, lsns)]);
    for name in [LIST, &format!("{LIST}.copy"), "repo/archive/main/archive.info"] {
        folder.write(name, &list);
    }
    folder
}

fn in_repository(folder: &Folder, number: u64) -> std::path::PathBuf {
    let name = segment_name(1, number * SEGMENT) + "-";
    let paths = entries(&folder.path("repo/archive/main/15-1/0000000100000000"));
    paths.into_iter().find(|it| it.to_str().unwrap().contains(&name)).unwrap()
}

fn labels(ran: &Ran) -> Vec<String> {
    let backups = ran.json()["backups"].as_array().cloned().unwrap_or_default();
    backups.iter().map(|it| it["label"].as_str().unwrap().to_owned()).collect()
}

#[test]
fn pgbackrests_own_list_says_which_backups_there_are() {
    let folder = repository();
    assert_eq!(labels(&verdict(&folder, "repo", 0)), ["1F", "2F"]);
    let line = format!("recover --dry-run repo/archive/main/15-1 --before-txn {LAST_XID}");
    let plan = json(&folder, "recover-target", &line, 0).json()["restore"].clone();
    let flags = format!("--stanza=main --repo1-path={} ", folder.path("repo").display());
    assert!(has_command(&plan, &flags) && has_command(&plan, "--set=2F --type=lsn --target=0/C"));

    remove(&folder, "repo/backup/main/2F/backup.manifest");
    assert_eq!(labels(&verdict(&folder, "repo", 0).says("has no manifest")), ["1F"]);
    let sound = String::from_utf8(folder.read(LIST)).unwrap();
    folder.write(LIST, sound.replace("1F", "4F"));
    assert_eq!(labels(&verdict(&folder, "repo", 0).says("will use its .copy")), ["1F"]);
    remove(&folder, &format!("{LIST}.copy"));
    let ran = verdict(&folder, "repo", 4);
    assert!(errors(&ran) == ["damaged-backup-list"] && labels(&ran).is_empty());
}

#[test]
fn only_a_gap_from_one_backup_to_the_next_has_expired() {
    let folder = repository();
    fs::remove_file(in_repository(&folder, 9)).unwrap();
    let ran = verdict(&folder, "repo", 0).says("expired-wal");
    assert_eq!(ran.json()["backups"][0]["reach"]["stopped_by"], "retention");
    assert_eq!(restore(&folder, "repo", 0)["label"], "2F");
    fs::remove_file(in_repository(&folder, 10)).unwrap();
    let ran = verdict(&folder, "repo", 4).says("needs-new-backup");
    assert_eq!(errors(&ran), ["missing-segment", "unusable-backup"]);
}

#[test]
fn a_segment_must_have_the_sha1_in_its_name() {
    let folder = repository();
    let path = in_repository(&folder, 10);
    let mut bytes = fs::read(&path).unwrap();
    // No record's checksum covers this byte.
    bytes[SEGMENT as usize - 1] ^= 1;
    fs::write(&path, &bytes).unwrap();
    assert_eq!(errors(&verdict(&folder, "repo", 4)), ["wrong-segment-checksum"]);
    bytes[SEGMENT as usize - 1] ^= 1;
    bytes[44] ^= 1;
    fs::write(&path, &bytes).unwrap();
    let found = errors(&verdict(&folder, "repo", 4));
    assert_eq!(found, ["flipped-bit", "unusable-backup", "wrong-segment-checksum"]);
    folder.run("repair repo").exits(0);
    verdict(&folder, "repo", 0);
}

#[test]
fn wal_g_and_barman_restore_their_own_backups() {
    let folder = unpacked("archive");
    let name = format!("base_{}", segment_name(1, 8 * SEGMENT));
    let sentinel = format!("bucket/basebackups_005/{name}_backup_stop_sentinel.json");
    put(&folder, &sentinel, r#"{"LSN":8388648,"FinishLSN":8388864,"PgVersion":150018}"#);
    fs::rename(folder.path("data"), folder.path("bucket/wal_005")).unwrap();
    let plan = restore(&folder, "bucket", 0);
    let prefix = format!("WALG_FILE_PREFIX={}", folder.path("bucket").display());
    assert!(has_command(&plan, &format!("{prefix} wal-g backup-fetch restored {name}")));
    assert_eq!(plan["settings"]["restore_command"], format!("{prefix} wal-g wal-fetch %f %p"));
    folder.write(&sentinel, "{");
    folder.run("recover --dry-run bucket").exits(5).says("does not describe a backup");

    let described = "begin_xlog=0/800028\nend_xlog=0/800100\nserver_name=pg\ntimeline=1\nstatus=";
    put(&folder, "pg/base/20260101T000000/backup.info", format!("{described}DONE\n"));
    put(&folder, "pg/base/20260102T000000/backup.info", format!("{described}FAILED\n"));
    fs::rename(folder.path("bucket/wal_005"), folder.path("pg/wals")).unwrap();
    assert_eq!(labels(&verdict(&folder, "pg", 0)), ["20260101T000000"]);
    assert!(restore(&folder, "pg", 0)["tool"].is_null());
    folder.write("pg/wals/xlog.db", "");
    assert!(has_command(
        &restore(&folder, "pg", 0),
        "barman recover --target-tli=2 pg 20260101T000000"
    ));
}
