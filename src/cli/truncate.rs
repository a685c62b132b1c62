//! `walmend truncate`.

use std::path::PathBuf;

use super::args::{FormatFlag, LsnArg, TextFlags, file_to_change, new_path};
use super::input::Input;
use super::{Context, Exit};
use crate::disk::RealDisk;
use crate::error::Result;
use crate::logs::Request;
use crate::ops::truncate::{self, TruncateOptions};
use crate::report::{self, Mode};

const AFTER_HELP: &str = "\
Exit status:
  0  done, or there was nothing to truncate
  1  could not do it: an I/O error, a log in use, a mark that would change recovery
  2  wrong usage
  4  damage in the records that recovery needs; nothing was changed

Examples:
  walmend truncate shop.wlog
  walmend truncate shop.wlog --before 1
  walmend truncate shop.wlog --compact --archive shop.1.wlog
  walmend truncate pgdata --compact --archive /mnt/spare/wal
  walmend truncate pgdata --compact --archive /mnt/spare/wal --force";

/// Hide or remove the records that recovery no longer needs
///
/// By default it only moves a mark in the header: nothing is removed, `dump --all` still shows every
/// record, and --before moves the mark back. --compact removes the hidden records for good, unless
/// --archive keeps them.
///
/// For PostgreSQL it shows the free space, the segments before the checkpoint, and what holds each.
/// --compact with --archive moves those that nothing holds, while the server is stopped. With
/// --force it moves the held ones too, and prints the commands that hand them on.
#[derive(clap::Args)]
#[command(after_help = AFTER_HELP)]
pub struct Args {
    /// A native log or a PostgreSQL data directory; with --dry-run, also a text log or - for standard input
    log: PathBuf,

    /// Say what would be done, and change nothing
    #[arg(long)]
    dry_run: bool,

    /// Put the mark at this record, later or earlier than it is
    #[arg(long, value_name = "LSN")]
    before: Option<LsnArg>,

    /// Remove the hidden records, to reclaim their space
    #[arg(long)]
    compact: bool,

    /// First save the removed records in this new file, as a log of their own; for PostgreSQL, a folder
    #[arg(long, value_name = "FILE", requires = "compact", value_parser = new_path())]
    archive: Option<PathBuf>,

    /// For PostgreSQL: also move the segments that the archiver or a slot holds; never one that recovery needs
    #[arg(long, requires = "archive")]
    force: bool,

    #[command(flatten)]
    text: TextFlags,

    #[command(flatten)]
    format: FormatFlag,
}

pub fn run(args: Args, context: &mut Context) -> Result<Exit> {
    let path = if args.dry_run { &args.log } else { file_to_change(&args.log)? };
    let open = args.text.options(context);
    let input = Input::locate(path, &open)?;
    let before = input.lsn("--before", &args.before)?;
    let Args { compact, archive, force, .. } = args;
    let options = TruncateOptions { open, before, compact, archive, force };
    let (mode, done) = match args.dry_run {
        true => {
            (Mode::DryRun, truncate::preview(input.disk(), &input.open(&options.open)?, &options))
        }
        false => (Mode::Real, truncate::truncate(&RealDisk, path, &options)),
    };
    let done = done.map_err(|error| input.explain(Request::Truncate, error))?;
    let archive = options.archive.as_deref();
    report::truncate::write(&mut context.out, args.format.format, mode, &done, archive);
    Ok(Exit::Done)
}
