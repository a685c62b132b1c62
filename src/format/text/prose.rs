//! Tells records from the words around them.
//!
//! "Nightly stock run" has the shape of an update, and "Commit log" that of a commit.

use std::borrow::Cow;

use rustc_hash::FxHashMap;

use super::draft::DraftBody;
use super::grammar::{Item, Parser};
use super::lexer::{Bracket, Gap, Lexer, Sort};
use super::lines::Lines;
use super::vocabulary::{is_number, is_surely_txn, keyword, plain_txn_name};
use crate::disk::Source;
use crate::error::Result;
use crate::record::Kind;

/// Whether `name` is what books call a transaction: a capital, perhaps with a number.
pub fn is_usual_txn(name: &str) -> bool {
    is_surely_txn(name)
        || matches!(name.as_bytes(), [b'A'..=b'Z', rest @ ..] if rest.iter().all(u8::is_ascii_digit))
}

/// Whether a record without brackets, above all other records, is one beyond doubt.
pub fn is_plainly_record(body: &DraftBody<'_>) -> bool {
    match body {
        DraftBody::Update { txn, values, is_labelled, .. } => {
            let numbers = values.iter().flatten().filter(|value| is_number(&value.text)).count();
            *is_labelled || is_surely_txn(txn) || numbers == 2 || numbers == 1 && is_usual_txn(txn)
        }
        _ => body.txns().iter().all(|txn| is_usual_txn(txn)),
    }
}

/// Whether a record without brackets, among other records, may be the first of its transaction.
pub fn may_introduce(body: &DraftBody<'_>) -> bool {
    matches!(body, DraftBody::Marker(Kind::Start, _))
        || body.txns().iter().all(|txn| is_usual_txn(txn))
        || is_plainly_record(body)
}

/// Whether a line above the records, which does not parse, was meant as one.
pub fn looks_like_record(line: &str) -> bool {
    let mut lexer = Lexer::new(line);
    let tokens =
        std::iter::from_fn(|| Some(lexer.next_token()).filter(|token| token.sort != Sort::End));
    let tokens: Vec<_> = tokens.take(64).collect();
    let words = tokens.iter().filter(|token| token.sort == Sort::Word);
    let words: Vec<&str> =
        words.map(|token| &*token.text).filter(|word| word.contains(char::is_alphabetic)).collect();
    let is_txn = |word: &&str| is_surely_txn(&plain_txn_name(Cow::Borrowed(word)));
    let opens_with_keyword = words.first().is_some_and(|word| keyword(word).is_some());
    let first_bracket = tokens.iter().position(|token| matches!(token.sort, Sort::Open(_)));
    let leads_with_bracket = first_bracket.is_some_and(|at| {
        tokens[..at].iter().all(|token| !token.text.contains(char::is_alphabetic))
    });
    tokens.iter().any(|token| token.sort == Sort::Open(Bracket::Angle))
        || words.first().is_some_and(is_txn)
        || words.get(1).is_some_and(is_txn) && (opens_with_keyword || words.len() == 2)
        || opens_with_keyword && words.get(1).is_some_and(|word| is_usual_txn(word))
        || leads_with_bracket
            && (opens_with_keyword
                || tokens.iter().filter(|token| token.gap > Gap::Space).count() > 1)
}

/// How many records near the start of the file name each transaction.
pub fn count_mentions(source: &Source) -> Result<FxHashMap<String, u32>> {
    const HEAD: u64 = 1 << 20;
    let (mut lines, mut mentions) = (Lines::new(source)?, FxHashMap::default());
    while let Some(line) = lines.next_line()?.filter(|line| line.offset < HEAD) {
        let mut parser = Parser::new(line.text);
        while let Ok(Item::Record(parsed)) = parser.next_item() {
            for txn in parsed.draft.body.txns() {
                *mentions.entry(txn.to_string()).or_default() += 1;
            }
        }
    }
    Ok(mentions)
}

/// Whether a record has more to it than any three words have.
pub fn has_keyword(body: &DraftBody<'_>) -> bool {
    !matches!(body, DraftBody::Update { .. })
}
