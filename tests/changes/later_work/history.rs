//! Earlier work, an accident and later work, on a real database.

use std::collections::{BTreeMap, BTreeSet};

use rusqlite::Connection;

use super::model::{Accident, Conflict, changed_rows};
use super::schema::{self, RowId, Rows, SETTINGS, TABLES, Table, literal, read_names, read_rows};
use super::statements::{ACCIDENTS, Statements};
use crate::oracle::Live;

/// Whether later work may get in the way of the undo, and whether the script is written after it.
#[derive(Debug, Clone, Copy)]
pub struct Stage {
    pub may_conflict: bool,
    pub is_in_log: bool,
}

pub struct History {
    pub live: Live,
    pub statements: Statements,
    setup: String,
    /// The SQL of T1, T2 and so on, with the rows that each changed.
    pub commits: Vec<(String, BTreeSet<RowId>)>,
    pub accident: Accident,
    /// As in T3.
    pub accident_number: usize,
    /// What messages call the accident's rows.
    pub names: BTreeMap<RowId, Vec<String>>,
    pub now: Rows,
    pub at_end_of_log: Rows,
    /// Each row that has come into conflict, with why, and in which transaction.
    pub conflicts: BTreeMap<RowId, (Conflict, usize)>,
    /// Those of them that are in the log when the script is written.
    pub logged: BTreeSet<RowId>,
}

impl History {
    /// A history up to its accident.
    pub fn new(seed: u64) -> Self {
        let mut statements = Statements::new(seed);
        let setup = setup(&mut statements);
        let live = Live::in_wal_mode(&setup);
        let mut history = Self {
            at_end_of_log: Rows::new(),
            now: read_rows(&live.db),
            live,
            statements,
            setup,
            commits: Vec::new(),
            accident: Accident { before: Rows::new(), after: Rows::new() },
            accident_number: 0,
            names: BTreeMap::new(),
            conflicts: BTreeMap::new(),
            logged: BTreeSet::new(),
        };
        for _ in 0..4 {
            let table = &TABLES[history.statements.rng.usize(..6)];
            let sql = history.statements.work(table, &history.now, &history.now);
            history.try_commit(sql, |_, _| true);
        }
        let (before, mut names) = (history.now.clone(), read_names(&history.live.db));
        // One kind may find nothing to change, so the next then gets its turn.
        for attempt in 0.. {
            let kind = (seed as usize + attempt / 8) % ACCIDENTS;
            let sql = history.statements.accident(kind, &before);
            if history.try_commit(sql, |_, _| true) {
                break;
            }
        }
        history.accident = Accident { before, after: history.now.clone() };
        names.extend(read_names(&history.live.db));
        history.names =
            history.accident.rows().into_iter().map(|id| (id.clone(), names[id].clone())).collect();
        history.accident_number = history.commits.len();
        history
    }

    /// Rolls `sql` back if it fails, changes no row, or leads to rows that are not `is_wanted`.
    fn try_commit(&mut self, sql: String, is_wanted: impl Fn(&Self, &Rows) -> bool) -> bool {
        self.live.run("BEGIN");
        let rows = self.live.db.execute_batch(&sql).ok().map(|()| read_rows(&self.live.db));
        let Some(rows) = rows.filter(|rows| *rows != self.now && is_wanted(self, rows)) else {
            self.live.run("ROLLBACK");
            return false;
        };
        self.live.run("COMMIT");
        self.commits.push((sql, changed_rows(&self.now, &rows).into_iter().cloned().collect()));
        self.now = rows;
        true
    }

    pub fn work(&mut self, stage: Stage) {
        let hit = Vec::from_iter(self.names.keys().map(|id| id.0).filter(|&name| name != "audit"));
        for _ in 0..self.statements.rng.usize(4..16) {
            let rng = &mut self.statements.rng;
            let table = match rng.choice(&hit).filter(|_| rng.bool()) {
                Some(name) => Table::named(name),
                None => &TABLES[rng.usize(..6)],
            };
            let sql = self.statements.work(table, &self.now, &self.accident.before);
            self.try_later(sql, stage);
        }
        if stage.may_conflict && self.statements.rng.bool() {
            self.seek_rare_conflict(stage);
        }
        if stage.is_in_log && self.statements.rng.u8(..4) > 0 {
            self.change_back(stage);
        }
    }

    /// Work at random seldom meets the accident through a constraint.
    fn seek_rare_conflict(&mut self, stage: Stage) {
        use Conflict::{KeyTaken, ParentGone, ReferredTo, UniqueTaken};
        let is_wanted = |history: &Self, rows: &Rows| {
            history.accident.conflicts(rows).iter().any(|(id, why)| {
                matches!(why, KeyTaken | UniqueTaken | ParentGone | ReferredTo)
                    && !history.conflicts.contains_key(id)
            })
        };
        for table in TABLES[..4].iter().cycle().take(32) {
            let sql = self.statements.work(table, &self.now, &self.accident.before);
            if self.try_commit(sql, |it, rows| is_wanted(it, rows) && it.allows(rows, stage)) {
                return self.note_conflicts(stage);
            }
        }
    }

    /// Gives one conflicting row the values again that the accident left in it.
    fn change_back(&mut self, stage: Stage) {
        let changed = self.conflicts.iter().find(|(_, it)| it.0 == Conflict::ColumnChanged);
        let Some((id, _)) = changed else { return };
        let fields = Table::named(id.0).columns.iter().zip(&self.accident.after[id]);
        let fields =
            Vec::from_iter(fields.map(|(it, value)| format!("{} = {}", it.0, literal(value))));
        let (key, others) = fields.split_at(id.1.len());
        let sql = format!("UPDATE {} SET {} WHERE {};", id.0, others.join(", "), key.join(" AND "));
        self.try_later(sql, stage);
    }

    fn try_later(&mut self, sql: String, stage: Stage) {
        // A statement that only fires a trigger may find no row in the history without the accident.
        let does_work =
            |old: &Rows, new: &Rows| changed_rows(old, new).iter().any(|id| id.0 != "audit");
        if self.try_commit(sql, |it, rows| does_work(&it.now, rows) && it.allows(rows, stage)) {
            self.note_conflicts(stage);
        }
    }

    fn note_conflicts(&mut self, stage: Stage) {
        for (id, conflict) in self.accident.conflicts(&self.now) {
            self.logged.extend(stage.is_in_log.then(|| id.clone()));
            self.conflicts.entry(id).or_insert((conflict, self.commits.len()));
        }
    }

    /// Work that clears a conflict away is kept only where the answer is beyond dispute: if the log
    /// shows that a row was changed or deleted, that stands. A value that was taken and given up
    /// again, or anything that passed after the script was written, could be judged either way.
    fn allows(&self, rows: &Rows, stage: Stage) -> bool {
        use Conflict::{ColumnChanged, Deleted, InsertedRowChanged, ParentGone};
        let conflicts = self.accident.conflicts(rows);
        let stands = |(id, (why, _)): (&RowId, &(Conflict, usize))| {
            let lasts = matches!(why, ColumnChanged | InsertedRowChanged | Deleted | ParentGone);
            conflicts.contains_key(id) || (lasts && self.logged.contains(id))
        };
        self.conflicts.iter().all(stands)
            && (stage.may_conflict || conflicts.keys().all(|id| self.conflicts.contains_key(id)))
    }

    /// The rows that the same history leaves if the accident never happens.
    pub fn replayed_without_accident(&self) -> Rows {
        let db = Connection::open_in_memory().unwrap();
        db.execute_batch(&self.setup).unwrap();
        for (_, (sql, _)) in (1..).zip(&self.commits).filter(|it| it.0 != self.accident_number) {
            db.execute_batch(sql).unwrap();
        }
        read_rows(&db)
    }
}

/// The schema, and a few rows for each table.
fn setup(statements: &mut Statements) -> String {
    let (db, mut setup) = (Connection::open_in_memory().unwrap(), SETTINGS.to_owned());
    setup += &schema::definitions();
    db.execute_batch(&setup).unwrap();
    for table in &TABLES[..6] {
        let parents = read_rows(&db);
        for _ in 0..statements.rng.u8(6..14) {
            let sql = statements.insert(table, &parents);
            if db.execute_batch(&sql).is_ok() {
                setup += &sql;
            }
        }
    }
    setup
}

impl Drop for History {
    fn drop(&mut self) {
        if std::thread::panicking() {
            for (number, (sql, _)) in (1..).zip(&self.commits) {
                let mark = if number == self.accident_number { " (the accident)" } else { "" };
                eprintln!("T{number}{mark}: {sql}");
            }
            eprintln!("conflicts: {:?}\nin the log: {:?}", self.conflicts, self.logged);
        }
    }
}
