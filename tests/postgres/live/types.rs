//! Every type, in every kind of container and storage: listed as SELECT prints it, and restored.
//!
//! `WALMEND_VALUES` is how many random values each type has. With it, every type is also tried in
//! the encodings other than UTF8.

use std::collections::BTreeMap;
use std::fs;

use serde_json::Value;

use super::server::{Server, versions};
use crate::support::{Ran, assert_fits_schema, testdata};

/// The types whose values depend on the encoding.
const TEXTUAL: &str = "^(text|name|.char.|json|jsonb|ts(vector|query)|mood|citext|hstore)$";

/// The JSON that the manual promises for each row.
const EXPECTED: &str = r#"
    CREATE FUNCTION stored(text) RETURNS bytea LANGUAGE internal STRICT AS 'byteasend';
    CREATE FUNCTION string(printed text) RETURNS json LANGUAGE plpgsql AS $$
    BEGIN
        ASSERT convert_from(convert_to(printed, 'UTF8'), 'UTF8') = printed;
        RETURN to_json(printed);
    EXCEPTION WHEN assert_failure OR data_exception THEN
        RETURN json_build_object('text_hex', encode(stored(printed), 'hex'));
    END $$;
    CREATE VIEW expected AS SELECT json_build_array('sample.' || relname, json_object_agg(name, CASE
        WHEN typname = 'bool' THEN to_json(printed::bool)
        WHEN typname IN ('int2', 'int4', 'int8', 'oid') THEN printed::json
        WHEN typname ~ '^float.$' AND printed ~ '[NI]' THEN json_build_object('real', replace(printed, 'Infinity', 'inf'))
        WHEN typname ~ '^float.$' THEN (printed || CASE WHEN printed ~ 'e' THEN '' ELSE 'e0' END)::json
        WHEN typname = 'bytea' THEN json_build_object('hex', substr(printed, 3))
        WHEN relname IN ('cube', 'ean13', 'int2vector', 'jsonpath', 'ltree', 'money', 'regclass', 'seg')
            THEN json_build_object('type', replace(typnamespace::regnamespace || '.', 'pg_catalog.', '') || typname, 'hex', encode(bytes, 'hex'))
        ELSE string(printed) END))
    FROM cells JOIN pg_type ON oid = (SELECT coalesce(nullif(typbasetype, 0), oid) FROM pg_type WHERE oid = type)
    GROUP BY relname, id"#;

/// Each takes a table and the names of its columns.
const ACCIDENTS: [&str; 2] =
    ["DELETE FROM %s", "UPDATE %s it SET (%s) = (SELECT %2$s FROM %1$s WHERE id = it.id + 1)"];

/// The values that are not NULL, by table and `id`.
type Rows = BTreeMap<(String, i64), serde_json::Map<String, Value>>;

fn add(rows: &mut Rows, table: &Value, row: &Value) {
    let Some(mut values) = row.as_object().cloned() else { return };
    values.retain(|_, value| !value.is_null());
    let key = (table.as_str().unwrap().to_owned(), row["id"].as_i64().unwrap());
    assert!(rows.insert(key, values).is_none());
}

fn assert_same(rows: &Rows, expected: &Rows, what: &str) {
    assert!(rows.keys().eq(expected.keys()), "{what}: {} rows of {}", rows.len(), expected.len());
    let mut wrong = BTreeMap::new();
    for ((key, row), expected) in rows.iter().zip(expected.values()) {
        for column in row.keys().chain(expected.keys()) {
            // As text, 0.0 differs from -0.0.
            let [one, other] = [row, expected].map(|it| it.get(column).map(Value::to_string));
            if one != other {
                let [one, other] = [one, other].map(|it| it.unwrap_or("null".into()));
                wrong
                    .entry(&key.0)
                    .or_insert(format!("{key:?} {column}: {one:.300} is not {other:.300}"));
            }
        }
    }
    assert!(wrong.is_empty(), "{what}:\n{}", Vec::from_iter(wrong.into_values()).join("\n"));
}

struct Database<'a> {
    server: &'a Server,
    /// Also its name.
    encoding: &'a str,
}

impl Database<'_> {
    fn sql(&self, script: &str) -> String {
        self.server.sql(&format!("\\c {}\n\\encoding UTF8\n{script}", self.encoding))
    }

    fn rows(&self) -> Rows {
        let mut rows = Rows::new();
        for line in self.sql("SET TimeZone = 'UTC'; TABLE expected").lines() {
            let [table, row] = serde_json::from_str(line).unwrap();
            add(&mut rows, &table, &row);
        }
        rows
    }

    fn changes(&self, txn: &str, flags: &str) -> Ran {
        let line = format!("changes data --database {} --txn {txn} {flags}", self.encoding);
        self.server.walmend(&line).exits(0)
    }

    fn list_and_undo(&self, accident: &str, first: &Rows, what: &str) {
        let txn = self.sql(&format!(
            "CHECKPOINT; BEGIN;
            SELECT format('{accident}', oid::regclass, string_agg(quote_ident(attname), ', '))
            FROM pg_class JOIN pg_attribute ON attrelid = oid AND attnum > 1
            WHERE relnamespace = 'sample'::regnamespace AND relkind = 'r' GROUP BY oid \\gexec
            SELECT txid_current(); COMMIT"
        ));
        let listed = self.changes(&txn, "--rows --format json");
        assert_fits_schema("changes", &listed);
        let (mut before, mut after) = (Rows::new(), Rows::new());
        for line in listed.json_lines() {
            add(&mut before, &line["table"], &line["before"]);
            add(&mut after, &line["table"], &line["after"]);
        }
        assert_same(&before, first, &format!("{what}, the old rows"));
        assert_same(&after, &self.rows(), &format!("{what}, the new rows"));

        let script = self.changes(&txn, "--sql undo").stdout;
        Ran::of(self.server.command("psql").args(["-Xq", "-f-", self.encoding]), script.as_bytes())
            .exits(0);
        assert_same(&self.rows(), first, &format!("{what}, after the undo"));
    }
}

fn round_trip(encoding: &str) {
    let count = std::env::var("WALMEND_VALUES").ok();
    let types = if count.is_some() || encoding == "UTF8" { "." } else { TEXTUAL };
    let tables = fs::read_to_string(testdata("postgres/values/tables.sql")).unwrap();
    for (seed, programs) in versions().iter().enumerate() {
        let server = Server::new(programs, "jit = off");
        server.sql(&format!(
            "CREATE DATABASE \"{encoding}\" ENCODING '{encoding}' TEMPLATE template0"
        ));
        let database = Database { server: &server, encoding };
        let count = count.as_deref().unwrap_or("4");
        let variables = format!("\\set seed {seed}\n\\set count {count}\n\\set types '{types}'");
        println!("{}", database.sql(&format!("{variables}\n{tables}{EXPECTED}")));
        let first = database.rows();
        assert!(first.len() > 100);
        for accident in ACCIDENTS {
            database.list_and_undo(
                accident,
                &first,
                &format!("{}: {accident:.6}", programs.display()),
            );
        }
    }
}

#[test]
#[ignore = "needs a server"]
fn every_type_is_listed_and_restored_in_utf8() {
    round_trip("UTF8");
}

#[test]
#[ignore = "needs a server"]
fn text_is_listed_and_restored_in_latin1() {
    round_trip("LATIN1");
}

#[test]
#[ignore = "needs a server"]
fn text_is_listed_and_restored_in_euc_jp() {
    round_trip("EUC_JP");
}

#[test]
#[ignore = "needs a server"]
fn text_is_listed_and_restored_in_sql_ascii() {
    round_trip("SQL_ASCII");
}
