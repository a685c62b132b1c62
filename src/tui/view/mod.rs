//! Draws the browser's state. Nothing here reads a file or decides anything.

mod bars;
mod data;
mod detail;
mod findings;
mod gutter;
mod help;
mod hex;
mod records;
mod recovery;
mod text;
mod theme;
mod transactions;

use ratatui::Frame;

use super::command::View;
use super::state::Browser;

pub fn draw(browser: &Browser, frame: &mut Frame<'_>) {
    // The frame's size may be ahead of the state's by one event.
    let layout = browser.layout_at(frame.area().as_size(), browser.view);
    let buffer = frame.buffer_mut();
    match browser.view {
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
