//! Logs in textbook notation. `formats/text.md` is the specification.
//!
//! Lines become tokens, tokens become drafts, and a [`Builder`] turns drafts into a log.

mod builder;
pub mod codes;
mod cursor;
mod data;
mod directives;
mod draft;
mod grammar;
mod habits;
mod lexer;
mod lines;
mod notation;
mod prose;
mod reader;
mod scratch;
mod spool;
mod symbols;
pub mod vocabulary;

use std::path::Path;
use std::sync::Arc;

pub use builder::Builder;
pub use cursor::excerpt;
pub use draft::{Draft, DraftBody, Literal, Spot, parse_time};
pub use grammar::DAMAGE_ADVICE;
pub use lines::Lines;
pub use notation::Notation;
pub use reader::{LONGEST_RECORD, read};
pub use scratch::scratch_file;
pub use symbols::ELIDED;

use self::spool::{Spool, Spooled, take_number};
use self::symbols::{Named, Referent};
use super::{Chunk, Closing, Images, Log, LogInfo, OpenOptions, Slot, ValueOrder};
use crate::disk::{FileEdit, ReadDisk, Source};
use crate::error::{Error, ErrorKind, Result};
use crate::escape;
use crate::record::{Active, Catalog, Kind, Lsn, Method, TxnId};

/// A text log that has been read through.
pub struct TextLog {
    info: LogInfo,
    catalog: Catalog,
    source: Source,
    spool: Spool,
    elements: Vec<Named>,
    order: ValueOrder,
    disk: Option<Vec<(Referent, Vec<u8>)>>,
    data_length: u64,
    undeclared: Option<String>,
    embedded: Option<Source>,
}

pub fn open(disk: &dyn ReadDisk, path: &Path, options: &OpenOptions) -> Result<Arc<dyn Log>> {
    let source = Source::open(disk, path)?;
    let notation = Notation::of(&source)?;
    if notation != Notation::Textbook {
        let advice = format!(
            "If it is a dump, make a log of it: walmend import {} --log NEW.wlog",
            escape::shell_word(path)
        );
        let message = format!("this is {}, not a log", notation.name());
        return Err(Error::new(ErrorKind::NotALog, message, advice).in_file(path));
    }
    let mut log = read(&source, options)?;
    if let Some(data) = options.data.as_ref().filter(|_| log.catalog.elements().len() > 0) {
        log.info.findings.push(codes::LAYOUT_ASSUMED.says(format!(
            "the text does not say where its elements lie in {}; they are taken to lie as `import` would put them",
            escape::path(data)
        )));
    }
    if log.has_disk_values() {
        let file = scratch_file();
        log.write_data(&file)?;
        log.embedded = Some(Source::new("the log's disk values", file.content()));
    }
    Ok(Arc::new(log))
}

impl TextLog {
    /// Whether `# disk:` or `--disk` says what the data file holds.
    pub fn has_disk_values(&self) -> bool {
        self.disk.is_some()
    }

    /// The first element whose place in the data file was made up.
    pub fn first_invented_element(&self) -> Option<&str> {
        self.undeclared.as_deref()
    }

    fn push(&self, record: &Spooled<'_>, lsn: Lsn, chunk: &mut Chunk) {
        let element = record.is_named.then(|| &self.elements[record.numbers[0] as usize]);
        let [first, second] =
            element.map_or(record.numbers, |named| [named.offset, named.length.into()]);
        let mut slot = Slot {
            txn: TxnId(record.txn),
            first,
            second,
            offset: record.offset,
            length: record.length,
            content: chunk.bytes().len() as u32,
            ..Slot::new(lsn, record.kind)
        };
        match record.kind {
            Kind::Update => {
                let method = self.info.method;
                (slot.has_before, slot.has_after) = (method.undoes(), method.redoes());
                let is_swapped = match method {
                    Method::UndoRedo => self.order == ValueOrder::NewOld && !record.is_labelled,
                    _ => method == Method::Redo && record.is_labelled,
                };
                for side in 0..1 + usize::from(method == Method::UndoRedo) {
                    let value = record.parts[side ^ usize::from(is_swapped)];
                    let image = chunk.buffer(second as usize);
                    match element {
                        Some(element) => element.encode(value, image),
                        None => image.copy_from_slice(value),
                    }
                }
            }
            Kind::Checkpoint | Kind::CheckpointStart => {
                let (start, mut list) = (chunk.actives.len(), record.parts[0]);
                let txns = std::iter::from_fn(|| take_number(&mut list));
                chunk.actives.extend(txns.map(|txn| Active::listed(TxnId(txn))));
                (slot.content, slot.second) = (start as u32, (chunk.actives.len() - start) as u64);
            }
            Kind::Other => {
                slot.second = record.parts[0].len() as u64;
                chunk.buffer(record.parts[0].len()).copy_from_slice(record.parts[0]);
            }
            _ => {}
        }
        chunk.push_slot(slot);
    }
}

impl Log for TextLog {
    fn info(&self) -> &LogInfo {
        &self.info
    }

    fn catalog(&self) -> &Catalog {
        &self.catalog
    }

    fn source(&self) -> &Source {
        &self.source
    }

    fn chunk_count(&self) -> u64 {
        self.spool.blocks.len() as u64
    }

    fn chunk_of(&self, lsn: Lsn) -> Result<u64> {
        let index = lsn.saturating_sub(self.info.first_lsn);
        Ok(self.spool.blocks.partition_point(|block| block.first <= index).saturating_sub(1) as u64)
    }

    fn read_chunk(&self, index: u64, _: Images, chunk: &mut Chunk) -> Result<()> {
        let Some(block) = self.spool.blocks.get(index as usize) else { return Ok(()) };
        let bytes = self.spool.read(block)?;
        let (mut rest, mut lsn) = (&bytes[..], self.info.first_lsn + block.first);
        while let Some(record) = Spooled::take(&mut rest) {
            self.push(&record, lsn, chunk);
            lsn += 1;
        }
        Ok(())
    }

    fn closing_edits(&self, _: Closing<'_>) -> Result<Vec<FileEdit>> {
        let advice = format!(
            "Make a native log of it, and work on that: walmend import {} --log NEW.wlog",
            escape::shell_word(&self.info.path)
        );
        let error = Error::new(ErrorKind::Refused, "a text log is never changed", advice);
        Err(error.in_file(&self.info.path))
    }

    fn embedded_data(&self) -> Option<Source> {
        self.embedded.clone()
    }
}
