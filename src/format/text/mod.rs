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
pub use symbols::ELIDED;

use self::spool::{Spool, Spooled, take_number};
use self::symbols::{Named, Referent};
use super::{
    Capabilities, Chunk, Driver, Format, Images, Input, Located, Log, LogInfo, OpenOptions,
    Request, Slot, ValueOrder, native,
};
use crate::disk::{ReadDisk, Source, View, scratch_file};
use crate::error::{Error, ErrorKind, Result};
use crate::escape;
use crate::record::{Active, Catalog, Kind, Lsn, Method, Time, TxnId};

static DRIVER: Driver = Driver {
    refusal,
    takes_text_flags: true,
    has_dense_lsns: true,
    has_starts: true,
    has_checkpoints: true,
    has_elements: true,
    ..Driver::new(Format::Text, open)
};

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

pub fn probe(
    disk: &dyn ReadDisk,
    input: &Input<'_>,
    options: &OpenOptions,
) -> Result<Option<Located>> {
    let Input::File(file) = input else { return Ok(None) };
    if !lines::starts_as_text(file)? {
        return Ok(None);
    }
    // A data file can look like text.
    native::refuse_swapped(disk, file.path(), options)?;
    Ok(Some(Located::alone(&DRIVER, file.path(), options)))
}

fn refusal(_: Request, path: &Path) -> Option<Error> {
    let message = "a text log is never changed, and has no data file of its own";
    let advice = format!(
        "Add --dry-run to look, or make a native log first with `walmend import {} --log NEW.wlog --data NEW.dat`.",
        escape::shell_word(path)
    );
    Some(Error::new(ErrorKind::Refused, message, advice))
}

/// `source` up to the end of its last complete line.
fn whole_lines(source: &Source) -> Result<Source> {
    let (size, mut lines, mut end) = (source.size()?, Lines::new(source)?, 0);
    while let Ok(Some(line)) = lines.next_line() {
        let text_end = line.offset + line.encoding.len_of(line.text) as u64;
        if (text_end + 1..=size).contains(&lines.offset()) {
            end = lines.offset();
        }
    }
    Ok(View::default().then(source, 0..end).named(source.path()))
}

fn open(disk: &dyn ReadDisk, located: &Located, options: &OpenOptions) -> Result<Arc<dyn Log>> {
    let path = &located.log;
    let source = Source::open(disk, path)?;
    let source = if options.is_growing { whole_lines(&source)? } else { source };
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
        let slot = Slot::new(lsn, TxnId(record.txn), record.offset, record.length);
        let (stamped, start) = (slot.at_time(Time(first)), chunk.bytes().len());
        let slot = match record.kind {
            Kind::Update => {
                let method = self.info.method;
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
                slot.update(first, second as u32).with_images(
                    start,
                    method.undoes(),
                    method.redoes(),
                )
            }
            Kind::Read => slot.read(first, second as u32),
            Kind::Resize => slot.resize(first, second),
            Kind::Checkpoint | Kind::CheckpointStart => {
                let (start, mut list) = (chunk.actives.len(), record.parts[0]);
                let txns = std::iter::from_fn(|| take_number(&mut list));
                chunk.actives.extend(txns.map(|txn| Active::listed(TxnId(txn))));
                stamped.checkpoint(record.kind, start..chunk.actives.len())
            }
            Kind::Other => {
                chunk.buffer(record.parts[0].len()).copy_from_slice(record.parts[0]);
                stamped.other(record.txn as u8, start..chunk.bytes().len())
            }
            kind => stamped.marker(kind),
        };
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

    fn source_of(&self, _: Lsn) -> Result<Source> {
        Ok(self.source.clone())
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

    fn capabilities(&self) -> Capabilities<'_> {
        Capabilities {
            dry_runs: true,
            embedded_data: self.embedded.as_ref(),
            ..Capabilities::default()
        }
    }
}
