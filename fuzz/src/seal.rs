//! Makes checksums right, following `formats/sqlite.md` and `formats/postgres.md`.

fn add([mut first, mut second]: [u32; 2], bytes: &[u8], is_big_endian: bool) -> [u32; 2] {
    for &word in bytes.as_chunks().0 {
        let word = if is_big_endian { u32::from_be_bytes(word) } else { u32::from_le_bytes(word) };
        (first, second) = (second, first.wrapping_add(second).wrapping_add(word));
    }
    [first, second]
}

pub fn seal_wal(wal: &mut [u8]) {
    let Some((header, frames)) = wal.split_first_chunk_mut::<32>() else { return };
    let is_big_endian = header[3] & 1 == 1;
    let mut sums = add([0; 2], &header[..24], is_big_endian);
    header[24..].copy_from_slice(sums.map(u32::to_be_bytes).as_flattened());
    let page_size = u32::from_be_bytes(header.as_chunks().0[2]) as usize;
    for frame in frames.chunks_exact_mut(24 + page_size) {
        sums = add(add(sums, &frame[..8], is_big_endian), &frame[24..], is_big_endian);
        frame[16..24].copy_from_slice(sums.map(u32::to_be_bytes).as_flattened());
    }
}

pub fn seal_shm(shm: &mut [u8]) {
    if shm.len() >= 96 {
        let sums = add([0; 2], &shm[..40], cfg!(target_endian = "big"));
        shm[40..48].copy_from_slice(sums.map(u32::to_ne_bytes).as_flattened());
        shm.copy_within(..48, 48);
    }
}

/// Gives each record of a segment the checksum of what it holds, as far as the lengths lead.
pub fn seal_postgres_wal(segment: &mut [u8]) {
    let mut pages = Vec::from_iter(
        segment
            .chunks_mut(8192)
            .enumerate()
            .filter_map(|(number, page)| page.get_mut(if number == 0 { 40 } else { 24 }..)),
    );
    let mut records = pages.concat();
    let mut at = 0;
    while let Some(&length) = records.get(at..).and_then(<[u8]>::first_chunk) {
        let length = u32::from_le_bytes(length) as usize;
        let Some(body) = records.get(at + 24..at + length) else { break };
        let checksum = crc_fast::crc32_iscsi(&[body, &records[at..at + 20]].concat());
        records[at + 20..at + 24].copy_from_slice(&checksum.to_le_bytes());
        at += length.next_multiple_of(8);
    }
    let mut rest = &records[..];
    pages.iter_mut().for_each(|page| page.copy_from_slice(rest.split_off(..page.len()).unwrap()));
}
