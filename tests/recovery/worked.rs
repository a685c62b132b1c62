//! The worked examples of `testdata/worked.json`.

use std::collections::BTreeMap;

use serde_json::Value;

use crate::pair::values;
use crate::support::{Folder, assert_fits_schema, testdata};

fn cases() -> Vec<Value> {
    let cases: Vec<Value> =
        serde_json::from_slice(&std::fs::read(testdata("worked.json")).unwrap()).unwrap();
    assert_eq!(cases.len(), 24);
    cases
}

fn strings(list: &Value) -> Vec<&str> {
    list.as_array().unwrap().iter().map(|item| item.as_str().unwrap()).collect()
}

/// A folder with the case as `a.txt`.
fn typed(case: &Value) -> Folder {
    let folder = Folder::new();
    let method = case["method"].as_str().unwrap();
    folder.write("a.txt", format!("# method: {method}\n{}", strings(&case["log"]).join("\n")));
    folder
}

fn assert_plans_as_worked(folder: &Folder, log: &str, case: &Value) {
    let name = format!("{} as {log}", case["name"]);
    let ran = folder.run(&format!("recover --dry-run {log} --format json")).exits(0);
    assert_fits_schema("recover", &ran);
    let plan = ran.json();
    for field in ["method", "undo", "redo", "aborts", "scan_from", "keep_from"] {
        assert_eq!(plan[field], case[field], "{field} of {name}");
    }
    let describe = |step: &Value| {
        let [op, element, value] =
            ["op", "element", "value"].map(|key| step[key].as_str().unwrap());
        format!("{op} {} {element}={value}", step["lsn"])
    };
    let steps: Vec<_> = plan["steps"].as_array().unwrap().iter().map(describe).collect();
    assert_eq!(steps, strings(&case["steps"]), "{name}");
    let truncation = folder.run(&format!("truncate --dry-run {log} --format json")).exits(0).json();
    assert_eq!(truncation["keep_from"], case["keep_from"], "{name}");
}

#[test]
fn every_case_gives_its_plan_as_text_and_as_a_native_log() {
    for case in cases() {
        let folder = typed(&case);
        folder.run("import a.txt --log a.wlog --data a.dat").exits(0);
        let before = folder.snapshot();
        assert_plans_as_worked(&folder, "a.txt", &case);
        assert_plans_as_worked(&folder, "a.wlog", &case);
        assert!(folder.snapshot() == before, "a dry run wrote");
    }
}

#[test]
fn the_real_run_leaves_the_planned_values_and_no_others() {
    let parse = |values: &str| -> BTreeMap<String, String> {
        let pairs = values.split(' ').filter_map(|pair| pair.split_once('='));
        pairs.map(|(element, value)| (element.to_owned(), value.to_owned())).collect()
    };
    for case in cases() {
        let folder = typed(&case);
        let planned = parse(&strings(&case["steps"]).join(" "));
        // A value that no step writes, so that a missed write shows.
        let disk: Vec<_> = planned.keys().map(|element| format!("{element}=7777")).collect();
        let flag =
            if disk.is_empty() { String::new() } else { format!("--disk {}", disk.join(",")) };
        folder.run(&format!("import a.txt --log a.wlog --data a.dat {flag}")).exits(0);
        let mut expected = parse(&values(&folder));
        expected.extend(planned);

        let ran = folder.run("recover a.wlog --force --format json").exits(0);
        assert_fits_schema("recover", &ran);
        assert_eq!(parse(&values(&folder)), expected, "{}", case["name"]);
        folder.run("verify a.wlog").exits(0);

        let from = case["log"].as_array().unwrap().len() + 1;
        let appended = folder.run(&format!("dump a.wlog --from {from} --format json")).json_lines();
        let aborts = appended.iter().filter(|record| record["type"] == "abort");
        let aborted: Vec<_> = aborts.map(|record| record["txn"].as_str().unwrap()).collect();
        assert_eq!(aborted, strings(&case["aborts"]), "{}", case["name"]);
    }
}
