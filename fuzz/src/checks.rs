//! What must hold for any log that opens, however damaged.

use std::ops::ControlFlow;
use std::path::Path;
use std::sync::Arc;

use walmend::disk::sim::SimDisk;
use walmend::engines;
use walmend::logs::{Format, Log, OpenOptions, Scan};
use walmend::ops::recovery::{self, Effect, Plan, RecoverOptions};
use walmend::ops::verify::{self, Depth, Status};
use walmend::ops::{changes, repair, rescue};
use walmend::record::{Entry, Lsn};
use walmend::rows::{Change, Direction, Query, TableChange};

use crate::Input;

/// The simulated disk has no sparse files, so a plan that reaches further is not carried out.
const LONGEST_DATA: u64 = 1 << 20;

/// Reads, verifies, plans, recovers and reverts the log at `path`. Errors are fair; panics are not.
pub fn exercise<const PARTS: usize>(disk: &SimDisk, path: &str, input: &Input<'_, PARTS>) {
    let (path, salvage) = (Path::new(path), input.salvages());
    let open = OpenOptions { salvage, ..OpenOptions::default() };
    let Ok(log) = engines::open(disk, path, &open) else { return };
    let chosen = log.info().first_lsn + input.records_in();
    read_through(&log, chosen);
    // `repair` starts from the file itself, and never from a salvage's view of it.
    if !input.salvages() {
        let _ = repair::preview(&*log, &open);
    }

    let options = input.recover_options();
    if input.records_in() > 0 {
        let until = OpenOptions { until: Some(chosen), ..open };
        let _ = engines::open(disk, path, &until)
            .and_then(|log| recovery::prepare(disk, log, &options.to(chosen)));
    } else if recovery::prepare(disk, log, &options).is_ok_and(|plan| is_small(&plan)) {
        recover_and_revert(disk, path, &options);
    }
}

/// Scans in both directions, prints each record, seeks `chosen`, and verifies.
pub fn read_through(log: &Arc<dyn Log>, chosen: Lsn) {
    let scan = Scan::new(&**log);
    let list = |scan: Scan<'_>| {
        let mut lsns = Vec::new();
        let note = |entry: Entry<'_>| {
            if let Entry::Record(record) = entry {
                let line = walmend::engines::text::display::brief(&**log, &record);
                assert_harmless(&line);
                lsns.push(record.lsn);
            }
            Ok(())
        };
        scan.for_each(note).map(|()| lsns)
    };
    // A record of an unknown kind is an error.
    let Ok(forward) = list(scan) else { return };
    assert!(forward.is_sorted_by(|one, next| one < next), "LSNs are out of order");
    let within = log.info().first_lsn..=log.info().last_lsn;
    assert!(forward.iter().all(|lsn| within.contains(lsn)), "a record lies outside the log");
    assert!(list(scan.backward()).unwrap().iter().rev().eq(&forward), "the directions disagree");
    let sought = list(scan.from(chosen).to(chosen)).unwrap();
    assert_eq!(sought.len(), usize::from(forward.contains(&chosen)), "seeking LSN {chosen}");
    let data = walmend::ops::recovery::implied_data(&**log).unwrap_or(None);
    let _ = verify::verify(&**log, data.as_ref(), Depth::Everything);
}

pub fn assert_harmless(text: &str) {
    assert!(!text.contains(char::is_control), "{text:?} could drive a terminal");
}

/// Lists the rows, and writes the undo and the redo script, each of which must close with `ending`.
pub fn list_and_script(log: &dyn Log, ending: &[u8]) {
    let query = Query { with_values: true, ..Query::default() };
    let (mut rows, mut counted) = (0, 0);
    let listed = changes::list(log, &query, |_, change| {
        match change {
            Change::Row(row) => {
                let mut text = String::new();
                row.push_text(&mut text);
                assert_harmless(&text);
                rows += 1;
            }
            Change::Table(&TableChange { inserted, updated, deleted, found, .. }) => {
                counted += inserted + updated + deleted + found;
            }
        }
        Ok(())
    });
    assert!(listed.is_err() || rows == counted, "{rows} rows, but summaries of {counted}");
    for direction in [Direction::Undo, Direction::Redo] {
        let Ok((script, _)) = changes::script(log, &query, direction) else { continue };
        let mut text = Vec::new();
        script.write_to(&mut text).expect("a script that was built can be written");
        assert!(text.ends_with(ending) || text.is_empty(), "half a script was written");
    }
}

fn is_small(plan: &Plan) -> bool {
    let mut reach = 0;
    let listed = plan.for_each_step(|step| {
        reach = reach.max(match step.effect {
            Effect::Write { offset, .. } => offset,
            Effect::Resize { length, .. } => length,
            _ => 0,
        });
        ControlFlow::Continue(())
    });
    listed.is_ok() && reach <= LONGEST_DATA
}

fn recover_and_revert(disk: &SimDisk, path: &Path, options: &RecoverOptions) {
    let before = disk.files();
    let Ok(recovery) = recovery::recover(disk, path, options) else {
        return assert!(disk.files() == before, "a refusal changed a file");
    };
    let log = engines::open(disk, path, &OpenOptions::default());
    if let Some(log) = log.ok().filter(|log| log.info().driver.format == Format::Native) {
        let verdict = verify::verify(&*log, None, Depth::Needed).expect("a recovered log verifies");
        assert_ne!(verdict.status, Status::NeedsRecovery, "{:?}", verdict.findings);
    }
    if let Some(rescue) = recovery.rescue_file() {
        rescue::revert(disk, rescue, None).expect("a fresh rescue file reverts");
    }
    let after = disk.files();
    assert!(before.iter().all(|(name, bytes)| after.get(name) == Some(bytes)), "not reverted");
}
