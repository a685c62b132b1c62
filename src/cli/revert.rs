//! `walmend revert`.

use std::path::PathBuf;

use super::args::{FormatFlag, file_to_change};
use super::{Context, Exit};
use crate::disk::RealDisk;
use crate::error::Result;
use crate::ops::rescue;
use crate::report;

const AFTER_HELP: &str = "\
Exit status:
  0  the files are as they were
  1  could not do it: an I/O error, a file in use, or one that has changed since
  2  wrong usage
  4  the rescue file is damaged; nothing was changed

Examples:
  walmend revert shop.wlog.rescue.1";

/// Take back a `recover` or `repair`
///
/// It puts the log and the data file back byte for byte, and refuses if either has changed since,
/// or if a PostgreSQL server has run there. It removes the files and folders that a repair made.
/// Revert several changes newest first. If it is interrupted, run it again.
#[derive(clap::Args)]
#[command(after_help = AFTER_HELP)]
pub struct Args {
    /// The file that `recover` or `repair` named
    rescue_file: PathBuf,

    #[command(flatten)]
    format: FormatFlag,
}

pub fn run(args: Args, context: &mut Context) -> Result<Exit> {
    let path = file_to_change(&args.rescue_file)?;
    let files = rescue::revert(&RealDisk, path, Some(&context.progress))?;
    report::repair::write_reverted(&mut context.out, args.format.format, path, &files);
    Ok(Exit::Done)
}
