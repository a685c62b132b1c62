//! Holds the SQLite pages to the code.

use crate::commands::sample;
use crate::files::{JOURNAL, WAL};
use crate::support::project;

fn text(path: &str) -> String {
    std::fs::read_to_string(project(path)).unwrap()
}

#[test]
fn the_hex_examples_are_the_samples() {
    let page = text("formats/sqlite.md");
    let examples: Vec<_> = page.split("```hex\n").skip(1).collect();
    assert_eq!(examples.len(), 2);
    for (example, (name, log)) in examples.into_iter().zip([("shop", WAL), ("till", JOURNAL)]) {
        for line in example.lines().take_while(|line| *line != "```") {
            let mut columns = line.trim_start().split("  ").filter(|it| !it.is_empty());
            let offset: usize = columns.next().unwrap().parse().unwrap();
            let hex = columns.next().unwrap().split_whitespace();
            let bytes: Vec<u8> = hex.map(|byte| u8::from_str_radix(byte, 16).unwrap()).collect();
            assert!(sample(name).get(log)[offset..].starts_with(&bytes), "{line}");
        }
    }
}
