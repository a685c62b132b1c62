//! What has to be known of a CREATE statement before a script may repeat it or rely on it.

use sqlite3_parser::ast::{Cmd, CreateTableBody, Stmt};
use sqlite3_parser::dialect::TokenType::{self, *};
use sqlite3_parser::lexer::Scanner;
use sqlite3_parser::lexer::sql::{Parser, Tokenizer};
use sqlite3_parser::{Bump, FallibleIterator};

use super::SchemaRow;
use super::sql::{MAX_COMMAS, unquote};

/// The parser is quadratic in the words of a type.
const MAX_WORD_RUN: usize = 1024;
/// The parser recurses on nesting. This is enough for the longest text that a [`SchemaRow`] holds.
const PARSER_STACK: usize = 256 << 20;

/// Functions and modules of the sqlite3 shell that reach outside the database, or run other SQL.
const SHELL_FUNCTIONS: [&str; 12] = [
    "edit",
    "eval",
    "fsdir",
    "fts3_tokenizer",
    "load_extension",
    "readfile",
    "realpath",
    "sha1_query",
    "sha3_query",
    "usleep",
    "writefile",
    "zipfile",
];

pub(super) struct Token<'a> {
    pub start: usize,
    pub text: &'a str,
    pub kind: TokenType,
}

/// `None` if some of `sql` is no token.
pub(super) fn tokens(sql: &str) -> Option<Vec<Token<'_>>> {
    let (mut scanner, mut tokens) = (Scanner::new(Tokenizer::new()), Vec::new());
    while let (start, Some((_, kind)), end) = scanner.scan(sql.as_bytes()).ok()? {
        tokens.push(Token { start, text: sql.get(start..end)?, kind });
    }
    Some(tokens)
}

/// Checks that running the text of `row` would create that object and do nothing else.
/// The error is words that follow "the definition of NAME".
pub fn check_plain_create(row: &SchemaRow) -> Result<(), &'static str> {
    const NOT_PLAIN: &str = "would not be read as one statement that only creates it";
    let sql = row.sql.as_deref().ok_or(NOT_PLAIN)?;
    let tokens = tokens(sql).ok_or(NOT_PLAIN)?;
    // SQLite reads quotes and semicolons as part of a variable's name, and the tokenizer does not.
    if !tokens.first().is_some_and(|first| first.start == 0 && first.kind == TK_CREATE)
        || tokens.iter().any(|token| token.kind == TK_VARIABLE)
    {
        return Err(NOT_PLAIN);
    } else if calls_shell_function(row, &tokens) {
        return Err("calls a function that could reach outside the database");
    }
    let is_symbol = |token: &Token<'_>| {
        token.text.starts_with(|c: char| c.is_ascii_punctuation() && !"_'\"`[".contains(c))
    };
    if tokens.iter().filter(|token| token.kind == TK_COMMA).count() > MAX_COMMAS
        || tokens.split(is_symbol).any(|words| words.len() > MAX_WORD_RUN)
    {
        return Err("is too complex to be checked");
    }
    // The thread also contains the parser's own assertions.
    let is_plain = std::thread::scope(|scope| {
        let builder = std::thread::Builder::new().stack_size(PARSER_STACK);
        builder.spawn_scoped(scope, || only_creates(row, sql)).ok()?.join().ok()
    });
    if is_plain == Some(true) { Ok(()) } else { Err(NOT_PLAIN) }
}

fn calls_shell_function(row: &SchemaRow, tokens: &[Token<'_>]) -> bool {
    tokens.windows(3).any(|window| {
        let names_table = matches!(window[0].kind, TK_TABLE | TK_VIEW | TK_INTO | TK_REFERENCES)
            || (window[0].kind == TK_ON && row.is("index"));
        let name = || unquote(window[1].text).to_ascii_lowercase();
        window[2].kind == TK_LP
            && !names_table
            && (SHELL_FUNCTIONS.contains(&&*name()) || name().starts_with("shell_"))
    })
}

fn only_creates(row: &SchemaRow, sql: &str) -> bool {
    let arena = Bump::new();
    let mut parser = Parser::new(&arena, sql.as_bytes());
    let Ok(Some(Cmd::Stmt(statement))) = parser.next() else { return false };
    let (kind, name, table) = match &statement {
        Stmt::CreateTable {
            temporary: false,
            tbl_name,
            body: CreateTableBody::ColumnsAndConstraints { .. },
            ..
        } if row.has_tree() => ("table", tbl_name, &tbl_name.name),
        Stmt::CreateVirtualTable { tbl_name, .. } if !row.has_tree() => {
            ("table", tbl_name, &tbl_name.name)
        }
        Stmt::CreateIndex { idx_name, tbl_name, .. } => ("index", idx_name, tbl_name),
        Stmt::CreateView { temporary: false, view_name, .. } => {
            ("view", view_name, &view_name.name)
        }
        Stmt::CreateTrigger { temporary: false, trigger_name, tbl_name, .. } => {
            ("trigger", trigger_name, &tbl_name.name)
        }
        _ => return false,
    };
    row.is(kind)
        && name.db_name.is_none()
        && unquote(name.name.0).eq_ignore_ascii_case(&row.name)
        && unquote(table.0).eq_ignore_ascii_case(&row.table)
        && matches!(parser.next(), Ok(None))
}

/// Whether `sql` may refer to something called `name`.
pub fn mentions(sql: &str, name: &str) -> bool {
    let is_name = |token: &Token<'_>| unquote(token.text).eq_ignore_ascii_case(name);
    tokens(sql).is_none_or(|tokens| tokens.iter().any(is_name))
}

/// Where ADD COLUMN puts its text in a CREATE TABLE statement.
pub fn end_of_columns(sql: &str) -> Option<usize> {
    let (tokens, mut depth) = (tokens(sql)?, 0);
    let is_constraint = |token: &Token<'_>| {
        matches!(token.kind, TK_CONSTRAINT | TK_PRIMARY | TK_UNIQUE | TK_CHECK | TK_FOREIGN)
    };
    for (place, token) in tokens.iter().enumerate() {
        match token.kind {
            TK_LP => depth += 1,
            TK_RP if depth == 1 => return Some(token.start),
            TK_RP => depth -= 1,
            TK_COMMA if depth == 1 && tokens.get(place + 1).is_some_and(is_constraint) => {
                return Some(token.start);
            }
            _ => {}
        }
    }
    None
}
