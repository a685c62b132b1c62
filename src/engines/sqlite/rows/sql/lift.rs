//! Updates rows whose new unique values other updated rows may still have.
//!
//! All such rows are lifted out into a temporary table, as they are now, and inserted again with their
//! new values. One that cannot have those is put back. So is each row that took a value which it needs.

use super::checks::Checked;
use super::edits::{Step, label, needs_met, rank};
use super::refusal;
use super::rows::{MAX_COLUMNS, RowWriter};
use crate::error::Result;
use crate::rows::{Edit, Phase, Row, Section, Token};

const LEFT: &str = "token IN (SELECT token FROM temp.walmend_rows WHERE changed = 0)";

pub struct Lift<'a> {
    pub writer: &'a RowWriter,
    /// Tells its temporary tables from those of the transaction's other tables.
    pub table_number: usize,
    /// From 1.
    pub row_number: u64,
}

impl Lift<'_> {
    /// The names of the tables for the rows, and for the keys that each gives up and takes.
    fn tables(&self) -> [String; 2] {
        ["lifted", "traded"].map(|name| format!("walmend_{name}_{}", self.table_number))
    }

    fn names(&self) -> Vec<String> {
        (0..self.writer.columns.len()).map(|place| format!("c{place}")).collect()
    }

    pub fn write(
        &self,
        edit: &Edit<'_>,
        [from, to]: [&Row<'_>; 2],
        out: &mut Checked,
        section: &mut Section,
    ) -> Result<()> {
        let RowWriter { source, insert_target, columns, table, .. } = self.writer;
        let ([lifted, traded], depth) = (self.tables(), edit.change.table.keys.depth);
        if self.row_number == 1 {
            self.write_frame(depth, out, section)?;
        }
        // No other line of the script has this number.
        let token = Token(out.lines);
        let alone = Edit { ties: Default::default(), ..*edit };
        let (id, condition) = (token.0, self.writer.condition(&alone, from, Some(to)));
        let mut lift = format!(
            "INSERT INTO temp.{lifted} SELECT {id}, {} FROM {source} WHERE {condition}; DELETE FROM {source} WHERE {condition};",
            columns.join(", ")
        );
        for (takes, keys) in edit.ties.traded_keys.iter().flatten().enumerate() {
            let insert = |key: &Token| {
                format!(
                    " INSERT INTO temp.{traded} SELECT token, {takes}, {} FROM temp.{lifted} WHERE token = {id};",
                    key.0.cast_signed()
                )
            };
            lift.extend(keys.iter().map(insert));
        }
        section.add_ranked(Phase::Remove, -depth, out.step(lift))?;

        let settings = self.writer.settings(from, to).into_iter().zip(self.names());
        let values = Vec::from_iter(settings.map(|(new, kept)| new.unwrap_or(kept))).join(", ");
        let guard = needs_met(edit).map(|guard| format!(" AND {guard}")).unwrap_or_default();
        // If it is put back after all, the rows that refer to its new key would not learn of that.
        let is_required = edit.ties.is_late || !edit.ties.provides.is_empty();
        let outcome =
            out.outcome("changes()", &label(edit, table.dialect.encoding), &[token], is_required);
        section.add_ranked(Phase::Write, rank(depth, Step::Rekey), format_args!(
            "INSERT OR IGNORE INTO {insert_target} SELECT {values} FROM temp.{lifted} WHERE token = {id}{guard}; {outcome}"
        ))
    }

    fn write_frame(&self, depth: i32, out: &mut Checked, section: &mut Section) -> Result<()> {
        let RowWriter { source, insert_target, columns, table, .. } = self.writer;
        if columns.len() >= MAX_COLUMNS {
            return Err(refusal(format!("{} has too many columns to be copied", table.name())));
        }
        let ([lifted, traded], names) = (self.tables(), self.names());
        let list = names.join(", ");
        section.add(Phase::Prepare, out.step(format_args!(
            "CREATE TEMP TABLE {lifted} (token INTEGER PRIMARY KEY, {list}); \
             CREATE TEMP TABLE {traded} (token, takes, traded, UNIQUE (token, takes, traded), UNIQUE (traded, takes, token));"
        )))?;
        let address = self.writer.address();
        let [own, copied] = [columns, &names]
            .map(|all| Vec::from_iter(address.iter().map(|&it| &*all[it])).join(", "));
        section.add_ranked(Phase::Write, rank(depth, Step::PutBack), out.step(format_args!(
            "WITH RECURSIVE stuck(token) AS (SELECT token FROM temp.{lifted} WHERE {LEFT} \
             UNION SELECT taker.token FROM stuck JOIN temp.{traded} AS giver ON giver.token = stuck.token AND giver.takes = 0 \
             JOIN temp.{traded} AS taker ON taker.traded = giver.traded AND taker.takes = 1) \
             UPDATE temp.walmend_rows SET changed = 0 WHERE token IN stuck; \
             DELETE FROM {source} WHERE ({own}) IN (SELECT {copied} FROM temp.{lifted} WHERE {LEFT}); \
             INSERT OR ABORT INTO {insert_target} SELECT {list} FROM temp.{lifted} WHERE {LEFT};"
        )))?;
        section.add(
            Phase::Finish,
            out.step(format_args!("DROP TABLE temp.{lifted}; DROP TABLE temp.{traded};")),
        )
    }
}
