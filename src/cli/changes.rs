//! `walmend changes`.

use std::num::NonZeroUsize;
use std::path::PathBuf;

use clap::builder::{NonEmptyStringValueParser, PossibleValuesParser, TypedValueParser};

use super::args::{FormatFlag, LsnArg, TextFlags, TimelineFlag};
use super::input::Input;
use super::{Context, Exit};
use crate::advice::command;
use crate::error::Result;
use crate::logs::OpenOptions;
use crate::ops::changes::Wanted;
use crate::ops::inspect::Moment;
use crate::record::Finding;
use crate::record::codes::IN_USE;
use crate::report::changes::{self as report, Extent, NextCommands};
use crate::report::{OutputFormat, findings};
use crate::rows::{Direction, Kind, OnConflict, Query, Rows};

const AFTER_HELP: &str = "\
Exit status:
  0  done; a warning and \"complete\":false mark where changes could not be seen
  1  could not read the log, or write the script
  2  wrong usage
  4  the log is damaged, and only what is certain is shown
  5  --sql lacks some of the changes, or later work is in the way of some rows

Examples:
  walmend changes shop.db --top 5                          # find the accident
  walmend changes shop.db --contains 'ann@example.com'     # what changed the rows with this text
  walmend changes shop.db --txn T3 --rows                  # see the rows that it changed
  walmend changes shop.db --txn T3 --sql undo > undo.sql   # then: sqlite3 shop.db < undo.sql
  walmend changes shop.db --txn T3 --sql undo --on-conflict skip
  walmend changes shop.db --stale --table orders           # deleted rows that are still in the files
  walmend changes shop.db --stale --table orders --sql undo > undo.sql
  walmend changes shop.db --from-backup old.db             # all that differs from a backup
  walmend changes shop.db --from-backup old.db --table orders --op delete --sql undo
  walmend changes shop.wlog --since 14:02 --until 14:02    # what ended in that minute

With PostgreSQL:
  walmend changes pgdata --top 5                           # find the accident
  walmend changes pgdata --txn 734 --sql undo > undo.sql   # then: psql -f undo.sql DATABASE
  walmend changes wal-copy --data pgdata --txn 734 --rows  # a copy of pg_wal, or an archive
  walmend changes pgdata --txn 734 --from-backup backup --sql undo   # after DROP or TRUNCATE
  walmend changes pgdata --salvage --sql redo > redo.sql   # the commits behind damage";

/// Show what each transaction did, in rows, and how to take it back
///
/// It prints a line for each transaction and table, in commit order. In a native or text log, each
/// element is a table with one value. It only looks: no file is changed.
///
/// A running PostgreSQL server writes over its old WAL within minutes, so after an accident copy pg_wal
/// at once, and do not stop the server cleanly. On such a server, the first thing printed is the command.
#[derive(clap::Args)]
#[command(after_help = AFTER_HELP)]
pub struct Args {
    /// A SQLite database, WAL or journal; a PostgreSQL data directory, copy of pg_wal or WAL archive; any other log; or - for standard input
    log: PathBuf,

    /// Only this transaction
    #[arg(long, value_name = "T")]
    txn: Vec<String>,

    /// Refuse if the log has started over, and so renumbered its transactions, since a command with this ID was printed
    #[arg(long, value_name = "ID")]
    generation: Option<String>,

    /// Only this table or element
    #[arg(long, value_name = "NAME")]
    table: Vec<String>,

    /// Only this database of a PostgreSQL cluster
    #[arg(long, value_name = "NAME")]
    database: Option<String>,

    /// Only transactions that end at or after this record
    #[arg(long, value_name = "LSN")]
    from: Option<LsnArg>,

    /// Only transactions that end at or before this record
    #[arg(long, value_name = "LSN")]
    to: Option<LsnArg>,

    /// Only transactions that end from this time on: 2026-03-01T14:02:05Z, 14:02, '10 min ago'. UTC unless it has an offset
    #[arg(long, value_name = "TIME")]
    since: Option<Moment>,

    /// Only transactions that end by the end of this day, minute or second
    #[arg(long, value_name = "TIME")]
    until: Option<Moment>,

    /// Only changes of this kind. A drop or a truncation also counts as a delete
    #[arg(long, value_name = "KIND", value_delimiter = ',', value_parser = one_of(KINDS))]
    op: Vec<Kind>,

    /// Only rows with this text in a value, before or after their change. Case counts
    #[arg(long, value_name = "TEXT", allow_hyphen_values = true, value_parser = NonEmptyStringValueParser::new())]
    contains: Option<String>,

    /// Only lines with at least this many rows
    #[arg(long, value_name = "N")]
    min_rows: Option<u64>,

    /// Only the N lines that destroyed most, biggest first: drops and truncations, then rows deleted plus updated
    #[arg(long, value_name = "N")]
    top: Option<NonZeroUsize>,

    /// Show each row, before and after its change
    #[arg(long)]
    rows: bool,

    /// Write one SQL transaction that takes the changes back, or that makes them again
    #[arg(long, value_name = "WAY", value_parser = one_of(DIRECTIONS), conflicts_with_all = ["rows", "format"])]
    sql: Option<Direction>,

    /// What an undo does if later work has changed one of its rows: change nothing at all, or leave that row and restore the rest [default: fail]
    #[arg(long, value_name = "WHAT", value_parser = one_of(POLICIES), requires = "sql")]
    on_conflict: Option<OnConflict>,

    /// Search a SQLite database's free space and its log's old pages for rows that it no longer has
    #[arg(long, conflicts_with_all = ["txn", "from", "to", "since", "until", "min_rows", "top", "from_backup"])]
    stale: bool,

    /// Read past damage as `recover --salvage` does, to the commits that SQLite or PostgreSQL would drop
    #[arg(long)]
    salvage: bool,

    /// Let the script take in the rows that are marked as not certain
    #[arg(long, requires = "sql")]
    uncertain: bool,

    /// An older copy of a SQLite database, to show the net difference from; a PostgreSQL base backup, for the rows of a dropped or truncated table and for a WAL without page images
    #[arg(long, value_name = "OLD")]
    from_backup: Option<PathBuf>,

    /// The database of a SQLite WAL or journal, if it is not beside it; a PostgreSQL data directory to take names and columns from
    #[arg(long, value_name = "FILE")]
    data: Option<PathBuf>,

    /// Take the SQLite database for the one that the log began with, though nothing proves it. If it is older, an undo destroys good rows
    #[arg(long)]
    force: bool,

    #[command(flatten)]
    timeline: TimelineFlag,

    #[command(flatten)]
    text: TextFlags,

    #[command(flatten)]
    format: FormatFlag,
}

const DIRECTIONS: &[(&str, Direction)] = &[("undo", Direction::Undo), ("redo", Direction::Redo)];
const POLICIES: &[(&str, OnConflict)] = &[("fail", OnConflict::Fail), ("skip", OnConflict::Skip)];
const KINDS: &[(&str, Kind)] = &[
    ("insert", Kind::Insert),
    ("update", Kind::Update),
    ("delete", Kind::Delete),
    ("ddl", Kind::Ddl),
];

/// It keeps clap out of the library's public types.
fn one_of<T: Copy + Send + Sync>(values: &'static [(&str, T)]) -> impl TypedValueParser<Value = T> {
    PossibleValuesParser::new(values.iter().map(|(name, _)| name)).try_map(|given| {
        values.iter().find(|(name, _)| *name == given).map(|it| it.1).ok_or("unknown value")
    })
}

pub fn run(args: Args, context: &mut Context) -> Result<Exit> {
    let options = OpenOptions {
        data: args.data,
        backup: args.from_backup,
        trust_data: args.force,
        salvage: args.salvage,
        snapshot: true,
        timeline: args.timeline.timeline,
        ..args.text.options(context)
    };
    let input = Input::locate(&args.log, &options)?;
    let (from, to) = (input.lsn("--from", &args.from)?, input.lsn("--to", &args.to)?);
    let log = &*input.open(&options)?;
    let urgent = log.capabilities().rows.and_then(Rows::urgent_copy);
    if let Some(copy) = &urgent {
        let next = context.invocation.on_copy(&copy.copy, &copy.data).complete(command!(changes));
        report::urge_copy(&mut context.out, log, copy, &next);
    }
    let wanted = Wanted {
        txns: args.txn,
        tables: args.table,
        database: args.database,
        with_uncertain: args.uncertain,
        from,
        to,
        since: args.since,
        until: args.until,
        generation: args.generation,
        kinds: args.op,
        contains: args.contains,
        min_rows: args.min_rows.unwrap_or(0),
        top: args.top.map(NonZeroUsize::get),
        on_conflict: args.on_conflict.unwrap_or_default(),
    };
    let (out, format) = (&mut context.out, args.format.format);
    let folds = format == OutputFormat::Text;
    let query =
        &Query { with_values: args.rows, folds, progress: options.progress, ..wanted.query(log)? };

    let mut outcome = match args.sql {
        Some(direction) => report::write_script(out, log, query, direction, args.stale)?,
        None if args.stale => report::write_stale(out, format, log, query)?,
        None => report::write(out, format, log, query)?,
    };
    outcome.findings.retain(|finding| urgent.is_none() || !finding.is(IN_USE));
    findings::note_runs(out, &outcome.findings);
    let next = (format == OutputFormat::Text).then(|| NextCommands {
        as_given: context.invocation.complete(command!(changes)),
        unfiltered: context
            .invocation
            .for_reading(&["--salvage", "--force", "--from-backup", "--database"])
            .complete(command!(changes)),
        same_rows: context
            .invocation
            .for_reading(&["--salvage", "--from-backup", "--table", "--contains"])
            .complete(command!(changes)),
        has_backup: options.backup.is_some(),
        is_salvage: args.salvage,
    });
    report::explain(out, log, query, &outcome, next.as_ref());
    // A damaged WAL can still give a whole script, so status 4 must not also stand for a partial one.
    let reads_past_damage = log.capabilities().forecast.is_some();
    Ok(match outcome.extent {
        Extent::PartialScript | Extent::MissingScript | Extent::Conflicts if reads_past_damage => {
            Exit::Lost
        }
        _ if outcome.findings.iter().any(Finding::is_error) => Exit::Damaged,
        Extent::PartialScript | Extent::MissingScript | Extent::Conflicts => Exit::Lost,
        Extent::Nothing | Extent::NoStatements | Extent::Written => Exit::Done,
    })
}
