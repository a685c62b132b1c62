//! `walmend recover`.

use std::path::PathBuf;

use clap::ArgGroup;

use super::args::{CheckFlag, FormatFlag, RescueFlag, TextFlags, file_to_change};
use super::{Context, Exit, input};
use crate::disk::RealDisk;
use crate::error::Result;
use crate::format::OpenOptions;
use crate::record::Lsn;
use crate::recovery::{self, RecoverOptions};
use crate::report::Mode;
use crate::report::recover::Report;

const AFTER_HELP: &str = "\
Exit status:
  0  recovered, or there was nothing to recover
  1  could not do it: an I/O error, a log in use, the wrong data file, an unsafe request
  2  wrong usage
  4  damage, or a log that breaks its method's rules; nothing was changed
  5  --salvage finished, and something was or may have been lost

Examples:
  walmend recover --dry-run shop.wlog
  walmend recover shop.wlog
  walmend recover shop.db --to 120 --output before-delete.db
  walmend recover shop.wlog --from-backup monday.dat --archive 1.wlog --output new.dat";

/// Bring a data file back to its last committed state
///
/// It undoes what unfinished transactions wrote, redoes what committed ones may not have, and closes
/// the log. It first saves what it will overwrite in LOG.rescue.N, for `walmend revert`. If it is
/// interrupted, run it again.
#[derive(clap::Args)]
#[command(after_help = AFTER_HELP)]
#[command(group(ArgGroup::new("elsewhere").args(["output", "dry_run"]).multiple(true)))]
pub struct Args {
    /// A log or a SQLite database; with --dry-run, also - for standard input
    log: PathBuf,

    /// The data file [default: the one that the log names]
    #[arg(long, value_name = "FILE")]
    data: Option<PathBuf>,

    /// Explain the plan, and change nothing
    #[arg(long)]
    dry_run: bool,

    /// Plan as if the log ended at this record
    #[arg(long, value_name = "LSN", requires = "dry_run", conflicts_with_all = ["to", "from_backup", "output"])]
    crash_at: Option<Lsn>,

    /// List every step, however long the plan
    #[arg(long)]
    all_steps: bool,

    /// Recover into this new file, and touch neither original
    #[arg(long, value_name = "FILE")]
    output: Option<PathBuf>,

    /// Recover the state that was committed at this record; needs --output
    #[arg(long, value_name = "LSN", requires = "elsewhere")]
    to: Option<Lsn>,

    /// Roll this old copy of the data file forward; needs --output
    #[arg(long, value_name = "FILE", requires = "elsewhere")]
    from_backup: Option<PathBuf>,

    /// An archive from `truncate --archive` to roll the backup through; may be repeated
    #[arg(long, value_name = "FILE", requires = "from_backup")]
    archive: Vec<PathBuf>,

    /// Go on past damage, and report what that loses
    #[arg(long)]
    salvage: bool,

    /// Go on although the data file seems to be the wrong one, a backup too old, or --to unsound
    #[arg(long)]
    force: bool,

    #[command(flatten)]
    check: CheckFlag,

    #[command(flatten)]
    rescue: RescueFlag,

    #[command(flatten)]
    text: TextFlags,

    #[command(flatten)]
    format: FormatFlag,
}

pub fn run(args: Args, context: &mut Context) -> Result<Exit> {
    let options = RecoverOptions {
        open: OpenOptions {
            data: args.data,
            salvage: args.salvage,
            no_check: args.check.no_check,
            ..args.text.options(context)
        },
        crash_at: args.crash_at,
        to: args.to,
        output: args.output,
        backup: args.from_backup,
        archives: args.archive,
        force: args.force,
        rescue: args.rescue.choice(),
        ..RecoverOptions::default()
    };
    let mut show = |report: Report<'_>| {
        report.write(&mut context.out, args.format.format)?;
        Ok(match report.refusal {
            Some(refusal) if report.mode == Mode::DryRun => Exit::of(refusal),
            Some(refusal) => {
                // A script that keeps only standard error should still learn why.
                if args.format.format == crate::report::OutputFormat::Text
                    && context.out.is_on_screen()
                {
                    Exit::of(refusal)
                } else {
                    context.report(refusal)
                }
            }
            None if report.plan.loss().is_some() => Exit::Lost,
            None => Exit::Done,
        })
    };
    let (all_steps, output) = (args.all_steps, options.output.as_deref());
    if args.dry_run {
        let log = input::open(&args.log, &options.open_options())?;
        let plan = &recovery::prepare(&RealDisk, log, &options)?;
        let refusal = recovery::refusal(plan, &options);
        let (mode, refusal) = (Mode::DryRun, refusal.as_ref());
        return show(Report { plan, mode, all_steps, output, rescue: None, refusal });
    }
    let mut next = Some(file_to_change(&args.log)?.to_owned());
    let mut exit = Exit::Done;
    while let Some(path) = next {
        let done = recovery::attempt(&RealDisk, &path, &options)?;
        let (plan, rescue, refusal) = (done.plan(), done.rescue_file(), done.refusal());
        exit = exit.worse(show(Report {
            plan,
            mode: Mode::Real,
            all_steps,
            output,
            rescue,
            refusal,
        })?);
        next = done.next_log().map(PathBuf::from);
    }
    Ok(exit)
}
