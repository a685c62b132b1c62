//! Statements, and the checks that stand between them.
//!
//! The sqlite3 shell goes on after an error, though not on the same line. So nothing here rolls back
//! on the spot, which would leave the rest to run outside the transaction. Each check that passes and
//! each line that runs to its end is counted in a temporary table, and the last statement rolls back
//! unless all did.

use std::fmt::{Display, Write};

use crate::rows::{OnConflict, Token};

/// If BEGIN fails because the database is busy, the savepoint opens the transaction.
pub const BEGINNING: &str = r#"PRAGMA foreign_keys = OFF;
BEGIN IMMEDIATE;
SAVEPOINT walmend;
CREATE TEMP TABLE walmend (checks, same_rowids,
  rows_ok CONSTRAINT "a row has changed since, or could not be written" CHECK (rows_ok),
  schema_ok CONSTRAINT "the schema or a table has changed since, or could not be written" CHECK (schema_ok),
  all_ok CONSTRAINT "a step failed, so nothing was changed" CHECK (all_ok));
CREATE TEMP TABLE walmend_rows (changed, label, token, is_required);
CREATE INDEX temp.walmend_failed ON walmend_rows (token) WHERE changed = 0;
CREATE TEMP TABLE walmend_tops (name PRIMARY KEY, top);
INSERT INTO temp.walmend (checks) VALUES (0);
"#;

/// A full disk rolls back by itself, and takes the temporary table along. Statements on rows name
/// that table, and then fail. The others follow this one on its line, which the shell then skips.
const STILL_OPEN: &str = "DELETE FROM temp.walmend WHERE 0;";

/// The condition that no row which provides one of `tokens` has been left.
pub fn none_failed(tokens: &[Token]) -> String {
    let tokens = Vec::from_iter(tokens.iter().map(|it| it.0.cast_signed().to_string())).join(", ");
    format!(
        "NOT EXISTS (SELECT 1 FROM temp.walmend_rows WHERE changed = 0 AND token IN ({tokens}))"
    )
}

/// Gathers statements with their checks, and counts the checks of the whole script.
#[derive(Default)]
pub struct Checked {
    text: String,
    checks: u64,
    /// How many lines end by adding a label to `walmend_rows`.
    pub lines: u64,
    pub edits_schema: bool,
}

impl Checked {
    /// A statement that writes, but not to a single row, and the condition that shows that it worked.
    pub fn statement(&mut self, statement: impl Display, condition: impl Display) {
        let _ = writeln!(self.text, "{STILL_OPEN} {statement}");
        self.check(condition);
    }

    /// A statement on the schema's own table. Virtual tables come and go this way, since CREATE and
    /// DROP would act on their shadow tables too, which the script treats as ordinary tables.
    pub fn edit_schema(&mut self, statement: impl Display, condition: impl Display) {
        self.edits_schema = true;
        self.statement(
            format_args!(
                "PRAGMA writable_schema = ON; {statement}; PRAGMA writable_schema = RESET;"
            ),
            condition,
        );
    }

    pub fn check(&mut self, condition: impl Display) {
        self.count_check(format_args!("schema_ok = ({condition}) IS 1"));
    }

    /// `statements` as a line that must run without an error.
    pub fn step(&mut self, statements: impl Display) -> String {
        self.lines += 1;
        format!("{STILL_OPEN} {statements} INSERT INTO temp.walmend_rows VALUES (1, '', NULL, 0);")
    }

    /// Notes whether a row was `changed`, an expression. `label` is a literal. If the row is left, the
    /// `provided` tokens fail, and so does the script if the row `is_required`.
    pub fn outcome(
        &mut self,
        changed: &str,
        label: &str,
        provided: &[Token],
        is_required: bool,
    ) -> String {
        self.lines += 1;
        let mut tokens = provided.iter().map(|token| token.0.cast_signed().to_string());
        let first = tokens.next().unwrap_or("NULL".into());
        let others =
            String::from_iter(tokens.map(|token| format!(", ({changed}, NULL, {token}, 0)")));
        let is_required = u8::from(is_required);
        format!(
            "INSERT INTO temp.walmend_rows VALUES ({changed}, {label}, {first}, {is_required}){others};"
        )
    }

    /// Lists the rows that were left, and commits unless one of them, or any error, forbids it.
    pub fn end(&mut self, policy: OnConflict) {
        self.text += "SELECT 'left ' || label FROM temp.walmend_rows WHERE changed = 0 AND label <> '' ORDER BY rowid;\n";
        let may_be_left = match policy {
            OnConflict::Fail => "",
            OnConflict::Skip => " OR (changed = 0 AND NOT is_required)",
        };
        let lines = self.lines;
        self.count_check(format_args!(
            "rows_ok = (SELECT count(label) FROM temp.walmend_rows WHERE changed = 1{may_be_left}) = {lines}"
        ));
        let _ = writeln!(
            self.text,
            "INSERT OR ROLLBACK INTO temp.walmend (all_ok) SELECT max(checks) IS {} FROM temp.walmend;\n\
             DROP TABLE temp.walmend; DROP TABLE temp.walmend_rows; DROP TABLE temp.walmend_tops;\nCOMMIT;",
            self.checks
        );
    }

    fn count_check(&mut self, assignment: impl Display) {
        self.checks += 1;
        let _ = writeln!(self.text, "UPDATE temp.walmend SET checks = checks + 1, {assignment};");
    }

    /// The lines gathered since the last call.
    pub fn take(&mut self) -> String {
        std::mem::take(&mut self.text)
    }
}
