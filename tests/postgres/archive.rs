//! An archive with one base backup, and a second timeline that forks in segment B.

use std::fs;

use serde_json::Value;
use sha1::{Digest, Sha1};

use crate::sample::{SEGMENT, Segments, entries, errors, lsn_of, position, segment_name, unpacked};
use crate::support::{Folder, assert_fits_schema, testdata};

const BACKUP_START: u64 = 8 * SEGMENT;

fn verdict(folder: &Folder, code: i32) -> (Vec<String>, Value) {
    let ran = folder.run("verify data --format json").exits(code);
    assert_fits_schema("verify", &ran);
    (errors(&ran), ran.json())
}

fn inserts(folder: &Folder, flags: &str) -> usize {
    let lines = folder.run(&format!("changes data --format json {flags}")).exits(0).json_lines();
    lines.iter().filter(|line| line["table"] == "public.t" && line["inserted"] == 1).count()
}

#[test]
fn a_sound_archive_takes_its_backup_to_the_end_of_the_newest_timeline() {
    let folder = unpacked("archive");
    let (_, report) = verdict(&folder, 0);
    let last = folder.run("dump data --tail 1 --format json").json();
    let reach = &report["backups"][0]["reach"];
    assert_eq!(
        (&reach["lsn"], &reach["timeline"], &reach["end"]),
        (&last["lsn"], &2.into(), &true.into())
    );
    // Rows 1 to 5 on the first timeline, and 1, 2, 3, 6 and 7 on the second.
    assert_eq!((inserts(&folder, "--timeline 1"), inserts(&folder, "")), (5, 5));
    let history = String::from_utf8(folder.read("data/00000002.history")).unwrap();
    let fork = history.split('\t').nth(1).unwrap();
    let at_fork = |timeline| {
        folder.run(&format!("dump data --timeline {timeline} --from {fork} -n 1")).stdout
    };
    assert!(at_fork(1).contains("Heap INSERT"));
    assert!(at_fork(2).contains("CHECKPOINT_SHUTDOWN"));
    folder.run("dump data --timeline 3").exits(2).says("1, 2");
}

#[test]
fn the_layouts_of_pgbackrest_wal_g_and_barman_are_read() {
    let expected = unpacked("archive").run("dump data").stdout;
    let plain = unpacked("archive");
    let sha1 = |name| faster_hex::hex_string(&Sha1::digest(plain.read(&format!("data/{name}"))));
    let place = |name: &str| match name.split_once('.') {
        Some((_, "history")) => format!("repo/archive/main/15-1/{name}"),
        Some((segment, suffix)) if !name.ends_with("backup") => {
            format!(
                "repo/archive/main/15-1/{}/{segment}-{}.{suffix}",
                &name[..16],
                sha1(segment.to_owned())
            )
        }
        _ => format!("repo/archive/main/15-1/{}/{name}", &name[..16]),
    };
    let folder = Folder::new();
    for path in entries(&testdata("postgres/archive")) {
        let name = path.file_name().unwrap().to_str().unwrap();
        let barmans = match name.trim_end_matches(".gz").trim_end_matches(".lz4") {
            history if history.ends_with("history") => format!("main/wals/{history}"),
            bare => format!("main/wals/{}/{bare}", &name[..16]),
        };
        for copy in
            [place(name), format!("bucket/wal_005/{name}"), barmans].map(|it| folder.path(it))
        {
            fs::create_dir_all(copy.parent().unwrap()).unwrap();
            fs::copy(&path, copy).unwrap();
        }
    }
    for log in "repo repo/archive/main repo/archive/main/15-1 bucket bucket/wal_005 main".split(' ')
    {
        assert_eq!(folder.run(&format!("dump {log}")).exits(0).stdout, expected, "{log}");
        folder.run(&format!("verify {log}")).exits(0).says("`monday`");
    }
}

#[test]
fn each_fault_names_the_segment_to_fetch_and_shortens_the_backups_reach() {
    type Harm = fn(&Segments, u64);
    let cases: [(Harm, &str); 9] = [
        (
            |wal, lsn| fs::rename(wal.file(lsn), wal.file(lsn).with_extension("partial")).unwrap(),
            "missing-segment",
        ),
        (|wal, lsn| wal.cut(lsn + 800_000), "damaged-segment"),
        (|wal, lsn| wal.remove(lsn), "missing-segment"),
        (|wal, lsn| wal.cut(lsn), "damaged-segment"),
        (|wal, lsn| wal.cut(lsn + 100), "damaged-segment"),
        (|wal, lsn| wal.zero_from(lsn + 100), "damaged-records"),
        (|wal, lsn| wal.flip(lsn + 44, 0), "flipped-bit"),
        (|wal, lsn| wal.write(lsn + 24, &[7; 8]), "foreign-segment"),
        (|wal, lsn| drop(fs::copy(wal.file(lsn - SEGMENT), wal.file(lsn))), "damaged-segment"),
    ];
    let lsn = BACKUP_START + 2 * SEGMENT;
    for (harm, code) in cases {
        let folder = unpacked("archive");
        harm(&Segments(folder.path("data")), lsn);
        let (errors, report) = verdict(&folder, 4);
        assert_eq!(errors, [code], "{report}");
        let findings = report["findings"].as_array().unwrap().iter();
        let files = Vec::from_iter(findings.filter(|it| it["code"] == code).map(|it| &it["file"]));
        assert!(
            matches!(files[..], [only] if only.as_str().unwrap().contains(&segment_name(1, lsn))),
            "{report}"
        );
        // The last row's transaction lies behind every one of these.
        folder.run("recover data --dry-run --before-txn 729").exits(4).says("unreachable-target");
        let reach = &report["backups"][0]["reach"];
        assert!(reach["end"] == false && lsn_of(reach) < lsn + 100, "{code}: {reach}");
    }
}

#[test]
fn faults_that_cost_no_record_are_found_too() {
    let last = "data/00000002000000000000000C";
    type Harm = fn(&Folder, &str);
    let cases: [(Harm, &str); 5] = [
        (|it, last| it.write(last, &it.read(last)[..500_000]), "damaged-segment"),
        (|it, _| it.write("data/00000002000000000000000D", ""), "damaged-segment"),
        (|it, _| it.write("data/00000002000000000000000D", vec![0; 1 << 20]), "damaged-records"),
        (|it, _| fs::remove_file(it.path("data/00000002.history")).unwrap(), "broken-history"),
        (|it, _| it.write("data/00000002.history", "what?\n"), "broken-history"),
    ];
    for (harm, code) in cases {
        let folder = unpacked("archive");
        harm(&folder, last);
        assert_eq!(verdict(&folder, 4).0, [code]);
    }
}

#[test]
fn two_copies_of_a_segment_must_agree() {
    let lsn = BACKUP_START + 2 * SEGMENT;
    let packed = format!("{}.gz", segment_name(1, lsn));
    let folder = unpacked("archive");
    let wal = Segments(folder.path("data"));
    fs::copy(testdata(&format!("postgres/archive/{packed}")), wal.0.join(&packed)).unwrap();
    assert_eq!(verdict(&folder, 0).1["backups"][0]["reach"]["end"], true);

    // Whichever is the wrong one, and even if they differ only after the last record.
    let sound = fs::read(wal.file(lsn)).unwrap();
    let mut changed = sound.clone();
    changed[SEGMENT as usize - 1] ^= 1;
    let other = wal.file(lsn).with_extension("zst");
    for (first, second) in [(&sound, &changed), (&changed, &sound), (&sound, &Vec::new())] {
        fs::write(wal.file(lsn), first).unwrap();
        fs::write(&other, second).unwrap();
        let (errors, report) = verdict(&folder, 4);
        assert_eq!(errors, ["duplicate-segment"]);
        let reach = &report["backups"][0]["reach"];
        assert!(reach["end"] == false && lsn_of(reach) < lsn, "{reach}");
        folder.run("recover data --dry-run --before-txn 729").exits(4).says("unreachable-target");
    }
    fs::remove_file(other).unwrap();
    verdict(&folder, 0);
}

/// Adds the label of a backup that lies within the segment at `lsn`.
fn add_backup(folder: &Folder, label: &str, timeline: u32, lsn: u64) {
    let (name, start, stop) = (segment_name(timeline, lsn), position(lsn + 40), position(lsn + 48));
    let text = format!(
        "START WAL LOCATION: {start} (file {name})\nSTOP WAL LOCATION: {stop} (file {name})\nCHECKPOINT LOCATION: {start}\nLABEL: {label}\nSTART TIMELINE: {timeline}\n"
    );
    folder.write(&format!("data/{name}.00000028.backup"), text);
}

#[test]
fn a_dry_run_restores_the_newest_backup_that_leads_to_its_timeline() {
    let folder = unpacked("archive");
    add_backup(&folder, "tuesday", 1, 10 * SEGMENT);
    Segments(folder.path("data")).remove(9 * SEGMENT);
    verdict(&folder, 4);
    let ran = folder.run("recover data --dry-run").exits(0);
    ran.says("`tuesday`").says("only an older backup needs this");

    // This one lies on the branch that timeline 2 left, so it does not get a restore past the damage.
    add_backup(&folder, "wednesday", 1, 12 * SEGMENT);
    let path = format!("data/{}", segment_name(2, 11 * SEGMENT));
    let mut bytes = folder.read(&path);
    bytes[0x100..0x110].fill(7);
    folder.write(&path, bytes);
    folder.run("recover data --dry-run").exits(4).says("error[damaged-records]");
    folder.run("recover data --dry-run --timeline 1").exits(0).says("`wednesday`");
}

#[test]
fn a_backup_without_its_first_segment_is_unusable() {
    let folder = unpacked("archive");
    let wal = Segments(folder.path("data"));
    [BACKUP_START - SEGMENT, BACKUP_START].iter().for_each(|&lsn| wal.remove(lsn));
    folder.run("verify data").exits(0).says("warning[unusable-backup]").says("cannot be restored");
    folder.run("recover data --dry-run --before-txn 729").exits(4).says("each backup");
}

#[test]
fn a_cut_compressed_file_is_damage_but_a_partial_one_is_not() {
    let folder = unpacked("archive");
    let packed = fs::read(testdata("postgres/archive/00000002000000000000000C.lz4")).unwrap();
    fs::remove_file(folder.path("data/00000002000000000000000C")).unwrap();
    folder.write("data/00000002000000000000000C.lz4", &packed[..packed.len() - 9]);
    folder.run("verify data").exits(4).says("lz4 stream is broken");
    fs::rename(
        folder.path("data/00000002000000000000000C.lz4"),
        folder.path("data/00000002000000000000000C.lz4.partial"),
    )
    .unwrap();
    folder.run("verify data").exits(0);
}

#[test]
fn a_compressed_segment_must_be_decompressed_to_be_mended() {
    let folder = unpacked("archive");
    let (wal, lsn) = (Segments(folder.path("data")), 9 * SEGMENT);
    wal.flip(lsn + 44, 0);
    let mut packed = lz4_flex::frame::FrameEncoder::new(Vec::new());
    std::io::copy(&mut fs::File::open(wal.file(lsn)).unwrap(), &mut packed).unwrap();
    fs::write(wal.file(lsn), packed.finish().unwrap()).unwrap();
    folder.run("repair data").exits(4).says("Decompress the segment");
}

#[test]
fn a_repair_keeps_its_rescue_file_out_of_the_archive() {
    let folder = unpacked("archive");
    let (wal, before) = (Segments(folder.path("data")), entries(&folder.path("data")));
    // Beyond the fork, where only the first timeline goes.
    wal.flip(12 * SEGMENT + 44, 0);
    folder.run("repair data").exits(0).says("data.rescue.1");
    assert_eq!(entries(&folder.path("data")), before);
    verdict(&folder, 0);
}
