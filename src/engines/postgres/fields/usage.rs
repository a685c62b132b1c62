//! What wrote the WAL: its bytes by relation and by kind of record.

use std::cmp::Reverse;
use std::collections::BTreeMap;

use rustc_hash::FxHashMap;
use serde::Serialize;
use serde_json::json;

use super::WalFields;
use crate::engines::postgres::layout::RelFileLocator;
use crate::engines::postgres::managers;
use crate::logs::fields::{Breakdown, Counter, Overhead, Share, Totals};
use crate::record::{Lsn, Record};

#[derive(Debug, Clone, Copy, Default, Serialize)]
struct Tally {
    records: u64,
    bytes: u64,
    /// How many full-page images, and how many of the bytes are theirs.
    images: u64,
    image_bytes: u64,
}

impl Tally {
    fn add(&mut self, other: &Self) {
        self.records += other.records;
        self.bytes += other.bytes;
        self.images += other.images;
        self.image_bytes += other.image_bytes;
    }

    fn share(&self, name: String) -> Share {
        Share { name, records: self.records, bytes: self.bytes, overhead_bytes: self.image_bytes }
    }
}

pub struct Usage<'a> {
    fields: &'a WalFields,
    /// A record counts for the file of its first block. The LSN is that of the latest one.
    by_file: FxHashMap<RelFileLocator, (Lsn, Tally)>,
    /// By resource manager and info byte.
    by_kind: FxHashMap<(u8, u8), Tally>,
}

/// A relation, with all the files that it has had.
#[derive(Serialize)]
struct RelationTally<'a> {
    #[serde(skip_serializing_if = "Option::is_none")]
    name: Option<&'a str>,
    relations: Vec<String>,
    #[serde(flatten)]
    tally: Tally,
}

#[derive(Serialize)]
struct KindTally {
    rmgr: &'static str,
    op: &'static str,
    #[serde(flatten)]
    tally: Tally,
}

impl<'a> Usage<'a> {
    pub fn new(fields: &'a WalFields) -> Self {
        Self { fields, by_file: FxHashMap::default(), by_kind: FxHashMap::default() }
    }

    /// The largest first.
    fn by_relation(&self) -> Vec<RelationTally<'a>> {
        let mut merged = BTreeMap::new();
        for (&file, (lsn, tally)) in BTreeMap::from_iter(&self.by_file) {
            let names = self.fields.names.known();
            let name = names.toast_owner(file).or(names.of_file(file)).map(|it| it.name_at(*lsn));
            // Each database may have a relation of that name.
            let key = name.map_or(Err(file), |name| Ok((name, file.db_oid)));
            let empty = RelationTally { name, relations: Vec::new(), tally: Tally::default() };
            let sum = merged.entry(key).or_insert(empty);
            sum.relations.push(file.to_string());
            sum.tally.add(tally);
        }
        let mut relations = Vec::from_iter(merged.into_values());
        relations.sort_by_key(|it| Reverse(it.tally.bytes));
        relations
    }

    /// The largest first.
    fn by_kind(&self) -> Vec<KindTally> {
        let mut merged = BTreeMap::<_, Tally>::new();
        for (&(manager, info), tally) in &self.by_kind {
            let names = (managers::name(manager), self.fields.operations.name(manager, info));
            merged.entry(names).or_default().add(tally);
        }
        let kinds = merged.into_iter().map(|((rmgr, op), tally)| KindTally { rmgr, op, tally });
        let mut kinds = Vec::from_iter(kinds);
        kinds.sort_by_key(|it| Reverse(it.tally.bytes));
        kinds
    }
}

impl Counter for Usage<'_> {
    fn count(&mut self, record: &Record<'_>) {
        let Some(record) = self.fields.wal_record(record) else { return };
        let (header, mut first_file) = (&record.header, None);
        let mut tally = Tally { records: 1, bytes: header.length.into(), ..Tally::default() };
        for block in record.blocks() {
            first_file.get_or_insert(block.file);
            tally.images += u64::from(block.image.is_some());
            tally.image_bytes += block.image.map_or(0, |image| u64::from(image.length));
        }
        self.by_kind.entry((header.manager, header.info)).or_default().add(&tally);
        if let Some(file) = first_file {
            let (latest, sum) = self.by_file.entry(file).or_default();
            *latest = record.lsn;
            sum.add(&tally);
        }
    }

    fn totals(&self) -> Totals {
        let (relations, kinds, mut total) = (self.by_relation(), self.by_kind(), Tally::default());
        kinds.iter().for_each(|kind| total.add(&kind.tally));
        let of_relation = |it: &RelationTally<'_>| {
            it.tally.share(it.name.map_or_else(|| it.relations.concat(), str::to_owned))
        };
        let of_kind = |it: &KindTally| it.tally.share(format!("{} {}", it.rmgr, it.op));
        Totals {
            document: json!({ "total": total, "by_relation": relations, "by_kind": kinds }),
            bytes: total.bytes,
            overhead: Some(Overhead {
                label: "Full-page images",
                heading: "in images",
                count: total.images,
                bytes: total.image_bytes,
            }),
            breakdowns: vec![
                Breakdown {
                    title: "By table or index",
                    shares: relations.iter().map(of_relation).collect(),
                },
                Breakdown { title: "By kind", shares: kinds.iter().map(of_kind).collect() },
            ],
        }
    }
}
