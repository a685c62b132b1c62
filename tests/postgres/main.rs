//! PostgreSQL's WAL. The tests in `live` need a server, and are ignored: see `live/server.rs`.

#[path = "../support/mod.rs"]
mod support;

mod advice;
mod archive;
mod bad_reads;
mod changes;
mod checkpoint;
mod copies;
mod damage;
mod disk;
mod finding;
mod forge;
mod inputs;
mod interlock;
mod last_resort;
mod library;
mod listing;
mod live;
mod long_damage;
mod mutation;
mod partitions;
mod records;
mod recycled;
mod restores;
mod revert;
mod row_mutation;
mod rows;
mod sample;
mod stand_ins;
mod start;
mod transactions;
mod truncate;
mod waldump;
