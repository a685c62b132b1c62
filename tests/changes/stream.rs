//! The stream, the listing and the script writer, fed by an engine that exists only here and held to
//! plain models.

use std::collections::BTreeMap;
use std::sync::Arc;

use walmend::changes::Fate;
use walmend::record::{Catalog, Finding, TxnId};
use walmend::rows::{
    self, Change, Column, Ddl, Dialect, Direction, Edit, Event, Frame, Gap, Op, Phase, Query, Row,
    RowChange, Rows, SchemaChange, Script, Section, Start, Stream, Table, Transaction, Value,
    Wrote,
};

/// One record of the engine's log. A table maps a rowid to one value.
#[derive(Debug, Clone, PartialEq)]
enum Logged {
    Row { table: usize, rowid: i64, before: Option<Value<'static>>, after: Option<Value<'static>> },
    Truncate(usize),
    Gap(Option<usize>),
    End(Fate),
}

struct Engine(Vec<(u64, Logged)>);

const TABLES: [&str; 3] = ["a", "A", "b"];

fn op_of<T>(before: &Option<T>, after: &Option<T>) -> Op {
    match (before, after) {
        (None, _) => Op::Insert,
        (_, None) => Op::Delete,
        _ => Op::Update,
    }
}

impl Rows for Engine {
    fn feed(&self, _: &Query, stream: &mut Stream<'_>) -> walmend::Result<Vec<Finding>> {
        let columns = vec![Column { name: "value".into(), is_key: false }];
        let tables =
            TABLES.map(|it| Arc::new(Table { columns: columns.clone(), ..Table::named(it) }));
        let mut begun = std::collections::BTreeSet::new();
        for (lsn, (id, logged)) in (1..).zip(&self.0) {
            let id = TxnId(*id);
            if begun.insert(id) {
                stream.push(id, Event::Begin(Start::At(lsn)))?;
            }
            match logged.clone() {
                Logged::Row { table, rowid, before, after } => {
                    let (table, op) = (&tables[table], op_of(&before, &after));
                    let [before, after] =
                        [before, after].map(|it| Some(Row { table, values: vec![it?] }));
                    let change = RowChange {
                        table,
                        op,
                        rowid: Some(rowid),
                        before,
                        after,
                        count: 1,
                        is_certain: None,
                        why_missing: None,
                    };
                    stream.push(id, Event::Row(&change))
                }
                Logged::Truncate(table) => {
                    let (table, ddl) = (Some(tables[table].clone()), Some(Ddl::Truncate));
                    stream
                        .push(id, Event::Schema(&SchemaChange { table, ddl, ..Default::default() }))
                }
                Logged::Gap(table) => {
                    let table = table.map(|table| tables[table].clone());
                    stream.push(id, Event::Gap(&Gap { table, reason: "it is lost".into() }))
                }
                Logged::End(fate) => {
                    stream.push(id, Event::End(Transaction { id, fate, lsn, time: None }))
                }
            }?;
        }
        Ok(Vec::new())
    }

    fn dialect(&self, _: &Query, _: Direction) -> walmend::Result<Box<dyn Dialect>> {
        Ok(Box::new(Lines))
    }
}

/// A statement is a table, a rowid, the value to be found and the value to be left.
struct Lines;

impl Dialect for Lines {
    fn row(
        &mut self,
        &Edit { from, to, change, .. }: &Edit<'_>,
        section: &mut Section,
    ) -> walmend::Result<Wrote> {
        let table = &from.or(to).unwrap().table.name;
        let [from, to] = [from, to].map(|row| format!("{:?}", row.map(|row| &row.values[0])));
        section
            .add(Phase::Write, format_args!("{table} {}\t{from}\t{to}", change.rowid.unwrap()))?;
        Ok(Wrote::All)
    }

    fn frame(&mut self) -> walmend::Result<Frame> {
        Ok(Frame::default())
    }
}

fn random_value(rng: &mut fastrand::Rng, max_length: usize) -> Value<'static> {
    let text = String::from_iter((0..rng.usize(..=max_length)).map(|_| rng.alphanumeric()));
    match rng.u8(..10) {
        0 => Value::Null,
        1 => Value::Boolean(rng.bool()),
        2 => Value::Integer(rng.i64(..)),
        3 => Value::Unsigned(rng.u64(..)),
        4 => Value::Real(rng.f64() - 0.5),
        5 => Value::Decimal(format!("{}.50", rng.i64(..)).into()),
        6 => Value::Typed { type_name: "date".into(), text: text.into() },
        7 => Value::InvalidText(vec![0xff; text.len() % 50].into()),
        8 => Value::Blob(text.into_bytes().into_iter().take(50).collect()),
        _ => Value::Text(text.into()),
    }
}

type Database = BTreeMap<(usize, i64), Value<'static>>;

/// Four sessions take turns at random. Each has rows of its own, as locks would see to, and changes the
/// same few again and again. Gives the log, and what its commits leave in an empty database.
fn history(seed: u64, records: usize, txn_length: usize, max_length: usize) -> (Engine, Database) {
    let mut rng = fastrand::Rng::with_seed(seed);
    let (mut log, mut next_txn) = (Vec::new(), 5);
    let mut sessions = [1, 2, 3, 4].map(|txn| (txn, Database::new(), Database::new()));
    for _ in 0..records {
        let number = rng.usize(..4);
        let (txn, committed, working) = &mut sessions[number];
        if rng.usize(..txn_length) == 0 {
            let fate = if rng.u8(..4) == 0 { Fate::Aborted } else { Fate::Committed };
            match fate {
                Fate::Committed => committed.clone_from(working),
                _ => working.clone_from(committed),
            }
            log.push((std::mem::replace(txn, next_txn), Logged::End(fate)));
            next_txn += 1;
            continue;
        }
        let key @ (table, rowid) = (rng.usize(..3), number as i64 * 10 + rng.i64(0..3));
        let before = working.remove(&key);
        let after = (before.is_none() || rng.bool()).then(|| random_value(&mut rng, max_length));
        working.extend(after.clone().map(|value| (key, value)));
        log.push((*txn, Logged::Row { table, rowid, before, after }));
    }
    (Engine(log), sessions.into_iter().flat_map(|(_, committed, _)| committed).collect())
}

/// Short transactions that stay in memory, and long ones that go to disk and fill many blocks.
fn histories() -> impl Iterator<Item = (Engine, Database)> {
    let short = (0..40).map(|seed| history(seed, 300, 6, 20));
    short.chain((0..2).map(|seed| history(seed, 3000, 400, 60_000)))
}

#[test]
fn interleaved_transactions_are_listed_whole_in_the_order_of_their_ends() {
    for (engine, _) in histories() {
        let ends = engine.0.iter().filter_map(|(txn, logged)| match logged {
            Logged::End(fate) => Some((*txn, *fate)),
            _ => None,
        });
        let mut order = Vec::from_iter(ends);
        for (txn, _) in &engine.0 {
            if !order.iter().any(|(listed, _)| listed == txn) {
                order.push((*txn, Fate::Unfinished));
            }
        }
        let is_in_a = |logged: &Logged| matches!(logged, Logged::Row { table: 0, .. });
        let expected = Vec::from_iter(order.iter().flat_map(|&(txn, fate)| {
            let own = engine.0.iter().filter(move |(id, logged)| *id == txn && is_in_a(logged));
            own.map(move |(_, logged)| (txn, fate, logged.clone()))
        }));

        let (mut listed, mut counted) = (Vec::new(), 0);
        let query = Query { tables: vec!["a".into()], with_values: true, ..Query::default() };
        let findings = rows::list(&engine, &Catalog::default(), &query, |txn, change| {
            match change {
                Change::Row(row) => {
                    let [before, after] = [&row.before, &row.after]
                        .map(|it| Some(it.as_ref()?.values[0].clone().into_owned()));
                    assert_eq!((&*row.table.name, row.op), ("a", op_of(&before, &after)));
                    let logged = Logged::Row { table: 0, rowid: row.rowid.unwrap(), before, after };
                    listed.push((txn.id.0, txn.fate, logged));
                }
                Change::Table(it) => counted += it.inserted + it.updated + it.deleted,
            }
            Ok(())
        });
        assert_eq!(findings.unwrap().findings, []);
        assert!(listed == expected && !listed.is_empty());
        assert_eq!(counted, listed.len() as u64);
    }
}

fn script(
    engine: &Engine,
    query: &Query,
    direction: Direction,
) -> walmend::Result<(Script, String)> {
    let script = Script::new(engine, &Catalog::default(), query, direction)?;
    let mut text = Vec::new();
    script.write_to(&mut text)?;
    Ok((script, String::from_utf8(text).unwrap()))
}

/// Every statement must find the value that it expects.
fn run(script: &str, database: &mut BTreeMap<String, String>) {
    for line in script.lines().filter(|line| !line.is_empty() && !line.starts_with("--")) {
        let [key, from, to] = Vec::from_iter(line.split('\t')).try_into().unwrap();
        assert!(database.remove(key).as_deref().unwrap_or("None") == from, "{key}");
        database.extend((to != "None").then(|| (key.to_owned(), to.to_owned())));
    }
}

#[test]
fn a_redo_makes_the_commits_and_an_undo_takes_them_back_step_by_step() {
    for (engine, committed) in histories() {
        let mut database = BTreeMap::new();
        let (redo, text) = script(&engine, &Query::default(), Direction::Redo).unwrap();
        run(&text, &mut database);
        let expected = committed.iter().map(|((table, rowid), value)| {
            (format!("{} {rowid}", TABLES[*table]), format!("{:?}", Some(value)))
        });
        assert!(database == BTreeMap::from_iter(expected) && !redo.is_partial());
        run(&script(&engine, &Query::default(), Direction::Undo).unwrap().1, &mut database);
        assert!(database.is_empty());
    }
}

fn insert(table: usize, value: Value<'static>) -> Logged {
    Logged::Row { table, rowid: 1, before: None, after: Some(value) }
}

#[test]
fn what_a_script_lacks_makes_it_partial() {
    let unknown = insert(0, Value::Unknown("its page is gone".into()));
    for (lacking, fate, reason) in [
        (unknown, Fate::Committed, "a in T2: its page is gone"),
        (Logged::Gap(Some(0)), Fate::Committed, "a in T2: it is lost"),
        (Logged::Gap(None), Fate::Committed, "T2: it is lost"),
        (Logged::Truncate(0), Fate::Committed, "a in T2: the script cannot change definitions"),
        (
            insert(0, Value::Null),
            Fate::Unknown,
            "a in T2: damage hides whether the transaction committed",
        ),
    ] {
        let known = [(1, insert(2, Value::Integer(7))), (1, Logged::End(Fate::Committed))];
        let engine = Engine([&known[..], &[(2, lacking.clone()), (2, Logged::End(fate))]].concat());
        let (all, text) = script(&engine, &Query::default(), Direction::Undo).unwrap();
        assert!(all.is_partial());
        assert_eq!(
            text,
            format!(
                "-- Undoes T1.\n-- INCOMPLETE: not all is known of {reason}.\n\n-- T1\nb 1\tSome(Integer(7))\tNone\n\n"
            )
        );
        let only_b = Query { tables: vec!["b".into()], ..Query::default() };
        let (chosen, _) = script(&engine, &only_b, Direction::Undo).unwrap();
        assert_eq!(chosen.is_partial(), lacking == Logged::Gap(None), "{reason}");
    }
}

#[test]
fn a_script_for_a_transaction_that_did_not_commit_is_refused() {
    let ends = [(1, Logged::End(Fate::Committed)), (2, Logged::End(Fate::Aborted))];
    let engine = Engine([&[1, 2, 3].map(|txn| (txn, insert(0, Value::Null)))[..], &ends].concat());
    for txns in [vec![2], vec![3], vec![1, 2]] {
        let query = Query { txns: txns.into_iter().map(TxnId).collect(), ..Query::default() };
        let error = script(&engine, &query, Direction::Undo).err().unwrap();
        assert!(error.message().contains("never committed"), "{error}");
    }
}
