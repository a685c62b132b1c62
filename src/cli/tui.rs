//! `walmend tui`.

use std::path::PathBuf;
use std::sync::Arc;

use super::args::{CheckFlag, TextFlags, TimelineFlag};
use super::{Context, Exit, input};
use crate::disk::RealDisk;
use crate::error::Result;
use crate::logs::OpenOptions;
use crate::ops::recovery::find_data;
use crate::tui::{self, Origin, Settings};

const AFTER_HELP: &str = "\
Exit status:
  0  the browser was left, whatever it showed
  1  could not do it: no terminal, an I/O error, not a log
  2  wrong usage

Examples:
  walmend tui shop.db                   # a SQLite database; s sorts by size, U shows the undo
  walmend tui /var/lib/postgresql/data  # PostgreSQL's WAL, or an archive of it
  walmend tui shop.wlog                 # a native log; r steps through recovery, ? lists the keys
  walmend tui --method undo notes.txt   # a log in textbook notation";

/// Browse a log: find a change and undo it, or watch recovery run
///
/// Shows what each transaction did to which rows, the records, the findings, and what recovery
/// would do. It never changes the log or the database. All that it writes is an undo script, to a
/// new file and only when asked. Colour is left out if NO_COLOR is set.
#[derive(clap::Args)]
#[command(after_help = AFTER_HELP)]
pub struct Args {
    /// The log, a SQLite database, a PostgreSQL data directory or WAL folder, or - for standard input
    log: PathBuf,

    /// The data file [default: the one that the log names]
    #[arg(long, value_name = "FILE")]
    data: Option<PathBuf>,

    #[command(flatten)]
    check: CheckFlag,

    #[command(flatten)]
    timeline: TimelineFlag,

    #[command(flatten)]
    text: TextFlags,
}

pub fn run(args: Args, context: &mut Context) -> Result<Exit> {
    tui::require_terminal(&args.log)?;
    let options = OpenOptions {
        data: args.data,
        no_check: args.check.no_check,
        snapshot: true,
        // The command's own progress bar would draw over the browser.
        progress: None,
        timeline: args.timeline.timeline,
        ..args.text.options(context)
    };
    let origin = Arc::new(Origin { disk: input::disk(&args.log)?, path: args.log, options });
    let settings = Settings {
        origin: origin.clone(),
        script_disk: Arc::new(RealDisk),
        complete_command: context.out.complete_command.clone(),
        has_colour: std::env::var_os("NO_COLOR").is_none_or(|value| value.is_empty()),
    };
    let open = move |progress| {
        let log = origin.open(None, Some(progress))?;
        if origin.options.data.is_some() {
            // A mistyped name is better told now than from inside the browser.
            find_data(&*origin.disk, &*log, &origin.options)?;
        }
        Ok(log)
    };
    tui::run(open, settings).map(|()| Exit::Done)
}
