//! A server that the printed commands for a restore have started.

use std::path::Path;

use super::server::{Server, wait_until};
use crate::restores::script;
use crate::support::Ran;

/// A setting for the server that is backed up. It keeps each restore's socket in its own folder.
pub const OWN_SOCKET: &str = "unix_socket_directories = '.'";

pub struct Restored(Server);

impl Restored {
    /// Runs the commands in `report`, and waits for the restore to end.
    pub fn by_following(report: &str, programs: &Path, backup: &Path) -> Self {
        let restored = Self(Server::empty(programs));
        let mut shell = restored.0.command("sh");
        shell.env("PATH", format!("{}:/usr/bin:/bin", programs.display())).env("BACKUP", backup);
        let ran = Ran::of(shell.args(["-c", &script(report)]), b"");
        assert!(ran.stdout.contains("server started"), "{}{}", ran.stderr, restored.log());
        wait_until("the restore ends", || {
            let is_running = restored.0.folder.path("restored/postmaster.pid").exists();
            assert!(is_running, "{}", restored.log());
            restored.log().contains("ready to accept connections")
        });
        restored
    }

    pub fn log(&self) -> String {
        std::fs::read_to_string(self.0.folder.path("restored.log")).unwrap_or_default()
    }

    pub fn sql(&self, query: &str) -> String {
        let mut psql = self.0.command("psql");
        psql.env("PGHOST", self.0.folder.path("restored")).args(["-XqAt", "-v", "ON_ERROR_STOP=1"]);
        Ran::of(&mut psql, query.as_bytes()).exits(0).stdout.trim().to_owned()
    }

    /// Restarts it as the last of the printed steps says, and then stops it.
    pub fn serve(&self, script: &str) {
        self.0.run("pg_ctl", "stop -D restored").exits(0);
        self.0.run("pg_ctl", "start -D restored -l restored.log").exits(0);
        self.sql(script);
        self.0.run("pg_ctl", "stop -D restored").exits(0);
    }
}

impl Drop for Restored {
    fn drop(&mut self) {
        self.0.run("pg_ctl", "stop -D restored -m immediate");
    }
}
