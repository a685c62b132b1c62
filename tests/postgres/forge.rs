//! Writes a WAL as PostgreSQL 15 would, for histories that are too many or too large to keep.

use std::path::Path;

use crate::sample::{PAGE, SEGMENT, segment_name};

const START: u64 = SEGMENT;
const XLOG: u8 = 0;
const TRANSACTION: u8 = 1;
const STANDBY: u8 = 8;
const HEAP: u8 = 10;

#[derive(Default)]
pub struct Forge {
    bytes: Vec<u8>,
    prev: u64,
}

fn words(words: &[u32]) -> Vec<u8> {
    words.iter().flat_map(|word| word.to_le_bytes()).collect()
}

impl Forge {
    /// A WAL that holds every record of the transactions from `next_xid` on.
    pub fn new(next_xid: u32) -> Self {
        let mut forge = Self::default();
        forge.record(STANDBY, 0x10, 0, &[], &words(&[0, 0, 0, next_xid, next_xid, 0]));
        forge
    }

    /// One row for the table whose file is `1663/5/FILE`.
    pub fn insert(&mut self, xid: u32, file: u32) {
        let block = [&[0; 4][..], &words(&[1663, 5, file, 0])].concat();
        self.record(HEAP, 0x00, xid, &block, &[1, 0, 0]);
    }

    pub fn assign(&mut self, xid: u32, parent: u32, children: &[u32]) {
        let body = words(&[&[parent, children.len() as u32], children].concat());
        self.record(TRANSACTION, 0x50, xid, &[], &body);
    }

    pub fn end(&mut self, xid: u32, commits: bool, children: &[u32]) {
        let body = words(&[&[1, 0, 2, children.len() as u32], children].concat());
        self.record(TRANSACTION, if commits { 0x80 } else { 0xA0 }, xid, &[], &body);
    }

    pub fn prepare(&mut self, xid: u32, children: &[u32]) {
        let mut header = [0; 18];
        (header[2], header[7]) = (xid, children.len() as u32);
        self.record(TRANSACTION, 0x10, xid, &[], &words(&[&header, children].concat()));
    }

    pub fn end_prepared(&mut self, xid: u32, commits: bool, children: &[u32]) {
        let body = words(&[&[1, 0, 0x12, children.len() as u32], children, &[xid]].concat());
        self.record(TRANSACTION, if commits { 0xB0 } else { 0xC0 }, 0, &[], &body);
    }

    /// The checkpoint that ends crash recovery.
    pub fn restart(&mut self) {
        self.record(XLOG, 0x00, 0, &[], &[0; 88]);
    }

    /// Gives up the rest of the segment.
    pub fn switch(&mut self) {
        self.append(XLOG, 0x40, 0, Vec::new());
        self.bytes.extend(vec![0; SEGMENT as usize - self.bytes.len() % SEGMENT as usize]);
    }

    /// A checkpoint in the very form that the server gives it.
    pub fn shutdown_checkpoint(&mut self, body: &[u8]) {
        self.append(XLOG, 0x00, 0, [&[255, body.len() as u8], body].concat());
    }

    /// Writes records that do nothing, so that the next one is due at `lsn`.
    pub fn fill_up_to(&mut self, lsn: u64) {
        const NOOP: u8 = 0x20;
        let header = if lsn % SEGMENT == 40 {
            40
        } else if lsn % PAGE == 24 {
            24
        } else {
            0
        };
        let left =
            |forge: &Self| (lsn - header - START) as usize - forge.bytes.len().next_multiple_of(8);
        while left(self) > 500 {
            self.record(XLOG, NOOP, 0, &[], &[1; 200]);
        }
        self.record(XLOG, NOOP, 0, &[], &vec![1; left(self) - 29]);
        assert_eq!(left(self), 0);
    }

    fn record(&mut self, manager: u8, info: u8, xid: u32, blocks: &[u8], main: &[u8]) {
        self.append(
            manager,
            info,
            xid,
            [blocks, &[254], &words(&[main.len() as u32]), main].concat(),
        );
    }

    fn append(&mut self, manager: u8, info: u8, xid: u32, body: Vec<u8>) {
        let mut header = words(&[24 + body.len() as u32, xid]);
        header.extend(self.prev.to_le_bytes().into_iter().chain([info, manager, 0, 0]));
        let checksum = crc_fast::crc32_iscsi(&[&body[..], &header].concat());
        let record = [header, words(&[checksum]), body].concat();

        self.bytes.resize(self.bytes.len().next_multiple_of(8), 0);
        self.open_page_if_due(0);
        self.prev = START + self.bytes.len() as u64;
        let mut rest = &record[..];
        while !rest.is_empty() {
            self.open_page_if_due(rest.len() as u32);
            let room = PAGE as usize - self.bytes.len() % PAGE as usize;
            self.bytes.extend(rest.split_off(..room.min(rest.len())).unwrap());
        }
    }

    fn open_page_if_due(&mut self, continued: u32) {
        let lsn = START + self.bytes.len() as u64;
        if lsn.is_multiple_of(PAGE) {
            let is_long = lsn.is_multiple_of(SEGMENT);
            let flags = u32::from(continued > 0) | u32::from(is_long) << 1;
            self.bytes.extend(words(&[0xD110 | flags << 16, 1, lsn as u32, 0, continued, 0]));
            if is_long {
                self.bytes.extend(words(&[7, 0, SEGMENT as u32, PAGE as u32]));
            }
        }
    }

    /// Makes `folder`, which must be called `pg_wal`.
    pub fn save(mut self, folder: &Path) {
        std::fs::create_dir(folder).unwrap();
        self.bytes.resize(self.bytes.len().next_multiple_of(SEGMENT as usize), 0);
        for (segment, number) in self.bytes.chunks(SEGMENT as usize).zip(1..) {
            std::fs::write(folder.join(segment_name(1, number * SEGMENT)), segment).unwrap();
        }
    }
}
