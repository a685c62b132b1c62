//! Every operation, with each call that reads a file or a folder going wrong in turn.

use std::collections::{BTreeMap, BTreeSet};
use std::io::{self, Write};
use std::path::{Path, PathBuf};
use std::sync::atomic::{AtomicU64, Ordering::Relaxed};
use std::sync::{Arc, Mutex};
use std::{fs, ops::Range};

use walmend::disk::RealDisk;
use walmend::engines::text::display;
use walmend::logs::forecast::Detail;
use walmend::logs::{Log, OpenOptions, Scan};
use walmend::ops::inspect::Summary;
use walmend::ops::verify::{Depth, verify};
use walmend::ops::{changes, rescue};
use walmend::record::Entry;
use walmend::rows::Query;
use walmend::{Finding, Result, Severity, engines};

use crate::disk::{Call, HookedDisk, is_segment};
use crate::interlock::{move_old_segments, repair};
use crate::sample::{Commits, PAGE, SEGMENT, Segments, entries, lsn_of, tree, unpacked};
use crate::support::Folder;

const EIO: i32 = 5;

#[derive(Debug, Clone, Copy, PartialEq)]
enum Fault {
    FailsOnce,
    FailsForGood,
    Garbled,
    Zeroed,
}

/// A disk on which call `number` on `victim` goes wrong.
fn failing(victim: &Path, number: u64, fault: Fault) -> HookedDisk {
    let (victim, calls) = (victim.to_owned(), AtomicU64::new(0));
    HookedDisk::new(move |path, call| {
        if path != victim || !is_a_look(&call) {
            return Ok(());
        }
        match (fault, calls.fetch_add(1, Relaxed).cmp(&number), call) {
            (_, std::cmp::Ordering::Less, _) => {}
            (Fault::FailsForGood, _, Call::Read(..)) => {
                return Err(io::Error::from_raw_os_error(EIO));
            }
            (_, std::cmp::Ordering::Greater, _) => {}
            (Fault::Garbled, _, Call::Read(_, bytes)) => {
                fastrand::Rng::with_seed(number).fill(bytes)
            }
            (Fault::Zeroed, _, Call::Read(_, bytes)) => bytes.fill(0),
            _ => return Err(io::Error::from_raw_os_error(EIO)),
        }
        Ok(())
    })
}

fn is_a_look(call: &Call<'_>) -> bool {
    matches!(call, Call::Open | Call::List | Call::Measure | Call::Read(..))
}

/// Each call that `run` makes, as a path and a number. Of a path's many calls it takes a seeded
/// sample of about `most`.
fn calls_of(most: u64, run: impl FnOnce(&HookedDisk)) -> Vec<(PathBuf, u64)> {
    let counts = Arc::new(Mutex::new(BTreeMap::<PathBuf, u64>::new()));
    let counted = counts.clone();
    run(&HookedDisk::new(move |path, call| {
        *counted.lock().unwrap().entry(path.to_owned()).or_default() += u64::from(is_a_look(&call));
        Ok(())
    }));
    let (counts, mut random) = (counts.lock().unwrap(), fastrand::Rng::with_seed(1));
    let all = counts.iter().flat_map(|(path, &count)| (0..count).map(move |it| (path, it, count)));
    all.filter(|it| random.u64(..it.2) < most).map(|it| (it.0.clone(), it.1)).collect()
}

/// What an operation shows, and its findings.
type Look = fn(&Arc<dyn Log>) -> Result<(String, Vec<Finding>)>;

const LOOKS: [(&str, Look); 6] = [
    ("verify", |log| {
        let verdict = verify(&**log, None, Depth::Everything)?;
        Ok((format!("{:?} {}", verdict.status, verdict.records), verdict.findings))
    }),
    ("dump", |log| {
        let (mut lines, mut damage) = (String::new(), Vec::new());
        log.capabilities().fields.unwrap().prepare(0..=u64::MAX)?;
        Scan::new(&**log).for_each(|entry| {
            match entry {
                Entry::Record(record) => lines += &display::brief(&**log, &record),
                Entry::Damage(finding) => damage.push(finding.clone()),
                _ => {}
            }
            Ok(())
        })?;
        Ok((lines, [damage, log.read_failures()].concat()))
    }),
    ("info", |log| {
        let summary = Summary::of(&**log)?;
        Ok((format!("{:?} {:?}", summary.fates, log.info().details), summary.findings))
    }),
    ("changes", |log| {
        let mut lines = String::new();
        let listed = changes::list(&**log, &Query::default(), |txn, change| {
            lines += &format!("{txn:?} {change:?}");
            Ok(())
        })?;
        Ok((lines, listed.findings))
    }),
    ("recover --dry-run", |log| {
        let mut forecast =
            log.capabilities().forecast.unwrap().forecast(Depth::Needed, Detail::Full)?.facts;
        let findings = std::mem::take(&mut forecast.findings);
        Ok((format!("{forecast:?}"), findings))
    }),
    ("repair --dry-run", |log| {
        let repair = walmend::ops::repair::preview(&**log, &OpenOptions::default())?;
        Ok((
            format!("{:?} {:?}", repair.status, repair.mended),
            [repair.remaining, repair.doubts].concat(),
        ))
    }),
];

fn assert_no_failure_is_silent(path: &Path, most: u64) {
    for (name, look) in LOOKS {
        let run = |disk: &HookedDisk| {
            let (shown, findings) = look(&engines::open(disk, path, &OpenOptions::default())?)?;
            let doubts = findings.iter().filter(|it| it.severity > Severity::Note);
            Ok::<_, walmend::Error>((shown, BTreeSet::from_iter(doubts.map(|it| it.code))))
        };
        let mut sound = None;
        let calls = calls_of(most, |disk| sound = Some(run(disk).unwrap()));
        let (sound, mut noticed) = (sound.unwrap(), 0);
        for (victim, number) in calls {
            for fault in [Fault::FailsOnce, Fault::FailsForGood] {
                let case = format!("{name}: {fault:?} at call {number} of {victim:?}");
                match run(&failing(&victim, number, fault)) {
                    Ok(got) if got == sound => continue,
                    // It must not be blamed on the files' content either.
                    Ok((_, codes)) => assert!(
                        codes.iter().any(
                            |it| it.starts_with("unreadable") && *it != "unreadable-checkpoint"
                        ),
                        "{case}: {codes:?}"
                    ),
                    Err(error) => {
                        assert!(error.message().contains("os error 5"), "{case}: {error}")
                    }
                }
                noticed += 1;
            }
        }
        assert!(noticed > 5, "{name}");
    }
}

/// The last segment is left plain, and the others are compressed.
fn archive_of(folder: &Folder) -> PathBuf {
    let archive = folder.path("archive");
    fs::rename(folder.path("data/pg_wal"), &archive).unwrap();
    for path in entries(&archive).iter().rev().skip(1) {
        let file = fs::File::create(path.with_extension("gz")).unwrap();
        let mut encoder = flate2::write::GzEncoder::new(file, flate2::Compression::fast());
        encoder.write_all(&fs::read(path).unwrap()).and_then(|()| fs::remove_file(path)).unwrap();
    }
    let last = entries(&archive).pop().unwrap();
    fs::rename(&last, last.with_extension("partial")).unwrap();
    archive
}

fn sweep_looks(most: u64) {
    let folder = unpacked("shop");
    fs::create_dir_all(folder.path("data/pg_twophase")).unwrap();
    let state = [&b"state"[..], &crc_fast::crc32_iscsi(b"state").to_le_bytes()].concat();
    folder.write("data/pg_twophase/00000001", state);
    assert_no_failure_is_silent(&folder.path("data"), most);
    let folder = unpacked("15");
    assert_no_failure_is_silent(&archive_of(&folder), most);
}

type Files = Vec<(PathBuf, Vec<u8>)>;

/// The files below `folder`, without rescue files.
fn user_files(folder: &Folder) -> Files {
    let mut files = tree(&folder.path(""));
    files.retain(|(path, _)| !path.to_str().unwrap().contains(".rescue."));
    files
}

fn put_back(folder: &Folder, start: &Files) {
    let now = tree(&folder.path(""));
    now.iter().filter(|it| !start.contains(it)).for_each(|it| fs::remove_file(&it.0).unwrap());
    start.iter().filter(|it| !now.contains(it)).for_each(|it| fs::write(&it.0, &it.1).unwrap());
}

/// `command` gives whether it would exit 0. Then the files must be right, and otherwise a second run
/// must make them so.
fn assert_survives(folder: &Folder, most: u64, command: impl Fn(&HookedDisk) -> Result<bool>) {
    let (start, before) = (tree(&folder.path("")), user_files(folder));
    let calls = calls_of(most, |disk| assert!(command(disk).unwrap()));
    let (expected, mut stopped) = (user_files(folder), 0);
    assert!(expected != before, "the command must have work to do");
    for (victim, number) in calls {
        let faults = [Fault::FailsOnce, Fault::FailsForGood, Fault::Garbled, Fault::Zeroed];
        for fault in faults
            .into_iter()
            .take(if victim.is_dir() || !start.iter().any(|it| it.0 == victim) { 1 } else { 4 })
        {
            put_back(folder, &start);
            let case = format!("{fault:?} at call {number} of {victim:?}");
            let was_stopped = !command(&failing(&victim, number, fault)).unwrap_or(false);
            if was_stopped {
                stopped += 1;
                let rerun = command(&HookedDisk::new(|_, _| Ok(())));
                assert!(rerun.unwrap_or_else(|error| panic!("{case}: {error}")), "{case}");
            }
            let got = user_files(folder);
            let differing = got.iter().chain(&expected);
            let differing = differing.filter(|it| !got.contains(it) || !expected.contains(it));
            // A moved segment's marker may stay, as when the server is stopped in removing one.
            let is_excused =
                |path: &Path| was_stopped && path.extension().is_some_and(|it| it == "done");
            assert_eq!(differing.map(|it| &it.0).find(|it| !is_excused(it)), None, "{case}");
        }
    }
    assert!(stopped > 5);
}

fn sweep_changes(most: u64) {
    let folder = unpacked("shop");
    let (data, sound) = (folder.path("data"), user_files(&folder));
    let commits = folder.run("dump data --type commit --format json").json_lines();
    Segments(data.join("pg_wal")).flip(lsn_of(&commits[commits.len() - 2]) + 4, 0);
    assert_survives(&folder, most, |disk| {
        let options = OpenOptions::default();
        Ok(walmend::ops::repair::repair(disk, &data, &options, Default::default())?
            .remaining
            .is_empty())
    });
    assert!(user_files(&folder) == sound);

    put_back(&folder, &sound);
    Segments(data.join("pg_wal")).flip(lsn_of(&commits[commits.len() - 2]) + 4, 0);
    repair(&RealDisk, &data).unwrap();
    let rescue_file = data.join("pg_wal.rescue.1");
    assert_survives(&folder, most, |disk| rescue::revert(disk, &rescue_file, None).map(|_| true));

    // One segment is free, and the archiver holds the next.
    let folder = unpacked("15");
    let segments = entries(&folder.path("data/pg_wal"));
    fs::create_dir(folder.path("data/pg_wal/archive_status")).unwrap();
    for (segment, mark) in segments.iter().zip(["done", "ready"]) {
        let name = segment.file_name().unwrap().display();
        folder.write(&format!("data/pg_wal/archive_status/{name}.{mark}"), "");
    }
    let (data, away) = (folder.path("data"), folder.path("away"));
    assert_survives(&folder, most, |disk| move_old_segments(disk, &data, &away).map(|()| true));
}

#[test]
fn a_failed_read_changes_no_answer_in_silence() {
    sweep_looks(4);
}

#[test]
fn repair_revert_and_truncate_write_nothing_that_a_bad_read_gave() {
    sweep_changes(5);
}

#[test]
#[ignore = "takes a minute"]
fn every_read_of_every_operation() {
    sweep_looks(150);
    sweep_changes(300);
}

fn with_bad_sectors(at: &Commits, lsns: Range<u64>) -> HookedDisk {
    let (segment, bad) = (at.wal.file(lsns.start), lsns.start % SEGMENT..lsns.end % SEGMENT);
    HookedDisk::new(move |path, call| match call {
        Call::Read(offset, bytes) if is_segment(path) && path == segment => {
            let is_bad = offset < bad.end && bad.start < offset + bytes.len() as u64;
            if is_bad { Err(io::Error::from_raw_os_error(EIO)) } else { Ok(()) }
        }
        _ => Ok(()),
    })
}

#[test]
fn dump_names_an_unreadable_catalog_once_whether_it_follows_or_not() {
    let folder = unpacked("shop");
    let pg_class = folder.path("data/base/5/1259");
    fs::remove_file(&pg_class).unwrap();
    std::os::unix::fs::symlink("1259", &pg_class).unwrap();
    for flags in ["", "--follow"] {
        let ran = folder.run(&format!("dump data --to 0/726960 {flags}")).exits(0);
        assert_eq!(ran.stderr.matches("unreadable-side-file").count(), 1, "{}", ran.stderr);
    }
}

#[test]
fn an_unreadable_last_page_is_no_honest_end() {
    let folder = unpacked("commits");
    let at = Commits::find(&folder);
    let last = at.commits[1999] / PAGE * PAGE;
    for (page, severity) in [(last, Severity::Error), (last + 3 * PAGE, Severity::Warning)] {
        let disk = with_bad_sectors(&at, page..page + PAGE);
        let log = engines::open(&disk, &folder.path("data"), &OpenOptions::default()).unwrap();
        for (name, look) in LOOKS {
            let findings = look(&log).unwrap().1;
            let unreadable = findings.iter().filter(|it| it.code == "unreadable");
            assert_eq!(unreadable.map(|it| it.severity).max(), Some(severity), "{name}");
        }
    }
}

#[test]
fn checked_reads_keep_no_segment_open() {
    let folder = unpacked("15");
    let checked = walmend::disk::CheckedDisk::new(&RealDisk);
    let log = engines::open(&checked, &folder.path("data"), &OpenOptions::default()).unwrap();
    verify(&*log, None, Depth::Everything).unwrap();
    drop(log);
    let open = entries(Path::new("/proc/self/fd")).into_iter().filter_map(|it| it.read_link().ok());
    let ours = Vec::from_iter(open.filter(|path| path.starts_with(folder.path("data/pg_wal"))));
    assert_eq!(ours, [] as [PathBuf; 0]);
    checked.confirm().unwrap();
}
