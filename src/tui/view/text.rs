//! Fits text to the room there is.

use ratatui::buffer::Buffer;
use ratatui::layout::Rect;
use ratatui::style::Style;
use ratatui::text::{Line, Span};
use unicode_width::{UnicodeWidthChar, UnicodeWidthStr};

use super::theme;
use crate::tui::command::Command;
use crate::tui::keys::key_for;
use crate::tui::layout::{cut_left, cut_top};
use crate::tui::read::Pattern;
use crate::tui::state::Scroll;

pub fn styled(text: impl Into<String>, style: Style) -> Span<'static> {
    Span::styled(text.into(), style)
}

pub fn plain(text: impl Into<String>) -> Span<'static> {
    Span::raw(text.into())
}

/// `text` in at most `width` columns, ending in an ellipsis if it was cut.
pub fn clip(text: &str, width: usize) -> String {
    if text.width() <= width {
        return text.to_owned();
    }
    let mut used = 0;
    let fitting = text.chars().take_while(|c| {
        used += c.width().unwrap_or(0);
        used < width
    });
    fitting.chain((width > 0).then_some('…')).collect()
}

/// As [`clip`], keeping the end: a path's last name matters most.
pub fn clip_start(text: &str, width: usize) -> String {
    clip(&text.chars().rev().collect::<String>(), width).chars().rev().collect()
}

/// `text` in exactly `width` columns.
pub fn fit(text: &str, width: usize) -> String {
    let text = clip(text, width);
    let padding = " ".repeat(width.saturating_sub(text.width()));
    text + &padding
}

pub fn wrap(text: &str, width: usize) -> Vec<String> {
    let options =
        textwrap::Options::new(width.max(1)).word_splitter(textwrap::WordSplitter::NoHyphenation);
    textwrap::wrap(text, options).into_iter().map(String::from).collect()
}

/// `text` in `style`, with what the search matches picked out.
pub fn searched(text: &str, style: Style, search: Option<&Pattern>) -> Vec<Span<'static>> {
    let (mut spans, mut done) = (Vec::new(), 0);
    for place in search.map(|pattern| pattern.matches(text)).unwrap_or_default() {
        spans.push(styled(&text[done..place.start], style));
        done = place.end;
        spans.push(styled(&text[place], theme::MATCH));
    }
    spans.push(styled(&text[done..], style));
    spans
}

pub fn put(buffer: &mut Buffer, area: Rect, line: impl Into<Line<'static>>) {
    if !area.is_empty() {
        let line = line.into();
        // Styles add up, and none may be left from what this is drawn over.
        let covered = Rect { width: line.width().min(area.width.into()) as u16, height: 1, ..area };
        buffer.set_style(covered, Style::reset());
        buffer.set_line(area.x, area.y, &line, area.width);
    }
}

pub fn put_right(buffer: &mut Buffer, area: Rect, line: impl Into<Line<'static>>) {
    let line = line.into();
    let width = line.width().min(area.width.into()) as u16;
    put(buffer, Rect { x: area.right() - width, width, ..area }, line);
}

/// A line across the top of `area`, with a title in it.
pub fn rule(buffer: &mut Buffer, area: Rect, title: &str) {
    put(buffer, area, styled("─".repeat(area.width.into()), theme::FAINT));
    if !title.is_empty() {
        let title = format!(" {} ", clip(title, usize::from(area.width).saturating_sub(4)));
        put(buffer, area, vec![styled("─", theme::FAINT), styled(title, theme::STRONG)]);
    }
}

/// Draws a pane's title, and its edge if it stands beside another. Gives the room inside.
pub fn pane(buffer: &mut Buffer, mut area: Rect, title: &str) -> Rect {
    if area.x > 0 {
        for (index, cell) in cut_left(&mut area, 1).rows().enumerate() {
            put(buffer, cell, styled(if index == 0 { "┌" } else { "│" }, theme::FAINT));
        }
    }
    rule(buffer, cut_top(&mut area, 1), title);
    cut_left(&mut area, 1);
    area
}

/// Says in the title line of `pane` that `command` shows what did not fit.
pub fn offer_more(buffer: &mut Buffer, mut pane: Rect, command: Command) {
    if pane.width > 44 {
        let more = styled(format!(" {}: more ─", key_for(command)), theme::FAINT);
        put_right(buffer, cut_top(&mut pane, 1), more);
    }
}

/// A text of any length, of which only the lines on screen are ever built.
pub struct Pager {
    pub width: usize,
    shown: std::ops::Range<usize>,
    total: usize,
    lines: Vec<Line<'static>>,
}

impl Pager {
    /// Draws what `write` adds, and says whether more lies below.
    pub fn draw(
        buffer: &mut Buffer,
        area: Rect,
        scroll: &Scroll,
        write: impl Fn(&mut Self),
    ) -> bool {
        let height = usize::from(area.height);
        let filled = || {
            let shown = scroll.top()..scroll.top() + height;
            let mut pager = Self { width: area.width.into(), shown, total: 0, lines: Vec::new() };
            write(&mut pager);
            pager
        };
        let mut pager = filled();
        let highest = pager.total.saturating_sub(height);
        if scroll.top() > highest {
            scroll.set(highest);
            pager = filled();
        }
        for (line, place) in pager.lines.into_iter().zip(area.rows()) {
            put(buffer, place, line);
        }
        scroll.top() < highest
    }

    pub fn line<L: Into<Line<'static>>>(&mut self, build: impl FnOnce() -> L) {
        if self.shown.contains(&self.total) {
            self.lines.push(build().into());
        }
        self.total += 1;
    }

    pub fn blank(&mut self) {
        self.line(Line::default);
    }

    pub fn paragraph(&mut self, text: &str, style: Style) {
        for line in wrap(text, self.width) {
            self.line(|| styled(line, style));
        }
    }

    pub fn field(&mut self, name: &str, value: &str, style: Style) {
        self.labelled(styled(format!("{name:9}"), theme::FAINT), value, style);
    }

    /// `value` wrapped in a column to the right of `label`.
    pub fn labelled(&mut self, label: Span<'static>, value: &str, style: Style) {
        self.searched(label, value, style, None);
    }

    /// As [`Self::labelled`], with what the search matches picked out.
    pub fn searched(
        &mut self,
        label: Span<'static>,
        value: &str,
        style: Style,
        search: Option<&Pattern>,
    ) {
        let indent = label.width();
        let mut label = Some(label);
        for line in wrap(value, self.width.saturating_sub(indent)) {
            let lead = label.take().unwrap_or_else(|| plain(" ".repeat(indent)));
            self.line(|| [vec![lead], searched(&line, style, search)].concat());
        }
    }

    /// A shell command, on lines that still run if they are copied from the screen.
    pub fn command(&mut self, pieces: &[String]) {
        for line in continued(pieces, self.width) {
            self.line(|| styled(line, theme::CALM));
        }
    }
}

/// `pieces` on lines of at most `width` columns, joined by the shell's backslash.
fn continued(pieces: &[String], width: usize) -> Vec<String> {
    // A line may need a closing quote and a backslash at its end.
    let room = width.saturating_sub(3).max(8);
    let (mut lines, mut line) = (Vec::new(), String::from("  "));
    for piece in pieces {
        if !line.trim().is_empty() && line.width() + 1 + piece.width() > room {
            lines.push(std::mem::replace(&mut line, "    ".into()) + " \\");
        }
        line.push(' ');
        let (mut is_quoted, mut is_escaped) = (false, false);
        for c in piece.chars() {
            if line.width() >= room && !is_escaped {
                // Inside quotes a backslash would be part of the word, and so would an indent anywhere.
                let quote = if is_quoted { "'" } else { "" };
                lines.push(std::mem::replace(&mut line, quote.into()) + quote + "\\");
            }
            is_quoted ^= c == '\'' && !is_escaped;
            is_escaped = c == '\\' && !is_quoted && !is_escaped;
            line.push(c);
        }
    }
    lines.push(line);
    lines
}
