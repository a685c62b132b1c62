//! `changes --rows` and `--sql` against the server itself. Each seed draws settings and a history of
//! several sessions. Row triggers say what each transaction did, and SELECT what a script leaves.
//!
//! `WALMEND_HISTORIES` is how many seeds are tried, from `WALMEND_SEED` on. If `WALMEND_KEEP` names a
//! folder, the statements, data directories and scripts of each seed that fails are left in it.

mod history;
mod kinds;
mod plan;
mod scripts;
mod session;
mod statements;

use std::collections::BTreeMap;
use std::fs;
use std::panic::{AssertUnwindSafe, catch_unwind};
use std::path::Path;

use self::history::{History, state};
use self::plan::{Plan, Source};
use self::scripts::OneUndo;
use self::statements::Dice;
use super::server::{Server, number, versions};
use crate::listing::{Listing, Step};
use crate::sample::{PAGE, SEGMENT, Segments, entries, segment_name};
use crate::support::testdata;

/// How often each thing came about.
type Tally = BTreeMap<String, usize>;

fn count(tally: &mut Tally, what: impl Into<String>, count: usize) {
    *tally.entry(what.into()).or_default() += count;
}

#[test]
#[ignore = "needs PostgreSQL"]
fn the_listing_is_exact_and_the_scripts_restore_each_state() {
    try_seeds(&[Source::Images, Source::Filled, Source::Backup], 15, judge_exactly);
}

#[test]
#[ignore = "needs PostgreSQL"]
fn what_the_wal_cannot_know_is_marked() {
    try_seeds(&[Source::Late, Source::NoImages, Source::Gap, Source::Hole], 8, judge_honesty);
}

fn try_seeds(sources: &[Source], default: u64, judge: fn(&mut History, &mut Tally)) {
    let first = number("WALMEND_SEED", 0);
    let mut failed = Vec::new();
    for programs in versions() {
        let (version, mut tally) = (version(&programs), Tally::new());
        let templates = [false, true].map(|has_checksums| template(&programs, has_checksums));
        for seed in first..first + number("WALMEND_HISTORIES", default) {
            let mut rng = fastrand::Rng::with_seed(seed);
            let plan = Plan::draw(seed, &mut rng, sources[seed as usize % sources.len()], version);
            let dice = Dice::new(rng, !plan.undoes_one, plan.source != Source::Images);
            println!("{version}: {plan:?}");
            let template = &templates[usize::from(plan.has_checksums)];
            let trial = || judge(&mut History::run(template, plan, dice), &mut tally);
            match catch_unwind(AssertUnwindSafe(trial)) {
                Ok(()) => count(&mut tally, "histories passed", 1),
                Err(_) => failed.push((version, seed)),
            }
        }
        println!("{version}: {tally:#?}");
    }
    assert!(failed.is_empty(), "these versions and seeds fail: {failed:?}");
}

fn version(programs: &Path) -> u32 {
    let line = Server::empty(programs).run("postgres", "--version").stdout;
    line.split(|it: char| !it.is_ascii_digit()).find(|it| !it.is_empty()).unwrap().parse().unwrap()
}

/// A stopped server with only the judge's functions, and as few files as can be.
fn template(programs: &Path, has_checksums: bool) -> Server {
    let checksums = match has_checksums {
        true => "--data-checksums",
        false if version(programs) >= 18 => "--no-data-checksums",
        false => "",
    };
    let settings = "wal_keep_size = 1GB\nwal_recycle = off\nmax_prepared_transactions = 3\n\
                    timezone = UTC\njit = off\nmax_connections = 10";
    let mut server = Server::with_options(programs, &format!("-E UTF8 {checksums}"), settings);
    server.sql(&fs::read_to_string(testdata("postgres/rows/judge.sql")).unwrap());
    server.sql(include_str!("helpers.sql"));
    server.sql("update pg_database set datistemplate = false; drop database template0; drop database template1");
    let newest = server
        .sql("select pg_switch_wal() \\gset\n select pg_walfile_name(pg_current_wal_insert_lsn())");
    server.stop();
    for segment in entries(&server.folder.path("data/pg_wal")) {
        if segment.is_file() && !segment.ends_with(&newest) {
            fs::remove_file(segment).unwrap();
        }
    }
    server
}

fn judge_exactly(history: &mut History, tally: &mut Tally) {
    let ran = scripts::write(history, "rows.json", "--rows --format json").exits(0);
    let summary = scripts::write(history, "summary.json", "--format json").exits(0);
    let (listing, steps) = (Listing::of(&ran, &summary), history.steps());
    listing.assert_is(&steps);
    let order = |steps: &[Step]| {
        Vec::from_iter(steps.chunk_by(|a, b| a.txn == b.txn).map(|it| it[0].txn.clone()))
    };
    assert_eq!(order(&listing.committed()), order(&steps), "the commits are out of order");
    count(tally, "changes", steps.len());
    count(tally, "changes of definition", history.ddl().count());
    count(tally, "changes rolled back", listing.assert_invents_no_rollback(&history.rolled_back));

    let undo = scripts::write(history, "undo.sql", "--sql undo");
    let redo = scripts::write(history, "redo.sql", "--sql redo");
    let one = if history.plan.undoes_one { OneUndo::write(history) } else { None };
    history.resume();
    let last = state(&history.server);
    if let Some(one) = one {
        history.server.stop();
        let mut copy = history.server.copy("data");
        history.server.start();
        copy.start();
        count(tally, one.judge(history, &copy, &last), 1);
    }
    history.first.start();
    count(tally, scripts::judge_undo(history, &undo, &last), 1);
    count(tally, scripts::judge_redo(history, &redo, &last), 1);
}

fn judge_honesty(history: &mut History, tally: &mut Tally) {
    let (source, wal) = (history.plan.source, Segments(history.server.folder.path("data/pg_wal")));
    // The commits from here on are still in the WAL.
    let intact = match source {
        Source::Late | Source::Gap => {
            let kept = wal.0.join(segment_name(1, history.middle));
            let gone = entries(&wal.0).into_iter().filter(|it| it.is_file() && *it < kept);
            gone.for_each(|it| fs::remove_file(it).unwrap());
            history.middle
        }
        Source::Hole => {
            let early = &history.committed[..history.committed.len().div_ceil(2)];
            let hole = history.dice.rng.choice(early).map_or(history.start, |it| it.end);
            // The first page of a segment says what file it is.
            let hole = (hole / PAGE * PAGE).max(hole / SEGMENT * SEGMENT + PAGE);
            wal.zero_page(hole);
            hole + PAGE
        }
        _ => 0,
    };
    let ran = scripts::write(history, "rows.json", "--rows --format json");
    let codes: &[i32] = if source == Source::Hole { &[0, 4] } else { &[0] };
    assert!(codes.contains(&ran.code), "exit {}: {}", ran.code, ran.stderr);
    let listing = Listing::of(&ran, &scripts::write(history, "summary.json", "--format json"));
    let known = listing.assert_invents_nothing(&history.steps());
    let kept = history.committed.iter().filter(|it| it.end >= intact);
    listing.assert_admits_what_it_lacks(&Vec::from_iter(kept.flat_map(|it| it.steps.clone())));
    count(tally, format!("{source:?}: changes"), history.steps().len());
    count(tally, format!("{source:?}: changes known in full"), known);

    if source == Source::NoImages {
        let undo = scripts::write(history, "undo.sql", "--sql undo");
        count(tally, format!("NoImages: the undo exits {}", undo.code), 1);
        if undo.code != 5 {
            history.resume();
            history.first.start();
            scripts::judge_undo(history, &undo, &state(&history.server));
        }
    }
}
