//! Against real servers: `cargo test --test postgres -- --ignored`.

mod crashes;
mod damage;
mod differential;
mod encodings;
mod full_disk;
mod interlock;
mod last_resort;
mod operations;
mod pages;
mod pgbackrest;
mod recycled;
mod repair;
mod restored;
mod restores;
mod rows;
mod scripts;
mod server;
mod start;
mod steps;
mod transactions;
mod types;
