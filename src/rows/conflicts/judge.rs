//! Decides for each row of an undo whether later work is in its way, and what it depends on.

use rustc_hash::{FxHashMap, FxHashSet};

use super::exchanges::{Exchanges, replacement_tokens};
use super::later::Mark;
use super::links::Need;
use super::premises::Orphans;
use super::survey::Survey;
use super::token::{Aspect, Token, Version};
use crate::record::{Lsn, TxnId};
use crate::rows::{Ddl, Key, Op, Restore, RowChange, SchemaChange};

/// Why a row cannot be restored.
#[derive(Debug, Clone)]
pub enum Clash<'a> {
    /// This column has changed again. `None` if any column counts.
    Changed(Op, Option<usize>),
    KeyTaken(&'a Key),
    /// Something refers to the table's rowids.
    RowidTaken,
    /// It has been restored already, so the rows that refer to it can be too.
    Restored,
    /// A table without a key has the same row again.
    Twin,
    /// The row of this table that it refers to is gone, or is now another.
    ParentGone(&'a str),
    ReferredTo,
    /// It goes together with a row that has a conflict.
    Dependent,
    /// Undoing a definition would throw away what has been put in the table.
    Filled,
}

pub struct Conflict<'a> {
    pub clash: Clash<'a>,
    pub later: TxnId,
    /// Whether the script's own checks will find it. They cannot see that a value went away and back.
    pub is_evident: bool,
}

/// How the statement for one row ties in with the others, if rows may be left when the script runs.
#[derive(Debug, Clone, Default)]
pub struct Ties {
    /// It must be left if any of these has failed.
    pub needs: Vec<Token>,
    /// These fail if it is left.
    pub provides: Vec<Token>,
    /// Whether a row that needs it may run first. If it is left, the whole script must then fail.
    pub is_late: bool,
    /// Set if the table's updates pass unique values among themselves, so that no order suits them:
    /// the keys that the row gives up, and those that it takes.
    pub traded_keys: Option<[Vec<Token>; 2]>,
    /// Set for a delete and an insert with the same key. It fails if the insert does, and the deleted
    /// row must then come back.
    pub replacement: Option<Token>,
    /// A new rowid must lie above this one, or it may be one that another row is to get back.
    pub highest_rowid: Option<i64>,
}

pub struct Judge {
    pub survey: Survey,
    /// What the rows in conflict would have provided, with the later transaction that is to blame and
    /// the LSN of the row's own.
    failed: FxHashMap<Token, (TxnId, Lsn)>,
    /// The keys of the deleted rows that later work has brought back just as they were.
    restored: FxHashSet<Token>,
    /// Whether either has grown, so that rows which have passed may have to be judged again.
    pub has_learnt: bool,
    pub orphans: Orphans,
}

impl Judge {
    pub fn new(survey: Survey) -> Self {
        Self {
            survey,
            failed: FxHashMap::default(),
            restored: FxHashSet::default(),
            has_learnt: false,
            orphans: Orphans::new(),
        }
    }

    /// For a chosen change of the transaction that ended at `lsn`.
    pub fn row<'a>(&mut self, change: &'a RowChange<'a>, lsn: Lsn) -> (Option<Conflict<'a>>, Ties) {
        let [to, from] = Version::both(change);
        if let Some(conflict) = to.filter(|_| from.is_none()).and_then(|to| self.restored(to, lsn))
        {
            return (Some(conflict), Ties::default());
        }
        let ties = self.ties(from, to, lsn);
        let conflict = (self.changed_again(from, to, lsn))
            .or_else(|| self.taken(from, to?, lsn))
            .or_else(|| self.unlinked(from, to, lsn))
            .or_else(|| self.dependent(from, to, &ties, lsn));
        match &conflict {
            Some(conflict) => self.note_failure(from, to, &ties, conflict.later, lsn),
            None => self.count_orphans(from, to),
        }
        (conflict, ties)
    }

    pub fn definition(&self, change: &SchemaChange, lsn: Lsn) -> Option<Conflict<'static>> {
        let table = change.table.as_ref()?;
        let loses_values = change.ddl == Some(Ddl::Create) || !table.keys.added_columns.is_empty();
        let mark = self.survey.later.since(Token::of_table(table).aspect(Aspect::Contents), lsn)?;
        (loses_values && mark.sum > 0).then(|| conflict(Clash::Filled, mark, true))
    }

    fn restored(&mut self, row: Version<'_>, lsn: Lsn) -> Option<Conflict<'static>> {
        row.declared_identity()?;
        let mark = self.survey.later.since(row.content(), lsn + 1).filter(|it| it.is_taken)?;
        for (_, token) in row.own_keys(None) {
            if self.survey.links.get(token).is_some_and(|it| it.is_needed())
                && self.restored.insert(token)
            {
                // Its children may have been taken for conflicts.
                self.failed.clear();
                self.has_learnt = true;
            }
        }
        Some(conflict(Clash::Restored, mark, true))
    }

    fn changed_again(
        &self,
        from: Option<Version<'_>>,
        to: Option<Version<'_>>,
        lsn: Lsn,
    ) -> Option<Conflict<'static>> {
        // Rows that traded their keys can be told apart only by their other values.
        let trades = self.survey.exchanges.trades.contains(&(lsn, from?.table()));
        let to = to.filter(|&to| !(trades && from.is_some_and(|from| from.is_rekeyed_as(to))));
        let marks = relied_on(from?, to)
            .into_iter()
            .filter_map(|(column, token)| Some((column, self.survey.later.since(token, lsn)?)));
        let Some((column, mark)) = marks.min_by_key(|(_, mark)| mark.sum == 0) else {
            let mark = self.survey.later.since(from?.identity().aspect(Aspect::Holder), lsn)?;
            return Some(conflict(Clash::Changed(Op::Insert, None), mark, false));
        };
        Some(conflict(Clash::Changed(mark.op, column), mark, mark.sum != 0))
    }

    fn taken<'a>(
        &self,
        from: Option<Version<'a>>,
        to: Version<'a>,
        lsn: Lsn,
    ) -> Option<Conflict<'a>> {
        let holder = |token| self.survey.later.since(token, lsn).filter(|mark| mark.is_taken);
        if let Some((key, mark)) = to.own_keys(from).find_map(|(key, it)| Some((key, holder(it)?)))
        {
            return Some(conflict(Clash::KeyTaken(key), mark, true));
        }
        let twin = || holder(to.content()).filter(|_| to.declared_identity().is_none());
        let (clash, mark) = match (from, to.rowid().map(holder), to.keys.restore) {
            (Some(_), ..) | (None, Some(None), _) => return None,
            (None, Some(Some(mark)), Restore::ValuesAndRowids | Restore::Exactly) => {
                (Clash::RowidTaken, mark)
            }
            (None, ..) => (Clash::Twin, twin()?),
        };
        // The script looks for a twin only where a run of its own would have put one.
        let is_evident = !matches!(clash, Clash::Twin);
        Some(conflict(clash, mark, is_evident))
    }

    /// The script's premises are those of the end of the log, so it would notice neither of these.
    fn unlinked<'a>(
        &self,
        from: Option<Version<'a>>,
        to: Option<Version<'a>>,
        lsn: Lsn,
    ) -> Option<Conflict<'a>> {
        let Survey { later, links, .. } = &self.survey;
        let gone =
            to.into_iter().flat_map(|to| to.own_parents(from)).find_map(|(reference, token)| {
                // A row that came and went leaves the key to the undo.
                let mark = later.since(token, lsn + 1).filter(|it| {
                    (it.is_taken || !it.was_free) && !self.restored.contains(&token)
                })?;
                Some(conflict(Clash::ParentGone(&reference.parent), mark, false))
            });
        gone.or_else(|| {
            from?.own_keys(to).find_map(|(_, token)| {
                links.get(token).filter(|link| link.balance < 0)?;
                let mark = later.since(token.aspect(Aspect::References), lsn)?;
                (mark.sum > 0).then(|| conflict(Clash::ReferredTo, mark, false))
            })
        })
    }

    fn dependent(
        &self,
        from: Option<Version<'_>>,
        to: Option<Version<'_>>,
        ties: &Ties,
        lsn: Lsn,
    ) -> Option<Conflict<'static>> {
        if self.failed.is_empty() {
            return None;
        }
        let mut needs = ties.needs.clone();
        needs.extend(from.iter().flat_map(|&from| relied_on(from, to)).map(|(_, token)| token));
        needs.extend(to.iter().flat_map(|to| to.own_keys(from)).map(|it| it.1.vacancy()));
        needs.extend(from.filter(|_| to.is_none()).into_iter().flat_map(replacement_tokens));
        // An undo goes backward, so only a row of the same or a later transaction can let this one down.
        let mut failed = needs.iter().filter_map(|token| self.failed.get(token));
        let &(later, _) = failed.find(|(_, own)| *own >= lsn)?;
        Some(Conflict { clash: Clash::Dependent, later, is_evident: true })
    }

    fn note_failure(
        &mut self,
        from: Option<Version<'_>>,
        to: Option<Version<'_>>,
        ties: &Ties,
        later: TxnId,
        lsn: Lsn,
    ) {
        let is_kept =
            |token: &Token| self.survey.later.since(*token, lsn).is_none_or(|it| it.sum >= 0);
        let mut failed = ties.provides.clone();
        let held = from.iter().flat_map(|from| from.own_keys(to)).map(|(_, token)| token);
        failed.extend(held.filter(is_kept).map(Token::vacancy));
        if let Some(to) = to {
            // An older change to the same row starts from what this one would have left.
            let columns = (0..to.row.values.len()).filter(|_| from.is_none());
            let columns = columns.chain(from.into_iter().flat_map(|from| from.changed_columns(to)));
            failed.extend(columns.map(|place| to.identity().column(place)));
            failed.push(to.identity().aspect(Aspect::Values));
            let replaced =
                replacement_tokens(to).filter(|it| self.survey.exchanges.replaced.contains(it));
            failed.extend(replaced.filter(|_| from.is_none()));
        }
        for token in failed {
            if self.failed.get(&token).is_none_or(|(_, own)| *own < lsn) {
                self.failed.insert(token, (later, lsn));
                self.has_learnt = true;
            }
        }
    }

    fn ties(&self, from: Option<Version<'_>>, to: Option<Version<'_>>, lsn: Lsn) -> Ties {
        let Survey { later, links, tables, exchanges: Exchanges { trades, replaced, .. }, .. } =
            &self.survey;
        let mut ties = Ties::default();
        let link = |token| links.get(token).copied().unwrap_or_default();
        if let Some(row) = from.or(to) {
            ties.provides.extend(row.keys.mirrors.iter().filter_map(|mirror| row.original(mirror)));
            ties.needs
                .extend(row.keys.is_mirror.then(|| row.original(&row.row.table.name)).flatten());
        }
        if let Some(row) = from.xor(to).filter(|_| !replaced.is_empty()) {
            let same_key = row.declared_identity().map(|it| it.aspect(Aspect::Replacement));
            ties.replacement = same_key.filter(|it| replaced.contains(it));
            match (ties.replacement, to) {
                (Some(token), None) => ties.provides.push(token.vacancy()),
                (Some(token), Some(_)) => {
                    ties.needs.push(token.vacancy());
                    ties.provides.push(token);
                }
                // Its key changed, and the row with the other key has been deleted by then.
                (None, _) => {
                    ties.is_late =
                        to.is_some() && replacement_tokens(row).any(|it| replaced.contains(&it))
                }
            }
        }
        if let Some(to) = to {
            ties.traded_keys = from.filter(|_| trades.contains(&(lsn, to.table()))).map(|from| {
                [(from, to), (to, from)]
                    .map(|(this, other)| this.own_keys(Some(other)).map(|it| it.1).collect())
            });
            ties.highest_rowid = tables.get(&to.table()).and_then(|it| it.highest_rowid);
            let parents = to.own_parents(from).map(|(_, token)| token);
            ties.needs.extend(parents.filter(|&it| link(it).is_touched || link(it).is_present));
            for (_, token) in to.own_keys(from).filter(|&(_, token)| link(token).is_needed()) {
                ties.provides.push(token);
                ties.is_late |= link(token).need == Need::Early;
            }
        }
        let Some(from) = from else { return ties };
        let goes = |token| link(token).balance < 0;
        let keys = from.own_keys(to).filter(|&(_, token)| goes(token));
        ties.needs.extend(keys.map(|(_, token)| token.aspect(Aspect::References)));
        let still_refers = |reference, token| {
            later.since(from.link_to(reference, token), lsn).is_none_or(|it| it.sum >= 0)
        };
        for (reference, token) in
            from.own_parents(to).filter(|&(reference, it)| goes(it) && still_refers(reference, it))
        {
            ties.provides.push(token.aspect(Aspect::References));
            // All deletes come before all updates.
            ties.is_late |= reference.is_cyclic || to.is_some();
        }
        ties
    }

    fn count_orphans(&mut self, from: Option<Version<'_>>, to: Option<Version<'_>>) {
        let Some(to) = to else { return };
        for (reference, token) in to.own_parents(from) {
            if self.survey.links.get(token).is_some_and(|it| !it.is_touched && !it.is_present) {
                let tables = (to.row.table.name.clone(), reference.parent.clone());
                *self.orphans.entry(tables).or_default() += 1;
            }
        }
    }
}

/// The values of `from` that its statement checks: those that it sets, or else all.
fn relied_on(from: Version<'_>, to: Option<Version<'_>>) -> Vec<(Option<usize>, Token)> {
    let identity = from.identity();
    match to.filter(|_| from.keys.restore != Restore::Exactly) {
        Some(to) => from.changed_columns(to).map(|it| (Some(it), identity.column(it))).collect(),
        None => vec![(None, identity.aspect(Aspect::Values))],
    }
}

fn conflict(clash: Clash<'_>, mark: Mark, is_evident: bool) -> Conflict<'_> {
    Conflict { clash, later: mark.txn, is_evident }
}
