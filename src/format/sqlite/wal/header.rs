//! Works out what a damaged WAL header said, from the frames behind it.

use super::layout::{FrameHeader, HEADER, Header, MAGIC, VERSION};
use crate::error::Result;
use crate::format::BadSectorReader;
use crate::format::sqlite::parse;

/// How far in to look for two frames that chain, since what hit the header may have hit frames too.
const SEARCHED: u64 = 256 << 10;
/// How many pairs with equal salts are summed, for each page size.
const MAX_TRIED: usize = 256;

/// A header under which the frames chain, if there is one.
pub fn infer(reader: &BadSectorReader, damaged: &Header) -> Result<Option<Header>> {
    let bytes = reader.read_vec(HEADER, SEARCHED)?;
    let shapes = (9..=16).flat_map(|power| [(1 << power, MAGIC), (1 << power, MAGIC | 1)]);
    let shapes =
        shapes.map(|(page_size, magic)| Header { magic, version: VERSION, page_size, ..*damaged });
    Ok(displaced(&reader.read_vec(0, SEARCHED)?)
        .or_else(|| shapes.clone().find_map(|shape| from_first_frame(shape, &bytes)))
        .or_else(|| shapes.clone().find_map(|shape| from_later_frames(shape, &bytes)))
        .or_else(|| shapes.clone().find_map(|shape| from_shifted_frames(shape, &bytes))))
}

/// A sound header behind bytes that were put before it.
fn displaced(bytes: &[u8]) -> Option<Header> {
    let places = memchr::memmem::find_iter(bytes, &MAGIC.to_be_bytes()[..3]).collect::<Vec<_>>();
    let mut headers = places.into_iter().filter_map(|at| parse::<Header>(&bytes[at..]));
    headers.find(|header| header.is_sound() && header.version == VERSION)
}

/// Two frames that chain, where bytes were inserted into the header or removed from it.
fn from_shifted_frames(shape: Header, bytes: &[u8]) -> Option<Header> {
    let len = shape.frame_len() as usize;
    let pairs = bytes.windows(2 * len);
    let alike =
        pairs.filter(|it| it[8..16] == it[len + 8..][..8] && it[16..24] != it[len + 16..][..8]);
    alike.take(MAX_TRIED).find_map(|pair| from_later_frames(shape, pair))
}

/// The first frame chains to the header's sums: to those stored, or to those it should have.
fn from_first_frame(shape: Header, bytes: &[u8]) -> Option<Header> {
    let frame = bytes.get(..shape.frame_len() as usize)?;
    let (head, summer) = (FrameHeader::of(frame), shape.summer());
    let header = Header { salts: head.salts, ..shape };
    let sums = [header.sums, header.right_sums()]
        .into_iter()
        .find(|&sums| head.page != 0 && summer.chain(sums, summer.share(frame)) == head.sums)?;
    Some(Header { sums, ..header })
}

fn from_later_frames(shape: Header, bytes: &[u8]) -> Option<Header> {
    let (frames, summer) = (bytes.chunks_exact(shape.frame_len() as usize), shape.summer());
    frames.clone().zip(frames.skip(1)).find_map(|(before, frame)| {
        let (before, head) = (FrameHeader::of(before), FrameHeader::of(frame));
        (head.page != 0 && summer.chain(before.sums, summer.share(frame)) == head.sums)
            .then_some(Header { salts: head.salts, ..shape })
    })
}
