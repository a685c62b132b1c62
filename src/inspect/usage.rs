//! What wrote a log: its bytes by relation and by kind of record.

use std::collections::BTreeMap;

use rustc_hash::FxHashMap;
use serde::Serialize;

use crate::format::describe::{Describe, RelationId};
use crate::record::Record;

#[derive(Debug, Clone, Copy, Default, Serialize)]
pub struct Share {
    pub records: u64,
    pub bytes: u64,
    /// How many full-page images, and how many of the bytes are theirs.
    pub images: u64,
    pub image_bytes: u64,
}

impl Share {
    fn add(&mut self, other: &Self) {
        self.records += other.records;
        self.bytes += other.bytes;
        self.images += other.images;
        self.image_bytes += other.image_bytes;
    }
}

#[derive(Default)]
pub struct Usage<'a> {
    pub total: Share,
    /// A record counts for the relation of its first block.
    by_file: FxHashMap<RelationId, (Option<&'a str>, Share)>,
    by_kind: FxHashMap<(&'static str, &'static str), Share>,
}

/// A relation, with all the files that it has had.
#[derive(Serialize)]
pub struct RelationShare<'a> {
    #[serde(skip_serializing_if = "Option::is_none")]
    pub name: Option<&'a str>,
    pub relations: Vec<String>,
    #[serde(flatten)]
    pub share: Share,
}

#[derive(Serialize)]
pub struct KindShare {
    pub rmgr: &'static str,
    pub op: &'static str,
    #[serde(flatten)]
    pub share: Share,
}

impl<'a> Usage<'a> {
    pub fn count(&mut self, describer: &'a dyn Describe, record: &Record<'_>) {
        let Some(description) = describer.describe(record) else { return };
        let mut share = Share { records: 1, bytes: record.length.into(), ..Share::default() };
        let mut first = None;
        describer.for_each_block(record, &mut |block| {
            first.get_or_insert((block.relation, block.name));
            share.images += u64::from(block.image_length.is_some());
            share.image_bytes += u64::from(block.image_length.unwrap_or(0));
        });
        self.total.add(&share);
        self.by_kind.entry((description.manager, description.operation)).or_default().add(&share);
        if let Some((file, name)) = first {
            let (latest_name, sum) = self.by_file.entry(file).or_default();
            *latest_name = name;
            sum.add(&share);
        }
    }

    /// The largest first.
    pub fn by_relation(&self) -> Vec<RelationShare<'a>> {
        let mut merged = BTreeMap::new();
        for (file, &(name, share)) in BTreeMap::from_iter(&self.by_file) {
            // The middle number tells apart the databases, each of which may have the name.
            let key = name.map_or(Err(file), |name| Ok((name, file.0[1])));
            let empty = RelationShare { name, relations: Vec::new(), share: Share::default() };
            let sum = merged.entry(key).or_insert(empty);
            sum.relations.push(file.to_string());
            sum.share.add(&share);
        }
        let mut shares = Vec::from_iter(merged.into_values());
        shares.sort_by_key(|it| std::cmp::Reverse(it.share.bytes));
        shares
    }

    /// The largest first.
    pub fn by_kind(&self) -> Vec<KindShare> {
        let shares = self.by_kind.iter().map(|(&(rmgr, op), &share)| KindShare { rmgr, op, share });
        let mut shares = Vec::from_iter(shares);
        shares.sort_by_key(|it| (std::cmp::Reverse(it.share.bytes), it.rmgr, it.op));
        shares
    }
}
