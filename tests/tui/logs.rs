//! The logs that the tests browse.

use rusqlite::Connection;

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

/// `app.db` with `schema` checkpointed, and the connection of an application that goes on using it.
pub fn application(schema: &str) -> (Folder, Connection) {
    let folder = Folder::new();
    let db = Connection::open(folder.path("app.db")).unwrap();
    let settings = "PRAGMA page_size = 512; PRAGMA journal_mode = WAL; PRAGMA synchronous = OFF; \
                    PRAGMA wal_autocheckpoint = 0";
    db.execute_batch(&format!("{settings}; {schema}; PRAGMA wal_checkpoint(TRUNCATE)")).unwrap();
    (folder, db)
}

/// A shop with 100 users and 1000 orders, and six transactions in its WAL.
pub fn shop() -> (Folder, Connection) {
    let (folder, db) = application(
        "CREATE TABLE users (id INTEGER PRIMARY KEY, name, city, bio);
         CREATE TABLE orders (id INTEGER PRIMARY KEY, item);
         WITH n(i) AS (SELECT 1 UNION ALL SELECT i + 1 FROM n WHERE i < 1000)
             INSERT INTO orders SELECT i, 'item ' || i FROM n;
         INSERT INTO users SELECT id, 'user ' || id, 'Oslo', printf('%.150c', 'x') FROM orders LIMIT 100",
    );
    db.execute_batch(
        "INSERT INTO orders VALUES (1001, 'O''Brien''s tea');
         UPDATE users SET city = 'Rome' WHERE id <= 50;
         DELETE FROM orders WHERE id <= 800;
         BEGIN; DELETE FROM orders WHERE id = 900; UPDATE users SET name = 'Ann' WHERE id <= 3; COMMIT;
         UPDATE users SET bio = bio || ' and more' WHERE id = 60;
         UPDATE users SET city = 'Bern' WHERE id = 7",
    )
    .unwrap();
    (folder, db)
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
