//! What the server will do with the WAL.

pub mod archive;
mod transactions;

use std::path::PathBuf;

use super::cluster::{Cluster, Signal};
use super::codes::*;
use super::last_resort::{self, LastResort};
use super::log::PostgresLog;
use super::open::WalFiles;
use super::start::end::End;
use super::start::{self, Outcome, Question, supply};
use super::wal::{Break, Reader};
use super::wording::salvage::Salvage;
use super::wording::steps::Step;
use super::{check, repair};
use crate::error::Result;
use crate::logs::forecast::{Detail, Forecast};
use crate::logs::{Depth, Log};
use crate::record::{Code, Finding, Lsn};

/// The findings that lead to `repair`. Until that has been tried, there is no talk of a last resort.
const CURES: [Code; 4] = [FLIPPED_BIT, DAMAGED_HEADER, DAMAGED_CHECKPOINT, SOUND_COPY];

/// The findings about data files, for which no copy of the WAL is a cure.
const NEEDS_RESTORE: [Code; 4] =
    [DAMAGED_STATUS_FILE, MISSING_DATA, PAGES_BEHIND_REDO, STALE_CONTROL_FILE];

/// The circumstances of a forecast.
#[derive(Debug)]
pub struct Setting {
    pub subject: Subject,
    pub checkpoint: Option<Lsn>,
    pub start: Option<StartFacts>,
    /// Whether the transactions that stay open are listed without their tables.
    pub is_brief: bool,
    /// Set if the WAL keeps the server from starting, or a start would lose commits for good.
    pub last_resort: Option<LastResort>,
}

/// What the model of a server's start adds to a forecast.
#[derive(Debug)]
pub struct StartFacts {
    pub ending: Ending,
    /// The folder that was read as `restore_command` would.
    pub fetched_from: Option<PathBuf>,
    pub steps: Vec<Step>,
    /// Set if intact commits would be dropped, and no repair is known that prevents it.
    pub salvage: Option<Salvage>,
    /// The way out through a backup, if one is needed and `--archive` names an archive.
    pub restore: Option<Box<archive::Rollforward>>,
    pub mirrored: Vec<&'static str>,
    pub not_checked: Vec<String>,
}

/// What the server does when it has replayed what walmend can see.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub enum Ending {
    Opens,
    StopsAtTarget,
    /// It goes on with what `restore_command` fetches, and then opens.
    Fetches,
    StandsBy,
}

/// Whose replay is foretold.
#[derive(Debug)]
pub enum Subject {
    /// The one that would follow if this running server crashed now.
    RunningServer,
    /// The next start in this data directory.
    StoppedServer(PathBuf),
    /// A restore of a backup from an archive.
    Backup(Box<archive::Rollforward>),
    /// That of any base backup from the start of these segments.
    Segments,
}

/// How far a replay gets.
struct Replay {
    subject: Subject,
    from: Lsn,
    /// `None` if the WAL keeps the server from starting.
    stop: Option<Break>,
    is_doubtful: bool,
    findings: Vec<Finding>,
}

impl Replay {
    /// Damage before the place where a replay begins does not harm it.
    fn weighed(&self, finding: &Finding) -> Finding {
        let is_earlier = finding.lsn.is_some_and(|lsn| lsn < self.from)
            && self.stop.is_some_and(|stop| stop.lsn > self.from);
        match self.subject {
            _ if !is_earlier => finding.clone(),
            Subject::Backup(_) => {
                finding.clone().into_warning().adding("only an older backup needs this")
            }
            _ => finding.clone().into_warning(),
        }
    }

    /// The forecast without its transactions.
    fn outline(&self, files: &WalFiles) -> Forecast {
        let is_idle = files.whole_cluster().is_some_and(Cluster::is_shut_down);
        let last =
            self.stop.and_then(|stop| stop.prev).filter(|&last| last >= self.from && !is_idle);
        Forecast {
            engine: files.wal.identity.version.to_string(),
            will_start: self.stop.is_some(),
            replayed: last.map(|last| self.from..=last),
            stops_at: self.stop.map(|stop| stop.lsn),
            findings: self.findings.iter().map(|finding| self.weighed(finding)).collect(),
            is_doubtful: self.is_doubtful,
            ..Forecast::default()
        }
    }
}

pub fn forecast(log: &PostgresLog, depth: Depth, detail: Detail) -> Result<(Forecast, Setting)> {
    let files = log.files();
    if check::is_servers(files)? {
        let fetched = supply::with_fetched(files, true)?;
        let fetched = fetched.map(|it| PostgresLog::new(it, log.info().driver)).transpose()?;
        return of_server(fetched.as_ref().unwrap_or(log), files, depth, detail);
    }
    let mut replay = Replay::of_archive(files)?;
    if let Subject::Backup(restore) = &mut replay.subject
        && let Some(server) = files.given_archive()?
    {
        restore.go_on_through(&server)?;
    }
    let mut forecast = replay.outline(files);
    repair::foresee(files, &mut forecast.findings, |it| {
        Ok(Replay::of_archive(it)?.outline(it).findings)
    })?;
    transactions::follow(log, replay.from, true, &mut forecast)?;
    let setting = Setting {
        subject: replay.subject,
        checkpoint: None,
        start: None,
        is_brief: false,
        last_resort: None,
    };
    Ok((forecast, setting))
}

/// `log` takes in what the server would fetch, and `local` does not.
fn of_server(
    log: &PostgresLog,
    local: &WalFiles,
    depth: Depth,
    detail: Detail,
) -> Result<(Forecast, Setting)> {
    let (files, cluster) = (log.files(), log.files().whole_cluster());
    let question =
        if detail == Detail::Full { Question::StartWithCommits } else { Question::Start };
    let start = start::model(files, question, depth)?;
    let replay = Replay {
        subject: match cluster {
            Some(Cluster { server: Some(_), .. }) => Subject::RunningServer,
            Some(cluster) => Subject::StoppedServer(cluster.path.clone()),
            None => Subject::Segments,
        },
        from: if start.redo > 0 { start.redo } else { Reader::new(&files.wal).start()? },
        stop: start.can_recover().then_some(start.stop),
        is_doubtful: start.is_doubtful,
        findings: start.checked.findings,
    };
    let mut forecast = replay.outline(files);
    forecast.will_start &= !start.is_held_back && !files.is_server_kept_out();

    repair::foresee(local, &mut forecast.findings, |repaired| {
        let fetched = supply::with_fetched(repaired, true)?;
        Ok(start::model(fetched.as_ref().unwrap_or(repaired), Question::Wal, depth)?
            .checked
            .findings)
    })?;

    let drops_commits = match (start.outcome, start.end) {
        (Outcome::Replays, Some(End::Leftovers | End::Target | End::Fetched)) => false,
        (Outcome::Replays, end) => {
            start.stop.resume.is_some()
                && (end.is_some() || cluster.is_some_and(Cluster::is_shut_down))
        }
        (outcome, _) => outcome.needs_other_wal(),
    };
    let is_brief = transactions::fill_in(
        log,
        start.effects,
        replay.from,
        drops_commits,
        detail,
        &mut forecast,
    )?;

    transactions::abandon(&start.forgotten, &mut forecast);

    let has_cure =
        forecast.findings.iter().any(|finding| CURES.into_iter().any(|code| finding.is(code)));
    let is_past_mending = (drops_commits && start.end.is_none()
        || start.outcome.needs_other_wal()
        || matches!(start.end, Some(End::CutShort | End::Damaged)))
        && !has_cure;
    let last_resort = cluster.filter(|it| is_past_mending && it.server.is_none());
    let last_resort = last_resort
        .map(|it| last_resort::plan(files, it, log.names()?, &forecast, start.is_held_back))
        .transpose()?;
    let is_lost = |it: &Finding| it.is_error() && NEEDS_RESTORE.into_iter().any(|code| it.is(code));
    let needs_restore = cluster.is_some_and(Cluster::is_primary)
        && (last_resort.is_some() || forecast.findings.iter().any(is_lost));
    let restore = needs_restore.then(|| archive::Rollforward::in_place_of(local)).transpose()?;
    let facts = cluster.map(|cluster| StartFacts {
        ending: match cluster.signal {
            _ if start.end == Some(End::Target) => Ending::StopsAtTarget,
            Some(Signal::Standby) => Ending::StandsBy,
            Some(Signal::Recovery) if supply::has_unseen_archive(files, cluster) => Ending::Fetches,
            _ => Ending::Opens,
        },
        fetched_from: files.fetched_from.clone(),
        steps: start.steps,
        // A standby or a restore gets those commits again from elsewhere.
        salvage: (forecast.lost_count > 0
            && !has_cure
            && cluster.server.is_none()
            && cluster.is_primary())
        .then(|| Salvage {
            home: cluster.path.clone(),
            copy: cluster.beside(&*files.wal.disk, ".wal-copy"),
        }),
        restore: restore.flatten(),
        mirrored: start.mirrored,
        not_checked: start.not_checked,
    });
    let checkpoint = cluster.and_then(Cluster::checkpoint_and_redo).map(|places| places.0);
    Ok((
        forecast,
        Setting { subject: replay.subject, checkpoint, start: facts, is_brief, last_resort },
    ))
}
