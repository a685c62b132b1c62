//! A record that has passed its checksum, and the blocks and data in it.

use super::body::{RecordBody, xlog};
use super::layout::{RECORD_HEADER, RecordHeader, RelFileLocator, Xid, take, take_u16, take_u32};
use super::managers::{HEAP, HEAP2, TRANSACTION, XLOG};
use super::version::Version;
use crate::record::Lsn;

const MAX_BLOCK_ID: u8 = 32;
const TOP_XID: u8 = 252;
const ORIGIN: u8 = 253;
const LONG_DATA: u8 = 254;
const SHORT_DATA: u8 = 255;

const HAS_IMAGE: u8 = 0x10;
const FORK_MASK: u8 = 0x0F;
const SAME_FILE: u8 = 0x80;
const IMAGE_HAS_HOLE: u8 = 0x01;
const IMAGE_IS_PGLZ_BEFORE_15: u8 = 0x02;
const IMAGE_IS_PGLZ: u8 = 0x04;
const IMAGE_IS_LZ4: u8 = 0x08;
const IMAGE_IS_ZSTD: u8 = 0x10;

/// A manager, and an operation of it.
pub type Op = (u8, u8);

/// The rest of the segment is unused.
pub const SWITCH: Op = (XLOG, xlog::SWITCH);

/// The names of a relation's forks.
pub const FORKS: [&str; 4] = ["main", "fsm", "vm", "init"];
/// The fork that holds the rows.
pub const MAIN_FORK: u8 = 0;
pub const VM_FORK: u8 = 2;

#[derive(Debug, Clone, Copy)]
pub struct WalRecord<'a> {
    pub lsn: Lsn,
    pub header: RecordHeader,
    /// The record without page headers. Only the start of a huge one is kept.
    pub bytes: &'a [u8],
    pub version: Version,
}

/// What a record says, read once for all who need it.
#[derive(Debug, Clone, Copy)]
pub struct DecodedRecord<'a> {
    pub lsn: Lsn,
    /// The transaction or subtransaction that wrote it; 0 if none did.
    pub xid: Xid,
    /// Under `wal_level = logical`, a subtransaction's first record names its top-level transaction.
    pub top_xid: Option<Xid>,
    /// In a heap record, the page of the row.
    pub first_block: Option<Block>,
    pub body: RecordBody<'a>,
    pub has_one_block: bool,
    pub payload: Payload<'a>,
}

/// A page that a record changes: `XLogRecordBlockHeader`, and what follows that.
#[derive(Debug, Clone, Copy, Default)]
pub struct Block {
    pub id: u8,
    pub file: RelFileLocator,
    pub fork: u8,
    pub number: u32,
    pub image: Option<Image>,
    data_length: u16,
    /// How many bytes the earlier blocks' images and data take.
    payload_at: usize,
}

/// How a full-page image is stored: `XLogRecordBlockImageHeader`.
#[derive(Debug, Clone, Copy)]
pub struct Image {
    pub length: u16,
    /// The page's free space is left out from here.
    pub hole_offset: u16,
    pub compression: Option<ImageCompression>,
}

#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub enum ImageCompression {
    Pglz,
    Lz4,
    Zstd,
}

impl Block {
    #[inline]
    pub fn fork_name(&self) -> &'static str {
        FORKS.get(usize::from(self.fork)).unwrap_or(&"unknown")
    }
}

impl RecordHeader {
    #[inline(always)]
    pub fn op(&self) -> Op {
        // These managers use the top bit as a flag.
        let mask = if matches!(self.manager, TRANSACTION | HEAP | HEAP2) { 0x70 } else { 0xF0 };
        (self.manager, self.info & mask)
    }
}

impl<'a> WalRecord<'a> {
    /// The record in `bytes`, which a reader has checked.
    #[inline]
    pub fn new(lsn: Lsn, bytes: &'a [u8], version: Version) -> Option<Self> {
        Some(Self { lsn, header: RecordHeader::parse(bytes)?, bytes, version })
    }

    /// Reads its headers and its main data, in one pass. The result is large, and is inlined so
    /// that it is not copied.
    #[inline(always)]
    pub fn decode(&self) -> DecodedRecord<'a> {
        let mut blocks = self.blocks();
        let (first_block, further_blocks) = (blocks.next(), blocks.by_ref().count());
        let body = RecordBody::decode(&self.header, blocks.main_data(), self.version);
        DecodedRecord {
            lsn: self.lsn,
            xid: self.header.xid,
            top_xid: blocks.top_xid,
            first_block,
            body,
            has_one_block: first_block.is_some() && further_blocks == 0,
            payload: blocks.payload(),
        }
    }

    /// Reads only its main data.
    #[inline]
    pub fn body(&self) -> RecordBody<'a> {
        RecordBody::decode(&self.header, self.after_headers().main_data(), self.version)
    }

    #[inline]
    pub fn blocks(&self) -> Blocks<'a> {
        Blocks {
            rest: &self.bytes[RECORD_HEADER..],
            cut_off: (self.header.length as usize).saturating_sub(self.bytes.len()),
            version: self.version,
            file: RelFileLocator::default(),
            payload: 0,
            top_xid: None,
            is_done: false,
        }
    }

    #[inline]
    fn after_headers(&self) -> Blocks<'a> {
        let mut blocks = self.blocks();
        blocks.by_ref().for_each(drop);
        blocks
    }
}

/// What follows a record's headers.
#[derive(Debug, Clone, Copy)]
pub struct Payload<'a> {
    of_blocks: &'a [u8],
    /// Empty if not all of it was kept.
    pub main_data: &'a [u8],
}

impl<'a> Payload<'a> {
    /// The stored image and the data of one of the record's blocks.
    #[inline]
    pub fn of(&self, block: &Block) -> Option<(&'a [u8], &'a [u8])> {
        let image_length = block.image.map_or(0, |image| image.length.into());
        let (image, rest) =
            self.of_blocks.get(block.payload_at..)?.split_at_checked(image_length)?;
        Some((image, rest.get(..block.data_length.into())?))
    }
}

/// Reads the headers that follow a record's fixed one. It stops at one that makes no sense.
#[derive(Clone)]
pub struct Blocks<'a> {
    rest: &'a [u8],
    /// How many bytes of the record were not kept.
    cut_off: usize,
    version: Version,
    file: RelFileLocator,
    payload: usize,
    /// Set only once all blocks are read.
    top_xid: Option<Xid>,
    /// Whether the last header has been read, so that `rest` is the payload.
    is_done: bool,
}

impl<'a> Blocks<'a> {
    /// It follows the blocks' images and data, so all their headers must have been read.
    #[inline(always)]
    fn main_data(&self) -> &'a [u8] {
        self.rest.get(self.payload..).unwrap_or_default()
    }

    #[inline(always)]
    fn payload(&self) -> Payload<'a> {
        let main_data = if self.cut_off == 0 { self.main_data() } else { &[] };
        Payload { of_blocks: self.rest, main_data }
    }

    #[inline(always)]
    fn block(&mut self, id: u8) -> Option<Block> {
        let [flags] = take(&mut self.rest)?;
        let data_length = take_u16(&mut self.rest)?;
        let image = if flags & HAS_IMAGE == 0 { None } else { Some(self.image()?) };
        if flags & SAME_FILE == 0 {
            let rest = &mut self.rest;
            self.file = RelFileLocator {
                spc_oid: take_u32(rest)?,
                db_oid: take_u32(rest)?,
                rel_number: take_u32(rest)?,
            };
        }
        let (number, payload_at) = (take_u32(&mut self.rest)?, self.payload);
        self.payload += usize::from(data_length) + image.map_or(0, |it| usize::from(it.length));
        Some(Block {
            id,
            file: self.file,
            fork: flags & FORK_MASK,
            number,
            image,
            data_length,
            payload_at,
        })
    }

    fn image(&mut self) -> Option<Image> {
        let (length, hole_offset) = (take_u16(&mut self.rest)?, take_u16(&mut self.rest)?);
        let [flags] = take(&mut self.rest)?;
        let compression = match self.version.0 {
            ..=14 => (flags & IMAGE_IS_PGLZ_BEFORE_15 != 0).then_some(ImageCompression::Pglz),
            _ if flags & IMAGE_IS_PGLZ != 0 => Some(ImageCompression::Pglz),
            _ if flags & IMAGE_IS_LZ4 != 0 => Some(ImageCompression::Lz4),
            _ => (flags & IMAGE_IS_ZSTD != 0).then_some(ImageCompression::Zstd),
        };
        if compression.is_some() && flags & IMAGE_HAS_HOLE != 0 {
            // The hole's length, which also follows from the length once decompressed.
            take_u16(&mut self.rest)?;
        }
        Some(Image { length, hole_offset, compression })
    }
}

impl Iterator for Blocks<'_> {
    type Item = Block;

    #[inline(always)]
    fn next(&mut self) -> Option<Block> {
        while !self.is_done && self.rest.len() + self.cut_off > self.payload {
            match take(&mut self.rest)? {
                [id @ ..=MAX_BLOCK_ID] => return self.block(id),
                [TOP_XID] => self.top_xid = take_u32(&mut self.rest),
                [ORIGIN] => drop(take_u16(&mut self.rest)),
                [id @ (LONG_DATA | SHORT_DATA)] => {
                    // The main data is all that the blocks leave, so its length is not needed.
                    self.is_done = true;
                    self.rest.split_off(..if id == LONG_DATA { 4 } else { 1 })?;
                }
                _ => self.rest = &[],
            }
        }
        None
    }
}
