//! A database that may not be the one that its log began with never costs a good row.

use crate::oracle::{Live, State, run_script};
use crate::support::{Folder, Ran, testdata};

const ITEMS: &str = "CREATE TABLE item (id INTEGER PRIMARY KEY, name TEXT);
    WITH RECURSIVE c(i) AS (SELECT 1 UNION ALL SELECT i + 1 FROM c WHERE i < 40)
    INSERT INTO item SELECT i, 'old ' || i FROM c;";
const GOOD_WORK: &str =
    "INSERT INTO item VALUES (41, 'good'); UPDATE item SET name = 'better' WHERE id = 30";
const DELETE: &str = "DELETE FROM item WHERE id <= 20";

/// A backup, then `between`, and then a new WAL whose only commit is the accident.
struct Incident {
    live: Live,
    backup: Vec<u8>,
    before: State,
}

impl Incident {
    fn new(setup: &str, between: &str, accident: &str) -> Self {
        let live = Live::in_wal_mode(setup);
        let backup = live.folder.read("db");
        live.run(&format!("{between}; PRAGMA wal_checkpoint(TRUNCATE)"));
        let before = live.state();
        live.run(accident);
        Self { live, backup, before }
    }

    /// The files after a checkpoint, with the backup under `name`.
    fn with_backup_as(&self, name: &str) -> Folder {
        self.live.run("PRAGMA wal_checkpoint(PASSIVE)");
        let folder = self.live.crash();
        folder.write(name, &self.backup);
        folder
    }

    #[track_caller]
    fn assert_undone_by(&self, script: &Ran) {
        let (state, error) = run_script(&self.live.crash(), &script.stdout);
        assert_eq!((state, error), (self.before.clone(), None));
    }
}

#[test]
fn an_older_backup_brings_deleted_rows_back_and_leaves_later_work_alone() {
    let incident = Incident::new(ITEMS, GOOD_WORK, DELETE);
    let named = incident.with_backup_as("backup");
    let without_shm = incident.with_backup_as("backup");
    std::fs::remove_file(without_shm.path("db-shm")).unwrap();
    let in_place = incident.with_backup_as("db");
    for (folder, input) in
        [(named, "db-wal --data backup"), (without_shm, "db --data backup"), (in_place, "db")]
    {
        let script = folder.run(&format!("changes {input} --sql undo")).exits(5);
        incident.assert_undone_by(&script.says("unproven-database"));
        let line = folder.run(&format!("changes {input} --format json")).exits(0).json();
        assert_eq!([&line["inserted"], &line["updated"], &line["deleted"]], [0, 0, 20]);
        assert_eq!(line["complete"], false);
    }
}

#[test]
fn the_right_backup_undoes_a_delete_or_a_drop_and_with_force_anything() {
    for (accident, needs_force) in [
        (DELETE, false),
        ("DROP TABLE item", false),
        ("UPDATE item SET name = NULL", true),
        ("ALTER TABLE item DROP COLUMN name", true),
    ] {
        let incident = Incident::new(ITEMS, "", accident);
        let folder = incident.with_backup_as("backup");
        let plain = folder.run("changes db --data backup --sql undo").says("--force");
        // Rows that came after a backup and went in the accident would be missing without a trace.
        assert_ne!(plain.code, 0, "{accident}");
        if !needs_force {
            incident.assert_undone_by(&plain.exits(5));
        }
        let forced = folder.run("changes db --data backup --sql undo --force").exits(0);
        incident.assert_undone_by(&forced.says("unproven-database"));
    }
}

#[test]
fn no_script_drops_what_was_created_after_the_backup() {
    for created in ["CREATE VIEW good AS SELECT 1", "ALTER TABLE item ADD COLUMN good"] {
        let setup = format!("{ITEMS} CREATE VIEW doomed AS SELECT 1");
        let incident = Incident::new(&setup, created, "DROP VIEW doomed");
        let mut backup = incident.backup.clone();
        // Page 1's counters would give this backup away, so they are set to the WAL's.
        let current = incident.live.folder.read("db");
        backup[24..100].copy_from_slice(&current[24..100]);
        let folder = incident.with_backup_as("backup");
        folder.write("backup", backup);
        let refused = folder.run("changes db --data backup --sql undo").exits(1).says("--force");
        assert_eq!(refused.stdout, "");
    }
}

#[test]
fn a_backup_in_place_is_given_away_by_an_index_with_or_without_the_shm_file() {
    let setup = format!(
        "{ITEMS} CREATE TABLE note (id INTEGER PRIMARY KEY, item, text);
        CREATE INDEX by_item ON note (item); INSERT INTO note VALUES (1, 1, 'old')"
    );
    let good = "INSERT INTO note VALUES (2, 2, 'good')";
    let incident = Incident::new(&setup, good, "UPDATE note SET text = 'bad' WHERE id = 1");
    let folder = incident.live.crash();
    folder.write("db", &incident.backup);
    assert_eq!(folder.run("changes db --sql undo").exits(1).says("does not fit").stdout, "");
    std::fs::remove_file(folder.path("db-shm")).unwrap();
    let script = folder.run("changes db --sql undo").exits(5).says("unproven-database");
    assert!(!script.stdout.contains("DELETE FROM main"));
}

#[test]
fn a_backup_in_place_is_given_away_by_the_previous_generation_of_the_wal() {
    let live = Live::in_wal_mode(ITEMS);
    let backup = live.folder.read("db");
    live.run(&format!("{GOOD_WORK}; INSERT INTO item VALUES (42, 'good')"));
    live.run("PRAGMA wal_checkpoint(RESTART)");
    let before = live.state();
    live.run(DELETE);
    let (folder, incident) = (live.crash(), Incident { live, backup, before });
    std::fs::remove_file(folder.path("db-shm")).unwrap();
    let own = folder.run("changes db --sql undo").exits(0);
    assert!(!own.stderr.contains("warning"));
    folder.write("db", &incident.backup);
    let script = folder.run("changes db --sql undo").exits(5).says("previous generation");
    incident.assert_undone_by(&script);
}

#[test]
fn a_named_file_is_in_doubt_unless_it_is_a_copy_of_the_logs_own() {
    let incident = Incident::new(ITEMS, "", "UPDATE item SET name = NULL");
    let folder = incident.live.crash();
    folder.write("copy", folder.read("db"));
    let script = folder.run("changes db-wal --data copy --sql undo").exits(0);
    assert!(!script.stderr.contains("warning"));
    incident.assert_undone_by(&script);

    incident.live.run("UPDATE item SET name = 'later'; PRAGMA wal_checkpoint(TRUNCATE)");
    folder.write("newer", incident.live.folder.read("db"));
    let listed = folder.run("changes db-wal --data newer --rows --format json");
    assert_eq!(listed.says("unproven-database").stdout, "");
}

#[test]
fn a_journal_against_a_named_file_lists_no_insert_or_update() {
    let folder = Folder::with(&["sqlite/till.db", "sqlite/till.db-journal"]);
    let updates = |ran: Ran| ran.json_lines().iter().filter(|row| row["op"] == "update").count();
    assert!(updates(folder.run("changes till.db --rows --format json")) > 0);
    folder.write("other", folder.read("till.db"));
    folder.write("till.db", std::fs::read(testdata("sqlite/shop.db")).unwrap());
    let named = folder.run("changes till.db-journal --data other --rows --format json");
    assert_eq!(updates(named.says("unproven-database")), 0);
}

#[test]
fn a_moved_database_is_listed_whole_and_only_its_undo_needs_force() {
    let incident = Incident::new(ITEMS, "", "UPDATE item SET name = NULL");
    let folder = incident.live.crash();
    let own = ["--rows --format json", "--sql redo"]
        .map(|flags| (flags, folder.run(&format!("changes db {flags}")).stdout));
    std::fs::rename(folder.path("db"), folder.path("moved")).unwrap();
    for (flags, expected) in own {
        let ran = folder.run(&format!("changes db-wal --data moved {flags}")).exits(0);
        assert_eq!(ran.says("unproven-database").stdout, expected);
    }
    let held_back = folder.run("changes db-wal --data moved --sql undo").exits(5).says("--force");
    assert_eq!(held_back.stdout, "");
    incident
        .assert_undone_by(&folder.run("changes db-wal --data moved --sql undo --force").exits(0));
}

#[test]
fn no_script_restores_half_of_a_virtual_table() {
    let setup = format!(
        "{ITEMS} CREATE VIRTUAL TABLE notes USING rtree(id, low, high); INSERT INTO notes VALUES (1, 2, 3)"
    );
    let incident =
        Incident::new(&setup, "", &format!("BEGIN; DELETE FROM notes; {DELETE}; COMMIT"));
    let folder = incident.with_backup_as("backup");
    let refused = folder.run("changes db --data backup --sql undo").exits(1);
    assert_eq!(refused.says("virtual table notes").stdout, "");
    folder.run("changes db --data backup --sql undo --table item").exits(5).says("'old 20'");
    incident.assert_undone_by(&folder.run("changes db --data backup --sql undo --force").exits(0));
}
