//! What must be found follows from `testdata/postgres/workload.sql`, which each version has run.

use std::collections::BTreeSet;
use std::path::Path;
use std::sync::Arc;

use super::heap::LoggedUpdate;
use super::*;
use crate::disk::RealDisk;
use crate::engines::postgres::heap_page::columns_of;
use crate::engines::postgres::open::WalFiles;
use crate::engines::postgres::record::WalRecord;
use crate::engines::postgres::wal::Item;
use crate::logs::OpenOptions;

fn for_each_record(version: u8, mut visit: impl FnMut(&WalRecord<'_>)) {
    let sample = Path::new(env!("CARGO_MANIFEST_DIR")).join(format!("testdata/postgres/{version}"));
    let files = WalFiles::open(Arc::new(RealDisk), &sample, &OpenOptions::default()).unwrap();
    let visit_item = |item: Item<'_>| {
        if let Item::Record(record) = item {
            visit(&record);
        }
        Ok(())
    };
    files.wal.for_each(0, visit_item).unwrap();
}

#[test]
fn every_version_decodes_to_what_its_workload_did() {
    for version in 13..=19 {
        let (mut orders, mut created) = (None, BTreeSet::new());
        let (mut first_slots, mut deleted, mut copied) = (Vec::new(), BTreeSet::new(), Vec::new());
        let (mut prepared, mut updated) = (Vec::new(), Vec::new());
        for_each_record(version, |record| {
            let decoded = record.decode();
            let file = decoded.first_block.map(|block| block.file);
            let data = decoded.first_block.and_then(|block| decoded.payload.of(&block));
            let data = data.map_or(&[][..], |(_, data)| data);
            match decoded.body {
                RecordBody::Malformed => panic!("{version}: {:?}", record.header),
                RecordBody::SmgrCreate(create) => drop(created.insert(create.rlocator)),
                RecordBody::HeapInsert(insert) => {
                    if let Some([id, 0, 0, 0, 9, b't', b'e', b'a']) = columns_of(data) {
                        orders = file;
                        first_slots.extend((*id <= 3).then_some((*id, insert.offnum)));
                    }
                }
                RecordBody::HeapUpdate(update) if file == orders => updated.push(update.old_offnum),
                RecordBody::HeapDelete(delete) if file == orders => {
                    assert_eq!((delete.xmax, delete.is_super()), (record.header.xid, false));
                    deleted.insert((delete.xmax, delete.offnum));
                }
                RecordBody::HeapMultiInsert { header, offsets } if data.ends_with(b"three") => {
                    copied.push((header.ntuples, offsets.iter().count()));
                }
                RecordBody::XactPrepare { header, subxacts } => {
                    assert_eq!(header.xid, record.header.xid);
                    prepared.push(Vec::from_iter(subxacts.iter().map(|it| it - header.xid)));
                }
                RecordBody::XactEnd(end) => assert!(end.is_whole && end.xid != 0, "{version}"),
                RecordBody::CheckpointOnline(checkpoint) => {
                    assert_eq!((checkpoint.prev_timeline_id, checkpoint.full_page_writes), (1, 1));
                    // CREATE DATABASE makes checkpoints while its own transaction is open.
                    let active = checkpoint.next_xid - checkpoint.oldest_active_xid;
                    assert!(active <= 1, "{version}: {checkpoint:?}");
                }
                _ => {}
            }
        });
        assert!(created.contains(&orders.unwrap()), "{version}");
        assert_eq!(first_slots, [(1, 1), (2, 2), (3, 3)], "{version}");
        assert_eq!(updated[..20], Vec::from_iter(1..=20), "{version}");
        assert_eq!((deleted.len(), copied), (50 + 7 + 5, vec![(3, 0)]), "{version}");
        assert_eq!(prepared, [vec![1], vec![]], "{version}");
    }
}

#[test]
fn main_data_that_is_cut_or_garbled_causes_no_panic() {
    let mut random = fastrand::Rng::with_seed(1);
    for_each_record(18, |record| {
        let mut data = vec![0; random.usize(..100)];
        data.fill_with(|| [0, 0, 1, 255, random.u8(..)][random.usize(..5)]);
        let body = RecordBody::decode(&record.header, &data, record.version);
        if matches!(record.header.op(), (HEAP, heap::UPDATE)) {
            assert_eq!(matches!(body, RecordBody::Malformed), data.len() < 14);
        }
        if let RecordBody::HeapUpdate(update) = body {
            LoggedUpdate::read(&update, &data).and_then(|tuple| tuple.pieces(&data));
        }
    });
}
