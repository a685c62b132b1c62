//! Undoing an accident after the application has worked on, judged by SQLite and by a plain model.

mod history;
mod model;
mod schema;
mod statements;

use std::cell::RefCell;
use std::collections::{BTreeMap, BTreeSet};

use rusqlite::fallible_iterator::FallibleIterator;
use rusqlite::{Batch, Connection};

use self::history::{History, Stage};
use self::schema::{INDEXES, RowId, assert_same_rows, assert_sound, read_rows};
use crate::differential::for_seeds;
use crate::oracle::{open, select};
use crate::scripts::shell;
use crate::support::{Folder, Ran, Size};
use crate::sweep;

/// Standard error names so many conflicts, and counts the rest.
const MAX_WARNINGS: usize = 20;

const CLASSES: [&str; 16] = [
    "no conflict",
    "other columns of the accident's rows",
    "a hidden rowid taken",
    "conflicts in the log",
    "conflicts only after the script",
    "conflicts both before and after it",
    "changed back",
    "rows that depend on a conflict",
    "rows restored beside a conflict",
    "ColumnChanged",
    "InsertedRowChanged",
    "Deleted",
    "KeyTaken",
    "UniqueTaken",
    "ParentGone",
    "ReferredTo",
];

sweep!(an_undo_keeps_later_work_and_announces_every_conflict);
fn an_undo_keeps_later_work_and_announces_every_conflict(size: Size) {
    let counts = RefCell::new(BTreeMap::<String, u32>::new());
    for_seeds(0..size.pick(72, 720), |seed| {
        for class in check_history(seed) {
            *counts.borrow_mut().entry(class).or_default() += 1;
        }
    });
    let counts = counts.into_inner();
    println!("{counts:#?}");
    // A choice of seeds may be too small to have every class.
    if std::env::var_os("SEEDS").is_none() {
        for class in CLASSES {
            assert!(counts.get(class) >= Some(&size.at_least(10)), "too few of: {class}");
        }
    }
}

/// Gives the classes that the history belongs to.
fn check_history(seed: u64) -> BTreeSet<String> {
    let mut history = History::new(seed);
    let rng = &mut history.statements.rng;
    let plans = [(false, false), (false, false), (true, false), (false, true), (true, true)];
    let ((before_script, after_script), uses_shell) =
        (rng.choice(plans).unwrap(), rng.u8(..4) == 0);

    history.work(Stage { may_conflict: before_script, is_in_log: true });
    let (log, accident) = (history.live.crash(), history.accident_number);
    let undo = |flag: &str| log.run(&format!("changes db --txn T{accident} --sql undo {flag}"));
    let fail = undo(["", "--on-conflict fail"][seed as usize % 2]);
    let skip = undo("--on-conflict skip");
    assert_announced(&history, &fail);
    assert_announced(&history, &skip);

    history.at_end_of_log = history.now.clone();
    history.work(Stage { may_conflict: after_script, is_in_log: false });
    let [failed, skipped] = [fail, skip].map(|ran| Outcome::of(&history, &ran.stdout, uses_shell));
    if history.conflicts.is_empty() {
        let expected = history.replayed_without_accident();
        let modelled = history.accident.undone(&history.now, &BTreeSet::new());
        assert_same_rows(&modelled, &expected, "the model");
        for outcome in [failed, skipped] {
            assert_eq!((outcome.error, outcome.left), (None, Vec::new()));
            assert_same_rows(&outcome.rows, &expected, "with no conflict");
        }
    } else {
        assert!(failed.is_untouched, "fail changed the database");
        if failed.has_run {
            assert!(failed.error.is_some(), "fail gave no error");
            assert_left(&history, &failed.left);
        }
        assert_eq!(skipped.error, None);
        let left = assert_left(&history, &skipped.left);
        assert_same_rows(&skipped.rows, &history.accident.undone(&history.now, &left), "skip");
    }
    classes(&history)
}

/// The rows of the accident that `line` names.
fn named<'a>(history: &'a History, line: &str) -> Vec<&'a RowId> {
    let words = words(line);
    let is_named = |name: &[String]| words.windows(name.len()).any(|it| it == name);
    history.names.iter().filter(|(_, name)| is_named(name)).map(|(id, _)| id).collect()
}

fn words(line: &str) -> Vec<&str> {
    line.split(|it: char| !it.is_alphanumeric() && it != '_').filter(|it| !it.is_empty()).collect()
}

/// An index's own rows follow their table's, so a message about one adds nothing.
fn is_about_an_index(line: &str) -> bool {
    INDEXES.iter().any(|index| words(line).contains(&index.name))
}

/// Each conflict so far is told with its row and a transaction that caused it, and nothing else is.
fn assert_announced(history: &History, ran: &Ran) {
    let said = &ran.stderr;
    assert_eq!(ran.code, if history.conflicts.is_empty() { 0 } else { 5 }, "{said}");
    let warnings = Vec::from_iter(
        said.lines()
            .filter(|line| line.contains("[later-work]") && !line.contains("in all there are")),
    );
    assert_eq!(warnings.is_empty(), history.conflicts.is_empty(), "{said}");
    let comments =
        Vec::from_iter(ran.stdout.lines().filter_map(|it| it.strip_prefix("-- CONFLICT: ")));
    if ran.stdout.is_empty() {
        assert!(!warnings.is_empty() && !ran.command.contains("skip"), "no script: {said}");
    } else {
        let is_warned_of = |comment: &&&str| warnings.iter().any(|it| it.contains(**comment));
        let warned = comments.iter().filter(is_warned_of).count();
        assert!(warned >= comments.len().min(MAX_WARNINGS), "{comments:#?}\n{said}");
        assert!(warnings.len() <= comments.len().min(MAX_WARNINGS + 2), "{comments:#?}\n{said}");
    }
    let lines = if ran.stdout.is_empty() { &warnings } else { &comments };
    if ran.stdout.is_empty() && warnings.len() >= MAX_WARNINGS {
        return;
    }

    for (id, &(why, first)) in &history.conflicts {
        let blames = |line: &str, number: usize| {
            let (sql, changed) = &history.commits[number - 1];
            let refers = why == model::Conflict::ReferredTo && sql.contains(&id.1[0]);
            let takes_rowid =
                line.contains("replaced events") && sql.starts_with("INSERT INTO events");
            let is_cause = number == first || changed.contains(id) || refers || takes_rowid;
            is_cause && words(line).contains(&&*format!("T{number}"))
        };
        let tells = |line: &&str| {
            // The parent may have had a conflict of its own before it was gone.
            let is_earlier_cause = |&(_, number): &(_, usize)| {
                why == model::Conflict::ParentGone && words(line).contains(&&*format!("T{number}"))
            };
            named(history, line).contains(&id)
                && ((first..=history.commits.len()).any(|it| blames(line, it))
                    || history.conflicts.values().any(is_earlier_cause))
        };
        assert!(lines.iter().any(tells), "{id:?}, {why:?} in T{first}, is not in {lines:#?}");
    }
    let may_leave = history.accident.may_leave(history.logged.clone(), &history.now);
    for line in lines.iter().filter(|line| !is_about_an_index(line)) {
        assert!(
            named(history, line).iter().any(|id| may_leave.contains(id)),
            "false alarm: {line}"
        );
    }
}

/// The list has every row that has to stay, and none that has no reason to. Gives those rows.
fn assert_left(history: &History, lines: &[String]) -> BTreeSet<RowId> {
    let History { accident, now, conflicts, .. } = history;
    let mut left = BTreeSet::new();
    for line in lines.iter().filter(|line| !is_about_an_index(line)) {
        let rows = named(history, line);
        assert!(!rows.is_empty(), "no row of the accident: {line}");
        left.extend(rows.into_iter().cloned());
    }
    let conflicts = BTreeSet::from_iter(conflicts.keys().cloned());
    let unlisted = &accident.must_leave(&conflicts | &left, now) - &left;
    assert!(unlisted.is_empty(), "{unlisted:?} must be left, but the list is {lines:#?}");
    // What held a row back when the script was written may have gone since.
    let settled = accident.may_leave(history.logged.clone(), &history.at_end_of_log);
    let unlogged = &conflicts - &history.logged;
    let parents = unlogged.iter().flat_map(|id| accident.inserted_parents(id));
    let needless = &left
        - &accident.may_leave((&conflicts | &settled).into_iter().chain(parents).collect(), now);
    assert!(needless.is_empty(), "{needless:?} were left for no reason");
    left
}

/// What a script did to a copy of the database as it is now.
struct Outcome {
    has_run: bool,
    error: Option<String>,
    /// Its lines about the rows that it left.
    left: Vec<String>,
    rows: schema::Rows,
    is_untouched: bool,
}

impl Outcome {
    fn of(history: &History, script: &str, uses_shell: bool) -> Self {
        let folder = history.live.crash();
        let (output, error) = match uses_shell.then(|| shell(&folder, script)).flatten() {
            Some(ran) => (
                ran.stdout.lines().map(String::from).collect(),
                (ran.code != 0).then_some(ran.stderr),
            ),
            None => run_until_error(&folder, script),
        };
        let db = open(&folder.path("db"));
        let (state, old) = (crate::oracle::State::of(&db), history.live.state());
        assert_eq!(state.schema, old.schema);
        assert_sound(&db);
        Self {
            has_run: !script.is_empty(),
            error,
            left: output.into_iter().filter(|line| line.starts_with("left ")).collect(),
            rows: read_rows(&db),
            is_untouched: state == old,
        }
    }
}

/// Runs `script` as a program would. Gives the texts that it selects, and its error.
fn run_until_error(folder: &Folder, script: &str) -> (Vec<String>, Option<String>) {
    let (db, mut output) = (open(&folder.path("db")), Vec::new());
    db.execute_batch(schema::SETTINGS).unwrap();
    let error = run_statements(&db, script, &mut output).err();
    assert!(error.is_some() || db.is_autocommit(), "the script left its transaction open");
    (output, error.map(|error| error.to_string()))
}

fn run_statements(db: &Connection, script: &str, output: &mut Vec<String>) -> rusqlite::Result<()> {
    let mut batch = Batch::new(db, script);
    while let Some(mut statement) = batch.next()? {
        let mut rows = statement.query([])?;
        while let Some(row) = rows.next()? {
            output.extend(row.get::<_, String>(0).ok());
        }
    }
    Ok(())
}

fn classes(history: &History) -> BTreeSet<String> {
    let History { accident, conflicts, logged, now, .. } = history;
    let (hit, standing) = (accident.rows(), accident.conflicts(now));
    let left = accident.must_leave(conflicts.keys().cloned().collect(), now);
    let is_reworked = |id: &&RowId| now.get(*id) != accident.after.get(*id);
    let rowids = select(&history.live.db, "SELECT rowid FROM events");
    let has_lost_rowid = |id: &&RowId| {
        id.0 == "events"
            && !now.contains_key(*id)
            && rowids.iter().any(|it| schema::literal(&it[0]) == history.names[*id][2])
    };
    let is_in_class = [
        conflicts.is_empty(),
        conflicts.is_empty() && hit.iter().any(is_reworked),
        conflicts.is_empty() && hit.iter().any(has_lost_rowid),
        !logged.is_empty(),
        logged.is_empty() && !conflicts.is_empty(),
        !logged.is_empty() && logged.len() < conflicts.len(),
        standing.len() < conflicts.len(),
        left.len() > conflicts.len(),
        !left.is_empty() && left.len() < hit.len(),
    ];
    let of_history = CLASSES.iter().zip(is_in_class).filter(|it| it.1).map(|it| it.0.to_string());
    of_history.chain(conflicts.values().map(|(why, _)| format!("{why:?}"))).collect()
}
