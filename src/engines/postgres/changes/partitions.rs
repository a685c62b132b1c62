//! Lets a table's name choose its partitions and heirs, and notes the tables of which that cannot be told.

use std::collections::BTreeSet;

use crate::engines::postgres::catalog::{Inheritance, Names};
use crate::engines::postgres::codes::UNKNOWN_PARTITIONS;
use crate::engines::postgres::transactions::TableId;
use crate::record::Finding;
use crate::rows::Query;

const MAX_NAMED: usize = 4;

pub struct Partitions<'a> {
    wanted: Vec<&'a str>,
    /// `None` if no wanted table can have children.
    inheritance: Option<Inheritance<'a>>,
    /// The changed tables that are left out, although they may be wanted.
    doubtful: BTreeSet<String>,
}

impl<'a> Partitions<'a> {
    pub fn new(names: &'a Names, wanted: impl Iterator<Item = &'a str>) -> Self {
        let wanted = Vec::from_iter(wanted.filter(|name| !is_file_number(name)));
        let inheritance = Inheritance::read(names, &wanted);
        Self { wanted, inheritance, doubtful: BTreeSet::new() }
    }

    /// Whether a table may be chosen by another's name.
    pub fn may_add_tables(&self) -> bool {
        self.inheritance.is_some()
    }

    /// The further names that choose a changed table, whose own is `name`.
    pub fn parents(&mut self, table: TableId, name: &str, query: &Query) -> Vec<String> {
        let (parents, are_all) = match (&self.inheritance, table) {
            (None, _) | (_, TableId::All { .. }) => return Vec::new(),
            (Some(links), TableId::Known { database, oid }) => links.ancestors(database, oid),
            (Some(_), TableId::Unnamed(_)) => (Vec::new(), false),
        };
        if !are_all && !query.admits_table(name) && !parents.iter().any(|it| query.admits_table(it))
        {
            self.doubtful.insert(name.to_owned());
        }
        parents
    }

    pub fn into_finding(self) -> Option<Finding> {
        let others = self.doubtful.len().saturating_sub(MAX_NAMED);
        let more = if others > 0 { format!(" and {others} more") } else { String::new() };
        let tables = Vec::from_iter(self.doubtful.into_iter().take(MAX_NAMED));
        (!tables.is_empty()).then(|| {
            UNKNOWN_PARTITIONS.says(format!(
                "the changes to {}{more} are left out, because the catalogs do not tell whether they belong to {} or to a partition of it",
                tables.join(", "),
                self.wanted.join(" or "),
            ))
        })
    }
}

/// As in `1663/5/16384`. A table that has a file's number for a name has no known partitions.
fn is_file_number(name: &str) -> bool {
    name.split('/').all(|part| part.parse::<u32>().is_ok())
}
