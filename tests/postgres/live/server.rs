//! A real server in a scratch folder, on a socket of its own.
//!
//! `WALMEND_POSTGRES` lists the folders of the servers' programs, with colons between. The default
//! is Debian's version 15, which also lends its client programs to a version that has none.

use std::fs::{self, OpenOptions, Permissions};
use std::io::Write;
use std::os::unix::fs::PermissionsExt;
use std::os::unix::process::CommandExt;
use std::path::{Path, PathBuf};
use std::process::{Child, Command};
use std::time::{Duration, Instant};

use nix::sys::signal::{Signal, kill};
use nix::unistd::Pid;

use crate::support::{Folder, Ran};

pub const DEBIAN: &str = "/usr/lib/postgresql/15/bin";
/// PostgreSQL refuses to run as root.
const NOBODY: u32 = 65534;

pub fn versions() -> Vec<PathBuf> {
    std::env::var("WALMEND_POSTGRES")
        .unwrap_or(DEBIAN.into())
        .split(':')
        .map(PathBuf::from)
        .collect()
}

/// The number in an environment variable.
pub fn number(variable: &str, default: u64) -> u64 {
    std::env::var(variable).map_or(default, |it| it.parse().unwrap())
}

pub fn wait_until(what: &str, mut is_so: impl FnMut() -> bool) {
    let deadline = Instant::now() + Duration::from_secs(120);
    while !is_so() {
        assert!(Instant::now() < deadline, "waited in vain until {what}");
        std::thread::sleep(Duration::from_millis(20));
    }
}

/// Its data directory is `data` in [`Self::folder`].
pub struct Server {
    pub folder: Folder,
    pub programs: PathBuf,
    postmaster: Option<Child>,
}

impl Server {
    /// A folder with no data directory yet.
    pub fn empty(programs: &Path) -> Self {
        let server =
            Self { folder: Folder::new(), programs: programs.to_owned(), postmaster: None };
        fs::set_permissions(server.folder.path(""), Permissions::from_mode(0o700)).unwrap();
        if nix::unistd::geteuid().is_root() {
            std::os::unix::fs::chown(server.folder.path(""), Some(NOBODY), Some(NOBODY)).unwrap();
        }
        server
    }

    /// A running server with segments of 1 MiB. A kill loses nothing that fsync would have kept.
    pub fn new(programs: &Path, settings: &str) -> Self {
        Self::with_options(programs, "", settings)
    }

    /// The same, with further `options` for initdb.
    pub fn with_options(programs: &Path, options: &str, settings: &str) -> Self {
        let mut server = Self::empty(programs);
        let line = format!("-N -A trust -U walmend --no-locale --wal-segsize=1 {options} data");
        server.run("initdb", &line).exits(0);
        server.configure("listen_addresses = ''\nfsync = off\nautovacuum = off\ndynamic_shared_memory_type = mmap");
        server.configure(&format!("max_wal_size = 1GB\nshared_buffers = 16MB\n{settings}"));
        server.start();
        server
    }

    /// A copy of this stopped server, or of its backup `name`.
    pub fn copy(&self, name: &str) -> Self {
        let copy = Self::empty(&self.programs);
        copy.run("cp", &format!("-a {} data", self.folder.path(name).display())).exits(0);
        copy
    }

    /// What `pg_basebackup` takes of this running server.
    pub fn base_backup(&self, options: &str) -> Self {
        let (copy, host) = (Self::empty(&self.programs), self.folder.path(""));
        copy.run("pg_basebackup", &format!("-h {} -D data -c fast -N {options}", host.display()))
            .exits(0);
        copy
    }

    pub fn configure(&self, lines: &str) {
        let file = OpenOptions::new().append(true).open(self.folder.path("data/postgresql.conf"));
        writeln!(file.unwrap(), "{lines}").unwrap();
    }

    /// A program of the server's, or of the system's, run as the server's user.
    pub fn command(&self, program: &str) -> Command {
        let own = [self.programs.join(program), Path::new(DEBIAN).join(program)];
        let mut command =
            Command::new(own.into_iter().find(|it| it.exists()).unwrap_or(program.into()));
        command.current_dir(self.folder.path("")).env_clear().env("PATH", "/usr/bin:/bin");
        command
            .env("PGHOST", self.folder.path(""))
            .env("PGUSER", "walmend")
            .env("PGDATABASE", "postgres");
        if nix::unistd::geteuid().is_root() {
            command.uid(NOBODY).gid(NOBODY);
        }
        command
    }

    pub fn run(&self, program: &str, arguments: &str) -> Ran {
        Ran::of(self.command(program).args(arguments.split_whitespace()), b"")
    }

    pub fn walmend(&self, line: &str) -> Ran {
        self.folder.run(line)
    }

    pub fn sql(&self, script: &str) -> String {
        let mut psql = self.command("psql");
        // The steps of the last resort start the server there.
        if self.folder.path("data.socket/.s.PGSQL.5432").exists() {
            psql.env("PGHOST", self.folder.path("data.socket"));
        }
        let ran = Ran::of(psql.args(["-XqAt", "-v", "ON_ERROR_STOP=1"]), script.as_bytes());
        ran.exits(0).stdout.trim().to_owned()
    }

    /// What the server has logged since it was last started.
    pub fn log(&self) -> String {
        String::from_utf8_lossy(&self.folder.read("log")).into_owned()
    }

    /// Says whether the server opened.
    pub fn try_start(&mut self) -> bool {
        let has_opened = self.start_until("ready to accept", Duration::from_secs(120));
        assert!(has_opened || self.postmaster.is_none(), "it neither starts nor gives up");
        has_opened
    }

    /// Says whether the server logged `words` before it gave up, and before its time was over.
    pub fn start_until(&mut self, words: &str, patience: Duration) -> bool {
        let mut command = self.command("postgres");
        command.args(["-D", "data", "-h", "", "-k"]).arg(self.folder.path(""));
        let log = fs::File::create(self.folder.path("log")).unwrap();
        let deadline = Instant::now() + patience;
        self.postmaster = Some(command.stderr(log).spawn().unwrap());
        while !self.log().contains(words) {
            self.postmaster.take_if(|postmaster| postmaster.try_wait().unwrap().is_some());
            if self.postmaster.is_none() || Instant::now() > deadline {
                return false;
            }
            std::thread::sleep(Duration::from_millis(10));
        }
        true
    }

    pub fn start(&mut self) {
        assert!(self.try_start(), "{}", self.log());
    }

    pub fn stop(&mut self) {
        let mut postmaster = self.postmaster.take().unwrap();
        kill(Pid::from_raw(postmaster.id() as i32), Signal::SIGINT).unwrap();
        postmaster.wait().unwrap();
    }

    /// SIGKILL for the postmaster and each of its children.
    pub fn kill(&mut self) {
        let Some(mut postmaster) = self.postmaster.take() else { return };
        let id = postmaster.id();
        let is_in = |id: &str, states: &str| {
            let stat = fs::read_to_string(format!("/proc/{id}/stat")).unwrap_or_default();
            stat.rsplit_once(") ").is_none_or(|(_, rest)| states.contains(&rest[..1]))
        };
        // Stopped, it starts no more children and reaps none, so their numbers stay theirs.
        kill(Pid::from_raw(id as i32), Signal::SIGSTOP).unwrap();
        wait_until("the postmaster stops", || is_in(&id.to_string(), "TZ"));
        let children = fs::read_to_string(format!("/proc/{id}/task/{id}/children")).unwrap();
        for child in children.split_whitespace() {
            kill(Pid::from_raw(child.parse().unwrap()), Signal::SIGKILL).unwrap();
        }
        wait_until("its children die", || {
            children.split_whitespace().all(|child| is_in(child, "Z"))
        });
        postmaster.kill().and_then(|()| postmaster.wait()).unwrap();
        // Its seventh line names the server's shared memory, which would otherwise stay.
        let lock_file =
            fs::read_to_string(self.folder.path("data/postmaster.pid")).unwrap_or_default();
        if let Some(memory) =
            lock_file.lines().nth(6).and_then(|line| line.split_whitespace().nth(1))
        {
            let _ = Command::new("ipcrm").args(["-m", memory]).output();
        }
    }
}

impl Drop for Server {
    fn drop(&mut self) {
        self.kill();
    }
}
