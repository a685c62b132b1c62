//! `walmend extract`.

use std::path::PathBuf;

use super::args::FormatFlag;
use super::{Context, Exit, input};
use crate::error::Result;
use crate::logs::OpenOptions;
use crate::report::extract as report;
use crate::rows::Query;

const AFTER_HELP: &str = "\
Exit status:
  0  nothing was lost
  1  could not read the database, or write the output
  2  wrong usage
  5  something was or may be lost; standard error says what

Examples:
  walmend extract shop.db | sqlite3 new.db                        # save all that can be read
  walmend extract shop.db --from-backup old.db | sqlite3 new.db   # and fill the holes from a backup
  walmend extract shop.db --table orders --format json            # the rows and the account as data";

/// Save every readable row of a damaged SQLite database, as SQL for a new one
///
/// It applies or salvages the database's log in memory, goes round bad pages, and builds every index
/// anew. Standard error accounts for each table: the rows saved, and the ranges of keys that are lost
/// or assumed. It only looks: no file is changed.
#[derive(clap::Args)]
#[command(after_help = AFTER_HELP)]
pub struct Args {
    /// A SQLite database, or its WAL or journal
    #[arg(value_name = "DATABASE")]
    log: PathBuf,

    /// An older copy of the database, to take lost rows and definitions from. They are said to be assumed
    #[arg(long, value_name = "OLD")]
    from_backup: Option<PathBuf>,

    /// Only this table, with its indexes and triggers
    #[arg(long, value_name = "NAME")]
    table: Vec<String>,

    /// Also take the rows of orphaned pages that may be free or another table's. Deleted rows can then come back
    #[arg(long)]
    uncertain: bool,

    /// The database of a WAL or journal, if it is not beside it
    #[arg(long, value_name = "FILE")]
    data: Option<PathBuf>,

    /// Apply the log although it does not fit a database that is sound without it
    #[arg(long)]
    force: bool,

    #[command(flatten)]
    format: FormatFlag,
}

pub fn run(args: Args, context: &mut Context) -> Result<Exit> {
    let options = OpenOptions {
        data: args.data,
        backup: args.from_backup,
        trust_data: args.force,
        salvage: true,
        snapshot: true,
        progress: Some(context.progress.clone()),
        extra_probe: context.extra_probe,
        ..OpenOptions::default()
    };
    let log = input::open(&args.log, &options)?;
    let query = Query { tables: args.table, with_uncertain: args.uncertain, ..Query::default() };
    let is_complete = report::write(&mut context.out, args.format.format, &*log, &query)?;
    Ok(if is_complete { Exit::Done } else { Exit::Lost })
}
