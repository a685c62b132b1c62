//! Turns a request into a plan, and refuses the requests that would lose data.

use std::path::Path;
use std::sync::Arc;

use super::implied_data::implied_data;
use super::{Plan, PlanOptions, before_txn};
use crate::disk::{NewFile, ReadDisk, Source, same_file};
use crate::error::{Error, ErrorKind, Result};
use crate::logs::{Chain, Log, OpenOptions, Role};
use crate::ops::recovery::RecoverOptions;
use crate::record::codes::{MISSING_DATA_FILE, OTHER_DATA_FILE, UNCHECKED_BACKUP, UNREADABLE};
use crate::record::{Finding, Lsn, Method};
use crate::{engines, escape};

/// The data file of `log`: the one given, the one it describes, or the one it names if that exists.
pub fn find_data(
    disk: &dyn ReadDisk,
    log: &dyn Log,
    options: &OpenOptions,
) -> Result<Option<Source>> {
    match (&options.data, log.capabilities().embedded_data, &log.info().data_path) {
        // A format that gives its own verdict reads its own data, which may be a folder.
        _ if log.capabilities().verdict.is_some() => Ok(None),
        (Some(given), ..) => Source::open(disk, given).map(Some),
        (None, None, Some(named)) => Source::open_if_present(disk, named),
        (None, None, None) => implied_data(log),
        (None, embedded, _) => Ok(embedded.cloned()),
    }
}

/// A warning if `log` has a data file to check, and [`find_data`] gave none.
pub fn missing_data(log: &dyn Log, data: Option<&Source>) -> Option<Finding> {
    match (data, &log.info().data_path) {
        (Some(_), _) => None,
        (None, Some(named)) => {
            let message = format!("{} does not exist", escape::path(named));
            Some(MISSING_DATA_FILE.says(message).in_file(named))
        }
        (None, None) => log.capabilities().check_result.map(|_| {
            MISSING_DATA_FILE.says("the log's name does not say which data file it belongs to")
        }),
    }
}

/// Plans what `options` ask of the open `log`. It writes nothing.
pub fn prepare(
    disk: &dyn ReadDisk,
    mut log: Arc<dyn Log>,
    options: &RecoverOptions,
) -> Result<Plan> {
    refuse_unless_live(&*log)?;
    if let Some(output) = &options.output {
        NewFile::refuse_existing(disk, output)?;
        log.capabilities().recover.map_or(Ok(()), |log| log.check_output(disk, output))?;
    }
    let mut warnings = Vec::new();
    if options.backup.is_some() {
        log = with_archives(disk, log, options, &mut warnings)?;
    }
    let mut to = options.to;
    if let Some(name) = &options.before_txn {
        to = Some(before_txn::lsn_before(&*log, name)?);
        if log.info().driver.depends_on_until {
            // The old log stays open meanwhile, and its locks keep a live log's LSNs from changing.
            let open = OpenOptions { until: to, ..options.open_options() };
            log = engines::open(disk, &log.info().path, &open)?;
        }
    }
    let data = match &options.backup {
        Some(backup) => Some(Source::open(disk, backup)?),
        None => find_data(disk, &*log, &options.open)?,
    };
    warnings.extend(missing_data(&*log, data.as_ref()));
    let plan_options = PlanOptions {
        crash_at: options.crash_at,
        to,
        from_backup: options.backup.is_some(),
        salvage: options.open.salvage,
        data,
        data_check: options.data_check,
    };
    let mut plan = Plan::new(log.clone(), &plan_options)?;
    if let Some(lsn) = to.filter(|&lsn| lsn < log.info().last_lsn && plan.method() == Method::Redo)
    {
        warnings.extend(check_rewind(&*log, lsn, options)?);
    }
    if plan.has_work() && !plan.needs_output() && options.output.is_none() {
        let given = options.open.data.as_ref();
        warnings.extend(
            given.map(|given| warn_of_other_data_file(disk, &*log, given)).transpose()?.flatten(),
        );
    }
    plan.add_findings(warnings);
    // Advice to keep the log, or to add the flag that is given, would come too late.
    if refusal(&plan, options).is_none() {
        for finding in &mut plan.findings {
            finding.cure.inspect(|&&cure| finding.advise(cure));
        }
    }
    Ok(plan)
}

/// Why `plan` must not be carried out, if it must not.
pub fn refusal(plan: &Plan, options: &RecoverOptions) -> Option<Error> {
    let heeds_data = !options.force && plan.log().capabilities().recover.is_some();
    let errors = || plan.findings().iter().filter(|finding| finding.is_error());
    // Closing the log would destroy sectors that a later attempt might still be able to read.
    let mut faults = plan.findings().iter().chain(plan.mended());
    let unreadable = faults.find(|it| it.is(UNREADABLE) && options.output.is_none());
    let (kind, finding) = match (unreadable, plan.wrong_data_file().filter(|_| heeds_data)) {
        (Some(unreadable), _) => (ErrorKind::Damaged, unreadable),
        (None, Some(evidence)) => (ErrorKind::WrongDataFile, evidence),
        (None, None) => (ErrorKind::Damaged, errors().next().filter(|_| plan.is_blocked())?),
    };
    let advice = finding.typed_advice();
    let file = finding.file.as_ref().unwrap_or(&plan.log().info().path);
    Some(Error::refusal(kind, &finding.message, advice).in_file(file))
}

/// Recovering a copy in place closes the log, which the original still needs.
fn warn_of_other_data_file(
    disk: &dyn ReadDisk,
    log: &dyn Log,
    given: &Path,
) -> Result<Option<Finding>> {
    let Some(own) = engines::own_data_path(disk, &log.info().path)? else { return Ok(None) };
    // A data file that cannot be opened may still exist.
    let exists = !matches!(Source::open_if_present(disk, &own), Ok(None));
    Ok((exists && !same_file(disk, &own, given)).then(|| {
        let (given, own) = (escape::path(given), escape::path(&own));
        OTHER_DATA_FILE.says(format!(
            "recovering {given} uses the log up, so its own data file, {own}, stays unrecovered"
        ))
    }))
}

/// A redo log reaches an earlier state only from a file that holds nothing later.
fn check_rewind(log: &dyn Log, lsn: Lsn, options: &RecoverOptions) -> Result<Vec<Finding>> {
    if options.backup.is_some() {
        return Ok(vec![UNCHECKED_BACKUP.says(format!(
            "a redo log cannot show that the backup was taken before LSN {lsn}; later changes in it would stay"
        ))]);
    }
    let checked = match log.capabilities().rewind {
        Some(rewind) => rewind.check_rewind(lsn, options.force),
        None => Err(Error::new(
            ErrorKind::Refused,
            "a redo log holds no old values, so it cannot take its data file back in time",
            "Add --from-backup with a copy of the data file from before that LSN.",
        )),
    };
    checked.map_err(|error| error.in_file(&log.info().path))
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
    warnings: &mut Vec<Finding>,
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
        let archives = options.archives.iter().map(|archive| engines::open(disk, archive, &open));
        log = Arc::new(Chain::new(log, archives.collect::<Result<_>>()?)?);
    }
    let dropped = log.capabilities().recover.and_then(|log| log.dropped_history());
    let gone = match (dropped, log.info().first_lsn) {
        (Some(clause), _) => clause.to_owned(),
        (None, 1) => return Ok(log),
        (None, first) => format!("the log no longer holds {}", log.info().lsns(1, first - 1)),
    };
    let message = format!("{gone}, so a backup from before then cannot be brought up to date");
    if !options.force {
        let advice = match dropped {
            Some(_) => "Add --force if the backup is newer than all that is gone.",
            None => {
                "Add the archives with --archive, or --force if the backup is newer than all that is gone."
            }
        };
        return Err(refuse(message, advice));
    }
    warnings.push(UNCHECKED_BACKUP.says(message));
    Ok(log)
}
