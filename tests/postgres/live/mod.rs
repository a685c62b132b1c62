//! Against real servers: `cargo test --test postgres -- --ignored`.

mod crashes;
mod damage;
mod full_disk;
mod interlock;
mod operations;
mod pgbackrest;
mod repair;
mod restored;
mod restores;
mod server;
mod steps;
mod transactions;
