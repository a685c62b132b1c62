//! `dump`, `info` and `import` on SQLite's logs.

use serde_json::json;

use crate::logs::lsns;
use crate::support::{Folder, assert_fits_schema};

fn samples() -> Folder {
    Folder::with(&[
        "sqlite/shop.db",
        "sqlite/shop.db-wal",
        "sqlite/till.db",
        "sqlite/till.db-journal",
        "sqlite/flipped.db",
        "sqlite/flipped.db-wal",
    ])
}

#[test]
fn every_report_fits_its_schema_and_changes_nothing() {
    let folder = samples();
    let before = folder.snapshot();
    for (database, code) in [("shop.db", 0), ("till.db", 0), ("flipped.db", 4)] {
        for (schema, command) in
            [("dump", "dump --offsets"), ("info", "info"), ("transactions", "info --transactions")]
        {
            let ran = folder.run(&format!("{command} {database} --format json")).exits(code);
            assert_fits_schema(schema, &ran);
        }
    }
    assert_eq!(folder.snapshot(), before);
}

#[test]
fn pages_are_shown_and_chosen_by_table() {
    let folder = samples();
    folder.run("dump shop.db").says("7     <T2, @1024, …>  # page 2 (customers)\n");
    assert_eq!(lsns(&folder.run("dump shop.db --element CUSTOMERS --format json")), [7]);
    let owners = folder.run("info shop.db --format json").json()["owners"].take();
    assert_eq!(owners[0], json!({"owner": "orders", "pages": 11, "images": 17}));
}

#[test]
fn a_flipped_bit_is_shown_with_the_commits_behind_it() {
    let ran = samples().run("dump flipped.db --type damage --format json").exits(4);
    assert_eq!((&ran.json()["lsn"], &ran.json()["transactions"]), (&json!(18), &json!(["T5"])));
    ran.says("discard 16 commits");
}

#[test]
fn a_dump_is_imported_only_with_its_pages() {
    let folder = samples();
    let text = folder.run("dump till.db").stdout;
    folder.pipe(text, "import - --log a.wlog").exits(1).says("leaves out the bytes of pages");
    let dump = folder.run("dump till.db --format json");
    folder.pipe(&dump.stdout, "import - --log a.wlog").exits(0);
    let images = |lines: Vec<serde_json::Value>| -> Vec<_> {
        lines.into_iter().map(|mut line| (line["element"].take(), line["before"].take())).collect()
    };
    let imported = folder.run("dump a.wlog --format json").json_lines();
    assert_eq!(images(imported), images(dump.json_lines()));
}
