//! SQLite's dialect: the chosen changes as one SQL transaction, forward or backward.
//!
//! Either way each transaction of the log becomes a section that turns one state, `from`, into another,
//! `to`: it removes objects, removes rows, redefines tables, adds rows, and adds objects.

mod checks;
mod ddl;
mod definitions;
mod edits;
mod indexes;
mod lift;
mod premises;
mod renames;
pub mod rows;
mod section;
pub mod text;

use std::collections::BTreeSet;
use std::sync::Arc;

use self::checks::Checked;
use self::ddl::DdlWriter;
use self::definitions::Definitions;
use self::indexes::Indexed;
use self::premises::Premises;
use self::renames::Renames;
use self::section::Pending;
use self::text::Name;
use super::codes::NEEDS_APPLICATION;
use super::events::SchemaStep;
use super::full_text::Upkeep;
use super::schema::Schema;
use crate::engines::sqlite::codes::{DEFENSIVE_MODE, REBUILDS_INDEX};
use crate::engines::sqlite::pages::record::Encoding;
use crate::engines::sqlite::pages::schema::{
    SchemaRow, custom_functions, without_custom_collations,
};
use crate::error::{Error, ErrorKind, Result};
use crate::record::Finding;
use crate::rows::{
    Dialect, Direction, Edit, Frame, OnConflict, Phase, Premise, Query, RowOrder, SchemaChange,
    Section, TableChange, Wrote,
};
use crate::{escape, words};

pub const SEQUENCE: &str = "sqlite_sequence";

const FAILS: &str = "\
-- It is one transaction. If it cannot restore a row, it lists that row and changes nothing at all.
";

const SKIPS: &str = "\
-- It is one transaction. If it cannot restore a row, it lists that row, leaves it, and restores the rest.
";

const PREAMBLE: &str = "\
-- Triggers do not fire, unless they only keep up a full-text index: it drops those on its tables,
-- and creates them again at its end. Foreign keys are switched off, so nothing cascades. What triggers
-- and cascades did the first time is part of the changes, in whichever tables were chosen.
";

const COPY_THE_LOG: &str = "\
-- Copy the database and its -wal file first: SQLite deletes the log when it closes the database.
";

const NOT_DEFENSIVE: &str = "\
-- It fails in SQLite's defensive mode. Run it with: sqlite3 -cmd \".dbconfig defensive off\" DATABASE < SCRIPT
";

fn refusal(why: String) -> Error {
    refusal_with(why, "Leave that out with --table or --txn. --rows shows the changes in any case.")
}

fn refusal_with(why: String, advice: &str) -> Error {
    let message = format!("no script can be written: {}", escape::text(&why));
    Error::new(ErrorKind::Refused, message, advice)
}

/// What one transaction's section does to triggers. They must not fire, so the frame does it instead.
struct TriggerChanges {
    txn: String,
    removed: Vec<Arc<SchemaRow>>,
    added: Vec<Arc<SchemaRow>>,
}

pub struct SqliteDialect {
    query: Query,
    direction: Direction,
    out: Checked,
    /// That of the first chosen transaction.
    first_step: Option<Arc<SchemaStep>>,
    /// That of the latest transaction, chosen or not.
    latest_step: Option<Arc<SchemaStep>>,
    pending: Option<Pending>,
    /// In commit order.
    triggers: Vec<TriggerChanges>,
    renames: Renames,
    /// The tables and views that it writes to, in lower case.
    touched: BTreeSet<String>,
    /// The names and definitions of the tables that it has checked since it last redefined one.
    checked: BTreeSet<(String, Option<String>)>,
    /// The virtual tables whose shadow tables it writes to.
    exact_virtual_tables: BTreeSet<String>,
    /// The tables and virtual tables of whose changes some cannot be seen.
    incomplete_tables: BTreeSet<String>,
    definitions: Definitions,
    indexed: Indexed,
    premises: Premises,
    /// The schema cookie at the end of the log. `None` once a VACUUM may have renumbered rows.
    cookie: Option<u32>,
    /// What the user must know before they run the script.
    caution: Option<Finding>,
    /// The names that the chosen changes to the schema concern, in lower case.
    pub redefined: BTreeSet<String>,
    /// That of the database at the end of the log.
    pub encoding: Encoding,
}

/// The definitions that SQLite's own feed attached to `change`, if they are a `T`.
fn native<T: Send + Sync + 'static>(change: &SchemaChange) -> Option<Arc<T>> {
    change.native.clone()?.downcast().ok()
}

impl Dialect for SqliteDialect {
    fn schema(&mut self, change: &SchemaChange, _: &mut Section) -> Result<Wrote> {
        if let Some(step) = native::<SchemaStep>(change) {
            self.first_step.get_or_insert_with(|| step.clone());
            self.follow_cookie(&step);
            self.latest_step = Some(step.clone());
            self.pending = Some(Pending::new(step));
        } else if let Some((pending, table)) = self.pending.as_mut().zip(change.table.as_ref()) {
            pending.named.extend(change.ddl.map(|_| table.name.clone()));
            native(change)
                .into_iter()
                .for_each(|pair| pending.turn_to(pair, table, self.direction));
        }
        // The statements on definitions follow from the two schemas, at the transaction's end.
        Ok(Wrote::All)
    }

    fn row(&mut self, edit: &Edit<'_>, section: &mut Section) -> Result<Wrote> {
        self.write_row(edit, section)
    }

    fn leave(&mut self, edit: &Edit<'_>, section: &mut Section) -> Result<()> {
        let label = edits::label(edit, self.encoding);
        section.add(Phase::Prepare, self.out.outcome("0", &label, &edit.ties.provides, false))
    }

    fn premise(&mut self, premise: &Premise<'_>, section: &mut Section) -> Result<()> {
        self.premises.add(premise, self.encoding, &mut self.out, section)
    }

    fn end(&mut self, txn: &str, summaries: &[TableChange], section: &mut Section) -> Result<()> {
        let Some(mut pending) = self.pending.take() else { return Ok(()) };
        self.note_shadow_tables(summaries, &pending)?;
        let narrowed = self.query.lines.is_some().then(|| pending.narrow(&self.query));
        let query = narrowed.unwrap_or_else(|| self.query.clone());
        self.write_definitions(txn, &pending, &query, section)?;
        match pending.step.changes_schema() {
            true => self.renames.take(txn, &pending.step, &query),
            false => Ok(()),
        }
    }

    fn pass(&mut self, txn: &str, change: &SchemaChange) -> Result<()> {
        let Some(step) = native::<SchemaStep>(change) else { return Ok(()) };
        self.follow_cookie(&step);
        if !step.changes_schema() {
            return Ok(());
        }
        self.definitions.pass(txn, &step);
        self.renames.pass(txn, self.latest_step.insert(step), &self.touched)
    }

    fn frame(&mut self) -> Result<Frame> {
        let Some((first, last)) = self.first_step.take().zip(self.latest_step.take()) else {
            return Ok(Frame::default());
        };
        self.refuse_half_virtual_tables()?;
        let (start, _) = self.direction.order(&first.old, &last.new);
        let upkeep = match self.direction {
            Direction::Undo => Upkeep::of(start, &self.redefined),
            Direction::Redo => Upkeep::default(),
        };
        let is_touched = |row: &&Arc<SchemaRow>| {
            row.is("trigger") && self.touched.contains(&row.table.to_ascii_lowercase())
        };
        let (kept, triggers): (Vec<_>, Vec<_>) = start
            .objects()
            .filter(is_touched)
            .cloned()
            .partition(|it| upkeep.triggers.contains(&it.name));
        let mut ddl = DdlWriter { out: &mut self.out, encoding: last.encoding };
        ddl.out.check("(SELECT foreign_keys FROM pragma_foreign_keys) = 0");
        if let Some(cookie) = self.cookie {
            let is_same = format!(
                "(SELECT schema_version FROM pragma_schema_version) = {}",
                cookie.cast_signed()
            );
            ddl.out.statement(format_args!("UPDATE temp.walmend SET same_rowids = {is_same};"), 1);
        }
        triggers.iter().try_for_each(|trigger| ddl.drop(trigger))?;
        kept.iter().try_for_each(|trigger| ddl.check_defined(trigger))?;
        self.touched.iter().for_each(|table| ddl.check_none_on(table, "trigger", &kept));
        let dropping = ddl.out.take();
        if self.direction == Direction::Undo {
            self.triggers.reverse();
        }
        after_changes(triggers, &self.triggers)?.iter().try_for_each(|it| ddl.create(it))?;

        let (mut closing, mut findings) = (self.out.take(), Vec::from_iter(self.caution.clone()));
        for name in self.indexed.to_rebuild(&upkeep, start) {
            let index = Name(name);
            closing += &(self
                .out
                .step(format_args!("INSERT INTO main.{index} ({index}) VALUES ('rebuild');"))
                + "\n");
            findings.push(
                REBUILDS_INDEX.says(format!("the script builds the full-text index {name} anew")),
            );
        }
        findings.extend(self.needs_application(start));
        self.out.end(self.query.on_conflict);
        let is_barred = !self.exact_virtual_tables.is_empty() || self.out.edits_schema;
        let how_to_run = if is_barred { NOT_DEFENSIVE } else { "" };
        let message = "the script writes to the schema or to the parts of a virtual table, which newer sqlite3 shells forbid by default";
        findings.extend(is_barred.then(|| DEFENSIVE_MODE.says(message)));
        let policy = if self.query.on_conflict == OnConflict::Skip { SKIPS } else { FAILS };
        let caution = match (self.query.is_outside_the_log, &self.caution) {
            (false, _) => COPY_THE_LOG.into(),
            (true, Some(caution)) => format!("-- WARNING: {}.\n", caution.message),
            (true, None) => String::new(),
        };
        Ok(Frame {
            opening: [policy, PREAMBLE, &caution, how_to_run, checks::BEGINNING, &dropping]
                .concat(),
            closing: closing + &self.out.take(),
            findings,
            conflicts: match self.direction {
                Direction::Undo => self.definitions.conflicts(start),
                Direction::Redo => Vec::new(),
            },
        })
    }

    fn row_order(&self) -> RowOrder {
        RowOrder::Net
    }

    /// A table's AUTOINCREMENT counter goes with it.
    fn companion_tables(&self) -> &[&str] {
        &[SEQUENCE]
    }
}

/// The triggers that the script must leave, if it finds `triggers` and makes `changes` in order.
fn after_changes(
    mut triggers: Vec<Arc<SchemaRow>>,
    changes: &[TriggerChanges],
) -> Result<Vec<Arc<SchemaRow>>> {
    for TriggerChanges { txn, removed, added } in changes {
        for removed in removed {
            let place = triggers.iter().position(|trigger| trigger.sql == removed.sql);
            let changed =
                || refusal(format!("the trigger {} has changed since {txn}", removed.name));
            triggers.remove(place.ok_or_else(changed)?);
        }
        triggers.extend(added.iter().cloned());
    }
    Ok(triggers)
}

impl SqliteDialect {
    pub fn new(query: &Query, direction: Direction, caution: Option<Finding>) -> Self {
        Self {
            query: query.clone(),
            direction,
            out: Checked::default(),
            first_step: None,
            latest_step: None,
            pending: None,
            triggers: Vec::new(),
            renames: Renames::default(),
            touched: BTreeSet::new(),
            checked: BTreeSet::new(),
            exact_virtual_tables: BTreeSet::new(),
            incomplete_tables: BTreeSet::new(),
            definitions: Definitions::default(),
            indexed: Indexed::default(),
            premises: Premises::default(),
            cookie: Some(0),
            caution,
            redefined: BTreeSet::new(),
            encoding: Encoding::Utf8,
        }
    }

    /// The sqlite3 shell cannot write to a table whose indexes or constraints need the application's code.
    fn needs_application(&self, schema: &Schema) -> Option<Finding> {
        let rows = schema.rows_at(self.touched.iter().flat_map(|table| schema.rowids_on(table)));
        let needed = rows
            .filter_map(|row| row.sql.as_deref())
            .flat_map(|sql| [without_custom_collations(sql).1, custom_functions(sql)].concat());
        let names = words::list(BTreeSet::from_iter(needed));
        (!names.is_empty()).then(|| NEEDS_APPLICATION.says(format!("the script's tables use collations or functions that only the application has: {names}")))
    }

    fn follow_cookie(&mut self, step: &SchemaStep) {
        self.cookie = self.cookie.filter(|_| !step.may_renumber()).map(|_| step.cookies[1]);
    }

    /// Refuses to make only some of a virtual table's changes: SQLite would find it corrupt.
    fn refuse_half_virtual_tables(&self) -> Result<()> {
        match self.exact_virtual_tables.intersection(&self.incomplete_tables).next() {
            Some(owner) => Err(refusal_with(
                format!(
                    "not all changes to the virtual table {owner} are known, and a part of them would corrupt it"
                ),
                "Leave it out by choosing the other tables with --table. --rows shows what is known, and says why the rest is not.",
            )),
            None => Ok(()),
        }
    }

    /// Refuses a shadow table without its virtual table: SQLite would find that one corrupt.
    fn note_shadow_tables(&mut self, summaries: &[TableChange], pending: &Pending) -> Result<()> {
        let schemas = [&pending.step.old, &pending.step.new];
        let owners =
            |table| schemas.into_iter().filter_map(move |it| it.shadow_tables.owner(table));
        for table in pending.exact.iter().chain(pending.redefined_tables()).map(|it| it.name()) {
            for owner in owners(table) {
                let is_parted = self.query.chooses_rows() && !pending.named.contains(&owner.name);
                if !self.query.admits_table(&owner.name) || is_parted {
                    let why = format!(
                        "the chosen changes to {table} are only a part of the virtual table {}",
                        owner.name
                    );
                    let advice = "Choose that virtual table with --table, which takes in all its parts, and leave out --op and --contains. --rows shows the changes in any case.";
                    return Err(refusal_with(why, advice));
                }
                self.exact_virtual_tables.insert(owner.name.clone());
            }
        }
        let incomplete = summaries.iter().filter(|it| it.incomplete.is_some());
        for table in incomplete.filter_map(|it| it.table.as_deref()) {
            let names = owners(table).map(|owner| &*owner.name).chain([table]);
            self.incomplete_tables.extend(names.map(String::from));
        }
        Ok(())
    }
}
