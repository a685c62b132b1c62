//! Where the recovery view stands: which plan, and which stop of it.

use std::sync::Arc;
use std::time::{Duration, Instant};

use super::prompt::Destination;
use super::work::Latest;
use super::{Browser, Scroll, Window, word_for};
use crate::record::{Lsn, ValueType};
use crate::tui::command::{Command, Stride, View, Way};
use crate::tui::keys::key_for;
use crate::tui::read::{Course, Phase, Row, Spot, Stage, Stop, Values, Write};
use crate::words;

/// Steps a second.
const SPEEDS: [u32; 6] = [1, 2, 4, 8, 16, 32];

pub struct Replay {
    /// The plan that `recover` would follow, once it is made.
    pub real: Option<Arc<Course>>,
    /// The record that the log is supposed to end with, and the plan for that.
    pub crash: Option<Lsn>,
    supposed: Option<Arc<Course>>,
    /// Why no plan is on its way.
    pub failure: Option<String>,
    /// The stop that the cursor is at. Past the last, it means the last of whichever plan.
    number: u64,
    pub window: Window,
    pub reason: Latest<u64, String>,
    pub stage: Option<Arc<Stage>>,
    /// The stop that a stage was last asked for.
    pub(super) staged_for: Option<u64>,
    /// By the number of the stage's writes that are made.
    pub values: Latest<usize, Values>,
    /// The line of the data file's pane that the user chose, in place of the one being written.
    chosen: Option<usize>,
    pub data_scroll: Scroll,
    pub hex_scroll: Scroll,
    pub is_zoomed: bool,
    speed: usize,
    pub(super) next_step_at: Option<Instant>,
}

impl Default for Replay {
    fn default() -> Self {
        Self {
            real: None,
            crash: None,
            supposed: None,
            failure: None,
            number: 0,
            window: Window::new(None, Spot::END),
            reason: Latest::default(),
            stage: None,
            staged_for: None,
            values: Latest::default(),
            chosen: None,
            data_scroll: Scroll::default(),
            hex_scroll: Scroll::default(),
            is_zoomed: false,
            speed: 1,
            next_step_at: None,
        }
    }
}

impl Replay {
    /// The plan on screen.
    pub fn course(&self) -> Option<&Arc<Course>> {
        if self.crash.is_some() { self.supposed.as_ref() } else { self.real.as_ref() }
    }

    pub fn number(&self) -> u64 {
        self.course().map_or(0, |course| self.number.min(course.last()))
    }

    pub fn stop(&self) -> Option<Stop> {
        Some(self.course()?.stop(self.number()))
    }

    /// The stage, if it reaches this stop, and how many of its writes are made.
    pub fn staged(&self) -> Option<(&Arc<Stage>, usize)> {
        let stage = self.stage.as_ref()?;
        Some((stage, stage.made_by(self.number())?))
    }

    /// The write that this stop makes.
    pub fn write(&self) -> Option<&Write> {
        let (stage, made) = self.staged()?;
        stage.writes[..made].last().filter(|write| write.number == self.number())
    }

    /// The line of the data file's pane to show in full: a touched range, or past them the length.
    pub fn focus(&self) -> Option<usize> {
        let (stage, made) = self.staged()?;
        let length = stage.shows_length().then_some(stage.touched.len());
        let is_resizing = self.write().is_some_and(|write| write.place().is_none());
        let (done, to_do) = stage.writes.split_at(made);
        let nearest = done.iter().rev().chain(to_do).find_map(Write::place);
        let written =
            nearest.map(|place| stage.touched.partition_point(|touched| touched.place < place));
        self.chosen.or(length.filter(|_| is_resizing)).or(written).or(length)
    }

    /// Whether `row` comes after the supposed crash.
    pub fn leaves_out(&self, row: &Row) -> bool {
        self.crash.is_some_and(|crash| row.lsn > crash)
    }

    pub fn has_chosen(&self) -> bool {
        self.chosen.is_some()
    }

    /// Whether some touched range has no better form than hex.
    pub fn shows_hex(&self) -> bool {
        self.stage
            .iter()
            .flat_map(|stage| &stage.touched)
            .any(|touched| touched.value_type == ValueType::Bytes)
    }

    /// Steps a second, while it plays.
    pub fn pace(&self) -> Option<u32> {
        self.next_step_at.map(|_| SPEEDS[self.speed])
    }

    pub(super) fn set_course(&mut self, crash: Option<Lsn>, course: Arc<Course>) {
        *if crash.is_some() { &mut self.supposed } else { &mut self.real } = Some(course);
        if crash == self.crash {
            self.follow();
        }
    }

    pub(super) fn set_stage(&mut self, stage: Arc<Stage>) {
        (self.stage, self.values, self.chosen) = (Some(stage), Latest::default(), None);
    }

    fn set_crash(&mut self, crash: Option<Lsn>) {
        // Someone who looks at the outcome wants to see the new outcome.
        let is_done =
            self.number == u64::MAX || self.stop().is_some_and(|stop| stop.phase == Phase::Done);
        self.number = if is_done { u64::MAX } else { 0 };
        (self.crash, self.supposed, self.failure) = (crash, None, None);
        (self.stage, self.staged_for, self.chosen) = (None, None, None);
        (self.reason, self.values) = Default::default();
        self.window.graph.asked = None;
        self.follow();
    }

    fn go(&mut self, number: u64) {
        self.number = number;
        self.chosen = None;
        self.hex_scroll.set(0);
        self.follow();
    }

    /// Brings the log's cursor to this stop's record, or to the crash.
    fn follow(&mut self) {
        if let Some(lsn) = self.stop().and_then(|stop| stop.lsn) {
            self.window.go_to(Spot::at(lsn));
        } else if let Some(end) = self.crash.or_else(|| Some(self.course()?.plan.last_lsn())) {
            self.window.go_to(Spot::at(end));
            self.window.lower_cursor();
        }
    }

    pub(super) fn step(&mut self, way: Way, stops: u64) {
        let (Some(course), Some(stop)) = (self.course(), self.stop()) else { return };
        // However many records some damage cost, it is one stop.
        let lost = self
            .window
            .selected()
            .filter(|row| stop.lsn.is_some_and(|lsn| (row.lsn..=row.spot.lsn).contains(&lsn)));
        let ends = lost.into_iter().flat_map(|row| [row.lsn, row.spot.lsn]);
        let ends = ends.filter_map(|lsn| course.number(stop.phase, lsn)).chain([self.number()]);
        let from = if way == Way::Forward { ends.max() } else { ends.min() };
        self.go(from.unwrap_or(0).saturating_add_signed(way.signed(stops)).min(course.last()));
    }

    pub(super) fn step_to_phase(&mut self, way: Way) {
        let (Some(course), number) = (self.course(), self.number()) else { return };
        let mut starts = Phase::ALL.into_iter().map(|phase| course.stops(phase).start);
        let start = if way == Way::Forward {
            starts.find(|&start| start > number)
        } else {
            starts.rfind(|&start| start < number)
        };
        self.go(start.unwrap_or(number));
    }

    /// The stop of the nearest write on one side, or `Some(None)` if there is none. `None` until that is known.
    pub(super) fn next_write(&self, way: Way) -> Option<Option<u64>> {
        let ((stage, _), number) = (self.staged()?, self.number());
        let mut numbers = stage.writes.iter().map(|write| write.number);
        let (nearest, beyond) = match way {
            Way::Forward => (numbers.find(|&at| at > number), stage.later),
            Way::Backward => (numbers.rfind(|&at| at < number), stage.earlier),
        };
        (nearest.is_some() || beyond == 0).then_some(nearest)
    }

    pub(super) fn toggle_play(&mut self) {
        if self.next_step_at.take().is_none()
            && let Some(course) = self.course()
        {
            if self.number() == course.last() {
                self.go(0);
            }
            self.next_step_at = Some(Instant::now());
        }
    }

    pub(super) fn pause(&mut self) {
        self.next_step_at = None;
    }

    pub(super) fn choose(&mut self, way: Way, lines: u64) {
        if let (Some((stage, _)), Some(focus)) = (self.staged(), self.focus()) {
            let last = stage.touched.len() - usize::from(!stage.shows_length());
            self.chosen = Some(Stride::Line.applied(focus, way, lines, 1).min(last));
            self.hex_scroll.set(0);
        }
    }
}

impl Browser {
    /// When playing is due to take its next step.
    pub fn next_step_at(&self) -> Option<Instant> {
        self.replay.next_step_at
    }

    pub fn play_one_step(&mut self) {
        let replay = &mut self.replay;
        let Some(pace) = replay.pace() else { return };
        replay.step(Way::Forward, 1);
        let goes_on = replay.stop().is_some_and(|stop| stop.phase != Phase::Done);
        replay.next_step_at = goes_on.then(|| Instant::now() + Duration::from_secs(1) / pace);
        self.tend();
    }

    pub(super) fn change_speed(&mut self, way: Way) {
        self.replay.speed =
            Stride::Line.applied(self.replay.speed, way, 1, 1).min(SPEEDS.len() - 1);
        if self.replay.pace().is_none() {
            self.say(format!(
                "Playing will take {} a second.",
                words::count(SPEEDS[self.replay.speed].into(), "step")
            ));
        }
    }

    pub(super) fn step_to_write(&mut self, way: Way) {
        match self.replay.next_write(way) {
            Some(Some(number)) => self.replay.go(number),
            Some(None) => self.say(format!("Recovery makes no {} write.", word_for(way))),
            None => {}
        }
    }

    /// Goes to a share of all stops, or to an LSN in this phase or else the next that reads it.
    pub(super) fn step_to(&mut self, destination: Destination) {
        let (Some(course), Some(stop)) = (self.replay.course(), self.replay.stop()) else { return };
        let lsn = match destination {
            Destination::Share(share) => {
                return self.replay.go((course.last() as f64 * share) as u64);
            }
            Destination::Lsn(lsn) => lsn,
        };
        let onward = Phase::ALL.into_iter().skip_while(|&phase| phase != stop.phase);
        match onward.chain(Phase::ALL).find_map(|phase| course.number(phase, lsn)) {
            Some(number) => self.replay.go(number),
            None => self.say(format!("Recovery does not read LSN {lsn}.")),
        }
    }

    pub(super) fn crash_here(&mut self) {
        let Some(lsn) = self.window().and_then(Window::selected).map(|row| row.spot.lsn) else {
            return;
        };
        if self.view == View::Recovery && self.replay.stop().is_some_and(|stop| stop.lsn.is_none())
        {
            let key = key_for(Command::MoveCrash(Way::Backward));
            return self.say(format!("Step to a record first, or move the crash with {key}."));
        }
        self.show(View::Recovery);
        self.suppose_crash(Some(lsn));
    }

    pub(super) fn move_crash(&mut self, way: Way, records: u64) {
        let lsn = self.replay.crash.unwrap_or(self.log.info().last_lsn);
        self.suppose_crash(Some(lsn.saturating_add_signed(way.signed(records))));
    }

    /// Plans for a log that ends at `crash`, or for the real one.
    pub(super) fn suppose_crash(&mut self, crash: Option<Lsn>) {
        let info = self.log.info();
        let crash = crash.map(|lsn| lsn.max(info.first_lsn)).filter(|&lsn| lsn < info.last_lsn);
        if crash != self.replay.crash {
            self.replay.set_crash(crash);
            self.plan_anew();
        } else if crash.is_none() {
            self.say("This is the real crash: the log ends here.");
        }
    }
}
