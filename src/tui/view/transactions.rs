//! The list of transactions, in order of their first records.

use ratatui::buffer::Buffer;
use unicode_width::UnicodeWidthStr;

use super::text::{clip, fit, plain, put, searched, styled};
use super::{records, theme};
use crate::tui::layout::Layout;
use crate::tui::read::{Fate, Row, Span, wording};
use crate::tui::state::Browser;

pub fn draw(browser: &Browser, layout: &Layout, buffer: &mut Buffer) {
    let (window, log) = (&browser.transactions, &*browser.log);
    let name = |row: &Row| row.txn.map(|txn| wording::txn(log, txn)).unwrap_or_default();
    let names = window.around(0).map(|row| name(row).width()).max().unwrap_or(0).clamp(11, 24);
    let digits = log.info().last_lsn.to_string().len().max(5);
    let numbers = |first: &str, last: &str, updates: &str| {
        format!("{first:>digits$}  {last:>digits$}  {updates:>7}  ")
    };

    let has_times = window.around(0).any(|row| row.time.is_some());
    let began = if has_times { "began" } else { "" };
    let heads = format!(
        "  {}  {:14}{}{began}",
        fit("transaction", names),
        "fate",
        numbers("first", "last", "updates")
    );
    put(buffer, layout.heads, styled(heads, theme::STRONG));
    for (row, line) in window.around(0).zip(layout.list.rows()) {
        let span = window.graph.of(row).map(|(span, _)| span);
        let look = theme::of_fate(span.and_then(|span| span.fate));
        let (last, updates) = span
            .filter(|span| span.fate.is_some())
            .map(|span| (span.last.to_string(), span.updates.to_string()))
            .unwrap_or_default();
        let mut spans = vec![plain("  ")];
        spans.extend(searched(&fit(&name(row), names), theme::PLAIN, browser.search.as_ref()));
        spans.push(styled(format!("  {} {:12}", look.symbol, look.word), look.style));
        spans.push(plain(numbers(&row.lsn.to_string(), &last, &updates)));
        let caveat = span.and_then(caveat).map(|caveat| styled(caveat, theme::DOUBTFUL));
        let used = spans.iter().chain(&caveat).map(|span| span.width()).sum();
        let room = usize::from(line.width).saturating_sub(used);
        // The time gives way to a caveat.
        let time = row
            .time
            .map(|time| time.to_string())
            .filter(|time| caveat.is_none() || time.len() < room);
        spans.extend(time.map(|time| styled(clip(&time, room) + " ", theme::FAINT)));
        spans.extend(caveat);
        put(buffer, line, spans);
        if window.spot() == row.spot {
            theme::select(buffer, line);
        }
    }
    records::explain_if_empty(window, "No transactions to list.", layout.list, buffer);
}

/// Why what is shown of a transaction may not be the whole of it.
pub fn caveat(span: &Span) -> Option<&'static str> {
    match span.fate {
        None => None,
        Some(Fate::Unknown) => Some("damage may hide its end"),
        _ if span.is_damaged => Some("records lost to damage"),
        _ if !span.has_start => Some("no START in this log"),
        _ => None,
    }
}
