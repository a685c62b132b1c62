//! The README's picture, drawn as SVG from what the real binary sends to a terminal.
//!
//! `UPDATE_PICTURE=1 cargo test --test tui picture` draws it anew.

use std::fmt::Write;
use std::time::Duration;

use vt100::{Cell, Color, Screen};

use crate::logs;
use crate::support::project;
use crate::terminal::{PATIENCE, Terminal, browse};

const COLUMNS: u16 = 100;
const ROWS: u16 = 24;
/// The size of a cell and of the margin, in pixels, for a font of 15.
const WIDTH: usize = 9;
const HEIGHT: usize = 18;
const MARGIN: usize = 12;
const BACKGROUND: &str = "#1b1e24";
const FOREGROUND: &str = "#dde1e6";

#[derive(PartialEq, Clone, Copy)]
struct Look {
    colour: &'static str,
    is_bold: bool,
    is_dim: bool,
    is_inverse: bool,
    is_underlined: bool,
}

impl Look {
    fn of(cell: &Cell) -> Self {
        let colour = match cell.fgcolor() {
            Color::Default => FOREGROUND,
            Color::Idx(1) => "#f47067",
            Color::Idx(2) => "#6bc46d",
            Color::Idx(5) => "#dc8cf0",
            Color::Idx(6) => "#56d4dd",
            other => panic!("the theme has no {other:?}"),
        };
        let (is_bold, is_dim) = (cell.bold(), cell.dim());
        Self {
            colour,
            is_bold,
            is_dim,
            is_inverse: cell.inverse(),
            is_underlined: cell.underline(),
        }
    }

    fn attributes(self) -> String {
        let when = |is_set, attribute| if is_set { attribute } else { "" };
        format!(
            r#"fill="{}"{}{}{}"#,
            if self.is_inverse { BACKGROUND } else { self.colour },
            when(self.is_bold, r#" font-weight="bold""#),
            when(self.is_dim, r#" opacity=".6""#),
            when(self.is_underlined, r#" text-decoration="underline""#),
        )
    }
}

fn draw_row(svg: &mut String, screen: &Screen, row: u16) -> std::fmt::Result {
    let cells = (0..COLUMNS).map(|column| (usize::from(column), screen.cell(row, column).unwrap()));
    let cells: Vec<_> = cells.collect();
    let (left, top) = (|column| MARGIN + column * WIDTH, MARGIN + usize::from(row) * HEIGHT);
    for run in cells.chunk_by(|(_, a), (_, b)| Look::of(a) == Look::of(b)) {
        let (x, width, look) = (left(run[0].0), run.len() * WIDTH, Look::of(run[0].1));
        if look.is_inverse {
            let size = format!(r#"width="{width}" height="{HEIGHT}""#);
            writeln!(svg, r#"<rect x="{x}" y="{top}" {size} fill="{}"/>"#, look.colour)?;
        }
        // Each word and each symbol has its own place, so that columns line up in any font.
        let is_letter = |cell: &Cell| cell.contents().starts_with(|c: char| c.is_ascii_graphic());
        let is_one_word =
            |a: &Cell, b: &Cell| a.contents() == b.contents() || (is_letter(a) && is_letter(b));
        for word in run.chunk_by(|(_, a), (_, b)| is_one_word(a, b)) {
            let text: String = word.iter().map(|(_, cell)| cell.contents().trim()).collect();
            let text = text.replace('&', "&amp;").replace('<', "&lt;");
            let (x, y, width) = (left(word[0].0), top + 14, word.len() * WIDTH);
            if !text.is_empty() {
                let place = format!(r#"x="{x}" y="{y}" textLength="{width}""#);
                write!(svg, "<text {place} {}>{text}</text>", look.attributes())?;
            }
        }
    }
    writeln!(svg)
}

fn draw(screen: &Screen) -> String {
    let width = usize::from(COLUMNS) * WIDTH + 2 * MARGIN;
    let height = usize::from(ROWS) * HEIGHT + 2 * MARGIN;
    let mut svg = format!(
        r#"<svg xmlns="http://www.w3.org/2000/svg" width="{width}" height="{height}" viewBox="0 0 {width} {height}" font-family="DejaVu Sans Mono, Menlo, Consolas, monospace" font-size="15">
<rect width="{width}" height="{height}" rx="8" fill="{BACKGROUND}"/>
"#
    );
    (0..ROWS).try_for_each(|row| draw_row(&mut svg, screen, row)).unwrap();
    svg + "</svg>\n"
}

#[test]
fn the_picture_in_the_readme_is_of_the_real_binary() {
    let (folder, path) = (logs::crashed(), project("docs/browser.svg"));
    let mut terminal = Terminal::run(browse(&folder));
    terminal.shows("needs recovery").resize(COLUMNS, ROWS).press("r").shows("[crash]");
    terminal.press("n").shows("Undone: T3");
    if std::env::var_os("UPDATE_PICTURE").is_some() {
        while terminal.receive(Duration::from_secs(2)) {}
        std::fs::write(&path, draw(terminal.screen())).unwrap();
    }
    let picture = std::fs::read_to_string(path).unwrap();
    while draw(terminal.screen()) != picture {
        assert!(
            terminal.receive(PATIENCE),
            "the picture is not of\n{}",
            terminal.screen().contents()
        );
    }
    assert!(terminal.press("q").ends().success());
}
