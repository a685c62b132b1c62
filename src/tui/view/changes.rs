//! The Changes view: a line for each transaction, under the strip and beside the selected one's rows.

use ratatui::buffer::Buffer;
use ratatui::layout::Rect;
use ratatui::text::Span;
use unicode_width::UnicodeWidthStr;

use super::text::{Pager, clip, fit, offer_more, pane, plain, put, searched, styled};
use super::{strip, theme, txn_rows};
use crate::record::{Fate, Time};
use crate::tui::command::{Command, View};
use crate::tui::keys::key_for;
use crate::tui::layout::{Layout, cut_left};
use crate::tui::read::{self, ChangedTxn, labels};
use crate::tui::state::{Browser, ChangeList, Order, Pass, Scroll, key_of};

pub fn draw(browser: &Browser, layout: &Layout, buffer: &mut Buffer) {
    let list = browser.changes.list();
    strip::draw(browser, layout, buffer);
    if list.txns.is_empty() {
        return explain_absence(browser, layout.list.union(layout.pane), buffer);
    }
    let cursor = list.cursor_rank();
    let top = list.scroll.show(cursor, list.txns.len(), layout.list.height.into());
    let ranks = top..top + usize::from(layout.list.height);
    let shown = Vec::from_iter(ranks.map_while(|rank| list.txns.get(list.index_at(rank)?)));
    let columns = Columns::new(browser, &shown, layout.list.width.into());
    put(buffer, layout.headings, styled(columns.headings(), theme::STRONG));
    for ((txn, line), rank) in shown.iter().zip(layout.list.rows()).zip(top..) {
        put(buffer, line, columns.line(txn));
        if rank == cursor {
            theme::select(buffer, line);
        }
    }
    draw_rows(browser, layout.pane, buffer);
}

/// The rows of the selected transaction: in the pane, or in full on the whole screen.
pub fn draw_rows(browser: &Browser, area: Rect, buffer: &mut Buffer) {
    let changes = &browser.changes;
    let Some(txn) = changes.list().selected() else { return };
    let (transaction, log) = (txn.transaction, &*browser.log);
    let (name, fate) = (labels::txn(log, transaction.id), transaction.fate.name());
    let when = transaction.time.map(|time| format!("{} UTC, ", labels::date_and_time(time)));
    let lsn = log.info().lsn(transaction.lsn);
    let inner =
        pane(buffer, area, &format!("{name} {fate}: {}LSN {lsn}", when.unwrap_or_default()));
    let Some(rows) = changes.rows.value.as_ref() else { return };
    let is_full = browser.view == View::Rows;
    let search = changes.filter.search.as_ref();
    let has_more = Pager::draw(buffer, inner, &changes.rows_scroll, |pager| {
        txn_rows::write(pager, browser, txn, rows.as_ref(), search, is_full)
    });
    if has_more && !is_full {
        offer_more(buffer, area, Command::Open);
    }
}

fn explain_absence(browser: &Browser, mut area: Rect, buffer: &mut Buffer) {
    let (changes, info) = (&browser.changes, browser.log.info());
    let text = match &changes.list().pass {
        Pass::NotStarted | Pass::Running => "Reading the changes…".to_owned(),
        Pass::Cut(why) => why.clone(),
        Pass::Done if changes.filter.is_empty() => {
            format!("No change was found. The log holds {}.", info.records_up_to(info.last_lsn))
        }
        Pass::Done => {
            let has_no_values = changes.filter.search.is_some() && !read::has_values(&*browser.log);
            let names =
                if has_no_values { " Only the names of tables can be searched." } else { "" };
            format!("No transaction matches.{names} {} shows all again.", key_for(Command::Back))
        }
    };
    cut_left(&mut area, 1);
    Pager::draw(buffer, area, &Scroll::default(), |pager| pager.paragraph(&text, theme::PLAIN));
}

/// The widths of the list's columns, for the lines on screen.
struct Columns<'a> {
    browser: &'a Browser,
    has_times: bool,
    name: usize,
    when: usize,
    tables: usize,
    counts: usize,
}

impl<'a> Columns<'a> {
    const COUNTS: [&'static str; 3] = ["inserted", "updated", "deleted"];

    fn new(browser: &'a Browser, shown: &[&ChangedTxn], width: usize) -> Self {
        let has_times = shown.iter().any(|txn| txn.transaction.time.is_some());
        let mut columns = Self { browser, has_times, name: 0, when: 0, tables: 0, counts: 0 };
        let widest = |text: &dyn Fn(&ChangedTxn) -> String| {
            shown.iter().map(|txn| text(txn).width()).max().unwrap_or(0)
        };
        let name = widest(&|txn| labels::txn(&*browser.log, txn.transaction.id)).clamp(6, 16);
        let when = widest(&|txn| columns.when(txn)).max(6);
        let counts = widest(&|txn| txn.inserted.max(txn.updated).max(txn.deleted).to_string());
        (columns.name, columns.when, columns.counts) = (name, when, counts.max(8) + 1);
        columns.tables = width.saturating_sub(3 + name + 2 + when + 2 + 3 * columns.counts + 1);
        columns
    }

    fn when(&self, txn: &ChangedTxn) -> String {
        match txn.transaction.time {
            Some(time) => clock(self.browser.changes.list(), time),
            None if self.has_times => String::new(),
            None => self.browser.log.info().lsn(txn.transaction.lsn).to_string(),
        }
    }

    fn lead(&self, name: &str, when: &str) -> String {
        format!("{}  {}  ", fit(name, self.name), fit(when, self.when))
    }

    fn headings(&self) -> String {
        let lead = self.lead("txn", if self.has_times { "time" } else { "LSN" });
        let counts = Self::COUNTS.map(|heading| format!("{heading:>0$}", self.counts));
        format!("   {lead}{}{}", fit("tables", self.tables), counts.concat())
    }

    fn line(&self, txn: &ChangedTxn) -> Vec<Span<'static>> {
        let (log, changes) = (&*self.browser.log, &self.browser.changes);
        let mark = if changes.marks.contains_key(&key_of(txn)) { " x " } else { "   " };
        let lead = self.lead(&labels::txn(log, txn.transaction.id), &self.when(txn));
        let mut spans = vec![styled(mark, theme::DOUBTFUL), plain(lead)];
        // What is unusual about the transaction matters more than the names of its tables.
        let notes = clip(&notes(txn), self.tables);
        let names = clip(&txn.tables, self.tables - notes.width().min(self.tables));
        spans.extend(searched(&names, theme::PLAIN, changes.filter.search.as_ref()));
        let style = if txn.removes_table() { theme::BAD } else { theme::DOUBTFUL };
        spans.push(styled(fit(&notes, self.tables.saturating_sub(names.width())), style));
        let styles = [theme::GOOD, theme::CALM, theme::BAD];
        for (count, style) in [txn.inserted, txn.updated, txn.deleted].into_iter().zip(styles) {
            spans.push(match count {
                0 => styled(format!("{:>1$}", "·", self.counts), theme::FAINT),
                _ => styled(format!("{count:>0$}", self.counts), style),
            });
        }
        spans
    }
}

/// " (drop, incomplete)", or nothing.
pub fn notes(txn: &ChangedTxn) -> String {
    let fate = Some(txn.transaction.fate).filter(|&fate| fate != Fate::Committed);
    let notes = [
        fate.map(Fate::name),
        txn.ddl.map(|ddl| ddl.name()),
        txn.is_incomplete.then_some("incomplete"),
    ];
    let notes = Vec::from_iter(notes.into_iter().flatten()).join(", ");
    if notes.is_empty() { notes } else { format!(" ({notes})") }
}

/// The time of day, with the month and day if the list spans more than one.
pub fn clock(list: &ChangeList, time: Time) -> String {
    const DAY: u64 = 86_400_000;
    let spans_days =
        list.strip.times.as_ref().is_some_and(|it| it.start().0 / DAY != it.end().0 / DAY);
    let text = labels::date_and_time(time);
    text.get(if spans_days { 5 } else { 11 }..).unwrap_or(&text).to_owned()
}

/// "newest first", and what narrows the list.
pub fn scope(browser: &Browser) -> String {
    let (changes, filter) = (&browser.changes, &browser.changes.filter);
    let order = if changes.list().order() == Order::Newest { "newest" } else { "largest" };
    let parts = [
        filter.table.as_ref().map(|table| format!("table {table}")),
        filter.kind.map(|kind| read::kind_name(kind).to_owned()),
        (filter.min_rows > 0).then(|| format!("{}+ rows", filter.min_rows)),
        filter.search.as_ref().map(|search| format!("\"{}\"", search.text)),
    ];
    match Vec::from_iter(parts.into_iter().flatten()).join(", ") {
        parts if parts.is_empty() => format!("{order} first"),
        parts => format!("{order} first; only {parts}"),
    }
}
