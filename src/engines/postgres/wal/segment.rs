//! One segment's file, and what is wrong with it as a whole.

use std::fmt;
use std::io;
use std::path::PathBuf;

use sha1::{Digest, Sha1};

use super::Wal;
use super::files::{SegmentFile, file_name};
use super::identity::{Identity, opens_segment, segment_header};
use crate::disk::{Source, View};
use crate::engines::postgres::layout::{PAGE, PAGE_HEADER, PageHeader, Position, parse};
use crate::error::{Error, ErrorKind, Result};
use crate::escape;
use crate::logs::BadSectorReader;
use crate::logs::compression::Compression;
use crate::record::Lsn;

#[derive(Debug, Clone, PartialEq, Eq)]
pub enum Fault {
    /// It has gone since the folder was listed.
    Vanished,
    /// It holds this many bytes, which is too few.
    Short(u64),
    Long,
    /// It belongs to the cluster with this system identifier.
    Foreign(u64),
    /// It holds the WAL of this other place, as a recycled segment does.
    Misplaced(Lsn),
    /// It cannot be decompressed, for this reason.
    Undecodable(String),
    /// It may be sound, but is compressed or encrypted with this, which walmend does not read.
    Unsupported(&'static str),
    /// It cannot be opened, for this reason.
    Unopenable(String),
    /// Its name does not begin as the server spells it.
    Misnamed,
    /// Its content is not what had the SHA-1 in its name. The records are read all the same.
    WrongChecksum,
    /// It is `.partial`, and later segments follow.
    Partial,
    /// It lies in `pg_wal`, but is compressed or has more than a segment's name.
    Unprepared,
    /// This other file of the archive has the same segment's name, and other content.
    Ambiguous(PathBuf),
}

/// Whose view of the files to take.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub enum Reading {
    /// Every record that can be got at.
    Everything,
    /// That of a server which needs `pg_wal` from this LSN on: whole pages of plain files.
    AsServer(Lsn),
    /// That of a restore from an archive, which takes only whole and finished segments.
    AsRestore,
}

impl fmt::Display for Fault {
    /// A clause about the file.
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        match self {
            Self::Vanished => write!(f, "it was removed while walmend was reading"),
            Self::Short(0) => write!(f, "it is empty"),
            Self::Short(size) => write!(f, "it is cut short, at {size} bytes"),
            Self::Long => write!(f, "it is longer than a segment"),
            Self::Foreign(id) => {
                write!(f, "it belongs to another cluster (system identifier {id})")
            }
            Self::Misplaced(lsn) => {
                write!(f, "it holds the WAL of {}, not its own", Position(*lsn))
            }
            Self::Undecodable(why) => f.write_str(why),
            Self::Unsupported(name) => {
                write!(f, "it is stored with {name}, which walmend does not read")
            }
            Self::Unopenable(why) => write!(f, "it cannot be opened: {why}"),
            Self::Misnamed => write!(f, "the server asks for it by that name, in capitals"),
            Self::WrongChecksum => write!(f, "its content does not have the SHA-1 in its name"),
            Self::Partial => write!(f, "it is here only as .partial, which a restore passes over"),
            Self::Unprepared => {
                write!(f, "the server reads only a plain file with the segment's bare name")
            }
            Self::Ambiguous(other) => {
                write!(f, "it differs from its other copy, {}", escape::path(other))
            }
        }
    }
}

#[derive(Default)]
pub struct Segment {
    /// `None` if nothing in it can be used.
    pub content: Option<BadSectorReader>,
    pub fault: Option<Fault>,
    pub is_compressed: bool,
}

impl Segment {
    pub fn unusable(fault: Fault) -> Self {
        Self { fault: Some(fault), ..Self::default() }
    }

    pub fn open(wal: &Wal, file: &SegmentFile, start: Lsn) -> Result<Self> {
        let (identity, reading) = (&wal.identity, wal.reading_of(file));
        let unusable = |fault| Ok(Self::unusable(fault));
        let mut source = match Source::open(&*wal.disk, &file.path) {
            Err(error) if error.is_io(io::ErrorKind::NotFound) => return unusable(Fault::Vanished),
            Err(error) if reading == Reading::AsRestore && is_lasting(&error) => {
                let why = error.io_error().map(|cause| cause.kind().to_string());
                return unusable(Fault::Unopenable(why.unwrap_or_default()));
            }
            opened => wal.failures.watch(&opened?),
        };
        if reading == Reading::AsRestore
            && !file_name(&file.path).starts_with(&file.name.to_string())
        {
            return unusable(Fault::Misnamed);
        }
        let (compression, mut fault) = (compression_of(&source, identity)?, None);
        let is_for_server =
            matches!(reading, Reading::AsServer(from) if from < start + identity.segment_size);
        if is_for_server && (compression.is_some() || !file.path.ends_with(file.name.to_string())) {
            return unusable(Fault::Unprepared);
        }
        if let Some(compression) = compression {
            let plain = match compression.decompress(&source, identity.segment_size) {
                Err(error) if error.kind() == ErrorKind::Unsupported => {
                    return unusable(Fault::Unsupported(match compression {
                        Compression::Zstd => "zstd in a very large window",
                        other => other.name(),
                    }));
                }
                plain => plain?,
            };
            // A receiver that is still writing has not ended its stream.
            fault = plain.fault.filter(|_| !file.is_partial).map(Fault::Undecodable);
            fault = fault.or(plain.is_over_limit.then_some(Fault::Long));
            source = plain.content;
        }
        let size = source.size()?;
        if size != identity.segment_size
            && let Some(name) = unless_bad_sector(opaque_encoding(&source))?
        {
            return unusable(Fault::Unsupported(name));
        }
        if size < identity.segment_size && !file.is_partial {
            fault = fault.or(Some(Fault::Short(size)));
        } else if size > identity.segment_size {
            fault = Some(Fault::Long);
        }
        if let Some(fault) = fault.clone().filter(|_| reading == Reading::AsRestore) {
            return unusable(fault);
        }
        if is_for_server && !size.is_multiple_of(PAGE) {
            source = View::default().then(&source, 0..size / PAGE * PAGE).named(&file.path);
        }
        match unless_bad_sector(ownership(&source, start, identity))? {
            Some(foreign @ Fault::Foreign(_)) => return unusable(foreign),
            misplaced => fault = fault.or(misplaced),
        }
        if let Some(expected) = file.sha1().filter(|_| reading == Reading::AsRestore) {
            fault = fault.or(unless_bad_sector(checksum_fault(&source, expected))?);
        }
        Ok(Self {
            content: Some(BadSectorReader::new(source)?),
            fault,
            is_compressed: compression.is_some(),
        })
    }

    /// Whether two copies of a segment of `size` bytes hold the same, however they are compressed.
    pub fn is_same(&self, other: &Self, size: u64) -> Result<bool> {
        let (mut mine, mut theirs) = (vec![0; PAGE as usize], vec![0; PAGE as usize]);
        for offset in (0..size).step_by(PAGE as usize) {
            self.read(&mut mine, offset)?;
            other.read(&mut theirs, offset)?;
            if mine != theirs {
                return Ok(false);
            }
        }
        Ok(self.fault == other.fault)
    }

    /// Fills `buffer` from `offset`. What the file lacks reads as zeros.
    pub fn read(&self, buffer: &mut [u8], offset: u64) -> Result<()> {
        match &self.content {
            Some(content) => content.read(buffer, offset),
            None => {
                buffer.fill(0);
                Ok(())
            }
        }
    }
}

/// Whether a restore would fail to open the file too, however often it tried.
fn is_lasting(error: &Error) -> bool {
    use io::ErrorKind::{InvalidInput, IsADirectory, PermissionDenied};
    [PermissionDenied, IsADirectory, InvalidInput].into_iter().any(|kind| error.is_io(kind))
}

/// The encryption or compression of content that does not open as a segment does. Brotli and
/// binary OpenPGP have no signature, so their suffix must do.
fn opaque_encoding(content: &Source) -> Result<Option<&'static str>> {
    const SIGNATURES: [(&[u8], &str); 3] = [
        (b"Salted__", "OpenSSL's encryption"),
        (b"age-encryption.org/", "age's encryption"),
        (b"-----BEGIN PGP", "OpenPGP's encryption"),
    ];
    let head = content.read_vec(0, 20)?;
    if head.is_empty() || segment_header(content)?.is_some_and(|it| opens_segment(&it)) {
        return Ok(None);
    }
    let signed = SIGNATURES.iter().find(|(signature, _)| head.starts_with(signature));
    Ok(signed.map(|it| it.1).or(match content.path().extension().and_then(|it| it.to_str()) {
        Some("br") => Some("brotli"),
        Some("gpg") => Some("OpenPGP's encryption"),
        _ => None,
    }))
}

fn checksum_fault(content: &Source, expected: &str) -> Result<Option<Fault>> {
    let mut sha1 = Sha1::new();
    content.for_each_piece(0..content.size()?, |_, piece| {
        sha1.update(piece);
        Ok(())
    })?;
    Ok((!is_sha1(sha1, expected)).then_some(Fault::WrongChecksum))
}

/// Whether `digits` spell what `sha1` has summed.
pub fn is_sha1(sha1: Sha1, digits: &str) -> bool {
    faster_hex::hex_string(&sha1.finalize()).eq_ignore_ascii_case(digits)
}

/// Without its first sector, only its length can show that a file is plain.
fn compression_of(file: &Source, identity: &Identity) -> Result<Option<Compression>> {
    match Compression::of(file) {
        Err(error) if error.is_bad_sector() && file.size()? == identity.segment_size => Ok(None),
        sniffed => sniffed,
    }
}

/// For a read of a file that [`ReadFailures`](super::ReadFailures) watches, and so will report.
fn unless_bad_sector<T>(found: Result<Option<T>>) -> Result<Option<T>> {
    found.or_else(|error| if error.is_bad_sector() { Ok(None) } else { Err(error) })
}

/// Tells a file from another cluster or place from one whose first header is damaged.
fn ownership(content: &Source, start: Lsn, identity: &Identity) -> Result<Option<Fault>> {
    let Some(header) = segment_header(content)?.filter(opens_segment) else { return Ok(None) };
    let difference = (header.system_id ^ identity.system_id).to_le_bytes();
    if difference.iter().filter(|&&byte| byte != 0).count() > 1 {
        return Ok(Some(Fault::Foreign(header.system_id)));
    }
    if header.page.address == start {
        return Ok(None);
    }
    let second = parse::<PageHeader>(&content.read_vec(PAGE, PAGE_HEADER as usize)?);
    let is_own = second.is_some_and(|second| second.address == start + PAGE);
    Ok((!is_own).then_some(Fault::Misplaced(header.page.address)))
}
