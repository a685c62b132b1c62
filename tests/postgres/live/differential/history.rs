//! What operators do with servers. Each history ends in a data directory that is about to be started.

use std::collections::BTreeSet;
use std::io::Write;
use std::path::Path;
use std::process::{Child, Stdio};
use std::time::{Duration, Instant};

use fastrand::Rng;

use super::super::server::{Server, wait_until};
use super::Fate;
use crate::support::Ran;

/// A stopped server with the tables that every history uses.
pub fn template(programs: &Path) -> Server {
    let settings = "max_prepared_transactions = 20\nwal_log_hints = on\nwal_keep_size = 32MB\nwal_retrieve_retry_interval = 100ms";
    let mut server = Server::new(programs, settings);
    server.sql("create table t(n int primary key, pad text); create table scratch(n int); insert into scratch values (0)");
    server.stop();
    server
}

/// A data directory, and the rows of `t` that a server on it must have.
pub struct Subject {
    pub server: Server,
    pub rows: BTreeSet<u32>,
    /// The last segment that holds any of those, if no other server has it.
    pub last_segment: Option<String>,
}

impl Subject {
    fn new(server: Server, rows: &BTreeSet<u32>) -> Self {
        Self { server, rows: rows.clone(), last_segment: None }
    }

    /// A standby that lacks WAL waits for ever, so it gets little time unless it should open.
    pub fn start(&mut self, should_open: bool) -> Fate {
        let is_standby = self.server.folder.path("data/standby.signal").exists();
        let ready = if is_standby { "ready to accept read" } else { "ready to accept connections" };
        let patience = Duration::from_secs(if should_open || !is_standby { 30 } else { 1 });
        if !self.server.start_until(ready, patience) {
            return Fate::Fails;
        }
        let deadline = Instant::now() + patience;
        loop {
            let script = "checkpoint; select count(*) from scratch \\g /dev/null\nselect n from t;\n\\c template1\nselect from pg_class limit 0 \\g /dev/null";
            let ran = Ran::of(
                self.server.command("psql").args(["-XqAt", "-v", "ON_ERROR_STOP=1"]),
                script.as_bytes(),
            );
            let rows = BTreeSet::from_iter(ran.stdout.lines().filter_map(|line| line.parse().ok()));
            match (ran.code, rows.is_superset(&self.rows)) {
                (0, true) => return Fate::Whole,
                // A standby opens before it has replayed all that it has.
                _ if is_standby && Instant::now() < deadline => {
                    std::thread::sleep(Duration::from_millis(50))
                }
                (0, false) => return Fate::LacksRows,
                _ => return Fate::Limps(ran.stderr),
            }
        }
    }
}

pub struct World {
    pub rng: Rng,
    pub story: Vec<&'static str>,
    /// Only its folder is used.
    pub archive: Server,
    primary: Server,
    /// The rows whose commits the primary has acknowledged.
    rows: BTreeSet<u32>,
    next: u32,
    is_archiving: bool,
    /// Sessions that stay within a transaction.
    sessions: Vec<Child>,
    /// Servers that the subject may stream from.
    bystanders: Vec<Server>,
}

impl World {
    pub fn new(template: &Server, mut rng: Rng) -> Self {
        let (mut primary, archive) = (template.copy("data"), Server::empty(&template.programs));
        let is_archiving = rng.bool();
        let to = archive.folder.path("").display().to_string();
        let archiving =
            format!("archive_mode = on\narchive_command = 'cp %p {to}/new && mv {to}/new {to}/%f'");
        let options = [
            "shared_buffers = 1MB",
            "wal_level = logical",
            "track_commit_timestamp = on",
            "wal_compression = on",
        ];
        options
            .into_iter()
            .filter(|_| rng.u8(..3) == 0)
            .for_each(|option| primary.configure(option));
        primary.configure(if is_archiving { &archiving } else { "" });
        primary.start();
        let (rows, story, sessions, bystanders) = Default::default();
        Self { rng, story, archive, primary, rows, next: 0, is_archiving, sessions, bystanders }
    }

    pub fn draw(&mut self) -> Subject {
        for _ in 0..self.rng.u8(..3) {
            self.work();
            match self.rng.u8(..5) {
                0 | 1 => self.restart(),
                2 if self.is_archiving => self.go_back(),
                _ => drop(self.fail_over()),
            }
        }
        self.work();
        let mut subject = match self.rng.u8(..12) {
            0..=3 => self.downed_primary(),
            4 => self.backup_of_primary(),
            5 => self.backup_of_standby(),
            6 | 7 => self.downed_standby(),
            8 => self.rewound_primary(),
            9 => self.freshly_promoted(),
            _ if self.is_archiving => self.restore(),
            _ => self.downed_primary(),
        };
        if self.rng.u8(..5) == 0 && subject.server.folder.path("data/standby.signal").exists() {
            self.story.push("a first start fails on a setting");
            subject.server.configure("max_connections = 20");
            assert!(!subject.server.try_start());
            assert_eq!(subject.server.walmend("recover --dry-run data").code, 4);
            subject.server.configure("max_connections = 100");
        }
        subject
    }

    fn work(&mut self) {
        let mut script = String::new();
        for _ in 0..self.rng.u8(2..9) {
            self.next += 1;
            let n = self.next;
            script += &match self.rng.u8(..22) {
                0..=2 => "checkpoint;".to_owned(),
                3 | 4 => "select pg_switch_wal();".to_owned(),
                5 | 6 => format!("create table bulk{n} as select g, repeat('x', 900) from generate_series(1, 1500) g;"),
                7 => format!("create table gone{n} as select generate_series(1, 500); truncate gone{n}; drop table gone{n};"),
                8 => "begin; select from scratch for share; savepoint s; update scratch set n = n + 1; commit;".to_owned(),
                9 => format!("begin; create table kept{n}(); prepare transaction 'p{n}';"),
                10 => format!("begin; create table settled{n}(); prepare transaction 'p{n}'; checkpoint; commit prepared 'p{n}';"),
                11 => format!("begin; insert into t values (-{n}); rollback;"),
                12 => "insert into scratch select generate_series(1, 3000); delete from scratch where n > 0; vacuum scratch, t;".to_owned(),
                13 => format!("select pg_create_physical_replication_slot('s{n}', true) from (select count(*) from pg_replication_slots having count(*) < 4) few;"),
                14 => format!("select pg_replication_origin_create('o{n}');"),
                15 => "vacuum full pg_proc, pg_tablespace;".to_owned(),
                16 => format!("create unlogged table fleeting{n} as select generate_series(1, 500);"),
                17 => format!("create database d{n};") + &if n.is_multiple_of(2) { format!("drop database d{n};") } else { String::new() },
                _ => "update t set pad = 'y';".to_owned(),
            };
            script += &format!("\ninsert into t values ({n}, repeat('z', 100));\n");
            self.rows.insert(n);
        }
        self.primary.sql(&script);
    }

    fn leave_transaction_open(&mut self) {
        let mut psql = self.primary.command("psql");
        let mut session =
            psql.arg("-Xq").stdin(Stdio::piped()).stderr(Stdio::null()).spawn().unwrap();
        let script = "begin; create table open() ; insert into t select -g from generate_series(1000, 3000) g; set application_name = 'open';\n";
        session.stdin.as_mut().unwrap().write_all(script.as_bytes()).unwrap();
        self.sessions.push(session);
        until(
            &self.primary,
            "select count(*) > 0 from pg_stat_activity where application_name = 'open'",
        );
    }

    fn bring_down(&mut self, server: &mut Server) {
        if self.rng.u8(..3) == 0 {
            self.story.push("stop");
            server.stop();
        } else {
            self.story.push("kill");
            server.kill();
        }
    }

    fn take_primary(&mut self, next: Server) -> Server {
        std::mem::replace(&mut self.primary, next)
    }

    fn restart(&mut self) {
        let mut server = self.take_primary(Server::empty(&self.archive.programs));
        self.bring_down(&mut server);
        self.story.push("start");
        server.start();
        self.primary = server;
    }

    fn downed_primary(&mut self) -> Subject {
        if self.rng.u8(..3) == 0 {
            self.leave_transaction_open();
        }
        let last_segment =
            Some(self.primary.sql("select pg_walfile_name(pg_current_wal_flush_lsn())"));
        let mut server = self.take_primary(Server::empty(&self.archive.programs));
        self.bring_down(&mut server);
        Subject { last_segment, ..Subject::new(server, &self.rows) }
    }

    fn backup_options(&mut self) -> &'static str {
        let options =
            *self.rng.choice(&["-X stream", "-X fetch", "-X stream -R", "-X fetch -R"]).unwrap();
        self.story.push(options);
        options
    }

    fn backup_of_primary(&mut self) -> Subject {
        self.story.push("backup");
        let options = self.backup_options();
        Subject::new(self.primary.base_backup(options), &self.rows)
    }

    /// A running standby that has caught up with some work.
    fn standby(&mut self) -> Server {
        self.story.push("standby");
        let mut standby = self.primary.base_backup("-R");
        standby.start();
        for _ in 0..self.rng.u8(1..3) {
            self.work();
            self.catch_up(&standby);
            if self.rng.bool() {
                standby.sql("checkpoint");
            }
        }
        standby
    }

    fn catch_up(&self, standby: &Server) {
        let end = self.primary.sql("select pg_current_wal_flush_lsn()");
        until(standby, &format!("select pg_last_wal_replay_lsn() >= '{end}'"));
    }

    fn backup_of_standby(&mut self) -> Subject {
        let (standby, options) = (self.standby(), self.backup_options());
        // It has only what the standby had written out, unless it goes on streaming.
        standby.sql("checkpoint");
        let rows = if options.ends_with("-R") { self.rows.clone() } else { BTreeSet::new() };
        let copy = standby.base_backup(options);
        self.bystanders.push(standby);
        Subject::new(copy, &rows)
    }

    fn downed_standby(&mut self) -> Subject {
        let mut standby = self.standby();
        self.bring_down(&mut standby);
        let subject = Subject::new(standby, &self.rows);
        if self.rng.bool() {
            self.work();
        }
        subject
    }

    /// Gives the old primary, which is down, and may have gone on alone.
    fn fail_over(&mut self) -> Server {
        let standby = self.standby();
        self.story.push("promote");
        standby.run("pg_ctl", "promote -W -D data").exits(0);
        until(&standby, "select not pg_is_in_recovery()");
        let mut old = self.take_primary(standby);
        old.sql("alter system set archive_command = 'true'; select pg_reload_conf(); insert into t values (-1)");
        self.bring_down(&mut old);
        old
    }

    fn freshly_promoted(&mut self) -> Subject {
        self.fail_over();
        if self.rng.bool() {
            self.work();
        }
        self.downed_primary()
    }

    fn rewound_primary(&mut self) -> Subject {
        let mut old = self.fail_over();
        self.work();
        self.primary.sql("checkpoint");
        self.story.push("rewind");
        let source = format!(
            "--source-server=host={} dbname=postgres",
            self.primary.folder.path("").display()
        );
        Ran::of(old.command("pg_rewind").args(["-D", "data", "-N", "-R", &source]), b"").exits(0);
        if self.rng.bool() {
            old.start();
            self.catch_up(&old);
            self.bring_down(&mut old);
        }
        Subject::new(old, &self.rows)
    }

    /// A backup that is set up to roll forward through the archive.
    fn restore(&mut self) -> Subject {
        let options = *self.rng.choice(&["-X none", "-X stream"]).unwrap();
        self.story.extend(["restore", options]);
        let backup = self.primary.base_backup(options);
        self.work();
        let mut rows = self.rows.clone();
        let query = "select pg_create_restore_point('here'); select txid_current(); select now()";
        let marks = Vec::from_iter(self.primary.sql(query).lines().map(str::to_owned));
        self.work();
        let last = self.primary.sql("select pg_walfile_name(pg_switch_wal())");
        wait_until("the segment is archived", || self.archive.folder.path(&last).exists());
        let (name, value) = match self.rng.u8(..6) {
            0 => ("recovery_target_lsn", &*marks[0]),
            1 => ("recovery_target_xid", &*marks[1]),
            2 => ("recovery_target_time", &*marks[2]),
            3 => ("recovery_target_name", "here"),
            _ => {
                rows = self.rows.clone();
                ("recovery_target_name", "")
            }
        };
        self.story.push(if value.is_empty() { "to the end" } else { name });
        let archive = self.archive.folder.path("");
        let settings = format!(
            "restore_command = 'cp {}/%f %p'\nrecovery_target_action = promote\n{name} = '{value}'\n",
            archive.display()
        );
        backup
            .shell(&format!(
                "echo \"{settings}\" > data/postgresql.auto.conf && touch data/recovery.signal"
            ))
            .exits(0);
        Subject { last_segment: Some(last), ..Subject::new(backup, &rows) }
    }

    fn go_back(&mut self) {
        let Subject { mut server, rows, .. } = self.restore();
        self.primary.kill();
        assert!(
            server.start_until("ready to accept connections", Duration::from_secs(60)),
            "{}",
            server.log()
        );
        server.sql("alter system reset all");
        (self.primary, self.rows) = (server, rows);
    }
}

impl Drop for World {
    fn drop(&mut self) {
        self.sessions
            .iter_mut()
            .for_each(|session| drop(session.kill().and_then(|()| session.wait())));
    }
}

fn until(server: &Server, query: &str) {
    wait_until(query, || server.sql(query) == "t");
}
