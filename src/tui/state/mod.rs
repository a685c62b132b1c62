//! What the browser knows and where the user is. Commands and the results of jobs change it.

mod findings;
mod graph;
mod navigate;
mod prompt;
mod replay;
mod scroll;
mod window;
mod work;

use std::collections::VecDeque;
use std::sync::Arc;
use std::sync::mpsc::Sender;

use crossterm::event::Event;
use ratatui::layout::Size;

pub use self::findings::FindingList;
pub use self::graph::Graph;
pub use self::prompt::Prompt;
pub use self::replay::Replay;
pub use self::scroll::Scroll;
pub use self::window::{Beyond, Window};
pub use self::work::{Job, Message};
use self::work::{Latest, Outcome};
use super::command::{Command, Landmark, View, Way};
use super::jobs::Jobs;
use super::keys::{self, Focus};
use super::layout::Layout;
use super::read::{Detail, Filter, Index, Origin, Pattern, Spot};
use crate::format::Log;

/// What the browser is told beside its log.
pub struct Setting {
    pub origin: Arc<Origin>,
    /// What to run to carry out the real plan, ready to paste.
    pub recover_command: String,
    pub has_colour: bool,
}

/// A line for the user, shown until the next key.
pub struct Notice {
    pub text: String,
    pub is_error: bool,
}

pub struct Browser {
    pub(super) log: Arc<dyn Log>,
    pub(super) setting: Setting,
    jobs: Jobs<Job, Outcome, Message>,
    size: Size,
    pub(super) view: View,
    /// The view that the help returns to.
    beneath_help: View,
    /// The passes over the whole log are held back until the first screen has been read.
    pub(super) is_opening: bool,
    has_pane: bool,
    pub(super) has_mouse: bool,
    pub(super) prompt: Option<Prompt>,
    pub(super) count: Option<u64>,
    pub(super) notice: Option<Notice>,
    pub(super) search: Option<Pattern>,
    /// Commands typed ahead of the row or the plan that they act on.
    deferred: VecDeque<(Command, Option<u64>)>,
    jumped_from: Option<Spot>,
    pub(super) records: Window,
    pub(super) transactions: Window,
    pub(super) findings: FindingList,
    pub(super) replay: Replay,
    pub(super) index: Option<Arc<Index>>,
    pub(super) detail: Latest<Spot, Detail>,
    pub(super) detail_scroll: Scroll,
    pub(super) help_scroll: Scroll,
}

impl Browser {
    /// Opens on the oldest record that truncation has left showing. Jobs report to `outbox`.
    pub fn new(log: Arc<dyn Log>, setting: Setting, size: Size, outbox: Sender<Message>) -> Self {
        let start = Spot::before(log.info().mark);
        let mut browser = Self {
            jobs: Jobs::new(log.clone(), outbox),
            setting,
            size,
            view: View::Records,
            beneath_help: View::Records,
            is_opening: true,
            has_pane: true,
            has_mouse: true,
            prompt: None,
            count: None,
            notice: None,
            search: None,
            deferred: VecDeque::new(),
            jumped_from: None,
            records: Window::new(None, start),
            transactions: Window::new(Some(Filter::Openings(None)), Spot::before(0)),
            findings: FindingList::new(log.info()),
            replay: Replay::default(),
            index: None,
            detail: Latest::default(),
            detail_scroll: Scroll::default(),
            help_scroll: Scroll::default(),
            log,
        };
        browser.tend();
        browser
    }

    pub fn focus(&self) -> Focus {
        if self.prompt.is_some() { Focus::Prompt } else { Focus::On(self.view) }
    }

    /// The current view, or the one under the help.
    pub(super) fn beneath(&self) -> View {
        if self.view == View::Help { self.beneath_help } else { self.view }
    }

    pub(super) fn layout(&self) -> Layout {
        self.layout_at(self.size, self.view)
    }

    pub(super) fn layout_at(&self, size: Size, view: View) -> Layout {
        let is_split = if view == View::Recovery { !self.replay.is_zoomed } else { self.has_pane };
        Layout::new(size, view, is_split)
    }

    /// Acts on input, and gives the command that it stood for: some are the terminal's to carry out.
    pub fn handle(&mut self, event: &Event) -> Option<Command> {
        let command = keys::command_for(self.focus(), event);
        match (event, command) {
            (&Event::Resize(width, height), _) => self.size = Size { width, height },
            (_, Some(Command::Digit(digit))) => {
                self.count =
                    Some(self.count.unwrap_or(0).saturating_mul(10).saturating_add(digit.into()));
                self.notice = None;
            }
            (_, Some(command)) => self.accept(command),
            (Event::Key(_), None) => (self.count, self.notice) = (None, None),
            _ => {}
        }
        self.tend();
        command
    }

    fn accept(&mut self, command: Command) {
        const MAX_DEFERRED: usize = 100;
        self.notice = None;
        let count = self.count.take();
        if command == Command::Back && count.is_some() {
            return;
        }
        if self.is_ready_for(command) {
            self.deferred.clear();
            self.apply(command, count);
        } else if self.deferred.len() < MAX_DEFERRED {
            self.deferred.push_back((command, count));
        }
    }

    fn apply_deferred(&mut self) {
        while let Some(&(command, count)) = self.deferred.front()
            && self.is_ready_for(command)
        {
            self.deferred.pop_front();
            self.apply(command, count);
            self.tend();
        }
    }

    fn is_ready_for(&self, command: Command) -> bool {
        use Command::*;
        let has_row =
            self.window().is_none_or(|window| window.selected().is_some() || !window.is_waiting());
        let is_planning = self.replay.course().is_none() && self.replay.failure.is_none();
        match (self.view, command) {
            (View::Recovery, Move(..) | NextWrite(_) | NextPhase(_) | Play)
            | (_, JumpToScanFrom)
                if is_planning =>
            {
                false
            }
            (_, NextWrite(way)) => {
                self.replay.next_write(way).is_some() || !self.jobs.is_active(Job::Stage)
            }
            (_, OnlyUnfinished) => !self.jobs.is_active(Job::Index),
            (
                _,
                Open
                | OnlyTransaction
                | OnlyElement
                | CrashHere
                | Jump(_, Landmark::SameTransaction),
            ) => has_row,
            _ => true,
        }
    }

    fn apply(&mut self, command: Command, count: Option<u64>) {
        use Command::*;
        if !matches!(
            command,
            Play | Speed(_) | Choose(_) | Scroll(_) | TogglePane | ToggleMouse | Redraw
        ) {
            self.replay.pause();
        }
        let times = count.unwrap_or(1).max(1);
        match command {
            Quit | Suspend | Redraw | Digit(_) => {}
            ToggleMouse => {
                self.has_mouse = !self.has_mouse;
                self.say(if self.has_mouse {
                    "The mouse scrolls and selects lines."
                } else {
                    "The mouse is the terminal's, to select text."
                });
            }
            Back => self.back(),
            Show(view) if view == self.view && view == View::Help => self.show(self.beneath_help),
            Show(view) if view == self.view => self.show(View::Records),
            Show(view) => self.show(view),
            NextTab(way) => {
                let at = View::TABS.iter().position(|&tab| tab == self.beneath()).unwrap_or(0);
                let next = at as i64 + way.signed(1);
                self.show(View::TABS[next.rem_euclid(View::TABS.len() as i64) as usize]);
            }
            TogglePane if self.view == View::Recovery => {
                self.replay.is_zoomed = !self.replay.is_zoomed
            }
            TogglePane => self.has_pane = !self.has_pane,
            Resume => self.start_passes(),
            Ask(question) => self.prompt = Some(Prompt { question, text: String::new() }),
            Type(_) | Erase | EraseAll | Submit => self.edit_prompt(command),
            Open => self.open(),
            Move(way, stride) => self.advance(way, stride, count),
            Scroll(way) => self.scroll(way, times),
            Click(column, row) => self.click(column, row),
            Wheel(way, column, row) => self.wheel(way, column, row),
            Jump(way, landmark) => self.jump(way, landmark),
            JumpToScanFrom => self.jump_to_scan_from(),
            JumpBack => self.jump_back(),
            OnlyTransaction | OnlyElement => self.filter_like_selected(command),
            OnlyUnfinished => self.toggle_unfinished(),
            NextWrite(way) => self.step_to_write(way),
            NextPhase(way) => self.replay.step_to_phase(way),
            Play => self.replay.toggle_play(),
            Speed(way) => self.change_speed(way),
            Choose(way) => self.replay.choose(way, times),
            CrashHere => self.crash_here(),
            MoveCrash(way) => self.move_crash(way, times),
            RealCrash => self.suppose_crash(None),
        }
    }

    fn show(&mut self, view: View) {
        if view == View::Help {
            self.beneath_help = self.view;
            self.help_scroll.set(0);
        }
        self.jobs.cancel(Job::Find);
        self.view = view;
    }

    /// Undoes the most recent thing that is still in force.
    fn back(&mut self) {
        if self.prompt.take().is_some() {
            return;
        }
        let is_filtered = self.records.filter().is_some();
        match self.view {
            _ if self.jobs.is_active(Job::Find) => {
                self.jobs.cancel(Job::Find);
                self.say("The search was stopped.");
            }
            View::Help => self.show(self.beneath_help),
            View::Records if is_filtered => self.records.set_filter(None),
            View::Records if self.search.is_some() => self.search = None,
            View::Records => self.stop_passes(),
            _ => self.show(View::Records),
        }
    }

    /// The list of log entries that the current view moves in.
    pub(super) fn window(&self) -> Option<&Window> {
        match self.view {
            View::Records | View::Detail => Some(&self.records),
            View::Transactions => Some(&self.transactions),
            View::Recovery => Some(&self.replay.window),
            View::Findings | View::Help => None,
        }
    }

    fn window_of(&mut self, view: View) -> &mut Window {
        match view {
            View::Transactions => &mut self.transactions,
            View::Recovery => &mut self.replay.window,
            _ => &mut self.records,
        }
    }

    fn say(&mut self, text: impl Into<String>) {
        self.notice = Some(Notice { text: text.into(), is_error: false });
    }
}

fn word_for(way: Way) -> &'static str {
    if way == Way::Forward { "later" } else { "earlier" }
}
