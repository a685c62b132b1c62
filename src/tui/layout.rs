//! Where the panes go on a screen of a given size. Drawing, paging and the mouse all follow it.

use ratatui::layout::{Margin, Rect, Size};

use super::command::View;

/// From this width, panes stand side by side and have more columns.
pub const WIDE: u16 = 120;

#[derive(Debug, Clone, Copy, Default)]
pub struct Layout {
    pub header: Rect,
    pub tabs: Rect,
    /// The column headings over `list`.
    pub headings: Rect,
    /// The view's main lines.
    pub list: Rect,
    /// The detail pane, the finding in full or the data file, with its title line.
    pub pane: Rect,
    /// In the changes view: what the list holds, the strip's bars, and the line under them.
    pub caption: Rect,
    pub bars: Rect,
    pub axis: Rect,
    /// In the recovery view: the line of phases, and the explanation of this step.
    pub phases: Rect,
    pub explanation: Rect,
    pub footer: Rect,
}

impl Layout {
    /// `is_split` says whether the view's log shares the screen with its pane.
    pub fn new(size: Size, view: View, is_split: bool) -> Self {
        let mut rest = Rect::from(size);
        let mut layout = Self {
            header: cut_top(&mut rest, (size.height > 2).into()),
            footer: cut_bottom(&mut rest, (size.height > 1).into()),
            tabs: cut_top(&mut rest, (size.height > 5).into()),
            ..Self::default()
        };
        let (height, is_roomy) = (rest.height, rest.height > 8);
        match view {
            View::Changes => {
                layout.caption = cut_top(&mut rest, (height > 3).into());
                if height >= 15 {
                    let strip = |area: Rect| area.inner(Margin::new(1, 0));
                    layout.bars = strip(cut_top(&mut rest, if height >= 30 { 3 } else { 1 }));
                    layout.axis = strip(cut_top(&mut rest, 1));
                }
                if is_split && size.width >= WIDE + 20 {
                    layout.pane = cut_right(&mut rest, size.width - (size.width / 2).min(84));
                } else if is_split && height >= 12 {
                    let half = rest.height / 2;
                    layout.pane = cut_bottom(&mut rest, half);
                }
                layout.headings = cut_top(&mut rest, (height > 2).into());
            }
            View::Records if is_split && size.width >= WIDE => {
                layout.pane = cut_right(&mut rest, if size.width >= 156 { 76 } else { 46 });
            }
            View::Records if is_split && height >= 12 => {
                layout.pane = cut_bottom(&mut rest, (height * 2 / 5).min(16));
            }
            View::Findings if is_roomy => layout.pane = cut_bottom(&mut rest, (height / 2).min(14)),
            View::Transactions => layout.headings = cut_top(&mut rest, (height > 2).into()),
            View::Recovery => {
                layout.phases = cut_top(&mut rest, (height > 2).into());
                layout.explanation = cut_bottom(&mut rest, (height * 2 / 5).min(7));
                if !is_split {
                    layout.pane = cut_top(&mut rest, height);
                } else if size.width >= 70 {
                    let width = if size.width >= 156 { 82 } else { size.width / 2 - 4 };
                    layout.pane = cut_right(&mut rest, width);
                } else if rest.height >= 8 {
                    let half = rest.height / 2;
                    layout.pane = cut_bottom(&mut rest, half);
                }
                layout.headings = cut_top(&mut rest, is_roomy.into());
            }
            _ => {}
        }
        Self { list: rest, ..layout }
    }

    /// The part of the data file's pane that a hex view takes, if there is one.
    pub fn hex(&self) -> Rect {
        let height = if self.pane.height >= 9 { self.pane.height / 5 * 3 + 1 } else { 0 };
        cut_bottom(&mut self.pane.clone(), height)
    }

    /// Where each view's name is in the line of tabs.
    pub fn tabs(&self) -> impl Iterator<Item = (View, Rect)> {
        let mut rest = self.tabs;
        View::TABS.into_iter().map(move |view| {
            cut_left(&mut rest, 1);
            (view, cut_left(&mut rest, view.title().len() as u16 + 2))
        })
    }
}

pub fn cut_top(area: &mut Rect, lines: u16) -> Rect {
    let piece = Rect { height: lines.min(area.height), ..*area };
    (area.y, area.height) = (area.y + piece.height, area.height - piece.height);
    piece
}

pub fn cut_bottom(area: &mut Rect, lines: u16) -> Rect {
    let height = lines.min(area.height);
    area.height -= height;
    Rect { y: area.bottom(), height, ..*area }
}

pub fn cut_left(area: &mut Rect, columns: u16) -> Rect {
    let piece = Rect { width: columns.min(area.width), ..*area };
    (area.x, area.width) = (area.x + piece.width, area.width - piece.width);
    piece
}

fn cut_right(area: &mut Rect, columns: u16) -> Rect {
    let width = columns.min(area.width);
    area.width -= width;
    Rect { x: area.right(), width, ..*area }
}
