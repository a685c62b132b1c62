//! What a trigger writes to, and the arguments of a virtual table, read from their tokens alone.

use sqlite3_parser::dialect::TokenType::*;

use super::plain::{Token, tokens};
use super::sql::unquote;

#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub enum TriggerEvent {
    Insert,
    Update,
    Delete,
}

pub struct TriggerOutline {
    pub event: TriggerEvent,
    /// For each statement, the table that it writes to, in lower case. Empty for a SELECT.
    pub targets: Vec<String>,
    /// Whether it has no condition and no expression, and so only copies values.
    pub is_verbatim: bool,
}

/// `None` if `sql` is not understood.
pub fn trigger_outline(sql: &str) -> Option<TriggerOutline> {
    let tokens = tokens(sql)?;
    let event = tokens.iter().find_map(|token| match token.kind {
        TK_INSERT => Some(TriggerEvent::Insert),
        TK_UPDATE => Some(TriggerEvent::Update),
        TK_DELETE => Some(TriggerEvent::Delete),
        _ => None,
    })?;
    let target = |statement: &[Token<'_>]| {
        let name = match statement.first()?.kind {
            TK_UPDATE if statement.get(1)?.kind == TK_OR => statement.get(3),
            TK_UPDATE => statement.get(1),
            TK_DELETE => statement.get(2),
            TK_INSERT | TK_REPLACE => statement.iter().skip_while(|it| it.kind != TK_INTO).nth(1),
            _ => None,
        };
        Some(unquote(name?.text).to_ascii_lowercase())
    };
    let start = tokens.iter().position(|token| token.kind == TK_BEGIN)? + 1;
    let end = tokens.iter().rposition(|token| token.kind == TK_SEMI)?;
    let statements = tokens.get(start..end)?.split(|token| token.kind == TK_SEMI);
    let targets = statements.map(|statement| target(statement).unwrap_or_default()).collect();
    let is_computed = |pair: &[Token<'_>]| match pair[1].kind {
        TK_DOT | TK_COMMA | TK_LP | TK_RP | TK_SEMI | TK_INSERT | TK_REPLACE | TK_INTO
        | TK_VALUES | TK_OR => false,
        _ => !matches!(pair[0].kind, TK_DOT | TK_COMMA | TK_LP | TK_INTO | TK_OR),
    };
    let calls = |three: &[Token<'_>]| {
        three[2].kind == TK_LP && three[1].kind != TK_VALUES && three[0].kind != TK_INTO
    };
    let body = &tokens[start - 1..end];
    let is_verbatim = tokens.iter().all(|it| it.kind != TK_WHEN)
        && !body.windows(2).any(is_computed)
        && !body.windows(3).any(calls);
    Some(TriggerOutline { event, targets, is_verbatim })
}

/// The words of each argument in a CREATE VIRTUAL TABLE statement, without their quotes.
pub fn module_arguments(sql: &str) -> Option<Vec<Vec<String>>> {
    let (mut arguments, mut depth) = (Vec::<Vec<String>>::new(), 0usize);
    for token in tokens(sql)? {
        match (token.kind, depth) {
            (TK_LP, 0) | (TK_COMMA, 1) => arguments.push(Vec::new()),
            (_, 0) | (TK_RP, 1) => {}
            _ => arguments.last_mut()?.push(unquote(token.text)),
        }
        depth =
            (depth + usize::from(token.kind == TK_LP)).checked_sub((token.kind == TK_RP).into())?;
    }
    arguments.retain(|words| !words.is_empty());
    Some(arguments)
}
