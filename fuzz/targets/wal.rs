//! A SQLite WAL, its database and its `-shm` file.

#![no_main]

use walmend::disk::sim::SimDisk;
use walmend_fuzz::{Input, exercise, seal_shm, seal_wal};

libfuzzer_sys::fuzz_target!(|bytes: &[u8]| {
    let Some(input) = Input::parse(bytes) else { return };
    let [mut wal, database, mut shm] = input.parts.map(<[u8]>::to_vec);
    if input.is_sealed() {
        seal_wal(&mut wal);
    }
    seal_shm(&mut shm);
    input.damage(&mut wal);
    let disk = SimDisk::new();
    disk.put("db-wal", wal);
    disk.put("db", database);
    if !shm.is_empty() {
        disk.put("db-shm", shm);
    }
    exercise(&disk, "db-wal", &input);
});
