//! The records that a rescue file adds to the native format.

use std::io::Cursor;
use std::path::{Path, PathBuf};

use binrw::{BinRead, BinWrite, binrw};

use super::fingerprint::Fingerprint;
use crate::disk::platform::{path_from_stored, path_to_stored};
use crate::disk::{ReadDisk, planned_name};
use crate::engines::native::Writer;
use crate::error::Result;
use crate::record::{Body, Other, Time};

/// How a command changes a file, and so how the file is put back.
#[binrw]
#[brw(little, repr = u8)]
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub enum Treatment {
    /// The data file, written in place.
    Data = 1,
    /// A log, written in place with a sync after each write.
    Patched = 2,
    Replaced = 3,
    Removed = 4,
}

/// Describes the file whose bytes the transaction with this number holds.
#[binrw]
#[brw(little)]
#[derive(Debug, Clone)]
pub struct FileNote {
    pub number: u8,
    pub treatment: Treatment,
    pub before: Fingerprint,
    /// The greatest length that the command gives the file.
    pub largest_size: u64,
    pub name: Name,
}

/// A path, relative to the rescue file's folder.
#[binrw]
#[brw(little)]
#[derive(Debug, Clone)]
pub struct Name {
    #[br(temp)]
    #[bw(try_calc = u16::try_from(stored.len()))]
    length: u16,
    #[br(count = length)]
    stored: Vec<u8>,
}

impl Name {
    /// The name of `path` in the rescue file at `rescue`.
    pub fn of(disk: &dyn ReadDisk, rescue: &Path, path: &Path) -> Result<Self> {
        Ok(Self { stored: path_to_stored(&planned_name(disk, rescue, path)?) })
    }

    pub fn path(&self, rescue: &Path) -> PathBuf {
        rescue.with_file_name(path_from_stored(&self.stored))
    }
}

/// A [`Witness`](crate::disk::Witness) as the command found it. Times are nanoseconds since 1970,
/// and 0 if they are not known.
#[binrw]
#[brw(little)]
#[derive(Debug, Clone)]
pub struct WitnessNote {
    pub fingerprint: Fingerprint,
    pub written_time: u64,
    pub unwritten_time: u64,
    pub written: Name,
    pub unwritten: Name,
}

/// The payload of a record that other readers pass over. The first byte is also its record kind.
#[binrw]
#[brw(little)]
#[derive(Debug, Clone)]
pub enum Note {
    #[brw(magic = 32u8)]
    File(FileNote),
    /// The command has durably left this file so.
    #[brw(magic = 33u8)]
    Result { number: u8, after: Fingerprint },
    /// A revert has begun: the files may be anywhere between their two states.
    #[brw(magic = 34u8)]
    Reverting,
    /// This file's bytes are not in the rescue file, but in a hard link beside it.
    #[brw(magic = 35u8)]
    Linked { number: u8 },
    /// This file did not exist, and the command gives it this content.
    #[brw(magic = 36u8)]
    Created { number: u8, content: Fingerprint },
    /// This is a folder that did not exist.
    #[brw(magic = 37u8)]
    CreatedFolder { number: u8 },
    /// The command has more files to change, and goes on in the next rescue file.
    #[brw(magic = 38u8)]
    Continued,
    #[brw(magic = 39u8)]
    Witness(WitnessNote),
}

impl Note {
    pub fn append_to(&self, writer: &mut Writer) -> Result<()> {
        let mut bytes = Cursor::new(Vec::new());
        self.write(&mut bytes).expect("a path that the system accepts is under 64 KiB");
        let bytes = bytes.into_inner();
        let other = Other { kind: bytes[0], payload: &bytes[1..] };
        writer.append(&Body::Other(other), Some(Time::now())).map(drop)
    }

    /// `None` for a record that this release does not know.
    pub fn parse(other: &Other<'_>) -> Option<Self> {
        Self::read(&mut Cursor::new([&[other.kind], other.payload].concat())).ok()
    }
}
