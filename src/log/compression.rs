//! Compressed files, told by their content and read in bounded memory.

use std::io::{self, BufRead, BufReader, Read};

use ruzstd::decoding::StreamingDecoder;
use ruzstd::decoding::errors::{FrameDecoderError, ReadFrameHeaderError};

use crate::disk::{Source, scratch_file};
use crate::error::{Error, ErrorKind, Result};

/// A zstd frame says how much memory its decoder needs. `zstd -19` asks for 8 MiB.
const MAX_ZSTD_WINDOW: u64 = 32 << 20;
const BUFFER: usize = 128 << 10;

/// How a file is compressed.
#[derive(Debug, Clone, Copy, PartialEq, Eq, PartialOrd, Ord)]
pub enum Compression {
    Gzip,
    Zstd,
    Lz4,
    /// One that walmend can name but not read.
    Other(&'static str),
}

const SIGNATURES: [(&[u8], Compression); 11] = [
    (b"\x1f\x8b\x08", Compression::Gzip),
    (b"\x28\xb5\x2f\xfd", Compression::Zstd),
    // pzstd opens each frame with a skippable one.
    (b"\x50\x2a\x4d\x18", Compression::Zstd),
    (b"\x04\x22\x4d\x18", Compression::Lz4),
    (b"\x02\x21\x4c\x18", Compression::Other("lz4's legacy format")),
    (b"\xfd7zXZ\0", Compression::Other("xz")),
    (b"\x5d\0\0", Compression::Other("lzma")),
    (b"PK\x03\x04", Compression::Other("zip")),
    (b"7z\xbc\xaf\x27\x1c", Compression::Other("7z")),
    (b"\x89LZO\0", Compression::Other("lzop")),
    (b"\xff\x06\0\0sNaPpY", Compression::Other("snappy")),
];

/// What a compressed file holds.
pub struct Decompressed {
    /// The content, under the compressed file's name.
    pub content: Source,
    /// Why the content ends early or cannot be trusted, as a clause.
    pub fault: Option<String>,
    /// Whether there was more than the caller's limit.
    pub is_over_limit: bool,
}

impl Compression {
    /// The compression of `source`; `None` for a plain file.
    pub fn of(source: &Source) -> Result<Option<Self>> {
        // Some callers read on past a bad first sector, and would take the file for a plain one.
        let head = source.read_vec(0, 10).or_else(|_| source.read_vec(0, 10))?;
        if head.starts_with(b"BZh") && head.ends_with(b"1AY&SY") {
            return Ok(Some(Self::Other("bzip2")));
        }
        Ok(SIGNATURES.iter().find(|(signature, _)| head.starts_with(signature)).map(|it| it.1))
    }

    pub fn name(self) -> &'static str {
        match self {
            Self::Gzip => "gzip",
            Self::Zstd => "zstd",
            Self::Lz4 => "lz4",
            Self::Other(name) => name,
        }
    }

    /// Up to `limit` bytes of what `source` holds, as a file that can be read anywhere. A large one
    /// goes to a temporary file. A broken stream gives what precedes the fault.
    pub fn decompress(self, source: &Source, limit: u64) -> Result<Decompressed> {
        let (copy, mut buffer) = (scratch_file(), vec![0; BUFFER]);
        let (mut size, mut is_over_limit) = (0, false);
        let outcome = self.for_each_frame(source, &mut |frame| loop {
            let read = frame.read(&mut buffer)?;
            let kept = (limit - size).min(read as u64);
            copy.write_all(&buffer[..kept as usize], size)?;
            size += kept;
            is_over_limit = kept < read as u64;
            if read == 0 || is_over_limit {
                return Ok(!is_over_limit);
            }
        })?;
        let fault = outcome.map(|cause| format!("its {} stream is broken: {cause}", self.name()));
        let content = Source::new(source.path(), copy.content());
        Ok(Decompressed { content, fault, is_over_limit })
    }

    /// Gives each frame to `drain`, which says whether to go on. Returns the stream's fault, if any.
    fn for_each_frame(
        self,
        source: &Source,
        drain: &mut dyn FnMut(&mut dyn Read) -> io::Result<bool>,
    ) -> Result<Option<String>> {
        let size = source.size()?;
        let file = Input { source, offset: 0, failure: None };
        let mut input = BufReader::with_capacity(BUFFER, file);
        let mut outcome = Ok(true);
        while matches!(outcome, Ok(true))
            && (input.get_ref().offset < size || !input.buffer().is_empty())
        {
            outcome = match self {
                Self::Gzip => drain(&mut flate2::bufread::GzDecoder::new(&mut input)),
                Self::Lz4 => drain(&mut lz4_flex::frame::FrameDecoder::new(&mut input)),
                Self::Zstd => zstd_frame(source, &mut input, drain),
                Self::Other(name) => return Err(unsupported(source, name)),
            };
        }
        match (input.into_inner().failure, outcome) {
            (Some(error), _) => Err(error),
            (None, Ok(_)) => Ok(None),
            (None, Err(cause)) => match cause.downcast::<Error>() {
                Ok(error) => Err(error),
                Err(cause) => Ok(Some(cause.to_string())),
            },
        }
    }
}

/// `source` itself if it is plain, or else what it holds.
pub fn decompressed(source: Source, limit: u64) -> Result<Decompressed> {
    match Compression::of(&source)? {
        Some(compression) => compression.decompress(&source, limit),
        None => Ok(Decompressed { content: source, fault: None, is_over_limit: false }),
    }
}

fn zstd_frame(
    source: &Source,
    input: &mut impl BufRead,
    drain: &mut dyn FnMut(&mut dyn Read) -> io::Result<bool>,
) -> io::Result<bool> {
    let mut frame = match StreamingDecoder::new_with_max_window_size(&mut *input, MAX_ZSTD_WINDOW) {
        Ok(frame) => frame,
        Err(FrameDecoderError::ReadFrameHeaderError(ReadFrameHeaderError::SkipFrame {
            length,
            ..
        })) => return io::copy(&mut input.take(length.into()), &mut io::sink()).map(|_| true),
        Err(FrameDecoderError::WindowSizeTooBig { .. }) => {
            return Err(unsupported(source, "zstd, in a window of more than 32 MiB").into());
        }
        Err(cause) => return Err(io::Error::other(cause)),
    };
    let is_whole = drain(&mut frame)?;
    let stored = frame.decoder.get_checksum_from_data();
    if is_whole && stored.is_some() && stored != frame.decoder.get_calculated_checksum() {
        return Err(io::Error::other("the checksum is wrong"));
    }
    Ok(is_whole)
}

fn unsupported(source: &Source, name: &str) -> Error {
    Error::new(
        ErrorKind::Unsupported,
        format!("the file is compressed with {name}, which walmend does not read"),
        "Decompress a copy, and name that. walmend reads gzip, zstd and lz4 as they are.",
    )
    .in_file(source.path())
}

/// A compressed file. It is read only within a frame, so reaching its end is an error: some
/// decoders would take a file that was cut between two blocks for a whole one.
struct Input<'a> {
    source: &'a Source,
    offset: u64,
    /// A failed read, which must not pass for a fault of the stream.
    failure: Option<Error>,
}

impl Read for Input<'_> {
    fn read(&mut self, buffer: &mut [u8]) -> io::Result<usize> {
        let read = self.source.read_up_to(buffer, self.offset).unwrap_or_else(|error| {
            self.failure = Some(error);
            0
        });
        self.offset += read as u64;
        if read == 0 { Err(io::Error::other("the file ends early")) } else { Ok(read) }
    }
}

#[cfg(test)]
mod tests {
    use std::io::Write;
    use std::sync::Arc;

    use ruzstd::encoding::{CompressionLevel, compress_to_vec};

    use super::*;

    fn packed(plain: &[u8]) -> [Vec<u8>; 3] {
        let mut gzip = flate2::write::GzEncoder::new(Vec::new(), flate2::Compression::fast());
        let mut lz4 = lz4_flex::frame::FrameEncoder::new(Vec::new());
        gzip.write_all(plain).unwrap();
        lz4.write_all(plain).unwrap();
        let zstd = compress_to_vec(plain, CompressionLevel::Fastest);
        [gzip.finish().unwrap(), lz4.finish().unwrap(), zstd]
    }

    fn unpacked(bytes: &[u8], limit: u64) -> Result<(Vec<u8>, bool, bool)> {
        let got = decompressed(Source::new("file", Arc::new(bytes.to_vec())), limit)?;
        Ok((got.content.read_vec(0, 1 << 20)?, got.fault.is_some(), got.is_over_limit))
    }

    #[test]
    fn frames_join_and_every_cut_is_a_fault() {
        let plain = b"<T1, A, 8, 16>\n".repeat(40);
        for bytes in packed(&plain) {
            assert_eq!(unpacked(&bytes, 600).unwrap(), (plain.clone(), false, false));
            assert_eq!(unpacked(&bytes, 599).unwrap(), (plain[..599].to_vec(), false, true));
            assert_eq!(unpacked(&bytes.repeat(2), 9999).unwrap(), (plain.repeat(2), false, false));
            for cut in 4..bytes.len() {
                let (content, is_faulty, _) = unpacked(&bytes[..cut], 9999).unwrap();
                assert!(is_faulty && plain.starts_with(&content), "cut at {cut}");
            }
        }
    }

    #[test]
    fn other_compression_is_named() {
        let error = unpacked(b"\xfd7zXZ\0rest", 99).unwrap_err();
        assert!(error.message().contains("with xz"), "{error}");
    }
}
