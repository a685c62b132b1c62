//! A transaction's rows, old against new: as grids that fit a pane, or with every value in full.

use ratatui::style::Style;
use ratatui::text::Span;
use unicode_width::UnicodeWidthStr;

use super::text::{Pager, clip, fit, plain, searched, styled};
use super::theme;
use crate::tui::read::{self, Cell, ChangedTxn, Grid, GridRow, Pattern, RowKind, TxnRows};
use crate::tui::state::Browser;
use crate::words;

/// The width of the word that leads each line of a grid, and that of the gap between columns.
const LEAD: usize = 4;
const GAP: usize = 2;

/// `search` is what the rows were chosen by, if anything.
pub fn write(
    pager: &mut Pager,
    browser: &Browser,
    txn: &ChangedTxn,
    rows: Option<&TxnRows>,
    search: Option<&Pattern>,
    is_full: bool,
) {
    let Some(rows) = rows else {
        pager.paragraph(
            "The temporary folder had no room for these rows. This command lists them:",
            theme::PLAIN,
        );
        return pager.command(&browser.rows_command(txn));
    };
    let highlight = search.or(browser.search.as_ref());
    for table in &rows.tables {
        pager.searched(plain(""), &table.summary, theme::STRONG, highlight);
        if let Some(why) = &table.incomplete {
            pager.paragraph(&format!("Incomplete: {why}."), theme::DOUBTFUL);
        }
        for grid in &table.grids {
            match is_full {
                true => grid.rows.iter().for_each(|row| write_in_full(pager, grid, row, highlight)),
                false => write_grid(pager, grid, highlight),
            }
        }
    }
    if !read::has_values(&*browser.log) {
        pager.paragraph(
            "The rows are only counted. For their values, give --data the data directory.",
            theme::FAINT,
        );
    } else if search.is_some() {
        pager.paragraph("Only the rows that match the search are shown.", theme::FAINT);
    }
    let omitted = [(rows.omitted_tables, "more table"), (rows.omitted_rows, "more row")];
    let omitted = omitted.into_iter().filter(|it| it.0 > 0).map(|(n, noun)| words::count(n, noun));
    let omitted = Vec::from_iter(omitted).join(" and ");
    if !omitted.is_empty() {
        pager.paragraph(&format!("… {omitted}. This command lists all:"), theme::FAINT);
        pager.command(&browser.rows_command(txn));
    }
}

fn look(kind: RowKind) -> (&'static str, &'static str, Style) {
    match kind {
        RowKind::Inserted => ("ins", "inserted", theme::GOOD),
        RowKind::Updated => ("old", "updated", theme::CALM),
        RowKind::Deleted => ("del", "deleted", theme::BAD.not_bold()),
        RowKind::Found => ("?", "found, and perhaps changed", theme::DOUBTFUL),
    }
}

/// A line for each row. An update has a second one, which holds only the values that changed.
fn write_grid(pager: &mut Pager, grid: &Grid, search: Option<&Pattern>) {
    let widths = column_widths(grid, pager.width.saturating_sub(LEAD));
    let shown = || widths.iter().enumerate().filter_map(|(place, &width)| Some((place, width?)));
    let hidden = grid.columns.len() - shown().count();
    // The one value of an element needs no heading.
    if grid.columns.len() > 1 || grid.columns.iter().any(|column| column.is_key) {
        pager.line(|| {
            let headings = shown().map(|(place, width)| {
                let style =
                    if grid.columns[place].is_changed { theme::DOUBTFUL } else { theme::FAINT };
                styled(fit(&heading(grid, place), width) + &" ".repeat(GAP), style)
            });
            let more = (hidden > 0).then(|| styled(format!("+{hidden}"), theme::FAINT));
            Vec::from_iter([plain(" ".repeat(LEAD))].into_iter().chain(headings).chain(more))
        });
    }
    for row in &grid.rows {
        let (word, _, style) = look(row.kind);
        let line = |word: &str, is_new: bool| {
            let mut spans = vec![styled(fit(word, LEAD), style)];
            for (place, width) in shown() {
                let (text, style) = match &row.cells[place] {
                    Cell::Same(_) if is_new => (String::new(), theme::PLAIN),
                    Cell::Same(text) if row.kind == RowKind::Updated => {
                        (clip(text, width), theme::PLAIN)
                    }
                    Cell::Same(text) => (clip(text, width), style),
                    Cell::Changed { old, new } if is_new => {
                        (differing(new, old, width), theme::NEW)
                    }
                    Cell::Changed { old, new } => (differing(old, new, width), theme::OLD),
                };
                spans.extend(searched(&text, style, search));
                spans.push(plain(" ".repeat((width + GAP).saturating_sub(text.width()))));
            }
            spans
        };
        pager.line(|| line(word, false));
        if row.kind == RowKind::Updated {
            pager.line(|| line("new", true));
        }
    }
}

fn heading(grid: &Grid, place: usize) -> String {
    let column = &grid.columns[place];
    format!("{}{}", if column.is_changed { "*" } else { "" }, column.name)
}

/// `text` in `width` columns. If its start is that of `other` too, the part that differs is kept.
fn differing(text: &str, other: &str, width: usize) -> String {
    let same = text.chars().zip(other.chars()).take_while(|(a, b)| a == b).count();
    let overflow = (text.width().max(other.width()) + 1).saturating_sub(width);
    match same.saturating_sub(width / 3).min(overflow) {
        skipped @ 2.. if same + width / 3 > width => {
            clip(&format!("…{}", String::from_iter(text.chars().skip(skipped))), width)
        }
        _ => clip(text, width),
    }
}

/// The width of each column, or `None` if there is no room for it. The columns that changed get room
/// first, then those that match the search, then the key.
fn column_widths(grid: &Grid, width: usize) -> Vec<Option<usize>> {
    const NARROW: usize = 12;
    /// The room for saying how many columns are hidden.
    const COUNT: usize = 3;
    let natural = Vec::from_iter((0..grid.columns.len()).map(|place| {
        let texts = grid.rows.iter().map(|row| row.cells[place].texts());
        let widths = texts.map(|(old, new)| old.width().max(new.map_or(0, str::width)));
        widths.fold(heading(grid, place).width(), usize::max)
    }));
    let least = |place: usize| {
        let column = &grid.columns[place];
        natural[place].min(if column.is_changed || column.is_match { 2 * NARROW } else { NARROW })
    };
    let mut by_need = Vec::from_iter(0..natural.len());
    by_need.sort_by_key(|&place| {
        let column = &grid.columns[place];
        let is_first_key = column.is_key && !grid.columns[..place].iter().any(|it| it.is_key);
        (!is_first_key, !column.is_changed, !column.is_match, !column.is_key)
    });
    let all_fit = by_need.iter().map(|&place| least(place) + GAP).sum::<usize>() <= width + GAP;
    let mut room = if all_fit { width + GAP } else { width.saturating_sub(COUNT) };
    let mut widths = vec![None; natural.len()];
    for &place in &by_need {
        let Some(left) = room.checked_sub(least(place).min(NARROW) + GAP) else { break };
        let extra = (least(place).saturating_sub(NARROW)).min(left);
        (widths[place], room) = (Some(least(place).min(NARROW) + extra), left - extra);
    }
    // What is left goes round evenly, so that one long text does not take it all.
    while room > 0 {
        let before = room;
        for &place in &by_need {
            if let Some(width) =
                widths[place].as_mut().filter(|it| room > 0 && **it < natural[place])
            {
                (*width, room) = (*width + 1, room - 1);
            }
        }
        if room == before {
            break;
        }
    }
    widths
}

/// A line for each column.
fn write_in_full(pager: &mut Pager, grid: &Grid, row: &GridRow, search: Option<&Pattern>) {
    let (_, word, style) = look(row.kind);
    pager.line(|| styled(word, style));
    let names = grid.columns.iter().map(|column| column.name.width()).max().unwrap_or(0).min(24);
    let label = |mark: &str, name: &str, side: &str, style| -> Span<'static> {
        let side = if row.kind == RowKind::Updated { fit(side, LEAD) } else { String::new() };
        styled(format!(" {mark}{}  {side}", fit(name, names)), style)
    };
    for (column, cell) in grid.columns.iter().zip(&row.cells) {
        match cell {
            Cell::Same(text) => pager.searched(
                label(" ", &column.name, "", theme::FAINT),
                text,
                theme::PLAIN,
                search,
            ),
            Cell::Changed { old, new } => {
                pager.searched(
                    label("*", &column.name, "old", theme::DOUBTFUL),
                    old,
                    theme::OLD,
                    search,
                );
                pager.searched(label(" ", "", "new", theme::DOUBTFUL), new, theme::NEW, search);
            }
        }
    }
}
