//! Crashed SQLite databases, each with 250 MB of WAL or journal.

use std::fs;
use std::path::Path;

use crate::measure::{self, command, run};
use crate::table::Table;

const FILL: &str = "create table t (id integer primary key, v blob);
    with recursive n(i) as (select 1 union all select i + 1 from n where i < 61000)
    insert into t select i, randomblob(4000) from n;";

const CHECKPOINT: &str = "pragma wal_checkpoint(truncate)";

/// A script that leaves a 20 MB database, whose pages recur in the WAL over 12,000 five-row commits.
fn usual_workload() -> String {
    const ROWS: u32 = 180_000;
    let mut random = fastrand::Rng::with_seed(1);
    let mut commit = |_| {
        let ids = [(); 5].map(|()| random.u32(1..=ROWS).to_string()).join(", ");
        format!("update t set v = randomblob(100) where id in ({ids});\n")
    };
    let commits: String = (0..12_000).map(&mut commit).collect();
    format!(
        "pragma synchronous = off; create table t (id integer primary key, v blob);
        with recursive n(i) as (select 1 union all select i + 1 from n where i < {ROWS})
        insert into t select i, randomblob(100) from n;
        pragma journal_mode = wal; pragma wal_autocheckpoint = 0;
        {commits}"
    )
}

/// Runs `script` on a new database, copying its files while SQLite has them open, as a crash would leave them.
fn crash(folder: &Path, script: &str, log: &str) {
    let copy = format!(".shell cp live.db crashed.db && cp live.db-{log} crashed.db-{log}");
    measure::time(command(folder, "sqlite3 live.db").args([script, &copy]));
    fs::remove_file(folder.join("live.db")).expect("the database");
}

pub fn measure(scratch: &Path, table: &mut Table) {
    eprintln!("building SQLite's logs");
    let folder = &scratch.join("usual");
    fs::create_dir(folder).expect("a folder");
    fs::write(folder.join("usual.sql"), usual_workload()).expect("a file");
    crash(folder, ".read usual.sql", "wal");
    recover(folder, "SQLite WAL, pages recur", "wal", CHECKPOINT, table);

    let folder = &scratch.join("wal");
    fs::create_dir(folder).expect("a folder");
    crash(
        folder,
        &format!("pragma journal_mode = wal; pragma wal_autocheckpoint = 0; {FILL}"),
        "wal",
    );
    measure::settle();
    let [ours, cat] = measure::race(folder, ["walmend verify crashed.db", "cat crashed.db-wal"]);
    table.times("`verify`, SQLite WAL, each page once", ours, "`cat`", cat);
    recover(folder, "SQLite WAL, each page once", "wal", CHECKPOINT, table);

    let folder = &scratch.join("journal");
    fs::create_dir(folder).expect("a folder");
    crash(folder, &format!("{FILL} begin; update t set v = randomblob(4000);"), "journal");
    recover(folder, "SQLite journal", "journal", "pragma schema_version", table);
}

fn recover(folder: &Path, what: &str, log: &str, statement: &str, table: &mut Table) {
    let mut results = Vec::new();
    let [bare, with_rescue, sqlite] = measure::medians(|contender| {
        let _ = ["", ".log"]
            .map(|end| fs::remove_file(folder.join(format!("a.db-{log}.rescue.1{end}"))));
        for suffix in [String::new(), format!("-{log}")] {
            fs::copy(
                folder.join(format!("crashed.db{suffix}")),
                folder.join(format!("a.db{suffix}")),
            )
            .expect("room");
        }
        measure::settle();
        let time = match contender {
            0 => run(folder, "walmend recover --no-rescue a.db"),
            1 => run(folder, "walmend recover a.db"),
            _ => measure::time(command(folder, "sqlite3 a.db").arg(statement)),
        };
        results.push(xxhash_rust::xxh3::xxh3_64(
            &fs::read(folder.join("a.db")).expect("the database"),
        ));
        time
    });
    assert!(results.iter().all(|hash| *hash == results[0]), "walmend and SQLite disagree");
    table.times(&format!("`recover --no-rescue`, {what}"), bare, "sqlite3", sqlite);
    table.times(&format!("`recover`, {what}"), with_rescue, "sqlite3", sqlite);
    fs::remove_dir_all(folder).expect("our own folder");
}
