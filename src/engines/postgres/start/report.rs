//! What the checks have found so far.

use super::Start;
use super::end::End;
use super::replay::Replay;
use crate::engines::postgres::codes::NEEDS_REDO;
use crate::engines::postgres::control::State;
use crate::engines::postgres::layout::Xid;
use crate::engines::postgres::wal::Break;
use crate::engines::postgres::wording::steps::Step;
use crate::logs::Checked;
use crate::record::{Finding, Findings};
use crate::words;

/// Whether the server gets through its WAL.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub enum Outcome {
    /// It replays as far as it can, and opens or waits for more WAL.
    Replays,
    LacksControlFile,
    /// Its data files belong to the cluster that `pg_upgrade` has made.
    Upgraded,
    /// `pg_wal` is a link to a volume that is not there.
    LacksVolume,
    /// The backup's label does not tell it where to begin.
    LacksLabel,
    /// Without its timeline's history, it cannot name the segments to read.
    LacksHistory,
    /// It cannot read the checkpoint, or the first record to replay.
    LacksCheckpoint,
    /// It has gone past the place at which the timeline that it is to follow left its own.
    Diverged,
    /// A backup or a standby cannot get as far as it must to be consistent.
    StaysInconsistent,
    /// The recovery target lies before that place, or beyond the WAL's end.
    MissesTarget,
}

impl Outcome {
    /// Whether only another copy of the WAL or of `pg_control` can help, and no setting or mount.
    pub fn needs_other_wal(self) -> bool {
        matches!(
            self,
            Self::LacksControlFile
                | Self::LacksHistory
                | Self::LacksCheckpoint
                | Self::StaysInconsistent
        )
    }
}

pub struct Report {
    /// The first failure. The server never gets to a later one.
    pub outcome: Outcome,
    pub stop: Break,
    pub end: Option<End>,
    /// Whether the checkpoint cannot be read here, be it that the server can fetch it.
    pub lacks_beginning: bool,
    pub is_doubtful: bool,
    /// The prepared transactions that the server does not know of.
    pub forgotten: Vec<Xid>,
    is_held_back: bool,
    findings: Findings,
    steps: Vec<Step>,
    not_checked: Vec<String>,
}

impl Report {
    pub fn new(stop: Break) -> Self {
        Self {
            outcome: Outcome::Replays,
            stop,
            end: None,
            lacks_beginning: false,
            is_doubtful: false,
            forgotten: Vec::new(),
            is_held_back: false,
            findings: Findings::default(),
            steps: Vec::new(),
            not_checked: Vec::new(),
        }
    }

    /// Adds a finding that does not stop the server, whatever it does to the data.
    pub fn push(&mut self, finding: Finding) {
        self.findings.push(finding);
    }

    /// Adds a finding that stops the server, and has nothing to do with its WAL.
    pub fn refuse(&mut self, finding: Finding) {
        self.is_held_back = true;
        self.push(finding);
    }

    /// Notes that the server does not get through its WAL.
    pub fn fail(&mut self, outcome: Outcome) {
        if self.outcome == Outcome::Replays {
            self.outcome = outcome;
        }
    }

    /// Adds what the user is to do. Whatever came from a file must be escaped.
    pub fn step(&mut self, text: impl Into<String>, commands: impl IntoIterator<Item = String>) {
        const MAX_STEPS: usize = 1000;
        let step = Step::new(text, commands);
        if self.steps.len() < MAX_STEPS && !self.steps.contains(&step) {
            self.steps.push(step);
        }
    }

    pub fn did_not_check(&mut self, what: impl Into<String>) {
        let what = what.into();
        if !self.not_checked.contains(&what) {
            self.not_checked.push(what);
        }
    }

    pub fn into_start(mut self, replay: Replay<'_>, mirrored: Vec<&'static str>) -> Start {
        let (files, run, redo) = (replay.files, replay.run(), replay.redo);
        let needs_recovery = match files.whole_cluster().filter(|it| it.control.is_some()) {
            Some(cluster) => {
                cluster.label.is_some()
                    || !matches!(cluster.state(), Some(State::ShutDown | State::ShutDownInRecovery))
            }
            None => !run.ends_in_shutdown,
        };
        let is_running = files.cluster.as_ref().is_some_and(|cluster| cluster.server.is_some());
        if needs_recovery && self.outcome == Outcome::Replays && !is_running {
            let (records, commits) =
                (words::count(run.records, "record"), words::count(run.commits, "commit"));
            let message =
                format!("{records} from here on, with {commits}, may not be in the data files yet");
            self.push(NEEDS_REDO.says(message).at_lsn(redo.max(replay.wal.span().start)));
        }
        let (records, findings) = (replay.survey.records(), self.findings.into_vec());
        Start {
            checked: Checked {
                needs_recovery,
                records,
                needed_from: redo,
                findings,
                appendix: None,
            },
            outcome: self.outcome,
            is_held_back: self.is_held_back,
            is_doubtful: self.is_doubtful,
            redo,
            stop: self.stop,
            end: self.end,
            effects: replay.effects,
            forgotten: self.forgotten,
            steps: self.steps,
            not_checked: self.not_checked,
            mirrored,
        }
    }
}

impl Extend<Finding> for Report {
    fn extend<I: IntoIterator<Item = Finding>>(&mut self, findings: I) {
        self.findings.extend(findings);
    }
}
