//! The rows in a SQLite WAL or journal and its database, as a list and as SQL.

#![no_main]

use std::path::Path;

use walmend::disk::sim::SimDisk;
use walmend::engines;
use walmend::logs::OpenOptions;
use walmend::rows::{Query, row_text};
use walmend_fuzz::{Input, assert_harmless, list_and_script, seal_wal};

libfuzzer_sys::fuzz_target!(|bytes: &[u8]| {
    let Some(input) = Input::parse(bytes) else { return };
    let [mut log, database] = input.parts.map(<[u8]>::to_vec);
    let is_wal = log.starts_with(&[0x37, 0x7f]);
    if is_wal && input.is_sealed() {
        seal_wal(&mut log);
    }
    input.damage(&mut log);
    let (disk, name) = (SimDisk::new(), if is_wal { "db-wal" } else { "db-journal" });
    disk.put(name, log);
    disk.put("db", database);
    let options = OpenOptions { salvage: input.salvages(), ..OpenOptions::default() };
    let Ok(log) = engines::open(&disk, Path::new(name), &options) else { return };
    let Some(lister) = log.capabilities().rows else { return };

    let query = Query { with_values: true, ..Query::default() };
    list_and_script(&*log, b"COMMIT;\n");
    let _ = walmend::ops::changes::list_stale(&*log, &query, &mut |stale| {
        assert_harmless(&row_text(stale.rowid, &stale.row));
        Ok(())
    });
    let _ = lister.list_page_rows(&query, &mut |_, _| {});
});
