//! `walmend verify`.

use std::path::{Path, PathBuf};

use super::args::{ArchiveFlag, CheckFlag, FormatFlag, TextFlags, TimelineFlag};
use super::{Context, Exit, input};
use crate::disk::RealDisk;
use crate::error::{Error, ErrorKind, Result};
use crate::logs::OpenOptions;
use crate::ops::verify::{self, Depth, Status};
use crate::report;

const AFTER_HELP: &str = "\
Exit status:
  0  clean: there is nothing to recover
  1  could not read a log, or the data file is not the log's own
  2  wrong usage
  3  an ordinary crash, which recover or the PostgreSQL server will handle
  4  damage, or a log that breaks its method's rules

Examples:
  walmend verify shop.wlog
  walmend verify --deep archive/*.wlog
  walmend verify pgdata wal-archive
  walmend verify shop.db --format json | jq -r '.findings[].message'";

/// Check a log: is it clean, crashed or damaged?
///
/// It checks every byte and the order of all records, and changes nothing. With several logs it
/// checks them all and exits with the worst status: 1, then 4, then 3.
#[derive(clap::Args)]
#[command(after_help = AFTER_HELP)]
pub struct Args {
    /// A log, a SQLite database, a PostgreSQL data directory or WAL archive, or - for standard input
    #[arg(required = true, value_name = "LOG")]
    logs: Vec<PathBuf>,

    /// The data file to check against the log [default: the one that the log names]
    #[arg(long, value_name = "FILE")]
    data: Option<PathBuf>,

    /// Look for dirty writes and values that do not chain in the whole log, not only in what recovery reads; for PostgreSQL, also read the data pages' LSNs
    #[arg(long)]
    deep: bool,

    #[command(flatten)]
    check: CheckFlag,

    #[command(flatten)]
    timeline: TimelineFlag,

    #[command(flatten)]
    archive: ArchiveFlag,

    #[command(flatten)]
    text: TextFlags,

    #[command(flatten)]
    format: FormatFlag,
}

pub fn run(args: Args, context: &mut Context) -> Result<Exit> {
    if args.data.is_some() && args.logs.len() > 1 {
        let message = "--data names the data file of one log, but several logs are given";
        return Err(Error::new(ErrorKind::Usage, message, "Verify them one at a time."));
    }
    let options = OpenOptions {
        data: args.data.clone(),
        no_check: args.check.no_check,
        timeline: args.timeline.timeline,
        archive: args.archive.archive.clone(),
        ..args.text.options(context)
    };
    let mut worst = Exit::Done;
    for path in &args.logs {
        context.advise_on(Some(path.into()));
        let exit = check(path, &args, &options, context);
        worst = worst.worse(exit.unwrap_or_else(|error| context.report(&error)));
    }
    Ok(worst)
}

fn check(path: &Path, args: &Args, options: &OpenOptions, context: &mut Context) -> Result<Exit> {
    let log = input::open(path, options)?;
    let depth = if args.deep { Depth::Everything } else { Depth::Needed };
    let verdict = verify::verify_with_files(&RealDisk, &*log, options, depth)?;
    report::verify::write(&mut context.out, args.format.format, &*log, &verdict);
    Ok(match verdict.status {
        _ if verdict.wrong_data_file().is_some() && log.capabilities().recover.is_some() => {
            Exit::Failed
        }
        Status::Clean => Exit::Done,
        Status::NeedsRecovery => Exit::NeedsRecovery,
        Status::Damaged => Exit::Damaged,
    })
}
