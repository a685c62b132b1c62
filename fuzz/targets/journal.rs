//! A SQLite rollback journal and its database. Sealing follows `formats/sqlite.md`.

#![no_main]

use walmend::disk::sim::SimDisk;
use walmend_fuzz::{Input, exercise};

fn word(journal: &[u8], at: usize) -> Option<usize> {
    Some(u32::from_be_bytes(*journal.get(at..)?.first_chunk()?) as usize)
}

/// Gives every counted record of every segment its checksum. It ends where the file does.
fn seal(journal: &mut [u8]) -> Option<()> {
    let (sector, page_size) = (word(journal, 20)?.max(32), word(journal, 24)?);
    let mut at = 0;
    loop {
        let (count, nonce) = (word(journal, at + 8)?, word(journal, at + 12)?);
        at += sector;
        for _ in 0..count {
            let (image, checksum) = journal.get_mut(at + 4..)?.split_at_mut_checked(page_size)?;
            let samples = image.iter().rev().skip(199).step_by(200);
            let sum = nonce + samples.map(|&byte| usize::from(byte)).sum::<usize>();
            *checksum.first_chunk_mut()? = (sum as u32).to_be_bytes();
            at += page_size + 8;
        }
        at = at.next_multiple_of(sector);
    }
}

libfuzzer_sys::fuzz_target!(|bytes: &[u8]| {
    let Some(input) = Input::parse(bytes) else { return };
    let [mut journal, database] = input.parts.map(<[u8]>::to_vec);
    if input.is_sealed() {
        seal(&mut journal);
    }
    input.damage(&mut journal);
    let disk = SimDisk::new();
    disk.put("db-journal", journal);
    disk.put("db", database);
    exercise(&disk, "db-journal", &input);
});
