//! What a check found wrong, in bounded space.

use std::collections::BTreeSet;
use std::fmt::Display;

use crate::words;

const MAX_DESCRIBED: usize = 3;
const MAX_NAME_CHARS: usize = 64;

/// How far the faults reach, which decides the cure.
#[derive(Debug, Clone, Copy, Default, PartialEq, Eq)]
pub enum Reach {
    /// Only the entries of indexes are wrong, and their tables can give them anew.
    IndexEntries,
    /// The same, but a table may hold a key twice that its unique index allows once.
    UniqueKeys,
    /// Only indexes are hit, but in their pages, which REINDEX must walk to free them.
    IndexPages,
    /// A table, the schema or the record of which pages are in use.
    #[default]
    Data,
}

#[derive(Debug, Clone, Default, PartialEq, Eq)]
pub struct Faults {
    pub count: u64,
    pub reach: Reach,
    tables: BTreeSet<String>,
    first: Vec<String>,
}

impl Faults {
    /// The tables with faults, by name. A fault in an index names its table too. The parts that
    /// belong to no table are "header", "schema", "freelist", "ptrmap" and "unused pages".
    pub fn tables(&self) -> Vec<String> {
        self.tables.iter().cloned().collect()
    }

    /// "2 faults in orders: page 7 of orders is not a b-tree page; page 9 is never used".
    pub fn describe(&self) -> String {
        let count = words::count(self.count, "fault");
        let tables = words::list(self.tables().iter().map(|name| shortened(name)));
        let more = if self.count > self.first.len() as u64 { "; and more" } else { "" };
        let reach = match self.reach {
            Reach::IndexEntries => "; only indexes disagree with their tables",
            Reach::UniqueKeys => {
                "; only indexes disagree with their tables, but REINDEX may fail on rows that repeat a unique key"
            }
            Reach::IndexPages => "; only indexes are at fault, but REINDEX may fail on their pages",
            Reach::Data => "",
        };
        format!("{count} in {tables}: {}{more}{reach}", self.first.join("; "))
    }

    /// Counts one fault. `clause` is formatted only if it will be shown.
    pub(super) fn add(&mut self, clause: impl Display) {
        self.count += 1;
        if self.first.len() < MAX_DESCRIBED {
            self.first.push(clause.to_string());
        }
    }

    pub(super) fn blame(&mut self, table: &str) {
        self.tables.insert(table.to_owned());
    }
}

/// A name from the database, cut to a length that a message can hold.
pub fn shortened(name: &str) -> String {
    match name.char_indices().nth(MAX_NAME_CHARS) {
        Some((end, _)) => format!("{}...", &name[..end]),
        None => name.to_owned(),
    }
}
