//! The seven rules that course notes get wrong. Each test says what the naive rule would leave.

use crate::pair::{LOG, Pair, values};
use crate::support::Folder;

fn recovered(text: &str) -> (Folder, Vec<String>) {
    let folder = Pair::crashed(text).folder();
    let codes = folder.run("recover a.wlog --format json").exits(0).codes();
    (folder, codes)
}

#[test]
fn redo_runs_forward() {
    let (folder, _) =
        recovered("# method: redo\n# disk: A=8\n<START T> <T, A, 16> <T, A, 32> <COMMIT T>");
    assert_eq!(values(&folder), "A=32", "backward, it ends with 16");
}

#[test]
fn aborted_transactions_are_left_alone() {
    let (folder, _) = recovered(
        "# method: undo\n# disk: A=3, B=9
        <START T1> <T1, A, 1> <START T3> <T3, B, 8> <ABORT T1> <START T2> <T2, A, 1> <COMMIT T2>",
    );
    assert_eq!(values(&folder), "A=3 B=8", "undoing T1 again puts 1 over what T2 committed");
}

#[test]
fn an_end_record_never_changes_the_result() {
    let (folder, _) = recovered(
        "# method: redo\n# disk: A=2
        <START T1> <T1, A, 1> <COMMIT T1> <START T2> <T2, A, 2> <COMMIT T2> <END T2>",
    );
    assert_eq!(values(&folder), "A=2", "redoing only those with no END leaves 1");
}

#[test]
fn closing_aborts_count_all_together_or_not_at_all() {
    let crashed =
        Pair::crashed("# method: undo\n# disk: A=3\n<START T1> <START T2> <T2, A, 1> <T1, A, 2>");
    let whole = crashed.folder();
    whole.run("recover a.wlog").exits(0);
    let appended = whole.read(LOG).split_off(crashed.log.len());
    for kept in (0..appended.len()).step_by(8) {
        let mut interrupted = crashed.clone().followed_by(&appended[..kept]);
        interrupted.data = whole.read("a.dat");
        let folder = interrupted.folder();
        folder.run("verify a.wlog").exits(3);
        let rerun = folder.run("recover a.wlog --format json").exits(0).json();
        assert_eq!(values(&folder), "A=1", "with T2's ABORT alone, undoing T1 brings back 2");
        assert_eq!(rerun["aborts"], serde_json::json!(["T2", "T1"]), "{kept} bytes kept");
    }
}

#[test]
fn a_dirty_write_follows_the_table_and_warns() {
    let log = |checkpoint| {
        format!(
            "# disk: A=3\n<START T1> <T1, A, 1, 2> <START T2> <T2, A, 2, 3> {checkpoint} <COMMIT T2>"
        )
    };
    for (checkpoint, expected) in [("", "A=3"), ("<CKPT(T1, T2)>", "A=1")] {
        let (folder, codes) = recovered(&log(checkpoint));
        assert_eq!(values(&folder), expected);
        assert_eq!(codes, ["dirty-write"], "the naive version says nothing");
    }
}

#[test]
fn a_log_that_begins_in_mid_story_is_healthy() {
    let folder = Pair::closed(
        "# disk: A=2, B=6, C=8
        <START T1> <T1, A, 1, 2> <START CKPT(T1)> <START T2> <T2, B, 5, 6> <END CKPT> <COMMIT T1>
        <START CKPT(T2)> <END CKPT> <T2, C, 7, 8>",
    )
    .folder();
    folder.run("truncate a.wlog --compact").exits(0);
    let kept = folder.run("dump a.wlog --all").exits(0).stdout;
    assert!(kept.contains("<COMMIT T1>") && !kept.contains("<START T1>"), "{kept}");
    let ran = folder.run("verify a.wlog --deep --format json").exits(3);
    assert_eq!(ran.codes(), ["unfinished"], "the naive version misses a START and a START CKPT");
    folder.run("recover a.wlog").exits(0);
    assert_eq!(values(&folder), "A=2 B=5 C=7");
}

#[test]
fn a_bare_checkpoint_lists_those_that_are_active() {
    let text = "# method: undo\n# disk: A=2, B=4\n<START T1> <T1, A, 1> <CKPT> <T1, B, 3>";
    let (folder, codes) = recovered(text);
    assert_eq!(values(&folder), "A=1 B=3", "read as quiescent, it hides the write to A");
    assert_eq!(codes, ["bare-checkpoint"]);
    let typed = folder.pipe(text, "recover --dry-run - --format json").exits(0);
    assert_eq!((typed.json()["scan_from"].as_u64(), typed.codes()), (Some(1), codes));
}
