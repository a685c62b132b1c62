//! What the browser knows and where the user is. Commands and the results of jobs change it.

mod change_list;
mod changes;
mod findings;
mod graph;
mod navigate;
mod prompt;
mod replay;
mod scroll;
mod strip;
mod undo;
mod window;
mod work;

use std::collections::VecDeque;
use std::sync::Arc;
use std::sync::mpsc::Sender;

use crossterm::event::Event;
use ratatui::layout::Size;

pub use self::change_list::{ChangeList, Order, Pass};
use self::changes::Changes;
pub use self::changes::key_of;
use self::findings::FindingList;
pub use self::graph::Graph;
use self::prompt::Prompt;
pub use self::replay::Replay;
pub use self::scroll::Scroll;
use self::undo::Undo;
pub use self::window::{EdgeState, Window};
use super::command::{Command, Direction, JumpTarget, View};
use super::jobs::{Job, JobResult, Jobs, Message};
use super::keys::{self, Focus};
use super::layout::Layout;
use super::read::{
    ChangeFilter, Detail, Filter, ForecastLines, LogPos, Origin, Pattern, SpanIndex,
};
use crate::advice::{Advice, Complete};
use crate::disk::Disk;
use crate::error::{Error, Result};
use crate::logs::Log;
use crate::rows::PageRows;

/// What the browser is told beside its log.
pub struct Settings {
    pub origin: Arc<Origin>,
    /// Where an undo script is written. Nothing else in the browser is given a disk that can write.
    pub script_disk: Arc<dyn Disk>,
    /// Adds the log and the user's flags to a command that advice suggests.
    pub complete_command: Arc<Complete>,
    pub has_colour: bool,
}

impl Settings {
    pub(super) fn word(&self, advice: impl Into<Advice>) -> String {
        advice.into().worded(&*self.complete_command)
    }

    pub(super) fn word_error(&self, error: &Error) -> String {
        format!("{}. {}", error.message(), self.word(error.typed_advice()))
    }
}

/// A line for the user, shown until the next key.
pub struct Notice {
    pub text: String,
    pub is_error: bool,
}

pub struct Browser {
    pub(super) log: Arc<dyn Log>,
    pub(super) settings: Settings,
    pub(super) jobs: Jobs<Self>,
    size: Size,
    pub(super) view: View,
    /// The view that the help returns to.
    beneath_help: View,
    /// The passes over the whole log are held back until the first screen has been read.
    pub(super) is_opening: bool,
    /// Until the user gives a command, damage that is found brings up the findings.
    is_untouched: bool,
    has_pane: bool,
    pub(super) has_mouse: bool,
    pub(super) prompt: Option<Prompt>,
    pub(super) count: Option<u64>,
    pub(super) notice: Option<Notice>,
    pub(super) search: Option<Pattern>,
    /// Commands that wait for the row or the plan that they act on to be read.
    deferred: VecDeque<(Command, Option<u64>)>,
    jumped_from: Option<LogPos>,
    pub(super) changes: Changes,
    pub(super) undo: Undo,
    pub(super) records: Window,
    pub(super) transactions: Window,
    pub(super) findings: FindingList,
    pub(super) replay: Replay,
    pub(super) index: Option<Arc<SpanIndex>>,
    pub(super) detail: JobResult<LogPos, Detail>,
    /// The rows on the selected record's page, which the search puts in order.
    pub(super) page_rows: JobResult<(LogPos, Option<String>), PageRows>,
    /// What the log's own server will do, once the recovery view has asked.
    pub(super) forecast: Option<Result<ForecastLines>>,
    pub(super) detail_scroll: Scroll,
    pub(super) help_scroll: Scroll,
}

impl Browser {
    /// Jobs report to `outbox`.
    pub fn new(
        log: Arc<dyn Log>,
        settings: Settings,
        size: Size,
        outbox: Sender<Message<Self>>,
    ) -> Self {
        let start = LogPos::before(log.info().mark);
        let mut browser = Self {
            jobs: Jobs::new(log.clone(), outbox),
            settings,
            size,
            view: View::Records,
            beneath_help: View::Records,
            is_opening: true,
            is_untouched: true,
            changes: Changes::default(),
            undo: Undo::default(),
            has_pane: true,
            has_mouse: true,
            prompt: None,
            count: None,
            notice: None,
            search: None,
            deferred: VecDeque::new(),
            jumped_from: None,
            records: Window::new(None, start),
            transactions: Window::new(Some(Filter::Transactions(None)), LogPos::before(0)),
            findings: FindingList::new(&*log),
            replay: Replay::default(),
            index: None,
            detail: JobResult::default(),
            page_rows: JobResult::default(),
            forecast: None,
            detail_scroll: Scroll::default(),
            help_scroll: Scroll::default(),
            log,
        };
        browser.choose_first_view();
        browser.schedule_jobs();
        browser.start_passes_if_due();
        browser
    }

    /// The view that Esc leads back to: a database's changes, or any other log's records.
    fn home(&self) -> View {
        if self.log.capabilities().rows.is_some() { View::Changes } else { View::Records }
    }

    /// A database opens on its findings if it is damaged, or if its log has no records.
    fn choose_first_view(&mut self) {
        let info = self.log.info();
        let has_news = self.findings.has_error() || info.last_lsn < info.first_lsn;
        if self.is_untouched {
            self.view =
                if has_news && self.home() == View::Changes { View::Findings } else { self.home() };
        }
    }

    pub fn focus(&self) -> Focus {
        if self.prompt.is_some() { Focus::Prompt } else { Focus::On(self.acting_view(self.view)) }
    }

    /// Whether the recovery view can step through this log. It numbers its steps by LSN.
    pub(super) fn can_replay(&self) -> bool {
        self.log.capabilities().can_plan() && self.log.info().driver.has_dense_lsns
    }

    /// The view whose keys and layout `view` has. With nothing to replay, recovery is only a text.
    fn acting_view(&self, view: View) -> View {
        if view == View::Recovery && !self.can_replay() { View::Detail } else { view }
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
        Layout::new(size, self.acting_view(view), is_split)
    }

    /// Acts on input, and gives its command: the event loop carries out quit, suspend and redraw.
    pub fn handle(&mut self, event: &Event) -> Option<Command> {
        let command = keys::command_for(self.focus(), event);
        if command == Some(Command::Quit) && self.jobs.is_active(Job::WriteScript) {
            self.notify("The script is still being written.");
            return None;
        }
        self.is_untouched &= command.is_none();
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
        self.schedule_jobs();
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
            self.schedule_jobs();
        }
    }

    fn is_ready_for(&self, command: Command) -> bool {
        use Command::*;
        let lacks_row = self.window().is_some_and(|it| it.selected().is_none() && it.is_waiting());
        let is_planning =
            self.can_replay() && self.replay.timeline().is_none() && self.replay.failure.is_none();
        let changes = &self.changes;
        match command {
            // The script that is being written must stay the one on screen.
            _ if self.jobs.is_active(Job::WriteScript) => false,
            WriteScript => self.view != View::Undo || self.undo.script.is_some(),
            Open | OnlyTransaction | ToggleMark if self.view == View::Changes => {
                changes.list().selected().is_some() || !changes.list().is_unsettled()
            }
            Move(..) | NextPhase(_) | Play => !is_planning || self.view != View::Recovery,
            JumpToScanFrom => !is_planning,
            NextWrite(_) if is_planning => false,
            NextWrite(direction) => {
                self.replay.next_write(direction).is_some() || !self.jobs.is_active(Job::Preview)
            }
            OnlyUnfinished => !self.jobs.is_active(Job::Index),
            Open | OnlyTransaction | OnlyElement | CrashHere => !lacks_row,
            Jump(_, JumpTarget::SameTransaction) => !lacks_row,
            _ => true,
        }
    }

    fn apply(&mut self, command: Command, count: Option<u64>) {
        use Command::*;
        match command {
            Play | Speed(_) | Choose(_) | Scroll(_) | TogglePane | ToggleMouse | Redraw => {}
            _ => self.replay.next_step_at = None,
        }
        let times = count.unwrap_or(1).max(1);
        match command {
            Quit | Suspend | Redraw | Digit(_) => {}
            ToggleMouse => {
                self.has_mouse = !self.has_mouse;
                self.notify(match self.has_mouse {
                    true => "The mouse scrolls and selects lines.",
                    false => "The mouse now selects text, as usual in the terminal.",
                });
            }
            Back => self.back(),
            Show(view) if view == self.view && view == View::Help => self.show(self.beneath_help),
            Show(view) if view == self.view && view != View::Records && view != View::Changes => {
                self.show(self.home())
            }
            Show(view) => self.show(view),
            NextTab(direction) => {
                let at =
                    View::TABS.iter().position(|&tab| tab == self.beneath().tab()).unwrap_or(0);
                let next = at as i64 + direction.signed(1);
                self.show(View::TABS[next.rem_euclid(View::TABS.len() as i64) as usize]);
            }
            TogglePane if self.view == View::Recovery => {
                self.replay.is_zoomed = !self.replay.is_zoomed
            }
            TogglePane => self.has_pane = !self.has_pane,
            Resume => {
                self.changes.resume();
                self.start_passes();
            }
            ToggleOrder => self.changes.toggle_order(),
            NextKind => self.narrow_to_next_kind(),
            ToggleMark => self.changes.toggle_mark(),
            ClearMarks => self.changes.marks.clear(),
            PlanUndo => self.show_undo(),
            ToggleOnConflict => self.toggle_on_conflict(),
            TogglePartialUndo => self.toggle_partial_undo(),
            WriteScript => self.ask_for_script_name(),
            OnlyTransaction if self.view == View::Changes => self.show_records_of_selected(),
            Ask(kind) => self.prompt = Some(Prompt { kind, text: String::new() }),
            Type(_) | Erase | EraseAll | Submit => self.edit_prompt(command),
            Open => self.open(),
            Move(direction, stride) => self.advance(direction, stride, count),
            Scroll(direction) => self.scroll(direction, times),
            Click(column, row) => self.click(column, row),
            Wheel(direction, column, row) => self.wheel(direction, column, row),
            Jump(direction, target) => self.jump(direction, target),
            JumpToScanFrom => self.jump_to_scan_from(),
            JumpBack => self.jump_back(),
            OnlyTransaction | OnlyElement => self.filter_like_selected(command),
            OnlyUnfinished => self.toggle_unfinished(),
            NextWrite(direction) => self.step_to_write(direction),
            NextPhase(direction) => self.replay.step_to_phase(direction),
            Play => self.replay.toggle_play(),
            Speed(direction) => self.change_speed(direction),
            Choose(direction) => self.replay.choose(direction, times),
            CrashHere if !self.can_replay() => self.show(View::Recovery),
            CrashHere => self.crash_here(),
            MoveCrash(direction) => self.move_crash(direction, times),
            RealCrash => self.set_what_if(None),
        }
    }

    fn show(&mut self, view: View) {
        if view == View::Help {
            self.beneath_help = self.view;
            self.help_scroll.set(0);
        }
        self.jobs.cancel(Job::Find);
        if view != View::Undo && view != View::Help {
            self.jobs.cancel(Job::Script);
        }
        // The rows have another shape on the whole screen.
        if view == View::Rows || self.view == View::Rows {
            self.changes.rows_scroll.set(0);
        }
        if view == View::Recovery && !self.can_replay() {
            self.detail_scroll.set(0);
        }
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
                self.notify("The search was stopped.");
            }
            View::Help => self.show(self.beneath_help),
            View::Records if is_filtered => self.records.set_filter(None),
            View::Records if self.search.is_some() => self.search = None,
            View::Changes if !self.changes.filter.is_empty() => {
                self.narrow(|filter| *filter = ChangeFilter::default())
            }
            view if view == self.home() => self.stop_passes(),
            View::Detail | View::Rows | View::Undo => self.show(self.view.tab()),
            _ => self.show(self.home()),
        }
    }

    /// The list of log entries that the current view moves in.
    pub(super) fn window(&self) -> Option<&Window> {
        match self.view {
            View::Records | View::Detail => Some(&self.records),
            View::Transactions => Some(&self.transactions),
            View::Recovery => Some(&self.replay.window),
            View::Changes | View::Rows | View::Undo | View::Findings | View::Help => None,
        }
    }

    fn window_of(&mut self, view: View) -> &mut Window {
        match view {
            View::Transactions => &mut self.transactions,
            View::Recovery => &mut self.replay.window,
            _ => &mut self.records,
        }
    }

    fn notify(&mut self, text: impl Into<String>) {
        self.notice = Some(Notice { text: text.into(), is_error: false });
    }
}

fn later_or_earlier(direction: Direction) -> &'static str {
    if direction == Direction::Forward { "later" } else { "earlier" }
}
