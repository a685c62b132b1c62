//! What `verify` says of logs that break their method's rules.

use crate::pair::Pair;
use crate::support::assert_fits_schema;

/// The code, the LSN where it is reported, and a log that earns it.
const ERRORS: [(&str, u64, &str); 9] = [
    ("record-after-outcome", 3, "<START T> <COMMIT T> <T, A, 1>"),
    ("record-after-outcome", 4, "<START T> <T, A, 1> <ABORT T> <T, A, 1>"),
    ("two-outcomes", 4, "<START T> <T, A, 1> <COMMIT T> <ABORT T>"),
    ("second-start", 3, "<START T> <T, A, 1> <START T>"),
    ("checkpoint-lists-finished", 4, "<START T> <T, A, 1> <COMMIT T> <START CKPT(T)>"),
    ("checkpoint-end-without-start", 3, "<START T> <T, A, 1> <END CKPT>"),
    ("checkpoint-ended-early", 4, "<START T> <T, A, 1> <START CKPT(T)> <END CKPT>"),
    ("end-before-commit", 3, "<START T> <T, A, 1> <END T> <COMMIT T>"),
    ("end-before-commit", 4, "<START T> <T, A, 1> <ABORT T> <END T>"),
];

const WARNINGS: [(&str, u64, &str); 5] = [
    ("missing-start", 1, "<T, A, 1, 2> <COMMIT T>"),
    ("bare-checkpoint", 3, "<START T> <T, A, 1, 2> <CKPT>"),
    ("unlisted-transaction", 4, "<START T> <START U> <T, A, 1, 2> <START CKPT(U)>"),
    ("dirty-write", 4, "<START T> <START U> <T, A, 1, 2> <U, A, 2, 3>"),
    ("broken-chain", 5, "<START T> <T, A, 1, 2> <COMMIT T> <START U> <U, A, 5, 6>"),
];

/// Asserts that the text, and the native log made from it, give the finding and the exit status.
fn assert_finds(text: &str, (code, lsn): (&str, u64), severity: &str, exit: i32) {
    let folder = Pair::closed(text).folder();
    folder.write("a.txt", text);
    for log in ["a.txt", "a.wlog"] {
        let ran = folder.run(&format!("verify {log} --format json")).exits(exit);
        assert_fits_schema("verify", &ran);
        let report = ran.json();
        let findings = report["findings"].as_array().unwrap().iter();
        let serious: Vec<_> = findings.filter(|finding| finding["severity"] != "note").collect();
        assert_eq!(serious.len(), 1, "{log}: {text}\n{report}");
        let found = serious[0];
        assert_eq!([&found["code"], &found["severity"]], [code, severity], "{log}: {text}");
        assert_eq!(found["lsn"], lsn, "{log}: {text}");
        assert!(found["offset"].is_u64() && found["advice"].as_str().unwrap().ends_with('.'));
    }
}

#[test]
fn a_broken_rule_is_an_error_that_stops_recovery() {
    for (code, lsn, log) in ERRORS {
        let text = format!("# method: undo\n# disk: A=1\n{log}");
        assert_finds(&text, (code, lsn), "error", 4);
        let folder = Pair::closed(&text).folder();
        let before = folder.snapshot();
        for command in ["recover --dry-run a.wlog", "recover a.wlog"] {
            folder.run(command).exits(4).says(code);
        }
        folder.run("truncate a.wlog").exits(4);
        assert!(folder.snapshot() == before, "{log}");
        folder.run("recover a.wlog --salvage").exits(5);
        folder.run("verify a.wlog").exits(0);
    }
}

#[test]
fn an_oddity_that_leaves_the_plan_well_defined_is_a_warning() {
    for (code, lsn, log) in WARNINGS {
        let text = format!("# disk: A=2\n{log}");
        assert_finds(&text, (code, lsn), "warning", 3);
        Pair::closed(&text).folder().run("recover a.wlog").exits(0).says(code);
    }
}

#[test]
fn elements_are_checked_before_the_checkpoint_only_with_deep() {
    let folder = Pair::closed(
        "# disk: A=6\n<START T> <T, A, 1, 2> <COMMIT T> <START U> <U, A, 5, 6> <COMMIT U> <CKPT>",
    )
    .folder();
    assert!(folder.run("verify a.wlog --format json").exits(0).codes().is_empty());
    assert_eq!(folder.run("verify a.wlog --deep --format json").exits(0).codes(), ["broken-chain"]);
}

#[test]
fn an_old_value_chains_from_a_rollback() {
    let text = "# disk: A=1\n<START T> <T, A, 1, 2> <T, A, 2, 3> <ABORT T> <START U> <U, A, 1, 4> <ABORT U>";
    let folder = Pair::closed(text).folder();
    assert!(folder.run("verify a.wlog --format json").exits(0).codes().is_empty());
}

#[test]
fn a_write_over_part_of_an_active_write_is_dirty() {
    let text =
        "# disk: @0=0x000000\n<START T> <START U> <T, @0, 0x0000, 0x0101> <U, @1, 0x0100, 0x0202>";
    Pair::closed(text).folder().run("verify a.wlog").exits(3).says("dirty-write");
}
