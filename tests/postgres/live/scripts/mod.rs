//! Undo and redo scripts, run by psql and judged by SELECT.

mod conflicts;
mod definitions;
mod load;
mod rights;
mod rows;
mod safety;

use std::cell::Cell;
use std::process::Command;

use super::server::{Server, versions};
use crate::support::Ran;

/// A database of its own on a shared server. The role `app` owns it, and is no superuser.
struct Database<'a> {
    server: &'a Server,
    name: String,
    /// Who makes the tables and runs the scripts.
    user: &'static str,
}

struct Cluster {
    server: Server,
    databases: Cell<u32>,
}

fn on_each_version(test: impl Fn(&Cluster)) {
    for programs in versions() {
        println!("{}", programs.display());
        let server = Server::new(&programs, "checkpoint_timeout = 1h\nwal_keep_size = 1GB");
        server.sql("CREATE ROLE app LOGIN");
        test(&Cluster { server, databases: Cell::new(0) });
    }
}

impl Cluster {
    fn database(&self, user: &'static str, options: &str, tables: &str) -> Database<'_> {
        let name = format!("db{}", self.databases.replace(self.databases.get() + 1));
        self.server.sql(&format!("CREATE DATABASE {name} OWNER app TEMPLATE template0 {options}"));
        let database = Database { server: &self.server, name, user };
        database.sql(tables);
        self.server.sql("CHECKPOINT");
        database
    }

    fn with(&self, tables: &str) -> Database<'_> {
        self.database("walmend", "ENCODING UTF8", tables)
    }

    /// The same tables twice: a superuser's, and their owner's.
    fn for_both_users(&self, tables: &str) -> [Database<'_>; 2] {
        ["walmend", "app"].map(|user| self.database(user, "ENCODING UTF8", tables))
    }
}

impl Database<'_> {
    fn client(&self, program: &str) -> Command {
        let mut command = self.server.command(program);
        command.env("PGDATABASE", &self.name).env("PGUSER", self.user);
        command
    }

    #[track_caller]
    fn sql(&self, sql: &str) -> String {
        let mut psql = self.client("psql");
        psql.args(["-XqAt", "-v", "ON_ERROR_STOP=1"]).env("PGCLIENTENCODING", "UTF8");
        Ran::of(&mut psql, sql.as_bytes()).exits(0).stdout.trim().to_owned()
    }

    /// Runs `sql` as one transaction, and gives its xid.
    #[track_caller]
    fn commit(&self, sql: &str) -> String {
        self.sql(&format!("BEGIN; {sql}; SELECT txid_current(); COMMIT"))
    }

    /// Every row of every table.
    fn rows(&self) -> String {
        self.sql(
            "SELECT format('SELECT %s, encode(textsend(r), ''escape'') FROM (SELECT (t.*)::text AS r FROM ONLY %s t) t ORDER BY 2', oid, oid::regclass)
            FROM pg_class WHERE relkind = 'r' AND oid > 16383 ORDER BY oid \\gexec",
        )
    }

    /// What a script may switch off meanwhile.
    fn guards(&self) -> String {
        self.sql(
            "SELECT conrelid, conname, pg_get_constraintdef(oid), obj_description(oid) FROM pg_constraint
                WHERE conrelid > 16383 AND conparentid = 0 ORDER BY 1, 2;
            SELECT tgrelid, tgfoid, tgenabled FROM pg_trigger ORDER BY 1, 2, 3;
            SELECT rulename, ev_enabled FROM pg_rewrite WHERE oid > 16383 ORDER BY 1;
            SELECT oid FROM pg_class WHERE relforcerowsecurity ORDER BY 1",
        )
    }

    fn changes(&self, options: &str) -> Ran {
        self.server.walmend(&format!("changes data {options}"))
    }

    #[track_caller]
    fn undo(&self, xids: &str) -> String {
        self.changes(&format!("--txn {xids} --sql undo")).exits(0).stdout
    }

    fn skipping(&self, xids: &str) -> Ran {
        self.changes(&format!("--txn {xids} --sql undo --on-conflict skip"))
    }

    #[track_caller]
    fn redo(&self, xids: &str) -> String {
        self.changes(&format!("--txn {xids} --sql redo")).exits(0).stdout
    }

    fn run_with(&self, options: &str, script: impl AsRef<[u8]>) -> Ran {
        let mut psql = self.client("psql");
        Ran::of(psql.arg("-X").args(options.split_whitespace()).args(["-f", "-"]), script.as_ref())
    }

    fn run(&self, script: &str) -> Ran {
        self.run_with("", script)
    }

    #[track_caller]
    fn refuses(&self, script: &str, why: &str) {
        let before = (self.rows(), self.guards());
        self.run(script).exits(3).says(why);
        assert_eq!((self.rows(), self.guards()), before);
    }

    /// Commits each of `accidents`. Their undo must restore every row, once, and their redo repeat them.
    #[track_caller]
    fn round_trip(&self, accidents: &[&str]) {
        let (first, guards) = (self.rows(), self.guards());
        let xids = Vec::from_iter(accidents.iter().map(|sql| self.commit(sql))).join(",");
        let last = self.rows();
        assert_ne!(first, last);
        let (undo, redo) = (self.undo(&xids), self.redo(&xids));
        self.run(&undo).exits(0);
        assert_eq!(self.rows(), first, "{accidents:?}");
        self.refuses(&undo, "changed nothing");
        self.run(&redo).exits(0);
        assert_eq!((self.rows(), self.guards()), (last, guards), "{accidents:?}");
    }
}

const SHOP: &str = "
    CREATE TABLE customers (id int PRIMARY KEY, email text UNIQUE, credit int CHECK (credit >= 0));
    CREATE TABLE orders (id int PRIMARY KEY, customer int REFERENCES customers ON DELETE CASCADE ON UPDATE CASCADE, total int);
    CREATE TABLE items (id int PRIMARY KEY, of_order int REFERENCES orders ON DELETE CASCADE);
    COMMENT ON CONSTRAINT orders_customer_fkey ON orders IS 'who pays';
    INSERT INTO customers SELECT i, 'c' || i, i FROM generate_series(1, 4) i;
    INSERT INTO orders SELECT i * 10, i, i FROM generate_series(1, 4) i;
    INSERT INTO items SELECT i * 100, i * 10 FROM generate_series(1, 4) i;";
