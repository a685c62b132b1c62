//! A crashed SQLite database with 250 MB of WAL, and one with 250 MB of journal.

use std::fs;
use std::path::Path;

use crate::measure::{self, command, run};
use crate::table::Table;

const FILL: &str = "create table t (id integer primary key, v blob);
    with recursive n(i) as (select 1 union all select i + 1 from n where i < 61000)
    insert into t select i, randomblob(4000) from n;";

/// Runs `script` on a new database, copying its files while SQLite has them open, as a crash would leave them.
fn crash(folder: &Path, script: &str, log: &str) {
    let copy = format!(".shell cp live.db crashed.db && cp live.db-{log} crashed.db-{log}");
    measure::time(command(folder, "sqlite3 live.db").args([script, &copy]));
    fs::remove_file(folder.join("live.db")).expect("the database");
}

pub fn measure(scratch: &Path, table: &mut Table) {
    eprintln!("building SQLite's logs");
    let folder = &scratch.join("wal");
    fs::create_dir(folder).expect("a folder");
    crash(
        folder,
        &format!("pragma journal_mode = wal; pragma wal_autocheckpoint = 0; {FILL}"),
        "wal",
    );
    measure::settle();
    let [ours, cat] = measure::race(folder, ["walmend verify crashed.db", "cat crashed.db-wal"]);
    table.times("`verify`, SQLite WAL", ours, "`cat`", cat);
    recover(folder, "wal", "pragma wal_checkpoint(truncate)", table);

    let folder = &scratch.join("journal");
    fs::create_dir(folder).expect("a folder");
    crash(folder, &format!("{FILL} begin; update t set v = randomblob(4000);"), "journal");
    recover(folder, "journal", "pragma schema_version", table);
}

fn recover(folder: &Path, log: &str, statement: &str, table: &mut Table) {
    let mut results = Vec::new();
    let [bare, with_rescue, sqlite] = measure::medians(|contender| {
        let _ = fs::remove_file(folder.join(format!("a.db-{log}.rescue.1")));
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
    let what = if log == "wal" { "SQLite WAL" } else { "SQLite journal" };
    table.times(&format!("`recover --no-rescue`, {what}"), bare, "sqlite3", sqlite);
    table.times(&format!("`recover`, {what}"), with_rescue, "sqlite3", sqlite);
    fs::remove_dir_all(folder).expect("our own folder");
}
