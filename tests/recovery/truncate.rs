//! `truncate`, as a user meets it.

use crate::pair::{LOG, Pair, TRANSFERS};
use crate::support::{Folder, assert_fits_schema};

/// Recovery needs this log from LSN 4, where T2 starts.
const SPANNING: &str = "# disk: A=2, B=6
    <START T1> <T1, A, 1, 2> <COMMIT T1> <START T2> <T2, B, 5, 6> <START CKPT(T2)> <END CKPT>";

fn first_shown(folder: &Folder, arguments: &str) -> u64 {
    let lines = folder.run(&format!("dump {arguments} --format json")).exits(0).json_lines();
    lines.iter().find_map(|line| line["lsn"].as_u64()).unwrap()
}

#[test]
fn the_mark_hides_records_and_moves_back() {
    let pair = Pair::crashed(SPANNING);
    let folder = pair.folder();
    let ran = folder.run("truncate a.wlog --format json").exits(0);
    assert_fits_schema("truncate", &ran);
    assert_eq!([&ran.json()["keep_from"], &ran.json()["records_hidden"]], [4, 3]);
    assert_eq!((first_shown(&folder, LOG), first_shown(&folder, "a.wlog --all")), (4, 1));
    assert!(folder.read(LOG)[pair.record(1).start..] == pair.log[pair.record(1).start..]);
    folder.run("truncate a.wlog").exits(0).says("nothing more to truncate");
    folder.run("truncate a.wlog --before 2").exits(0);
    assert_eq!(first_shown(&folder, LOG), 2);
}

#[test]
fn a_mark_that_would_change_recovery_is_refused() {
    let folder = Pair::crashed(SPANNING).folder();
    let before = folder.snapshot();
    folder.run("truncate a.wlog --before 5").exits(1).says("--before 4 or lower");
    folder.run("truncate a.wlog --before 5 --compact").exits(1);
    folder
        .run("truncate a.wlog --dry-run --compact --archive old.wlog")
        .exits(0)
        .says("would remove 3");
    assert!(folder.snapshot() == before);
}

#[test]
fn compaction_reclaims_the_space_and_the_archive_is_a_valid_log() {
    let pair = Pair::crashed(SPANNING);
    let folder = pair.folder();
    let records = |folder: &Folder, log: &str| {
        let lines = folder.run(&format!("dump {log} --all --format json")).exits(0).json_lines();
        lines.into_iter().filter(|line| line["lsn"].is_u64()).collect::<Vec<_>>()
    };
    let whole = records(&folder, LOG);
    folder.write("taken.wlog", "precious");
    folder.run("truncate a.wlog --compact --archive taken.wlog").exits(1).says("never overwrites");
    assert!(folder.read(LOG) == pair.log && folder.read("taken.wlog") == b"precious");

    let report =
        folder.run("truncate a.wlog --compact --archive old.wlog --format json").exits(0).json();
    assert_eq!(report["bytes_reclaimed"], pair.records(1, 3).len());
    assert_eq!(folder.read(LOG).len(), pair.log.len() - pair.records(1, 3).len());
    assert_eq!([records(&folder, "old.wlog"), records(&folder, LOG)].concat(), whole);
    folder.run("verify old.wlog").exits(0);
    folder.run("truncate a.wlog --before 1").exits(1).says("the log begins at LSN 4");
}

#[test]
fn with_no_complete_checkpoint_it_says_so() {
    let folder = Pair::crashed(&format!("{TRANSFERS} <START CKPT()>")).folder();
    let before = folder.snapshot();
    folder.run("truncate a.wlog --compact").exits(0).says("no complete checkpoint");
    assert!(folder.snapshot() == before);
}
