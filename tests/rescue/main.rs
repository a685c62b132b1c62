//! `walmend extract` and `changes --stale`, held to what SQLite itself wrote and reads.
//!
//! `WALMEND_SEED=N` makes a sweep run only that seed, and keep its files.

mod damage;
mod damaged_files;
mod database;
mod deleted_rows;
mod extracted;
mod extraction;
mod files;
mod pages;
mod rows;
mod seeds;
mod shapes;
mod stale;
mod stale_cases;
#[path = "../support/mod.rs"]
mod support;
