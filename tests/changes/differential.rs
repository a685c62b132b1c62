//! Seeded histories, in which SQLite reads every table after each commit.

use std::collections::{BTreeMap, BTreeSet};

use serde_json::{Value, json};

use crate::generate::Generator;
use crate::oracle::{Live, Row, State, change_of, open, run_in_use, run_script};
use crate::support::{Folder, Ran, Size};
use crate::sweep;

struct Commit {
    state: State,
    changes: BTreeSet<String>,
    /// How many frames the WAL has with it.
    frames: u32,
}

struct History {
    live: Live,
    generator: Generator,
    /// The files and the state when the WAL began.
    start: (Folder, State),
    commits: Vec<Commit>,
    /// For each name that ALTER TABLE gave, the name that the table was created with.
    first_names: BTreeMap<String, String>,
    /// Whether a transaction has one statement on rows at most, and so no rows in between.
    is_plain: bool,
    has_vacuumed: bool,
}

impl History {
    fn new(seed: u64) -> Self {
        let mut generator = Generator::new(seed);
        let tables = String::from_iter((0..generator.rng.u8(1..4)).map(|_| generator.create()));
        let live = Live::in_wal_mode(&(generator.settings() + &tables));
        let mut history = Self {
            start: (Folder::new(), State::default()),
            live,
            generator,
            commits: Vec::new(),
            first_names: BTreeMap::new(),
            is_plain: false,
            has_vacuumed: false,
        };
        // An earlier generation leaves its frames behind, and has the setup's indexes and triggers.
        (0..history.generator.rng.u8(..4)).for_each(|_| history.transact());
        history.live.run("PRAGMA wal_checkpoint(RESTART)");
        history.start = (history.live.crash(), history.live.state());
        history.commits.clear();
        history
    }

    /// The -shm file's count of committed frames, and its first salt.
    fn position(&self) -> [u32; 2] {
        let shm = self.live.folder.read("db-shm");
        [16, 32].map(|at| u32::from_ne_bytes(shm[at..at + 4].try_into().unwrap()))
    }

    /// A commit that only repeats the commit frame before it cannot be told from padding.
    fn ends_in_repeat(&self) -> bool {
        let wal = self.live.folder.read("db-wal");
        let page_size = u32::from_be_bytes(wal[8..12].try_into().unwrap()) as usize;
        let frames = wal[32..].chunks(24 + page_size).take(self.position()[0] as usize);
        let mut contents = frames.rev().map(|frame| (&frame[..8], &frame[24..]));
        contents.next() == contents.next()
    }

    fn last_state(&self) -> &State {
        self.commits.last().map_or(&self.start.1, |commit| &commit.state)
    }

    fn transact(&mut self) {
        let (position, db, generator) = (self.position(), &self.live.db, &mut self.generator);
        // Statements that SQLite refuses are part of a history too.
        let attempt = |sql: String| drop(db.execute_batch(&sql));
        let (kind, mut altered) = (generator.rng.u8(..10), None);
        if kind < 3 {
            let sql = generator.restructure(db);
            self.has_vacuumed |= sql == "VACUUM";
            attempt(if sql == "VACUUM" { sql } else { format!("BEGIN; {sql}") });
        } else {
            attempt("BEGIN".into());
            if kind < 5 {
                let before = State::of(db).tables;
                attempt(generator.alter(db));
                let after = &altered.insert(State::of(db)).tables;
                let old = before.keys().find(|&name| !after.contains_key(name));
                if let Some((old, new)) = old.zip(after.keys().find(|&it| !before.contains_key(it)))
                {
                    let first = self.first_names.get(old).unwrap_or(old).clone();
                    self.first_names.insert(new.clone(), first);
                }
            }
            for _ in 0..if self.is_plain { 1 } else { generator.rng.u8(..4) } {
                let sql = generator.change_rows(db);
                if !self.is_plain || !sql.contains("; ") || sql.starts_with("CREATE TABLE") {
                    attempt(sql);
                }
            }
        }
        attempt(if generator.rng.u8(..12) == 0 { "ROLLBACK" } else { "COMMIT" }.into());
        // Frames that are rolled back can start the WAL over, without a commit.
        if self.position() != position && self.position()[0] > 0 && !self.ends_in_repeat() {
            let (old, state) = (self.last_state(), self.live.state());
            let txn = format!("T{}", self.commits.len() + 1);
            let changes = old.changes_by_way_of(altered.as_ref().unwrap_or(old), &state, &txn);
            self.commits.push(Commit { state, changes, frames: self.position()[0] });
        }
    }

    fn commit(&mut self, count: usize) {
        let goal = self.commits.len() + count;
        while self.commits.len() < goal {
            self.transact();
        }
    }

    fn changes(&self) -> BTreeSet<String> {
        self.commits.iter().flat_map(|commit| commit.changes.iter().cloned()).collect()
    }
}

/// How many changes each transaction, table and op have.
fn tally(changes: &BTreeSet<String>) -> BTreeMap<String, u64> {
    let mut tally = BTreeMap::new();
    for change in changes {
        let change: Value = serde_json::from_str(change).unwrap();
        *tally.entry(json!([change[0], change[1], change[2]]).to_string()).or_default() += 1;
    }
    tally
}

fn counts(summaries: &[Value]) -> BTreeMap<String, u64> {
    let ops = [("insert", "inserted"), ("update", "updated"), ("delete", "deleted")];
    let count = |line: &Value| {
        ops.map(|(op, field)| {
            (json!([line["txn"], line["table"], op]).to_string(), line[field].as_u64().unwrap())
        })
    };
    summaries.iter().flat_map(count).filter(|&(_, count)| count > 0).collect()
}

/// The summaries and the rows, which must agree with each other.
pub fn listed(run: impl Fn(&str) -> Ran) -> (Vec<Value>, BTreeSet<String>) {
    let summaries = run("changes db --format json").exits(0).json_lines();
    let lines = run("changes db --rows --format json").exits(0).json_lines();
    let rows = BTreeSet::from_iter(lines.iter().map(change_of));
    assert_eq!(rows.len(), lines.len(), "a row is listed twice");
    assert_eq!(counts(&summaries), tally(&rows));
    (summaries, rows)
}

#[track_caller]
pub fn assert_subset(part: &BTreeSet<String>, whole: &BTreeSet<String>, fault: &str) {
    if let Some(change) = part.difference(whole).next() {
        let row = &change[..change.find('{').unwrap_or(0)];
        let other = whole.difference(part).find(|other| other.starts_with(row));
        panic!("{fault}: {change:.900}\nagainst {:.900}", other.map_or("nothing", String::as_str));
    }
}

#[track_caller]
fn assert_state(got: &State, expected: &State) {
    assert_eq!(got.schema, expected.schema);
    assert_subset(&expected.changes_to(got, "script"), &BTreeSet::new(), "not as expected");
}

/// Runs `check` for each seed, or for those in `SEEDS=FIRST..END`, and names the one that fails.
pub fn for_seeds(seeds: std::ops::Range<u64>, check: impl Fn(u64)) {
    let chosen = std::env::var("SEEDS").ok().map(|text| {
        let (first, end) = text.split_once("..").unwrap();
        first.parse().unwrap()..end.parse().unwrap()
    });
    for seed in chosen.unwrap_or(seeds) {
        let result = std::panic::catch_unwind(std::panic::AssertUnwindSafe(|| check(seed)));
        assert!(result.is_ok(), "seed {seed}");
    }
}

fn check_history(seed: u64) {
    let mut history = History::new(seed);
    history.commit(6);
    let crash = history.live.crash();
    let run = |command: &str| match seed % 5 {
        0 => run_in_use(&crash, command),
        _ => crash.run(command),
    };
    let (summaries, rows) = listed(run);
    assert_eq!(summaries.iter().find(|line| line["complete"] != true), None);
    assert_subset(&rows, &history.changes(), "wrong");
    assert_subset(&history.changes(), &rows, "missing");

    let (undone, error) = run_script(&crash, &run("changes db --sql undo").exits(0).stdout);
    assert_eq!(error, None);
    assert_state(&undone, &history.start.1);
    if seed.is_multiple_of(3) {
        let (redone, error) =
            run_script(&history.start.0, &run("changes db --sql redo").exits(0).stdout);
        assert_eq!(error, None);
        assert_state(&redone, history.last_state());
    } else if seed % 3 == 1 {
        check_undo_of_one(&history, &crash, seed as usize / 3 % history.commits.len());
    }
}

/// Later work is kept, or else nothing changes.
fn check_undo_of_one(history: &History, crash: &Folder, index: usize) {
    let before = index.checked_sub(1).map_or(&history.start.1, |it| &history.commits[it].state);
    let (after, last) = (&history.commits[index].state, history.last_state());
    let script = crash.run(&format!("changes db --sql undo --txn T{}", index + 1));
    if script.code == 1 {
        assert!(history.commits[index..].iter().any(|it| it.state.schema != after.schema));
        script.says("no script can be written");
        return;
    }
    let (mut got, error) = run_script(crash, &script.stdout);
    assert_eq!(script.code, if script.stderr.contains("[later-work]") { 5 } else { 0 });
    assert!(script.code == 0 || error.is_some() || script.stdout.is_empty(), "{}", script.stderr);
    if error.is_some() || script.code == 5 {
        return assert_state(&got, last);
    } else if before.schema != last.schema || after.schema != last.schema {
        return;
    }
    let mut expected = last.clone();
    // A counter that later work has raised stays as it is.
    got.tables.remove("sqlite_sequence");
    expected.tables.remove("sqlite_sequence");
    for (table, rows) in &mut expected.tables {
        let (before, after) = (&before.tables[table], &after.tables[table]);
        for key in BTreeSet::from_iter(before.keys().chain(after.keys())) {
            match (before.get(key), after.get(key), rows.get_mut(key)) {
                (old, new, _) if old == new => {}
                (Some(old), Some(new), Some(row)) => {
                    let columns = old.columns.as_object().unwrap().iter();
                    for (name, value) in
                        columns.filter(|&(name, value)| new.columns[name] != *value)
                    {
                        assert_eq!(
                            row.columns[name], new.columns[name],
                            "later work was overwritten"
                        );
                        row.columns[name] = value.clone();
                    }
                }
                // Later work has moved a row to another rowid, or taken the one that it needs.
                (Some(_), None, Some(_)) | (_, Some(_), None) => return,
                (old, new, _) => {
                    assert_eq!(rows.remove(key).as_ref(), new, "later work was overwritten");
                    rows.extend(old.map(|row| (key.clone(), row.clone())));
                }
            }
        }
    }
    assert_state(&got, &expected);
}

sweep!(the_changes_are_sqlites_and_the_scripts_restore_each_end);
fn the_changes_are_sqlites_and_the_scripts_restore_each_end(size: Size) {
    for_seeds(0..size.pick(60, 500), check_history);
}

sweep!(a_checkpoint_in_mid_wal_costs_rows_but_never_gives_a_wrong_one);
fn a_checkpoint_in_mid_wal_costs_rows_but_never_gives_a_wrong_one(size: Size) {
    for_seeds(1000..1000 + size.cases(200), |seed| {
        let mut history = History::new(seed);
        let mut rng = history.generator.rng.fork();
        history.commit(rng.usize(1..4));
        // A reader holds the checkpoint back, and keeps the WAL from starting over.
        let reader = open(&history.live.folder.path("db"));
        reader.execute_batch("BEGIN; SELECT count(*) FROM parents").unwrap();
        let limit = history.commits.last().unwrap().frames;
        history.commit(rng.usize(..3));
        let [old_file, old_shm] = ["db", "db-shm"].map(|name| history.live.folder.read(name));
        history.live.run("PRAGMA wal_checkpoint(PASSIVE)");
        let is_killed = rng.bool();
        history.commit(if is_killed { 0 } else { rng.usize(..3) });

        let crash = history.live.crash();
        if is_killed {
            let mut file = crash.read("db");
            let page_size = 512 << (seed % 8);
            file.truncate(rng.usize(..=file.len() / page_size) * page_size);
            file.extend(old_file.iter().skip(file.len()));
            crash.write("db", file);
            // After a power loss, the -shm file need not know of the checkpoint.
            crash.write("db-shm", old_shm);
        }
        let has_shm = rng.bool();
        let is_in_use = has_shm && !is_killed && rng.bool();
        if !has_shm {
            std::fs::remove_file(crash.path("db-shm")).unwrap();
        }
        if is_killed && has_shm && crash.run("changes db").stderr.contains("possible-checkpoint") {
            std::fs::remove_file(crash.path("db-shm")).unwrap();
        }
        let (summaries, rows) = listed(|command| match is_in_use {
            true => run_in_use(&crash, command),
            false => crash.run(command),
        });
        assert_subset(&rows, &history.changes(), "wrong");
        let incomplete: Vec<_> =
            summaries.iter().filter(|line| line["complete"] == false).collect();
        for missing in history.changes().difference(&rows) {
            let change: Value = serde_json::from_str(missing).unwrap();
            let warns = |line: &&Value| {
                line["txn"] == change[0] && (line["table"] == change[1] || line["table"].is_null())
            };
            assert!(incomplete.iter().any(warns), "missing without a word: {missing:.600}");
        }
        for line in incomplete.iter().filter(|_| has_shm && !is_killed) {
            let number: usize = line["txn"].as_str().unwrap()[1..].parse().unwrap();
            assert!(history.commits[number - 1].frames <= limit, "beyond the checkpoint: {line}");
        }
    });
}

sweep!(a_stale_row_is_one_that_its_table_once_held);
fn a_stale_row_is_one_that_its_table_once_held(size: Size) {
    let found = std::cell::Cell::new(0);
    for_seeds(3000..3000 + size.cases(150), |seed| {
        let mut history = History::new(seed);
        history.is_plain = true;
        // The setup's states are not kept, so the rows that it left in free space have to go.
        history.live.run("VACUUM");
        history.start.1 = history.live.state();
        // With no spill, only commits reach the WAL.
        history.live.run("PRAGMA cache_size = -100000; PRAGMA wal_checkpoint(TRUNCATE)");
        history.commit(10);
        history.live.run("PRAGMA wal_checkpoint(RESTART); UPDATE parents SET v = random()");
        let states =
            || history.commits.iter().map(|commit| &commit.state).chain([&history.start.1]);
        let first_name = |name: &str| history.first_names.get(name).cloned().unwrap_or(name.into());
        // After a DROP or a VACUUM, nothing tells a table's pages from another's of the same shape.
        let last: Vec<_> = history.last_state().tables.keys().map(|it| first_name(it)).collect();
        let mut names = states().flat_map(|it| it.tables.keys());
        if history.has_vacuumed || names.any(|name| !last.contains(&first_name(name))) {
            return;
        }
        let ran = history.live.crash().run("changes db --stale --format json").exits(0);
        for line in ran.json_lines() {
            let Some(table) = line["table"].as_str().filter(|&it| it != "sqlite_sequence") else {
                continue;
            };
            // Only these have overflow pages that are sure to be their own.
            let is_of_log = !line["source"].as_str().unwrap().starts_with("free-")
                && line["rowid_inferred"].is_null()
                && !line["rowid"].is_null();
            if line["certain"] == false && !is_of_log {
                continue;
            }
            let tables = states().flat_map(|state| &state.tables);
            // The table of an uncertain row may be a guess, but its values may not.
            let mut rows = tables
                .filter(|(name, _)| {
                    line["certain"] == false || first_name(name) == first_name(table)
                })
                .flat_map(|(_, rows)| rows.values());
            let is_it = |row: &Row| {
                row.rowid == line["rowid"]
                    && ["k", "v"].iter().all(|it| row.columns.get(*it) == line["before"].get(it))
            };
            assert!(rows.any(is_it), "from {}: {line}", line["source"]);
            assert!(ran.stderr.contains("inferred-tables"));
            found.set(found.get() + 1);
        }
    });
    assert!(found.get() > size.at_least(100));
}
