//! Draws the browser's state. Nothing here reads a file or decides anything.

mod bars;
mod changes;
mod data;
mod detail;
mod findings;
mod gutter;
mod help;
mod hex;
mod records;
mod recovery;
mod strip;
mod text;
mod theme;
mod transactions;
mod txn_rows;
mod undo;

use std::path::Path;

use ratatui::Frame;

use self::text::{clip_start, plain, put, styled};
use super::command::{Command, View};
use super::keys::key_for;
use super::layout::Layout;
use super::state::Browser;
use crate::escape;
use crate::progress::Progress;

/// The screen while the log is being opened, which for some formats reads it through.
pub fn draw_opening(path: &Path, progress: &Progress, frame: &mut Frame<'_>) {
    let layout = Layout::new(frame.area().as_size(), View::Help, false);
    let path = clip_start(&escape::path(path), usize::from(layout.header.width).saturating_sub(2));
    let done = match progress.position() {
        (0, _) => String::new(),
        (_, done) => format!(" {}%", (done * 100.0).floor()),
    };
    let buffer = frame.buffer_mut();
    put(buffer, layout.header, styled(format!(" {path}"), theme::STRONG));
    text::rule(buffer, layout.tabs, "");
    put(buffer, layout.list, plain(format!(" Opening the log…{done}")));
    put(buffer, layout.footer, plain(format!(" {} quit", key_for(Command::Quit))));
}

pub fn draw(browser: &Browser, frame: &mut Frame<'_>) {
    // The frame's size may be ahead of the state's by one event.
    let layout = browser.layout_at(frame.area().as_size(), browser.view);
    let buffer = frame.buffer_mut();
    match browser.view {
        View::Changes => changes::draw(browser, &layout, buffer),
        View::Rows => changes::draw_rows(browser, layout.list, buffer),
        View::Undo => undo::draw(browser, layout.list, buffer),
        View::Records => {
            records::draw(browser, layout.list, buffer);
            detail::draw(browser, layout.pane, buffer);
        }
        View::Detail => detail::draw(browser, layout.list, buffer),
        View::Transactions => transactions::draw(browser, &layout, buffer),
        View::Findings => findings::draw(browser, &layout, buffer),
        View::Recovery => recovery::draw(browser, &layout, buffer),
        View::Help => help::draw(browser, layout.list, buffer),
    }
    bars::header(browser, layout.header, buffer);
    bars::tabs(browser, &layout, buffer);
    let cursor = bars::footer(browser, layout.footer, buffer);
    if !browser.settings.has_colour {
        theme::remove_colour(buffer);
    }
    if let Some(cursor) = cursor {
        frame.set_cursor_position(cursor);
    }
}
