//! How far a text is scrolled.

use std::cell::Cell;

use crate::tui::command::{Direction, Stride};

/// The first line shown. Only drawing learns how many lines there are, so drawing limits it.
#[derive(Debug, Default)]
pub struct Scroll(Cell<usize>);

impl Scroll {
    pub fn top(&self) -> usize {
        self.0.get()
    }

    pub fn set(&self, top: usize) {
        self.0.set(top);
    }

    pub fn advance(&self, direction: Direction, stride: Stride, times: u64, height: usize) {
        self.set(stride.applied(self.top(), direction, times, height));
    }

    /// Scrolls just far enough to show `line` of `total`, and gives the first line shown.
    pub fn show(&self, line: usize, total: usize, height: usize) -> usize {
        let top = self.top().min(total.saturating_sub(height));
        self.set(top.max((line + 1).saturating_sub(height)).min(line));
        self.top()
    }
}
