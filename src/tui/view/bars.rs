//! The lines that frame every view: the header, the tabs, and the hints or prompt.

use ratatui::buffer::Buffer;
use ratatui::layout::{Position, Rect};
use ratatui::text::{Line, Span};
use unicode_width::UnicodeWidthStr;

use super::text::{clip, clip_start, fit, plain, put, put_right, rule, styled, wrap};
use super::theme;
use crate::error::ErrorKind;
use crate::ops::verify::Status;
use crate::tui::command::{Command, PromptKind, View};
use crate::tui::jobs::Job;
use crate::tui::keys::{self, Binding, Focus};
use crate::tui::layout::Layout;
use crate::tui::read::{Filter, labels};
use crate::tui::state::Browser;
use crate::{escape, words};

/// File, format, method and verdict; on the right, what is going on or where the cursor is.
pub fn header(browser: &Browser, area: Rect, buffer: &mut Buffer) {
    let info = browser.log.info();
    let kind = plain(format!("  {}, {}  ", info.driver.format.name(), info.method));
    let verdict = verdict(browser);
    let warnings = browser.findings.warnings().map(|warnings| format!(", {warnings}"));
    let warnings = styled(warnings.unwrap_or_default(), theme::DOUBTFUL);
    let mut place = position(browser);
    let room = usize::from(area.width)
        .saturating_sub(1 + kind.width() + verdict.width() + warnings.width());
    let path = escape::path(&info.path);
    if room < place.width() + path.width().min(16) {
        place.clear();
    }
    let path = clip_start(&path, room.saturating_sub(place.width()).max(8));
    put(buffer, area, vec![plain(" "), styled(path, theme::STRONG), kind, verdict, warnings]);
    put_right(buffer, area, plain(place));
}

fn verdict(browser: &Browser) -> Span<'static> {
    let refusal = browser.replay.real.as_ref().and_then(|real| real.refusal.as_ref());
    match (browser.findings.status, browser.jobs.progress(Job::Verify)) {
        _ if refusal.is_some_and(|refusal| refusal.kind() == ErrorKind::WrongDataFile) => {
            styled("wrong data file", theme::BAD)
        }
        (Some(Status::Clean), _) => styled("clean", theme::GOOD.bold()),
        (Some(Status::NeedsRecovery), _) => styled("needs recovery", theme::DOUBTFUL),
        (Some(_), _) => styled("damaged", theme::BAD),
        (None, _) if browser.findings.has_error() => styled("damaged", theme::BAD),
        (None, Some(done)) => styled(format!("checking {done}"), theme::FAINT),
        (None, None) if browser.is_opening => styled("checking", theme::FAINT),
        (None, None) => styled("not checked", theme::DOUBTFUL),
    }
}

fn position(browser: &Browser) -> String {
    let (findings, last) = (&browser.findings, browser.log.info().last_lsn);
    let list = browser.changes.list();
    let show = |lsn| browser.log.info().lsn(lsn);
    match browser.window().and_then(|window| window.selected()) {
        Some(row) if row.lsn <= last => format!("  LSN {} of {} ", show(row.lsn), show(last)),
        _ if browser.view.tab() == View::Changes && !list.txns.is_empty() => {
            format!("  {} of {} ", list.cursor_rank() + 1, list.txns.len())
        }
        _ if browser.view == View::Findings && !findings.all.is_empty() => {
            format!("  {} of {} ", findings.cursor + 1, findings.all.len())
        }
        _ => String::new(),
    }
}

/// The views by name; on the right, what narrows this one and what is being read for it.
pub fn tabs(browser: &Browser, layout: &Layout, buffer: &mut Buffer) {
    rule(buffer, layout.tabs, "");
    let current = browser.view.tab();
    let mut rest = layout.tabs;
    for (view, place) in layout.tabs() {
        let label = match view == current {
            true => styled(format!("[{}]", view.title()), theme::CURRENT),
            false => plain(format!(" {} ", view.title())),
        };
        put(buffer, place, label);
        (rest.x, rest.width) = (place.right(), layout.tabs.right() - place.right());
    }
    let mut room = usize::from(rest.width).saturating_sub(2);
    let mut spans = Vec::new();
    let what_if =
        browser.replay.crash.map(|lsn| format!("what if: LSN {}", browser.log.info().lsn(lsn)));
    let notes = [
        (activity(browser), theme::STRONG),
        (scope(browser), theme::CALM),
        (what_if, theme::DOUBTFUL),
    ];
    for (note, style) in notes.into_iter().filter_map(|(note, style)| Some((note?, style))) {
        if room >= note.width().min(12) + 3 {
            let note = format!(" {} ", clip(&note, room - 3));
            room -= note.width() + 1;
            spans.splice(0..0, [styled(note, style), styled("─", theme::FAINT)]);
        }
    }
    put_right(buffer, rest, spans);
}

/// The first job that is slow enough to mention, and how far it is.
fn activity(browser: &Browser) -> Option<String> {
    browser.jobs.active().find_map(|job| {
        let name = match job {
            Job::Find => "searching",
            Job::Rows(view, _) if view == browser.view && browser.window()?.is_waiting() => {
                "reading"
            }
            Job::PageRows => "reading rows",
            Job::Changes | Job::NarrowedChanges => "reading",
            Job::Script => "checking",
            Job::Forecast => "planning",
            Job::Preview => "tracing writes",
            Job::WhatIf | Job::Plan => "planning",
            Job::Index => "indexing",
            _ => return None,
        };
        Some(format!("{name} {}", browser.jobs.progress(job)?))
    })
}

fn scope(browser: &Browser) -> Option<String> {
    let log = &*browser.log;
    if browser.view.tab() == View::Changes {
        let marks = browser.changes.marks.len();
        return (marks > 0).then(|| format!("{marks} marked"));
    }
    Some(match browser.window()?.filter()? {
        Filter::Txn(txn) => format!("only {}", labels::txn(log, txn.id)),
        Filter::Element(element) => format!("only {}", element.name),
        Filter::Text(pattern) => format!("only \"{}\"", pattern.text),
        Filter::Unfinished(index) => format!("only {} unfinished", index.unfinished.len()),
        _ => {
            let index = browser.index.as_ref()?;
            match [index.committed, index.aborted, index.unfinished.len() as u64] {
                [0, 0, 0] => words::count(0, "transaction"),
                [committed, aborted, open] => format!("✓ {committed}  ✗ {aborted}  ! {open}"),
            }
        }
    })
}

/// The prompt, a notice or the hints. Gives the place of the terminal's cursor, if it is to be seen.
pub fn footer(browser: &Browser, area: Rect, buffer: &mut Buffer) -> Option<Position> {
    let width = usize::from(area.width);
    if area.is_empty() {
        return None;
    }
    if let Some(prompt) = &browser.prompt {
        let label = match prompt.kind {
            PromptKind::GoTo => " go to LSN: ",
            PromptKind::Search => " /",
            PromptKind::Filter => " only with: ",
            PromptKind::GoToChange => " go to time (UTC), txn or LSN: ",
            PromptKind::SearchChanges => " only with this value or table: ",
            PromptKind::Table => " only table: ",
            PromptKind::MinRows => " only with at least so many rows: ",
            PromptKind::ScriptName => " write to new file: ",
        };
        draw_notice(browser, Rect { y: area.y.saturating_sub(1), ..area }, buffer);
        let text = clip_start(&prompt.text, width.saturating_sub(label.len() + 1));
        let used = label.len() + text.width();
        put(buffer, area, vec![styled(label, theme::STRONG), plain(text)]);
        put_right(buffer, area, hints(browser, width.saturating_sub(used + 2)));
        return Some(Position { x: (used as u16).min(area.width - 1), y: area.y });
    }
    if browser.notice.is_some() {
        draw_notice(browser, area, buffer);
    } else if let Some(count) = browser.count {
        put(buffer, area, styled(format!(" {count}"), theme::STRONG));
    } else {
        put(buffer, area, hints(browser, width));
    }
    None
}

/// Advice must not be cut off, so a long notice grows upward from `area` over the view.
fn draw_notice(browser: &Browser, area: Rect, buffer: &mut Buffer) {
    let Some(notice) = &browser.notice else { return };
    let width = usize::from(area.width);
    let lines = wrap(&notice.text, width.saturating_sub(2));
    let height = lines.len().min(usize::from(area.y) / 2 + 1) as u16;
    let style = if notice.is_error { theme::BAD } else { theme::STRONG };
    for (line, place) in lines.iter().zip(Rect { y: area.bottom() - height, height, ..area }.rows())
    {
        put(buffer, place, styled(fit(&format!(" {line}"), width), style));
    }
}

/// As many of the key table's hints as fit, with those that must stay at the end.
fn hints(browser: &Browser, width: usize) -> Line<'static> {
    let focus = browser.focus();
    let is_leaf = matches!(focus, Focus::On(View::Detail | View::Rows | View::Undo | View::Help));
    let hint_of = |binding: &'static Binding| match binding.command {
        Command::Back if is_leaf => Some((1, "back")),
        Command::Show(view) if view == browser.view => None,
        Command::WriteScript | Command::ToggleOnConflict if browser.writable_script().is_none() => {
            None
        }
        Command::CrashHere if !browser.can_replay() => None,
        _ => binding.hint,
    };
    let mut all: Vec<_> = keys::bindings(focus)
        .filter_map(|binding| Some((hint_of(binding)?, binding.first_key())))
        .collect();
    all.sort_by_key(|((place, _), _)| *place);
    let mut used = 0;
    let fitting = all.iter().take_while(|((_, word), key)| {
        used += key.len() + word.len() + 3;
        used <= width + 1
    });
    all.truncate(fitting.count());
    all.sort_by_key(|((place, _), _)| *place == 0);
    let spans = all.into_iter().flat_map(|((_, word), key)| {
        [styled(format!(" {key}"), theme::CALM.bold()), plain(format!(" {word} "))]
    });
    spans.collect()
}
