//! PostgreSQL's facts as text and JSON. Nothing here decides anything.

mod backups;
mod forecast;
mod last_resort;
mod restore;
mod segments;
mod transactions;
