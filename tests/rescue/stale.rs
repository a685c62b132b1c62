//! Runs `changes --stale`, and holds its list and its scripts to a database's history.

use std::collections::{BTreeMap, HashSet};

use serde_json::Value;

use crate::database::Database;
use crate::extracted::load;
use crate::rows::{self, Row, Table, Tables, select};
use crate::seeds::{about, assert_none};
use crate::shapes::Kind;
use crate::support::Ran;

/// Each row both with its rowid and without.
fn either_way<'a>(table: &Table, rows: impl IntoIterator<Item = &'a Row>) -> HashSet<Row> {
    rows.into_iter().flat_map(|row| [row.clone(), table.without_rowid(row)]).collect()
}

struct History<'a> {
    table: &'a Table,
    live: HashSet<Row>,
    /// Deleted rows, and older versions of any row.
    former: HashSet<Row>,
}

/// A line of the list as a row of `table`.
fn row_of(table: &Table, line: &Value) -> Row {
    if line["table"].is_null() {
        let values = line["before"].as_object().unwrap().values().cloned().collect();
        return table.row_of_record(&Row { rowid: line["rowid"].as_i64(), values });
    }
    let row = table.row_of_json(&line["rowid"], &line["before"]);
    if row.rowid.is_some() {
        return row;
    }
    let is_unknown = |alias: usize| row.values[alias].get("unknown").is_some();
    assert!(table.alias.is_none_or(is_unknown), "a key without a rowid: {line}");
    table.without_rowid(&row)
}

pub struct Stale<'a> {
    database: &'a Database,
    histories: BTreeMap<&'a str, History<'a>>,
    live: Tables,
    lines: Vec<Value>,
    pub stderr: String,
}

fn run(database: &Database, options: &str) -> Ran {
    let before = database.folder.snapshot();
    let ran = database.folder.run(&format!("changes db --stale {options}"));
    assert!(matches!(ran.code, 0 | 5), "{options}: exit {}: {}", ran.code, ran.stderr);
    assert!(database.folder.snapshot() == before, "the input was changed");
    ran
}

impl<'a> Stale<'a> {
    /// Lists the stale rows. `tables` gives the definitions, from before any table was dropped.
    pub fn list(database: &'a Database, tables: &'a Tables) -> Self {
        let (ran, live) = (run(database, "--format json"), database.tables());
        database.folder.write("stale.json", &ran.stdout);
        let history = |(name, versions): (&'a String, &HashSet<Row>)| {
            let table = &tables[name];
            let live = either_way(table, live.get(name).iter().flat_map(|it| &it.rows));
            let former = either_way(table, versions.iter().filter(|it| !live.contains(it)));
            (name.as_str(), History { table, live, former })
        };
        let histories = database.versions.iter().map(history).collect();
        Self { database, histories, live, lines: ran.json_lines(), stderr: ran.stderr }
    }

    /// How many of `rows` are listed under `name` with all their values, the rowid perhaps lost.
    pub fn count_found(&self, name: &str, rows: &[Row]) -> usize {
        let table = self.histories[name].table;
        let lines = self.lines.iter().filter(|it| it["table"] == name);
        let listed: HashSet<Row> = lines.map(|it| row_of(table, it)).collect();
        rows.iter()
            .filter(|it| listed.contains(it) || listed.contains(&table.without_rowid(it)))
            .count()
    }

    /// Asserts that neither the list nor the scripts can mislead or do harm.
    pub fn assert_safe(&self) {
        let is_well_formed = |it: &Value| it["op"] == "found" && it["certain"].is_boolean();
        assert_none("malformed lines", self.lines.iter().filter(|it| !is_well_formed(it)));
        let (mut invented, mut copies) = (Vec::new(), Vec::new());
        for line in self.lines.iter().filter(|it| it["table"] != "sqlite_schema") {
            let (mut is_live, mut is_former) = (false, false);
            for (name, history) in &self.histories {
                if line["table"].is_null() || line["table"] == *name {
                    let row = row_of(history.table, line);
                    is_live |= history.live.contains(&row);
                    is_former |= history.former.contains(&row);
                }
            }
            let shown =
                || format!("table {}, rowid {}: {}", line["table"], line["rowid"], line["before"]);
            match (is_former, is_live) {
                (false, true) => copies.push(shown()),
                (false, false) if line["certain"] == true => invented.push(shown()),
                _ => {}
            }
        }
        assert_none("certain rows that never existed", invented);
        assert_none("copies of live rows", copies);
        about("--sql undo", || self.assert_undo_adds_only_former_rows());
        about("--sql undo --uncertain", || self.assert_undo_adds_no_second_version());
    }

    /// Loads the script into the copy `undone`, and gives the rows that it added. The script would
    /// fail, or replace a live row, if it used a declared key or a rowid twice.
    fn undo(&self, options: &str) -> Tables {
        let (script, folder) = (run(self.database, options).stdout, &self.database.folder);
        folder.write("undo.sql", &script);
        folder.write("undone", folder.read("db"));
        let mut tables = rows::tables(&load(folder, "undone", &script));
        for (name, live) in &self.live {
            let after = tables.get_mut(name).unwrap_or_else(|| panic!("table {name} is gone"));
            let [old, new] = [&live.rows, &after.rows].map(HashSet::<&Row>::from_iter);
            assert_none(&format!("table {name}: live rows were changed"), old.difference(&new));
            after.rows = new.difference(&old).map(|&row| row.clone()).collect();
        }
        tables
    }

    fn assert_undo_adds_only_former_rows(&self) {
        for (name, added) in self.undo("--sql undo") {
            let history = self.histories.get(name.as_str());
            let History { table, former, .. } =
                history.unwrap_or_else(|| panic!("a new table {name}"));
            // Beside a declared key, a hidden rowid means nothing.
            let may_renumber = table.alias.is_none() && !table.primary_key.is_empty();
            let existed = |row: &Row| {
                former.contains(row) || may_renumber && former.contains(&table.without_rowid(row))
            };
            let invented = added.rows.iter().filter(|it| !existed(it));
            assert_none(&format!("table {name}: added rows that never existed"), invented);
        }
    }

    /// A row that lost its rowid gets a new one, so only its name shows a second version.
    fn assert_undo_adds_no_second_version(&self) {
        let tables = self.undo("--sql undo --uncertain");
        let db = rows::open(&self.database.folder.path("undone"));
        for shape in self.database.shapes.iter().filter(|it| tables.contains_key(it.name)) {
            let (table, Some(name)) = (shape.name, shape.column(Kind::Name)) else { continue };
            // An uncertain row may be invented, and two such rows are no versions of one.
            let twice = format!(
                "SELECT {name} FROM {table} WHERE {name} GLOB 'name-????????????' GROUP BY 1 HAVING count(*) > 1"
            );
            let names = select(&db, &twice).into_iter().flatten();
            assert_none(&format!("table {table}: rows with two versions"), names);
        }
    }
}
