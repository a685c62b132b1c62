//! `walmend simulate`.

use std::path::{Path, PathBuf};

use super::args::{FormatFlag, new_path};
use super::{Context, Exit, input};
use crate::disk::{Disk, RealDisk, Source};
use crate::error::{Error, ErrorKind, Result};
use crate::report::simulate as report;
use crate::scenario::{CrashPoints, Destination, Form, RunOptions, Scenario};

const AFTER_HELP: &str = "\
Exit status:
  0  done
  1  the scenario cannot be read, a step breaks the method's rule, or a file to create exists
  2  wrong usage

Examples:
  walmend simulate double.yaml                    # the step table, and what recovery gives
  walmend simulate double.yaml --all-crashes      # the same for a crash after each step
  walmend simulate double.yaml --crash-after 7 --out lab   # leave lab/double.wlog and .dat
  echo '{method: undo, elements: {A: 8}, steps: [START, \"WRITE(A, 9)\", FLUSH]}' | walmend simulate -
  echo '{method: redo, workload: {transactions: 1000000}}' | walmend simulate - --out big";

/// Run a YAML scenario on the real store, crash it, and show each step
///
/// A scenario has a `method` (undo, redo or undo-redo), `elements` with their first values, such as
/// {A: 8, B: 8}, and a list of `steps`: START T, INPUT(A), READ(A, t), t := t * 2, WRITE(A, t),
/// OUTPUT(A), FLUSH LOG, COMMIT T, ABORT T, END T, CKPT, START CKPT, END CKPT, CLOSE and CRASH. Write
/// "T1: READ(A, t)" where several transactions run. A step that breaks the method's rule is refused.
///
/// In place of elements and steps, a seeded `workload` makes a log of any size. Its settings are
/// seed, transactions, updates, image_size, slots, concurrency, abort_rate, checkpoint_every, tail,
/// end, unfinished and unfinished_updates.
#[derive(clap::Args)]
#[command(after_help = AFTER_HELP)]
pub struct Args {
    /// The scenario, or - for standard input
    #[arg(value_name = "SCENARIO", value_hint = clap::ValueHint::FilePath)]
    scenario: PathBuf,

    /// Leave the crashed log and data file here, named after the scenario
    #[arg(long, value_name = "DIR", value_hint = clap::ValueHint::DirPath, value_parser = new_path())]
    out: Option<PathBuf>,

    /// Crash after step N, in place of the scenario's CRASH; 0 is before the first
    #[arg(long, value_name = "N")]
    crash_after: Option<usize>,

    /// Run every step, and show what recovery gives for a crash after each
    #[arg(long)]
    all_crashes: bool,

    #[command(flatten)]
    format: FormatFlag,
}

pub fn run(args: Args, context: &mut Context) -> Result<Exit> {
    let file = Some(args.scenario.as_path()).filter(|path| !input::is_stream(path));
    let source = Source::open(&*input::disk(&args.scenario)?, &args.scenario)?;
    let Scenario { method, form } = Scenario::read(&source)?;
    let place = Destination::new(args.out.as_deref().unwrap_or(Path::new("")), file);
    let (saved, format) = (args.out.as_ref().map(|_| &place), args.format.format);
    match form {
        Form::Script(script) => {
            let recover = if args.all_crashes { CrashPoints::All } else { CrashPoints::Chosen };
            let options = RunOptions { crash_after: args.crash_after, recover };
            let run = script.run(method, &place, options).map_err(|e| e.in_file(source.path()))?;
            if let Some(disk) = prepare(args.out.as_deref())? {
                run.save(disk, &place)?;
            }
            report::script(&mut context.out, format, &run, saved);
        }
        Form::Workload(_) if args.all_crashes || args.crash_after.is_some() => {
            return Err(Error::new(
                ErrorKind::Usage,
                "a workload has no steps for --crash-after or --all-crashes",
                "Set its `transactions`, `unfinished` and `end` instead.",
            ));
        }
        Form::Workload(workload) => {
            let disk = prepare(args.out.as_deref())?;
            let totals = workload.write(method, disk, &place, &context.progress)?;
            report::workload(&mut context.out, format, method, &totals, saved);
        }
    }
    Ok(Exit::Done)
}

/// Creates the folder for `--out`, and gives the disk that it is on.
fn prepare(folder: Option<&Path>) -> Result<Option<&'static dyn Disk>> {
    let Some(folder) = folder else { return Ok(None) };
    std::fs::create_dir_all(folder).map_err(|cause| {
        let advice = "Give --out a folder that you may write to, or a name that is free.";
        Error::io("create the folder", folder, cause).with_advice(advice)
    })?;
    Ok(Some(&RealDisk))
}
