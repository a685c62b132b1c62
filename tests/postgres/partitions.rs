//! What `--table` chooses by a parent's name. It follows from `testdata/postgres/partitions.sql`.

use std::collections::BTreeSet;
use std::fs;

use crate::changes::brief;
use crate::sample::{entries, unpacked_as_it_is};
use crate::support::Folder;

const DOUBT: &str = "unknown-partitions";

/// The lines with rows that a DELETE deleted, of a listing that has no doubt about partitions.
fn deletes(folder: &Folder, arguments: &str) -> Vec<String> {
    let ran = folder.run(&format!("changes {arguments} --format json")).exits(0);
    assert!(!ran.stderr.contains(DOUBT), "{arguments}: {}", ran.stderr);
    ran.json_lines()
        .iter()
        .filter(|line| line["deleted"] != 0 && line["ddl"].is_null())
        .map(brief)
        .collect()
}

fn tables(folder: &Folder, arguments: &str) -> Vec<String> {
    let lines = folder.run(&format!("changes {arguments} --format json")).exits(0).json_lines();
    let names =
        lines.iter().filter_map(|line| Some(line["table"].as_str()?.replace("public.", "")));
    BTreeSet::from_iter(names).into_iter().collect()
}

/// Makes `name` an archive of the WAL's segments, of which the second has the deletes.
fn archive(folder: &Folder, name: &str, segments: std::ops::Range<usize>) {
    fs::create_dir(folder.path(name)).unwrap();
    for path in &entries(&folder.path("data/pg_wal"))[segments] {
        fs::copy(path, folder.path(name).join(path.file_name().unwrap())).unwrap();
    }
}

pub fn assert_parents_choose_their_children(folder: &Folder) {
    let events = [
        "committed public.events_detached - 0 0 20",
        "committed public.events_dropped - 0 0 10",
        "committed public.events_nested - 0 0 40",
    ];
    let animals = ["committed public.animals - 0 0 1", "committed public.cats - 0 0 2"];
    archive(folder, "whole", 0..3);
    archive(folder, "recent", 1..3);
    for log in ["data", "whole --data data", "recent --data data"] {
        assert_eq!(deletes(folder, &format!("{log} --table events")), events, "{log}");
        assert_eq!(deletes(folder, &format!("{log} --table public.EVENTS_NEW")), events[2..]);
        assert_eq!(deletes(folder, &format!("{log} --table events_nested")), events[2..]);
        assert_eq!(deletes(folder, &format!("{log} --table animals")), animals, "{log}");
        assert_eq!(deletes(folder, &format!("{log} --table cats")), animals[1..]);
    }
    assert_eq!(deletes(folder, "whole --table events"), events);
    // `events_late` is known only from the file that VACUUM FULL gave `pg_inherits`, and the ATTACH
    // of `stranger` was rolled back.
    assert_eq!(
        tables(folder, "data --table events").join(" "),
        "events events_detached events_dropped events_late events_nested events_new"
    );
}

pub fn assert_only_tables_have_lines(folder: &Folder) {
    let others = tables(folder, "data").into_iter().filter(|name| !name.starts_with("events"));
    assert_eq!(Vec::from_iter(others), ["animals", "cats", "other", "stranger"]);
    assert_eq!(deletes(folder, "data --table other"), ["committed public.other - 0 0 1"]);
}

pub fn assert_doubt_is_reported(folder: &Folder) {
    archive(folder, "middle", 1..2);
    // No catalog has the dropped partition any more, nor the link to the detached one.
    let ran = folder.run("changes middle --data data --table events").exits(0).says(DOUBT);
    assert!(ran.stdout.contains("events_nested") && !ran.stdout.contains("events_dropped"));
    folder.run("changes middle --table events").exits(0).says(DOUBT).says("--data");
    let file = tables(folder, "middle").remove(0);
    assert_eq!(deletes(folder, &format!("middle --table {file}")).len(), 1);
    // Without `pg_inherits` as it stands, any table may be an heir.
    archive(folder, "early", 0..2);
    folder.run("changes early --table animals").exits(0).says(DOUBT).says("public.cats");
}

#[test]
fn a_parent_chooses_its_partitions_and_heirs_even_once_they_are_gone() {
    assert_parents_choose_their_children(&unpacked_as_it_is("partitions"));
}

#[test]
fn toast_indexes_and_sequences_have_no_lines() {
    assert_only_tables_have_lines(&unpacked_as_it_is("partitions"));
}

#[test]
fn a_table_that_may_be_a_partition_is_not_left_out_in_silence() {
    assert_doubt_is_reported(&unpacked_as_it_is("partitions"));
}
