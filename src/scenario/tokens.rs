//! The words, numbers and signs of one step.

/// What is wrong with a step, as a clause.
pub type Parsed<T> = Result<T, String>;

#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub enum Token<'a> {
    Word(&'a str),
    Number(&'a str),
    Assign,
    Sign(char),
}

pub fn is_name(text: &str) -> bool {
    text.starts_with(starts_word) && text.chars().all(continues_word)
}

fn starts_word(c: char) -> bool {
    c.is_alphabetic() || c == '_'
}

fn continues_word(c: char) -> bool {
    c.is_alphanumeric() || c == '_'
}

/// The rest of a step.
#[derive(Clone, Copy)]
pub struct Tokens<'a>(&'a str);

impl<'a> Iterator for Tokens<'a> {
    type Item = Token<'a>;

    fn next(&mut self) -> Option<Token<'a>> {
        let text = self.0.trim_start();
        let first = text.chars().next()?;
        let word = &text[..text.find(|c| !continues_word(c)).unwrap_or(text.len())];
        let (token, len) = match first {
            _ if text.starts_with(":=") || text.starts_with("<-") => (Token::Assign, 2),
            '=' | '←' => (Token::Assign, first.len_utf8()),
            '0'..='9' => (Token::Number(word), word.len()),
            _ if starts_word(first) => (Token::Word(word), word.len()),
            '×' => (Token::Sign('*'), first.len_utf8()),
            '−' | '–' => (Token::Sign('-'), first.len_utf8()),
            _ => (Token::Sign(first), first.len_utf8()),
        };
        self.0 = &text[len..];
        Some(token)
    }
}

impl<'a> Tokens<'a> {
    pub fn new(text: &'a str) -> Self {
        Self(text)
    }

    /// Takes the next token if `accept` makes something of it.
    pub fn next_as<T>(&mut self, accept: impl FnOnce(Token<'a>) -> Option<T>) -> Option<T> {
        let mut ahead = *self;
        accept(ahead.next()?).inspect(|_| *self = ahead)
    }

    pub fn eat(&mut self, token: Token<'_>) -> bool {
        self.next_as(|next| (next == token).then_some(())).is_some()
    }

    pub fn sign(&mut self, sign: char) -> bool {
        self.eat(Token::Sign(sign))
    }

    pub fn word(&mut self) -> Option<&'a str> {
        self.next_as(|next| if let Token::Word(word) = next { Some(word) } else { None })
    }

    /// Takes the next word if it is one of `keywords`, in any case.
    pub fn keyword(&mut self, keywords: &[&str]) -> bool {
        let is_keyword = |word: &str| keywords.iter().any(|known| word.eq_ignore_ascii_case(known));
        self.next_as(|next| matches!(next, Token::Word(word) if is_keyword(word)).then_some(()))
            .is_some()
    }

    pub fn commas_left(&self) -> usize {
        self.0.matches(',').count()
    }

    pub fn is_finished(&self) -> bool {
        self.0.trim_matches(|c: char| c.is_whitespace() || "!;.".contains(c)).is_empty()
    }

    pub fn expected(&self, what: &str) -> String {
        match self.0.trim() {
            "" => format!("expected {what} at its end"),
            rest => format!("expected {what} at `{rest}`"),
        }
    }
}
