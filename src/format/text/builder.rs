//! Collects drafts, from any notation, into a log.

use rustc_hash::FxHashMap;

use super::cursor::excerpt;
use super::draft::{Draft, DraftBody, Literal, Spot, Subject};
use super::habits::{Chains, Numbering, Shapes};
use super::spool::{Spool, Spooled, put_number};
use super::symbols::{Referent, Symbols, push_raw};
use super::{TextLog, codes, directives};
use crate::disk::Source;
use crate::error::{Error, ErrorKind, Result};
use crate::format::{LogInfo, OpenOptions, ValueOrder};
use crate::limits;
use crate::record::{Findings, Kind, Lsn, Method};

/// What a log says about itself. The user's flags override it.
#[derive(Default)]
pub struct Stated {
    pub method: Option<Method>,
    pub value_order: Option<ValueOrder>,
    pub disk: Option<Vec<(Subject<'static>, Literal<'static>)>>,
    /// Where to count from if the records' own numbers cannot be kept.
    pub first_lsn: Option<Lsn>,
}

pub struct Builder {
    pub stated: Stated,
    pub symbols: Symbols,
    pub findings: Findings,
    spool: Spool,
    shapes: Shapes,
    numbering: Numbering,
    chains: Chains,
    /// The data file's length before the first resize, and the least that any gives it.
    resizes: Option<(u64, u64)>,
    bytes: Vec<u8>,
}

impl Default for Builder {
    fn default() -> Self {
        Self {
            stated: Stated::default(),
            symbols: Symbols::default(),
            findings: Findings::default(),
            spool: Spool::new(),
            shapes: Shapes::default(),
            numbering: Numbering::default(),
            chains: Chains::default(),
            resizes: None,
            bytes: Vec::new(),
        }
    }
}

impl Builder {
    pub fn count(&self) -> u64 {
        self.spool.count
    }

    /// Adds the record that stands at `spot`.
    pub fn push(&mut self, draft: &Draft<'_>, spot: Spot) -> Result<()> {
        if let Some(number) = draft.number {
            self.numbering.note(number, self.count(), spot);
        }
        let mut bytes = std::mem::take(&mut self.bytes);
        bytes.clear();
        let record = self.resolve(draft, spot, &mut bytes).map_err(|error| spot.blame(error))?;
        self.spool.push(&record)?;
        self.bytes = bytes;
        Ok(())
    }

    #[inline]
    fn resolve<'a>(
        &mut self,
        draft: &'a Draft<'_>,
        spot: Spot,
        bytes: &'a mut Vec<u8>,
    ) -> Result<Spooled<'a>> {
        let mut record = Spooled {
            kind: Kind::Other,
            is_named: false,
            is_labelled: false,
            txn: 0,
            numbers: [draft.time.map_or(0, |time| time.0), 0],
            offset: spot.offset,
            length: spot.length,
            parts: [&[]; 2],
        };
        match &draft.body {
            DraftBody::Marker(kind, txn) => {
                (record.kind, record.txn) = (*kind, self.symbols.txn(txn)?.0)
            }
            DraftBody::Update { txn, subject, values, is_labelled } => {
                (record.kind, record.txn) = (Kind::Update, self.symbols.txn(txn)?.0);
                record.is_labelled = *is_labelled;
                self.shapes.note(values, *is_labelled, spot);
                match self.symbols.subject(subject, values.iter().flatten())? {
                    Referent::Named(index) => {
                        let texts = values
                            .each_ref()
                            .map(|value| value.as_ref().map_or("", |value| &*value.text));
                        if !is_labelled && values[1].is_some() {
                            self.chains.note(index, texts, self.spool.count, spot);
                        }
                        (record.is_named, record.numbers) = (true, [index as u64, 0]);
                        record.parts = texts.map(str::as_bytes);
                    }
                    Referent::Offset(offset) => {
                        record.parts = raw_images(values, bytes)?;
                        let length = record.parts[0].len().max(record.parts[1].len()) as u64;
                        self.symbols.occupy(offset, length)?;
                        record.numbers = [offset, length];
                    }
                }
            }
            DraftBody::Resize { txn, lengths: [old, new] } => {
                limits::DATA_LENGTH.check(*old.max(new))?;
                let (_, least) = self.resizes.get_or_insert((*old, *old));
                *least = (*least).min(*old).min(*new);
                self.shapes.resize.get_or_insert(spot);
                (record.kind, record.txn) = (Kind::Resize, self.symbols.txn(txn)?.0);
                record.numbers = [*old, *new];
            }
            DraftBody::Read { txn, subject, length } => {
                (record.kind, record.txn) = (Kind::Read, self.symbols.txn(txn)?.0);
                (record.is_named, record.numbers) = match self.symbols.subject(subject, [])? {
                    Referent::Named(index) => (true, [index as u64, 0]),
                    Referent::Offset(offset) => {
                        let length = length.unwrap_or(8);
                        self.symbols.occupy(offset, length)?;
                        (false, [offset, length])
                    }
                };
            }
            DraftBody::Checkpoint(kind, active) => {
                limits::OPEN_TRANSACTIONS.check(active.len() as u64)?;
                for txn in active {
                    put_number(bytes, self.symbols.txn(txn)?.0);
                }
                (record.kind, record.parts[0]) = (*kind, bytes);
            }
            DraftBody::Other { kind, payload } => {
                if !(32..64).contains(kind) {
                    let message =
                        format!("record kind {kind} is not one that readers may pass over");
                    return Err(Error::new(
                        ErrorKind::Syntax,
                        message,
                        "Use a kind from 32 to 63.",
                    ));
                }
                if payload.text != "0x" {
                    push_raw(payload, bytes)?;
                }
                limits::IMAGE.check(bytes.len() as u64)?;
                (record.txn, record.parts[0]) = (*kind, bytes);
            }
        }
        Ok(record)
    }

    /// Settles the method, the numbering and the catalog.
    pub fn finish(mut self, source: &Source, options: &OpenOptions) -> Result<TextLog> {
        self.spool.flush()?;
        let (count, findings) = (self.spool.count, &mut self.findings);
        let method = self.shapes.method(options.method, self.stated.method, findings)?;
        let first_lsn =
            self.numbering.first_lsn(count, self.stated.first_lsn.unwrap_or(1), findings)?;
        let order = options.value_order.or(self.stated.value_order).unwrap_or_default();
        findings.extend(self.chains.finding(order, first_lsn));

        let updated_end = self.symbols.placed.as_ref().map_or(0, |placed| placed.end);
        let disk = match &options.disk_values {
            Some(flag) => Some(directives::disk_flag(flag)?),
            None => self.stated.disk.take(),
        };
        let disk = disk.map(|values| admit_disk(values, &mut self.symbols)).transpose()?;
        let undeclared = self.symbols.first_undeclared();
        let (catalog, elements) = self.symbols.lay_out(findings)?;
        if let Some((_, least)) =
            self.resizes.filter(|(_, least)| undeclared.is_some() && *least < catalog.data_length())
        {
            findings.push(codes::RESIZE_CUTS_ELEMENTS.says(format!(
                "a resize gives the data file {least} bytes, and the named elements are laid out up to byte {}",
                catalog.data_length()
            )));
        }
        if elements.iter().any(|element| element.length > 64) {
            self.spool.split_blocks(|record| match record.is_named {
                true => 2 * u64::from(elements[record.numbers[0] as usize].length),
                false => 0,
            })?;
        }
        let info = LogInfo {
            size: source.size()?,
            first_lsn,
            last_lsn: first_lsn + count - 1,
            mark: first_lsn,
            data_path: options.data.clone(),
            findings: self.findings.into_vec(),
            ..LogInfo::new(source.path(), &super::DRIVER, method)
        };
        let data_length = match self.resizes {
            Some((first, _)) if undeclared.is_none() => first,
            Some((first, _)) => first.max(catalog.data_length()),
            None => updated_end.max(catalog.data_length()),
        };
        Ok(TextLog {
            info,
            catalog,
            source: source.clone(),
            spool: self.spool,
            elements,
            order,
            disk,
            data_length,
            undeclared,
            embedded: None,
        })
    }
}

/// The images of an update at an offset.
#[inline]
fn raw_images<'a>(
    values: &[Option<Literal<'_>>; 2],
    bytes: &'a mut Vec<u8>,
) -> Result<[&'a [u8]; 2]> {
    values[0].iter().try_for_each(|value| push_raw(value, bytes))?;
    let middle = bytes.len();
    values[1].iter().try_for_each(|value| push_raw(value, bytes))?;
    let (first, second) = bytes.split_at(middle);
    if first.len() != second.len() && values.iter().all(Option::is_some) {
        let message = format!("the two values are {} and {} bytes long", first.len(), second.len());
        return Err(Error::new(
            ErrorKind::Syntax,
            message,
            "Give both values of a byte range the same length.",
        ));
    }
    Ok([first, second])
}

/// Adds the elements of `values` to the catalog. A named element's value stays as written.
fn admit_disk(
    values: Vec<(Subject<'static>, Literal<'static>)>,
    symbols: &mut Symbols,
) -> Result<Vec<(Referent, Vec<u8>)>> {
    let mut given = FxHashMap::default();
    let mut admit = |subject: &Subject<'_>, value: &Literal<'_>| {
        let referent = symbols.subject(subject, [value])?;
        let mut bytes = Vec::new();
        match referent {
            Referent::Named(_) => bytes.extend_from_slice(value.text.as_bytes()),
            Referent::Offset(offset) => {
                push_raw(value, &mut bytes)?;
                symbols.occupy(offset, bytes.len() as u64)?;
            }
        }
        if given.insert(referent, bytes.clone()).is_some_and(|earlier| earlier != bytes) {
            return Err(Error::new(
                ErrorKind::Syntax,
                "it is given twice",
                "Give each element one value.",
            ));
        }
        Ok((referent, bytes))
    };
    let admitted = values.iter().map(|(subject, value)| {
        admit(subject, value).map_err(|error: Error| {
            let message =
                format!("the disk value of {}: {}", excerpt(&subject.text), error.message());
            Error::new(error.kind(), message, error.advice())
        })
    });
    admitted.collect()
}
