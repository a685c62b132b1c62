//! `walmend recover`.

use std::path::PathBuf;

use clap::ArgGroup;

use super::args::{
    CheckFlag, FormatFlag, LsnArg, RescueFlag, TextFlags, TimelineFlag, file_to_change, new_path,
};
use super::input::Input;
use super::{Context, Exit};
use crate::disk::RealDisk;
use crate::error::{Error, ErrorKind, Result};
use crate::logs::forecast::Detail;
use crate::logs::{Depth, OpenOptions};
use crate::ops::preview::{Preview, preview};
use crate::ops::recovery::{self, Outcome, Plan, RecoverOptions};
use crate::report::recover::Report;
use crate::report::{self, Mode, Out, OutputFormat, files};

const AFTER_HELP: &str = "\
Exit status:
  0  recovered, or there was nothing to recover
  1  could not do it: an I/O error, a log in use, the wrong data file, an unsafe request
  2  wrong usage
  4  damage, or a log that breaks its method's rules; nothing was changed
  5  --salvage finished, or a PostgreSQL server would start, and something was or may be lost

Examples:
  walmend recover --dry-run shop.wlog
  walmend recover shop.wlog
  walmend recover shop.db --before-txn T3 --output before-delete.db
  walmend recover --dry-run pgdata
  walmend recover --dry-run wal-archive --before-txn 734
  walmend recover shop.wlog --from-backup monday.dat --archive 1.wlog --output new.dat";

/// Bring a data file back to its last committed state
///
/// It undoes what unfinished transactions wrote, redoes what committed ones may not have, and closes
/// the log. It first saves what it will overwrite in LOG.rescue.N, for `walmend revert`. If it is
/// interrupted, run it again.
///
/// PostgreSQL recovers itself: --dry-run says what its server will do, and with --before-txn prints
/// the settings that stop a restore there.
///
/// Going back to before a transaction also leaves out every later commit. To take back only that one,
/// try `walmend changes --txn T --sql undo` first.
#[derive(clap::Args)]
#[command(after_help = AFTER_HELP)]
#[command(group(ArgGroup::new("elsewhere").args(["output", "dry_run"]).multiple(true)))]
#[command(group(ArgGroup::new("archive_user").args(["from_backup", "dry_run"]).multiple(true)))]
pub struct Args {
    /// A log or a SQLite database; with --dry-run, also a PostgreSQL data directory or WAL archive, or - for standard input
    log: PathBuf,

    /// The data file [default: the one that the log names]
    #[arg(long, value_name = "FILE")]
    data: Option<PathBuf>,

    /// Explain the plan, and change nothing
    #[arg(long)]
    dry_run: bool,

    /// Plan as if the log ended at this record
    #[arg(long, value_name = "LSN", requires = "dry_run", conflicts_with_all = ["to", "before_txn", "from_backup", "output"])]
    crash_at: Option<LsnArg>,

    /// List every step, however long the plan
    #[arg(long)]
    all_steps: bool,

    /// Recover into this new file, and touch neither original; a live WAL database is read as a snapshot
    #[arg(long, value_name = "FILE", value_parser = new_path())]
    output: Option<PathBuf>,

    /// Recover the state that was committed at this record; needs --output
    #[arg(long, value_name = "LSN", requires = "elsewhere")]
    to: Option<LsnArg>,

    /// Recover the state just before this transaction committed; needs --output
    #[arg(long, value_name = "TXN", requires = "elsewhere", conflicts_with = "to")]
    before_txn: Option<String>,

    /// Roll this old copy of the data file forward; needs --output
    #[arg(long, value_name = "FILE", requires = "elsewhere")]
    from_backup: Option<PathBuf>,

    /// An archive from `truncate --archive` to roll the backup through; may be repeated. For PostgreSQL, a WAL archive or a standby's pg_wal
    #[arg(long, value_name = "FILE", requires = "archive_user")]
    archive: Vec<PathBuf>,

    /// With --dry-run on a PostgreSQL data directory, also read every data page
    #[arg(long, requires = "dry_run", help_heading = "PostgreSQL")]
    deep: bool,

    /// Go on past damage, and report what that loses
    #[arg(long)]
    salvage: bool,

    /// Go on although the data file seems to be the wrong one, a backup too old, or an earlier state overwritten
    #[arg(long)]
    force: bool,

    #[command(flatten)]
    check: CheckFlag,

    #[command(flatten)]
    rescue: RescueFlag,

    #[command(flatten)]
    timeline: TimelineFlag,

    #[command(flatten)]
    text: TextFlags,

    #[command(flatten)]
    format: FormatFlag,
}

pub fn run(mut args: Args, context: &mut Context) -> Result<Exit> {
    let open = OpenOptions {
        archive: folder_of_copies(&mut args)?,
        data: args.data,
        salvage: args.salvage,
        no_check: args.check.no_check,
        timeline: args.timeline.timeline,
        ..args.text.options(context)
    };
    if !args.dry_run {
        file_to_change(&args.log)?;
    }
    let mut options = RecoverOptions {
        open,
        before_txn: args.before_txn,
        output: args.output,
        backup: args.from_backup,
        archives: args.archive,
        force: args.force,
        rescue: args.rescue.choice(),
        ..RecoverOptions::default()
    };
    let input = Input::locate(&args.log, &options.open_options())?;
    options.to = input.lsn("--to", &args.to)?;
    options.crash_at = input.lsn("--crash-at", &args.crash_at)?;
    let (all_steps, format, output) =
        (args.all_steps, args.format.format, options.output.as_deref());
    if args.dry_run {
        let log = input.open(&options.open_options())?;
        let depth = if args.deep { Depth::Everything } else { Depth::Needed };
        let is_brief = format == OutputFormat::Text && !all_steps;
        let detail = if is_brief { Detail::Brief } else { Detail::Full };
        let preview = preview(input.disk(), &log, &options, depth, detail)?;
        report::preview::write(&mut context.out, format, &*log, &preview, all_steps, output)?;
        return Ok(match &preview {
            Preview::Plan { plan, refusal } => exit_for(plan, refusal.as_ref()),
            Preview::Forecast(forecast) => forecast.facts.outlook().into(),
            Preview::RestoreTarget(target) => target.facts.outlook().into(),
        });
    }
    let mut next = Some(args.log);
    let (mut exit, mut all) = (Exit::Done, Outcome::default());
    while let Some(path) = next.take() {
        exit = exit.worse(match recovery::attempt(&RealDisk, &path, &options) {
            Ok(done) => {
                next = done.next_log().map(PathBuf::from);
                all.way_back.splice(..0, done.outcome().way_back.iter().cloned());
                let (plan, outcome, refusal) = (done.plan(), done.outcome(), done.refusal());
                show(
                    context,
                    format,
                    &Report { plan, mode: Mode::Real, all_steps, output, outcome, refusal },
                )
            }
            Err(error) => context.report(&error),
        });
    }
    let write_way_back = |out: &mut Out| files::write_way_back(out, &all);
    if context.out.is_closed() {
        context.out.on_stderr(write_way_back);
    } else if format == OutputFormat::Text {
        write_way_back(&mut context.out);
    }
    Ok(exit)
}

/// Without a backup to roll forward, `--archive` names the one place with copies of the log's files.
fn folder_of_copies(args: &mut Args) -> Result<Option<PathBuf>> {
    match args.archive.len() {
        _ if args.from_backup.is_some() => Ok(None),
        0 | 1 => Ok(args.archive.pop()),
        _ => Err(Error::new(
            ErrorKind::Usage,
            "--archive can be repeated only together with --from-backup",
            "Name one folder.",
        )),
    }
}

/// Reports a real run. Its files are changed by now, so a report that fails must not hide a loss.
fn show(context: &mut Context, format: OutputFormat, report: &Report<'_>) -> Exit {
    let written = report.write(&mut context.out, format);
    context.out.send_buffer();
    if let Some(refusal) = report.refusal {
        return if format == OutputFormat::Text {
            Exit::of(refusal)
        } else {
            context.report(refusal)
        };
    }
    let exit = exit_for(report.plan, None);
    if written.is_err() || (context.out.is_closed() && exit == Exit::Lost) {
        report.write_essentials(&mut context.out);
    }
    let advice = "The recovery is complete, but its report is not. Check the disk.";
    let failed = written.err().map(|error| context.report(&error.with_advice(advice)));
    failed.filter(|_| exit != Exit::Lost).unwrap_or(exit)
}

fn exit_for(plan: &Plan, refusal: Option<&Error>) -> Exit {
    match refusal {
        Some(refusal) => Exit::of(refusal),
        None if plan.loss().is_some() => Exit::Lost,
        None => Exit::Done,
    }
}
