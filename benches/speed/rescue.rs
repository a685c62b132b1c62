//! `extract` beside `sqlite3 .dump`, and the three ways to get rows back, on a database of 2 GB.

use std::fs;
use std::io::{Seek, SeekFrom, Write};
use std::path::Path;

use rusqlite::Connection;

use crate::measure;
use crate::table::Table;

const ORDERS: u64 = 8_000_000;
const PAGE_SIZE: usize = 4096;

fn change(path: &Path, sql: &str) {
    let db = Connection::open(path).expect("a database");
    let quick = "pragma journal_mode = off; pragma synchronous = off; pragma secure_delete = off;
        pragma cache_size = -500000;";
    db.execute_batch(&format!("{quick} {sql}")).expect("room");
}

/// The text keys ascend and the indexes come last, so that no page is written twice. The rowids of
/// `users` have gaps, so that renumbering changes them all.
fn build(path: &Path, orders: u64) {
    let series = |count: u64| {
        format!("with recursive n(i) as (select 1 union all select i + 1 from n where i < {count})")
    };
    let [orders, users, stock, documents] = [1, 4, 4, 200].map(|share| series(orders / share));
    let sql = format!(
        "pragma page_size = {PAGE_SIZE};
         create table orders (id integer primary key, customer integer, total real, note text);
         create table users (uuid text primary key, name text, logins integer, picture blob);
         create table stock (shop text, item integer, label text, primary key (shop, item)) without rowid;
         create table documents (id integer primary key, title text, body text);
         {orders} insert into orders
             select i, i * 7919 % 100003, i % 50000 / 100.0, printf('order %080d', i) from n;
         {users} insert into users (rowid, uuid, name, logins, picture)
             select 2 * i, printf('%036x', i), 'user ' || i, i % 1000, randomblob(60) from n;
         {stock} insert into stock
             select printf('shop %06d', i / 1000), i, printf('item %060d', i) from n;
         {documents} insert into documents select i, 'title ' || i, hex(randomblob(5000)) from n;
         create index orders_by_customer on orders (customer);
         create index users_by_name on users (name);"
    );
    change(path, &sql);
}

fn zero_root(path: &Path, table: &str) {
    let db = Connection::open(path).expect("a database");
    let sql = "select rootpage from sqlite_schema where name = ?";
    let root: u32 = db.query_row(sql, [table], |row| row.get(0)).expect("the table");
    drop(db);
    let mut file = fs::File::options().write(true).open(path).expect("the file");
    file.seek(SeekFrom::Start(u64::from(root - 1) * PAGE_SIZE as u64)).expect("the page");
    file.write_all(&[0; PAGE_SIZE]).expect("room");
}

pub fn measure(scratch: &Path, divisor: u64, table: &mut Table) {
    eprintln!("building a large SQLite database");
    let folder = &scratch.join("rescue");
    fs::create_dir(folder).expect("a folder");
    let (old, db) = (&folder.join("old.db"), &folder.join("a.db"));
    build(old, ORDERS / divisor);
    let size = format!("{} MB", fs::copy(old, db).expect("room") / 1_000_000);
    measure::settle();
    if measure::is_installed("sqlite3") {
        let [ours, dump] = measure::race(folder, ["walmend extract a.db", "sqlite3 a.db .dump"]);
        table.times(&format!("`extract`, {size}"), ours, "`sqlite3 .dump`", dump);
    } else {
        table.skip("sqlite3");
    }

    let mut cost = |command: &str, options: &str, state: &str| {
        measure::settle();
        let line = format!("{command} a.db {options}");
        let (time, peak) = measure::time_and_peak_memory(folder, &format!("walmend {line}"));
        table.cost(&format!("`{}`, {size}{state}", line.trim_end()), time, peak);
    };
    cost("extract", "", "");
    zero_root(db, "orders");
    cost("extract", "", ", a zeroed root");

    fs::copy(old, db).expect("room");
    // A range leaves free pages, and a scattered delete leaves freeblocks.
    let delete = format!(
        "delete from orders where id <= {} or id % 6 = 0; delete from users where rowid % 3 = 0;
         delete from stock where item % 3 = 0; delete from documents where id % 3 = 0",
        ORDERS / divisor / 5
    );
    change(db, &delete);
    let from_backup = ["--from-backup old.db", "--from-backup old.db --op delete --sql undo"];
    for options in from_backup.into_iter().chain(["--stale", "--stale --sql undo"]) {
        cost("changes", options, ", a third deleted");
    }
    change(db, RENUMBER);
    for options in from_backup {
        cost("changes", options, ", a third deleted, renumbered");
    }
    fs::remove_dir_all(folder).expect("our own folder");
}

/// VACUUM keeps the rowids of a table that has an index, so `users` is first copied, as a
/// migration would.
const RENUMBER: &str = "create temp table copy as select * from users; delete from users;
    insert into users select * from copy; vacuum";
