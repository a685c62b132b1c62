//! `walmend repair`.

use std::path::PathBuf;

use super::args::{ArchiveFlag, FormatFlag, RescueFlag, TextFlags, TimelineFlag, file_to_change};
use super::{Context, Exit, input};
use crate::disk::RealDisk;
use crate::error::Result;
use crate::logs::OpenOptions;
use crate::ops::repair;
use crate::report::{self, Mode};

const AFTER_HELP: &str = "\
Exit status:
  0  no damage is left
  1  could not do it: an I/O error, a log in use
  2  wrong usage
  4  damage is left that cannot be mended without loss

Examples:
  walmend repair --dry-run shop.wlog
  walmend repair shop.wlog && walmend recover shop.wlog
  walmend repair pgdata --archive wal-archive";

/// Mend the damage in a log that can be mended without loss
///
/// It corrects single flipped bits, restores a header copy, drops a block that was written twice and
/// trims a torn tail. It lists what it cannot mend, and never touches the data file. It first saves
/// what it will overwrite in LOG.rescue.N, for `walmend revert`.
///
/// In PostgreSQL's WAL it mends flipped bits, page headers and the checkpoint record, and makes missing
/// empty folders, while the server is stopped. With --archive it takes sound copies of damaged or
/// missing WAL, once they are shown to continue this WAL. The rescue file is pg_wal.rescue.N.
#[derive(clap::Args)]
#[command(after_help = AFTER_HELP)]
pub struct Args {
    /// A native log, or a PostgreSQL data directory, WAL folder or segment; with --dry-run, also - for standard input
    log: PathBuf,

    /// Say what would be mended, and change nothing
    #[arg(long)]
    dry_run: bool,

    #[command(flatten)]
    rescue: RescueFlag,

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
    let options = OpenOptions {
        timeline: args.timeline.timeline,
        archive: args.archive.archive,
        ..args.text.options(context)
    };
    let (mode, repair) = match args.dry_run {
        true => (Mode::DryRun, repair::preview(&*input::open(&args.log, &options)?, &options)?),
        false => {
            let path = file_to_change(&args.log)?;
            (Mode::Real, repair::repair(&RealDisk, path, &options, args.rescue.choice())?)
        }
    };
    report::repair::write(&mut context.out, args.format.format, mode, &repair);
    Ok(if repair.remaining.is_empty() { Exit::Done } else { Exit::Damaged })
}
