//! The first pass of an undo: what its rows rely on, and what later work has done to that.

use std::collections::BTreeSet;

use rustc_hash::FxHashMap;

use super::exchanges::{Exchanges, Side};
use super::later::LaterWork;
use super::links::{Links, Need};
use super::token::{Aspect, Token, Version};
use crate::error::Result;
use crate::record::{Fate, TxnId};
use crate::rows::filter::Filter;
use crate::rows::{
    Ddl, Event, Query, Restore, Role, RowChange, Rows, SchemaChange, Stream, Transaction,
};

/// Beyond this many tokens, later work is no longer followed. Each takes about 60 bytes.
const MAX_TOKENS: usize = 7_000_000;
/// The same for the one transaction outside a log, which can be as large as the database.
const MAX_TOKENS_OUTSIDE_THE_LOG: usize = 800_000;

/// What the undo does to one table.
#[derive(Default)]
pub struct Watched {
    updated_columns: BTreeSet<usize>,
    /// Whether it deletes rows, or otherwise relies on all of a row's columns.
    needs_whole_rows: bool,
    needs_free_keys: bool,
    is_dropped: bool,
    dropped_columns: Vec<usize>,
    /// Among the rows that it inserts.
    pub highest_rowid: Option<i64>,
}

#[derive(Default)]
pub struct Survey {
    pub later: LaterWork,
    pub tables: FxHashMap<Token, Watched>,
    pub links: Links,
    /// The tables that have the keys in `links`, and those that may refer to a key that goes.
    pub parents: BTreeSet<String>,
    pub children: BTreeSet<String>,
    pub exchanges: Exchanges,
    /// The transaction from which on there was too much to follow.
    pub overflow: Option<TxnId>,
    /// How many tokens it may keep.
    room: usize,
}

impl Survey {
    pub fn of(rows: &dyn Rows, query: &Query) -> Result<Self> {
        let room = if query.is_outside_the_log { MAX_TOKENS_OUTSIDE_THE_LOG } else { MAX_TOKENS };
        let mut survey = Self { room, ..Self::default() }.read(rows, query)?;
        match survey.exchanges.needs_another_pass {
            true => {
                let exchanges = std::mem::take(&mut survey.exchanges).again();
                drop(survey);
                Self { room, exchanges, ..Self::default() }.read(rows, query)
            }
            false => Ok(survey),
        }
    }

    fn read(self, rows: &dyn Rows, query: &Query) -> Result<Self> {
        let (mut survey, mut filter) = (self, Filter::new(query));
        let wide = Query { with_later_work: true, ..query.clone() };
        Stream::run(rows, &wide, &mut |transaction, event| {
            let is_chosen = filter.admits(transaction, &event);
            match event {
                _ if transaction.fate != Fate::Committed => {}
                Event::Row(change) if is_chosen => survey.take_chosen(change, transaction),
                Event::Row(change) => survey.take_other(change, transaction, query),
                Event::Schema(change) if is_chosen => survey.take_definition(change),
                Event::End(_) => {
                    survey.later.end(transaction);
                    survey.exchanges.end(transaction.lsn);
                }
                _ => {}
            }
            Ok(())
        })?;
        Ok(survey)
    }

    fn has_room(&mut self, transaction: &Transaction) -> bool {
        if self.later.len() + self.links.len() > self.room {
            self.overflow.get_or_insert(transaction.id);
        }
        self.overflow.is_none()
    }

    fn take_definition(&mut self, change: &SchemaChange) {
        let Some(table) = change.table.as_ref().filter(|_| change.ddl.is_some()) else { return };
        let watched = self.tables.entry(Token::of_table(table)).or_default();
        watched.is_dropped |= change.ddl == Some(Ddl::Create) && table.role == Role::Own;
        watched.dropped_columns.extend(&table.keys.added_columns);
    }

    fn take_chosen(&mut self, change: &RowChange<'_>, transaction: &Transaction) {
        let [to, from] = Version::both(change);
        let Some(any) = to.or(from).filter(|_| change.table.role.is_restored()) else { return };
        let watched = self.tables.entry(any.table()).or_default();
        watched.needs_free_keys |= to.is_some();
        match (from, to, any.keys.restore) {
            (Some(_), None, _) | (Some(_), _, Restore::Exactly) => watched.needs_whole_rows = true,
            (Some(from), Some(to), _) => {
                watched.updated_columns.extend(from.changed_columns(to));
                watched.needs_whole_rows |= from.is_rekeyed_as(to);
            }
            (None, ..) => {
                watched.highest_rowid =
                    watched.highest_rowid.max(change.rowid).max(any.keys.highest_rowid)
            }
        }
        for (side, this, other) in [(Side::From, from, to), (Side::To, to, from)] {
            this.into_iter()
                .for_each(|this| self.exchanges.add(side, this, other, transaction.lsn, self.room));
        }
        if !self.has_room(transaction) {
            return;
        }
        from.into_iter().for_each(|from| self.take_keys(from, to, -1));
        to.into_iter().for_each(|to| self.take_keys(to, from, 1));
        for (reference, token) in to.iter().flat_map(|to| to.own_parents(from)) {
            // Within one table, rows are inserted in the order in which they come, and updated after
            // that unless a unique value changes.
            let is_in_order = reference.parent == change.table.name
                && match from {
                    None => self.links.get(token).is_some_and(|link| link.is_touched),
                    Some(from) => from.own_keys(to).next().is_none(),
                };
            let link = self.links.get_or_add(token);
            link.need = link.need.max(if reference.is_cyclic && !is_in_order {
                Need::Early
            } else {
                Need::InOrder
            });
            add_name(&mut self.parents, &reference.parent);
        }
    }

    /// `sign` is -1 for a version that the undo takes away, and 1 for one that it writes.
    fn take_keys(&mut self, this: Version<'_>, other: Option<Version<'_>>, sign: i8) {
        for (_, token) in this.own_keys(other).filter(|(key, _)| this.is_referenced(key)) {
            let link = self.links.get_or_add(token);
            link.balance = link.balance.saturating_add(sign);
            link.is_touched = true;
            if sign < 0 {
                add_name(&mut self.parents, &this.row.table.name);
                this.keys.referrers.iter().for_each(|it| add_name(&mut self.children, &it.child));
            }
        }
    }

    /// Takes a row that the undo leaves as it is: a later one, or one that a filter parts from the
    /// rest of its transaction.
    fn take_other(&mut self, change: &RowChange<'_>, transaction: &Transaction, query: &Query) {
        // The chosen rows of its own transaction may be yet to come.
        let is_beside = query.admits(transaction);
        let is_relevant = if is_beside { change.after.is_some() } else { !self.tables.is_empty() };
        if !is_relevant || !self.has_room(transaction) {
            return;
        }
        let [before, after] = Version::both(change);
        for (sign, this, other) in [(-1, before, after), (1, after, before)] {
            let Some(this) = this else { continue };
            for (reference, token) in this.own_parents(other) {
                if is_beside || self.links.get(token).is_some_and(|link| link.is_touched) {
                    let (own, tally) =
                        (this.link_to(reference, token), token.aspect(Aspect::References));
                    self.later.add_reference(own, tally, sign, change.op);
                }
            }
            let mut add =
                |token, amount: i64| self.later.add(token, amount.wrapping_mul(sign), change.op);
            let watched = self.tables.get(&this.table());
            let needs_free_keys = is_beside || watched.is_some_and(|it| it.needs_free_keys);
            for (_, token) in this.own_keys(other) {
                if needs_free_keys || self.links.get(token).is_some() {
                    add(token, 1);
                }
            }
            let is_keyless = this.declared_identity().is_none();
            if needs_free_keys && (is_keyless || this.keys.restore != Restore::Values) {
                this.rowid().into_iter().for_each(|token| add(token, 1));
            }
            if needs_free_keys && (is_keyless || other.is_none()) {
                add(this.content(), 1);
            }
            let Some(watched) = watched else { continue };
            let identity = this.identity();
            // Another row may take its key, with the same values in all that the undo checks.
            if sign < 0 && !is_beside && other.is_some_and(|it| this.is_rekeyed_as(it)) {
                add(identity.aspect(Aspect::Holder), 1);
            }
            for &place in &watched.updated_columns {
                let hash = this.row.values.get(place).map(|value| identity.and_value(value).0);
                add(identity.column(place), hash.unwrap_or(0).cast_signed());
            }
            if watched.needs_whole_rows {
                add(identity.aspect(Aspect::Values), this.content().0.cast_signed());
            }
            let is_filled =
                |&place: &usize| this.row.values.get(place).is_some_and(|it| !it.is_null());
            if watched.is_dropped || watched.dropped_columns.iter().any(is_filled) {
                add(this.table().aspect(Aspect::Contents), 1);
            }
        }
    }
}

fn add_name(names: &mut BTreeSet<String>, name: &str) {
    if !names.contains(name) {
        names.insert(name.to_owned());
    }
}
