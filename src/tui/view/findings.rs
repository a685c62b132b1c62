//! The list of findings, the worst first, and the selected one in full.

use ratatui::buffer::Buffer;

use super::text::{Pager, clip, fit, offer_more, pane, plain, put, searched, styled};
use super::theme;
use crate::record::Finding;
use crate::tui::command::{Command, Direction};
use crate::tui::layout::Layout;
use crate::tui::state::Browser;
use crate::{escape, words};

pub fn draw(browser: &Browser, layout: &Layout, buffer: &mut Buffer) {
    let findings = &browser.findings;
    let Some(selected) = findings.selected() else {
        let info = browser.log.info();
        let text = match findings.status {
            Some(_) if info.last_lsn < info.first_lsn => {
                "No findings. There is no log, or it has no records, so there are no changes to show."
            }
            Some(_) => "No findings: every record passed its checks.",
            None => "No findings so far. The log has not been checked to its end.",
        };
        let write = |pager: &mut Pager| pager.labelled(plain("  "), text, theme::PLAIN);
        Pager::draw(buffer, layout.list, &findings.pane_scroll, write);
        return;
    };
    let top = findings.scroll.show(findings.cursor, findings.all.len(), layout.list.height.into());
    let info = browser.log.info();
    let lsn = |it: &Finding| it.lsn.map(|lsn| info.lsns(lsn, lsn)).unwrap_or_default();
    let codes = findings.all.iter().map(|finding| finding.code.len()).max().unwrap_or(0);
    let lsns = findings.all.iter().map(|finding| lsn(finding).len()).max().unwrap_or(0);
    for ((index, finding), line) in
        findings.all.iter().enumerate().skip(top).zip(layout.list.rows())
    {
        let style = theme::of_severity(finding.severity);
        let (code, lsn) = (fit(finding.code, codes), fit(&lsn(finding), lsns));
        let text = format!("{code}  {lsn}  {}", finding.message);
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
    if Pager::draw(buffer, inner, &findings.pane_scroll, |pager| write(pager, browser, selected)) {
        offer_more(buffer, layout.pane, Command::Scroll(Direction::Forward));
    }
}

/// What was found, whom it concerns and what to do.
pub fn write(pager: &mut Pager, browser: &Browser, finding: &Finding) {
    let style = theme::of_severity(finding.severity).not_bold();
    pager.field("found", &format!("{}.", finding.message), style);
    if let Some(file) = &finding.file {
        pager.field("file", &escape::path(file), theme::PLAIN);
    }
    if !finding.transactions.is_empty() {
        pager.field("affects", &escape::text(&words::list(&finding.transactions)), theme::PLAIN);
    }
    pager.field("to do", &browser.settings.word(finding.typed_advice()), theme::PLAIN);
}
