//! One step of a script, from its text.

use super::expression::Expression;
use super::tokens::{Parsed, Token, Tokens};

const MAX_STEP_BYTES: usize = 200;
const CHECKPOINT: &[&str] = &["ckpt", "checkpoint"];
const KNOWN: &str = "START, INPUT, READ, an assignment, WRITE, OUTPUT, FLUSH LOG, COMMIT, ABORT, \
    END, CKPT, START CKPT, END CKPT, CLOSE or CRASH";

#[derive(Debug, Clone)]
pub struct Step {
    /// As it was written.
    pub text: String,
    /// The transaction, if the step names one.
    pub txn: Option<String>,
    pub action: Action,
}

/// What a step does. A START CKPT may list the active transactions.
#[derive(Debug, Clone)]
pub enum Action {
    Start,
    Input(String),
    Read { element: String, variable: String },
    Assign { variable: String, value: Expression },
    Write { element: String, value: Expression },
    Output(String),
    Flush,
    Commit,
    Abort,
    End,
    Checkpoint,
    StartCheckpoint(Option<Vec<String>>),
    EndCheckpoint,
    Close,
    Crash,
}

impl Step {
    pub fn parse(text: &str) -> Parsed<Self> {
        let text = text.trim();
        if text.len() > MAX_STEP_BYTES {
            return Err(format!("the limit of {MAX_STEP_BYTES} bytes for a step is exceeded"));
        }
        let bare = text.strip_prefix('<').and_then(|rest| rest.strip_suffix('>')).unwrap_or(text);
        let mut parser = Parser { tokens: Tokens::new(bare), txn: None };
        let action = parser.step().map_err(|fault| format!("in the step `{text}`, {fault}"))?;
        Ok(Self { text: text.to_owned(), txn: parser.txn.map(str::to_owned), action })
    }
}

struct Parser<'a> {
    tokens: Tokens<'a>,
    txn: Option<&'a str>,
}

impl<'a> Parser<'a> {
    fn step(&mut self) -> Parsed<Action> {
        let mut ahead = self.tokens;
        if let Some(txn) = ahead.word().filter(|_| ahead.sign(':')) {
            (self.txn, self.tokens) = (Some(txn), ahead);
        }
        let action = self.action()?;
        if self.tokens.is_finished() { Ok(action) } else { Err(self.tokens.expected("no more")) }
    }

    fn action(&mut self) -> Parsed<Action> {
        let mut ahead = self.tokens;
        if let Some(variable) = ahead.word().filter(|_| ahead.eat(Token::Assign)) {
            self.tokens = ahead;
            let value = Expression::parse(&mut self.tokens)?;
            return Ok(Action::Assign { variable: variable.to_owned(), value });
        }
        let unknown = self.tokens.expected(KNOWN);
        let verb = self.tokens.word().unwrap_or_default().to_ascii_lowercase();
        match verb.as_str() {
            "start" | "begin" if self.tokens.keyword(CHECKPOINT) => self.checkpoint_list(),
            "end" if self.tokens.keyword(CHECKPOINT) => Ok(Action::EndCheckpoint),
            "start" | "begin" => self.of_txn(Action::Start),
            "commit" => self.of_txn(Action::Commit),
            "abort" | "rollback" => self.of_txn(Action::Abort),
            "end" => self.of_txn(Action::End),
            "input" => self.arguments(Self::element).map(Action::Input),
            "output" => self.arguments(Self::element).map(Action::Output),
            "read" => self.arguments(Self::read),
            "write" => self.arguments(Self::write),
            "flush" => {
                self.tokens.keyword(&["log"]);
                Ok(Action::Flush)
            }
            "ckpt" | "checkpoint" => Ok(Action::Checkpoint),
            "close" => Ok(Action::Close),
            "crash" => Ok(Action::Crash),
            _ => Err(unknown),
        }
    }

    /// What `inside` reads, with or without parentheses around it.
    fn arguments<T>(&mut self, inside: impl FnOnce(&mut Self) -> Parsed<T>) -> Parsed<T> {
        let is_bracketed = self.tokens.sign('(');
        let value = inside(self)?;
        if !is_bracketed || self.tokens.sign(')') {
            Ok(value)
        } else if self.tokens.is_finished() {
            Err("`)` is missing (inside YAML's [ ], quote a step that has a comma)".to_owned())
        } else {
            Err(self.tokens.expected("`)`"))
        }
    }

    fn name_txn(&mut self, name: &'a str) -> Parsed<()> {
        match self.txn.replace(name) {
            Some(other) if other != name => Err(format!("both {other} and {name} are named")),
            _ => Ok(()),
        }
    }

    fn of_txn(&mut self, action: Action) -> Parsed<Action> {
        self.arguments(|parser| parser.tokens.word().map_or(Ok(()), |name| parser.name_txn(name)))?;
        Ok(action)
    }

    fn checkpoint_list(&mut self) -> Parsed<Action> {
        if self.tokens.is_finished() {
            return Ok(Action::StartCheckpoint(None));
        }
        self.arguments(|parser| {
            let mut listed = Vec::new();
            while let Some(name) = parser.tokens.word() {
                listed.push(name.to_owned());
                parser.tokens.sign(',');
            }
            Ok(Action::StartCheckpoint(Some(listed)))
        })
    }

    fn element(&mut self) -> Parsed<String> {
        self.tokens.word().map(str::to_owned).ok_or_else(|| self.tokens.expected("an element"))
    }

    /// The element of a READ or WRITE, which may have its transaction as a first argument.
    fn accessed_element(&mut self) -> Parsed<String> {
        if self.tokens.commas_left() == 2 {
            let txn = self.tokens.word().ok_or_else(|| self.tokens.expected("a transaction"))?;
            self.name_txn(txn)?;
            self.tokens.sign(',');
        }
        self.element()
    }

    fn read(&mut self) -> Parsed<Action> {
        let element = self.accessed_element()?;
        let variable = match self.tokens.sign(',') {
            true => self.tokens.word().ok_or_else(|| self.tokens.expected("a variable"))?,
            false => &element,
        };
        Ok(Action::Read { variable: variable.to_owned(), element })
    }

    fn write(&mut self) -> Parsed<Action> {
        let element = self.accessed_element()?;
        let value = match self.tokens.sign(',') {
            true => Expression::parse(&mut self.tokens)?,
            false => Expression::Variable(element.clone()),
        };
        Ok(Action::Write { element, value })
    }
}
