//! Reads a long list a few items at a time, so that it does not count among its document's nodes.

use serde::de::DeserializeOwned;

use super::{AliasBudget, parse_within};
use crate::error::Result;
use crate::limits::Limit;

const BATCH: usize = 64 << 10;

/// Parses the block list under the top-level `key`, and leaves an empty list in its place. Every
/// other line of `document`, which starts on `first_line`, keeps its number.
pub fn take_list<T: DeserializeOwned>(
    document: &mut String,
    first_line: u64,
    key: &str,
    limit: Limit,
) -> Result<Option<Vec<T>>> {
    let mut lines = document.split_inclusive('\n').zip(first_line..).scan(0, |at, (text, line)| {
        *at += text.len();
        Some((*at - text.len(), line, text))
    });
    let is_key = |text: &str| text.trim_end().strip_suffix(':') == Some(key);
    let Some((start, key_line, key_text)) = lines.find(|(.., text)| is_key(text)) else {
        return Ok(None);
    };
    let mut items = Vec::new();
    let mut parse = |batch: &str, line| {
        // Aliases get little room in each batch, because over many batches the total has no other
        // bound.
        let budget = AliasBudget { bytes: 2 * batch.len() as u64, per_node: 1 };
        items.append(&mut parse_within::<Vec<T>>(batch, line, budget)?);
        limit.check(items.len() as u64)
    };
    let (mut end, mut last_line) = (start + key_text.len(), key_line);
    let (mut batch, mut batch_line, mut item_indent) = (end, key_line + 1, None);
    for (at, line, text) in lines {
        let content = text.trim_start_matches(' ');
        let (indent, is_item) =
            (text.len() - content.len(), content.starts_with("- ") || content == "-\n");
        if indent == 0 && !is_item && !text.starts_with(['#', '\n']) {
            break;
        }
        if is_item && item_indent == Some(indent) && at - batch >= BATCH {
            parse(&document[batch..at], batch_line)?;
            (batch, batch_line) = (at, line);
        }
        item_indent = item_indent.or(is_item.then_some(indent));
        (end, last_line) = (at + text.len(), line);
    }
    if item_indent.is_none() {
        return Ok(None);
    }
    parse(&document[batch..end], batch_line)?;
    let blank_lines = "\n".repeat((last_line + 1 - key_line) as usize);
    document.replace_range(start..end, &format!("{key}: []{blank_lines}"));
    document.shrink_to_fit();
    Ok(Some(items))
}
