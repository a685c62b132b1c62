//! The list of findings, the worst first, and the selected one in full.

use ratatui::buffer::Buffer;

use super::text::{Sheet, clip, fit, offer_more, pane, plain, put, searched, styled};
use super::theme;
use crate::record::Finding;
use crate::tui::command::{Command, Way};
use crate::tui::layout::Layout;
use crate::tui::state::Browser;
use crate::{escape, words};

pub fn draw(browser: &Browser, layout: &Layout, buffer: &mut Buffer) {
    let findings = &browser.findings;
    let Some(selected) = findings.selected() else {
        let text = match findings.status {
            Some(_) => "  No findings: every record passed its checks.",
            None => "  No findings so far. The log has not been checked to its end.",
        };
        return put(buffer, layout.list, plain(text));
    };
    let top = findings.scroll.show(findings.cursor, findings.all.len(), layout.list.height.into());
    let lsn = |finding: &Finding| finding.lsn.map(|lsn| format!("LSN {lsn}")).unwrap_or_default();
    let codes = findings.all.iter().map(|finding| finding.code.len()).max().unwrap_or(0);
    let lsns =
        findings.all.iter().max_by_key(|finding| finding.lsn).map_or(0, |last| lsn(last).len());
    for ((index, finding), line) in
        findings.all.iter().enumerate().skip(top).zip(layout.list.rows())
    {
        let style = theme::of_severity(finding.severity);
        let text = format!(
            "{}  {}  {}",
            fit(finding.code, codes),
            fit(&lsn(finding), lsns),
            finding.message
        );
        let mut spans = vec![styled(format!("  {:9}", finding.severity.name()), style)];
        let text = clip(&text, usize::from(line.width).saturating_sub(11));
        spans.extend(searched(&text, theme::PLAIN, browser.search.as_ref()));
        put(buffer, line, spans);
        if index == findings.cursor {
            theme::select(buffer, line);
        }
    }

    let title = [format!("{}[{}]", selected.severity.name(), selected.code), selected.place()];
    let inner = pane(buffer, layout.pane, title.join(" ").trim_end());
    if Sheet::draw(buffer, inner, &findings.pane_scroll, |sheet| write(sheet, selected)) {
        offer_more(buffer, layout.pane, Command::Scroll(Way::Forward));
    }
}

/// What was found, whom it concerns and what to do.
pub fn write(sheet: &mut Sheet, finding: &Finding) {
    sheet.field(
        "found",
        &format!("{}.", finding.message),
        theme::of_severity(finding.severity).not_bold(),
    );
    if let Some(file) = &finding.file {
        sheet.field("file", &escape::path(file), theme::PLAIN);
    }
    if !finding.transactions.is_empty() {
        sheet.field("affects", &escape::text(&words::list(&finding.transactions)), theme::PLAIN);
    }
    sheet.field("to do", finding.advice, theme::PLAIN);
}
