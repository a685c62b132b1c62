//! What stands before and after a script's rows: its header, the lists of what they are, and its program.

use super::PostgresDialect;
use super::copy::Line;
use super::stage::Stage;
use crate::engines::postgres::codes::{BARE_TABLE, HOW_TO_RUN, RENAMED_TABLE, UNSCRIPTED_DDL};
use crate::engines::postgres::definition::Database;
use crate::engines::postgres::encoding::Encoding;
use crate::record::Finding;
use crate::rows::{Direction, Frame};
use crate::{escape, words};

const PROGRAM: &str = concat!(
    "-- The rest is the same in every script.\n",
    include_str!("tables.sql"),
    "\n",
    include_str!("guards.sql"),
    "\n",
    include_str!("rows.sql"),
    "\n",
    include_str!("conflicts.sql"),
    "\n",
    include_str!("run.sql"),
);

const FAILS: &str = "If it cannot write a row, it names that row and changes nothing at all.";
const SKIPS: &str = "If it cannot write a row, it names that row, leaves it, and writes the rest.";

const PREAMBLE: &str = "\
-- Triggers and rules do not fire, and nothing cascades: what they did the first time is part of the
-- changes. Constraints are checked. Other sessions cannot write to its tables while it changes them.
-- A line of its data that starts with --d is a row to delete, --u one to update, and --i one to insert.
\\set ON_ERROR_STOP on
\\set AUTOCOMMIT on
\\set QUIET on
\\set SHOW_CONTEXT never
\\if true
";

const LACKS: &str = "defaults, sequences, generation expressions, collations, other indexes and \
    constraints, triggers, policies, partition bounds, owner and rights";

/// The lists that `opening.sql` creates, with the columns that the script's data fills.
const LISTS: [&str; 4] = [
    "walmend_script (mark, system_id, database_oid, database, is_undo, skips, oldest_xid, newest_xid, \
        tables, columns, batches)",
    "walmend_tables (mark, tab, label, schema, name, old_oid, turn, deletes, updates, inserts, \
        is_keyed, creates, raises_sequences)",
    "walmend_columns (mark, tab, place, name, type_schema, type_name, type_oid, modifier, \
        is_not_null, primary_place, is_key, is_set, is_omitted, form)",
    "walmend_batches (mark, tab, first, last)",
];

/// The server converts neither of these from UTF-8. What is read from them needs no converting.
const UNCONVERTED: [Encoding; 2] = [Encoding::SQL_ASCII, Encoding(7)];

impl PostgresDialect {
    /// `stages` are in the order in which the script writes them.
    pub(super) fn frame_for(&self, database: &Database, stages: &[&Stage]) -> Frame {
        let mut parts: [String; 4] = Default::default();
        for (turn, stage) in stages.iter().enumerate() {
            stage.describe(turn, &mut parts);
        }
        let [create, tables, columns, batches] = parts;
        let mut script = Line::new(database.encoding);
        script.plain(self.origin.system_id.cast_signed()).plain(database.oid);
        script.optional(database.name.as_ref()).flag(self.direction == Direction::Undo);
        let [oldest, newest] = self.xids.unwrap_or_default();
        script.flag(self.skips).plain(oldest).plain(newest);
        for list in [&tables, &columns, &batches] {
            script.plain(list.lines().count());
        }

        let mut findings = findings(database, stages);
        findings.extend((!self.altered.is_empty()).then(|| {
            let tables = words::list(&self.altered);
            UNSCRIPTED_DDL.says(format!("what else was done to {tables}, such as a change of indexes or rights, is not in the script"))
        }));
        findings.extend(self.renamed.iter().map(|(then, now)| {
            RENAMED_TABLE.says(format!("{then} is now called {now}, and the script writes there"))
        }));
        let mut opening = String::new();
        for Finding { message, .. } in &findings {
            opening += &format!("-- NOTE: {}.\n", escape::text(message));
        }
        let policy = if self.skips { SKIPS } else { FAILS };
        let encoding = if UNCONVERTED.contains(&database.encoding) { "SQL_ASCII" } else { "UTF8" };
        opening += &format!("-- {policy}\n{PREAMBLE}SET client_encoding = '{encoding}';\n");
        opening += include_str!("opening.sql");
        for (list, lines) in LISTS.iter().zip([script.text + "\n", tables, columns, batches]) {
            opening += &format!("COPY pg_temp.{list} FROM stdin;\n{lines}\\.\n");
        }
        Frame {
            opening: opening + &create,
            closing: PROGRAM.into(),
            findings,
            conflicts: Vec::new(),
        }
    }
}

fn findings(database: &Database, stages: &[&Stage]) -> Vec<Finding> {
    // psql would take some names for options, or for the address of a server.
    let is_plain = |name: &&str| {
        name.starts_with(|it: char| it.is_ascii_alphanumeric())
            && name.chars().all(|it| it.is_ascii_alphanumeric() || "_-.".contains(it))
    };
    let name = database.name.as_deref().filter(is_plain).unwrap_or("DATABASE");
    let with_bytes = Vec::from_iter(stages.iter().filter(|it| it.has_bytes()).map(|it| &it.label));
    let who = match with_bytes[..] {
        [] => "a superuser, or the owner of its tables and of those that refer to them".into(),
        _ => format!(
            "a superuser, because some values of {} are known only by their bytes",
            words::list(with_bytes)
        ),
    };
    let how =
        HOW_TO_RUN.says(format!("run the script with `psql -X -d {name} -f SCRIPT`, as {who}"));
    let bare = stages.iter().filter(|it| it.creates).map(|Stage { label, .. }| {
        BARE_TABLE.says(format!(
            "CREATE TABLE brings back {label} with its columns, their types, NOT NULL and its primary key, but without its {LACKS}"
        ))
    });
    [how].into_iter().chain(bare).collect()
}
