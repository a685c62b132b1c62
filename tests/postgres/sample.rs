//! The samples in `testdata/postgres`, and a vocabulary for damaging a WAL.

use std::fs::{self, OpenOptions};
use std::io::Read;
use std::os::unix::fs::FileExt;
use std::path::{Path, PathBuf};

use serde_json::Value;

use crate::support::{Folder, Ran, testdata};

pub const VERSIONS: [&str; 7] = ["13", "14", "15", "16", "17", "18", "19"];
pub const SEGMENT: u64 = 1 << 20;
pub const PAGE: u64 = 8192;
/// Those of a data directory, which git cannot keep.
pub const EMPTY_FOLDERS: &str = "pg_commit_ts pg_dynshmem pg_logical/mappings pg_logical/snapshots \
    pg_notify pg_replslot pg_serial pg_snapshots pg_stat pg_stat_tmp pg_subtrans pg_tblspc pg_twophase";

/// A scratch folder with the sample as `data`, every file decompressed.
pub fn unpacked_as_it_is(name: &str) -> Folder {
    let folder = Folder::new();
    unpack(&testdata(&format!("postgres/{name}")), &folder.path("data"));
    folder
}

/// The same, but a data directory gets stand-ins for the files that it lacks.
pub fn unpacked(name: &str) -> Folder {
    let folder = unpacked_as_it_is(name);
    if folder.path("data/PG_VERSION").exists() {
        crate::stand_ins::complete(&folder);
    }
    folder
}

fn unpack(from: &Path, to: &Path) {
    fs::create_dir(to).unwrap();
    for path in entries(from) {
        let copy = to.join(path.file_name().unwrap());
        if path.is_dir() {
            unpack(&path, &copy);
            continue;
        }
        let (packed, mut plain) = (&fs::read(&path).unwrap()[..], Vec::new());
        let read = match path.extension().and_then(|it| it.to_str()) {
            Some("zst") => {
                ruzstd::decoding::StreamingDecoder::new(packed).unwrap().read_to_end(&mut plain)
            }
            Some("gz") => flate2::read::GzDecoder::new(packed).read_to_end(&mut plain),
            Some("lz4") => lz4_flex::frame::FrameDecoder::new(packed).read_to_end(&mut plain),
            _ => {
                fs::write(copy, packed).unwrap();
                continue;
            }
        };
        read.and_then(|_| fs::write(copy.with_extension(""), plain)).unwrap();
    }
}

pub fn entries(folder: &Path) -> Vec<PathBuf> {
    let mut paths: Vec<_> = fs::read_dir(folder).unwrap().map(|it| it.unwrap().path()).collect();
    paths.sort();
    paths
}

/// Every file below `folder`, with its bytes.
pub fn tree(folder: &Path) -> Vec<(PathBuf, Vec<u8>)> {
    let read = |path: PathBuf| {
        if path.is_dir() { tree(&path) } else { vec![(path.clone(), fs::read(path).unwrap())] }
    };
    entries(folder).into_iter().flat_map(read).collect()
}

pub fn segment_name(timeline: u32, lsn: u64) -> String {
    format!("{timeline:08X}{:08X}{:08X}", lsn >> 32, lsn % (1 << 32) / SEGMENT)
}

pub fn position(lsn: u64) -> String {
    format!("{:X}/{:X}", lsn >> 32, lsn as u32)
}

pub fn lsn_of(record: &Value) -> u64 {
    record["lsn"].as_u64().unwrap()
}

/// The codes of the errors in a JSON report.
pub fn errors(ran: &Ran) -> Vec<String> {
    let findings = ran.json()["findings"].as_array().unwrap().clone();
    let errors = findings.iter().filter(|finding| finding["severity"] == "error");
    let mut codes: Vec<String> = errors.map(|it| it["code"].as_str().unwrap().to_owned()).collect();
    codes.sort();
    codes.dedup();
    codes
}

/// Where each part of a record lies, between the pages' headers.
fn pieces(mut lsn: u64, length: usize) -> impl Iterator<Item = (u64, std::ops::Range<usize>)> {
    let mut done = 0;
    std::iter::from_fn(move || {
        let piece = (lsn, done..length.min(done + (PAGE - lsn % PAGE) as usize));
        let next_page = (lsn / PAGE + 1) * PAGE;
        (lsn, done) =
            (next_page + if next_page.is_multiple_of(SEGMENT) { 40 } else { 24 }, piece.1.end);
        (!piece.1.is_empty()).then_some(piece)
    })
}

/// A folder of timeline 1's segments.
pub struct Segments(pub PathBuf);

impl Segments {
    pub fn file(&self, lsn: u64) -> PathBuf {
        self.0.join(segment_name(1, lsn))
    }

    fn open(&self, lsn: u64) -> fs::File {
        OpenOptions::new().read(true).write(true).open(self.file(lsn)).unwrap()
    }

    pub fn read(&self, lsn: u64, length: u64) -> Vec<u8> {
        let mut bytes = vec![0; length as usize];
        self.open(lsn).read_exact_at(&mut bytes, lsn % SEGMENT).unwrap();
        bytes
    }

    pub fn write(&self, lsn: u64, bytes: &[u8]) {
        self.open(lsn).write_all_at(bytes, lsn % SEGMENT).unwrap();
    }

    /// Changes the bytes of a record, which may span pages, and gives it the right checksum.
    pub fn rewrite(&self, lsn: u64, change: impl FnOnce(&mut [u8])) {
        let mut record = self.record(lsn);
        change(&mut record);
        let checksum = crc_fast::crc32_iscsi(&[&record[24..], &record[..20]].concat());
        record[20..24].copy_from_slice(&checksum.to_le_bytes());
        pieces(lsn, record.len()).for_each(|(lsn, range)| self.write(lsn, &record[range]));
    }

    pub fn record(&self, lsn: u64) -> Vec<u8> {
        let length = u32::from_le_bytes(self.read(lsn, 4).try_into().unwrap());
        pieces(lsn, length as usize)
            .flat_map(|(lsn, range)| self.read(lsn, range.len() as u64))
            .collect()
    }

    pub fn flip(&self, lsn: u64, bit: u8) {
        self.write(lsn, &[self.read(lsn, 1)[0] ^ 1 << bit]);
    }

    pub fn zero_page(&self, lsn: u64) {
        self.write(lsn / PAGE * PAGE, &[0; PAGE as usize]);
    }

    /// Erases the rest of the segment.
    pub fn zero_from(&self, lsn: u64) {
        self.write(lsn, &vec![0; (SEGMENT - lsn % SEGMENT) as usize]);
    }

    pub fn cut(&self, lsn: u64) {
        self.open(lsn).set_len(lsn % SEGMENT).unwrap();
    }

    pub fn remove(&self, lsn: u64) {
        fs::remove_file(self.file(lsn)).unwrap();
    }
}

/// Places in the WAL of 2,000 one-row commits, in `data`.
pub struct Commits {
    pub wal: Segments,
    pub checkpoint: u64,
    /// Each transaction's INSERT and COMMIT.
    pub inserts: Vec<u64>,
    pub commits: Vec<u64>,
}

impl Commits {
    pub fn find(folder: &Folder) -> Self {
        let records = folder.run("dump data --format json").exits(0).json_lines();
        let checkpoint = lsn_of(records.iter().rfind(|it| it["type"] == "checkpoint").unwrap());
        let all = |op: &str| {
            let chosen = records
                .iter()
                .filter(|it| it["op"].as_str().unwrap().split('+').next() == Some(op));
            Vec::from_iter(chosen.map(lsn_of).filter(|&lsn| lsn > checkpoint))
        };
        let (inserts, commits) = (all("INSERT"), all("COMMIT"));
        assert_eq!((inserts.len(), commits.len()), (2000, 2000));
        Self { wal: Segments(folder.path("data/pg_wal")), checkpoint, inserts, commits }
    }

    /// The first INSERT from number `from` on whose first 200 bytes lie on one page.
    pub fn insert_near(&self, from: usize) -> (usize, u64) {
        let mut inserts = self.inserts.iter().copied().enumerate().skip(from);
        inserts.find(|(_, lsn)| lsn % PAGE < PAGE - 200).unwrap()
    }
}
