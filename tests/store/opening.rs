//! Creating, opening and closing stores on real files, as a program and an operator would.

use walmend::{ErrorKind, Method, Store};

use crate::rig::{METHODS, commit, content, refusal, writing};
use crate::support::Folder;

fn create(folder: &Folder, method: Method) -> Store {
    folder.write("a.dat", "....");
    Store::create(folder.path("a.wlog"), folder.path("a.dat"), method).unwrap()
}

/// Opens the store, which must be refused with no file changed.
#[track_caller]
fn assert_refused(folder: &Folder, log: &str, kind: ErrorKind) {
    let before = folder.snapshot();
    refusal(Store::open(folder.path(log)), kind);
    assert_eq!(folder.snapshot(), before);
}

#[test]
fn a_closed_store_is_clean_and_opening_and_closing_it_writes_nothing() {
    for method in METHODS {
        let folder = Folder::new();
        let store = create(&folder, method);
        commit(&store, 0, b"ab");
        std::mem::forget(writing(&store, 2, b"cd"));
        store.close().unwrap();
        assert_eq!(folder.read("a.dat"), b"ab..");
        folder.run("verify --deep a.wlog").exits(0);

        let closed = folder.snapshot();
        let store = Store::open(folder.path("a.wlog")).unwrap();
        assert_eq!((store.method(), store.warnings()), (method, &[][..]));
        store.close().unwrap();
        assert_eq!(folder.snapshot(), closed);
    }
}

#[test]
fn opening_recovers_to_what_the_recover_command_gives() {
    for name in ["crashed", "checkpoint-undo", "checkpoint-redo", "checkpoint-undo-redo"] {
        let (log, data) = (format!("{name}.wlog"), format!("{name}.dat"));
        let [opened, recovered] = [(); 2].map(|()| Folder::with(&[&log, &data]));
        drop(Store::open(opened.path(&log)).unwrap());
        recovered.run(&format!("recover {log}")).exits(0);
        assert_eq!(opened.read(&data), recovered.read(&data));
        opened.run(&format!("verify --deep {log}")).exits(0);
    }
}

#[test]
fn an_open_store_locks_out_other_writers_also_after_a_compaction() {
    let folder = Folder::new();
    let store = create(&folder, Method::Redo);
    commit(&store, 0, b"a");
    store.compact().unwrap();
    commit(&store, 1, b"b");
    assert_refused(&folder, "a.wlog", ErrorKind::Locked);
    let second = Store::create(folder.path("b.wlog"), folder.path("a.dat"), Method::Redo);
    refusal(second, ErrorKind::Locked);
    folder.run("recover a.wlog").exits(1).says("locked");
    folder.run("dump a.wlog").exits(0).says("<COMMIT T2>");
}

#[test]
fn compaction_clears_a_second_name_that_a_crash_during_creation_left() {
    let folder = Folder::new();
    let store = create(&folder, Method::Redo);
    let leftover = folder.path("a.wlog.walmend-tmp");
    std::fs::hard_link(folder.path("a.wlog"), &leftover).unwrap();
    commit(&store, 0, b"a");
    store.compact().unwrap();
    assert!(!leftover.exists());
}

#[test]
fn mistaken_paths_and_methods_are_refused_and_change_nothing() {
    let folder = Folder::new();
    create(&folder, Method::Redo).close().unwrap();
    folder.write("typed.txt", "<START T> <T, A, 1, 2>");
    let before = folder.snapshot();
    let [log, data, other] = ["a.wlog", "a.dat", "other"].map(|name| folder.path(name));
    refusal(Store::create(&log, &other, Method::Redo), ErrorKind::Io);
    refusal(Store::create(&other, &other, Method::Redo), ErrorKind::Usage);
    refusal(Store::create(folder.path("no/b.wlog"), &other, Method::Redo), ErrorKind::Io);
    refusal(Store::open_or_create(&log, &data, Method::Undo), ErrorKind::Usage);
    refusal(Store::open_or_create(&log, &other, Method::Redo), ErrorKind::WrongDataFile);
    refusal(Store::open_or_create(&data, &log, Method::Redo), ErrorKind::NotALog);
    refusal(Store::open(&other), ErrorKind::Io);
    refusal(Store::open(""), ErrorKind::Io);
    refusal(Store::open(folder.path("typed.txt")), ErrorKind::NotALog);
    assert_eq!(folder.snapshot(), before);
}

/// A redo store that was dropped after two commits, with `lost` overwritten in its log.
fn with_lost_value(lost: &[u8]) -> Folder {
    let folder = Folder::new();
    let store = create(&folder, Method::Redo);
    commit(&store, 0, b"1st!");
    commit(&store, 0, b"2nd!");
    drop(store);
    let mut log = folder.read("a.wlog");
    let at = log.windows(lost.len()).position(|bytes| bytes == lost).unwrap();
    log[at..at + lost.len()].fill(0xff);
    folder.write("a.wlog", log);
    folder
}

#[test]
fn damage_to_a_needed_record_is_refused() {
    assert_refused(&with_lost_value(b"1st!"), "a.wlog", ErrorKind::Damaged);
}

#[test]
fn a_last_write_that_may_be_torn_or_damaged_is_a_warning() {
    let folder = with_lost_value(b"2nd!");
    let store = Store::open(folder.path("a.wlog")).unwrap();
    let codes: Vec<_> = store.warnings().iter().map(|finding| finding.code).collect();
    assert_eq!((codes, content(&store)), (vec!["torn-or-damaged"], b"1st!".to_vec()));
}

#[test]
fn a_data_file_that_is_missing_or_too_short_is_refused() {
    let folder = Folder::with(&["crashed.wlog"]);
    assert_refused(&folder, "crashed.wlog", ErrorKind::Io);
    folder.write("crashed.dat", "short");
    assert_refused(&folder, "crashed.wlog", ErrorKind::WrongDataFile);
}

#[test]
fn the_two_files_can_be_moved_together() {
    let (folder, elsewhere) = (Folder::new(), Folder::new());
    commit(&create(&folder, Method::Redo), 0, b"move");
    ["a.wlog", "a.dat"].iter().for_each(|name| elsewhere.write(name, folder.read(name)));
    Store::open(elsewhere.path("a.wlog")).unwrap().close().unwrap();
    assert_eq!([folder.read("a.dat"), elsewhere.read("a.dat")], [b"....", b"move"]);
}

/// No other test in this program depends on the working directory.
#[test]
fn compaction_finds_its_own_log_after_the_program_changes_directory() {
    let (folder, elsewhere) = (Folder::new(), Folder::new());
    elsewhere.write("a.wlog", "a stranger's");
    std::env::set_current_dir(folder.path("")).unwrap();
    folder.write("a.dat", "..");
    let store = Store::create("a.wlog", "a.dat", Method::Redo).unwrap();
    std::env::set_current_dir(elsewhere.path("")).unwrap();
    commit(&store, 0, b"a");
    store.compact().unwrap();
    commit(&store, 1, b"b");
    std::env::set_current_dir(crate::support::project("")).unwrap();
    assert_eq!(elsewhere.read("a.wlog"), b"a stranger's");
    folder.run("dump a.wlog").exits(0).says("<COMMIT T2>");
}
