//! The recovery view: the phases, the log under the cursor, the reason for this step, the command.

use ratatui::buffer::Buffer;
use ratatui::layout::Rect;
use ratatui::style::Style;
use ratatui::text::Span;

use super::records::{self, Columns};
use super::text::{Sheet, clip, pane, plain, put, put_right, rule, styled, wrap};
use super::{data, theme};
use crate::error::{Error, ErrorKind};
use crate::recovery::{Op, Plan};
use crate::tui::command::{Command, View};
use crate::tui::keys::key_for;
use crate::tui::layout::{Layout, cut_bottom};
use crate::tui::read::{Course, Phase, Row, Stop, wording};
use crate::tui::state::{Browser, Job, Replay, Scroll};
use crate::{escape, words};

pub fn draw(browser: &Browser, layout: &Layout, buffer: &mut Buffer) {
    let replay = &browser.replay;
    rule(buffer, layout.heads, "Log");
    let (Some(course), Some(stop)) = (replay.course(), replay.stop()) else {
        let done =
            browser.progress(Job::WhatIf).or(browser.progress(Job::Plan)).unwrap_or_default();
        let text = replay.failure.clone().unwrap_or_else(|| format!("Planning… {done}"));
        draw_log(browser, None, layout.list, buffer);
        return draw_story(
            browser,
            if replay.failure.is_some() { "No plan" } else { "No plan yet" },
            (&text, theme::PLAIN),
            layout.story,
            buffer,
        );
    };
    draw_phases(replay, course, stop, layout.phases, buffer);
    draw_log(browser, Some((course, stop)), layout.list, buffer);
    data::draw(browser, course, layout, buffer);
    let style = if replay.write().is_some() { theme::STRONG } else { theme::PLAIN };
    draw_story(
        browser,
        &title(replay, course, stop),
        (&story(browser, course, stop), style),
        layout.story,
        buffer,
    );
}

fn draw_phases(replay: &Replay, course: &Course, stop: Stop, area: Rect, buffer: &mut Buffer) {
    let mut spans = Vec::new();
    for phase in Phase::ALL.into_iter().filter(|&phase| !course.stops(phase).is_empty()) {
        spans.push(styled(if spans.is_empty() { "" } else { "›" }, theme::FAINT));
        spans.push(match phase == stop.phase {
            true => styled(format!("[{}]", phase.name()), theme::CURRENT),
            false => plain(format!(" {} ", phase.name())),
        });
    }
    let playing = replay.pace().map(|pace| format!("playing {pace}/s, ")).unwrap_or_default();
    let count = format!(" {playing}step {} of {} ", replay.number(), course.last());
    spans.insert(0, plain(" "));
    if spans.iter().map(Span::width).sum::<usize>() + count.len() <= area.width.into() {
        put_right(buffer, area, plain(count));
    }
    put(buffer, area, spans);
}

fn draw_log(browser: &Browser, place: Option<(&Course, Stop)>, area: Rect, buffer: &mut Buffer) {
    let (window, height) = (&browser.replay.window, usize::from(area.height));
    let columns = Columns::new(browser, window, area.width);
    let appended = match place {
        Some((_, Stop { phase: Phase::Abort, index, .. })) => index as usize + 1,
        Some((course, Stop { phase: Phase::Done, .. })) => course.plan.aborts().len(),
        _ => 0,
    };
    let aborts = place.map_or(&[][..], |(course, _)| &course.plan.aborts()[..appended]);
    let aborts = &aborts[appended.saturating_sub(height.div_ceil(2))..];

    let mut lines = area.rows();
    let rows: Vec<&Row> = if aborts.is_empty() {
        window.around(0).collect()
    } else {
        window.up_to_cursor(height - aborts.len()).collect()
    };
    for (row, line) in rows.into_iter().zip(&mut lines) {
        columns.draw(row, marks(browser, row), line, buffer);
        if window.spot() == row.spot && place.is_some_and(|(_, stop)| stop.lsn.is_some()) {
            theme::select(buffer, line);
        }
    }
    for (&txn, line) in aborts.iter().zip(lines) {
        let name = wording::txn(&*browser.log, txn);
        let text = match browser.log.capabilities().closes_by_removal() {
            true => format!("{}{name} is dropped", columns.lead("")),
            false => format!("{}<ABORT {name}>", columns.lead("+")),
        };
        put(buffer, line, styled(clip(&text, line.width.into()), theme::CALM.bold()));
        if place.and_then(|(course, stop)| course.aborted_at(stop)) == Some(txn) {
            theme::select(buffer, line);
        }
    }
    records::explain_if_empty(window, "The log has no records.", area, buffer);
}

fn marks(browser: &Browser, row: &Row) -> Vec<Span<'static>> {
    let replay = &browser.replay;
    if replay.leaves_out(row) {
        return Vec::new();
    }
    let write =
        replay.course().zip(row.change).and_then(|(course, change)| course.write_of(&change));
    let mark = write.map(|(op, number)| match number <= replay.number() {
        true => styled(format!("{}ne", op.name()), theme::CHANGED.not_underlined()),
        false => styled(format!("to {}", op.name()), theme::PLAIN),
    });
    mark.into_iter().chain(records::marks(browser, row)).collect()
}

fn title(replay: &Replay, course: &Course, stop: Stop) -> String {
    let total = course.plan.step_count(Op::Undo) + course.plan.step_count(Op::Redo);
    match (stop.phase, stop.lsn, replay.write().and(replay.staged())) {
        (phase, Some(lsn), Some((stage, made))) => {
            format!("{}, LSN {lsn}: write {} of {total}", phase.name(), stage.earlier + made as u64)
        }
        (phase, Some(lsn), None) => format!("{}, LSN {lsn}", phase.name()),
        (Phase::Abort, ..) => format!("abort {} of {}", stop.index + 1, course.plan.aborts().len()),
        (Phase::Start, ..) => "Before recovery".to_owned(),
        _ => "After recovery".to_owned(),
    }
}

fn story(browser: &Browser, course: &Course, stop: Stop) -> String {
    let (plan, log) = (&course.plan, &*browser.log);
    match (stop.phase, course.aborted_at(stop)) {
        (Phase::Start, _) => {
            let reasons = format!("{} {}", plan.explain_checkpoint(), plan.explain_scan_from());
            format!("{} {}", summary(browser, plan), escape::text(&reasons))
        }
        (Phase::Done, _) => format!(
            "{} That is all of it, and all in memory: no file has changed.",
            summary(browser, plan)
        ),
        (_, Some(txn)) if log.capabilities().closes_by_removal() => {
            format!(
                "{} never committed. This log has no ABORT record: it ends with the log, once the database is synced.",
                wording::txn(log, txn)
            )
        }
        (_, Some(txn)) => format!(
            "{} {}. Once the data file is synced it gets an ABORT, so that later recoveries leave it alone.",
            wording::txn(log, txn),
            plan.explain_fate(txn, plan.last_lsn())
        ),
        _ => browser.replay.reason.of(&browser.replay.number()).cloned().unwrap_or_default(),
    }
}

fn summary(browser: &Browser, plan: &Plan) -> String {
    let writes = |verb, op| {
        Some(plan.step_count(op))
            .filter(|&count| count > 0)
            .map(|count| format!("{verb} {}", words::count(count, "change")))
    };
    let aborts = match plan.aborts() {
        [] => None,
        few @ ([_] | [_, _] | [_, _, _]) => {
            Some(words::list(few.iter().map(|&txn| wording::txn(&*browser.log, txn))))
        }
        many => Some(words::count(many.len() as u64, "transaction")),
    };
    let parts = [
        writes("undoes", Op::Undo),
        writes("redoes", Op::Redo),
        aborts.map(|whom| format!("aborts {whom}")),
    ];
    match parts.into_iter().flatten().collect::<Vec<_>>().as_slice() {
        [] if plan.has_work() => "The plan changes no data, and only tidies the log.".to_owned(),
        [] => "There is nothing to undo, redo or abort.".to_owned(),
        [only] => format!("The plan {only}."),
        [most @ .., last] => format!("The plan {} and {last}.", most.join(", ")),
    }
}

fn draw_story(
    browser: &Browser,
    title: &str,
    (text, style): (&str, Style),
    area: Rect,
    buffer: &mut Buffer,
) {
    let mut inner = pane(buffer, area, title);
    let width = usize::from(inner.width);
    let advice = advice(browser).into_iter().flat_map(|(text, style)| {
        wrap(&text, width).into_iter().map(move |line| styled(line, style))
    });
    let advice: Vec<_> = advice.collect();
    let height = advice.len().min(usize::from(inner.height.saturating_sub(1)));
    let foot = cut_bottom(&mut inner, height as u16);
    advice.into_iter().zip(foot.rows()).for_each(|(line, place)| put(buffer, place, line));
    if Sheet::draw(buffer, inner, &Scroll::default(), |sheet| sheet.paragraph(text, style)) {
        put_right(buffer, cut_bottom(&mut inner, 1), plain("…"));
    }
}

/// What is only supposed, and how to carry out the real plan.
fn advice(browser: &Browser) -> Vec<(String, Style)> {
    let (replay, command) = (&browser.replay, &browser.setting.recover_command);
    let mut lines = Vec::new();
    if let Some(lsn) = replay.crash {
        let text = format!(
            "What if the log ended at LSN {lsn}? The data file is still that of the real crash."
        );
        lines.push((text, theme::DOUBTFUL));
    }
    let Some(real) = &replay.real else { return lines };
    let findings = key_for(Command::Show(View::Findings));
    let which = if replay.crash.is_some() {
        format!("the real plan ({})", key_for(Command::RealCrash))
    } else {
        "this plan".to_owned()
    };
    if let Some(warnings) = browser.findings.warnings().filter(|_| real.refusal.is_none()) {
        lines.push((
            format!("First read the {warnings} among the findings ({findings})."),
            theme::DOUBTFUL,
        ));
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
