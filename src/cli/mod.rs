//! The command line: a file for each command, with arguments in and an exit status out.

mod advice;
mod args;
mod changes;
mod completions;
mod dump;
mod exit;
mod extract;
mod import;
mod info;
mod input;
mod progress;
mod recover;
mod repair;
mod revert;
mod simulate;
mod truncate;
mod tui;
mod values;
mod verify;

use std::ffi::OsString;
use std::process::ExitCode;
use std::sync::Arc;

use clap::{CommandFactory, FromArgMatches, Parser, Subcommand};

use self::advice::Invocation;
use self::exit::Exit;
use self::progress::ProgressDisplay;
use crate::error::{Error, Result};
use crate::logs::Probe;
use crate::progress::Progress;
use crate::report::Out;

const AFTER_HELP: &str = "\
Exit status:
  0  done; from verify: clean, nothing to recover
  1  could not do it: an I/O error, not a log, locked, the wrong data file, an unsafe request
  2  wrong usage
  3  verify only: an ordinary crash, which recover will handle
  4  damage, or a log that breaks its method's rules; nothing was changed
  5  something was or may be lost: by recover --salvage, changes --sql, extract, or PostgreSQL's next start

Examples:
  walmend verify shop.wlog              # is it clean, crashed or damaged?
  walmend recover --dry-run shop.wlog   # explain what recovery would do
  walmend recover shop.wlog             # do it, keeping a way back
  walmend changes shop.db               # what each transaction did to each table
  walmend extract shop.db | sqlite3 new.db   # save the rows of a malformed SQLite database
  walmend tui shop.db                   # browse a SQLite database's WAL or journal";

/// Inspect and repair database transaction logs
///
/// walmend reads undo, redo and undo/redo logs in its own format and in textbook notation,
/// SQLite's rollback journal and WAL, and PostgreSQL's WAL. Looking never writes. Every change is durable, survives
/// interruption and can be reverted.
#[derive(Parser)]
#[command(name = "walmend", version, after_help = AFTER_HELP, max_term_width = 100)]
struct Cli {
    #[command(subcommand)]
    command: Command,
}

#[derive(Subcommand)]
enum Command {
    Dump(dump::Args),
    Info(info::Args),
    Values(values::Args),
    Changes(changes::Args),
    Extract(extract::Args),
    Verify(verify::Args),
    Recover(recover::Args),
    Truncate(truncate::Args),
    Repair(repair::Args),
    Revert(revert::Args),
    Import(import::Args),
    Simulate(simulate::Args),
    Tui(tui::Args),
    Completions(completions::Args),
}

/// What every command is given.
struct Context {
    out: Out,
    /// Work that reports here shows a progress bar once it has lasted a second.
    progress: Arc<Progress>,
    invocation: Invocation,
    extra_probe: Option<Probe>,
}

impl Context {
    /// Says on standard error what happened and what to do, and gives the status that fits.
    fn report(&mut self, error: &Error) -> Exit {
        let advice = self.out.advice(error.typed_advice());
        self.out.note(format_args!("walmend: {}.\n{advice}", error.message()));
        Exit::of(error)
    }

    /// Makes advice from now on speak of `log`.
    fn advise_on(&mut self, log: Option<OsString>) {
        let mut invocation = self.invocation.clone();
        invocation.log = log;
        self.out.complete_command =
            std::sync::Arc::new(move |command| invocation.complete(command));
    }
}

impl Command {
    fn run(self, context: &mut Context) -> Result<Exit> {
        match self {
            Self::Dump(args) => dump::run(args, context),
            Self::Info(args) => info::run(args, context),
            Self::Values(args) => values::run(args, context),
            Self::Changes(args) => changes::run(args, context),
            Self::Extract(args) => extract::run(args, context),
            Self::Verify(args) => verify::run(args, context),
            Self::Recover(args) => recover::run(args, context),
            Self::Truncate(args) => truncate::run(args, context),
            Self::Repair(args) => repair::run(args, context),
            Self::Revert(args) => revert::run(args, context),
            Self::Import(args) => import::run(args, context),
            Self::Simulate(args) => simulate::run(args, context),
            Self::Tui(args) => tui::run(args, context),
            Self::Completions(args) => completions::run(args, context),
        }
    }
}

/// The definition of every command and flag, which also feeds the man pages and completions.
pub fn definition() -> clap::Command {
    Cli::command()
}

/// Runs the command that the process's arguments name.
pub fn main() -> ExitCode {
    let command = || ExitCode::from(run(std::env::args_os(), None));
    if !cfg!(windows) {
        return command();
    }
    // Windows gives the main thread 1 MiB of stack, where the others give 8.
    match std::thread::Builder::new().stack_size(8 << 20).spawn(command) {
        Ok(thread) => thread.join().unwrap_or_else(|panic| std::panic::resume_unwind(panic)),
        Err(_) => command(),
    }
}

/// Runs the command in `args` with one more format, and gives its exit status.
#[cfg(feature = "internals")]
pub fn run_with_probe(args: impl IntoIterator<Item = OsString>, probe: Probe) -> u8 {
    run(args, Some(probe))
}

fn run(args: impl IntoIterator<Item = OsString>, extra_probe: Option<Probe>) -> u8 {
    let matches = definition().get_matches_from(args);
    let command = Cli::from_arg_matches(&matches).unwrap_or_else(|error| error.exit()).command;
    let display = ProgressDisplay::start();
    let (out, invocation) = (Out::new(display.bar()), Invocation::new(&matches));
    let mut context = Context { out, progress: display.progress(), invocation, extra_probe };
    context.advise_on(context.invocation.log.clone());
    let outcome = command.run(&mut context);
    let written = context.out.finish();
    drop(display);
    let mut exit = outcome.unwrap_or_else(|error| context.report(&error));
    if let Err(error) = written {
        let failed = context.report(&error.with_advice("The output is incomplete, but any change was made in full. Check where the output goes."));
        // A rerun would find nothing to salvage, so a script can learn of the loss only now.
        exit = if exit == Exit::Lost { exit } else { failed };
    }
    exit as u8
}
