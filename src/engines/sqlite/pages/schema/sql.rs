//! Reads CREATE statements. Only this module and `plain` know the parser.

use std::panic;

use sqlite3_parser::ast::{
    self, Cmd, ColumnConstraint, CreateTableBody, Expr, SortOrder, SortedColumn, Stmt, TabFlags,
    TableConstraint, UnaryOperator,
};
use sqlite3_parser::dialect::TokenType::{self, *};
use sqlite3_parser::lexer::Scanner;
use sqlite3_parser::lexer::sql::{Error, Parser, Tokenizer};
use sqlite3_parser::{Bump, FallibleIterator};

use super::column::{Affinity, Column, Constant};
use crate::engines::sqlite::pages::compare::Collation;
use crate::engines::sqlite::pages::record::Encoding;

pub const MAX_SQL_LEN: usize = 128 << 10;
// The parser recurses on nesting, and is quadratic in the columns of a table and the words of a type.
const MAX_NESTING: usize = 64;
pub const MAX_COMMAS: usize = 4096;
const MAX_TOKEN_RUN: usize = 256;

/// A CREATE statement.
pub struct Statement {
    /// "table", "index", "view" or "trigger", as in the schema's first column; or "" for another.
    pub kind: &'static str,
    pub name: Option<String>,
    /// `None` unless it is an ordinary table or an index, which the parser could read.
    pub body: Option<Body>,
}

pub enum Body {
    Table(CreateTable),
    Index(CreateIndex),
}

pub struct CreateTable {
    pub columns: Vec<Column>,
    /// PRIMARY KEY and UNIQUE constraints, in the order of the text.
    pub keys: Vec<Key>,
    pub foreign_keys: Vec<ForeignKey>,
    pub is_without_rowid: bool,
    pub is_strict: bool,
}

pub struct Key {
    pub terms: Vec<Term>,
    pub is_primary: bool,
    pub is_column_constraint: bool,
    pub is_autoincrement: bool,
}

#[derive(Debug)]
pub struct ForeignKey {
    pub columns: Vec<String>,
    pub parent: String,
    /// `None` stands for the parent's primary key.
    pub parent_columns: Option<Vec<String>>,
}

pub struct CreateIndex {
    pub table: String,
    pub terms: Vec<Term>,
    pub is_unique: bool,
    pub is_partial: bool,
}

#[derive(Default)]
pub struct Term {
    /// `None` for an expression.
    pub name: Option<String>,
    /// Whether SQLite takes the name for a constant if no column has it.
    pub may_be_constant: bool,
    pub collation: Option<String>,
    pub is_descending: bool,
}

/// `None` only for text that no version of SQLite could take for a CREATE statement.
pub fn parse(sql: &str, encoding: Encoding) -> Option<Statement> {
    let outline = Outline::of(sql)?;
    let mut head = outline.head.iter().copied().peekable();
    head.next().filter(|&(_, token)| token == TK_CREATE)?;
    head.next_if(|&(_, token)| token == TK_TEMP);
    let modifier = head.next_if(|(_, token)| matches!(token, TK_UNIQUE | TK_VIRTUAL));
    let kind = match head.next()?.1 {
        TK_TABLE => "table",
        TK_INDEX => "index",
        TK_VIEW => "view",
        TK_TRIGGER => "trigger",
        _ => "",
    };
    // SQLite stores neither IF NOT EXISTS nor a schema's name, but other writers may.
    let name = head.next().filter(|&(_, token)| matches!(token, TK_ID | TK_STRING));
    let name = name.filter(|_| head.next().is_none_or(|(_, token)| token != TK_DOT));
    let name = name.map(|(text, _)| unquote(&String::from_utf8_lossy(text)));
    let has_tree =
        !matches!(kind, "view" | "trigger") && !matches!(modifier, Some((_, TK_VIRTUAL)));
    // The parser has assertions of its own, and a damaged file must not end the program.
    let parse_body = || panic::catch_unwind(|| body(sql, encoding)).ok().flatten();
    let body = if has_tree && outline.is_simple { parse_body() } else { None };
    Some(Statement { kind, name, body })
}

/// The module that a CREATE VIRTUAL TABLE statement names.
pub fn module_of(sql: &str) -> Option<String> {
    let head = Outline::of(sql)?.head;
    let (name, _) = head.iter().skip_while(|&&(_, token)| token != TK_USING).nth(1)?;
    Some(unquote(&String::from_utf8_lossy(name)))
}

/// A statement's first tokens, and whether it is simple enough to give to the parser.
struct Outline<'a> {
    head: Vec<(&'a [u8], TokenType)>,
    is_simple: bool,
}

impl<'a> Outline<'a> {
    /// `None` for a stray character, or a quote or parenthesis without its partner.
    fn of(sql: &'a str) -> Option<Self> {
        let mut outline = Self { head: Vec::new(), is_simple: sql.len() <= MAX_SQL_LEN };
        let (mut depth, mut commas, mut run) = (0usize, 0, 0);
        let (mut last_word_end, mut scanner) = (None, Scanner::new(Tokenizer::new()));
        loop {
            let (token, end) = match scanner.scan(sql.as_bytes()) {
                Ok((_, Some(token), end)) if token.1 != TK_SEMI || depth > 0 => (token, end),
                Ok(_) => return (depth == 0).then_some(outline),
                Err(Error::UnterminatedLiteral(_) | Error::UnterminatedBracket(_)) => return None,
                // Unlike the tokenizer, SQLite can take a vertical tab for a space.
                Err(Error::UnrecognizedToken(_)) if !sql.contains('\x0b') => return None,
                Err(_) => return Some(Self { is_simple: false, ..outline }),
            };
            // SQLite takes a comment inside a type for part of its name, which the parser drops.
            if let Some(from) =
                last_word_end.filter(|_| depth == 1 && matches!(token.1, TK_ID | TK_LP))
            {
                let next = sql.as_bytes()[from..end].trim_ascii_start();
                outline.is_simple &= !next.starts_with(b"--") && !next.starts_with(b"/*");
            }
            last_word_end = (token.1 == TK_ID && run > 0).then_some(end);
            match token.1 {
                TK_LP => (depth, run) = (depth + 1, 0),
                TK_RP => (depth, run) = (depth.checked_sub(1)?, 0),
                TK_COMMA => (commas, run) = (commas + 1, 0),
                _ => run += 1,
            }
            outline.is_simple &=
                depth <= MAX_NESTING && commas <= MAX_COMMAS && run <= MAX_TOKEN_RUN;
            if outline.head.len() < 6 {
                outline.head.push(token);
            }
        }
    }
}

fn body(sql: &str, encoding: Encoding) -> Option<Body> {
    let arena = Bump::new();
    let Cmd::Stmt(statement) = Parser::new(&arena, sql.as_bytes()).next().ok()?? else {
        return None;
    };
    match &statement {
        Stmt::CreateTable { body, .. } => table(body, encoding).map(Body::Table),
        Stmt::CreateIndex { unique, tbl_name, columns, where_clause, .. } => {
            Some(Body::Index(CreateIndex {
                table: unquote(tbl_name.0),
                terms: columns.iter().map(term).collect(),
                is_unique: *unique,
                is_partial: where_clause.is_some(),
            }))
        }
        _ => None,
    }
}

fn table(body: &CreateTableBody<'_>, encoding: Encoding) -> Option<CreateTable> {
    let CreateTableBody::ColumnsAndConstraints { columns, constraints, flags } = body else {
        return None;
    };
    // SQLite mangles a type of several words that starts with a quote.
    let is_mangled = |name: &str| name.starts_with(['"', '\'', '`', '[']) && name.contains(' ');
    if columns.iter().filter_map(|it| it.col_type.as_ref()).any(|it| is_mangled(it.name)) {
        return None;
    }
    let (mut keys, is_strict) = (Vec::new(), flags.contains(TabFlags::Strict));
    let foreign_keys = foreign_keys(columns, constraints.unwrap_or_default());
    let columns = columns.iter().map(|it| column(it, is_strict, encoding, &mut keys)).collect();
    for named in constraints.unwrap_or_default() {
        let (columns, is_primary, is_autoincrement) = match named.constraint {
            TableConstraint::PrimaryKey { columns, auto_increment, .. } => {
                (columns, true, auto_increment)
            }
            TableConstraint::Unique { columns, .. } => (columns, false, false),
            _ => continue,
        };
        let terms = columns.iter().map(term).collect();
        keys.push(Key { terms, is_primary, is_column_constraint: false, is_autoincrement });
    }
    let is_without_rowid = flags.contains(TabFlags::WithoutRowid);
    Some(CreateTable { columns, keys, foreign_keys, is_without_rowid, is_strict })
}

fn foreign_keys(
    columns: &[ast::ColumnDefinition<'_>],
    constraints: &[ast::NamedTableConstraint<'_>],
) -> Vec<ForeignKey> {
    let names = |columns: &[ast::IndexedColumn<'_>]| {
        Vec::from_iter(columns.iter().map(|it| unquote(it.col_name.0)))
    };
    let key = |columns, clause: &ast::ForeignKeyClause<'_>| ForeignKey {
        columns,
        parent: unquote(clause.tbl_name.0),
        parent_columns: clause.columns.map(names),
    };
    let of_columns = columns.iter().flat_map(|column| {
        column.constraints.iter().filter_map(move |named| match &named.constraint {
            ColumnConstraint::ForeignKey { clause, .. } => {
                Some(key(vec![unquote(column.col_name.0)], clause))
            }
            _ => None,
        })
    });
    let of_table = constraints.iter().filter_map(|named| match &named.constraint {
        TableConstraint::ForeignKey { columns, clause, .. } => Some(key(names(columns), clause)),
        _ => None,
    });
    of_columns.chain(of_table).collect()
}

/// Adds the column's PRIMARY KEY and UNIQUE constraints to `keys`.
fn column(
    definition: &ast::ColumnDefinition<'_>,
    is_strict: bool,
    encoding: Encoding,
    keys: &mut Vec<Key>,
) -> Column {
    let type_name = definition.col_type.as_ref().map(|ast::Type { name, size }| {
        unquote(name).to_ascii_uppercase() + size.as_ref().map_or("", |_| "()")
    });
    let name = unquote(definition.col_name.0);
    let mut column = Column::new(name.clone(), &type_name.unwrap_or_default(), is_strict);
    let mut add_key = |is_primary, order, is_autoincrement| {
        let is_descending = order == Some(SortOrder::Desc);
        let terms = vec![Term { name: Some(name.clone()), is_descending, ..Term::default() }];
        keys.push(Key { terms, is_primary, is_column_constraint: true, is_autoincrement });
    };
    for named in definition.constraints {
        match &named.constraint {
            ColumnConstraint::PrimaryKey { order, auto_increment, .. } => {
                add_key(true, *order, *auto_increment)
            }
            ColumnConstraint::Unique(_) => add_key(false, None, false),
            ColumnConstraint::NotNull { nullable, .. } => column.is_not_null |= !nullable,
            ColumnConstraint::Default(it) => {
                column.default = constant(it, column.affinity, encoding)
            }
            ColumnConstraint::Collate { collation_name } => {
                column.collation = Collation::named(&unquote(collation_name.0));
            }
            ColumnConstraint::Generated { typ, .. } => {
                column.is_generated = true;
                column.is_virtual =
                    !typ.as_ref().is_some_and(|it| it.0.eq_ignore_ascii_case("stored"));
            }
            _ => {}
        }
    }
    column
}

fn term(sorted: &SortedColumn<'_>) -> Term {
    let mut term = Term { is_descending: sorted.order == Some(SortOrder::Desc), ..Term::default() };
    let (mut expr, mut collations) = (without_parentheses(&sorted.expr), 0);
    while let Expr::Collate(inner, name) = expr {
        term.collation.get_or_insert_with(|| unquote(name));
        (expr, collations) = (without_parentheses(inner), collations + 1);
    }
    let name = match expr {
        Expr::Id(ast::Id(name)) | Expr::Name(ast::Name(name)) => name,
        // For old applications, SQLite takes a string here for a column's name.
        Expr::Literal(ast::Literal::String(name)) if collations <= 1 => name,
        _ => return term,
    };
    term.may_be_constant = name.starts_with('"') || boolean(name).is_some();
    Term { name: Some(unquote(name)), ..term }
}

fn constant(expr: &Expr<'_>, affinity: Affinity, encoding: Encoding) -> Option<Constant> {
    use ast::Literal::{Blob, Null, Numeric, String};
    match without_parentheses(expr) {
        Expr::Literal(Null) => Some(Constant::Null),
        Expr::Literal(Numeric(digits))
        | Expr::Unary(UnaryOperator::Positive, Expr::Literal(Numeric(digits))) => {
            Constant::of_number(digits, affinity, encoding)
        }
        Expr::Unary(UnaryOperator::Negative, Expr::Literal(Numeric(digits))) => {
            Constant::of_number(&format!("-{digits}"), affinity, encoding)
        }
        Expr::Literal(String(text)) => Constant::of_text(&unquote(text), affinity, encoding),
        Expr::Literal(Blob(text)) => {
            let hex = text.trim_matches(['x', 'X', '\'']).as_bytes();
            let mut bytes = vec![0; hex.len() / 2];
            faster_hex::hex_decode(hex, &mut bytes).is_ok().then_some(Constant::Blob(bytes))
        }
        Expr::Id(ast::Id(word)) => match boolean(word) {
            Some(truth) => (affinity != Affinity::Text).then_some(Constant::Integer(truth.into())),
            None => Constant::of_text(&unquote(word), affinity, encoding),
        },
        _ => None,
    }
}

fn boolean(word: &str) -> Option<bool> {
    word.to_ascii_lowercase().parse().ok()
}

fn without_parentheses<'a, 'b>(mut expr: &'a Expr<'b>) -> &'a Expr<'b> {
    while let Expr::Parenthesized(list) = expr
        && let [inner] = &list[..]
    {
        expr = inner;
    }
    expr
}

pub fn unquote(name: &str) -> String {
    let inside = |open, close| name.strip_prefix(open)?.strip_suffix(close);
    let doubled = ["\"", "'", "`"].into_iter().find_map(|quote| {
        inside(quote, quote).map(|text: &str| text.replace(&quote.repeat(2), quote))
    });
    doubled.unwrap_or_else(|| inside("[", "]").unwrap_or(name).into())
}
