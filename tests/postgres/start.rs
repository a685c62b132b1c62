//! The gate on what a start needs besides the WAL. `live/start.rs` holds the same to real servers.

use std::fs;

use crate::sample::{
    Commits, PAGE, VERSIONS, errors, position, segment_name, unpacked, unpacked_as_it_is,
};
use crate::support::{Folder, Ran, assert_fits_schema};

fn gate(folder: &Folder, status: i32) -> Ran {
    crate::stand_ins::hand_over(&folder.path("data"));
    let ran = folder.run("recover --dry-run data --format json").exits(status);
    assert_fits_schema("recover-forecast", &ran);
    ran
}

fn configure(folder: &Folder, lines: &str) {
    folder.write("data/postgresql.auto.conf", lines);
}

/// Changes `pg_control` of version 15 at `offset`, and keeps its checksum right.
fn set_control(folder: &Folder, offset: usize, bytes: &[u8]) {
    let mut control = folder.read("data/global/pg_control");
    control[offset..][..bytes.len()].copy_from_slice(bytes);
    let checksum = crc_fast::crc32_iscsi(&control[..288]);
    control[288..292].copy_from_slice(&checksum.to_le_bytes());
    folder.write("data/global/pg_control", control);
}

fn label(folder: &Folder, rest: &str) -> String {
    let info = folder.run("info data --format json").json();
    let [redo, checkpoint] = ["redo_position", "checkpoint_position"]
        .map(|key| info["header"][key].as_str().unwrap().to_owned());
    format!(
        "START WAL LOCATION: {redo} (file 000000010000000000000007)\nCHECKPOINT LOCATION: {checkpoint}\n{rest}"
    )
}

#[test]
fn a_partial_copy_can_be_verified_but_not_started() {
    let folder = unpacked_as_it_is("shop");
    folder.run("verify data").exits(3);
    let forecast = gate(&folder, 4).json();
    assert_eq!(
        (&forecast["will_start"], forecast["kept"].as_array().unwrap().len()),
        (&false.into(), 5)
    );
    assert!(forecast["reset"].is_null());
}

#[test]
fn the_gate_passes_each_version_and_says_what_it_left_out() {
    for version in VERSIONS {
        let forecast = gate(&unpacked(version), 0).json();
        assert!(forecast["checked"].as_array().unwrap().contains(&"TrimCLOG".into()), "{version}");
        assert!(forecast["not_checked"].to_string().contains("--deep"));
    }
}

#[test]
fn a_file_that_is_missing_empty_or_blank_is_named() {
    let folder = unpacked("shop");
    let files = [
        ("PG_VERSION", "damaged-version-file"),
        ("base/5/PG_VERSION", "damaged-version-file"),
        ("global/pg_filenode.map", "damaged-map"),
        ("base/5/pg_filenode.map", "damaged-map"),
        ("global/1260", "missing-data"),
        ("pg_xact/0000", "damaged-status-file"),
        ("pg_hba.conf", "bad-setting"),
    ];
    for (name, code) in files {
        let (path, sound) = (folder.path("data").join(name), folder.read(&format!("data/{name}")));
        for content in [None, Some(Vec::new()), Some(vec![0; sound.len()])] {
            content.map_or_else(|| fs::remove_file(&path), |it| fs::write(&path, it)).unwrap();
            assert_eq!(errors(&gate(&folder, 4).says(name)), [code], "{name}");
        }
        fs::write(&path, sound).unwrap();
    }
    gate(&folder, 0);
}

#[test]
fn an_older_pg_xact_is_told_by_the_commits_before_the_checkpoint() {
    let folder = unpacked("shop");
    let mut statuses = folder.read("data/pg_xact/0000");
    statuses[724 / 4..].fill(0);
    folder.write("data/pg_xact/0000", statuses);
    gate(&folder, 4).says("beginning with transaction 724");
}

#[test]
fn settings_are_read_through_includes_and_the_last_command_line() {
    let folder = unpacked("shop");
    folder.write("data/standby.signal", "");
    fs::create_dir(folder.path("data/conf.d")).unwrap();
    folder.write("data/conf.d/1.conf", "max_connections = 500\r\n");
    folder.write("data/conf.d/2.conf", "MAX_CONNECTIONS '50' # too few");
    folder.write("data/conf.d/3.conf.off", "not a setting");
    configure(&folder, "include_dir 'conf.d'\ninclude_if_exists = 'none'");
    gate(&folder, 4).says("max_connections is 50");
    folder.write("data/postmaster.opts", "postgres \"-D\" \"data\" \"--max-connections=100\"\n");
    gate(&folder, 0);
    for (lines, words) in [
        ("a = 'b", "line 1 has a syntax"),
        ("include 'none'", "missing"),
        ("max_wal_senders =\u{a0}50", "max_wal_senders is not a number"),
        ("include 'postgresql.conf'\ninclude 'postgresql.auto.conf'", "includes itself"),
    ] {
        configure(&folder, lines);
        gate(&folder, 4).says(words);
    }
}

#[test]
fn labels_of_every_kind() {
    let folder = unpacked("shop");
    let cases = [
        ("BACKUP METHOD: pg_start_backup\nBACKUP FROM: primary\n", None),
        (
            "BACKUP METHOD: streamed\nBACKUP FROM: primary\nSTART TIMELINE: 1\n",
            Some("missing-records"),
        ),
        ("BACKUP METHOD: streamed\nBACKUP FROM: standby\n", Some("damaged-label")),
        ("START TIMELINE: 2\n", Some("damaged-label")),
        ("BACKUP METHOD: streamed\nINCREMENTAL FROM LSN: 0/1\n", Some("incremental-backup")),
    ];
    let start = label(&folder, "");
    for (rest, code) in cases {
        folder.write("data/backup_label", format!("{start}{rest}"));
        assert_eq!(
            errors(&gate(&folder, if code.is_some() { 4 } else { 0 })),
            Vec::from_iter(code),
            "{rest}"
        );
        folder.run("dump data --limit 1").exits(0);
    }
    // What pg_rewind leaves: no timeline, and the state of a standby.
    folder.write(
        "data/backup_label",
        format!("{start}BACKUP METHOD: pg_rewind\nBACKUP FROM: standby\n"),
    );
    set_control(&folder, 16, &[5]);
    gate(&folder, 0);
}

#[test]
fn a_mark_on_the_last_segment_proves_nothing_in_a_backup_of_a_standby() {
    let folder = unpacked("shop");
    set_control(&folder, 16, &[5]);
    fs::create_dir_all(folder.path("data/pg_wal/archive_status")).unwrap();
    folder.write("data/pg_wal/archive_status/000000010000000000000007.done", "");
    assert_eq!(errors(&gate(&folder, 4)), ["missing-records"]);
    folder.write(
        "data/backup_label",
        label(&folder, "BACKUP METHOD: streamed\nBACKUP FROM: standby\n"),
    );
    gate(&folder, 0);
}

#[test]
fn a_standby_without_its_checkpoint_depends_on_its_source() {
    let folder = unpacked("commits");
    let at = Commits::find(&folder);
    set_control(&folder, 16, &[2]);
    gate(&folder, 0).says("no-signal-file");
    folder.write("data/standby.signal", "");
    fs::create_dir(folder.path("archive")).unwrap();
    fs::rename(
        at.wal.file(at.checkpoint),
        folder.path("archive").join(segment_name(1, at.checkpoint)),
    )
    .unwrap();
    folder.run("verify data").exits(4).says("unreadable-checkpoint");
    configure(&folder, "primary_conninfo = 'host=primary'");
    gate(&folder, 5).says("needs-more-wal");
    configure(&folder, "restore_command = 'fetch %f %p'");
    gate(&folder, 5);
    assert_eq!(folder.run("recover --dry-run data --archive archive --format json").exits(0).json()["kept"].as_array().unwrap().len(), 2000);
    configure(&folder, "restore_command = 'cp ../archive/%f %p'");
    gate(&folder, 0).says("stands-by");
}

#[test]
fn a_pg_control_from_another_server_finds_no_checkpoint() {
    let folder = unpacked("commits");
    let (_, insert) = Commits::find(&folder).insert_near(10);
    set_control(&folder, 32, &insert.to_le_bytes());
    assert_eq!(gate(&folder, 4).says("two servers").json()["will_start"], false);
}

#[test]
fn a_touched_page_that_is_ahead_shows_a_lost_tail() {
    let folder = unpacked("commits");
    let at = Commits::find(&folder);
    at.wal.zero_from(at.inserts[1990]);
    gate(&folder, 0);
    let mut page = folder.read("data/base/5/2615")[..PAGE as usize].to_vec();
    page[..8].copy_from_slice(&at.commits[1999].rotate_left(32).to_le_bytes());
    folder.write("data/base/5/16384_vm", page);
    gate(&folder, 4).says(&format!("16384_vm was changed at {}", position(at.commits[1999])));
    folder.run("verify data").exits(4);
}

#[test]
fn a_prepared_transaction_is_listed_from_its_file_alone() {
    let folder = unpacked("shop");
    let state = 0x57F94534_u32.to_le_bytes();
    folder.write(
        "data/pg_twophase/00001000",
        [state, crc_fast::crc32_iscsi(&state).to_le_bytes()].concat(),
    );
    assert_eq!(gate(&folder, 0).json()["prepared"][0]["txn"], "4096");
    folder.run("recover --dry-run data").says("1 transaction prepared").says("  4096  ");
}

#[test]
fn a_crash_while_a_segment_is_made_is_no_doubt() {
    let folder = unpacked("commits");
    let at = Commits::find(&folder);
    at.wal.remove(at.commits[1999]);
    gate(&folder, 5).says("No space left on device");
    folder.write("data/pg_wal/xlogtemp.77", "");
    gate(&folder, 0);
}

#[test]
fn the_old_directory_of_an_upgrade_is_never_reset() {
    let folder = unpacked("shop");
    let control = folder.path("data/global/pg_control");
    fs::rename(&control, control.with_extension("old")).unwrap();
    let forecast = gate(&folder, 4).says("Start the new cluster instead").json();
    assert!(forecast["last_resort"].is_null());
}

#[test]
fn the_last_command_line_condemns_nothing() {
    let folder = unpacked("shop");
    folder.write("data/standby.signal", "");
    folder.write(
        "data/postmaster.opts",
        "postgres \"-N\" \"5\" \"--wal_level=minimal\" \"-c\" \"hba_file=/gone\"\n",
    );
    gate(&folder, 0);
    configure(&folder, "wal_level = minimal");
    gate(&folder, 4).says("needs max_wal_senders = 0");
}

#[test]
fn a_directory_without_settings_is_given_some_before_any_reset() {
    let folder = unpacked("commits");
    let at = Commits::find(&folder);
    for name in ["data/postgresql.conf", "data/pg_hba.conf"] {
        fs::remove_file(folder.path(name)).unwrap();
    }
    gate(&folder, 5).says("Give it the default settings");
    at.wal.remove(at.checkpoint);
    assert_eq!(gate(&folder, 4).json()["reset"]["steps"], serde_json::json!([]));
    folder.write("data/postmaster.opts", "postgres \"--config_file=/in/a/container\"\n");
    assert!(gate(&folder, 4).json()["reset"]["steps"][0].is_object());
}

#[test]
fn a_target_that_cannot_be_met_is_told_without_the_archive() {
    let folder = unpacked("shop");
    let backup = label(&folder, "BACKUP METHOD: pg_start_backup\n");
    folder.write("data/recovery.signal", "");
    let _ = fs::remove_file(folder.path("data/postmaster.pid"));
    set_control(&folder, 16, &[5]);
    configure(&folder, "restore_command = 'fetch %f %p'\nrecovery_target_name = nowhere");
    gate(&folder, 5).says("the last start ended before");
    folder.write("data/backup_label", backup);
    gate(&folder, 0);
    configure(
        &folder,
        "restore_command = 'fetch %f %p'\nrecovery_target_time = '2020-01-01 00:00:00+00'",
    );
    gate(&folder, 4).says("after the recovery target");
}

#[test]
fn recovery_may_do_without_a_status_file() {
    let folder = unpacked("shop");
    fs::remove_file(folder.path("data/pg_xact/0000")).unwrap();
    assert_eq!(gate(&folder, 4).json()["will_start"], true);
}

#[test]
fn a_backup_that_awaits_its_wal_still_needs_its_databases() {
    let folder = unpacked("shop");
    folder.write("data/backup_label", label(&folder, "BACKUP METHOD: streamed\n"));
    folder.write("data/recovery.signal", "");
    configure(&folder, "restore_command = 'fetch %f %p'");
    gate(&folder, 0);
    fs::remove_dir_all(folder.path("data/base/5")).unwrap();
    gate(&folder, 5).says("the folder of database postgres is missing");
}
