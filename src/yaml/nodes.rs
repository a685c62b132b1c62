//! Bounds a document's nodes without parsing it: the parser holds them all in memory at once.

/// A node takes about as much memory as this many escapes do in a message that quotes them.
const ESCAPES_PER_NODE: u64 = 16;
/// A node takes about as much memory as this many bytes of a tag.
const BYTES_PER_NODE: u64 = 128;

/// An upper bound on the nodes in `document`.
///
/// The count is exact for the long lines that `dump` writes. Elsewhere every character that could
/// start a node is counted, even inside quotes, because only a parser can tell where quotes are.
pub fn upper_bound(document: &str) -> u64 {
    let (mut rest, mut nodes) = (document.strip_prefix("---\n").unwrap_or(document), 0);
    while let Some((line, after)) = rest.split_once('\n')
        && let Some(count) = in_dump_line(line)
    {
        (rest, nodes) = (after, nodes + count);
    }
    nodes + in_any_text(rest)
}

/// The nodes of a line that is one whole field as `dump` writes it.
fn in_dump_line(line: &str) -> Option<u64> {
    let (key, value) = line.split_once(": ").filter(|(key, _)| after_word(key) == Some(""))?;
    let Some(mut list) = value.strip_prefix('[').filter(|_| key == "active") else {
        after_scalar(value).filter(|rest| rest.is_empty())?;
        // These fields take any text, so no message quotes them whole.
        let is_image = matches!(key, "before" | "after" | "payload");
        return Some(if is_image { 2 } else { in_any_text(line) });
    };
    let mut nodes = 3;
    while list != "]" {
        let rest = after_scalar(list)?;
        list = rest.strip_prefix(", ").or((rest == "]").then_some(rest))?;
        nodes += 1;
    }
    Some(nodes)
}

fn after_word(text: &str) -> Option<&str> {
    let rest = text.trim_start_matches(|c: char| c.is_ascii_alphanumeric() || c == '_');
    (rest.len() < text.len()).then_some(rest)
}

/// What follows the word or the text in double quotes that `text` starts with.
fn after_scalar(text: &str) -> Option<&str> {
    if !text.starts_with('"') {
        return after_word(text);
    }
    let (bytes, mut at) = (text.as_bytes(), 1);
    loop {
        at += memchr::memchr2(b'"', b'\\', bytes.get(at..)?)?;
        if bytes[at] == b'"' {
            return Some(&text[at + 1..]);
        }
        at += 2;
    }
}

fn in_any_text(text: &str) -> u64 {
    let (bytes, mut nodes, mut escapes, mut tags) = (text.as_bytes(), 1, 0, 0);
    for (at, byte) in bytes.iter().enumerate() {
        match byte {
            b'-' if bytes.get(at + 1).is_some_and(u8::is_ascii_graphic) => {}
            b'-' | b'[' | b'{' | b':' | b'?' => nodes += 3,
            b',' | b'&' | b'*' => nodes += 2,
            b'!' => tags += 1,
            b'\\' | b'\t' | 0x80.. => escapes += 1,
            _ => {}
        }
    }
    // Each tag gets its own copy of the prefix that a directive declares.
    let prefix = if text.contains("%TAG") { text.len() as u64 / BYTES_PER_NODE } else { 0 };
    nodes + escapes / ESCAPES_PER_NODE + tags * (2 + prefix)
}
