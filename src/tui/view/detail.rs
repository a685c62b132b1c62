//! The selected entry in full: its fields, old against new, and its raw bytes.

use ratatui::buffer::Buffer;
use ratatui::layout::Rect;

use super::hex::{self, Version};
use super::text::{Pager, offer_more, pane, styled};
use super::{findings, theme, transactions, txn_rows};
use crate::record::{Kind, Severity};
use crate::rows::{PageRow, PageRows};
use crate::tui::command::{Command, View};
use crate::tui::keys::key_for;
use crate::tui::read::{Detail, Excerpt, Fate, ListLine, Span, SpanOwner, labels};
use crate::tui::state::Browser;
use crate::words;

pub fn draw(browser: &Browser, area: Rect, buffer: &mut Buffer) {
    let row = browser.records.selected();
    let title = row.and_then(|row| match &row.damage {
        Some(finding) => Some(format!("{} at {}", finding.code, finding.place())),
        None => Some(format!("LSN {}: {}", browser.log.info().lsn(row.lsn), row.kind?.name())),
    });
    let inner = pane(buffer, area, &title.unwrap_or_default());
    let Some((row, detail)) = row.and_then(|row| Some((row, browser.detail.of(&row.pos)?))) else {
        return;
    };
    let has_more = Pager::draw(buffer, inner, &browser.detail_scroll, |pager| {
        write(pager, browser, row, detail)
    });
    if has_more && browser.view == View::Records {
        offer_more(buffer, area, Command::Open);
    }
}

fn write(pager: &mut Pager, browser: &Browser, row: &ListLine, detail: &Detail) {
    if browser.view == View::Detail && row.damage.is_none() {
        pager.field("record", &row.text, theme::STRONG);
    }
    if let Some(finding) = &row.damage {
        // The verifier knows more than the reader did: which transactions it touches.
        let mut known = browser.findings.all.iter();
        let fuller =
            known.find(|other| (other.code, other.offset) == (finding.code, finding.offset));
        findings::write(pager, browser, fuller.unwrap_or(finding));
    }
    if let Some((span, _)) = browser.records.graph.of(row) {
        write_span(pager, browser, span);
    }
    let (notes, serious): (Vec<_>, _) =
        browser.findings.about(row).partition(|finding| finding.severity == Severity::Note);
    serious.into_iter().for_each(|finding| findings::write(pager, browser, finding));
    for (name, value) in &detail.fields {
        pager.field(name, value, theme::PLAIN);
    }
    let is_page = row.kind == Some(Kind::Update) && browser.log.has_pages();
    let is_full = browser.view == View::Detail;
    let txn = browser.txn_of_record().filter(|_| !(is_page && is_full));
    if let Some(page) = browser.page_rows.value.as_ref().filter(|page| !page.rows.is_empty()) {
        write_page_rows(pager, browser, page);
    } else if let Some((index, rows)) = txn.zip(browser.changes.rows.value.as_ref()) {
        if is_page {
            let text =
                format!("of the whole transaction; {} shows this page's", key_for(Command::Open));
            pager.field("rows", &text, theme::PLAIN);
        }
        txn_rows::write(
            pager,
            browser,
            &browser.changes.all.txns[index],
            rows.as_ref(),
            None,
            is_full,
        );
    } else {
        let images =
            detail.images.iter().map(|(label, image)| Version { label, bytes: &image.bytes });
        hex::write(pager, 0, &images.collect::<Vec<_>>());
        detail.images.first().inspect(|(_, image)| write_rest(pager, image));
    }
    detail.plan.iter().for_each(|reason| pager.field("recovery", reason, theme::PLAIN));
    notes.into_iter().for_each(|finding| findings::write(pager, browser, finding));

    let raw = &detail.raw;
    if raw.length == 0 {
        return pager.field(
            "raw",
            "this line has no bytes of its own in the log file",
            theme::FAINT,
        );
    }
    let place = format!("{} at offset {} of the log", words::count(raw.length, "byte"), raw.offset);
    pager.field("raw", &place, theme::PLAIN);
    hex::write(pager, raw.offset, &[Version { label: "", bytes: &raw.bytes }]);
    write_rest(pager, raw);
}

fn write_page_rows(pager: &mut Pager, browser: &Browser, page: &PageRows) {
    let changed = page.rows.iter().filter(|row| row.old != row.new).count();
    let all = words::count(page.rows.len() as u64, "row");
    pager.field(
        "rows",
        &format!("{changed} of {all} changed, came or went on this page"),
        theme::PLAIN,
    );
    page.incomplete
        .iter()
        .for_each(|why| pager.field("rows", &format!("incomplete: {why}"), theme::DOUBTFUL));
    for PageRow { old, new } in &page.rows {
        let sides = match old == new {
            true => [("  ", theme::FAINT, old), ("", theme::FAINT, &None)],
            false => [("- ", theme::BAD, old), ("+ ", theme::GOOD, new)],
        };
        for (symbol, style, text) in sides {
            let search = browser.search.as_ref();
            text.iter().for_each(|text| pager.searched(styled(symbol, style), text, style, search));
        }
    }
}

fn write_span(pager: &mut Pager, browser: &Browser, span: &Span) {
    let (look, lsns) = (theme::of_fate(span.fate), browser.log.info().lsns(span.first, span.last));
    let SpanOwner::Txn(txn) = span.owner else {
        let state = match span.fate {
            Some(Fate::Committed) => format!("complete, {lsns}"),
            None => "its end has not been read yet".to_owned(),
            _ => "never completed".to_owned(),
        };
        return pager.field("span", &state, theme::PLAIN);
    };
    let mut text = format!("{} {} {}", labels::txn(&*browser.log, txn), look.symbol, look.word);
    if span.fate.is_some() {
        text += &format!(": {lsns}, {}", words::count(span.updates, "update"));
    }
    text.extend(transactions::caveat(span).map(|caveat| format!("; {caveat}")));
    pager.field("txn", &text, look.style);
}

fn write_rest(pager: &mut Pager, excerpt: &Excerpt) {
    let rest = excerpt.length - excerpt.bytes.len() as u64;
    if rest > 0 {
        pager.paragraph(&format!("… {} not shown", words::count(rest, "more byte")), theme::FAINT);
    }
}
