//! A model of the server's start: its own checks, in its own order, made without changing a file.

mod backup;
mod catalogs;
mod checkpoint;
mod directory;
mod effects;
pub mod end;
mod evidence;
pub mod folders;
mod pages;
mod parameters;
mod rejoin;
mod replay;
mod report;
mod space;
mod state;
mod statuses;
pub mod supply;
mod target;
pub mod timelines;
mod wal_end;

pub use self::effects::{Effects, OpenTransaction};
use self::end::End;
use self::replay::Replay;
pub use self::report::Outcome;
use self::report::Report;
use super::cluster::Cluster;
use super::layout::Xid;
use super::open::WalFiles;
use super::wal::Break;
use super::wording::steps::Step;
use crate::error::Result;
use crate::logs::{Checked, Depth};
use crate::record::Lsn;

/// What is asked of a data directory.
#[derive(Debug, Clone, Copy, PartialEq, Eq, PartialOrd, Ord)]
pub enum Question {
    /// Is its WAL sound? A partial copy can answer that.
    Wal,
    /// Will a server start on it, and lose nothing?
    Start,
    /// The same, with the xid of every commit that is replayed.
    StartWithCommits,
}

/// What must hold before a check can tell anything.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
enum Needs {
    Nothing,
    /// No server is running, and so changing the files.
    Quiet,
    /// The server gets as far as its first record.
    Checkpoint,
    /// Both, and replay gets to a place at which the data files agree with each other.
    Consistency,
}

struct Check {
    /// The server's function that makes this check, or that relies on what it checks.
    mirrors: &'static str,
    /// The narrowest question that it belongs to.
    question: Question,
    needs: Needs,
    run: fn(&Replay<'_>, &Cluster, &mut Report) -> Result<()>,
}

#[rustfmt::skip]
const CHECKS: [Check; 27] = {
    use Needs::*;
    use Question::{Start, Wal};
    [
        // The postmaster.
        Check { mirrors: "SelectConfigFiles", question: Wal, needs: Quiet, run: directory::settings },
        Check { mirrors: "checkDataDir", question: Start, needs: Quiet, run: directory::permissions },
        Check { mirrors: "ValidatePgVersion", question: Start, needs: Quiet, run: directory::version },
        Check { mirrors: "PostmasterMain", question: Start, needs: Quiet, run: parameters::wal_level },
        Check { mirrors: "CreateLockFile", question: Start, needs: Quiet, run: directory::lock_file },
        Check { mirrors: "ReadControlFile", question: Wal, needs: Nothing, run: directory::control_file },
        Check { mirrors: "load_hba", question: Start, needs: Quiet, run: directory::hba_file },
        Check { mirrors: "AllocateDir", question: Start, needs: Quiet, run: folders::usually_empty },
        // The startup process, before replay.
        Check { mirrors: "ValidateXLOGDirectoryStructure", question: Wal, needs: Nothing, run: folders::wal_folder },
        Check { mirrors: "validateRecoveryParameters", question: Start, needs: Quiet, run: parameters::recovery },
        Check { mirrors: "read_backup_label", question: Wal, needs: Nothing, run: checkpoint::label },
        Check { mirrors: "readTimeLineHistory", question: Wal, needs: Nothing, run: timelines::history },
        Check { mirrors: "ReadCheckpointRecord", question: Wal, needs: Nothing, run: checkpoint::record },
        Check { mirrors: "tliOfPointInHistory", question: Wal, needs: Nothing, run: timelines::divergence },
        Check { mirrors: "StartupReplicationSlots", question: Wal, needs: Quiet, run: state::slots },
        Check { mirrors: "StartupReplicationOrigin", question: Start, needs: Quiet, run: state::origins },
        Check { mirrors: "restoreTwoPhaseData", question: Wal, needs: Quiet, run: state::prepared_transactions },
        Check { mirrors: "CheckRequiredParameterValues", question: Start, needs: Quiet, run: parameters::required },
        // Replay.
        Check { mirrors: "PerformWalRecovery", question: Wal, needs: Checkpoint, run: wal_end::check },
        Check { mirrors: "readRecoverySignalFile", question: Wal, needs: Consistency, run: backup::without_signal },
        Check { mirrors: "XLogReadBufferForRedo", question: Wal, needs: Consistency, run: pages::behind_redo },
        Check { mirrors: "XLogCheckInvalidPages", question: Start, needs: Consistency, run: pages::missing },
        Check { mirrors: "CheckTablespaceDirectory", question: Start, needs: Quiet, run: folders::tablespaces },
        // After replay.
        Check { mirrors: "PreallocXlogFiles", question: Start, needs: Quiet, run: space::check },
        Check { mirrors: "TrimCLOG", question: Start, needs: Quiet, run: statuses::transactions },
        Check { mirrors: "TrimMultiXact", question: Start, needs: Quiet, run: statuses::multixacts },
        // The first connection to each database.
        Check { mirrors: "InitPostgres", question: Start, needs: Quiet, run: catalogs::check },
    ]
};

/// What a start of the server comes to.
pub struct Start {
    pub checked: Checked,
    pub outcome: Outcome,
    /// Whether something other than the WAL keeps the server from starting.
    pub is_held_back: bool,
    /// Whether it may lose commits or stay down, for a reason that cannot be seen from here.
    pub is_doubtful: bool,
    /// Where replay begins. Without `pg_control`, that is the redo point of the last checkpoint.
    pub redo: Lsn,
    /// Where replay ends.
    pub stop: Break,
    /// What that place is; `None` if replay does not get to a break.
    pub end: Option<End>,
    pub effects: Effects,
    /// The prepared transactions that the server does not know of, and so rolls back.
    pub forgotten: Vec<Xid>,
    /// Commands that put a finding right, where they depend on the case.
    pub steps: Vec<Step>,
    /// What could not be told, each as a noun phrase.
    pub not_checked: Vec<String>,
    /// The server's functions whose checks were made.
    pub mirrored: Vec<&'static str>,
}

impl Start {
    pub fn can_recover(&self) -> bool {
        self.outcome == Outcome::Replays
    }

    /// Whether the records beyond the stop are from before the server's last start.
    pub fn has_leftovers(&self) -> bool {
        self.end == Some(End::Leftovers)
    }
}

pub fn model(files: &WalFiles, question: Question, depth: Depth) -> Result<Start> {
    let replay = Replay::of(files, question, depth)?;
    let (mut report, mut mirrored) = (Report::new(replay.first_break()), Vec::new());
    match files.whole_cluster() {
        None => wal_end::judge(&replay, None, &mut report)?,
        Some(cluster) => {
            for check in CHECKS.iter().filter(|check| check.question <= question) {
                match check.needs.obstacle(&replay, cluster, &report) {
                    Some(what) => report.did_not_check(what),
                    None => {
                        (check.run)(&replay, cluster, &mut report)?;
                        mirrored.push(check.mirrors);
                    }
                }
            }
            report.did_not_check(match depth {
                Depth::Needed => {
                    "the data pages and files that replay does not touch (--deep reads them)"
                }
                Depth::Everything => "the rows and checksums within data pages",
            });
            report.did_not_check("the server's programs, libraries, ports and other settings");
        }
    }
    wal_end::report_old_damage(&replay, &mut report)?;
    Ok(report.into_start(replay, mirrored))
}

impl Needs {
    /// What goes unchecked, if this does not hold.
    fn obstacle(
        self,
        replay: &Replay<'_>,
        cluster: &Cluster,
        report: &Report,
    ) -> Option<&'static str> {
        let has_begun = matches!(report.outcome, Outcome::Replays | Outcome::LacksControlFile);
        let is_consistent = || {
            report.end.is_some()
                && cluster.control.is_some()
                && replay.unmet_requirement(&report.stop).is_none()
        };
        match self {
            Self::Quiet | Self::Consistency if cluster.server.is_some() => {
                Some("the other files, which the running server is changing")
            }
            Self::Checkpoint if !has_begun || report.lacks_beginning => {
                Some("what replay would meet")
            }
            Self::Consistency if !is_consistent() => Some("the data pages that replay touches"),
            _ => None,
        }
    }
}
