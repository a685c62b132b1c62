//! Splits a line into tokens. Only this file knows the many spellings of brackets and separators.

use std::borrow::Cow;

#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub enum Bracket {
    Angle,
    Round,
    Square,
    Curly,
}

/// The separator between two tokens, weakest first.
#[derive(Debug, Clone, Copy, PartialEq, Eq, PartialOrd, Ord)]
pub enum Separator {
    None,
    Space,
    Comma,
    /// A tab or `|`.
    Cell,
    Semicolon,
}

#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub enum TokenKind {
    Open(Bracket),
    Close(Bracket),
    Colon,
    Equals,
    Word,
    Quoted,
    /// A quote that the line does not close.
    Unclosed,
    /// The end of the line, or a comment, which runs to it.
    End,
}

#[derive(Debug, Clone)]
pub struct Token<'a> {
    pub kind: TokenKind,
    /// A word without its markup, the content of a quote, or a comment without its marker.
    pub text: Cow<'a, str>,
    /// The strongest separator before it.
    pub gap: Separator,
    /// Whether two commas come before it.
    pub follows_empty_field: bool,
    pub start: usize,
    pub end: usize,
}

#[derive(Clone, Copy)]
enum Class {
    Separator(Separator),
    Punct(TokenKind),
    Comment,
    Quote(char),
    /// A character of a word, with look-alikes replaced by ASCII.
    Letter(char),
    /// Markup, which is skipped.
    Ignored,
}

const OPEN_ANGLE: Class = Class::Punct(TokenKind::Open(Bracket::Angle));
const CLOSE_ANGLE: Class = Class::Punct(TokenKind::Close(Bracket::Angle));
const SPACE: Class = Class::Separator(Separator::Space);

/// The markup that is left in text pasted from HTML, Markdown or TeX.
const MARKUP: [(&str, Class); 22] = [
    ("<sub>", Class::Ignored),
    ("</sub>", Class::Ignored),
    ("&lt;sub&gt;", Class::Ignored),
    ("&lt;/sub&gt;", Class::Ignored),
    ("<br>", Class::Separator(Separator::Semicolon)),
    ("<br/>", Class::Separator(Separator::Semicolon)),
    ("<br />", Class::Separator(Separator::Semicolon)),
    ("<pre>", SPACE),
    ("</pre>", SPACE),
    ("<code>", SPACE),
    ("</code>", SPACE),
    ("&lt;", OPEN_ANGLE),
    ("&gt;", CLOSE_ANGLE),
    ("&#60;", OPEN_ANGLE),
    ("&#62;", CLOSE_ANGLE),
    ("&lang;", OPEN_ANGLE),
    ("&rang;", CLOSE_ANGLE),
    ("&nbsp;", SPACE),
    ("&amp;", Class::Letter('&')),
    ("\\langle", OPEN_ANGLE),
    ("\\rangle", CLOSE_ANGLE),
    ("**", Class::Ignored),
];

/// The bytes that are part of a word whatever follows them.
const PLAIN: [bool; 256] = {
    let (mut plain, mut byte) = ([false; 256], 0u8);
    while byte < 128 {
        plain[byte as usize] = byte.is_ascii_alphanumeric() || matches!(byte, b'_' | b'.' | b'@');
        byte += 1;
    }
    plain
};

#[inline(always)]
fn class_of(c: char) -> Class {
    use Bracket::*;
    match c {
        ' ' => SPACE,
        ',' | '、' => Class::Separator(Separator::Comma),
        '\t' | '|' | '│' => Class::Separator(Separator::Cell),
        ';' => Class::Separator(Separator::Semicolon),
        '<' | '⟨' | '\u{2329}' | '\u{3008}' | '‹' | '《' | '﹤' => OPEN_ANGLE,
        '>' | '⟩' | '\u{232a}' | '\u{3009}' | '›' | '》' | '﹥' => CLOSE_ANGLE,
        '(' => Class::Punct(TokenKind::Open(Round)),
        ')' => Class::Punct(TokenKind::Close(Round)),
        '[' | '【' => Class::Punct(TokenKind::Open(Square)),
        ']' | '】' => Class::Punct(TokenKind::Close(Square)),
        '{' => Class::Punct(TokenKind::Open(Curly)),
        '}' => Class::Punct(TokenKind::Close(Curly)),
        ':' => Class::Punct(TokenKind::Colon),
        '=' => Class::Punct(TokenKind::Equals),
        '#' => Class::Comment,
        '"' | '\'' => Class::Quote(c),
        '“' => Class::Quote('”'),
        '„' => Class::Quote('“'),
        '‘' => Class::Quote('’'),
        '«' => Class::Quote('»'),
        '「' => Class::Quote('」'),
        '−' | '–' | '‑' => Class::Letter('-'),
        '`' | '\u{1a}' | '\u{ad}' | '\u{200b}' | '\u{200e}' | '\u{200f}' => Class::Ignored,
        '\u{2060}' | '\u{feff}' => Class::Ignored,
        _ if c.is_whitespace() => SPACE,
        _ => Class::Letter(c),
    }
}

/// The class of the character or markup that `rest` starts with, and its length.
#[inline(always)]
fn classify(rest: &str) -> Option<(Class, usize)> {
    Some(match *rest.as_bytes() {
        [] => return None,
        [b'-', b'-', ..] | [b'/', b'/', ..] => (Class::Comment, 2),
        [b'<', b'/' | b'a'..=b'z', ..] | [b'&' | b'\\' | b'*' | 0x1b | 0x80.., ..] => {
            classify_unusual(rest)
        }
        [byte, ..] => (class_of(byte.into()), 1),
    })
}

fn classify_unusual(rest: &str) -> (Class, usize) {
    if let Some((spelling, class)) = MARKUP.iter().find(|(spelling, _)| rest.starts_with(spelling))
    {
        return (*class, spelling.len());
    }
    // A terminal's colour code.
    if let Some(code) = rest.strip_prefix("\u{1b}[")
        && let Some(after) =
            code.trim_start_matches(|c| matches!(c, '0'..='9' | ';')).strip_prefix(['m', 'K'])
    {
        return (Class::Ignored, rest.len() - after.len());
    }
    let mut chars = rest.chars();
    match (chars.next().unwrap_or(' '), chars.next()) {
        ('\\', Some(escaped)) if "<>[](){}_-.*|".contains(escaped) => (class_of(escaped), 2),
        // The full-width forms of ASCII.
        (c @ '\u{ff01}'..='\u{ff5e}', _) => {
            (class_of(char::from((u32::from(c) - 0xfee0) as u8)), c.len_utf8())
        }
        (c, _) => (class_of(c), c.len_utf8()),
    }
}

/// Whether `text` is one word that reads back as it stands.
#[inline]
pub fn is_one_word(text: &str) -> bool {
    if text.bytes().all(|byte| PLAIN[usize::from(byte)]) {
        return !text.is_empty();
    }
    // A backslash at the end would escape the closing bracket.
    let token = Lexer::new(text).next_token();
    token.kind == TokenKind::Word && token.text == text && !text.contains(['\\', '&'])
}

#[derive(Clone, Copy)]
pub struct Lexer<'a> {
    line: &'a str,
    at: usize,
    /// Whether a spreadsheet has quoted every cell, so that quotes mean nothing.
    is_all_quoted: bool,
}

impl<'a> Lexer<'a> {
    pub fn new(line: &'a str) -> Self {
        let plain = Self { line, at: 0, is_all_quoted: false };
        let is_all_quoted = line.starts_with('"') && {
            let mut lexer = plain;
            let mut kinds = std::iter::repeat_with(|| lexer.next_token().kind);
            kinds.find(|kind| *kind != TokenKind::Quoted) == Some(TokenKind::End)
        };
        Self { is_all_quoted, ..plain }
    }

    #[inline]
    pub fn next_token(&mut self) -> Token<'a> {
        let (mut gap, mut commas) = (Separator::None, 0);
        let (start, kind, text) = loop {
            let start = self.at;
            let Some((class, len)) = classify(&self.line[start..]) else {
                break (start, TokenKind::End, "".into());
            };
            self.at += len;
            match class {
                Class::Ignored => {}
                Class::Separator(found) => {
                    gap = gap.max(found);
                    commas += usize::from(found == Separator::Comma);
                }
                Class::Punct(kind) => break (start, kind, "".into()),
                Class::Letter(_) => break (start, TokenKind::Word, self.word(start)),
                Class::Comment => {
                    self.at = self.line.len();
                    break (start, TokenKind::End, self.line[start + len..].into());
                }
                Class::Quote(close) => match self.quoted(close) {
                    Some(text) if self.is_all_quoted && text.is_empty() => {}
                    Some(text)
                        if self.is_all_quoted && !text.contains('"') && is_one_word(&text) =>
                    {
                        break (start, TokenKind::Word, text);
                    }
                    Some(text) => break (start, TokenKind::Quoted, text),
                    None => break (start, TokenKind::Unclosed, "".into()),
                },
            }
        };
        Token { kind, text, gap, follows_empty_field: commas > 1, start, end: self.at }
    }

    #[inline]
    fn word(&mut self, start: usize) -> Cow<'a, str> {
        let bytes = &self.line.as_bytes()[start..];
        let plain = bytes.iter().position(|&byte| !PLAIN[usize::from(byte)]).unwrap_or(bytes.len());
        self.at = start + plain;
        match bytes.get(plain) {
            None | Some(b',' | b' ' | b'>') => self.line[start..self.at].into(),
            Some(_) => self.rest_of_word(start),
        }
    }

    fn rest_of_word(&mut self, start: usize) -> Cow<'a, str> {
        let mut word = Cow::Borrowed(&self.line[start..self.at]);
        let is_digit = |c: char| c.is_ascii_digit();
        while let Some((class, len)) = classify(&self.line[self.at..]) {
            let (spelling, after) = self.line[self.at..].split_at(len);
            let letter = match class {
                Class::Letter(c) => Some(c),
                Class::Ignored => None,
                // As in O'Brien and 12:30.
                Class::Quote('\'') => Some('\''),
                Class::Punct(TokenKind::Colon)
                    if word.ends_with(is_digit) && after.starts_with(is_digit) =>
                {
                    Some(':')
                }
                _ => break,
            };
            self.at += len;
            match word {
                Cow::Borrowed(_)
                    if letter.is_some_and(|c| spelling.starts_with(c) && len == c.len_utf8()) =>
                {
                    word = self.line[start..self.at].into()
                }
                _ => word.to_mut().extend(letter),
            }
        }
        word
    }

    /// Reads to `close`, undoing backslash escapes and doubled quotes.
    fn quoted(&mut self, close: char) -> Option<Cow<'a, str>> {
        let mut text = Cow::Borrowed("");
        loop {
            let rest = &self.line[self.at..];
            let Some(stop) = rest.find([close, '\\']) else {
                self.at = self.line.len();
                return None;
            };
            text += &rest[..stop];
            let (meant, len) = match rest[stop..].strip_prefix(close) {
                Some(after) if after.starts_with(close) => (close, 2 * close.len_utf8()),
                Some(_) => {
                    self.at += stop + close.len_utf8();
                    return Some(text);
                }
                None => unescape(&rest[stop..]).unwrap_or(('\\', 1)),
            };
            text.to_mut().push(meant);
            self.at += stop + len;
        }
    }
}

/// The character that the escape at the start of `rest` stands for, and the escape's length.
fn unescape(rest: &str) -> Option<(char, usize)> {
    let meant = match rest.as_bytes().get(1)? {
        b'n' => '\n',
        b'r' => '\r',
        b't' => '\t',
        &same @ (b'\\' | b'"' | b'\'') => same.into(),
        _ => {
            let digits = rest.strip_prefix("\\u{")?;
            let len = digits.bytes().take(7).position(|byte| byte == b'}')?;
            return Some((char::from_u32(u32::from_str_radix(&digits[..len], 16).ok()?)?, len + 4));
        }
    };
    Some((meant, 2))
}
