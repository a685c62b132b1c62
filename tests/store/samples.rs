//! The scenarios in `testdata/`, and the binary samples that were made from them.

use std::path::PathBuf;

use serde_json::{Value, json};

use crate::support::{Folder, Ran, assert_fits_schema, project, testdata};

fn scenarios() -> Vec<PathBuf> {
    let entries = std::fs::read_dir(testdata("scenarios")).unwrap();
    entries.map(|entry| entry.unwrap().path()).collect()
}

fn simulate(folder: &Folder, name: &str, flags: &str) -> Ran {
    let scenario = std::fs::read(testdata(&format!("scenarios/{name}.yaml"))).unwrap();
    folder.write(&format!("{name}.yaml"), scenario);
    folder.run(&format!("simulate {name}.yaml {flags}")).exits(0)
}

/// Each record with its place. A log's identity and times differ from run to run.
pub fn records(folder: &Folder, log: &str) -> Vec<Value> {
    let mut lines = folder.run(&format!("dump {log} --all --offsets --format json")).json_lines();
    lines.iter_mut().for_each(|line| drop(line.as_object_mut().unwrap().remove("time")));
    assert!(!lines.is_empty());
    lines
}

#[test]
fn the_binary_samples_are_what_their_scenarios_leave() {
    for name in ["crashed", "checkpoint-undo", "checkpoint-redo", "checkpoint-undo-redo"] {
        let (log, data) = (format!("{name}.wlog"), format!("{name}.dat"));
        let (shipped, rebuilt) = (Folder::with(&[&log, &data]), Folder::new());
        simulate(&rebuilt, name, "--out .");
        assert_eq!(records(&rebuilt, &log), records(&shipped, &log), "{name}");
        assert_eq!(rebuilt.read(&data), shipped.read(&data), "{name}");
    }
}

#[test]
fn recovering_the_files_gives_what_the_scenario_says() {
    let values = |a, b, c, d| json!({"A": a, "B": b, "C": c, "D": d});
    let cases = [
        ("double-undo", json!({"A": "8", "B": "8"})),
        ("double-redo", json!({"A": "16", "B": "16"})),
        ("double-undo-redo", json!({"A": "16", "B": "16"})),
        ("transfer-undo", json!({"A": "1000", "B": "500"})),
        ("transfer-redo", json!({"A": "900", "B": "600"})),
        ("transfer-undo-redo", json!({"A": "900", "B": "600"})),
        ("checkpoint-undo", values("11", "21", "30", "40")),
        ("checkpoint-redo", values("11", "21", "31", "40")),
        ("checkpoint-undo-redo", values("11", "21", "31", "40")),
    ];
    for (name, expected) in cases {
        let folder = Folder::new();
        let in_file = || -> Value {
            let lines = folder.run(&format!("values {name}.wlog --format json")).json_lines();
            let pair = |line: &Value| {
                (line["element"].as_str().unwrap().to_owned(), line["value"].clone())
            };
            lines.iter().map(pair).collect()
        };
        let run = simulate(&folder, name, "--out . --format json").json();
        assert_eq!(run["recovery"]["values"], expected, "{name}");
        assert_eq!(in_file(), run["steps"].as_array().unwrap().last().unwrap()["disk"], "{name}");
        folder.run(&format!("verify --deep {name}.wlog")).exits(3);
        folder.run(&format!("recover {name}.wlog")).exits(0);
        assert_eq!(in_file(), expected, "{name}");
    }
}

#[test]
fn every_crash_point_gives_all_or_nothing_and_turns_when_the_commit_is_on_disk() {
    for (method, turn) in [("undo", 12), ("redo", 9), ("undo-redo", 10)] {
        let ran =
            simulate(&Folder::new(), &format!("double-{method}"), "--all-crashes --format json");
        assert_fits_schema("simulate", &ran);
        let run = ran.json();
        let crashes = run["all_crashes"].as_array().unwrap();
        assert_eq!(crashes.len(), run["steps"].as_array().unwrap().len() + 1);
        for (step, crash) in crashes.iter().enumerate() {
            let value = if step < turn { "8" } else { "16" };
            assert_eq!(crash["values"], json!({"A": value, "B": value}), "{method}, {step}");
        }
    }
}

#[test]
fn every_scenario_and_its_output_fit_their_schemas() {
    let schema = std::fs::read(project("formats/scenario.schema.json")).unwrap();
    let schema = jsonschema::validator_for(&serde_json::from_slice(&schema).unwrap()).unwrap();
    assert!(!schema.is_valid(&json!({"method": "undo", "steps": []})));
    for path in scenarios() {
        let scenario: Value = serde_yaml::from_slice(&std::fs::read(&path).unwrap()).unwrap();
        schema.validate(&scenario).unwrap();
        let name = path.file_stem().unwrap().to_str().unwrap();
        let output = if scenario["workload"].is_null() { "simulate" } else { "simulate-workload" };
        for flags in ["--format json", "--format json --out lab"] {
            assert_fits_schema(output, &simulate(&Folder::new(), name, flags));
        }
    }
}

/// Runs each `$ walmend` line of the page's console blocks, in one folder.
#[test]
fn the_manual_shows_real_output() {
    let folder = Folder::new();
    std::os::unix::fs::symlink(testdata(""), folder.path("testdata")).unwrap();
    let page = std::fs::read_to_string(project("docs/simulate.md")).unwrap();
    let blocks = page.split("```console\n").skip(1).map(|rest| rest.split("```").next().unwrap());
    let examples: Vec<_> = blocks.flat_map(|block| block.split("$ walmend ").skip(1)).collect();
    assert!(examples.len() >= 3);
    for (line, shown) in examples.iter().map(|example| example.split_once('\n').unwrap()) {
        let ran = folder.run(line).exits(0);
        shown.split("...\n").fold(ran, Ran::says);
    }
}
