//! PostgreSQL's facts as text and JSON. Nothing here decides anything.

mod backups;
mod forecast;
mod last_resort;
mod making_room;
pub mod recipe;
mod reset_steps;
mod restore;
pub mod salvage;
mod segments;
pub mod steps;
mod transactions;
