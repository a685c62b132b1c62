//! The top of the Changes view: what the log covers, and bars that show where the large changes lie.

use ratatui::buffer::Buffer;
use ratatui::layout::Rect;
use unicode_width::UnicodeWidthStr;

use super::text::{clip, plain, put, put_right, styled};
use super::{changes, theme};
use crate::tui::layout::Layout;
use crate::tui::read::{ChangedTxn, labels};
use crate::tui::state::{Browser, ChangeList, Pass};
use crate::words;

const BARS: [&str; 9] = [" ", "▁", "▂", "▃", "▄", "▅", "▆", "▇", "█"];

pub fn draw(browser: &Browser, layout: &Layout, buffer: &mut Buffer) {
    let list = browser.changes.list();
    draw_caption(browser, layout.caption, buffer);
    if !list.txns.is_empty() {
        draw_bars(list, layout.bars, buffer);
        draw_axis(browser, layout.axis, buffer);
    }
}

fn draw_caption(browser: &Browser, area: Rect, buffer: &mut Buffer) {
    let list = browser.changes.list();
    let total = list.txns.len() as u64 + list.dropped;
    let count = match &list.pass {
        Pass::Done if list.dropped == 0 => words::count(total, "transaction"),
        Pass::Done => format!("only the newest {} of {total} transactions", list.txns.len()),
        Pass::Cut(_) => format!("only {}: reading stopped", words::count(total, "transaction")),
        _ => format!("{} so far", words::count(total, "transaction")),
    };
    let is_whole = list.dropped == 0 && !matches!(list.pass, Pass::Cut(_));
    let count = styled(format!(" {count}"), if is_whole { theme::STRONG } else { theme::DOUBTFUL });
    let is_narrowed = !browser.changes.filter.is_empty();
    let scope =
        clip(&changes::scope(browser), usize::from(area.width).saturating_sub(count.width() + 2));
    let scope = styled(format!(", {scope}"), if is_narrowed { theme::CALM } else { theme::PLAIN });
    let room = usize::from(area.width).saturating_sub(count.width() + scope.width() + 3);
    put(buffer, area, vec![count, scope]);

    let info = browser.log.info();
    let records = info.records_up_to(info.last_lsn);
    let span = browser.changes.coverage.and_then(|coverage| coverage.span);
    let gaps = match browser.changes.coverage.map_or(0, |coverage| coverage.gaps) {
        0 => String::new(),
        gaps => format!(" with {}", words::count(gaps, "gap")),
    };
    // The changes may reach further back than the records that the other views show.
    let is_longer = span.is_some_and(|[first, _]| first.lsn < info.first_lsn);
    let times = span.and_then(|[first, last]| first.time.zip(last.time)).map(|(first, last)| {
        let [first, last] = [first, last].map(labels::date_and_time);
        let date = first.split(' ').next().unwrap_or_default();
        format!("{first} to {} UTC{gaps}", last.strip_prefix(date).map_or(&*last, str::trim_start))
    });
    let spans = [
        times
            .as_ref()
            .filter(|_| !is_longer)
            .map(|times| format!("the log covers {times}, {records}")),
        times.as_ref().map(|times| format!("the log covers {times}")),
        times.as_ref().map(|times| format!("covers {times}")),
        times,
        Some(format!("the log covers {records}")),
        Some(records),
    ];
    if let Some(span) = spans.into_iter().flatten().find(|span| span.width() <= room) {
        put_right(buffer, area, plain(span + " "));
    }
}

/// Each column stands for the largest transaction in its stretch.
fn draw_bars(list: &ChangeList, area: Rect, buffer: &mut Buffer) {
    let eighths = 8 * u64::from(area.height);
    for (column, place) in area.columns().enumerate() {
        let Some(index) = list.strip.largest_in(&list.txns, column, area.width.into()) else {
            continue;
        };
        let txn = &list.txns[index];
        // A square root keeps a change of fifty rows in sight beside one of a thousand.
        let share =
            txn.row_count().saturating_sub(1) as f64 / (list.strip.most_rows.max(10) - 1) as f64;
        let share = if txn.removes_table() { 1.0 } else { share.sqrt() };
        let height = 1 + (share * eighths.saturating_sub(1) as f64) as u64;
        let style = match () {
            () if height == 1 => theme::FAINT,
            () if txn.removes_table() || txn.deleted > txn.inserted.max(txn.updated) => theme::BAD,
            () if txn.updated > txn.inserted => theme::CALM,
            () => theme::GOOD,
        };
        for (below, cell) in place.rows().rev().enumerate() {
            let bar = BARS[height.saturating_sub(8 * below as u64).min(8) as usize];
            put(buffer, cell, styled(bar, style));
        }
    }
}

/// The line under the bars: their first and last transaction, their scale, the marks and the cursor.
fn draw_axis(browser: &Browser, area: Rect, buffer: &mut Buffer) {
    let (list, width) = (browser.changes.list(), usize::from(area.width));
    let Some(selected) = list.selected_index().filter(|_| !area.is_empty()) else { return };
    let column_of = |index| list.strip.column_of(&list.txns, index, width);
    let at =
        |column: usize| Rect { x: area.x + column as u16, width: (width - column) as u16, ..area };
    put(buffer, area, styled("─".repeat(width), theme::FAINT));
    let name = |txn: &ChangedTxn| clip(&labels::txn(&*browser.log, txn.transaction.id), 16);
    let [first, last] = match &list.strip.times {
        Some(times) => [*times.start(), *times.end()].map(|time| changes::clock(list, time)),
        None => [&list.txns[0], &list.txns[list.txns.len() - 1]].map(name),
    };
    let scale = format!("tallest: {}", words::count(list.strip.most_rows, "row"));
    let [first, scale, last] = [first, scale, last].map(|text| format!(" {text} "));
    let cursor = column_of(selected);
    if first.width() + last.width() + 2 * scale.width() + 6 <= width {
        // Each label makes way for the cursor.
        let covers = |start: usize, text: &str| (start..start + text.width()).contains(&cursor);
        let (middle, end) = ((width - scale.width()) / 2, width - 1 - last.width());
        let places = [
            (if covers(1, &first) { cursor + 1 } else { 1 }, first),
            (if covers(middle, &scale) { cursor + 1 } else { middle }, scale),
            (if covers(end, &last) { cursor - last.width() } else { end }, last),
        ];
        places
            .into_iter()
            .for_each(|(start, text)| put(buffer, at(start), styled(text, theme::FAINT)));
    }
    for &(lsn, id) in browser.changes.marks.keys() {
        let Some(column) = list.find(id, lsn).map(column_of) else { continue };
        if buffer[at(column).as_position()].symbol() == "─" {
            put(buffer, at(column), styled("x", theme::DOUBTFUL));
        }
    }
    put(buffer, at(cursor), styled("▲", theme::STRONG));
}
