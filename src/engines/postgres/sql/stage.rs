//! The temporary table that holds a script's changes to one table, and what is to be said about them.

use std::fmt::Write;
use std::sync::Arc;

use super::batches::Batches;
use super::copy::{Line, OWN_COLUMNS};
use super::retyping::{is_same_table, keeps_meaning};
use crate::engines::postgres::definition::{Attribute, Definition, Definitions};
use crate::error::Result;
use crate::escape;
use crate::rows::{Edit, Phase, Section, Table, Value, Wrote};

/// How the script reads a column's values.
#[derive(Clone, Copy, PartialEq, Eq)]
enum Form {
    Text,
    /// Some have more hours than the server reads.
    LongInterval,
    Bytes,
}

impl Form {
    fn of(value: &Value<'_>) -> Option<Self> {
        let has_long_time = |text: &str| {
            let hours = text.split_once(':').map_or("", |it| it.0);
            hours.bytes().rev().take_while(u8::is_ascii_digit).count() >= 10
        };
        match value {
            Value::Null | Value::Omitted => None,
            Value::Opaque { .. } => Some(Self::Bytes),
            Value::Typed { type_name, text } if type_name == "interval" && has_long_time(text) => {
                Some(Self::LongInterval)
            }
            _ => Some(Self::Text),
        }
    }
}

/// What the staged rows do with one column.
#[derive(Clone, Copy, Default)]
struct Usage {
    is_key: bool,
    /// Whether an update changes it.
    is_set: bool,
    /// Whether a row that is staged whole lacks it.
    is_omitted: bool,
    /// `None` while it has no value but NULL.
    form: Option<Form>,
}

pub struct Stage {
    number: usize,
    pub label: String,
    pub target: Arc<Definition>,
    /// The definitions under which the rows were written.
    sources: Vec<Arc<Definition>>,
    pub depth: i32,
    columns: Vec<Usage>,
    is_keyed: bool,
    pub deletes: u64,
    pub updates: u64,
    inserts: u64,
    /// Whether the current transaction's COPY has begun.
    is_open: bool,
    pub batches: Batches,
    pub creates: bool,
    pub raises_sequences: bool,
    /// For each column of the current row, whether the change involves it.
    mask: Vec<bool>,
}

impl Stage {
    pub fn new(number: usize, table: &Table, definitions: &Definitions) -> Self {
        let mut columns = vec![Usage::default(); definitions.target.columns.len()];
        for part in table.keys.identity.iter().flatten() {
            columns.get_mut(part.column).into_iter().for_each(|it| it.is_key = true);
        }
        Self {
            number,
            label: escape::text(&table.name).into_owned(),
            target: definitions.target.clone(),
            sources: sources(definitions).cloned().collect(),
            depth: table.keys.depth,
            is_keyed: columns.iter().any(|it| it.is_key),
            columns,
            deletes: 0,
            updates: 0,
            inserts: 0,
            is_open: false,
            batches: Batches::default(),
            creates: false,
            raises_sequences: false,
            mask: Vec::new(),
        }
    }

    /// Whether rows under these definitions can join those that it has.
    pub fn suits(&self, table: &Table, definitions: &Definitions) -> bool {
        let is_key = |place| table.keys.identity.iter().flatten().any(|it| it.column == place);
        is_same_table(&self.target, &definitions.target)
            && self.columns.iter().enumerate().all(|(place, it)| it.is_key == is_key(place))
            && sources(definitions)
                .all(|new| self.sources.iter().all(|old| is_same_table(new, old)))
    }

    fn rows(&self) -> u64 {
        self.deletes + self.updates + self.inserts
    }

    pub fn is_needed(&self) -> bool {
        self.rows() > 0 || self.creates
    }

    pub fn has_bytes(&self) -> bool {
        self.columns.iter().any(|it| it.form == Some(Form::Bytes))
    }

    /// Stages a row of the transaction with the number `txn`. With a reason, the script will leave it.
    pub fn add(
        &mut self,
        edit: &Edit<'_>,
        txn: u64,
        why_left: Option<&str>,
        section: &mut Section,
    ) -> Result<Wrote> {
        let [from, to] = [edit.from, edit.to].map(|row| row.map(|it| &it.values[..]));
        let is_update = from.is_some() && to.is_some();
        // Rows that traded their keys look the same before and after. Only their other columns tell.
        let trades_key = edit.ties.traded_keys.is_some()
            && from.zip(to).is_some_and(|(from, to)| {
                let mut columns = self.columns.iter().zip(from.iter().zip(to));
                columns.any(|(usage, (from, to))| usage.is_key && !from.is_same(to))
            });
        if let Err(why) = self.note(from, to, trades_key) {
            return Ok(Wrote::Nothing(why));
        }
        let mut columns = self.mask.iter().zip(&self.target.columns);
        if is_update && !columns.any(|(&is_set, column)| is_set && !column.is_generated) {
            return Ok(Wrote::All);
        }
        if !std::mem::replace(&mut self.is_open, true) {
            self.write(section, &format!("COPY pg_temp.walmend_{} FROM stdin;", self.number))?;
        }
        let (op, count) = match (from, to) {
            (Some(_), Some(_)) => ('u', &mut self.updates),
            (Some(_), None) => ('d', &mut self.deletes),
            (None, _) => ('i', &mut self.inserts),
        };
        *count += 1;
        let mut line = Line::new(self.target.database.encoding);
        line.text.reserve(256);
        line.text.push(op);
        line.plain(txn).plain(self.rows()).optional(why_left).text.push('\t');
        line.text.extend(self.mask.iter().map(|&bit| if bit { '1' } else { '0' }));
        for side in [from, to] {
            line.values(self.target.columns.iter().enumerate().map(|(place, column)| {
                let value = side.filter(|_| self.is_staged(place)).map(|it| &it[place]);
                (value.unwrap_or(&Value::Null), column.data_type.is_by_value)
            }));
        }
        let is_identifying = |place: usize| !self.is_keyed || self.columns[place].is_key;
        self.batches.add([from, to], self.is_keyed, is_identifying);
        self.write(section, &line.text).map(|()| Wrote::All)
    }

    fn is_staged(&self, place: usize) -> bool {
        self.mask[place] || self.columns[place].is_key || !self.is_keyed
    }

    /// Fills in the mask for a row, and learns how it uses each column.
    fn note(
        &mut self,
        from: Option<&[Value<'_>]>,
        to: Option<&[Value<'_>]>,
        involves_all: bool,
    ) -> std::result::Result<(), &'static str> {
        if from.iter().chain(&to).any(|side| side.len() != self.columns.len()) {
            return Err("some rows do not fit the table's definition");
        }
        self.mask.clear();
        for place in 0..self.columns.len() {
            let sides = [from, to].map(|side| side.map(|it| &it[place]));
            let is_omitted = sides.iter().any(|it| matches!(it, Some(Value::Omitted)));
            let changes = match sides {
                [Some(from), Some(to)] => Some(involves_all && !is_omitted || !from.is_same(to)),
                _ => None,
            };
            if is_omitted && (changes == Some(true) || self.columns[place].is_key) {
                return Err("the log does not hold all values of some rows");
            }
            self.mask.push(changes.unwrap_or(!is_omitted));
            let is_staged = self.is_staged(place);
            let usage = &mut self.columns[place];
            usage.is_set |= changes == Some(true);
            usage.is_omitted |= is_omitted && (changes.is_none() || !self.is_keyed);
            for form in sides.into_iter().flatten().filter(|_| is_staged).filter_map(Form::of) {
                usage.form = match (usage.form, form) {
                    (None, _) | (Some(Form::Text), Form::LongInterval) => Some(form),
                    (Some(known), _) if (known == Form::Bytes) == (form == Form::Bytes) => continue,
                    _ => return Err("a column has values in text, and others only as bytes"),
                };
            }
        }
        Ok(())
    }

    fn write(&self, section: &mut Section, line: &str) -> Result<()> {
        section.add_ranked(Phase::Write, self.number as i32, line)
    }

    /// Ends a transaction.
    pub fn end(&mut self, section: &mut Section) -> Result<()> {
        if !std::mem::take(&mut self.is_open) {
            return Ok(());
        }
        self.batches.end(self.rows());
        self.write(section, "\\.")
    }

    /// What a column was when its staged values were written, if they may mean something else now.
    pub fn outdated(&self, place: usize) -> Option<&Attribute> {
        let column = &self.target.columns[place];
        let usage = self.columns[place];
        let is_used = usage.is_set || usage.form.is_some();
        let mut all = self.sources.iter().flat_map(|it| &it.columns);
        all.find(|old| is_used && old.number == column.number && !keeps_meaning(old, column))
    }

    /// Adds its CREATE TABLE, and its lines of `walmend_tables`, `walmend_columns` and `walmend_batches`.
    pub fn describe(&self, turn: usize, [create, tables, columns, batches]: &mut [String; 4]) {
        let Self { number, target, .. } = self;
        let line = || {
            let mut line = Line::new(target.database.encoding);
            line.plain(number);
            line
        };
        let add = |lines: &mut String, line: &mut Line| lines.extend([&line.text, "\n"]);

        let _ = write!(create, "CREATE TEMP TABLE walmend_{number} (");
        *create += "op text, txn int8, n int8, why text, mask varbit";
        for side in ["old", "new"] {
            let own = 1..=self.columns.len().min(OWN_COLUMNS);
            create.extend(own.map(|place| format!(", {side}{place} text")));
            create.extend(
                (self.columns.len() > OWN_COLUMNS).then(|| format!(", {side}_more text[]")),
            );
        }
        *create += ");\n";

        let kind = if target.is_unlogged { "UNLOGGED TABLE" } else { "TABLE" };
        let mut table = line();
        table.string(&self.label).name(&target.schema).name(&target.name).plain(target.oid);
        table.plain(turn).plain(self.deletes).plain(self.updates).plain(self.inserts);
        table.flag(self.is_keyed).optional(self.creates.then_some(kind));
        add(tables, table.flag(self.raises_sequences));

        for (place, (column, usage)) in target.columns.iter().zip(&self.columns).enumerate() {
            // With the old type named, the script refuses a table that has the new one.
            let Attribute { data_type, type_modifier, .. } = self.outdated(place).unwrap_or(column);
            let mut line = line();
            line.plain(place + 1).name(&column.name).name(&data_type.schema).name(&data_type.name);
            line.plain(data_type.oid).plain(type_modifier).flag(column.is_not_null);
            line.optional(target.primary_key.iter().position(|&it| it == place));
            line.flag(usage.is_key).flag(usage.is_set).flag(usage.is_omitted);
            let form = match usage.form {
                None | Some(Form::Text) => "text",
                Some(Form::LongInterval) => "long interval",
                Some(Form::Bytes) => "bytes",
            };
            add(columns, line.plain(form));
        }
        for (first, last) in self.batches.bounds() {
            add(batches, line().plain(first).plain(last));
        }
    }
}

fn sources(definitions: &Definitions) -> impl Iterator<Item = &Arc<Definition>> {
    definitions.before.iter().chain(&definitions.after)
}
