//! Turns a request into a plan, and refuses the requests that would lose data.

use std::path::Path;
use std::sync::Arc;

use super::codes::{FORCED_REWIND, MISSING_DATA_FILE, OTHER_DATA_FILE, UNCHECKED_BACKUP};
use super::{Plan, PlanOptions, RecoverOptions};
use crate::disk::{NewFile, ReadDisk, Source, same_file, with_suffix};
use crate::error::{Error, ErrorKind, Result};
use crate::format::sqlite::{JOURNAL, WAL};
use crate::format::{self, Chain, Format, Log, OpenOptions, Role};
use crate::record::{Finding, Lsn, Method};
use crate::{escape, words};

/// The data file of `log`: the one given, the one it names if that exists, or the one it describes.
pub fn find_data(
    disk: &dyn ReadDisk,
    log: &dyn Log,
    options: &OpenOptions,
) -> Result<Option<Source>> {
    let info = log.info();
    let data = match (&options.data, &info.data_path) {
        (Some(given), _) => Some(Source::open(disk, given)?),
        (None, Some(named)) => Source::open_if_present(disk, named)?,
        (None, None) => log.embedded_data(),
    };
    let is_log =
        |data: &Source| info.format == Format::Native && same_file(disk, data.path(), &info.path);
    match data {
        Some(data) if is_log(&data) => Err(Error::new(
            ErrorKind::WrongDataFile,
            "the log cannot be its own data file",
            "Name the file that the log protects with --data.",
        )
        .in_file(&info.path)),
        data => Ok(data),
    }
}

/// A warning if `log` names a data file and [`find_data`] gave none.
pub fn missing_data(log: &dyn Log, data: Option<&Source>) -> Option<Finding> {
    let named = log.info().data_path.as_ref().filter(|_| data.is_none())?;
    let message = format!("{} does not exist", escape::path(named));
    Some(MISSING_DATA_FILE.says(message).in_file(named))
}

/// Plans what `options` ask of the open `log`. It writes nothing.
pub fn prepare(
    disk: &dyn ReadDisk,
    mut log: Arc<dyn Log>,
    options: &RecoverOptions,
) -> Result<Plan> {
    refuse_unless_live(&*log)?;
    options.output.iter().try_for_each(|output| refuse_taken(disk, &*log, output))?;
    let mut doubts = Vec::new();
    let data = match &options.backup {
        Some(backup) => {
            log = with_archives(disk, log, options, &mut doubts)?;
            Some(Source::open(disk, backup)?)
        }
        None => find_data(disk, &*log, &options.open)?,
    };
    doubts.extend(missing_data(&*log, data.as_ref()));
    let plan_options = PlanOptions {
        crash_at: options.crash_at,
        to: options.to,
        from_backup: options.backup.is_some(),
        salvage: options.open.salvage,
        data,
        data_check: options.data_check,
    };
    let mut plan = Plan::new(log.clone(), &plan_options)?;
    if let Some(lsn) =
        options.to.filter(|&lsn| lsn < log.info().last_lsn && plan.method() == Method::Redo)
    {
        doubts.extend(doubts_of_rewind(&*log, lsn, options)?);
    }
    if plan.has_work() && !plan.needs_output() && options.output.is_none() {
        let given = options.open.data.as_ref();
        doubts.extend(given.map(|given| doubt_of_data(disk, &*log, given)).transpose()?.flatten());
    }
    plan.add_findings(doubts);
    Ok(plan)
}

fn refuse_taken(disk: &dyn ReadDisk, log: &dyn Log, output: &Path) -> Result<()> {
    NewFile::refuse_existing(disk, output)?;
    let suffixes: &[&str] = if log.info().format.is_sqlite() { &[WAL, JOURNAL] } else { &[] };
    for stale in suffixes.iter().map(|suffix| with_suffix(output, suffix)) {
        if Source::open_if_present(disk, &stale)?.is_some() {
            let message = format!("SQLite would apply this old log to {}", escape::path(output));
            let advice = "Choose another name for --output.";
            return Err(Error::new(ErrorKind::Refused, message, advice).in_file(&stale));
        }
    }
    Ok(())
}

/// Recovering a copy in place closes the log, which the original still needs.
fn doubt_of_data(disk: &dyn ReadDisk, log: &dyn Log, given: &Path) -> Result<Option<Finding>> {
    let Some(own) = format::own_data_path(disk, log.info())? else { return Ok(None) };
    // One that cannot be opened may exist all the same.
    let exists = !matches!(Source::open_if_present(disk, &own), Ok(None));
    Ok((exists && !same_file(disk, &own, given)).then(|| {
        let (given, own) = (escape::path(given), escape::path(&own));
        OTHER_DATA_FILE.says(format!(
            "recovering {given} uses the log up, so its own data file, {own}, stays unrecovered"
        ))
    }))
}

/// A redo log reaches an earlier state only from a file that holds nothing later.
fn doubts_of_rewind(log: &dyn Log, lsn: Lsn, options: &RecoverOptions) -> Result<Vec<Finding>> {
    if options.backup.is_some() {
        return Ok(vec![UNCHECKED_BACKUP.says(format!(
            "a redo log cannot show that the backup was taken before LSN {lsn}; later changes in it would stay"
        ))]);
    }
    match log.check_rewind(lsn) {
        // SQLite's refusal rests on signs of a checkpoint, which the user may know better.
        Err(error)
            if options.force
                && error.kind() == ErrorKind::Refused
                && log.info().format.is_sqlite() =>
        {
            Ok(vec![FORCED_REWIND.says(error.message())])
        }
        checked => checked.map_err(|error| error.in_file(&log.info().path)),
    }
}

pub fn refuse_unless_live(log: &dyn Log) -> Result<()> {
    let file = escape::shell_word(&log.info().path);
    let (message, advice) = match log.info().role {
        Role::Live => return Ok(()),
        Role::Archive => (
            "this is an archive, and replaying it alone would destroy later work",
            format!(
                "Use it with its log: walmend recover LOG --from-backup BACKUP --archive {file} --output NEW"
            ),
        ),
        Role::Rescue => {
            ("this is a rescue file", format!("To put back what it saved: walmend revert {file}"))
        }
    };
    Err(Error::new(ErrorKind::Refused, message, advice).in_file(&log.info().path))
}

fn with_archives(
    disk: &dyn ReadDisk,
    mut log: Arc<dyn Log>,
    options: &RecoverOptions,
    doubts: &mut Vec<Finding>,
) -> Result<Arc<dyn Log>> {
    let path = log.info().path.clone();
    let refuse =
        |message: String, advice| Error::new(ErrorKind::Refused, message, advice).in_file(&path);
    if !log.info().method.redoes() {
        return Err(refuse(
            "an undo log holds no new values, so it cannot roll a backup forward".into(),
            "The backup is the newest state to be had: use it as it is.",
        ));
    }
    if !options.archives.is_empty() {
        let open =
            OpenOptions { salvage: options.open.salvage, locked: true, ..OpenOptions::default() };
        let archives = options.archives.iter().map(|archive| format::open(disk, archive, &open));
        log = Arc::new(Chain::new(log, archives.collect::<Result<_>>()?)?);
    }
    let gone = match log.info().first_lsn {
        _ if log.info().format.is_sqlite() => {
            "a WAL holds only the commits since it was last reused".to_owned()
        }
        1 => return Ok(log),
        first => format!("the log no longer holds {}", words::lsns(1, first - 1)),
    };
    let message = format!("{gone}, so a backup from before then cannot be brought up to date");
    if !options.force {
        return Err(refuse(
            message,
            "Add the archives with --archive, or --force if the backup is newer than all that is gone.",
        ));
    }
    doubts.push(UNCHECKED_BACKUP.says(message));
    Ok(log)
}
