//! Compares `dump` with `pg_waldump`, field by field.

use std::collections::BTreeSet;

use serde_json::{Value, json};

/// The word after `label`.
fn word<'a>(text: &'a str, label: &str) -> Option<&'a str> {
    text.split_once(label)?.1.trim_start().split([' ', ',', ';']).next()
}

fn lsn(text: &str) -> u64 {
    let (high, low) = text.split_once('/').unwrap();
    u64::from_str_radix(high, 16).unwrap() << 32 | u64::from_str_radix(low, 16).unwrap()
}

fn fields_of_line(line: &str) -> Value {
    let (head, description) = line.split_once("desc: ").unwrap();
    let blocks = description.split("blkref #").skip(1).map(|block| {
        json!({
            "relation": word(block, "rel "),
            "fork": word(block, " fork ").unwrap_or("main"),
            "block": word(block, " blk ").unwrap().parse::<u32>().unwrap(),
            "image": block.contains("FPW"),
        })
    });
    json!({
        "lsn": lsn(word(head, "lsn:").unwrap()),
        "prev": lsn(word(head, "prev").unwrap()),
        "txn": word(head, "tx:").filter(|xid| *xid != "0"),
        "rmgr": word(head, "rmgr:"),
        "op": description.split(' ').next(),
        "total_length": word(head.split_once("tot):").unwrap().1, "/").unwrap().parse::<u32>().unwrap(),
        "blocks": Vec::from_iter(blocks),
    })
}

fn fields_of_record(record: &Value) -> Value {
    let pick = |from: &Value, keys: &[&str]| {
        Value::from_iter(keys.iter().map(|&key| (key, from[key].clone())))
    };
    let mut fields = pick(record, &["lsn", "prev", "txn", "rmgr", "op", "total_length"]);
    let blocks = record["blocks"].as_array().unwrap().iter();
    fields["blocks"] =
        blocks.map(|block| pick(block, &["relation", "fork", "block", "image"])).collect();
    fields
}

/// Asserts that `records` begin with those in `listing`. Gives the managers that wrote them.
pub fn assert_agrees(records: &[Value], listing: &str) -> BTreeSet<String> {
    let expected: Vec<Value> =
        listing.lines().filter(|it| it.starts_with("rmgr:")).map(fields_of_line).collect();
    let first = records.iter().position(|record| record["lsn"] == expected[0]["lsn"]).unwrap();
    assert!(
        records.len() - first >= expected.len(),
        "{} records of {}",
        records.len() - first,
        expected.len()
    );
    for (record, expected) in records[first..].iter().zip(&expected) {
        assert_eq!(&fields_of_record(record), expected);
    }
    expected.iter().map(|it| it["rmgr"].as_str().unwrap().to_owned()).collect()
}
