//! `simulate` on seeded workloads.

use serde_json::Value;

use crate::rig::METHODS;
use crate::samples::records;
use crate::support::{Folder, Ran};

const LOG: &str = "scenario.wlog";
const DATA: &str = "scenario.dat";

fn simulate(folder: &Folder, method: &str, settings: &str, flags: &str) -> Ran {
    let scenario = format!("{{method: {method}, workload: {{{settings}}}}}");
    folder.pipe(scenario, &format!("simulate - {flags}"))
}

/// The files of a workload, and its totals.
fn written(method: &str, settings: &str) -> (Folder, Value) {
    let folder = Folder::new();
    let report = simulate(&folder, method, settings, "--out . --format json").exits(0).json();
    (folder, report["workload"].clone())
}

/// What the committed transactions of a redo log write to `size` zeros, worked out from its dump.
fn committed_data(records: &[Value], size: usize) -> Vec<u8> {
    let mut data = vec![0; size];
    for commit in records.iter().filter(|record| record["type"] == "commit") {
        for update in records.iter().filter(|r| r["type"] == "update" && r["txn"] == commit["txn"])
        {
            let [element, after] =
                ["element", "after"].map(|field| update[field].as_str().unwrap());
            let (offset, hex): (usize, _) = (element[1..].parse().unwrap(), &after.as_bytes()[2..]);
            faster_hex::hex_decode(hex, &mut data[offset..offset + hex.len() / 2]).unwrap();
        }
    }
    data
}

#[test]
fn under_every_method_recovery_gives_just_the_committed_transactions() {
    let shapes = [
        "concurrency: 1",
        "concurrency: 5, checkpoint_every: 20, unfinished: 3",
        "concurrency: 5, checkpoint_every: 1, tail: 2, unfinished_updates: 300",
        "concurrency: 3, tail: 0, updates: 9",
        "concurrency: 4, checkpoint_every: 50, end: close",
    ];
    for (seed, shape) in shapes.iter().enumerate() {
        let settings = format!(
            "seed: {seed}, transactions: 200, slots: 50, image_size: 6, abort_rate: 0.2, {shape}"
        );
        let expected = committed_data(&records(&written("redo", &settings).0, LOG), 50 * 6);
        for method in METHODS {
            let (folder, _) = written(method.name(), &settings);
            let verdict = folder.run("verify --deep scenario.wlog --format json");
            let codes = verdict.exits(if shape.ends_with("close") { 0 } else { 3 }).codes();
            let is_ordinary = |code: &String| code == "unfinished" || code == "needs-redo";
            assert!(codes.iter().all(is_ordinary), "{method}, {shape}: {codes:?}");
            folder.run("recover scenario.wlog").exits(0);
            assert_eq!(folder.read(DATA), expected, "{method}, {shape}");
        }
    }
}

#[test]
fn the_totals_are_those_of_the_files_and_need_no_files() {
    let settings = "transactions: 300, abort_rate: 0.1, checkpoint_every: 100, tail: 30";
    let (folder, totals) = written("undo-redo", settings);
    let records = records(&folder, LOG);
    let count = |kind: &str, among: &[Value]| among.iter().filter(|r| r["type"] == kind).count();
    assert_eq!(totals["records"], records.len());
    assert_eq!(totals["committed"], count("commit", &records));
    assert_eq!(totals["aborted"], 300 - count("commit", &records));
    assert_eq!(totals["checkpoints"], count("checkpoint", &records));
    assert_eq!(totals["log_size"], folder.read(LOG).len());
    assert_eq!(totals["data_size"], folder.read(DATA).len());
    let tail = records.rsplit(|record| record["type"] == "checkpoint").next().unwrap();
    assert_eq!(count("commit", tail) + count("abort", tail), 30);

    let empty = Folder::new();
    assert_eq!(simulate(&empty, "undo-redo", settings, "--format json").json()["workload"], totals);
    assert!(empty.snapshot().is_empty());
}

#[test]
fn the_seed_decides_the_records_however_the_numbers_are_written() {
    let of = |settings| records(&written("redo", settings).0, LOG);
    let first = of("seed: 1000, transactions: 20, abort_rate: 0.5");
    assert_eq!(of("seed: 1_000, transactions: '20', abort_rate: '0.5', tail: null"), first);
    assert_ne!(of("seed: 1001, transactions: 20, abort_rate: 0.5"), first);
}

#[test]
fn impossible_settings_are_refused_by_name() {
    let cases = [
        "slots: 0",
        "image_size: 20000000",
        "concurrency: 9, slots: 8",
        "abort_rate: 1.5",
        "abort_rate: NaN",
        "checkpoint_every: 0",
        "tail: 5, transactions: 4",
        "unfinished: 1, end: close",
        "updates: 18446744073709551615",
        "seed: -1",
        "sloots: 3",
    ];
    let folder = Folder::new();
    for settings in cases {
        let name = settings.split(':').next().unwrap();
        simulate(&folder, "redo", settings, "--out .").exits(1).says(name);
    }
    simulate(&folder, "redo", "transactions: 18446744073709551615", "").exits(1).says("2^38");
    simulate(&folder, "redo", "", "--crash-after 1").exits(2).says("no steps");
    assert!(folder.snapshot().is_empty());
}
