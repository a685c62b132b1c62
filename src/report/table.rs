//! Aligned columns for lists of any length.

use unicode_width::UnicodeWidthStr;

use super::{Out, Tone};
use crate::escape;

/// Widths come from this many rows; later ones are written as they come.
const MEASURED: usize = 200;

enum Line<const N: usize> {
    Row([String; N]),
    Remark(String),
}

/// A table that prints nothing, not even its heading, unless it gets a row. Cells are escaped.
pub struct Table<const N: usize> {
    heading: Option<[&'static str; N]>,
    widths: [usize; N],
    waiting: Vec<Line<N>>,
    /// What sets it off from the text around it: before the heading, and before each row.
    margins: [&'static str; 2],
}

impl<const N: usize> Table<N> {
    pub fn new(heading: [&'static str; N]) -> Self {
        let (widths, margins) = (heading.map(str::len), ["\n  ", "  "]);
        Self { heading: Some(heading), widths, waiting: Vec::new(), margins }
    }

    /// For a table that is all of the output.
    pub fn flush_left(self) -> Self {
        Self { margins: [""; 2], ..self }
    }

    pub fn row(&mut self, out: &mut Out, cells: [&str; N]) {
        let cells = cells.map(|cell| escape::text(cell).into_owned());
        for (width, cell) in self.widths.iter_mut().zip(&cells) {
            *width = cell.width().max(*width);
        }
        self.add(out, Line::Row(cells));
    }

    /// A line that stands outside the columns.
    pub fn remark(&mut self, out: &mut Out, text: String) {
        self.add(out, Line::Remark(text));
    }

    fn add(&mut self, out: &mut Out, line: Line<N>) {
        self.waiting.push(line);
        if self.waiting.len() >= MEASURED {
            self.finish(out);
        }
    }

    /// Writes the rows so far.
    pub fn finish(&mut self, out: &mut Out) {
        let [above, left] = self.margins;
        if let Some(heading) = self.heading.take_if(|_| !self.waiting.is_empty()) {
            out.line(format_args!("{above}{}", out.paint(Tone::Strong, self.align(&heading))));
        }
        for line in std::mem::take(&mut self.waiting) {
            match line {
                Line::Row(cells) => out.line(format_args!("{left}{}", self.align(&cells))),
                Line::Remark(text) => out.line(format_args!("  ... {text}")),
            }
        }
    }

    fn align(&self, cells: &[impl AsRef<str>; N]) -> String {
        let mut line = String::new();
        for (cell, width) in cells.iter().map(AsRef::as_ref).zip(self.widths).filter(|it| it.1 > 0)
        {
            line.push_str(cell);
            line.extend(std::iter::repeat_n(' ', width + 2 - cell.width()));
        }
        line.truncate(line.trim_end().len());
        line
    }
}
