//! Ways to read a log that the WAL and the journal share.

use std::ops::Range;

use super::per_chunk;
use crate::error::Result;
use crate::format::{BadSectorReader, Progress, default_threads, fill_in_parallel, go_on_if};

/// Parses the items of `len` bytes each that fill `bytes`, on several threads, and visits the results
/// in order. `progress` counts bytes.
pub fn for_each_item<T: Send>(
    reader: &BadSectorReader,
    bytes: Range<u64>,
    len: u64,
    progress: Option<&Progress>,
    parse: impl Fn(&[u8]) -> T + Sync,
    mut visit: impl FnMut(T) + Send,
) -> Result<()> {
    let read_len = per_chunk(len) as u64 * len;
    let fill = |job, (buffer, items): &mut (Vec<u8>, Vec<T>)| {
        let offset = bytes.start + job * read_len;
        buffer.resize(read_len.min(bytes.end - offset) as usize, 0);
        reader.read(buffer, offset)?;
        items.extend(buffer.chunks_exact(len as usize).map(&parse));
        progress.map_or(Ok(()), |progress| progress.advance(buffer.len() as u64))
    };
    let reads = (bytes.end - bytes.start).div_ceil(read_len);
    fill_in_parallel(reads, default_threads(), fill, |(_, items)| {
        items.drain(..).for_each(&mut visit);
        go_on_if(true)
    })
}
