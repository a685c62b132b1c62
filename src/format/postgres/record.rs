//! A record that has passed its checksum, and the blocks and data in it.

use super::layout::{RECORD_HEADER, RecordHeader, RelationFile, take, take_u16, take_u32};
use super::managers::{DATABASE, HEAP, HEAP2, RELMAP, STANDBY, TABLESPACE, TRANSACTION, XLOG};
use super::version::Version;
use crate::record::Lsn;

const MAX_BLOCK_ID: u8 = 32;
const TOP_XID: u8 = 252;
const ORIGIN: u8 = 253;
const LONG_DATA: u8 = 254;
const SHORT_DATA: u8 = 255;

const HAS_IMAGE: u8 = 0x10;
const SAME_FILE: u8 = 0x80;
const IMAGE_HAS_HOLE: u8 = 1;

/// A manager, and an operation of it.
pub type Op = (u8, u8);

pub const CHECKPOINT_SHUTDOWN: Op = (XLOG, 0x00);
pub const CHECKPOINT_ONLINE: Op = (XLOG, 0x10);
pub const SWITCH: Op = (XLOG, 0x40);
pub const BACKUP_END: Op = (XLOG, 0x50);
pub const RESTORE_POINT: Op = (XLOG, 0x70);
pub const END_OF_RECOVERY: Op = (XLOG, 0x90);
pub const COMMIT: Op = (TRANSACTION, 0x00);
pub const PREPARE: Op = (TRANSACTION, 0x10);
pub const ABORT: Op = (TRANSACTION, 0x20);
pub const COMMIT_PREPARED: Op = (TRANSACTION, 0x30);
pub const ABORT_PREPARED: Op = (TRANSACTION, 0x40);
pub const ASSIGNMENT: Op = (TRANSACTION, 0x50);
pub const RELMAP_UPDATE: Op = (RELMAP, 0x00);
pub const TABLESPACE_DROP: Op = (TABLESPACE, 0x10);
pub const LOCK: Op = (STANDBY, 0x00);
pub const RUNNING_XACTS: Op = (STANDBY, 0x10);
pub const INSERT: Op = (HEAP, 0x00);
pub const DELETE: Op = (HEAP, 0x10);
pub const UPDATE: Op = (HEAP, 0x20);
pub const HOT_UPDATE: Op = (HEAP, 0x40);
pub const INPLACE: Op = (HEAP, 0x70);
pub const MULTI_INSERT: Op = (HEAP2, 0x50);

#[derive(Debug, Clone, Copy)]
pub struct WalRecord<'a> {
    pub lsn: Lsn,
    pub header: RecordHeader,
    /// The record without page headers. Only the start of a huge one is kept.
    pub bytes: &'a [u8],
    pub version: Version,
}

/// A page that a record changes.
#[derive(Debug, Clone, Copy, Default)]
pub struct Block {
    pub id: u8,
    pub file: RelationFile,
    pub fork: u8,
    pub number: u32,
    pub image: Option<Image>,
    data_length: u16,
    /// How many bytes the earlier blocks' images and data take.
    payload_at: usize,
}

/// How a full-page image is stored.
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

    /// The OID of the database whose files the record removes.
    pub fn dropped_database(&self) -> Option<u32> {
        let drop = (DATABASE, if self.version.0 >= 15 { 0x20 } else { 0x10 });
        (self.header.op() == drop).then(|| take_u32(&mut self.main_data()))?
    }

    #[inline]
    pub fn blocks(&self) -> Blocks<'a> {
        Blocks {
            rest: &self.bytes[RECORD_HEADER..],
            cut_off: (self.header.length as usize).saturating_sub(self.bytes.len()),
            version: self.version,
            file: RelationFile::default(),
            payload: 0,
            top_xid: None,
        }
    }

    /// The blocks' payloads followed by the main data, and where the main data starts in that.
    #[inline]
    fn payload(&self) -> (&'a [u8], usize) {
        let mut blocks = self.blocks();
        blocks.by_ref().for_each(drop);
        (blocks.rest, blocks.payload)
    }

    /// What the record holds apart from its blocks.
    #[inline]
    pub fn main_data(&self) -> &'a [u8] {
        let (payload, start) = self.payload();
        payload.get(start..).unwrap_or_default()
    }

    /// The stored image and the data of one of the record's blocks.
    pub fn block_payload(&self, block: &Block) -> Option<(&'a [u8], &'a [u8])> {
        let image_length = block.image.map_or(0, |image| image.length.into());
        let (image, rest) =
            self.payload().0.get(block.payload_at..)?.split_at_checked(image_length)?;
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
    file: RelationFile,
    payload: usize,
    /// The parent that a subtransaction's first record may name. Set once all blocks are read.
    pub top_xid: Option<u32>,
}

impl Blocks<'_> {
    #[inline(always)]
    fn block(&mut self, id: u8) -> Option<Block> {
        let [flags] = take(&mut self.rest)?;
        let data_length = take_u16(&mut self.rest)?;
        let image = if flags & HAS_IMAGE == 0 { None } else { Some(self.image()?) };
        if flags & SAME_FILE == 0 {
            let rest = &mut self.rest;
            self.file = RelationFile {
                tablespace: take_u32(rest)?,
                database: take_u32(rest)?,
                number: take_u32(rest)?,
            };
        }
        let (number, payload_at) = (take_u32(&mut self.rest)?, self.payload);
        self.payload += usize::from(data_length) + image.map_or(0, |it| usize::from(it.length));
        Some(Block {
            id,
            file: self.file,
            fork: flags & 0xF,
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
            ..=14 => (flags & 2 != 0).then_some(ImageCompression::Pglz),
            _ if flags & 4 != 0 => Some(ImageCompression::Pglz),
            _ if flags & 8 != 0 => Some(ImageCompression::Lz4),
            _ => (flags & 0x10 != 0).then_some(ImageCompression::Zstd),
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
        while self.rest.len() + self.cut_off > self.payload {
            match take(&mut self.rest)? {
                [id @ ..=MAX_BLOCK_ID] => return self.block(id),
                [TOP_XID] => self.top_xid = take_u32(&mut self.rest),
                [ORIGIN] => drop(take_u16(&mut self.rest)),
                [LONG_DATA] => return take_u32(&mut self.rest).and(None),
                [SHORT_DATA] => return take::<1>(&mut self.rest).and(None),
                _ => self.rest = &[],
            }
        }
        None
    }
}
