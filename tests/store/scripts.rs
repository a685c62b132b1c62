//! `simulate` on scripts: the steps, the rules, and scenarios as people write them.

use serde_json::{Value, json};

use crate::support::{Folder, Ran};

/// A scenario over A=1 and B=2, whose steps are separated by `;`.
fn scenario(method: &str, steps: &str) -> String {
    let steps: String = steps.split(';').map(|step| format!("  - {}\n", step.trim())).collect();
    format!("method: {method}\nelements: {{A: 1, B: 2}}\nsteps:\n{steps}")
}

fn simulate(text: impl AsRef<[u8]>, flags: &str) -> Ran {
    let folder = Folder::new();
    folder.write("s.yaml", text);
    folder.run(&format!("simulate s.yaml {flags}"))
}

fn run(method: &str, steps: &str) -> Value {
    simulate(scenario(method, steps), "--format json").exits(0).json()
}

fn records(run: &Value) -> String {
    let steps = run["steps"].as_array().unwrap().iter();
    let records = steps.flat_map(|step| step["records"].as_array().unwrap());
    records.map(|record| record["text"].as_str().unwrap()).collect::<Vec<_>>().join(" ")
}

/// Asserts that the last of `steps` is refused in these words.
#[track_caller]
fn assert_refused(method: &str, steps: &str, words: &str) {
    let number = steps.split(';').count();
    simulate(scenario(method, steps), "").exits(1).says(&format!("step {number},")).says(words);
}

#[test]
fn each_row_shows_variables_memory_disk_and_records() {
    let run = run("undo", "START; INPUT(B); READ(A, t); t := t + 4; WRITE(A, t); FLUSH; OUTPUT(A)");
    let write = json!({
        "step": 5, "action": "WRITE(A, t)", "variables": {"t": "5"},
        "memory": {"A": "5", "B": "2"}, "disk": {"A": "1", "B": "2"},
        "records": [{"lsn": 2, "text": "<T, A, 1>", "on_disk_at": 6}], "synced_lsn": 0,
    });
    assert_eq!(run["steps"][4], write);
    assert_eq!(run["steps"][1]["memory"], json!({"B": "2"}));
    assert_eq!(run["steps"][6]["disk"], json!({"A": "5", "B": "2"}));
    assert_eq!(run["recovery"]["undo"], json!(["T"]));
}

#[test]
fn a_step_that_breaks_the_rule_is_refused_with_the_rule() {
    let record_first = "an update record must be on disk before the data it covers";
    let commit_first = "its COMMIT must be on disk before any of its data";
    let cases = [
        ("undo", "OUTPUT(A)", record_first),
        ("undo-redo", "OUTPUT(A)", record_first),
        ("undo", "FLUSH; COMMIT", "all of a transaction's data must be on disk before its COMMIT"),
        ("redo", "FLUSH; OUTPUT(A)", commit_first),
        ("redo", "COMMIT; OUTPUT(A)", commit_first),
        ("redo", "COMMIT; FLUSH; END", "END says that all of a committed transaction's data"),
        ("redo", "CKPT", "A quiescent checkpoint waits until every transaction"),
        ("undo", "START CKPT; END CKPT", "every listed transaction has finished"),
        ("redo", "START CKPT(U)", "the active transactions are (T)"),
        ("redo", "START CKPT; START CKPT", "has not ended"),
        ("redo", "END CKPT", "no checkpoint has started"),
        ("redo", "START U; U: WRITE(A, 3)", "T has written A and is still active"),
        ("undo", "START U; U: READ(A, u)", "T has written A and is still active"),
    ];
    for (method, steps, rule) in cases {
        assert_refused(method, &format!("START; WRITE(A, 5); {steps}"), rule);
    }
}

#[test]
fn a_step_that_makes_no_sense_is_refused_with_the_reason() {
    let cases = [
        ("WRITE(A, 1)", "no transaction is active"),
        ("OUTPUT(A)", "A is not in memory"),
        ("START; READ(C, t)", "there is no element C"),
        ("START; WRITE(A, t)", "the variable t has no value yet"),
        ("START; t := 1 / 0", "divides by zero"),
        ("START; t := 9223372036854775807 + 1", "does not fit in 64 bits"),
        ("START T; ABORT T; START T", "T has started before"),
        ("START T; START U; COMMIT", "could belong to any of T, U"),
        ("START T; END T", "T is not committed"),
        ("CLOSE; START", "the store is closed"),
    ];
    for (steps, reason) in cases {
        assert_refused("redo", steps, reason);
    }
    simulate(scenario("re_do", "START"), "").exits(1).says("undo, redo or undo-redo");
}

#[test]
fn arithmetic_has_the_usual_precedence() {
    let cases = [("2 + 3 * 4", "14"), ("(2 + 3) × 4", "20"), ("9 - 3 - 2", "4"), ("-7 / 2", "-3")];
    for (expression, value) in cases.into_iter().chain([("7 % 4 * -A", "-3")]) {
        let run = run("redo", &format!("START; READ A; t := {expression}"));
        assert_eq!(run["steps"][2]["variables"]["t"], value, "{expression}");
    }
}

#[test]
fn steps_may_be_spelled_as_textbooks_spell_them() {
    let spellings = [
        "START T1; READ(A, t); t := t + 1; WRITE(A, t); COMMIT T1; FLUSH LOG; CKPT",
        "<begin T1>; read A; A = A + 1; write A; <commit>; flush; checkpoint",
        "T1: Start; Read(T1, A, x); x <- x + 1; Write(T1, A, x); Commit(T1); Flush Log; <CKPT>",
    ];
    for steps in spellings {
        assert_eq!(records(&run("redo", steps)), "<START T1> <T1, A, 2> <COMMIT T1> <CKPT>");
    }
}

#[test]
fn transactions_that_run_together_keep_their_own_variables() {
    let run = run("redo", "START T; START U; T: READ(A, t); U: READ(B, t); T: WRITE(B, t)");
    assert_eq!(run["steps"][4]["variables"], json!({"T.t": "1", "U.t": "2"}));
    assert_eq!(run["steps"][4]["memory"]["B"], "1");
}

#[test]
fn an_abort_takes_back_what_was_output() {
    let run = run("undo", "START; WRITE(A, 5); FLUSH; OUTPUT(A); ABORT");
    assert_eq!([&run["steps"][3]["disk"]["A"], &run["steps"][4]["disk"]["A"]], ["5", "1"]);
    assert_eq!(records(&run), "<START T> <T, A, 1> <ABORT T>");
}

#[test]
fn close_leaves_files_that_need_no_recovery() {
    let folder = Folder::new();
    let text = scenario("redo", "START T; WRITE(A, 5); COMMIT; START U; WRITE(B, 6); CLOSE");
    folder.pipe(text, "simulate - --out .").exits(0).says("needs no recovery: A=5, B=2");
    folder.run("verify --deep scenario.wlog").exits(0);
}

#[test]
fn crash_after_overrides_the_crash_step() {
    let text = scenario("redo", "START; WRITE(A, 5); COMMIT; CRASH; FLUSH LOG");
    simulate(&text, "").exits(0).says("after step 3, recovery has nothing to do: A=1");
    simulate(&text, "--crash-after 4").exits(0).says("after step 4, recovery redoes T: A=5");
    simulate(&text, "--crash-after 0").exits(0).says("before the first step");
    simulate(&text, "--crash-after 5").exits(2).says("a number from 0 to 4");
}

#[test]
fn files_are_written_only_with_out_and_never_over_another() {
    let folder = Folder::new();
    folder.write("s.yaml", scenario("undo", "START"));
    folder.write("bad.yaml", scenario("undo", "COMMIT"));
    folder.write("s.dat", "mine");
    let before = folder.snapshot();
    folder.run("simulate s.yaml").exits(0);
    folder.run("simulate s.yaml --out .").exits(1).says("never overwrites");
    folder.run("simulate bad.yaml --out .").exits(1);
    assert_eq!(folder.snapshot(), before);
}

#[test]
fn a_scenario_may_be_saved_or_pasted_in_any_common_way() {
    let plain = scenario("undo", "START; WRITE(A, 5); FLUSH LOG");
    let utf16 = format!("\u{feff}{plain}").encode_utf16().flat_map(u16::to_le_bytes).collect();
    let texts = [
        format!("\u{feff}{}", plain.replace('\n', "\r\n")),
        format!("```yaml\n{plain}```\n"),
        plain.replace(' ', "\u{a0}"),
        plain.replace("  -", "\t-"),
        plain.replacen("  -", "\t-", 1),
        plain.replace("A: 1", "A: '1'").replace("undo", "Undo"),
    ];
    let expected = simulate(&plain, "").exits(0).stdout;
    for text in texts.map(String::into_bytes).into_iter().chain([utf16]) {
        assert_eq!(simulate(text, "").exits(0).stdout, expected);
    }
}

#[test]
fn a_faulty_scenario_is_refused_with_its_place() {
    let cases = [
        ("# nothing yet\n".to_owned(), "the scenario is empty"),
        (scenario("both", "START"), "line 1, column 9"),
        (scenario("undo", "START; JUMP"), "line 5"),
        (format!("```\n{}```", scenario("undo", "START; JUMP")), "line 6"),
        (scenario("undo", "CRASH; CRASH"), "more than one CRASH"),
        (scenario("undo", &["FLUSH"; 2001].join(";")), "limit of 2000 steps"),
        (scenario("undo", &format!("t := {}", "(".repeat(9000))), "limit of 200 bytes"),
        (scenario("undo", "START").replace("B: 2", "A: 2"), "A is given twice"),
        (scenario("undo", "START").replace("B: 2", "B: 2.5"), "a whole number"),
        (scenario("undo", "START").replace("steps", "stps"), "unknown field `stps`"),
        (scenario("undo", "START") + "workload: {}", "or else only `workload`"),
        ("{method: undo, elements: {A: 1}, steps: [READ(A, t)]}".to_owned(), "quote a step"),
    ];
    for (text, words) in cases {
        simulate(text, "").exits(1).says("s.yaml").says(words);
    }
}

#[test]
fn control_characters_in_a_step_never_reach_the_terminal() {
    for step in [r#""START \e[2J""#, r#""START\u0085\rT""#] {
        let ran = simulate(scenario("undo", step), "");
        let shown = ran.stdout + &ran.stderr;
        assert!(shown.contains("START"), "{shown}");
        assert!(!shown.contains(|c: char| c.is_control() && c != '\n'), "{shown:?}");
    }
}
