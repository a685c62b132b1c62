//! Runs a seeded history in several sessions, and keeps what the server says that each did.

use std::collections::BTreeMap;
use std::fs;

use serde_json::Value;

use super::plan::{Ending, Plan, Source};
use super::session::{Answer, Session};
use super::statements::{Ddl, Dice, Effect, Layout, SESSIONS};
use crate::listing::Step;
use crate::live::server::Server;
use crate::sample::entries;

/// The rows of all tables, each with its table's name, sorted.
pub type State = Vec<(String, Value)>;

pub fn state(server: &Server) -> State {
    state_after(server, "")
}

/// The state that `sql` would leave. It is rolled back.
pub fn state_after(server: &Server, sql: &str) -> State {
    let text = server.sql(&format!("begin; {sql}; select judge.state(); rollback"));
    let mut lines = Vec::from_iter(text.lines());
    lines.sort_unstable();
    lines.into_iter().map(|line| serde_json::from_str(line).unwrap()).collect()
}

/// A row that was deleted before its table got a column comes back with that column's default. So
/// that there is one right answer, each default is in the end set back to what the old rows got.
const RESET_DEFAULTS: &str = "do $$ declare it record; begin
    for it in select attrelid::regclass, attname, description from pg_attribute
        join pg_description on (objoid, objsubid) = (attrelid, attnum) where attrelid >= 16384
    loop execute format('alter table %s alter %I set default %s', it.attrelid, it.attname, it.description);
    end loop; end $$";

#[derive(Default)]
pub struct Transaction {
    pub steps: Vec<Step>,
    pub ddl: Vec<Ddl>,
    /// Where the WAL ended just before the commit.
    pub end: u64,
    /// How many steps and how much DDL each savepoint keeps.
    savepoints: Vec<(usize, usize)>,
    rolled_back: Vec<Step>,
    /// A statement that fails has changed rows that no trigger has listed.
    has_failed: bool,
    is_prepared: bool,
}

pub struct History {
    // Sessions end before their server does.
    sessions: Vec<Session>,
    pub server: Server,
    /// A copy of the first state, made while the server was stopped.
    pub first: Server,
    backup: Option<Server>,
    pub plan: Plan,
    pub dice: Dice,
    open: [Option<Transaction>; SESSIONS],
    pub committed: Vec<Transaction>,
    pub rolled_back: Vec<Step>,
    /// Where the WAL ended in the first state.
    pub start: u64,
    /// The start of a segment that was begun halfway.
    pub middle: u64,
    story: String,
}

pub fn wal_end(session: &mut Session) -> u64 {
    session.ask("select pg_current_wal_insert_lsn() - '0/0'").text.parse().unwrap()
}

impl History {
    pub fn run(template: &Server, plan: Plan, mut dice: Dice) -> Self {
        let mut server = template.copy("data");
        server.configure(&plan.settings);
        server.start();
        let start = fill(&server, &plan, &mut dice);
        server.stop();
        if plan.source != Source::Filled {
            let mut segments = entries(&server.folder.path("data/pg_wal"));
            segments.retain(|it| it.is_file());
            segments.pop();
            segments.iter().for_each(|it| fs::remove_file(it).unwrap());
        }
        let first = server.copy("data");
        server.start();
        let backup =
            (plan.source == Source::Backup && dice.one_in(2)).then(|| server.base_backup(""));
        let mut history = Self {
            sessions: Vec::new(),
            open: Default::default(),
            committed: Vec::new(),
            rolled_back: Vec::new(),
            middle: 0,
            story: String::new(),
            server,
            first,
            backup,
            plan,
            dice,
            start,
        };
        history.connect();
        history.act();
        history
    }

    /// The arguments of `walmend` that choose this history.
    pub fn command(&self) -> String {
        let backup = self.backup.as_ref().unwrap_or(&self.first).folder.path("data");
        match self.plan.source {
            Source::Backup | Source::Gap => {
                format!("changes data --from-backup {}", backup.display())
            }
            Source::Filled => {
                format!("changes data --from {}", crate::sample::position(self.start))
            }
            Source::Hole => "changes data --salvage".into(),
            Source::Images | Source::Late | Source::NoImages => "changes data".into(),
        }
    }

    pub fn steps(&self) -> Vec<Step> {
        self.committed.iter().flat_map(|it| it.steps.clone()).collect()
    }

    pub fn ddl(&self) -> impl Iterator<Item = &Ddl> {
        self.committed.iter().flat_map(|it| &it.ddl)
    }

    /// Leaves the server running, with no transaction open, ready for a script.
    pub fn resume(&mut self) {
        match self.plan.ending {
            Ending::Running => (0..SESSIONS).for_each(|it| drop(self.ask(it, "rollback"))),
            Ending::Killed | Ending::Stopped => self.server.start(),
        }
        self.sessions.clear();
    }

    fn connect(&mut self) {
        self.sessions = (0..SESSIONS).map(|_| Session::open(&self.server)).collect();
    }

    fn ask(&mut self, session: usize, sql: &str) -> Answer {
        let answer = self.sessions[session].ask(sql);
        let txn = answer.steps.first().map_or("", |it| &it.txn);
        let outcome = if answer.is_refused { "refused" } else { txn };
        self.story += &format!("{session}: {sql}; -- {outcome}\n");
        answer
    }

    fn act(&mut self) {
        let turns = self.dice.rng.u32(40..90);
        for turn in 0..turns {
            if turn == turns / 2 {
                let sql = "select ceil((pg_switch_wal() - '0/0') / 1048576) * 1048576";
                self.middle = self.server.sql(sql).parse().unwrap();
            }
            match self.dice.rng.u32(..100) {
                0..8 => self.maintain(),
                8 => self.restart(),
                _ => {
                    let session = self.dice.rng.usize(..SESSIONS);
                    self.take_turn(self.renamer().unwrap_or(session));
                }
            }
        }
        for session in 0..SESSIONS {
            let is_in_the_way = |it: &Transaction| it.is_prepared || self.plan.has_ddl;
            if self.open[session].as_ref().is_some_and(is_in_the_way) || !self.dice.one_in(3) {
                self.end(session);
            }
        }
        if self.plan.has_ddl {
            self.server.sql(RESET_DEFAULTS);
        }
        if matches!(self.plan.source, Source::Late | Source::Gap) {
            self.server.sql("checkpoint");
        }
        match self.plan.ending {
            Ending::Running => {}
            Ending::Killed => self.server.kill(),
            Ending::Stopped => self.server.stop(),
        }
    }

    /// The listing takes up a new name from its record on, and other sessions only from its commit.
    /// So they keep still in between.
    fn renamer(&self) -> Option<usize> {
        let renames =
            |it: &Transaction| it.ddl.iter().any(|it| it.effect == Effect::RenamesUnlocked);
        self.open.iter().position(|it| it.as_ref().is_some_and(renames))
    }

    fn take_turn(&mut self, session: usize) {
        let Some(open) = &self.open[session] else {
            self.ask(session, "begin");
            self.open[session] = Some(Transaction::default());
            return self.work(session);
        };
        let has_savepoint = !open.savepoints.is_empty();
        match self.dice.rng.u32(..100) {
            0..30 => self.end(session),
            _ if open.is_prepared => {}
            30..36 => {
                self.ask(session, &format!("prepare transaction '{session}'"));
                self.open[session].as_mut().unwrap().is_prepared = true;
            }
            36..52 if has_savepoint && self.dice.one_in(2) => self.roll_back_to_savepoint(session),
            36..48 if has_savepoint && self.dice.one_in(2) => {
                self.ask(session, "release one");
                self.open[session].as_mut().unwrap().savepoints.pop();
            }
            36..56 => {
                self.ask(session, "savepoint one");
                let open = self.open[session].as_mut().unwrap();
                open.savepoints.push((open.steps.len(), open.ddl.len()));
                self.work(session);
            }
            _ => self.work(session),
        }
    }

    fn work(&mut self, session: usize) {
        let others = || (0..SESSIONS).filter(move |&it| it != session);
        // With one changer of definitions at a time, they can be made again in the order of the commits.
        let is_free = others().all(|it| self.open[it].as_ref().is_none_or(|it| it.ddl.is_empty()));
        let is_ddl = self.plan.has_ddl && is_free && self.dice.one_in(4);
        if is_ddl && self.dice.one_in(2) && self.renamer().is_none() {
            others().for_each(|it| self.end(it));
        }
        let layout = layout(&mut self.sessions[session]);
        let ddl = is_ddl.then(|| self.dice.ddl(&layout));
        let sql =
            ddl.as_ref().map_or_else(|| self.dice.work(&layout, session), |it| it.sql.clone());
        let answer = self.ask(session, &sql);
        let open = self.open[session].as_mut().unwrap();
        open.steps.extend(answer.steps);
        open.ddl.extend(ddl);
        open.has_failed |= answer.is_refused;
        match (answer.is_refused, open.savepoints.is_empty()) {
            (false, _) => {}
            (true, false) => self.roll_back_to_savepoint(session),
            (true, true) => self.finish(session, "rollback"),
        }
    }

    fn roll_back_to_savepoint(&mut self, session: usize) {
        self.ask(session, "rollback to one");
        let open = self.open[session].as_mut().unwrap();
        let &(steps, ddl) = open.savepoints.last().unwrap();
        open.rolled_back.extend(open.steps.drain(steps..));
        open.ddl.truncate(ddl);
    }

    fn end(&mut self, session: usize) {
        if let Some(renamer) = self.renamer().filter(|&it| it != session) {
            self.end(renamer);
        }
        if self.open[session].is_some() {
            let verb = if self.dice.one_in(6) { "rollback" } else { "commit" };
            self.finish(session, verb);
        }
    }

    fn finish(&mut self, session: usize, verb: &str) {
        let mut it = self.open[session].take().unwrap();
        if verb == "commit" {
            it.end = wal_end(&mut self.sessions[session]);
        }
        let sql = if it.is_prepared { format!("{verb} prepared '{session}'") } else { verb.into() };
        assert!(!self.ask(session, &sql).is_refused);
        if verb == "rollback" {
            it.rolled_back.append(&mut it.steps);
        }
        if !it.has_failed {
            self.rolled_back.append(&mut it.rolled_back);
        }
        if verb == "commit" {
            self.name_tables(session, &mut it.steps);
            self.committed.push(it);
        }
    }

    /// A table is listed under the name that it has at the commit, or had when it was dropped.
    fn name_tables(&mut self, session: usize, steps: &mut [Step]) {
        let sql = "select json_object_agg(oid, nspname || '.' || relname) from judge.tables";
        let mut names =
            BTreeMap::from_iter(steps.iter().map(|it| (it.oid.clone().unwrap(), it.table.clone())));
        if self.plan.has_ddl {
            names.append(&mut serde_json::from_str(&self.sessions[session].ask(sql).text).unwrap());
        }
        steps.iter_mut().for_each(|it| it.table = names[it.oid.as_ref().unwrap()].clone());
    }

    /// What runs outside any transaction.
    fn maintain(&mut self) {
        let choice = self.dice.rng.u32(..10);
        if choice >= 6 {
            (0..SESSIONS).for_each(|it| self.end(it));
        }
        let Some(idle) =
            self.open.iter().position(|it| it.as_ref().is_none_or(|it| it.is_prepared))
        else {
            self.story += "checkpoint;\n";
            return drop(self.server.sql("checkpoint"));
        };
        let layout = layout(&mut self.sessions[idle]);
        let table = self.dice.pick(&layout.tables);
        let catalogs = [
            "class",
            "attribute",
            "type",
            "enum",
            "namespace",
            "index",
            "constraint",
            "inherits",
            "database",
        ];
        let catalog = self.dice.pick(&catalogs[..if choice == 9 { 2 } else { 9 }]);
        let sql = match choice {
            0..3 => "checkpoint".to_owned(),
            3 => format!("vacuum (analyze) {table}"),
            4 => format!("vacuum (freeze) {table}"),
            5 => "vacuum pg_class, pg_attribute, pg_type, pg_enum, pg_namespace".to_owned(),
            6 => format!("vacuum full {table}"),
            7 => table.cluster(),
            8 if self.dice.one_in(3) => "cluster pg_class using pg_class_oid_index".to_owned(),
            _ => format!("vacuum full pg_{catalog}"),
        };
        self.ask(idle, &sql);
    }

    /// Only prepared transactions outlive it.
    fn restart(&mut self) {
        let is_crash = !self.dice.one_in(3);
        self.story += if is_crash { "-- crash\n" } else { "-- restart\n" };
        if is_crash {
            self.server.kill()
        } else {
            self.server.stop()
        }
        self.server.start();
        self.connect();
        self.open.iter_mut().for_each(|it| drop(it.take_if(|it| !it.is_prepared)));
    }
}

impl Drop for History {
    fn drop(&mut self) {
        self.sessions.clear();
        if let (Ok(folder), true) = (std::env::var("WALMEND_KEEP"), std::thread::panicking()) {
            let folder = std::path::Path::new(&folder)
                .join(format!("{:?}-{}", self.plan.source, self.plan.seed));
            fs::create_dir_all(&folder).unwrap();
            fs::write(folder.join("story"), format!("-- {:?}\n{}", self.plan, self.story)).unwrap();
            let backup = self.backup.as_ref().unwrap_or(&self.first);
            for (server, name) in [(&self.server, "last"), (backup, "first")] {
                let mut copy = std::process::Command::new("cp");
                copy.arg("-aT")
                    .arg(server.folder.path(""))
                    .arg(folder.join(name))
                    .output()
                    .unwrap();
            }
        }
    }
}

fn layout(session: &mut Session) -> Layout {
    serde_json::from_str(&session.ask("select judge.layout()").text).unwrap()
}

/// Makes the first state, ends its segment, and says where the WAL ends.
fn fill(server: &Server, plan: &Plan, dice: &mut Dice) -> u64 {
    let mut session = Session::open(server);
    session.ask(include_str!("schema.sql"));
    if plan.has_lz4 {
        session.ask("alter table docs alter big_lz4 set compression lz4");
    }
    session.ask("set session_replication_role = replica");
    let layout = layout(&mut session);
    for (table, count) in layout.tables.iter().zip([18, 90, 12, 9, 9, 18, 6]) {
        assert!(!session.ask(&dice.insert(&layout, table, count)).is_refused);
        if plan.is_logical {
            let identity = dice.pick(&["default", "full", "full", "nothing"]);
            session.ask(&format!("alter table {table} replica identity {identity}"));
        }
    }
    // Dead rows, and rows that never were, lie among the first state's.
    session.ask("update log set n = 0 where id % 4 = 0; delete from shop.orders where id % 9 = 0");
    session.ask("begin; update shop.scrap set n = 0; delete from events; rollback");
    let statement: &str = dice.pick::<&str>(&[
        "select",
        "vacuum shop.orders, log, shop.scrap",
        "select judge.state()",
    ]);
    session.ask(statement);
    session.ask("select pg_switch_wal()");
    wal_end(&mut session)
}
