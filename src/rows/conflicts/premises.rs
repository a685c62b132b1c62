//! What the foreign keys of an undo's rows take for granted, for the script to check when it runs.
//!
//! A database need not enforce its foreign keys. So the script demands only what still held at the end
//! of the log.

use std::collections::BTreeMap;

use super::survey::Survey;
use super::token::{Aspect, Token, Version};
use crate::error::Result;
use crate::rows::{Key, Query, Row, Rows};

/// One row, as it is at the end of the log, and what must still be true of its key.
pub struct Premise<'a> {
    pub row: &'a Row<'a>,
    pub key: &'a Key,
    pub condition: Condition,
    /// What fails if it is no longer true.
    pub token: Token,
}

#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub enum Condition {
    /// A row has the key. The undo writes rows that refer to it.
    Exists,
    /// No more than this many rows refer to the key. The undo takes it away.
    ReferredToByAtMost(u32),
}

impl Survey {
    /// Counts the rows that refer to each key that goes.
    pub fn count_references(&mut self, rows: &dyn Rows, query: &Query) -> Result<()> {
        if self.links.values().all(|link| link.balance >= 0) {
            return Ok(());
        }
        let mut count = |row: &Row<'_>| {
            for (_, token) in Version::new(row, &row.table.keys, None).own_parents(None) {
                let link = self.links.get_mut(token);
                link.into_iter().for_each(|it| it.references = it.references.saturating_add(1));
            }
            Ok(())
        };
        rows.scan_latest(query, &self.children, &mut count).map(drop)
    }

    /// Visits the premises. Says whether all rows could be read.
    pub fn for_each_premise(
        &mut self,
        rows: &dyn Rows,
        query: &Query,
        mut visit: impl FnMut(Premise<'_>) -> Result<()>,
    ) -> Result<bool> {
        if self.parents.is_empty() {
            return Ok(true);
        }
        rows.scan_latest(query, &self.parents, &mut |row| {
            let version = Version::new(row, &row.table.keys, None);
            for (key, token) in version.own_keys(None) {
                let Some(link) = self.links.get_mut(token) else { continue };
                link.is_present = true;
                let (condition, token) = match link.balance {
                    ..0 if version.is_referenced(key) => (
                        Condition::ReferredToByAtMost(link.references),
                        token.aspect(Aspect::References),
                    ),
                    _ if link.is_needed() && !link.is_touched => (Condition::Exists, token),
                    _ => continue,
                };
                visit(Premise { row, key, condition, token })?;
            }
            Ok(())
        })
    }
}

/// For each pair of a child and its parent, how many restored rows will lack their parent row.
pub type Orphans = BTreeMap<(String, String), u64>;
