//! Joins the terminal, signals and background jobs to the browser's state.

use std::collections::VecDeque;
use std::ops::ControlFlow;
use std::sync::Arc;
use std::sync::mpsc::{self, Receiver, Sender};
use std::thread;
use std::time::{Duration, Instant};

use crossterm::event::{self, Event, MouseEventKind};

use super::command::{Command, View};
use super::jobs::Message;
use super::keys::{self, Focus};
use super::state::{Browser, Settings};
use super::terminal::{self, Screen};
use super::{signals, view};
use crate::error::Result;
use crate::logs::Log;
use crate::progress::Progress;

/// How long drawing waits for the jobs that a key starts. That avoids a blank frame, and is shorter
/// than a held key takes to repeat.
const GRACE: Duration = Duration::from_millis(25);
/// The time between frames while keys or results keep coming.
const FRAME: Duration = Duration::from_millis(30);
/// The time between frames that only show progress.
const PROGRESS: Duration = Duration::from_millis(100);

/// Browses the log that `open` gives until the user quits. A fatal signal ends the process once the
/// terminal is restored.
pub fn run(
    open: impl FnOnce(Arc<Progress>) -> Result<Arc<dyn Log>> + Send + 'static,
    settings: Settings,
) -> Result<()> {
    let (outbox, inbox) = mpsc::channel();
    let sender = outbox.clone();
    signals::on_fatal(move |signal| drop(sender.send(Message::Signal(signal))))
        .map_err(terminal::failed)?;
    let mut screen = Screen::take()?;
    forward_input(outbox.clone())?;
    let mut typed = VecDeque::new();
    let signal = match wait_for_log(open, &settings, &mut screen, &inbox, &mut typed)? {
        ControlFlow::Break(signal) => Ok(signal),
        ControlFlow::Continue(log) => {
            let mut browser = Browser::new(log, settings, screen.size()?, outbox);
            serve(&mut browser, &mut screen, &inbox, typed)
        }
    };
    drop(screen);
    signal?.map_or(Ok(()), signals::die_of).map_err(terminal::failed)
}

/// Opens the log in the background, and keeps what is typed meanwhile. It breaks off if the user quits,
/// or with the signal that came.
fn wait_for_log(
    open: impl FnOnce(Arc<Progress>) -> Result<Arc<dyn Log>> + Send + 'static,
    settings: &Settings,
    screen: &mut Screen,
    inbox: &Receiver<Message<Browser>>,
    typed: &mut VecDeque<Event>,
) -> Result<ControlFlow<Option<i32>, Arc<dyn Log>>> {
    let (progress, (sender, opened)) = (Arc::<Progress>::default(), mpsc::channel());
    let own = progress.clone();
    let opener = thread::Builder::new().stack_size(8 << 20);
    opener.spawn(move || drop(sender.send(open(own)))).map_err(terminal::failed)?;
    loop {
        if let Ok(log) = opened.recv_timeout(FRAME) {
            return log.map(ControlFlow::Continue);
        }
        for message in inbox.try_iter() {
            match message {
                Message::Signal(signal) => return Ok(ControlFlow::Break(Some(signal))),
                Message::Terminal(input) => {
                    let event = input.map_err(terminal::failed)?;
                    match keys::command_for(Focus::On(View::Help), &event) {
                        Some(Command::Quit) => return Ok(ControlFlow::Break(None)),
                        Some(Command::Suspend) => screen.suspend()?,
                        _ => typed.push_back(event),
                    }
                }
                Message::Report(_) => {}
            }
        }
        screen.draw(|frame| view::draw_opening(&settings.origin.path, &progress, frame))?;
    }
}

fn forward_input(outbox: Sender<Message<Browser>>) -> Result<()> {
    // This installs the resize handler, which must be there before the size is first read.
    event::poll(Duration::ZERO).map_err(terminal::failed)?;
    let forward = move || loop {
        let input = event::read();
        let is_last = input.is_err();
        let is_noise =
            matches!(&input, Ok(Event::Mouse(mouse)) if mouse.kind == MouseEventKind::Moved);
        if !is_noise && (outbox.send(Message::Terminal(input)).is_err() || is_last) {
            break;
        }
    };
    thread::Builder::new().spawn(forward).map(drop).map_err(terminal::failed)
}

/// Gives the signal that ended it, if one did.
fn serve(
    browser: &mut Browser,
    screen: &mut Screen,
    inbox: &Receiver<Message<Browser>>,
    mut typed: VecDeque<Event>,
) -> Result<Option<i32>> {
    let (mut grace_ends, mut drawn_at) = (Instant::now() + GRACE, None::<Instant>);
    loop {
        let now = Instant::now();
        let is_in_grace = browser.is_waiting() && now < grace_ends;
        let is_overdue = drawn_at.is_none_or(|at| now >= at + FRAME);
        if !is_in_grace && (typed.is_empty() || is_overdue) {
            screen.capture_mouse(browser.has_mouse)?;
            screen.draw(|frame| view::draw(browser, frame))?;
            drawn_at = Some(Instant::now());
        }

        let wait = match () {
            () if is_in_grace => grace_ends - now,
            () if !typed.is_empty() => Duration::ZERO,
            () => {
                let step = browser.next_step_at().map(|at| at.saturating_duration_since(now));
                step.into_iter()
                    .chain(browser.is_busy().then_some(PROGRESS))
                    .min()
                    .unwrap_or(Duration::MAX)
            }
        };
        for message in inbox.recv_timeout(wait).into_iter().chain(inbox.try_iter().take(1000)) {
            match message {
                Message::Signal(signal) => return Ok(Some(signal)),
                Message::Terminal(input) => typed.push_back(input.map_err(terminal::failed)?),
                Message::Report(report) => browser.receive(report),
            }
        }

        let now = Instant::now();
        if browser.is_waiting() && now < grace_ends {
            continue;
        }
        if let Some(event) = typed.pop_front() {
            match browser.handle(&event) {
                Some(Command::Quit) => return Ok(None),
                Some(Command::Suspend) => screen.suspend()?,
                Some(Command::Redraw) => screen.wipe()?,
                _ => {}
            }
        } else if browser.next_step_at().is_some_and(|at| at <= now) {
            browser.play_one_step();
        } else {
            continue;
        }
        // A letter typed at a prompt starts no job.
        if browser.focus() != Focus::Prompt {
            grace_ends = Instant::now() + GRACE;
        }
    }
}
