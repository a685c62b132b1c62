//! The logs that the tests browse.

use crate::support::Folder;

pub fn crashed() -> Folder {
    Folder::with(&["crashed.wlog", "crashed.dat"])
}

/// `crashed.wlog` with a flipped bit in an update that recovery needs.
pub fn damaged() -> Folder {
    with_update_changed(|values| values[3] ^= 4)
}

/// `crashed.wlog` with an update that may be torn or damaged, and a COMMIT behind it.
pub fn doubtful() -> Folder {
    with_update_changed(|values| values.fill(0))
}

/// Changes the old and new value at LSN 9.
fn with_update_changed(change: impl Fn(&mut [u8])) -> Folder {
    let folder = crashed();
    let next = folder.run("dump crashed.wlog --from 10 --to 10 --offsets --format json").json();
    let (end, mut log) = (next["offset"].as_u64().unwrap() as usize, folder.read("crashed.wlog"));
    change(&mut log[end - 16..end]);
    folder.write("crashed.wlog", log);
    folder
}

pub fn sqlite() -> Folder {
    let names =
        ["shop.db", "shop.db-wal", "till.db", "till.db-journal", "flipped.db", "flipped.db-wal"];
    Folder::with(&names.map(|name| format!("sqlite/{name}")).each_ref().map(String::as_str))
}

/// `work.wlog`, from a workload with these settings.
pub fn workload(method: &str, settings: &str) -> Folder {
    let folder = Folder::new();
    folder.write("work.yaml", format!("{{method: {method}, workload: {{{settings}}}}}"));
    folder.run("simulate work.yaml --out .").exits(0);
    folder
}

/// `log.txt`, an undo/redo log in textbook notation.
pub fn typed(text: &str) -> Folder {
    let folder = Folder::new();
    folder.write("log.txt", format!("# method: undo-redo\n{text}"));
    folder
}
