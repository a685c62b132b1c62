//! What a table or an index needs of its application's code, which the sqlite3 shell lacks.

use sqlite3_parser::dialect::TokenType::*;

use super::plain::{Token, tokens};
use super::sql::unquote;
use crate::engines::sqlite::pages::compare::Collation;

/// SQLite's scalar functions, but for those on JSON.
const BUILT_IN: &str = "abs acos acosh asin asinh atan atan2 atanh ceil ceiling changes char coalesce \
    concat concat_ws cos cosh date datetime degrees exp floor format glob hex if ifnull iif instr \
    julianday last_insert_rowid length like likelihood likely ln log log10 log2 lower ltrim max min \
    mod nullif octet_length pi pow power printf quote radians random randomblob regexp replace round \
    rtrim sign sin sinh soundex sqrt strftime substr substring tan tanh time timediff total_changes \
    trim trunc typeof unhex unicode unistr unistr_quote unixepoch unlikely upper zeroblob";

/// None for a view or a trigger, which SQLite creates whatever they need.
fn tokens_of_tree(sql: &str) -> Vec<Token<'_>> {
    let is_tree = |it: &Vec<Token<'_>>| {
        it.get(1).is_some_and(|it| matches!(it.kind, TK_TABLE | TK_INDEX | TK_UNIQUE))
    };
    tokens(sql).filter(is_tree).unwrap_or_default()
}

/// Those that an index, a CHECK constraint or a generated column calls.
pub fn custom_functions(sql: &str) -> Vec<String> {
    let tokens = tokens_of_tree(sql);
    let is_table = tokens.get(1).is_some_and(|token| token.kind == TK_TABLE);
    let (mut names, mut depth, mut is_evaluated) = (Vec::new(), 0, false);
    for three in tokens.windows(3) {
        let (before, token, after) = (three[0].kind, &three[1], three[2].kind);
        match token.kind {
            TK_LP if is_table && depth == 1 => {
                (depth, is_evaluated) = (2, matches!(before, TK_CHECK | TK_AS))
            }
            TK_LP => (depth, is_evaluated) = (depth + 1, is_evaluated || !is_table),
            TK_RP => (depth, is_evaluated) = (depth - 1, is_evaluated && (depth > 2 || !is_table)),
            // After AS comes the type of a CAST.
            TK_ID if is_evaluated && after == TK_LP && before != TK_AS => {
                let name = unquote(token.text).to_ascii_lowercase();
                let is_known = name.starts_with("json") || BUILT_IN.split(' ').any(|it| it == name);
                names.extend((!is_known && !names.contains(&name)).then_some(name));
            }
            _ => {}
        }
    }
    names
}

/// `sql` with BINARY for each collation that only the application has, and the names of those.
pub fn without_custom_collations(sql: &str) -> (String, Vec<String>) {
    let (mut plain, mut names) = (sql.to_owned(), Vec::new());
    for pair in tokens_of_tree(sql).windows(2).rev().filter(|pair| pair[0].kind == TK_COLLATE) {
        let (name, start) = (unquote(pair[1].text), pair[1].start);
        if matches!(Collation::named(&name), Collation::Custom(_)) {
            plain.replace_range(start..start + pair[1].text.len(), " BINARY ");
            names.extend((!names.contains(&name)).then_some(name));
        }
    }
    (plain, names)
}
