//! The selected entry in full: its fields, old against new, and its raw bytes.

use ratatui::buffer::Buffer;
use ratatui::layout::Rect;

use super::hex::{self, Version};
use super::text::{Sheet, offer_more, pane};
use super::{findings, theme, transactions};
use crate::record::Severity;
use crate::tui::command::{Command, View};
use crate::tui::read::{Detail, Excerpt, Fate, Row, Span, Subject, wording};
use crate::tui::state::Browser;
use crate::words;

pub fn draw(browser: &Browser, area: Rect, buffer: &mut Buffer) {
    let row = browser.records.selected();
    let title = row.map(|row| match (row.kind, &row.damage) {
        (Some(kind), _) => format!("LSN {}: {}", row.lsn, kind.name()),
        (None, finding) => finding
            .iter()
            .map(|finding| format!("{} at {}", finding.code, finding.place()))
            .collect(),
    });
    let inner = pane(buffer, area, &title.unwrap_or_default());
    let Some((row, detail)) = row.and_then(|row| Some((row, browser.detail.of(&row.spot)?))) else {
        return;
    };
    let has_more = Sheet::draw(buffer, inner, &browser.detail_scroll, |sheet| {
        write(sheet, browser, row, detail)
    });
    if has_more && browser.view == View::Records {
        offer_more(buffer, area, Command::Open);
    }
}

fn write(sheet: &mut Sheet, browser: &Browser, row: &Row, detail: &Detail) {
    if browser.view == View::Detail && row.damage.is_none() {
        sheet.field("record", &row.text, theme::STRONG);
    }
    if let Some(finding) = &row.damage {
        // The verifier knows more than the reader did: which transactions it touches.
        let mut known = browser.findings.all.iter();
        let fuller =
            known.find(|other| (other.code, other.offset) == (finding.code, finding.offset));
        findings::write(sheet, fuller.unwrap_or(finding));
    }
    if let Some((span, _)) = browser.records.graph.of(row) {
        write_span(sheet, browser, span);
    }
    let (notes, serious): (Vec<_>, _) =
        browser.findings.about(row).partition(|finding| finding.severity == Severity::Note);
    serious.into_iter().for_each(|finding| findings::write(sheet, finding));
    for (name, value) in &detail.fields {
        sheet.field(name, value, theme::PLAIN);
    }
    let images = [("old", &detail.old), ("new", &detail.new)];
    let images: Vec<_> =
        images.into_iter().filter_map(|(label, image)| Some((label, image.as_ref()?))).collect();
    if let Some((_, first)) = images.first() {
        let versions: Vec<_> =
            images.iter().map(|&(label, image)| Version { label, bytes: &image.bytes }).collect();
        hex::write(sheet, 0, &versions);
        write_rest(sheet, first);
    }
    detail.plan.iter().for_each(|reason| sheet.field("recovery", reason, theme::PLAIN));
    notes.into_iter().for_each(|finding| findings::write(sheet, finding));

    let raw = &detail.raw;
    if raw.length == 0 {
        return sheet.field("raw", "no bytes of the log file stand for this line", theme::FAINT);
    }
    let place = format!("{} at offset {} of the log", words::count(raw.length, "byte"), raw.offset);
    sheet.field("raw", &place, theme::PLAIN);
    hex::write(sheet, raw.offset, &[Version { label: "", bytes: &raw.bytes }]);
    write_rest(sheet, raw);
}

fn write_span(sheet: &mut Sheet, browser: &Browser, span: &Span) {
    let (look, lsns) = (theme::of_fate(span.fate), words::lsns(span.first, span.last));
    let Subject::Txn(txn) = span.subject else {
        let state = match span.fate {
            Some(Fate::Committed) => format!("complete, {lsns}"),
            None => "its end has not been read yet".to_owned(),
            _ => "never completed".to_owned(),
        };
        return sheet.field("span", &state, theme::PLAIN);
    };
    let mut text = format!("{} {} {}", wording::txn(&*browser.log, txn), look.symbol, look.word);
    if span.fate.is_some() {
        text += &format!(": {lsns}, {}", words::count(span.updates, "update"));
    }
    text.extend(transactions::caveat(span).map(|caveat| format!("; {caveat}")));
    sheet.field("txn", &text, look.style);
}

fn write_rest(sheet: &mut Sheet, excerpt: &Excerpt) {
    let rest = excerpt.length - excerpt.bytes.len() as u64;
    if rest > 0 {
        sheet.paragraph(&format!("… {} not shown", words::count(rest, "more byte")), theme::FAINT);
    }
}
