//! Files with no log and no header: a database whose start is destroyed, and an encrypted one.

use rusqlite::{Connection, ffi};

use crate::files::{DB, Files, passes};
use crate::support::Folder;

fn database(page_size: usize, mut reserved: i32, value: &str) -> Files {
    let folder = Folder::new();
    let connection = Connection::open(folder.path(DB)).unwrap();
    connection.execute_batch(&format!("PRAGMA page_size = {page_size}")).unwrap();
    let (request, count) = (ffi::SQLITE_FCNTL_RESERVE_BYTES, (&raw mut reserved).cast());
    // SAFETY: the connection is open, and this request takes a pointer to one int.
    unsafe { ffi::sqlite3_file_control(connection.handle(), c"main".as_ptr(), request, count) };
    let rows = format!(
        "CREATE TABLE t (a); WITH n(i) AS (SELECT 1 UNION SELECT i + 1 FROM n LIMIT 40)
         INSERT INTO t SELECT {value} FROM n"
    );
    connection.execute_batch(&rows).unwrap();
    Files::read(&folder.path(""))
}

#[test]
fn a_database_whose_start_is_destroyed_leads_to_extract() {
    for page_size in [512, 1024, 4096, 65536] {
        for (reserved, value) in [(0, "i"), (32, "'row ' || i"), (0, "randomblob(30000)")] {
            let sound = database(page_size, reserved, value);
            assert_eq!(i32::from(sound.get(DB)[20]), reserved);
            for len in [512, page_size] {
                let fill = |byte| sound.with(DB, |file| file[..len].fill(byte));
                for files in [fill(0), fill(b'x'), sound.garble(DB, 0, len)] {
                    assert!(!passes(files.get(DB), "quick_check"));
                    let ran = files.in_folder().run("verify db").exits(4).says("unsound-database");
                    ran.says("`walmend extract --from-backup BACKUP").says(" | sqlite3 new.db`");
                }
            }
        }
    }
}

#[test]
fn no_command_takes_it_for_a_log_and_removes_it() {
    let sound = database(1024, 0, "i");
    let folder = sound.garble(DB, 0, 1024).in_folder();
    folder.write("other", sound.get(DB));
    let before = folder.snapshot();
    folder.run("info db").exits(0).says("none beside this database");
    folder.run("recover db").exits(4);
    folder.run("recover db --salvage").exits(5);
    folder.run("recover db --salvage --force --data other").exits(1);
    assert!(folder.snapshot() == before);
}

#[test]
fn the_advice_never_pipes_into_a_file_that_exists() {
    let folder = Folder::new();
    folder.write("new.db", database(1024, 0, "i").garble(DB, 0, 512).get(DB));
    folder.run("verify new.db").exits(4).says(" | sqlite3 new2.db`");
}

#[test]
fn an_archive_that_holds_a_database_is_not_one() {
    let archive = database(512, 0, "i").with(DB, |file| drop(file.splice(..0, [1; 512])));
    archive.in_folder().run("verify db").exits(1).says("not a log");
}

#[test]
fn whole_pages_of_noise_are_called_probably_encrypted() {
    let noise = |len| Files::default().with(DB, |file| file.resize(len, 0)).garble(DB, 0, len);
    for len in [1024, 4096, 50 * 4096] {
        let ran = noise(len).in_folder().run("verify db").exits(1);
        ran.says("probably an encrypted SQLite database").says("sqlcipher_export");
    }
    noise(5000).in_folder().run("verify db").exits(1).says("not a log");
}
