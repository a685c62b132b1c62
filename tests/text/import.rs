//! `walmend import`, and repair by hand.

use serde_json::json;

use crate::logs::{canonical, imported, lsns};
use crate::support::{Folder, assert_fits_schema};

fn yaml(folder: &Folder, log: &str) -> String {
    folder.run(&format!("dump {log} --all --format yaml")).exits(0).stdout
}

#[test]
fn an_element_holds_its_disk_value_else_its_earliest_old_value_else_zero() {
    let folder = Folder::new();
    folder.write("a.txt", "# method: undo\n# disk: A=1\n<T, A, 7> <T, B, 8> <T, B, 9> <READ T, C>");
    let ran = folder.run("import a.txt --log a.wlog --format json").exits(0);
    assert_fits_schema("import", &ran);
    assert_eq!(folder.read("a.dat"), [1i64, 8, 0].map(i64::to_le_bytes).concat());

    folder.run("import a.txt --log b.wlog --data b.bin --disk B=-2,city=Noida").exits(0);
    assert_eq!(folder.run("values b.wlog").stdout, "A = 7\nB = -2\nC = 0\ncity = Noida\n");
    folder.run("import a.txt --log c.wlog --method redo --disk A=3").exits(0);
    assert_eq!(folder.run("values c.wlog").stdout, "A = 3\nB = 0\nC = 0\n");
}

#[test]
fn overlapping_ranges_keep_each_bytes_earliest_value() {
    let folder = imported("# method: undo\n<T, @4095, 0x0102> <T, @4094, 0x03040506>");
    assert_eq!(folder.read("a.dat"), [&[0; 4094][..], &[3, 1, 2, 6]].concat());
    let grown = imported("<T, @0, 0x01, 0x02> <RESIZE T, 4, 16> <T, @8, 0x00, 0x03>");
    assert_eq!(grown.read("a.dat"), [1, 0, 0, 0]);
}

#[test]
fn it_never_overwrites_and_a_failure_leaves_no_file() {
    let folder = imported(&canonical());
    folder.write("a.txt", canonical());
    folder.write("bad.txt", canonical() + "<oops");
    folder.write("one.txt", "<T1, A, 4>");
    let before = folder.snapshot();
    for (line, code, message) in [
        ("a.txt --log a.wlog --data b.dat", 1, "never overwrites"),
        ("a.txt --log b.wlog --data a.dat", 1, "never overwrites"),
        ("a.txt --log b.wlog --data ./b.wlog", 2, "would both be"),
        ("a.txt --log b.wlog --data nowhere/b.dat", 1, "nowhere"),
        ("a.txt --log b.wlog --disk stock", 2, "--disk"),
        ("a.txt --log b.wlog --data a.dat --keep-data", 1, "where in the data file `stock` lies"),
        ("a.txt --log b.wlog --data b.dat --keep-data", 1, "b.dat"),
        ("a.txt --log -", 2, "standard output"),
        ("a.txt --log b.wlog --data -", 2, "standard output"),
        ("bad.txt --log b.wlog", 1, "bad.txt: line 11, column 6"),
        ("one.txt --log b.wlog", 2, "--method"),
        ("a.wlog --log b.wlog", 1, "native log"),
    ] {
        folder.run(&format!("import {line}")).exits(code).says(message);
        assert_eq!(folder.snapshot(), before, "{line}");
    }
}

#[test]
fn it_keeps_broken_rules_and_invents_no_times() {
    let text = "<COMMIT T1> <T1, A, 1, 2> <END CKPT> <START T2> <CKPT> <START T2> <START CKPT(T9)>";
    let folder = imported(text);
    assert_eq!(folder.run("dump a.wlog").stdout, folder.pipe(text, "dump -").stdout);
    assert_eq!(folder.run("info a.wlog --format json").json()["header"]["closed"], true);
}

#[test]
fn a_repair_by_hand_keeps_the_real_data_file() {
    let folder = imported(&canonical());
    let data = folder.read("a.dat");
    let edited = yaml(&folder, "a.wlog").replace("after: \"-3\"", "after: 3");
    let edited = edited.replace("---\nlsn: 10\ntype: commit\ntxn: T2\n", "");
    folder.write("a.yaml", edited + "---\ntype: abort\ntxn: T3\n");
    folder.run("import a.yaml --log b.wlog --data a.dat --keep-data").exits(0);
    assert_eq!(folder.read("a.dat"), data);
    folder
        .run("dump b.wlog")
        .says("8     <T3, stock, 64, 3>\n9     <END CKPT>\n10    <ABORT T3>\n");
    assert_eq!(folder.run("info b.wlog --format json").json()["data"], "a.dat");
    assert_eq!(folder.run("import a.yaml --log c.wlog --format json").codes(), ["data-made-up"]);
}

#[test]
fn the_mark_is_kept_unless_an_edit_makes_recovery_need_what_it_hides() {
    let folder = imported("41 <START T1>\n<T1, A, 1, 2>\n<COMMIT T1>\n<CKPT>\n<START T2>");
    let marked = yaml(&folder, "a.wlog").replace("mark: 41", "mark: 44");
    folder.pipe(&marked, "import - --log b.wlog").exits(0);
    assert_eq!(yaml(&folder, "b.wlog"), marked);
    let ran = folder.run("dump b.wlog --format json").says("Truncation hides 3 records");
    assert_eq!(lsns(&ran), [44, 45]);
    assert_eq!(lsns(&folder.run("dump b.wlog --format json --all --to 42")), [41, 42]);

    let edited = marked.replace("---\nlsn: 43\ntype: commit\ntxn: T1\n", "");
    let ran = folder.pipe(edited, "import - --log c.wlog --format json").exits(0);
    assert_eq!(ran.codes(), ["renumbered", "data-made-up", "mark-moved"]);
    assert_eq!(lsns(&folder.run("dump c.wlog --format json")), [41, 42, 43, 44]);
}

#[test]
fn a_header_gives_the_role_and_the_catalog() {
    let header = "---\ntype: header\nmethod: redo\nrole: archive\nfirst_lsn: 7\nmark: 7\nelements:\n\
        - {name: \"code\", offset: 100, length: 3, type: text}\ntransactions:\n- {name: \"T1\", number: 5}\n";
    let text = format!(
        "{header}---\nlsn: 7\ntype: update\ntxn: \"T1\"\nelement: \"code\"\nafter: \"12\"\n"
    );
    for text in [header, &text, &text.replace("\"12\"", "\"0xff0001\"")] {
        assert_eq!(yaml(&imported(text), "a.wlog"), text);
    }
    let long = text.replace("\"12\"", "1234");
    Folder::new()
        .pipe(long, "import - --log a.wlog")
        .exits(1)
        .says("line 12, column 1: `1234` does not fit");
}

#[test]
fn json_may_be_laid_out_in_any_way() {
    let folder = imported(&canonical());
    let ran = folder.run("dump a.wlog --format json --offsets");
    let array = serde_json::to_string_pretty(&ran.json_lines()).unwrap();
    let pasted = format!("```json\n// saved\n{}```\n", ran.stdout);
    for text in
        [array, pasted, json!(ran.json_lines()).to_string(), ran.stdout.replace('\n', "\r\n\r\n")]
    {
        assert_eq!(yaml(&imported(&text), "a.wlog"), yaml(&folder, "a.wlog"));
    }
}

#[test]
fn a_wrong_entry_is_refused_with_its_place() {
    let start = "{\"lsn\":1,\"type\":\"start\",\"txn\":\"T1\"}\n";
    let document = "---\nlsn: 1\ntype: start\ntxn: T1\n---\n";
    for (text, message) in [
        (
            format!("{start}{{\"type\":\"commit\"}}"),
            "line 2, column 1: a record of type commit needs `txn`",
        ),
        (format!("{start}{{\"type\":\"comit\"}}"), "`comit` is not a type of record"),
        (format!("{start}{{\"type\":\"commit\",\"tx"), "line 2, column 20"),
        (format!("{start}oops"), "line 2, column 1: expected `{`"),
        (
            format!("{document}type: update\ntxn: T1\nafer: 5"),
            "line 8, column 1: unknown field `afer`",
        ),
        (format!("{document}type: commit\ntxn: T1\nafter: 5"), "type commit has no `after`"),
        (format!("{document}type: commit\ntxn: T1\ntxn: T2"), "duplicate field `txn`"),
        (format!("{document}type: commit\ntxn: T1\ntime: noon"), "`noon` is not a time"),
        (format!("{document}type: header"), "a header stands after other entries"),
    ] {
        Folder::new().pipe(text, "import - --log a.wlog").exits(1).says(message);
    }
}
