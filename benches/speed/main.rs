//! Builds the workloads, runs walmend beside each installed peer, and prints the table in
//! `docs/performance.md`.
//!
//! `cargo bench` runs everything, and needs about 30 GB in the temporary folder. `cargo bench --
//! native sqlite` runs only those parts; `--small` leaves out the logs of 60 million records.
//! `--tiny` shrinks `rescue` and the parts on PostgreSQL's rows a hundredfold, to see only that
//! they run.

mod changes;
mod commits;
mod measure;
mod native;
mod postgres;
mod postgres_rows;
mod rescue;
mod sqlite;
mod table;

use table::Table;

fn main() {
    let arguments: Vec<String> = std::env::args().skip(1).collect();
    if measure::serve_peak_memory(&arguments) {
        return;
    }
    let parts: Vec<&str> =
        arguments.iter().map(String::as_str).filter(|a| !a.starts_with('-')).collect();
    let wants = |part| parts.is_empty() || parts.contains(&part);
    let scratch = tempfile::tempdir().expect("a temporary folder");
    let folder = scratch.path();
    let mut table = Table::default();

    if wants("native") {
        let postgres = postgres::measure(folder);
        if postgres.is_none() {
            table.skip("pg_waldump (Debian's postgresql-15)");
        }
        let is_small = arguments.iter().any(|argument| argument == "--small");
        native::measure(folder, postgres, if is_small { &[1] } else { &[1, 10] }, &mut table);
    }
    if wants("sqlite") {
        match measure::is_installed("sqlite3") {
            true => sqlite::measure(folder, &mut table),
            false => table.skip("sqlite3"),
        }
    }
    if wants("changes") {
        changes::scaling(folder, &mut table);
    }
    if wants("dissect") {
        changes::against_dissect(folder, &mut table);
    }
    if wants("delete") {
        changes::memory(folder, &mut table);
    }
    if wants("accident") {
        changes::accident(folder, &mut table);
    }
    if wants("postgres") {
        postgres::race(folder, &mut table);
    }
    if wants("gate") {
        postgres::gate(folder, &mut table);
    }
    let divisor = if arguments.iter().any(|argument| argument == "--tiny") { 100 } else { 1 };
    if wants("decoding") {
        postgres_rows::against_decoding(folder, divisor, &mut table);
    }
    if wants("postgres-delete") {
        postgres_rows::huge_delete(folder, divisor, &mut table);
    }
    if wants("postgres-growth") {
        postgres_rows::growing_wal(folder, divisor, &mut table);
    }
    if wants("rescue") {
        rescue::measure(folder, divisor, &mut table);
    }
    if wants("commits") {
        let (store, bare) = commits::commit_rates(folder);
        let [ours, theirs] = [store, bare].map(|rate| format!("{rate:.0}/s"));
        let theirs = format!("append and fdatasync {theirs}");
        table.ratio("commits under redo", ours, theirs, store / bare);
    }
    print!("{table}");
}
