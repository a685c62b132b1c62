//! Parts of a script, kept until their order is known, and the checks that stand between them.
//!
//! The sqlite3 shell goes on after an error. So nothing here rolls back on the spot, which would
//! leave the rest to run outside the transaction. Each check that passes is counted in a temporary
//! table, and the last statement rolls back unless all did.

use std::fmt::Display;
use std::io::Write;
use std::ops::Range;
use std::path::Path;

use crate::disk::{ScratchFile, scratch_file};
use crate::error::{Error, Result};

const BUFFER: usize = 256 << 10;

/// If BEGIN fails because the database is busy, the savepoint opens the transaction.
pub const BEGINNING: &str = r#"PRAGMA foreign_keys = OFF;
BEGIN IMMEDIATE;
SAVEPOINT walmend;
CREATE TEMP TABLE walmend (checks, seen,
  rows_ok CONSTRAINT "a row has changed since, or could not be written" CHECK (rows_ok),
  schema_ok CONSTRAINT "the schema or a table has changed since, or could not be written" CHECK (schema_ok),
  all_ok CONSTRAINT "a step failed, so nothing was changed" CHECK (all_ok));
INSERT INTO temp.walmend (checks) VALUES (0);
"#;

/// Follows an UPDATE or a DELETE, so that the error gives the line of the row that has changed.
pub const ROW_CHECK: &str = "INSERT INTO temp.walmend (rows_ok) SELECT 0 WHERE changes() = 0;";

/// A full disk rolls back by itself, and takes the temporary table along. Statements on rows name
/// that table, and then fail. The others follow this one on its line, which the shell then skips.
const STILL_OPEN: &str = "DELETE FROM temp.walmend WHERE 0;";

pub fn ending(checks: u64) -> String {
    format!(
        "INSERT OR ROLLBACK INTO temp.walmend (all_ok) SELECT max(checks) IS {checks} FROM temp.walmend;\n\
         DROP TABLE temp.walmend;\nCOMMIT;\n"
    )
}

pub struct Spool {
    file: ScratchFile,
    /// How much is in the file.
    stored: u64,
    buffer: Vec<u8>,
    /// Where the part that is being written starts.
    part_start: u64,
    /// The statements on rows since the last check.
    rows: u64,
    pub checks: u64,
    pub edits_schema: bool,
}

impl Spool {
    pub fn new() -> Self {
        Self {
            file: scratch_file(),
            stored: 0,
            buffer: Vec::new(),
            part_start: 0,
            rows: 0,
            checks: 0,
            edits_schema: false,
        }
    }

    pub fn line(&mut self, text: impl Display) -> Result<()> {
        writeln!(self.buffer, "{text}").map_err(unwritable)?;
        if self.buffer.len() >= BUFFER { self.store() } else { Ok(()) }
    }

    fn store(&mut self) -> Result<()> {
        self.file.write_all(&self.buffer, self.stored)?;
        self.stored += self.buffer.len() as u64;
        self.buffer.clear();
        Ok(())
    }

    /// A statement that must change exactly one row.
    pub fn row_statement(&mut self, statement: impl Display) -> Result<()> {
        self.rows += 1;
        self.line(statement)
    }

    /// Any other statement that writes, and the condition that shows that it worked.
    pub fn statement(&mut self, statement: impl Display, condition: impl Display) -> Result<()> {
        self.line(format_args!("{STILL_OPEN} {statement}"))?;
        self.check(condition)
    }

    /// A statement on the schema's own table. Virtual tables come and go this way, since CREATE and
    /// DROP would act on their shadow tables too, which the script treats as ordinary tables.
    pub fn edit_schema(&mut self, statement: impl Display, condition: impl Display) -> Result<()> {
        self.edits_schema = true;
        self.statement(
            format_args!(
                "PRAGMA writable_schema = ON; {statement}; PRAGMA writable_schema = RESET;"
            ),
            condition,
        )
    }

    pub fn check(&mut self, condition: impl Display) -> Result<()> {
        self.count_check(format_args!("schema_ok = ({condition}) IS 1"))
    }

    fn count_check(&mut self, assignment: impl Display) -> Result<()> {
        self.checks += 1;
        self.line(format_args!(
            "UPDATE temp.walmend SET checks = checks + 1, seen = total_changes(), {assignment};"
        ))
    }

    /// Ends a part. Every part ends with a check, so the next can count its changes from there.
    pub fn end_part(&mut self) -> Result<Range<u64>> {
        if let rows @ 1.. = std::mem::take(&mut self.rows) {
            // The 1 is the change that the last check made.
            self.count_check(format_args!("rows_ok = total_changes() - seen - 1 IS {rows}"))?;
        }
        let end = self.stored + self.buffer.len() as u64;
        Ok(std::mem::replace(&mut self.part_start, end)..end)
    }

    pub fn copy_part(&self, part: Range<u64>, out: &mut dyn Write) -> Result<()> {
        let in_file = part.start.min(self.stored)..part.end.min(self.stored);
        self.file.for_each_piece(in_file, |_, piece| out.write_all(piece).map_err(unwritable))?;
        let [start, end] = [part.start, part.end].map(|at| at.saturating_sub(self.stored) as usize);
        out.write_all(&self.buffer[start..end]).map_err(unwritable)
    }
}

pub fn unwritable(cause: std::io::Error) -> Error {
    Error::io("write", Path::new("the script"), cause)
}
