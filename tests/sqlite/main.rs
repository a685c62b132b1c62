//! SQLite's journal and WAL, held to what SQLite itself does with them.

mod commands;
mod crashes;
mod cures;
mod differential;
mod docs;
mod files;
mod headless;
mod integrity;
mod interruption;
mod journal_damage;
mod linked_log;
mod live;
mod live_trouble;
mod moments;
mod mutation;
mod owners;
mod pairing;
mod power_loss;
mod renamed;
mod result;
mod rewind;
mod shifted;
mod super_journal;
#[path = "../support/mod.rs"]
mod support;
mod wal_damage;
mod workload;
