//! Draws statements for the tables of `schema.sql`, as they are by now.

use fastrand::Rng;
use serde::Deserialize;

pub const SESSIONS: usize = 3;

#[derive(Deserialize)]
pub struct Layout {
    mood: String,
    labels: Vec<String>,
    pub tables: Vec<Table>,
}

#[derive(Deserialize)]
pub struct Table {
    schema: String,
    name: String,
    leaves: Vec<String>,
    columns: Vec<Column>,
}

#[derive(Deserialize)]
struct Column {
    name: String,
    kind: String,
}

impl std::fmt::Display for Table {
    fn fmt(&self, f: &mut std::fmt::Formatter) -> std::fmt::Result {
        write!(f, "{}.{}", self.schema, self.name)
    }
}

impl Table {
    pub fn is(&self, role: &str) -> bool {
        self.name.starts_with(role)
    }

    fn column(&self, role: &str) -> Option<&str> {
        self.columns.iter().map(|it| &it.name[..]).find(|name| name.starts_with(role))
    }

    fn id(&self) -> &str {
        self.column("id").unwrap()
    }

    /// The columns that nothing else depends on.
    fn free_columns(&self) -> Vec<&Column> {
        let is_bound =
            |name: &str| ["id", "tag", "customer", "region"].iter().any(|it| name.starts_with(it));
        self.columns.iter().filter(|it| !is_bound(&it.name)).collect()
    }

    fn may_be_dropped(&self) -> bool {
        self.is("scrap") || self.is("extra")
    }

    pub fn cluster(&self) -> String {
        match self.is("events") || self.is("log") {
            true => format!("vacuum full {self}"),
            false => format!("cluster {self} using {}_pkey", self.name.trim_end_matches("_r")),
        }
    }
}

/// What a change of definition means for an undo.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub enum Effect {
    /// It stays, and the script says that it is partial.
    Reshapes,
    /// It changes a column to a type whose values may have been computed anew, for all that the WAL shows.
    Converts,
    /// It stays, but changes no column's type or existence.
    Renames,
    /// The same for a schema or an enum's label, which takes no lock on the tables concerned.
    RenamesUnlocked,
    Truncates,
    Drops,
}

#[derive(Debug, Clone)]
pub struct Ddl {
    pub sql: String,
    pub effect: Effect,
}

pub struct Dice {
    pub rng: Rng,
    /// Gives new ids, tags and names.
    serial: u32,
    /// Whether a table without a key may get equal rows.
    pub allows_twins: bool,
    /// Whether statements may destroy rows or values that they do not log.
    pub allows_loss: bool,
}

impl Dice {
    pub fn new(rng: Rng, allows_twins: bool, allows_loss: bool) -> Self {
        Self { rng, serial: 0, allows_twins, allows_loss }
    }

    pub fn one_in(&mut self, count: u32) -> bool {
        self.rng.u32(..count) == 0
    }

    pub fn pick<'a, T>(&mut self, among: &'a [T]) -> &'a T {
        &among[self.rng.usize(..among.len())]
    }

    fn take(&mut self, count: u32) -> u32 {
        self.serial += count;
        self.serial - count + 1
    }

    /// An expression for a column's value, in a row that `row` numbers.
    fn value(&mut self, layout: &Layout, column: &Column, row: &str) -> String {
        let n = format!("({row} * 7 + {})", self.rng.u32(..100_000));
        let labels = format!("'{{{}}}'::text[]", layout.labels.join(","));
        let value = match (&column.name[..], &column.kind[..]) {
            (name, _) if name.starts_with("customer") => {
                let customers = &layout.tables[0];
                let id = customers.id();
                format!(
                    "(select c.{id} from {customers} c order by md5((c.{id} + {n})::text) limit 1)"
                )
            }
            (name, _) if name.starts_with("region") => return format!("{n} % 20"),
            (name, kind) if name.starts_with("big") => match self.rng.u32(..4) {
                0 => format!("repeat('in the row ' || {n}, 300)::{kind}"),
                1 => format!("judge.noise({n}, 2000 + ({n} % 3000)::int)::{kind}"),
                // It compresses, but not enough to stay in the row.
                2 => format!(
                    "(select string_agg(repeat(judge.noise({n} + part, 500), 3), '') from generate_series(1, 6) part)::{kind}"
                ),
                _ => format!("('small ' || {n})::{kind}"),
            },
            (name, _) if name.starts_with("pad") => format!("judge.noise({n}, ({n} % 400)::int)"),
            (_, "integer" | "bigint") => format!("{n} % 1000 - 100"),
            (_, "numeric") => format!("{n} % 1000 * 0.250"),
            (_, "double precision") => format!("{n} + 0.5"),
            (_, "boolean") => format!("{n} % 2 = 0"),
            (_, "text" | "character varying") => {
                format!("left('Zoë''s \\ \"' || md5({n}::text), ({n} % 40)::int)")
            }
            (_, "timestamp with time zone") => format!("to_timestamp({n} * 9999.125)"),
            (_, "text[]") => format!("array['a b', null, {n}::text]"),
            (_, "jsonb") => format!("jsonb_build_object('n', {n}, 'list', '[1.50, null]'::jsonb)"),
            _ => format!("({labels})[{n} % 3 + 1]::{}", layout.mood),
        };
        format!("case when {n} % 9 <> 0 then {value} end")
    }

    /// Inserts `count` rows. `id` is an expression of `g`, which is a new number for each.
    fn insert_as(&mut self, layout: &Layout, table: &Table, count: u32, id: &str) -> String {
        let first = self.take(count);
        let values = Vec::from_iter(table.columns.iter().map(|column| match &column.name[..] {
            name if name.starts_with("id") => id.to_owned(),
            name if name.starts_with("tag") => "g".to_owned(),
            _ => self.value(layout, column, "g"),
        }));
        let twins = if table.is("log") && self.allows_twins { self.rng.u32(1..4) } else { 1 };
        format!(
            "insert into {table} ({}) select {} from generate_series({first}, {}) g, generate_series(1, {twins}) twin",
            Vec::from_iter(table.columns.iter().map(|it| &it.name[..])).join(", "),
            values.join(", "),
            first + count - 1,
        )
    }

    pub fn insert(&mut self, layout: &Layout, table: &Table, count: u32) -> String {
        self.insert_as(layout, table, count, "g")
    }

    /// Chooses a few rows. A session mostly keeps to its own, so that most statements get their locks.
    fn filter(&mut self, table: &Table, session: usize) -> String {
        let (id, share) = (table.id(), if table.is("orders") { 12 } else { 3 });
        let own = if self.one_in(8) { self.rng.usize(..SESSIONS) } else { session };
        let mut filter = format!(
            "{id} % {SESSIONS} = {own} and {id} / {SESSIONS} % {share} = {}",
            self.rng.u32(..share)
        );
        if table.is("log") && self.one_in(2) {
            filter = format!("ctid = (select min(ctid) from {table} where {filter})");
        }
        filter
    }

    fn assignments(&mut self, layout: &Layout, table: &Table, row: &str) -> String {
        let mut columns = Vec::from_iter(table.columns.iter().skip(2));
        self.rng.shuffle(&mut columns);
        columns.truncate(self.rng.usize(1..3));
        let set = columns.iter().map(|it| format!("{} = {}", it.name, self.value(layout, it, row)));
        Vec::from_iter(set).join(", ")
    }

    /// A statement that changes or locks rows.
    pub fn work(&mut self, layout: &Layout, session: usize) -> String {
        let table = self.pick(&layout.tables);
        let (id, filter, count) = (table.id(), self.filter(table, session), self.rng.u32(1..4));
        let row = format!("it.{id}");
        let has_plain_key = !["log", "seats", "events"].iter().any(|it| table.is(it));
        match self.rng.u32(..40) {
            0..7 => self.insert(layout, table, count),
            7..13 => format!("delete from {table} where {filter}"),
            13..16 => {
                let mode = self.pick(&["key share", "share", "no key update", "update"]);
                format!("select from {table} where {id} % 4 = {count} for {mode} skip locked")
            }
            16..20 if has_plain_key => {
                // Ids near the least one are taken, or have been.
                let near = format!("(select coalesce(min({id}), 1) from {table}) + g % 12");
                let action = match self.one_in(3) {
                    true => "nothing".to_owned(),
                    false => format!(
                        "update set {}",
                        self.assignments(layout, table, &format!("excluded.{id}"))
                    ),
                };
                format!(
                    "{} on conflict ({id}) do {action}",
                    self.insert_as(layout, table, count, &near)
                )
            }
            20..23 => self.copy(table),
            23..26 => self.swap_keys(table, session),
            26 => {
                format!("update {table} set {id} = {id} + {} where {filter}", 3000 * self.take(1))
            }
            27 => format!("update {table} set {id} = {id} where {filter}"),
            28 if self.one_in(2) => self.many_savepoints(layout),
            29 if self.one_in(2) => {
                format!("update {table} it set {}", self.assignments(layout, table, &row))
            }
            _ => format!(
                "update {table} it set {} where {filter}",
                self.assignments(layout, table, &row)
            ),
        }
    }

    fn copy(&mut self, table: &Table) -> String {
        let count = self.rng.u32(1..if table.is("orders") { 60 } else { 8 });
        let (first, region) = (self.take(count), table.column("region"));
        let columns = [Some(table.id()), table.column("tag"), region];
        let lines = (first..first + count).map(|n| {
            format!("{n}\t{n}{}\n", region.map_or(String::new(), |_| format!("\t{}", n * 7 % 20)))
        });
        let columns = Vec::from_iter(columns.into_iter().flatten()).join(", ");
        format!("copy {table} ({columns}) from stdin;\n{}\\.", String::from_iter(lines))
    }

    /// Two rows exchange their keys: at once if the key is deferrable, and else by way of a third.
    fn swap_keys(&mut self, table: &Table, session: usize) -> String {
        let id = table.id();
        let update = format!("update {table} set {id} =");
        let swap = match table.is("seats") || table.is("log") {
            true => format!("{update} a + b - {id} where {id} in (a, b)"),
            false => format!(
                "{update} -a where {id} = a; {update} a where {id} = b; {update} b where {id} = -a"
            ),
        };
        format!(
            "do $$ declare a bigint; b bigint; begin
             select min({id}), max({id}) into a, b from {table} where {id} % {SESSIONS} = {session}; {swap}; end $$"
        )
    }

    /// More than the 64 subtransactions that a session keeps track of by itself.
    fn many_savepoints(&mut self, layout: &Layout) -> String {
        let log = layout.tables.iter().find(|it| it.is("log")).unwrap();
        let (first, release) = (self.take(70), if self.one_in(2) { "; release many" } else { "" });
        let columns = format!("{}, {}", log.id(), log.column("tag").unwrap());
        let each =
            |n| format!("savepoint many; insert into {log} ({columns}) values ({n}, {n}){release}");
        Vec::from_iter((first..first + 70).map(each)).join(";\n")
    }

    /// Every retyping keeps the values, so that the first state is defined under the latest columns.
    pub fn ddl(&mut self, layout: &Layout) -> Ddl {
        loop {
            if let Some((effect, sql)) = self.try_ddl(layout) {
                return Ddl { sql, effect };
            }
        }
    }

    fn try_ddl(&mut self, layout: &Layout) -> Option<(Effect, String)> {
        let table = self.pick(&layout.tables);
        let (alter, free) = (format!("alter table {table}"), table.free_columns());
        let (column, any) = (*self.pick(&free), self.pick(&table.columns));
        // A rewrite drops the toasted values, which an earlier update has not logged.
        let may_rewrite = self.allows_loss || table.column("big").is_none();
        let doom =
            String::from_iter(table.leaves.iter().map(|it| format!("call judge.doomed('{it}'); ")));
        let new = self.take(1);
        Some(match self.rng.u32(..16) {
            0 => {
                let kind = self.pick(&["int", "text", "bigint", "boolean", "numeric"]);
                (Effect::Reshapes, format!("{alter} add added{new} {kind}"))
            }
            // A table that an undo makes anew has no defaults.
            1..4 if !table.may_be_dropped() => {
                let (kind, default, other) = self.pick(&[
                    ("int", "5", "6"),
                    ("text", "'first'", "'second'"),
                    ("numeric", "1.50", "null"),
                    ("int", "judge.seven()", "8"),
                ]);
                let add = format!("{alter} add added{new} {kind} default {default}");
                // Old rows keep the first default. The comment lets `history` bring it back.
                let change = format!(
                    "{alter} alter added{new} set default {other}; comment on column {table}.added{new} is $${default}$$"
                );
                (may_rewrite || !default.starts_with("judge"))
                    .then_some((Effect::Reshapes, format!("{add}; {change}")))?
            }
            4 | 5 if may_rewrite && free.len() > 1 => {
                (Effect::Reshapes, format!("{alter} drop {}", column.name))
            }
            6 | 7 => (Effect::Renames, format!("{alter} rename {0} to {0}_r", any.name)),
            8 | 9 if may_rewrite => {
                let (name, kind) = match (&column.kind[..], self.one_in(4)) {
                    (_, true) => (table.id(), "bigint"),
                    ("integer", _) => (
                        &column.name[..],
                        *self.pick(&["bigint", "bigint", "numeric", "numeric", "text"]),
                    ),
                    ("text", _) => (&column.name[..], "varchar"),
                    _ => return None,
                };
                let is_new = name != table.id() || table.columns[0].kind != kind;
                let effect = if kind == "text" { Effect::Converts } else { Effect::Reshapes };
                is_new.then_some((effect, format!("{alter} alter {name} type {kind}")))?
            }
            10 => (Effect::Renames, format!("{alter} rename to {}_r", table.name)),
            11 if self.one_in(2) => (
                Effect::RenamesUnlocked,
                format!("alter schema {0} rename to {0}_r", layout.tables[0].schema),
            ),
            11 | 12 => {
                let label = self.pick(&layout.labels);
                (
                    Effect::RenamesUnlocked,
                    format!("alter type {} rename value '{label}' to '{label}_r'", layout.mood),
                )
            }
            13 => {
                let create = format!(
                    "create table extra{new} (id int primary key, tag int, n int, note text)"
                );
                (Effect::Reshapes, format!("{create}; call judge.watch('extra{new}')"))
            }
            14 if self.allows_loss && !table.is("customers") => {
                (Effect::Truncates, format!("{doom}truncate {table}"))
            }
            14 | 15 if self.allows_loss && table.may_be_dropped() => {
                (Effect::Drops, format!("{doom}drop table {table}"))
            }
            _ => return None,
        })
    }
}
