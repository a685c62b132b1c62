//! A log paired with a data file that is not its own.

use crate::pair::{DATA, Pair, TRANSFERS, noise, values};

#[track_caller]
fn assert_refused(pair: &Pair, evidence: &str) {
    let folder = pair.folder();
    let before = folder.snapshot();
    for command in ["verify", "recover --dry-run", "recover", "recover --output new.dat"] {
        folder.run(&format!("{command} a.wlog")).exits(1).says(evidence).says("--force");
    }
    assert!(folder.snapshot() == before);
    folder.run("recover a.wlog --force").exits(0);
    folder.run("verify a.wlog").exits(0);
}

#[test]
fn bytes_that_match_no_logged_value_are_evidence() {
    let pair = Pair::crashed(&TRANSFERS.replace("C=0", "C=12345"));
    assert_refused(&pair, "match no logged value: C is 12345");
}

#[test]
fn a_file_too_short_is_evidence_under_every_method() {
    for log in [
        "# method: undo\n<START T> <T, A, 1>",
        "# method: redo\n<START T> <T, A, 1> <COMMIT T>",
        "<START T> <T, A, 1, 2>",
    ] {
        let mut pair = Pair::crashed(&format!("# disk: A=1\n{log}"));
        pair.data.truncate(3);
        assert_refused(&pair, "has 3 bytes, but the log writes up to byte 8");
    }
}

#[test]
fn a_length_that_no_resize_allows_is_evidence() {
    let mut pair = Pair::crashed("# disk: A=1\n<START T> <T, A, 1, 2> <RESIZE T, 8, 16>");
    pair.data.resize(999, 0);
    assert_refused(&pair, "has 999 bytes, but the log leaves it 8 to 16 bytes long");
}

#[test]
fn a_torn_write_is_no_evidence() {
    let text = "# disk: @0=0x11112222\n<START T> <T, @0, 0x11111111, 0x22222222> <COMMIT T>";
    let folder = Pair::crashed(text).folder();
    folder.run("recover a.wlog").exits(0);
    assert_eq!(folder.read(DATA), [0x22; 4]);
}

#[test]
fn an_old_copy_is_warned_of() {
    let text =
        "# disk: A=1\n<START T> <T, A, 1, 2> <COMMIT T> <CKPT> <START U> <U, A, 2, 3> <COMMIT U>";
    Pair::crashed(text).folder().run("recover --dry-run a.wlog").exits(0).says("stale-data-file");
}

#[test]
fn data_names_another_file_and_a_missing_one_is_explained() {
    let pair = Pair::crashed(TRANSFERS);
    let folder = pair.folder();
    std::fs::rename(folder.path(DATA), folder.path("moved.dat")).unwrap();
    folder.run("recover --dry-run a.wlog").exits(0).says("a.dat not found");
    folder.run("recover a.wlog").exits(1).says("--data").says("--from-backup");
    folder.run("recover a.wlog --data a.wlog --force").exits(1).says("its own data file");
    folder.write("other.dat", noise(48));
    folder.run("recover a.wlog --data other.dat").exits(1).says("other.dat");
    folder.run("recover a.wlog --data moved.dat").exits(0);
    std::fs::rename(folder.path("moved.dat"), folder.path(DATA)).unwrap();
    assert_eq!(values(&folder), "A=90 B=10 C=70 D=20 E=40 F=30");
}

#[test]
fn verify_says_when_it_had_no_data_file_to_check() {
    let folder = Pair::crashed(TRANSFERS).folder();
    std::fs::remove_file(folder.path(DATA)).unwrap();
    folder.run("verify a.wlog").exits(3).says("warning[missing-data-file]: a.dat does not exist");
    folder.run("recover --dry-run a.wlog").exits(0).says("name the data file with --data");
}

#[test]
fn recovering_a_copy_in_place_warns_that_the_original_loses_its_log() {
    let folder = crate::support::Folder::with(&[
        "crashed.wlog",
        "crashed.dat",
        "sqlite/shop.db",
        "sqlite/shop.db-wal",
    ]);
    for (log, data) in [("crashed.wlog", "crashed.dat"), ("shop.db", "shop.db")] {
        folder.write("copy", folder.read(data));
        let warns = |more: &str| {
            let ran = folder.run(&format!("recover {log} --format json --data {more}")).exits(0);
            ran.codes().contains(&"other-data-file".to_owned())
        };
        assert!(!warns(&format!("./{data} --dry-run")) && !warns("copy --dry-run --output new"));
        assert!(warns("copy --dry-run") && warns("copy"));
    }
}

#[test]
fn a_text_log_warns_that_it_guesses_where_elements_lie() {
    let folder = Pair::crashed(TRANSFERS).folder();
    folder.pipe("<START T> <T, C, 0, 1>", "values - --data a.dat").exits(0).says("layout-assumed");
}
