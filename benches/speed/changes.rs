//! `changes` beside sqlite-dissect, as its commits and its table grow, on a huge DELETE, and on an
//! accident that much later work follows.

use std::fs;
use std::path::Path;

use rusqlite::Connection;

use crate::measure;
use crate::table::Table;

const DISSECT: &str = "sqlite_dissect";

/// Leaves `name` and its WAL as a crash would, after `work` on a table of `rows` rows.
fn crash(folder: &Path, name: &str, rows: u32, work: impl FnOnce(&Connection)) {
    let db = Connection::open(folder.join("live.db")).expect("a database");
    db.execute_batch(&format!(
        "pragma synchronous = off; pragma wal_autocheckpoint = 0;
         create table orders (id integer primary key, item text, cents integer);
         with recursive n(i) as (select 1 union all select i + 1 from n where i < {rows})
         insert into orders select i, printf('item number %030d', i), i % 5000 from n;
         pragma journal_mode = wal;"
    ))
    .expect("a table");
    work(&db);
    for suffix in ["", "-wal", "-shm"] {
        let (live, copy) = (format!("live.db{suffix}"), format!("{name}{suffix}"));
        fs::copy(folder.join(live), folder.join(copy)).expect("room");
    }
    drop(db);
    fs::remove_file(folder.join("live.db")).expect("the database");
}

/// Each commit updates five rows, chosen at random.
fn crash_after_updates(folder: &Path, name: &str, rows: u32, commits: u32) {
    let mut rng = fastrand::Rng::with_seed(1);
    crash(folder, name, rows, |db| {
        for _ in 0..commits {
            let ids = [(); 5].map(|()| rng.u32(1..=rows));
            let update = "update orders set cents = cents + 1 where id in (?, ?, ?, ?, ?)";
            db.execute(update, ids).expect("an update");
        }
    });
}

fn listing(name: &str) -> String {
    format!("walmend changes {name} --rows --format json")
}

pub fn against_dissect(folder: &Path, table: &mut Table) {
    if !measure::is_installed(DISSECT) {
        return table.skip("sqlite_dissect (sqlite-dissect on PyPI)");
    }
    crash_after_updates(folder, "small.db", 5000, 200);
    let [ours] = measure::race(folder, [&listing("small.db")]);
    // Once, because it takes most of a minute.
    let theirs = measure::run(folder, &format!("{DISSECT} small.db --export csv --directory csv"));
    let [shown, peers] = [ours, theirs].map(|time| format!("{:.1} commits/s", 200.0 / time));
    table.ratio(
        "`changes --rows`, 200 commits",
        shown,
        format!("sqlite-dissect {peers}"),
        theirs / ours,
    );
}

pub fn scaling(folder: &Path, table: &mut Table) {
    const COMMITS: u32 = 10_000;
    let cases = [
        (100_000, 1),
        (100_000, COMMITS / 10),
        (100_000, COMMITS),
        (1_000_000, 1),
        (1_000_000, COMMITS),
    ];
    let lines = cases.map(|(rows, commits)| {
        let name = format!("{rows}-{commits}.db");
        crash_after_updates(folder, &name, rows, commits);
        listing(&name)
    });
    measure::settle();
    let [small_walk, few, small, large_walk, large] =
        measure::race(folder, lines.each_ref().map(String::as_str));
    table.times("`changes --rows`, 10,000 commits", small, "1,000 commits:", few);
    table.times("`changes --rows`, one commit, 1 M rows", large_walk, "100,000 rows:", small_walk);
    let each = [large - large_walk, small - small_walk].map(|time| time / f64::from(COMMITS - 1));
    let [on_large, on_small] = each.map(|time| format!("{:.1} µs", time * 1e6));
    table.ratio(
        "`changes --rows`, each further commit, 1 M rows",
        on_large,
        format!("100,000 rows: {on_small}"),
        each[0] / each[1],
    );
}

pub fn memory(folder: &Path, table: &mut Table) {
    crash(folder, "huge.db", 10_000_000, |db| {
        db.execute("delete from orders where id > 0", []).expect("a delete");
    });
    let rows = measure::peak_memory(folder, &listing("huge.db"));
    table.peak("`changes --rows`, 10 M rows deleted", rows);
    let script = measure::peak_memory(folder, "walmend changes huge.db --sql undo");
    table.peak("`changes --sql undo`, 10 M rows deleted", script);
}

/// T1 overwrites a column of all 100,000 rows. Each later commit updates another column of one of
/// them, so the undo has to weigh every commit, and finds no conflict.
fn crash_after_accident(folder: &Path, commits: u32) -> String {
    const ROWS: u32 = 100_000;
    let (name, mut rng) = (format!("accident-{commits}.db"), fastrand::Rng::with_seed(1));
    crash(folder, &name, ROWS, |db| {
        db.execute("update orders set item = upper(item)", []).expect("an update");
        for _ in 1..commits {
            let update = "update orders set cents = cents + 1 where id = ?";
            db.execute(update, [rng.u32(1..=ROWS)]).expect("an update");
        }
    });
    name
}

pub fn accident(folder: &Path, table: &mut Table) {
    let [alone, short, long] = [1, 10_000, 100_000].map(|it| crash_after_accident(folder, it));
    let list = |name: &str| format!("walmend changes {name}");
    let top = |name: &str| format!("{} --top 10", list(name));
    let undo = |name: &str| format!("{} --txn T1 --sql undo", list(name));
    measure::settle();
    let [ours, plain] = measure::race(folder, [&top(&long), &list(&long)]);
    table.times("`changes --top 10`, 100,000 commits", ours, "the plain list", plain);
    let [later, at_once] = measure::race(folder, [&undo(&long), &undo(&alone)]);
    let what = "`changes --sql undo`, 100,000 rows, then 100,000 commits";
    table.times(what, later, "no later work:", at_once);

    for (name, commits) in [(&short, "10,000 commits"), (&long, "100,000 commits")] {
        for (what, line) in [
            ("`changes`", list(name)),
            ("`changes --top 10`", top(name)),
            ("`changes --sql undo`, 100,000 rows", undo(name)),
        ] {
            table.peak(&format!("{what}, {commits}"), measure::peak_memory(folder, &line));
        }
    }
}
