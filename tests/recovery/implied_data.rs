//! The data file that `import` makes up where it is given no values.

use std::collections::BTreeMap;

use serde_json::Value;
use walmend::record::Method;

use crate::history::History;
use crate::pair::values;
use crate::support::{Folder, testdata};

/// Each element's committed value, by a plain reading of `records`; `None` if they do not give it.
fn committed_values(method: Method, records: &[String]) -> BTreeMap<String, Option<String>> {
    let mut values = BTreeMap::new();
    for record in records.iter().filter(|record| !record.contains("CKPT")) {
        let fields: Vec<&str> = record.trim_matches(['<', '>']).split(", ").collect();
        let [txn, element, given @ ..] = &fields[..] else { continue };
        let value: &mut Option<String> = values.entry(element.to_string()).or_default();
        if records.contains(&format!("<COMMIT {txn}>")) {
            *value = method.redoes().then(|| given[given.len() - 1].to_owned());
        } else if method.undoes() && value.is_none() {
            *value = Some(given[0].to_owned());
        }
    }
    values
}

/// Returns how many values it has compared.
fn assert_recovers_to_committed(method: Method, records: &[String]) -> usize {
    let (folder, text) = (Folder::new(), format!("# method: {method}\n{}", records.join("\n")));
    let report = folder.pipe(&text, "import - --log a.wlog --format json").exits(0).json();
    let findings = report["findings"].as_array().unwrap();
    let warning = findings.iter().find(|finding| finding["code"] == "values-unknown");
    let warned: Vec<_> =
        warning.map_or("", |it| it["message"].as_str().unwrap()).split([' ', ',']).collect();
    folder.run("recover a.wlog").exits(0);
    let (found, expected) = (values(&folder), committed_values(method, records));
    for (element, value) in &expected {
        assert_eq!(warned.contains(&&**element), value.is_none(), "{element}: {warned:?}\n{text}");
        if let Some(value) = value {
            let pair = format!("{element}={value}");
            assert!(found.split(' ').any(|it| it == pair), "no {pair} in {found}\n{text}");
        }
    }
    expected.values().flatten().count()
}

#[test]
fn every_worked_example_recovers_to_its_committed_values() {
    let cases: Vec<Value> =
        serde_json::from_slice(&std::fs::read(testdata("worked.json")).unwrap()).unwrap();
    let compared = cases.iter().map(|case| {
        let records: Vec<String> = serde_json::from_value(case["log"].clone()).unwrap();
        assert_recovers_to_committed(case["method"].as_str().unwrap().parse().unwrap(), &records)
    });
    assert!(compared.sum::<usize>() > 40);
}

#[test]
fn seeded_histories_recover_to_their_committed_values() {
    let compared = History::each(25).map(|history| {
        let named: Vec<_> = history.records.iter().map(|record| record.replace('@', "e")).collect();
        assert_recovers_to_committed(history.method, &named)
    });
    assert!(compared.sum::<usize>() > 150);
}

#[test]
fn it_holds_what_a_checkpoint_flushed_and_nothing_later() {
    let text =
        "<START T1> <T1, A, 1, 2> <COMMIT T1> <START T2> <T2, B, 3, 4> <START T3> <T3, C, 5, 6>
        <CKPT(T2, T3)> <T2, D, 7, 8> <T3, C, 5> <ABORT T3>";
    let folder = Folder::new();
    folder.pipe(text, "import - --log a.wlog").exits(0);
    assert_eq!(values(&folder), "A=2 B=4 C=6 D=7");
    assert_eq!(folder.pipe(text, "values - --disk D=8").stdout, "A = 2\nB = 4\nC = 6\nD = 8\n");
    folder.run("recover a.wlog").exits(0);
    assert_eq!(values(&folder), "A=2 B=3 C=5 D=7");
}

#[test]
fn it_has_the_length_that_a_flushed_resize_gave_it() {
    for (method, update) in [("undo", "0x00"), ("redo", "0x07"), ("undo-redo", "0x00, 0x07")] {
        let text = format!("<START T1> <RESIZE T1, 2, 6> <T1, @3, {update}> <COMMIT T1> <CKPT>");
        let folder = Folder::new();
        folder.pipe(text, &format!("import - --log a.wlog --method {method}")).exits(0);
        assert_eq!(folder.read("a.dat"), [0, 0, 0, if method == "undo" { 0 } else { 7 }, 0, 0]);
    }
}
