//! A cursor in a list of any length, of which only the rows near the screen are held.

use std::collections::VecDeque;
use std::ops::Range;

use super::graph::Graph;
use crate::tui::command::{Stride, Way};
use crate::tui::read::{Filter, Query, Row, Spot};

/// What lies past one end of the rows held.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub enum Beyond {
    Unread,
    /// Reading was cancelled or failed. Moving that way tries again.
    Stopped,
    Nothing,
}

#[derive(Debug, Clone, Copy)]
struct Edge {
    /// Where reading goes on from.
    spot: Spot,
    beyond: Beyond,
    /// Whether rows already asked for would no longer join on.
    has_moved: bool,
}

pub struct Window {
    filter: Option<Filter>,
    rows: VecDeque<Row>,
    /// One past the last row while the selected one is still being read.
    cursor: usize,
    /// The line of the screen that the cursor would like to be on.
    line: usize,
    height: usize,
    /// Rows still to move by, once they are read.
    owed: i64,
    edges: [Edge; 2],
    pub graph: Graph,
}

impl Window {
    /// Lines kept between the cursor and the screen's edge.
    const CONTEXT: usize = 2;

    pub fn new(filter: Option<Filter>, spot: Spot) -> Self {
        Self {
            filter,
            rows: VecDeque::new(),
            cursor: 0,
            line: Self::CONTEXT,
            height: 1,
            owed: 0,
            edges: [Edge { spot, beyond: Beyond::Unread, has_moved: true }; 2],
            graph: Graph::default(),
        }
    }

    pub fn filter(&self) -> Option<&Filter> {
        self.filter.as_ref()
    }

    pub fn selected(&self) -> Option<&Row> {
        self.rows.get(self.cursor)
    }

    /// Where the cursor is, or is going.
    pub fn spot(&self) -> Spot {
        self.selected().map_or(self.edges[Way::Forward as usize].spot, |row| row.spot)
    }

    pub fn beyond(&self, way: Way) -> Beyond {
        self.edges[way as usize].beyond
    }

    pub fn set_height(&mut self, height: usize) {
        self.height = height.max(1);
    }

    fn top(&self) -> usize {
        let top = self.cursor.saturating_sub(self.line.min(self.height - 1));
        match self.beyond(Way::Forward) {
            Beyond::Nothing => top.min(self.rows.len().saturating_sub(self.height)),
            _ => top,
        }
    }

    /// The rows on screen, and `extra` more to either side.
    pub fn around(&self, extra: usize) -> impl DoubleEndedIterator<Item = &Row> + Clone {
        let top = self.top();
        self.clipped(top.saturating_sub(extra)..top + self.height + extra)
    }

    /// The selected row and those before it, `most` in all.
    pub fn up_to_cursor(&self, most: usize) -> impl DoubleEndedIterator<Item = &Row> + Clone {
        self.clipped((self.cursor + 1).saturating_sub(most)..self.cursor + 1)
    }

    fn clipped(&self, range: Range<usize>) -> std::collections::vec_deque::Iter<'_, Row> {
        self.rows.range(range.start.min(self.rows.len())..range.end.min(self.rows.len()))
    }

    /// Shows other rows, keeping the cursor as near as they allow.
    pub fn set_filter(&mut self, filter: Option<Filter>) {
        self.filter = filter;
        self.graph = Graph::default();
        let line = if self.rows.is_empty() { self.line } else { self.cursor - self.top() };
        self.start_over(self.spot(), line);
    }

    /// Selects the first row from `spot` on.
    pub fn go_to(&mut self, spot: Spot) {
        let [after, before] = self.edges;
        let is_held = (before.spot <= spot || before.beyond == Beyond::Nothing)
            && (spot < after.spot || after.beyond == Beyond::Nothing);
        if is_held {
            self.owed = 0;
            self.select(self.rows.partition_point(|row| row.spot < spot));
        } else {
            self.start_over(spot, self.height / 2);
        }
    }

    /// Gives most of the screen to the rows before the cursor.
    pub fn lower_cursor(&mut self) {
        self.line = self.height.saturating_sub(1 + Self::CONTEXT);
    }

    fn start_over(&mut self, spot: Spot, line: usize) {
        self.rows.clear();
        (self.cursor, self.owed, self.line) = (0, 0, line);
        self.edges = [Edge { spot, beyond: Beyond::Unread, has_moved: true }; 2];
    }

    fn select(&mut self, index: usize) {
        let (top, context) = (self.top(), Self::CONTEXT.min((self.height - 1) / 2));
        let is_near = index + 1 >= top && index <= top + self.height;
        self.line = match is_near {
            true => index.saturating_sub(top).clamp(context, self.height - 1 - context),
            false => self.height / 2,
        };
        self.cursor = index;
        self.settle();
    }

    /// Selects the row on this line of the screen. Says whether it was selected already.
    pub fn click(&mut self, line: usize) -> bool {
        let (index, before) = (self.top() + line, self.cursor);
        if index < self.rows.len() {
            (self.cursor, self.line, self.owed) = (index, line, 0);
        }
        index == before
    }

    pub fn advance(&mut self, way: Way, stride: Stride, times: u64) {
        let rows = match (stride, way) {
            (Stride::AllTheWay, Way::Forward) => return self.go_to(Spot::END),
            (Stride::AllTheWay, Way::Backward) => return self.go_to(Spot::before(0)),
            _ => times.saturating_mul(stride.lines(self.height)),
        };
        self.retry(way);
        if self.filter.is_none() && rows > self.margin() as u64 {
            return self.go_to(Spot::at(self.spot().lsn.saturating_add_signed(way.signed(rows))));
        }
        // A page moves the text under the cursor; a line moves the cursor over the text.
        let line = self.cursor - self.top();
        let context = Self::CONTEXT.min((self.height - 1) / 2);
        self.line = match stride {
            Stride::Line => line.saturating_add_signed(way.signed(rows) as isize),
            _ => line,
        }
        .clamp(context, self.height - 1 - context);
        self.owed = self.owed.saturating_add(way.signed(rows));
        self.settle();
    }

    /// Moves the text by `rows`, and the cursor only if it would leave the screen or the text cannot move.
    pub fn scroll(&mut self, way: Way, rows: usize) {
        let (top, highest) = (self.top(), self.rows.len().saturating_sub(self.height));
        let moved = match way {
            Way::Forward => (top + rows).min(highest.max(top)),
            Way::Backward => top.saturating_sub(rows),
        };
        if moved == top {
            return self.advance(way, Stride::Line, 1);
        }
        self.cursor = self.cursor.clamp(moved, moved + self.height - 1);
        self.line = self.cursor - moved;
        self.settle();
    }

    fn retry(&mut self, way: Way) {
        if self.beyond(way) == Beyond::Stopped {
            self.edges[way as usize].beyond = Beyond::Unread;
        }
    }

    /// Rows held to either side of the cursor, so that movement seldom has to wait.
    fn margin(&self) -> usize {
        3 * self.height + 50
    }

    /// Makes the movement owed as far as there are rows, and forgets rows left far behind.
    fn settle(&mut self) {
        let last = self.rows.len().saturating_sub(1);
        if self.beyond(Way::Forward) != Beyond::Unread {
            self.cursor = self.cursor.min(last);
        }
        let goal = self.cursor.saturating_add_signed(self.owed as isize).min(last.max(self.cursor));
        self.owed -= goal as i64 - self.cursor as i64;
        self.cursor = goal;
        let way = if self.owed < 0 { Way::Backward } else { Way::Forward };
        if self.beyond(way) != Beyond::Unread {
            self.owed = 0;
        }

        let kept = 3 * self.margin();
        let trimmed = |spot| Edge { spot, beyond: Beyond::Unread, has_moved: true };
        if let Some(first_dropped) = self.rows.get(self.cursor + kept) {
            self.edges[Way::Forward as usize] = trimmed(first_dropped.spot);
            self.rows.truncate(self.cursor + kept);
        }
        if self.cursor > kept {
            self.edges[Way::Backward as usize] = trimmed(self.rows[self.cursor - kept].spot);
            self.rows.drain(..self.cursor - kept);
            self.cursor = kept;
        }
    }

    /// Whether a search under way for rows at this end has become useless. It is told once.
    pub fn take_moved(&mut self, way: Way) -> bool {
        std::mem::take(&mut self.edges[way as usize].has_moved)
    }

    fn held(&self, way: Way) -> usize {
        if way == Way::Forward { self.rows.len() - self.cursor } else { self.cursor }
    }

    /// The search for more rows at this end, if it is time for one.
    pub fn wanted(&self, way: Way) -> Option<Query> {
        let edge = self.edges[way as usize];
        (edge.beyond == Beyond::Unread && self.held(way) < self.margin()).then(|| Query {
            from: edge.spot,
            way,
            until: None,
            filters: self.filter.iter().cloned().collect(),
            most: self.margin(),
        })
    }

    /// Whether rows that belong on the screen are still to come.
    pub fn is_waiting(&self) -> bool {
        let lacks = |way| self.beyond(way) == Beyond::Unread && self.held(way) < self.height;
        lacks(Way::Forward) || lacks(Way::Backward)
    }

    /// Adds the rows found at one end, nearest first.
    pub fn extend(&mut self, way: Way, rows: Vec<Row>) {
        for row in rows {
            if way == Way::Forward {
                self.edges[way as usize].spot = row.spot.next();
                self.rows.push_back(row);
            } else {
                self.edges[way as usize].spot = row.spot;
                self.rows.push_front(row);
                self.cursor += 1;
            }
        }
        self.settle();
    }

    /// Notes that no more rows will come at this end.
    pub fn close(&mut self, way: Way, beyond: Beyond) {
        self.edges[way as usize].beyond = beyond;
        self.settle();
    }
}
