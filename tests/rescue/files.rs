//! Small databases for single cases.

use rusqlite::Connection;
use serde_json::Value;

use crate::rows::{open, select};
use crate::support::Folder;

pub const PAGE: usize = 1024;

/// A table `t` of 500 rows, on about 30 pages.
pub const ROWS: &str = "CREATE TABLE t (id INTEGER PRIMARY KEY, name TEXT, n INTEGER);
    WITH RECURSIVE s(i) AS (SELECT 1 UNION ALL SELECT i + 1 FROM s WHERE i < 500)
    INSERT INTO t SELECT i, printf('name %04d, which takes some room', i), i * 7 FROM s;";

pub const WAL: &str = "PRAGMA journal_mode = WAL; PRAGMA wal_autocheckpoint = 0;";

/// A connection to the file `db`, which stays open.
pub struct File {
    pub folder: Folder,
    pub db: Connection,
}

impl File {
    pub fn new(setup: &str) -> Self {
        let folder = Folder::new();
        let file = Self { db: open(&folder.path("db")), folder };
        file.run(&format!("PRAGMA page_size = {PAGE}; PRAGMA secure_delete = OFF; {setup}"));
        file
    }

    #[track_caller]
    pub fn run(&self, sql: &str) {
        self.db.execute_batch(sql).unwrap();
    }

    pub fn rows(&self, sql: &str) -> Vec<Vec<Value>> {
        select(&self.db, sql)
    }

    /// The pages of a tree that are of this kind, in key order.
    pub fn pages(&self, tree: &str, kind: &str) -> Vec<usize> {
        let sql = format!(
            "SELECT pageno FROM dbstat WHERE name = '{tree}' AND pagetype = '{kind}' ORDER BY path"
        );
        self.rows(&sql).iter().map(|row| row[0].as_u64().unwrap() as usize).collect()
    }

    /// What killing the process now would leave.
    pub fn copy(&self) -> Folder {
        let copy = Folder::new();
        self.folder
            .snapshot()
            .iter()
            .for_each(|(name, bytes)| copy.write(name.to_str().unwrap(), bytes));
        copy
    }

    /// A copy in which these pages are zeros.
    pub fn without(&self, pages: &[usize]) -> Folder {
        let copy = self.copy();
        pages.iter().for_each(|&page| edit_page(&copy, page, |bytes| bytes.fill(0)));
        copy
    }
}

pub fn edit_page(folder: &Folder, page: usize, edit: impl FnOnce(&mut [u8])) {
    let mut bytes = folder.read("db");
    edit(&mut bytes[(page - 1) * PAGE..][..PAGE]);
    folder.write("db", bytes);
}
