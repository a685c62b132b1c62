//! The header: two identical copies, changed one after the other so that one is always whole.

use std::ops::Range;

use binrw::binrw;

use super::layout::{Frame, HEAD, crc, emit, parse};
use crate::disk::{Change, Source, View};
use crate::error::{Error, ErrorKind, Result};
use crate::format::{BadSectorReader, Role};
use crate::limits;
use crate::record::codes::UNREADABLE;
use crate::record::{Lsn, Method, Time};

pub const MAGIC: [u8; 8] = *b"\x89WLOG\r\n\x1a";
pub const VERSION: u16 = 1;
/// The length of the part of a copy that can change.
pub const FIXED: u64 = 512;
/// No two copies share a sector, even on a disk with 4 KiB ones.
const MIN_COPY: u64 = 4096;
const MAX_COPY: u64 = 1 << 29;

const METHODS: [Method; 3] = [Method::Undo, Method::Redo, Method::UndoRedo];
const ROLES: [Role; 3] = [Role::Live, Role::Archive, Role::Rescue];

/// The first sector of a header copy, less its checksum.
#[binrw]
#[brw(little, magic = b"\x89WLOG\r\n\x1a")]
#[derive(Debug, Clone, PartialEq, Eq)]
pub struct Fixed {
    pub version: u16,
    #[br(try_map = |code: u8| METHODS.get(usize::from(code).wrapping_sub(1)).copied().ok_or("method"))]
    #[bw(map = |method| code_of(&METHODS, method) + 1)]
    pub method: Method,
    #[br(try_map = |code: u8| ROLES.get(usize::from(code)).copied().ok_or("role"))]
    #[bw(map = |role| code_of(&ROLES, role))]
    pub role: Role,
    pub copy_len: u32,
    pub identity: [u8; 16],
    /// Rises with each change, to tell the newer copy after an interrupted one.
    pub generation: u64,
    pub first_lsn: Lsn,
    pub first_position: u64,
    pub mark: Lsn,
    /// The log was synced through this record, which ends at `sealed_position`.
    pub sealed_lsn: Lsn,
    pub sealed_position: u64,
    /// No unnamed transaction up to `sealed_lsn` has a higher number.
    pub highest_txn: u64,
    pub created: u64,
    pub names_len: u32,
    pub names_checksum: u32,
    reserved: [u8; 404],
}

fn code_of<T: PartialEq>(known: &[T], value: &T) -> u8 {
    known.iter().position(|candidate| candidate == value).unwrap_or(0) as u8
}

/// What every version keeps at the start of a copy.
#[binrw]
#[brw(little, magic = b"\x89WLOG\r\n\x1a")]
struct Versioned {
    version: u16,
}

/// The start of [`Fixed`], which can be read without its checksum.
#[binrw]
#[brw(little, magic = b"\x89WLOG\r\n\x1a")]
struct Lead {
    #[brw(pad_before = 4)]
    copy_len: u32,
    identity: [u8; 16],
}

impl Fixed {
    /// The header of an empty log, and `names` padded to fill the rest of a copy.
    pub fn new(method: Method, role: Role, first_lsn: Lsn, mut names: Vec<u8>) -> (Self, Vec<u8>) {
        let names_len = names.len() as u32;
        let copy_len = (FIXED + u64::from(names_len)).next_power_of_two().max(MIN_COPY);
        names.resize((copy_len - FIXED) as usize, 0);
        let fixed = Self {
            version: VERSION,
            method,
            role,
            copy_len: copy_len as u32,
            identity: random_identity(),
            generation: 1,
            first_lsn,
            first_position: 0,
            mark: first_lsn,
            sealed_lsn: first_lsn - 1,
            sealed_position: 0,
            highest_txn: 0,
            created: Time::now().0,
            names_len,
            names_checksum: crc(&names),
            reserved: [0; 404],
        };
        (fixed, names)
    }

    pub fn encode(&self) -> Vec<u8> {
        let mut sector = Vec::new();
        emit(self, &mut sector);
        emit(&crc(&sector), &mut sector);
        sector
    }

    fn decode(sector: &[u8]) -> Option<Self> {
        let (covered, checksum) = sector.get(..FIXED as usize)?.split_last_chunk::<4>()?;
        let fixed =
            parse::<Self>(covered).filter(|_| crc(covered) == u32::from_le_bytes(*checksum))?;
        fixed.is_consistent().then_some(fixed)
    }

    fn is_consistent(&self) -> bool {
        let copy_len = u64::from(self.copy_len);
        self.version == VERSION
            && copy_len.is_power_of_two()
            && (MIN_COPY..=MAX_COPY).contains(&copy_len)
            && u64::from(self.names_len) <= copy_len - FIXED
            && self.sealed_lsn <= limits::LSN.max
            && (1..=self.sealed_lsn + 1).contains(&self.first_lsn)
            && (self.first_lsn..=self.sealed_lsn + 1).contains(&self.mark)
            && (self.first_position..1 << 62).contains(&self.sealed_position)
            && (self.sealed_lsn + 1 - self.first_lsn) * HEAD as u64
                <= self.sealed_position - self.first_position
            && self.highest_txn < 1 << 62
    }

    pub fn frame(&self) -> Frame {
        let [a, b, c, d, e, f, ..] = self.identity;
        Frame {
            method: self.method,
            first_lsn: self.first_lsn,
            records_at: 2 * u64::from(self.copy_len),
            first_position: self.first_position,
            checksum_key: u32::from_le_bytes([a, b, c, d]),
            tag_key: u16::from_le_bytes([e, f]),
        }
    }

    /// A bound on the transaction numbers up to `lsn`: each new one takes at least one record.
    pub fn highest_txn_at(&self, lsn: Lsn) -> u64 {
        self.highest_txn + lsn.saturating_sub(self.sealed_lsn)
    }

    /// The next generation, which says that the log is synced through `lsn`, ending at `position`.
    pub fn sealed_at(&self, lsn: Lsn, position: u64) -> Self {
        Self {
            generation: self.generation.saturating_add(1),
            sealed_lsn: lsn,
            sealed_position: position,
            highest_txn: self.highest_txn_at(lsn),
            ..self.clone()
        }
    }
}

fn random_identity() -> [u8; 16] {
    use std::hash::{BuildHasher, RandomState};
    // The standard library seeds these hashers from the operating system.
    let word = || u128::from(RandomState::new().hash_one(std::time::SystemTime::now()));
    ((word() << 64) | word()).to_le_bytes()
}

/// A log's header as it was found.
#[derive(Debug, Clone)]
pub struct Header {
    pub fixed: Fixed,
    /// Where a sound copy of the names stands.
    names_at: u64,
    sound: [bool; 2],
    /// The copy to write first, because the other is as good or better.
    spare: usize,
}

/// Where the second copy may stand when the first cannot say.
fn spare_offsets(size: u64) -> impl Iterator<Item = u64> {
    (MIN_COPY.ilog2()..=MAX_COPY.ilog2())
        .map(|power| 1 << power)
        .take_while(move |&offset| offset < size)
}

/// The fixed part of the second copy.
pub fn find_spare(reader: &BadSectorReader) -> Result<Option<Fixed>> {
    for offset in spare_offsets(reader.size()) {
        if let Some(fixed) = Fixed::decode(&reader.read_vec(offset, FIXED)?) {
            return Ok((u64::from(fixed.copy_len) == offset).then_some(fixed));
        }
    }
    Ok(None)
}

impl Header {
    /// The header of a file that was just written with two copies of `fixed`.
    pub fn fresh(fixed: Fixed) -> Self {
        Self { fixed, names_at: FIXED, sound: [true; 2], spare: 1 }
    }

    pub fn read(reader: &BadSectorReader) -> Result<Self> {
        let first = Fixed::decode(&reader.read_vec(0, FIXED)?);
        let second = match &first {
            Some(first) => {
                Fixed::decode(&reader.read_vec(first.copy_len.into(), FIXED)?).filter(|second| {
                    (second.identity, second.copy_len) == (first.identity, first.copy_len)
                })
            }
            None => find_spare(reader)?,
        };
        let copies = [first, second];
        let generation = |copy: usize| copies[copy].as_ref().map(|fixed| fixed.generation);
        let newest = usize::from(generation(1) > generation(0));
        let Some(fixed) = copies[newest].clone() else { return Self::read_shifted(reader) };

        if reader.size() < 2 * u64::from(fixed.copy_len) {
            return Err(unusable(reader)?);
        }
        let places = [FIXED, FIXED + u64::from(fixed.copy_len)];
        let names_sound =
            [names_match(reader, &fixed, places[0])?, names_match(reader, &fixed, places[1])?];
        let sound = [0, 1].map(|copy| copies[copy].is_some() && names_sound[copy]);
        let Some(copy) = names_sound.iter().position(|&sound| sound) else {
            return Self::read_shifted(reader);
        };
        let names_at = places[copy];
        let spare = sound.iter().position(|&sound| !sound).unwrap_or(1 - newest);
        Ok(Self { fixed, names_at, sound, spare })
    }

    fn read_shifted(reader: &BadSectorReader) -> Result<Self> {
        match find_shifted_copy(reader)? {
            Some((fixed, names_at)) if reader.size() >= 2 * u64::from(fixed.copy_len) => {
                Ok(Self { fixed, names_at, sound: [false; 2], spare: 0 })
            }
            _ => Err(unusable(reader)?),
        }
    }

    /// The names. They are checked again, since a failing disk may not give the same bytes twice.
    pub fn names(&self, reader: &BadSectorReader) -> Result<Vec<u8>> {
        let mut names = reader.read_vec(self.names_at, u64::from(self.fixed.copy_len) - FIXED)?;
        if crc(&names) != self.fixed.names_checksum {
            let message = "the header was read twice, and gave different bytes";
            let error = Error::new(ErrorKind::Io, message, UNREADABLE.advice);
            return Err(error.in_file(reader.source().path()));
        }
        names.truncate(self.fixed.names_len as usize);
        Ok(names)
    }

    /// The number, from 1, and the bytes of each damaged copy.
    pub fn damaged_copies(&self) -> impl Iterator<Item = (usize, Range<u64>)> + '_ {
        let len = u64::from(self.fixed.copy_len);
        (0..2)
            .filter(|&copy| !self.sound[copy])
            .map(move |copy| (copy + 1, copy as u64 * len..(copy as u64 + 1) * len))
    }

    fn padded_names(&self) -> Range<u64> {
        self.names_at..self.names_at + u64::from(self.fixed.copy_len) - FIXED
    }

    /// The writes that atomically make `fixed` the header, and restore a damaged copy on the way.
    pub fn changes_to(&self, fixed: &Fixed, file: &Source) -> Result<Vec<Change>> {
        [self.spare, 1 - self.spare]
            .into_iter()
            .map(|copy| self.write_of(copy, fixed, file))
            .collect()
    }

    /// The writes that restore the damaged copies and touch no sound one.
    pub fn restoring_changes(&self, file: &Source) -> Result<Vec<Change>> {
        (0..2)
            .filter(|&copy| !self.sound[copy])
            .map(|copy| self.write_of(copy, &self.fixed, file))
            .collect()
    }

    fn write_of(&self, copy: usize, fixed: &Fixed, file: &Source) -> Result<Change> {
        let mut bytes = fixed.encode();
        if !self.sound[copy] {
            bytes.resize(fixed.copy_len as usize, 0);
            file.read_exact(&mut bytes[FIXED as usize..], self.names_at)?;
        }
        Ok(Change::Write { offset: copy as u64 * u64::from(fixed.copy_len), bytes })
    }

    /// The start of a new file: two copies of `fixed` with this header's names.
    pub fn copies_of(&self, fixed: &Fixed, file: &Source) -> View {
        let add_copy = |view: View| view.then_bytes(fixed.encode()).then(file, self.padded_names());
        add_copy(add_copy(View::default()))
    }
}

fn names_match(reader: &BadSectorReader, fixed: &Fixed, offset: u64) -> Result<bool> {
    const PIECE: u64 = 1 << 20;
    let end = offset + u64::from(fixed.copy_len) - FIXED;
    if end > reader.size() {
        return Ok(false);
    }
    let mut digest = crc_fast::Digest::new(crc_fast::CrcAlgorithm::Crc32Iscsi);
    for at in (offset..end).step_by(PIECE as usize) {
        digest.update(&reader.read_vec(at, PIECE.min(end - at))?);
    }
    Ok(digest.finalize() == u64::from(fixed.names_checksum))
}

/// The second copy of the header that the file starts with, if bytes added to the first copy or
/// removed from it have moved it. The file's first bytes, which hold the log's identity, must be
/// intact: without them, the header of a log inside this one could be taken for its own.
fn find_shifted_copy(reader: &BadSectorReader) -> Result<Option<(Fixed, u64)>> {
    const MAX_SHIFT: u64 = 1 << 20;
    const MAX_TRIES: usize = 4;
    const THROUGH_IDENTITY: u64 = 32;
    let start = reader.read_vec(0, THROUGH_IDENTITY)?;
    let Some(Lead { copy_len, .. }) = parse(&start) else { return Ok(None) };
    let from = u64::from(copy_len).saturating_sub(MAX_SHIFT).max(1);
    let bytes = reader.read_vec(from, 2 * MAX_SHIFT)?;
    for found in memchr::memmem::find_iter(&bytes, &start).take(MAX_TRIES) {
        let offset = from + found as u64;
        if let Some(fixed) = Fixed::decode(&reader.read_vec(offset, FIXED)?)
            && names_match(reader, &fixed, offset + FIXED)?
        {
            return Ok(Some((fixed, offset + FIXED)));
        }
    }
    Ok(None)
}

fn unusable(reader: &BadSectorReader) -> Result<Error> {
    let size = reader.size();
    let sector = reader.read_vec(0, FIXED)?;
    let version = parse::<Versioned>(&sector).map_or(VERSION, |start| start.version);
    let copy_len = Fixed::decode(&sector).map_or(MIN_COPY, |fixed| fixed.copy_len.into());
    let error = if let Some(bad) = reader.unreadable_in(0..2 * copy_len) {
        let (first, last) = (bad.start, bad.end - 1);
        let message = format!(
            "the disk cannot read bytes {first} to {last}, and no copy of the header is left"
        );
        Error::new(ErrorKind::Damaged, message, UNREADABLE.advice)
    } else if version > VERSION {
        Error::new(
            ErrorKind::Unsupported,
            format!(
                "the log has format version {version}, and this walmend reads up to version {VERSION}"
            ),
            "Install a newer walmend.",
        )
    } else if size < 2 * copy_len {
        Error::new(
            ErrorKind::Damaged,
            format!(
                "the file is cut inside its header, after {size} bytes, so it holds no records"
            ),
            "If it is a copy, copy the original again. If it is the original, restore the log and its data file from a backup.",
        )
    } else {
        Error::new(
            ErrorKind::Damaged,
            "both copies of the header are damaged, so no record can be checked",
            "Restore the log from another copy, or the data file from a backup.",
        )
    };
    Ok(error.in_file(reader.source().path()))
}
