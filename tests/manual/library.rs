//! The public API, used as an embedding program would.

use std::ops::ControlFlow;

use walmend::log::{Depth, Entry, Format, Log, Lsn, ReadOptions, Status};
use walmend::recover::{self, Effect, OnDamage, Op, RecoverOptions, RescueFile};
use walmend::{ErrorKind, Method};

use crate::support::{Folder, testdata};

#[test]
fn a_log_is_read_by_range_in_either_direction() {
    let log = Log::open(testdata("crashed.wlog")).unwrap();
    assert_eq!(
        (log.format(), log.method(), log.lsns()),
        (Format::Native, Method::UndoRedo, 1..=12)
    );
    assert_eq!(log.data_path(), Some(&*testdata("crashed.dat")));
    let mut seen: Vec<Lsn> = Vec::new();
    let mut note = |entry: Entry<'_>| {
        seen.push(entry.lsns().0);
        if seen.len() == 6 { ControlFlow::Break(()) } else { ControlFlow::Continue(()) }
    };
    log.for_each(3..5, &mut note).unwrap();
    log.for_each(..0, &mut note).unwrap();
    log.for_each_backward(11.., &mut note).unwrap();
    log.for_each_backward(..=9, &mut note).unwrap();
    assert_eq!(seen, [3, 4, 12, 11, 9, 8]);
}

#[test]
fn a_text_log_with_one_value_needs_its_method() {
    let folder = Folder::new();
    folder.write("a.txt", "<START T> <T, A, 8>");
    assert_eq!(Log::open(folder.path("a.txt")).unwrap_err().kind(), ErrorKind::Usage);
    let log = ReadOptions::new().method(Method::Undo).open(folder.path("a.txt")).unwrap();
    assert_eq!(log.verify(Depth::Everything).unwrap().status, Status::NeedsRecovery);
}

#[test]
fn a_plan_names_its_steps() {
    let plan = recover::plan(testdata("crashed.wlog"), &RecoverOptions::new()).unwrap();
    let (catalog, mut steps) = (plan.catalog(), Vec::new());
    let note = |step: recover::Step<'_>| {
        if let Effect::Write { offset, bytes, .. } = step.effect {
            let element = catalog.range_name(offset, bytes.len() as u32);
            steps.push((step.op, format!("{element}={}", catalog.value(offset, bytes))));
        }
        ControlFlow::Continue(())
    };
    plan.for_each_step(note).unwrap();
    assert_eq!(steps, [(Op::Undo, "savings=300".into()), (Op::Redo, "rent=250".into())]);
}

#[test]
fn damage_is_an_error_unless_it_is_salvaged() {
    let folder = Folder::with(&["crashed.wlog", "crashed.dat"]);
    let (path, mut log) = (folder.path("crashed.wlog"), folder.read("crashed.wlog"));
    log[8490..8540].fill(7);
    folder.write("crashed.wlog", log);
    let options = RecoverOptions::new().rescue_file(RescueFile::Skip);
    assert!(recover::plan(&path, &options).unwrap().is_blocked());
    assert_eq!(recover::apply(&path, &options).unwrap_err().kind(), ErrorKind::Damaged);
    let done = recover::apply(&path, &options.on_damage(OnDamage::Salvage)).unwrap();
    assert!(done.plan().loss().unwrap().lost_records > 0 && done.rescue_file().is_none());
    assert_eq!(Log::open(&path).unwrap().verify(Depth::Needed).unwrap().status, Status::Clean);
}
