//! `walmend changes`, held to what SQLite itself reads after each commit.

mod backups;
mod conflicts;
mod definitions;
mod differential;
mod elements;
mod finding;
mod from_backup;
mod generate;
mod journal;
mod later_work;
mod library;
mod many_definitions;
mod oracle;
mod overflow;
mod scripts;
mod stale;
mod stream;
#[path = "../support/mod.rs"]
mod support;
mod uncertain;
mod virtual_tables;
