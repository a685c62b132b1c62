//! The native `.wlog` format. `formats/wlog.md` is the specification.

mod alignment;
pub mod codes;
mod diagnose;
mod encoder;
mod flip;
mod header;
mod layout;
mod mend;
mod names;
mod probe;
mod reader;
mod realign;
mod rejoin;
mod rewrite;
mod runs;
mod shift;
mod tail;
mod writer;

use std::ops::Range;
use std::path::{Path, PathBuf};
use std::sync::Arc;

pub use writer::{NewLog, Writer};

use self::header::Header;
use self::layout::Frame;
use self::realign::Realignment;
use self::tail::Tail;
use super::{Chunk, Closing, Format, Images, Log, LogInfo, Medium, OpenOptions, Watch};
use crate::disk::{FileEdit, ReadDisk, Source, folder_of, same_file};
use crate::error::{Error, ErrorKind, Result};
use crate::escape;
use crate::record::codes::LIKELIER_DATA_FILE;
use crate::record::{Catalog, Finding, Lsn, Time};

/// An open native log.
pub struct NativeLog {
    info: LogInfo,
    catalog: Catalog,
    data_name: Option<PathBuf>,
    medium: Medium,
    header: Header,
    frame: Frame,
    tail: Tail,
    /// Set if `medium` is a view with shifted records put back.
    realignment: Option<Realignment>,
    /// Set while it mends itself, which takes a pass over the whole log.
    watch: Option<Arc<Watch>>,
}

/// Whether the file starts as a native log does, even if it is cut inside the magic.
pub fn has_magic(source: &Source) -> Result<bool> {
    let start = Medium::new(source.clone())?.read_vec(0, header::MAGIC.len() as u64)?;
    Ok(!start.is_empty() && header::MAGIC.starts_with(&start))
}

/// Whether the file has a second header copy, whatever happened to its first sector.
pub fn has_spare_header(source: &Source) -> Result<bool> {
    Ok(header::find_spare(&Medium::new(source.clone())?)?.is_some())
}

impl NativeLog {
    pub fn open(disk: &dyn ReadDisk, path: &Path, options: &OpenOptions) -> Result<Self> {
        let source = Source::open(disk, path)?;
        let mut log = Self::read(source.clone())?;
        if options.salvage {
            log = log.mended(options.watch.clone())?;
        }
        log.info.data_path =
            options.data.clone().or_else(|| Some(beside(disk, path, log.data_name.as_ref()?)));
        if !options.locked {
            log.info.findings.extend(super::probe_lock(&source));
        }
        if let Some(named) = log.info.data_path.as_ref().filter(|_| options.data.is_none()) {
            log.info.findings.extend(likelier_data_file(disk, path, named));
        }
        Ok(log)
    }

    /// Reads the header and finds the end. It does not look for the data file.
    pub fn read(source: Source) -> Result<Self> {
        Self::read_view(source, None)
    }

    fn read_view(source: Source, realignment: Option<Realignment>) -> Result<Self> {
        let medium = Medium::new(source)?;
        let header = Header::read(&medium)?;
        let (data_name, catalog) = names::decode(&header.names(&medium)?).map_err(|fault| {
            let message = format!("the header passes its checksum, but {fault}");
            Error::new(ErrorKind::Damaged, message, "Check the program that wrote the log.")
                .in_file(medium.source().path())
        })?;
        let fillers = realignment.as_ref().map_or(&[][..], |it| &it.fillers);
        let tail = Tail::find(&medium, &header.fixed, fillers)?;
        let mut info = describe(&medium, &header, &tail, data_name.as_deref());
        realignment.iter().for_each(|realignment| realignment.report(&mut info));
        let frame = header.fixed.frame();
        Ok(Self { info, catalog, data_name, frame, medium, header, tail, realignment, watch: None })
    }
}

/// A log that was copied together with its data file still names the original.
fn likelier_data_file(disk: &dyn ReadDisk, log: &Path, named: &Path) -> Option<Finding> {
    let near = beside(disk, log, named.file_name()?.as_ref());
    let is_another = [named, log].iter().all(|known| !same_file(disk, &near, known));
    (is_another && Source::open(disk, &near).is_ok()).then(|| {
        let (named, near) = (escape::path(named), escape::path(&near));
        LIKELIER_DATA_FILE.says(format!("the log names {named}, but {near} lies beside it"))
    })
}

/// The file called `name` in the folder that really holds `log`, spelled as the user would.
fn beside(disk: &dyn ReadDisk, log: &Path, name: &Path) -> PathBuf {
    let real = disk.resolve(log).ok();
    let is_linked = real.as_ref().is_some_and(|real| {
        disk.resolve(folder_of(log)).is_ok_and(|folder| folder != folder_of(real))
    });
    real.filter(|_| is_linked).as_deref().unwrap_or(log).with_file_name(name)
}

fn describe(medium: &Medium, header: &Header, tail: &Tail, data_name: Option<&Path>) -> LogInfo {
    let fixed = &header.fixed;
    let damaged_copy = |(number, bytes): (usize, Range<u64>)| {
        let message = format!("header copy {number} of 2 is damaged; nothing is lost");
        match medium.unreadable_in(bytes.clone()) {
            Some(bad) => diagnose::unreadable(bad, &message),
            None => codes::DAMAGED_HEADER.says(message).at_bytes(bytes),
        }
    };
    LogInfo {
        role: fixed.role,
        size: medium.size(),
        first_lsn: fixed.first_lsn,
        last_lsn: tail.last_lsn,
        mark: fixed.mark,
        identity: Some(fixed.identity),
        exact_checkpoints: true,
        needs_closing: tail.finding.is_some(),
        findings: tail.finding.iter().cloned().collect(),
        dropped_commits: tail.dropped_commits.clone(),
        harmless_damage: header.damaged_copies().map(damaged_copy).collect(),
        details: vec![
            ("version", fixed.version.into()),
            ("identity", faster_hex::hex_string(&fixed.identity).into()),
            ("created", Time(fixed.created).to_string().into()),
            ("data_name", data_name.map(escape::path).into()),
            ("synced_lsn", tail.synced_lsn.into()),
            ("closed", (medium.size() == fixed.frame().offset(fixed.sealed_position)).into()),
        ],
        ..LogInfo::new(medium.source().path(), Format::Native, fixed.method)
    }
}

impl Log for NativeLog {
    fn info(&self) -> &LogInfo {
        &self.info
    }

    fn catalog(&self) -> &Catalog {
        &self.catalog
    }

    fn source(&self) -> &Source {
        self.medium.source()
    }

    fn chunk_count(&self) -> u64 {
        self.chunks()
    }

    fn chunk_of(&self, lsn: Lsn) -> Result<u64> {
        self.bisect(lsn)
    }

    fn read_chunk(&self, index: u64, _: Images, chunk: &mut Chunk) -> Result<()> {
        self.decode_chunk(index, chunk)
    }

    fn closing_edits(&self, closing: Closing<'_>) -> Result<Vec<FileEdit>> {
        Ok(vec![self.closing_edit(closing)?])
    }

    fn watch(&self) -> Option<&Watch> {
        self.watch.as_deref()
    }
}
