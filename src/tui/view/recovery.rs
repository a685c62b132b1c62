//! The recovery view: the phases, the log under the cursor, the reason for this step, the command.

use ratatui::buffer::Buffer;
use ratatui::layout::Rect;
use ratatui::style::Style;
use ratatui::text::Span;

use super::records::{self, Columns};
use super::text::{Pager, clip, offer_more, pane, plain, put, put_right, rule, styled, wrap};
use super::{data, theme};
use crate::advice::{advice, command};
use crate::error::{Error, ErrorKind};
use crate::logs::Request;
use crate::ops::recovery::{Op, Plan};
use crate::tui::command::{Command, Direction, Stride, View};
use crate::tui::jobs::Job;
use crate::tui::keys::key_for;
use crate::tui::layout::{Layout, cut_bottom};
use crate::tui::read::{ListLine, Phase, ReplayStep, ReplayTimeline, labels};
use crate::tui::state::{Browser, Replay, Scroll};
use crate::{escape, words};

pub fn draw(browser: &Browser, layout: &Layout, buffer: &mut Buffer) {
    let replay = &browser.replay;
    if !browser.can_replay() && browser.log.capabilities().forecast.is_some() {
        return draw_forecast(browser, layout.list, buffer);
    }
    if !browser.can_replay() {
        return draw_refusal(browser, layout.list, buffer);
    }
    rule(buffer, layout.headings, "Log");
    draw_log(browser, layout.list, buffer);
    let (title, text) = match (replay.current(), &replay.failure) {
        (Some((timeline, step)), _) => {
            draw_phases(replay, layout.phases, buffer);
            data::draw(browser, timeline, layout, buffer);
            (title(replay, timeline, step), explanation(browser, timeline, step))
        }
        (None, Some(failure)) => ("No plan".to_owned(), failure.clone()),
        (None, None) => {
            let done = browser.jobs.progress(Job::WhatIf).or(browser.jobs.progress(Job::Plan));
            ("No plan yet".to_owned(), format!("Planning… {}", done.as_deref().unwrap_or("0%")))
        }
    };
    draw_explanation(browser, &text, pane(buffer, layout.explanation, &title), buffer);
}

/// Only the log's own server replays it. Its engine knows whether there is one, and what it will do.
fn draw_forecast(browser: &Browser, area: Rect, buffer: &mut Buffer) {
    let write = |pager: &mut Pager| match &browser.forecast {
        None => pager.paragraph("Working out what a replay would do…", theme::PLAIN),
        Some(Err(error)) => pager.paragraph(&browser.settings.word_error(error), theme::BAD),
        Some(Ok(lines)) => {
            for (line, severity) in lines {
                let text = line.trim_start();
                let style = severity.map_or(theme::PLAIN, |it| theme::of_severity(it).not_bold());
                pager.labelled(plain(&line[..line.len() - text.len()]), text, style);
            }
            let source = advice!["Long lines are folded here. Copy commands from the output of ", [recover "--dry-run"], "."];
            pager.blank();
            pager.paragraph(&browser.settings.word(source), theme::FAINT);
        }
    };
    let inner = pane(buffer, area, "What a replay would do; walmend itself never replays this log");
    if Pager::draw(buffer, inner, &browser.detail_scroll, write) {
        offer_more(buffer, area, Command::Move(Direction::Forward, Stride::Page));
    }
}

fn draw_refusal(browser: &Browser, area: Rect, buffer: &mut Buffer) {
    let refusal = browser.log.info().refuse(Request::Recover);
    let settings = &browser.settings;
    let text = match browser.log.capabilities().can_plan() {
        true => settings.word(advice!["The browser cannot step through this log. ", [recover "--dry-run"], " shows the plan."]),
        false => format!(
            "walmend does not replay this log, so there are no steps to show.\n\n{}",
            settings.word(refusal.typed_advice())
        ),
    };
    let inner = pane(buffer, area, "No replay");
    Pager::draw(buffer, inner, &Scroll::default(), |pager| pager.paragraph(&text, theme::PLAIN));
}

fn draw_phases(replay: &Replay, area: Rect, buffer: &mut Buffer) {
    let Some((timeline, step)) = replay.current() else { return };
    let mut spans = Vec::new();
    for phase in Phase::ALL.into_iter().filter(|&phase| !timeline.steps(phase).is_empty()) {
        spans.push(styled(if spans.is_empty() { "" } else { "›" }, theme::FAINT));
        spans.push(match phase == step.phase {
            true => styled(format!("[{}]", phase.name()), theme::CURRENT),
            false => plain(format!(" {} ", phase.name())),
        });
    }
    let playing = replay.pace().map(|pace| format!("playing {pace}/s, ")).unwrap_or_default();
    let count = format!(" {playing}step {} of {} ", replay.number(), timeline.last());
    spans.insert(0, plain(" "));
    if spans.iter().map(Span::width).sum::<usize>() + count.len() <= area.width.into() {
        put_right(buffer, area, plain(count));
    }
    put(buffer, area, spans);
}

fn draw_log(browser: &Browser, area: Rect, buffer: &mut Buffer) {
    let place = browser.replay.current();
    let (window, height) = (&browser.replay.window, usize::from(area.height));
    let columns = Columns::new(browser, window, area.width);
    let appended = match place {
        Some((_, ReplayStep { phase: Phase::Abort, index, .. })) => index as usize + 1,
        Some((timeline, ReplayStep { phase: Phase::Done, .. })) => timeline.plan.aborts().len(),
        _ => 0,
    };
    let aborts = place.map_or(&[][..], |(timeline, _)| &timeline.plan.aborts()[..appended]);
    let aborts = &aborts[appended.saturating_sub(height.div_ceil(2))..];

    let mut lines = area.rows();
    let rows: Vec<&ListLine> = if aborts.is_empty() {
        window.around(0).collect()
    } else {
        window.up_to_cursor(height - aborts.len()).collect()
    };
    for (row, line) in rows.into_iter().zip(&mut lines) {
        columns.draw(row, marks(browser, row), line, buffer);
        if window.cursor_pos() == row.pos && place.is_some_and(|(_, step)| step.lsn.is_some()) {
            theme::select(buffer, line);
        }
    }
    for (&txn, line) in aborts.iter().zip(lines) {
        let name = labels::txn(&*browser.log, txn);
        let text = match browser.log.capabilities().closes_by_removal() {
            true => format!("{}{name} is dropped", columns.lead("")),
            false => format!("{}<ABORT {name}>", columns.lead("+")),
        };
        put(buffer, line, styled(clip(&text, line.width.into()), theme::CALM.bold()));
        if place.and_then(|(timeline, step)| timeline.aborted_at(step)) == Some(txn) {
            theme::select(buffer, line);
        }
    }
    records::explain_if_empty(window, "The log has no records.", area, buffer);
}

fn marks(browser: &Browser, row: &ListLine) -> Vec<Span<'static>> {
    let replay = &browser.replay;
    if replay.leaves_out(row) {
        return Vec::new();
    }
    let write =
        replay.timeline().zip(row.change).and_then(|(timeline, change)| timeline.write_of(&change));
    let mark = write.map(|(op, number)| match number <= replay.number() {
        true => styled(format!("{}ne", op.name()), theme::CHANGED.not_underlined()),
        false => styled(format!("to {}", op.name()), theme::PLAIN),
    });
    mark.into_iter().chain(records::marks(browser, row)).collect()
}

fn title(replay: &Replay, timeline: &ReplayTimeline, step: ReplayStep) -> String {
    let (plan, phase) = (&timeline.plan, step.phase.name());
    let total = plan.step_count(Op::Undo) + plan.step_count(Op::Redo);
    let write = replay.write().and(replay.preview_here());
    let write = write.map(|(preview, made)| preview.earlier + made as u64);
    match (step.phase, step.lsn.map(|lsn| plan.log().info().lsn(lsn)), write) {
        (_, Some(lsn), Some(write)) => format!("{phase}, LSN {lsn}: write {write} of {total}"),
        (_, Some(lsn), None) => format!("{phase}, LSN {lsn}"),
        (Phase::Abort, ..) => format!("abort {} of {}", step.index + 1, plan.aborts().len()),
        (Phase::Start, ..) => "Before recovery".to_owned(),
        _ => "After recovery".to_owned(),
    }
}

fn explanation(browser: &Browser, timeline: &ReplayTimeline, step: ReplayStep) -> String {
    let (plan, log) = (&timeline.plan, &*browser.log);
    let summary = summary(browser, plan);
    match (step.phase, timeline.aborted_at(step).map(|txn| (txn, labels::txn(log, txn)))) {
        (Phase::Start, _) => {
            let reasons = format!("{} {}", plan.explain_checkpoint(), plan.explain_scan_from());
            format!("{summary} {}", escape::text(&reasons))
        }
        (Phase::Done, _) => format!("{summary} It all happened in memory: no file has changed."),
        (_, Some((_, name))) if log.capabilities().closes_by_removal() => format!(
            "{name} never committed. This log has no ABORT record: it ends with the log, once the database is synced."
        ),
        (_, Some((txn, name))) => format!(
            "{name} {}. Once the data file is synced it gets an ABORT, so that later recoveries leave it alone.",
            plan.explain_fate(txn, plan.last_lsn())
        ),
        _ => browser.replay.reason.of(&browser.replay.number()).cloned().unwrap_or_default(),
    }
}

fn summary(browser: &Browser, plan: &Plan) -> String {
    let mut parts = Vec::new();
    for (verb, op) in [("undoes", Op::Undo), ("redoes", Op::Redo)] {
        if let count @ 1.. = plan.step_count(op) {
            parts.push(format!("{verb} {}", words::count(count, "change")));
        }
    }
    let names = plan.aborts().iter().map(|&txn| labels::txn(&*browser.log, txn));
    match plan.aborts().len() {
        0 => {}
        1..=3 => parts.push(format!("aborts {}", words::list(names))),
        many => parts.push(format!("aborts {many} transactions")),
    }
    match parts.as_slice() {
        [] if plan.has_work() => "The plan changes no data, and only tidies the log.".to_owned(),
        [] => "There is nothing to undo, redo or abort.".to_owned(),
        [only] => format!("The plan {only}."),
        [most @ .., last] => format!("The plan {} and {last}.", most.join(", ")),
    }
}

fn draw_explanation(browser: &Browser, text: &str, mut inner: Rect, buffer: &mut Buffer) {
    let style = if browser.replay.write().is_some() { theme::STRONG } else { theme::PLAIN };
    let width = usize::from(inner.width);
    let advice = advice(browser).into_iter().flat_map(|(text, style)| {
        wrap(&text, width).into_iter().map(move |line| styled(line, style))
    });
    let advice: Vec<_> = advice.collect();
    let height = advice.len().min(usize::from(inner.height.saturating_sub(1)));
    let foot = cut_bottom(&mut inner, height as u16);
    advice.into_iter().zip(foot.rows()).for_each(|(line, place)| put(buffer, place, line));
    if Pager::draw(buffer, inner, &Scroll::default(), |pager| pager.paragraph(text, style)) {
        put_right(buffer, cut_bottom(&mut inner, 1), plain("…"));
    }
}

/// A reminder of any what-if, and how to carry out the real plan.
fn advice(browser: &Browser) -> Vec<(String, Style)> {
    let (replay, complete) = (&browser.replay, &browser.settings.complete_command);
    let command = match browser.log.capabilities().recover {
        None => complete(command!(import "--log" "new.wlog")) + " && walmend recover new.wlog",
        Some(_) => complete(command!(recover)),
    };
    let mut lines = Vec::new();
    if let Some(lsn) = replay.crash.map(|lsn| browser.log.info().lsn(lsn)) {
        let text = format!(
            "What if the log ended at LSN {lsn}? The data file is still that of the real crash."
        );
        lines.push((text, theme::DOUBTFUL));
    }
    let Some(real) = &replay.real else { return lines };
    let findings = key_for(Command::Show(View::Findings));
    let real_plan = format!("the real plan ({})", key_for(Command::RealCrash));
    let which = if replay.crash.is_some() { &real_plan } else { "this plan" };
    if let Some(warnings) = browser.findings.warnings().filter(|_| real.refusal.is_none()) {
        let text = format!("First read the {warnings} among the findings ({findings}).");
        lines.push((text, theme::DOUBTFUL));
    }
    let refused = |why| (format!("recover refuses {why}. {findings} says what to do."), theme::BAD);
    let needs_data = real.plan.data().is_none() && browser.log.capabilities().recover.is_some();
    lines.push(match real.refusal.as_ref().map(Error::kind) {
        Some(ErrorKind::WrongDataFile) => {
            refused("this data file, which seems to be the wrong one")
        }
        Some(_) => refused("this log, and would change nothing"),
        None if !real.plan.has_work() => (format!("{command} would change nothing."), theme::GOOD),
        None if needs_data => (format!("To carry out {which}: {command} --data FILE"), theme::GOOD),
        None => (format!("To carry out {which}: {command}"), theme::GOOD),
    });
    lines
}
