//! A base backup with no signal file. It opens where its own WAL ends, on the timeline of its origin.

use super::Question;
use super::replay::Replay;
use super::report::Report;
use super::supply;
use crate::advice::advice;
use crate::engines::postgres::archive::Archive;
use crate::engines::postgres::archive::recipe::{Recipe, Target};
use crate::engines::postgres::check::survey::Survey;
use crate::engines::postgres::cluster::{Cluster, Signal};
use crate::engines::postgres::codes::NO_SIGNAL_FILE;
use crate::engines::postgres::label::Method;
use crate::engines::postgres::open::wal_folder;
use crate::engines::postgres::wording::recipe::setting_restore_command;
use crate::engines::postgres::wording::steps::word;
use crate::error::Result;
use crate::record::Lsn;
use crate::{escape, words};

pub fn without_signal(replay: &Replay<'_>, cluster: &Cluster, report: &mut Report) -> Result<()> {
    if cluster.signal.is_some()
        || cluster.label.as_ref().is_none_or(|label| label.method != Method::Streamed)
    {
        return Ok(());
    }
    let (files, stop) = (replay.files, report.stop.lsn);
    let finding = |rest: String| {
        let message = format!("this backup has no signal file, so it opens here, {rest}");
        NO_SIGNAL_FILE.says(message).at_lsn(stop).in_file(&cluster.path)
    };
    let Some(given) = &files.options.archive else {
        if replay.question > Question::Wal && cluster.settings.is_on("archive_mode", false) {
            let rest = "without what has been archived since, and archives under the same names";
            report.push(finding(rest.into()).advising(advice![
                "For a separate copy, set archive_mode = off. To roll it forward, ",
                [recover "--dry-run" "--archive" "DIR"],
                " prints the steps."
            ]));
        }
        return Ok(());
    };
    let both = supply::with_folder(files, wal_folder(replay.disk(), given)?, None)?;
    let commits = Survey::of(&both.wal, stop, stop)?.runs_from(0).commits;
    if commits == 0 {
        return Ok(());
    }
    let commits = words::count(commits, "later commit");
    report.is_doubtful = true;
    report.push(finding(format!("without at least {commits} that {} has", escape::path(given))).advising(advice![
        "To get them, set restore_command and create recovery.signal before the first start. ",
        [recover "--dry-run" "--archive" "DIR"],
        " prints the steps."
    ]));
    roll_forward(replay, cluster, report)
}

/// Adds the step that makes a restore of it.
pub fn roll_forward(replay: &Replay<'_>, cluster: &Cluster, report: &mut Report) -> Result<()> {
    if replay.question == Question::Wal {
        return Ok(());
    }
    let settings = word(cluster.path.join("postgresql.auto.conf"));
    let signal = format!("touch {}", word(cluster.path.join(Signal::Recovery.name())));
    match replay.files.given_archive()? {
        Some(archive) => {
            let archive = Archive::read(&archive)?;
            let recipe = Recipe::new(&archive, None, (replay.redo, Lsn::MAX), Target::End)?;
            let commands = [setting_restore_command(&recipe, &settings), signal];
            report.step("Roll the backup forward through the archive.", commands);
        }
        None => report.step(
            format!("To restore this backup from an archive, set restore_command in {settings}, and then create the signal file. With --archive DIR, walmend writes that line for you."),
            [signal],
        ),
    }
    Ok(())
}
