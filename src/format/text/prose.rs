//! Tells records from the words around them.
//!
//! "Nightly stock run" has the shape of an update, and "Commit log" that of a commit.

use rustc_hash::FxHashMap;

use super::grammar::{Item, Parsed, Parser};
use super::lexer::{Bracket, Lexer, Separator, Token, TokenKind};
use super::lines::Lines;
use super::raw::RawBody;
use super::vocabulary::{is_number, is_surely_txn, keyword, plain_txn_name};
use crate::disk::Source;
use crate::error::Result;
use crate::record::Kind;

/// Whether `name` is what books call a transaction: a capital, perhaps with a number.
pub fn is_usual_txn(name: &str) -> bool {
    is_surely_txn(name)
        || matches!(name.as_bytes(), [b'A'..=b'Z', rest @ ..] if rest.iter().all(u8::is_ascii_digit))
}

/// Whether a record without brackets cannot be mistaken for prose.
pub fn is_plainly_record(body: &RawBody<'_>) -> bool {
    match body {
        RawBody::Update { txn, values, is_labelled, .. } => {
            let numbers = values.iter().flatten().filter(|value| is_number(&value.text)).count();
            *is_labelled || is_surely_txn(txn) || numbers == 2 || numbers == 1 && is_usual_txn(txn)
        }
        _ => body.txns().iter().all(|txn| is_usual_txn(txn)),
    }
}

/// Whether a record without brackets, among other records, may be the first of its transaction.
pub fn may_introduce_txn(body: &RawBody<'_>) -> bool {
    matches!(body, RawBody::Marker(Kind::Start, _)) || is_plainly_record(body)
}

/// Whether the record has a keyword. An update need not, so any three words parse as one.
pub fn has_keyword(body: &RawBody<'_>) -> bool {
    !matches!(body, RawBody::Update { .. })
}

/// For each transaction, the line and position of its last record near the start of the file.
pub struct Mentions(FxHashMap<String, (u64, usize)>);

impl Mentions {
    pub fn of(source: &Source) -> Result<Self> {
        const HEAD: u64 = 1 << 20;
        let (mut lines, mut last) = (Lines::new(source)?, FxHashMap::default());
        while let Some(line) = lines.next_line()?.filter(|line| line.start.offset < HEAD) {
            let (mut parser, mut named) = (Parser::new(line.text), Vec::new());
            let parses = loop {
                match parser.next_item() {
                    Ok(Item::Record(parsed)) => named.push(parsed),
                    other => break other.is_ok() || !line.is_whole,
                }
            };
            for parsed in named.iter().filter(|_| parses) {
                let (body, place) = (&parsed.record.body, (line.start.line, parsed.span.start));
                if !parsed.is_bare || has_keyword(body) || is_plainly_record(body) {
                    last.extend(body.txns().iter().map(|txn| (txn.to_string(), place)));
                }
            }
        }
        Ok(Self(last))
    }

    pub fn has_after(&self, txn: &str, place: (u64, usize)) -> bool {
        self.0.get(txn).is_some_and(|last| *last > place)
    }

    /// Whether line `number`, which precedes all records and does not parse, was meant as a record.
    pub fn looks_like_record(&self, line: &str, number: u64) -> bool {
        let mut lexer = Lexer::new(line);
        let tokens = std::iter::repeat_with(|| lexer.next_token());
        let tokens: Vec<_> =
            tokens.take_while(|token| token.kind != TokenKind::End).take(64).collect();
        let is_word = |token: &Token<'_>| token.text.contains(char::is_alphabetic);
        let words: Vec<&str> =
            tokens.iter().filter(|token| is_word(token)).map(|token| &*token.text).collect();
        let (lead, rest) = tokens.split_at(tokens.iter().position(is_word).unwrap_or(tokens.len()));

        let is_txn = |word: &&str| {
            let name = plain_txn_name((*word).into());
            is_surely_txn(&name) || self.has_after(&name, (number, usize::MAX))
        };
        let is_usual = |word: &&str| is_usual_txn(word);
        let opens_with_keyword = words.first().is_some_and(|word| keyword(word).is_some());
        let has_values = rest.iter().skip(2).any(|token| is_number(&token.text));
        let commas = rest.iter().filter(|token| token.gap == Separator::Comma).count();
        let is_opened = lead.last().is_some_and(|token| matches!(token.kind, TokenKind::Open(_)));
        let is_closed = rest.last().is_some_and(|token| matches!(token.kind, TokenKind::Close(_)));

        // As in a table's first row whose first cell is not a number.
        let starts_record = |token: &Token<'_>| match Parser::new(&line[token.start..]).next_item()
        {
            Ok(Item::Record(Parsed { record, .. })) => {
                record.body.txns().first().is_some_and(|txn| is_txn(&&**txn))
                    && (has_keyword(&record.body) || has_values)
            }
            _ => false,
        };

        tokens.iter().any(|token| token.kind == TokenKind::Open(Bracket::Angle))
            || tokens.iter().find(|token| token.gap >= Separator::Comma).is_some_and(starts_record)
            || is_opened && (opens_with_keyword || commas > usize::from(!is_closed))
            || words.first().is_some_and(|word| is_txn(word) || is_usual(word) && has_values)
            || words.get(1).is_some_and(|word| is_txn(word) && (words.len() == 2 || has_values))
            || words
                .get(1)
                .is_some_and(|word| opens_with_keyword && (is_txn(word) || is_usual(word)))
    }
}
