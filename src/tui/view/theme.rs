//! Styles and symbols. Colour is never the only sign of anything.
//!
//! No background is set, and yellow, blue, black and white are left out: each is hard to read on
//! either light or dark terminals.

use ratatui::buffer::Buffer;
use ratatui::layout::Rect;
use ratatui::style::{Color, Modifier, Style};

use crate::record::Severity;
use crate::tui::read::Fate;

pub const PLAIN: Style = Style::new();
pub const FAINT: Style = PLAIN.add_modifier(Modifier::DIM);
pub const STRONG: Style = PLAIN.add_modifier(Modifier::BOLD);
pub const CURRENT: Style = STRONG.add_modifier(Modifier::REVERSED);
pub const GOOD: Style = PLAIN.fg(Color::Green);
pub const CALM: Style = PLAIN.fg(Color::Cyan);
pub const DOUBTFUL: Style = STRONG.fg(Color::Magenta);
pub const BAD: Style = STRONG.fg(Color::Red);
pub const CHANGED: Style = DOUBTFUL.add_modifier(Modifier::UNDERLINED);
/// The two sides of a value that an update changed.
pub const OLD: Style = PLAIN.fg(Color::Red).add_modifier(Modifier::UNDERLINED);
pub const NEW: Style = GOOD.add_modifier(Modifier::UNDERLINED);
pub const MATCH: Style = CURRENT.add_modifier(Modifier::UNDERLINED);
/// Records that a what-if leaves out.
pub const UNWRITTEN: Style = FAINT.add_modifier(Modifier::CROSSED_OUT);

/// How a fate is shown.
pub struct FateStyle {
    pub symbol: &'static str,
    pub word: &'static str,
    /// The gutter's line, between the transaction's records.
    pub line: &'static str,
    pub style: Style,
}

pub fn of_fate(fate: Option<Fate>) -> FateStyle {
    let (symbol, line, style) = match fate {
        Some(Fate::Committed) => ("✓", "│", GOOD),
        Some(Fate::Aborted) => ("✗", "┆", CALM),
        Some(Fate::Unfinished) => ("!", "║", DOUBTFUL),
        Some(Fate::Unknown) => ("?", "║", BAD),
        None => ("·", "│", FAINT),
    };
    FateStyle { symbol, word: fate.map_or("not read yet", Fate::name), line, style }
}

pub fn of_severity(severity: Severity) -> Style {
    match severity {
        Severity::Error => BAD,
        Severity::Warning => DOUBTFUL,
        Severity::Note => CALM,
    }
}

/// Marks a drawn line as the selected one.
pub fn select(buffer: &mut Buffer, line: Rect) {
    let bar =
        PLAIN.fg(Color::Reset).add_modifier(Modifier::REVERSED).remove_modifier(Modifier::DIM);
    buffer.set_style(line, bar);
    if let Some(cell) = buffer.cell_mut(line.as_position()).filter(|_| !line.is_empty()) {
        cell.set_symbol(">");
    }
}

pub fn remove_colour(buffer: &mut Buffer) {
    buffer.set_style(buffer.area, PLAIN.fg(Color::Reset));
}
