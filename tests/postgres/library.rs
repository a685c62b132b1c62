//! The public API on PostgreSQL's WAL, used as an embedding program would.

use std::ops::ControlFlow;

use walmend::ErrorKind;
use walmend::changes::{self, ChangesOptions};
use walmend::log::{ReadOptions, Status, TxnId};
use walmend::recover::{self, RecoverOptions};
use walmend::repair::{self, RepairOptions};

use crate::sample::{Commits, Segments, lsn_of, position, tree, unpacked, unpacked_as_it_is};
use crate::support::testdata;

#[test]
fn a_loss_is_foretold_and_a_repair_prevents_it() {
    let folder = unpacked("commits");
    let (at, data) = (Commits::find(&folder), folder.path("data"));
    let forecast = || recover::forecast(&data, &RecoverOptions::new()).unwrap();
    let all = Vec::from_iter(forecast().kept());
    let (index, insert) = at.insert_near(1200);
    at.wal.flip(insert + 50, 3);
    let damaged = tree(&data);

    let doomed = forecast();
    assert!(doomed.will_start() && !doomed.is_safe());
    assert!(doomed.kept().chain(doomed.lost()).eq(all));
    assert_eq!(doomed.lost_count(), 2000 - index as u64);
    assert!(doomed.replayed().unwrap().contains(&at.commits[index - 1]));

    let preview = repair::preview(&data, &RepairOptions::new()).unwrap();
    assert_eq!((preview.mended()[0].lsn, preview.status()), (Some(insert), Status::NeedsRecovery));
    assert!(preview.rescue_file().is_none() && tree(&data) == damaged);

    let done = repair::apply(&data, &RepairOptions::new()).unwrap();
    assert!(
        done.remaining().is_empty() && done.files_changed().any(|it| it == at.wal.file(insert))
    );
    assert!(forecast().is_safe() && forecast().kept().count() == 2000);
    for rescue_file in done.way_back() {
        recover::revert(rescue_file).unwrap();
        std::fs::remove_file(rescue_file).unwrap();
    }
    assert!(tree(&data) == damaged);
}

#[test]
fn a_restore_target_is_the_commit_itself_left_out() {
    let folder = unpacked("commits");
    let (at, data, options) = (Commits::find(&folder), folder.path("data"), RecoverOptions::new());
    let txn = recover::forecast(&data, &options).unwrap().kept().nth(1500).unwrap();
    let target = recover::restore_target(&data, txn, &options).unwrap();
    assert_eq!((target.txn(), target.lsn(), target.later_commits()), (txn, at.commits[1500], 499));
    let lsn = position(at.commits[1500]);
    let wanted = [("recovery_target_lsn", &*lsn), ("recovery_target_inclusive", "off")];
    assert!(target.settings().take(2).eq(wanted) && !target.is_blocked());
    let unknown = recover::restore_target(&data, TxnId(999_999), &options).unwrap_err();
    assert_eq!(unknown.kind(), ErrorKind::Refused);
}

#[test]
fn each_call_points_to_the_one_that_fits_the_log() {
    let (options, wal) = (RecoverOptions::new(), testdata("postgres/shop"));
    assert!(recover::plan(&wal, &options).unwrap_err().advice().contains("recover::forecast"));
    assert_eq!(recover::apply(&wal, &options).unwrap_err().kind(), ErrorKind::Refused);
    let native = recover::forecast(testdata("crashed.wlog"), &options).unwrap_err();
    assert!(native.advice().contains("recover::plan"));
    for unfit in [options.clone().to(8), options.clone().before_txn("730"), options.timeline(9)] {
        assert_eq!(recover::forecast(&wal, &unfit).unwrap_err().kind(), ErrorKind::Usage);
    }
}

#[test]
fn rows_that_are_not_certain_are_visited_only_on_request() {
    let folder = unpacked_as_it_is("rows/15");
    std::fs::rename(folder.path("data/pg_wal"), folder.path("pg_wal")).unwrap();
    let lines = folder.run("changes pg_wal --data data --table orders --op update --format json");
    Segments(folder.path("pg_wal")).write(lsn_of(&lines.json_lines()[0]) + 24, &[0xFF; 8]);

    let rows = |options: &ChangesOptions| {
        let mut certainties = Vec::new();
        changes::for_each_row(folder.path("pg_wal"), options, |_, row| {
            assert_eq!(row.database(), Some("postgres"));
            certainties.push(row.is_certain());
            ControlFlow::Continue(())
        })
        .unwrap();
        certainties
    };
    let options = ChangesOptions::new().read(ReadOptions::new().data(folder.path("data")));
    let options = options.database("postgres").salvage();
    let (certain, mut all) = (rows(&options), rows(&options.uncertain()));
    assert!(all.contains(&false) && all.contains(&true));
    all.retain(|&is_certain| is_certain);
    assert_eq!(certain, all);
}
