//! The help view: the key table, and what the symbols mean.

use ratatui::buffer::Buffer;
use ratatui::layout::Rect;

use super::text::{Pager, fit, styled};
use super::theme;
use crate::tui::keys::{self, Focus, Group};
use crate::tui::layout::{WIDE, cut_left};
use crate::tui::read::Fate;
use crate::tui::state::{Browser, Scroll};

pub fn draw(browser: &Browser, mut area: Rect, buffer: &mut Buffer) {
    // What holds in the view that the user came from is listed first.
    let (here, elsewhere): (Vec<&Group>, _) =
        keys::TABLE.iter().partition(|group| group.places.contains(&Focus::On(browser.beneath())));
    let first = |pager: &mut Pager| {
        here.iter().for_each(|group| write_group(pager, group));
        pager.paragraph(keys::FOOTNOTE, theme::PLAIN);
        pager.blank();
    };
    let second = |pager: &mut Pager| {
        write_symbols(pager);
        elsewhere.iter().for_each(|group| write_group(pager, group));
    };
    cut_left(&mut area, 1);
    if area.width < WIDE + 30 {
        Pager::draw(buffer, area, &browser.help_scroll, |pager| {
            first(pager);
            second(pager);
        });
        return;
    }
    let half = area.width / 2;
    let left = Rect { width: half - 2, ..cut_left(&mut area, half) };
    let scrolls = [Scroll::default(), Scroll::default()];
    scrolls.iter().for_each(|scroll| scroll.set(browser.help_scroll.top()));
    Pager::draw(buffer, left, &scrolls[0], first);
    Pager::draw(buffer, area, &scrolls[1], second);
    browser.help_scroll.set(scrolls[0].top().max(scrolls[1].top()));
}

fn write_group(pager: &mut Pager, group: &Group) {
    let widest = group.bindings.iter().map(|binding| binding.keys.len()).max().unwrap_or(0);
    pager.line(|| styled(group.title, theme::STRONG));
    for binding in group.bindings {
        let keys = format!("  {}  ", fit(binding.keys, widest.max(8)));
        pager.labelled(styled(keys, theme::CALM), binding.help, theme::PLAIN);
    }
    pager.blank();
}

fn write_symbols(pager: &mut Pager) {
    pager.line(|| styled("Symbols", theme::STRONG));
    let mut symbol = |symbols: &str, style, meaning: &str| {
        pager.labelled(styled(format!("  {}  ", fit(symbols, 8)), style), meaning, theme::PLAIN);
    };
    for fate in Fate::ALL.map(Some).into_iter().chain([None]) {
        let look = theme::of_fate(fate);
        let meaning = format!("a transaction: {}", look.word);
        symbol(&format!("{} {}", look.line, look.symbol), look.style, &meaning);
    }
    symbol(
        "▁▄█",
        theme::PLAIN,
        "in the changes view: the largest transaction in a stretch of the log",
    );
    symbol("▲ x", theme::STRONG, "under those bars: the cursor, and a marked transaction");
    symbol("┏ ┃ ┗", theme::STRONG, "a checkpoint from start to end; ╏ if it has no end");
    symbol("◆", theme::STRONG, "a checkpoint in one record");
    symbol("▒", theme::BAD, "damage or a torn tail, in place of records");
    symbol("◂", theme::PLAIN, "a mark: scan_from, the truncation mark, a finding, a write made");
    symbol("+", theme::CALM, "in the recovery view: what recovery adds to the log");
    symbol(
        "*",
        theme::CHANGED,
        "a column that an update changed, or data that recovery has changed",
    );
    pager.blank();
}
