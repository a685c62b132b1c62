//! Text logs, and the commands that list, describe and import logs.

#[path = "../support/mod.rs"]
mod support;

mod courses;
mod dump;
mod encodings;
mod follow;
mod import;
mod info;
mod limits;
mod logs;
mod manual;
mod notation;
mod round_trip;
mod sqlite;
