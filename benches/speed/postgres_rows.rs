//! `changes --rows` on PostgreSQL: beside the server's own logical decoding, on a huge DELETE, and as
//! the WAL grows.

use std::fs::{self, OpenOptions};
use std::io::{BufRead, BufReader, Write};
use std::path::Path;
use std::process::{Command, Stdio};

use crate::measure;
use crate::postgres::{Cluster, output_of};
use crate::table::Table;

const ROWS: &str = "walmend changes data --rows";
const ROWS_AS_JSON: &str = "walmend changes data --rows --format json";

const DECODE: &str = "select data from pg_logical_slot_peek_changes('bench', null, null)";
/// The server's best case: it does not send its lines, and has the memory to spill none of them.
const COUNT: &str = "set work_mem = '2GB'; set logical_decoding_work_mem = '2GB';
    select count(*) filter (where data like 'table %') from pg_logical_slot_peek_changes('bench', null, null)";

const ORDERS: &str =
    "create table orders (id int primary key, item text, price numeric(10, 2), placed timestamptz)";

fn fill_orders(rows: u64) -> String {
    format!(
        "insert into orders select n, 'item number ' || n, n % 5000 / 100.0, timestamptz '2026-01-01' + n * interval '1 s' from generate_series(1, {rows}) n"
    )
}

/// A running server, whose only socket is in its own folder.
struct Server<'a>(Cluster<'a>);

impl<'a> Server<'a> {
    fn start(scratch: &'a Path, wal_level: &str) -> Option<Self> {
        let cluster = Cluster::create(scratch)?;
        let settings =
            OpenOptions::new().append(true).open(cluster.folder.join("data/postgresql.conf"));
        writeln!(
            settings.expect("its settings"),
            "listen_addresses = ''\nunix_socket_directories = '{}'\nwal_level = {wal_level}\nfsync = off\nautovacuum = off\nwal_recycle = off",
            cluster.folder.display()
        )
        .expect("room");
        measure::time(&mut cluster.as_user("pg_ctl start -D data -l log"));
        Some(Self(cluster))
    }

    fn client(&self, line: &str) -> Command {
        let mut command = self.0.as_user(line);
        command.env_clear().env("PGHOST", &self.0.folder).env("PGUSER", "bench");
        command.env("PGDATABASE", "postgres");
        command
    }

    fn psql(&self, sql: &str) -> Command {
        let mut psql = self.client("psql -XqAt -c");
        psql.arg(sql);
        psql
    }

    fn sql(&self, sql: &str) -> String {
        output_of(&mut self.psql(sql)).trim().to_owned()
    }

    /// Removes the WAL so far, and keeps all that follows.
    fn begin_wal(&self) {
        self.sql("select pg_switch_wal()");
        self.sql("checkpoint");
        self.sql("alter system set wal_keep_size = '64GB'");
        self.sql("select pg_reload_conf()");
    }

    fn wal_size(&self) -> String {
        let files = fs::read_dir(self.0.folder.join("data/pg_wal")).expect("a folder");
        let sizes = files.map(|file| file.and_then(|it| it.metadata()).expect("a file").len());
        format!("{} MiB of WAL", sizes.sum::<u64>() >> 20)
    }
}

impl Drop for Server<'_> {
    fn drop(&mut self) {
        let _ = self.0.as_user("pg_ctl stop -D data -m immediate").output();
    }
}

/// All sizes are divided by `divisor`.
pub fn against_decoding(scratch: &Path, divisor: u64, table: &mut Table) {
    let pgbench = format!("pgbench -n -M prepared -c 2 -t {}", 100_000 / divisor);
    for what in ["pgbench", "bulk statements"] {
        let Some(server) = Server::start(scratch, "logical") else {
            return table.skip("test_decoding (Debian's postgresql-15)");
        };
        match what {
            "pgbench" => measure::time(&mut server.client(&initial_pgbench(divisor))),
            _ => measure::time(&mut server.psql(ORDERS)),
        };
        server.begin_wal();
        server.sql("select pg_create_logical_replication_slot('bench', 'test_decoding')");
        if what == "pgbench" {
            measure::time(&mut server.client(&pgbench));
        } else {
            server.sql(&fill_orders(1_000_000 / divisor));
            server.sql("update orders set price = price + 1");
            server.sql("delete from orders");
        }
        measure::settle();

        let (folder, rows) =
            (&server.0.folder, server.sql(COUNT).parse::<usize>().expect("a count"));
        assert_eq!(count_lines(folder, ROWS_AS_JSON), rows, "both must list the same rows");
        let [text, json, theirs, their_best] = measure::medians(|contender| match contender {
            0 => measure::run(folder, ROWS),
            1 => measure::run(folder, ROWS_AS_JSON),
            2 => measure::time(&mut server.psql(DECODE)),
            _ => measure::time(&mut server.psql(COUNT)),
        })
        .map(|time| rows as f64 / time);
        for (format, ours) in [("text", text), ("JSON", json)] {
            let what = format!("`changes --rows` of PostgreSQL's WAL, {what}, {format}");
            table.rates(&what, ours, "`test_decoding`", theirs);
        }
        let what = format!("`changes --rows` of PostgreSQL's WAL, {what}, text");
        table.rates(&what, text, "`test_decoding`, only counting", their_best);
    }
}

fn initial_pgbench(divisor: u64) -> String {
    format!("pgbench -i -s {}", 10_u64.div_ceil(divisor))
}

fn count_lines(folder: &Path, line: &str) -> usize {
    let mut command = measure::command(folder, line);
    let mut child =
        command.stdout(Stdio::piped()).stderr(Stdio::null()).spawn().expect("it starts");
    let count = BufReader::new(child.stdout.take().expect("a pipe")).split(b'\n').count();
    assert!(child.wait().expect("it ends").success(), "{line}");
    count
}

pub fn huge_delete(scratch: &Path, divisor: u64, table: &mut Table) {
    let Some(server) = Server::start(scratch, "replica") else { return };
    let rows = 10_000_000 / divisor;
    server.sql(ORDERS);
    server.sql(&fill_orders(rows));
    server.begin_wal();
    let xid = server.sql("with gone as (delete from orders) select pg_current_xact_id()");
    // An undo must then remember each key. Made earlier, it would only slow the DELETE down.
    server.sql("create table lines (order_id int references orders)");
    let undo = format!("walmend changes data --txn {xid} --sql undo");
    for (what, line) in [("--rows", ROWS), ("--sql undo", &undo)] {
        let what =
            format!("`changes {what}` of PostgreSQL's WAL, {} M rows deleted", rows as f64 / 1e6);
        table.peak(&what, measure::peak_memory(&server.0.folder, line));
    }
}

/// The first transaction is an accident. The rest are pgbench's, made within the server for speed.
pub fn growing_wal(scratch: &Path, divisor: u64, table: &mut Table) {
    let Some(server) = Server::start(scratch, "replica") else { return };
    measure::time(&mut server.client(&initial_pgbench(divisor)));
    server.sql(&format!("{ORDERS}; {}", fill_orders(100_000 / divisor)));
    server.begin_wal();
    let xid = server.sql("with it as (update orders set item = '') select pg_current_xact_id()");
    let undo = format!("walmend changes data --txn {xid} --sql undo");
    let wal_end = || -> u64 {
        server.sql("select pg_current_wal_insert_lsn() - '0/0'").parse().expect("a number")
    };
    let (start, scale) = (wal_end(), 10_u64.div_ceil(divisor));
    let work = format!(
        "do $$ declare account int; begin for i in 1..{} loop
            account := 1 + floor(random() * 100000 * {scale});
            update pgbench_accounts set abalance = abalance + 1 where aid = account;
            update pgbench_tellers set tbalance = tbalance + 1 where tid = 1 + i % (10 * {scale});
            update pgbench_branches set bbalance = bbalance + 1 where bid = 1 + i % {scale};
            insert into pgbench_history values (1, 1, account, 1, now());
            commit;
        end loop; end $$",
        10_000 / divisor
    );
    for times in [1, 10] {
        while wal_end() - start < times * (256 << 20) / divisor {
            server.sql(&work);
        }
        for (what, line) in [("--rows", ROWS), ("--sql undo", &undo)] {
            let what = format!("`changes {what}` of pgbench's work, {}", server.wal_size());
            table.peak(&what, measure::peak_memory(&server.0.folder, line));
        }
    }
}
