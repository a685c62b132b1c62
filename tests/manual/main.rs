//! What a user reads, and meets first: docs, help, man pages, and the answer to a wrong argument.

#[path = "../support/mod.rs"]
mod support;

mod docs;
mod help;
mod library;
mod man;
mod mistakes;
mod roff;

fn read(path: &str) -> String {
    std::fs::read_to_string(support::project(path)).unwrap()
}
