//! A place in a line's tokens, and the single fields that the grammar is built from.

use std::borrow::Cow;

use super::draft::{Literal, Subject};
use super::lexer::{Bracket, Gap, Lexer, Sort, Token};
use super::vocabulary::{self, is_number};
use crate::error::{Error, ErrorKind};
pub use crate::escape::excerpt;
use crate::record::Kind;

/// Why a line does not parse, and where in it.
#[derive(Debug)]
pub struct Fault {
    pub at: usize,
    pub error: Error,
}

pub type Parse<T> = Result<T, Fault>;

#[derive(Clone)]
pub struct Cursor<'a> {
    pub line: &'a str,
    lexer: Lexer<'a>,
    pub token: Token<'a>,
    /// Where the token before this one ended.
    pub previous_end: usize,
}

impl<'a> Cursor<'a> {
    pub fn new(line: &'a str) -> Self {
        let mut lexer = Lexer::new(line);
        Self { line, token: lexer.next_token(), lexer, previous_end: 0 }
    }

    #[inline]
    pub fn advance(&mut self) -> Cow<'a, str> {
        self.previous_end = self.token.end;
        std::mem::replace(&mut self.token, self.lexer.next_token()).text
    }

    pub fn advance_past_comment(&mut self) {
        if self.token.sort == Sort::End {
            self.advance();
        }
    }

    /// The token after this one.
    #[inline]
    pub fn ahead(&self) -> Token<'a> {
        { self.lexer }.next_token()
    }

    #[inline]
    pub fn eat(&mut self, sort: Sort) -> bool {
        let is_there = self.token.sort == sort;
        if is_there {
            self.advance();
        }
        is_there
    }

    /// This token if it is a word, else nothing.
    #[inline]
    pub fn word(&self) -> &str {
        if self.token.sort == Sort::Word { &self.token.text } else { "" }
    }

    #[inline]
    pub fn keyword(&self) -> Option<Kind> {
        vocabulary::keyword(self.word())
    }

    #[inline]
    pub fn is_field(&self) -> bool {
        matches!(self.token.sort, Sort::Word | Sort::Quoted)
    }

    #[inline]
    pub fn open(&mut self) -> Option<Bracket> {
        let Sort::Open(bracket) = self.token.sort else { return None };
        self.advance();
        Some(bracket)
    }

    #[inline]
    pub fn close(&mut self, opened: Option<Bracket>) -> Parse<()> {
        match opened {
            Some(bracket) if !self.eat(Sort::Close(bracket)) => Err(self.expected(match bracket {
                Bracket::Angle => "`>`",
                Bracket::Round => "`)`",
                Bracket::Square => "`]`",
                Bracket::Curly => "`}`",
            })),
            _ => Ok(()),
        }
    }

    #[inline]
    pub fn txn(&mut self) -> Parse<Cow<'a, str>> {
        let is_name = self.word().starts_with(|c: char| c.is_alphanumeric() || c == '_');
        match self.token.sort {
            Sort::Quoted if !self.token.text.is_empty() => Ok(self.advance()),
            _ if is_name && self.keyword().is_none() => {
                Ok(vocabulary::plain_txn_name(self.advance()))
            }
            _ => Err(self.expected("a transaction's name")),
        }
    }

    /// A word or a quote. With `joins`, words with only spaces between them are one text.
    #[inline]
    pub fn literal(&mut self, joins: bool, what: &str) -> Parse<Literal<'a>> {
        if !self.is_field() || self.token.follows_empty_field {
            return Err(self.expected(what));
        }
        let is_quoted = self.token.sort == Sort::Quoted;
        let mut text = self.advance();
        while joins && !is_quoted && self.token.gap == Gap::Space && self.continues(&text) {
            let word = self.advance();
            text.to_mut().extend([" ", &word]);
        }
        Ok(Literal { text, is_quoted })
    }

    fn continues(&self, text: &str) -> bool {
        let is_value = |word| is_number(word) || vocabulary::hex_digits(word).is_some();
        self.token.sort == Sort::Word
            && !(is_value(text) && is_value(self.word()))
            && !matches!(self.ahead().sort, Sort::Equals | Sort::Colon)
    }

    #[inline]
    pub fn subject(&mut self, joins: bool) -> Parse<Subject<'a>> {
        const WHAT: &str = "an element's name or @OFFSET";
        let is_broken_offset =
            self.word().starts_with('@') && vocabulary::offset(self.word()).is_none();
        if is_number(self.word()) || is_broken_offset || self.token.text.is_empty() {
            return Err(self.expected(WHAT));
        }
        // In `<T1, A 5>` the number is a value, not the rest of the name.
        let joins = joins
            && self.line[self.token.end..].starts_with(' ')
            && !self.word().starts_with('@')
            && self.ahead().text.starts_with(char::is_alphabetic);
        self.literal(joins, WHAT)
    }

    pub fn number(&mut self, what: &str) -> Parse<u64> {
        let number = vocabulary::digits(self.word()).ok_or_else(|| self.expected(what))?;
        self.advance();
        Ok(number)
    }

    #[cold]
    pub fn expected(&self, what: &str) -> Fault {
        let spelling = &self.line[self.token.start..self.token.end];
        let found = match self.token.sort {
            _ if self.token.follows_empty_field => "an empty field".to_owned(),
            Sort::End if spelling.is_empty() => "the end of the line".to_owned(),
            Sort::End => "a comment".to_owned(),
            Sort::Unclosed => "a quote that is not closed".to_owned(),
            _ => format!("`{}`", excerpt(spelling)),
        };
        self.fault(
            format!("expected {what}, found {found}"),
            "Records read <START T1>, <T1, A, 4, 5>, <COMMIT T1>, <START CKPT(T1, T2)>. Correct this one, or put # before a remark.",
        )
    }

    #[cold]
    pub fn fault(&self, message: impl Into<String>, advice: &str) -> Fault {
        Fault { at: self.token.start, error: Error::new(ErrorKind::Syntax, message, advice) }
    }
}
