//! Real crash states: a child process runs SQL under a tracer, which copies the database's files
//! just before the child's writes. That is what killing it there would leave.

use std::io::{BufRead, BufReader};
use std::ops::Range;
use std::path::{Path, PathBuf};
use std::process::{Child, Command, Stdio};

use nix::libc;
use nix::sys::ptrace;
use nix::sys::signal::{Signal, raise};
use nix::sys::wait::{WaitPidFlag, WaitStatus, waitpid};
use nix::unistd::{Pid, gettid};
use rusqlite::Connection;

const URI: &str = "WALMEND_TEST_DATABASE";
const SCRIPT: &str = "WALMEND_TEST_SCRIPT";
const TRACED: &str = "WALMEND_TEST_TRACED";
/// A line of a script that closes the database and opens it again.
pub const REOPEN: &str = "-- reopen";

/// Runs a script a line at a time, and keeps the database open until it is killed.
#[test]
#[ignore = "the other process of several tests, which start it themselves"]
fn other_process() {
    let (Ok(uri), Ok(script)) = (std::env::var(URI), std::env::var(SCRIPT)) else { return };
    let is_traced = std::env::var_os(TRACED).is_some();
    if is_traced {
        ptrace::traceme().expect("these tests need ptrace");
        println!("\nready {}", gettid());
        raise(Signal::SIGSTOP).unwrap();
    }
    let mut connection = Connection::open(&uri).unwrap();
    for line in script.lines() {
        if line == REOPEN {
            connection.close().unwrap();
            connection = Connection::open(&uri).unwrap();
        }
        connection.execute_batch(line).unwrap_or_else(|error| panic!("{line}: {error}"));
    }
    if is_traced {
        raise(Signal::SIGSTOP).unwrap();
    }
    println!("\nready {}", gettid());
    std::io::stdin().read_line(&mut String::new()).unwrap();
}

/// Another process with a database open. Dropping it kills it.
pub struct OtherProcess {
    child: Child,
    thread: Pid,
}

impl OtherProcess {
    /// Returns once `script` has run.
    pub fn after(database: &Path, script: &str) -> Self {
        Self::start(&format!("file:{}", database.display()), script, &[])
    }

    fn start(uri: &str, script: &str, flags: &[&str]) -> Self {
        let mut child = Command::new(std::env::current_exe().unwrap())
            .args(["--exact", "crashes::other_process", "--ignored", "--nocapture"])
            .envs([(URI, uri), (SCRIPT, script)])
            .envs(flags.iter().map(|flag| (flag, "1")))
            .stdin(Stdio::piped())
            .stdout(Stdio::piped())
            .spawn()
            .unwrap();
        let mut lines = BufReader::new(child.stdout.as_mut().unwrap()).lines();
        let thread = lines.find_map(|line| line.unwrap().strip_prefix("ready ")?.parse().ok());
        Self { child, thread: Pid::from_raw(thread.expect("the other process failed")) }
    }

    fn wait(&self) -> WaitStatus {
        waitpid(self.thread, Some(WaitPidFlag::__WALL)).unwrap()
    }
}

impl Drop for OtherProcess {
    fn drop(&mut self) {
        let _ = self.child.kill();
        // A traced thread must be reaped before its process can be.
        while waitpid(self.thread, Some(WaitPidFlag::__WALL)).is_ok() {}
        let _ = self.child.wait();
    }
}

/// What the traced process is about to do.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub enum Next {
    /// Write to the database itself: it is in mid-commit, mid-spill or mid-checkpoint.
    WriteDatabase,
    WriteOther,
    /// Sync or cut a file, or end.
    Finish,
}

/// Runs `script` on the database at `uri`, and calls `paused` before each change to a file.
pub fn trace(uri: &str, script: &str, mut paused: impl FnMut(Next)) {
    trace_calls(uri, script, |call| {
        paused(match call {
            Call::Write(file, _) if file.ends_with(crate::files::DB) => Next::WriteDatabase,
            Call::Write(..) => Next::WriteOther,
            _ => Next::Finish,
        })
    });
}

/// A system call that the traced process is about to make.
pub enum Call {
    Write(PathBuf, Range<usize>),
    Truncate(PathBuf, usize),
    /// Of a file or a folder.
    Sync(PathBuf),
    End,
}

/// As [`trace`], with each call's arguments.
pub fn trace_calls(uri: &str, script: &str, mut paused: impl FnMut(Call)) {
    let process = OtherProcess::start(uri, script, &[TRACED]);
    let thread = process.thread;
    process.wait();
    ptrace::setoptions(thread, ptrace::Options::PTRACE_O_TRACESYSGOOD).unwrap();
    for is_entering in [true, false].into_iter().cycle() {
        ptrace::syscall(thread, None).unwrap();
        match process.wait() {
            WaitStatus::PtraceSyscall(_) if is_entering => {
                call_of(thread).into_iter().for_each(&mut paused)
            }
            WaitStatus::PtraceSyscall(_) => {}
            WaitStatus::Stopped(_, Signal::SIGSTOP) => return paused(Call::End),
            other => panic!("the script failed ({other:?}):\n{script}"),
        }
    }
}

fn call_of(thread: Pid) -> Option<Call> {
    let call = std::fs::read_to_string(format!("/proc/{thread}/syscall")).unwrap();
    let fields: Vec<&str> = call.split_whitespace().collect();
    let argument = |index: usize| usize::from_str_radix(&fields[index + 1][2..], 16).unwrap();
    let file = || std::fs::read_link(format!("/proc/{thread}/fd/{}", argument(0))).ok();
    Some(match fields.first()?.parse().ok()? {
        libc::SYS_pwrite64 => Call::Write(file()?, argument(3)..argument(3) + argument(2)),
        libc::SYS_write => {
            let info = std::fs::read_to_string(format!("/proc/{thread}/fdinfo/{}", argument(0)));
            let at: usize = info.ok()?.split_whitespace().nth(1)?.parse().ok()?;
            Call::Write(file()?, at..at + argument(2))
        }
        libc::SYS_ftruncate => Call::Truncate(file()?, argument(1)),
        libc::SYS_fsync | libc::SYS_fdatasync => Call::Sync(file()?),
        _ => return None,
    })
}
