//! Compressed logs and archives.

use std::io::Write;

use ruzstd::encoding::{CompressionLevel, compress_to_vec};

use crate::pair::{LOG, Pair, TRANSFERS, values_of};
use crate::support::{Folder, assert_fits_schema, testdata};

fn compressed(plain: &[u8]) -> [(&'static str, Vec<u8>); 3] {
    let mut gzip = flate2::write::GzEncoder::new(Vec::new(), flate2::Compression::fast());
    let mut lz4 = lz4_flex::frame::FrameEncoder::new(Vec::new());
    gzip.write_all(plain).unwrap();
    lz4.write_all(plain).unwrap();
    let zstd = compress_to_vec(plain, CompressionLevel::Fastest);
    [("gzip", gzip.finish().unwrap()), ("lz4", lz4.finish().unwrap()), ("zstd", zstd)]
}

fn gzipped(plain: &[u8]) -> Vec<u8> {
    compressed(plain)[0].1.clone()
}

#[test]
fn every_command_that_looks_reads_it_as_the_plain_log() {
    let pair = Pair::crashed(TRANSFERS);
    for plain in [&pair.log[..], TRANSFERS.as_bytes()] {
        for (name, bytes) in compressed(plain) {
            let folder = pair.folder();
            for command in [
                "dump",
                "verify",
                "values",
                "changes",
                "info --transactions",
                "recover --dry-run",
                "repair --dry-run",
                "truncate --dry-run",
            ] {
                let [expected, found] = [plain, &bytes].map(|content| {
                    folder.write("log", content);
                    let ran = folder.run(&format!("{command} log"));
                    (ran.code, ran.stdout, ran.stderr)
                });
                assert!(matches!(expected.0, 0 | 3), "{command}: {expected:?}");
                assert_eq!(found, expected, "{command} on {name}");
            }
            let info = folder.pipe(&bytes, "info - --format json").exits(0);
            assert_fits_schema("info", &info);
            assert_eq!(info.json()["header"]["compression"], name);
        }
    }
}

#[test]
fn a_command_that_writes_refuses_and_names_no_file_that_exists() {
    let pair = Pair::crashed(TRANSFERS);
    let folder = pair.folder();
    folder.write("a.wlog.gz", gzipped(&pair.log));
    let before = folder.snapshot();
    for command in ["recover", "recover --output new.dat", "repair", "truncate --compact"] {
        let ran = folder.run(&format!("{command} a.wlog.gz")).exits(1);
        ran.says("compressed with gzip").says("gzip -dc a.wlog.gz > a.wlog.gz.1");
    }
    assert!(folder.snapshot() == before);
    std::fs::remove_file(folder.path(LOG)).unwrap();
    folder.run("recover a.wlog.gz").exits(1).says("gzip -dc a.wlog.gz > a.wlog`");
}

#[test]
fn an_archive_rolls_a_backup_forward_and_text_imports() {
    let folder = Pair::crashed(&format!("{TRANSFERS} <CKPT>")).folder();
    folder.run("truncate a.wlog --compact --archive old.wlog").exits(0);
    folder.write("backup", [100i64, 0, 0, 0, 0, 0].map(i64::to_le_bytes).concat());
    for (name, bytes) in compressed(&folder.read("old.wlog")) {
        let roll = format!("recover a.wlog --from-backup backup --archive packed --output {name}");
        folder.write("packed", &bytes[..bytes.len() * 3 / 4]);
        folder.run(&roll).exits(4);
        folder.write("packed", bytes);
        folder.run(&roll).exits(0);
        assert_eq!(values_of(&folder, name), "A=90 B=10 C=70 D=20 E=40 F=30");
    }
    folder.pipe(gzipped(TRANSFERS.as_bytes()), "import - --log b.wlog").exits(0).says("12 records");
}

#[test]
fn a_cut_or_damaged_stream_is_never_taken_for_a_whole_log() {
    let folder = Pair::crashed(TRANSFERS).folder();
    for plain in [folder.read(LOG), TRANSFERS.into()] {
        let whole = gzipped(&plain);
        let mut wrong_checksum = whole.clone();
        wrong_checksum[whole.len() - 6] ^= 1;
        let cuts = (12..whole.len()).step_by(whole.len() / 8).map(|cut| whole[..cut].to_vec());
        for bytes in cuts.chain([wrong_checksum]) {
            folder.write("log", bytes);
            for command in ["verify", "dump", "recover --dry-run"] {
                folder.run(&format!("{command} log")).exits(4).says("gzip stream is broken");
            }
            assert_ne!(folder.run("import log --log b.wlog").code, 0);
        }
    }
}

#[test]
fn what_cannot_be_read_is_named() {
    let folder = Folder::new();
    let database = std::fs::read(testdata("sqlite/shop.db")).unwrap();
    for (bytes, exit, words) in [
        (b"\xfd7zXZ\0\0\x04".to_vec(), 1, "compressed with xz"),
        (b"BZh91AY&SYabcdefgh".to_vec(), 1, "compressed with bzip2"),
        (b"PK\x03\x04\x14\0".to_vec(), 1, "compressed with zip"),
        (gzipped(&[1; 5000]), 1, "compressed with gzip, and what it holds is not a log"),
        (gzipped(&database), 2, "holds a database, not its log"),
    ] {
        folder.write("file", bytes);
        folder.run("verify file").exits(exit).says(words);
    }
}

#[test]
fn a_sqlite_wal_is_read_with_its_database() {
    let folder = Folder::with(&["sqlite/shop.db", "sqlite/shop.db-wal"]);
    let expected = folder.run("dump shop.db-wal").exits(0).stdout;
    folder.write("shop.db-wal.gz", gzipped(&folder.read("shop.db-wal")));
    std::fs::remove_file(folder.path("shop.db-wal")).unwrap();
    assert_eq!(folder.run("dump shop.db-wal.gz --data shop.db").exits(0).stdout, expected);
}
