//! Bytes in hex, alone or as versions of one range with the differences picked out.

use std::ops::Range;

use ratatui::text::Span;

use super::text::{Pager, fit, plain, styled};
use super::theme;
use crate::words;

/// One state of some bytes. It is shorter than the others where its file ends early.
pub struct Version<'a> {
    pub label: &'static str,
    pub bytes: &'a [u8],
}

/// Lists `versions` of the bytes at `offset`, line by line. Stretches where they agree are
/// folded; if they agree throughout, runs of one line are.
pub fn write(pager: &mut Pager, offset: u64, versions: &[Version<'_>]) {
    let length = versions.iter().map(|version| version.bytes.len()).max().unwrap_or(0);
    let label_width = versions.iter().map(|version| version.label.len() + 1).max().unwrap_or(0);
    let digits = (offset + length as u64).to_string().len();
    let lead = label_width + digits + 1;
    let fits = |count: &usize| lead + 4 * count < pager.width;
    let (count, has_text) = match [16, 8].into_iter().find(fits) {
        Some(count) => (count, true),
        None => (if lead + 3 * 8 <= pager.width + 1 { 8 } else { 4 }, false),
    };
    let differs =
        |at: usize| versions.iter().any(|one| one.bytes.get(at) != versions[0].bytes.get(at));
    let line_differs = |start: &usize| (*start..start + count).any(differs);
    let starts = |from: usize| (from..length).step_by(count);
    let folds = starts(0).any(|start| line_differs(&start));

    let mut start = 0;
    while start < length {
        let next_change =
            if folds { starts(start).find(line_differs).unwrap_or(length) } else { start };
        if next_change > start + count {
            let equal = words::count((next_change - start) as u64, "equal byte");
            pager.line(|| styled(format!("{:lead$}… {equal}", ""), theme::FAINT));
            start = next_change;
            continue;
        }
        let line = |start: usize| versions[0].bytes.get(start..start + count);
        let is_repeat = |at: &usize| !folds && start > 0 && line(*at) == line(start - count);
        if let repeats @ 2.. = starts(start).take_while(is_repeat).count() {
            pager.line(|| styled(format!("{:lead$}… {repeats} more such lines", ""), theme::FAINT));
            start += repeats * count;
            continue;
        }
        let shown = if line_differs(&start) { versions } else { &versions[..1] };
        for (index, version) in shown.iter().enumerate() {
            pager.line(|| {
                let label = if shown.len() == versions.len() { version.label } else { "" };
                let at =
                    if index == 0 { (offset + start as u64).to_string() } else { String::new() };
                let head = format!("{}{at:>digits$} ", fit(label, label_width));
                let mut spans = vec![styled(head, theme::FAINT)];
                spans.extend(cells(version.bytes, start..start + count, has_text, differs));
                spans
            });
        }
        start += count;
    }
}

fn cells(
    bytes: &[u8],
    range: Range<usize>,
    has_text: bool,
    differs: impl Fn(usize) -> bool,
) -> Vec<Span<'static>> {
    let style = |at| if differs(at) { theme::CHANGED } else { theme::PLAIN };
    let mut spans = Vec::new();
    for at in range.clone() {
        let absent = if differs(at) { "--" } else { "  " };
        let digits = bytes.get(at).map_or(absent.to_owned(), |byte| format!("{byte:02x}"));
        spans.extend([styled(digits, style(at)), plain(" ")]);
    }
    if has_text {
        spans.push(plain(" "));
        spans.extend(range.filter_map(|at| {
            let character = Some(*bytes.get(at)?).filter(|byte| matches!(byte, b' '..=b'~'));
            Some(styled(character.map_or('·', char::from), style(at)))
        }));
    }
    spans
}
