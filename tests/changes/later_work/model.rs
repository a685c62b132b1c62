//! What an undo has to do, worked out from the rows before the accident, after it, and now.

use std::collections::{BTreeMap, BTreeSet};

use serde_json::Value;

use super::schema::{Kind, RowId, Rows, Table, literal};

/// Why a row of the accident cannot be taken back.
#[derive(Debug, Clone, Copy, PartialEq, Eq, PartialOrd, Ord)]
pub enum Conflict {
    /// A column that the accident changed has another value.
    ColumnChanged,
    InsertedRowChanged,
    Deleted,
    KeyTaken,
    UniqueTaken,
    /// The row would refer to one that is gone.
    ParentGone,
    /// The row would be deleted, and later work refers to it.
    ReferredTo,
}

pub struct Accident {
    pub before: Rows,
    pub after: Rows,
}

pub fn changed_rows<'a>(old: &'a Rows, new: &'a Rows) -> BTreeSet<&'a RowId> {
    old.keys().chain(new.keys()).filter(|id| old.get(id) != new.get(id)).collect()
}

/// The place of each of the row's references, and the row that it refers to.
fn references<'a>(id: &RowId, row: &'a [Value]) -> impl Iterator<Item = (usize, RowId)> + use<'a> {
    let fields = Table::named(id.0).columns.iter().zip(row).enumerate();
    fields.filter_map(|(place, (column, value))| match column.1 {
        Kind::Reference(parent) if !value.is_null() => {
            Some((place, (parent, vec![literal(value)])))
        }
        _ => None,
    })
}

impl Accident {
    pub fn rows(&self) -> BTreeSet<&RowId> {
        changed_rows(&self.before, &self.after)
    }

    fn changed(&self, id: &RowId, place: usize) -> bool {
        self.before.get(id).map(|row| &row[place]) != self.after.get(id).map(|row| &row[place])
    }

    fn inserted(&self, id: &RowId) -> bool {
        !self.before.contains_key(id) && self.after.contains_key(id)
    }

    fn is_as_it_left(&self, id: &RowId, place: usize, row: &[Value]) -> bool {
        self.after.get(id).is_some_and(|after| after[place] == row[place])
    }

    /// The rows to which the undo of `id` restores a reference.
    fn restored_parents(&self, id: &RowId) -> Vec<RowId> {
        let all = self.before.get(id).into_iter().flat_map(|row| references(id, row));
        all.filter(|(place, _)| self.changed(id, *place)).map(|(_, parent)| parent).collect()
    }

    /// The rows that the accident inserted, and made `id` refer to. A script cannot tell why it had
    /// to leave `id`, so it keeps these too.
    pub fn inserted_parents(&self, id: &RowId) -> Vec<RowId> {
        let all = self.after.get(id).into_iter().flat_map(|row| references(id, row));
        all.map(|(_, parent)| parent).filter(|parent| self.inserted(parent)).collect()
    }

    /// The other row that now has the unique value which the undo of `id` restores, and whether the
    /// accident gave it that value.
    fn holder<'a>(&self, id: &RowId, now: &'a Rows) -> Option<(&'a RowId, bool)> {
        let place = Table::named(id.0).unique.filter(|&place| self.changed(id, place))?;
        let value = &self.before.get(id)?[place];
        let (other, row) =
            now.iter().find(|(it, row)| it.0 == id.0 && *it != id && row[place] == *value)?;
        Some((other, self.is_as_it_left(other, place, row)))
    }

    /// The rows that now refer to `id`, each with whether the accident made it do so.
    fn children<'a>(&self, id: &RowId, now: &'a Rows) -> Vec<(&'a RowId, bool)> {
        let mut children = Vec::new();
        for (child, row) in now {
            let places = references(child, row).filter(|(_, parent)| parent == id);
            children
                .extend(places.map(|(place, _)| (child, self.is_as_it_left(child, place, row))));
        }
        children
    }

    /// The rows that later work stands in the way of, judged by `now` alone.
    pub fn conflicts(&self, now: &Rows) -> BTreeMap<RowId, Conflict> {
        let is_gone = |parent: &RowId| self.after.contains_key(parent) && !now.contains_key(parent);
        let conflict = |id: &RowId| {
            let differs = |row: &[Value]| {
                (0..row.len()).any(|it| self.changed(id, it) && !self.is_as_it_left(id, it, row))
            };
            Some(match (self.after.contains_key(id), now.get(id)) {
                (true, None) => Conflict::Deleted,
                (false, Some(_)) => Conflict::KeyTaken,
                (true, Some(row)) if differs(row) && self.inserted(id) => {
                    Conflict::InsertedRowChanged
                }
                (true, Some(row)) if differs(row) => Conflict::ColumnChanged,
                _ if self.holder(id, now).is_some_and(|(_, by_accident)| !by_accident) => {
                    Conflict::UniqueTaken
                }
                _ if self.restored_parents(id).iter().any(is_gone) => Conflict::ParentGone,
                _ if self.inserted(id) && self.children(id, now).iter().any(|it| !it.1) => {
                    Conflict::ReferredTo
                }
                _ => return None,
            })
        };
        self.rows().into_iter().filter_map(|id| Some((id.clone(), conflict(id)?))).collect()
    }

    /// `left`, and the rows whose undo would then break a constraint, or refer to the wrong row.
    pub fn must_leave(&self, left: BTreeSet<RowId>, now: &Rows) -> BTreeSet<RowId> {
        self.spread(left, |id, left| self.is_held_back(id, left, now))
    }

    /// The same, and also every row that refers to one that is left, before the accident or after.
    pub fn may_leave(&self, left: BTreeSet<RowId>, now: &Rows) -> BTreeSet<RowId> {
        self.spread(left, |id, left| {
            let versions = [&self.before, &self.after].into_iter().filter_map(|rows| rows.get(id));
            let mut parents = versions.flat_map(|row| references(id, row));
            self.is_held_back(id, left, now) || parents.any(|(_, parent)| left.contains(&parent))
        })
    }

    fn is_held_back(&self, id: &RowId, left: &BTreeSet<RowId>, now: &Rows) -> bool {
        let stays_away = |parent: &RowId| left.contains(parent) && !self.after.contains_key(parent);
        self.restored_parents(id).iter().any(stays_away)
            || self.holder(id, now).is_some_and(|(other, _)| left.contains(other))
            || (self.inserted(id) && self.children(id, now).iter().any(|it| left.contains(it.0)))
    }

    fn spread(
        &self,
        mut left: BTreeSet<RowId>,
        follows: impl Fn(&RowId, &BTreeSet<RowId>) -> bool,
    ) -> BTreeSet<RowId> {
        let rows = self.rows();
        while let Some(&id) = rows.iter().find(|&&id| !left.contains(id) && follows(id, &left)) {
            left.insert(id.clone());
        }
        left
    }

    /// `now`, with the accident taken back in every row but those `left`.
    pub fn undone(&self, now: &Rows, left: &BTreeSet<RowId>) -> Rows {
        let mut rows = now.clone();
        for id in self.rows().into_iter().filter(|id| !left.contains(id)) {
            let Some(before) = self.before.get(id) else {
                rows.remove(id);
                continue;
            };
            let row = rows.entry(id.clone()).or_insert_with(|| before.clone());
            for place in (0..before.len()).filter(|&place| self.changed(id, place)) {
                row[place] = before[place].clone();
            }
        }
        rows
    }
}
